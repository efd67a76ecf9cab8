"""Turns a limit on the wall-clock time into a number of steps.

A run plans its batches and its final checks for its step limit, so that limit must be known at the
start. Trial runs of growing size therefore measure the speed first.
"""

import math
import time
from collections.abc import Callable

# The first trial run has _FIRST_TRIAL steps, and each further trial has _GROWTH times as many.
_FIRST_TRIAL = 500
_GROWTH = 4
# The share of the time limit that the trial runs may take.
_TRIALS_SHARE = 0.25
# The real run is planned to take this share of the time that remains after the trials.
_PLANNED_SHARE = 0.9
# A run's time is modelled as a power of its steps. Larger runs have larger, more efficient batches,
# so the exponent may be below 1. The fitted exponent is never taken to be below this value.
_LEAST_POWER = 0.7


def steps_until(deadline: float, trial: Callable[[int], None]) -> int:
    """Return the number of steps for a run that would end shortly before ``deadline``.

    Args:
        deadline: A reading of ``time.monotonic``.
        trial: Makes a run with the given number of steps, and discards what the run learned.
    """

    def timed(steps: int) -> float:
        started = time.monotonic()
        trial(steps)
        return max(time.monotonic() - started, 1e-9)

    now = time.monotonic()
    trials_end = now + _TRIALS_SHARE * (deadline - now)
    steps = _FIRST_TRIAL
    seconds = timed(steps)
    if time.monotonic() + seconds < deadline:  # The first trial may also have compiled kernels.
        seconds = min(seconds, timed(steps))
    power = 1.0
    while time.monotonic() + seconds * _GROWTH**power < trials_end:
        steps, before = steps * _GROWTH, seconds
        seconds = timed(steps)
        power = min(max(math.log(seconds / before, _GROWTH), _LEAST_POWER), 1.0)
    left = _PLANNED_SHARE * max(deadline - time.monotonic(), 0.0)
    return max(int(steps * (left / seconds) ** (1 / power)), _FIRST_TRIAL)
