"""Reads action masks by the conventions of Gymnasium and sb3-contrib.

- A tuple or a dict has a mask for each part of the space, or None for a part that is not restricted
  (Gymnasium).
- For ``MultiBinary``, a mask may have one entry for each bit: 0 or 1 fixes the bit to that value,
  and 2 leaves the bit free (Gymnasium).
- The flags of all parts may be concatenated into one array (sb3-contrib).
- An array with a flag for each joint action (each combination of the parts' values) is a joint
  mask, unless sb3-contrib would read the array as the parts' flags concatenated.
- A set of the allowed actions is a joint mask on any space.

A mask that allows nothing marks a dead end. Some action must still be sent to the environment
there, so such a mask is ignored.
"""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial, reduce
from typing import Any, NamedTuple, NoReturn

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gpmd_envs.numerics.arrays import Array, Bools
from gpmd_envs.spaces.batches import Values
from gpmd_envs.spaces.index import part_sizes

MASK = "action_mask"  # The mask's name in ``info``, or in a ``Dict`` observation.
# The environment's methods that say what its current state allows. They are also the names of the
# arguments of ``predict``.
MASKS_METHOD, LIMITS_METHOD = "action_masks", "action_limits"
TO_LIST_WHOLE = (
    "with at most 100,000 actions, evaluator=Rollout(by_part=False) treats each combination as "
    "one action"
)
BY_COMPONENT = f"these actions are chosen by component; {TO_LIST_WHOLE}"
NO_JOINT_MASK = f"give a mask for each component in place of a joint mask, since {BY_COMPONENT}"
CANNOT_SPLIT = (
    "sb3-contrib takes flags for each part of an action, and this mask cannot be split into such "
    "flags: it forbids a combination of values that are each allowed. For sb3-contrib, make the "
    "actions one Discrete"
)


class Restrictions(NamedTuple):
    """The restrictions on the actions in some states, as the user gave them.

    ``limits`` holds the ``Limit``s on an action's numeric components, and ``masks`` holds the masks
    of its discrete components. Either may be None.
    """

    limits: Any
    masks: Any


def shown_masks(observation: object) -> Any:
    """The mask inside a ``Dict`` observation, or the masks inside a batch, or else None."""
    return observation.get(MASK) if isinstance(observation, dict) else None


def allowing_all(space: gym.Space) -> Values:
    """A mask that allows every action, laid out as a value of ``space``."""
    if isinstance(space, spaces.Dict):
        return {name: allowing_all(part) for name, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(map(allowing_all, space))
    return np.ones(space.shape or (), bool)


def unbatched(columns: Mapping[str, Any], count: int) -> list[dict[str, Any]]:
    """Split a dict of batches, such as a vector environment's info, into ``count`` dicts."""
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


def allowed_flags(
    mask: Any, space: gym.Space, whole: bool = True, batch: tuple[int, ...] = ()
) -> Bools:
    """Convert a mask in any of the supported forms into boolean flags.

    Args:
        mask: The user's mask.
        space: The action space.
        whole: Whether the result has a flag for each joint action of ``space``, in lexicographic
            order. Otherwise it has a flag for each value of each component.
        batch: ``(n,)`` if every array in ``mask`` has a row for each of n states. The result then
            has n rows too.
    """
    sizes = part_sizes(space)
    combined = _jointly if whole else _end_to_end
    if mask is None:
        return np.ones((*batch, math.prod(sizes) if whole else sum(sizes)), bool)
    read = partial(allowed_flags, whole=whole, batch=batch)
    if isinstance(mask, Mapping):
        if not (isinstance(space, spaces.Dict) and mask.keys() == space.keys()):
            raise ValueError("a dict of masks must have the keys of a Dict space")
        return combined(read(mask[name], part) for name, part in space.items())
    if isinstance(space, spaces.Tuple | spaces.Dict) and _is_nested(mask, len(space)):
        parts = space.values() if isinstance(space, spaces.Dict) else space
        with suppress(ValueError):
            return combined(map(read, mask, parts))

    flags = _flat(mask, batch)
    width = flags.shape[-1]
    if not np.all(np.isfinite(flags) & (flags >= 0)):
        raise ValueError("its entries must be true or false")
    if isinstance(space, spaces.MultiBinary) and width == len(sizes):
        if flags.dtype == bool or not np.isin(flags, (0, 1, 2)).all():
            raise ValueError(
                "when a MultiBinary mask has one entry for each bit, each entry must be 0 or 1 to "
                "fix the bit, or 2 to leave it free"
            )
        return combined(np.stack([bit != 1, bit != 0], axis=-1) for bit in flags.T)
    if not whole and width != sum(sizes):
        raise ValueError(f"it has {width:,} entries, not {sum(sizes)}; {NO_JOINT_MASK}")
    joint = whole and width == math.prod(sizes)
    # In a batch, a tuple always holds one array of masks for each component of the action. It is
    # never read as a mask over joint actions.
    has_parts = bool(batch) and isinstance(mask, tuple)
    if (is_masked_by_part(space) or has_parts or not joint) and width == sum(sizes):
        if _is_nested(mask, len(sizes)):
            widths = [_flat(part, batch).shape[-1] for part in mask]
            if widths != sizes:
                raise ValueError(f"its parts have {widths} entries, not {sizes}")
        return combined(np.split(flags > 0, np.cumsum(sizes)[:-1], axis=-1))
    if has_parts or not joint:
        also = f", or {sum(sizes)} for their parts" if len(sizes) > 1 else ""
        raise ValueError(f"it has {width} entries, not {math.prod(sizes)} for the actions{also}")
    return flags > 0


def is_masked_by_part(space: gym.Space) -> bool:
    """Whether sb3-contrib reads a mask for ``space`` as the parts' flags concatenated."""
    return isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary)


def split_by_part(masks: Bools, space: gym.Space) -> Bools | None:
    """Turn (n, actions) masks over joint actions into the concatenated flags of the parts.

    The result is None if some mask forbids a combination of values that are each allowed.
    """
    sizes = part_sizes(space)
    parts: list[Any] = [
        masks.reshape(len(masks), math.prod(sizes[:i]), size, -1).any(axis=(1, 3))
        for i, size in enumerate(sizes)
    ]
    return _end_to_end(parts) if np.array_equal(_jointly(parts), masks) else None


class JointMask(frozenset[Any]):
    """The set of allowed actions, for a mask that cannot be expressed as flags for each part.

    This library reads it like any other set. sb3-contrib converts every mask to an array, and the
    conversion raises an error that explains the problem.
    """

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise ValueError(CANNOT_SPLIT)


def _is_nested(mask: object, count: int) -> bool:
    return isinstance(mask, tuple | list) and len(mask) == count and not np.isscalar(mask[0])


def _flat(mask: object, batch: tuple[int, ...]) -> Array:
    """Flatten each state's mask entries into one row. The parts may differ in length."""
    if isinstance(mask, tuple | list) and not all(map(np.isscalar, mask)):
        return np.concatenate([_flat(part, batch) for part in mask], axis=-1)
    flags = np.asarray(mask)
    if not flags.ndim:
        raise ValueError("it must be an array")
    if flags.shape[: len(batch)] != batch:
        raise ValueError(f"it has {len(flags):,} rows, not one for each of {batch[0]:,} states")
    if flags.dtype == object and not batch and not all(map(np.isscalar, flags.flat)):
        return np.concatenate([_flat(part, batch) for part in flags.flat])
    return flags.reshape(*batch, -1)


def _jointly(parts: Iterable[Bools]) -> Bools:
    def both(first: Bools, second: Bools) -> Bools:
        return (first[..., None] & second[..., None, :]).reshape(*first.shape[:-1], -1)

    return reduce(both, parts)


def _end_to_end(parts: Iterable[Bools]) -> Bools:
    return np.concatenate(list(parts), axis=-1)
