"""Undiscounted Bellman backups, very many at once.

Solving v = T(γv + (1 − γ)h) applies about 1/(1 − γ) steps to h. That is a discounted problem, so it
is well posed whatever loops or periods the model has.
"""

from typing import NamedTuple

from gpmd_agent.algorithms.known_model import optimize, without_unused_penalty
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.problems.known import ModelProblem
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.linear import lookahead


class Backup(NamedTuple):
    """Values, with the greedy choice for them and what one more undiscounted step adds."""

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
    """``accuracy`` is that of the residual, and ``gain`` a guess of it."""
    dynamics = problem.mdp.dynamics
    gamma = 1 - 1 / steps
    rewards = lookahead(dynamics, problem.rewards, h, 1 - gamma)
    best = optimize(problem.variant(rewards, gamma=gamma), tau, steps * accuracy, h + steps * gain)
    return step_from(problem, tau, best.v, accuracy)._replace(iterations=best.iterations)


def step_from(problem: ModelProblem, tau: float, v: Floats, accuracy: float) -> Backup:
    q = lookahead(problem.mdp.dynamics, problem.rewards, v, 1.0)
    choice = without_unused_penalty(problem, tau).oracle.maximize(q, tau, 0.1 * accuracy)
    return Backup(v, q, choice, choice.backup(q, tau) - v, 0)
