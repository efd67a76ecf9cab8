"""Keeps the walks near the states that matter, in a problem whose states have no bounds.

A policy may walk ever further from the start, for example by piling up stock. The values out there
are huge, and a network that is fitted to them loses its resolution in the states that a good policy
visits. So a chain that has strayed is soon restarted. A chain can stray in two ways:

- Early in a run, the policy is poor everywhere, and all chains drift away together. A chain has
  then strayed if its reward is worse than nearly all rewards of an episode's first steps. Other
  chains go on, so that the late steps of an episode are seen from the beginning. These restarts
  become rarer as the run proceeds, because the best policy may have to pass through such rewards.
  A *short* leash counts every reward as poor, so all chains restart often at first. A policy for
  amounts needs a short leash, because it improves by small steps and stays poor for a long time.
- At any time, a single chain may reach states in which the network is untrained, and run away from
  there. A chain has then strayed if one of its inputs is far outside that input's usual range. The
  range follows the chains, so it grows wherever many of them press against it.
"""

import math
from typing import NamedTuple

import numpy as np

from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints

EARLY_STEPS = 10  # The rewards of this many first steps of each episode are the "early rewards".
_TAIL = 0.05  # The usual range of the early rewards, or of an input, leaves out tails of this size.
_RESTARTS = 0.2  # The probability at each step that a strayed chain restarts.
# The probability of a restart for a poor reward falls by a factor of e over this share of a run.
_FADING = 0.12
# An input has strayed if it is this many times as far from its median as the end of its range is.
_FAR = 4.0
_FOLLOWING = 0.2  # The weight of the latest walk in the usual ranges.


class Leash(NamedTuple):
    """The usual ranges of the rewards and the inputs, outside which a chain has strayed.

    Attributes:
        least_reward: The lower end of the usual range of the early rewards. It is infinite for a
            short leash.
        columns: The inputs whose ranges are watched.
        ranges: (3, columns) The lower end of each usual range, the median, and the upper end.
    """

    least_reward: float = -math.inf
    columns: Ints = np.zeros(0, np.int64)
    ranges: Floats = np.zeros((3, 0))

    def with_rewards(self, early_rewards: Floats) -> "Leash":
        """Set ``least_reward`` from these rewards, unless they are few or the leash is short."""
        if len(early_rewards) < 1 / _TAIL or self.least_reward == math.inf:
            return self
        return self._replace(least_reward=float(np.quantile(early_rewards, _TAIL)))

    def with_inputs(self, inputs: Array, watched: Bools) -> "Leash":
        """Move the ranges of the ``watched`` inputs towards those of a walk's (n, width) inputs."""
        columns = np.flatnonzero(watched)
        ranks = (np.array([_TAIL, 0.5, 1 - _TAIL]) * (len(inputs) - 1)).round().astype(np.int64)
        ranges = np.sort(inputs[:, columns], axis=0)[ranks].astype(float)
        if len(self.columns):
            ranges = self.ranges + _FOLLOWING * (ranges - self.ranges)
        return self._replace(columns=columns, ranges=ranges)

    def restart_rates(self, inputs: Array, rewards: Floats, progress: float) -> Floats:
        """Each chain's probability of a restart. ``progress`` is the share of the run so far."""
        low, median, high = self.ranges
        own = inputs[:, self.columns] - median
        reach = _FAR * np.where(own > 0, high - median, median - low)
        # An input that seldom leaves its median, such as a flag for a failure, has no range.
        is_far = ((np.abs(own) > reach) & (reach > 0.1 * (high - low))).any(axis=1)
        is_poor = (rewards < self.least_reward) * math.exp(-progress / _FADING)
        return _RESTARTS * np.maximum(is_far, is_poor)
