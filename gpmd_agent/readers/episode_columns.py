"""Finds a log's column of episode ids from the column's values, whatever its heading is."""

import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from datetime import date
from hashlib import blake2b
from typing import Any

import numpy as np

from gpmd_envs.files.cells import is_number, label
from gpmd_envs.files.header import OTHER
from gpmd_envs.files.rows import Column, TableRows
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints

_LIKE_AN_ID = re.compile(r"(?i:(^|[\W_])(id|no|nr|key))$|[a-z]I[dD]$")
_LIKE_A_TIME = re.compile(r"(?i)time|date|stamp|(^|[\W_])(year|month|week|day|hour|period|ts)$")
# If a column's heading does not look like an id, the column needs at least this many distinct
# values to count as episode ids. A column with fewer values may hold a category, such as a region.
_FEWEST = 10
EMPTY = np.iinfo(np.int64).min  # The integer that stands for an empty cell among episode ids.
_TRIAL = 2000  # The number of first rows that are inspected to rule out most columns cheaply.


class EpisodeColumns:
    """Collects, chunk by chunk, the unused columns of a log that could hold episode ids.

    A column is unused if it has no role, such as state, action or time. A column is dropped from
    the candidates as soon as its cells show that it cannot hold episode ids.
    """

    def __init__(self, rows: TableRows) -> None:
        self.headings = list(rows.parts.get(OTHER, ()))
        self._pieces: dict[Any, list[Ints]] = {}
        for name, first in unused_keys(rows, _TRIAL):
            # Keep a column if its equal values are consecutive. A column with many distinct values
            # may instead identify interleaved episodes, but only a time column could put those in
            # order.
            fine = len(np.unique(first)) > len(first) / 100 and "time" in rows.parts
            if fine or in_runs(first):
                self._pieces[name] = []

    def add(self, rows: TableRows) -> None:
        for name in list(self._pieces):
            try:
                self._pieces[name].append(keys_of(rows, name, rows.parts[OTHER][name]))
            except (ValueError, TypeError):
                del self._pieces[name]

    def fitting(self, times: Sequence[Floats], over: Bools) -> dict[Any, Ints]:
        """Map the heading of each column that could hold episode ids to each row's episode number.

        The likeliest column comes first. If several columns group the rows identically, only the
        first is kept. A column qualifies under these conditions:

        - The rows with the same id are consecutive. Alternatively, the episodes are interleaved:
          ``times`` repeat in the log, but not among the rows with the same id.
        - Once ``over`` marks a row as an episode's end, no unmarked row with the same id follows.
        """
        found: dict[Any, Ints] = {}
        for name, pieces in self._pieces.items():
            keys = np.unique(np.concatenate(pieces), return_inverse=True)[1]
            count = keys.max() + 1
            rows = np.lexsort((keys, *times)[::-1])
            if count == len(keys) or count < (2 if is_like_an_id(name) else _FEWEST):
                continue
            if times:
                fits = bool(changes([keys, *times], rows).all())
                interleaved = not changes(times, np.lexsort(times[::-1])).all()
                fits &= in_runs(keys) or (interleaved and count < 0.8 * len(keys))
            else:
                fits = in_runs(keys)
            # Padding rows stay flagged as ended, so only an unflagged row after an ending counts as
            # a sign that the id continues past its episode.
            going_on = over[rows][:-1] & ~over[rows][1:] & ~changes([keys], rows)[1:]
            if fits and not going_on.any():
                found[name] = keys
        ranked = sorted(found, key=lambda name: (not is_like_an_id(name), -found[name].max()))
        return {
            name: found[name]
            for i, name in enumerate(ranked)
            if not any(_alike(found[name], found[other]) for other in ranked[:i])
        }


def unused_keys(rows: TableRows, most: int | None = None) -> Iterator[tuple[Any, Ints]]:
    """Yield the heading and the integer keys of each column that the log does not otherwise use.

    Equal cells get equal keys, as in ``keys_of``. Columns of times and of vectors are skipped. If
    ``most`` is given, only the first ``most`` rows are converted to keys.
    """
    for name, column in rows.parts.get(OTHER, {}).items():
        dated = isinstance(column[0], date | np.datetime64) or re.match(
            r"\d{4}-\d\d-", str(column[0])
        )
        if dated or _LIKE_A_TIME.search(str(name)) or isinstance(column[0], list | np.ndarray):
            continue
        try:
            keys = keys_of(rows, name, column[:most])
        except (ValueError, TypeError):
            continue
        yield name, keys


def possible_names(rows: TableRows, order: Ints, over: Bools) -> Iterator[Hashable]:
    """Yield the headings of unused columns that look like the ids of interleaved episodes.

    The values of such a column repeat, and no value continues after a row that ``over`` marks as an
    episode's end. In addition, either the heading looks like an id, or the column has many distinct
    values and meets one more condition: the values are words, they recur in a fixed cycle, or the
    log marks some endings. ``order`` holds the row numbers of the steps, in the order of ``over``.
    """
    for name, keys in unused_keys(rows):
        keys = keys[order]
        count = len(np.unique(keys))
        if not 1 < count <= len(keys) / 2 or in_runs(keys):
            continue
        grouped = np.argsort(keys, kind="stable")
        if (over[grouped][:-1] & ~over[grouped][1:] & ~changes([keys], grouped)[1:]).any():
            continue
        words = not is_number(rows.parts[OTHER][name][0])
        take_turns = (keys[count:] == keys[:-count]).all()
        if is_like_an_id(name) or (count >= _FEWEST and (words or take_turns or over.any())):
            yield name


def in_runs(keys: Ints) -> bool:
    """Whether the rows of each distinct key are consecutive."""
    return np.count_nonzero(keys[1:] != keys[:-1]) + 1 == len(np.unique(keys))


def changes(columns: Sequence[Array], rows: Ints) -> Bools:
    """For each row in the order ``rows``, whether any column differs from the previous row."""
    changed = np.zeros(len(rows), bool)
    changed[0] = True
    for column in columns:
        ordered = column[rows]
        changed[1:] |= ordered[1:] != ordered[:-1]
    return changed


def keys_of(rows: TableRows, name: str, column: Column) -> Ints:
    """Return an integer key for each cell of a column of episode ids.

    A whole number is its own key, and any other id is hashed. An id therefore gets the same key in
    every chunk of a log, and no table of all the ids is needed.
    """
    if isinstance(column, np.ndarray) and column.dtype.kind in "iu" and column.size == len(column):
        return column.astype(np.int64).ravel()
    if isinstance(column[0], str):
        with suppress(ValueError, TypeError, OverflowError):
            if "".join(column).isdecimal():
                return np.array(column, np.int64)
    return np.array(rows.each(name, column, _key), np.int64)


def keys_or_empty(rows: TableRows, name: str, column: Column) -> Ints:
    """Do what ``keys_of`` does, but give an empty cell the key ``EMPTY`` and raise no error."""

    def key(cell: object) -> int:
        with suppress(ValueError):
            return _key(cell)
        return EMPTY

    with suppress(ValueError):
        return keys_of(rows, name, column)
    return np.array(rows.each(name, column, key), np.int64)


def _key(cell: object) -> int:
    text = label(cell)
    if text.lower() in ("", "n/a", "#n/a", "nan", "null"):
        raise ValueError("is empty")
    if text.isdecimal() and len(text) < 30 and int(text) < 1 << 63:
        return int(text)
    return int.from_bytes(blake2b(text.encode(), digest_size=8).digest(), "little", signed=True)


def is_like_an_id(heading: object) -> bool:
    return bool(_LIKE_AN_ID.search(str(heading).strip()))


def _alike(one: Ints, other: Ints) -> bool:
    pairs = len(np.unique(one * (other.max() + 1) + other))
    return bool(pairs == one.max() + 1 == other.max() + 1)
