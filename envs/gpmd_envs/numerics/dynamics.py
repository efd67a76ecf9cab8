"""Transition probabilities in the form that the kernels take, and helpers that read their rows.

The state-action pair ``(s, a)`` is row ``s * A + a``. The end of an episode is the extra target
``S``, so the kernels take value vectors with a zero appended and never branch on termination.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.numerics.compiled import inlined, prefetch

ONE = uint64(1)
# An action with a probability below this cannot change any digit of a state's value.
NEGLIGIBLE = 1e-20
_CACHED = 1_000_000  # Roughly the number of transitions that fit in a CPU's last-level cache.


class Dynamics(NamedTuple):
    """Transition probabilities as compressed sparse rows, one for each state-action pair.

    If a row sums to less than 1, the missing probability ends the episode.
    """

    indptr: Ints  # (S·A + 1,) int64
    targets: Ints  # (outcomes,) uint32
    probabilities: Floats  # (outcomes,)
    endless: bool  # No episode ever ends, so adding c to v adds exactly c to Pv.

    def padded(self, v: Floats) -> Floats:
        return v if self.endless else np.concatenate((v, [0.0]))


def in_use(policy: Floats) -> Ints:
    """Return the row numbers of the state-action pairs that ``policy`` may take."""
    return np.flatnonzero(policy > NEGLIGIBLE)


@inlined
def dot(targets: Ints, weights: Floats, v: Floats, first: int, last: int) -> float:
    """Σ weights[k]·v[targets[k]] over one compressed row."""
    # With unsigned indices, Numba skips its check for negative indices. The even and odd terms have
    # separate sums, which the CPU can accumulate in parallel.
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
    """Whether the rows are long and do not fit in the CPU's cache, so that prefetching pays off."""
    return len(targets) > max(_CACHED, 8 * rows)


@inlined
def fetch(targets: Ints, weights: Floats, first: int) -> None:
    """Prefetch the 24 outcomes that start at index ``first``, one cache line at a time."""
    prefetch(weights, first)
    prefetch(weights, first + 8)
    prefetch(weights, first + 16)
    prefetch(weights, first + 23)
    prefetch(targets, first)
    prefetch(targets, first + 16)
