"""Timing of competing jobs, for the benchmark."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

Record = dict[str, Any]


class Timing(NamedTuple):
    seconds: float
    answer: Any
    first_call: float = math.nan


def once(job: Callable[[], Any]) -> Timing:
    """A job whose set-up must not count times itself, and returns a ``Timing``."""
    started = time.perf_counter()
    answer = job()
    return answer if isinstance(answer, Timing) else Timing(time.perf_counter() - started, answer)


def race(*jobs: Callable[[], Any], seconds: float) -> list[Timing]:
    """Each job's best time, over as many turns as fit in ``seconds``."""
    first = [once(job).seconds for job in jobs]
    deadline = time.perf_counter() + seconds
    best = [once(job) for job in jobs]
    while time.perf_counter() < deadline:
        best = [
            min(old, once(job), key=lambda x: x.seconds)
            for old, job in zip(best, jobs, strict=True)
        ]
    return [timing._replace(first_call=call) for timing, call in zip(best, first, strict=True)]


def row(
    job: str,
    peer: str,
    ours: Timing,
    theirs: Timing,
    agree: Any = None,
    units: tuple[int, int] = (1, 1),
) -> Record:
    """Compare the seconds for one unit of work, of which each side did its own number."""
    our_cost = ours.seconds / units[0]
    their_cost = theirs.seconds / units[1]
    return {
        "job": job,
        "peer": peer,
        "ours": our_cost,
        "theirs": their_cost,
        "speedup": their_cost / our_cost,
        "first_call": ours.first_call,
        "agree": None if agree is None else bool(agree),
    }
