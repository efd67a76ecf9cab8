"""Checks the user's list of ``Limit``s, and converts it into a table for each state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpmd_envs.files.canonical import as_label
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.numerics.projection import (
    AT_LEAST,
    AT_MOST,
    GROUP,
    HIGH,
    LOW,
    first_without_room,
    projected,
    rounded,
)
from gpmd_envs.spaces.batches import Rows, Values
from gpmd_envs.spaces.quantities import Limit, Quantities

# An action may miss a limit by this fraction of the amounts' size, which allows for rounding in
# single precision.
_ROUNDING = 1e-6
# An amount may inherit rounding error from the action's other amounts, so its tolerance grows with
# their total size, up to this cap. The cap limits that tolerance to 0.1, so that a huge amount
# cannot hide an error of a whole unit in another amount.
_LARGEST_SHARED_SIZE = 1e5
# A function that describes the state in a given row of a batch, for an error message.
Naming = Callable[[int], str]


def unnamed(row: int) -> str:
    return "this state"


def state_in_words(value: object) -> str:
    return f"the state {as_label(value)!r:.200}"


def named_rows(states: Values) -> Naming:
    return lambda row: state_in_words(Rows(states)[row])


@dataclass(frozen=True)
class Limits:
    """The convex set of the allowed amounts in each of n states.

    Attributes:
        tables: (n, 5, d) The limits of each state, in the layout that ``numerics.projection``
            describes.
        integer: Whether the amounts are integers. If they are, the bounds are integers too.
    """

    tables: Floats
    integer: bool

    @classmethod
    def of(cls, given: Any, space: Quantities, n: int, naming: Naming = unnamed) -> "Limits":
        """Build the tables of n states from the user's ``Limit``s.

        Raises ``ValueError`` if two sums overlap, or if no action can satisfy the limits of some
        state.
        """
        listed = [given] if isinstance(given, Limit) else given
        if not is_limits(listed):
            raise TypeError(f"limits must be a list of Limit(...), got {given!r:.80}")
        d = len(space.low)
        unlimited = np.empty((5, d))
        unlimited[:GROUP] = space.low, space.high
        unlimited[GROUP:] = [-1], [-np.inf], [np.inf]
        tables = unlimited[None].repeat(n, axis=0)
        sums: dict[frozenset[int], int] = {}
        for limit in listed:
            if not -d <= min(limit.columns) <= max(limit.columns) < d:
                raise ValueError(f"{limit.in_state(0)} names a column beyond the {d} amount(s)")
            columns = frozenset(column % d for column in limit.columns)
            if len(columns) == 1:
                least, most = tables[:, LOW, min(columns)], tables[:, HIGH, min(columns)]
            else:
                if columns not in sums:
                    _require_no_overlap(limit, columns, listed[: listed.index(limit)], d, naming)
                    sums[columns] = len(sums)
                    tables[:, GROUP, list(columns)] = sums[columns]
                least, most = tables[:, AT_LEAST, sums[columns]], tables[:, AT_MOST, sums[columns]]
            if limit.at_least is not None:
                np.maximum(least, _bound(limit, limit.at_least, n, naming), out=least)
            if limit.at_most is not None:
                np.minimum(most, _bound(limit, limit.at_most, n, naming), out=most)
        if space.integer:
            tables[:, [LOW, AT_LEAST]] = np.ceil(tables[:, [LOW, AT_LEAST]] - _ROUNDING)
            tables[:, [HIGH, AT_MOST]] = np.floor(tables[:, [HIGH, AT_MOST]] + _ROUNDING)
        row, column, by_sum = first_without_room(tables, 0.0 if space.integer else _ROUNDING)
        if row >= 0:
            groups = tables[row, GROUP]
            at_fault = np.flatnonzero(groups == groups[column]) if by_sum else [column]
            involved = [x for x in listed if all(each % d in at_fault for each in x.columns)]
            named = " and ".join(limit.in_state(row) for limit in involved)
            raise ValueError(f"no action in {space} can meet {named} in {naming(row)}")
        return cls(tables, space.integer)

    @property
    def low(self) -> Floats:
        return self.tables[:, LOW]

    @property
    def high(self) -> Floats:
        return self.tables[:, HIGH]

    def reach(self) -> tuple[Floats, Floats]:
        """Return the smallest and the largest feasible value of each amount, both (n, d).

        An amount reaches these values when the other amounts in its sum are at their bounds.
        """
        slots = self._slots()
        at_least = np.append(self.tables[:, AT_LEAST], -np.inf)[slots]
        at_most = np.append(self.tables[:, AT_MOST], np.inf)[slots]
        least = np.clip(at_least - (_sums(slots, self.high) - self.high), self.low, self.high)
        return least, np.clip(at_most - (_sums(slots, self.low) - self.low), least, self.high)

    def _slots(self) -> Ints:
        """Return (n, d) ids of the sum that each amount is in, which are unique across states.

        An amount that is in no sum gets the id n·d.
        """
        groups = self.tables[:, GROUP].astype(np.int64)
        n, d = groups.shape
        return np.where(groups < 0, n * d, groups + d * np.arange(n)[:, None])

    def nearest(self, points: Floats) -> Floats:
        """The allowed amounts that are nearest to the (n, d) ``points``, not yet rounded."""
        return projected(np.ascontiguousarray(points, float), self.tables)

    def whole(self, amounts: Floats, rng: np.random.Generator | None = None) -> Floats:
        """Round allowed ``amounts`` within the limits, if the amounts must be integers.

        Without ``rng``, the largest remainders are rounded up. With ``rng``, the rounding is
        random.
        """
        if not self.integer:
            return amounts
        shape = len(amounts), amounts.shape[1] + 1
        return rounded(amounts, self.tables, rng.random(shape) if rng else np.full(shape, 0.5))

    def actions(self, points: Floats) -> Floats:
        return self.whole(self.nearest(points))

    def excess(self, amounts: Floats) -> Floats:
        """(n,) How far the amounts are outside the limits."""
        return np.abs(self.nearest(amounts) - amounts).max(axis=1, initial=0.0)

    def kept(self, amounts: Floats, naming: Naming = unnamed) -> Floats:
        """Move the user's amounts within the limits, if they miss only by a rounding error.

        Raises ``ValueError`` if the amounts violate a limit by more than that.
        """
        allowed = self.actions(amounts)
        magnitudes = np.abs(amounts)
        sizes = np.minimum(magnitudes.sum(axis=1, keepdims=True), _LARGEST_SHARED_SIZE)
        # The rounding error grows with the amount, or with the sum that contains the amount.
        if not self.integer:
            slots = self._slots()
            in_sum = self.tables[:, GROUP] >= 0
            sizes = np.maximum(sizes, np.where(in_sum, _sums(slots, magnitudes), magnitudes))
        wrong = ~(np.abs(allowed - amounts) <= _ROUNDING * (1 + sizes)) | np.isinf(amounts)
        if wrong.any():
            row = int(wrong.any(axis=1).argmax())
            raise ValueError(
                f"the action {amounts[row].tolist()} breaks the limits of {naming(row)}; the "
                f"nearest that keeps them is {allowed[row].round(9).tolist()}"
            )
        return allowed


def sums_in(groups: Sequence[float]) -> list[tuple[int, ...]]:
    """Return the columns of each sum. ``groups[j]`` is the sum that amount j is in, or −1."""
    numbers = range(int(max(groups)) + 1)
    return [tuple(j for j, group in enumerate(groups) if group == number) for number in numbers]


def is_limits(value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(each, Limit) for each in value)


def _sums(slots: Ints, values: Floats) -> Floats:
    """(n, d) For each amount, the sum of the ``values`` that share its slot."""
    return np.asarray(np.bincount(slots.ravel(), values.ravel(), slots.size + 1)[slots], float)


def _bound(limit: Limit, bound: Floats, n: int, naming: Naming) -> Floats:
    if bound.shape not in ((), (1,), (n,), (n, 1)):
        raise ValueError(
            f"a bound of the Limit on {list(limit.columns)} must be a number, or one for each of "
            f"{n:,} state(s); got the shape {bound.shape}"
        )
    if np.isnan(bound).any():
        row = int(np.isnan(bound).argmax())
        raise ValueError(f"{limit.in_state(row)} has no number for a bound in {naming(row)}")
    return bound.ravel()


def _require_no_overlap(
    limit: Limit, columns: frozenset[int], earlier: list[Limit], d: int, naming: Naming
) -> None:
    for other in earlier:
        if len(other.columns) > 1 and not columns.isdisjoint(x % d for x in other.columns):
            raise ValueError(
                f"{limit.in_state(0)} overlaps {other.in_state(0)} in {naming(0)}; an amount may "
                "be in only one sum of several"
            )
