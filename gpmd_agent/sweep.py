"""Runs an experiment over many settings, on local cores or a Dask cluster.

Each result is stored as soon as its run ends, so an interrupted sweep continues where it stopped.
"""

import json
import platform
import traceback
from argparse import ArgumentDefaultsHelpFormatter, ArgumentParser
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from importlib import metadata
from pathlib import Path
from typing import Any

from joblib import Parallel, cpu_count, delayed, parallel_config
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from gpmd_agent.sampling.workers import NoWorkers, connect, finished
from gpmd_envs.files.writing import PathLike, replacing, write_json, write_records
from gpmd_envs.play import pickling

__all__ = ["Sweep", "SweepError", "sweep_parser"]

Settings = Mapping[str, Any]
# The outcome of one run: the path to store it at, its JSON record, and its error text. Either the
# record or the error text is empty.
Attempt = tuple[Path, str, str]
_REPORTED = ("gpmd-agent", "gymnasium", "numba", "numpy", "scipy", "stable-baselines3", "torch")


class SweepError(RuntimeError):
    """Some runs failed. The runs that succeeded are stored, and are not repeated next time."""


@dataclass(frozen=True)
class Sweep:
    """Runs a function for many settings, and stores the results in a folder.

    Args:
        out: The folder for results. Finished runs are kept in its ``store`` subfolder.
        jobs: The number of local processes. −1 starts one process for each core.
        scheduler: The address of a Dask scheduler, to use in place of local processes.
    """

    out: PathLike
    jobs: int = 1
    scheduler: str | None = None

    def run(self, function: Callable[..., Any], settings: Sequence[Settings]) -> list[Any]:
        """Call ``function`` for each of ``settings``, skipping the runs that are already stored.

        A stored run is identified by the function's name and its settings. Clear the store after
        you change what the function does.

        Args:
            function: The experiment. Its result must be JSON data, in which NumPy arrays become
                lists.
            settings: The keyword arguments for each run, which must be JSON data too.

        Returns:
            The results of ``function(**each)``, in the order of ``settings``, as read back from
                JSON.

        Raises:
            SweepError: Some runs failed. It is raised after all the other runs have been stored.
            TypeError: A setting is not JSON data.
        """
        paths = [self._path(function, each) for each in settings]
        pending = {
            path: each for path, each in zip(paths, settings, strict=True) if not path.exists()
        }
        failures = []
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=Console(stderr=True)) as progress:
            total = len(set(paths))
            bar = progress.add_task(function.__name__, total=total, completed=total - len(pending))
            for path, record, failure in self._attempts(function, pending):
                if failure:
                    failures.append(f"{dict(pending[path])}\n{failure}")
                else:  # Only this process writes, so workers need no shared disk.
                    with replacing(path) as file:
                        file.write(record.encode())
                progress.advance(bar)
        if failures:
            raise SweepError(f"{len(failures)} of {total} runs failed:\n\n" + "\n".join(failures))
        return [json.loads(path.read_text())["result"] for path in paths]

    def write_table(self, name: str, records: Sequence[Settings]) -> None:
        """Write records to a CSV file in the folder ``out``.

        Args:
            name: The name of the file.
            records: One mapping from column names to values for each row.
        """
        write_records(Path(self.out, name), records)

    def write_settings(self, settings: Settings) -> None:
        """Write ``out/settings.json``, with the packages' versions and the machine's description.

        Args:
            settings: The settings of the whole experiment, as JSON data.
        """
        versions = {"python": platform.python_version()}
        for package in _REPORTED:
            with suppress(metadata.PackageNotFoundError):
                versions[package] = metadata.version(package)
        machine = {
            "system": platform.system(),
            "cpu": platform.machine(),
            "cores": cpu_count(),
        }
        content = {"settings": settings, "versions": versions, "machine": machine}
        write_json(Path(self.out, "settings.json"), content)

    def _path(self, function: Callable[..., Any], settings: Settings) -> Path:
        digest = sha256(_dumps(settings, sort_keys=True).encode()).hexdigest()
        return Path(self.out, "store", f"{function.__name__.strip('<>')}-{digest[:20]}.json")

    def _attempts(
        self, function: Callable[..., Any], pending: Mapping[Path, Settings]
    ) -> Iterator[Attempt]:
        if not pending:
            return iter(())
        calls: dict[Path, Callable[[], Attempt]] = {
            path: partial(_attempt, function, each, path) for path, each in pending.items()
        }
        return _on_cluster(calls, self.scheduler) if self.scheduler else _locally(calls, self.jobs)


def _locally(calls: dict[Path, Callable[[], Attempt]], jobs: int) -> Iterator[Attempt]:
    # Loky gives each worker its share of the cores for BLAS, OpenMP and Numba threads.
    with parallel_config("loky", n_jobs=jobs):
        with suppress(BrokenExecutor):
            together = Parallel(return_as="generator_unordered", batch_size=1)
            for attempt in together([delayed(call)() for call in calls.values()]):
                del calls[attempt[0]]
                yield attempt
        # A worker that dies breaks the whole pool. The remaining runs are then made one at a time,
        # so that only the run that kills its worker is reported as failed.
        for path, call in calls.items():
            try:
                yield from Parallel()([delayed(call)()])
            except BrokenExecutor as error:
                yield path, "", str(error)


def _on_cluster(calls: dict[Path, Callable[[], Attempt]], scheduler: str) -> Iterator[Attempt]:
    def submit(path: Path) -> Any:
        return client.submit(_unpack_and_call, pickling.dumps(calls[path]), pure=False)

    with connect(scheduler) as client:
        try:
            for future in finished(client, [submit(path) for path in calls]):
                if future.status == "finished":
                    attempt = future.result()
                    del calls[attempt[0]]
                    yield attempt
            # Dask gives up on every run that shared a worker with a run that killed the worker. The
            # unfinished runs are therefore retried one at a time.
            for path in list(calls):
                (future,) = finished(client, [submit(path)])
                del calls[path]
                try:
                    yield future.result()
                except Exception as error:
                    yield path, "", f"{type(error).__name__}: {error}"
        except NoWorkers as error:
            yield from ((path, "", str(error)) for path in calls)


def _unpack_and_call(sent: bytes) -> Attempt:
    return pickling.loads(sent)()


def sweep_parser(description: str | None, out: str, seeds: int | None = 5) -> ArgumentParser:
    """Make a command-line parser with the flags that all experiments share.

    ``--out``, ``--jobs`` and ``--scheduler`` are the arguments of ``Sweep``. ``--seeds`` is the
    number of runs for each setting, and ``--quick`` asks for a small version of the experiment.

    Args:
        description: The text at the top of ``--help``.
        out: The default of ``--out``.
        seeds: The default of ``--seeds``, or None to leave that flag out.

    Returns:
        The parser, to which an experiment may add its own flags.
    """
    parser = ArgumentParser(description=description, formatter_class=ArgumentDefaultsHelpFormatter)
    parser.add_argument("--out", default=out, metavar="DIR", help="folder for the results")
    if seeds is not None:
        parser.add_argument("--seeds", type=_positive, default=seeds, help="runs for each setting")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="local processes")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    parser.add_argument("--quick", action="store_true", help="a small version, to try it out")
    return parser


def _positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def _attempt(function: Callable[..., Any], settings: Settings, path: Path) -> Attempt:
    try:
        return path, _dumps({"settings": settings, "result": function(**settings)}), ""
    except Exception:
        return path, "", traceback.format_exc()


def _dumps(content: object, sort_keys: bool = False) -> str:
    def listed(value: object) -> object:
        if not hasattr(value, "tolist"):
            raise TypeError(
                "a sweep stores its settings and results as JSON, and a value of type "
                f"{type(value).__name__} cannot be stored as JSON; convert it to numbers, strings, "
                "lists or dicts"
            )
        return value.tolist()

    return json.dumps(content, sort_keys=sort_keys, default=listed)
