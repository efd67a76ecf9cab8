"""Two inventory problems, each with its usual rule, and the exact long-run cost of any policy."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from scipy import stats

from gpmd_envs import Quantities, Simulator
from gpmd_envs.numerics.arrays import Array, Floats, Ints

# The exact costs follow the distribution of the state for this many steps, which are whole weeks.
_SETTLING = 280


class JointOrders:
    """Three items share a delivery that costs 60, and each item in it costs 10 more.

    Orders arrive at once. A unit in stock costs 1 a period, and a unit of backlog costs 9.
    """

    DEMANDS = (2, 3, 4)  # The means of the Poisson demands.
    LEAST, MOST, LARGEST_ORDER = -12, 30, 24

    def simulator(self) -> Simulator:
        stocks = Box(self.LEAST, self.MOST, (3,), np.int64)
        orders = Quantities(0, [self.LARGEST_ORDER] * 3, integer=True)
        return Simulator(lambda n, rng: rng.integers(10, size=(n, 3)), self.step, stocks, orders)

    def ranges(self) -> dict[str, Any]:
        return {"reorder": (-8, [10] * 3), "join": (-5, [20] * 3), "level": (0, [30] * 3)}

    def step(self, stocks: Ints, orders: Ints, rng: np.random.Generator) -> tuple[Ints, Floats]:
        demands = rng.poisson(self.DEMANDS, stocks.shape)
        stocks = np.maximum(np.minimum(stocks + orders, self.MOST) - demands, self.LEAST)
        return stocks, -self._ordering(orders) - self._keeping(stocks)

    def can_order(self, stocks: Ints, reorder: Ints, join: Ints, level: Ints) -> Ints:
        """Balintfy's rule: one item at its reorder point calls a delivery, which low items join."""
        is_called: Any = (stocks <= reorder).any(axis=1)
        joins = is_called[:, None] & (stocks <= join)
        return joins * np.minimum(np.maximum(level - stocks, 0), self.LARGEST_ORDER)

    def cost(self, policy: Callable[[Ints], Ints]) -> float:
        size = self.MOST - self.LEAST + 1
        places = np.arange(size)
        stocks = np.indices((size,) * 3).reshape(3, -1).T + self.LEAST
        orders = policy(stocks)
        filled = np.minimum(stocks + orders, self.MOST) - self.LEAST
        after_delivery = np.ravel_multi_index(tuple(filled.T), (size,) * 3)
        sales = [stats.poisson.pmf(places[:, None] - places, mean) for mean in self.DEMANDS]
        for moves in sales:
            moves[:, 0] += 1 - moves.sum(axis=1)
        mass = np.full(len(stocks), 1 / len(stocks))
        for _ in range(_SETTLING):
            cube = np.bincount(after_delivery, mass, len(mass)).reshape((size,) * 3)
            for moves in sales:  # Each product moves the first axis to the end.
                cube = np.tensordot(cube, moves, (0, 0))
            mass = cube.ravel()
        return float(mass @ (self._ordering(orders) + self._keeping(stocks)))

    def _ordering(self, orders: Ints) -> Floats:
        items = np.count_nonzero(orders, axis=1)
        return 60.0 * (items > 0) + 10.0 * items

    def _keeping(self, stocks: Ints) -> Ints:
        return np.maximum(stocks, -9 * stocks).sum(axis=1)


class Platelets(gym.Env):
    """Platelets keep for three days, arrive the day after their order, and go out oldest first.

    A unit that expires costs 1, and a unit that is short costs 4. A mask forbids orders at
    weekends. An observation is the weekday, and the units that have one, two and three days left.
    """

    DEMANDS = (6.0, 5.0, 7.0, 5.0, 6.0, 2.5, 3.0)  # The Poisson means, from Monday on.
    WORKDAYS, MOST = 5, 20
    observation_space = MultiDiscrete([7] + [MOST + 1] * 3)
    action_space = Discrete(MOST + 1)
    MASKS = np.arange(MOST + 1) <= MOST * (np.arange(7)[:, None] < WORKDAYS)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, dict]:
        super().reset(seed=seed)
        self.state = 0, 0, 3, 8
        return np.array(self.state), {}

    def action_masks(self) -> Array:
        return self.MASKS[self.state[0]]

    def step(self, order: int) -> tuple[Array, float, bool, bool, dict[str, float]]:
        day, old, middle, fresh = self.state
        demand = int(self.np_random.poisson(self.DEMANDS[day]))
        expired = max(old - demand, 0)
        surplus = old + middle + fresh - demand
        older = min(middle, max(old + middle - demand, 0))
        self.state = (day + 1) % 7, older, min(fresh, max(surplus, 0)), int(order)
        short = max(-surplus, 0)
        return np.array(self.state), -expired - 4.0 * short, False, False, {"short": short}

    @classmethod
    def order_up_to(cls, observation: Ints, levels: Ints) -> int:
        day, *units = observation.tolist()
        return min(max(levels.item(day) - sum(units), 0), cls.MOST) if day < cls.WORKDAYS else 0

    @classmethod
    def observations_on(cls, day: int) -> Ints:
        units = np.indices((cls.MOST + 1,) * 3).reshape(3, -1).T
        return np.column_stack([np.full(len(units), day), units])

    @classmethod
    def costs(cls, policy: Callable[[Ints, Array], Ints]) -> tuple[float, float]:
        """The cost and the units short, a day, of ``policy(observations, masks)``."""
        old, middle, fresh = cls.observations_on(0)[:, 1:, None].transpose(1, 0, 2)
        demands = np.arange(30)
        surplus = old + middle + fresh - demands
        short = np.maximum(-surplus, 0)
        paid = np.stack([np.maximum(old - demands, 0) + 4 * short, short])
        kept = np.clip(old + middle - demands, 0, middle), np.clip(surplus, 0, fresh)
        days = []
        for day, mean in enumerate(cls.DEMANDS):
            orders = policy(cls.observations_on(day), np.tile(cls.MASKS[day], (len(old), 1)))
            following = np.ravel_multi_index((*kept, orders[:, None]), (cls.MOST + 1,) * 3)
            days.append((following.ravel(), stats.poisson.pmf(demands, mean)))
        mass = np.full(len(old), 1 / len(old))
        sums = []
        for following, chances in days * (_SETTLING // 14):
            sums.append(paid @ chances @ mass)
            mass = np.bincount(following, np.outer(mass, chances).ravel(), len(mass))
        cost, lacking = np.mean(sums[-7:], axis=0)
        return float(cost), float(lacking)
