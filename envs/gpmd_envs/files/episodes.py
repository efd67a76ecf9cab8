"""Puts a log's rows in order, by its columns of episodes and times."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from hashlib import blake2b
from typing import Any, NamedTuple
from warnings import warn

import numpy as np

from gpmd_envs.files.cells import label
from gpmd_envs.files.rows import Column, Rows
from gpmd_envs.files.times import TimeColumn
from gpmd_envs.numerics.arrays import Bools, Floats, Ints

NAME_THEM = "--column episode=NAME and --column time=NAME (columns= in Python)"


class Order(NamedTuple):
    rows: Any  # An index that sorts them.
    firsts: Bools | None  # After sorting, where an episode begins; None if no column tells.
    by: dict[str, list[Any]]  # The headings that were used.


class Episodes:
    """Gathers those columns.

    If ``optional``, the log can do without them. Then a column that was only recognized by its
    name, and that turns out not to be readable, is dropped with a notice.
    """

    def __init__(
        self, rows: Rows, chosen: Collection[str], optional: bool, dayfirst: bool | None
    ) -> None:
        self._by = {
            role: list(rows.parts[role]) for role in ("episode", "time") if role in rows.parts
        }
        self._chosen, self._optional = chosen, optional
        self._keys: list[list[Ints]] = [[] for _ in self._by.get("episode", ())]
        self._time_columns = [TimeColumn(dayfirst) for _ in self._by.get("time", ())]

    def add(self, rows: Rows) -> None:
        for role in list(self._by):
            try:
                for i, (name, column) in enumerate(rows.parts[role].items()):
                    if role == "time":
                        self._time_columns[i].add(rows, name, column)
                    else:
                        self._keys[i].append(_keys(rows, name, column))
            except ValueError as error:
                if role in self._chosen or not self._optional:
                    raise
                warn(f"{error}, so that column is ignored", stacklevel=4)
                del self._by[role]

    def order(self) -> Order:
        keys = [np.concatenate(pieces) for pieces in self._keys if "episode" in self._by]
        self._keys.clear()
        readings = [column.readings() for column in self._time_columns if "time" in self._by]
        times = [each[0] for each in readings]
        if not keys and not times:
            return Order(slice(None), None, {})
        rows = np.lexsort((*keys, *times)[::-1])
        for column, each in zip(self._time_columns, readings, strict=False):
            others = (*keys, *(each[-1] if x is each[0] else x for x in times))
            if len(each) > 1 and not np.array_equal(rows, np.lexsort(others[::-1])):
                raise ValueError(
                    f"the date {column.example!r} may have its day or its month first, and the "
                    f"order of the rows depends on it; say which with --dayfirst or --monthfirst "
                    "(dayfirst= in Python)"
                )
        firsts = _changes(keys, rows)
        tied = np.count_nonzero(~(firsts | _changes(times, rows))) if times else 0
        if not keys:
            return self._by_restarts(times) if tied else Order(rows, None, self._by)
        if tied:
            warn(
                f"{tied:,} row(s) have the same {self._by['episode']} and {self._by['time']} as "
                f"another, and keep their order; if that is wrong, use {NAME_THEM}",
                stacklevel=4,
            )
        return Order(rows, firsts, self._by)

    def _by_restarts(self, times: list[Floats]) -> Order:
        """Times repeat and no column names the episode. Each may still count from the start."""
        firsts = np.append(True, np.diff(times[0]) <= 0)
        if len(times) == 1 and not firsts.all() and (times[0][firsts] == times[0].min()).all():
            return Order(slice(None), firsts, self._by)
        if not self._optional:
            raise ValueError(
                f"several rows have the same {self._by['time']}, so they belong to different "
                f"episodes, and no column says which; name it with {NAME_THEM}"
            )
        return Order(slice(None), None, {})


def _changes(columns: Sequence[Any], rows: Ints) -> Bools:
    changed = np.zeros(len(rows), bool)
    changed[0] = True
    for column in columns:
        ordered = column[rows]
        changed[1:] |= ordered[1:] != ordered[:-1]
    return changed


def _keys(rows: Rows, name: Any, column: Column) -> Ints:
    """A number for each episode that depends on its name alone, and needs no table of the names."""
    if isinstance(column, np.ndarray) and column.dtype.kind in "iu":
        return column.astype(np.int64).ravel()
    if isinstance(column[0], str):
        with suppress(ValueError, TypeError, OverflowError):
            if "".join(column).isdecimal():
                return np.array(column, np.int64)
    return np.array(rows.each(name, column, _key), np.int64)


def _key(cell: Any) -> int:
    if not (text := label(cell)):
        raise ValueError("is empty")
    if text.isdecimal() and len(text) < 30 and int(text) < 1 << 63:
        return int(text)
    return int.from_bytes(blake2b(text.encode(), digest_size=8).digest(), "little", signed=True)
