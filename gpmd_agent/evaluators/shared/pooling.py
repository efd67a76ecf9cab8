"""A policy's values on the counts of all steps so far, and which actions are still in doubt."""

from typing import NamedTuple

import numpy as np

from gpmd_agent.evaluators.shared.base import Estimate
from gpmd_agent.evaluators.shared.counts import Empirical
from gpmd_agent.evaluators.shared.sharing import shared
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.problems.base import Problem
from gpmd_envs.numerics.arrays import Floats, padded
from gpmd_envs.numerics.chain import Chain
from gpmd_envs.numerics.linear import average, lookahead, policy_values

_UNSEEN = 0.1  # Of the task's scale: what one visit may have missed.
_SHARPNESS = 1.6
_LEAST_SHARE, _PLENTY = 0.04, 2000


class Doubt(NamedTuple):
    error: Floats  # (S, A) The standard error of one step's reward and successor.
    visits: Floats  # With those that its state's mean counts as.


def evaluate_on(
    model: Empirical,
    problem: Problem,
    choice: Choice,
    tau: float,
    last: Floats,
    passes: int | None,
    caution: float = 0.0,
) -> tuple[Estimate, Doubt]:
    """Some more ``passes`` from the ``last`` values, or else the exact ones.

    Each pair shares data with its state, and loses ``caution`` standard errors. Untried actions are
    left out of the values, and then ranked below every tried one. A state in which nothing was
    tried is worth as little as the worst state.
    """
    gamma, policy = problem.gamma, problem.conform(choice.policy, None)
    dynamics, rewards = model.shrunk(model.leak(gamma), 0.0)
    guess = padded(last, len(policy))
    paid, ahead = shared(model, guess, gamma)
    weights = (policy + 1e-30) * model.tried
    mass = weights.sum(axis=1)
    weights /= np.where(mass > 0, mass, 1.0)[:, None]
    ending = model.at_endings[1] * model.n / (model.n + model.leak(gamma))
    moves = ahead.of_policy(weights)
    rewards = paid.of_means(rewards - ending)
    idle = last.min(initial=0.0) * problem.playable.any(axis=1)
    error = np.sqrt(paid.noise / paid.visits + ahead.noise / ahead.visits) * model.tried
    rewards = rewards - caution * error
    income = np.where(mass > 0, average(weights, rewards) + average(moves, ending), idle)
    if tau:
        income -= tau * problem.oracle.penalty(policy) * (mass > 0)
    if passes is None:
        v = policy_values(dynamics, moves, income, gamma, guess)
    else:
        v = Chain.of(dynamics, moves, gamma).relax(income, guess, passes)
    q = rewards + ahead.of_means(lookahead(dynamics, ending, v, gamma))
    q[~model.tried & problem.playable] = q.min() - model.span(v)
    q *= problem.playable.any(axis=1, keepdims=True)
    return Estimate(q, v, float(model.initial @ v)), Doubt(error, ahead.visits)


def rivals(model: Empirical, estimate: Estimate, doubt: Doubt, policy: Floats) -> Floats:
    """Weights that take each action about as often as it could still be the best.

    Optimism alone samples the leader far more than its rivals, yet it is their difference
    that decides the policy.
    """
    q = np.where(model.tried, estimate.q, estimate.q.min())
    variance = doubt.error**2 + (_UNSEEN * model.span(estimate.v) / doubt.visits) ** 2
    leader = np.arange(len(q)), q.argmax(axis=1)
    odds = np.exp(
        -_SHARPNESS * (q[leader][:, None] - q) ** 2 / (variance + variance[leader][:, None])
    )
    # The proof needs some samples of every action, where a state has plenty to spare.
    odds += model.n < _LEAST_SHARE * (model.n.sum(axis=1, keepdims=True) - _PLENTY)
    return np.where(model.tried, np.maximum(odds, padded(policy, len(q))) + 1e-300, 10.0)
