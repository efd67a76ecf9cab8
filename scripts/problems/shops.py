"""The depot of Federgruen and Zipkin (1984) with a row for each shop, and its lower bound."""

import math

import numpy as np
from gymnasium.spaces import Dict
from scipy import optimize, stats

from gpmd_envs import Limit, Quantities
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.tasks.depot import Depot
from scripts.problems.scored import Simulated, require_within

Parts = dict[str, Floats]


class Shops(Simulated):
    """``Depot``, stated so that one small network can serve all the shops.

    A shop's row has its stock, its goods on the way, and the mean and the standard deviation of
    its demand. The best cost is a lower bound, which no policy need reach.
    """

    length, burn_in = 320, 64
    deterministic = False

    def __init__(self, shops: int) -> None:
        self.depot = Depot(shops)
        self.best = lower_bound(self.depot)
        self.runs = max(4000 // shops, 8)

    def action_space(self) -> Dict:
        return Dict(
            order=Quantities(0, [3 * self.depot.mean_demand.sum()]),
            shipments=Quantities(0, [30] * self.depot.shops, per_row=True),
        )

    def start(self, n: int, rng: np.random.Generator) -> Parts:
        return self._in_rows(self.depot._start(n, rng))

    def limits(self, states: Parts) -> list[Limit]:
        return [Limit("all", at_most=states["depot"][:, 0], part="shipments")]

    def step(self, states: Parts, action: Parts, rng: np.random.Generator) -> tuple[Parts, Floats]:
        require_within(action["shipments"].sum(axis=1), states["depot"][:, 0])
        flat = np.hstack([states["depot"], states["rows"][..., 0], states["rows"][..., 1]])
        amounts = np.hstack([action["order"], action["shipments"]], dtype=float)
        flat, rewards, *_ = self.depot._step(flat, amounts, rng)
        flat[:, 0] = np.maximum(flat[:, 0], 0)  # Rounding must not leave a negative limit.
        return self._in_rows(flat), rewards

    def _in_rows(self, flat: Floats) -> Parts:
        depot = self.depot
        stocks, due = np.hsplit(flat[:, depot.lead_time :], 2)
        columns = np.broadcast_arrays(stocks, due, depot.mean_demand, depot.deviation)
        return {"depot": flat[:, : depot.lead_time], "rows": np.stack(columns, axis=2)}


def lower_bound(depot: Depot) -> float:
    """Return Federgruen and Zipkin's bound on the cost, which lets shops hand stock back."""
    periods = depot.shipping_time + 1
    demand = stats.norm(periods * depot.mean_demand.sum(), periods**0.5 * depot.deviation.sum())
    early = stats.norm(
        depot.lead_time * depot.mean_demand.sum(),
        math.sqrt(depot.lead_time * np.sum(depot.deviation**2)),
    ).ppf(np.linspace(0, 1, 4001)[1:] - 1 / 8000)
    wanted = demand.ppf((depot.penalty + depot.depot_cost) / (depot.penalty + 1))

    def cost(level: float) -> float:
        in_shops = np.minimum(level - early, wanted)
        z = (in_shops - demand.mean()) / demand.std()
        short = demand.std() * (stats.norm.pdf(z) - z * stats.norm.sf(z))
        held = in_shops - demand.mean() + short
        return np.mean(held + depot.penalty * short + depot.depot_cost * (level - early - in_shops))

    return float(optimize.minimize_scalar(cost, (demand.mean(), 3 * demand.mean())).fun)
