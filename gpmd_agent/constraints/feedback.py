"""Budgets for a network: multipliers from feedback on the costs, and a check at the end."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpmd_agent.constraints.base import BudgetReport, Constraints
from gpmd_agent.constraints.checking import Check, Checked
from gpmd_agent.evaluators.shared.base import Lagrangian
from gpmd_agent.policies.policy import Policy
from gpmd_agent.problems.budget import Budget
from gpmd_agent.runs.judging import AIMING_MARGIN, FEWEST_RUNS
from gpmd_agent.runs.sums import Runs
from gpmd_agent.sampling.base import Sampler
from gpmd_agent.sampling.costs import CostRecord
from gpmd_agent.sampling.measuring import confirming_steps
from gpmd_envs.numerics.arrays import Floats, State

# If a cost exceeds its limit by 100%, the integral term takes at least this many steps to multiply
# the Lagrange multiplier by e.
_INTEGRAL_STEPS = 2500
# In a long training run, a cost that exceeds its limit by 100% takes this share of the run's steps
# to multiply its Lagrange multiplier by e. The multiplier then settles in the first half of the
# run, and the policy has time to adapt to it.
_INTEGRAL_SHARE = 0.05
# The maximum integral gain of a single measurement.
_MOST_GAIN = 0.5
# An excess of 100% of the limit immediately adds this much to a multiplier's logarithm.
_PROPORTIONAL_GAIN = 0.5
# Where a cost is very sensitive to its multiplier, the gains would make the cost oscillate. So the
# gains halve whenever the cost swings from this share above its target to this share below, or
# back. The share is relative to the limit.
_SWING = 0.5
# Damping never reduces the gains below this share of their full size.
_LEAST_DAMPING = 0.05
# A multiplier below this size hardly affects the policy. The unit is a typical reward divided by a
# typical cost.
_SMALLEST = 0.01
# The largest multiplier, in units of a typical reward divided by a typical cost.
_LARGEST = 100.0
_HIGHEST_LEVEL = math.log(_LARGEST / _SMALLEST)
_RECENT = 20  # The reported cost is the mean of this many recent measurements.
# The margin by which training aims below a limit is at most this share of the limit.
_MOST_MARGIN = 0.25


class Feedback(Constraints):
    """A PI controller on each multiplier's logarithm (after Stooke, Achiam and Abbeel, 2020).

    Attributes:
        checked: The mixture of policies that ``check`` chose after training, by searching for
            multipliers that keep the budgets. Any further training iteration discards it.
    """

    saved = (
        *("integral", "excess", "recent", "length", "reward_scale"),
        *("cost_scale", "measured_at", "spacing", "damping", "side"),
    )

    def __init__(self, budgets: Sequence[Budget], record: CostRecord) -> None:
        self.limits = np.array([budget.limit for budget in budgets], float)
        self._record = record
        self._means = np.array([criterion.average for criterion in record.criteria])
        self.integral, self.excess = np.zeros((2, len(budgets)))
        self.cost_scale = np.ones(len(budgets))  # See ``Runs.cost_scale``.
        self.damping = np.ones(len(budgets))
        self.side = np.zeros(len(budgets))
        self.recent: list[Floats] = []
        # A measurement is one episode, or one batch of runs, that estimates the costs. This is the
        # typical number of steps in it.
        self.length = 0.0
        self.measured_at = 0  # The step count at the last measurement.
        self.spacing = 0.0  # The typical number of steps between measurements.
        # The typical size of a reward. It is set once, as soon as a nonzero size has been measured.
        self.reward_scale = 0.0
        self.checked: Checked | None = None
        self._check: Check | None = None  # The search that produced ``checked``.

    @property
    def lagrangian(self) -> Lagrangian:
        level = self.integral + self.damping * _PROPORTIONAL_GAIN * self.excess
        return Lagrangian(self._smallest * np.expm1(np.maximum(level, 0.0)))

    @property
    def costs(self) -> Floats:
        if self.checked:
            return self.checked.costs
        # The first few runs give no estimate, because the policy changes quickly at the start.
        if len(self.recent) < FEWEST_RUNS:
            return np.full(len(self.limits), np.nan)
        return np.mean(self.recent, axis=0)

    def checking_steps(self, steps: float) -> int:
        # After training, ``check`` searches for the Lagrange multipliers that keep the budgets.
        # Fresh runs, called confirming runs, then test whether the chosen policy does keep them.
        # Both stages get the same number of steps, since noise in either matters equally.
        return confirming_steps(steps, budgets=True)

    def update(self, sampler: Sampler, tau: float, final: bool, cost_runs: Sequence[Runs]) -> None:
        if final:
            return
        self.checked = self._check = None
        self.reward_scale = self.reward_scale or float(self._record.typical[0])
        counter = sampler.counter
        total = counter.limit if counter.limit < math.inf else counter.steps
        for runs in cost_runs:
            self._add(runs, counter.steps, total)

    def check(self, sampler: Sampler, policy: Any, tau: float, confirming: float) -> None:
        def play(shares: Floats, multipliers: Floats, steps: float) -> Runs | None:
            return sampler.play_runs(policy.mixed(shares, multipliers), tau, steps)

        if sampler.counter.left >= 1:
            self._check = Check(self.limits, policy.q.multipliers, self._smallest, _HIGHEST_LEVEL)
            self.checked = self._check.run(play, sampler.counter, confirming)

    @property
    def can_retreat(self) -> bool:
        return self._check is not None and self.checked is not None

    def retreat(self, runs: Runs, confirming: float) -> None:
        assert self._check is not None
        self.checked = self._check.retreat(runs, confirming)

    def final_policy(self, sampler: Sampler, policy: Any) -> Policy:
        found = self.checked
        return policy.mixed(found.shares, found.multipliers) if found else policy

    def report(self, sampler: Sampler) -> BudgetReport:
        found = self.checked
        prices = found.prices if found else self.lagrangian.multipliers * self.cost_scale
        return BudgetReport(self.costs, prices, self._record.spent)

    def intervals(self, sampler: Sampler) -> Floats:
        return np.tile([-np.inf, np.inf], (len(self.limits), 1))

    def state(self) -> State:
        return super().state() | {"checked": self.checked and self.checked._asdict()}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.checked = Checked(**state["checked"]) if state["checked"] else None

    @property
    def _smallest(self) -> Floats:
        typical = self._record.typical[1:]
        return _SMALLEST * self.reward_scale / np.where(typical > 0, typical, 1.0)

    def _add(self, runs: Runs, steps: int, total: float) -> None:
        length = int(runs.lengths.sum())
        totals = runs.totals[:, 1:].sum(axis=0)
        self.length = self.length or length
        weights = runs.spans[:, 1:].sum(axis=0)
        # In a mean over steps, a long run has more weight than a short run. In a mean over
        # episodes, all runs have the same weight.
        usual = np.where(self._means, np.maximum(weights, 1e-300) * self.length / length, weights)
        costs = self.limits + (totals - self.limits * weights) / usual
        # A cost per episode is recorded as infinite if the episode did not end. That says nothing
        # about the real cost, so the limit is used in its place.
        costs = np.where(np.isfinite(costs), costs, self.limits)
        self.recent = [*self.recent[1 - _RECENT :], costs]
        noise = np.sqrt(np.mean(np.diff(self.recent, axis=0, prepend=self.recent[:1]) ** 2, 0) / 2)
        confirming = max(confirming_steps(total, budgets=True), 1)
        margin = AIMING_MARGIN * noise * math.sqrt(self.length / confirming)
        aims = self.limits - np.minimum(margin, _MOST_MARGIN * np.abs(self.limits))
        size = np.maximum(np.abs(self.limits), 0.1 * np.abs(np.mean(self.recent, axis=0))) + 1e-300
        # A rare cost arrives in bursts, so the excess is clipped only far beyond its usual noise.
        excess = np.clip((costs - aims) / size, -1 - 3 * noise / size, 3 + 3 * noise / size)
        self.spacing += (steps - self.measured_at - self.spacing) / len(self.recent)
        self.measured_at = steps
        self.excess += (excess.clip(-1, 3) - self.excess) * min(max(self.spacing / 1000, 0.05), 0.3)
        period = max(_INTEGRAL_STEPS, _INTEGRAL_SHARE * total)
        gain = min(self.spacing / period, _MOST_GAIN)
        rise = self.damping * np.clip(gain * excess, -_MOST_GAIN, 3 * _MOST_GAIN)
        self._damp(rise)
        self.integral = np.clip(self.integral + rise, 0, _HIGHEST_LEVEL)
        self.length += (length - self.length) / _RECENT
        self.cost_scale += (runs.cost_scale().mean(axis=0) - self.cost_scale) / len(self.recent)

    def _damp(self, rise: Floats) -> None:
        """Halve the PI gains if a cost has swung from one side of its target to the other.

        Only an excess or shortfall beyond ``_SWING`` counts. Without such a swing, the gains grow
        back as the multiplier moves, which lets it follow a policy that keeps changing.
        """
        side = np.where(np.abs(self.excess) > _SWING, np.sign(self.excess), self.side)
        change = np.where(side * self.side < 0, 0.5, np.exp(np.abs(rise) / 3))
        self.damping = np.clip(self.damping * change, _LEAST_DAMPING, 1.0)
        self.side = side
