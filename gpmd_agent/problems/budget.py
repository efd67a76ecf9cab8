"""A limit on an expected cost."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpmd_agent.regularizers.tables import ByObservation, ObservedAxes, Table, checked_table
from gpmd_envs.checks import checked_number
from gpmd_envs.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Budget:
    """The expected ``cost`` from the start, summed as the reward is, must not exceed ``limit``.

    ``cost`` is a table, as for a regularizer; or the name of a key of ``info``, or of a log's
    column.
    """

    cost: Table
    limit: float

    def __post_init__(self) -> None:
        if not isinstance(self.cost, str):
            object.__setattr__(
                self, "cost", checked_table("cost", self.cost, "finite", np.isfinite)
            )
        checked_number("limit", self.limit, -math.inf, math.inf, "()")


def checked_budgets(budgets: Any) -> list[Budget]:
    listed = [budgets] if isinstance(budgets, Budget) else list(budgets)
    if not all(isinstance(budget, Budget) for budget in listed):
        raise TypeError("budgets must be a list of Budget(cost, limit)")
    return listed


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
