"""From your own simulator and reorder points to a policy that shares the fixed cost of a lorry."""

import numpy as np
from gymnasium.spaces import Box

from gpmd_agent import GPMD, Evaluation, batched, evaluate
from gpmd_envs import Quantities, Simulator

DEMAND = np.array([4.0, 6.0, 8.0])  # Each product's mean.
LORRY = 60.0  # The cost of a day on which anything is ordered.
HANDLING = 5.0  # The further cost of each product that is ordered.


def start(n: int, rng: np.random.Generator) -> np.ndarray:
    """Each product's stock, which is negative if customers are waiting."""
    return rng.uniform(0, 3, (n, 3)) * DEMAND


def step(stock: np.ndarray, orders: np.ndarray, rng: np.random.Generator) -> tuple:
    """The agent finds the fixed costs by itself, so they need not be declared."""
    left = stock + orders - rng.gamma(4, DEMAND / 4, stock.shape)
    fixed = LORRY * (orders > 0).any(axis=1) + HANDLING * (orders > 0).sum(axis=1)
    return left, -fixed - np.maximum(left, -9 * left).sum(axis=1)


def reorder_points(stock: np.ndarray) -> np.ndarray:
    """Top up each product that has fallen below its reorder point, regardless of the others."""
    return np.where(stock < 0.6 * DEMAND, np.minimum(4 * DEMAND - stock, 100), 0)


def main(steps: float = 1e7) -> Evaluation:
    store = Simulator(start, step, Box(-np.inf, np.inf, (3,)), Quantities(0, [100] * 3))
    agent = GPMD(store, average=True, seed=0).learn(steps)
    rule = batched(reorder_points)
    result = evaluate(agent, store, baseline=rule, average=True, max_steps=500, seed=0)
    print(f"learned: {-result.value:.1f} a day, which is {result.gain:.1f} less than the rule")
    return result


if __name__ == "__main__":
    main()
