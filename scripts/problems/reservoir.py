"""The infinite-horizon hydro-thermal example of SDDP.jl (Dowson and Kapelevich, 2021)."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from gpmd_envs import Limit, Quantities
from gpmd_envs.numerics.arrays import Floats
from scripts.problems.scored import Simulated, require_within


class Reservoir(Simulated):
    """A turbine and a thermal plant meet a demand for power. The action is the turbine's water.

    A unit of thermal power costs 1, and a unit of spilled water 10. A state is the reservoir's
    level, and the inflow and the demand of this period. The best cost is exact.
    """

    LOWEST, HIGHEST = 5, 15
    WEATHER = np.array([[0, 7.5], [5, 5], [10, 2.5]])  # Equally likely inflows and demands.
    best = 119.167
    runs, length = 100_000, 100
    has_long_scoring = True

    def options(self) -> dict[str, Any]:
        return {"gamma": 0.9}

    def observation_space(self) -> Box:
        return Box(0, 20, (3,), np.float64)

    def action_space(self) -> Quantities:
        return Quantities(0, [7.5])

    def start(self, n: int, rng: np.random.Generator) -> Floats:
        return self._with_weather(np.full(n, 10.0), rng)

    def limits(self, states: Floats) -> list[Limit]:
        return [Limit([0], at_most=self.usable_water(states))]

    def usable_water(self, states: Floats) -> Floats:
        """Return the most water that neither exceeds the demand nor drains the reservoir."""
        level, inflow, demand = states.T
        return np.clip(level + inflow - self.LOWEST, 0, demand)

    def step(
        self, states: Floats, water: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        require_within(water[:, 0], self.usable_water(states))
        level, inflow, demand = states.T
        level = level + inflow - water[:, 0]
        costs = demand - water[:, 0] + 10 * np.maximum(level - self.HIGHEST, 0)
        return self._with_weather(level.clip(self.LOWEST, self.HIGHEST), rng), -costs

    def _with_weather(self, level: Floats, rng: np.random.Generator) -> Floats:
        return np.column_stack([level, self.WEATHER[rng.integers(3, size=len(level))]])
