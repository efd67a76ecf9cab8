"""Checks the graph of a policy for ``Quantities`` against the policy, before it is written."""

from copy import deepcopy
from functools import reduce
from operator import getitem
from typing import Any

import gymnasium as gym
import numpy as np
from onnx import ModelProto
from onnx.reference import ReferenceEvaluator

from gpmd_agent.onnx_export.choices import MaskedChoices
from gpmd_agent.onnx_export.graph import MASK_INPUT, Value
from gpmd_agent.onnx_export.inputs import Path, parts_of
from gpmd_agent.onnx_export.limits import PartLimits
from gpmd_agent.onnx_export.listed_amounts import are_best_listed
from gpmd_agent.policies.action_sampler import ActionSampler
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.qfunctions.amounts import AmountQ
from gpmd_envs.numerics.arrays import Array, Bools
from gpmd_envs.spaces.actions.values import stacked
from gpmd_envs.spaces.batches import Values
from gpmd_envs.spaces.quantities import EACH, Limit

# The number of observations on which a graph is checked.
_CHECKED = 200
# ONNX's reference evaluator keeps every intermediate tensor. To limit the memory, the batch size
# times the number of components of an action is about this large.
_AMOUNTS_AT_ONCE = 10_000
# The largest allowed difference between a component of the graph's action and of the policy's
# action, as a share of 1 plus that component's range.
_TOLERANCE = 1e-6


def check(
    model: ModelProto,
    policy: OraclePolicy,
    given: dict[Path, Value],
    parts: list[PartLimits],
    choices: MaskedChoices | None,
) -> None:
    """Raise ``ValueError`` unless the graph and the policy agree under random limits and masks.

    ``given`` has the graph's input for each array of the observation. An array's key is its path,
    which is the tuple of ``Dict`` keys and ``Tuple`` positions that lead to it.
    """
    actions = policy.problem.spaces.actions
    rng = np.random.default_rng(0)
    batch = _random_observations(policy, rng)
    feed = {value.name: reduce(getitem, path, batch) for path, value in given.items()}
    limits = []
    for part in parts:
        own, inputs = _random_limits(part, rng)
        limits += own
        feed |= {name: inputs[role] for role, name in part.inputs.items()}
    masks = None
    if choices:
        feed[MASK_INPUT] = flags = rng.random((_CHECKED, len(choices.columns))) < 0.7
        masks = flags[:, np.argsort(np.arange(flags.shape[1])[actions.listed_parts.native_numbers])]
    theirs = _outputs(model, feed, max(_AMOUNTS_AT_ONCE // len(actions.low), 1))
    if isinstance(policy.q, AmountQ):
        ours = ActionSampler(0).act(policy, batch, True, actions.given_mask(masks, limits))
        wrong = _differ(ours, theirs, parts, choices)
    else:
        wrong = ~are_best_listed(policy, batch, limits, theirs[0])
    if wrong.any():
        raise ValueError(
            f"the ONNX graph's actions differ from the policy's at {wrong.sum()} of {_CHECKED} "
            "observations, so nothing was written"
        )


def _random_observations(policy: Any, rng: np.random.Generator) -> Values:
    """Sample observations, drawing each ``Box`` from the mean and spread of the training inputs.

    The action is the network's output ξ, projected onto the limits. Far from the training inputs, ξ
    can be so large that rounding errors swamp the result of the projection.
    """
    observed = deepcopy(policy.problem.observations.space)
    observed.seed(0)
    batch = stacked([observed.sample() for _ in range(_CHECKED)], observed)
    if not (isinstance(policy.q, AmountQ) and len(policy.q.model.weights)):
        return batch
    scales = policy.q.model.normalization
    drawn = rng.normal(scales.mean, scales.std, (_CHECKED, len(scales.mean)))
    first = 0
    for path, part in parts_of(policy.problem.encoder):
        if isinstance(part.space, gym.spaces.Box):
            values = reduce(getitem, path, batch)
            own = drawn[:, first : first + values[0].size].reshape(values.shape)
            values[:] = own.clip(part.space.low, part.space.high)
        first += part.width
    return batch


def _random_limits(
    part: PartLimits, rng: np.random.Generator
) -> tuple[list[Limit], dict[str, Array]]:
    """Draw random limits for each checked observation, around an action that satisfies them.

    The limits are returned in two forms: as the ``Limit`` objects that ``predict`` takes, and as
    the graph's input arrays, keyed by "low", "high", "at_least", "at_most" and "weights".
    """
    space, key = part.space, part.part.key
    shape = _CHECKED, len(space.low)
    low, inner, high = np.sort(rng.uniform(space.low, space.high, (3, *shape)), axis=0)
    if space.integer:
        low, inner, high = np.rint([low, inner, high])
    low[::2] = space.low
    high[::2] = space.high
    weighted = "weights" in part.inputs
    weights = rng.uniform(0.5, 2.0, shape) if weighted else np.ones(shape)
    totals = np.zeros((_CHECKED, len(part.sums)))
    for i, columns in enumerate(part.sums):
        totals[:, i] = (weights * inner)[:, columns].sum(axis=1)
    # If a weighted sum's two bounds are closer than the largest weight, rounding may find no
    # integer amounts between them. The bounds are therefore moved apart.
    room = 2.0 * (weighted and space.integer)
    at_most = totals + room * rng.random(totals.shape)
    at_least = np.where(rng.random(totals.shape) < 0.5, totals - room, -np.inf)
    limits = [Limit(EACH, low, high, part=key)]
    for columns, least, most in zip(part.sums, at_least.T, at_most.T, strict=True):
        limits.append(Limit(columns, least, most, weights[:, columns], key))
    inputs = {"low": low, "high": high, "at_least": at_least, "at_most": at_most}
    return limits, inputs | {"weights": weights}


def _outputs(model: ModelProto, feed: dict[str, Array], size: int) -> list[Array]:
    """Run the graph on ``size`` observations at a time."""
    evaluator = ReferenceEvaluator(model)
    with np.errstate(all="ignore"):
        pieces = [
            evaluator.run(None, {name: x[first : first + size] for name, x in feed.items()})
            for first in range(0, _CHECKED, size)
        ]
    return list(map(np.concatenate, zip(*pieces, strict=True)))


def _differ(
    ours: Values, theirs: list[Array], parts: list[PartLimits], choices: MaskedChoices | None
) -> Bools:
    """Whether the policy's batch of actions and the graph's outputs differ, in each observation."""
    paths: list[Path] = [() if x.part.key is None else (x.part.key,) for x in parts]
    tolerances: list[Any] = [_TOLERANCE * (1 + x.space.high - x.space.low) for x in parts]
    for path in choices.leaves if choices else ():
        paths.append(path)
        tolerances.append(0.0)
    wrong = np.zeros(_CHECKED, bool)
    for path, tolerance, output in zip(paths, tolerances, theirs, strict=True):
        close = np.abs(output - reduce(getitem, path, ours)) <= tolerance
        wrong |= ~close.reshape(_CHECKED, -1).all(axis=1)
    return wrong
