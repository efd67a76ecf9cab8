"""Counts the transitions sampled, and keeps a run within its step limit."""

import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any


class StepLimitReached(Exception):
    """The step limit was reached during an estimate. The next ``learn`` reuses the samples."""


@dataclass
class StepCounter:
    steps: int = 0
    limit: float = math.inf
    # The first iteration of the call of ``learn`` that set ``limit``.
    first_iteration: int = 0
    # A callback that receives SB3's ``locals`` after each step of an episode. If it returns False,
    # the collection stops.
    on_step: Callable[[dict[str, Any]], bool] | None = None
    # A callback that is called periodically during a long estimate.
    on_progress: Callable[[], None] = lambda: None

    @property
    def left(self) -> float:
        return self.limit - self.steps

    def within_limit(self, wanted: int, cost: int) -> int:
        """Return how many of ``wanted`` jobs fit in the step limit, at ``cost`` steps a job.

        Raises ``StepLimitReached`` if not even one job fits.
        """
        self.on_progress()
        if self.left < cost:
            raise StepLimitReached
        return int(min(wanted, self.left / cost))

    def stop(self) -> None:
        self.limit = self.steps


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Delay Ctrl-C and SIGTERM until the end of a short update that must not be left half done.

    A signal that has no handler in Python is left as it is.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held = []
    handlers = {
        number: signal.signal(number, lambda number, frame: held.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
        if callable(signal.getsignal(number))
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for arrived in held:
            signal.raise_signal(arrived)
