"""The Markov chain of one policy, and the solvers for when it mixes slowly."""

from typing import NamedTuple

import numpy as np
from numpy import uint64
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, spsolve

from gpmd_envs.arrays import ROUNDING, Floats, Ints
from gpmd_envs.compiled import fused, kernel

NEGLIGIBLE = 1e-20  # An action less likely than this cannot change a digit of a value.
DENSE_STATES = 200  # Up to here, a factorization is cheaper than a slowly converging iteration.


class Dynamics(NamedTuple):
    """Transition probabilities in compressed rows. A row that is short of 1 ends the episode."""

    indptr: Ints  # (S·A + 1,) int64
    targets: Ints  # (outcomes,) uint32
    probabilities: Floats  # (outcomes,)
    endless: bool  # No episode ever ends, so adding c to v adds exactly c to Pv.


class Chain(NamedTuple):
    """The matrix I − γP_π, as its diagonal and the compressed rows of the rest, negated."""

    diagonal: Floats
    indptr: Ints
    targets: Ints
    weights: Floats

    @classmethod
    def of(cls, dynamics: Dynamics, policy: Floats, gamma: float) -> "Chain":
        return cls(*_merge(dynamics, policy, gamma))

    def relax(self, income: Floats, v: Floats, passes: int = 1) -> Floats:
        """Move ``v`` towards the values by Gauss-Seidel passes, each down the states and back up,
        so that news crosses a corridor either way.
        """
        _gauss_seidel(self, income, v := v.copy(), passes)
        return v

    def solve(self, income: Floats, v: Floats, tolerance: float) -> Floats:
        """The values, from the guess ``v``, to a residual of ``tolerance`` or else of rounding."""
        size, zero, matrix = len(v), np.zeros(len(v)), self._matrix()
        if size <= DENSE_STATES:
            return np.asarray(np.linalg.solve(matrix.toarray(), income), float)
        # BiCGSTAB on the fixed-point equation of a Gauss-Seidel pass, restarted on true residuals.
        operator = LinearOperator((size, size), lambda x: x - self.relax(zero, x), dtype=float)
        for _ in range(6):
            residual = income - matrix @ v
            worst = np.abs(residual).max()
            if worst <= max(tolerance, 8 * ROUNDING * np.abs(v).max()):
                return v
            wanted = max(0.3 * tolerance / worst, 1e-12)
            step, _ = bicgstab(
                operator, self.relax(residual / worst, zero), rtol=wanted, maxiter=200
            )
            if np.isfinite(step).all():
                v = v + worst * step
        return spsolve(matrix.tocsc(), income)

    def visits(self, initial: Floats) -> Floats:
        """The expected discounted number of visits to each state."""
        rest = sparse.csr_array(self._rest().T)
        reverse = Chain(
            self.diagonal, rest.indptr.astype(np.int64), rest.indices.astype(np.uint32), rest.data
        )
        return np.maximum(reverse.solve(initial, initial, 0.0), 0.0)

    def _rest(self) -> sparse.csr_array:
        return sparse.csr_array(
            (self.weights, self.targets.view(np.int32), self.indptr), (len(self.diagonal),) * 2
        )

    def _matrix(self) -> sparse.csr_array:
        return sparse.diags_array(self.diagonal, format="csr") - self._rest()


@kernel
def _merge(dynamics: Dynamics, policy: Floats, gamma: float) -> tuple[Floats, Ints, Ints, Floats]:
    """Add up each state's actions into one row, with each successor once."""
    rows, successors, probabilities, _ = dynamics
    (states, actions), size = policy.shape, 0
    for pair, p in enumerate(policy.reshape(-1)):
        size += (rows[pair + 1] - rows[pair]) * (p > NEGLIGIBLE)
    targets, weights = np.empty(size, np.uint32), np.empty(size)
    diagonal, indptr = np.ones(states), np.zeros(states + 1, np.int64)
    slot, count = np.full(states, -1), 0
    for s in range(states):
        for a in range(actions):
            if not policy[s, a] > NEGLIGIBLE:
                continue
            for k in range(uint64(rows[s * actions + a]), uint64(rows[s * actions + a + 1])):
                target, weight = successors[k], gamma * policy[s, a] * probabilities[k]
                if target == s:
                    diagonal[s] -= weight
                elif target == states:
                    pass
                elif slot[target] >= indptr[s]:
                    weights[uint64(slot[target])] += weight
                else:
                    slot[target], targets[uint64(count)], weights[uint64(count)] = (
                        count,
                        target,
                        weight,
                    )
                    count += 1
        indptr[s + 1] = count
    return diagonal, indptr, targets[:count], weights[:count]


@fused
def _gauss_seidel(chain: Chain, income: Floats, v: Floats, passes: int) -> None:
    diagonal, indptr, targets, weights = chain
    for turn in range(2 * passes):
        settled = True
        for i in range(len(v)):
            s = uint64(i if turn % 2 else len(v) - 1 - i)
            value = income[s]
            for k in range(uint64(indptr[s]), uint64(indptr[s + uint64(1)])):
                value += weights[k] * v[targets[k]]
            if diagonal[s] != 1:
                value /= diagonal[s]
            settled &= value == v[s]
            v[s] = value
        if settled:
            return
