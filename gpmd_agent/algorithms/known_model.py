"""The fastest way through the loop when the model is known: η = ∞, and rough evaluation."""

import math
from typing import NamedTuple

import numpy as np

from gpmd_agent.algorithms.certificate import Certificate, backup, from_residuals, rounding
from gpmd_agent.algorithms.dual import Dual
from gpmd_agent.algorithms.loop import Iterate, descend
from gpmd_agent.evaluators.base import Estimate, Estimator
from gpmd_agent.evaluators.meter import Meter
from gpmd_agent.oracle import Choice
from gpmd_agent.problem import ModelProblem
from gpmd_envs.arrays import Floats
from gpmd_envs.chain import DENSE_STATES, Chain
from gpmd_envs.linear import iterate, lookahead

_PASSES, _ROUGH_ITERATIONS = 4, 60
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
        self.mixes_fast, self.thorough = True, len(guess) <= DENSE_STATES or problem.gamma == 1

    def estimate(self, choice: Choice, tau: float, iteration: int) -> Estimate:
        problem = self.problem
        v = self._values(choice, tau) if iteration else self.guess
        if not (iteration or v.any()):
            return Estimate(problem.rewards, v, math.nan)
        return Estimate(
            lookahead(problem.mdp.dynamics, problem.rewards, v, problem.gamma), v, math.nan
        )

    def _values(self, choice: Choice, tau: float) -> Floats:
        """Sweeps where the chain mixes fast. Elsewhere a few Gauss-Seidel passes, while the policy
        is still changing from one end of the model to the other; full solves if that drags on.
        """
        problem, policy, v = self.problem, choice.policy, self.guess
        dynamics, gamma = problem.mdp.dynamics, problem.gamma
        income = backup(choice, problem.rewards, tau)
        if self.mixes_fast:
            v, self.mixes_fast = iterate(dynamics, policy, income, gamma, v, self.tolerance)
            if self.mixes_fast:
                return v
            if self.tolerance > 1e-3 * np.ptp(income):
                # States not yet reached by the passes must not look good and lure the policy.
                v = np.full(len(v), income.min(initial=0.0) * problem.horizon)
        chain = Chain.of(dynamics, policy, gamma)
        if self.thorough:
            return chain.solve(income, v, self.tolerance)
        return chain.relax(income, v, _PASSES)


def optimize(problem: ModelProblem, tau: float, tol: float, guess: Floats | None = None) -> Optimum:
    """Run until the certificate reaches ``tol``, or rounding keeps it from falling further."""
    if not tau:  # Spares working out a penalty that is not charged.
        problem = problem.variant(problem.rewards, problem.oracle.terms.scaled(0))
    estimator = _RoughEstimator(problem, np.zeros(problem.mdp.n_states) if guess is None else guess)
    # The first estimate is of the guess, not of a policy, and η = ∞ forgets ξ: neither is needed.
    nothing = np.zeros((0, problem.mdp.n_actions))
    start = Iterate(0, Choice(nothing, nothing[:, 0], 0.0, 0), Dual(nothing), tau)
    horizon, record, peak, waited = problem.horizon, math.inf, 0.0, 0
    for number, choice, _, _, _, estimate in descend(
        estimator, start, math.inf, 0.1 * tol / horizon
    ):
        assert estimate is not None
        q, v = estimate.q, estimate.v
        own = backup(choice, q, tau)
        certificate, drift = from_residuals(problem, v, own, choice.gap)
        gap = certificate.gap
        if not math.isfinite(gap):
            raise ValueError("the values overflow; divide the rewards by a constant")
        waited += record <= gap and gap < 1e4 * (rounding(problem, q) + choice.gap * horizon)
        if gap <= tol or waited >= _PATIENCE:
            return Optimum(choice, q + drift, own + drift, certificate, number)
        # A gap that falls fast means that the policy is nearly final, and worth more work.
        wanted = gap * min(0.02, gap / record) if number > 1 else 0.02 * gap
        overdue = number > _ROUGH_ITERATIONS  # Rough steps might cycle, and exact ones cannot.
        estimator.guess, estimator.tolerance = own, max(0.2 * tol, wanted * (not overdue)) / horizon
        # A smooth policy settles early, and then only its values are left to crawl.
        estimator.thorough |= overdue or (tau > 0 and 0.6 * record < gap < 1e-4 * peak)
        record, peak = min(record, gap), max(peak, gap)
    raise AssertionError("the loop has no end")
