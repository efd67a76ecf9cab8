"""The files in a run's folder: their names, ``run.json``, and the policy as a CSV table.

``run.json`` is called the run's record. It stores the command, its inputs, and the names of the
files that the run wrote.
"""

import json
import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from gpmd_agent.cli.options import Inputs
from gpmd_agent.policies.migrations.run_folders import migrated_record
from gpmd_envs.files.formats import is_file
from gpmd_envs.files.writing import label_text, write_csv
from gpmd_envs.numerics.arrays import Floats, Ints

AGENT = "agent.zip"
BASELINE = "baseline_run.zip"  # A training run's own copy of the saved run that is its baseline.
DECISIONS = "decisions.csv"
FIGURE = "figure.png"
HISTORY = "history.csv"
PARAMETERS = "parameters.json"
POLICY = "policy.csv"
RECORD = "run.json"
RULE = "rule.zip"
SIZES = "sizes.csv"
SOLUTION = "solution.zip"
STEPS = "steps.csv"
SUMMARY = "summary.json"
TREE = "tree.zip"
TREE_EXPORTS = "tree.png", "tree.py", "tree.sql"
# The default subfolder for a decision tree, inside the folder of the run that the tree was
# distilled from.
TREE_FOLDER = "tree"
# The files that each command may write. ``fit --predict`` also writes DECISIONS, and ``train`` with
# a saved run as its baseline also writes BASELINE.
FILES = {
    "train": (RECORD, SUMMARY, FIGURE, POLICY, AGENT, HISTORY),
    "solve": (RECORD, SUMMARY, FIGURE, POLICY, SOLUTION),
    "fit": (RECORD, SUMMARY, FIGURE, POLICY, SOLUTION),
    "tune": (RECORD, SUMMARY, FIGURE, RULE, PARAMETERS),
    "evaluate": (RECORD, SUMMARY, FIGURE, STEPS),
    "distill": (RECORD, SUMMARY, FIGURE, TREE, SIZES, *TREE_EXPORTS),
}
# An action whose probability is at most this gets no row in policy.csv.
_NEGLIGIBLE = 1e-12


def own_files(folder: Path) -> set[str]:
    """Return the names of the files in ``folder`` that a run wrote. Other files are the user's."""
    try:
        record = read_record(folder)
        possible = {*FILES[record["command"]], BASELINE, DECISIONS}
    except (ValueError, LookupError, TypeError):
        return set()
    names = migrated_record(record, folder, possible)["files"]
    return {name for name in possible if name in (RECORD, *names) and (folder / name).is_file()}


def place_for_outdated_tree(folder: Path) -> Path | None:
    """Return an unused path to move the run's tree to, or None if the run has no tree.

    A tree is moved aside when the policy that it was distilled from is replaced.
    """
    if TREE not in own_files(folder / TREE_FOLDER):
        return None
    names = (f"outdated-{TREE_FOLDER}" + f"-{n}" * (n > 1) for n in count(1))
    return next(folder / name for name in names if not (folder / name).exists())


def latest(source: str) -> Path:
    """The newest training run among the default folders for ``source``."""
    found = None
    for folder in default_folders(source):
        if not folder.exists():
            break
        trained = (folder / AGENT).exists() or (own_files(folder) == {RECORD})
        found = folder if trained else found
    if found is None:
        raise ValueError(f"there is no run of {source} to resume; name its folder with --out")
    return found


def described(inputs: Inputs) -> dict[str, Any]:
    """Return ``inputs`` as JSON data, with absolute paths so that they work from any folder."""
    names = "source", "avoid_model", "rewards", "initial", "reference"
    paths = {name: getattr(inputs, name) for name in names}
    return {
        **asdict(inputs),
        **{name: str(Path(x).resolve()) for name, x in paths.items() if x and is_file(x)},
        "regularizer": inputs.regularizer and list(map(code_located, inputs.regularizer)),
        "baseline": inputs.baseline and _located(inputs.baseline),
        "rules": inputs.rules and str(inputs.rules.resolve()),
    }


def _located(text: str) -> str:
    if Path(text).is_dir() or text.endswith(".zip"):
        return str(Path(text).resolve())
    return code_located(text)


def code_located(text: str) -> str:
    """Make the path in FILE.py:NAME absolute. Any other text is returned as it is."""
    file, colon, name = text.rpartition(":")
    return f"{Path(file).resolve()}{colon}{name}" if file.endswith(".py") else text


def command_of(path: Path) -> str | None:
    """Return the command that made the run at ``path``, or None if there is no ``run.json``.

    For a distilled tree, the result is the command that made the original policy.
    """
    folder = path.parent if path.is_file() else path
    if not (folder / RECORD).exists():
        return None
    record = read_record(folder)
    return record.get("of", record["command"])


def read_record(folder: Path) -> dict[str, Any]:
    try:
        record = json.loads((folder / RECORD).read_text())
        if record["format"] > 1:
            raise ValueError("it was written by a newer release; upgrade gpmd-agent")
    except (FileNotFoundError, NotADirectoryError):
        raise ValueError(
            f"{folder} is not a run's folder: it has no {RECORD}; give the folder that a command "
            "printed after 'saved in'"
        ) from None
    except (ValueError, LookupError, TypeError) as error:
        raise ValueError(f"cannot read {folder / RECORD}: {error}") from None
    return record


def write_policy(
    folder: Path,
    states: Sequence[Hashable],
    actions: Sequence[Hashable],
    policy: Floats,
    q: Floats,
    rows: Ints,
) -> None:
    """Write ``policy.csv``, with a line for each state and each action that the policy takes there.

    ``rows`` holds the indices of the states to write. A finite-horizon policy has the shape (T, S,
    A), and its file gets a ``step`` column.
    """
    names = [label_text(action) for action in actions]

    def lines(policy: Floats, q: Floats) -> Iterator[tuple[str, str, float, float]]:
        for s in rows:
            state = label_text(states[s])
            for a in np.flatnonzero(policy[s] > _NEGLIGIBLE):
                yield state, names[a], policy.item(s, a), q.item(s, a)

    header = ["state", "action", "probability", "q"]
    if policy.ndim == 2:
        write_csv(folder / POLICY, header, lines(policy, q))
    else:
        timed = ((t, *line) for t in range(len(policy)) for line in lines(policy[t], q[t]))
        write_csv(folder / POLICY, ["step", *header], timed)


def default_folders(source: str) -> Iterator[Path]:
    name = Path(source).stem if is_file(source) else re.sub(r"[^\w.-]+", "-", source)
    return (Path("runs", name if number == 1 else f"{name}-{number}") for number in count(1))
