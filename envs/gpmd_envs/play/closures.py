"""A deep copy that also copies closures, so that functions refer to the copied objects.

``copy.deepcopy`` leaves a function as it is, so a wrapper's lambda would go on reading and changing
the original environment.
"""

import gc
from contextlib import suppress
from copy import deepcopy
from pickle import PicklingError
from types import BuiltinMethodType, CellType, FunctionType, ModuleType
from typing import Any

Memo = dict[int, Any]  # The memo of ``deepcopy``, which maps an original's id to its copy.
# If only a closure refers to an array with more entries than this, the array is treated as constant
# data, and the copy shares it with the original.
_LARGE = 10_000
_OWN = ("__defaults__", "__kwdefaults__", "__dict__")  # A function's state besides its closure.


def deep_copy(value: object, memo: Memo) -> Any:
    """Deep-copy ``value``, including the state that its functions hold.

    A function is only copied if its copy is in the memo before ``deepcopy`` runs. Each pass may
    discover more functions, so the copying is repeated with those functions in the memo until a
    pass finds no new function.
    """
    functions: dict[int, Any] = {}
    while True:
        trial = dict(memo)
        copy = _copy_with(value, list(functions.values()), trial)
        found = _stateful_functions(trial.get(id(trial), []))
        if found.keys() <= functions.keys() | memo.keys():
            memo.update(trial)
            memo[id(memo)] = memo.pop(id(trial), [])
            return copy
        functions |= {key: each for key, each in found.items() if key not in memo}


def holds_state(value: object) -> bool:
    """Whether ``value`` is a function that carries state.

    These are functions with a closure or default arguments, and built-in methods that are bound to
    an instance.
    """
    if type(value) is FunctionType:
        return bool(value.__closure__ or value.__defaults__ or value.__kwdefaults__)
    return type(value) is BuiltinMethodType and not isinstance(
        value.__self__, ModuleType | type | None
    )


def reduced(function: FunctionType) -> tuple[Any, ...]:
    """Tell a pickler how to copy a function that holds state, as ``deep_copy`` would.

    The result is a tuple in the format of ``__reduce__``. Its first constructor argument is a
    function with the same code and no state, which the pickler must keep by reference. The pickler
    must restore each closure cell as an empty cell, which ``_fill`` then fills.
    """
    cells = function.__closure__ or ()
    contents = [cell.cell_contents for cell in cells]
    own = [getattr(function, name) for name in _OWN]
    if any(map(_is_large, contents)):
        # ``deep_copy`` shares a large array only if nothing but closures refers to it, and a
        # pickler cannot tell whether that is so.
        raise PicklingError
    bare = _with_cells(function, [CellType() for _ in cells])
    return _with_cells, (bare, list(cells)), (contents, own), None, None, _fill


def _with_cells(function: FunctionType, cells: list[CellType]) -> FunctionType:
    code = function.__code__
    return FunctionType(code, function.__globals__, function.__name__, None, tuple(cells))


def _fill(function: FunctionType, state: tuple[list[Any], list[Any]]) -> None:
    for cell, value in zip(function.__closure__ or (), state[0], strict=True):
        cell.cell_contents = value
    for name, value in zip(_OWN, state[1], strict=True):
        setattr(function, name, value)


def _is_large(value: object) -> bool:
    size = getattr(value, "size", 0)
    return isinstance(size, int) and size > _LARGE


def _copy_with(value: object, functions: list[Any], memo: Memo) -> Any:
    plain = [each for each in functions if type(each) is FunctionType]
    cells = {id(cell): cell for each in plain for cell in each.__closure__ or ()}
    memo.update({key: CellType() for key in cells})
    for each in plain:
        memo[id(each)] = _with_cells(each, [memo[id(cell)] for cell in each.__closure__ or ()])
    for each in functions:
        if type(each) is BuiltinMethodType:
            memo[id(each)] = getattr(_copied_if_possible(each.__self__, memo), each.__name__)
    copy = deepcopy(value, memo)
    for key, cell in cells.items():
        with suppress(ValueError):  # The cell is empty.
            memo[key].cell_contents = _copied_if_possible(cell.cell_contents, memo)
    for each in plain:
        for name in _OWN:
            setattr(memo[id(each)], name, _copied_if_possible(getattr(each, name), memo))
    memo.setdefault(id(memo), []).extend([*cells.values(), *(x.__defaults__ for x in plain)])
    return copy


def _copied_if_possible(value: object, memo: Memo) -> Any:
    if _is_large(value):
        return memo.get(id(value), value)
    known = len(memo)
    try:
        return deepcopy(value, memo)
    except Exception:  # Modules, locks and files cannot be copied, and raise various errors.
        while len(memo) > known:  # Drop the incomplete copies that the failure left behind.
            memo.popitem()
        return value


def _stateful_functions(owners: list[Any]) -> dict[int, Any]:
    """Return, by id, the functions in ``owners`` that carry state."""
    found: dict[int, Any] = {}
    while owners:
        held = gc.get_referents(*owners)
        owners = [each for each in held if type(each) is tuple and gc.is_tracked(each)]
        found |= {id(each): each for each in held if holds_state(each)}
    return found
