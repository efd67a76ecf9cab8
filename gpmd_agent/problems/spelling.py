"""Refuses a label that a rule misses only because it is spelled differently.

For example, a rule for "allergic" would not apply to a row that says "Allergic".

A model lists its labels, so two spellings in a model are two labels. A log, a row that is passed to
``predict`` and a text observation have no such list, so a second spelling in them is refused unless
the rules name it too.
"""

import inspect
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from types import CodeType
from typing import Any

import numpy as np

from gpmd_agent.problems.objective import Objective
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.states import Columns, observations
from gpmd_agent.readers.values import is_numeric
from gpmd_agent.regularizers.base import BuiltIn
from gpmd_agent.regularizers.batched import Batched
from gpmd_agent.regularizers.rules_file import Rules
from gpmd_agent.regularizers.tables import ByObservation, Table
from gpmd_envs.files.canonical import Lookup
from gpmd_envs.files.coding import NamedLabels, loose_spelling, misspelling
from gpmd_envs.numerics.arrays import Floats

# A made-up label. Passing it to a rule's function shows what the function returns for a label that
# it does not recognize.
_UNNAMED = "(a label that no rule names)"
# To find the strings that a rule's function compares cells with, values of these types are searched
# recursively.
_HOLDERS = CodeType, tuple, set, frozenset, list, dict


def tables_of(objective: Objective) -> list[Table]:
    """Return the user's per-state, per-action values from the built-in rules and the budgets.

    These are the rules' arguments, such as caps on probabilities, and the budgets' costs. Rules
    that come from a ``Rules`` table are left out.
    """
    parts = objective.regularizer.parts if objective.regularizer else ()
    arguments = [x for _, x in parts if isinstance(x, BuiltIn) and not isinstance(x, Rules)]
    tables = [table for part in arguments for table in part.arguments.values()]
    return tables + [budget.cost for budget in objective.budgets]


def named_pairs(objective: Objective) -> list[tuple[Hashable, Hashable]]:
    """The (state, action) keys of all the rules and costs that are mappings."""
    return [pair for table in tables_of(objective) if isinstance(table, dict) for pair in table]


def check_spelling(log: Log, objective: Objective, files: Sequence[Rules]) -> None:
    """Refuse a log with a state or an action that the rules name only in another spelling.

    Args:
        log: The log whose states and actions are checked.
        objective: The objective, which holds the rules and costs that are mappings or functions.
        files: The tables of rules.
    """
    pairs = named_pairs(objective)
    for axis, (kind, labels) in enumerate([("state", log.states), ("action", log.actions)]):
        named = [label for rules in files for label in rules._named(kind, labels)]
        if pairs:
            lookup = Lookup(labels)
            places = {lookup.find(pair[axis]) for pair in pairs}
            named += [labels[place] for place in places if place is not None]
        if named:
            guard = NamedLabels(kind, named)
            for label in labels:
                guard.check(label)
    functions = [table for table in tables_of(objective) if isinstance(table, ByObservation)]
    if functions:
        seen = log.states.seen
        cells = {name: column.cells for name, column in seen.columns.items()}
        spellings = FunctionSpellings(functions, cells, len(log.actions))
        if spellings.has_doubts(cells):
            spellings.check(seen.at(slice(None)))


class FunctionSpellings:
    """Detects a logged value that a user's rule function misses because of its spelling.

    For example, a function that tests for "allergic" misses a cell that says "Allergic". The labels
    that a function recognizes cannot be read off as a mapping's keys can. So if the log or the
    function's own code has another spelling of a cell, the function is called on the row with each
    spelling. The cell is refused if the two results differ, and the result for the cell equals the
    result for a made-up label.

    Args:
        functions: The rules that are functions.
        known: For each column's heading, the cells that the log is known to have in that column.
        actions: The number of actions.
    """

    def __init__(
        self, functions: Sequence[ByObservation], known: Mapping[Any, Iterable[Any]], actions: int
    ) -> None:
        self.functions = functions
        self.actions = actions
        self._in_code = _by_spelling(x for each in functions for x in _words_in(each.function))
        columns = known.items() if functions else ()
        self._in_log = {name: _by_spelling(_words_among(cells)) for name, cells in columns}

    def has_doubts(self, columns: Columns) -> bool:
        """Whether the log or a rule's code spells some cell in another way, such as in capitals.

        The columns may differ in length.
        """
        return any(self._doubts(columns))

    def check(self, columns: Columns) -> None:
        """Raise ``ValueError`` if a rule's function recognizes a cell only in another spelling."""
        for name, word, other in self._doubts(columns):
            rows = [i for i, x in enumerate(columns[name]) if isinstance(x, str) and x == word]
            some = {
                k: x[rows] if is_numeric(x) else [x[i] for i in rows] for k, x in columns.items()
            }
            for function in self.functions:
                ask = partial(self._answers, function, some, name)
                own = ask(word)
                differs = (own != ask(other)).any(axis=1)
                if differs.any() and (differs & (own == ask(_UNNAMED)).all(axis=1)).any():
                    raise misspelling(str(name), word, other)

    def _doubts(self, columns: Columns) -> Iterator[tuple[Hashable, str, str]]:
        """Yield (column heading, word, other spelling) for each word that has a second spelling."""
        for name, in_log in self._in_log.items():
            for word in _words_among(columns[name]):
                spelling = loose_spelling(word)
                others = {*in_log.get(spelling, ()), *self._in_code.get(spelling, ())} - {word}
                yield from ((name, word, other) for other in sorted(others))

    def _answers(
        self, function: ByObservation, columns: Columns, name: Hashable, word: str
    ) -> Floats:
        """Call ``function`` on the rows, with every cell of the column ``name`` set to ``word``.

        If the function raises an error, the result is all NaN.
        """
        count = len(columns[name])
        try:
            return function.rows(observations(columns | {name: [word] * count}), self.actions)
        except Exception:  # The user's function may refuse a label in any way.
            return np.full((count, self.actions), np.nan)


def _by_spelling(words: Iterable[str]) -> dict[str, set[str]]:
    groups = defaultdict(set)
    for word in words:
        groups[loose_spelling(word)].add(word)
    return groups


def _words_among(cells: Iterable[object]) -> Iterable[str]:
    return () if is_numeric(cells) else dict.fromkeys(x for x in cells if isinstance(x, str))


def _words_in(function: Any) -> Iterator[str]:
    """Yield the strings in a function's code, and in the variables and collections it reads."""
    function = function.function if isinstance(function, Batched) else function
    values: list[Any] = []
    if isinstance(function, partial):
        values += [*function.args, *function.keywords.values()]
        function = function.func
    # Inspection fails if the function is not written in Python, or if a variable of its closure is
    # unset.
    with suppress(TypeError, ValueError):
        outside = inspect.getclosurevars(function)
        values += [*outside.nonlocals.values(), *outside.globals.values()]
        values += [function.__code__, function.__defaults__]
    seen = set()  # A collection may hold itself.
    while values:
        value = values.pop()
        if isinstance(value, str):
            yield value
        elif isinstance(value, _HOLDERS) and id(value) not in seen:
            seen.add(id(value))
            values += value.co_consts if isinstance(value, CodeType) else value
