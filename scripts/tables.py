"""Writes the manual's tables of results from the rows that are stored in `docs/rows/`.

With names, it first runs those tables' scripts afresh, and stores their rows with the commit and
the settings. A table stands in a page between `<!-- table: NAME -->` and `<!-- end -->`.
"""

import csv
import json
import re
import shlex
import subprocess
import sys
from argparse import ArgumentParser
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

ROOT = Path(__file__).parents[1]
ROWS = ROOT / "docs" / "rows"
MARKED = re.compile(r"<!-- table: (\w+) -->\n(.*?)<!-- end -->", re.DOTALL)

Row = dict[str, Any]


@dataclass(frozen=True)
class Table:
    """How a table is measured and shown.

    Attributes:
        command: A module of ``scripts`` and its flags. DATA stands for the folder of public files.
        file: The CSV file of its output that has the rows.
        by: Rows that agree in these fields make one line.
        columns: Each heading, with the format of its cells. A field of numbers is its median over
            the line's rows, and also comes as ``NAME_least`` and ``NAME_most``.
    """

    command: str
    file: str
    by: tuple[str, ...]
    columns: dict[str, str]


def depot(flags: str) -> Table:
    columns = {
        "Method": "{method}",
        "CPU seconds": "{seconds:.0f}",
        "Over the lower bound: median, worst": "{median:.2f}%, {worst:.2f}%",
    }
    command = f"comparisons.compare_depot {flags}"
    return Table(command, "compare_depot.csv", ("method", "seconds"), columns)


TABLES = {
    "simulators": Table(
        "benchmarks.simulator_quality --seeds 3 --tasks lead-4-penalty-4 few-steps criss-cross-0.6",
        "simulator_quality.csv",
        ("task", "steps"),
        {
            "Problem": "{task}",
            "Steps": "{steps:,.0f}",
            "CPU seconds": "{seconds:.0f}",
            "Over the optimal cost: median, worst": "{median_gap:.2f}%, {worst_gap:.2f}%",
        },
    ),
    "depot": depot("--seconds 100"),
    "depot_50": depot("--methods GPMD --shops 50 --steps 5e7 --seeds 1"),
    "everyday": Table(
        "benchmarks.everyday_quality --tasks Wear Tiger Ward Jobs",
        "everyday_quality.csv",
        ("task",),
        {
            "Problem": "{task}",
            "Steps": "{steps:,.0f}",
            "CPU seconds": "{seconds:.0f}",
            "GPMD: median, worst": "{score:#.4g}, {score_least:#.4g}",
            "A simple rule": "{rule:#.4g}",
            "The best known": "{best:#.4g}",
        },
    ),
    "recurrent": Table(
        "comparisons.compare_recurrent --seeds 1",
        "compare_recurrent.csv",
        ("task", "method"),
        {
            "Task": "{task}",
            "Method": "{method}",
            "Return": "{score:.0f}",
            "CPU seconds": "{seconds:.0f}",
        },
    ),
    "trials": Table(
        "benchmarks.trial_quality --parts regret --seeds 20",
        "trial_quality.csv",
        ("case", "figure"),
        {
            "Problem, rows": "{case}",
            "Policy": "{figure}",
            "Regret: mean, median, worst": "{mean:.3f}, {median:.3f}, {most:.3f}",
        },
    ),
    "warfarin": Table(
        "benchmarks.tree_quality --tasks warfarin --data DATA",
        "tree_quality.csv",
        ("task",),
        {
            "`fit`: median, worst": "{teacher:.1f}%, {teacher_least:.1f}%",
            "A tree of 8 leaves": "{tree:.1f}%, {tree_least:.1f}%",
            "With `scorecard=15`": "{with_scorecard:.1f}%, {with_scorecard_least:.1f}%",
        },
    ),
}


def measure(name: str, data: str | None, jobs: int) -> None:
    table = TABLES[name]
    if "DATA" in table.command and not data:
        sys.exit(f"{name} needs --data")
    if git("status", "--porcelain", "gpmd_agent", "envs", "scripts"):
        sys.exit("commit the code first, so that the rows can name what they measured")
    commit = git("rev-parse", "--short", "HEAD")
    words = [data if word == "DATA" else word for word in shlex.split(f"scripts.{table.command}")]
    with TemporaryDirectory() as out:
        command: list[Any] = [sys.executable, "-m", *words, "--out", out, "--jobs", str(jobs)]
        subprocess.run(command, cwd=ROOT, check=True)
        record = json.loads(Path(out, "settings.json").read_text())
        lines = Path(out, table.file).read_text().splitlines()
    for folder in ("out", "data"):
        record["settings"].pop(folder, None)
    rows = [{key: number(cell) for key, cell in row.items()} for row in csv.DictReader(lines)]
    record = {"command": table.command, "commit": commit} | record | {"rows": rows}
    ROWS.mkdir(exist_ok=True)
    (ROWS / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n")


def git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True).strip()


def number(cell: str) -> float | str:
    try:
        return float(cell)
    except ValueError:
        return cell


def summarized(rows: list[Row]) -> Row:
    summary = dict(rows[0])
    for key in rows[0]:
        values = [row[key] for row in rows]
        if all(isinstance(value, float) for value in values):
            summary[key] = median(values)
            summary[f"{key}_least"] = min(values)
            summary[f"{key}_most"] = max(values)
    return summary


def markdown(name: str) -> str:
    table = TABLES[name]
    record = json.loads((ROWS / f"{name}.json").read_text())
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in record["rows"]:
        groups.setdefault(tuple(row[key] for key in table.by), []).append(row)
    lines = [list(table.columns), ["---"] * len(table.columns)]
    for summary in map(summarized, groups.values()):
        lines.append([cell.format(**summary) for cell in table.columns.values()])
    body = "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
    source = f"`python -m scripts.{record['command']}`, at commit {record['commit']}."
    return f"<!-- table: {name} -->\n\n{body}\n{source}\n\n<!-- end -->"


def filled(page: str) -> str:
    return MARKED.sub(lambda match: markdown(match[1]), page)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(TABLES)}")
    parser.add_argument("--data", help="the folder of public files, such as warfarin.csv")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="local processes")
    args = parser.parse_args()
    for name in set(args.names) - set(TABLES):
        parser.error(f"there is no table {name!r}")
    for name in args.names:
        measure(name, args.data, args.jobs)
    for page in (ROOT / "docs").glob("*.md"):
        page.write_text(filled(page.read_text()))


if __name__ == "__main__":
    main()
