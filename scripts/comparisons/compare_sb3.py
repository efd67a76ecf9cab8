"""How does GPMD compare with Stable-Baselines3 and Q-learning, in steps and in seconds?

Every method gets the same steps, discount, masks and seeds. GPMD runs with its default settings,
including its default evaluator. Each baseline runs with its default settings, and with the winner
of a small search on other seeds. A baseline is credited with the better of those two runs, and with
the better of its greedy and its sampled policy. Needs the `sb3` extra, and `icu-sepsis` for that
task.
"""

import time
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

from gpmd_agent.sweep import Sweep, sweep_parser
from scripts.comparisons.contest import methods as trainers
from scripts.comparisons.contest import scoring
from scripts.comparisons.contest.methods import (
    OURS,
    SEARCH,
    Report,
    train_gpmd,
    train_q_learning,
    train_sb3,
)
from scripts.comparisons.contest.results import best_variants, plot, summarized
from scripts.comparisons.contest.scoring import Record, Scorer, Strategy

TASKS = {  # Each task's discount. Any other id gets --gamma.
    "FrozenLake-v1": 0.99,
    "FrozenLake8x8-v1": 0.99,
    "Taxi-v4": 0.99,
    "CliffWalking-v1": 0.99,
    "icu_sepsis:Sepsis/ICU-Sepsis-v2": 1.0,
    "gpmd/RandomMDP-v0": 0.9,
    "gpmd/ConstrainedMDP-v0": 0.9,
}
STEPS = 30_720  # Fifteen of PPO's default batches, so that it wastes none.
FIRST_SEARCH_SEED = 1000


def learning_curve(
    task: str, method: str, options: Record, gamma: float, steps: int, seed: int, points: int
) -> list[Record]:
    """Train once. Seconds are CPU time of the training alone, after a warm-up."""
    warnings.simplefilter("ignore")
    marks = sorted(
        {steps * k // 120 for k in (1, 2, 4, 8, 16, 24, 40, 56, 80, 104, 120)[-points:]} - {0}
    )
    scorer = Scorer(task)
    curve: list[Record] = []
    started = 0.0

    def train(marks: list[int], report: Report) -> None:
        if method == OURS:
            train_gpmd(task, gamma, seed, marks, report)
        elif method == "Q-learning":
            train_q_learning(task, gamma, seed, marks, report, **options)
        else:
            train_sb3(task, method, gamma, seed, marks, report, **options)

    def report(step: int, policy: Strategy) -> None:
        nonlocal started
        seconds = time.process_time() - started
        for mode in ("sampled",) if method == OURS else ("sampled", "greedy"):
            score = scorer.score(policy, mode == "greedy")
            curve.append({"steps": step, "seconds": seconds, "mode": mode, **score})
        started = time.process_time() - seconds

    # A short run first, so that imports and compilation are not timed.
    train([min(marks[0], max(64, steps // 1000))], lambda step, policy: None)
    started = time.process_time()
    train(marks, report)
    return curve


def methods_for(task: str, wanted: list[str]) -> Iterator[str]:
    scorer = Scorer(task)
    skipped = {
        "MaskablePPO": not scorer.contest_env.masked,
        "PPO+penalty": "cost" not in scorer.contest_env.step(0)[4],
    }
    return (method for method in wanted if not skipped.get(method))


def final_score(curves: list[list[Record]], mode: str) -> float:
    return float(
        np.mean([[r for r in curve if r["mode"] == mode][-1]["return"] for curve in curves])
    )


def contest(
    sweep: Sweep,
    tasks: dict[str, float],
    wanted: list[str],
    steps: int,
    seeds: int,
    search_seeds: range,
) -> list[Record]:
    """Search, then run. Returns one record for each run, mark and mode of scoring."""

    def run(task: str, method: str, options: Record, seed: int, points: int) -> Record:
        common = {"task": task, "method": method, "options": options, "gamma": tasks[task]}
        return {**common, "steps": steps, "seed": seed, "points": points}

    entrants = [(task, method) for task in tasks for method in methods_for(task, wanted)]
    entries = {(*entrant, "default"): SEARCH.get(entrant[1], [{}])[0] for entrant in entrants}
    searched = [entrant for entrant in entrants if search_seeds and entrant[1] in SEARCH]
    trials = [
        run(task, method, options, seed, 1)
        for task, method in searched
        for options, seed in product(SEARCH[method], search_seeds)
    ]
    results = iter(sweep.run(learning_curve, trials))
    for task, method in searched:
        tried = [[next(results) for _ in search_seeds] for _ in SEARCH[method]]
        scores = [
            max(final_score(curves, mode) for mode in ("sampled", "greedy")) for curves in tried
        ]
        entries[task, method, "tuned"] = SEARCH[method][int(np.argmax(scores))]

    keys = list(product(entries, range(seeds)))
    runs = [
        run(task, method, entries[task, method, kind], seed, 11)
        for (task, method, kind), seed in keys
    ]
    return [
        {
            "task": task,
            "method": method,
            "setting": kind,
            "options": str(each["options"]),
            "seed": seed,
            **point,
        }
        for ((task, method, kind), seed), each, curve in zip(
            keys, runs, sweep.run(learning_curve, runs), strict=True
        )
        for point in curve
    ]


def main() -> None:
    parser = sweep_parser(__doc__, "results/compare_sb3")
    parser.add_argument(
        "--tasks", nargs="+", metavar="ID", help="in place of the seven standard ones"
    )
    parser.add_argument(
        "--methods",
        nargs="+",
        choices=[OURS, *SEARCH],
        default=[OURS, *SEARCH],
        help="who takes part",
    )
    parser.add_argument("--steps", type=int, help=f"for each run; {STEPS:,} if not given")
    parser.add_argument(
        "--gamma", type=float, default=0.99, help="for tasks other than the standard ones"
    )
    parser.add_argument("--search-seeds", type=int, default=2, help="runs of each setting tried")
    args = parser.parse_args()
    if args.scheduler:  # Its workers have the package, but not this folder.
        import cloudpickle

        for module in (scoring, trainers):
            cloudpickle.register_pickle_by_value(module)
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    seeds = 1 if args.quick else args.seeds
    tasks = {
        task: TASKS.get(task, args.gamma)
        for task in args.tasks or (["CliffWalking-v1"] if args.quick else TASKS)
    }
    steps = args.steps or (2048 if args.quick else STEPS)

    search_count = 0 if args.quick else args.search_seeds
    search_seeds = range(FIRST_SEARCH_SEED, FIRST_SEARCH_SEED + search_count)
    rows = contest(sweep, tasks, args.methods, steps, seeds, search_seeds)
    best = best_variants(rows)
    references = {task: Scorer(task).reference_returns(gamma) for task, gamma in tasks.items()}
    untuned = best_variants([row for row in rows if row["setting"] == "default"])
    summary, defaults = (
        [summarized(*key, variant, *references[key[0]]) for key, variant in variants.items()]
        for variants in (best, untuned)
    )
    sweep.write_settings({**vars(args), "tasks": tasks, "steps": steps, "search": SEARCH})
    sweep.write_table("curves.csv", rows)
    sweep.write_table("summary.csv", summary)
    sweep.write_table("defaults.csv", defaults)
    for cost in ("steps", "seconds"):
        plot(best, references, cost, Path(args.out, f"return_by_{cost}.png"))
    for row in summary:
        print("{task:<32} {method:<16} {return:9.3f} in {seconds:.2f} s".format(**row))


if __name__ == "__main__":
    main()
