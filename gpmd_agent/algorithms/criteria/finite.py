"""The finite-horizon criterion: T decisions, followed by a final value for each state.

Backward induction runs one iteration of the mirror-descent loop for each decision, from the last
decision to the first.
"""

import math

import numpy as np
from scipy import sparse

from gpmd_agent.algorithms.criteria.discounted import Discounted, Occupancy
from gpmd_agent.algorithms.known_model import Optimum, blank_start, without_unused_penalty
from gpmd_agent.algorithms.loop import descend
from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.evaluators.shared.base import Estimate, Estimator, Lagrangian
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.policies.policy import TablePolicy
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.qfunctions.table import TableQ
from gpmd_agent.runs.step_counter import StepCounter
from gpmd_agent.sampling.base import Sampler
from gpmd_envs.checks import require_memory
from gpmd_envs.numerics.arrays import ROUNDING, Floats
from gpmd_envs.numerics.linear import average, lookahead
from gpmd_envs.progress import report_progress


class Finite(Discounted):
    """The finite-horizon criterion. Policies have the shape (T, S, A), and values (T, S)."""

    def __init__(self, problem: ModelProblem, tau: float, steps: int, final: Floats) -> None:
        super().__init__(problem, tau)
        require_memory(32.0 * steps * problem.rewards.size, f"a policy for {steps:,} steps")
        self.steps = steps
        self.final = final * ~problem.mdp.terminal

    def length(self) -> float:
        return float(np.sum(self.problem.gamma ** np.arange(self.steps)))

    def cheapest(self, cost: Floats, tol: float) -> Optimum:
        without_final = Finite(self.problem, 0.0, self.steps, 0 * self.final)
        return Discounted.cheapest(without_final, cost, tol)

    def occupancy(self, policy: Floats) -> Occupancy:
        mdp = self.problem.mdp
        visits = np.empty(policy.shape[:2])
        indptr, targets, probabilities, _ = mdp.dynamics
        moves = sparse.csr_array(
            (probabilities, targets.view(np.int32), indptr), (mdp.rewards.size, mdp.n_states + 1)
        )
        mass = mdp.initial
        for t, each in enumerate(policy):
            visits[t] = mass
            mass = self.problem.gamma * ((mass[:, None] * each).ravel() @ moves)[:-1]
        return Occupancy(visits, visits, float(mass @ self.final))

    def penalty(self, policy: Floats) -> Floats:
        return np.array(list(map(self.problem.oracle.penalty, policy)))

    def values(self, choice: Choice) -> tuple[Floats, Floats]:
        problem = self.problem
        q = np.empty(choice.policy.shape)
        v = np.empty(choice.penalty.shape)
        for t in reversed(range(self.steps)):
            later = v[t + 1] if t + 1 < self.steps else self.final
            q[t] = lookahead(problem.mdp.dynamics, problem.rewards, later, problem.gamma)
            v[t] = average(choice.policy[t], q[t]) - self.tau * choice.penalty[t]
        return q, v

    def _optimize(
        self, problem: ModelProblem, tau: float, tol: float, guess: Floats | None
    ) -> Optimum:
        shape = self.steps, *problem.mdp.shape
        gap = 0.0
        policy = np.empty(shape)
        q = np.empty(shape)
        v = np.empty(shape[:2])
        penalty = np.empty(shape[:2])
        problem = without_unused_penalty(problem, tau)
        estimator = _Backward(problem, self.final, shape)
        iterates = descend(
            estimator, blank_start(problem, tau), math.inf, 0.5 * tol / self.length()
        )
        for t, iterate in zip(reversed(range(self.steps)), iterates, strict=False):
            assert iterate.estimate is not None
            choice = iterate.policy.choice
            q[t] = iterate.estimate.q.table
            policy[t] = choice.policy
            penalty[t] = choice.penalty
            v[t] = choice.backup(q[t], tau)
            estimator.later = v[t]
            gap = problem.gamma * gap + choice.gap + ROUNDING * float(np.abs(v[t]).max())
            report_progress(f"{t:,} steps to go")
        certificate = Certificate(gap, 1.0, "backward induction in the known model")
        value = float(problem.mdp.initial @ v[0])
        return Optimum(Choice(policy, penalty, 0.0, 0), q, v, certificate, self.steps, value)


class _Backward(Estimator):
    """Computes the exact Q of one step from ``later``, the state values of the next step."""

    problem: ModelProblem

    def __init__(self, problem: ModelProblem, final: Floats, shape: tuple[int, ...]) -> None:
        """The problem's rewards are (S, A), or (T, S, A) if they differ between the steps."""
        super().__init__(Sampler(problem, StepCounter(), 0))
        self.later = final
        self.rewards = np.broadcast_to(problem.rewards, shape)

    def estimate(
        self, policy: TablePolicy, tau: float, iteration: int, lagrangian: Lagrangian
    ) -> Estimate:
        problem = self.problem
        rewards = self.rewards[-1 - iteration].copy()
        q = lookahead(problem.mdp.dynamics, rewards, self.later, problem.gamma)
        return Estimate(TableQ(q), self.later, math.nan)
