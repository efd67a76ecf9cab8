"""The set of allowed amounts in each state, and the ways to bring amounts into that set."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import gymnasium as gym
import numpy as np

from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.numerics.projection import (
    AT_LEAST,
    AT_MOST,
    GROUP,
    HIGH,
    LOW,
    WEIGHT,
    projected,
    rounded,
)
from gpmd_envs.spaces.layout import Layout
from gpmd_envs.spaces.limit_tables import ROUNDING, Sum, tables_of
from gpmd_envs.spaces.naming import Naming, unnamed

# An amount may inherit rounding error from the action's other amounts, so its tolerance grows with
# their total size, up to this cap. The cap limits that tolerance to 0.1, so that a huge amount
# cannot hide an error of a whole unit in another amount.
_LARGEST_SHARED_SIZE = 1e5
# The user's integer amounts may exceed a weighted sum's bound by this fraction of their size. For
# example, three units of weight 0.1 add up to slightly more than 0.3 in floating point.
_LAST_BITS = 1e-13


@dataclass(frozen=True)
class Limits:
    """The convex set of the allowed amounts in each of n states.

    An amount is one of the d numeric components of an action, such as an order quantity. Each
    amount has its own bounds, and may also belong to one weighted sum of amounts that is bounded.

    Attributes:
        tables: (n, 6, d) The limits of each state, in the layout that ``numerics.projection``
            describes.
        integer: (d,) Whether each amount is an integer. If it is, its bounds are integers too.
        sums: The sums that the user's ``Limit``s bound. The sequence is empty unless this object
            was built by ``Limits.of``.
    """

    tables: Floats
    integer: Bools
    sums: Sequence[Sum] = ()

    @classmethod
    def of(
        cls, given: object, space: gym.Space | Layout, n: int, naming: Naming = unnamed
    ) -> "Limits":
        """Convert the user's ``Limit``s into arrays of bounds on the amounts in n states."""
        layout = space if isinstance(space, Layout) else Layout(space)
        tables, sums = tables_of(given, layout, n, naming)
        return cls(tables, layout.integer, sums)

    @property
    def low(self) -> Floats:
        return self.tables[:, LOW]

    @property
    def high(self) -> Floats:
        return self.tables[:, HIGH]

    def reach(self) -> tuple[Floats, Floats]:
        """Return the smallest and the largest feasible value of each amount, both (n, d).

        If an amount belongs to a bounded sum, it can be smallest when the sum's other amounts are
        at their upper bounds, and largest when they are at their lower bounds.
        """
        slots = self._slots()
        at_least = np.append(self.tables[:, AT_LEAST], -np.inf)[slots]
        at_most = np.append(self.tables[:, AT_MOST], np.inf)[slots]
        weights = self.tables[:, WEIGHT]
        lows, highs = weights * self.low, weights * self.high
        least = np.clip((at_least - (_sums(slots, highs) - highs)) / weights, self.low, self.high)
        return least, np.clip((at_most - (_sums(slots, lows) - lows)) / weights, least, self.high)

    def _slots(self) -> Ints:
        """For each of the (n, d) amounts, return the id of the bounded sum that it belongs to.

        Sums in different states have different ids. An amount that is in no sum gets the id n·d.
        """
        groups = self.tables[:, GROUP].astype(np.int64)
        n, d = groups.shape
        return np.where(groups < 0, n * d, groups + d * np.arange(n)[:, None])

    def nearest(self, points: Floats) -> Floats:
        """The allowed amounts that are nearest to the (n, d) ``points``, not yet rounded."""
        return projected(np.ascontiguousarray(points, float), self.tables)

    def whole(self, amounts: Floats, rng: np.random.Generator | None = None) -> Floats:
        """Round allowed ``amounts`` within the limits, in the columns that must be integers.

        Without ``rng``, the largest remainders are rounded up. With ``rng``, the rounding is
        random. Raises ``ValueError`` if the rounding misses the bounds of a weighted sum.
        """
        if not self.integer.any():
            return amounts
        n, d = amounts.shape
        uniforms = rng.random((n, d + 1)) if rng else np.full((1, d + 1), 0.5)
        whole, row, column = rounded(amounts, self.tables, self.integer, uniforms)
        if row >= 0:
            table = self.tables[row]
            group = int(table[GROUP, column])
            weights = table[WEIGHT, table[GROUP] == group]
            raise ValueError(
                "found no integer amounts that satisfy the Limit with "
                f"at_least={table[AT_LEAST, group]:g}, at_most={table[AT_MOST, group]:g} and "
                f"weights={weights}; make the two bounds differ by at least the largest weight, "
                f"{weights.max():g}, or use integer=False"
            )
        return whole

    def actions(self, points: Floats) -> Floats:
        return self.whole(self.nearest(points))

    def excess(self, amounts: Floats) -> Floats:
        """(n,) How far the amounts are outside the limits."""
        return np.abs(self.nearest(amounts) - amounts).max(axis=1, initial=0.0)

    def kept(
        self,
        amounts: Floats,
        naming: Naming = unnamed,
        shown: Callable[[Floats], object] = np.ndarray.tolist,
    ) -> Floats:
        """Move the user's amounts within the limits, if they miss only by a rounding error.

        Raises ``ValueError`` if the amounts violate a limit by more than that. ``naming`` and
        ``shown`` describe the state and the amounts in that error.
        """
        nearest = self.nearest(amounts)
        magnitudes = np.abs(amounts)
        sizes = np.minimum(magnitudes.sum(axis=1, keepdims=True), _LARGEST_SHARED_SIZE)
        is_close = np.abs(nearest - np.rint(amounts)) <= _LAST_BITS * (1 + sizes)
        allowed = self.whole(np.where(self.integer & is_close, np.rint(amounts), nearest))
        # The rounding error grows with the amount, or with the sum that contains the amount.
        weights = self.tables[:, WEIGHT]
        in_sum = self.tables[:, GROUP] >= 0
        own = np.where(in_sum, _sums(self._slots(), weights * magnitudes) / weights, magnitudes)
        sizes = np.where(self.integer, sizes, np.maximum(sizes, own))
        wrong = ~(np.abs(allowed - amounts) <= ROUNDING * (1 + sizes)) | np.isinf(amounts)
        if wrong.any():
            row = int(wrong.any(axis=1).argmax())
            raise ValueError(
                f"the action {shown(amounts[row])} breaks the limits of {naming(row)}; the nearest "
                f"action within the limits is {shown(allowed[row].round(9))}"
            )
        return allowed


def _sums(slots: Ints, values: Floats) -> Floats:
    """For each of the (n, d) entries, sum the ``values`` of all entries in the same group.

    ``slots`` holds the id of each entry's group.
    """
    return np.asarray(np.bincount(slots.ravel(), values.ravel(), slots.size + 1)[slots], float)
