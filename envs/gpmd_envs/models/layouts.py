"""Handles the three common orders of the axes of a dense array of transition probabilities."""

from typing import Any

import numpy as np

from gpmd_envs.checks import one_of

# A layout names the axes in order, with the state before the next state. Each permutation
# transposes its layout to "SAS".
_AXES = {"SAS": (0, 1, 2), "ASS": (1, 0, 2), "SSA": (0, 2, 1)}


def as_sas(array: Any, layout: str) -> Any:
    """Transpose an array of three axes from ``layout`` to (S, A, S). Leave other input as is."""
    return np.transpose(array, _AXES[layout]) if _is_cube(array) else array


def layout_of(transitions: object, given: str | None, usual: str, stated: bool = False) -> str:
    """Return the ``given`` layout, or else infer the layout from ``transitions``.

    The shape decides, unless all three axes are equally long. In that case, a layout fits if its
    rows of probabilities add up to 1. If several layouts fit and give different models, this raises
    an error. There is one exception. A caller such as ``from_toolbox``, whose input conventionally
    has the ``usual`` layout, passes ``stated=True``. The usual layout is then chosen whenever it
    fits.
    """
    if given is not None:
        return one_of("layout", given, list(_AXES))
    if not _is_cube(transitions):
        return usual
    array = np.asarray(transitions, float)
    views = {name: as_sas(array, name) for name in dict.fromkeys([usual, *_AXES])}
    fitting = [name for name, view in views.items() if view.shape[0] == view.shape[2]]
    if len(fitting) < 2:
        return fitting[0] if fitting else usual
    sums = {name: views[name].sum(axis=2) for name in fitting}
    # A terminal state or an unavailable action may have a row of zeros.
    wrong = {name: np.sum(~(np.abs(x - 1) < 0.03) & (x != 0)) for name, x in sums.items()}
    chosen, *others = [name for name in fitting if not wrong[name]] or [usual]
    others = [name for name in others if not np.array_equal(views[name], views[chosen])]
    if others and not (stated and chosen == usual):
        raise ValueError(
            f"there are as many states as actions, so the shape {array.shape} cannot tell whether "
            f"the transitions are {_spelled(chosen)} or {_spelled(others[0])}; say which with "
            f'layout="{chosen}" or layout="{others[0]}"'
        )
    return chosen


def _is_cube(array: Any) -> bool:
    try:
        return np.ndim(array) == 3
    except ValueError:  # Its rows differ in length, which the caller will report.
        return False


def _spelled(layout: str) -> str:
    return f"({', '.join(layout)})"
