"""Estimates a fitted policy's gain over the logged behaviour, with a 95% confidence interval.

A policy looks too good on the log that it was fitted on, so the in-sample gain sets the upper end
of the interval. For the lower end, a policy is fitted on a bootstrap resample of the episodes, and
scored on the out-of-bag episodes. That score is unbiased, but it is for a policy that had less
data. The resamples also give the standard error.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from gpmd_agent.logs.log_model import LogModel
from gpmd_agent.logs.resampling import FEWEST_UNITS, Bootstrap
from gpmd_envs.numerics.arrays import Floats

# The number of bootstrap resamples for a small log.
_MOST_RESAMPLES = 20
# The minimum number of resamples, however large the log is.
_FEWEST_RESAMPLES = 8
# The number of resamples is chosen so that they have about this many transitions in total.
_EFFORT = 4e6
# The level of Student's t quantile for each end of the interval. The nominal level is 0.975, and
# the higher level is a safety margin that was chosen by experiment. On the logs of
# scripts/benchmarks/log_quality.py, the worst coverage is 97% with the margin and 96% without it.
_QUANTILE = 0.985


class Gain(NamedTuple):
    estimate: float
    low: float
    high: float


def gain_of(
    policy: Floats,
    whole: LogModel,
    bootstrap: Bootstrap,
    refit: Callable[[LogModel], Floats],
    slow: bool,
) -> Gain:
    """Estimate the gain of ``policy`` and its confidence interval.

    ``refit`` returns the policy for the model of a resample. If ``slow`` is true, the minimum
    number of resamples is used.
    """
    in_sample = [whole.gain(policy, prior_steps) for prior_steps in (0.0, 1.0)]
    if bootstrap.informative < FEWEST_UNITS or bootstrap.whole.low == bootstrap.whole.high:
        return Gain(in_sample[1], -math.inf, math.inf)
    size = len(bootstrap.whole.keys) + policy.size
    count = int(np.clip(0 if slow else _EFFORT / size, _FEWEST_RESAMPLES, _MOST_RESAMPLES))
    rng = np.random.default_rng(0)
    errors: list[tuple[float, float]] = []
    held_out_gains: list[float] = []
    while len(errors) < count:
        in_bag, out_of_bag = bootstrap.resampled(rng)
        if len(in_bag.keys) and len(out_of_bag.keys):
            part = whole.like(in_bag)
            other = refit(part)
            # The policy that is refitted on a resample accounts for the budgets only through fixed
            # Lagrange multipliers, so it may differ a lot from ``policy``. The bootstrap error is
            # therefore measured for both policies, and the larger error is used.
            refitted = part.gain(other, 1.0) - whole.gain(other, 1.0)
            errors.append((refitted, part.gain(policy, 1.0) - in_sample[1]))
            held_out_gains.append(whole.like(out_of_bag).gain(other, 1.0))
    error = np.std(errors, axis=0, ddof=1).max()
    spread = float(error * stdtrit(min(count, bootstrap.units) - 1, _QUANTILE))
    below, above = _unexplored(policy, whole, bootstrap)
    least = min(float(np.mean(held_out_gains)), *in_sample)
    most = max(in_sample)
    # The estimate lies between the lowest gain (usually the out-of-bag gain) and the in-sample
    # gain. The closer their ratio is to 1, the less the policy has overfitted, so the more weight
    # the in-sample gain gets.
    trust = max(least, 0.0) / most if most > 0 else 0.0
    return Gain(least + trust * (most - least), least - spread - below, most + spread + above)


def support_of(policy: Floats, whole: LogModel) -> tuple[float, float]:
    """Return the effective sample size in steps, and the share of unsupported actions.

    That share is the fraction of the policy's decisions whose action is never logged in the state.

    The importance weight of a logged step is the ratio of how often the policy would visit its
    state-action pair to how often the log does.
    """
    model = whole.model
    kept = policy * model.tried
    rest = np.maximum(1 - kept.sum(axis=1), 0.0) * (whole.visits > 0)
    states = whole.state_visits(kept + rest[:, None] * whole.behaviour)
    used = states[:, None] * kept
    states = states * (whole.visits > 0)
    size = used.sum() ** 2 / ((used**2 / model.divisor).sum() or 1.0)
    return float(size), round(float(states @ rest / (states.sum() or 1.0)), 12)


def _unexplored(policy: Floats, whole: LogModel, bootstrap: Bootstrap) -> tuple[float, float]:
    """Return how much unlogged states and actions could lower the gain, and could raise it.

    A new episode visits a new state about as often as a logged episode visited a state that no
    other episode did (the Good-Turing estimate). From such a state onward, the episode may earn any
    return that the log's rewards allow.
    """
    model = whole.model
    beyond = bootstrap.singleton_states[:, None] | (~model.tried & ~whole.terminal[:, None])
    probabilities = whole.dynamics.probabilities * ~beyond.ravel()[model.pairs]
    stopped = whole.dynamics._replace(probabilities=probabilities)
    chance = model.initial @ whole.summed(stopped, policy, beyond.astype(float))
    extremes = whole.extreme_values(bootstrap.longest_episode)
    middle = float(model.initial @ whole.v)
    room = np.array([middle - extremes.min(), extremes.max() - middle])
    below, above = (chance * room + whole.last_doubt(policy)).tolist()
    return below, above
