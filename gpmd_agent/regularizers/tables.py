"""Table arguments: what broadcasts to (S, A), ``{(state, action): value}``, or a function.

A function takes one observation, and gives what broadcasts to one row.

A resolved table may have fewer than S rows. Its last row then stands for all later states, so a
rule that is the same everywhere costs one row, and covers states that have not been visited yet.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from gpmd_agent.readers.states import States
from gpmd_agent.regularizers.batched import Batched, of_one
from gpmd_envs.files.canonical import Lookup, as_label
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.spaces.windows import is_window, newest

Table = Any


def checked_table(name: str, table: Table, wanted: str, valid: Callable[[Floats], Any]) -> Table:
    """Copy ``table`` into plain numbers, all of which must be ``valid``."""
    if callable(table):
        return (
            table if isinstance(table, ByObservation) else ByObservation(table, name, wanted, valid)
        )
    try:
        values = np.array(list(table.values()) if isinstance(table, Mapping) else table, float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a number, an array or {{(state, action): number}}, got {table!r:.80}"
        ) from None
    good = valid(values)
    if table is None or not np.all(good):
        place = tuple(np.argwhere(~np.atleast_1d(good))[0].tolist()) if table is not None else (0,)
        where = list(table)[place[0]] if isinstance(table, Mapping) else place
        found = f"{values[place]:g} at {where}" if values.ndim else f"{table}"
        raise ValueError(f"{name} must be {wanted}, got {found}")
    if not isinstance(table, Mapping):
        return values
    for key in table:
        if not (isinstance(key, tuple) and len(key) == 2):
            raise ValueError(f"the keys of {name} must be (state, action) pairs, got {key!r}")
    return dict(zip(table, values.tolist(), strict=True))


@dataclass(frozen=True)
class ByObservation:
    """A table argument that was given as a function. It sees only the newest of a window."""

    function: Callable[[Any], Any]
    name: str
    wanted: str
    valid: Callable[[Floats], Any]

    def __call__(self, observation: object, actions: int) -> Floats:
        observation = newest(observation)
        answer = of_one(self.function, observation)
        try:
            row = checked_table(self.name, answer, self.wanted, self.valid)
            if np.shape(row) not in ((), (actions,)) or not isinstance(row, np.ndarray):
                raise ValueError(
                    f"{self.name} must have an entry for each of {actions} actions, got "
                    f"{answer!r:.80}"
                )
        except ValueError as error:
            raise ValueError(f"for the observation {observation!r:.80}, {error}") from None
        return row if row.ndim else np.full(actions, row)

    def rows(self, observations: Sequence[Any], actions: int) -> Floats:
        """(n, A). The answers are checked together, and singly only to name a wrong one."""
        if len(observations) and is_window(observations[0]):
            observations = list(map(newest, observations))
        if isinstance(self.function, Batched) and len(observations):
            rows = np.asarray(self.function.of_each(observations), float)
            rows = np.repeat(rows[:, None], actions, axis=1) if rows.ndim == 1 else rows
            if rows.shape[1:] == (actions,) and np.all(self.valid(rows)):
                return rows
        with suppress(TypeError, ValueError):
            # Each is copied at once, since the function may reuse its array.
            rows = np.array([np.array(of_one(self.function, each), float) for each in observations])
            if rows.shape[1:] == (actions,) and np.all(self.valid(rows)):
                return rows
        return np.array([self(each, actions) for each in observations])


def rows_of(table: Any, states: Ints) -> Any:
    """The rows of a resolved table for ``states``; still one row if all are the same."""
    if len(table) == 1 or not len(states):
        return table[:1]
    return table[np.minimum(states, len(table) - 1)]


def aligned(*tables: Any) -> list[Any]:
    """The tables, each with as many rows as the longest or with one."""
    states = np.arange(max(map(len, tables)))
    return [table if len(table) == len(states) else rows_of(table, states) for table in tables]


class Naming(Enum):
    """How the observations and the actions of a source relate to its labels."""

    LABELS = "labels"  # They are the labels, as in a model.
    POSITIONS = "positions"  # They are places among the labels, as in a ``TabularEnv``.
    VALUES = "values"  # They are values of Gymnasium spaces, which have no other labels.
    LOGGED = "logged"  # They are a log's cells, which may hold labels or positions.


@dataclass(frozen=True)
class Axes:
    """The labels of a table's rows and columns.

    Attributes:
        states: The label of each row.
        actions: The label of each column.
        open: Whether more states are still to come.
        observe: Gives the observation of a row, if that is not its label.
        naming: How observations and actions relate to the labels.
        action_edges: If a log's actions stand for bins: its least action, the bins' inner edges,
            and its greatest action.
        as_row: As in ``Actions``, if the user may write a cost's table in another layout.
    """

    states: Sequence[Hashable]
    actions: Sequence[Hashable]
    open: bool = False
    observe: Callable[[int], Any] | None = None
    naming: Naming = field(default=Naming.LABELS, kw_only=True)
    action_edges: Sequence[float] | None = field(default=None, kw_only=True)
    as_row: Callable[[str, Table], Table] | None = field(default=None, kw_only=True)

    def observations_at(self, rows: Iterable[int]) -> list[Any]:
        """What a rule that is a function is given in each of these rows."""
        return list(map(self.observe or self.states.__getitem__, rows))

    def resolve(self, name: str, table: Table, default: float) -> Floats:
        """Turn a checked table argument into an array, with ``default`` where it is silent."""
        if isinstance(table, ByObservation):
            seen = self.observations_at(range(len(self.states)))
            return table.rows(seen, len(self.actions))
        if isinstance(table, Mapping):
            places = [(self._place(name, 0, s), self._place(name, 1, a)) for s, a in table]
            resolved = np.full((len(self.states) + self.open, len(self.actions)), default)
            for place, value in zip(places, table.values(), strict=True):
                resolved[place] = value
            return resolved
        by_state = table.ndim == 2 and len(table) != 1
        if by_state and self.open:
            raise ValueError(
                f"{name} has a row for each state, but this space is too large to list; give one "
                "row for all states, or a function of the observation"
            )
        try:
            shape = len(self.states) if by_state else 1, len(self.actions)
            return np.array(np.broadcast_to(table, shape), order="C")
        except ValueError:
            raise ValueError(
                f"{name} has shape {table.shape}, which does not broadcast to "
                f"({len(self.states)} states, {len(self.actions)} actions)"
            ) from None

    def state(self, number: int) -> str:
        """How messages refer to a state."""
        return f"state {self.states[number]!r}" if number < len(self.states) else "a new state"

    @cached_property
    def _finders(self) -> list[Callable[[Any], int | None]]:
        return [
            Lookup(axis).find if isinstance(axis, list | States) else axis.index
            for axis in (self.states, self.actions)
        ]

    def _place(self, name: str, axis: int, label: Hashable) -> int:
        with suppress(ValueError):
            place = self._finders[axis](label.item() if isinstance(label, np.generic) else label)
            if place is not None:
                return place
        kind = ("state", "action")[axis]
        raise ValueError(f"{name} names the {kind} {label!r}, which does not exist")


@dataclass(frozen=True)
class Absent:
    """Stands for a user's function, whose code no saved file holds."""

    name: str
    remedy: str

    def __call__(self, *_: Any) -> NoReturn:
        raise ValueError(
            f"this needs your own function for {self.name}, and a saved file holds no code; pass "
            f"{self.remedy} to load"
        )


@dataclass(frozen=True)
class ObservedAxes(Axes):
    """Some ``rows`` of the table that the other fields describe, with their ``observations``."""

    rows: Any = ()
    observations: Sequence[Any] = ()
    answers: Mapping[int, Floats] = field(default_factory=dict)  # Of functions, by their ids.

    def resolve(self, name: str, table: Table, default: float) -> Floats:
        if not isinstance(table, ByObservation):
            return rows_of(super().resolve(name, table, default), self.rows)
        if not len(self.observations):
            return np.full((1, len(self.actions)), default)
        if id(table) in self.answers:
            return self.answers[id(table)]
        return table.rows(self.observations, len(self.actions))

    def state(self, number: int) -> str:
        return f"state {as_label(self.observations[number])!r:.100}"
