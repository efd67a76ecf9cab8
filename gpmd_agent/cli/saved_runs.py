"""Opens the policy in a run's folder, and copies a baseline's policy into a training run.

If ``--baseline`` names a saved run, the training run keeps a copy of it, and so is not affected
when the baseline's folder is replaced or removed. The copy is one archive with the baseline's
policy and its ``run.json``. The baseline may itself be an agent that still acts by a baseline of
its own, because it has shown no gain over it. The archive then includes that second baseline too.
"""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from zipfile import BadZipFile, ZipFile

from gpmd_agent.agent.gpmd import GPMD
from gpmd_agent.agent.loading import load
from gpmd_agent.cli import parsing, run_folder
from gpmd_agent.cli.options import Inputs
from gpmd_agent.cli.output import settle
from gpmd_agent.cli.run_folder import AGENT, BASELINE, RECORD


def function_named(text: str) -> Callable[..., Any] | None:
    """The function that MODULE:FUNCTION names, or None if the text is a path."""
    return parsing.imported(text) if _names_a_function(text) else None


def record_of(path: Path) -> dict[str, Any] | None:
    settle(path)
    folder = _folder_of(path)
    return run_folder.read_record(folder) if (folder / RECORD).exists() else None


def saved_policy(path: Path) -> Any:
    """The policy in a run's folder or in a file, or None if there is none."""
    record = record_of(path)
    inputs = Inputs(**record["inputs"]) if record else Inputs("")
    file = _policy_file(path)
    if file is None:
        return None
    own = parsing.own_regularizer(inputs) or None
    rule = parsing.imported(record["rule"]) if record and "rule" in record else None
    policy = load(file, regularizer=own, rule=rule)
    if isinstance(policy, GPMD) and policy.keeps_baseline:
        return load(file, regularizer=own, baseline=baseline_of(inputs, file.parent))
    return policy


def no_policy_in(path: object) -> ValueError:
    """Return the error for a ``path`` that should hold a saved policy, and does not."""
    return ValueError(
        f"there is no saved policy in {path}; give the folder that gpmd train, solve, fit, tune or "
        "distill wrote, or a saved policy's .zip file"
    )


def baseline_of(inputs: Inputs, folder: Path) -> object:
    """The policy that ``--baseline`` names, from the copy in ``folder`` if there is one."""
    if inputs.baseline is None:
        return None
    if (folder / BASELINE).is_file():
        return _unpacked(folder / BASELINE)
    found = function_named(inputs.baseline) or saved_policy(Path(inputs.baseline))
    if found is None:
        raise no_policy_in(inputs.baseline)
    return found


def copy_baseline(inputs: Inputs, folder: Path) -> None:
    """If ``--baseline`` names a saved policy, write a copy of that policy into ``folder``."""
    if inputs.baseline is None or _names_a_function(inputs.baseline):
        return
    policy = baseline_of(inputs, folder)  # Raises an error if the run cannot be opened.
    file = _policy_file(Path(inputs.baseline))
    assert file is not None
    needs = [RECORD, BASELINE] if isinstance(policy, GPMD) and policy.keeps_baseline else [RECORD]
    with ZipFile(folder / BASELINE, "w", strict_timestamps=False) as archive:
        archive.write(file, AGENT)
        for name in needs:
            if (file.parent / name).is_file():
                archive.write(file.parent / name, name)


def _unpacked(copy: Path) -> object:
    with TemporaryDirectory() as folder:
        try:
            with ZipFile(copy) as archive:
                archive.extractall(folder, {AGENT, RECORD, BASELINE} & {AGENT, *archive.namelist()})
        except (BadZipFile, KeyError):
            raise ValueError(
                f"{copy} is damaged; remove it to use the baseline's own folder instead"
            ) from None
        return saved_policy(Path(folder, AGENT))


def _policy_file(path: Path) -> Path | None:
    if path.is_file():
        return path
    # If the folder has a run.json, a saved policy that run.json does not list is the user's own
    # file, and is not the run's policy.
    ours = run_folder.own_files(path)
    names = AGENT, run_folder.SOLUTION, run_folder.TREE, run_folder.RULE
    return next((path / x for x in names if (x in ours or not ours) and (path / x).exists()), None)


def _folder_of(path: Path) -> Path:
    return path.parent if path.is_file() else path


def _names_a_function(text: str) -> bool:
    return ":" in text and not Path(text).exists()
