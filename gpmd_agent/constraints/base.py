"""What the learner asks of a way of keeping budgets."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpmd_agent.evaluators.shared.base import Lagrangian
from gpmd_agent.policies.policy import Policy
from gpmd_agent.runs.sums import Runs
from gpmd_agent.sampling.base import Sampler
from gpmd_agent.sampling.resumable import Resumable
from gpmd_envs.numerics.arrays import Floats


class ConstrainedSolution(NamedTuple):
    """A policy within the budgets, solved in the model of the first ``steps`` steps."""

    policy: Floats
    q: Floats
    costs: Floats
    multipliers: Floats
    cost_penalty: Floats  # (S, A) What the budgets take off each reward.
    steps: int
    margins: Floats | float = math.inf  # By how much the ``costs`` may be wrong.
    influence: Floats | None = None  # As in ``Lagrangian``.
    value: float = math.nan  # The policy's in that model, with nothing taken off for the costs.


class BudgetReport(NamedTuple):
    """An entry for each budget. The names are those of the history's columns."""

    cost: Floats  # The policy's, as estimated.
    price: Floats  # The Lagrange multiplier.
    spent: Floats  # The undiscounted cost of all the steps taken.


class Constraints(Resumable):
    """By itself, no budgets.

    Attributes:
        solution: The table to hand out, where that is not the loop's own policy.
    """

    solution: ConstrainedSolution | None = None

    @property
    def lagrangian(self) -> Lagrangian:
        return Lagrangian()

    @property
    def costs(self) -> Floats:
        """The estimated costs of the policy that is handed out, or NaN where there is none."""
        return np.zeros(0)

    def checking_steps(self, steps: float) -> int:
        """How many of the ``steps`` of a call of ``learn`` are kept for ``check``."""
        return 0

    def update(self, sampler: Sampler, tau: float, final: bool, cost_runs: Sequence[Runs]) -> None:
        """Adjust the multipliers, after an iteration or, if ``final``, as a run stops.

        ``cost_runs`` are those in which that iteration measured the policy's costs.
        """

    def check(self, sampler: Sampler, policy: Policy, tau: float, confirming: float) -> None:
        """Spend the remaining steps on a choice of policy, which so many more will then judge."""

    @property
    def can_retreat(self) -> bool:
        """Whether ``check`` has made a choice that ``retreat`` could replace."""
        return False

    def retreat(self, runs: Runs, confirming: float) -> None:
        """Choose a safer policy, since ``runs`` put the choice of ``check`` over a limit.

        ``confirming`` is the number of steps that are left to judge the new choice.
        """
        raise NotImplementedError

    def final_policy(self, sampler: Sampler, policy: Policy) -> Policy:
        """The one that the user gets, given the estimator's."""
        return policy

    def report(self, sampler: Sampler) -> BudgetReport:
        return BudgetReport(*np.zeros((3, 0)))

    def intervals(self, sampler: Sampler) -> Floats:
        """(budgets, 2) For the costs of the policy that is handed out."""
        return np.zeros((0, 2))

    def lacks_episodes(self, sampler: Sampler) -> bool:
        """Whether a budget is for an episode, and no episode has been seen to end."""
        return False
