"""``solve``: the best policy under the rules, for a known model."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from warnings import warn

import gymnasium as gym
import numpy as np

from gpmd_agent.algorithms.budgets import Budget, optimize_within
from gpmd_agent.algorithms.known_model import optimize
from gpmd_agent.planning.solution import Solution, found
from gpmd_agent.problems.frame import Frame
from gpmd_agent.problems.goal import Goal, checked_tau
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.regularizers import Regularizer
from gpmd_envs.checks import checked_number
from gpmd_envs.mdp import TabularMDP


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
        problem: A ``TabularMDP``, a table of one, or an environment with a table, or its id.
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
    mdp, env = _model_in(problem)
    frame = None if env is None else Frame.of_env(env, listed=True)
    posed = ModelProblem(mdp, Goal(regularizer, gamma), frame)
    best = optimize_within(posed, tau, tol, budgets) if budgets else optimize(posed, tau, tol)
    if (gap := best.certificate.gap) > max(tol, 1e-8 * np.abs(best.v).max() if budgets else 0.0):
        warn(
            f"rounding stopped the gap at {gap:.3g}, above tol={tol:g}; values reach "
            f"{np.abs(best.v).max():.3g}, so ask for a larger tol",
            stacklevel=2,
        )
    # From an environment it predicts in that one's spaces, and from a model in its labels.
    solution = Solution(**found(posed, best))
    return solution if frame is None else solution._in(frame)


def _model_in(problem: Any) -> tuple[TabularMDP, Any]:
    """The model, and the environment that it came from, if any."""
    if isinstance(problem, TabularMDP):
        return problem, None
    if isinstance(problem, str) and not Path(problem).is_file():
        problem = gym.make(problem)
    if hasattr(problem, "step"):
        return TabularMDP.from_env(problem), problem
    return TabularMDP.from_table(problem), None
