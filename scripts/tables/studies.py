"""The runs behind the manual's figures, and the folder in which their rows are kept."""

import csv
import json
import os
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
ROWS = ROOT / "docs" / "rows"
FIGURES = ROOT / "docs" / "figures"
RUNS = ROOT / "results"
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("MKL", "NUMBA", "OMP", "OPENBLAS")}

Row = dict[str, Any]


@dataclass(frozen=True)
class Study:
    """One run of a script.

    Attributes:
        command: A module of ``scripts`` and its flags. DATA stands for the folder of public files.
        files: The CSV files of its output that are kept, without their suffix.
        figures: Each picture of its output that the manual shows, with its name there.
        takes_jobs: Whether the script has the flag ``--jobs``.
    """

    command: str
    files: list[str]
    figures: dict[str, str] = field(default_factory=dict)
    takes_jobs: bool = True


STUDIES = {
    "error_floor": Study(
        "paper.error_floor --seeds 2",
        ["slopes", "costs"],
        {"error_floor": "error_floor", "slopes": "floor_slopes"},
    ),
    "network_floor": Study("paper.error_floor --network --seeds 4", ["network_floor"]),
    "paper": Study("paper.reproduce_paper --seeds 3", ["summary"], {"paper": "paper"}),
    "sepsis": Study("paper.icu_sepsis_tradeoff", ["icu_sepsis"], {"icu_sepsis": "icu_sepsis"}),
    "contest": Study(
        "comparisons.compare_sb3 --seeds 3 --search-seeds 1",
        ["summary", "defaults"],
        {"return_by_steps": "contest_by_steps", "return_by_seconds": "contest_by_seconds"},
    ),
    "deep": Study("comparisons.compare_deep --seeds 3 --seconds 30", ["summary"]),
    "depot": Study("comparisons.compare_depot --seconds 100", ["compare_depot"]),
    "maskable_ppo": Study("comparisons.compare_maskable_ppo", ["compare_maskable_ppo"]),
    "published": Study("benchmarks.scoreboard --tasks published", ["scoreboard"]),
    "queues": Study("benchmarks.scoreboard --tasks queues", ["scoreboard"]),
    "fleets": Study("benchmarks.scoreboard --tasks fleets", ["scoreboard"]),
    "pension": Study("benchmarks.scoreboard --tasks pension", ["scoreboard"]),
    "lander": Study("comparisons.lander_budget --seeds 3", ["lander_budget"]),
    "lander_gpmd": Study("comparisons.lander_budget --methods GPMD --seeds 5", ["lander_budget"]),
    "budget_safety": Study("benchmarks.budget_safety", ["under_a_limit", "from_a_rule"]),
    "recurrent": Study("comparisons.compare_recurrent --seeds 1", ["compare_recurrent"]),
    "ablations": Study("benchmarks.ablations --seeds 5 --evaluators rollout", ["ablations"]),
    "amount_ablations": Study("benchmarks.ablations --seeds 3 --evaluators amounts", ["ablations"]),
    "baseline": Study("benchmarks.baseline_safety --seeds 3", ["baseline_safety"]),
    "budgets": Study("benchmarks.budget_quality", ["budget_quality"]),
    "coverage": Study("benchmarks.interval_coverage", ["interval_coverage"]),
    "coverage_pitfalls": Study("benchmarks.interval_pitfalls", ["interval_coverage"]),
    "evaluators": Study("comparisons.compare_evaluators --seeds 1", ["compare_evaluators"]),
    "everyday": Study(
        "benchmarks.everyday_quality --tasks Wear Tiger Ward Jobs", ["everyday_quality"]
    ),
    "large_spaces": Study(
        "benchmarks.large_spaces --tasks lost-sales/4 lost-sales/10 machines", ["large_spaces"]
    ),
    "learning": Study("benchmarks.learning_quality --seeds 3", ["learning_quality"]),
    "logs": Study("benchmarks.log_quality --seeds 100", ["log_quality", "footprint"]),
    "other_simulators": Study(
        "benchmarks.simulator_quality --seeds 3 --tasks clearance-sale overhaul routing cargo",
        ["simulator_quality"],
    ),
    "rules": Study("benchmarks.rule_quality --seeds 3", ["rule_quality"]),
    "simulators": Study(
        "benchmarks.simulator_quality --seeds 3 --tasks lead-4-penalty-4 few-steps criss-cross-0.6",
        ["simulator_quality"],
    ),
    "solver": Study("benchmarks.solver_check", ["solver_check"]),
    "speed": Study(
        "benchmarks.benchmark --qvbs DATA/qvbs"
        " --only scaling sampling solving hard first_run public",
        ["scaling", "sampling", "solving", "hard", "first_run", "public"],
        takes_jobs=False,
    ),
    "trees": Study(
        "benchmarks.tree_quality --tasks CartPole-v1 MountainCar-v0 gpmd/LostSales-v0",
        ["tree_quality"],
    ),
    "trial_coverage": Study(
        "benchmarks.trial_quality --parts coverage --seeds 25", ["trial_quality"]
    ),
    "trial_peers": Study("benchmarks.trial_quality --parts econml --seeds 20", ["trial_quality"]),
    "trials": Study("benchmarks.trial_quality --parts regret --seeds 20", ["trial_quality"]),
    "tuning": Study("benchmarks.tune_quality", ["tune_quality"]),
    "warfarin": Study("benchmarks.tree_quality --tasks warfarin --data DATA", ["tree_quality"]),
    "wide_logs": Study(
        "benchmarks.wide_log_quality --parts intervals --seeds 30 --data DATA",
        ["intervals", "hillstrom"],
    ),
}


def measure(name: str, data: str | None, jobs: int) -> None:
    """Run a study, and store its rows and figures. At the same commit, it goes on where it was."""
    study = STUDIES[name]
    if git("status", "--porcelain", "gpmd_agent", "envs", "scripts"):
        sys.exit("commit the code first, so that the rows can name what they measured")
    commit = git("rev-parse", "--short", "HEAD")
    out = RUNS / commit / name
    words = [word.replace("DATA", data or "") for word in shlex.split(f"scripts.{study.command}")]
    words += ["--out", str(out)]
    if study.takes_jobs:
        words += ["--jobs", str(jobs)]
    subprocess.run(
        [sys.executable, "-m", *words], cwd=ROOT, env=os.environ | ONE_THREAD, check=True
    )

    record = json.loads((out / "settings.json").read_text())
    for folder in ("out", "data", "qvbs"):
        record["settings"].pop(folder, None)
    record = {"command": study.command, "commit": commit} | record
    (ROWS / name).mkdir(parents=True, exist_ok=True)
    (ROWS / name / "settings.json").write_text(json.dumps(record, indent=1) + "\n")
    for file in study.files:
        (ROWS / name / f"{file}.csv").write_text((out / f"{file}.csv").read_text())
    for figure, shown_as in study.figures.items():
        shutil.copyfile(out / f"{figure}.png", FIGURES / f"{shown_as}.png")


def git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True).strip()


def stored_settings(name: str) -> dict[str, Any]:
    return json.loads((ROWS / name / "settings.json").read_text())


def stored_rows(name: str, file: str) -> list[Row]:
    """Numbers and truth values come as floats, and an empty cell is left out of its row."""
    lines = (ROWS / name / f"{file}.csv").read_text().splitlines()
    return [
        {key: parsed(cell) for key, cell in row.items() if cell} for row in csv.DictReader(lines)
    ]


def parsed(cell: str) -> float | str:
    try:
        return float({"True": 1, "False": 0}.get(cell, cell))
    except ValueError:
        return cell
