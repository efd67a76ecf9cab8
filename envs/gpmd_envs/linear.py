"""Linear algebra on sparse dynamics: expectations, policy values and occupancies.

Pair ``(s, a)`` is row ``s * A + a``. The end of an episode is the extra target ``S``, so the
kernels take value vectors with a zero appended and never branch on termination.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, spsolve

from gpmd_envs.arrays import Floats, Ints
from gpmd_envs.compiled import inlined, spread, summing

ROUNDING = float(np.finfo(np.float64).eps)
_DENSE_STATES = 200  # Up to here, a factorization is cheaper than a slowly converging iteration.


class Dynamics(NamedTuple):
    """Transition probabilities in compressed rows. A row that is short of 1 ends the episode."""

    indptr: Ints  # (S·A + 1,) int64
    targets: Ints  # (outcomes,) uint32
    probabilities: Floats  # (outcomes,)
    endless: bool  # No episode ever ends, so adding c to v adds exactly c to Pv.


def lookahead(dynamics: Dynamics, rewards: Floats, v: Floats, gamma: float) -> Floats:
    """Return Q = r + γPv. ``rewards`` is (S, A) and ``v`` is (S,)."""
    q, padded = np.empty(rewards.shape), np.append(v, 0.0)
    arguments = (dynamics, rewards.ravel(), padded, gamma, q.ravel())
    spread(lambda i, j: _lookahead(*arguments, i, j), q.size, dynamics.targets.size)
    return q


def average(policy: Floats, table: Floats) -> Floats:
    """Return ⟨π(s), table(s)⟩ for every state."""
    return np.einsum("sa,sa->s", policy, table)


def policy_values(
    dynamics: Dynamics,
    policy: Floats,
    income: Floats,
    gamma: float,
    guess: Floats | None = None,
    tolerance: float = 0.0,
) -> Floats:
    """Solve v = income + γ P_π v, to a residual of about ``tolerance`` or else of rounding.

    Plain sweeps are tried first, since they parallelize and suffice where the chain mixes fast.
    When they slow down, a factorization or a Krylov method takes over.
    """
    system = _System(dynamics, policy, gamma)
    v = np.zeros(len(income)) if guess is None else guess
    previous = np.inf
    while True:
        following = system.sweep(income, v)
        change = following - v
        low, high = change.min(), change.max()
        # Without endings the slowest mode is the constant one, and it can be summed in one go.
        drift = (low + high) / 2 if dynamics.endless else 0.0
        v = following + drift * gamma / (1 - gamma) if drift else following
        residual = max(high - drift, drift - low)
        enough = max(tolerance, 2 * ROUNDING * np.abs(v).max())
        if residual <= enough:
            return v
        if not residual < 0.7 * previous:
            return system.solve(income, v, enough)
        previous = residual


def relax(
    dynamics: Dynamics, policy: Floats, income: Floats, gamma: float, v: Floats, passes: int = 1
) -> Floats:
    """Move ``v`` towards the policy's values by Gauss-Seidel passes, up the states and back."""
    padded = np.append(v, 0.0)
    _gauss_seidel(dynamics, policy, gamma, income, padded, passes)
    return padded[:-1]


def occupancy(dynamics: Dynamics, policy: Floats, initial: Floats, gamma: float) -> Floats:
    """Return the expected discounted number of visits to each pair, (S, A)."""
    matrix = _System(dynamics, policy, gamma).matrix().T
    visits, failed = bicgstab(matrix, initial, rtol=1e-14, maxiter=500)
    if failed or not np.abs(matrix @ visits - initial).sum() < 1e-12:
        visits = spsolve(matrix.tocsc(), initial)
    return np.maximum(visits, 0.0)[:, None] * policy


def finite_horizon_values(dynamics: Dynamics, policy: Floats, income: Floats, steps: int) -> Floats:
    """Return the expected undiscounted sum of ``income`` over at most ``steps`` steps."""
    system, v = _System(dynamics, policy, 1.0), np.zeros(len(income))
    for _ in range(steps):
        v = system.sweep(income, v)
    return v


class _System(NamedTuple):
    """The matrix I − γP_π, applied straight from the model so that nothing is copied."""

    dynamics: Dynamics
    policy: Floats
    gamma: float

    def sweep(self, income: Floats, v: Floats) -> Floats:
        out, padded = np.empty(len(v)), np.append(v, 0.0)
        work = self.dynamics.targets.size / self.policy.shape[1] + self.policy.size
        spread(lambda i, j: _sweep(*self, income, padded, out, i, j), len(v), work)
        return out

    def relax(self, income: Floats, v: Floats) -> Floats:
        return relax(self.dynamics, self.policy, income, self.gamma, v)

    def matrix(self) -> sparse.csr_array:
        (states, actions), (indptr, targets, probabilities, _) = self.policy.shape, self.dynamics
        weights = np.repeat(self.policy.ravel(), np.diff(indptr)) * probabilities
        chain = sparse.csr_array(
            (weights, targets.astype(np.int64), indptr[::actions].copy()), (states, states + 1)
        )
        chain.eliminate_zeros()
        return sparse.eye_array(states, format="csr") - self.gamma * chain[:, :states]

    def solve(self, income: Floats, v: Floats, tolerance: float) -> Floats:
        size, zero = len(v), np.zeros(len(v))
        if size <= _DENSE_STATES:
            return np.asarray(np.linalg.solve(_dense(*self), income), float)
        # BiCGSTAB on the fixed-point equation of a Gauss-Seidel pass, restarted on true residuals.
        operator = LinearOperator((size, size), lambda x: x - self.relax(zero, x), dtype=float)
        for _ in range(6):
            residual = self.sweep(income, v) - v
            worst = np.abs(residual).max()
            if worst <= max(tolerance, 8 * ROUNDING * np.abs(v).max()):
                return v
            wanted = max(0.3 * tolerance / worst, 1e-12)
            step, _ = bicgstab(
                operator, self.relax(residual / worst, zero), rtol=wanted, maxiter=200
            )
            if np.isfinite(step).all():
                v = v + worst * step
        return spsolve(self.matrix().tocsc(), income)


@inlined
def expectation(indptr: Ints, targets: Ints, probabilities: Floats, pair: int, v: Floats) -> float:
    """Return (Pv)(pair), for a padded ``v``."""
    total = 0.0
    # Unsigned indices spare Numba its check for negative ones.
    for k in range(np.uint64(indptr[pair]), np.uint64(indptr[pair + 1])):
        total += probabilities[k] * v[targets[k]]
    return total


@inlined
def _following(
    indptr: Ints, targets: Ints, probabilities: Floats, policy: Floats, s: int, v: Floats
) -> float:
    """Return (P_π v)(s), skipping actions that are too unlikely to change a digit."""
    total, actions = 0.0, policy.shape[1]
    for a in range(actions):
        if policy[s, a] > 1e-20:
            total += policy[s, a] * expectation(indptr, targets, probabilities, s * actions + a, v)
    return total


@summing
def _lookahead(
    dynamics: Dynamics, rewards: Floats, v: Floats, gamma: float, q: Floats, start: int, stop: int
) -> None:
    indptr, targets, probabilities, _ = dynamics
    for pair in range(start, stop):
        q[pair] = rewards[pair] + gamma * expectation(indptr, targets, probabilities, pair, v)


@summing
def _sweep(
    dynamics: Dynamics,
    policy: Floats,
    gamma: float,
    income: Floats,
    v: Floats,
    out: Floats,
    start: int,
    stop: int,
) -> None:
    indptr, targets, probabilities, _ = dynamics
    for s in range(start, stop):
        out[s] = income[s] + gamma * _following(indptr, targets, probabilities, policy, s, v)


@summing
def _gauss_seidel(
    dynamics: Dynamics, policy: Floats, gamma: float, income: Floats, v: Floats, passes: int
) -> None:
    indptr, targets, probabilities, _ = dynamics
    states = len(income)
    for _ in range(passes):
        settled = True
        for turn in range(2 * states):
            s = min(turn, 2 * states - 1 - turn)
            value = income[s] + gamma * _following(indptr, targets, probabilities, policy, s, v)
            settled &= value == v[s]
            v[s] = value
        if settled:
            return


@summing
def _dense(dynamics: Dynamics, policy: Floats, gamma: float) -> Floats:
    indptr, targets, probabilities, _ = dynamics
    states, actions = policy.shape
    matrix = np.zeros((states, states + 1))
    for s in range(states):
        matrix[s, s] = 1.0
        for a in range(actions):
            if policy[s, a] > 0.0:
                for k in range(indptr[s * actions + a], indptr[s * actions + a + 1]):
                    matrix[s, targets[k]] -= gamma * policy[s, a] * probabilities[k]
    return matrix[:, :states]
