"""Four inventory problems from the literature, in which the action is one order from a list."""

from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from scipy import special, stats

from gpmd_envs.numerics.arrays import Array, Floats, Ints
from scripts.problems.scored import Simulated, stock_cost

# For each lead time, penalty and fixed cost, the best cost and the usual rule's.
FIXED_COST_FIGURES = {(2, 14, 5): (11.46, 11.62), (4, 4, 25): (15.572, 15.84)}


class UncertainPlatelets(Simulated):
    """Mirjalili's (2022) blood bank, as stated in viso_jax (Farrington et al., 2023).

    A unit arrives at once, with a random life of one to three days, and the oldest units go out
    first. An order costs 10, a missing unit 20, an expired unit 5, and a unit in stock 1. A state
    is the weekday, and the units with one and with two days left. The best cost is exact.
    """

    MOST = 20  # The largest order, the largest demand, and the largest stock of one age.
    # The negative binomial demand of each weekday.
    SIZES = np.array([3.5, 11, 7.2, 11.1, 5.9, 5.5, 2.2])
    MEANS = np.array([5.7, 6.9, 6.5, 6.2, 5.8, 3.3, 3.4])
    LIVES = special.softmax([0, 1, 0.5])  # The chances that a new unit lives 1, 2 and 3 days.
    best = 20.556

    def __init__(self) -> None:
        demands = stats.nbinom(self.SIZES, self.SIZES / (self.SIZES + self.MEANS))
        self._thresholds = demands.cdf(np.arange(self.MOST)[:, None]).T

    def action_space(self) -> Discrete:
        return Discrete(self.MOST + 1)

    def start(self, n: int, rng: np.random.Generator) -> Floats:
        days = rng.integers(7, size=n)
        return np.column_stack([days, rng.integers(5, size=(n, 2))]).astype(float)

    def step(self, states: Floats, orders: Ints, rng: np.random.Generator) -> tuple[Floats, Floats]:
        days = states[:, 0].astype(int)
        lives = self.LIVES.cumsum()[:-1].searchsorted(rng.random((len(states), self.MOST)))
        lives[np.arange(self.MOST) >= orders[:, None]] = -1  # These units were not ordered.
        stock = np.column_stack([(lives == life).sum(axis=1) for life in range(3)]).astype(float)
        stock[:, :2] = np.minimum(stock[:, :2] + states[:, 1:], self.MOST)

        demands = (self._thresholds[days] < rng.random((len(states), 1))).sum(axis=1)
        left = np.clip(stock.cumsum(axis=1) - demands[:, None], 0, stock)
        missing = np.maximum(demands - stock.sum(axis=1), 0)
        costs = 10 * (orders > 0) + 20 * missing + 5 * left[:, 0] + left.sum(axis=1)
        return np.column_stack([(days + 1) % 7, left[:, 1:]]), -costs


class FixedCost(Simulated):
    """Lost sales with a fixed cost of ordering (Bijvank, Bhulai and Huh, 2015).

    Demand is Poisson with a mean of 5. A state is the stock, followed by the orders on their way.
    The best cost is exact at lead time 2. At lead time 4, it is from a search in NimaMan/invman.

    Args:
        lead_time: The number of periods until an order arrives.
        penalty: The cost of a lost sale. A unit in stock costs 1 a period.
        fixed: The cost of placing an order.
    """

    def __init__(self, lead_time: int = 2, penalty: int = 14, fixed: int = 5) -> None:
        self.lead_time, self.penalty, self.fixed = lead_time, penalty, fixed
        self.best, self.rule = FIXED_COST_FIGURES[lead_time, penalty, fixed]

    def action_space(self) -> Discrete:
        return Discrete(31)

    def start(self, n: int, rng: np.random.Generator) -> Floats:
        return rng.integers(10, size=(n, self.lead_time)).astype(float)

    def step(self, states: Floats, orders: Ints, rng: np.random.Generator) -> tuple[Floats, Floats]:
        surplus = states[:, 0] - rng.poisson(5, len(states))
        following = np.column_stack([states[:, 1:], orders])
        following[:, 0] += np.maximum(surplus, 0)
        return following, -stock_cost(surplus, self.penalty) - self.fixed * (orders > 0)


class Trucks(Simulated):
    """Two items with backlog share full trucks (Vanvuchelen, Gijsbrechts and Boute, 2020).

    A truck holds six units and costs 75, and each item in an order costs 10. An action is one of
    the loads of up to two trucks, and a state is the two stocks. The best cost is exact.
    """

    LOADS = np.array([(first, total - first) for total in (0, 6, 12) for first in range(total + 1)])
    best = 64.918

    def action_space(self) -> Discrete:
        return Discrete(len(self.LOADS))

    def start(self, n: int, rng: np.random.Generator) -> Floats:
        return rng.integers(6, size=(n, 2)).astype(float)

    def step(
        self, stocks: Floats, choices: Ints, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        loads = self.LOADS[choices]
        stocks = stocks + loads - rng.integers([6, 4], size=stocks.shape)
        costs = 75 / 6 * loads + 10 * (loads > 0) + stock_cost(stocks, 19)
        return stocks, -costs.sum(axis=1)


class Forecast(Simulated):
    """Lot sizing with seasonal demand and lost sales (Dehaybe, Catanzaro and Chevalier, 2024).

    An episode has 104 periods. An order costs 10, and a lost sale 5. A state is the stock, the
    order on its way, the period, and the mean demands of the next 32 periods. The best cost is
    exact, and the rule is a rolling (s, S) policy.
    """

    best, rule = 1585.3, 1687.4
    runs, length = 4000, 104

    def options(self) -> dict[str, Any]:
        return {"gamma": 1}

    def action_space(self) -> Discrete:
        return Discrete(41)

    def start(self, n: int, rng: np.random.Generator) -> Floats:
        return self._states(np.full(n, 20.0), np.zeros(n), np.zeros(n))

    def step(
        self, states: Floats, orders: Ints, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Array]:
        stock, due, period, mean_demand = states[:, :4].T
        surplus = stock - rng.poisson(mean_demand)
        following = self._states(np.maximum(surplus, 0) + due, orders, period + 1)
        costs = 10 * (orders > 0) + stock_cost(surplus, 5)
        return following, -costs, period + 1 == self.length

    def _states(self, stock: Floats, due: Array, period: Floats) -> Floats:
        ahead = period[:, None] + np.arange(1, 33)
        return np.column_stack([stock, due, period, 10 + 5 * np.sin(2 * np.pi * ahead / 26)])
