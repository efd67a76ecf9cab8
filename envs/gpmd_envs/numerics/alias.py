"""Random bits, and alias tables (Walker's method) that turn 32 random bits into one draw.

A table has a row for each distribution and a cell for each of its outcomes. A draw picks a cell of
the row uniformly. It then returns either that cell's outcome or a second outcome, the cell's
*alias*, depending on a threshold. A cell's 32-bit entry holds the threshold in its high bits and
the alias in its low bits. The error in a probability is therefore at most about 2⁻³⁰ times the
length of its row.

Random bits are a hash (SplitMix64) of a stream and a position in that stream. Results therefore do
not depend on the number of threads, or on how the work is divided into calls.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint32, uint64

from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.numerics.compiled import in_parallel, inlined, kernel, non_allocating

# The mask for the lower half of a 64-bit word.
_LOW = uint64(0xFFFFFFFF)
# The number of bits in half of a 64-bit word.
HALF = uint64(32)
_GOLDEN = uint64(0x9E3779B97F4A7C15)
# The location of an alias table's row is packed into one 64-bit word. The row's width (its number
# of cells) takes this many low bits, and the index of its first cell takes the remaining high bits.
_WIDTH_BITS = uint64(24)
# The mask that extracts a row's width (its number of cells) from the word that ``row_of`` packs.
_WIDTH = uint64(0xFFFFFF)


class Alias(NamedTuple):
    # One uint32 for each cell of the table. The low bits hold the cell's alias, and the high bits
    # hold the threshold that decides between the cell's own outcome and its alias.
    entries: Ints
    mask: uint64  # Selects the low bits of an entry, which hold the alias.

    @classmethod
    def of(cls, indptr: Ints, probabilities: Floats) -> "Alias":
        widest = int(np.diff(indptr).max())
        if widest > _WIDTH:
            raise ValueError(f"cannot sample among {widest:,} outcomes; the limit is {_WIDTH:,}")
        mask = (1 << (widest - 1).bit_length()) - 1
        entries = np.empty(len(probabilities), uint32)
        in_parallel(
            lambda i, j: _build(indptr[i : j + 1], probabilities, widest, mask, entries),
            len(indptr) - 1,
            4 * len(probabilities),
        )
        return cls(entries, uint64(mask))


@inlined
def row_of(indptr: Ints, i: int) -> uint64:
    """Pack the index of row i's first cell and the row's width into one 64-bit word."""
    return uint64(indptr[i]) << _WIDTH_BITS | uint64(indptr[i + 1] - indptr[i])


@kernel
def rows_of(indptr: Ints) -> Ints:
    """Return every row's location as packed by ``row_of``, followed by 0 for an empty row."""
    rows = np.zeros(len(indptr), uint64)
    for i in range(len(indptr) - 1):
        rows[i] = row_of(indptr, i)
    return rows


@inlined
def is_empty(row: uint64) -> bool:
    return not row & _WIDTH


@inlined
def random_bits(stream: uint64, position: Any) -> uint64:
    z = stream + uint64(position) * _GOLDEN
    z = (z ^ (z >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> uint64(27))) * uint64(0x94D049BB133111EB)
    return z ^ (z >> uint64(31))


@non_allocating
def draw(alias: Alias, rows: Ints, bits: Ints, found: Ints, cells: Ints) -> None:
    """Draw ``cells[i]`` from the packed row ``rows[i]``, using the 32 random bits in ``bits[i]``.

    ``found`` is scratch space. The random bits are multiplied by the row's width. The upper half of
    the product selects a cell of the row. The lower half is compared with that cell's threshold, to
    choose between the cell and its alias. The table look-ups have a separate loop, so that their
    cache misses overlap and the arithmetic in the other loops vectorizes.

    An empty row (the word 0) gives an arbitrary valid cell, which the caller must ignore.
    """
    entries, mask = alias
    for i in range(len(cells)):
        cells[i] = (rows[i] >> _WIDTH_BITS) + (uint64(bits[i]) * (rows[i] & _WIDTH) >> HALF)
    for i in range(len(cells)):
        found[i] = entries[cells[i]]
    for i in range(len(cells)):
        height = uint64(bits[i]) * (rows[i] & _WIDTH) & _LOW
        entry = uint64(found[i])
        own = cells[i]
        other = (rows[i] >> _WIDTH_BITS) + (entry & mask)
        cells[i] = own if height | mask < entry else other


@kernel
def _build(indptr: Ints, probabilities: Floats, widest: int, mask: int, entries: Ints) -> None:
    """Fill ``entries`` with the alias table of each row, by Vose's method.

    An outcome's height is its probability times the row's width. Each cell whose height is below 1
    takes the missing mass from an outcome whose height is at least 1, which becomes its alias.
    """
    height = np.empty(widest)
    short = np.empty(widest, np.int64)
    tall = np.empty(widest, np.int64)
    for row in range(len(indptr) - 1):
        first = indptr[row]
        width = indptr[row + 1] - indptr[row]
        shorts = talls = 0
        for k in range(width):
            height[k] = probabilities[first + k] * width
            entries[first + k] = k  # A cell that needs no alias points to itself.
            short[shorts] = tall[talls] = k
            shorts += height[k] < 1.0
            talls += height[k] >= 1.0
        while shorts and talls:
            shorts -= 1
            low = short[shorts]
            high = tall[talls - 1]
            entries[first + low] = (int(height[low] * 2.0**32) & ~mask) | high
            height[high] -= 1.0 - height[low]
            if height[high] < 1.0:
                talls -= 1
                short[shorts] = high
                shorts += 1
