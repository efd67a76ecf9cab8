"""Exports a policy for integer ``Quantities`` whose combinations are enumerated as actions."""

from typing import Any

import numpy as np

from gpmd_agent.onnx_export import networks
from gpmd_agent.onnx_export.graph import Value
from gpmd_agent.onnx_export.limits import PartLimits
from gpmd_agent.policies.policy import MixedPolicy, OraclePolicy, precisely
from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.spaces.batches import Values
from gpmd_envs.spaces.quantities import Limit

# Two actions tie if their Q-values differ by less than this share of the largest absolute Q-value.
_TIE = 1e-9


def best_listed(policy: OraclePolicy, inputs: Value, limits: PartLimits) -> Value:
    """Add graph nodes that choose the action with the highest Q within the limits.

    An action is a vector of integer amounts, and all possible vectors are enumerated as discrete
    actions. The result is the chosen vector.

    Under a budget, the policy may be a mixture of several greedy policies. The graph then draws one
    of those policies at random for each observation, as ``predict`` does, because the likeliest one
    alone may exceed the budget.
    """
    listed = policy.problem.spaces.actions.listed
    count, d = listed.shape
    outside = (limits.low.reshape(1, d) > listed) | (limits.high.reshape(1, d) < listed)
    broken = outside.cast().reduced("Sum")
    for block in limits.blocks:
        k, m = block.columns.shape
        sums = (block.weights.reshape(1, k, m) * listed[:, block.columns]).reduced("Sum")
        sums = sums.reshape(count, k)
        outside = (block.at_least.reshape(1, k) > sums) | (block.at_most.reshape(1, k) < sums)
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
    """Return the weight and the Q-function of each policy in a mixture, or of a single policy."""
    return policy.parts if isinstance(policy, MixedPolicy) else [(1.0, policy.q)]


def are_best_listed(
    policy: OraclePolicy, observations: Values, limits: list[Limit], amounts: Floats
) -> Bools:
    """Return whether each action in ``amounts`` is within its limits, and is a greedy action.

    For a mixture, the action may be greedy for any of the mixture's Q-functions. Actions that were
    never allowed in training have the same Q up to rounding, so any action that ties for the best Q
    is accepted.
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
