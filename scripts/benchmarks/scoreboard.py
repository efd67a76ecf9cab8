"""How close do the default settings come to the best known results?

`published` has problems from the literature, and a blood bank that is learned by copies. `queues`
has two queueing networks. `fleets` has problems whose actions are amounts, and `pension` has
amounts under a budget on a rare event. A gap is the share by which a score is worse than the best
known score.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent import GPMD
from gpmd_agent.sweep import Sweep, sweep_parser
from scripts.problems.chargers import Chargers
from scripts.problems.drawdown import Drawdown
from scripts.problems.exactly_scored import BloodBankByCopies, ThreeItems
from scripts.problems.inventories import FixedCost, Forecast, Trucks, UncertainPlatelets
from scripts.problems.queueing import Reentrant
from scripts.problems.replenishment import Joint, MixedJoint
from scripts.problems.reservoir import Reservoir
from scripts.problems.scored import Scored
from scripts.problems.shops import Shops
from scripts.problems.structure import Structure


@dataclass(frozen=True)
class Task:
    """A problem, and how it is measured.

    Attributes:
        make: A function that returns the problem.
        steps: The number of steps to learn for.
        is_costly: Whether the task has one seed, whatever ``--seeds`` says.
        times_bare_loop: Whether to compare the CPU time with that of the environment's steps alone.
    """

    make: Callable[[], Scored]
    steps: float = 1e7
    is_costly: bool = False
    times_bare_loop: bool = False


SUITES = {
    "published": {
        "fixed-cost-2": Task(FixedCost),
        "fixed-cost-4": Task(partial(FixedCost, 4, 4, 25)),
        "platelets": Task(UncertainPlatelets),
        "trucks": Task(Trucks),
        "forecast": Task(Forecast),
        "reservoir": Task(Reservoir),
        "structure": Task(Structure),
        "structure-readings": Task(partial(Structure, belief=False), is_costly=True),
        "blood-bank": Task(BloodBankByCopies, 3e6, times_bare_loop=True),
    },
    "queues": {
        "reentrant-12": Task(partial(Reentrant, 12), 1e8),
        "reentrant-21": Task(partial(Reentrant, 21), 2e8, is_costly=True),
    },
    "fleets": {
        "joint-1": Task(partial(Joint, (5,))),
        "joint-2": Task(Joint),
        "mixed-joint": Task(MixedJoint),
        "three-items": Task(ThreeItems),
        "shops-50": Task(partial(Shops, 50), 3e6),
        "shops-500": Task(partial(Shops, 500), 1.5e6, is_costly=True),
        "chargers": Task(Chargers, 4e6),
    },
    "pension": {"drawdown": Task(Drawdown)},
}
TASKS = {name: task for suite in SUITES.values() for name, task in suite.items()}
QUICK_TASK, QUICK_STEPS = "trucks", 2e4


def trained(task: str, steps: float, seed: int) -> dict[str, float]:
    """Learn with the default settings, and return the policy's figures and the CPU seconds."""
    warnings.simplefilter("ignore")
    problem = TASKS[task].make()
    started = time.process_time()
    agent = GPMD(problem.environment(), seed=seed, **problem.options()).learn(steps)
    seconds = time.process_time() - started
    figures = problem.figures(agent) | {"seconds": seconds}
    if TASKS[task].times_bare_loop:
        figures["times_bare_loop"] = seconds / (steps * seconds_of_a_step(problem.environment()))
    return figures


def seconds_of_a_step(env: gym.Env, steps: int = 200_000) -> float:
    """Return the CPU time of a step, in a loop that orders five units and learns nothing."""
    env.reset(seed=0)
    started = time.process_time()
    for _ in range(steps):
        env.step(5)
    return (time.process_time() - started) / steps


def summary(task: str, steps: float, runs: list[dict[str, float]]) -> dict[str, Any]:
    """Return a task's row. A figure other than the score has its median and its largest value."""
    problem = TASKS[task].make()
    scores = [run["score"] for run in runs]
    median, worst = float(np.median(scores)), max(scores, key=problem.gap)
    row = {"task": task, "steps": steps, "seeds": len(runs), "median": median, "worst": worst}
    row |= {"rule": problem.rule, "best": problem.best}
    row |= {"median_gap": problem.gap(median), "worst_gap": problem.gap(worst)}
    for name in sorted(runs[0].keys() - {"score"}):
        values = [run[name] for run in runs]
        row |= {name: float(np.median(values)), f"largest_{name}": float(np.max(values))}
    return row


def main() -> None:
    parser = sweep_parser(__doc__, "results/scoreboard", seeds=3)
    parser.add_argument(
        "--tasks", nargs="+", choices=[*SUITES, *TASKS], help="suites or tasks; all if left out"
    )
    args = parser.parse_args()
    asked = args.tasks or ([QUICK_TASK] if args.quick else SUITES)
    tasks = [task for name in asked for task in SUITES.get(name, [name])]
    steps = {task: QUICK_STEPS if args.quick else TASKS[task].steps for task in tasks}
    cases = [
        {"task": task, "steps": steps[task], "seed": seed}
        for task in steps
        for seed in range(1 if args.quick or TASKS[task].is_costly else args.seeds)
    ]
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    results = list(zip(cases, sweep.run(trained, cases), strict=True))
    rows = [
        summary(task, steps[task], [run for case, run in results if case["task"] == task])
        for task in steps
    ]
    for row in rows:
        line = "{task}: median gap {median_gap:.2%}, worst {worst_gap:.2%}, {seconds:.0f} s"
        print(line.format(**row))
    sweep.write_settings(vars(args))
    sweep.write_table("scoreboard.csv", rows)


if __name__ == "__main__":
    main()
