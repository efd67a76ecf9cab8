"""Finds the episodes that ended because of their step number, which is not part of the state.

This package calls such an ending an ending "by the clock".
"""

import math

import numpy as np

from gpmd_agent.logs.resampling import FEWEST_UNITS
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.successors import ENDED
from gpmd_envs.numerics.arrays import Bools, Floats, Ints

# A fixed time limit is inferred if the longest episodes all end at the same step, and if the
# probability that their states and actions alone would end them all there is below this.
_COINCIDENCE = 1e-6
# The probability that an episode ends is taken to depend on the step number if the test statistic
# for that dependence exceeds this many standard errors.
_CLEAR = 5.0
# The probability that an episode ends is taken to depend on the state or the action from this many
# standard errors on. The threshold is lower than _CLEAR, which is for a dependence on the step
# number, because overlooking a dependence on the state or the action is the worse mistake.
_SUSPECT = 2.5


def clocked_endings(log: Log) -> Bools | None:
    """Return a mask of the rows that end an episode because of their step number, or None.

    There are two cases:
    - A deadline ends all the episodes that reach it, and earlier endings are caused by the state
      and the action.
    - Every ending depends on the step number, and on nothing else.
    """
    time = log.time
    last = time == time.max()
    ended = log.successor == ENDED
    if last.all() or not ended[last].all():
        return None
    pairs = log.state.astype(np.int64) * len(log.actions) + log.action
    chance = np.log(_hazards(ended, pairs)[last]).sum()
    has_deadline = last.sum() >= FEWEST_UNITS and chance < math.log(_COINCIDENCE)
    early = ~last
    if _dependence(ended[early], time[early], given=pairs[early]) > _CLEAR:
        causes = pairs, log.state, log.action
        if max(_dependence(ended, cause, given=time) for cause in causes) < _SUSPECT:
            return ended
        # Endings depend both on the step number and on the state or the action, which neither case
        # in the docstring describes. A deadline is the better approximation if it ends most
        # episodes.
        has_deadline &= 2 * last.sum() > ended.sum()
    return last if has_deadline else None


def _hazards(ended: Bools, groups: Ints) -> Floats:
    """For each row, the share of its group's rows that end an episode."""
    return np.bincount(groups, ended)[groups] / np.bincount(groups)[groups]


def _dependence(ended: Bools, groups: Ints, given: Ints) -> float:
    """Measure how much endings depend on ``groups``, conditional on the grouping ``given``.

    The result is in standard errors. This is a score test for overdispersion, which stays valid
    when many groups are tiny.
    """
    hazards = _hazards(ended, given)
    surprises = np.bincount(groups, ended - hazards)
    variances = np.bincount(groups, hazards * (1 - hazards))
    error = math.sqrt(np.sum(2 * variances**2 + variances))
    return float(np.sum(surprises**2 - variances) / error) if error else 0.0
