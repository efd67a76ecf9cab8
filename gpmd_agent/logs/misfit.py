"""Checks a log's empirical model against what the logged episodes earned."""

import math
from typing import NamedTuple

import numpy as np

from gpmd_agent.logs.estimate import OffPolicyEstimate
from gpmd_agent.logs.intervals import mean_of, standard_error, too_few
from gpmd_agent.logs.steps import steps_of
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.successors import ENDED, UNKNOWN
from gpmd_envs.numerics.arrays import Floats

# The standard errors by which the model may differ from the episodes by chance.
_ERRORS = 3.0
# The model is far off if it differs by this share of a typical return more than chance explains.
_FAR = 0.1


class Misfit(NamedTuple):
    """How the model's value of the logged behaviour differs from the logged return.

    Attributes:
        excess: The size of the difference, as far as chance does not explain it.
        obstacle: Why the log cannot answer, if the model is far off.
    """

    excess: float = 0.0
    obstacle: str | None = None

    def applied(self, estimate: OffPolicyEstimate) -> OffPolicyEstimate:
        """The ``estimate``, with intervals that allow for such an error in either direction."""
        if self.obstacle:
            return estimate.unanswered(self.obstacle)
        return estimate.widened(self.excess).widened(-self.excess)


def misfit_of(
    log: Log, value: float, v: Floats, gamma: float, longest: float, burn_in: int = 0
) -> Misfit:
    """Compare the model's ``value`` of the logged behaviour with the episodes' mean return.

    Args:
        log: The log.
        value: The model's sum of the rewards from ``burn_in`` on, over ``longest`` steps at most.
        v: (S,) The model's values, which stand in for what follows a truncation in an endless sum.
        gamma: The discount.
        longest: The most steps that are summed, or infinity.
        burn_in: The first steps, which are not counted.
    """
    steps = steps_of(log, (), (), math.inf)
    time = log.time
    cut = np.roll(log.starts, -1) & (log.successor != ENDED)
    if too_few(steps) or (longest < math.inf and (time[cut] < longest - 1).any()):
        return Misfit()
    rewards = log.reward * (burn_in <= time) * (time < longest)
    if longest == math.inf:
        following = rewards + gamma * v[np.maximum(log.successor, 0)]
        rewards = np.select([log.successor == UNKNOWN, cut], [v[log.state], following], rewards)
    returns = np.add.reduceat(gamma ** time.astype(float) * rewards, np.flatnonzero(log.starts))
    earned = float(mean_of(steps, returns))
    excess = max(abs(value - earned) - _ERRORS * standard_error(steps, returns), 0.0)
    obstacle = (
        f"its model gives the logged behaviour a return of {value:.4g}, where the episodes earned "
        f"{earned:.4g}; the state may lack something that matters, such as the step"
    )
    far = excess > _FAR * math.sqrt(mean_of(steps, returns**2)) + 1e-9 * np.abs(log.reward).max()
    return Misfit(excess, obstacle if far else None)
