"""Computes the costs and the duration of steps, from actions in the environment's own format."""

from collections.abc import Sequence

import numpy as np

from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.costs import Costs
from gpmd_agent.problems.spaces import Spaces
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.play.collector import Transition
from gpmd_envs.play.durations import Duration
from gpmd_envs.spaces.actions.base import Use
from gpmd_envs.spaces.batches import Values


class Pricing:
    """Computes each budget's cost, and the duration, of the steps that are played.

    Args:
        budgets: The budgets.
        duration: The key of ``info`` with a step's duration, or None if every step takes 1.
        spaces: The spaces that give observations and actions their indices. They are only needed if
            some cost is a table or a function.

    Attributes:
        observed: The keys of ``info`` that must be read with each step.
    """

    def __init__(
        self, budgets: Sequence[Budget], duration: str | None = None, spaces: Spaces | None = None
    ) -> None:
        self._count = len(budgets)
        self._timed = duration is not None
        self.observed = [budget.cost for budget in budgets if isinstance(budget.cost, str)]
        self._costs: Costs | None = None
        if len(self.observed) < len(budgets):
            assert spaces is not None
            spaces.actions.require(Use.COST_TABLE)
            self._actions = spaces.actions
            self._costs = Costs(budgets, spaces.axes, spaces.observations)
        self.observed += [] if duration is None else [Duration(duration)]

    def row(self, step: Transition, penalty: float) -> list[float]:
        """Return one step's reward, costs, penalty and duration, as the row for ``Sums.add``."""
        if not (step.costs or self._count):
            return [step.reward, penalty, 1.0]
        costs = step.costs[: self._count]
        if self._costs is not None:
            number = self._actions.number_of(step.action)
            costs = self._costs.of_step(lambda: step.observation[0], number, step.costs)
        return [step.reward, *costs, penalty, step.costs[-1] if self._timed else 1.0]

    def rows(
        self,
        observations: Values,
        actions: Values,
        rewards: Floats,
        observed: Floats,
        penalties: Floats | None,
    ) -> Floats:
        """Return a row of reward, costs, penalty and duration for each step, for ``Sums.add``."""
        rows = np.empty((len(rewards), self._count + 3))
        rows[:, 0] = rewards
        if self._costs is None:
            rows[:, 1:-2] = observed[:, : self._count]
        else:
            rows[:, 1:-2] = self._costs.of_steps(
                observations, self._actions.numbers(actions), observed
            )
        rows[:, -2] = 0.0 if penalties is None else penalties
        rows[:, -1] = observed[:, -1] if self._timed else 1.0
        return rows
