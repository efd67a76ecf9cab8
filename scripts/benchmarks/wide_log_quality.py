"""`fit` and `evaluate` on logs with many columns: their intervals, two public logs, and scale.

The public logs are hillstrom.csv (MineThatData) and warfarin.csv (the International Warfarin
Pharmacogenetics Consortium), in the folder given as `--data`. Needs `pandas`.
"""

import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy.special import softmax

from gpmd_agent import Budget, Fit, evaluate, fit
from gpmd_agent.sweep import Sweep, sweep_parser
from scripts.problems.sample_logs import Columns, Policy, clinic, drawn

LOGS = [(1, 2000, 1.0), (3, 1000, 1.0), (30, 100, 1.0), (1, 2000, 0.0), (3, 1000, 0.0)]
NO_ANSWER = "the log cannot answer"


def as_policy(result: Fit) -> Policy:
    return lambda state: result.action_probabilities(state)[:, np.argsort(np.array(result.actions))]


def by_severity(row: Any) -> Any:
    return 1 * (row["severity"] > 0)


def intervals(decisions: int, episodes: int, effect: float, seed: int) -> dict[str, float]:
    """Of the fitted policy's gain, and of a hand-written rule's."""
    warnings.simplefilter("ignore")
    process = clinic(decisions, effect)
    played = 40_000 // decisions
    log = process.log(episodes, seed)
    results: list[Any] = [
        fit(log, columns=process.columns, gamma=1),
        evaluate(by_severity, log, columns=process.columns),
    ]
    logged = process.value(process.behaviour, played)
    found: dict[str, float] = {}
    policies = as_policy(results[0]), lambda state: np.eye(3)[by_severity(state)]
    for name, result, policy in zip(("fit", "rule"), results, policies, strict=True):
        gain = process.value(policy, played) - logged
        low, high = result.gain_interval
        facts = gain, high - low, low <= gain <= high, low > 0, NO_ANSWER in result.basis
        names = "gain", "width", "covers", "claims", "declines"
        found |= {f"{name} {k}": float(x) for k, x in zip(names, facts, strict=True)}
    return found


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


def warfarin(data: str, seed: int) -> dict[str, float]:
    """The share of held-out patients who get the right dose band, in four folds."""
    warnings.simplefilter("ignore")
    log, state, band, fold = warfarin_log(data, seed)
    right = np.zeros(len(band))
    for held_out in (fold == k for k in range(4)):
        result = fit(log[~held_out], columns={"state": state}, bandit=True)
        right[held_out] = result.predict(log[held_out])[0] == band[held_out]
    return {"right": right.mean()}


def hillstrom(data: str, seed: int) -> dict[str, float]:
    """The men's e-mail for all, and a policy that may mail 30%, with a quarter held out."""
    import pandas as pd

    warnings.simplefilter("ignore")
    table = pd.read_csv(Path(data, "hillstrom.csv"))
    columns = {"state": list(table)[:8], "action": "segment", "reward": "visit"}
    for_all = evaluate(lambda row: "Mens E-Mail", table, columns=columns, bandit=True, seed=seed)
    table["mailed"] = table["segment"] != "No E-Mail"
    held_out = np.random.default_rng(seed).random(len(table)) < 0.25
    result = fit(table[~held_out], columns=columns, bandit=True, budgets=[Budget("mailed", 0.3)])
    p = result.action_probabilities(table[held_out])[:, result.actions.index("No E-Mail")]
    assert result.value_interval
    found = *for_all.interval, 1 - p.mean(), result.value, *result.value_interval
    names = "all, low", "all, high", "mailed", "value", "value, low", "value, high"
    return dict(zip(names, found, strict=True))


def scale(rows: int, decisions: int) -> dict[str, float]:
    """`gpmd fit` on a CSV file with a state of 30 columns."""
    import pandas as pd

    process = clinic(decisions)
    rng = np.random.default_rng(0)
    more: Columns = {f"x{i}": rng.normal(size=rows).round(6) for i in range(18)}
    more |= {f"c{i}": rng.choice([f"kind {k}" for k in range(12)], rows) for i in range(5)}
    state = ",".join([*process.columns["state"], *more])
    with TemporaryDirectory() as folder:
        pd.DataFrame(process.log(rows // decisions, 0) | more).to_csv(
            f"{folder}/log.csv", index=False
        )
        command = ["fit", "log.csv", "--column", f"state={state}", "--gamma", "1"]
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "gpmd_agent", *command], cwd=folder, check=True)
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    return {"seconds": time.perf_counter() - started, "GB": peak / 1e6}


def main() -> None:
    parser = sweep_parser(__doc__, "results/wide_log_quality", seeds=50)
    parts = ["intervals", "scale"]
    parser.add_argument("--data", help="The folder with the public logs.")
    parser.add_argument("--parts", nargs="*", default=parts, choices=parts)
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    rows: list[dict[str, Any]] = []
    seeds = range(1 if args.quick else args.seeds)

    def report(name: str, runs: list[dict[str, float]]) -> None:
        for key in runs[0]:
            values = [run[key] for run in runs]
            figures = {"mean": np.mean, "median": np.median, "least": np.min, "most": np.max}
            rows.append({"log": name, "figure": key} | {k: f(values) for k, f in figures.items()})  # type: ignore[operator]
            print(*(f"{k} {x:.4g}" if isinstance(x, float) else x for k, x in rows[-1].items()))

    for function in (warfarin, hillstrom) if args.data else ():
        report(
            function.__name__,
            sweep.run(function, [{"data": args.data, "seed": x} for x in seeds[:5]]),
        )
    for decisions, episodes, effect in LOGS[: 2 if args.quick else None] * (
        "intervals" in args.parts
    ):
        fixed = {"decisions": decisions, "episodes": episodes, "effect": effect}
        report(str(fixed), sweep.run(intervals, [fixed | {"seed": seed} for seed in seeds]))
    if "scale" in args.parts:
        size = {"rows": 1000 if args.quick else 1_000_000, "decisions": 10}
        report(str(size), sweep.run(scale, [size]))
    sweep.write_settings(vars(args))
    sweep.write_table("wide_log_quality.csv", rows)


if __name__ == "__main__":
    main()
