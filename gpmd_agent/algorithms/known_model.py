"""The fastest way through the loop when the model is known: η = ∞, and rough evaluation."""

import math
from typing import NamedTuple

import numpy as np

from gpmd_agent.algorithms.certificate import Certificate, backup, from_residuals, rounding
from gpmd_agent.algorithms.dual import Dual
from gpmd_agent.algorithms.loop import Iterate, descend
from gpmd_agent.evaluators.base import Estimate, Estimator
from gpmd_agent.evaluators.exact import evaluate
from gpmd_agent.evaluators.meter import Meter
from gpmd_agent.oracle import Choice
from gpmd_agent.problem import ModelProblem
from gpmd_envs.arrays import Floats
from gpmd_envs.linear import lookahead

_PATIENCE = 10  # Iterations at the level of rounding that may pass without a better certificate.


class Optimum(NamedTuple):
    choice: Choice
    q: Floats
    v: Floats
    certificate: Certificate
    iterations: int


class _RoughEstimator(Estimator):
    """Evaluates each policy only as well as the next step can use. Theorem 2 allows that error,
    and the certificate holds for any v.
    """

    problem: ModelProblem

    def __init__(self, problem: ModelProblem, guess: Floats) -> None:
        super().__init__(problem, Meter(), 0)
        self.guess, self.tolerance = guess, math.inf

    def estimate(self, choice: Choice, tau: float, iteration: int) -> Estimate:
        problem, v = self.problem, self.guess
        if iteration:
            return evaluate(problem, choice, tau, v, self.tolerance)
        q = (
            lookahead(problem.mdp.dynamics, problem.rewards, v, problem.gamma)
            if v.any()
            else problem.rewards
        )
        return Estimate(q, v, math.nan)


def optimize(problem: ModelProblem, tau: float, tol: float, guess: Floats | None = None) -> Optimum:
    """Run until the certificate reaches ``tol``, or rounding keeps it from falling further."""
    estimator = _RoughEstimator(problem, np.zeros(problem.mdp.n_states) if guess is None else guess)
    # The first estimate is of the guess, not of a policy, and η = ∞ forgets ξ: neither is needed.
    nothing = np.zeros((0, problem.mdp.n_actions))
    start = Iterate(0, Choice(nothing, nothing[:, 0], 0.0, 0), Dual(nothing), tau)
    record, waited, previous = math.inf, 0, nothing
    for number, choice, _, _, _, estimate in descend(
        estimator, start, math.inf, 0.1 * tol / problem.horizon
    ):
        assert estimate is not None
        q, v = estimate.q, estimate.v
        own = backup(choice, q, tau)
        certificate = from_residuals(problem, v, own, own + choice.gap)
        stuck = (
            record <= certificate.gap < 1e4 * (rounding(problem, v) + choice.gap * problem.horizon)
        )
        record, waited = min(record, certificate.gap), waited + stuck
        low, high = (own - v).min(), (own - v).max()
        # Without endings, what the residuals have in common adds up to a known shift.
        drift = (problem.horizon - 1) * (low + high) / 2 if problem.mdp.dynamics.endless else 0.0
        if certificate.gap <= tol or waited >= _PATIENCE:
            return Optimum(choice, q + drift, own + drift, certificate, number)
        finished = np.array_equal(choice.policy, previous)
        estimator.guess, previous = own + drift, choice.policy
        estimator.tolerance = (
            0.2 * tol if finished else max(0.2 * tol, 0.02 * certificate.gap)
        ) / problem.horizon
    raise AssertionError("the loop has no end")
