"""Actions that are amounts, and the limits that they must keep."""

import operator
from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike


class Quantities(spaces.Box):
    """A ``Box`` of actions that are amounts: how much to order, ship, charge or staff.

    Args:
        low: The lower bound of each amount, or one lower bound for all amounts.
        high: The upper bound of each amount, or one upper bound for all amounts.
        integer: Whether the amounts must be integers. The actions' dtype is int64 if they must, and
            float64 otherwise.

    Raises:
        ValueError: The bounds are not finite numbers, are not one-dimensional, differ in length, or
            leave some amount without a possible value.
    """

    def __init__(self, low: ArrayLike, high: ArrayLike, integer: bool = False) -> None:
        try:
            least, most = np.broadcast_arrays(*np.atleast_1d(low, high))
            least = least.astype(float)
            most = most.astype(float)
        except (TypeError, ValueError):
            raise ValueError(
                f"low and high must be numbers, equally many; got {low!r:.60} and {high!r:.60}"
            ) from None
        if least.ndim != 1 or not least.size:
            raise ValueError(f"Quantities are one row of amounts, got the shape {least.shape}")
        if not np.isfinite([least, most]).all():
            raise ValueError("Quantities need a finite low and high; a generous guess will do")
        if integer:
            least = np.ceil(least).astype(np.int64)
            most = np.floor(most).astype(np.int64)
        if (least > most).any():
            raise ValueError(
                f"amount {(least > most).argmax()} has no value from its low to its high"
            )
        self.integer = bool(integer)
        super().__init__(least, most, dtype=least.dtype.type)

    def __repr__(self) -> str:
        whole = ", integer=True" if self.integer else ""
        low = self.low[0] if (self.low == self.low[0]).all() else self.low.tolist()
        return f"Quantities({low}, {self.high.tolist()}{whole})"


class Limit:
    """A lower or an upper bound, or both, on one amount of an action or on a sum of amounts.

    Args:
        columns: The position of one amount in the action, or the positions of several amounts whose
            sum is bounded. Two different sums of several amounts may not share an amount.
        at_least: The lower bound. It is one number, or for a batch of states an array with one
            number for each state. None means that there is no lower bound.
        at_most: The upper bound, in the same form as ``at_least``. Giving both bounds the same
            value fixes the sum.

    Raises:
        TypeError: ``columns`` holds something other than integers.
        ValueError: ``columns`` is empty or repeats a position, or neither bound is given.
    """

    def __init__(
        self,
        columns: int | Iterable[int],
        at_least: ArrayLike | None = None,
        at_most: ArrayLike | None = None,
    ) -> None:
        listed: Any = columns if isinstance(columns, Iterable) else [columns]
        try:
            self.columns = tuple(map(operator.index, listed))
        except TypeError:
            raise TypeError(
                f"a Limit's columns must be whole numbers, got {columns!r:.80}"
            ) from None
        if not self.columns or len(set(self.columns)) < len(self.columns):
            raise ValueError(f"a Limit needs one or more different columns, got {columns!r:.80}")
        if at_least is None and at_most is None:
            raise ValueError(f"the Limit on {list(self.columns)} needs at_least or at_most")
        self.at_least = None if at_least is None else np.array(at_least, float)
        self.at_most = None if at_most is None else np.array(at_most, float)

    def __repr__(self) -> str:
        return self.in_state(None)

    def in_state(self, row: int | None) -> str:
        """Describe the limit for an error message, with its bounds in one state of a batch.

        Args:
            row: The state's row in the batch, or None to show the bounds of all states.

        Returns:
            Text such as ``Limit([0, 1], at_most=5)``.
        """
        parts = [str(list(self.columns))]
        for name, bound in (("at_least", self.at_least), ("at_most", self.at_most)):
            if bound is not None and (row is not None or bound.size == 1):
                parts.append(f"{name}={bound.flat[row if row and bound.size > 1 else 0]:g}")
            elif bound is not None:
                parts.append(f"{name}={bound.ravel()}")
        return f"Limit({', '.join(parts)})"
