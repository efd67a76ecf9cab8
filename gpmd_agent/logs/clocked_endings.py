"""Finds the episodes that the clock ended, in a log whose states do not show the step."""

import math

import numpy as np

from gpmd_agent.logs.resampling import FEWEST_UNITS
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.successors import ENDED
from gpmd_envs.numerics.arrays import Bools, Floats, Ints

# If the states and actions would end all the longest episodes with a smaller chance, a clock did.
_COINCIDENCE = 1e-6
# The standard errors that show that endings depend on the step.
_CLEAR = 5.0
# Fewer suggest that they depend on the state or the action, which must not be overlooked.
_SUSPECT = 2.5


def clocked_endings(log: Log) -> Bools | None:
    """The rows at which an episode ends because of its step, or None if there are no such rows.

    There are two cases. A deadline ends all the episodes that reach it, and earlier endings come
    from the state and the action. Or every ending depends on the step, and on nothing else.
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
    """By how many standard errors the endings differ between ``groups``, beyond those ``given``.

    This is a score test for overdispersion, which stays valid where many groups are tiny.
    """
    hazards = _hazards(ended, given)
    surprises = np.bincount(groups, ended - hazards)
    variances = np.bincount(groups, hazards * (1 - hazards))
    error = math.sqrt(np.sum(2 * variances**2 + variances))
    return float(np.sum(surprises**2 - variances) / error) if error else 0.0
