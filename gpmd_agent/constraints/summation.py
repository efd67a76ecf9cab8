"""How a budget's cost is summed over time, and its gradient by a stationary policy."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpmd_envs.checks import require_memory
from gpmd_envs.models.model import Model
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.chain import Chain
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.numerics.dynamics import Dynamics, dot
from gpmd_envs.numerics.linear import average, lookahead, policy_values

UNDISCOUNTED = 1 - 1e-10  # Keeps the equations well posed where an episode may never end.
_EVERYWHERE = 1e-9  # The share of the starts that gives unreached states a gradient too.


class Linearized(NamedTuple):
    total: float  # From the start.
    v: Floats  # (S,) The same from each state.
    visits: Floats  # (S,) The weight of each state's step in the total.
    gradient: Floats  # (S, A) Of the total, by the policy.


@dataclass(frozen=True, eq=False)
class Summation:
    """A discounted sum; a sum with the ``survival`` of each step as its weight; or a mean.

    For the mean ``per_step``, an episode that ends is followed by another.
    """

    gamma: float = UNDISCOUNTED
    survival: Floats | None = None
    per_step: bool = False

    @classmethod
    def of(cls, per: str | None, gamma: float, survival: Floats | None) -> "Summation":
        """``gamma`` is the reward's."""
        if per is None:
            return cls(min(gamma, UNDISCOUNTED))
        return cls(per_step=True) if per == "step" else cls(survival=survival)

    def visits(self, mdp: Model, policy: Floats, initial: Floats | None = None) -> Floats:
        initial = mdp.initial if initial is None else initial
        if self.survival is not None:
            return self.survival @ self._masses(mdp, policy, initial)
        visits = Chain.of(mdp.dynamics, policy, self.gamma).visits(initial) * ~mdp.terminal
        return visits / visits.sum() if self.per_step else visits

    def total(self, mdp: Model, policy: Floats, table: Floats) -> float:
        return float(self.visits(mdp, policy) @ average(policy, table))

    def linearized(self, mdp: Model, policy: Floats, table: Floats) -> Linearized:
        """By the policy gradient theorem (Sutton et al., 2000)."""
        initial = mdp.initial + _EVERYWHERE / mdp.n_states
        if self.survival is not None:
            masses, table = self._masses(mdp, policy, initial), np.ascontiguousarray(table)
            v, gradient = _backwards(mdp.dynamics, policy, table, self.survival, masses)
            return Linearized(float(mdp.initial @ v), v, self.survival @ masses, gradient)
        mean = self.total(mdp, policy, table) if self.per_step else 0.0
        table = table - mean * ~mdp.terminal[:, None]
        v = policy_values(mdp.dynamics, policy, average(policy, table), self.gamma)
        visits = self.visits(mdp, policy, initial)
        gradient = visits[:, None] * (lookahead(mdp.dynamics, table, v, self.gamma) - v[:, None])
        if self.per_step:
            return Linearized(mean, 0 * v, visits, gradient)
        return Linearized(float(mdp.initial @ v), v, visits, gradient)

    def _masses(self, mdp: Model, policy: Floats, initial: Floats) -> Floats:
        assert self.survival is not None
        steps = len(self.survival)
        require_memory(8.0 * steps * len(initial), f"a budget over episodes of {steps:,} steps")
        return _forwards(mdp.dynamics, np.ascontiguousarray(policy), initial, steps)


def survival_of(time_limit: float, endings: Mapping[tuple[int, bool], int]) -> Floats | None:
    """The chance that an episode is not truncated before each step, or None if none is.

    ``endings`` counts the episodes seen by their length, and whether they were truncated. This is
    the Kaplan-Meier estimate, in which those that terminated are censored.
    """
    longest = max((length for length, _ in endings), default=0)
    if (longest, True) not in endings:
        return np.ones(int(time_limit)) if time_limit < math.inf else None
    counts = np.zeros((2, longest + 1))
    for (length, truncated), count in endings.items():
        counts[int(truncated), length] = count
    at_risk = counts.sum(axis=0)[::-1].cumsum()[::-1] - counts[0]
    return np.cumprod(1 - counts[1] / at_risk)[:-1]


@kernel
def _forwards(dynamics: Dynamics, policy: Floats, initial: Floats, steps: int) -> Floats:
    """(steps, S): the chance of being in each state at each step."""
    (indptr, targets, probabilities, _), (states, actions) = dynamics, policy.shape
    masses = np.zeros((steps + 1, states + 1))
    masses[0, :states] = initial
    for t in range(steps):
        for s in range(states):
            for a in range(actions if masses[t, s] > 1e-200 else 0):
                mass = masses[t, s] * policy[s, a]
                for k in range(indptr[s * actions + a], indptr[s * actions + a + 1]):
                    masses[t + 1, targets[k]] += mass * probabilities[k]
    return masses[:steps, :states]


@kernel
def _backwards(
    dynamics: Dynamics, policy: Floats, table: Floats, survival: Floats, masses: Floats
) -> tuple[Floats, Floats]:
    """V at the first step, and the sum over the steps of their masses times their advantages."""
    (indptr, targets, probabilities, _), (states, actions) = dynamics, policy.shape
    later, v, q = np.zeros(states + 1), np.zeros(states + 1), np.empty(actions)
    gradient = np.zeros((states, actions))
    for t in range(len(survival) - 1, -1, -1):
        for s in range(states):
            v[s] = 0.0
            for a in range(actions):
                first, last = indptr[s * actions + a], indptr[s * actions + a + 1]
                q[a] = survival[t] * table[s, a] + dot(targets, probabilities, later, first, last)
                v[s] += policy[s, a] * q[a]
            for a in range(actions):
                gradient[s, a] += masses[t, s] * (q[a] - v[s])
        later, v = v, later
    return later[:states].copy(), gradient
