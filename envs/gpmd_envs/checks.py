"""Checks the user's arguments, and checks that enough memory is free for a large allocation."""

import math
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import psutil

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def checked_number(name: str, value: Any, low: float, high: float, closed: str = "[)") -> float:
    """Return ``value`` as a float, or raise ``ValueError`` if it is outside the interval.

    ``closed`` holds the interval's two brackets. For example, "[)" means low ≤ value < high.
    """
    valid = isinstance(value, Real) and not isinstance(value, bool)
    if valid:
        above = low <= value if closed[0] == "[" else low < value
        valid = above and (value <= high if closed[1] == "]" else value < high)
    if not valid:
        interval = f"{closed[0]}{low:g}, {high:g}{closed[1]}"
        raise ValueError(f"{name} must be a number in {interval}, got {value!r}")
    return float(value)


def require_count(name: str, value: Any, least: int = 1) -> int:
    """Return ``value`` as an int. A float such as ``1e6`` is accepted if it is an integer."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def one_of(name: str, value: str, options: list[str]) -> str:
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def free_memory() -> int:
    """Return the free memory in bytes, within the container's limit if there is one."""
    free = psutil.virtual_memory().available
    if _CONTAINER_LIMIT.exists():
        limit = _CONTAINER_LIMIT.read_text().strip()
        if limit.isdigit():
            free = min(free, int(limit) - psutil.Process().memory_info().rss)
    return max(free, 0)


def require_memory(size: float, purpose: str) -> None:
    """Raise ``MemoryError`` if ``size`` bytes are not free. Sizes below 100 MB always pass.

    An early error is better than swapping or the out-of-memory killer. ``purpose`` names what needs
    the memory.
    """
    if size >= 1e8:
        free = free_memory()
        if size > free:
            raise MemoryError(
                f"{purpose} needs about {size / 1e9:,.1f} GB of memory and {free / 1e9:,.1f} GB is "
                "free; use a smaller problem or a larger machine"
            )


def checked_range(name: str, ends: Any) -> tuple[float, float] | None:
    if ends is None:
        return None
    if not hasattr(ends, "__len__") or len(ends) != 2:
        raise ValueError(f"{name}_range must be (least, greatest), got {ends}")
    low = checked_number(f"the least {name}", ends[0], -math.inf, math.inf, "()")
    return low, checked_number(f"the greatest {name}", ends[1], low, math.inf)
