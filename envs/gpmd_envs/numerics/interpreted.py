"""Runs kernels in Python for as long as that is cheaper than compiling or loading them."""

import math
import time
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

_LARGEST = 40_000  # Entries in a call's arrays.
_PATIENCE = 0.05  # Seconds that one kernel may spend in Python; ten times that if it is not cached.


def interpret_at_first(kernel: Any) -> None:
    """Numba asks ``_compile_for_args`` for something to call whenever it has no machine code.

    That method is private. With a Numba that lacks it, the kernel is compiled at its first call,
    which is slower and gives the same results.
    """
    if not callable(getattr(kernel, "_compile_for_args", None)):
        return
    compile_ = kernel._compile_for_args
    spent = 0.0

    def timed(*arguments: Any) -> Any:
        nonlocal spent
        started = time.perf_counter()
        try:
            with np.errstate(all="ignore"):
                return in_python(kernel)(*arguments)
        finally:
            spent += time.perf_counter() - started

    def choose(*arguments: Any, **keywords: Any) -> Any:
        if keywords:
            return compile_(*arguments, **keywords)
        patient = spent < _PATIENCE or (spent < 10 * _PATIENCE and not _is_cached(kernel))
        return (
            timed
            if patient and not kernel.overloads and _size(arguments) <= _LARGEST
            else compile_(*arguments)
        )

    kernel._compile_for_args = choose


def always_interpreted(function: Any, exact_integers: bool) -> Any:
    """What stands for a kernel under ``NUMBA_DISABLE_JIT``."""

    @wraps(function)
    def kernel(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return in_python(kernel, exact_integers)(*arguments)

    vars(kernel)["py_func"] = function
    return kernel


@cache
def in_python(kernel: Any, exact_integers: bool = True) -> Callable[..., Any]:
    """The kernel's own code, with Python's counterpart of each name that it uses."""
    function = kernel.py_func
    names = {
        name: _counterpart(value, exact_integers)
        for name, value in function.__globals__.items()
        if name in function.__code__.co_names
    }
    return FunctionType(function.__code__, names, function.__name__, function.__defaults__)


def _counterpart(value: object, exact_integers: bool) -> Any:
    """Python's integers are quicker than NumPy's, but do not wrap around."""
    if hasattr(value, "py_func"):
        return in_python(value, exact_integers)
    if getattr(value, "__name__", None) == "prefetch":
        return lambda array, index: None
    if exact_integers and isinstance(value, np.uint64):
        return int(value)
    if exact_integers and value is np.uint64:
        return int
    return _MATH if value is math else value


def _without_errors(name: str) -> Callable[..., float]:
    """As in machine code, a result out of range is infinite or NaN instead of an error."""
    exact = getattr(math, name)
    forgiving = getattr(np, name)

    def function(*arguments: float) -> float:
        try:
            return np.float64(exact(*arguments))
        except (ValueError, OverflowError):
            return forgiving(*arguments)

    return function


_MATH = SimpleNamespace(
    **{name: _without_errors(name) for name in ("log", "exp", "expm1", "log1p", "sqrt", "copysign")}
)


def _size(value: object) -> int:
    return sum(map(_size, value)) if isinstance(value, tuple) else getattr(value, "size", 0)


@cache
def _is_cached(kernel: Any) -> bool:
    folder = kernel.stats.cache_path
    return bool(folder and any(Path(folder).glob(f"*.{kernel.py_func.__qualname__}-*.nbi")))
