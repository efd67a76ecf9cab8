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

# The "early rewards" are the rewards in this many steps at the start of each episode. They set the
# threshold below which a reward counts as poor.
EARLY_STEPS = 10
_TAIL = 0.05  # A reward is poor if at most this share of the early rewards is lower.
# At the beginning of training, a chain (one of the episodes that are simulated in parallel) is
# restarted with this probability when it receives a poor reward.
_RESTARTS = 0.2
# The probability of restarting an episode after a poor reward falls to zero over this share of the
# training run.
_LASTING = 0.3


class Leash(NamedTuple):
    """Decides how often a chain restarts after a poor reward.

    A chain is one of the episodes that are simulated in parallel. Restarting it keeps it near the
    start states while the policy is still poor.

    Attributes:
        least_reward: A reward below this threshold is poor. A leash is called *short* if the
            threshold is infinite, so that all chains restart often early in training. A policy that
            outputs a vector of amounts (such as order quantities) needs a short leash, because it
            improves by small steps and stays poor for a long time.
    """

    least_reward: float = -math.inf

    def with_rewards(self, early_rewards: Floats) -> "Leash":
        """Return a leash whose ``least_reward`` is the ``_TAIL`` quantile of ``early_rewards``.

        The leash is returned unchanged if there are too few rewards to estimate that quantile, or
        if ``least_reward`` is infinite, so that every reward counts as poor.
        """
        if len(early_rewards) < 1 / _TAIL or self.least_reward == math.inf:
            return self
        return Leash(float(np.quantile(early_rewards, _TAIL)))

    def restart_rates(self, rewards: Floats, progress: float) -> Floats:
        """Return the probability of restarting each parallel episode, given its latest reward.

        ``progress`` is the share of the training run that has been completed.
        """
        rate = _RESTARTS * max(1 - progress / _LASTING, 0.0) ** 2
        return np.where(rewards < self.least_reward, rate, 0.0)
