"""Prints progress lines to standard error for work that turns out to take long."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# The seconds before the first progress message is printed.
_QUIET = 2.0
# The seconds between two progress messages.
_INTERVAL = 2.0
_status: ContextVar[list[str] | None] = ContextVar("status", default=None)


def report_progress(text: str) -> None:
    """Set the text of the next progress line. Outside ``progress_lines``, this does nothing."""
    status = _status.get()
    if status is not None:
        status[0] = f", {text}"


@contextmanager
def progress_lines(work: str) -> Iterator[None]:
    """Print the name of the ``work`` and its elapsed time at intervals while the block runs.

    A separate thread prints, so that the lines keep coming during one long library call.
    """
    status = [""]
    done = threading.Event()
    started = time.monotonic()

    def show() -> None:
        wait = _QUIET
        while not done.wait(wait):
            print(f"{work}: {time.monotonic() - started:.0f} s{status[0]}", file=sys.stderr)
            wait = _INTERVAL

    token = _status.set(status)
    printer = threading.Thread(target=show, daemon=True)
    printer.start()
    try:
        yield
    finally:
        done.set()
        printer.join()
        _status.reset(token)
