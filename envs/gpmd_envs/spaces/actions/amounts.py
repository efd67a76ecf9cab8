"""Amounts that are chosen as a point of a convex set, and not from an enumerated list."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints
from gpmd_envs.spaces.actions.base import Use
from gpmd_envs.spaces.actions.quantities import QuantityActions
from gpmd_envs.spaces.batches import Values, listed
from gpmd_envs.spaces.layout import named_parts, of_parts
from gpmd_envs.spaces.limits import Limits
from gpmd_envs.spaces.naming import Naming, named_rows, state_in_words, unnamed
from gpmd_envs.spaces.quantities import Quantities

_NO_MEMORY = (
    "Quantities(per_row=True) take no memory, since the history of past steps cannot be split into "
    "a row for each amount; add the past values that each row needs to its features, and give "
    "memory=0"
)


class Amounts(QuantityActions):
    """Amounts that a deterministic policy outputs directly as a vector, without sampling.

    Other kinds of action are stored by a learner as an index, which is called the action's number.
    Here the action's number and the policy's output are both the vector of the d amounts. This
    class is used directly for a plain ``Quantities``, and ``AmountsInParts`` for a ``Dict`` or
    ``Tuple``.
    """

    def __init__(self, space: gym.Space, like: gym.Space | None = None) -> None:
        super().__init__(space, like)
        if any(part.per_row for part in self.amount_parts):
            self.refusals = {**self.refusals, Use.MEMORY: _NO_MEMORY}

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, number: Any) -> Any:
        """Return the label of one amount, or of a whole action.

        For an integer, the label is that position in the action's vector. For a vector of amounts,
        the label is the vector as a tuple.
        """
        return tuple(number.tolist()) if np.ndim(number) else range(len(self))[number]

    def with_rows(self, rows: int) -> "Amounts":
        """Return a copy of these actions in which each ``per_row`` part has ``rows`` amounts."""
        parts = named_parts(self.native)
        for key in (part.key for part in self.amount_parts if part.per_row):
            old = parts[key]
            parts[key] = Quantities(old.low[0], np.full(rows, old.high[0]), old.integer, True)
        in_own_order = {key: parts[key] for key in named_parts(self.space)}
        return type(self)(of_parts(self.native, parts), of_parts(self.space, in_own_order))

    def drawn(
        self, table: Floats, uniforms: Callable[[int], Floats], rows: Ints | None = None
    ) -> Floats:
        return table if rows is None else table[rows]

    def prepared(self, table: Floats) -> list[Any]:
        return table.tolist()

    def draw(self, row: Any, uniform: Callable[[], float]) -> Any:
        return row

    def likeliest(self, table: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Bools]:
        return table, np.zeros(len(table), bool)

    def value(self, number: Any) -> Any:
        return np.array(number, self.space.dtype)

    def stack(self, numbers: ArrayLike) -> Values:
        return np.array(numbers, self.space.dtype).reshape(-1, len(self))

    def number_of(self, value: object) -> Floats:
        return np.asarray(value, float)

    def numbers(self, values: Values) -> Floats:
        return np.asarray(values, float)

    def rows_for(self, actions: Sequence[Any], masks: Array | None, whose: str) -> Floats:
        return self._vectors(actions, whose)

    def checked(self, actions: Any, masks: object, states: Values, whose: str = "the") -> Values:
        return self.stack(self._kept(actions, masks, named_rows(states), whose))

    def checked_one(self, action: object, mask: object, state: object, whose: str) -> Any:
        return self.value(self._kept([action], mask, lambda _: state_in_words(state), whose)[0])

    def within_limits(
        self, actions: Sequence[Any], masks: Callable[[], Array | None], whose: str
    ) -> Sequence[Any]:
        tables = masks()
        amounts = self.rows_for(actions, tables, whose)
        return listed(self.stack(self.limits(tables, len(amounts)).actions(amounts)))

    def masks_of(self, given: object, n: int, naming: Naming = unnamed) -> Array:
        return self._limits(given, n, naming).tables

    def limits(self, masks: Array | None, n: int) -> Limits:
        tables = self.unlimited.repeat(n, axis=0) if masks is None else masks
        return Limits(np.ascontiguousarray(tables), self.integer)

    def _kept(self, actions: Any, masks: object, naming: Naming, whose: str) -> Floats:
        vectors = self._vectors(actions, whose)
        return self._limits(masks, len(vectors), naming).kept(vectors, naming)
