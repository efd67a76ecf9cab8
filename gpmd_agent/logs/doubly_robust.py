"""A policy's value from a log: the per-decision doubly robust estimate (Jiang and Li, 2016).

    value = V(s₀) + Σ γᵗ wₜ δₜ,   with δₜ = rₜ + γV(sₜ₊₁) − Q(sₜ, aₜ)

It is right if either Q or the importance weights w are. Over a long episode the weights of all but
a few episodes die out, and the sample then shows nothing of their variance. So they are clipped,
and the weight that is lost is counted. The behaviour's own δ stands in for that share, and the
interval is widened as if each such δ were wrong by a typical one, all in the same direction.
"""

import math
from typing import NamedTuple

import numpy as np

from gpmd_agent.evaluators.logged.sampler import LoggedSteps
from gpmd_agent.readers.successors import ENDED, UNKNOWN
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints
from gpmd_envs.numerics.compiled import kernel

_HEAVIEST = 0.05  # The most that one episode may weigh, as a share of all.
# Importance weights are never clipped below this, however few the episodes are.
_LEAST_CAP = 20.0
_BULK = 0.9  # Of the discounted steps, at whose end the effective sample size is taken.


class Models(NamedTuple):
    """From models that were not trained on a row's episode. The first four are (n, heads)."""

    taken: Floats  # Q of the logged action.
    v: Floats
    supported_v: Floats  # The part of ``v`` that comes from supported actions.
    next_v: Floats
    places: Ints  # (n,) The row of the next two tables that applies to each step.
    policy: Floats  # (places, A) What it lacks of 1 goes to actions that are not supported.
    behaviour: Floats  # (places, A)


class Scores(NamedTuple):
    """An estimate for each episode, and how far their mean may be biased. One column a head."""

    values: Floats  # (episodes, heads)
    gains: Floats  # (episodes, heads) Over the logged behaviour.
    below: Floats  # (heads,)
    above: Floats  # (heads,)
    effective_sample_size: float
    unsupported_share: float
    steps: LoggedSteps
    discounts: Floats  # (n,) The weight of each step's reward in the logged return.
    ratios: Floats  # (n,) Its importance weight.


def largest_weight(episodes: int) -> float:
    """At which importance weights are clipped."""
    return max(_HEAVIEST * episodes, _LEAST_CAP)


def doubly_robust(steps: LoggedSteps, models: Models, gamma: float) -> Scores:
    time = steps.time
    episodes = int(steps.episode[-1]) + 1
    sampled = steps.weights
    v = models.v
    taken = models.taken
    known = steps.successor != UNKNOWN
    discount: Floats = gamma ** time.astype(float)
    errors = (steps.rewards + gamma * models.next_v - taken) * known[:, None]
    logged = models.places, steps.action
    chances = models.behaviour[logged] if steps.propensity is None else steps.propensity
    cap = largest_weight(episodes)
    ratios = models.policy[logged] / np.maximum(chances, 1e-12)
    weights, before = _clipped_weights(ratios, steps.starts, cap)

    def by_time(x: Array) -> Floats:
        return np.bincount(time, x * sampled) / episodes

    def by_episode(x: Floats) -> Floats:
        return np.transpose([np.bincount(steps.episode, column) for column in x.T])

    # The expected weight that goes to unsupported actions, and that is clipped off.
    reach = np.maximum(by_time(before) + _ended(weights * sampled, steps, episodes), 1e-300)
    outside = np.maximum(1 - models.policy.sum(axis=1), 0.0)[models.places]
    unsupported = before * outside
    clipped = _clipped_mass(before, models.places, models.policy, cap * models.behaviour)
    lost = 1 - np.cumprod(1 - np.minimum(by_time(unsupported + clipped) / reach, 1.0))
    mean = 1 + by_time(weights - before).cumsum()
    square = np.mean(sampled[steps.starts] ** 2)
    square = square + by_time(sampled * (weights**2 - before**2)).cumsum()
    units = int(steps.unit.max()) + 1
    shortfall = 1 - mean - 3 * np.sqrt(np.maximum(square - mean**2, 0.0) / units)
    lost = np.maximum.accumulate(np.maximum(lost, shortfall))

    corrections = (discount * (weights + lost[time]))[:, None] * errors
    advantages = v - taken
    tail = steps.tails(gamma)
    values = v[steps.starts] + by_episode(corrections) + np.outer(tail, errors[known].mean(axis=0))
    gains = by_episode(corrections + discount[:, None] * (advantages - errors))
    gains += np.outer(tail, advantages.mean(axis=0))

    left = _steps_left(steps, gamma)
    unsure = np.diff(lost, prepend=0.0) @ (gamma ** np.arange(len(lost)) * left)
    unsure += float((tail * (1 - lost[time[np.roll(steps.starts, -1)]])).mean())
    bias = unsure * np.sqrt(np.mean(errors[known] ** 2, axis=0))
    # An unsupported action may lead to anything that the log shows.
    outcomes = (steps.rewards + gamma * models.next_v)[known]
    mass = float((discount * sampled) @ unsupported) / episodes
    assumed = (discount * before * sampled) @ (v - models.supported_v) / episodes
    below = np.maximum(bias, assumed - mass * outcomes.min(axis=0))
    above = np.maximum(bias, mass * outcomes.max(axis=0) - assumed)

    share = by_time(discount).cumsum()
    bulk = np.searchsorted(share, _BULK * share[-1])
    size = episodes * mean[bulk] ** 2 / square[bulk] if square[bulk] > 1e-9 else 0.0
    unsupported_share = round(float(np.average(outside, weights=sampled)), 12)
    return Scores(
        values, gains, below, above, float(size), unsupported_share, steps, discount, weights
    )


@kernel
def _clipped_mass(before: Floats, places: Ints, policy: Floats, most: Floats) -> Floats:
    """The weight that clipping is expected to take at each step. An action keeps its ``most``."""
    mass = np.zeros(len(before))
    for i, place in enumerate(places):
        for a in range(policy.shape[1]):
            mass[i] += max(before[i] * policy[place, a] - most[place, a], 0.0)
    return mass


@kernel
def _clipped_weights(ratios: Floats, starts: Bools, cap: float) -> tuple[Floats, Floats]:
    """The product of an episode's ratios up to each step, and up to the one before."""
    weights = np.empty(len(ratios))
    before = np.ones(len(ratios))
    for i in range(len(ratios)):
        if not starts[i]:
            before[i] = weights[i - 1]
        weights[i] = min(before[i] * ratios[i], cap)
    return weights, before


def _ended(weights: Floats, steps: LoggedSteps, episodes: int) -> Floats:
    """The weight of the episodes that are over before each time."""
    last = np.roll(steps.starts, -1)
    return np.bincount(steps.time[last] + 1, weights[last]).cumsum()[:-1] / episodes


def _steps_left(steps: LoggedSteps, gamma: float) -> Floats:
    """At each time, the most discounted steps from there on."""
    left = np.arange(steps.time.max() + 1, 0, -1.0)
    if gamma == 1:
        return left
    if (steps.successor[np.roll(steps.starts, -1)] != ENDED).any():
        left[:] = math.inf
    return (1 - gamma**left) / (1 - gamma)
