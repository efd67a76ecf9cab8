"""`fit` and `evaluate` on logs with many columns: their intervals, a public log, and scale.

The public log is hillstrom.csv (MineThatData), in the folder given as `--data`. Needs `pandas`.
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

from gpmd_agent import Budget, Fit, evaluate, fit
from gpmd_agent.sweep import Sweep, sweep_parser
from scripts.problems.sample_logs import Columns, Policy, clinic

LOGS = [(1, 2000, 1.0), (3, 1000, 1.0), (30, 100, 1.0), (1, 2000, 0.0), (3, 1000, 0.0)]
NO_ANSWER = "the log cannot answer"
MAILED = 0.3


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
        found |= {f"{name}_{k}": float(x) for k, x in zip(names, facts, strict=True)}
    return found


def hillstrom(data: str, seed: int) -> dict[str, float]:
    """A policy that may mail 30%, beside the men's e-mail for a random 30%.

    ``mailed`` is the share of a held-out quarter that the policy mails.
    """
    import pandas as pd

    warnings.simplefilter("ignore")
    table = pd.read_csv(Path(data, "hillstrom.csv"))
    columns = {"state": list(table)[:8], "action": "segment", "reward": "visit"}
    visits = table.groupby("segment")["visit"].mean()
    table["mailed"] = table["segment"] != "No E-Mail"
    held_out = np.random.default_rng(seed).random(len(table)) < 0.25
    budgets = [Budget("mailed", MAILED)]
    result = fit(table[~held_out], columns=columns, bandit=True, budgets=budgets)
    p = result.action_probabilities(table[held_out])[:, result.actions.index("No E-Mail")]
    assert result.value_interval
    return {
        "mailed": 1 - p.mean(),
        "value": result.value,
        "low": result.value_interval[0],
        "high": result.value_interval[1],
        "at_random": MAILED * visits["Mens E-Mail"] + (1 - MAILED) * visits["No E-Mail"],
    }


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
    parser.add_argument("--data", help="the folder with hillstrom.csv")
    parser.add_argument("--parts", nargs="*", default=parts, choices=parts)
    args = parser.parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    seeds = range(1 if args.quick else args.seeds)

    def report(function: Any, cases: list[dict[str, Any]]) -> None:
        runs = sweep.run(function, cases)
        rows = [case | run for case, run in zip(cases, runs, strict=True)]
        for row in rows:
            row.pop("data", None)
            print(*(f"{name} {value:.4g}" for name, value in row.items()), sep=", ")
        sweep.write_table(f"{function.__name__}.csv", rows)

    if args.data:
        report(hillstrom, [{"data": args.data, "seed": seed} for seed in seeds[:3]])
    if "intervals" in args.parts:
        cases = [
            {"decisions": decisions, "episodes": episodes, "effect": effect, "seed": seed}
            for decisions, episodes, effect in (LOGS[:2] if args.quick else LOGS)
            for seed in seeds
        ]
        report(intervals, cases)
    if "scale" in args.parts:
        report(scale, [{"rows": 1000 if args.quick else 1_000_000, "decisions": 10}])
    sweep.write_settings(vars(args))


if __name__ == "__main__":
    main()
