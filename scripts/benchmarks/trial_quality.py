"""`fit` and `distill` on logs of single decisions: their regret, their intervals and their speed.

The part "econml" sets EconML's policy learners beside them, and needs `econml`.
"""

import time
import warnings
from itertools import product
from typing import Any

import numpy as np

from gpmd_agent import distill, evaluate, fit
from gpmd_agent.sweep import Sweep, sweep_parser
from gpmd_envs.numerics.arrays import Ints
from scripts.problems.sample_trials import BENCHMARKS, NAMES, Experiment

SIZES = [("regions", 1000), ("regions", 2500), ("smooth", 2500)]
FLAWS = ["clusters", "weights", "rare", "ramp", "missing"]
# EconML's settings are chosen by the true regret on other logs, which a user could not do.
ECONML_SEARCH = list(product(["linear", "forest"], [5, 20, 60]))


def regrets(problem: str, rows: int, seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    benchmark = BENCHMARKS[problem]
    log = benchmark.log(rows, seed)
    result = fit(log, columns={"state": NAMES}, bandit=True)
    tree = distill(result, log, leaves=4)
    return {
        name: benchmark.regret(policy.action_probabilities(benchmark.new_rows).argmax(axis=1))
        for name, policy in (("fit", result), ("tree", tree))
    }


def econml_regret(problem: str, rows: int, kind: str, setting: int, seed: int) -> dict[str, float]:
    from econml.policy import DRPolicyForest, DRPolicyTree
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
    from sklearn.linear_model import LogisticRegression, RidgeCV

    warnings.simplefilter("ignore")
    benchmark = BENCHMARKS[problem]
    log = benchmark.log(rows, seed)
    nuisance, leaf = ECONML_SEARCH[setting]
    models: dict[str, Any] = {
        "model_regression": RidgeCV(),
        "model_propensity": LogisticRegression(),
    }
    if nuisance == "forest":
        how = {"n_estimators": 40, "max_features": 0.5, "random_state": seed}
        models["model_regression"] = RandomForestRegressor(min_samples_leaf=10, **how)
        models["model_propensity"] = RandomForestClassifier(min_samples_leaf=40, **how)
    if kind == "tree":
        learner = DRPolicyTree(max_depth=2, honest=False, **models)
    else:
        learner = DRPolicyForest(n_jobs=1, **models)
    learner.min_samples_leaf = leaf
    learner.random_state = seed
    learner.fit(log["reward"], log["action"], X=np.column_stack([log[name] for name in NAMES]))
    actions: Ints = learner.predict(benchmark.new_rows)
    return {f"EconML {kind}": benchmark.regret(actions)}


def coverage(flaw: str, rounded: bool, seed: int) -> dict[str, float]:
    """Whether each interval holds the truth."""
    warnings.simplefilter("ignore")
    experiment = Experiment(flaw, rounded)
    log = experiment.log(1200, seed)
    everyone = np.ones(len(experiment.population))
    effect = evaluate(lambda x: 1, log, baseline=lambda x: 0, **experiment.reading)
    result = fit(log, **experiment.reading)
    tree = distill(result, log, leaves=2)
    fitted, distilled = (
        experiment.value(policy.action_probabilities(list(experiment.population))[:, 1])
        for policy in (result, tree)
    )
    treated = experiment.value(everyone)
    pairs: dict[str, Any] = {
        "value": (effect.interval, treated),
        "effect": (effect.gain_interval, treated - experiment.value(0 * everyone)),
        "fit's value": (result.value_interval, fitted),
        "fit's gain": (result.gain_interval, fitted - experiment.value(everyone / 2)),
        "tree's gain": (tree.evaluation.gain_interval, distilled - fitted),
    }
    return {name: float(low <= truth <= high) for name, ((low, high), truth) in pairs.items()}


def speed(rows: int) -> dict[str, float]:
    """CPU seconds for a log of 30 columns."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    noise = {f"z{i}": rng.normal(size=rows) for i in range(20)}
    log = BENCHMARKS["regions"].log(rows, 0) | noise
    started = time.process_time()
    result = fit(log, columns={"state": [*NAMES, *noise]}, bandit=True)
    fitted = time.process_time()
    distill(result, log, leaves=4)
    return {"fit": fitted - started, "tree": time.process_time() - fitted}


def main() -> None:
    parser = sweep_parser(__doc__, "results/trial_quality", seeds=50)
    parts = ["regret", "coverage", "speed"]
    parser.add_argument("--parts", nargs="+", default=parts, choices=[*parts, "econml"])
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    seeds = 1 if args.quick else args.seeds
    table: list[dict[str, Any]] = []

    def report(case: str, runs: list[dict[str, float]]) -> None:
        for figure in runs[0]:
            values = [run[figure] for run in runs]
            summary = {"mean": np.mean(values), "median": np.median(values), "most": max(values)}
            table.append({"case": case, "figure": figure, "logs": len(values)} | summary)
            print(case, figure, *(f"{name} {x:.3g}" for name, x in summary.items()), sep=", ")

    for problem, rows in SIZES[1:2] if args.quick else SIZES:
        case: dict[str, Any] = {"problem": problem, "rows": rows}
        if "regret" in args.parts:
            report(
                f"{problem}, {rows}", sweep.run(regrets, [case | {"seed": x} for x in range(seeds)])
            )
        for kind in ("tree", "forest") if "econml" in args.parts else ():
            settings = [case | {"kind": kind, "setting": i} for i in range(len(ECONML_SEARCH))]
            tried = [
                sweep.run(econml_regret, [x | {"seed": 1000 + i} for i in range(3)])
                for x in settings
            ]
            best = settings[np.argmin([sum(sum(run.values()) for run in runs) for runs in tried])]
            runs = sweep.run(econml_regret, [best | {"seed": x} for x in range(min(seeds, 20))])
            report(f"{problem}, {rows}", runs)
    if "coverage" in args.parts:
        for flaw, rounded in product(FLAWS[:1] if args.quick else FLAWS, (True, False)):
            cases = [{"flaw": flaw, "rounded": rounded, "seed": x} for x in range(2 * seeds)]
            report(f"{flaw}, {'a table' if rounded else 'no table'}", sweep.run(coverage, cases))
    if "speed" in args.parts:
        rows = 1000 if args.quick else 100_000
        report(f"seconds, {rows}", sweep.run(speed, [{"rows": rows}]))
    sweep.write_settings(vars(args))
    sweep.write_table("trial_quality.csv", table)


if __name__ == "__main__":
    main()
