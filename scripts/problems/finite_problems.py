"""Simulators whose states can be listed, so that any policy has an exact value.

Each is one deterministic function of a state, an action and a draw from a few outcomes. That gives
both the simulator and the model. The learner sees only the first, as a ``Box`` of floats.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete
from scipy import sparse

from gpmd_agent import solve
from gpmd_envs import Simulator, TabularMDP
from gpmd_envs.numerics.arrays import Bools, Floats, Ints

# From (n, entries) states, n actions and n draws, to the next states, the rewards and the endings.
Move = Callable[[Ints, Ints, Ints], tuple[Ints, Floats, Bools]]


@dataclass(frozen=True)
class Finite:
    """Entry i of a state is a whole number below ``sizes[i]``. ``starts`` are equally likely."""

    sizes: tuple[int, ...]
    actions: int
    chances: Floats
    move: Move
    starts: Ints
    gamma: float

    def simulator(self) -> Simulator:
        sums = self.chances.cumsum()[:-1]

        def start(n: int, rng: np.random.Generator) -> Ints:
            return self.starts[rng.integers(len(self.starts), size=n)]

        def step(states: Floats, actions: Ints, rng: np.random.Generator) -> Any:
            return self.move(
                states.astype(int), actions, sums.searchsorted(rng.random(len(states)))
            )

        space = Box(0, np.array(self.sizes, np.float32))
        return Simulator(start, step, space, Discrete(self.actions))

    @cached_property
    def states(self) -> Ints:
        return np.indices(self.sizes).reshape(len(self.sizes), -1).T

    @cached_property
    def model(self) -> TabularMDP:
        """Its last state is the ending."""
        count = len(self.states)
        pairs = np.arange(count * self.actions)
        states = self.states[pairs // self.actions]
        shape = (count + 1) * self.actions, count + 1
        staying = np.arange(len(pairs), shape[0]), np.full(self.actions, count)
        moves = sparse.csr_array((np.ones(self.actions), staying), shape)
        rewards = np.zeros(shape[0])
        for draw, chance in enumerate(self.chances):
            following, earned, ends = self.move(states, pairs % self.actions, 0 * pairs + draw)
            targets = np.where(ends, count, self._numbers(following))
            moves += sparse.csr_array((np.full(len(pairs), chance), (pairs, targets)), shape)
            rewards[pairs] += chance * earned
        initial = np.bincount(self._numbers(self.starts), minlength=count + 1) / len(self.starts)
        terminal = np.arange(count + 1) == count
        return TabularMDP(
            moves, rewards.reshape(-1, self.actions), initial=initial, terminal=terminal
        )

    @cached_property
    def best(self) -> float:
        return solve(self.model, gamma=self.gamma).value

    def value(self, agent: Any) -> float:
        policy = self.model.uniform_policy()
        policy[:-1] = agent.action_probabilities(self.states.astype(np.float32))
        return float(self.model.initial @ self.model.values(policy, self.gamma))

    def share_of_best(self, agent: Any) -> float:
        """For costs too, this is 1 at the optimum and less below it."""
        return 1 - (self.best - self.value(agent)) / abs(self.best)

    def _numbers(self, states: Ints) -> Ints:
        return np.ravel_multi_index(tuple(states.T), self.sizes, mode="clip")


def overhaul() -> Finite:
    """Three parts wear at random, and a failure is dear. Replacing any has one fixed cost."""
    worn_out = 14
    jumps = np.indices((3, 3, 3)).reshape(3, -1).T
    chances = np.array([0.5, 0.4, 0.1])[jumps].prod(axis=1)

    def move(wear: Ints, action: Ints, draw: Ints) -> tuple[Ints, Floats, Bools]:
        replaced = action[:, None] >> np.arange(3) & 1
        wear = np.minimum(wear * (1 - replaced) + jumps[draw], worn_out)
        paid = (
            10.0 * replaced.any(axis=1) + replaced @ [2, 4, 7] + (wear == worn_out) @ [30, 40, 50]
        )
        return wear, -paid - 0.05 * wear.sum(axis=1), np.zeros(len(wear), bool)

    return Finite((worn_out + 1,) * 3, 8, chances, move, np.zeros((1, 3), int), 0.99)


def routing() -> Finite:
    """Each job goes to one of three queues with different speeds, or is turned away at a cost."""
    room = 15
    rates = np.array([0.46, 0.3, 0.16, 0.08])  # Of an arrival, and of each queue's service.

    def move(queues: Ints, action: Ints, event: Ints) -> tuple[Ints, Floats, Bools]:
        joined = (event == 0)[:, None] & (action[:, None] == np.arange(3)) & (queues < room)
        served = (event[:, None] == np.arange(1, 4)) & (queues > 0)
        turned_away = (event == 0) & ~joined.any(axis=1)
        paid = queues.sum(axis=1) + 40.0 * turned_away
        return queues + joined - served, -paid, np.zeros(len(queues), bool)

    return Finite((room + 1,) * 3, 4, rates, move, np.zeros((1, 3), int), 0.99)


def cargo() -> Finite:
    """Forty offers come one by one, each with a weight and a price. The hold takes 60 tonnes."""
    weight, price = np.indices((8, 6)).reshape(2, -1)
    chances = 0.6**price / (0.6**price).sum()

    def move(state: Ints, accept: Ints, offer: Ints) -> tuple[Ints, Floats, Bools]:
        room, left, tonnes, rate = (state + np.array([0, 1, 1, 1])).T
        loaded = tonnes * (accept == 1) * (tonnes <= room)
        following = np.column_stack(
            [room - loaded, (left - 2).clip(0), weight[offer], price[offer]]
        )
        return following, 1.0 * loaded * rate, left == 1

    starts = np.column_stack([np.full((48, 2), [60, 39]), weight, price])
    return Finite((61, 40, 8, 6), 2, chances, move, starts, 1.0)


PROBLEMS = {"overhaul": overhaul(), "routing": routing(), "cargo": cargo()}
