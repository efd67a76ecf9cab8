"""The oracle for actions that are numeric amounts, which projects ξ onto the allowed amounts.

The allowed amounts form a convex set in each state.
"""

from dataclasses import dataclass

import numpy as np

from gpmd_agent.oracle.oracle import Choice
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.spaces.limits import Limits


@dataclass(frozen=True)
class ProjectionOracle:
    """Solves the policy update for actions that are vectors of d amounts, such as order sizes.

    For a vector of scores ξ, the update is the action a that maximizes ⟨ξ, a⟩ − ½‖a‖² within the
    state's limits. That is the Euclidean projection of ξ onto the allowed amounts.

    The class has the methods of ``Oracle``, with (n, d) amounts in the place of probabilities.
    """

    limits: Limits

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lower.shape

    @property
    def lower(self) -> Floats:
        return self.limits.low

    @property
    def upper(self) -> Floats:
        return self.limits.high

    @property
    def masks(self) -> Floats:
        return self.limits.tables

    def maximize(self, scores: Floats, temperature: float = 0.0, tolerance: float = 0.0) -> Choice:
        """Return the exact projection of ``scores``, with integer amounts rounded within limits."""
        return Choice(self.nearest(scores), self.penalty(scores), 0.0, 0)

    def nearest(self, amounts: Floats) -> Floats:
        return self.limits.actions(amounts)

    def penalty(self, amounts: Floats) -> Floats:
        return np.zeros(len(amounts))

    def least_penalized(self) -> Choice:
        return self.maximize(np.zeros(self.shape))

    def most_random(self) -> Floats:
        """The allowed amounts that are nearest to the middle of their ranges."""
        return self.nearest((self.lower + self.upper) / 2)

    def greedy(self, scores: Floats) -> Floats:
        """Return the allowed amounts nearest to ``scores``, which are fractions of each range."""
        return self.nearest(self.lower + scores * (self.upper - self.lower))

    def breach(self, amounts: Floats) -> float:
        """Return the largest amount by which ``amounts`` break a limit."""
        return float(self.limits.excess(amounts).max(initial=0.0))
