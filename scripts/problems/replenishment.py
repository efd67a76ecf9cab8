"""Joint replenishment (Balintfy, 1964) with continuous amounts and fixed costs of ordering."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Dict, Discrete
from scipy import stats

from gpmd_envs import Quantities
from gpmd_envs.numerics.arrays import Floats
from scripts.problems.scored import Simulated, stock_cost

DELIVERY_COST, ITEM_COST, PENALTY = 60, 15, 9


class Joint(Simulated):
    """Items with backlog share a delivery, which has a fixed cost, as does each item in it.

    An order arrives at once, and a state is the stocks. The best cost is from value iteration.

    Args:
        means: The mean of each item's demand, which has a gamma distribution of shape 2.
    """

    runs, length, burn_in = 2000, 320, 64
    deterministic = False

    def __init__(self, means: Sequence[float] = (5, 3)) -> None:
        self.means = np.array(means, float)
        self.best = least_cost(means)

    def action_space(self) -> gym.Space:
        return Quantities(0, [80] * len(self.means))

    def start(self, n: int, rng: np.random.Generator) -> Floats:
        return rng.uniform(-1, 5, (n, len(self.means))) * self.means

    def step(self, stocks: Floats, action: Any, rng: np.random.Generator) -> tuple[Floats, Floats]:
        is_delivered, orders = self._delivery(action)
        stocks = stocks + orders - rng.gamma(2, self.means / 2, stocks.shape)
        by_item = stock_cost(stocks, PENALTY) + ITEM_COST * (orders > 0)
        return stocks, -by_item.sum(axis=1) - DELIVERY_COST * is_delivered

    def _delivery(self, action: Any) -> tuple[Any, Floats]:
        """Return whether a delivery is paid for, and the amounts that it brings."""
        return (action > 0).any(axis=1), action


class MixedJoint(Joint):
    """The same problem, whose action is a choice of whether to send a lorry, and the amounts."""

    def action_space(self) -> gym.Space:
        return Dict(lorry=Discrete(2), orders=super().action_space())

    def _delivery(self, action: Any) -> tuple[Any, Floats]:
        is_sent = action["lorry"] == 1
        return is_sent, action["orders"] * is_sent[:, None]


def least_cost(means: Sequence[float]) -> float:
    """Return the least cost of a period, by relative value iteration on a grid of half units."""
    grid = np.arange(-30, 60, 0.5)
    # A stock after demand is rounded to the nearest point of the grid.
    edges = np.concatenate([[-np.inf], grid[1:] - 0.25, [np.inf]])
    moves = [np.diff(stats.gamma.sf(grid[:, None] - edges, 2, scale=mean / 2)) for mean in means]
    costs = sum(stock_cost(stock, PENALTY) for stock in np.ix_(*[grid] * len(means)))
    values = np.zeros((len(grid),) * len(means))
    for _ in range(400):
        waiting = costs + values
        for chances in moves:  # Each product moves the first axis to the end.
            waiting = np.tensordot(waiting, chances, (0, 1))
        ordering = waiting
        for item in range(len(means)):
            best_above = np.flip(np.minimum.accumulate(np.flip(ordering, item), item), item)
            ordering = np.minimum(ordering, ITEM_COST + best_above)
        gains = np.minimum(waiting, DELIVERY_COST + ordering) - values
        values += 0.7 * (gains - gains.flat[0])  # Damping makes a periodic chain converge.
    return float(gains.mean())
