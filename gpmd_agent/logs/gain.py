"""How much a fitted policy gains over the logged behaviour, with a 95% interval.

A policy looks too good on the log that it was fitted on, so the in-sample gain marks the upper
end. For the lower end, a policy is fitted on a bootstrap resample of the episodes, and scored out
of bag. That is unbiased, but such a policy has less data. The resamples also give the standard
error.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from gpmd_agent.logs.log_model import LogModel
from gpmd_agent.logs.resampling import FEWEST_UNITS, Bootstrap
from gpmd_envs.numerics.arrays import Floats

# The resamples of a small log.
_MOST_RESAMPLES = 20
# Those of a log of any size.
_FEWEST_RESAMPLES = 8
# The transitions of all resamples together.
_EFFORT = 4e6
# Student's quantile for each end. The nominal one is 0.975, and this is an empirical margin over
# it: on the logs of log_quality.py the worst coverage is 97% with it, and 96% without.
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
    """``refit`` finds the policy for other data. If it is ``slow``, it is called few times."""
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
            # A refit knows the budgets only by their prices, so it may be far from the policy.
            refitted = part.gain(other, 1.0) - whole.gain(other, 1.0)
            errors.append((refitted, part.gain(policy, 1.0) - in_sample[1]))
            held_out_gains.append(whole.like(out_of_bag).gain(other, 1.0))
    error = np.std(errors, axis=0, ddof=1).max()
    spread = float(error * stdtrit(min(count, bootstrap.units) - 1, _QUANTILE))
    below, above = _unexplored(policy, whole, bootstrap)
    least = min(float(np.mean(held_out_gains)), *in_sample)
    most = max(in_sample)
    # The more of the in-sample gain holds out of bag, the more weight it gets.
    trust = max(least, 0.0) / most if most > 0 else 0.0
    return Gain(least + trust * (most - least), least - spread - below, most + spread + above)


def support_of(policy: Floats, whole: LogModel) -> tuple[float, float]:
    """The effective sample size in steps, and the share of the policy's actions that have none.

    The weight of a logged step is how much more often the policy would take it.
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
    """What states and actions beyond the log could take off the gain, and add to it.

    A new episode visits a new state about as often as a logged one visited a state that no other
    did (the Good-Turing estimate). From there on, it may earn anything that the log's rewards
    allow.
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
