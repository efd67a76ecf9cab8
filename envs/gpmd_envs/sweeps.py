"""Sweeps v ← income + γP_π v, which find the values of a chain that mixes fast."""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from gpmd_envs.arrays import ROUNDING, Floats, Ints
from gpmd_envs.compiled import bare, fused, spread
from gpmd_envs.dynamics import ONE, Dynamics, dot, fetch, in_use, streams

_AHEAD = 8  # Rows between asking memory for one and reading it.


class Rows(NamedTuple):
    """Where the rows that a policy takes lie in ``dynamics``. Nothing is copied."""

    dynamics: Dynamics
    firsts: Ints
    lasts: Ints
    chances: Floats
    pairs: Ints
    actions: int
    far: bool

    @classmethod
    def of(cls, dynamics: Dynamics, policy: Floats) -> "Rows":
        pairs, indptr = in_use(policy), dynamics.indptr
        spans = indptr.take(pairs), indptr[1:].take(pairs)
        far = streams(dynamics.targets, policy.size)
        return cls(dynamics, *spans, policy.take(pairs), pairs, policy.shape[1], far)

    def sweep(self, income: Floats, gamma: float, v: Floats) -> tuple[Floats, float, float]:
        """income + γP_π v, with the least and the greatest change."""
        out, padded = np.empty(len(v)), self.dynamics.padded(v)
        work = len(self.pairs) * (3 + len(self.dynamics.targets) / (len(v) * self.actions))
        spread(lambda i, j: _sweep(self, income, gamma, padded, out, i, j), len(v), work)
        change = out - v
        return out, change.min(), change.max()

    def iterate(
        self, income: Floats, gamma: float, v: Floats, tolerance: float
    ) -> tuple[Floats, bool]:
        """Sweep for as long as that converges fast.

        Returns the values, and whether they reached the tolerance.
        """
        previous = np.inf
        while True:
            v, low, high = self.sweep(income, gamma, v)
            # Without endings the slowest mode is the constant one, and it can be summed in one go.
            drift = (low + high) / 2 if self.dynamics.endless else 0.0
            if drift:
                v += drift * gamma / (1 - gamma)
            residual = max(high - drift, drift - low)
            if residual <= tolerance or residual <= 2 * ROUNDING * np.abs(v).max():
                return v, True
            if not residual < 0.8 * previous:
                return v, False
            previous = residual


class Shelf:
    """Copies of the rows in use, side by side, for a run of policies that share most of them.

    Picking one row in several out of a large model costs nearly as much as reading them all. The
    shelf holds a third of the model at most, and only the part that is written takes memory.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        pairs, self._model, self._filled = len(dynamics.indptr) - 1, dynamics, 0
        room = len(dynamics.targets) // 3 if streams(dynamics.targets, pairs) else 0
        self._copy = dynamics._replace(
            targets=np.empty(room, np.uint32), probabilities=np.empty(room)
        )
        self._ends = np.zeros(pairs if room else 0, np.int64)  # 0 where a row is not on the shelf.

    def rows(self, policy: Floats) -> Rows:
        rows = Rows.of(self._model, policy)
        if not rows.far:
            return rows
        widths, new = rows.lasts - rows.firsts, np.flatnonzero(self._ends.take(rows.pairs) == 0)
        if len(new):
            ends, firsts, lasts = (
                self._filled + widths[new].cumsum(),
                rows.firsts[new],
                rows.lasts[new],
            )
            if ends[-1] > len(self._copy.targets):
                return rows
            spread(
                lambda i, j: _copy(self._model, firsts[i:j], lasts[i:j], self._copy, ends[i:j]),
                len(new),
                3 * (ends[-1] - self._filled),
            )
            self._ends[rows.pairs[new]], self._filled = ends, ends[-1]
        ends = self._ends.take(rows.pairs)
        return rows._replace(dynamics=self._copy, firsts=ends - widths, lasts=ends)


@fused
def _sweep(
    rows: Rows, income: Floats, gamma: float, v: Floats, out: Floats, start: int, stop: int
) -> None:
    (_, targets, probabilities, _), firsts, lasts, chances, pairs, actions, far = rows
    i, count = uint64(np.searchsorted(pairs, start * actions)), uint64(len(pairs))
    for s in range(start, stop):
        future = 0.0
        while i < count and pairs[i] < (s + 1) * actions:
            if far:
                fetch(targets, probabilities, firsts[min(i + uint64(_AHEAD), count - ONE)])
            future += chances[i] * dot(targets, probabilities, v, firsts[i], lasts[i])
            i += ONE
        out[uint64(s)] = income[uint64(s)] + gamma * future


@bare
def _copy(source: Dynamics, firsts: Ints, lasts: Ints, shelf: Dynamics, ends: Ints) -> None:
    for i in range(len(ends)):
        fetch(source.targets, source.probabilities, firsts[min(i + _AHEAD, len(ends) - 1)])
        for k in range(uint64(firsts[i]), uint64(lasts[i])):
            place = k + uint64(ends[i] - lasts[i])
            shelf.targets[place] = source.targets[k]
            shelf.probabilities[place] = source.probabilities[k]
