"""Runs jobs in this process, in other local processes, or on a Dask cluster."""

import asyncio
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from functools import partial
from typing import Any

from gpmd_envs.play import pickling

_ATTEMPTS = 3  # How often a batch of jobs is tried if its worker process dies.
_PATIENCE = 60.0  # The seconds to wait while a Dask cluster has no workers.


class Workers:
    def __init__(self, jobs: int, scheduler: str | None) -> None:
        self.jobs = jobs
        self.scheduler = scheduler
        self._client: Any = None

    @property
    def remote(self) -> bool:
        return self.jobs != 1 or self.scheduler is not None

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        if self._client:
            self._client.close()
        self._client = None

    def map(self, play: Callable[[Any], list[Any]], starts: Sequence[Any]) -> list[Any]:
        """Compute ``play(starts)``, split among the workers.

        ``play`` must return one result for each start, which depends on that start alone.
        """
        if not self.remote:
            return play(starts)
        count = min(self._count(), len(starts))
        try:  # The starts are dealt to the workers round-robin, which evens out their loads.
            jobs = [pickling.dumps(partial(play, starts[i::count])) for i in range(count)]
        except Exception as error:
            raise ValueError(
                f"the environment or a rule cannot be sent to workers ({error}); use jobs=1"
            ) from None
        shares = list(map(pickling.loads, self._run(jobs)))
        return [shares[i % count][i // count] for i in range(len(starts))]

    def _count(self) -> int:
        if self.scheduler is None:
            from joblib import effective_n_jobs

            return effective_n_jobs(self.jobs)
        self._client = self._client or connect(self.scheduler)
        return max(sum(self._client.nthreads().values()), 1)

    def _run(self, jobs: list[bytes]) -> list[bytes]:
        if self._client:  # Dask itself gives a dead worker's task to another.
            futures = self._client.map(_do, jobs, pure=False)
            results = {future: future.result() for future in finished(self._client, futures)}
            return [results[future] for future in futures]
        from joblib import Parallel, delayed

        for _ in range(_ATTEMPTS):
            try:
                return Parallel(self.jobs, "loky", max_nbytes=None)(map(delayed(_do), jobs))
            except BrokenExecutor as error:
                failure = error
        raise RuntimeError(f"a worker died {_ATTEMPTS} times on one batch of rollouts: {failure}")


# Rollouts seed the global random generators, so only one thread may run a job at a time.
_ALONE = threading.Lock()


def _do(job: bytes) -> bytes:
    with _ALONE:
        return pickling.dumps(pickling.loads(job)(), own=False)


class NoWorkers(RuntimeError):
    pass


def connect(scheduler: str) -> Any:
    """Connect to a Dask scheduler. The caller must close the returned ``Client``."""
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("a scheduler needs Dask: pip install 'gpmd-agent[cluster]'") from None
    return Client(scheduler, set_as_default=False)


def finished(client: Any, futures: Sequence[Any]) -> Iterator[Any]:
    """Yield each of ``futures`` when it finishes, whether it succeeded or failed."""
    from distributed import wait

    waiting = set(futures)
    last_seen = time.monotonic()
    while waiting:
        with suppress(TimeoutError, asyncio.TimeoutError), client.as_current():
            wait(list(waiting), timeout=1, return_when="FIRST_COMPLETED")
        done = [future for future in waiting if future.done()]
        waiting.difference_update(done)
        yield from done
        if done or client.nthreads():
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > _PATIENCE:
            raise NoWorkers(
                f"the Dask cluster has had no worker for {_PATIENCE:.0f} seconds; check that its "
                "workers are running"
            )
