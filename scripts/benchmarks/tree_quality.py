"""How much of a network's return does a small decision tree keep?

Each seed trains a teacher with the defaults and distils it. Both are then scored apart from what
``distill`` saw: on other episodes, exactly, or on held-out patients. Needs the `deep` extra.
The patients are those of the International Warfarin Pharmacogenetics Consortium, and need `pandas`.
"""

import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.special import softmax

from gpmd_agent import GPMD, distill, evaluate, fit
from gpmd_agent.sweep import Sweep, sweep_parser
from scripts.problems.sample_logs import drawn
from scripts.problems.textbook import lost_sales_cost

TASKS = {  # The teacher's steps, and the leaves.
    "CartPole-v1": (20_000, 8),
    "MountainCar-v0": (50_000, 16),
    "gpmd/LostSales-v0": (2_000_000, 32),
    "warfarin": (0, 8),
}
SCORECARDS = 0, 15  # The conditions that warfarin's tree may add up.


def in_task(task: str, steps: int, leaves: int, quick: bool, seed: int) -> dict[str, float]:
    def score(policy: Any) -> float:
        if task == "gpmd/LostSales-v0":
            return -lost_sales_cost(policy.action_probabilities, 4, 4, 13)
        return evaluate(policy, gym.make(task), episodes=10 if quick else 100, seed=10**6).value

    warnings.simplefilter("ignore")
    agent = GPMD(task, seed=seed).learn(steps)
    less: dict[str, Any] = {"total_timesteps": 20_000, "episodes": 2} if quick else {}
    tree = distill(agent, task, leaves=leaves, seed=seed, **less)
    return {"teacher": score(agent), "tree": score(tree), "leaves": tree.n_leaves}


def warfarin_log(data: str, seed: int) -> tuple[Any, list[str], Any, Any]:
    """A log of random dose bands, its state columns, and each patient's right band and fold."""
    import pandas as pd

    table = pd.read_csv(Path(data, "warfarin.csv")).dropna(subset="Therapeutic Dose of Warfarin")
    dose = table["Therapeutic Dose of Warfarin"]
    kg = table["Weight (kg)"].fillna(78)
    left_out = "Dose of Warfarin|Subject ID|^Comorbidities|^Medications|^Unnamed"
    state = list(table.columns[~table.columns.str.contains(left_out)])
    band = np.sum([dose >= 21, dose > 49], axis=0)
    rng = np.random.default_rng(seed)
    action = drawn(softmax(np.c_[(70 - kg) / 30, 0 * kg + 1, (kg - 90) / 30], axis=1), rng)
    log = table.assign(action=action, reward=action == band)
    return log, state, band, rng.permutation(len(band)) % 4


def on_warfarin(data: str, leaves: int, seed: int) -> dict[str, float]:
    """The percentage of held-out patients who get the right dose band, in four folds."""
    warnings.simplefilter("ignore")
    log, state, band, fold = warfarin_log(data, seed)
    right = np.zeros((1 + len(SCORECARDS), len(band)))
    sizes = []
    for held_out in (fold == k for k in range(4)):
        teacher = fit(log[~held_out], columns={"state": state}, bandit=True)
        trees = [
            distill(teacher, log[~held_out], leaves=leaves, scorecard=conditions, seed=seed)
            for conditions in SCORECARDS
        ]
        teacher.set_random_seed(seed)
        chosen = np.array([each.predict(log[held_out])[0] for each in (teacher, *trees)])
        right[:, held_out] = chosen == band[held_out]
        sizes += [tree.n_leaves for tree in trees]
    shares = zip(("teacher", "tree", "with_scorecard"), 100 * right.mean(axis=1), strict=True)
    return dict(shares, leaves=max(sizes))


def main() -> None:
    parser = sweep_parser(__doc__, "results/tree_quality", seeds=3)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS), help="which ones")
    parser.add_argument("--data", help="the folder with warfarin.csv; without it that is left out")
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    rows = []
    tasks = {"CartPole-v1": (3000, 4)} if args.quick else {x: TASKS[x] for x in args.tasks}
    seeds = [{"seed": seed} for seed in range(1 if args.quick else args.seeds)]
    for task, (steps, leaves) in tasks.items():
        if task != "warfarin":
            case = {"task": task, "steps": steps, "leaves": leaves, "quick": args.quick}
            runs = sweep.run(in_task, [case | seed for seed in seeds])
        elif args.data:
            runs = sweep.run(
                on_warfarin, [{"data": args.data, "leaves": leaves} | x for x in seeds]
            )
        else:
            continue
        rows += [{"task": task} | seed | run for seed, run in zip(seeds, runs, strict=True)]
        for run in runs:
            print(task, *(f"{name} {value:.4g}" for name, value in run.items()), sep=", ")
    sweep.write_settings(vars(args))
    sweep.write_table("tree_quality.csv", rows)


if __name__ == "__main__":
    main()
