"""Aliases for common array types, and small array helpers such as an interruptible copy."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Array = NDArray[Any]  # An array of any dtype.
Bools = NDArray[np.bool_]
Ints = NDArray[np.integer[Any]]
State = dict[str, Any]  # An object's saved state, made of plain data and arrays.

ROUNDING = float(np.finfo(np.float64).eps)
_PIECE = 1 << 22  # The number of entries that ``in_pieces`` copies at a time.
# The number of rows in each slice that ``pieces`` yields.
_ROWS_AT_A_TIME = 50_000


def in_pieces(array: Array, dtype: DTypeLike, keep: Bools | None = None) -> Array:
    """Copy ``array``, or only the entries where ``keep`` is true, in small pieces.

    A single NumPy call that fills a gigabyte of fresh memory could delay Ctrl-C for seconds.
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
    """Extend ``table`` to ``rows`` rows, with zeros for states first visited after it was made."""
    if len(table) == rows:
        return table
    return np.concatenate([table, np.zeros((rows - len(table), *table.shape[1:]))])


def row_sums(table: Array) -> Floats:
    """Return the sum of each row. For short rows, ``einsum`` is much faster than ``sum``."""
    return np.einsum("ij->i", table, dtype=float)


def cumulated(policy: Floats) -> Floats:
    """Return the cumulative probabilities of each row, scaled so that they end in exactly 1.

    The scaling ensures that rounding never causes an action of probability 0 to be drawn.
    """
    sums = policy.cumsum(axis=-1)
    return sums / sums[..., -1:]


def pieces(count: int) -> Iterator[slice]:
    """Yield slices that cover ``count`` rows, so that a large table is processed in batches."""
    return (slice(first, first + _ROWS_AT_A_TIME) for first in range(0, count, _ROWS_AT_A_TIME))
