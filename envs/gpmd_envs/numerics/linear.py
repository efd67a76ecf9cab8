"""Linear algebra on sparse dynamics: expectations, policy values and occupancies.

``r_pi`` is a policy's expected reward in each state, minus its regularization penalty.
"""

import numpy as np
from numpy import uint64

from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.chain import Chain
from gpmd_envs.numerics.compiled import in_parallel, non_allocating
from gpmd_envs.numerics.dynamics import Dynamics, dot, exceeds_cache, fetch
from gpmd_envs.numerics.jacobi import PolicyRows


def lookahead(dynamics: Dynamics, rewards: Floats, v: Floats, gamma: float) -> Floats:
    """Return Q = r + γPv. ``rewards`` is (S, A) and ``v`` is (S,)."""
    q = np.empty(rewards.shape)
    padded = dynamics.padded(v)
    arguments = (dynamics, rewards.ravel(), padded, gamma, q.ravel())
    in_parallel(lambda i, j: _lookahead(*arguments, i, j), q.size, dynamics.targets.size)
    return q


def average(policy: Floats, table: Floats) -> Floats:
    """Return ⟨π(s), table(s)⟩ for every state."""
    out = np.empty(len(policy))
    _average(np.ascontiguousarray(policy), np.ascontiguousarray(table), out)
    return out


def policy_values(
    dynamics: Dynamics,
    policy: Floats,
    r_pi: Floats,
    gamma: float,
    guess: Floats | None = None,
    tolerance: float = 0.0,
) -> Floats:
    """Solve v = r_π + γ P_π v, until the residual is about ``tolerance`` or at rounding level."""
    v = np.zeros(len(r_pi)) if guess is None else guess
    v, done = PolicyRows.of(dynamics, policy).iterate(r_pi, gamma, v, tolerance)
    return v if done else Chain.of(dynamics, policy, gamma).solve(r_pi, v, tolerance)


def occupancy(dynamics: Dynamics, policy: Floats, initial: Floats, gamma: float) -> Floats:
    """Return the expected discounted number of visits to each state and action, as (S, A)."""
    return Chain.of(dynamics, policy, gamma).visits(initial)[:, None] * policy


def finite_horizon_values(dynamics: Dynamics, policy: Floats, r_pi: Floats, steps: int) -> Floats:
    """Return the expected undiscounted sum of ``r_pi`` over at most ``steps`` steps."""
    rows = PolicyRows.of(dynamics, policy)
    v: Floats = np.zeros(len(r_pi))
    for _ in range(steps):
        v, low, high, _ = rows.sweep(r_pi, 1.0, v)
        if low == high == 0:
            break
    return v


@non_allocating
def _lookahead(
    dynamics: Dynamics, rewards: Floats, v: Floats, gamma: float, q: Floats, start: int, stop: int
) -> None:
    indptr, targets, probabilities, _ = dynamics
    scattered = exceeds_cache(targets, len(q))
    for i in range(start, stop):
        pair = uint64(i)
        first = indptr[pair]
        last = indptr[pair + uint64(1)]
        if scattered:
            fetch(targets, probabilities, first + 160)
        q[pair] = rewards[pair] + gamma * dot(targets, probabilities, v, first, last)


@non_allocating
def _average(policy: Floats, table: Floats, out: Floats) -> None:
    for s in range(len(out)):
        total = 0.0
        for a in range(policy.shape[1]):
            total += policy[s, a] * table[s, a]
        out[s] = total
