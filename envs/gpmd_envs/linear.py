"""Linear algebra on sparse dynamics: expectations, policy values and occupancies.

Pair ``(s, a)`` is row ``s * A + a``. The end of an episode is the extra target ``S``, so the
kernels take value vectors with a zero appended and never branch on termination.
"""

import numpy as np
from numpy import uint64

from gpmd_envs.arrays import ROUNDING, Floats, Ints
from gpmd_envs.chain import NEGLIGIBLE, Chain, Dynamics
from gpmd_envs.compiled import bare, fused, inlined, kernel, prefetch, spread

_AHEAD, _CACHED = 8, 1_000_000


def lookahead(dynamics: Dynamics, rewards: Floats, v: Floats, gamma: float) -> Floats:
    """Return Q = r + γPv. ``rewards`` is (S, A) and ``v`` is (S,)."""
    q, padded = np.empty(rewards.shape), _padded(dynamics, v)
    arguments = (dynamics, rewards.ravel(), padded, gamma, q.ravel())
    spread(lambda i, j: _lookahead(*arguments, i, j), q.size, dynamics.targets.size)
    return q


def average(policy: Floats, table: Floats) -> Floats:
    """Return ⟨π(s), table(s)⟩ for every state."""
    _average(
        np.ascontiguousarray(policy), np.ascontiguousarray(table), out := np.empty(len(policy))
    )
    return out


def policy_values(
    dynamics: Dynamics,
    policy: Floats,
    income: Floats,
    gamma: float,
    guess: Floats | None = None,
    tolerance: float = 0.0,
) -> Floats:
    """Solve v = income + γ P_π v, to a residual of about ``tolerance`` or else of rounding."""
    v, done = iterate(
        dynamics,
        policy,
        income,
        gamma,
        np.zeros(len(income)) if guess is None else guess,
        tolerance,
    )
    return v if done else Chain.of(dynamics, policy, gamma).solve(income, v, tolerance)


def iterate(
    dynamics: Dynamics, policy: Floats, income: Floats, gamma: float, v: Floats, tolerance: float
) -> tuple[Floats, bool]:
    """Sweep for as long as that converges fast, which it does where the chain mixes fast.

    Returns the values, and whether they reached the tolerance.
    """
    previous = np.inf
    while True:
        v, low, high = _swept(dynamics, policy, income, gamma, v)
        # Without endings the slowest mode is the constant one, and it can be summed in one go.
        drift = (low + high) / 2 if dynamics.endless else 0.0
        if drift:
            v += drift * gamma / (1 - gamma)
        residual = max(high - drift, drift - low)
        if residual <= tolerance or residual <= 2 * ROUNDING * np.abs(v).max():
            return v, True
        if not residual < 0.7 * previous:
            return v, False
        previous = residual


def occupancy(dynamics: Dynamics, policy: Floats, initial: Floats, gamma: float) -> Floats:
    """Return the expected discounted number of visits to each pair, (S, A)."""
    return Chain.of(dynamics, policy, gamma).visits(initial)[:, None] * policy


def finite_horizon_values(dynamics: Dynamics, policy: Floats, income: Floats, steps: int) -> Floats:
    """Return the expected undiscounted sum of ``income`` over at most ``steps`` steps."""
    v: Floats = np.zeros(len(income))
    for _ in range(steps):
        v, low, high = _swept(dynamics, policy, income, 1.0, v)
        if low == high == 0:
            break
    return v


def _swept(
    dynamics: Dynamics, policy: Floats, income: Floats, gamma: float, v: Floats
) -> tuple[Floats, float, float]:
    """income + γP_π v, with the least and the greatest change."""
    out = np.empty(len(v))
    setting = dynamics, policy, gamma, income, _padded(dynamics, v), out
    work = 2 * dynamics.targets.size / policy.shape[1] + policy.size
    lows, highs = zip(*spread(lambda i, j: _sweep(*setting, i, j), len(v), work), strict=True)
    return out, min(lows), max(highs)


def _padded(dynamics: Dynamics, v: Floats) -> Floats:
    return v if dynamics.endless else np.concatenate((v, [0.0]))


@inlined
def expectation(indptr: Ints, targets: Ints, probabilities: Floats, pair: int, v: Floats) -> float:
    """Return (Pv)(pair), for a padded ``v``."""
    # Unsigned indices spare Numba its check for negative ones; two sums can be added up at once.
    k, end, even, odd = uint64(indptr[uint64(pair)]), uint64(indptr[uint64(pair + 1)]), 0.0, 0.0
    while k + uint64(1) < end:
        even += probabilities[k] * v[targets[k]]
        odd += probabilities[k + uint64(1)] * v[targets[k + uint64(1)]]
        k += uint64(2)
    if k < end:
        even += probabilities[k] * v[targets[k]]
    return even + odd


@inlined
def _fetch(targets: Ints, probabilities: Floats, first: int) -> None:
    """Start loading the two dozen outcomes from ``first`` on, a cache line at a time."""
    prefetch(probabilities, first)
    prefetch(probabilities, first + 8)
    prefetch(probabilities, first + 16)
    prefetch(probabilities, first + 23)
    prefetch(targets, first)
    prefetch(targets, first + 16)


@fused
def _lookahead(
    dynamics: Dynamics, rewards: Floats, v: Floats, gamma: float, q: Floats, start: int, stop: int
) -> None:
    indptr, targets, probabilities, _ = dynamics
    far = len(targets) > max(_CACHED, 8 * len(q))  # Long rows, and more than a cache holds.
    for pair in range(start, stop):
        if far:
            _fetch(targets, probabilities, indptr[uint64(pair)] + 160)
        future = expectation(indptr, targets, probabilities, pair, v)
        q[uint64(pair)] = rewards[uint64(pair)] + gamma * future


@kernel
def _sweep(
    dynamics: Dynamics,
    policy: Floats,
    gamma: float,
    income: Floats,
    v: Floats,
    out: Floats,
    start: int,
    stop: int,
) -> tuple[float, float]:
    """Reads the rows of the actions in use straight from the model, so nothing is copied.

    They are scattered, so they are listed first and then fetched ahead of their turn.
    """
    indptr, targets, probabilities, _ = dynamics
    actions, weights = policy.shape[1], policy.reshape(-1)
    block = 1 + 4096 // actions
    pairs = np.zeros(block * actions + _AHEAD, np.int64)
    states = np.empty(len(pairs), np.uint64)
    for first in range(start, stop, block):
        count = 0
        for s in range(first, min(first + block, stop)):
            out[s] = income[s]
            for pair in range(s * actions, (s + 1) * actions):
                pairs[uint64(count)], states[uint64(count)] = pair, s
                count += weights[uint64(pair)] > NEGLIGIBLE
        for i in range(count):
            if len(targets) > _CACHED:
                _fetch(targets, probabilities, indptr[uint64(pairs[i + _AHEAD])])
            future = expectation(indptr, targets, probabilities, pairs[i], v)
            out[states[i]] += gamma * weights[uint64(pairs[i])] * future
    low, high = np.inf, -np.inf
    for s in range(start, stop):
        low, high = min(low, out[s] - v[s]), max(high, out[s] - v[s])
    return low, high


@bare
def _average(policy: Floats, table: Floats, out: Floats) -> None:
    for s in range(len(out)):
        total = 0.0
        for a in range(policy.shape[1]):
            total += policy[s, a] * table[s, a]
        out[s] = total
