"""Puts estimates, gains and budgets into plain words, for printing a result."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpmd_agent.certificates.intervals import Interval
from gpmd_agent.problems.budget import Budget

# The fewest and the most significant digits of a printed estimate. More than the fewest are used if
# the ends of its interval would otherwise look the same.
_DIGITS = 4, 7
_STATUS = {
    "kept": "kept",
    "likely": "likely kept, but the interval reaches above the limit",
    "over": "over the limit",
}


class NamedLimit(NamedTuple):
    """A budget's limit, and a name for its cost, such as "lost per step"."""

    name: str
    limit: float


def named_limits(budgets: Sequence[Budget]) -> list[NamedLimit]:
    limits = []
    for budget in budgets:
        name = budget.cost if isinstance(budget.cost, str) else "cost"
        limits.append(NamedLimit(name + f" per {budget.per}" * bool(budget.per), budget.limit))
    return limits


def estimate_in_words(value: float, interval: Interval | None, sign: str = "") -> str:
    """Return an estimate with its 95% interval. ``sign`` is "+" to show the sign of a gain."""
    low, high = interval or (value, value)
    digits, most = _DIGITS
    if low == high:
        return _rounded(value, most - 1 if interval else digits, sign)
    if value and 0 < high - low < math.inf:
        digits = int(np.clip(math.log10(abs(value) / (high - low)) + 3, digits, most))
    middle, lowest, highest = (_rounded(each, digits, sign) for each in (value, low, high))
    return f"{middle} (95% interval {lowest} to {highest})"


def gain_in_words(gain: float, interval: Interval, other: str) -> str:
    """Return a gain with its interval, and a verdict on the comparison with ``other``."""
    low, high = interval
    verdict = "not shown to differ from"
    if low > 0 or high < 0:
        verdict = "better than" if low > 0 else "worse than"
    elif low == high:
        verdict = "the same as"
    return f"{estimate_in_words(gain, interval, '+')}: {verdict} {other}"


def budget_lines(
    limits: Sequence[NamedLimit],
    costs: Sequence[float],
    intervals: Sequence[Interval | None],
    status: Sequence[str],
) -> list[tuple[str, str]]:
    """Return a heading and a line of text for each budget.

    A result that was loaded from an older file format may lack ``limits``, intervals or ``status``.
    The text then leaves those out.
    """
    lines = []
    for i, (cost, interval) in enumerate(zip(costs, intervals, strict=True)):
        line = estimate_in_words(cost, interval)
        if limits:
            line = f"{limits[i].name} is {line}, against a limit of {limits[i].limit:g}"
        lines.append((f"budget {i + 1}", f"{line}: {_STATUS[status[i]]}" if status else line))
    return lines


def aligned(lines: Sequence[tuple[str, str]]) -> str:
    """Join pairs of a heading and a text into lines, with the texts in one column."""
    width = max(len(heading) for heading, _ in lines)
    return "\n".join(f"{heading:<{width}}  {text}" for heading, text in lines)


def _rounded(value: float, digits: int, sign: str) -> str:
    if 10**digits <= abs(value) < 1e15:
        return f"{value:{sign},.0f}"
    return f"{value + 0.0:{sign * bool(value)}.{digits}g}"
