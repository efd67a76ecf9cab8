"""Puts a run's files into its folder, without ever losing the earlier run or a file of the user's.

A run writes its files into a hidden draft folder. Once the draft is complete, its files replace
those of the earlier run. If the replacement fails, it is rolled back. If the process is killed
during the replacement, the next command on that folder completes it.
"""

import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from gpmd_agent.cli import run_folder
from gpmd_agent.cli.options import Inputs, Output
from gpmd_agent.cli.run_folder import AGENT, BASELINE, RECORD, SUMMARY, own_files
from gpmd_agent.runs.step_counter import uninterrupted
from gpmd_envs.files.writing import write_json

# The hidden working folder inside a run's folder. It exists only while a command runs, after a
# command has died, or while it holds a pending checkpoint.
_WORK = ".gpmd"
# The entries of the working folder. _LOCK is the lock file. _DRAFT has the files that are being
# written, and _READY has a complete draft that is being moved into place. _REPLACED has a backup of
# the earlier run's files. _PENDING has the checkpoint of a training run that will replace a
# finished run.
_LOCK = "lock"
_DRAFT = "draft"
_READY = "ready"
_REPLACED = "replaced"
_PENDING = "pending"


class RunOutput:
    """A run's folder, which this process has locked.

    Attributes:
        folder: The folder in which the run's files end up.
        draft: The folder to write the files into.
        pending: The folder that keeps this run's checkpoint while ``folder`` still holds another
            run.
    """

    def __init__(self, folder: Path, inputs: Sequence[Path]) -> None:
        self.folder = folder
        self.draft = folder / _WORK / _DRAFT
        self.pending = folder / _WORK / _PENDING
        self._inputs = inputs
        self._record: dict[str, object] = {}
        self._published: set[str] = set()  # This run's files that are in the folder already.
        self._found_empty = not own_files(folder)
        shutil.rmtree(self.draft, ignore_errors=True)
        self.draft.mkdir()

    @property
    def holds_another_run(self) -> bool:
        return bool(own_files(self.folder) - self._published)

    def check(self, names: Iterable[str], overwrite: bool) -> None:
        """Raise ``ValueError`` unless it is safe to write files with these ``names``.

        It is not safe if that would replace a file of the user's, remove one of the command's
        inputs, or replace an earlier run without ``overwrite``.
        """
        folder = self.folder
        own = own_files(folder)
        for name in sorted(set(names) - own):
            if os.path.lexists(folder / name):
                raise ValueError(
                    f"{folder / name} is not a file of an earlier run, and this run would "
                    "overwrite it; move the file, or give another --out"
                )
        for name in sorted(own):
            if any(path.exists() and path.samefile(folder / name) for path in self._inputs):
                raise ValueError(
                    f"{folder / name} is an input, and replacing the earlier run would remove it; "
                    "copy it elsewhere, or give another --out"
                )
        if self.holds_another_run and not overwrite:
            raise ValueError(
                f"{folder} holds an earlier run; pass --overwrite to replace that run, give "
                "another --out, or continue its training with gpmd train --resume"
            )

    def go_on(self) -> Path:
        """Prepare to resume the folder's training run, and return the folder of its checkpoint."""
        if (self.pending / RECORD).exists():
            return self.pending
        own = own_files(self.folder)
        # A run with no summary never finished, so new checkpoints may replace its files directly.
        if SUMMARY not in own:
            self._published = own
        return self.folder

    def set_record(self, command: str, inputs: Inputs, **more: object) -> None:
        """Set the content of ``run.json``, which ``--resume`` and ``gpmd evaluate`` read."""
        described = run_folder.described(inputs)
        self._record = {"format": 1, "command": command, "inputs": described, **more}

    def checkpoint(self) -> None:
        """Store ``run.json``, and the agent's file if there is one, so that ``--resume`` works.

        The agent's file is taken from ``draft``, the folder into which new files are written. If
        ``folder`` still holds an earlier run, both files go into the folder ``pending``, which
        leaves the earlier run intact.
        """
        if not self.holds_another_run:
            self._publish()
            return
        self.pending.mkdir(exist_ok=True)
        if (self.draft / AGENT).exists():
            self._keep_baseline()
            (self.draft / AGENT).replace(self.pending / AGENT)
        elif (self.pending / AGENT).exists():
            # This run has no agent yet, so the earlier checkpoint and its run.json are kept.
            return
        write_json(self.pending / RECORD, self._record)

    def commit(self) -> None:
        """Move the finished run's files from ``draft`` into ``folder``.

        Any checkpoint that waits in the folder ``pending`` is deleted.
        """
        self._publish()
        shutil.rmtree(self.pending, ignore_errors=True)

    def abandon(self) -> None:
        """Clean up after a failure. A run with no checkpoint to resume from leaves no files."""
        if (self.pending / AGENT).exists():
            print(
                f"{self.folder} still holds the earlier run; --resume continues the new run from "
                "its checkpoint",
                file=sys.stderr,
            )
        else:
            shutil.rmtree(self.pending, ignore_errors=True)
        if self._found_empty and self._published == {RECORD}:
            (self.folder / RECORD).unlink(missing_ok=True)

    def _keep_baseline(self) -> None:
        """Copy the baseline policy's file from the folder ``draft`` to the checkpoint's folder.

        The checkpoint's folder is ``pending``. If an earlier training run left its own baseline
        there, that file is replaced or removed.
        """
        copy = self.draft / BASELINE
        if copy.exists():
            spare = copy.with_suffix(".spare")
            _link_or_copy(copy, spare)
            spare.replace(self.pending / BASELINE)
            # A rename does nothing if both paths are hard links to the same file, so ``spare`` may
            # still exist.
            spare.unlink(missing_ok=True)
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
    """Lock the folder of ``output``, or a new folder that is named after ``source``.

    The files in ``inputs`` are protected from being replaced. Any folder that this function creates
    is removed again if it is left empty.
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
    """Complete the replacement of a run's files, if a command died in the middle of it.

    Call this before reading the run at ``path``.
    """
    folder = path.parent if path.is_file() else path
    if (folder / _WORK / _READY).exists():
        # If the folder is locked, the process that holds the lock completes the replacement.
        with suppress(ValueError), _locked(folder):
            _finish_replacing(folder)


def _made(folder: Path | None, source: str, stack: ExitStack) -> Path:
    if folder is not None and folder.exists() and not folder.is_dir():
        raise ValueError(f"--out must be a folder, and {folder} is a file; give another path")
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
    """Lock ``folder``. The operating system releases the lock if the process dies."""
    work = folder / _WORK
    work.mkdir(exist_ok=True)
    lock = FileLock(work / _LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise ValueError(
            f"{folder} is in use by another run; wait until that run ends, or give another --out"
        ) from None
    try:
        yield
    finally:
        # The lock file is deleted before the lock is released. After the release, another run could
        # lock the same file, and this process would then delete that run's lock.
        with suppress(OSError):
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
    """Move a completed draft into ``folder``. If that fails, restore the earlier run's files."""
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
    """Move a completed draft's files into ``folder``, and delete the earlier run's other files.

    ``run.json`` lists a run's files, and is moved last. Until then, the old ``run.json`` still
    tells which files belong to the earlier run, so an interrupted move can be completed.
    """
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
    except OSError:  # Some file systems have no hard links.
        shutil.copy2(path, target)
