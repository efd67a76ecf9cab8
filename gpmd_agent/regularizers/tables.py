"""Table arguments of rules and costs, and how they are resolved to arrays.

A table argument is an array that broadcasts to (S, A), a mapping ``{(state, action): value}``, or a
function. A function takes one observation, and returns a number or a row of A numbers.

``Axes.resolve`` converts a table argument to an array, which is called a resolved table. A resolved
table may have fewer than S rows. Its last row then stands for all states with a higher index. So a
rule that is the same everywhere needs only one row, which also covers the states that have not been
visited yet.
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
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints
from gpmd_envs.play.windows import is_window, newest

Table = Any


def checked_table(name: str, table: Table, wanted: str, valid: Callable[[Floats], Bools]) -> Table:
    """Check a user's array, mapping or function of per-action values, and return a plain copy.

    ``valid`` returns a flag for each value, and all the flags must be true. A function is wrapped
    in ``ByObservation``, which checks its results later. In an error message, ``name`` is the
    argument's name and ``wanted`` describes the valid values.
    """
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
    """Per-action values, such as bounds or costs, that the user gave as a function of observations.

    If the policy sees a window of past steps (``memory=k``), the function gets only the newest
    observation in that window.
    """

    function: Callable[[Any], Any]
    name: str
    wanted: str
    valid: Callable[[Floats], Bools]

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
        """Return the function's (n, A) answers for n observations.

        All answers are checked at once. If that check fails, they are computed and checked one by
        one, so that the error can name the observation.
        """
        if len(observations) and is_window(observations[0]):
            observations = list(map(newest, observations))
        if isinstance(self.function, Batched) and len(observations):
            rows = np.asarray(self.function.of_each(observations), float)
            rows = np.repeat(rows[:, None], actions, axis=1) if rows.ndim == 1 else rows
            if rows.shape[1:] == (actions,) and np.all(self.valid(rows)):
                return rows
        with suppress(TypeError, ValueError):
            # Each result is copied immediately, since the function may reuse its output array.
            rows = np.array([np.array(of_one(self.function, each), float) for each in observations])
            if rows.shape[1:] == (actions,) and np.all(self.valid(rows)):
                return rows
        return np.array([self(each, actions) for each in observations])


def rows_of(table: Array, states: Ints) -> Any:
    """Return the row of ``table`` for each of the state indices in ``states``.

    The table's last row stands for all states with a higher index. A table of one row is returned
    as one row, which broadcasts.
    """
    if len(table) == 1 or not len(states):
        return table[:1]
    return table[np.minimum(states, len(table) - 1)]


def aligned(*tables: Array) -> list[Array]:
    """Extend each table to the length of the longest, by repeating its last row.

    A table of one row is left as it is, because it broadcasts.
    """
    states = np.arange(max(map(len, tables)))
    return [table if len(table) == len(states) else rows_of(table, states) for table in tables]


class Naming(Enum):
    """How the observations and actions of a model, an environment or a log map to their labels.

    A label is the name by which a rule or a cost table refers to a state or an action.
    """

    LABELS = "labels"  # Observations and actions are the labels themselves, as in a model.
    # Observations and actions are positions in the lists of labels, as in a ``TabularEnv``.
    POSITIONS = "positions"
    # Observations and actions are values of Gymnasium spaces, which have no other labels.
    VALUES = "values"
    # Observations and actions are the cells of a log, which may hold either labels or positions in
    # the lists of labels.
    LOGGED = "logged"


@dataclass(frozen=True)
class Axes:
    """The states and the actions that index an (S, A) table, such as a policy, a rule or a cost.

    Attributes:
        states: The label of each state, in the order of the table's rows.
        actions: The label of each action, in the order of the table's columns.
        open: Whether the list of states is incomplete, so that new states may still appear.
        observe: A function from a state's index to its observation, or None if the observation is
            the state's label.
        naming: How observations and actions relate to the labels.
        action_edges: If a log's actions stand for bins: the least logged action, the bins' inner
            edges, and the greatest logged action.
        as_row: For actions with several components, ``Actions.as_row``. It converts a cost that the
            user gave by component into one entry for each column of the (S, A) table. It is None
            for other actions.
    """

    states: Sequence[Hashable]
    actions: Sequence[Hashable]
    open: bool = False
    observe: Callable[[int], Any] | None = None
    naming: Naming = field(default=Naming.LABELS, kw_only=True)
    action_edges: Sequence[float] | None = field(default=None, kw_only=True)
    as_row: Callable[[str, Table], Table] | None = field(default=None, kw_only=True)

    def observations_at(self, rows: Iterable[int]) -> list[Any]:
        """Return the observation that a user's function gets for each of these state indices."""
        return list(map(self.observe or self.states.__getitem__, rows))

    def resolve(self, name: str, table: Table, default: float) -> Floats:
        """Turn a user's array, mapping or function into an array of values by state and action.

        ``table`` must have passed ``checked_table``. Entries that a mapping lacks get ``default``.
        """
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
        """Describe the state in row ``number`` for an error message."""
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
    """A placeholder for a user's function, whose code is not saved. Calling it raises an error."""

    name: str
    remedy: str

    def __call__(self, *_: object) -> NoReturn:
        raise ValueError(
            f"this needs your own function for {self.name}, and a saved file holds no code; pass "
            f"{self.remedy} to load"
        )


@dataclass(frozen=True)
class ObservedAxes(Axes):
    """Axes whose ``resolve`` returns only the rows for one batch of states.

    ``rows`` holds the indices of those states, and ``observations`` holds their observations.
    """

    rows: Any = ()
    observations: Sequence[Any] = ()
    # The (n, A) results that the user's functions have already given for these observations. The
    # key is the id() of the function's ByObservation.
    answers: Mapping[int, Floats] = field(default_factory=dict)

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
