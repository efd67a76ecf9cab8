"""Rules and costs for actions whose components are chosen independently."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpmd_agent.oracle.components import ComponentOracle
from gpmd_agent.problems.lazy_rules import LazyRules
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.regularizers import Rules
from gpmd_agent.regularizers.base import BuiltIn, Regularizer, Sum
from gpmd_agent.regularizers.batched import of_one
from gpmd_agent.regularizers.tables import Axes, ByObservation, ObservedAxes, Table
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.files.canonical import as_label
from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.spaces.actions.components import Components


def rules_for(spaces: Spaces, objective: Objective) -> tuple[LazyRules, Objective]:
    """Return the rules for a network, and the objective with its tables laid out for those rules.

    If the policy chooses each component of an action from a separate distribution, the rules apply
    to each of those distributions separately.
    """
    if len(spaces.actions.part_sizes) == 1:
        return LazyRules(spaces.axes, objective), objective
    objective = _by_component(objective, spaces.actions)
    return ComponentRules(spaces.actions, objective), objective


def _by_component(objective: Objective, components: Components) -> Objective:
    """Return the objective with each rule's bounds, costs and other arrays laid out as one row.

    The row has a column for each value of each action component, as ``in_one_row`` makes it.
    """

    def converted(rule: Regularizer) -> Regularizer:
        kind = type(rule).__name__
        if not isinstance(rule, BuiltIn) or isinstance(rule, Rules):
            raise ValueError(
                f"{kind} is a rule on whole actions, but each component of these actions is chosen "
                "separately; use the built-in regularizers, which apply to each component"
            )
        tables = {
            name: in_one_row(f"{kind}'s {name}", table, components.as_row)
            for name, table in rule.arguments.items()
            if not isinstance(table, float)
        }
        return replace(rule, **tables)  # type: ignore[type-var]

    if objective.regularizer is None:
        return objective
    parts = tuple((weight, converted(rule)) for weight, rule in objective.regularizer.parts)
    return replace(objective, regularizer=Sum(parts))


def in_one_row(name: str, table: Table, as_row: Callable[[str, Table], Table]) -> Table:
    """Lay out a rule's table as one row, with a column for each value of each action component.

    If the table is a function of the observation, each of its answers is laid out in that way.
    """
    if isinstance(table, ByObservation):
        return replace(table, function=partial(_asked, name, table.function, as_row))
    return as_row(name, table)


def _asked(
    name: str,
    function: Callable[[Any], Table],
    as_row: Callable[[str, Table], Table],
    observation: object,
) -> Table:
    return as_row(name, of_one(function, observation))


@dataclass(frozen=True)
class _ComponentAxes(ObservedAxes):
    """Axes that expand a rule's table to one row for each (observation, action component)."""

    components: Any = None

    def resolve(self, name: str, table: Table, default: float) -> Floats:
        n = len(self.observations)
        components = self.components
        if isinstance(table, ByObservation) and n:
            known = self.answers.get(id(table))
            table = table.rows(self.observations, len(components)) if known is None else known
        elif isinstance(table, ByObservation):
            table = default
        return components.padded(np.broadcast_to(table, (max(n, 1), len(components))), default)

    def state(self, number: int) -> str:
        row, component = divmod(number, len(self.components.sizes))
        seen = self.observations[row] if len(self.observations) else None
        return f"component {component}" + f" of state {as_label(seen)!r:.100}" * (seen is not None)


class ComponentRules(LazyRules):
    """The rules for each component of an action. ``objective`` comes from ``_by_component``."""

    def __init__(self, components: Components, objective: Objective) -> None:
        self.components = components
        self._objective = objective
        fixed, self.functions = objective.split()
        self.terms = Terms()
        self.unmasked_oracle = self._oracle(fixed, [None], None, {})

    def oracle(
        self,
        states: Ints,
        available: Bools | None = None,
        terminal: Bools | None = None,
        observations: Sequence[Any] | None = None,
        answers: Mapping[int, Floats] | None = None,
    ) -> ComponentOracle:
        if len(states):
            return self._oracle(self._objective, observations or (), available, answers or {})
        template = self._oracle(self._objective, (), None, {})
        return template.with_tables(template.tables(), states)

    def _oracle(
        self,
        objective: Objective,
        seen: Sequence[Any],
        available: Bools | None,
        answers: Mapping[int, Floats],
    ) -> ComponentOracle:
        components = self.components
        n = max(len(seen), 1)
        values = range(components.present.shape[1])
        axes: Axes = _ComponentAxes((), values, False, None, (), seen, answers, components)
        present = components.padded(np.ones((n, 1), bool), False)
        allowed = present if available is None else components.padded(available, False)
        # A component with no allowed value is at a dead end, where its mask is ignored.
        allowed = np.where(allowed.any(axis=1, keepdims=True), allowed, present)
        inner = objective.oracle_type.checked(
            objective.terms(axes), axes, np.arange(len(present)), allowed
        )
        return ComponentOracle(inner, components)
