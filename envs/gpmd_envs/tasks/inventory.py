"""A shop that orders stock for a random daily demand."""

import numpy as np
from scipy import special

from gpmd_envs.checks import require_count, require_memory
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.models.outcomes import Outcomes
from gpmd_envs.play.env import TabularEnv


class Inventory(TabularEnv):
    """The observation is the stock in the morning, and the action is the number of units ordered.

    An order arrives at once. Demand is Poisson, and unmet demand is lost. The reward is the sales
    revenue, minus the cost of the order and the cost of holding the remaining stock overnight. The
    shop starts empty, and episodes never terminate.

    Orders that would overfill the store are masked. If such an order is placed anyway, it is
    reduced to fit. The supplier's van carries ``van`` units, and larger orders need a lorry that is
    often away. The (S, A) attribute ``caps`` therefore caps the probability of each larger order at
    ``lorry_share``.
    """

    def __init__(
        self,
        capacity: int = 20,
        mean_demand: float = 4.0,
        price: float = 5.0,
        unit_cost: float = 2.0,
        order_cost: float = 6.0,
        holding_cost: float = 0.25,
        van: int = 8,
        lorry_share: float = 0.1,
        render_mode: str | None = None,
    ) -> None:
        size = require_count("capacity", capacity) + 1
        if not mean_demand > 0:
            raise ValueError(f"mean_demand must be positive, got {mean_demand}")
        require_memory(60.0 * size**3, f"a store of capacity {capacity:,}")
        grid = np.indices((size, size, size)).reshape(3, -1)
        stock, order, sold = grid[:, (grid[0] + grid[1] < size) & (grid[2] <= grid[0] + grid[1])]
        left = stock + order - sold
        exactly = np.exp(sold * np.log(mean_demand) - mean_demand - special.gammaln(sold + 1))
        probability = np.where(left > 0, exactly, exactly + special.pdtrc(sold, mean_demand))
        reward = price * sold - unit_cost * order - order_cost * (order > 0) - holding_cost * left
        units = np.arange(size)
        mdp = TabularMDP(
            Outcomes.from_rows((size, size), stock, order, left, probability, reward),
            None,
            initial=units == 0,
            available=units[:, None] + units < size,
        )
        super().__init__(mdp, render_mode)
        self.caps = np.where(mdp.available & (units > van), lorry_share, np.inf)

    def _carried_out(self, action: int) -> int:
        return min(action, self.mdp.n_states - 1 - self.s)

    def _describe(self) -> str:
        return f"stock [{'#' * self.s:.<{self.mdp.n_states - 1}}] {self.s}\n"
