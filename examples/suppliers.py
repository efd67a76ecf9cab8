"""From your own simulator and ordering rule to a policy that chooses a supplier and an amount."""

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete

from gpmd_agent import GPMD, Evaluation, batched, evaluate
from gpmd_envs import Quantities, Simulator

SLOW, FAST = 0, 1  # The slow supplier delivers tomorrow, and the fast supplier today.
FAST_PRICE = 3.0


def start(n: int, rng: np.random.Generator) -> np.ndarray:
    """The stock, and the slow supplier's price today."""
    return np.column_stack([rng.uniform(0, 20, n), rng.uniform(1, 4, n)])


def step(states: np.ndarray, action: dict, rng: np.random.Generator) -> tuple:
    stock, slow_price = states.T
    order, is_fast = action["order"][:, 0], action["supplier"] == FAST
    sold = np.minimum(stock + order * is_fast, rng.gamma(4, 2, len(stock)))
    left = stock + order - sold
    profit = 8 * sold - np.where(is_fast, FAST_PRICE, slow_price) * order - 0.2 * left
    return np.column_stack([left, rng.uniform(1, 4, len(stock))]), profit


def top_up(states: np.ndarray) -> dict:
    """Top up the stock from the slow supplier, unless the stock is low or that supplier is dear."""
    stock, slow_price = states.T
    is_fast = (stock < 6) | (slow_price > FAST_PRICE)
    order = np.clip(np.where(is_fast, 15, 24) - stock, 0, 40)
    return {"order": order[:, None], "supplier": np.where(is_fast, FAST, SLOW)}


def main(steps: float = 1e7) -> Evaluation:
    actions = Dict(order=Quantities(0, [40]), supplier=Discrete(2))
    shop = Simulator(start, step, Box(0, np.inf, (2,)), actions)
    rule = batched(top_up)
    agent = GPMD(shop, average=True, baseline=rule, seed=0).learn(steps)
    result = evaluate(agent, shop, baseline=rule, average=True, max_steps=500, seed=0)
    print(f"learned: {result.value:.1f} a day, which is {result.gain:.1f} more than the rule")
    return result


if __name__ == "__main__":
    main()
