"""GPMD's dual variable.

The paper's step is ξ ← (ξ + ηQ̂)/(1 + ητ), then π ← argmax ⟨ξ, p⟩ − h(p). But ξ grows without end
for τ = 0, and is undefined for η = ∞. So it is kept as ξ = precision·scores. The scores are then a
running average of the estimates, in reward units, and the precision tends to 1/τ.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpmd_agent.oracle import Choice, Oracle
from gpmd_agent.problems.base import Problem
from gpmd_envs.numerics.arrays import Floats, padded

_GREEDY = 1e200  # Beyond this a precision no longer changes the policy, and it could overflow.


@dataclass(frozen=True)
class Dual:
    scores: Floats
    precision: float = 0.0
    share: float = 1.0  # The weight of the newest estimate in the scores.

    @property
    def temperature(self) -> float:
        return 1 / self.precision if self.precision else 1.0

    @classmethod
    def start(cls, problem: Problem) -> tuple["Dual", Choice]:
        """ξ = 0 is a subgradient of h at its minimizer."""
        return cls(np.zeros(problem.oracle.shape)), problem.oracle.least_penalized()

    def step(self, q: Floats, policy: Floats, oracle: Oracle, eta: float, tau: float) -> "Dual":
        precision, share = advanced(self.precision, eta, tau)
        scores = q if share == 1 else (1 - share) * padded(self.scores, len(q)) + share * q
        return Dual(scores, precision, share)

    def choose(self, problem: Problem, eps_opt: float) -> Choice:
        """The paper's subproblem is the oracle's divided by ``share``, and so is its error."""
        choice = problem.oracle.maximize(
            problem.scores(self.scores), self.temperature, eps_opt * self.share
        )
        return choice._replace(gap=choice.gap / self.share)


def advanced(precision: float, eta: float, tau: float) -> tuple[float, float]:
    """The precision after a step, and the share of the new estimate."""
    if eta == math.inf:
        return 1 / tau if tau else math.inf, 1.0
    return min((precision + eta) / (1 + eta * tau), _GREEDY), eta / (precision + eta)
