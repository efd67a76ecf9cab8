"""Finds the objects that an environment refers to, through its attributes and through its code."""

import dis
import sys
import weakref
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, partial
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

PLAIN = frozenset({int, float, bool, str, bytes, type(None), np.float64, np.int64, ModuleType})
# The search skips the globals and classes of these libraries, because they hold none of the user's
# state and are too many to look through.
_LIBRARIES = sys.stdlib_module_names | {
    *("gpmd_agent", "gpmd_envs", "gymnasium", "matplotlib", "numba", "numpy", "pandas"),
    *("pygame", "scipy", "stable_baselines3", "torch"),
}


def reachable(roots: Iterable[Any], seen: set[int]) -> Iterator[Any]:
    """Yield each object that can be reached from ``roots``, in a deterministic order.

    Objects whose ids are in ``seen`` are skipped, and the id of each yielded object is added to
    ``seen``.
    """
    waiting = deque(roots)
    while waiting:
        value = waiting.popleft()
        if type(value) not in PLAIN and id(value) not in seen:
            seen.add(id(value))
            yield value
            with suppress(Exception):  # Inspecting an unknown object may raise any error.
                waiting.extend(_referents(value))


def _referents(value: Any) -> Iterable[Any]:
    kind = type(value)
    if issubclass(kind, dict):
        return value.values()
    if issubclass(kind, (list, tuple, deque)):
        numbers = len(value) > 20 and {type(value[0]), type(value[-1])} <= PLAIN
        return () if numbers else value
    if kind is np.ndarray:
        return value.flat if value.dtype.hasobject else ()
    if kind is FunctionType:
        return _used_by(value)
    if kind in (MethodType, BuiltinMethodType):
        return value.__self__, getattr(value, "__func__", None)
    if kind is partial:
        return value.func, value.args, value.keywords
    if kind is weakref.ref:
        return (value(),)
    if kind in weakref.ProxyTypes:
        return (value.__repr__.__self__,)
    if kind in (property, staticmethod, classmethod):
        return (value.fget if kind is property else value.__func__,)
    if issubclass(kind, type):
        return (*vars(value).values(), *value.__bases__) if _is_users(value.__module__) else ()
    slots = (getattr(value, name, None) for name in getattr(kind, "__slots__", ()))
    return *getattr(value, "__dict__", {}).values(), *slots, kind


def _used_by(function: FunctionType) -> list[Any]:
    used = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # The cell is empty.
            used.append(cell.cell_contents)
    if _is_users(function.__module__):
        used += map(function.__globals__.get, _global_names(function.__code__))
    return used


@cache
def _is_users(module: str | None) -> bool:
    return module == "__main__" or str(module).partition(".")[0] not in _LIBRARIES


@cache
def _global_names(code: CodeType) -> list[str]:
    names = [each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL"]
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return list(dict.fromkeys(names + [name for each in inner for name in _global_names(each)]))
