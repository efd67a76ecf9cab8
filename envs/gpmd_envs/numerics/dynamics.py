"""Transition probabilities as the kernels take them, and the reading of their rows.

Pair ``(s, a)`` is row ``s * A + a``. The end of an episode is the extra target ``S``, so the
kernels take value vectors with a zero appended and never branch on termination.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.numerics.compiled import inlined, prefetch

ONE = uint64(1)
NEGLIGIBLE = 1e-20  # An action less likely than this cannot change a digit of a value.
_CACHED = 1_000_000  # About the outcomes that a processor's last cache keeps.


class Dynamics(NamedTuple):
    """Transition probabilities in compressed rows. A row that is short of 1 ends the episode."""

    indptr: Ints  # (S·A + 1,) int64
    targets: Ints  # (outcomes,) uint32
    probabilities: Floats  # (outcomes,)
    endless: bool  # No episode ever ends, so adding c to v adds exactly c to Pv.

    def padded(self, v: Floats) -> Floats:
        return v if self.endless else np.concatenate((v, [0.0]))


def in_use(policy: Floats) -> Ints:
    """The pairs that ``policy`` takes."""
    return np.flatnonzero(policy > NEGLIGIBLE)


@inlined
def dot(targets: Ints, weights: Floats, v: Floats, first: int, last: int) -> float:
    """Σ weights[k]·v[targets[k]] over one compressed row."""
    # Unsigned indices spare Numba its check for negative ones; two sums can be added up at once.
    k = uint64(first)
    end = uint64(last)
    even = 0.0
    odd = 0.0
    if (end - k) & ONE:
        even = weights[k] * v[targets[k]]
        k = k + ONE
    while k < end:
        even += weights[k] * v[targets[k]]
        odd += weights[k + ONE] * v[targets[k + ONE]]
        k += uint64(2)
    return even + odd


@inlined
def exceeds_cache(targets: Ints, rows: int) -> bool:
    """Whether rows are long, and more than a cache holds, so that reading waits for memory."""
    return len(targets) > max(_CACHED, 8 * rows)


@inlined
def fetch(targets: Ints, weights: Floats, first: int) -> None:
    """Start loading the two dozen outcomes from ``first`` on, a cache line at a time."""
    prefetch(weights, first)
    prefetch(weights, first + 8)
    prefetch(weights, first + 16)
    prefetch(weights, first + 23)
    prefetch(targets, first)
    prefetch(targets, first + 16)
