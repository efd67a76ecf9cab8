"""How close is the eps_eval that rollouts with a network measure to the network's true error?

On lost sales with a lead time of 2, the exact Q is known. Each run has a different step limit. The
run's ``eps_eval``, which comes from fresh rollouts, is stored beside the true error in the same
norm and the policy's exact gap to the optimum. `error_floor.py --network` runs this study.
"""

from collections.abc import Iterator
from functools import cache
from itertools import product

import gymnasium as gym
import numpy as np
from scipy import stats

from gpmd_agent import GPMD, solve
from gpmd_agent.sweep import Sweep
from gpmd_envs import TabularMDP
from gpmd_envs.numerics.linear import occupancy

LIMITS, GAMMA, CAPACITY, ORDERS = [3e4, 1e5, 3e5, 1e6, 3e6, 1e7], 0.99, 50, 13
Record = dict[str, float]


@cache
def model() -> TabularMDP:
    chances = stats.poisson.pmf(np.arange(CAPACITY + 1), 5).tolist()

    def outcomes(state: tuple[int, int], order: int) -> Iterator[tuple[float, tuple, float]]:
        stock, arriving = state
        for sold in range(stock):
            yield chances[sold], (min(stock - sold + arriving, CAPACITY), order), sold - stock
        short = max(1 - sum(chances[:stock]), 0.0)
        lost = 5 - stock * short - np.arange(stock) @ chances[:stock]
        yield short, (arriving, order), -4 * lost / short if short > 1e-9 else 0.0

    return TabularMDP.from_function(
        outcomes, dict.fromkeys(product(range(8), repeat=2), 1 / 64), list(range(ORDERS))
    )


def measure_network(steps: float, seed: int) -> Record:
    mdp = model()
    env = gym.make("gpmd/LostSales-v0", lead_time=2, capacity=CAPACITY)
    agent = GPMD(env, gamma=GAMMA, seed=seed).learn(steps)
    states = np.array(mdp.states)
    policy = agent.action_probabilities(states)
    errors = agent._learner.q()(states) - mdp.q_values(policy, GAMMA)
    # The states are weighted as the sampler draws them: by the root of their visits, exploring.
    weights = occupancy(mdp.dynamics, 0.9 * policy + 0.1 / ORDERS, mdp.initial, GAMMA).sum(axis=1)
    weights = np.sqrt(weights) * (weights > 1e-4 * weights.sum())
    return {
        "eps_eval": agent.history[-1]["eps_eval"],
        "true_error": float(np.sqrt(np.average(errors.var(axis=1), weights=weights))),
        "improvement": agent.history[-1]["improvement"],
        "gap": solve(mdp, gamma=GAMMA).value - float(mdp.initial @ mdp.values(policy, GAMMA)),
    }


def run(sweep: Sweep, seeds: int, quick: bool) -> None:
    runs = [
        {"steps": steps, "seed": seed}
        for steps, seed in product(
            [1e4, 3e4, 3e5] if quick else LIMITS, range(1 if quick else seeds)
        )
    ]
    rows = [
        each | found for each, found in zip(runs, sweep.run(measure_network, runs), strict=True)
    ]
    sweep.write_table("network_floor.csv", rows)
    for row in rows:
        print("{steps:g} steps: measured {eps_eval:.3g}, true {true_error:.3g}".format(**row))
