"""Names for the array types that recur, and the checks made before allocating one."""

from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
Ints = NDArray[np.integer[Any]]

ROUNDING = float(np.finfo(np.float64).eps)
_PIECE = 1 << 22
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def in_pieces(array: Any, dtype: Any, keep: Bools | None = None) -> Any:
    """A copy of ``array``, or of what to ``keep`` of it.

    One NumPy call that fills a gigabyte of fresh memory could keep Ctrl-C waiting for seconds.
    """
    out, filled = np.empty(len(array) if keep is None else np.count_nonzero(keep), dtype), 0
    for start in range(0, len(array), _PIECE):
        some = slice(start, start + _PIECE)
        piece = array[some] if keep is None else array[some][keep[some]]
        out[filled : filled + len(piece)] = piece
        filled += len(piece)
    return out


def require_count(name: str, value: Any, least: int = 1) -> int:
    """Return ``value`` as an int. Whole floats pass, since people write ``1e6``."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def free_memory() -> int:
    """In bytes, within a container's limit if there is one."""
    free = psutil.virtual_memory().available
    if _CONTAINER_LIMIT.exists() and (limit := _CONTAINER_LIMIT.read_text().strip()).isdigit():
        free = min(free, int(limit) - psutil.Process().memory_info().rss)
    return max(free, 0)


def require_memory(size: float, purpose: str) -> None:
    """Refuse at once what would otherwise end in swapping or the out-of-memory killer."""
    if size >= 1e8 and size > (free := free_memory()):
        raise MemoryError(
            f"{purpose} needs about {size / 1e9:,.1f} GB of memory and {free / 1e9:,.1f} GB is "
            "free; use a smaller problem or a larger machine"
        )
