"""Rules and costs where each component of an action is chosen by itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpmd_agent.oracle.components import ComponentOracle
from gpmd_agent.problems.lazy_rules import LazyRules
from gpmd_agent.problems.objective import Objective
from gpmd_agent.regularizers import Rules
from gpmd_agent.regularizers.base import BuiltIn, Regularizer, Sum
from gpmd_agent.regularizers.tables import Axes, ByObservation, ObservedAxes, Table
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.files.canonical import as_label
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints
from gpmd_envs.play.components import Components


def by_component(objective: Objective, components: Components) -> Objective:
    """The same, with each rule's tables as ``table_by_component`` makes them."""

    def converted(rule: Regularizer) -> Regularizer:
        kind = type(rule).__name__
        if not isinstance(rule, BuiltIn) or isinstance(rule, Rules):
            raise ValueError(
                f"{kind} is a rule on whole actions, which are too many to list; use the built-in "
                "regularizers, which apply to each component"
            )
        tables = {
            name: table_by_component(f"{kind}'s {name}", table, components)
            for name, table in rule.arguments.items()
            if not isinstance(table, float)
        }
        return replace(rule, **tables)  # type: ignore[type-var]

    if objective.regularizer is None:
        return objective
    parts = tuple((weight, converted(rule)) for weight, rule in objective.regularizer.parts)
    return replace(objective, regularizer=Sum(parts))


def table_by_component(name: str, table: Table, components: Components) -> Table:
    """A table argument as one row, with a column for each value of each component."""
    if isinstance(table, ByObservation):
        return replace(table, function=partial(_asked, name, table.function, components))
    return _as_row(name, table, components)


def _asked(name: str, function: Any, components: Components, observation: object) -> Table:
    return _as_row(name, function(observation), components)


def _as_row(name: str, table: Any, components: Components) -> Array:
    """From a number, a row for each component, those end to end, or one row that serves for all."""
    if not isinstance(table, Mapping):
        if np.isscalar(table) or getattr(table, "ndim", 1) == 0:
            return table
        parts = list(map(np.ravel, table))
        row = np.concatenate(parts)
        if len(row) == len(components):
            if len(parts) in (1, len(row)) or list(map(len, parts)) == components.sizes.tolist():
                return row
        elif len(parts) == len(row) and (components.sizes == len(row)).all():
            return np.tile(row, len(components.sizes))
    raise ValueError(
        f"{name} must go by component, since the actions are too many for a joint rule: give a row "
        f"for each of the {len(components.sizes)} components, their {len(components)} entries end "
        "to end, or a function of the observation that does"
    )


@dataclass(frozen=True)
class _ComponentAxes(ObservedAxes):
    """Resolves a table to a row for each component at each of the ``observations``."""

    components: Any = None

    def resolve(self, name: str, table: Any, default: float) -> Floats:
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
    """``objective`` comes from ``by_component``."""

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
        self, objective: Objective, seen: Sequence[Any], available: Bools | None, answers: Any
    ) -> ComponentOracle:
        components = self.components
        n = max(len(seen), 1)
        values = range(components.present.shape[1])
        axes: Axes = _ComponentAxes((), values, False, None, (), seen, answers, components)
        present = components.padded(np.ones((n, 1), bool), False)
        allowed = present if available is None else components.padded(available, False)
        allowed = np.where(allowed.any(axis=1, keepdims=True), allowed, present)  # A dead end.
        inner = objective.oracle_type.checked(
            objective.terms(axes), axes, np.arange(len(present)), allowed
        )
        return ComponentOracle(inner, components)
