"""Optimism in the face of uncertainty: the best policy if each pair is as good as is plausible."""

import numpy as np

from gpmd_agent.oracle.form import Form, row, write_penalties
from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.oracle.separable import maximize, maximize_states
from gpmd_agent.oracle.tile import Tile
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_agent.sampling.counts import EmpiricalModel
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.numerics.dynamics import Dynamics, dot
from gpmd_envs.numerics.linear import average

_PSEUDO_COUNT = 0.5  # Of visits to each pair, with an outcome better than any seen.


def optimistic(
    model: EmpiricalModel,
    problem: TabularProblem,
    v: Floats,
    error: Floats,
    tau: float,
    last: Floats,
    passes: int,
) -> tuple[Floats, Floats]:
    """That policy and its values, after more ``passes`` from the ``last`` ones."""
    oracle, gamma, span = problem.oracle, problem.gamma, model.span(v)
    best = v.max(initial=0.0) + span
    # A pair that was hardly tried may lead to states with a higher reward at every step. That
    # bonus must outweigh a long and costly way there, but it falls fast with the visits.
    distant_reward = (
        problem.planning_horizon
        * (model.high - model.low or span)
        * _PSEUDO_COUNT
        / (_PSEUDO_COUNT + model.n)
    )
    dynamics, rewards = model.with_pseudo_counts(_PSEUDO_COUNT, best + distant_reward)
    rewards += error
    if tau and oracle.terms.custom:  # The compiled oracle sees a user's term by its tangent.
        rewards -= tau * _tangent(oracle)
    optimistic_v = np.full(len(rewards) + 1, best)
    optimistic_v[: len(last)], optimistic_v[-1] = last, 0.0
    form, plain = oracle.form, not tau and oracle.form.only_forbids
    tile = None if plain else Tile.empty(rewards.shape[1], 1)
    q = _iterate_values(
        dynamics, rewards, gamma, form, tile, tau, 1e-4 * span, passes, optimistic_v
    )
    return maximize(form, q, tau, 1e-4 * span)[0], optimistic_v[:-1]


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
    """Value iteration under the rules. Gauss-Seidel updates propagate optimistic values faster.

    Without a tile, a state is worth its best allowed action, and the oracle is not compiled in.
    """
    indptr, targets, probabilities, _ = dynamics
    states, actions = rewards.shape
    q = np.empty(rewards.shape)
    p, gap, penalty = np.empty((1, actions)), np.empty(1), np.zeros(1)
    for turn in range(passes):
        change = 0.0
        for i in range(states):
            s = i if turn % 2 else states - 1 - i
            for a in range(actions):
                pair = s * actions + a
                future = dot(targets, probabilities, v, indptr[pair], indptr[pair + 1])
                q[s, a] = rewards[s, a] + gamma * future
            if tile is None:
                value = -np.inf
                for a in range(actions):
                    if form.upper[row(form.upper, s), a]:
                        value = max(value, q[s, a])
            else:
                maximize_states(form, tau, tolerance, s, q[s : s + 1], p, gap, tile)
                if tau:
                    write_penalties(form, s, p, penalty)
                value = -tau * penalty[0]
                for a in range(actions):
                    value += p[0, a] * q[s, a]
            change, v[s] = max(change, abs(value - v[s])), value
        if change < tolerance:
            break
    return q
