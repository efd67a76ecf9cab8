"""A warm start for the optimal values of a model that mixes slowly."""

import numpy as np
from numpy import uint64

from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.compiled import in_parallel, non_allocating
from gpmd_envs.numerics.dynamics import ONE, Dynamics


def warm_start(dynamics: Dynamics, rewards: Floats, upper: Floats, gamma: float) -> Floats:
    """Guess the values from one ascending and one descending pass over the states.

    A pass assumes that each successor that it has not reached yet has the same value as the current
    state. So a goal's value crosses the whole model in one pass, if the states are numbered towards
    the goal or away from it. ``upper`` has the upper bound on each action's probability, which is
    zero for a forbidden action.
    """
    values = np.zeros((2, len(rewards) + 1))

    def passes(first: int, last: int) -> None:
        for way in range(first, last):
            _pass(dynamics, rewards, upper, gamma, values[way], bool(way))

    in_parallel(passes, 2, 2 * len(dynamics.targets))
    return values[:, :-1].max(axis=0)


@non_allocating
def _pass(
    dynamics: Dynamics, rewards: Floats, upper: Floats, gamma: float, v: Floats, down: bool
) -> None:
    indptr, targets, probabilities, _ = dynamics
    states, actions = rewards.shape
    for i in range(states):
        s = states - 1 - i if down else i
        best = -np.inf
        for a in range(actions):
            pair = uint64(s * actions + a)
            future = 0.0
            waiting = 0.0
            for k in range(uint64(indptr[pair]), uint64(indptr[pair + ONE])):
                reached = targets[k] > s if down else (targets[k] < s) | (targets[k] == states)
                future += probabilities[k] * v[targets[k]]  # v is 0 for states not yet reached.
                waiting += 0.0 if reached else probabilities[k]
            if upper[min(s, len(upper) - 1), a]:
                best = max(best, (rewards[s, a] + gamma * future) / (1 - gamma * waiting))
        v[s] = best
