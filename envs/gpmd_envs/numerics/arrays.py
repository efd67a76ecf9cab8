"""Names for the array types that recur, and copying that Ctrl-C can interrupt."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Array = NDArray[Any]  # Of any type of entry.
Bools = NDArray[np.bool_]
Ints = NDArray[np.integer[Any]]
State = dict[str, Any]  # Plain data and arrays, as they are saved.

ROUNDING = float(np.finfo(np.float64).eps)
_PIECE = 1 << 22  # Entries that are copied at a time.
# The size of ``pieces``.
_ROWS_AT_A_TIME = 50_000


def in_pieces(array: Any, dtype: DTypeLike, keep: Bools | None = None) -> Any:
    """A copy of ``array``, or of what to ``keep`` of it.

    One NumPy call that fills a gigabyte of fresh memory could keep Ctrl-C waiting for seconds.
    """
    out = np.empty(len(array) if keep is None else np.count_nonzero(keep), dtype)
    filled = 0
    for start in range(0, len(array), _PIECE):
        some = slice(start, start + _PIECE)
        piece = array[some] if keep is None else array[some][keep[some]]
        out[filled : filled + len(piece)] = piece
        filled += len(piece)
    return out


def padded(table: Floats, rows: int) -> Floats:
    """``table`` with zeros for the states that were first visited after it was made."""
    if len(table) == rows:
        return table
    return np.concatenate([table, np.zeros((rows - len(table), *table.shape[1:]))])


def row_sums(table: Any) -> Floats:
    """Along short rows, this takes a fraction of the time of ``sum``."""
    return np.einsum("ij->i", table, dtype=float)


def cumulated(policy: Floats) -> Floats:
    """Running sums that end in exactly 1, so that an action of probability 0 is never drawn."""
    sums = policy.cumsum(axis=-1)
    return sums / sums[..., -1:]


def pieces(count: int) -> Iterator[slice]:
    """Slices that cover ``count`` rows, so that work on all of them needs little memory."""
    return (slice(first, first + _ROWS_AT_A_TIME) for first in range(0, count, _ROWS_AT_A_TIME))
