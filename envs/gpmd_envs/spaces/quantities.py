"""Actions that are amounts, such as order quantities, and the limits that they must satisfy."""

import operator
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

ROWS = "rows"  # The key of the rows in a ``Dict`` observation, for ``Quantities(per_row=True)``.
ALL, EACH = "all", "each"


class Quantities(spaces.Box):
    """A ``Box`` of actions that are amounts: how much to order, ship, charge or staff.

    It is the whole action space, or a part of a ``Dict`` or ``Tuple`` whose other parts are
    ``Discrete``, ``MultiDiscrete``, ``MultiBinary`` or ``Quantities``.

    Args:
        low: The lower bound of each amount, or one lower bound for all amounts.
        high: The upper bound of each amount, or one upper bound for all amounts.
        integer: Whether the amounts must be integers. The actions' dtype is int64 if they must, and
            float64 otherwise.
        per_row: Whether there is one amount for each row of the observation, such as a shop or a
            vehicle. The observation must then be a ``Box`` of shape (rows, features), or a ``Dict``
            with such a ``Box`` under the key "rows". The other entries of the ``Dict`` are features
            that all rows share. All rows have the same ``low`` and ``high``. Use
            ``Limit("each", ...)`` to narrow the bounds of single rows.

    Raises:
        ValueError: The bounds are not finite numbers, are not one-dimensional, differ in length,
            leave some amount without a possible value, or differ between the rows.

    Examples:
        Orders of two products in whole boxes, and the charging power for each of five cars:

        >>> from gpmd_envs import Quantities
        >>> orders = Quantities(0, [10, 20], integer=True)
        >>> power = Quantities(0, [7] * 5, per_row=True)
    """

    def __init__(
        self, low: ArrayLike, high: ArrayLike, integer: bool = False, per_row: bool = False
    ) -> None:
        try:
            least, most = np.broadcast_arrays(*np.atleast_1d(low, high))
            least = least.astype(float)
            most = most.astype(float)
        except (TypeError, ValueError):
            raise ValueError(
                f"low and high must be numbers, equally many; got {low!r:.60} and {high!r:.60}"
            ) from None
        if least.ndim != 1 or not least.size:
            raise ValueError(
                "the low and high of Quantities must be one-dimensional and not empty, got the "
                f"shape {least.shape}"
            )
        if not np.isfinite([least, most]).all():
            raise ValueError("Quantities need a finite low and high; a generous guess will do")
        if integer:
            least = np.ceil(least).astype(np.int64)
            most = np.floor(most).astype(np.int64)
        if (least > most).any():
            raise ValueError(
                f"amount {(least > most).argmax()} has no value from its low to its high; low must "
                "not exceed high, and for integer amounts there must be a whole number in the range"
            )
        if per_row and (np.ptp(least) or np.ptp(most)):
            raise ValueError(
                "with per_row=True, all the rows must have the same low and high; give the widest "
                'range, and narrow it for each row with Limit("each", ...)'
            )
        self.integer = bool(integer)
        self.per_row = bool(per_row)
        super().__init__(least, most, dtype=least.dtype.type)

    def __repr__(self) -> str:
        options = ", integer=True" * self.integer + ", per_row=True" * self.per_row
        low = self.low[0] if (self.low == self.low[0]).all() else self.low.tolist()
        return f"Quantities({low}, {self.high.tolist()}{options})"


class Limit:
    """A lower or an upper bound, or both, on amounts of an action or on a sum of amounts.

    Args:
        columns: The position of one amount, or the positions of several amounts whose sum is
            bounded. "all" bounds the sum of all the amounts, and "each" bounds every amount by
            itself. Two different sums of several amounts may not share an amount.
        at_least: The lower bound. It is one number, or for a batch of states an array with one
            number for each state. For "each" it may also have the shape (states, amounts) or
            (amounts,). None means that there is no lower bound.
        at_most: The upper bound, in the same form as ``at_least``. Giving both bounds the same
            value fixes the sum.
        weights: Positive numbers by which the amounts are multiplied before they are summed and
            bounded, such as each product's volume. The shape is (columns,) or (states, columns).
        part: The key or position of the ``Quantities`` inside a ``Dict`` or ``Tuple`` action. The
            positions in ``columns`` are relative to that part. ``part`` may be left out if the
            action has only one ``Quantities``.

    Raises:
        TypeError: ``columns`` is neither integers, nor "all" or "each".
        ValueError: ``columns`` is empty or repeats a position, neither bound is given, or a weight
            is not a positive finite number.

    Examples:
        The ``limits`` of a ``Simulator`` whose state begins with the stock. Two shipments must
        come out of that stock, and the first shipment is at most 8:

        >>> from gpmd_envs import Limit
        >>> def limits(states):
        ...     return [Limit([0, 1], at_most=states[:, 0]), Limit(0, at_most=8)]
    """

    def __init__(
        self,
        columns: int | Iterable[int] | str,
        at_least: ArrayLike | None = None,
        at_most: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        part: Hashable = None,
    ) -> None:
        self.columns = _checked_columns(columns)
        self.part = part
        self.at_least, self.at_most, self.weights = (
            None if given is None else np.array(given, float)
            for given in (at_least, at_most, weights)
        )
        if at_least is None and at_most is None:
            raise ValueError(f"{self.name} needs at_least or at_most")
        if self.weights is not None:
            valid = (self.weights > 0) & (self.weights < np.inf)
            if not valid.all():
                raise ValueError(
                    f"the weights of {self.name} must be positive and finite, and one is "
                    f"{self.weights[~valid][0]:g}"
                )

    def __repr__(self) -> str:
        return self.in_state(None)

    @property
    def name(self) -> str:
        """Words for an error message, such as "the Limit on [0, 1]"."""
        of_part = "" if self.part is None else f" of the part {self.part!r}"
        return f"the Limit on {self._shown_columns}{of_part}"

    def in_state(self, row: int | None) -> str:
        """Describe the limit for an error message, with its bounds in one state of a batch.

        Args:
            row: The state's row in the batch, or None to show the bounds of all states.

        Returns:
            Text such as ``Limit([0, 1], at_most=5)``.
        """
        parts = [self._shown_columns]
        for name in ("at_least", "at_most", "weights"):
            numbers = getattr(self, name)
            if numbers is None:
                continue
            by_state = numbers.ndim > (name == "weights" or self.columns == EACH)
            if by_state and row is not None:
                numbers = numbers[row % len(numbers)]
            parts.append(f"{name}={numbers.item():g}" if numbers.size == 1 else f"{name}={numbers}")
        if self.part is not None:
            parts.append(f"part={self.part!r}")
        return f"Limit({', '.join(parts)})"

    @property
    def _shown_columns(self) -> str:
        return repr(self.columns if isinstance(self.columns, str) else list(self.columns))


def _checked_columns(columns: Any) -> tuple[int, ...] | str:
    if isinstance(columns, str) and columns in (ALL, EACH):
        return columns
    try:
        listed = tuple(map(operator.index, columns if isinstance(columns, Iterable) else [columns]))
    except TypeError:
        raise TypeError(
            f"a Limit's columns must be whole numbers, {ALL!r} or {EACH!r}, got {columns!r:.80}; "
            "name a part of the action with part="
        ) from None
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"a Limit needs one or more different columns, got {columns!r:.80}")
    return listed
