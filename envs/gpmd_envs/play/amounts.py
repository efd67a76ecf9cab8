"""The indexes of ``Quantities``. A state's limits travel wherever an action mask does."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpmd_envs.numerics.arrays import Array, Floats
from gpmd_envs.numerics.projection import AT_LEAST, AT_MOST, GROUP
from gpmd_envs.play.limits import Limits, Naming, unnamed
from gpmd_envs.play.quantities import Quantities
from gpmd_envs.play.spaces import Index

# Whole amounts that make at most this many actions are listed, and each is tried by itself. That
# finds jumps, such as a fixed cost of ordering; with more actions, slopes learn far faster.
MOST_LISTED = 32


class AmountIndex(Index, ABC):
    space: Quantities

    def __init__(self, space: Quantities) -> None:
        super().__init__(space, "action")
        self.continuous = False  # There is no grid.

    @abstractmethod
    def masks_of(self, given: Any, n: int, naming: Naming = unnamed) -> Array:
        """What stands for the user's limits in each of n states."""

    @cached_property
    def unlimited(self) -> Array:
        """That of one state with no limits but the space's."""
        return self.masks_of([], 1)

    def stacked(self, masks: Sequence[bytes | None]) -> Array:
        """From the bytes of each state's."""
        rows = bytearray().join(mask or self.unlimited.tobytes() for mask in masks)
        return np.frombuffer(rows, self.unlimited.dtype).reshape(-1, *self.unlimited.shape[1:])


class ListedAmounts(AmountIndex):
    """Each combination of whole amounts is an action, and the limits are a mask of those."""

    @cached_property
    def listed(self) -> Floats:
        """(A, d)"""
        return self.stack(range(len(self))).astype(float)

    def masks_of(self, given: Any, n: int, naming: Naming = unnamed) -> Array:
        limits = Limits.of(given, self.space, n, naming)
        allowed = np.ones((n, len(self)), bool)
        for values, low, high in zip(self.listed.T, limits.low.T, limits.high.T, strict=True):
            allowed &= (low[:, None] <= values) & (values <= high[:, None])
        groups = limits.tables[0, GROUP]
        for group in range(int(groups.max()) + 1):
            sums = self.listed @ (groups == group)
            allowed &= limits.tables[:, AT_LEAST, group, None] <= sums
            allowed &= sums <= limits.tables[:, AT_MOST, group, None]
        return allowed


class Amounts(AmountIndex):
    """An action is its vector of amounts, in the place of a number. A column is one amount."""

    def __len__(self) -> int:
        return len(self.space.low)

    def __getitem__(self, number: Any) -> Any:
        """The label of a column, or of an action."""
        return tuple(number.tolist()) if np.ndim(number) else range(len(self))[number]

    def value(self, number: Any) -> Any:
        return np.array(number, self.space.dtype)

    def stack(self, numbers: Any) -> Any:
        return np.array(numbers, self.space.dtype).reshape(-1, len(self))

    def masks_of(self, given: Any, n: int, naming: Naming = unnamed) -> Array:
        return Limits.of(given, self.space, n, naming).tables

    def limits(self, masks: Array | None, n: int) -> Limits:
        tables = self.unlimited.repeat(n, axis=0) if masks is None else masks
        return Limits(np.ascontiguousarray(tables), self.space.integer)


def amount_index(space: Quantities) -> AmountIndex:
    count = math.prod(int(size) + 1 for size in space.high - space.low)
    return ListedAmounts(space) if space.integer and count <= MOST_LISTED else Amounts(space)
