"""What the problems share whose states are not all known in advance."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.problems.base import Problem
from gpmd_agent.problems.frame import Frame
from gpmd_agent.problems.goal import Goal
from gpmd_agent.regularizers.tables import Seen
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.numerics.arrays import Bools, Ints

UNNAMED = np.iinfo(np.int64).max  # A state that no table has a row for.


class UnlistedProblem(Problem):
    """A rule that is a function is only asked about the observations that come up.

    ``terms`` holds the other rules.
    """

    def __init__(self, frame: Frame, goal: Goal) -> None:
        fixed, self.functions = goal.split()
        super().__init__(frame, fixed, np.ones((0, len(frame.axes.actions)), bool), None)
        self.goal, self.observations = goal, frame.observations
        # One row for each row of the rules' tables, which checks them before the first step.
        states = np.arange(self.terms.rows)
        blank = self.terms.at(states).blank[:, 0] & (states >= 0)
        self.unmasked_oracle = super().oracle_for(states, terminal=blank)

    def oracle_for(
        self,
        states: Ints,
        available: Bools | None = None,
        terminal: Bools | None = None,
        observations: Sequence[Any] | None = None,
    ) -> Oracle:
        if not len(states) or (self.functions is None and observations is None):
            return super().oracle_for(states, available, terminal)
        axes, terms = self.axes, self.terms.at(states)
        observations = observations or [self.observations.value(s) for s in states.tolist()]
        seen = Seen(axes.states, axes.actions, axes.open, None, states, observations)
        terms += self.functions.terms(seen) if self.functions else Terms()
        oracle = self.goal.oracle_type.checked(
            terms, seen, np.arange(len(states)), available, terminal
        )
        oracle.states = states
        return oracle
