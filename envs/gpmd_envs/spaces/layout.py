"""Lays out an action that holds ``Quantities`` as one vector of floats."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.spaces.grids import parts_of
from gpmd_envs.spaces.index import part_sizes
from gpmd_envs.spaces.quantities import Quantities

_LISTED = spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary


class AmountPart(NamedTuple):
    """The location of one ``Quantities``, a part of the action that is a vector of amounts.

    ``key`` locates the part in the action space. ``columns`` locates it in the flat vector that
    holds all parts of the action.
    """

    # The key in a ``Dict``, the position in a ``Tuple``, or None if the ``Quantities`` is the
    # entire action space.
    key: Hashable
    columns: slice
    per_row: bool


class Layout:
    """The d columns of an action's vector, in the order of the action's parts.

    Each amount has one column. Each discrete component, such as a ``Discrete`` or one bit of a
    ``MultiBinary``, has a one-hot block of columns, which are treated as amounts that are either 0
    or 1.

    Attributes:
        space: The action space.
        low: (d,) The lower bound of each column.
        high: (d,) The upper bound of each column.
        integer: (d,) Whether each column is a whole number.
        choices: The block of columns of each discrete component.
        choice_columns: The columns of all the one-hot blocks, concatenated.
        amount_parts: The key and the columns of each ``Quantities``.

    Raises:
        ValueError: A ``Quantities`` is not directly inside the outermost ``Dict`` or ``Tuple``, or
            another part is not ``Discrete``, ``MultiDiscrete`` or ``MultiBinary``.
    """

    def __init__(self, space: gym.Space) -> None:
        self.space = space
        self.choices: list[slice] = []
        self.amount_parts: list[AmountPart] = []
        blocks: list[Any] = []
        d = 0
        for key, part in named_parts(space).items():
            if isinstance(part, Quantities):
                self.amount_parts.append(AmountPart(key, slice(d, d + len(part.low)), part.per_row))
                blocks.append([part.low, part.high, np.full(len(part.low), part.integer)])
                d += len(part.low)
                continue
            _require_listed(key, part)
            for size in part_sizes(part):
                self.choices.append(slice(d, d + size))
                blocks.append([np.zeros(size), np.ones(size), np.ones(size)])
                d += size
        low, high, integer = np.hstack(blocks, dtype=float)
        self.low: Floats = low
        self.high: Floats = high
        self.integer: Bools = integer > 0
        columns = [j for block in self.choices for j in range(block.start, block.stop)]
        self.choice_columns: Ints = np.array(columns, np.int64)


def has_amounts(space: gym.Space) -> bool:
    return any(isinstance(part, Quantities) for part in parts_of(space))


def named_parts(space: gym.Space) -> dict[Any, Any]:
    """Return the parts of a ``Dict`` by key, or of a ``Tuple`` by position.

    Any other space is returned as the only part, under the key None.
    """
    if isinstance(space, spaces.Dict):
        return dict(space.items())
    return dict(enumerate(space)) if isinstance(space, spaces.Tuple) else {None: space}


def of_parts(like: gym.Space, parts: dict[Any, Any]) -> gym.Space:
    """The inverse of ``named_parts``: a space of the same kind as ``like`` that holds ``parts``."""
    if isinstance(like, spaces.Dict):
        return spaces.Dict(list(parts.items()))
    return spaces.Tuple(parts.values()) if isinstance(like, spaces.Tuple) else parts[None]


def _require_listed(key: Hashable, part: gym.Space) -> None:
    if has_amounts(part):
        raise ValueError(
            f"the action's part {key!r} has Quantities nested inside it; make each Quantities a "
            "part of the outermost Dict or Tuple, so that a Limit can name it"
        )
    if not all(isinstance(leaf, _LISTED) for leaf in parts_of(part)):
        raise ValueError(
            "beside Quantities, an action's parts must be Discrete, MultiDiscrete or MultiBinary, "
            f"and the part {key!r} is {part}; if it holds amounts, declare it as Quantities too"
        )
