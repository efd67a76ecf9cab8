"""Checks the user's list of ``Limit``s, and converts it into a table for each state."""

from typing import Any, NamedTuple

import numpy as np

from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.numerics.projection import (
    AT_LEAST,
    AT_MOST,
    GROUP,
    HIGH,
    LOW,
    WEIGHT,
    first_without_room,
)
from gpmd_envs.spaces.layout import Layout
from gpmd_envs.spaces.naming import Naming
from gpmd_envs.spaces.quantities import ALL, EACH, Limit

# An action may miss a limit by this fraction of the amounts' size, which allows for rounding in
# single precision. A bound on integer amounts that is this close to an integer counts as the
# integer.
ROUNDING = 1e-6


class Sum(NamedTuple):
    """A sum that a ``Limit`` bounds: its columns in the action, and whether it is weighted."""

    columns: tuple[int, ...]
    weighted: bool


class AmbiguousBound(ValueError):
    """A 1-D bound of ``Limit("each", ...)`` could have an entry per state or per amount.

    This happens if a batch has as many states as the action has amounts.
    """


def is_limits(value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(each, Limit) for each in value)


def tables_of(given: Any, layout: Layout, n: int, naming: Naming) -> tuple[Floats, list[Sum]]:
    """Convert the ``Limit``s in ``given`` into an (n, 6, d) array, and list the sums they bound.

    Each of the n states gets a (6, d) table, which holds the bounds on the action's d amounts and
    on sums of those amounts. The module ``numerics.projection`` describes the six rows.

    If the action has discrete components, they are the first sums in each table, because the
    one-hot columns of each component must add up to 1.

    Raises:
        TypeError: ``given`` is not a list of ``Limit``s.
        ValueError: A limit does not fit the action, two sums overlap, or no action can satisfy the
            limits of some state.
    """
    limits = [given] if isinstance(given, Limit) else given
    if not is_limits(limits):
        raise TypeError(f"limits must be a list of Limit(...), got {given!r:.80}")
    builder = _Builder(layout, n, naming)
    for limit in limits:
        builder.add(limit)
    builder.require_room(limits)
    sums = [Sum(columns, limit.weights is not None) for columns, limit in builder.sums.items()]
    return builder.tables, sums


class _Builder:
    """Builds the tables of bounds for n states, and tightens them as each ``Limit`` is added."""

    def __init__(self, layout: Layout, n: int, naming: Naming) -> None:
        self.layout = layout
        self.n = n
        self.naming = naming
        first = np.empty((6, len(layout.low)))  # The table of a state without limits.
        first[:GROUP] = layout.low, layout.high
        first[GROUP:] = [-1], [-np.inf], [np.inf], [1]
        for group, block in enumerate(layout.choices):
            first[GROUP, block] = group
        first[AT_LEAST : AT_MOST + 1, : len(layout.choices)] = 1
        self.tables = first[None].repeat(n, axis=0)
        self.sums: dict[tuple[int, ...], Limit] = {}  # The first limit on each sum, by its columns.
        self.groups: dict[tuple[int, ...], int] = {}
        self.summed: set[int] = set()

    def add(self, limit: Limit) -> None:
        columns = self._columns(limit)
        weights = self._weights(limit, len(columns))
        # A slice is much faster than a list of columns, and gives a view.
        is_block = isinstance(columns, range)
        index: Any = slice(columns[0], columns[-1] + 1) if is_block else columns
        whole: Any = self.layout.integer[columns[0]]
        if limit.columns == EACH or (len(columns) == 1 and limit.columns != ALL):
            least, most = self.tables[:, LOW, index], self.tables[:, HIGH, index]
            divisors = weights
        else:
            group = self._group(limit, tuple(sorted(columns)), index, weights)
            least, most = (
                self.tables[:, AT_LEAST, group, None],
                self.tables[:, AT_MOST, group, None],
            )
            divisors = None
            if whole and weights is not None:  # The sum is an integer only if its weights are.
                whole = (weights % 1 == 0).all(axis=1, keepdims=True)
        if limit.at_least is not None:
            bound = self._bound(limit, limit.at_least, len(columns))
            np.maximum(least, 0.0 - _upper_bound(-bound, divisors, whole), out=least)
        if limit.at_most is not None:
            bound = self._bound(limit, limit.at_most, len(columns))
            np.minimum(most, _upper_bound(bound, divisors, whole), out=most)

    def require_room(self, limits: list[Limit]) -> None:
        row, column, by_sum = first_without_room(self.tables, self.layout.integer, ROUNDING)
        if row < 0:
            return
        groups = self.tables[row, GROUP]
        at_fault = set(np.flatnonzero(groups == groups[column]).tolist()) if by_sum else {column}

        def is_involved(limit: Limit) -> bool:
            columns = set(self._columns(limit))
            return bool(columns & at_fault) if limit.columns == EACH else columns <= at_fault

        named = " and ".join(limit.in_state(row) for limit in filter(is_involved, limits))
        raise ValueError(f"no action in {self.layout.space} can meet {named} in {self.naming(row)}")

    def _columns(self, limit: Limit) -> range | list[int]:
        """The columns of the action's vector that ``limit`` names, in the limit's own order."""
        block = self._block(limit)
        if isinstance(limit.columns, str):
            return block
        if not -len(block) <= min(limit.columns) <= max(limit.columns) < len(block):
            raise ValueError(
                f"{limit.in_state(0)} names a column beyond the {len(block)} amount(s) of the "
                "action; the first column is 0"
            )
        columns = [block[column] for column in limit.columns]
        if len(set(columns)) < len(columns):
            raise ValueError(f"{limit.name} names one of the {len(block)} amount(s) twice")
        run = range(columns[0], columns[0] + len(columns))
        return run if columns == list(run) else columns

    def _block(self, limit: Limit) -> range:
        parts = self.layout.amount_parts
        for key, columns, _ in parts:
            if key == limit.part or (limit.part is None and len(parts) == 1):
                return range(columns.start, columns.stop)
        if parts[0].key is None:
            raise ValueError(
                f"{limit.name} names a part, but the action space is not a Dict or a Tuple of "
                "parts; leave part= out"
            )
        raise ValueError(
            f"{limit.name} must name one of the action's Quantities with part=, and those are "
            f"{[part.key for part in parts]}"
        )

    def _group(
        self, limit: Limit, key: tuple[int, ...], index: slice | list[int], weights: Floats | None
    ) -> int:
        """Return the index of the bounded sum of the action's columns ``key``.

        If no earlier ``Limit`` has bounded that sum, the sum is first entered in the tables.
        """
        if key in self.groups:
            if (self.tables[:, WEIGHT, index] == (1.0 if weights is None else weights)).all():
                return self.groups[key]
        elif self.summed.isdisjoint(key):
            self.groups[key] = len(self.layout.choices) + len(self.sums)
            self.sums[key] = limit
            self.summed.update(key)
            self.tables[:, GROUP, index] = self.groups[key]
            if weights is not None:
                self.tables[:, WEIGHT, index] = weights
            return self.groups[key]
        other = next(x for columns, x in self.sums.items() if not set(columns).isdisjoint(key))
        raise ValueError(
            f"{limit.in_state(0)} overlaps {other.in_state(0)} in {self.naming(0)}; an amount may "
            "belong to only one Limit that sums several amounts, and may have only one weight there"
        )

    def _weights(self, limit: Limit, count: int) -> Floats | None:
        """The limit's weights as an array that broadcasts to (n, count), or None without any."""
        weights = limit.weights
        if weights is None:
            return None
        if weights.shape in ((), (count,), (1, count), (self.n, count)):
            return np.atleast_2d(weights)
        if count == 1 and weights.shape == (self.n,):
            return weights[:, None]
        raise ValueError(
            f"the weights of {limit.name} must have the shape ({count},), or ({self.n}, {count}) "
            f"with a row for each state; got the shape {weights.shape}"
        )

    def _bound(self, limit: Limit, bound: Floats, count: int) -> Floats:
        """Return one bound of ``limit`` as an array that broadcasts to (n, 1), for n states.

        ``Limit("each", ...)`` bounds each of its ``count`` amounts separately, so its array
        broadcasts to (n, count) instead.
        """
        n = self.n
        is_each = limit.columns == EACH
        if is_each and bound.shape == (n,) and n == count > 1:
            raise AmbiguousBound(
                f"a bound of {limit.name} has {n:,} numbers, which may be for the {n:,} states or "
                f"for the {n:,} amounts; give it the shape ({n}, 1) for the states, or (1, {n}) "
                "for the amounts"
            )
        if bound.shape in ((), (1,), (1, 1), (n,), (n, 1)):
            bound = bound.reshape(-1, 1)
        elif is_each and bound.shape in ((count,), (1, count), (n, count)):
            bound = np.atleast_2d(bound)
        else:
            wanted = f"one for each of {n:,} state(s)"
            if is_each:
                wanted = f"have the shape ({n}, {count}) of the states and the amounts"
            raise ValueError(
                f"a bound of {limit.name} must be a number, or {wanted}; got the shape "
                f"{bound.shape}"
            )
        if np.isnan(bound).any():
            row = int(np.isnan(bound).any(axis=1).argmax())
            raise ValueError(
                f"{limit.in_state(row)} has no number for a bound in {self.naming(row)}; a bound "
                "must not be NaN"
            )
        return bound


def _upper_bound(bound: Floats, weights: Floats | None, whole: Bools | np.bool_) -> Floats:
    """Return the largest x with ``weights`` · x ≤ ``bound``.

    Where ``whole`` is true, x is rounded down to an integer.
    """
    if weights is not None:
        quotient = bound / weights
        bound = np.where(quotient * weights > bound, np.nextafter(quotient, -np.inf), quotient)
    return np.where(whole, np.floor(bound + ROUNDING), bound) if whole.any() else bound
