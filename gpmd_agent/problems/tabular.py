"""Tabular problems, whose policy and Q-function are arrays with a row for each state."""

from collections.abc import Hashable, Sequence

import numpy as np

from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.problems.base import Distribution, Problem
from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.costs import Costs
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints, State
from gpmd_envs.numerics.compiled import kernel


class TabularProblem(Problem):
    """A problem whose states are all known in advance.

    Its policy and its Q-function are (S, A) arrays, in which row s belongs to state s.
    """

    def __init__(
        self, spaces: Spaces, objective: Objective, available: Bools, terminal: Bools | None
    ) -> None:
        super().__init__(spaces, objective)
        self.terms = self._terms()
        self.available = available
        self.terminal = terminal
        self.states = np.arange(len(available))
        self._oracle: Oracle | None = None

    @property
    def oracle(self) -> Oracle:
        if self._oracle is None:
            self._oracle = self.oracle_for(self.states, self.available, self.terminal)
        return self._oracle

    @property
    def playable(self) -> Bools:
        """(S, A) Whether each action is available. No action is available in a terminal state."""
        terminal = self.oracle.terminal
        return self.available if terminal is None else self.available & ~terminal[:, None]

    def oracle_for(
        self, states: Ints, available: Bools | None = None, terminal: Bools | None = None
    ) -> Oracle:
        oracle_type = self.objective.oracle_type
        return oracle_type.checked(self.terms, self.axes, states, available, terminal)

    def cost_tables(self, budgets: Sequence[Budget]) -> list[Floats | None]:
        """Return each budget's (S, A) cost table, or None for a cost that comes from ``info``."""
        tables = Costs(budgets, self.axes).tables(self.oracle.states)
        return [None if table is None else table * self.playable for table in tables]

    def extended(self, policy: Floats, q: Floats | None = None) -> Floats:
        """Return ``policy``, updated for the states and masks that were seen since it was made."""
        return policy

    def reported_q(self, q: Floats) -> Floats:
        """A copy of ``q`` for users: an unavailable action gets its state's lowest value."""
        if self.available.all():
            return q.copy()
        reported = np.array(q, float, order="C")
        _fill_unavailable(reported.reshape(-1, q.shape[-1]), np.ascontiguousarray(self.available))
        return reported

    def whole(self, table: Array) -> Array:
        """Return a copy of ``table`` that has a row for every state in ``axes.states``.

        Here that is a plain copy. A subclass whose tables hold only the visited states adds the
        rest.
        """
        return table.copy()

    def whole_policy(self, policy: Floats) -> Floats:
        return self.whole(policy)

    def look_up(self, policy: Floats, q: Floats, key: Hashable, allowed: Bools) -> Distribution:
        """Return the row of ``policy`` for an observation, projected onto the ``allowed`` actions.

        If the projection must move probability to actions that the policy never takes, ``q``
        decides which of them get it.
        """
        return self._masked_row(self.spaces.observations.number(key), policy, q, allowed)

    def row_of(self, key: Hashable) -> int | None:
        """Return an observation's row index in the policy and Q arrays, or None if it has none."""
        return self.spaces.observations.number(key)

    def state(self) -> State:
        flags = {"available": self.available, "terminal": self.terminal}
        return {**super().state(), **flags, "fingerprint": self.fingerprint}

    def _terms(self) -> Terms:
        return self.objective.terms(self.axes)

    def _masked_row(self, row: int, policy: Floats, q: Floats, allowed: Bools) -> Distribution:
        p = policy[row]
        oracle = self.oracle
        if allowed.any() and not allowed[oracle.upper[row] > 0].all():
            narrowed = self._narrowed(row, allowed)
            if not narrowed.any():
                place = self.axes.state(int(oracle.states[row]))
                raise ValueError(
                    f"the mask allows no action that is available in {place}; a mask must allow at "
                    "least one available action"
                )
            oracle = self.oracle_for(oracle.states[[row]], narrowed[None])
            p = oracle.project(p[None], q[[row]])[0]
            row = 0
        return Distribution(p, oracle.lower[row], oracle.upper[row])

    def _narrowed(self, row: int, allowed: Bools) -> Bools:
        return allowed & self.available[row]


@kernel
def _fill_unavailable(q: Floats, available: Bools) -> None:
    """Set each unavailable action's Q to the lowest Q of its state's available actions, in place.

    With a finite horizon of T steps, ``q`` has the shape (T·S, A), with S rows for each step.
    """
    for i in range(len(q)):
        s = i % len(available)
        lowest = np.inf
        for a in range(q.shape[1]):
            lowest = min(lowest, q[i, a] if available[s, a] else np.inf)
        for a in range(q.shape[1]):
            q[i, a] = q[i, a] if available[s, a] else lowest
