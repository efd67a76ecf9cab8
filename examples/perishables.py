"""From your own simulator to a policy that beats your heuristic. It needs the extra `deep`.

A shop orders milk that keeps for four days. Customers take the freshest first, and more of them
come at the weekend. The shop's present rule orders up to a fixed level.
"""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from gpmd_agent import GPMD, evaluate
from gpmd_envs import Simulator

PRICE, COST, MOST = 2.0, 1.0, 15
DEMAND = np.array([4, 4, 4, 5, 7, 10, 3])  # By the day of the week.


def start(n: int, rng: np.random.Generator) -> Any:
    """A state is the day, and the stock by its age."""
    return np.column_stack([rng.integers(7, size=n), np.zeros((n, 4))])


def step(states: Any, orders: Any, rng: np.random.Generator) -> tuple[Any, Any]:
    day = states[:, 0]
    stock = states[:, 1:]
    demand = rng.poisson(DEMAND[day])
    left = np.clip(stock.cumsum(axis=1) - demand[:, None], 0, stock)
    profit = PRICE * (stock - left).sum(axis=1) - COST * orders
    return np.column_stack([(day + 1) % 7, orders, left[:, :-1]]), profit  # The oldest is spoilt.


def order_up_to(state: Any) -> int:
    return int(np.clip(11 - state[1:].sum(), 0, MOST))


shop = Simulator(start, step, Box(0, MOST, (5,), np.int64), Discrete(MOST + 1))
agent = GPMD(shop, seed=0).learn(2_000_000)
result = evaluate(agent, shop, baseline=order_up_to, average=True, max_steps=700)
assert result.gain_interval is not None and result.gain_interval[0] > 0
low, high = result.gain_interval
print(f"profit {result.value:.2f} a day, {low:.2f} to {high:.2f} more than the rule's")
