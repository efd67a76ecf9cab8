"""Chooses the key of ``info`` that holds a step's duration, and detects undeclared durations."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal

import numpy as np

_LIKELY = re.compile(
    r"(step_?)?(duration|dt|delta_?t(ime)?|elapsed(_?time)?|sojourn(_?time)?|waited)"
)
# The type of the user's ``duration`` argument. A string is a key of ``info``, and False says that
# every step counts as one unit of time.
DurationArgument = str | Literal[False] | None


class Duration(str):
    """The key of ``info`` that holds a step's duration.

    A duration is read together with the step's costs. This type distinguishes its key from the
    costs' keys.
    """


class _Watch:
    """Tracks the keys of ``info`` that are named like a duration, and raises if a value varies."""

    def __init__(self) -> None:
        self._values: dict[Any, set[float]] | None = None

    def see(self, info: Mapping[Any, Any]) -> None:
        if self._values is None:
            self._values = {key: set() for key in info if _LIKELY.fullmatch(str(key).lower())}
        for key, seen in self._values.items():
            lengths = np.ravel(info.get(key, ())).tolist()
            seen.update(round(x, 9) for x in lengths if isinstance(x, int | float) and x >= 0)
            if len(seen) > 1:
                raise ValueError(
                    f"info[{key!r}] looks like a step's length in time, and it varies from "
                    f"{min(seen):g} to {max(seen):g}; pass duration={key!r} (--duration {key}) to "
                    "weight each step by its length in time, or duration=False (--duration=) to "
                    "count all steps alike"
                )


_WATCH: ContextVar[_Watch | None] = ContextVar("watch", default=None)


def duration_key(given: object, in_model: bool) -> str | None:
    """Return the key of ``info`` that holds durations, or None if all steps count equally.

    ``given`` is the user's ``duration`` argument. If it is None and the model has durations
    (``in_model``), the model's durations are used.
    """
    if not (given is False or isinstance(given, str | None)):
        raise TypeError(
            "duration must be the key under which a step's info holds its length in time, or "
            f"False, got {given!r:.80}"
        )
    if given is None and in_model:
        return "duration"
    return given or None


@contextmanager
def watching_for_durations(wanted: bool) -> Iterator[None]:
    """Within this context, raise an error if the steps' infos show durations that vary.

    Nothing is checked if ``wanted`` is false.
    """
    token = _WATCH.set(_Watch() if wanted else None)
    try:
        yield
    finally:
        _WATCH.reset(token)


def notice_durations(info: Mapping[Any, Any]) -> None:
    watch = _WATCH.get()
    if watch is not None:
        watch.see(info)
