"""Exports a policy for ``Quantities`` as an ONNX graph, which takes the limits as inputs."""

from copy import deepcopy
from functools import reduce
from operator import getitem
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array
from onnx.reference import ReferenceEvaluator

from gpmd_agent.onnx_export import networks
from gpmd_agent.onnx_export.graph import OnnxGraph, Value
from gpmd_agent.onnx_export.inputs import from_space
from gpmd_agent.policies.action_sampler import ActionSampler
from gpmd_agent.policies.policy import MixedPolicy, OraclePolicy, precisely
from gpmd_agent.problems.amounts import QuantityProblem
from gpmd_agent.qfunctions.amounts import AmountQ
from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.numerics.projection import MARGIN
from gpmd_envs.spaces.quantities import Limit, Quantities

# The number of bisection steps that find the shift of the amounts in a sum. This many steps reduce
# the error to rounding.
_HALVINGS = 60
# The number of observations on which a graph is checked.
_CHECKED = 200
# The largest allowed difference between the graph's amounts and the policy's, as a share of the
# amounts' range.
_TOLERANCE = 1e-6
# Two listed actions are equally good if their Q differs by less than this share of the largest Q.
_TIE = 1e-9
# A bound on integer amounts that is within this distance of an integer counts as that integer.
_ROUNDING = 1e-6


class _Bounds(NamedTuple):
    low: Value  # (n, d)
    high: Value
    at_least: Value | None  # (n, sums)
    at_most: Value | None
    members: Floats  # (d, sums) 1 where an amount is in a sum.


def checked_model(policy: OraclePolicy) -> bytes:
    problem = policy.problem
    assert isinstance(problem, QuantityProblem)
    space = problem.spaces.actions.space
    graph = OnnxGraph()
    inputs, given = from_space(graph, problem.encoder)
    sums = [list(each.columns) for each in problem.sums]
    members = _members(sums, len(space.low))
    bounds = _bounds(graph, space, members)
    if isinstance(policy.q, AmountQ):
        amounts = _projected(networks.with_trend(policy.q.model, inputs) + policy.q.shift, bounds)
        amounts = _rounded(amounts, bounds) if space.integer else amounts
    else:
        amounts = _best_listed(policy, inputs, bounds)
    model = graph.model(amounts, len(members), {"sums": sums}, "action")
    _check(model, policy, given, sums)
    return model.SerializeToString()


def _members(sums: list[list[int]], d: int) -> Floats:
    """Return a (d, sums) matrix that is 1 where an amount is in a sum. Sums must not overlap."""
    members = np.zeros((d, len(sums)))
    for i, columns in enumerate(sums):
        members[columns, i] = 1.0
    for column in np.flatnonzero(members.sum(axis=1) > 1)[:1]:
        first, second, *_ = (columns for columns in sums if column in columns)
        raise ValueError(
            f"an ONNX graph has the same sums in every state, so it cannot hold both the Limit on "
            f"{first} and the Limit on {second}, which overlap; use the saved agent"
        )
    return members


def _bounds(graph: OnnxGraph, space: Quantities, members: Floats) -> _Bounds:
    def bound(name: str, width: int, meaning: str) -> Value:
        value = graph.input(name, float, [width], meaning)
        if not space.integer:
            return value
        is_lower = name in ("low", "at_least")
        return (value - _ROUNDING).apply("Ceil") if is_lower else (value + _ROUNDING).apply("Floor")

    d, sums = members.shape
    low = bound("low", d, "The least of each amount.").maximum(space.low.astype(float))
    high = bound("high", d, "The most of each amount.").minimum(space.high.astype(float))
    if not sums:
        return _Bounds(low, high, None, None, members)
    at_least = bound("at_least", sums, "The least of each sum in the metadata, or -inf.")
    at_most = bound("at_most", sums, "The most of each such sum, or inf.")
    return _Bounds(low, high, at_least, at_most, members)


def _projected(xi: Value, bounds: _Bounds) -> Value:
    """Project ξ onto the limits as ``projection.projected`` does, but by bisection."""
    low, high, at_least, at_most, members = bounds
    clipped = xi.clip(low, high)
    if at_least is None or at_most is None:
        return clipped
    total = clipped @ members
    sizes = (xi.apply("Abs") + clipped.apply("Abs")) @ members + total.clip(
        at_least, at_most
    ).apply("Abs")
    margin = (sizes * (2 * MARGIN)).minimum((at_most - at_least) * 0.5)
    target = total.clip(at_least + margin, at_most - margin)
    above = ((xi - low).apply("Abs") + (high - xi).apply("Abs")) @ members
    below = above * -1.0
    for _ in range(_HALVINGS):
        middle = (below + above) * 0.5
        too_much = (xi - middle @ members.T).clip(low, high) @ members > target
        below = too_much.where(middle, below)
        above = too_much.where(above, middle)
    shift = (total > target).where(above, (total < target).where(below, 0.0))
    return (xi - shift @ members.T).clip(low, high)


def _rounded(amounts: Value, bounds: _Bounds) -> Value:
    """Round the amounts to integers, by the largest remainder method within each sum.

    If two remainders are equal, the earlier amount is rounded up first.
    """
    members = bounds.members
    nearest = (amounts + 0.5).apply("Floor")
    if bounds.at_least is None:
        return nearest
    d = len(members)
    floors = amounts.apply("Floor")
    remainders = amounts - floors
    totals = ((amounts @ members) + 0.5).apply("Floor").clip(bounds.at_least, bounds.at_most)
    ups = (totals - floors @ members) @ members.T
    own = remainders.reshape(d, 1)
    others = remainders.reshape(1, d)
    ahead = (others > own).cast() + others.equals(own).cast() * np.tri(d, k=-1)
    ranks = (ahead * (members @ members.T)).reduced("Sum").reshape(d)
    in_sums = floors + ((ranks < ups) & (remainders > 0.0)).cast()
    return amounts.graph.constant(members.any(axis=1)).where(in_sums, nearest)


def _best_listed(policy: OraclePolicy, inputs: Value, bounds: _Bounds) -> Value:
    """Return the listed action with the highest Q among the actions within the limits.

    Under a budget the policy may be a mixture. The graph then draws one part of the mixture for
    each observation, as ``predict`` does, because the likeliest part alone may overspend.
    """
    listed = policy.problem.spaces.actions.listed
    count, d = listed.shape
    low, high, at_least, at_most, members = bounds
    broken = ((low.reshape(1, d) > listed) | (high.reshape(1, d) < listed)).cast().reduced("Sum")
    if at_least is not None and at_most is not None:
        shape = 1, members.shape[1]
        sums = listed @ members
        outside = (at_least.reshape(*shape) > sums) | (at_most.reshape(*shape) < sums)
        broken = broken + outside.cast().reduced("Sum")
    shares, parts = zip(*_parts(policy), strict=True)
    first = parts[0]
    heads = networks.outputs(first.network, first.weights, inputs, inputs.graph.zeros())
    each = [(heads * np.append(1.0, -q.multipliers)[:, None]).reduced("Sum", 1) for q in parts]
    scores = each[0].reshape(count)
    if len(parts) > 1:
        uniform = inputs.graph.zeros().apply("RandomUniformLike")
        for start, other in zip(np.cumsum(shares).tolist(), each[1:], strict=False):
            scores = (uniform < start).where(scores, other.reshape(count))
    allowed = (broken.reshape(count) > 0.0).where(-np.inf, scores)
    return inputs.graph.apply("Gather", listed, allowed.apply("ArgMax", axis=1, keepdims=0))


def _parts(policy: OraclePolicy) -> Any:
    """The share and the Q-function of each part of the policy, which may be a mixture."""
    return policy.parts if isinstance(policy, MixedPolicy) else [(1.0, policy.q)]


def _are_best_listed(
    policy: OraclePolicy, observations: Any, limits: list[Limit], amounts: Floats
) -> Bools:
    """Return whether each row of ``amounts`` keeps its limits and is greedy for a policy's part.

    Actions that were never allowed in training have the same Q up to rounding, so any action that
    ties for the best Q is accepted.
    """
    problem: Any = policy.problem
    actions = problem.spaces.actions
    allowed = actions.masks_of(limits, len(amounts))
    chosen = allowed & (actions.listed == amounts[:, None]).all(axis=2)
    inputs = problem.batch_of_values(observations, allowed).inputs
    with precisely():
        q = np.array([part(inputs) for _, part in _parts(policy)])
    best = q.max(axis=2, where=allowed, initial=-np.inf, keepdims=True)
    return (chosen & (q >= best - _TIE * np.abs(q).max())).any(axis=(0, 2))


def _check(
    model: Any, policy: OraclePolicy, given: dict[Any, Value], sums: list[list[int]]
) -> None:
    """Raise ``ValueError`` unless the graph and the policy agree on random observations.

    Each observation gets random limits, which are drawn around an action so that they are feasible.
    """
    problem: Any = policy.problem
    space = problem.spaces.actions.space
    rng = np.random.default_rng(0)
    observed = deepcopy(problem.observations.space)
    observed.seed(0)
    empty: Any = create_empty_array(observed, _CHECKED)
    batch: Any = concatenate(observed, [observed.sample() for _ in range(_CHECKED)], empty)
    if isinstance(observed, gym.spaces.Box) and isinstance(policy.q, AmountQ):
        scales = policy.q.model.normalization
        drawn = rng.normal(scales.mean, scales.std, (_CHECKED, problem.width))
        batch = drawn.reshape(batch.shape).clip(observed.low, observed.high).astype(observed.dtype)
    low, inner, high = np.sort(
        rng.uniform(space.low, space.high, (3, _CHECKED, len(space.low))), axis=0
    )
    if space.integer:
        low, inner, high = np.rint([low, inner, high])
    low[::2] = space.low
    high[::2] = space.high
    feed = {value.name: reduce(getitem, path, batch) for path, value in given.items()}
    limits = [Limit(j, low[:, j], high[:, j]) for j in range(len(space.low))]
    bounds = [low, high]
    if sums:
        totals = np.column_stack([inner[:, columns].sum(axis=1) for columns in sums])
        at_least = np.where(rng.random(totals.shape) < 0.5, totals, -np.inf)
        limits += [Limit(*each) for each in zip(sums, at_least.T, totals.T, strict=True)]
        bounds += [at_least, totals]
    feed |= {each.name: x for each, x in zip(model.graph.input[len(given) :], bounds, strict=True)}
    with np.errstate(all="ignore"):
        (theirs,) = ReferenceEvaluator(model).run(None, feed)
    if isinstance(policy.q, AmountQ):
        ours = ActionSampler(0).act(policy, batch, True, limits)
        wrong = ~(np.abs(theirs - ours) <= _TOLERANCE * (1 + space.high - space.low)).all(axis=1)
    else:
        wrong = ~_are_best_listed(policy, batch, limits, theirs)
    if wrong.any():
        raise ValueError(
            f"the ONNX graph's actions differ from the policy's at {wrong.sum()} of {_CHECKED} "
            "observations, so nothing was written"
        )
