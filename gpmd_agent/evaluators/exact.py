"""Exact evaluation, which makes the loop the paper's Algorithm 1."""

import math
from dataclasses import dataclass

import numpy as np

from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.certificates.from_model import certify
from gpmd_agent.evaluators.shared.base import Estimate, Estimator, Evaluator
from gpmd_agent.evaluators.shared.meter import Meter
from gpmd_agent.oracle import Choice
from gpmd_agent.problems.known import ModelProblem
from gpmd_envs.numerics.arrays import Floats, State
from gpmd_envs.numerics.linear import lookahead, policy_values


@dataclass(frozen=True)
class Exact(Evaluator):
    """Solves the model's linear equations for Q, to rounding error. It samples nothing."""

    needs_model = True

    def start(self, problem: ModelProblem, meter: Meter, seed: int) -> Estimator:
        return ExactEstimator(problem, meter, seed)


class ExactEstimator(Estimator):
    problem: ModelProblem
    samples = False
    default_iterations = 1000

    def __init__(self, problem: ModelProblem, meter: Meter, seed: int) -> None:
        super().__init__(problem, meter, seed)
        self.default_gap = 1e-11 * max(map(abs, problem.mdp.reward_range)) * problem.span
        self._guess = np.zeros(problem.mdp.n_states)
        self._last: tuple[Choice, float, Estimate] | None = None

    def estimate(self, choice: Choice, tau: float, iteration: int) -> Estimate:
        estimate = self.free_estimate(choice, tau)
        self._guess = estimate.v
        return estimate

    def free_estimate(self, choice: Choice, tau: float) -> Estimate:
        if self._last is None or self._last[0] is not choice or self._last[1] != tau:
            self._last = choice, tau, evaluate(self.problem, choice, tau, self._guess)
        return self._last[2]

    def certify(self, choice: Choice, policy: Floats, tau: float, guess: Floats) -> Certificate:
        estimate = self.free_estimate(choice, tau)
        return certify(self.problem, choice, estimate.q, estimate.v, tau)

    def state(self) -> State:
        return {"guess": self._guess}

    def restore(self, state: State) -> None:
        self._guess = state["guess"]


def evaluate(
    problem: ModelProblem,
    choice: Choice,
    tau: float,
    guess: Floats | None = None,
) -> Estimate:
    """V = ⟨π, r⟩ − τh(π) + γP_πV, and Q = r + γPV: the first step's penalty is not in Q."""
    # Where an episode can last forever, a trace of discount keeps the equations solvable, and
    # breaks the tie between a way out and a loop that leads back to it.
    mdp, gamma = problem.mdp, problem.gamma if problem.horizon < math.inf else 1 - 1e-12
    income = choice.backup(problem.rewards, tau)
    v = policy_values(mdp.dynamics, choice.policy, income, gamma, guess)
    q = lookahead(mdp.dynamics, problem.rewards, v, gamma)
    return Estimate(q, v, float(mdp.initial @ v), 0.0, 0.0)
