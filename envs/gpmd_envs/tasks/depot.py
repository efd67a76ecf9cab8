"""One depot that supplies several shops (Federgruen and Zipkin, 1984)."""

import math

import numpy as np
from gymnasium.spaces import Box

from gpmd_envs.checks import checked_number, require_count
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.simulation.simulator import Simulator
from gpmd_envs.spaces.quantities import Limit, Quantities


class Depot(Simulator):
    """A depot orders stock from a supplier, and distributes the stock among its shops.

    The action is the depot's order, followed by its shipment to each shop. The shipments may add up
    to at most the depot's stock. Each shop then faces a normally distributed demand, and backlogs
    any demand that it cannot meet. ``seed`` determines the mean and the standard deviation of each
    shop's demand.

    In each period, a unit costs 1 if it is held in a shop, ``depot_cost`` if it is held in the
    depot, and ``penalty`` if it is backlogged. ``info["short"]`` is the number of backlogged units.

    The state begins with the depot's stock and its outstanding orders, oldest first. Then come the
    stocks of all shops, and then the shipments in transit to all shops, one period at a time and
    oldest first.
    """

    def __init__(
        self,
        shops: int = 5,
        lead_time: int = 3,
        shipping_time: int = 2,
        penalty: float = 9.0,
        depot_cost: float = 0.4,
        seed: int = 0,
    ) -> None:
        self.shops = require_count("shops", shops)
        self.lead_time = require_count("lead_time", lead_time)
        self.shipping_time = require_count("shipping_time", shipping_time)
        self.penalty = checked_number("penalty", penalty, 0, math.inf)
        self.depot_cost = checked_number("depot_cost", depot_cost, 0, math.inf)
        rng = np.random.default_rng(seed)
        self.mean_demand = rng.uniform(2.5, 7.5, self.shops).round(1)
        self.deviation = (self.mean_demand * rng.uniform(0.16, 0.32, self.shops)).round(2)
        total = self.mean_demand.sum()
        self._flows = np.append([total] * self.lead_time, [self.mean_demand] * self.shipping_time)
        super().__init__(
            self._start,
            self._step,
            Box(-np.inf, np.inf, self._flows.shape, np.float64),
            Quantities(0, np.append(3 * total, 4 * self.mean_demand)),
            limits=self._limits,
        )

    def _start(self, n: int, rng: np.random.Generator) -> Floats:
        return rng.uniform(0, 2, (n, len(self._flows))) * self._flows

    def _limits(self, states: Floats) -> list[Limit]:
        return [Limit(range(1, 1 + self.shops), at_most=states[:, 0])]

    def _step(
        self, states: Floats, actions: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats, bool, dict[str, Floats]]:
        shops = slice(self.lead_time, self.lead_time + self.shops)
        shipments = actions[:, 1:]
        noise = rng.standard_normal((len(states), self.shops))
        left = states[:, shops] - np.maximum(self.mean_demand + self.deviation * noise, 0)
        kept = states[:, 0] - shipments.sum(axis=1)
        following = np.hstack(
            [states[:, 1 : self.lead_time], actions[:, :1], states[:, shops.stop :], shipments]
        )
        following[:, 0] += kept
        following[:, shops] += left
        short = np.maximum(-left, 0).sum(axis=1)
        costs = np.maximum(left, 0).sum(axis=1) + self.depot_cost * kept + self.penalty * short
        return following, -costs, False, {"short": short}
