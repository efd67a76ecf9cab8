"""Keeps the early walks near the start, in a problem whose states have no bounds.

Early in a run the policy is poor, and it may walk ever further from the start, for example by
piling up stock. The values out there are huge, and a network that is fitted to them loses its
resolution in the states that a good policy visits. So a chain is soon restarted if its reward is
worse than nearly all rewards of an episode's first steps. Other chains go on, so that the late
steps of an episode are seen from the beginning.

The restarts stop well before the run ends. A good policy may have to pass through poor rewards, as
a busy queue does, and the network must be trained wherever the final policy goes.
"""

import math
from typing import NamedTuple

import numpy as np

from gpmd_envs.numerics.arrays import Floats

EARLY_STEPS = 10  # The rewards of this many first steps of each episode are the "early rewards".
_TAIL = 0.05  # A reward is poor if at most this share of the early rewards is lower.
_RESTARTS = 0.2  # At the beginning of a run, a poor reward restarts a chain with this probability.
_LASTING = 0.3  # The probability of a restart falls to zero over this share of a run.


class Leash(NamedTuple):
    """Decides how often chains with poor rewards restart.

    Attributes:
        least_reward: A reward below this one is poor. For a *short* leash it is infinite, so all
            chains restart often at first. A policy for amounts needs a short leash, because the
            policy improves by small steps and stays poor for a long time.
    """

    least_reward: float = -math.inf

    def with_rewards(self, early_rewards: Floats) -> "Leash":
        """Set ``least_reward`` from these rewards, unless they are few or the leash is short."""
        if len(early_rewards) < 1 / _TAIL or self.least_reward == math.inf:
            return self
        return Leash(float(np.quantile(early_rewards, _TAIL)))

    def restart_rates(self, rewards: Floats, progress: float) -> Floats:
        """Each chain's probability of a restart. ``progress`` is the share of the run so far."""
        rate = _RESTARTS * max(1 - progress / _LASTING, 0.0) ** 2
        return np.where(rewards < self.least_reward, rate, 0.0)
