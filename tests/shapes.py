"""Models whose chains are hard in different ways, so that each of the linear solvers gets used."""

import numpy as np
from scipy import sparse

from gpmd_envs import TabularMDP


def model_of(successors, chances, rewards, terminal=()):
    """``successors`` is (S, A, outcomes)."""
    states, actions, width = successors.shape
    entries = np.broadcast_to(chances, successors.shape).ravel()
    places = np.arange(states * actions).repeat(width), successors.ravel()
    return TabularMDP(
        sparse.coo_array((entries, places), (states * actions, states)),
        np.broadcast_to(rewards, (states, actions)),
        terminal=np.isin(np.arange(states), terminal),
    )


def grid(side, goal, slip=0.1, ends=False, shuffled=False):
    state, action, outcome = np.indices((side**2, 4, 3))
    moves = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])[(action + outcome - 1) % 4]
    successors = (np.stack(np.divmod(state, side), -1) + moves).clip(0, side - 1) @ [side, 1]
    successors[goal] = goal
    names = np.random.default_rng(0).permutation(side**2) if shuffled else np.arange(side**2)
    costs = (np.arange(side**2) != names[goal])[:, None]
    chances = [slip, 1 - 2 * slip, slip]
    return model_of(names[successors][names.argsort()], chances, -1.0 * costs, [names[goal]] * ends)


def queue(length):
    state, _, outcome = np.indices((length, 3, 3))
    chances = [[served, 0.7 - served, 0.3] for served in (0.2, 0.35, 0.5)]
    costs = np.arange(length)[:, None] / 50 + [0, 0.05, 0.2]
    return model_of((state + outcome - 1).clip(0, length - 1), chances, -costs)


def ring(length):
    state, action, outcome = np.indices((length, 2, 2))
    rewards = np.random.default_rng(0).random((length, 2)) + np.sin(state[:, :, 0] / 20)
    return model_of((state + 1 + outcome + 7 * action) % length, 0.5, rewards)


def scattered(states, width, endings=0):
    rng = np.random.default_rng(width)
    successors = rng.integers(states, size=(states, 5, width))
    chances = rng.dirichlet(np.ones(width), (states, 5))
    return model_of(successors, chances, rng.normal(size=(states, 5)), range(endings))


SHAPES = {
    "grid": lambda: grid(25, 624),
    "grid, goal inside": lambda: grid(25, 310, ends=True),
    "grid, sure steps": lambda: grid(25, 24, slip=0.0, ends=True),
    "grid, very slippery": lambda: grid(25, 0, slip=0.3),
    "grid, states shuffled": lambda: grid(25, 0, shuffled=True),
    "queue": lambda: queue(500),
    "ring": lambda: ring(500),
    "one successor": lambda: scattered(500, 1),
    "two successors": lambda: scattered(500, 2),
    "rare endings": lambda: scattered(500, 10, endings=2),
}
