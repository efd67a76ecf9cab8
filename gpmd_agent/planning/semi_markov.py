"""Solves semi-Markov models, whose steps differ in duration, by reduction to ordinary MDPs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.planning.solution import Solution
from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.costs import Costs
from gpmd_agent.problems.criterion import Criterion, require_time
from gpmd_agent.regularizers.tables import Axes
from gpmd_envs.models.model import Model

# The maximum number of reward rates that are tried. Dinkelbach's method is a form of Newton's
# method, and usually needs only a few.
_MOST_RATES = 50
# The search for the rate ρ stops once the optimal gain of r − ρ·duration is below this share of the
# largest reward.
_SETTLED = 1e-10

# A function that solves a model for the objective in its keyword arguments. In this module, the
# argument ``solved`` is such a function that applies the user's rules, and the argument ``unruled``
# is one that applies no rules.
Solver = Callable[..., Solution]


def discounted(mdp: Model, solved: Solver, gamma: float, budgets: Sequence[Budget]) -> Solution:
    if gamma < 1 and any(budget.per for budget in budgets):
        raise ValueError(
            "with durations and a discount, a budget must be discounted alike, with the reward's "
            "gamma; leave per= out of the Budget, or use average=True"
        )
    if any(budget.per == "time" for budget in budgets):
        raise ValueError(
            'solve keeps a budget per="time" only in the long run; use average=True, or give the '
            'budget per="episode" or per="step"'
        )
    timed, own_gamma = mdp.discounted_by_time(gamma)
    solution = solved(timed, gamma=own_gamma, budgets=budgets)
    return replace(solution, _metadata=replace(solution._metadata, gamma=gamma))


def long_run(
    mdp: Any, axes: Axes, solved: Solver, unruled: Solver, budgets: Sequence[Budget]
) -> Solution:
    """Maximize the long-run reward per unit of time, by Dinkelbach's (1967) method.

    The optimal rate ρ is the rate at which the rewards r − ρ·duration have an optimal gain of zero.
    A cost per unit of time is within its limit if and only if cost − limit·duration has a mean of
    at most 0. Unlike uniformization, this method allows durations of zero, and rules on
    probabilities.
    """
    durations = mdp.durations
    tables = Costs(budgets, axes).tables(np.arange(mdp.n_states))
    by_time = np.array([budget.per in (None, "time") for budget in budgets], bool)
    by_step = [
        Budget(table - budget.limit * durations, 0.0, "step")
        if timed and table is not None
        else budget
        for budget, table, timed in zip(budgets, tables, by_time, strict=True)
    ]
    size = float(np.abs(mdp.rewards).max()) or 1.0
    rate = 0.0
    for _ in range(_MOST_RATES):
        solution = solved(
            mdp.with_rewards(mdp.rewards - rate * durations), average=True, budgets=by_step
        )
        pace = require_time(Criterion(average=True).exact_value(mdp, [solution.policy], durations))
        rate += solution.value / pace
        if abs(solution.value) <= _SETTLED * size + solution.certificate.gap:
            break
    limits = np.array([budget.limit for budget in budgets])
    return replace(
        solution,
        value=rate,
        certificate=_certificate(mdp, solution, unruled),
        costs=np.where(by_time, limits + solution.costs / pace, solution.costs),
        shadow_prices=np.where(by_time, 1.0, 1 / pace) * solution.shadow_prices,
    )


def _certificate(mdp: Any, last: Solution, unruled: Solver) -> Certificate:
    """Convert the gap per step of the last solve into a gap per unit of time.

    The gap is divided by a lower bound on the mean duration of a step under any policy.
    """
    quickest = float(mdp.durations[mdp.playable].min())
    if not quickest:
        hasty = unruled(mdp.with_rewards(-mdp.durations), average=True)
        quickest = -hasty.value - hasty.certificate.gap
    if quickest <= 0:
        return Certificate(math.inf, 1.0, "some policy lets no time pass in the long run")
    return Certificate(
        (last.certificate.gap + abs(last.value)) / quickest, 1.0, last.certificate.basis
    )
