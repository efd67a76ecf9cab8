"""Runs functions on a Dask cluster, and does not wait for one that has no workers left."""

import asyncio
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

_PATIENCE = 60.0  # Seconds to wait for a worker, where there is none.


class NoWorkers(RuntimeError):
    pass


def connect(scheduler: str) -> Any:
    """A ``Client``, for the caller to close."""
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("a scheduler needs Dask: pip install 'gpmd-agent[cluster]'") from None
    return Client(scheduler, set_as_default=False)


def finished(client: Any, futures: Sequence[Any]) -> Iterator[Any]:
    """Each of ``futures`` as it ends, well or not."""
    from distributed import wait

    waiting, last_seen = set(futures), time.monotonic()
    while waiting:
        with suppress(TimeoutError, asyncio.TimeoutError), client.as_current():
            wait(list(waiting), timeout=1, return_when="FIRST_COMPLETED")
        done = [future for future in waiting if future.done()]
        waiting.difference_update(done)
        yield from done
        if done or client.nthreads():
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > _PATIENCE:
            raise NoWorkers(f"the Dask cluster has had no worker for {_PATIENCE:.0f} seconds")
