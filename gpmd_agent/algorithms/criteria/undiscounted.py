"""Applies the effect of very many undiscounted Bellman backups in one solve.

With T as the undiscounted Bellman operator, solving v = T(γv + (1 − γ)h) applies about 1/(1 − γ)
backups to the values h. The equation is a discounted problem, so it is well posed whatever loops or
periods the model has.
"""

from typing import NamedTuple

from gpmd_agent.algorithms.known_model import optimize, without_unused_penalty
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.problems.known import ModelProblem
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.linear import lookahead


class Backup(NamedTuple):
    """State values, their greedy policy, and the residual of one more undiscounted backup."""

    v: Floats
    q: Floats
    choice: Choice
    residual: Floats
    iterations: int


def many_backups(
    problem: ModelProblem,
    tau: float,
    h: Floats,
    steps: float,
    accuracy: float,
    gain: Floats | float = 0.0,
) -> Backup:
    """Apply about ``steps`` undiscounted backups to the values ``h``.

    ``accuracy`` is the error that is allowed in the Bellman residual. ``gain`` is a guess at that
    residual, and serves as a warm start.
    """
    dynamics = problem.mdp.dynamics
    gamma = 1 - 1 / steps
    rewards = lookahead(dynamics, problem.rewards, h, 1 - gamma)
    best = optimize(problem.variant(rewards, gamma=gamma), tau, steps * accuracy, h + steps * gain)
    return step_from(problem, tau, best.v, accuracy)._replace(iterations=best.iterations)


def step_from(problem: ModelProblem, tau: float, v: Floats, accuracy: float) -> Backup:
    q = lookahead(problem.mdp.dynamics, problem.rewards, v, 1.0)
    choice = without_unused_penalty(problem, tau).oracle.maximize(q, tau, 0.1 * accuracy)
    return Backup(v, q, choice, choice.backup(q, tau) - v, 0)
