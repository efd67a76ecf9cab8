"""Inventory with a lead time, where demand that cannot be met is lost (Zipkin, 2008)."""

import math

import numpy as np
from gymnasium.spaces import Box, Discrete

from gpmd_envs.checks import checked_number, require_count
from gpmd_envs.numerics.arrays import Array, Ints
from gpmd_envs.simulation.simulator import Simulator


class LostSales(Simulator):
    """The state is the stock, followed by the ``lead_time`` − 1 outstanding orders, oldest first.

    In each period an order is placed, and Poisson demand is met from stock or lost. Each unit left
    in stock costs ``holding_cost``, and each unit of lost demand costs ``penalty``. The two counts
    are in ``info["left"]`` and ``info["lost"]``. Then the oldest order arrives, and any stock above
    ``capacity`` is discarded. Each entry of the initial state is uniform on 0 to 7, clipped to the
    observation space.
    """

    def __init__(
        self,
        lead_time: int = 4,
        penalty: float = 4.0,
        holding_cost: float = 1.0,
        mean_demand: float = 5.0,
        max_order: int = 12,
        capacity: int = 100,
    ) -> None:
        self.lead_time = require_count("lead_time", lead_time)
        self.penalty = checked_number("penalty", penalty, 0, math.inf)
        self.holding_cost = checked_number("holding_cost", holding_cost, 0, math.inf)
        self.mean_demand = checked_number("mean_demand", mean_demand, 0, math.inf, "()")
        self.capacity = require_count("capacity", capacity)
        orders = require_count("max_order", max_order) + 1
        self._high = np.array([self.capacity] + [orders - 1] * (self.lead_time - 1))
        space = Box(0, self._high, dtype=np.int64)
        super().__init__(self._start, self._step, space, Discrete(orders))

    def _start(self, n: int, rng: np.random.Generator) -> Ints:
        return np.minimum(rng.integers(8, size=(n, self.lead_time)), self._high)

    def _step(
        self, states: Ints, orders: Ints, rng: np.random.Generator
    ) -> tuple[Ints, Array, bool, dict[str, Ints]]:
        surplus = states[:, 0] - rng.poisson(self.mean_demand, len(states))
        left = np.maximum(surplus, 0)
        lost = np.maximum(-surplus, 0)
        following = np.roll(states.ravel(), -1).reshape(states.shape)
        following[:, -1] = orders
        following[:, 0] = np.minimum(following[:, 0] + left, self.capacity)
        rewards = -self.holding_cost * left - self.penalty * lost
        return following, rewards, False, {"left": left, "lost": lost}
