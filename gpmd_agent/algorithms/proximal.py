"""Lan's policy mirror descent (PMD), the paper's baseline.

    π ← argmax ⟨Q̂, p⟩ − τh(p) − KL(p ‖ π)/η

The proximal term is KL whatever the regularizer. It splits into entropy and a linear term, so
GPMD's oracle can solve this step too, to the same proven accuracy.
"""

from dataclasses import dataclass

import numpy as np

from gpmd_agent.algorithms.dual import Dual, advanced
from gpmd_agent.evaluators.shared.base import Estimate, Estimator
from gpmd_agent.oracle import Choice, Oracle
from gpmd_agent.policies.policy import NoTable, Policy
from gpmd_agent.problems.base import Problem
from gpmd_agent.qfunctions.table import TableQ
from gpmd_agent.regularizers.terms import ENTROPY, Terms
from gpmd_envs.numerics.arrays import Floats, padded

# Probabilities are clipped from below at this value before their logarithm is taken.
_UNDERFLOW = 1e-250


@dataclass(frozen=True)
class ProximalDual(Dual):
    """The state that policy mirror descent (PMD) carries from one iteration to the next.

    ``q`` is Q̂ + log(π)/η, where Q̂ is the estimated Q of the previous policy π, and η is the step
    size. The inherited ``precision`` does not enter the policy here. It only sets the default step
    size.
    """

    tau: float = 1.0
    inertia: float = 1.0  # 1/η

    @classmethod
    def start(cls, estimator: Estimator, eps_opt: float) -> tuple[Dual, Policy]:
        """Return the first dual variable and its policy, which minimizes h minus the entropy.

        The entropy keeps probabilities above zero, because PMD can never raise a zero probability.
        """
        try:
            dual = cls(TableQ(estimator.zero_q.table))
        except NoTable:
            raise ValueError(
                "algorithm='pmd' needs a table of states, so it cannot use a network; use "
                "algorithm='gpmd'"
            ) from None
        return dual, dual.policy(estimator.problem, 1e-12)

    def step(self, estimate: Estimate, policy: Policy, eta: float, tau: float) -> Dual:
        log_policy = self._log_policy(policy.choice.policy, policy.problem.oracle)
        scores = estimate.q.table + log_policy / eta
        return ProximalDual(
            TableQ(scores), advanced(self.precision, eta, tau)[0], 1.0, tau, 1 / eta
        )

    def policy(self, problem: Problem, eps_opt: float, choice: Choice | None = None) -> Policy:
        if choice is None:
            oracle = problem.oracle
            blend = oracle.with_terms(self._blend(oracle))
            choice = blend.maximize(padded(self.q.table, oracle.shape[0]), 1.0, eps_opt)
            choice = choice._replace(penalty=oracle.penalty(choice.policy))
        return super().policy(problem, eps_opt, choice)

    def _blend(self, oracle: Oracle) -> Terms:
        """Return the regularizer of the PMD step: τ·h(p) + Σ p·log(p)/η.

        The second term comes from the proximal term KL(p ‖ π)/η. The rest of the proximal term is
        linear in p, and is included in ``q``.
        """
        return oracle.terms.scaled(self.tau) + ENTROPY.scaled(self.inertia)

    def _log_policy(self, policy: Floats, oracle: Oracle) -> Floats:
        """log π, recovered from the optimality conditions where π itself has underflowed.

        Otherwise an action whose probability has underflowed could never become likely again, and
        PMD would stall.
        """
        states = oracle.shape[0]
        p = np.maximum(padded(policy, states), _UNDERFLOW)
        if not self.inertia:
            return np.log(p)
        terms = self._blend(oracle)
        slack = padded(self.q.table, states) - terms.gradient(p, oracle.states)
        # At the optimum, ``slack`` equals the Lagrange multiplier of Σp = 1 for every action whose
        # probability is strictly between its bounds. So the multiplier is read from the action that
        # is furthest from its bounds.
        room = np.minimum(p - oracle.lower, np.where(oracle.upper < 1, oracle.upper - p, 1.0))
        multiplier = np.take_along_axis(slack, room.argmax(axis=1)[:, None], axis=1)
        deeper = np.fmin(slack - multiplier, 0.0) / terms.powers[1.0]
        return np.log(p) + np.where((p == _UNDERFLOW) & (oracle.upper > 0), deeper, 0.0)
