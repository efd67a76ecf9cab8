"""Budgets for an agent that has a model, either known or estimated from transition counts.

The policy that the user gets is solved in that model. The mirror-descent loop's own policy uses the
same Lagrange multipliers, and guides the exploration.
"""

from collections.abc import Sequence

import numpy as np

from gpmd_agent.algorithms.criteria.total import discounted_or_total
from gpmd_agent.algorithms.known_model import Optimum
from gpmd_agent.algorithms.posterior import Posterior, problem_on
from gpmd_agent.constraints.base import BudgetReport, ConstrainedSolution, Constraints
from gpmd_agent.constraints.constrained import cost_criteria, optimize_within
from gpmd_agent.constraints.tightening import Tightening
from gpmd_agent.evaluators.shared.base import Lagrangian
from gpmd_agent.evaluators.shared.shrinkage import Shrinkage
from gpmd_agent.policies.policy import Policy, TablePolicy
from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.criterion import survival_of
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.runs.sums import Runs
from gpmd_agent.sampling.base import CountingSampler, Sampler
from gpmd_envs.numerics.arrays import Floats, State

# The linear program is first solved after this many steps.
_FIRST_STEPS = 1000
# The linear program is solved again whenever the step count has grown by this factor.
_GROWTH = 1.6


class LinearProgram(Constraints):
    def __init__(self, budgets: Sequence[Budget], confidence: float) -> None:
        self.budgets = budgets
        self.confidence = confidence

    @property
    def lagrangian(self) -> Lagrangian:
        found = self.solution
        if found is None:
            return Lagrangian()
        return Lagrangian(found.multipliers, found.cost_penalty, found.influence)

    @property
    def costs(self) -> Floats:
        return self.solution.costs if self.solution else np.full(len(self.budgets), np.nan)

    def update(self, sampler: Sampler, tau: float, final: bool, cost_runs: Sequence[Runs]) -> None:
        steps = sampler.counter.steps
        last = self.solution
        if not final and steps < _FIRST_STEPS:
            return
        if last and steps <= (1 if final else _GROWTH) * last.steps:
            return
        if isinstance(sampler, CountingSampler):
            self.solution = self._on_counts(sampler, tau) or last
        else:
            assert isinstance(sampler.problem, ModelProblem)
            best = optimize_known(sampler.problem, tau)
            # The solver raises an error if it cannot keep the limits, so any excess here is a
            # rounding error.
            costs = np.minimum(best.costs, [budget.limit for budget in self.budgets])
            found = best.choice.policy, best.q, costs, best.multipliers
            self.solution = ConstrainedSolution(*found, 0 * best.q, steps, 0.0, value=best.value)

    def final_policy(self, sampler: Sampler, policy: Policy) -> Policy:
        found = self.solution
        return TablePolicy.of(policy.as_table().problem, found.policy, found.q) if found else policy

    def report(self, sampler: Sampler) -> BudgetReport:
        multipliers = self.solution.multipliers if self.solution else np.nan * self.costs
        return BudgetReport(self.costs, multipliers, self._spent(sampler))

    def intervals(self, sampler: Sampler) -> Floats:
        found = self.solution
        if found is None:
            return np.tile([-np.inf, np.inf], (len(self.budgets), 1))
        return np.column_stack([found.costs - found.margins, found.costs + found.margins])

    def lacks_episodes(self, sampler: Sampler) -> bool:
        if not isinstance(sampler, CountingSampler) or sampler.problem.time_limit < np.inf:
            return False
        ends = sampler.model().at_endings[0].any() or sampler.endings
        return not ends and any(budget.per == "episode" for budget in self.budgets)

    def state(self) -> State:
        return {"solution": self.solution and self.solution._asdict()}

    def restore(self, state: State) -> None:
        self.solution = state["solution"] and ConstrainedSolution(**state["solution"])

    def _on_counts(self, sampler: CountingSampler, tau: float) -> ConstrainedSolution | None:
        problem = sampler.problem
        model = sampler.current_part(sampler.model())
        if not model.tried.any():
            return None
        posterior = Posterior(model, problem.gamma)
        worst = min(model.low, 0.0) * problem.planning_horizon - (model.high - model.low)
        shrunk = Shrinkage.of(model.n, model.rewards, model.reward_variance).of_means(model.rewards)
        mdp = posterior.mdp(np.where(model.tried, shrunk, worst), terminal=problem.terminal)
        survival = survival_of(problem.time_limit, sampler.endings)
        tightening = Tightening(
            problem_on(mdp, problem.oracle, problem.gamma),
            tau,
            posterior,
            problem.cost_tables(self.budgets),
            cost_criteria(self.budgets, problem.gamma, survival),
        )
        limits = np.array([budget.limit for budget in self.budgets], float)
        best, cost_penalty, margins, influence = tightening.run(limits, self.confidence)
        found = best.choice.policy, best.q, best.costs, best.multipliers
        steps = sampler.counter.steps
        return ConstrainedSolution(*found, cost_penalty, steps, margins, influence, best.value)

    def _spent(self, sampler: Sampler) -> Floats:
        if not isinstance(sampler, CountingSampler):
            return np.zeros(len(self.budgets))
        model = sampler.model()
        if not model.tried.any():
            return np.zeros(len(self.budgets))
        observed = iter(model.totals[3::2].sum(axis=1))
        tables = sampler.problem.cost_tables(self.budgets)
        return np.array([next(observed) if x is None else np.vdot(model.n, x) for x in tables])


def optimize_known(problem: ModelProblem, tau: float) -> Optimum:
    """The best policy within the problem's budgets, to about nine digits."""
    tol = 1e-9 * (np.abs(problem.rewards).max() or 1)
    return optimize_within(discounted_or_total(problem, tau), tol, problem.objective.budgets)
