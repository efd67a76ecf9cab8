"""Collects a column of labels from a table's chunks, and gives each distinct label a code."""

import numpy as np

from gpmd_agent.readers.values import is_numeric, plain_numbers
from gpmd_envs.files.coding import Labels
from gpmd_envs.files.rows import Column, TableRows
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints

# If a numeric column has more distinct values than this, it is kept as arrays of numbers and not
# coded through a dict, which would take 200 bytes for each value.
_MANY = 10_000


class Gatherer:
    """Collects a column chunk by chunk, and numbers its distinct cells.

    ``roles`` is the number of columns that share one numbering. It is 2 for a state column with its
    next-state column, and otherwise 1.
    """

    def __init__(self, roles: int) -> None:
        self._labels = Labels()
        self._decimal: str | None = None
        # One list of chunks for each of the ``roles`` columns. A chunk is (True, the indices of its
        # cells in ``_labels``) or (False, its cells as numbers).
        self._pieces: list[list[tuple[bool, Array]]] = [[] for _ in range(roles)]

    def add(self, role: int, rows: TableRows, column: Column) -> Bools:
        """Add a chunk of column number ``role``, and return a mask of the chunk's empty cells."""
        self._labels.typed = rows.typed
        self._decimal = rows.decimal
        if self._has_many(column):
            x = plain_numbers(column, rows.decimal)
            if x is not None:
                self._pieces[role].append((False, x))
                return np.isnan(x).reshape(len(x), -1).all(axis=1)
        codes = self._labels.codes(column)
        self._pieces[role].append((True, codes))
        return codes < 0

    def finish(self, order: Ints | slice) -> tuple[Column, list[Ints]]:
        """Return the distinct cells, and each collected column as an array of indices into them.

        ``order`` sorts the rows of the index arrays. An empty cell has the index −1.
        """
        pieces = self._pieces
        self._pieces = []
        shapes = {x.shape[1:] for role in pieces for coded, x in role if not coded}
        if len(shapes) == 1:
            named = self._as_numbers(*shapes)
            if named is not None:
                arrays = [[named[x] if coded else x for coded, x in role] for role in pieces]
                return _distinct([np.concatenate(role)[order] for role in arrays])
        labels = self._labels
        places = np.append(np.arange(len(self._labels.names)), -1)
        # Some chunks were stored as numbers, and others as indices into ``_labels``. The labels are
        # numbered afresh, so that equal numbers get the same index in both kinds of chunk.
        if shapes:
            labels = Labels()
            labels.typed = False
            read = ((plain_numbers([x], self._decimal), x) for x in self._labels.names)
            places[:-1] = labels.codes([x if found is None else found[0] for found, x in read])
        places = places.astype(np.int32)
        codes = [[places[x] if coded else labels.codes(x) for coded, x in role] for role in pieces]
        return labels.finish(*(np.concatenate(role)[order] for role in codes))

    def _has_many(self, column: Column) -> bool:
        if len(self._labels) > _MANY or any(not coded for coded, _ in self._pieces[0]):
            return True
        some = column[: 2 * _MANY]
        if len(some) <= _MANY:
            return False
        if is_numeric(some):
            return len(np.unique(some, axis=0)) > _MANY
        return isinstance(some[0], list | np.ndarray) and np.asarray(some[0]).dtype.kind == "f"

    def _as_numbers(self, shape: tuple[int, ...]) -> Floats | None:
        """Return the distinct cells in ``_labels`` as numbers, followed by one NaN for empty cells.

        Returns None if some cell is neither a number nor an array of the given ``shape``.
        """
        empty = np.full((1, *shape), np.nan)
        names = self._labels.names
        if not names:
            return empty
        numbers = plain_numbers(names, self._decimal)
        return (
            None if numbers is None or numbers.shape[1:] != shape else np.append(numbers, empty, 0)
        )


def _distinct(columns: list[Array]) -> tuple[Array, list[Ints]]:
    """Return the distinct numbers or vectors, and each column as indices into them.

    As in ``Labels.finish``, whole numbers are sorted, and other values are in order of appearance.
    """
    whole = np.concatenate(columns)
    flat = np.ascontiguousarray(whole.reshape(len(whole), -1))
    present = np.flatnonzero(~np.isnan(flat).all(axis=1))
    keys = flat[present] + flat.dtype.type(0)  # Makes −0.0 the same bytes as 0.0.
    keys = keys.view(f"V{keys[:1].nbytes}") if whole.ndim > 1 else keys
    _, firsts, places = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    if whole.ndim > 1 or (keys != np.round(keys)).any():
        order = np.argsort(firsts)
        firsts = firsts[order]
        places = np.argsort(order)[places]
    codes = np.full(len(whole), -1, np.int32)
    codes[present] = places
    return whole[present[firsts]], np.split(codes, len(columns))
