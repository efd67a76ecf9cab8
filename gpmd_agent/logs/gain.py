"""How much a fitted policy gains over the logged behaviour, with a 95% interval.

The log flatters the policy that was fitted on it, so what it claims marks the upper end. For the
lower end, a policy is fitted on a resample of the episodes, and judged on those left out. That is
fair, but such a policy knows less. The resamples also show how far the estimates scatter.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from gpmd_agent.logs.logged import Logged
from gpmd_agent.logs.resampling import Tally
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.linear import average, policy_values

_MOST_RESAMPLES, _FEWEST_RESAMPLES, _EFFORT = 20, 8, 4e6  # The effort is in transitions.
_FEWEST_UNITS = 10


class Gain(NamedTuple):
    estimate: float
    low: float
    high: float


def gain_of(
    policy: Floats, whole: Logged, tally: Tally, refit: Callable[[Logged], Floats], slow: bool
) -> Gain:
    """``refit`` finds the policy for other data. If it is ``slow``, it is called few times."""
    claims = [whole.gain(policy, doubt) for doubt in (0.0, 1.0)]
    if tally.informative < _FEWEST_UNITS or tally.whole.low == tally.whole.high:
        return Gain(claims[1], -math.inf, math.inf)
    size = len(tally.whole.keys) + policy.size
    count = int(np.clip(0 if slow else _EFFORT / size, _FEWEST_RESAMPLES, _MOST_RESAMPLES))
    rng, errors, fair = np.random.default_rng(0), list[float](), list[float]()
    while len(errors) < count:
        taught, left_out = tally.resampled(rng)
        if len(taught.keys) and len(left_out.keys):
            other = refit(part := whole.like(taught))
            errors.append(part.gain(other, 1.0) - whole.gain(other, 1.0))
            fair.append(whole.like(left_out).gain(other, 1.0))
    spread = float(np.std(errors, ddof=1) * stdtrit(min(count, tally.units) - 1, 0.985))
    below, above = _unexplored(policy, whole, tally)
    least, most = min(float(np.mean(fair)), *claims), max(claims)
    # The more of its claim survives a fair test, the more the log is trusted.
    trust = max(least, 0.0) / most if most > 0 else 0.0
    return Gain(least + trust * (most - least), least - spread - below, most + spread + above)


def _unexplored(policy: Floats, whole: Logged, tally: Tally) -> tuple[float, float]:
    """What states and actions beyond the log could take off the gain, and add to it.

    A new episode meets a new state about as often as a logged one met a state that no other did
    (Good and Turing). From there on, it may earn anything that the log's rewards allow.
    """
    model, gamma = whole.model, whole.gamma
    beyond = tally.lonely[:, None] | (~model.tried & ~whole.terminal[:, None])
    probabilities = whole.dynamics.probabilities * ~beyond.ravel()[model.pairs]
    stopped = whole.dynamics._replace(probabilities=probabilities)
    chance = model.initial @ policy_values(
        stopped, policy, average(policy, beyond.astype(float)), gamma
    )
    paid, ending = model.paid / model.visits, model.targets == len(policy)
    horizon = 1 / (1 - gamma) if gamma < 1 else tally.longest_episode
    extremes = np.append(np.where(ending, 1, horizon) * paid, whole.v)
    middle = float(model.initial @ whole.v)
    return float(chance * (middle - extremes.min())), float(chance * (extremes.max() - middle))
