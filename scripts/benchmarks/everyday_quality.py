"""Hidden state, uneven time and candidates: each problem beside its usual rule and its optimum."""

import time
import warnings

import numpy as np

from gpmd_agent.sweep import Sweep, sweep_parser
from scripts.problems.everyday import TASKS

QUICK = {"Tiger": 2e4, "Ward": 1e4}


def trained(task: str, steps: float, seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    started = time.process_time()
    agent = TASKS[task].agent(seed).learn(steps)
    seconds = time.process_time() - started
    return {"score": TASKS[task].score(agent), "seconds": seconds}


def main() -> None:
    parser = sweep_parser(__doc__, "results/everyday_quality", seeds=3)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS), help="which ones")
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    limits = QUICK if args.quick else {task: TASKS[task].steps for task in args.tasks}
    rows = []
    for task, steps in limits.items():
        seeds = range(1 if args.quick else args.seeds)
        cases = [{"task": task, "steps": steps, "seed": seed} for seed in seeds]
        runs = sweep.run(trained, cases)
        rule, best = TASKS[task].references()
        for case, run in zip(cases, runs, strict=True):
            rows.append(case | run | {"rule": rule, "best": best})
        median = np.median([run["score"] for run in runs])
        print(f"{task}: {median:.4g}, where the usual rule has {rule:.4g} and the best {best:.4g}")
    sweep.write_settings(vars(args))
    sweep.write_table("everyday_quality.csv", rows)


if __name__ == "__main__":
    main()
