"""Inexact policy iteration, which evaluates each policy only as accurately as its update needs.

Theorem 2 allows an evaluation error, and the certificate holds for any v. So the heuristics here
affect how long a solve takes, and never whether its answer is right.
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

# The number of over-relaxed Gauss-Seidel passes for one policy. Without over-relaxation, half as
# many passes are made.
_PASSES = 10
# If the bound on the suboptimality (the gap) has not halved in this many iterations, every later
# policy is evaluated exactly. Inexact policy iteration might cycle, and exact policy iteration
# cannot.
_PATIENCE = 40

# After this many consecutive iterations in which the values converge slowly, the linear equations
# are solved directly.
_STALLS = 4
_SLACK = 1e-4  # The error allowed in the policy update, as a share of the last Bellman residual.
# An iteration counts as slow if the bound on the suboptimality stays above this share of its
# smallest earlier value.
_SLOW = 0.3


class InexactEstimator(Estimator):
    """Evaluates each policy with the cheapest of three methods that still makes progress.

    - Jacobi sweeps are used as long as the Markov chain mixes fast enough for them to converge.
    - Otherwise, value iteration in topological order, or else the heuristic ``warm_start``, gives
      the first values. A few Gauss-Seidel passes then suffice while changes of the policy are still
      spreading through the model.
    - Whenever the policy has settled and only its values are left to converge, the linear equations
      are solved.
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
        )  # None once Jacobi sweeps have failed to converge.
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
        """Choose the tolerance and the method for the next evaluation.

        Args:
            improved: (S,) The new policy's Bellman backup, which is the next guess of the values.
            gap: The current bound on the suboptimality.
            rate: The ratio of ``gap`` to the smallest earlier gap.
        """
        # A gap that falls fast means that the policy is nearly final, and worth more work
        # (the forcing term of Eisenstat and Walker, 1996).
        self._tolerance = max(self._finest, gap * min(0.1, rate**2) / self.problem.horizon)
        self._slack = _SLACK * min(gap, self._milestone) / self.problem.horizon
        self._guess = improved
        stalled = False
        # After solving the linear equations, go back to Gauss-Seidel passes if they help. The
        # following changes of the policy then cost far less to evaluate.
        if self._solving:
            self._solving = not self._passes_help
        elif self._row_cache is None and rate > _SLOW:
            choice, tau, q, v = self._last
            kept = choice.backup(q, tau)
            # The values have stalled if the gain from improving the policy is smaller than the
            # Bellman residual that remains in the old policy's values.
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
