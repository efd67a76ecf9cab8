"""The policy that an agent with budgets hands out. The loop's iterate guides exploration."""

import numpy as np

from gpmd_agent.algorithms.budgets import optimize_within
from gpmd_agent.algorithms.keeping import Kept, keep_budgets
from gpmd_agent.algorithms.objectives.total import discounted_or_total
from gpmd_agent.algorithms.posterior import Posterior, problem_on
from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.evaluators.shared.base import Estimator
from gpmd_agent.evaluators.shared.sharing import Shared
from gpmd_agent.problems.budget import cost_tables
from gpmd_agent.problems.known import ModelProblem
from gpmd_envs.numerics.arrays import Floats


def kept_by(
    estimator: Estimator, tau: float, confidence: float
) -> tuple[Kept, Certificate | None] | None:
    """None until there is anything to go on. With a known model, there is a certificate too."""
    problem = estimator.problem
    steps = estimator.meter.steps
    budgets = estimator.problem.goal.budgets
    if not estimator.samples:
        assert isinstance(problem, ModelProblem)
        best = optimize_within(
            discounted_or_total(problem, tau), 1e-9 * (np.abs(problem.rewards).max() or 1), budgets
        )
        return Kept(
            best.choice.policy, best.q, best.costs, best.prices, 0 * best.q, True, steps
        ), best.certificate
    if (model := estimator.model()) is None or not model.tried.any():
        return None
    posterior, oracle = Posterior(model, problem.gamma), problem.oracle
    worst = min(model.low, 0.0) * problem.span - (model.high - model.low)
    rewards = np.where(
        model.tried,
        Shared.of(model.n, model.rewards, model.reward_variance).of_means(model.rewards),
        worst,
    )
    counted = problem_on(posterior.mdp(rewards, terminal=problem.terminal), oracle, problem.gamma)
    limits = np.array([budget.limit for budget in budgets], float)
    best, costs, shown = keep_budgets(
        counted, tau, posterior, cost_tables(problem, budgets), limits, confidence
    )
    toll = np.tensordot(best.prices, costs * model.tried, 1)
    return Kept(best.choice.policy, best.q, best.costs, best.prices, toll, shown, steps), None


def spent_by(estimator: Estimator) -> Floats:
    """Each budget's undiscounted cost over all the steps taken."""
    budgets = estimator.problem.goal.budgets
    if (model := estimator.model()) is None or not model.tried.any():
        return np.zeros(len(budgets))
    observed = iter(model.totals[3::2].sum(axis=1))
    tables = cost_tables(estimator.problem, budgets)
    return np.array(
        [next(observed) if table is None else np.vdot(model.n, table) for table in tables]
    )
