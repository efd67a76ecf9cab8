"""The key of ``info`` that holds a step's length in time."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal

import numpy as np

_LIKELY = re.compile(
    r"(step_?)?(duration|dt|delta_?t(ime)?|elapsed(_?time)?|sojourn(_?time)?|waited)"
)
# What a user may give as ``duration``. False says that every step counts as one unit of time.
DurationArgument = str | Literal[False] | None


class Duration(str):
    """Such a key, among those of the costs that come with each step."""


class _Watch:
    """Follows the keys of ``info`` that are named like a duration, to see whether one varies."""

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
                    "go by time, or duration=False (--duration=) to count all steps alike"
                )


_WATCH: ContextVar[_Watch | None] = ContextVar("watch", default=None)


def duration_key(given: object, in_model: bool) -> str | None:
    """The key to go by, for the user's ``duration``. By default a model's own durations apply."""
    if not (given is False or isinstance(given, str | None)):
        raise TypeError(f"duration must be a key of info, or False, got {given!r:.80}")
    if given is None and in_model:
        return "duration"
    return given or None


@contextmanager
def watching_for_durations(wanted: bool) -> Iterator[None]:
    """Within this, steps whose info shows that they differ in length raise an error."""
    token = _WATCH.set(_Watch() if wanted else None)
    try:
        yield
    finally:
        _WATCH.reset(token)


def notice_durations(info: Mapping[Any, Any]) -> None:
    watch = _WATCH.get()
    if watch is not None:
        watch.see(info)
