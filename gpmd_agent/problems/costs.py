"""The cost of a step under each budget, in a model, an environment, a simulator or a log."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.component_rules import in_one_row
from gpmd_agent.problems.lazy_rules import UNNUMBERED
from gpmd_agent.problems.matching import ABSENT, Matching, places_among
from gpmd_agent.regularizers.tables import Axes, ByObservation, Table, rows_of
from gpmd_envs.numerics.arrays import Floats, Ints, pieces
from gpmd_envs.spaces.batches import Rows, Values, distinct_rows, select
from gpmd_envs.spaces.index import Index

_NAME = "a budget's cost"


class Costs:
    """The costs of ``budgets``, indexed by the states and actions of one source.

    The source is the model, environment or log in which the costs are measured. Each cost is a
    table, a function of the observation, or the name of a cost that is observed with each step: a
    key of ``info``, or a column of a log.

    Args:
        budgets: The budgets. A cost table that was written for other state or action labels is
            reordered to match the source.
        axes: The labels of the source's states and actions.
        observations: Maps each of the source's observations to its row in a cost table. It is
            needed to look up the costs of single steps in a table.
    """

    def __init__(
        self, budgets: Sequence[Budget], axes: Axes, observations: Index | None = None
    ) -> None:
        self.axes = axes
        self._observations = observations
        self._costs = [self._resolved(budget) for budget in budgets]

    def __len__(self) -> int:
        return len(self._costs)

    def tables(self, states: Ints) -> list[Floats | None]:
        """Return each budget's (n, A) costs in these ``states``.

        A cost that comes with each step, as a key of ``info`` or a column of a log, has no table.
        Its entry is None.
        """
        shape = len(states), len(self.axes.actions)
        tables: list[Floats | None] = []
        for cost in self._costs:
            if isinstance(cost, str):
                tables.append(None)
            elif isinstance(cost, ByObservation):
                table = np.empty(shape)
                for rows in pieces(len(states)):
                    seen = self.axes.observations_at(states[rows].tolist())
                    table[rows] = cost.rows(seen, shape[1])
                tables.append(table)
            else:
                tables.append(np.broadcast_to(rows_of(cost, states), shape))
        return tables

    def of_step(
        self, observation: Callable[[], Any], action: int | Ints, observed: Sequence[float]
    ) -> list[float]:
        """Return the cost of one step under each budget.

        Args:
            observation: Returns the state's observation. It is only called if a cost depends on the
                state.
            action: The action's column in the cost tables, or one column for each component of the
                action. The components' costs are added up.
            observed: The costs that were read from the step's ``info`` or from the log, in the
                order of the budgets.
        """
        named = iter(observed)
        costs = []
        for cost in self._costs:
            if isinstance(cost, str):
                costs.append(next(named))
            elif isinstance(cost, np.ndarray) and len(cost) == 1:
                costs.append(cost[0, action].sum())
            else:
                costs.append(self._rows(cost, [observation()])[0, action].sum())
        return costs

    def of_steps(self, observations: Values, actions: Ints, observed: Floats) -> Floats:
        """Return the (n, budgets) costs of a batch of n steps, as ``of_step`` does for one step."""
        named = iter(observed.T)
        columns = actions.reshape(len(actions), -1)
        costs = np.empty((len(actions), len(self._costs)))
        for i, cost in enumerate(self._costs):
            if isinstance(cost, str):
                costs[:, i] = next(named)
            elif isinstance(cost, np.ndarray) and len(cost) == 1:
                costs[:, i] = cost[0, columns].sum(axis=1)
            else:
                firsts, rows = distinct_rows(observations)
                table = self._rows(cost, list(Rows(select(observations, firsts))))
                costs[:, i] = table[rows[:, None], columns].sum(axis=1)
        return costs

    def _rows(self, cost: ByObservation | Floats, observations: Sequence[Any]) -> Floats:
        """Return the (n, A) costs of all actions at n observations."""
        if isinstance(cost, ByObservation):
            return cost.rows(observations, len(self.axes.actions))
        index = self._observations
        assert index is not None
        states = np.array([index.find(index.key(each), UNNUMBERED) for each in observations])
        return cost[np.minimum(states, len(cost) - 1)]

    def _resolved(self, budget: Budget) -> str | ByObservation | Floats:
        cost = budget.cost
        if isinstance(cost, str):
            return cost
        if budget._axes:
            cost = _relabelled(cost, Matching(budget._axes, self.axes))
        if self.axes.as_row:
            cost = in_one_row(_NAME, cost, self.axes.as_row)
        if isinstance(cost, ByObservation):
            return cost
        return self.axes.resolve("cost", cost if isinstance(cost, dict) else np.asarray(cost), 0.0)


def _relabelled(cost: Table, matching: Matching) -> Table:
    """Convert a cost from the labels and order of ``matching.own`` to ``matching.source``."""
    if matching.same:
        return cost
    if isinstance(cost, ByObservation):
        function = _RelabelledFunction(cost, matching, matching.own_columns(_NAME))
        return replace(cost, function=function)
    if isinstance(cost, Mapping):
        return _relabelled_entries(cost, matching) if len(matching.own.states) else cost
    table = np.atleast_2d(cost)
    if table.shape[1] > 1:
        table = table[:, matching.own_columns(_NAME)]
    if len(table) > 1 and len(matching.own.states):  # With no labels, the rows keep their order.
        table = table[matching.own_rows(_NAME)]
    return table


def _relabelled_entries(cost: Mapping[Any, float], matching: Matching) -> dict[Any, float]:
    """Convert the (state, action) keys of ``cost`` to the labels of ``matching.source``.

    The source is the model, environment or log in which the cost is measured. An entry whose state
    or action the source lacks is left out, since no step can incur that cost.
    """
    own = matching.own
    source = matching.source
    if source.open or (places_among(own.states, source.states) == ABSENT).all():
        raise ValueError(f"{_NAME} names states, such as {own.states[0]!r}, that the source lacks")
    rows = places_among((state for state, _ in cost), source.states)
    columns = matching.columns[places_among((action for _, action in cost), own.actions)]
    return {
        (source.states[row], source.actions[column]): value
        for row, column, value in zip(rows.tolist(), columns.tolist(), cost.values(), strict=True)
        if ABSENT not in (row, column)
    }


@dataclass(frozen=True)
class _RelabelledFunction:
    """Adapts a user's cost function to a model, environment or log that has other labels.

    Each observation is translated into the labels that the function was written for. The function's
    costs are then reordered to match the actions of ``matching.source``.
    """

    cost: ByObservation
    matching: Matching
    columns: Ints

    def __call__(self, observation: object) -> Floats:
        own = self.matching.observation(observation)
        return self.cost(own, len(self.matching.own.actions))[self.columns]
