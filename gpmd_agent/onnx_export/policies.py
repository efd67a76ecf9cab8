"""Builds the ONNX graph of a whole policy, and checks the graph against the policy."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import reduce
from operator import add, getitem
from typing import Any
from warnings import warn

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array
from onnx import ModelProto
from onnx.reference import ReferenceEvaluator

from gpmd_agent.onnx_export import additive, networks
from gpmd_agent.onnx_export.graph import MASK_INPUT, OnnxGraph, Value, joined
from gpmd_agent.onnx_export.inputs import column_feed, from_columns, from_space
from gpmd_agent.onnx_export.oracle import RuleTables, maximized
from gpmd_agent.onnx_export.text import fails_on
from gpmd_agent.oracle.oracle import impossible_rows
from gpmd_agent.policies.policy import MixedPolicy, OraclePolicy
from gpmd_agent.policies.reader import Reader
from gpmd_agent.problems.candidates import CandidateProblem
from gpmd_agent.problems.columns import Entry
from gpmd_agent.problems.features import FeatureProblem, NetworkProblem
from gpmd_agent.problems.made_up_rows import made_up_rows
from gpmd_agent.problems.rows import LEAST_CHANCE, LogProblem, RowBatch
from gpmd_agent.qfunctions.ensemble import Ensemble
from gpmd_agent.qfunctions.network import QNetwork, Weights
from gpmd_agent.readers.states import Columns
from gpmd_agent.regularizers import LogBarrier
from gpmd_agent.regularizers.base import BuiltIn, functions_in, terms_of
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.files.rows import Column
from gpmd_envs.numerics.arrays import Array
from gpmd_envs.spaces.actions.components import Components
from gpmd_envs.spaces.actions.masks import MASK
from gpmd_envs.spaces.batches import Values
from gpmd_envs.warnings import ExportWarning

# The number of observations on which a graph is checked.
_CHECKED = 200
# The number of rows on which the graph is checked if the policy was fitted on a log. The rows are
# synthetic, and are made from the categories and the scales of the log's columns.
_CHECKED_ROWS = 1000
# The export is refused if the graph cannot parse more than this share of the log's own cells in
# some column.
_MOSTLY = 0.5
# The number of observations that are checked if they are images, which take longer.
_CHECKED_IMAGES = 20
# The largest allowed difference between the graph's probabilities and the policy's.
_TOLERANCE = 1e-6
# The tolerance for a network with the user's own feature extractor, which torch exports in single
# precision.
_SINGLE_PRECISION = 1e-3
# Caps may add up to this much less than 1 because of rounding, and still count as feasible.
_SLACK = 1e-12

# A function that draws the observations for the check. It returns them in two forms: as the policy
# takes them, and as the graph's inputs by name.
Examples = Callable[[np.random.Generator], tuple[Values, dict[str, Array]]]


def checked_model(policy: OraclePolicy, rows: Columns | None) -> bytes:
    """Return the policy's serialized ONNX model, after checking it against the policy.

    For a policy that was fitted on a log, ``rows`` may hold some of that log's rows. They are used
    to check that the graph can read the log's cells.
    """
    problem = policy.problem
    graph = OnnxGraph()
    assert isinstance(problem, FeatureProblem | LogProblem)
    _refuse_what_it_cannot_hold(problem)
    actions = len(problem.axes.actions)
    if isinstance(problem, LogProblem):
        for (name, cells), kind in zip(rows.items(), problem.kinds, strict=True) if rows else ():
            _check_readable(name, cells, kind, problem.encoder.columns[name])
        inputs, nothing, limits, examples = _for_log(problem, graph)
    else:
        inputs, nothing, limits, examples = _for_space(policy, problem, graph)
    parts: Any = policy.parts if isinstance(policy, MixedPolicy) else [(1.0, policy.q)]
    members = _members(parts[0][1])
    heads = _heads(parts[0][1], inputs, nothing)
    shrinking = 1 - members[0][0].normalization.advantage_learning if members else 1.0
    found = []
    for share, q in parts:
        scores = (
            (heads * np.append(1.0, -q.multipliers)[:, None]).reduced("Sum", 1).reshape(actions)
        )
        found.append(_solved(policy, scores * shrinking, limits) * share)
    model = graph.model(reduce(add, found), actions, {"actions": list(problem.axes.actions)})
    _check(model, policy, examples, any(network.has_features for network, _ in members))
    return model.SerializeToString()


def _heads(q: Any, inputs: Value, nothing: Value) -> Value:
    """Return the (n, heads, A) outputs for the reward and the costs, as ``Ensemble.heads`` does."""
    outputs = [networks.outputs(x, weights, inputs, nothing) for x, weights in _members(q)]
    if not (isinstance(q, Ensemble) and q.additive):
        return reduce(add, outputs) / len(outputs)
    heads = [additive.outputs(x, inputs, nothing).reshape(1, len(x.bias)) for x in q.additive]
    if outputs:
        heads[0] = heads[0] + reduce(add, outputs) * (q.network_share / len(outputs))
    return joined(heads)


def _members(q: Any) -> Sequence[tuple[QNetwork, Weights]]:
    return q.members if isinstance(q, Ensemble) else [(q.network, q.weights)]


def _refuse_what_it_cannot_hold(problem: FeatureProblem | LogProblem) -> None:
    regularizer = problem.objective.regularizer
    space = problem.spaces.observations.space
    for weight, part in regularizer.parts if regularizer else ():
        reason = None
        if functions_in(part) or (weight and not isinstance(part, BuiltIn)):
            reason = "it is computed by Python code from the observation"
        elif isinstance(part, LogBarrier) and weight:
            reason = (
                "its optimal policy needs a nested numerical search; use Bounds for the caps "
                "instead"
            )
        elif problem.rules.terms.rows > 1 and not isinstance(space, gym.spaces.Discrete):
            reason = "it names states" if terms_of(part, problem.axes).rows > 1 else None
        if reason:
            raise ValueError(f"an ONNX graph cannot hold the rule {part!r}: {reason}")
    if len(problem.oracle.terms.powers) > 1:
        raise ValueError(
            f"an ONNX graph cannot hold {regularizer!r}, which mixes two entropies; use only one "
            "of them, or use the saved agent"
        )


def _for_space(
    policy: OraclePolicy, problem: FeatureProblem, graph: OnnxGraph
) -> tuple[Value, Value, RuleTables, Examples]:
    """Add the observation and the mask of an environment's policy to the graph.

    Returns:
        The network's encoded inputs, an (n, 1) array of zeros for broadcasting, the actions' costs
        and probability bounds with the mask applied, and a function that draws the observations on
        which the graph is checked.
    """
    inputs, given = from_space(graph, problem.encoder)
    space = problem.observations.space
    actions = len(problem.axes.actions)
    nothing = graph.zeros()
    mask = graph.mask(actions, required=problem.masked and not problem.spaces.show_mask)
    if problem.spaces.show_mask:
        mask = mask & (given[MASK,].cast().reshape(actions) > 0.0)
    mask = mask.take(np.arange(actions)[problem.spaces.actions.native_numbers])
    if isinstance(problem, CandidateProblem):
        flags = mask.cast() + nothing
        inputs = joined([inputs, (flags.reduced("Sum") > 0.0).where(flags, 1.0)])
    tables = problem.rules.unmasked_oracle.tables()
    own = graph.constant(tables[:, :3])
    if len(tables) > 1:
        state = (given[()].cast() - float(space.start)).minimum(len(tables) - 1.0)
        own = own.apply("Gather", state.cast(np.int64), axis=0)

    def examples(rng: np.random.Generator) -> tuple[Values, dict[str, Array]]:
        own = deepcopy(space)
        count = _CHECKED_IMAGES if problem.image else _CHECKED
        own.seed(0)
        empty: Any = create_empty_array(own, count)
        batch: Values = concatenate(own, [own.sample() for _ in range(count)], empty)
        # A ``Box`` is sampled near the training data, by using the input normalization.
        if isinstance(own, gym.spaces.Box) and not problem.image:
            scales = _members(policy.q)[0][0].normalization
            drawn = scales.mean + scales.std * rng.normal(size=(count, problem.width))
            drawn = drawn[:, : gym.spaces.flatdim(own)]
            batch = drawn.reshape(count, *own.shape).clip(own.low, own.high).astype(own.dtype)
        if problem.spaces.show_mask:
            batch[MASK][:] = 1
        return batch, {value.name: reduce(getitem, path, batch) for path, value in given.items()}

    return (
        inputs,
        nothing,
        _masked(RuleTables(*(own.take(i) + nothing for i in range(3))), mask, problem),
        examples,
    )


def _for_log(problem: LogProblem, graph: OnnxGraph) -> tuple[Value, Value, RuleTables, Examples]:
    """Add the state columns and the action mask to the graph, for a policy fitted on a log.

    The results are as for ``_for_space``. The probability bounds also exclude the actions that the
    logging policy hardly ever takes in a state, as ``LogProblem.supported`` does.
    """
    read, names = from_columns(graph, problem.encoder, problem.kinds)
    mask = graph.mask(len(problem.axes.actions))
    nothing = graph.zeros() if names else mask.take([0]).cast() * 0.0
    inputs = read or nothing
    tables = problem.rules.unmasked_oracle.tables()[0]
    clones = problem.behaviour.__self__  # type: ignore[attr-defined]
    cost, lower, upper = _masked(
        RuleTables(*(nothing + table for table in tables[:3])), mask, problem
    )
    logits = [networks.outputs(x, w, inputs, nothing).take(0) for x, w in clones.members]
    logits += [additive.outputs(model, inputs, nothing) for model in clones.additive]
    behaviour = reduce(add, (x.apply("Softmax", axis=1) for x in logits)) / len(logits)
    narrowed = (behaviour < problem.threshold).where(lower, upper)
    upper = (narrowed.reduced("Sum") < 1 - _SLACK).where(upper, narrowed)
    if not problem.penalized:
        cost = cost - behaviour.maximum(LEAST_CHANCE).apply("Log")

    def examples(rng: np.random.Generator) -> tuple[Values, dict[str, Array]]:
        columns = made_up_rows(problem.encoder, problem.kinds, _CHECKED_ROWS)
        feed = {
            names[name]: column_feed(cells, kind, problem.encoder.columns[name])
            for (name, cells), kind in zip(columns.items(), problem.kinds, strict=True)
            if name in names
        }
        return columns if names else [None] * _CHECKED_ROWS, feed

    return inputs, nothing, RuleTables(cost, lower, upper), examples


def _check_readable(name: object, cells: Column, kind: str, entries: list[Entry]) -> None:
    """Warn if the graph fails on some of a column's ``cells``, and refuse if it fails on most."""
    if not any(entry.has_words for entry in entries):
        return
    feed = column_feed(cells, kind, entries)
    failing = np.array([any(map(fails_on, row, entries)) for row in feed.reshape(len(feed), -1)])
    if not failing.any():
        return
    message = (
        f"the ONNX graph cannot read the log's own cell {feed[failing.argmax()]!r} in the column "
        f"{name!r}"
    )
    if failing.mean() > _MOSTLY:
        raise ValueError(
            f"{message}, so nothing was written; rewrite that column with plain numbers, such as "
            "1234.5"
        )
    advice = "clean that column before it is used"
    warn(f"{message}, and fails on it; {advice}", ExportWarning, stacklevel=5)


def _components_of(problem: NetworkProblem) -> Components | None:
    actions = problem.spaces.actions
    return actions if isinstance(actions, Components) else None


def _masked(limits: RuleTables, mask: Value, problem: NetworkProblem) -> RuleTables:
    """Apply the mask to the floors and the caps.

    A mask that allows no action, as at a dead end, is ignored.
    """
    flags = mask.cast()
    components = _components_of(problem)
    owners = np.repeat(np.arange(len(components.sizes)), components.sizes) if components else None
    allowed = (
        flags.reduced("Sum") if owners is None else flags @ (1.0 * (owners[:, None] == owners))
    )
    flags = (allowed > 0.0).where(flags, 1.0)
    return RuleTables(limits.cost, limits.lower * flags, limits.upper * flags)


def _solved(policy: OraclePolicy, q: Value, limits: RuleTables) -> Value:
    """Return the (n, A) action probabilities that maximize the regularized objective for ``q``.

    The result is NaN where the caps of the unmasked actions add up to less than 1.
    """
    problem: Any = policy.problem
    _, lower, upper = problem.rules.unmasked_oracle.tables().transpose(1, 0, 2)[:3]
    bounded = bool(lower.any() or ((upper > 0) & (upper < 1)).any())
    components = _components_of(problem)
    if components:
        places = components.padded(np.arange(len(components))[None], 0)
        cost, *bounds = (x.take(places) for x in limits)
        q = q.take(places)
        limits = RuleTables(cost, *(x * (1.0 * components.present) for x in bounds))
    p = maximized(q, limits, policy.temperature, problem.oracle.terms.powers, bounded)
    p = (limits.upper.reduced("Sum") < 1 - _SLACK).where(np.nan, p)
    return (
        p.reshape(components.present.size).take(np.flatnonzero(components.present))
        if components
        else p
    )


def _check(
    model: ModelProto, policy: OraclePolicy, examples: Examples, single_precision: bool
) -> None:
    problem: Any = policy.problem
    rng = np.random.default_rng(0)
    batch, feed = examples(rng)
    count = len(next(iter(feed.values()), batch))
    actions = len(problem.axes.actions)
    masks = np.ones((count, actions), bool)
    if not _components_of(problem) and problem.spaces.actions.native_numbers == slice(None):
        masks[::2] = rng.random(masks[::2].shape) < 0.7
        caps = problem.rules.unmasked_oracle.upper.min(axis=0)
        masks[impossible_rows(Terms(upper=caps * masks), actions)] = True
    with np.errstate(all="ignore"):
        (theirs,) = ReferenceEvaluator(model).run(None, feed | {MASK_INPUT: masks})
    # These masks have one flag for each of the policy's A actions. They are attached after
    # ``reader.read``, because the reader might mistake a mask of this size for one that has a flag
    # for each value of each component of an action.
    reader = Reader(problem.spaces)
    observations: Any = reader.read(batch)[0]
    if isinstance(observations, RowBatch):
        observations = replace(observations, masks=masks)
    else:
        observations = [
            (key, row.tobytes()) for (key, _), row in zip(observations, masks, strict=True)
        ]
    ours = policy.distribution(observations).p
    errors = np.abs(theirs - ours).max(axis=1)
    # In single precision, nearly tied actions may swap ranks, so 1% of the rows may differ.
    wrong = ~(errors <= (_SINGLE_PRECISION if single_precision else _TOLERANCE))
    if wrong.mean() > 0.01 * single_precision:
        raise ValueError(
            f"the ONNX graph's probabilities differ from the policy's by {errors[wrong].max():.3g} "
            f"at {wrong.sum()} of {count} observations, so nothing was written"
        )
