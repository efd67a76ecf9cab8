"""Converts the ``run.json`` record in an older run's folder to the current format."""

import re
from pathlib import Path

from gpmd_envs.numerics.arrays import State

# An older ``run.json`` does not list the files that its run wrote. Such a file is recognized by its
# name and by this pattern for its first bytes.
_BEGINNINGS = {
    "agent.zip": rb"PK",
    "solution.zip": rb"PK",
    "tree.zip": rb"PK",
    "figure.png": rb"\x89PNG.*Matplotlib",
    "tree.png": rb"\x89PNG.*Matplotlib",
    "history.csv": rb"iteration,timesteps,seconds,|\s*\Z",
    "policy.csv": rb"(step,)?state,action,probability,q\s",
    "sizes.csv": rb"leaves,value,low,high\s",
    "summary.json": rb'\{\s*"source":',
    "tree.py": rb'"""A decision tree of',
    "tree.sql": rb"CASE\s|[^\n]*\n\Z",
}
# The number of bytes that are matched against a pattern. In a figure, Matplotlib's name appears
# within this many bytes.
_HEAD = 300


def migrated_record(record: State, folder: Path, possible: set[str]) -> State:
    """Return the record with its list of ``files``, which older records lack.

    Args:
        record: The content of the folder's ``run.json``.
        folder: The run's folder.
        possible: The names of the files that the run's command can write. A file with such a name
            is taken to be the run's only if it begins as the command's own file does.
    """
    if "files" in record:
        return record
    found = {name for name in possible & _BEGINNINGS.keys() if _was_written_by_a_run(folder / name)}
    summary = folder / "summary.json"
    if summary.name in found and '"decisions":' in summary.read_text(errors="replace"):
        found.add("decisions.csv")
    return record | {"files": sorted(found)}


def _was_written_by_a_run(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return bool(re.match(_BEGINNINGS[path.name], file.read(_HEAD), re.DOTALL))
