"""Puts a run's files into its folder, without ever losing the earlier run or a file of the user's.

A run writes into a hidden draft. Once that is whole, its files take the place of the earlier
run's. If that fails it is undone, and if it is killed the next command finishes it.
"""

import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from gpmd_agent.cli import run_folder
from gpmd_agent.cli.options import Inputs, Output
from gpmd_agent.cli.run_folder import AGENT, BASELINE, RECORD, SUMMARY, own_files
from gpmd_agent.runs.step_counter import uninterrupted
from gpmd_envs.files.writing import write_json

# The hidden folder within a run's. It is only there while a command runs, or after one has died.
_WORK = ".gpmd"
# What that holds: the lock; the files being written; those that are whole, and being moved; the
# ones that they replace; and the checkpoint of a training that is to replace a finished run.
_LOCK = "lock"
_DRAFT = "draft"
_READY = "ready"
_REPLACED = "replaced"
_PENDING = "pending"


class RunOutput:
    """A folder that this process has locked.

    Attributes:
        folder: Where the run's files will be.
        draft: Where to write them.
        pending: Where a checkpoint waits, for as long as the folder keeps another run.
    """

    def __init__(self, folder: Path, inputs: Sequence[Path]) -> None:
        self.folder = folder
        self.draft = folder / _WORK / _DRAFT
        self.pending = folder / _WORK / _PENDING
        self._inputs = inputs
        self._record: dict[str, Any] = {}
        self._published: set[str] = set()  # This run's files that are in the folder already.
        self._found_empty = not own_files(folder)
        shutil.rmtree(self.draft, ignore_errors=True)
        self.draft.mkdir()

    @property
    def holds_another_run(self) -> bool:
        return bool(own_files(self.folder) - self._published)

    def check(self, names: Iterable[str], overwrite: bool) -> None:
        """Refuse unless files of these ``names`` can be written."""
        folder = self.folder
        own = own_files(folder)
        for name in sorted(set(names) - own):
            if os.path.lexists(folder / name):
                raise ValueError(
                    f"{folder / name} is not a file of an earlier run, and this run has one of "
                    "that name; move it, or give another --out"
                )
        for name in sorted(own):
            if any(path.exists() and path.samefile(folder / name) for path in self._inputs):
                raise ValueError(
                    f"{folder / name} is an input, and replacing the earlier run would remove it; "
                    "copy it elsewhere, or give another --out"
                )
        if self.holds_another_run and not overwrite:
            raise ValueError(
                f"{folder} holds an earlier run; pass --overwrite to replace it, --resume to go on "
                "training it, or another --out"
            )

    def go_on(self) -> Path:
        """Take up the training that is there. Returns the folder with its newest checkpoint."""
        if (self.pending / RECORD).exists():
            return self.pending
        own = own_files(self.folder)
        if SUMMARY not in own:  # It never finished, so each checkpoint is its best state.
            self._published = own
        return self.folder

    def set_record(self, command: str, inputs: Inputs, **more: Any) -> None:
        """Note what ``--resume`` and ``gpmd evaluate`` need."""
        described = run_folder.described(inputs)
        self._record = {"format": 1, "command": command, "inputs": described, **more}

    def checkpoint(self) -> None:
        """Keep the draft's agent, or with none yet the record, for ``--resume`` to find."""
        if not self.holds_another_run:
            self._publish()
            return
        self.pending.mkdir(exist_ok=True)
        if (self.draft / AGENT).exists():
            self._keep_baseline()
            (self.draft / AGENT).replace(self.pending / AGENT)
        elif (self.pending / AGENT).exists():  # Another training's, which is worth more.
            return
        write_json(self.pending / RECORD, self._record)

    def commit(self) -> None:
        """The draft is the whole run."""
        self._publish()
        shutil.rmtree(self.pending, ignore_errors=True)

    def abandon(self) -> None:
        """After a failure, leave no trace of a run that has nothing to go on from."""
        if (self.pending / AGENT).exists():
            print(
                f"{self.folder} still holds the earlier run; --resume goes on with the new one",
                file=sys.stderr,
            )
        else:
            shutil.rmtree(self.pending, ignore_errors=True)
        if self._found_empty and self._published == {RECORD}:
            (self.folder / RECORD).unlink(missing_ok=True)

    def _keep_baseline(self) -> None:
        """The waiting checkpoint gets this training's copy of its baseline, and no other's."""
        copy = self.draft / BASELINE
        if copy.exists():
            spare = copy.with_suffix(".spare")
            _link_or_copy(copy, spare)
            spare.replace(self.pending / BASELINE)
            spare.unlink(missing_ok=True)  # Renaming a link onto the same file leaves both names.
        else:
            (self.pending / BASELINE).unlink(missing_ok=True)

    def _publish(self) -> None:
        names = {path.name for path in self.draft.iterdir()} | self._published | {RECORD}
        self.check(names, overwrite=True)
        write_json(self.draft / RECORD, self._record | {"files": sorted(names)})
        ready = self.draft.with_name(_READY)
        with uninterrupted():
            self.draft.rename(ready)
            _replace_run(self.folder)
            self._published = names
            self.draft.mkdir()


@contextmanager
def claimed(output: Output, source: str, inputs: Sequence[Path]) -> Iterator[RunOutput]:
    """Lock the folder of ``output``, or a new one named for ``source``.

    The files in ``inputs`` will not be touched. Folders that it makes are removed if left empty.
    """
    with ExitStack() as stack:
        folder = _made(output.folder, source, stack)
        stack.enter_context(_locked(folder))
        _finish_replacing(folder)
        run = RunOutput(folder, inputs)
        stack.callback(shutil.rmtree, run.draft, ignore_errors=True)
        try:
            yield run
        except Exception:
            run.abandon()
            raise


def settle(path: Path) -> None:
    """Before a run is read: finish replacing it, if a command died in the middle of that."""
    folder = path.parent if path.is_file() else path
    if (folder / _WORK / _READY).exists():
        with suppress(ValueError), _locked(folder):  # If it is in use, its owner is doing that.
            _finish_replacing(folder)


def _made(folder: Path | None, source: str, stack: ExitStack) -> Path:
    if folder is not None and folder.exists() and not folder.is_dir():
        raise ValueError(f"--out must be a folder, and {folder} is a file")
    for candidate in [folder] if folder else run_folder.default_folders(source):
        missing = [path for path in (candidate, *candidate.parents) if not path.exists()]
        try:
            candidate.mkdir(parents=True, exist_ok=folder is not None)
        except FileExistsError:
            if folder is None:
                continue
            raise
        for path in reversed(missing):
            stack.callback(_remove_if_empty, path)
        return candidate
    raise AssertionError("the names have no end")


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The operating system holds the lock, so it ends with its process."""
    work = folder / _WORK
    work.mkdir(exist_ok=True)
    lock = FileLock(work / _LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise ValueError(
            f"{folder} is in use by another run; wait for it, or give another --out"
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):  # While it is held, so that no other run's lock is removed.
            (work / _LOCK).unlink()
        lock.release()
        _remove_if_empty(work)


def _finish_replacing(folder: Path) -> None:
    work = folder / _WORK
    if (work / _READY / RECORD).exists():
        _move_in(folder)
    for name in (_READY, _REPLACED):
        shutil.rmtree(work / name, ignore_errors=True)


def _replace_run(folder: Path) -> None:
    """Move the files that are ready into ``folder``, or leave it as it was."""
    ready = folder / _WORK / _READY
    replaced = folder / _WORK / _REPLACED
    earlier = own_files(folder)
    new = {path.name for path in ready.iterdir()}
    moving = False
    try:
        replaced.mkdir()
        for name in earlier:
            _link_or_copy(folder / name, replaced / name)
        moving = True
        _move_in(folder)
    except BaseException:
        (ready / RECORD).unlink(missing_ok=True)
        for name in earlier if moving else ():
            (replaced / name).replace(folder / name)
        for name in new - earlier:
            (folder / name).unlink(missing_ok=True)
        raise
    finally:
        _finish_replacing(folder)


def _move_in(folder: Path) -> None:
    """The record goes last, so until the end it says which files were the earlier run's."""
    ready = folder / _WORK / _READY
    stale = own_files(folder) - set(run_folder.read_record(ready)["files"])
    for path in sorted(ready.iterdir()):
        if path.name != RECORD:
            path.replace(folder / path.name)
    for name in stale:
        (folder / name).unlink()
    (ready / RECORD).replace(folder / RECORD)


def _link_or_copy(path: Path, target: Path) -> None:
    try:
        os.link(path, target)
    except OSError:  # Some file systems have no links.
        shutil.copy2(path, target)
