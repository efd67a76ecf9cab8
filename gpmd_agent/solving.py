"""``solve``: the best policy under the rules, for a known model."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any
from warnings import warn

import numpy as np

from gpmd_agent.algorithms.budgets import Budget, optimize_within
from gpmd_agent.algorithms.certificate import Certificate
from gpmd_agent.algorithms.known_model import optimize
from gpmd_agent.problem import ModelProblem, checked_number, checked_tau
from gpmd_agent.regularizers import Regularizer
from gpmd_envs.arrays import Floats
from gpmd_envs.mdp import TabularMDP


@dataclass(frozen=True, eq=False)
class Solution:
    """A policy, its regularized values, and how far it can be from the best.

    Attributes:
        policy, q: (S, A). v: (S,). value: ``v`` from the start distribution.
        states, actions: The labels of the rows and the columns.
        costs: What the policy spends of each budget.
        shadow_prices: The value gained for each unit by which a budget's limit is raised.
    """

    policy: Floats = field(repr=False)
    q: Floats = field(repr=False)
    v: Floats = field(repr=False)
    value: float
    certificate: Certificate
    states: Sequence[Hashable] = field(repr=False)
    actions: Sequence[Hashable] = field(repr=False)
    iterations: int
    costs: Floats
    shadow_prices: Floats


def solve(
    problem: TabularMDP | Any,
    regularizer: Regularizer | None = None,
    *,
    tau: float | None = None,
    gamma: float = 0.99,
    tol: float = 1e-8,
    budgets: Sequence[Budget] = (),
) -> Solution:
    """Find a policy whose certificate is at most ``tol``.

    Args:
        problem: A ``TabularMDP``, or an environment with a table, or its id.
        regularizer: The rules and penalties. With none, plain return is maximized.
        tau: The weight of the penalty.
        gamma: The discount. It may be 1 if every policy ends its episode.
        tol: In reward units. If rounding keeps the gap above it, a warning says so.
        budgets: Limits on expected discounted costs. The answer may then have to randomize.
    """
    tau, tol = checked_tau(regularizer, tau), checked_number("tol", tol, 0, math.inf, "()")
    budgets = [budgets] if isinstance(budgets, Budget) else list(budgets)
    if not all(isinstance(budget, Budget) for budget in budgets):
        raise TypeError("budgets must be a list of Budget(cost, limit)")
    mdp = problem if isinstance(problem, TabularMDP) else TabularMDP.from_env(problem)
    posed = ModelProblem(mdp, regularizer, gamma)
    if budgets:
        optimum, costs, prices = optimize_within(posed, tau, tol, budgets)
    else:
        optimum, costs, prices = optimize(posed, tau, tol), np.zeros(0), np.zeros(0)
    choice, q, v, certificate, iterations = optimum
    if certificate.gap > max(tol, 1e-8 * np.abs(v).max() if budgets else 0.0):
        warn(
            f"rounding stopped the gap at {certificate.gap:.3g}, above tol={tol:g}; values reach "
            f"{np.abs(v).max():.3g}, so ask for a larger tol",
            stacklevel=2,
        )
    labels = mdp.states, mdp.actions
    value = float(mdp.initial @ v)
    return Solution(
        choice.policy, posed.tidy(q), v, value, certificate, *labels, iterations, costs, prices
    )
