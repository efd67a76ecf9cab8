"""How far a rollout estimate can be from the truth, and how many rollouts make that small."""

import math
from dataclasses import dataclass

import numpy as np

from gpmd_agent.certificates.intervals import bernstein
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_envs.numerics.arrays import Floats

_UNBOUNDED_HORIZON = 1000


@dataclass(frozen=True)
class ErrorModel:
    """The error bounds of one estimate. They hold together, over all states and pairs."""

    gamma: float
    longest: float  # 1/(1 − γ), or the longest expected episode.
    low: float  # The range of one step's reward, less the penalty.
    high: float
    log_risk: float  # Each mean gets two Hoeffding and four empirical Bernstein events.

    @classmethod
    def of(
        cls,
        problem: TabularProblem,
        penalty: Floats,
        rewards: tuple[float, float],
        confidence: float,
    ) -> "ErrorModel":
        low, high = rewards[0] - penalty.max(initial=0.0), rewards[1] - penalty.min(initial=0.0)
        if not (problem.model and problem.model.dynamics.endless):
            low, high = min(low, 0.0), max(high, 0.0)
        events = 6 * (len(problem.available) + problem.available.size)
        return cls(problem.gamma, problem.horizon, low, high, math.log(events / (1 - confidence)))

    @property
    def largest_value(self) -> float:
        return max(abs(self.low), abs(self.high)) * self.longest

    def bias(self, horizon: int) -> float:
        """What cutting rollouts after ``horizon`` steps can lose."""
        if self.longest == math.inf:
            return math.inf
        if self.gamma < 1:
            return self.largest_value * self.gamma**horizon
        # By Markov's inequality, every e·longest steps end all but 1/e of the episodes.
        return self.largest_value * math.exp(-(horizon // math.ceil(math.e * self.longest)))

    def horizon_for(self, fraction: float) -> int:
        """The shortest horizon whose bias is at most ``fraction`` of the largest value."""
        digits = max(-math.log(fraction), 1e-9)
        if self.longest == math.inf:
            return _UNBOUNDED_HORIZON
        if self.gamma == 1:
            return math.ceil(digits) * math.ceil(math.e * self.longest)
        return math.ceil(digits / -math.log(self.gamma)) if self.gamma else 1

    def return_range(self, horizon: int) -> float:
        steps = (1 - self.gamma**horizon) / (1 - self.gamma) if self.gamma < 1 else horizon
        return (self.high - self.low) * steps

    def deviation(self, variance: Floats, n: int, width: float) -> Floats:
        """The better of Hoeffding's bound and Maurer and Pontil's, for means of ``n`` draws."""
        hoeffding = width * math.sqrt(self.log_risk / (2 * n))
        if n == 1:
            return np.full(variance.shape, hoeffding)
        return np.minimum(bernstein(variance / n, n, width, self.log_risk), hoeffding)

    def plan(self, eps_eval: float, stages: int) -> tuple[int, int]:
        """The n and H that guarantee ``eps_eval`` when the errors of ``stages`` means add up."""
        if self.longest == math.inf:
            raise ValueError(
                "no number of rollouts guarantees eps_eval where nothing bounds the length of an "
                "episode; give rollouts and horizon, or a gamma below 1"
            )
        horizon = self.horizon_for(0.05 * eps_eval / max(self.largest_value, 1e-300))
        allowed = 0.95 * eps_eval / stages
        n = self.log_risk / 2 * (self.return_range(horizon + 1) / allowed) ** 2
        return max(1, math.ceil(min(n, 1e30))), horizon
