"""The shapes of the two networks for amounts: ξ, and the values of states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpmd_agent.problems.amounts import AmountProblem
from gpmd_agent.qfunctions.scaled import Normalization, ScaledNetwork
from gpmd_agent.qfunctions.sets import RowOutputs, RowSums
from gpmd_agent.qfunctions.trend import TrendNetwork
from gpmd_envs.numerics.arrays import Array, Floats, Ints


@dataclass(frozen=True)
class AmountNetworks:
    """Builds the networks for a problem.

    ξ reads the problem's inputs, and then the one-hot values of the action's listed parts. Inputs
    or outputs that differ only in their row are of one *kind*, and share their weights and scales.
    The kinds are numbered alike for any number of rows.
    """

    problem: AmountProblem
    hidden: Sequence[int]

    @property
    def choice_columns(self) -> Ints:
        """The columns of the action's vector that hold its listed parts."""
        columns: Ints = self.problem.spaces.actions.layout.choice_columns
        return columns

    @property
    def input_kinds(self) -> Ints:
        """The kind of each of ξ's inputs, of which the problem's own inputs come first."""
        kinds = np.arange(self.problem.width + len(self.choice_columns))
        rows = self.problem.row_inputs
        if rows is not None:
            kinds[rows] = rows[0]
        return np.unique(kinds, return_inverse=True)[1]

    def output_kinds(self, switched: bool) -> Ints:
        """The kind of each of ξ's outputs, with or without the scores of switches."""
        kinds = np.arange(self._outputs(switched))
        rows = self._row_outputs(switched)
        kinds[rows] = rows[0]
        return np.unique(kinds, return_inverse=True)[1]

    def xi_backend(self, switched: bool) -> TrendNetwork | RowOutputs:
        problem = self.problem
        width = problem.width + len(self.choice_columns)
        outputs = self._outputs(switched)
        if problem.row_inputs is None or problem.context_inputs is None:
            return TrendNetwork(width, self.hidden, outputs)
        context = np.append(problem.context_inputs, np.arange(problem.width, width))
        rows = self._row_outputs(switched)
        others = np.setdiff1d(np.arange(outputs), rows)
        return RowOutputs(problem.row_inputs, context, self.hidden, rows, others)

    def value_backend(self) -> TrendNetwork | RowSums:
        """The network of values has a head for the reward, and one for each budget's cost."""
        problem = self.problem
        heads = 1 + len(problem.objective.budgets)
        if problem.row_inputs is None or problem.context_inputs is None:
            return TrendNetwork(problem.width, self.hidden, heads)
        return RowSums(problem.row_inputs, problem.context_inputs, self.hidden, heads)

    def _outputs(self, switched: bool) -> int:
        d = len(self.problem.spaces.actions)
        return 2 * d + 1 if switched else d

    def _row_outputs(self, switched: bool) -> Ints:
        """(rows, k) The positions of the outputs that each row has."""
        actions = self.problem.spaces.actions
        columns = np.arange(len(actions))
        parts = [columns[part.columns] for part in actions.amount_parts if part.per_row]
        parts += [len(actions) + each for each in parts if switched]
        return np.column_stack(parts) if parts else np.zeros((1, 0), np.int64)


def constant_network(
    backend: Any, width: int, value: Floats, units: Floats, seed: int
) -> ScaledNetwork[Any]:
    """An untrained network, whose heads give ``value`` at every input. Inputs are not clipped."""
    weights = backend.initial_weights(np.random.default_rng(seed))
    normalization = Normalization(np.zeros(width), np.ones(width), units, value, furthest=math.inf)
    return ScaledNetwork(backend, weights, normalization)


def totals_by_kind(values: Array, kinds: Ints) -> Floats:
    """Give each entry along the last axis of ``values`` the sum over all entries of its kind."""
    rows = np.reshape(values, (-1, len(kinds)))
    sums = [np.bincount(kinds, row)[kinds] for row in rows]
    return np.reshape(sums, values.shape)


def means_by_kind(values: Array, kinds: Ints) -> Floats:
    return totals_by_kind(values, kinds) / np.bincount(kinds)[kinds]


def for_other_rows(values: Array, kinds: Ints, new_kinds: Ints) -> Any:
    """Convert ``values`` that are equal within each kind, to another number of rows."""
    return values[..., np.unique(kinds, return_index=True)[1][new_kinds]]
