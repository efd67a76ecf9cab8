"""What the learner asks of a way of keeping budgets."""

from typing import NamedTuple

import numpy as np

from gpmd_agent.evaluators.shared.base import Lagrangian
from gpmd_agent.sampling.base import Sampler
from gpmd_agent.sampling.resumable import Resumable
from gpmd_envs.numerics.arrays import Floats


class ConstrainedSolution(NamedTuple):
    """A policy within the budgets, solved in the model of the first ``steps`` steps."""

    policy: Floats
    q: Floats
    costs: Floats
    multipliers: Floats
    cost_penalty: Floats  # (S, A) The costs, times their multipliers.
    feasible: bool  # Whether the data show it to be within the limits.
    steps: int


class BudgetReport(NamedTuple):
    """An entry for each budget. The names are those of the history's columns."""

    cost: Floats  # The policy's, as estimated.
    price: Floats  # The Lagrange multiplier.
    spent: Floats  # The undiscounted cost of all the steps taken.


class Constraints(Resumable):
    """By itself, no budgets.

    Attributes:
        solution: The policy to hand out, where that is not the loop's own.
    """

    solution: ConstrainedSolution | None = None

    @property
    def lagrangian(self) -> Lagrangian:
        return Lagrangian()

    def update(self, sampler: Sampler, tau: float, final: bool) -> None:
        """Adjust the multipliers, after an iteration or, if ``final``, as a run stops."""

    def report(self, sampler: Sampler) -> BudgetReport:
        return BudgetReport(*np.zeros((3, 0)))
