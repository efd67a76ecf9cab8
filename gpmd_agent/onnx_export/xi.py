"""Computes ξ for a ``Quantities`` policy as ONNX operators, matching ``AmountQ.point``.

ξ is the network's output, whose projection onto the limits is the action. An amount with a fixed
cost also has a learned on/off switch, which ``qfunctions.switches`` describes.

Each part of the action has its own tensors, because a ``per_row`` part has an amount for each row
of the observation, and the number of rows may vary.
"""

from functools import reduce
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.onnx_export import networks
from gpmd_agent.onnx_export.graph import OnnxGraph, Value, joined
from gpmd_agent.onnx_export.inputs import Path, from_space
from gpmd_agent.onnx_export.limits import ROWS_AXIS
from gpmd_agent.problems.encoding import Encoder
from gpmd_agent.qfunctions.amounts import AmountQ
from gpmd_agent.qfunctions.sets import RowOutputs
from gpmd_agent.qfunctions.switches import ON, Switches
from gpmd_envs.numerics.arrays import Ints
from gpmd_envs.spaces.layout import AmountPart
from gpmd_envs.spaces.quantities import ROWS


class XiGraph:
    """Adds the inputs for the observation to ``graph``, and computes ξ from them.

    ξ is the policy network's output. Its projection onto the action's limits is the action.

    Attributes:
        given: The graph's input for each array of the observation, keyed by the ``Dict`` keys and
            ``Tuple`` positions that lead to the array.
    """

    def __init__(self, graph: OnnxGraph, xi: AmountQ) -> None:
        self._graph = graph
        self._xi = xi
        problem = xi.networks.problem
        self._parts: list[AmountPart] = problem.spaces.actions.amount_parts
        # The encoded observation. If the observation has a row of features for each item, such as a
        # shop, those rows are left out here and are kept in ``_rows``.
        self._shared: list[Value] = []
        self._rows: Value | None = None
        self.given: dict[Path, Value] = {}
        encoder, space = problem.encoder, problem.observations.space
        if problem.row_inputs is not None:
            is_dict = isinstance(space, gym.spaces.Dict)
            box, path = (space[ROWS], (ROWS,)) if is_dict else (space, ())
            shape = [ROWS_AXIS, box.shape[1]]
            name = ROWS if is_dict else "observation"
            self.given[path] = graph.input(name, box.dtype, shape, f"Any number of rows of {box}.")
            self._rows = self.given[path].cast()
            others = [(key, part) for key, part in space.items() if key != ROWS] if is_dict else []
            if not others:
                return
            encoder = Encoder(gym.spaces.Dict(others), ordinal=True)
            encoder.add_codes(problem.context_codes)
        shared, given = from_space(graph, encoder)
        self._shared = [shared]
        self.given |= given

    def choice_scores(self) -> Value:
        """Return the network's score for each value of the action's discrete parts.

        The network takes the chosen discrete values as a one-hot input, so it is applied twice.
        This first pass sets that input to zero. The second pass, in ``points``, gives the amounts
        (the ``Quantities`` parts of the action) for the chosen values.
        """
        listed = self._xi.networks.choice_columns
        return self._read(self._outputs(self._graph.zeros() + np.zeros(len(listed))), listed, False)

    def points(self, chosen: Value | None) -> list[Value]:
        """Return the amounts of each ``Quantities`` before they are projected onto the limits.

        ``chosen`` is the one-hot encoding of the action's discrete parts, or None if there are
        none.
        """
        outputs = self._outputs(chosen)
        every = self._xi.switches
        d = len(every.own)
        # A ``per_row`` part of the action has one amount for each row of the observation. These
        # amounts all have the same scales and on/off switch settings, so the first amount's
        # constants are broadcast to any number of rows.
        columns = [np.arange(d)[x.columns][: 1 if x.per_row else d] for x in self._parts]
        places = list(zip(columns, (part.per_row for part in self._parts), strict=True))
        xis = [self._read(outputs, *place) for place in places]
        if not every.exist:
            return xis
        scores = [self._read(outputs, d + own, per_row) for own, per_row in places]
        switches = [Switches._make(x[own] for x in every) for own in columns]
        strengths = list(map(_strengths, switches, xis, scores))
        strongest = reduce(Value.maximum, (each.reduced("Max") for each in strengths))
        shared_on = self._read(outputs, np.array([2 * d]), False) > ON
        points = []
        for each, xi, score, strength in zip(switches, xis, scores, strengths, strict=True):
            own, shared = map(self._graph.constant, (each.own, each.shared))
            held_on = (own & (score > ON)) | (shared & strength.equals(strongest))
            sides = _sides(each, xi)
            on = sides * (sides * (xi - each.nothing)).maximum(each.least) + each.nothing
            point = held_on.where(on, own.where(each.off, xi))
            points.append((shared & shared_on.apply("Not")).where(each.off, point))
        return points

    def _outputs(self, chosen: Value | None) -> tuple[Value, Value | None] | None:
        """Apply the network, or return None if it has no weights, so that its output is constant.

        The result is a pair of normalized outputs. The first is for the observation as a whole. If
        the observation has a row of features for each item, such as a shop, the second holds the
        outputs for each row. Otherwise the second is None.
        """
        model = self._xi.model
        if not len(model.weights):
            return None
        mean, std = model.normalization.mean, model.normalization.std
        shared = [*self._shared, *([] if chosen is None else [chosen])]
        backend = model.backend
        if self._rows is None:
            return networks.with_trend(backend, model.weights, (joined(shared) - mean) / std), None
        context = (
            [(joined(shared) - mean[backend.context]) / std[backend.context]] if shared else []
        )
        rows = (self._rows - mean[backend.rows[0]]) / std[backend.rows[0]]
        return networks.of_rows(backend, model.weights, rows, context)

    def _read(self, outputs: Any, places: Ints, per_row: bool) -> Value:
        """Return the network's outputs at the positions ``places``, in their original units.

        ``per_row`` says that there is such an output for each row of the observation. ``places``
        then holds only the position of the first row's output, and the result has that output for
        every row.
        """
        scales, backend = self._xi.model.normalization, self._xi.model.backend
        if outputs is None:
            normalized = self._graph.zeros()
            if per_row and self._rows is not None:
                normalized = self._rows.take(0, axis=2) * 0.0
        elif per_row:
            normalized = outputs[1].take(backend.row_outputs[0].tolist().index(places[0]), axis=2)
        elif isinstance(backend, RowOutputs):
            normalized = outputs[0].take(backend.state_outputs.searchsorted(places))
        else:
            normalized = outputs[0].take(places)
        return normalized * scales.units[places] + scales.offset[places] + self._xi.shift[places]


def _sides(switches: Switches, xi: Value) -> Value:
    """Return 1 for each amount that lies above ``switches.nothing``, and −1 for each below it.

    ``switches.nothing`` is the amount nearest to zero in the space. See ``Switches._sides``.
    """
    own = (xi < switches.nothing).cast() * -2.0 + 1.0
    return xi.graph.constant(switches.side == 0).where(own, switches.side)


def _strengths(switches: Switches, xi: Value, scores: Value) -> Value:
    """Rank the action's amounts that share a fixed cost, as ``Switches.held_on`` does.

    These amounts, such as the orders in one delivery, have a shared learned on/off switch. If it is
    on, the amount with the highest result must be used. An amount that also has a switch of its own
    is ranked by that switch's score, and any other amount by its size.
    """
    own, shared = map(xi.graph.constant, (switches.own, switches.shared))
    sizes = _sides(switches, xi) * (xi - switches.nothing) / np.maximum(switches.least, 1e-300)
    return shared.where(own.where(scores, sizes), -np.inf)
