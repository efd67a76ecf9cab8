"""Does learning from a good rule ever hand back a worse one, and when does it show a gain?

The rule is a capped base-stock rule for lost sales with a lead time of 4, tuned by `tune`. Costs
are exact.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np

from gpmd_agent import GPMD, batched, tune
from gpmd_agent.sweep import Sweep, sweep_parser
from scripts.problems.textbook import PROBLEMS, lost_sales_cost

LIMITS = [1e4, 3e4, 1e5, 3e5, 1e6, 1e7]
ORDERS = 13


def orders(states: Any, level: int, cap: int) -> Any:
    return np.clip(level - states.sum(axis=1), 0, cap).astype(int)


def rule_cost(level: int, cap: int) -> float:
    return lost_sales_cost(lambda states: np.eye(ORDERS)[orders(states, level, cap)], 4, 4, ORDERS)


def trained(level: int, cap: int, steps: float, seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    problem = PROBLEMS["lead-4-penalty-4"]
    rule = batched(partial(orders, level=level, cap=cap))
    agent = GPMD(problem.make(), evaluator="rollout", baseline=rule, seed=seed).learn(steps)
    return {"cost": problem.score(agent), "gained": not agent.keeps_baseline}


def main() -> None:
    args = sweep_parser(__doc__, "results/baseline_safety").parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    ranges = {"level": (0, 60), "cap": (1, ORDERS - 1)}
    shop = PROBLEMS["lead-4-penalty-4"].make()
    tuned = tune(batched(orders), shop, ranges, average=True, total_timesteps=4e6, seed=0)
    level, cap = tuned.parameters.values()
    cost = rule_cost(level, cap)
    seeds = range(1 if args.quick else args.seeds)
    summary = []
    for steps in LIMITS[:1] if args.quick else LIMITS:
        settings = {"level": level, "cap": cap, "steps": steps}
        runs = sweep.run(trained, [settings | {"seed": seed} for seed in seeds])
        costs = [run["cost"] for run in runs]
        row = {"runs": len(runs), "rule": cost, "median": np.median(costs), "worst": max(costs)}
        summary.append(settings | row | {"gained": sum(run["gained"] for run in runs)})
        print(*(f"{name} {value:.4g}" for name, value in summary[-1].items()), sep=", ")
    sweep.write_settings(vars(args))
    sweep.write_table("baseline_safety.csv", summary)


if __name__ == "__main__":
    main()
