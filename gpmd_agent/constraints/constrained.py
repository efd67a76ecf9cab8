"""Finds the best policy within budgets in a known model.

The method depends on whether the costs are summed over time in the same way as the reward.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpmd_agent.algorithms.criteria.average import Average
from gpmd_agent.algorithms.criteria.discounted import Discounted
from gpmd_agent.algorithms.criteria.finite import Finite
from gpmd_agent.algorithms.known_model import Optimum
from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.constraints.column_generation import ColumnGeneration
from gpmd_agent.constraints.local_search import LocalSearch, Point
from gpmd_agent.oracle import Choice
from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.criterion import Criterion, survival_of
from gpmd_envs.numerics.arrays import Floats

NO_PROOF = (
    "a budget is summed differently from the reward, so there is no proof that the policy is the "
    "best within the budget, and a policy that knows the time step may well be better"
)
# If an episode's cost exceeds this many times the scale of one step's cost, the episodes are taken
# never to end.
_ENDLESS = 1e7


def optimize_within(criterion: Discounted, tol: float, budgets: Sequence[Budget]) -> Optimum:
    if not budgets:
        return criterion.best(tol)
    problem = criterion.problem
    pers = [budget.per for budget in budgets]
    listed = problem.cost_tables(budgets)
    if any(table is None for table in listed):
        raise ValueError(
            "a model has no info dict to read a cost from; give the budget's cost as a table of "
            "states and actions"
        )
    tables = np.array(listed)
    limits = np.array([x.limit for x in budgets], float)
    if isinstance(criterion, Finite) and any(pers):
        return _over_horizon(criterion, tol, tables, limits, pers)
    if isinstance(criterion, Average) and "episode" in pers:
        raise ValueError('the long-run average has no episodes; give the budget per="step"')
    survival = survival_of(problem.time_limit, {})
    if isinstance(criterion, Average) or cost_criteria(budgets, problem.gamma, survival) is None:
        return ColumnGeneration(criterion, tables, limits).run(tol)
    cut = survival if ends_at_time_limit(budgets, problem.gamma) else None
    reward_sum = Criterion(problem.gamma, survival=cut)
    cost_sums = [reward_sum.of_cost(per, survival) for per in pers]
    search = LocalSearch(problem, criterion.tau, tables, cost_sums, limits, reward_sum)
    return _searched(criterion, tol, search)


def cost_criteria(
    budgets: Sequence[Budget], gamma: float, survival: Floats | None
) -> list[Criterion] | None:
    """How each budget is summed in a model, or None if all are summed as the reward is."""
    alike = (None, "episode") if gamma == 1 and survival is None else (None,)
    if all(budget.per in alike for budget in budgets):
        return None
    return [Criterion(gamma).of_cost(budget.per, survival) for budget in budgets]


def ends_at_time_limit(budgets: Sequence[Budget], gamma: float | None) -> bool:
    """Whether the reward must be summed only up to the environment's time limit.

    A per-episode budget stops counting costs at the time limit. If the undiscounted reward were
    summed beyond that limit, a policy would gain by putting off costly actions until their costs no
    longer count.
    """
    return gamma == 1 and any(budget.per == "episode" for budget in budgets)


def without_estimate(proof: Certificate) -> Certificate:
    """Add a note to a sample-based bound on the optimality gap, that it ignores the budgets.

    ``proof`` bounds the gap to the unconstrained optimum, so it holds under any budgets.
    """
    return replace(proof, basis=f"{proof.basis}; this bound ignores the budgets, since {NO_PROOF}")


def optimum_at(criterion: Discounted, point: Point, certificate: Certificate) -> Optimum:
    choice = Choice(point.policy, criterion.penalty(point.policy), 0.0, 0)
    q, v = criterion.values(choice)
    initial = criterion.problem.mdp.initial
    value = float(initial[initial > 0] @ v[initial > 0])
    return Optimum(choice, q, v, certificate, 0, value, point.spent, point.multipliers)


def _searched(criterion: Discounted, tol: float, search: LocalSearch) -> Optimum:
    """Solve by local search, unless the unconstrained optimum already keeps the budgets.

    The unconstrained optimum also bounds the gap of the search's result.
    """
    free = criterion.best(tol)
    point = search.exactly_at(free.choice.policy, 0 * search.limits)
    survival = search.reward_sum.survival
    if search.keeps(point) and survival is None:
        return free._replace(costs=point.spent, multipliers=point.multipliers)
    point = search.settled(search.run(tol), point)
    if not search.keeps(point):
        i = int(((point.spent - search.limits) / search.scales).argmax())
        if point.spent[i] > _ENDLESS * search.scales[i]:
            raise ValueError(
                f"episodes need not end here, so budget {i + 1} has no total; give it "
                'per="step", a horizon, or an environment with a time limit'
            )
        raise ValueError(
            f"no stationary policy was found that keeps budget {i + 1} within "
            f"{search.limits[i]:g}: the least cost found is {point.spent[i]:.8g}; raise the limit"
        )
    best = optimum_at(criterion, point, free.certificate)
    # The value and its upper bound are both summed only up to the time limit.
    if survival is not None:
        nothing = np.zeros(len(point.policy))
        free = Finite(criterion.problem, criterion.tau, len(survival), nothing).best(tol)
        best = best._replace(value=point.reward.total)
    gap = max(free.value + free.certificate.gap - best.value, 0.0)
    certificate = Certificate(gap, 1.0, f"the optimum without the budgets; {NO_PROOF}")
    return best._replace(certificate=certificate, iterations=free.iterations, is_local=True)


def _over_horizon(
    criterion: Finite, tol: float, tables: Floats, limits: Floats, pers: list[str | None]
) -> Optimum:
    """Solve a finite horizon with budgets that are per step or per episode.

    Such budgets are undiscounted. A finite-horizon policy knows the time, so each step's cost can
    be weighted to cancel that step's discount. A mean cost per step is within its limit if and only
    if the sum of cost − limit over the steps is at most 0.
    """
    problem = criterion.problem
    per_step = np.array([per == "step" for per in pers])
    discounts = problem.gamma ** np.arange(criterion.steps)
    if discounts[-1] < 1e-12:
        raise ValueError(
            f"at gamma {problem.gamma:g} the last of {criterion.steps:,} steps are discounted to "
            "almost zero, so they cannot be weighed against a budget; raise gamma, or shorten the "
            "horizon"
        )
    means = limits * per_step
    tables = tables - means[:, None, None] * problem.playable
    weights = np.array([1 / discounts if per else 0 * discounts + 1 for per in pers])
    search = ColumnGeneration(criterion, tables, limits - means, weights)
    best = search.run(tol)
    visits = criterion.occupancy(best.choice.policy).visits @ ~problem.mdp.terminal
    lengths = np.where(per_step, visits @ (1 / discounts), 1.0)
    return best._replace(costs=means + best.costs / lengths, multipliers=best.multipliers * lengths)
