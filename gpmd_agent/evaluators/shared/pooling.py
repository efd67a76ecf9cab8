"""A policy's values on the counts of all steps so far, and which actions are still in doubt."""

import numpy as np

from gpmd_agent.evaluators.shared.base import Estimate
from gpmd_agent.evaluators.shared.counts import Empirical
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.problems.base import Problem
from gpmd_envs.numerics.arrays import Floats, padded
from gpmd_envs.numerics.chain import Chain
from gpmd_envs.numerics.linear import average, lookahead, policy_values


def evaluate_on(
    model: Empirical, problem: Problem, choice: Choice, tau: float, last: Floats, passes: int | None
) -> Estimate:
    """Some more ``passes`` from the ``last`` values, or else the exact ones.

    Untried actions are left out of the values, and then ranked below every tried one. A state
    in which nothing was tried is worth as little as the worst state.
    """
    gamma, policy = problem.gamma, problem.conform(choice.policy, None)
    dynamics, rewards = model.shrunk(model.leak(gamma), 0.0)
    weights = (policy + 1e-30) * model.tried
    mass = weights.sum(axis=1)
    weights /= np.where(mass > 0, mass, 1.0)[:, None]
    idle = last.min(initial=0.0) * problem.playable.any(axis=1)
    income = np.where(mass > 0, average(weights, rewards), idle)
    if tau:
        income -= tau * problem.oracle.penalty(policy) * (mass > 0)
    guess = padded(last, len(policy))
    if passes is None:
        v = policy_values(dynamics, weights, income, gamma, guess)
    else:
        v = Chain.of(dynamics, weights, gamma).relax(income, guess, passes)
    q = lookahead(dynamics, rewards, v, gamma)
    q[~model.tried & problem.playable] = q.min() - model.span(v)
    return Estimate(q, v, float(model.initial @ v))


def rivals(model: Empirical, estimate: Estimate, error: Floats, policy: Floats) -> Floats:
    """Weights that take each action about as often as it could still be the best.

    Optimism alone samples the leader far more than its rivals, yet it is their difference
    that decides the policy.
    """
    q = np.where(model.tried, estimate.q, estimate.q.min())
    doubt = error**2 + (0.2 * model.span(estimate.v) / model.divisor) ** 2
    leader = np.arange(len(q)), q.argmax(axis=1)
    odds = np.exp(-0.5 * (q[leader][:, None] - q) ** 2 / (doubt + doubt[leader][:, None]))
    return np.where(model.tried, np.maximum(odds, padded(policy, len(q))), 10.0)
