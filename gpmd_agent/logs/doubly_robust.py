"""A policy's value from a log: the per-decision doubly robust estimate (Jiang and Li, 2016).

    value = V(s₀) + Σ γᵗ wₜ δₜ,   with δₜ = rₜ + γV(sₜ₊₁) − Q(sₜ, aₜ)

The estimate is unbiased if either Q or the importance weights w are correct. Over a long episode,
the weights of all but a few episodes decay to zero, and the sample then hides their variance. So
the weights are clipped. Unclipped weights have a mean of 1 at every step, and the code estimates
how much of that mean is lost. The lost share is added back to the weight of every logged TD error δ
at that step, as if the policy had the same TD errors as the logged behaviour. The confidence
interval is widened as if each of these TD errors were wrong by the size of a typical TD error, all
in the same direction.
"""

import math
from typing import NamedTuple

import numpy as np

from gpmd_agent.evaluators.logged.sampler import LoggedSteps
from gpmd_agent.readers.successors import ENDED, UNKNOWN
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints
from gpmd_envs.numerics.compiled import kernel

_HEAVIEST = 0.05  # Clipping limits one episode's weight to this share of the total weight.
# Importance weights are never clipped below this, however few the episodes are.
_LEAST_CAP = 20.0
# Importance weights spread out as an episode goes on, so the effective sample size depends on the
# step number. It is measured at the step number by which this share of the log's steps has passed,
# where a step at time t counts as γ^t.
_BULK = 0.9


class Models(NamedTuple):
    """Predictions for each row, from models that were not trained on the row's episode.

    The first four fields have a row for each of the log's n steps, and a column for the reward and
    then for each cost. An action is supported if the behaviour takes it often enough to estimate
    its value.
    """

    taken: Floats  # Q of the logged action.
    v: Floats
    # The sum of π(a|s)·Q(s, a) over only the supported actions, which the log has often enough.
    supported_v: Floats
    next_v: Floats
    # (n,) For each step, the index of its state's row in ``policy`` and ``behaviour``.
    places: Ints
    # (places, A) The policy's probabilities of the supported actions, with a row for each
    # combination of a cross-fitting fold and a state (a "place"). If a row sums to less than 1, the
    # policy gives the remaining probability to actions that the log has too rarely.
    policy: Floats
    behaviour: Floats  # The behaviour policy's probabilities, in the same shape as ``policy``.


class Scores(NamedTuple):
    """A doubly robust estimate for each episode, and allowances for the bias of their mean.

    An axis that is called "heads" has an entry for the reward and then for each cost. ``below`` and
    ``above`` say how far the confidence interval is widened on each side to allow for bias.
    """

    values: Floats  # (episodes, heads) The estimates of the return and then of each cost.
    gains: Floats  # (episodes, heads) The gains over the logged behaviour.
    below: Floats  # (heads,) How far the interval's lower end is moved down to allow for bias.
    above: Floats  # (heads,) How far the interval's upper end is moved up to allow for bias.
    effective_sample_size: float
    unsupported_share: float
    steps: LoggedSteps
    discounts: Floats  # (n,) The weight of each step's reward in the logged return.
    ratios: Floats  # (n,) The clipped importance weight of each step.


def largest_weight(episodes: int) -> float:
    """Return the value at which importance weights are clipped."""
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

    # For each step number, estimate the share of the mean importance weight that has been lost so
    # far. Weight is lost by clipping, and when the policy takes an unsupported action, which is an
    # action that the log hardly ever has in that state.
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
    # The outcome of an unsupported action may be anywhere in the range of the logged outcomes.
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
    """Return the importance weight that clipping is expected to remove at each step.

    An action contributes ``before * policy`` to the step's expected weight. Clipping limits that
    contribution to the action's entry in ``most``, and removes the excess.
    """
    mass = np.zeros(len(before))
    for i, place in enumerate(places):
        for a in range(policy.shape[1]):
            mass[i] += max(before[i] * policy[place, a] - most[place, a], 0.0)
    return mass


@kernel
def _clipped_weights(ratios: Floats, starts: Bools, cap: float) -> tuple[Floats, Floats]:
    """Return the clipped running product of each episode's ratios, after and before each step."""
    weights = np.empty(len(ratios))
    before = np.ones(len(ratios))
    for i in range(len(ratios)):
        if not starts[i]:
            before[i] = weights[i - 1]
        weights[i] = min(before[i] * ratios[i], cap)
    return weights, before


def _ended(weights: Floats, steps: LoggedSteps, episodes: int) -> Floats:
    """For each step number, return the total final weight of the episodes that ended earlier.

    The totals are divided by the number of ``episodes``.
    """
    last = np.roll(steps.starts, -1)
    return np.bincount(steps.time[last] + 1, weights[last]).cumsum()[:-1] / episodes


def _steps_left(steps: LoggedSteps, gamma: float) -> Floats:
    """For each step number, return the largest discounted number of steps that can remain."""
    left = np.arange(steps.time.max() + 1, 0, -1.0)
    if gamma == 1:
        return left
    if (steps.successor[np.roll(steps.starts, -1)] != ENDED).any():
        left[:] = math.inf
    return (1 - gamma**left) / (1 - gamma)
