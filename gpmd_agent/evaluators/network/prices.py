"""A damped price on each budget's cost, from the episodes that are played."""

import math
from collections.abc import Sequence

import numpy as np

from gpmd_envs.numerics.arrays import Floats

# An excess of the whole limit multiplies a price by e in this many steps, or this share of all.
_PACE, _SHARE = 2500, 1 / 12
_LEAD = 0.5  # The weight of the recent excess.
_SEED, _DEAREST = 0.01, 100.0  # In rewards' worth for a typical cost.
_RECENT = 20


class Prices:
    """A price follows the integral of the excess, and leads it by the recent excess.

    That is the PID rule of Stooke, Achiam and Abbeel (2020), on the price's logarithm.
    """

    def __init__(self, limits: Sequence[float]) -> None:
        self.limits = np.array(limits, float)
        self.level, self.excess, self.spent, self.squares = np.zeros((4, len(limits)))
        self.recent: list[Floats] = []
        self.length = 0.0  # Of a typical episode.

    @property
    def costs(self) -> Floats:
        """The mean discounted costs of the last episodes."""
        return np.mean(self.recent, axis=0) if self.recent else np.full(len(self.limits), np.nan)

    def current(self, reward: float, steps: int) -> Floats:
        """``reward`` is the size of a typical one."""
        unit = reward / np.sqrt(np.where(self.squares > 0, self.squares / max(steps, 1), 1.0))
        return unit * _SEED * np.expm1(np.maximum(self.level + _LEAD * self.excess, 0.0))

    def note_step(self, costs: Floats) -> None:
        self.spent, self.squares = self.spent + costs, self.squares + costs**2

    def note_episode(self, costs: Floats, length: int, steps: int) -> None:
        self.recent = [*self.recent[1 - _RECENT :], costs]
        size = np.maximum(np.abs(self.limits), 0.1 * np.abs(self.costs)) + 1e-300
        excess = np.clip((costs - self.limits) / size, -1, 3)
        # A budget is a mean over episodes, so a long one must not count for more than a short one.
        self.length = self.length or length
        self.excess = self.excess + (excess - self.excess) * min(max(self.length / 1000, 0.05), 0.3)
        rise = excess * self.length / max(_PACE, _SHARE * steps)
        self.level = np.clip(self.level + rise, 0, math.log(_DEAREST / _SEED))
        self.length += (length - self.length) / _RECENT
