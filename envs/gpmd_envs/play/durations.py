"""The key of ``info`` that holds a step's length in time."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from warnings import warn

from gpmd_envs.warnings import EnvironmentWarning

_LIKELY = re.compile(
    r"(step_?)?(duration|dt|delta_?t(ime)?|elapsed(_?time)?|sojourn(_?time)?|waited)"
)
# Holds one entry for as long as the next step's info is to be looked at.
_WATCHING: ContextVar[list[bool] | None] = ContextVar("watching", default=None)


class Duration(str):
    """Such a key, among those of the costs that come with each step."""


@contextmanager
def watching_for_durations(wanted: bool) -> Iterator[None]:
    """Within this, the first step gets a warning if its info seems to hold a duration."""
    token = _WATCHING.set([True] * wanted)
    try:
        yield
    finally:
        _WATCHING.reset(token)


def notice_durations(info: Mapping[Any, Any]) -> None:
    watching = _WATCHING.get()
    if not (watching and watching.pop()):
        return
    likely = [key for key in info if _LIKELY.fullmatch(str(key).lower())]
    if likely:
        warn_of_duration(likely[0])


def warn_of_duration(key: str) -> None:
    warn(
        f"info[{key!r}] looks like a step's length in time, and steps are taken to be equally "
        f"long; to go by time, pass duration={key!r}",
        EnvironmentWarning,
        stacklevel=3,
    )
