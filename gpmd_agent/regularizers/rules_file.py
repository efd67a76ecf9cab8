"""Rules as a table: ``state, action`` and any of ``min, max, cost, reference, avoid``."""

import ast
from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import InitVar, dataclass
from difflib import get_close_matches
from functools import cached_property, reduce
from itertools import islice
from operator import add
from typing import Any

import numpy as np

from gpmd_agent.readers.states import States
from gpmd_agent.regularizers.action_cost import ActionCost
from gpmd_agent.regularizers.avoid import Avoid
from gpmd_agent.regularizers.base import BuiltIn, Regularizer, terms_of
from gpmd_agent.regularizers.bounds import Bounds
from gpmd_agent.regularizers.kl import KL, completed
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.checks import require_memory
from gpmd_envs.files.canonical import Lookup, as_label
from gpmd_envs.files.cells import label
from gpmd_envs.files.header import STEP_COLUMNS, Schema
from gpmd_envs.files.rows import TableRows
from gpmd_envs.files.table import Reading, name_of, read_table
from gpmd_envs.files.writing import label_text
from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.spaces.index import Index

_RULES = {
    "min": ("minimum", "lower", "floor"),
    "max": ("maximum", "upper", "cap"),
    "cost": (),
    "reference": ("ref",),
}
_COLUMNS = {"state": STEP_COLUMNS["state"], "action": STEP_COLUMNS["action"], **_RULES}
_SCHEMA = Schema("rules", {**_COLUMNS, "avoid": ()}, ("state",), one_of=[*_RULES, "avoid"])
# The state or action index that stands for ``*``, which means every state or every action.
_EVERY = -1


class Finder:
    """Finds the position of a state's or an action's label from its text in a file."""

    def __init__(self, kind: str, labels: Sequence[Hashable]) -> None:
        self.kind = kind
        self.labels = labels

    def place(self, text: str) -> int:
        if isinstance(self.labels, Index) and self.labels.open:
            raise ValueError(
                f"the {self.kind}s are too many to list, so this cell must be *, which means all "
                "of them"
            )
        if isinstance(self.labels, list | States):
            if text in self._places:
                return self._places[text]
            with suppress(ValueError, SyntaxError, TypeError):
                value = ast.literal_eval(text) if text[:1] in "([{" else text
                place = self._lookup.find(value)
                if place is not None:
                    return place
        else:
            # The labels here are the values of a space, and may be too many to convert to text.
            # Each of them is a Python literal, so the file's text is parsed and looked up instead.
            with suppress(ValueError, SyntaxError):
                return self.labels.index(ast.literal_eval(text))
        raise ValueError(
            f"unknown {self.kind} {text!r}; the nearest known one is {self._nearest(text)!r}"
        )

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(self.labels)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {label_text(each): place for place, each in enumerate(self.labels)}

    def _nearest(self, text: str) -> str:
        known = {label_text(each).casefold(): each for each in islice(self.labels, 100_000)}
        if text.lstrip("-").isdecimal() and all(isinstance(each, int) for each in known.values()):
            return min(known, key=lambda each: abs(int(each) - int(text)))
        return label_text(known[get_close_matches(text.casefold(), known, 1, 0.0)[0]])


@dataclass(frozen=True, eq=False, repr=False)
class Rules(BuiltIn):
    """A table of rules, in the format that the command's ``--rules`` takes.

    The table has the columns ``state`` and ``action``, and any of ``min``, ``max``, ``cost``,
    ``reference`` and ``avoid``. Its states and actions are looked up later, when the rules are
    applied to a model, an environment or a log. A ``cost`` or a ``reference`` is a penalty, and so
    needs ``tau``. The states that have a 1 under ``avoid`` make an ``Avoid`` rule.

    Args:
        table: A file, a data frame, or a mapping from headings to columns.
        sheet: The name of the sheet to read, if the file is a workbook.
        model: The ``model`` of the ``Avoid`` rule, if the table has states to avoid.

    Raises:
        ValueError: If the table lacks a column that it needs, or has a cell that cannot be read.
    """

    table: Any
    sheet: InitVar[str | None] = None
    model: InitVar[Any] = None

    def __post_init__(self, sheet: str | None, model: Any) -> None:
        self._keep("table", rule_columns(self.table, Reading(sheet=sheet)))
        self._keep("_model", model)

    @property
    def avoid(self) -> Avoid | None:
        states = avoided_in(self.table, Reading())
        return Avoid(states, vars(self)["_model"]) if states else None

    @property
    def names_states(self) -> bool:
        """Whether any rule other than ``avoid`` names a particular state in place of ``*``."""
        given = np.isfinite([self.table[x] for x in _RULES if x in self.table]).any(axis=0)
        return bool(np.any(given & (np.array(self.table["state"]) != "*")))

    @property
    def has_penalty(self) -> bool:
        return any(np.isfinite(self.table.get(name, [])).any() for name in ("cost", "reference"))

    def _named(self, kind: str, labels: Sequence[Hashable]) -> list[Hashable]:
        """Return the ``labels`` that a row of the table names. ``kind`` is "state" or "action"."""
        finder = Finder(kind, labels)
        found = []
        for text in set(self.table.get(kind, ())) - {"*", ""}:
            with suppress(ValueError):  # A state to avoid need not be among the labels.
                found.append(labels[finder.place(text)])
        return found

    def _in_unnamed_state(self, actions: Sequence[Hashable]) -> Terms:
        """Return the probability bounds for a state that the table does not mention.

        Only the table's rows whose state is ``*`` apply to such a state.
        """
        bounds = [name for name in ("min", "max") if name in self.table]
        rows = [
            row
            for row, state in enumerate(self.table["state"])
            if state == "*" and any(np.isfinite(self.table[name][row]) for name in bounds)
        ]
        if not rows:
            return Terms()
        general = {x: [self.table[x][row] for row in rows] for x in ("state", "action", *bounds)}
        return Rules(general)._terms(Axes([None], actions))

    def _terms(self, axes: Axes) -> Terms:
        rules = as_regularizer(read_rules(self.table, axes.states, axes.actions, Reading()))
        return terms_of(rules, axes) if rules else Terms()


def rule_columns(source: object, reading: Reading) -> dict[str, list[Any]]:
    """Read a table of rules into lists, keyed by the standard column names, such as "min"."""
    columns = defaultdict[str, list[Any]](list)
    for rows in read_table(source, _SCHEMA, reading):
        for role in rows.parts:
            numeric = role in _RULES
            columns[role] += (
                rows.numbers(role, np.nan).tolist() if numeric else map(_text, rows[role])
            )
    return dict(columns)


def rules_files_in(regularizer: Regularizer | None) -> list[Rules]:
    parts = regularizer.parts if regularizer else ()
    return [part for _, part in parts if isinstance(part, Rules)]


def read_rules(
    source: object, states: Sequence[Hashable], actions: Sequence[Hashable], reading: Reading
) -> dict[str, Floats]:
    """Return an array for each of the columns min, max, cost and reference that has entries.

    An array is (S, A), or (1, A) if its column names no state. It is NaN where no rule is given.
    ``*`` stands for every state or every action, and an entry for a named state or action overrides
    the entry for ``*``.
    """
    finders = Finder("state", states), Finder("action", actions)
    entries: dict[str, dict[tuple[int, ...], tuple[float, int]]] = {name: {} for name in _RULES}
    avoids = False
    for rows in read_table(source, _SCHEMA, reading):
        values = {name: rows.numbers(name, blank=np.nan) for name in _RULES}
        avoided = _avoided(rows)
        avoids |= bool(avoided.any())
        for row, line in enumerate(rows.lines):
            if np.isnan([column[row] for column in values.values()]).all() and (
                avoided[row] or "action" not in rows.parts
            ):
                continue
            try:
                if "action" not in rows.parts:
                    raise ValueError("this rule needs a column named action")
                texts = (_text(rows[finder.kind][row]) for finder in finders)
                place = tuple(
                    _EVERY if t == "*" else f.place(t) for f, t in zip(finders, texts, strict=True)
                )
                for name, column in values.items():
                    _enter(entries[name], name, place, column[row], line)
            except ValueError as error:
                raise rows.error(row, str(error)) from None
    if not (avoids or any(entries.values())):
        raise ValueError(
            f"{name_of(source, 'table')} has no rules: fill in a column named "
            f"{', '.join(_SCHEMA.one_of)}"
        )
    return {name: _table(given, states, actions) for name, given in entries.items() if given}


def avoided_in(source: object, reading: Reading) -> list[str]:
    """Return the text of each state that a rules file marks in its ``avoid`` column.

    The texts are not matched to states here. They are looked up later in the MDP that the ``Avoid``
    rule is given, because that MDP may have states that the environment or the log does not show.
    """
    return [
        _text(rows["state"][row])
        for rows in read_table(source, _SCHEMA, reading)
        for row in np.flatnonzero(_avoided(rows))
    ]


def _avoided(rows: TableRows) -> Bools:
    flags = rows.flags("avoid")
    for row in np.flatnonzero(flags) if "action" in rows.parts else ():
        if _text(rows["action"][row]) not in ("*", ""):
            raise rows.error(
                row,
                "avoid applies to a whole state, so its action must be * or empty; to forbid one "
                "action, set max to 0",
            )
    return flags


def has_costs(source: object, reading: Reading) -> bool:
    return any(
        np.isfinite(x.numbers("cost", np.nan)).any() for x in read_table(source, _SCHEMA, reading)
    )


def as_regularizer(tables: dict[str, Floats]) -> Regularizer | None:
    parts: list[Regularizer] = []
    if "min" in tables or "max" in tables:
        lower, upper = (
            np.nan_to_num(tables.get(n, np.nan), nan=x) for n, x in (("min", 0), ("max", 1))
        )
        parts.append(Bounds(lower, upper))
    if "cost" in tables:
        parts.append(ActionCost(np.nan_to_num(tables["cost"])))
    if "reference" in tables:
        parts.append(KL(completed(tables["reference"])))
    return reduce(add, parts) if parts else None


def _text(cell: object) -> str:
    cell = as_label(cell)
    return label_text(cell) if isinstance(cell, tuple) else label(cell)


def _enter(
    entries: dict[tuple[int, ...], tuple[float, int]],
    name: str,
    place: tuple[int, ...],
    value: float,
    line: int,
) -> None:
    if np.isnan(value):
        return
    if name != "cost" and not 0 <= value <= 1:
        raise ValueError(f"{name} is {value:g}, but it is a probability: write 0.25 or 25%")
    earlier, earlier_line = entries.setdefault(place, (value, line))
    if earlier != value:
        raise ValueError(
            f"{name} is {value:g}, but line {earlier_line} makes it {earlier:g} for the same state "
            "and action; keep only one value"
        )


def _table(
    entries: dict[tuple[int, ...], tuple[float, int]],
    states: Sequence[Hashable],
    actions: Sequence[Hashable],
) -> Floats:
    rows = len(states) if any(state != _EVERY for state, _ in entries) else 1
    require_memory(32.0 * rows * len(actions), "the table of rules")
    table = np.full((rows, len(actions)), np.nan)
    for place in sorted(entries, key=lambda place: [each != _EVERY for each in place]):
        table[tuple(slice(None) if each == _EVERY else each for each in place)] = entries[place][0]
    return table
