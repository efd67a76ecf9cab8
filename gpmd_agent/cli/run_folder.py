"""The folder that a command writes its results to."""

import json
import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from gpmd_agent.cli.options import Inputs, Output
from gpmd_envs.files.formats import is_file
from gpmd_envs.files.writing import label_text, write_csv, write_json
from gpmd_envs.numerics.arrays import Floats, Ints

AGENT = "agent.zip"
DECISIONS = "decisions.csv"
FIGURE = "figure.png"
HISTORY = "history.csv"
POLICY = "policy.csv"
RECORD = "run.json"
SOLUTION = "solution.zip"
SUMMARY = "summary.json"
FILES = AGENT, DECISIONS, FIGURE, HISTORY, POLICY, RECORD, SOLUTION, SUMMARY
TREE = "tree.zip"
TREE_FILES = TREE, "tree.png", "tree.py", "tree.sql", "sizes.csv", FIGURE, RECORD, SUMMARY
# An action with a smaller probability gets no row in the policy's file.
_NEGLIGIBLE = 1e-12


def check_free(output: Output, files: Sequence[str] = FILES) -> None:
    """Refuse before the work, not after it."""
    folder = output.folder
    if folder is not None and folder.exists() and not folder.is_dir():
        raise ValueError(f"--out must be a folder, and {folder} is a file")
    if (
        folder is not None
        and not output.overwrite
        and any((folder / name).exists() for name in files)
    ):
        raise ValueError(
            f"{folder} holds an earlier run; pass --overwrite to replace it, --resume to go on "
            "training it, or another --out"
        )


def create(output: Output, inputs: Inputs, files: Sequence[str] = FILES) -> Path:
    """The folder, with no results of an earlier run left in it."""
    if output.folder is not None:
        output.folder.mkdir(parents=True, exist_ok=True)
        # A file of decisions is a run's only if its summary says so. It may be the user's own.
        summary = output.folder / SUMMARY
        ours = summary.is_file() and '"decisions":' in summary.read_text(errors="replace")
        for name in (name for name in files if name != DECISIONS or ours):
            (output.folder / name).unlink(missing_ok=True)
        return output.folder
    for folder in _default_folders(inputs.source):
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        return folder
    raise AssertionError("the names have no end")


def latest(source: str) -> Path:
    """The newest training run among the default folders for ``source``."""
    found = None
    for folder in _default_folders(source):
        if not folder.exists():
            break
        found = folder if (folder / AGENT).exists() else found
    if found is None:
        raise ValueError(f"there is no run of {source} to resume; name its folder with --out")
    return found


def write_record(folder: Path, command: str, inputs: Inputs, **more: Any) -> None:
    """Note what ``--resume`` and ``gpmd evaluate`` need."""
    write_json(
        folder / RECORD, {"format": 1, "command": command, "inputs": described(inputs), **more}
    )


def described(inputs: Inputs) -> dict[str, Any]:
    """``inputs`` as JSON data, with paths that work from any folder."""
    names = "source", "avoid_model", "rewards", "initial", "reference"
    paths = {name: getattr(inputs, name) for name in names}
    return {
        **asdict(inputs),
        **{name: str(Path(x).resolve()) for name, x in paths.items() if x and is_file(x)},
        "regularizer": inputs.regularizer and list(map(_located, inputs.regularizer)),
        "rules": inputs.rules and str(inputs.rules.resolve()),
    }


def _located(text: str) -> str:
    file, colon, name = text.rpartition(":")
    return f"{Path(file).resolve()}{colon}{name}" if file.endswith(".py") else text


def command_of(path: Path) -> str | None:
    """The command that made the policy in a folder or file, or the teacher of a tree there."""
    folder = path.parent if path.is_file() else path
    if not (folder / RECORD).exists():
        return None
    record = read_record(folder)
    return record.get("of", record["command"])


def read_record(folder: Path) -> dict[str, Any]:
    try:
        record = json.loads((folder / RECORD).read_text())
        if record["format"] > 1:
            raise ValueError("it is from a newer release")
    except (FileNotFoundError, NotADirectoryError):
        raise ValueError(f"{folder} is not a run's folder: it has no {RECORD}") from None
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
    """One line for each action that is ever taken in one of the states ``rows``."""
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


def _default_folders(source: str) -> Iterator[Path]:
    name = Path(source).stem if is_file(source) else re.sub(r"[^\w.-]+", "-", source)
    return (Path("runs", name if number == 1 else f"{name}-{number}") for number in count(1))
