"""What every kind of problem answers."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.problems.frame import Frame
from gpmd_agent.problems.goal import Goal
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.numerics.arrays import Bools, Floats, Ints, State, padded

_UNDISCOUNTED_SPAN = 100


class Stance(NamedTuple):
    """A policy on a problem's rows, and the scores that rank the actions which it never takes."""

    policy: Floats
    scores: Floats
    temperature: float = 0.0  # At which the oracle turns the scores into the policy.


class Offer(NamedTuple):
    """A policy in one state, with the hard rules there."""

    p: Floats
    lower: Floats
    upper: Floats
    place: str  # How messages refer to the state.


class Problem:
    """A problem whose states are all known in advance. Row s of a table is for state s."""

    model: TabularMDP | None = None  # Where it is known, and at hand.
    fingerprint: int | None = None  # Of that model, even if it is not at hand.
    tabular = True
    ready = True  # False if nothing can be learned until ``joined`` is given the environment.

    def __init__(self, frame: Frame, goal: Goal, available: Bools, terminal: Bools | None) -> None:
        self.frame, self.axes, self.goal, self.gamma = frame, frame.axes, goal, goal.gamma
        self.terms, self.available, self.terminal = goal.terms(frame.axes), available, terminal
        self.states = np.arange(len(available))
        self._oracle: Oracle | None = None
        self.revision = 0  # Counts the changes to the states and their masks.

    @property
    def oracle(self) -> Oracle:
        if self._oracle is None:
            self._oracle = self.oracle_for(self.states, self.available, self.terminal)
        return self._oracle

    @property
    def horizon(self) -> float:
        """An upper bound on the expected discounted length of an episode."""
        return 1 / (1 - self.gamma) if self.gamma < 1 else math.inf

    @property
    def span(self) -> float:
        """The steps to plan for: the horizon, or a guess where there is none."""
        return self.horizon if self.horizon < math.inf else _UNDISCOUNTED_SPAN

    def oracle_for(
        self, states: Ints, available: Bools | None = None, terminal: Bools | None = None
    ) -> Oracle:
        return self.goal.oracle_type.checked(self.terms, self.axes, states, available, terminal)

    def scores(self, held: Floats) -> Floats:
        """What the dual holds, as a table on the oracle's rows."""
        return padded(held, self.oracle.shape[0])

    def stance(self, policy: Floats, held: Floats, temperature: float) -> Stance:
        scores = self.scores(held)
        return Stance(self.conform(policy, scores), scores, temperature)

    def conform(self, policy: Floats, q: Floats | None) -> Floats:
        """``policy``, brought up to date with what has been learned of the states since."""
        return policy

    def tidy(self, q: Floats) -> Floats:
        """A copy of ``q`` for users: an unavailable action gets its state's lowest value."""
        if self.available.all():
            return q.copy()
        return np.where(
            self.available, q, q.min(-1, where=self.available, initial=np.inf)[..., None]
        )

    @property
    def playable(self) -> Bools:
        """The available actions of the rows that are not terminal."""
        terminal = self.oracle.terminal
        return self.available if terminal is None else self.available & ~terminal[:, None]

    def whole(self, table: Any) -> Any:
        """A copy of a table on the problem's rows, with a row for each of ``axes.states``."""
        return table.copy()

    def whole_policy(self, policy: Floats) -> Floats:
        return self.whole(policy)

    def offer(self, stance: Stance, key: Hashable, allowed: Bools) -> Offer:
        """What ``stance`` does on seeing ``key``, if only the ``allowed`` actions may be taken."""
        return self._offer_in(self.frame.observations.number(key), stance, allowed)

    def state(self) -> State:
        """What a saved agent holds of the problem."""
        flags = {"available": self.available, "terminal": self.terminal}
        return {**self.frame.state(), **flags, "fingerprint": self.fingerprint}

    def joined(self, env: Any) -> "Problem":
        """The problem, ready to go on in ``env``. Refuses an environment that does not fit."""
        self.frame = self.frame.joined(env)
        return self

    def _offer_in(self, row: int, stance: Stance, allowed: Bools) -> Offer:
        p, oracle = stance.policy[row], self.oracle
        if not allowed[oracle.upper[row] > 0].all():
            oracle = self.oracle_for(oracle.states[[row]], self._narrowed(row, allowed)[None])
            p, row = oracle.project(p[None], stance.scores[[row]])[0], 0
        return self._offered(p, oracle, row)

    def _narrowed(self, row: int, allowed: Bools) -> Bools:
        return allowed & self.available[row]

    def _offered(self, p: Floats, oracle: Oracle, row: int) -> Offer:
        place = self.axes.state(int(oracle.states[row]))
        return Offer(p, oracle.lower[row], oracle.upper[row], place)
