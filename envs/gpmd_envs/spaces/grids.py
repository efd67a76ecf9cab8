"""Discretizes continuous actions onto a grid. A "level" is one grid value of one dimension."""

from copy import copy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gpmd_envs.numerics.arrays import Array

# A float Box with at most this many dimensions gets a joint grid, in which each combination of
# levels is one discrete action.
JOINT_DIMENSIONS = 3
_LEVELS = {1: 7, 2: 5, 3: 3}  # The default levels per dimension, by the number of dimensions.
# The default number of levels per dimension, if there are too many dimensions for a joint grid.
_LEVELS_BY_COMPONENT = 5


class GridBox(spaces.Box):
    """A float ``Box`` of actions, with the values that the user chose for each dimension."""

    def __init__(self, box: spaces.Box, levels: list[Array]) -> None:
        super().__init__(box.low, box.high, box.shape, box.dtype)
        self.levels = levels


def is_float_box(space: gym.Space) -> bool:
    return isinstance(space, spaces.Box) and np.dtype(space.dtype).kind == "f"


def parts_of(space: gym.Space) -> list[Any]:
    """Return the leaf spaces of ``space`` in order, flattening any nested ``Tuple`` or ``Dict``."""
    if isinstance(space, spaces.Tuple | spaces.Dict):
        parts = space.values() if isinstance(space, spaces.Dict) else space
        return [leaf for part in parts for leaf in parts_of(part)]
    return [space]


def levels_of(box: spaces.Box) -> list[Array]:
    """Return the grid's values for each dimension of ``box``.

    By default the values are evenly spaced, and include both bounds and the centre.
    """
    if isinstance(box, GridBox):
        return box.levels
    count = _LEVELS.get(box.low.size, _LEVELS_BY_COMPONENT)
    return [_axis(box, i, count) for i in range(box.low.size)]


def with_levels(space: gym.Space, levels: object) -> gym.Space:
    """Return ``space`` with each float ``Box`` replaced by a ``GridBox`` with these ``levels``."""
    if levels is None:
        return space
    count = sum(part.low.size for part in parts_of(space) if is_float_box(part))
    if not count:
        raise ValueError(f"action_levels is for a float Box of actions, and these are {space}")
    wanted = iter(_by_dimension(levels, count))

    def gridded(part: Any) -> gym.Space:
        if isinstance(part, spaces.Dict):
            return spaces.Dict([(name, gridded(each)) for name, each in part.items()])
        if isinstance(part, spaces.Tuple):
            return spaces.Tuple(map(gridded, part))
        if not is_float_box(part):
            return part
        return GridBox(part, [_axis(part, i, next(wanted)) for i in range(part.low.size)])

    return gridded(space)


def checked_levels(levels: object) -> Any:
    """Check ``action_levels``, and convert it to plain numbers and lists that can be saved."""
    if isinstance(levels, np.ndarray | np.generic):
        return levels.tolist()
    if isinstance(levels, list | tuple | range):
        return list(map(checked_levels, levels))
    if levels is None or (isinstance(levels, int | float) and not isinstance(levels, bool)):
        return levels
    raise TypeError(
        f"action_levels must be a number of levels, or their values; got {levels!r:.80}"
    )


def _by_dimension(levels: object, count: int) -> list[object]:
    """Expand ``action_levels`` into one entry for each of ``count`` dimensions.

    An entry is either a number of levels or a list of values. A flat list that holds an integer
    above 1 for each dimension gives the numbers of levels. Any other flat list gives the values
    that all dimensions share.
    """
    if not isinstance(levels, list):
        return [levels] * count
    if not any(isinstance(x, list) for x in levels):
        counts = len(levels) == count and all(isinstance(x, int) and x > 1 for x in levels)
        return levels if counts else [levels] * count
    if len(levels) != count:
        raise ValueError(
            f"action_levels has {len(levels)} entries, for {count} dimension(s) of the action; "
            "give one entry for each dimension"
        )
    return levels


def _axis(box: spaces.Box, dimension: int, wanted: object) -> Array:
    low = box.low.item(dimension)
    high = box.high.item(dimension)
    if isinstance(wanted, list):
        values = np.array(wanted, box.dtype)
        if values.ndim != 1 or not (len(values) and low <= values.min() <= values.max() <= high):
            raise ValueError(f"action_levels must be from {low:g} to {high:g}, got {wanted!r:.80}")
        return np.unique(values)
    if not (isinstance(wanted, int) and wanted > 1):
        raise ValueError(
            "action_levels must be a whole number above 1, or a list of the values to use; got "
            f"{wanted}"
        )
    if not np.isfinite([low, high]).all():
        raise ValueError(
            "continuous actions are put on a grid, which needs finite bounds, and the action "
            f"space is {box}; give the values that you want as action_levels"
        )
    return np.unique(np.linspace(low, high, wanted).astype(box.dtype))


def by_part(space: gym.Space) -> gym.Space:
    """Return a copy of an action space, marked so that it gets a factored policy.

    A factored policy chooses each component of the action separately. Without the mark, a small
    space gets one distribution over all combinations of its components.
    """
    marked = copy(space)
    vars(marked)["by_part"] = True
    return marked


def is_by_part(space: gym.Space) -> bool:
    return "by_part" in vars(space)
