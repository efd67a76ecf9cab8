"""From your own simulator and sharing rule to one policy for any number of shops."""

import numpy as np
from gymnasium.spaces import Box

from gpmd_agent import GPMD, Evaluation, batched, evaluate
from gpmd_envs import Limit, Quantities, Simulator

OVEN = 4.5  # The loaves that can be baked in a day, for each shop.
STOCK, DEMAND, PRICE = range(3)  # A shop's row: its stock, its mean demand, and its price.


def step(shops: np.ndarray, loaves: np.ndarray, rng: np.random.Generator) -> tuple:
    """A loaf costs 1 to bake, and half of the unsold bread goes stale overnight."""
    stock = shops[..., STOCK] + loaves
    sold = np.minimum(stock, shops[..., DEMAND] * rng.gamma(4, 1 / 4, stock.shape))
    following = shops.copy()
    following[..., STOCK] = (stock - sold) / 2
    return following, (shops[..., PRICE] * sold - loaves).sum(axis=1)


def limits(shops: np.ndarray) -> list[Limit]:
    return [Limit("all", at_most=OVEN * shops.shape[1])]


def chain(count: int) -> Simulator:
    def start(n: int, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform([0, 2, 2], [3, 10, 6], (n, count, 3))

    loaves = Quantities(0, [20] * count, per_row=True)
    rows = Box(0, np.inf, (count, 3))
    return Simulator(start, step, rows, loaves, limits=limits, max_episode_steps=30)


def fair_shares(shops: np.ndarray) -> np.ndarray:
    """Top up each shop to its mean demand, and cut all alike if the oven is too small."""
    wanted = np.maximum(shops[..., DEMAND] - shops[..., STOCK], 0)
    oven = OVEN * shops.shape[1]
    return wanted * oven / np.maximum(wanted.sum(axis=1, keepdims=True), oven)


def main(steps: float = 2e6) -> list[Evaluation]:
    agent = GPMD(chain(20), gamma=0.9, seed=0).learn(steps)
    results = []
    for count in (20, 100):  # The policy needs no more training for the larger chain.
        result = evaluate(agent, chain(count), baseline=batched(fair_shares), seed=0)
        share = result.gain / (result.value - result.gain)
        print(f"{count} shops: the learned policy earns {share:.1%} more than the rule")
        results.append(result)
    return results


if __name__ == "__main__":
    main()
