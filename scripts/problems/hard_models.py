"""Models that mix slowly, for the benchmark. Each has an ending, so total reward is finite too."""

from typing import Any

import numpy as np
from scipy import sparse

from gpmd_envs import TabularMDP


def built(
    successors: Any, chances: Any, rewards: Any, goal: int | None, start: int | None = None
) -> TabularMDP:
    """``successors`` is (S, A, outcomes). The ``goal`` only loops to itself, for nothing."""
    states, actions, width = successors.shape
    rewards = np.array(np.broadcast_to(rewards, (states, actions)), float)
    if goal is not None:
        successors[goal] = goal
        rewards[goal] = 0.0
    places = np.arange(states * actions).repeat(width), successors.ravel()
    matrix = sparse.coo_array(
        (np.broadcast_to(chances, successors.shape).ravel(), places), (states * actions, states)
    )
    return TabularMDP(
        matrix, rewards, initial=None if start is None else np.arange(states) == start
    )


def slippery_grid(size: int, start: int | None = None) -> TabularMDP:
    """Each step costs 1 until the far corner, and goes sideways one time in five."""
    state, action, slip = np.indices((size**2, 4, 3))
    moves = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])[(action + slip - 1) % 4]
    successors = (np.stack(np.divmod(state, size), -1) + moves).clip(0, size - 1) @ [size, 1]
    return built(successors, [0.1, 0.8, 0.1], -1.0, size**2 - 1, start)


def tandem_queue(size: int) -> TabularMDP:
    """Two queues in a row, until both are empty. Either server may be hurried, at a cost."""
    state, _, event = np.indices((size**2, 3, 4))
    first, second = np.divmod(state, size)
    passed = (event == 1) & (first > 0) & (second < size - 1)
    first = first + (event == 0) - passed
    second = second + passed - (event == 2)
    successors = first.clip(0, size - 1) * size + second.clip(0, size - 1)
    chances = [[0.2, 0.25, 0.25, 0.3], [0.2, 0.45, 0.25, 0.1], [0.2, 0.25, 0.45, 0.1]]
    waiting = np.add(*np.divmod(np.arange(size**2), size))[:, None] / size
    return built(successors, chances, -waiting - [0, 0.2, 0.3], 0)


def inventory(size: int, orders: int = 6) -> TabularMDP:
    """Orders take three days. The state is the stock and the two orders on their way.

    The run is over once the shop is rid of all of them, so the task is to clear a surplus.
    """
    state, order, demand = np.indices((size * orders**2, orders, 5))
    stock, due, later = np.unravel_index(state, (size, orders, orders))
    left = np.maximum(stock + due - demand, 0)
    successors = np.ravel_multi_index(
        (left.clip(0, size - 1), later, order), (size, orders, orders)
    )
    chances = np.array([0.1, 0.2, 0.4, 0.2, 0.1])
    costs = 0.1 + left / size + 4 * np.maximum(demand - stock - due, 0) + 0.05 * order
    return built(successors, chances, -costs @ chances, 0)
