"""How close to the optimum do rollouts with a network come, with one set of defaults?

Lost sales and the criss-cross network are scored by their long-run cost, exactly where the states
can be listed. The control tasks and a problem whose episodes end are scored by their return. Three
problems were kept out of the tuning, and their score is 1 less their exact relative shortfall.
"""

import time
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent import GPMD, evaluate
from gpmd_agent.sweep import Sweep, sweep_parser
from scripts.problems import finite_problems
from scripts.problems.textbook import PROBLEMS, Problem, clearance_sale

CONTROL = {
    name: Problem(
        lambda name=name: gym.make(name),  # type: ignore[misc]
        lambda agent, name=name: evaluate(agent, name, episodes=20).value,  # type: ignore[misc]
        np.nan,
        200_000,
    )
    for name in ("CartPole-v1", "Acrobot-v1")
}
HELD_OUT = {
    name: Problem(problem.simulator, problem.share_of_best, 1.0, 3e7, problem.gamma)
    for name, problem in finite_problems.PROBLEMS.items()
}
ROWS = PROBLEMS | CONTROL | HELD_OUT | {"clearance-sale": clearance_sale()}
FEW_STEPS = "lead-4-penalty-4", 2e5  # This has twice the seeds, to show that none collapses.


def trained(task: str, steps: float, seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    problem = ROWS[task]
    started = time.process_time()
    agent = GPMD(problem.make(), gamma=problem.gamma, evaluator="rollout", seed=seed).learn(steps)
    seconds = time.process_time() - started
    return {"score": problem.score(agent), "seconds": seconds}


def main() -> None:
    parser = sweep_parser(__doc__, "results/simulator_quality")
    names = [*ROWS, "few-steps"]
    parser.add_argument("--tasks", nargs="+", choices=names, default=names, help="which ones")
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    summary = []
    cases = [
        (*FEW_STEPS, 2 * args.seeds)
        if task == "few-steps"
        else (task, ROWS[task].steps, args.seeds)
        for task in args.tasks
    ]
    for task, steps, seeds in [("lead-2-penalty-4", 1e5, 1)] if args.quick else cases:
        runs = sweep.run(trained, [{"task": task, "steps": steps, "seed": x} for x in range(seeds)])
        scores = np.array([run["score"] for run in runs])
        best = ROWS[task].best
        worst = scores.max() if task in PROBLEMS else scores.min()
        row = {"task": task, "steps": steps, "median": np.median(scores), "worst": worst}
        row |= {f"{k}_gap": 100 * (row[k] / best - 1) for k in ("median", "worst")}
        summary.append(row | {"seconds": np.median([run["seconds"] for run in runs])})
        print(*(f"{k} {v:.5g}" if k != "task" else v for k, v in summary[-1].items()), sep=", ")
    sweep.write_settings(vars(args))
    sweep.write_table("simulator_quality.csv", summary)


if __name__ == "__main__":
    main()
