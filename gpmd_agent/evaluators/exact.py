"""Exact evaluation, which makes the loop the paper's Algorithm 1."""

import math
from dataclasses import dataclass

import numpy as np

from gpmd_agent.evaluators.shared.base import (
    DefaultLimits,
    Estimate,
    Estimator,
    Evaluator,
    Lagrangian,
)
from gpmd_agent.oracle import Choice
from gpmd_agent.policies.policy import TablePolicy
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.qfunctions.table import TableQ
from gpmd_agent.runs.step_counter import StepCounter
from gpmd_agent.sampling.base import Sampler
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.linear import lookahead, policy_values


@dataclass(frozen=True)
class Exact(Evaluator):
    """Solves the model's linear equations for Q, to rounding error. It samples nothing."""

    needs_model = True

    def start(self, problem: ModelProblem, counter: StepCounter, seed: int) -> Estimator:
        return ExactEstimator(problem, counter, seed)


class ExactEstimator(Estimator):
    problem: ModelProblem
    saved = ("guess",)

    def __init__(self, problem: ModelProblem, counter: StepCounter, seed: int) -> None:
        super().__init__(Sampler(problem, counter, seed))
        largest_value = max(map(abs, problem.mdp.reward_range)) * problem.planning_horizon
        self.limits = DefaultLimits(iterations=1000, gap=1e-11 * largest_value)
        self.guess = np.zeros(problem.mdp.n_states)
        self._last: tuple[Choice, float, Estimate] | None = None

    def estimate(
        self, policy: TablePolicy, tau: float, iteration: int, lagrangian: Lagrangian
    ) -> Estimate:
        estimate = self.estimate_without_sampling(policy, tau)
        self.guess = estimate.v
        return estimate

    def estimate_without_sampling(self, policy: TablePolicy, tau: float) -> Estimate:
        if self._last is None or self._last[0] is not policy.choice or self._last[1] != tau:
            q, v = exact_values(self.problem, policy.choice, tau, self.guess)
            estimate = Estimate(TableQ(q), v, float(self.problem.mdp.initial @ v), 0.0, 0.0)
            self._last = policy.choice, tau, estimate
        return self._last[2]


def exact_values(
    problem: ModelProblem, choice: Choice, tau: float, guess: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return Q = r + γPV and V = ⟨π, r⟩ − τh(π) + γP_πV. Q omits the first step's penalty."""
    # If an episode can last forever, a discount just below 1 keeps the equations solvable. It also
    # breaks the tie between an action that ends the episode and a loop back to the same state.
    mdp = problem.mdp
    gamma = problem.gamma if problem.horizon < math.inf else 1 - 1e-12
    r_pi = choice.backup(problem.rewards, tau)
    v = policy_values(mdp.dynamics, choice.policy, r_pi, gamma, guess)
    return lookahead(mdp.dynamics, problem.rewards, v, gamma), v
