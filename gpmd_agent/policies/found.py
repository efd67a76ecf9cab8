"""The base class of every policy that this package finds, with its budget status and ``save``."""

import math
from abc import ABC, abstractmethod

from gpmd_agent.policies.archive import write_archive
from gpmd_agent.policies.errors import BudgetError
from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.criterion import Criterion
from gpmd_envs.files.writing import PathLike
from gpmd_envs.numerics.arrays import Floats, State


class FoundPolicy(ABC):
    """An agent, a solution, a fit, a tree or a tuned rule."""

    @abstractmethod
    def _content(self) -> State:
        """Return the data that ``save`` writes."""

    @abstractmethod
    def _own_budgets(self) -> list[Budget]:
        """Return the budgets that the policy was found under.

        If a budget's cost is an (S, A) array, the budget also holds the policy's state and action
        labels, which say what the array's rows and columns stand for.
        """

    @property
    @abstractmethod
    def budget_status(self) -> tuple[str, ...]:
        """For each budget, a word that says whether the policy keeps it.

        - "kept": the cost's whole 95% interval is within the limit.
        - "likely": only the cost's estimate is within the limit.
        - "over": the estimate is above the limit, or there is no estimate yet. ``predict``,
          ``action_probabilities``, ``export`` and ``distill`` then raise ``BudgetError``.

        The tuple is empty for a policy from a file of format 4 or earlier.
        """

    @property
    @abstractmethod
    def _estimated_costs(self) -> Floats:
        """The policy's estimated cost for each budget."""

    def _require_budgets(self) -> None:
        """Raise ``BudgetError`` if the policy is over a budget."""
        status = self.budget_status
        if "over" not in status:
            return
        i = status.index("over")
        cost, limit = self._estimated_costs[i], self._own_budgets()[i].limit
        if math.isnan(cost):
            raise BudgetError(
                f"no run has measured this policy's cost for budget {i + 1}, so it may be over the "
                f"limit of {limit:g}, and cannot be used yet; let a call of learn run to its end, "
                "with enough steps"
            )
        raise BudgetError(
            f"this policy spends about {cost:.4g} of budget {i + 1}, whose limit is {limit:g}, so "
            "it cannot be used; raise the limit, or find a policy with more steps, data or leaves"
        )

    @property
    def _criterion(self) -> Criterion:
        """How the reward was summed when the policy was found."""
        return Criterion()

    def save(self, path: PathLike) -> None:
        """Write a file that ``gpmd_agent.load`` opens. The write is atomic.

        The file holds only data, and no code.

        Args:
            path: The file to write. An existing file is replaced.
        """
        write_archive(path, self._content())
