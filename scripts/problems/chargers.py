"""Charging electric cars at a site whose power is limited."""

import numpy as np

from gpmd_agent import GPMD
from gpmd_envs import Limit, Quantities
from gpmd_envs.numerics.arrays import Floats, Ints
from scripts.problems.scored import Simulated, require_within

Parts = dict[str, Floats]
HOURS = 16  # The length of a day.
BAY_POWER, SITE_POWER_PER_BAY = 7, 3  # In kW.
# For each hour, the price of a kWh in cents, and the percentage of empty bays that get a car.
PRICES = np.array([22, 30, 34, 30, 22, 14, 10, 10, 12, 18, 30, 40, 42, 34, 24, 18]) / 100
ARRIVALS = np.array([25, 40, 40, 25, 15, 15, 20, 20, 15, 10, 10, 10, 5, 0, 0, 0]) / 100


class Chargers(Simulated):
    """Each hour, choose the power of each bay. A kWh that a car leaves without costs 1.

    A bay's row has the kWh that its car still needs, and the hours until the car leaves. No optimum
    is known, so the best cost is that of a least-laxity rule that was tuned for ten bays.
    """

    length, burn_in = 320, 64
    deterministic = False

    def __init__(self, bays: int = 10) -> None:
        self.bays = bays
        self.site_power = SITE_POWER_PER_BAY * bays
        self.runs = 4000 // bays
        self.best = self.rule = self.cost(self.least_laxity)

    def action_space(self) -> Quantities:
        return Quantities(0, [BAY_POWER] * self.bays, per_row=True)

    def start(self, n: int, rng: np.random.Generator) -> Parts:
        empty = np.zeros((n, self.bays))
        return _with_arrivals(np.zeros(n, int), empty, empty, rng)

    def limits(self, states: Parts) -> list[Limit]:
        needs = states["rows"][..., 0]
        return [Limit("all", at_most=self.site_power), Limit("each", at_most=needs)]

    def step(self, states: Parts, power: Floats, rng: np.random.Generator) -> tuple[Parts, Floats]:
        hour, needs, stays = _unpacked(states)
        require_within(power.sum(axis=1), self.site_power)
        require_within(power, np.minimum(needs, BAY_POWER))
        needs, stays = np.maximum(needs - power, 0), np.maximum(stays - 1, 0)
        undelivered = np.where(stays == 0, needs, 0)
        costs = PRICES[hour] * power.sum(axis=1) + undelivered.sum(axis=1)
        return _with_arrivals((hour + 1) % HOURS, needs - undelivered, stays, rng), -costs

    def least_laxity(self, states: Parts) -> Floats:
        """Serve the cars with the least slack first. At a high price, charge only what is due."""
        hour, needs, stays = _unpacked(states)
        due = np.maximum(needs - BAY_POWER * np.maximum(stays - 1, 0), 0)
        wanted = np.minimum(np.where(PRICES[hour, None] <= 0.22, needs, due), BAY_POWER)
        by_slack = np.argsort(stays - needs / BAY_POWER, axis=1)
        wanted = np.take_along_axis(wanted, by_slack, axis=1)
        taken_before = wanted.cumsum(axis=1) - wanted
        given = np.clip(self.site_power - taken_before, 0, wanted)
        return np.take_along_axis(given, by_slack.argsort(axis=1), axis=1)

    def figures(self, agent: GPMD) -> dict[str, float]:
        """Also play the same policy, with no more training, against the rule at 100 bays."""
        large = Chargers(100)
        gap = large.gap(large.cost(large.acting(agent)))
        return super().figures(agent) | {"gap_at_100_bays": gap}


def _unpacked(states: Parts) -> tuple[Ints, Floats, Floats]:
    return states["hour"][:, 0].astype(int), states["rows"][..., 0], states["rows"][..., 1]


def _with_arrivals(hour: Ints, needs: Floats, stays: Floats, rng: np.random.Generator) -> Parts:
    """Return the states after new cars have come to some of the empty bays."""
    arrives = (rng.random(needs.shape) < ARRIVALS[hour, None]) & (stays == 0)
    new_stays = np.minimum(np.floor(rng.uniform(3, 10, needs.shape)), HOURS - hour[:, None])
    # A car needs at most 80% of what its bay can deliver during its stay.
    new_needs = np.minimum(rng.uniform(6, 30, needs.shape), 5.6 * new_stays)
    columns = np.where(arrives, new_needs, needs), np.where(arrives, new_stays, stays)
    return {"hour": hour[:, None].astype(float), "rows": np.stack(columns, axis=2)}
