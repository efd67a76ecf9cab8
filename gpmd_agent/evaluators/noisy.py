"""Exact evaluation with an error of a chosen size, for studying the error floor."""

import math
from dataclasses import dataclass

import numpy as np

from gpmd_agent.evaluators.exact import ExactEstimator
from gpmd_agent.evaluators.shared.base import (
    DefaultLimits,
    Estimate,
    Estimator,
    Evaluator,
    Lagrangian,
)
from gpmd_agent.policies.policy import TablePolicy
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.qfunctions.table import TableQ
from gpmd_agent.runs.step_counter import StepCounter
from gpmd_envs.checks import checked_number


@dataclass(frozen=True)
class Noisy(Evaluator):
    """Adds an error, uniform on ±``eps_eval``, to each entry of the exact Q.

    Args:
        eps_eval: The largest absolute error of an entry.
        fixed: If True, the errors are drawn once and reused. If False, they are drawn anew at each
            iteration.

    Raises:
        ValueError: If ``eps_eval`` is negative or not finite.
    """

    eps_eval: float
    fixed: bool = False
    needs_model = True

    def __post_init__(self) -> None:
        checked_number("eps_eval", self.eps_eval, 0, math.inf)

    def start(self, problem: ModelProblem, counter: StepCounter, seed: int) -> Estimator:
        return _NoisyEstimator(self, problem, counter, seed)


class _NoisyEstimator(ExactEstimator):
    def __init__(
        self, settings: Noisy, problem: ModelProblem, counter: StepCounter, seed: int
    ) -> None:
        super().__init__(problem, counter, seed)
        self.settings = settings
        self.limits = DefaultLimits(iterations=200)

    def estimate(
        self, policy: TablePolicy, tau: float, iteration: int, lagrangian: Lagrangian
    ) -> Estimate:
        exact = super().estimate(policy, tau, iteration, lagrangian)
        size = self.settings.eps_eval
        rng = np.random.default_rng([self.sampler.seed, 0 if self.settings.fixed else iteration])
        q = TableQ(exact.q.table + rng.uniform(-size, size, exact.q.table.shape))
        return exact._replace(q=q, eps_eval=size, standard_error=size / math.sqrt(3))
