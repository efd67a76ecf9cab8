"""Integer amounts with so few combinations that each combination is one discrete action."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_envs.numerics.arrays import Array, Floats
from gpmd_envs.numerics.projection import AT_LEAST, AT_MOST, GROUP, WEIGHT
from gpmd_envs.spaces.actions.listed import ListedActions
from gpmd_envs.spaces.actions.quantities import QuantityActions
from gpmd_envs.spaces.naming import Naming, unnamed
from gpmd_envs.spaces.quantities import Quantities

# Integer amounts with at most this many combinations are enumerated, and each combination is
# evaluated as a separate action. With more combinations, learning from the gradient of Q with
# respect to the amounts is far faster.
MOST_LISTED = 32


def is_listable(space: gym.Space) -> bool:
    """Whether ``space`` is an integer ``Quantities`` small enough to enumerate its actions."""
    if not (isinstance(space, Quantities) and space.integer and not space.per_row):
        return False
    return math.prod(int(size) + 1 for size in space.high - space.low) <= MOST_LISTED


class ListedAmounts(QuantityActions, ListedActions):
    """Each combination of integer amounts is one action, and the limits become an action mask."""

    @cached_property
    def listed(self) -> Floats:
        """(actions, d) The amounts of each action."""
        return self.stack(range(len(self))).astype(float)

    def masks_of(self, given: object, n: int, naming: Naming = unnamed) -> Array:
        if isinstance(given, np.ndarray) and given.dtype == bool:
            return given.reshape(-1, len(self))
        limits = self._limits(given, n, naming)
        tables = limits.tables
        allowed = np.ones((len(tables), len(self)), bool)
        for values, low, high in zip(self.listed.T, limits.low.T, limits.high.T, strict=True):
            allowed &= (low[:, None] <= values) & (values <= high[:, None])
        groups = tables[0, GROUP]
        for group in range(int(groups.max()) + 1):
            sums = sum(
                tables[:, WEIGHT, j, None] * self.listed[:, j]
                for j in np.flatnonzero(groups == group)
            )
            allowed &= tables[:, AT_LEAST, group, None] <= sums
            allowed &= sums <= tables[:, AT_MOST, group, None]
        if not allowed.any(axis=1).all():
            state = naming(int(allowed.any(axis=1).argmin()))
            raise ValueError(
                f"no action in {self.space} can meet the limits on weighted sums in {state}; "
                "loosen those limits"
            )
        return allowed

    def rows_for(self, actions: Sequence[Any], masks: Array | None, whose: str) -> Floats:
        distances = ((self._vectors(actions, whose)[:, None] - self.listed) ** 2).sum(axis=2)
        allowed = True if masks is None else masks
        return np.eye(len(self))[np.where(allowed, distances, np.inf).argmin(axis=1)]
