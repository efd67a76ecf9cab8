"""Finds the episodes that ended because of their step number, which the states do not show.

This package calls such an ending an ending "by the clock".
"""

import math

import numpy as np

from gpmd_agent.logs.resampling import FEWEST_UNITS
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.successors import ENDED
from gpmd_envs.numerics.arrays import Bools, Floats, Ints

# A deadline is inferred if the probability that the states and actions alone would end all of the
# longest episodes is below this.
_COINCIDENCE = 1e-6
# Endings depend on the step number if the test statistic exceeds this many standard errors.
_CLEAR = 5.0
# This many standard errors suggest that endings depend on the state or the action. The threshold is
# lower, because overlooking that dependence is the worse mistake.
_SUSPECT = 2.5


def clocked_endings(log: Log) -> Bools | None:
    """Return a mask of the rows that end an episode by the clock, or None if there are none.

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
        # Neither case fits. The deadline is the better description if it ends most episodes.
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
