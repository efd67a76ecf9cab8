"""Action masks, read as Gymnasium and sb3-contrib read them.

- A tuple or a dict has a mask for each part of the space, or None for no limit (Gymnasium).
- On ``MultiBinary``, one entry a bit says that it must be 0, must be 1, or is free: 2 (Gymnasium).
- Flags for each part may stand end to end (sb3-contrib).
- A flag for each whole action is a joint mask, unless sb3-contrib would read it as the above.
- A set of the allowed actions is a joint mask on any space.

A mask that allows nothing marks a dead end. Some action must be sent there, so it is lifted.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from collections.abc import Set as AbstractSet
from contextlib import suppress
from functools import reduce
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gpmd_envs.numerics.arrays import Array, Bools
from gpmd_envs.play.amounts import AmountIndex, Amounts
from gpmd_envs.play.components import Components
from gpmd_envs.play.spaces import Index, part_sizes

MASK = "action_mask"  # Its name in ``info``, or in a ``Dict`` observation.
_JOINT = "the actions are too many for a joint mask, so give one for each component"
_FLAGS = bytes(map(bool, range(256)))


def has_mask(space: gym.Space | None, actions: Index) -> bool:
    """Whether observations in ``space`` hold a mask for ``actions``, as RLlib's do."""
    if isinstance(actions, AmountIndex):
        return False
    if not (isinstance(space, spaces.Dict) and MASK in space.spaces):
        return False
    with suppress(ValueError):
        return all(mask_bytes(_allowing_all(space[MASK]), actions))
    return False


def _allowing_all(space: gym.Space) -> Any:
    if isinstance(space, spaces.Dict):
        return {name: _allowing_all(part) for name, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(map(_allowing_all, space))
    return np.ones(space.shape or (), bool)


def mask_bytes(mask: Any, actions: Index) -> bytes:
    """One byte for each action: whether ``mask`` allows it. For amounts, ``mask`` is limits."""
    if isinstance(actions, AmountIndex) and not isinstance(mask, np.ndarray):
        return actions.masks_of(mask, 1).tobytes()
    if isinstance(actions, Amounts):
        return mask.tobytes()
    try:
        one_byte_each = type(mask) is np.ndarray and mask.nbytes == mask.size == actions.plain_size
        if one_byte_each:
            frozen = mask.tobytes()
            if frozen.isascii():  # None is negative.
                return frozen.translate(_FLAGS)
        if isinstance(actions, Components):
            if isinstance(mask, AbstractSet):
                raise ValueError(_JOINT)
            return _allowed(mask, actions.native, False)[actions.native_numbers].tobytes()
        if isinstance(mask, AbstractSet):
            allowed = np.zeros(len(actions), bool)
            allowed[[actions.index(action) for action in mask]] = True
            return allowed.tobytes()
        return _allowed(mask, actions.native)[actions.native_numbers].tobytes()
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"cannot read the action mask {mask!r:.100} for {actions.native}: {error}"
        ) from None


def batch_mask_bytes(masks: Any, count: int, actions: Index) -> list[bytes | None]:
    """One mask for each observation of a batch. A single mask serves them all."""
    if masks is None:
        return [None] * count
    if isinstance(actions, AmountIndex) and not isinstance(masks, np.ndarray):
        return [row.tobytes() for row in actions.masks_of(masks, count, "state {}".format)]
    if isinstance(actions, AmountIndex) and masks.ndim < actions.unlimited.ndim:
        return [masks.tobytes()] * count
    with suppress(TypeError, ValueError):
        rows = unbatched(masks, count) if isinstance(masks, Mapping) else masks
        if len(rows) == count and not isinstance(rows, AbstractSet):
            return [None if mask is None else mask_bytes(mask, actions) for mask in rows]
    try:
        return [mask_bytes(masks, actions)] * count
    except ValueError as error:
        raise ValueError(f"{error}; nor is it {count} masks, one for each observation") from None


def stacked_masks(masks: Sequence[bytes | None], actions: int) -> Bools | None:
    """(n, A) from ``mask_bytes``, or None if there is no mask among them."""
    if not any(masks):
        return None
    rows = bytearray().join(mask or b"\1" * actions for mask in masks)
    return np.frombuffer(rows, bool).reshape(len(masks), actions)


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


def _allowed(mask: Any, space: gym.Space, whole: bool = True) -> Bools:
    """A flag for each value of ``space`` in lexicographic order, or else for each component's."""
    sizes = part_sizes(space)
    combined = _jointly if whole else _end_to_end
    if mask is None:
        return np.ones(math.prod(sizes) if whole else sum(sizes), bool)
    if isinstance(mask, Mapping):
        if not (isinstance(space, spaces.Dict) and mask.keys() == space.keys()):
            raise ValueError("a dict of masks must have the keys of a Dict space")
        return combined(_allowed(mask[name], part, whole) for name, part in space.items())
    if isinstance(space, spaces.Tuple | spaces.Dict) and _is_nested(mask, len(space)):
        parts = space.values() if isinstance(space, spaces.Dict) else space
        with suppress(ValueError):
            return combined(_allowed(*each, whole) for each in zip(mask, parts, strict=True))

    flags = _flat(mask)
    if not np.all(np.isfinite(flags) & (flags >= 0)):
        raise ValueError("its entries must be true or false")
    if isinstance(space, spaces.MultiBinary) and flags.size == len(sizes):
        if flags.dtype == bool or not np.isin(flags, (0, 1, 2)).all():
            raise ValueError("with one entry a bit, each must be 0 or 1 to fix the bit, or 2")
        return combined(np.array([flag != 1, flag != 0]) for flag in flags)
    if not whole and flags.size != sum(sizes):
        raise ValueError(f"it has {flags.size:,} entries, not {sum(sizes)}; {_JOINT}")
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
