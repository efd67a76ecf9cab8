"""Inexact policy iteration: each policy is evaluated only as well as the next step can use.

Theorem 2 allows that error, and the certificate holds for any v. So the rules of thumb here decide
how long a solve takes, and never whether its answer is right.
"""

import math

import numpy as np

from gpmd_agent.evaluators.shared.base import Estimate, Estimator, Lagrangian
from gpmd_agent.evaluators.shared.ordered import values_in_order
from gpmd_agent.kernels.warm_start import warm_start
from gpmd_agent.policies.policy import TablePolicy
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.qfunctions.table import TableQ
from gpmd_agent.runs.step_counter import StepCounter
from gpmd_agent.sampling.base import Sampler
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.chain import DENSE_STATES, Chain
from gpmd_envs.numerics.jacobi import RowCache
from gpmd_envs.numerics.linear import lookahead

# The over-relaxed Gauss-Seidel passes for one policy. Plain ones are half as many.
_PASSES = 10
_PATIENCE = 40  # Iterations for the gap to halve. Inexact steps might cycle, and exact ones cannot.

_STALLS = 4  # Iterations in a row in which the values converge slowly.
_SLACK = 1e-4  # The oracle's error, as a share of the last residual.
_SLOW = 0.3  # Of the gap, left after an iteration.


class InexactEstimator(Estimator):
    """Uses the cheapest of three methods that still makes progress.

    Jacobi sweeps serve where the chain mixes fast. Elsewhere value iteration in topological
    order, or else a warm start, gives the first values, and a few Gauss-Seidel passes do while the
    policy is still changing from one end of the model to the other. Whenever it has settled and
    only its values are left to converge, they are solved for.
    """

    problem: ModelProblem

    def __init__(self, problem: ModelProblem, tol: float, guess: Floats | None) -> None:
        super().__init__(Sampler(problem, StepCounter(), 0))
        states = problem.mdp.n_states
        self._guess = np.zeros(states) if guess is None else guess
        self._informed = bool(self._guess.any())
        self._finest = self._tolerance = 0.25 * tol / problem.horizon
        self._row_cache: RowCache | None = RowCache(
            problem.mdp.dynamics
        )  # None once sweeps have failed.
        self._passes_help = states > DENSE_STATES and problem.gamma < 1
        self._over_relaxing = True
        self._stalled = 0
        self._solving = not self._passes_help
        self._milestone = math.inf
        self._waited = 0
        self._slack = 0.0

    def estimate(
        self, policy: TablePolicy, tau: float, iteration: int, lagrangian: Lagrangian
    ) -> Estimate:
        problem = self.problem
        choice = policy.choice
        v = self._guess
        if iteration:
            v = self._values(choice.policy, choice.backup(problem.rewards, tau), tau)
        elif not v.any():
            return Estimate(TableQ(problem.rewards), v, math.nan)
        q = lookahead(problem.mdp.dynamics, problem.rewards, v, problem.gamma)
        self._last = choice, tau, q, v
        return Estimate(TableQ(q), v, math.nan, slack=self._slack)

    def go_on_from(self, improved: Floats, gap: float, rate: float) -> None:
        """Take note of the new policy's backup, of its gap, and of how fast the gap is falling."""
        # A gap that falls fast means that the policy is nearly final, and worth more work
        # (the forcing term of Eisenstat and Walker, 1996).
        self._tolerance = max(self._finest, gap * min(0.1, rate**2) / self.problem.horizon)
        self._slack = _SLACK * min(gap, self._milestone) / self.problem.horizon
        self._guess = improved
        stalled = False
        if self._solving:  # Passes adjust the policy to those values for far less.
            self._solving = not self._passes_help
        elif self._row_cache is None and rate > _SLOW:
            choice, tau, q, v = self._last
            kept = choice.backup(q, tau)
            # The new policy added less than the old one's values were still short of.
            stalled = bool((improved - kept).max() < np.ptp(kept - v) / 2)
        self._stalled = self._stalled + 1 if stalled else 0
        self._solving |= self._stalled >= _STALLS
        self._waited += 1
        if self._waited > _PATIENCE:
            self._tolerance = self._finest
            self._passes_help = False
            self._solving = True
        elif gap < self._milestone:
            self._milestone = gap / 2
            self._waited = 0

    def _values(self, policy: Floats, r_pi: Floats, tau: float) -> Floats:
        problem = self.problem
        v = self._guess
        if self._row_cache:
            v, done = self._row_cache.rows(policy).iterate(r_pi, problem.gamma, v, self._tolerance)
            if done:
                return v
            self._row_cache = None
            found = values_in_order(problem, tau, self._guess, self._finest)
            if found is not None:
                return found
            if not self._informed and self._passes_help:
                return warm_start(
                    problem.mdp.dynamics, problem.rewards, problem.oracle.form.upper, problem.gamma
                )
            v = self._guess if self._informed else v
        chain = Chain.of(problem.mdp.dynamics, policy, problem.gamma)
        if self._solving:
            return chain.solve(r_pi, v, self._tolerance)
        relaxed = (
            chain.over_relax(r_pi, v, _PASSES, self._tolerance) if self._over_relaxing else None
        )
        self._over_relaxing = relaxed is not None
        return chain.relax(r_pi, v, _PASSES // 2) if relaxed is None else relaxed
