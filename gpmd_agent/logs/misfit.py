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

# A difference of up to this many standard errors between the model's value and the episodes' mean
# return is attributed to chance.
_ERRORS = 3.0
# The model is rejected if the difference beyond chance exceeds this share of a typical return.
_FAR = 0.1


class Misfit(NamedTuple):
    """How the model's value of the logged behaviour differs from the logged return.

    Attributes:
        excess: The part of the absolute difference that chance does not explain.
        obstacle: The reason why the estimate is unreliable if the model is rejected, or else None.
    """

    excess: float = 0.0
    obstacle: str | None = None

    def applied(self, estimate: OffPolicyEstimate) -> OffPolicyEstimate:
        """Widen the ``estimate``'s intervals for the model's error, in both directions."""
        if self.obstacle:
            return estimate.unanswered(self.obstacle)
        return estimate.widened(self.excess).widened(-self.excess)


def misfit_of(
    log: Log, value: float, v: Floats, gamma: float, longest: float, burn_in: int = 0
) -> Misfit:
    """Compare the model's ``value`` of the logged behaviour with the episodes' mean return.

    Args:
        log: The log from which the model was built.
        value: The model's expected sum of rewards from step ``burn_in`` on, over at most
            ``longest`` steps.
        v: (S,) The model's state values. If ``longest`` is infinite, they are used to bootstrap the
            returns of truncated episodes.
        gamma: The discount factor.
        longest: The maximum number of steps that are summed, or infinity.
        burn_in: The number of initial steps that are not counted.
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
