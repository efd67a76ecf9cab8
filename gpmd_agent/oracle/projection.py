"""The oracle for amounts: on their convex set, the best answer to ξ is its projection."""

from dataclasses import dataclass

import numpy as np

from gpmd_agent.oracle.oracle import Choice
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.play.limits import Limits


@dataclass(frozen=True)
class ProjectionOracle:
    """argmax ⟨ξ, a⟩ − ½‖a‖² within each state's limits. A ``Choice`` then holds (n, d) amounts."""

    limits: Limits

    def maximize(self, scores: Floats, temperature: float = 0.0, tolerance: float = 0.0) -> Choice:
        """It is exact, and whole amounts are rounded within the limits."""
        return Choice(self.limits.actions(scores), np.zeros(len(scores)), 0.0, 0)

    def least_penalized(self) -> Choice:
        return self.maximize(np.zeros(self.limits.low.shape))

    def breach(self, amounts: Floats) -> float:
        """How far they are outside the limits, at most."""
        return float(self.limits.excess(amounts).max(initial=0.0))
