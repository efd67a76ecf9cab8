"""The regularizer h in the array form that the compiled kernels take, and its evaluation."""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64

from gpmd_agent.regularizers.tables import aligned
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.compiled import in_parallel, inlined, non_allocating

# Keeps a logarithm or a quotient finite.
TINY = 1e-300


class Form(NamedTuple):
    """A regularizer's coefficients, from ``Terms``, as plain arrays for the compiled kernels.

    The regularizer is the sum of a linear cost, J entropy terms and K log barriers, on action
    probabilities between ``lower`` and ``upper``. An axis of length ``rows`` has one row for each
    state, or a single row that all states share. ``cost``, ``lower`` and ``upper`` are (rows, A).
    """

    cost: Floats
    lower: Floats
    upper: Floats
    exponents: Floats  # (J,) The Tsallis exponent q of each entropy term. Shannon has q = 1.
    weights: Floats  # (rows, J) The weight of each entropy term.
    caps: Floats  # (K, rows, A) Each log barrier's caps on the action probabilities.
    cap_weights: Floats  # (K,) The weight of each log barrier.

    @classmethod
    def of(cls, terms: Terms, actions: int) -> "Form":
        def wide(table: Floats, rows: int = 1) -> Floats:
            shape = max(rows, len(table)), actions
            fits = table.shape == shape and table.flags.carray
            return table if fits else np.full(shape, table, float)

        caps = aligned(*(caps for _, caps in terms.barriers)) if terms.barriers else []
        rows = max(map(len, caps), default=1)
        return cls(
            wide(terms.cost),
            wide(terms.lower),
            wide(terms.upper),
            np.array(list(terms.powers), float),
            np.array([list(terms.powers.values())], float),
            np.array([wide(table, rows) for table in caps]).reshape(-1, rows, actions),
            np.array([weight for weight, _ in terms.barriers], float),
        )

    @property
    def only_forbids(self) -> bool:
        """Whether the hard rules only forbid actions, and set no other floors or caps."""
        # On a single row, count_nonzero takes a fifth of the time of any().
        count = np.count_nonzero
        return not count(self.lower) and count(self.upper) == count(self.upper >= 1)


def penalties(form: Form, policy: Floats) -> Floats:
    """Return the regularizer's penalty h(π(s)) for each state s."""
    out = np.zeros(len(policy))
    if form.exponents.size or form.cap_weights.size or np.count_nonzero(form.cost):
        policy = np.ascontiguousarray(policy)
        in_parallel(
            lambda i, j: write_penalties(form, i, policy[i:j], out[i:j]),
            len(policy),
            4 * policy.size,
        )
    return out


@non_allocating
def write_penalties(form: Form, first: int, policy: Floats, out: Floats) -> None:
    """Set ``out[i]`` to the regularizer's penalty for ``policy[i]`` in state ``first + i``."""
    states, actions = policy.shape
    for i in range(states):
        total = 0.0
        costs = row(form.cost, first + i)
        for a in range(actions):
            total += form.cost[costs, a] * policy[i, a]
        out[i] = total
    for j, q in enumerate(form.exponents):
        for i in range(states):
            total = 0.0
            for a in range(actions):
                p = policy[i, a]
                if q == 2:
                    total += p * (p - 1)
                elif p > 0:
                    total += p * deformed_log(math.log(p), q)
            out[i] += form.weights[row(form.weights, first + i), j] * total
    for k, weight in enumerate(form.cap_weights):
        for i in range(states):
            for a in range(actions):
                cap = form.caps[k, row(form.caps, first + i), a]
                if cap < np.inf:
                    out[i] -= weight * math.log(cap - policy[i, a])


@inlined
def row(table: Floats, s: int) -> np.uint64:
    """Return the row of ``table`` for state ``s``, which is 0 if all states share one row."""
    return uint64(min(s, table.shape[-2] - 1))


@inlined
def deformed_log(log_p: float, q: float) -> float:
    return log_p if q == 1 else math.expm1((q - 1) * log_p) / (q - 1)
