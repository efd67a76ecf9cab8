"""Optimistic exploration: the best policy if each action is as good as its data plausibly allow."""

from typing import Any

import numpy as np

from gpmd_agent.oracle.form import Form
from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.oracle.separable import best_value, maximize
from gpmd_agent.oracle.tile import Tile
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_agent.sampling.counts import EmpiricalModel
from gpmd_envs.numerics.arrays import Floats, padded
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.numerics.dynamics import Dynamics, dot
from gpmd_envs.numerics.linear import average

# Each state-action pair gets this many imaginary visits, whose outcome is better than any seen.
_PSEUDO_COUNT = 0.5
# The discount factor of the exploration policy that ``informative`` returns. That policy seeks the
# state-action pairs whose samples most reduce the variance of the cost estimates.
_INFORMATIVE_GAMMA = 0.98


def optimistic(
    model: EmpiricalModel,
    problem: TabularProblem,
    v: Floats,
    error: Floats,
    tau: float,
    last: Floats,
    passes: int,
) -> tuple[Floats, Floats]:
    """The optimistic policy and its values, after ``passes`` more passes of value iteration.

    ``last`` holds the previous optimistic values, which are the starting point. ``v`` holds the
    values of the policy being learned, and ``error`` each state-action pair's standard error.
    """
    oracle = problem.oracle
    gamma = problem.gamma
    span = model.span(v)
    best = v.max(initial=0.0) + span
    # A rarely tried state-action pair may lead to states with a higher reward at every step. Its
    # bonus must outweigh a long and costly path to the pair, but falls quickly with the visits.
    distant_reward = (
        problem.planning_horizon
        * (model.high - model.low or span)
        * _PSEUDO_COUNT
        / (_PSEUDO_COUNT + model.n)
    )
    dynamics, rewards = model.with_pseudo_counts(_PSEUDO_COUNT, best + distant_reward)
    rewards += error
    # The compiled code that maximizes over the action probabilities cannot call a regularizer that
    # the user wrote in Python. So that regularizer is replaced by its linear approximation, which
    # is subtracted from the rewards.
    if tau and oracle.terms.custom:
        rewards -= tau * _tangent(oracle)
    optimistic_v = np.full(len(rewards) + 1, best)
    optimistic_v[: len(last)] = last
    optimistic_v[-1] = 0.0
    form = oracle.form
    plain = not tau and oracle.form.only_forbids
    tile = None if plain else Tile.empty(rewards.shape[1], 1)
    q = _iterate_values(
        dynamics, rewards, gamma, form, tile, tau, 1e-4 * span, passes, optimistic_v
    )
    return maximize(form, q, tau, 1e-4 * span)[0], optimistic_v[:-1]


def informative(
    model: EmpiricalModel, problem: TabularProblem, influence: Any, last: Floats, passes: int
) -> tuple[Floats, Floats]:
    """Return the policy that lowers the variance of the cost estimates fastest, and its values.

    The (S, A) ``influence`` says how strongly each state-action pair's sampling noise affects the
    estimated cost of the budgets. With n samples of each pair, the variance of that estimate is Σ
    influence²/n. One more sample of a pair lowers the variance by about influence²/n², so that is
    the pair's reward here.

    The mean of this reward over all steps so far is subtracted from it. Otherwise the policy would
    avoid ending an episode, although sampling simply continues in the next episode.
    """
    gains = (padded(influence, len(model.n)) / model.divisor) ** 2
    gains = gains / max(np.vdot(model.n, gains) / model.n.sum(), 1e-300)
    dynamics = model.with_pseudo_counts(_PSEUDO_COUNT, 0.0)[0]
    form = problem.oracle.form
    v = padded(last, len(gains) + 1)
    gamma = _INFORMATIVE_GAMMA
    tile = None if form.only_forbids else Tile.empty(gains.shape[1], 1)
    q = _iterate_values(dynamics, gains - 1.0, gamma, form, tile, 0.0, 1e-3, passes, v)
    return problem.oracle.greedy(q), v[:-1]


def _tangent(oracle: Oracle) -> Floats:
    p = oracle.most_random()
    slope = np.where(p > 0, oracle.terms.custom_gradient(p, oracle.states), 0.0)
    return slope + (oracle.terms.custom_value(p, oracle.states) - average(p, slope))[:, None]


@kernel
def _iterate_values(
    dynamics: Dynamics,
    rewards: Floats,
    gamma: float,
    form: Form,
    tile: Tile | None,
    tau: float,
    tolerance: float,
    passes: int,
    v: Floats,
) -> Floats:
    """Run regularized value iteration under the hard rules, updating ``v`` in place. Return Q.

    Each state's update uses the newest values of the other states (Gauss-Seidel), which propagates
    the optimistic values faster than updating all states at once.
    """
    indptr, targets, probabilities, _ = dynamics
    states, actions = rewards.shape
    q = np.empty(rewards.shape)
    p = np.empty((1, actions))
    scratch = np.empty(1)
    for turn in range(passes):
        change = 0.0
        for i in range(states):
            s = i if turn % 2 else states - 1 - i
            for a in range(actions):
                pair = s * actions + a
                future = dot(targets, probabilities, v, indptr[pair], indptr[pair + 1])
                q[s, a] = rewards[s, a] + gamma * future
            value = best_value(form, tile, tau, tolerance, s, q[s : s + 1], p, scratch)
            change = max(change, abs(value - v[s]))
            v[s] = value
        if change < tolerance:
            break
    return q
