"""From your own simulator and base-stock rule to a checked gain, under a fill rate."""

import numpy as np
from gymnasium.spaces import Box

from gpmd_agent import GPMD, Budget, Evaluation, batched, evaluate
from gpmd_envs import Limit, Quantities, Simulator

DEMAND = np.array([2.0, 3.0, 5.0])  # Each shop's mean.
FILL_RATE = 0.95


def start(n: int, rng: np.random.Generator) -> np.ndarray:
    """The depot's stock, its order on the way, and each shop's stock."""
    return np.rint(rng.uniform(0.5, 2, (n, 5)) * [10, 10, *DEMAND])


def step(states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> tuple:
    """An action is the depot's order, and then a shipment to each shop."""
    surplus = states[:, 2:] - rng.poisson(DEMAND, (len(states), 3))
    left = np.maximum(surplus, 0)
    kept = states[:, 0] - actions[:, 1:].sum(axis=1)
    following = np.column_stack([kept + states[:, 1], actions[:, 0], left + actions[:, 1:]])
    holding = 0.3 * kept + left.sum(axis=1)
    return following, -holding, False, {"lost": np.maximum(-surplus, 0).sum(axis=1)}


def limits(states: np.ndarray) -> list[Limit]:
    return [Limit([1, 2, 3], at_most=states[:, 0])]


def base_stock(states: np.ndarray) -> np.ndarray:
    """Top up each shop as far as the depot's stock goes, and then the whole chain.

    Its levels are the cheapest on a grid that keep the fill rate.
    """
    wanted = np.clip([6, 9, 14] - states[:, 2:], 0, 12)
    sent = np.diff(np.minimum(wanted.cumsum(axis=1), states[:, :1]), prepend=0)
    return np.column_stack([np.clip(51 - states.sum(axis=1), 0, 25), sent])


def main(steps: float = 1e7) -> list[Evaluation]:
    actions = Quantities(0, [25, 12, 12, 12], integer=True)
    depot = Simulator(start, step, Box(0, np.inf, (5,)), actions, limits=limits)
    lost_sales = Budget("lost", (1 - FILL_RATE) * DEMAND.sum(), per="step")
    rule = batched(base_stock)
    agent = GPMD(depot, budgets=[lost_sales], baseline=rule, seed=0).learn(steps)

    results = []
    for name, policy in (("base stock", rule), ("learned", agent)):
        result = evaluate(policy, depot, average=True, max_steps=1000, budgets=[lost_sales])
        fill_rate = 1 - result.costs[0] / DEMAND.sum()
        print(f"{name}: holding cost {-result.value:.2f} a day, fill rate {fill_rate:.1%}")
        results.append(result)
    return results


if __name__ == "__main__":
    main()
