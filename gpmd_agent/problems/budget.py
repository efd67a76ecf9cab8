"""A budget: a limit on an expected cost. Its cost table keeps the labels it was written for."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpmd_agent.regularizers.tables import (
    Absent,
    Axes,
    ByObservation,
    Naming,
    Table,
    checked_table,
)
from gpmd_envs.checks import checked_number, one_of
from gpmd_envs.numerics.arrays import State
from gpmd_envs.spaces.index import Index

NO_EPISODES = (
    "no episode was seen to end, so a budget per episode cannot be shown to hold; give the "
    'environment a TimeLimit, or give the budget per="step"'
)


@dataclass(frozen=True, eq=False)
class Budget:
    """A constraint: the expected ``cost`` from the start must not exceed ``limit``.

    A cost table is given in the order of the states and actions of the model, environment or log
    that the policy is found in. The budget then remembers that source's state and action labels (it
    is "tied" to them), so the table stays correct if another source lists the labels in another
    order.

    Args:
        cost: The cost of a step. It is a table in any form that a regularizer takes: an array that
            broadcasts to (S, A), a mapping ``{(state, action): cost}``, or a function of the
            observation. It may instead be the name of a key of ``info``, or of a log's column.
        limit: The greatest expected cost that is allowed.
        per: How the cost is summed. "episode" limits an episode's undiscounted cost, up to its
            termination or truncation. "step" limits the long-run mean cost of a step. "time" limits
            the long-run mean cost per unit of time, as measured by the steps' durations. By default
            the cost is summed in the same way as the reward.

    Raises:
        ValueError: If ``cost`` has none of these forms, ``cost`` or ``limit`` is not finite, or
            ``per`` is unknown.

    Examples:
        Set up an agent that may lose at most 0.25 sales a step in the long run. The
        environment reports the lost sales of each step as ``info["lost"]``:

        >>> from gpmd_agent import GPMD, Budget
        >>> service = Budget("lost", 0.25, per="step")
        >>> agent = GPMD("gpmd/LostSales-v0", budgets=[service], average=True, seed=0)
    """

    cost: Table
    limit: float
    per: str | None = None
    # The state and action labels that the cost table was written for, or None until ``tied`` has
    # recorded them.
    _axes: Axes | None = field(default=None, repr=False, kw_only=True)
    # The user's function, if ``cost`` is a table of that function's answers. A saved file can hold
    # the table, but not the function.
    _function: ByObservation | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.cost, str):
            table = checked_table("cost", self.cost, "finite", np.isfinite)
            object.__setattr__(self, "cost", table)
        checked_number("limit", self.limit, -math.inf, math.inf, "()")
        if self.per is not None:
            one_of("per", self.per, ["episode", "step", "time"])


def checked_budgets(budgets: object) -> list[Budget]:
    """Return the user's ``budgets=`` as a list. The user may also give a single ``Budget``."""
    listed: list[Any] = list(budgets) if isinstance(budgets, Iterable) else [budgets]
    if not all(isinstance(budget, Budget) for budget in listed):
        raise TypeError("budgets must be a list of Budget(cost, limit)")
    return listed


def require_durations(budgets: Sequence[Budget], has_durations: bool) -> None:
    if not has_durations and any(budget.per == "time" for budget in budgets):
        raise ValueError(
            'a budget per="time" needs the steps\' lengths: duration= for an environment, or '
            'durations= for a model. Where steps are equally long, use per="step"'
        )


def tied(budgets: Sequence[Budget], axes: Axes) -> list[Budget]:
    """Record in each budget that its cost table is ordered by the labels in ``axes``.

    A budget that already has labels, or whose cost is a name and not a table, is left unchanged.
    """
    return [
        budget if budget._axes or isinstance(budget.cost, str) else replace(budget, _axes=axes)
        for budget in budgets
    ]


def tied_like(budgets: Sequence[Budget], own: Sequence[Budget]) -> list[Budget]:
    """Copy the state and action labels from a policy's ``own`` budgets to ``budgets``.

    A budget that has no labels yet gets those of the first of ``own`` that has the same cost.
    """
    found = []
    for budget in budgets:
        axes = [each._axes for each in own if _is_same_cost(budget.cost, each)]
        found.append(replace(budget, _axes=axes[0]) if axes and not budget._axes else budget)
    return found


def same_sums(budgets: Sequence[Budget], own: Sequence[Budget]) -> bool:
    """Whether ``budgets`` measure the same quantities as a policy's ``own`` budgets.

    Each budget must have the same cost, and sum it in the same way (``per``). The limits may
    differ.
    """
    return len(budgets) == len(own) and all(
        budget.per == each.per and _is_same_cost(budget.cost, each)
        for budget, each in zip(budgets, own, strict=True)
    )


def lacks_its_function(cost: Table) -> bool:
    """Whether ``cost`` is the placeholder for a user's function, which a saved file lacks."""
    return isinstance(cost, ByObservation) and isinstance(cost.function, Absent)


def described_budgets(budgets: Sequence[Budget]) -> list[State]:
    """Return the budgets as plain data. A cost that is a function is code, so it is left out."""
    return [
        {
            "cost": None if callable(budget.cost) else budget.cost,
            "limit": budget.limit,
            "per": budget.per,
            "tabulated": budget._function is not None,
            "labels": _described_labels(budget),
        }
        for budget in budgets
    ]


def restored_budgets(described: Sequence[State]) -> list[Budget]:
    absent = Absent("a budget's cost", "budgets=[Budget(...)]")
    budgets = []
    for each in described:
        cost = absent if each["cost"] is None else each["cost"]
        labels = each["labels"]
        axes = labels and Axes(labels["states"], labels["actions"], naming=Naming(labels["naming"]))
        function = Budget(absent, 0.0).cost if each["tabulated"] else None
        budgets.append(Budget(cost, each["limit"], each["per"], _axes=axes, _function=function))
    return budgets


def _described_labels(budget: Budget) -> State | None:
    """Return the state and action labels that the budget's cost was written for, as plain data.

    The result is None if the budget has recorded no labels, or if the labels are the values of a
    Gymnasium space. Those values have a fixed order, so they need not be saved with the budget.
    """
    axes = budget._axes
    if axes is None or isinstance(axes.actions, Index):
        return None
    by_state = isinstance(budget.cost, Mapping) or np.shape(budget.cost)[-2:-1] > (1,)
    needs_states = by_state or axes.naming is Naming.POSITIONS
    return {
        "states": list(axes.states) if needs_states else [],
        "actions": list(axes.actions),
        "naming": axes.naming.value,
    }


def _is_same_cost(given: Table, own: Budget) -> bool:
    """Whether ``given`` is the cost of the budget ``own``.

    A function that was not saved cannot be compared, so any given function is taken to match it.
    """
    if isinstance(given, ByObservation):
        function = own._function or own.cost
        same = isinstance(function, ByObservation) and given.function is function.function
        return same or lacks_its_function(function)
    if isinstance(given, np.ndarray):
        return isinstance(own.cost, np.ndarray) and np.array_equal(given, own.cost)
    return type(given) is type(own.cost) and given == own.cost
