"""Lagrange multipliers from feedback on the costs of the episodes that are played."""

import math
from collections.abc import Sequence

import numpy as np

from gpmd_agent.constraints.base import BudgetReport, Constraints
from gpmd_agent.evaluators.shared.base import Lagrangian
from gpmd_agent.problems.budget import Budget
from gpmd_agent.sampling.base import Sampler
from gpmd_agent.sampling.costs import CostRecord
from gpmd_envs.numerics.arrays import Floats

# The integral gain: an excess of the whole limit multiplies a multiplier by e in this many steps,
# or in this share of all steps so far if that is more.
_INTEGRAL_STEPS, _INTEGRAL_SHARE = 2500, 1 / 12
_PROPORTIONAL_GAIN = 0.5
_SMALLEST, _LARGEST = 0.01, 100.0  # A multiplier's range, in typical rewards for a typical cost.
_RECENT = 20  # Episodes, whose mean is the reported cost.


class Feedback(Constraints):
    """A PI controller on each multiplier's logarithm (after Stooke, Achiam and Abbeel, 2020).

    It steers the mean cost towards the limit, with no margin and no guarantee.
    """

    saved = ("integral", "excess", "recent", "length", "reward_scale")

    def __init__(self, budgets: Sequence[Budget], record: CostRecord) -> None:
        self.limits, self._record = np.array([budget.limit for budget in budgets], float), record
        self.integral, self.excess = np.zeros((2, len(budgets)))
        self.recent: list[Floats] = []
        self.length = 0.0  # Of a typical episode.
        self.reward_scale = 0.0  # Fixed once a reward has been seen.

    @property
    def lagrangian(self) -> Lagrangian:
        typical = self._record.typical[1:]
        level = np.maximum(self.integral + _PROPORTIONAL_GAIN * self.excess, 0.0)
        unit = self.reward_scale / np.where(typical > 0, typical, 1.0)
        return Lagrangian(unit * _SMALLEST * np.expm1(level))

    def update(self, sampler: Sampler, tau: float, final: bool) -> None:
        self.reward_scale = self.reward_scale or float(self._record.typical[0])
        while self._record.episodes:
            self._add_episode(*self._record.episodes.pop(0))

    def report(self, sampler: Sampler) -> BudgetReport:
        costs = np.mean(self.recent, axis=0) if self.recent else np.full(len(self.limits), np.nan)
        return BudgetReport(costs, self.lagrangian.multipliers, self._record.sums[1:])

    def _add_episode(self, costs: Floats, length: int) -> None:
        self.recent = [*self.recent[1 - _RECENT :], costs]
        size = np.maximum(np.abs(self.limits), 0.1 * np.abs(np.mean(self.recent, axis=0))) + 1e-300
        excess = np.clip((costs - self.limits) / size, -1, 3)
        # A budget is a mean over episodes, so a long one must not count for more than a short one.
        self.length = self.length or length
        self.excess = self.excess + (excess - self.excess) * min(max(self.length / 1000, 0.05), 0.3)
        rise = excess * self.length / max(_INTEGRAL_STEPS, _INTEGRAL_SHARE * self._record.steps)
        self.integral = np.clip(self.integral + rise, 0, math.log(_LARGEST / _SMALLEST))
        self.length += (length - self.length) / _RECENT
