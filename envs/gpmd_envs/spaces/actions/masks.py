"""Action masks, read as Gymnasium and sb3-contrib read them.

- A tuple or a dict has a mask for each part of the space, or None for no limit (Gymnasium).
- On ``MultiBinary``, one entry a bit says that it must be 0, must be 1, or is free: 2 (Gymnasium).
- Flags for each part may stand end to end (sb3-contrib).
- A flag for each whole action is a joint mask, unless sb3-contrib would read it as the above.
- A set of the allowed actions is a joint mask on any space.

A mask that allows nothing marks a dead end. Some action must be sent there, so it is lifted.
"""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import reduce
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gpmd_envs.numerics.arrays import Array, Bools
from gpmd_envs.spaces.index import part_sizes

MASK = "action_mask"  # The mask's name in ``info``, or in a ``Dict`` observation.
NO_JOINT_MASK = "the actions are too many for a joint mask, so give one for each component"


def shown_masks(observation: object) -> Any:
    """The mask inside a ``Dict`` observation, or the masks inside a batch, or else None."""
    return observation.get(MASK) if isinstance(observation, dict) else None


def allowing_all(space: gym.Space) -> Any:
    """A mask that allows every action, laid out as a value of ``space``."""
    if isinstance(space, spaces.Dict):
        return {name: allowing_all(part) for name, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(map(allowing_all, space))
    return np.ones(space.shape or (), bool)


def unbatched(columns: Mapping[str, Any], count: int) -> list[dict[str, Any]]:
    """Take apart a dict of batches, such as a vector environment's info."""
    rows: list[dict[str, Any]] = [{} for _ in range(count)]
    for name, column in columns.items():
        if isinstance(name, str) and name[:1] == "_" and name[1:] in columns:
            continue
        values = unbatched(column, count) if isinstance(column, Mapping) else column
        if not (hasattr(values, "__len__") and len(values) == count):
            values = [values] * count
        for row, value, given in zip(
            rows, values, columns.get(f"_{name}", [True] * count), strict=True
        ):
            if given:
                row[name] = value
    return rows


def allowed_flags(mask: Any, space: gym.Space, whole: bool = True) -> Bools:
    """Read a mask in any of its forms.

    With ``whole``, the result has a flag for each value of ``space``, in lexicographic order.
    Otherwise it has a flag for each value of each component.
    """
    sizes = part_sizes(space)
    combined = _jointly if whole else _end_to_end
    if mask is None:
        return np.ones(math.prod(sizes) if whole else sum(sizes), bool)
    if isinstance(mask, Mapping):
        if not (isinstance(space, spaces.Dict) and mask.keys() == space.keys()):
            raise ValueError("a dict of masks must have the keys of a Dict space")
        return combined(allowed_flags(mask[name], part, whole) for name, part in space.items())
    if isinstance(space, spaces.Tuple | spaces.Dict) and _is_nested(mask, len(space)):
        parts = space.values() if isinstance(space, spaces.Dict) else space
        with suppress(ValueError):
            return combined(allowed_flags(*each, whole) for each in zip(mask, parts, strict=True))

    flags = _flat(mask)
    if not np.all(np.isfinite(flags) & (flags >= 0)):
        raise ValueError("its entries must be true or false")
    if isinstance(space, spaces.MultiBinary) and flags.size == len(sizes):
        if flags.dtype == bool or not np.isin(flags, (0, 1, 2)).all():
            raise ValueError("with one entry a bit, each must be 0 or 1 to fix the bit, or 2")
        return combined(np.array([flag != 1, flag != 0]) for flag in flags)
    if not whole and flags.size != sum(sizes):
        raise ValueError(f"it has {flags.size:,} entries, not {sum(sizes)}; {NO_JOINT_MASK}")
    joint = whole and flags.size == math.prod(sizes)
    by_part = isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary) or not joint
    if by_part and flags.size == sum(sizes):
        return combined(np.split(flags > 0, np.cumsum(sizes)[:-1]))
    if not joint:
        also = f", or {sum(sizes)} for their parts" if len(sizes) > 1 else ""
        raise ValueError(
            f"it has {flags.size} entries, not {math.prod(sizes)} for the actions{also}"
        )
    return flags > 0


def _is_nested(mask: object, count: int) -> bool:
    return isinstance(mask, tuple | list) and len(mask) == count and not np.isscalar(mask[0])


def _flat(mask: object) -> Array:
    """The entries in a row. Parts may differ in length."""
    if isinstance(mask, tuple | list) and not all(map(np.isscalar, mask)):
        return np.concatenate([_flat(part) for part in mask])
    flags = np.asarray(mask)
    if not flags.ndim:
        raise ValueError("it must be an array")
    if flags.dtype == object and not all(map(np.isscalar, flags.flat)):
        return np.concatenate([_flat(part) for part in flags.flat])
    return flags.ravel()


def _jointly(parts: Iterable[Bools]) -> Bools:
    return reduce(np.logical_and.outer, parts).ravel()


def _end_to_end(parts: Iterable[Bools]) -> Bools:
    return np.concatenate(list(parts))
