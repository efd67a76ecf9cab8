"""Runs an experiment over many settings, on local cores or a Dask cluster, and loses nothing."""

import json
import platform
import traceback
from argparse import ArgumentDefaultsHelpFormatter, ArgumentParser
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from hashlib import sha256
from importlib import metadata
from pathlib import Path
from typing import Any

from joblib import Parallel, cpu_count, delayed, parallel_config
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from gpmd_envs.files.writing import PathLike, replacing, write_json, write_records

__all__ = ["Sweep", "SweepError", "sweep_parser"]

Settings = Mapping[str, Any]
_REPORTED = ("gpmd-agent", "gymnasium", "numba", "numpy", "scipy", "stable-baselines3", "torch")


class SweepError(RuntimeError):
    """Some runs failed. The others are stored, and are not repeated next time."""


@dataclass(frozen=True)
class Sweep:
    """Where results go, and where runs happen.

    Args:
        out: The folder for results. Finished runs are kept in its ``store`` folder.
        jobs: The number of local processes; −1 is one for each core.
        scheduler: The address of a Dask scheduler, to use in place of local processes.
    """

    out: PathLike
    jobs: int = 1
    scheduler: str | None = None

    def run(self, function: Callable[..., Any], settings: Sequence[Settings]) -> list[Any]:
        """Return ``[function(**each) for each in settings]``, computing only what is not stored.

        Settings and results must be JSON data (NumPy arrays become lists). A run is known by the
        function's name and its settings, so clear the store after changing what the function does.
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
        """Write ``out/name`` as a CSV file with one record a row."""
        write_records(Path(self.out, name), records)

    def write_settings(self, settings: Settings) -> None:
        """Write ``out/settings.json``, with the versions and the machine."""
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
    ) -> Iterator[tuple[Path, str, str]]:
        calls = {path: delayed(_attempt)(function, each, path) for path, each in pending.items()}
        if not calls:
            return
        with self._backend():
            with suppress(BrokenExecutor):
                for attempt in Parallel(return_as="generator_unordered", batch_size=1)(
                    list(calls.values())
                ):
                    del calls[attempt[0]]
                    yield attempt
            # A dead worker takes its pool with it. Going on singly pins the blame on one run.
            for path, call in calls.items():
                try:
                    yield from Parallel()([call])
                except BrokenExecutor as error:
                    yield path, "", str(error)

    @contextmanager
    def _backend(self) -> Iterator[None]:
        if self.scheduler is None:
            # Loky gives each worker its share of the cores for BLAS, OpenMP and Numba threads.
            with parallel_config("loky", n_jobs=self.jobs):
                yield
            return
        try:
            from distributed import Client
        except ImportError:
            raise ImportError("a scheduler needs Dask: install the 'cluster' extra") from None
        with (
            Client(self.scheduler),
            parallel_config("dask", n_jobs=-1, wait_for_workers_timeout=60),
        ):
            yield


def sweep_parser(description: str | None, out: str, seeds: int | None = 5) -> ArgumentParser:
    """A parser with the flags that all experiments share; see ``Sweep`` for their meaning."""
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


def _attempt(function: Callable[..., Any], settings: Settings, path: Path) -> tuple[Path, str, str]:
    try:
        return path, _dumps({"settings": settings, "result": function(**settings)}), ""
    except Exception:
        return path, "", traceback.format_exc()


def _dumps(content: Any, sort_keys: bool = False) -> str:
    def listed(value: Any) -> Any:
        if not hasattr(value, "tolist"):
            raise TypeError(f"a sweep stores JSON data, and a {type(value).__name__} is none")
        return value.tolist()

    return json.dumps(content, sort_keys=sort_keys, default=listed)
