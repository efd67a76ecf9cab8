"""The Markov chain of one policy, and solvers for the values of a chain that mixes slowly."""

from typing import NamedTuple

import numpy as np
from numpy import uint64
from scipy import sparse
from scipy.linalg import solve_banded
from scipy.sparse.linalg import LinearOperator, bicgstab, spsolve

from gpmd_envs.numerics.arrays import ROUNDING, Array, Floats, Ints
from gpmd_envs.numerics.compiled import non_allocating, one_blas_thread
from gpmd_envs.numerics.dynamics import ONE, Dynamics, dot, in_use

# Up to this many states, a dense factorization is cheaper than a slowly converging iteration.
DENSE_STATES = 200
# A Gauss-Seidel pass reads stale values for the states that it has not reached yet. Over-relaxation
# assumes that these values will move by this fraction of the current state's update.
_OVER_RELAXATION = 0.7


class Chain(NamedTuple):
    """The matrix I − γP_π, stored as its diagonal and its negated off-diagonal entries.

    The entries next to the diagonal are stored in ``beside``, and all other entries in the
    compressed rows ``indptr``, ``targets`` and ``weights``. This lets a Gauss-Seidel pass hand a
    new value to the next state in a CPU register.
    """

    diagonal: Floats
    beside: Floats  # (2, S) The weights of states s − 1 and s + 1.
    indptr: Ints
    targets: Ints
    weights: Floats

    @classmethod
    def of(cls, dynamics: Dynamics, policy: Floats, gamma: float) -> "Chain":
        pairs = in_use(policy)
        states = len(policy)
        size = int((dynamics.indptr[pairs + 1] - dynamics.indptr[pairs]).sum())
        rows = np.zeros(states + 1, np.int64), np.empty(size, np.uint32), np.empty(size)
        chain = cls(np.empty(states), np.empty((2, states)), *rows)
        count = _merge(dynamics, pairs, policy.ravel(), float(gamma), chain, np.full(states, -1))
        return chain._replace(targets=chain.targets[:count], weights=chain.weights[:count])

    def relax(self, r_pi: Floats, v: Floats, passes: int = 1) -> Floats:
        """Return ``v`` moved towards the policy's values by symmetric Gauss-Seidel passes.

        Each pass goes down through the states and then back up, so that values propagate both to
        lower-numbered and to higher-numbered states.
        """
        gain = 1 / self.diagonal
        rounding = ROUNDING * np.abs(v).max()
        v = v.copy()
        for turn in range(2 * passes):
            if _pass(self, gain, r_pi, v, turn % 2 == 0)[1] <= rounding:
                break
        return v

    def over_relax(self, r_pi: Floats, v: Floats, passes: int, tolerance: float) -> Floats | None:
        """Improve ``v`` by successive over-relaxation, or return None if that seems to diverge.

        The method is not guaranteed to converge. Each of the ``passes`` goes through the states in
        one direction. Most passes run against the direction of the transitions, because values
        propagate that way. Where transitions go both ways, values spread slowly, as in a diffusion,
        so each update is multiplied by a relaxation factor above 1.
        """
        gain = np.empty(len(v))
        downward = _plan(self, gain)
        downs = min(max(round(downward * passes), 1), passes - 1)
        v = v.copy()
        totals = []
        for k in range(passes):
            down = (k + 1) * downs // passes > k * downs // passes
            total, largest = _pass(self, gain, r_pi, v, down)
            if largest <= tolerance:
                return v
            totals.append(total)
        return v if totals[-1] <= max(totals[: passes // 2]) else None

    def solve(self, r_pi: Floats, v: Floats, tolerance: float) -> Floats:
        """Solve for the policy's values, starting from the guess ``v``.

        The solver stops when the residual is within ``tolerance``, or is as small as rounding
        allows.
        """
        try:
            return self._solved(r_pi, v, tolerance)
        except np.linalg.LinAlgError:
            raise ValueError(
                "some policy leaves a set of states too rarely for floating point, so its total "
                "reward cannot be computed accurately; set such tiny transition probabilities to "
                "0, or use a gamma below 1 or a horizon"
            ) from None

    def _solved(self, r_pi: Floats, v: Floats, tolerance: float) -> Floats:
        size = len(v)
        zero = np.zeros(len(v))
        if not len(self.targets):  # The matrix is tridiagonal, as for a single queue.
            bands = np.roll(-self.beside[1], 1), self.diagonal, np.roll(-self.beside[0], -1)
            return solve_banded((1, 1), bands, r_pi, check_finite=False)
        if size <= DENSE_STATES:
            return np.asarray(np.linalg.solve(self._dense(), r_pi), float)
        # Run BiCGSTAB on the fixed-point equation of a Gauss-Seidel pass. Each restart begins from
        # the true residual of the original system.
        operator = LinearOperator((size, size), lambda x: x - self.relax(zero, x), dtype=float)
        for _ in range(6):
            residual = r_pi - self._times(v)
            worst = np.abs(residual).max()
            if worst <= max(tolerance, 8 * ROUNDING * np.abs(v).max()):
                return v
            wanted = max(0.3 * tolerance / worst, 1e-12)
            with one_blas_thread():
                step, _ = bicgstab(
                    operator, self.relax(residual / worst, zero), rtol=wanted, maxiter=200
                )
            if np.isfinite(step).all():
                v = v + worst * step
        return spsolve(self._matrix().tocsc(), r_pi)

    def visits(self, initial: Floats) -> Floats:
        """Return each state's expected discounted number of visits, starting from ``initial``."""
        return np.maximum(self._reversed().solve(initial, initial, 0.0), 0.0)

    def propagate(self, mass: Array) -> Floats:
        """Return ``mass`` · γP_π: the discounted probability mass on each state one step later."""
        near = np.roll(self.beside[1] * mass, 1) + np.roll(self.beside[0] * mass, -1)
        return (1 - self.diagonal) * mass + near + mass @ self._far()

    def _reversed(self) -> "Chain":
        far = sparse.csr_array(self._far().T)
        beside = np.array([np.roll(self.beside[1], 1), np.roll(self.beside[0], -1)])
        return Chain(
            self.diagonal,
            beside,
            far.indptr.astype(np.int64),
            far.indices.astype(np.uint32),
            far.data,
        )

    def _far(self) -> sparse.csr_array:
        return sparse.csr_array(
            (self.weights, self.targets.view(np.int32), self.indptr), (len(self.diagonal),) * 2
        )

    def _times(self, v: Floats) -> Floats:
        near = self.beside[0] * np.roll(v, 1) + self.beside[1] * np.roll(v, -1)
        return self.diagonal * v - near - self._far() @ v

    def _dense(self) -> Floats:
        states = np.arange(len(self.diagonal))
        matrix = np.diag(self.diagonal)
        matrix[states.repeat(np.diff(self.indptr)), self.targets] = -self.weights
        matrix[states[1:], states[:-1]] -= self.beside[0, 1:]
        matrix[states[:-1], states[1:]] -= self.beside[1, :-1]
        return matrix

    def _matrix(self) -> sparse.csr_array:
        bands = [-self.beside[0, 1:], self.diagonal, -self.beside[1, :-1]]
        return sparse.diags_array(bands, offsets=(-1, 0, 1), format="csr") - self._far()


@non_allocating
def _merge(
    dynamics: Dynamics, pairs: Ints, chances: Floats, gamma: float, chain: Chain, slot: Ints
) -> int:
    """Fill ``chain`` with each state's transition probabilities, averaged over its actions.

    ``pairs`` lists the state-action pairs that the policy may take, as sorted indices s·A + a.
    ``chances`` is the flattened policy.

    Each successor appears only once in a state's row of ``chain``. ``slot`` is scratch space that
    holds each successor's latest position in the compressed rows. Returns the number of entries in
    the compressed rows.
    """
    rows, successors, probabilities, _ = dynamics
    diagonal, beside, indptr, targets, weights = chain
    states = len(slot)
    actions = len(chances) // len(slot)
    count = 0
    i = uint64(0)
    for s in range(states):
        first = count
        stay = 0.0
        lower = 0.0
        higher = 0.0
        while i < len(pairs) and pairs[i] < (s + 1) * actions:
            pair = uint64(pairs[i])
            i = i + ONE
            chance = gamma * chances[pair]
            for k in range(uint64(rows[pair]), uint64(rows[pair + ONE])):
                target = np.int64(successors[k])
                weight = chance * probabilities[k]
                if target == states:
                    continue
                if -1 <= target - s <= 1:
                    lower += weight if target < s else 0.0
                    stay += weight if target == s else 0.0
                    higher += weight if target > s else 0.0
                elif slot[target] >= first:
                    weights[uint64(slot[target])] += weight
                else:
                    targets[uint64(count)] = target
                    weights[uint64(count)] = weight
                    slot[target] = count
                    count = count + 1
        diagonal[s] = 1 - stay
        beside[0, s] = lower
        beside[1, s] = higher
        indptr[s + 1] = count
    return count


@non_allocating
def _plan(chain: Chain, gain: Floats) -> float:
    """Set ``gain`` to each state's relaxation factor divided by its diagonal entry.

    Returns the fraction of states that move mostly to higher-numbered states, where a tie counts as
    one half. That fraction of the Gauss-Seidel passes should run from the highest-numbered state to
    the lowest.
    """
    diagonal, beside, indptr, targets, weights = chain
    onward = 0
    for s in range(len(diagonal)):
        lower = beside[0, s]
        higher = beside[1, s]
        back = 0.0
        forth = 0.0
        for k in range(uint64(indptr[s]), uint64(indptr[s + 1])):
            back += weights[k] if targets[k] < s else 0.0
            forth += weights[k] if targets[k] > s else 0.0
        gain[s] = 1 / (diagonal[s] - _OVER_RELAXATION * (min(lower, higher) + min(back, forth)))
        onward += int(higher + forth > lower + back) - int(higher + forth < lower + back)
    return 0.5 + 0.5 * onward / len(diagonal)


@non_allocating
def _pass(chain: Chain, gain: Floats, r_pi: Floats, v: Floats, down: bool) -> tuple[float, float]:
    """Add ``gain`` times the residual to each state's value in turn, updating ``v`` in place.

    Returns the sum of the absolute changes, and the largest absolute change.
    """
    diagonal, beside, indptr, targets, weights = chain
    behind = beside[int(down)]
    ahead = beside[1 - int(down)]
    last = uint64(len(v) - 1)
    stride = ~uint64(0) if down else uint64(1)  # Adding ~0 subtracts 1, by unsigned overflow.
    s = last if down else uint64(0)
    total = 0.0
    largest = 0.0
    previous = 0.0
    for _ in range(len(v)):
        old = v[s]
        following = s + stride
        residual = r_pi[s] - diagonal[s] * old + ahead[s] * v[min(following, last)]
        residual += dot(targets, weights, v, indptr[s], indptr[s + ONE])
        # The terms are grouped so that only one multiply-add waits for the previous state's value.
        v[s] = previous = gain[s] * behind[s] * previous + (gain[s] * residual + old)
        change = abs(previous - old)
        s = following
        total = total + change
        largest = max(largest, change)
    return total, largest
