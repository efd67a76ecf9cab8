"""What do the defaults reach where the states or the actions are too many for a table?

For lost sales, the score is the long-run cost. For the machines, the score is 0 for the uniform
policy and 1 for the optimal policy.
"""

import time
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent import GPMD, evaluate, solve
from gpmd_agent.sweep import Sweep, sweep_parser
from scripts.problems.large_tasks import Machines, make

TASKS = {  # With their steps.
    "lost-sales/4": 50_000,
    "lost-sales/10": 50_000,
    "machines": 50_000,
}


def score(task: str, policy: Any) -> float:
    name, _, variant = task.partition("/")
    if name == "lost-sales":
        simulator = gym.make("gpmd/LostSales-v0", lead_time=int(variant))
        return -evaluate(policy, simulator, average=True, max_steps=2000).value
    env = Machines()
    value = evaluate(policy, env, episodes=50).value
    uniform, best = (
        sum(mdp.episode_return(policy_of(mdp), env.STEPS) for mdp in env.mdps())
        for policy_of in (lambda mdp: mdp.uniform_policy(), lambda mdp: solve(mdp).policy)
    )
    return (value - uniform) / (best - uniform)


def trained(task: str, steps: int, seed: int) -> dict[str, float]:
    import torch

    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    started = time.process_time()
    policy = GPMD(make(task), seed=seed).learn(steps)
    return {"seconds": time.process_time() - started, "score": score(task, policy)}


def main() -> None:
    parser = sweep_parser(__doc__, "results/large_spaces", seeds=3)
    parser.add_argument("--tasks", nargs="+", default=list(TASKS), choices=TASKS)
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    rows = []
    for task in args.tasks:
        steps, seeds = (TASKS[task] // 5, 1) if args.quick else (TASKS[task], args.seeds)
        row = {"task": task, "steps": steps}
        runs = sweep.run(trained, [row | {"seed": seed} for seed in range(seeds)])
        scores, seconds = ([run[name] for run in runs] for name in ("score", "seconds"))
        worst = max(scores) if task.startswith("lost-sales") else min(scores)
        rows.append(
            row | {"median": np.median(scores), "worst": worst, "seconds": np.median(seconds)}
        )
        print(*(f"{k} {x:.4g}" if isinstance(x, float) else x for k, x in rows[-1].items()))
    sweep.write_settings(vars(args))
    sweep.write_table("large_spaces.csv", rows)


if __name__ == "__main__":
    main()
