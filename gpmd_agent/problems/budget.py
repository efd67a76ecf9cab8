"""A limit on an expected cost."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpmd_agent.regularizers.tables import Absent, ByObservation, ObservedAxes, Table, checked_table
from gpmd_envs.checks import checked_number, one_of
from gpmd_envs.numerics.arrays import Floats

NO_EPISODES = (
    "no episode was seen to end, so a budget per episode cannot be shown to hold; give the "
    'environment a TimeLimit, or the budget per="step"'
)


@dataclass(frozen=True, eq=False)
class Budget:
    """The expected ``cost`` from the start must not exceed ``limit``.

    Args:
        cost: A table, as for a regularizer; or the name of a key of ``info``, or of a log's column.
        limit: The most that may be spent.
        per: "episode" limits an episode's undiscounted cost, up to its termination or truncation.
            "step" limits the long-run mean cost. By default it is summed as the reward is.
    """

    cost: Table
    limit: float
    per: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.cost, str):
            object.__setattr__(
                self, "cost", checked_table("cost", self.cost, "finite", np.isfinite)
            )
        checked_number("limit", self.limit, -math.inf, math.inf, "()")
        if self.per is not None:
            one_of("per", self.per, ["episode", "step"])


def checked_budgets(budgets: Any) -> list[Budget]:
    listed = [budgets] if isinstance(budgets, Budget) else list(budgets)
    if not all(isinstance(budget, Budget) for budget in listed):
        raise TypeError("budgets must be a list of Budget(cost, limit)")
    return listed


def described_budgets(budgets: Sequence[Budget]) -> list[tuple[Any, ...]]:
    """As plain data. A function is code, so it is left out."""
    return [(None if callable(x.cost) else x.cost, x.limit, x.per) for x in budgets]


def restored_budgets(described: Sequence[tuple[Any, ...]]) -> list[Budget]:
    absent = Absent("a budget's cost", "budgets=[Budget(...)]")
    return [Budget(absent if cost is None else cost, *rest) for cost, *rest in described]


def cost_tables(problem: Any, budgets: Sequence[Budget]) -> list[Floats | None]:
    """Each budget's costs on the problem's rows, or None where they have to be observed."""
    axes, rows = problem.axes, problem.oracle.states
    named = any(isinstance(budget.cost, ByObservation) for budget in budgets)
    seen = (
        [axes.observe(s) if axes.observe else axes.states[s] for s in rows.tolist()]
        if named
        else []
    )
    some = ObservedAxes(axes.states, axes.actions, axes.open, None, rows, seen)
    return [
        None
        if isinstance(each.cost, str)
        else np.broadcast_to(some.resolve("cost", each.cost, 0.0), problem.oracle.shape)
        * problem.playable
        for each in budgets
    ]
