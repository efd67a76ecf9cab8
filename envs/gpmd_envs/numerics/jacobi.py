"""Jacobi sweeps v ← r_π + γP_π v, which find the values of a chain that mixes fast."""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from gpmd_envs.checks import free_memory
from gpmd_envs.numerics.arrays import ROUNDING, Floats, Ints
from gpmd_envs.numerics.compiled import in_parallel, non_allocating
from gpmd_envs.numerics.dynamics import ONE, Dynamics, dot, exceeds_cache, fetch, in_use

# The bytes that one outcome takes: 4 for the successor and 8 for its probability.
_OUTCOME_BYTES = 12
_AHEAD = uint64(8)  # How many rows ahead of the current row the kernels prefetch.


class SweepResult(NamedTuple):
    v: Floats
    low: float  # The smallest signed change of any state's value.
    high: float  # The largest signed change of any state's value.
    size: float  # The largest absolute value in v.


class PolicyRows(NamedTuple):
    """The state-action pairs that a policy takes, and their transitions in ``dynamics``."""

    dynamics: Dynamics
    policy: Floats
    pairs: Ints
    # (pairs, 2) For each state-action pair, the start and the exclusive end of its outcomes in
    # ``dynamics.targets``.
    spans: Ints
    size: int  # The total number of outcomes of those state-action pairs.
    # Whether those outcomes are spread over more memory than the CPU's cache holds.
    scattered: bool

    @classmethod
    def of(cls, dynamics: Dynamics, policy: Floats) -> "PolicyRows":
        pairs = in_use(policy)
        scattered = exceeds_cache(dynamics.targets, policy.size)
        return cls(dynamics, policy, pairs, *_spans(dynamics.indptr, pairs), scattered)

    def sweep(self, r_pi: Floats, gamma: float, v: Floats) -> SweepResult:
        out = np.empty(len(v))
        padded = self.dynamics.padded(v)
        setting = self, r_pi, gamma, padded, out
        pieces = in_parallel(
            lambda i, j: _sweep(*setting, self.pairs.searchsorted(i * self.policy.shape[1]), i, j),
            len(v),
            self.size,
        )
        lows, highs, sizes = zip(*pieces, strict=True)
        return SweepResult(out, min(lows), max(highs), max(sizes))

    def iterate(
        self, r_pi: Floats, gamma: float, v: Floats, tolerance: float
    ) -> tuple[Floats, bool]:
        """Repeat sweeps for as long as the residual shrinks quickly.

        Returns the values, and whether the residual reached the tolerance.
        """
        previous = np.inf
        survival = None
        while True:
            out, low, high, size = self.sweep(r_pi, gamma, v)
            # If episodes never end, the error that decays most slowly is constant across states.
            # All later sweeps would add a geometric series to every state, so the sum of that
            # series is added now, in closed form.
            drift = (low + high) / 2 if self.dynamics.endless else 0.0
            if drift:
                out += drift * gamma / (1 - gamma)
            residual = max(high - drift, drift - low)
            if residual <= tolerance or residual <= 2 * ROUNDING * size:
                return out, True
            if not residual < 0.8 * previous:
                if self.dynamics.endless or survival is not None:
                    return out, False
                survival = self.sweep(np.zeros(len(v)), gamma, np.ones(len(v))).v
                residual = np.inf
            # If episodes end rarely, the error that decays most slowly is nearly constant across
            # states. Correct the sweep as if v had been shifted by the constant that makes the
            # weighted average residual zero (aggregation: Bertsekas and Castañon, 1989).
            if survival is not None:
                loss = survival @ (1 - survival)
                if loss > 1e-12 * len(v):
                    out += survival * (survival @ (out - v) / loss)
            v = out
            previous = residual


class RowCache:
    """A contiguous copy of the transitions of the state-action pairs that policies have taken.

    Each state-action pair is a row of the sparse transition matrix, and successive policies use
    mostly the same rows. In a large model, reading a scattered subset of the rows costs nearly as
    much as reading all rows, so the rows in use are copied next to each other. The cache holds at
    most a third of the model, and takes at most a quarter of the free memory.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        pairs = len(dynamics.indptr) - 1
        self._model = dynamics
        self._filled = 0
        room = 0
        if exceeds_cache(dynamics.targets, pairs):
            room = min(len(dynamics.targets) // 3, free_memory() // (4 * _OUTCOME_BYTES))
        self._copy = dynamics._replace(
            targets=np.empty(room, np.uint32), probabilities=np.empty(room)
        )
        # For each state-action pair, the position in the cache at which its transitions end, or 0
        # if they are not cached.
        self._ends = np.zeros(pairs if room else 0, np.int64)

    def rows(self, policy: Floats) -> PolicyRows:
        rows = PolicyRows.of(self._model, policy)
        if not rows.scattered:
            return rows
        new = rows.pairs[self._ends.take(rows.pairs) == 0]
        spans, size = _spans(self._model.indptr, new)
        if self._filled + size > len(self._copy.targets):
            return rows
        ends = self._filled + np.cumsum(spans[:, 1] - spans[:, 0])
        in_parallel(
            lambda i, j: _copy(self._model, spans[i:j], self._copy, ends[i:j]), len(new), 2 * size
        )
        self._ends[new] = ends
        self._filled = self._filled + size
        _move(rows.spans, rows.pairs, self._ends)
        return rows._replace(dynamics=self._copy, scattered=False)


def _spans(indptr: Ints, pairs: Ints) -> tuple[Ints, int]:
    spans = np.empty((len(pairs), 2), np.int64)
    spans[:, 0] = indptr.take(pairs)
    spans[:, 1] = indptr[1:].take(pairs)
    return spans, int(spans[:, 1].sum() - spans[:, 0].sum())


@non_allocating
def _sweep(
    rows: PolicyRows,
    r_pi: Floats,
    gamma: float,
    v: Floats,
    out: Floats,
    first: int,
    start: int,
    stop: int,
) -> tuple[float, float, float]:
    (_, targets, probabilities, _), policy, pairs, spans, _, scattered = rows
    actions = policy.shape[1]
    count = uint64(len(pairs))
    i = uint64(first)
    low = np.inf
    high = -np.inf
    size = 0.0
    for s in range(start, stop):
        future = 0.0
        while i < count and pairs[i] < (s + 1) * actions:
            if scattered:
                fetch(targets, probabilities, spans[min(i + _AHEAD, count - ONE), 0])
            chance = policy[uint64(s), uint64(pairs[i] - s * actions)]
            future += chance * dot(targets, probabilities, v, spans[i, 0], spans[i, 1])
            i += ONE
        out[uint64(s)] = value = r_pi[uint64(s)] + gamma * future
        change = value - v[uint64(s)]
        low = min(low, change)
        high = max(high, change)
        size = max(size, abs(value))
    return low, high, size


@non_allocating
def _copy(model: Dynamics, spans: Ints, cache: Dynamics, ends: Ints) -> None:
    for i in range(len(ends)):
        later = min(uint64(i) + _AHEAD, uint64(len(ends) - 1))
        fetch(model.targets, model.probabilities, spans[later, 0])
        shift = uint64(ends[i] - spans[i, 1])
        for k in range(uint64(spans[i, 0]), uint64(spans[i, 1])):
            cache.targets[k + shift] = model.targets[k]
            cache.probabilities[k + shift] = model.probabilities[k]


@non_allocating
def _move(spans: Ints, pairs: Ints, ends: Ints) -> None:
    """Update ``spans`` in place, so that they refer to the cache and not to the model.

    Each span is the start and the end of one state-action pair's transitions.
    """
    for i, pair in enumerate(pairs):
        spans[i, 0] = ends[pair] - (spans[i, 1] - spans[i, 0])
        spans[i, 1] = ends[pair]
