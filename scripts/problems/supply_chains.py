"""Two inventory problems with continuous orders, whose optimal costs are known."""

from typing import Any

import numpy as np
from scipy import stats

from gpmd_envs import Limit, Quantities
from gpmd_envs.numerics.arrays import Bools, Floats
from scripts.problems.scored import Simulated, require_within, stock_cost


class SerialChain(Simulated):
    """Clark and Scarf's chain of four stages, with the costs and the optimum of Alvo et al. (2023).

    Stage 0 is a shop that meets demand or backlogs it. Each stage orders from the stock of the next
    stage, and the last stage orders from a supplier. A state has a row for each stage, flattened.
    Entry j of a row is the amount that arrives in j periods, so entry 0 is the stock.
    """

    LEAD_TIMES = np.array([1, 3, 4, 2])
    UPSTREAM_HOLDING_COSTS = np.array([0.5, 0.2, 0.1])
    best = 6.899

    def __init__(self) -> None:
        # The entries of the rows that can hold goods. Only these are part of the state.
        self._is_used = np.arange(self.LEAD_TIMES.max()) < self.LEAD_TIMES[:, None]

    def action_space(self) -> Quantities:
        return Quantities(0, [20] * 4)

    def start(self, n: int, rng: np.random.Generator) -> Floats:
        return rng.uniform(0, 10, (n, self.LEAD_TIMES.sum()))

    def limits(self, states: Floats) -> list[Limit]:
        stocks = self._rows(states)[..., 0]
        return [Limit([stage], at_most=stocks[:, stage + 1]) for stage in range(3)]

    def step(self, states: Floats, orders: Floats, rng: np.random.Generator) -> tuple[Floats, ...]:
        rows = self._rows(states)
        require_within(orders[:, :3], rows[:, 1:, 0])
        in_shop = rows[:, 0, 0] - rng.normal(5, 2, len(rows)).clip(0)
        upstream = (rows[:, 1:, 0] - orders[:, :3]).clip(0)
        costs = stock_cost(in_shop, penalty=4) + upstream @ self.UPSTREAM_HOLDING_COSTS
        rows[..., :-1] = rows[..., 1:]
        rows[:, np.arange(4), self.LEAD_TIMES - 1] = orders
        rows[..., 0] += np.column_stack([in_shop, upstream])
        return rows[:, self._is_used], -costs

    def _rows(self, states: Floats) -> Floats:
        rows = np.zeros((len(states), *self._is_used.shape))
        rows[:, self._is_used] = states
        return rows


class Seasons(Simulated):
    """A year of daily orders, which arrive at once, against a seasonal demand with backlog.

    A state is the day and the stock. Leftover stock is practically always below the next day's best
    level, so the optimal cost of a day is that of a newsvendor.
    """

    DEVIATION, PENALTY = 2.0, 4.0
    length = 365

    def __init__(self) -> None:
        safety_factor = stats.norm.ppf(self.PENALTY / (1 + self.PENALTY))
        daily = (1 + self.PENALTY) * self.DEVIATION * stats.norm.pdf(safety_factor)
        self.best = float(self.length * daily)

    def options(self) -> dict[str, Any]:
        return {"gamma": 1.0}

    def action_space(self) -> Quantities:
        return Quantities(0, [40])

    def start(self, n: int, rng: np.random.Generator) -> Floats:
        return np.zeros((n, 2))

    def step(
        self, states: Floats, orders: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Bools]:
        day, stock = states.T
        demand = rng.normal(15 + 8 * np.sin(2 * np.pi * day / self.length), self.DEVIATION)
        stock = stock + orders[:, 0] - demand
        is_last = day + 1 >= self.length
        return np.column_stack([day + 1, stock]), -stock_cost(stock, self.PENALTY), is_last
