"""Spending a pension, with a budget on the chance of ruin."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from gpmd_agent import GPMD, Budget, BudgetError
from gpmd_envs import Quantities
from gpmd_envs.numerics.arrays import Array, Floats
from scripts.problems.scored import SCORING_SEED, Act, Simulated


class Drawdown(Simulated):
    """For thirty years, choose the year's spending and the share of the wealth in equities.

    A state is the year and the wealth. Ruin is a wealth below the least spending before the last
    year, and its chance may be 5%. The score is the total logarithmic utility. The best score is
    from dynamic programming on a grid, and the rule is a tuned floor with a share of the upside.
    """

    LEAST_SPENDING, MOST_WEALTH = 35, 5000
    best, rule, is_cost = 31.19, 27.76, False
    runs, length = 40_000, 30
    deterministic = False

    def options(self) -> dict[str, Any]:
        return {"gamma": 1, "budgets": [Budget("ruin", 0.05, per="episode")]}

    def observation_space(self) -> Box:
        return Box(0, np.array([self.length, self.MOST_WEALTH], float), dtype=np.float64)

    def action_space(self) -> Quantities:
        return Quantities([self.LEAST_SPENDING, 0], [150, 1])

    def start(self, n: int, rng: np.random.Generator) -> Floats:
        return np.tile([0.0, 1000.0], (n, 1))

    def step(
        self, states: Floats, actions: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Array, dict[str, Floats]]:
        year, wealth = states[:, 0] + 1, states[:, 1]
        spent, in_equities = np.minimum(actions[:, 0], wealth), actions[:, 1]
        equities = rng.lognormal(0.045, 0.17, len(states))
        wealth = (wealth - spent) * (1.01 + in_equities * (equities - 1.01))
        is_over = year >= self.length
        is_ruined = (wealth < self.LEAST_SPENDING) & ~is_over
        following = np.column_stack([year, np.minimum(wealth, self.MOST_WEALTH)])
        utility = np.log(np.maximum(spent / 20, 1))
        return following, utility, is_ruined | is_over, {"ruin": is_ruined.astype(float)}

    def figures(self, agent: GPMD) -> dict[str, float]:
        """An agent that refuses to act, because it is over its budget, has the worst score."""
        try:
            utility, ruin = self.utility_and_ruin(self.acting(agent))
        except BudgetError:
            utility, ruin = -np.inf, np.nan
        return {"score": utility, "ruin": ruin}

    def utility_and_ruin(self, act: Act) -> tuple[float, float]:
        """Return the mean utility of a policy, and its chance of ruin."""
        rng = np.random.default_rng(SCORING_SEED)
        states = self.start(self.runs, rng)
        utilities, is_ruined = np.zeros(self.runs), np.zeros(self.runs, bool)
        for _ in range(self.length):
            states, rewards, _, costs = self.step(states, act(states), rng)
            utilities += np.where(is_ruined, 0, rewards)
            is_ruined |= costs["ruin"] > 0
        return float(utilities.mean()), float(is_ruined.mean())
