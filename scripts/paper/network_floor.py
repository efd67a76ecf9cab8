"""How does the final gap of rollouts with a network fall with their measured eps_eval?

On lost sales with a lead time of 2 the exact Q is known. Each run has another step limit. Its
``eps_eval``, from fresh rollouts, is set beside the true error in the same norm, and the gap.
`error_floor.py --network` runs it.
"""

from collections.abc import Iterator
from functools import cache
from itertools import product
from pathlib import Path

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import LogLocator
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
    column = {name: np.array([row[name] for row in rows], float) for name in rows[0]}
    line = stats.linregress(np.log(column["eps_eval"]), np.log(column["gap"]))
    figure, (gaps, errors) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for panel, name, label in (
        (gaps, "gap", r"final gap $V^\star - V^\pi$"),
        (errors, "true_error", "true error, in the same norm"),
    ):
        dots = panel.scatter(column["eps_eval"], column[name], c=column["steps"], norm="log")
        panel.set(xscale="log", yscale="log", ylabel=label)
        panel.set_xlabel(r"measured $\varepsilon_\mathrm{eval}$")
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter("")
        panel.grid(alpha=0.25)
    ends = np.array([column["eps_eval"].min(), column["eps_eval"].max()])
    gaps.plot(
        ends, np.exp(line.intercept) * ends**line.slope, "k--", label=f"slope {line.slope:.2f}"
    )
    errors.plot(ends, ends, "k--", label="equal")
    gaps.legend(frameon=False)
    errors.legend(frameon=False)
    figure.colorbar(dots, label="step limit")
    figure.savefig(Path(sweep.out, "network_floor.png"), dpi=130)
    margin = stats.t.ppf(0.975, len(rows) - 2) * line.stderr
    ratios = column["eps_eval"] / column["true_error"]
    summary = {
        "runs": len(rows),
        "slope": line.slope,
        "low": line.slope - margin,
        "high": line.slope + margin,
        "ratio": np.median(ratios),
        "within_twice": int(np.sum((ratios > 1 / 2) & (ratios < 2))),
    }
    sweep.write_table("network_slope.csv", [summary])
    print(*(f"{name} {value:.3g}" for name, value in summary.items()), sep=", ")
