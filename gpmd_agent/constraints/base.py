"""The interface between the learner and a method of keeping budgets."""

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
    """A policy within the budgets, solved in the model as it was after ``steps`` steps."""

    policy: Floats
    q: Floats
    costs: Floats
    multipliers: Floats
    cost_penalty: Floats  # (S, A) The sum of multiplier·cost that is subtracted from each reward.
    steps: int
    margins: Floats | float = math.inf  # The margin of error of each of the ``costs``.
    # (S, A) Each state-action pair's influence on the estimated cost. With n samples of each pair,
    # the variance of that estimate is Σ influence²/n. See ``Lagrangian.influence``.
    influence: Floats | None = None
    value: float = math.nan  # The policy's value in the model, without ``cost_penalty`` subtracted.


class BudgetReport(NamedTuple):
    """Arrays with one entry for each budget. The fields are named after the history's columns."""

    cost: Floats  # The policy's estimated cost.
    price: Floats  # The Lagrange multiplier.
    spent: Floats  # The undiscounted cost of all the steps taken.


class Constraints(Resumable):
    """The base class for methods of keeping budgets. Used directly, it stands for no budgets.

    Attributes:
        solution: The tabular policy that the agent returns to the user, or None if the user gets
            the mirror-descent loop's own policy.
    """

    solution: ConstrainedSolution | None = None

    @property
    def lagrangian(self) -> Lagrangian:
        return Lagrangian()

    @property
    def costs(self) -> Floats:
        """The estimated costs of the final policy. A cost that has no estimate yet is NaN."""
        return np.zeros(0)

    def checking_steps(self, steps: float) -> int:
        """Return how many of a ``learn`` call's ``steps`` are kept for choosing the final policy.

        The method ``check`` spends those steps.
        """
        return 0

    def update(self, sampler: Sampler, tau: float, final: bool, cost_runs: Sequence[Runs]) -> None:
        """Adjust the Lagrange multipliers after an iteration or, if ``final``, when a run stops.

        ``cost_runs`` are the runs in which the latest iteration measured the policy's costs.
        """

    def check(self, sampler: Sampler, policy: Policy, tau: float, confirming: float) -> None:
        """Spend the remaining steps on choosing the final policy.

        ``confirming`` is the number of further steps on which the chosen policy will then be
        evaluated.
        """

    @property
    def can_retreat(self) -> bool:
        """Whether ``check`` has chosen a final policy, which ``retreat`` could make safer."""
        return False

    def retreat(self, runs: Runs, confirming: float) -> None:
        """Choose a safer final policy, since the one that ``check`` chose was over a budget.

        ``runs`` are the runs that showed the excess. ``confirming`` is the number of steps that are
        left to evaluate the new policy.
        """
        raise NotImplementedError

    def final_policy(self, sampler: Sampler, policy: Policy) -> Policy:
        """Return the policy that the user gets, given the estimator's ``policy``."""
        return policy

    def report(self, sampler: Sampler) -> BudgetReport:
        return BudgetReport(*np.zeros((3, 0)))

    def intervals(self, sampler: Sampler) -> Floats:
        """Return (budgets, 2) confidence intervals for the costs of the final policy."""
        return np.zeros((0, 2))

    def lacks_episodes(self, sampler: Sampler) -> bool:
        """Whether some budget is per episode, although no episode has been seen to end."""
        return False
