"""Actions that are a ``Dict`` or ``Tuple`` of ``Quantities``, with or without discrete parts."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from gpmd_envs.numerics.arrays import Array, Bools, Floats
from gpmd_envs.numerics.projection import HIGH
from gpmd_envs.spaces.actions.amounts import Amounts
from gpmd_envs.spaces.actions.base import MaskFunctions
from gpmd_envs.spaces.actions.choices import Choices
from gpmd_envs.spaces.actions.masks import LIMITS_METHOD, MASKS_METHOD, Restrictions
from gpmd_envs.spaces.actions.values import fitted_batch, outside
from gpmd_envs.spaces.batches import Rows, Values, size_of
from gpmd_envs.spaces.index import as_tuples
from gpmd_envs.spaces.layout import named_parts
from gpmd_envs.spaces.limit_tables import is_limits
from gpmd_envs.spaces.limits import Limits
from gpmd_envs.spaces.naming import Naming, named_rows, unnamed


class AmountsInParts(Amounts):
    """Converts between a ``Dict`` or ``Tuple`` action and the vector that ``Layout`` describes.

    This class is used directly if every part is a ``Quantities``.
    """

    def __init__(self, space: gym.Space, like: gym.Space | None = None) -> None:
        super().__init__(space, like)
        self._parts = named_parts(self.native)

    def __getitem__(self, number: Any) -> Any:
        return as_tuples(self.value(number)) if np.ndim(number) else super().__getitem__(number)

    def value(self, number: Any) -> Any:
        return Rows(self.stack(number))[0]

    def stack(self, numbers: ArrayLike) -> Values:
        values = self._split(np.asarray(numbers, float).reshape(-1, len(self)))
        ordered = {key: values[key] for key in self._parts}
        return ordered if isinstance(self.space, gym.spaces.Dict) else tuple(ordered.values())

    def number_of(self, value: object) -> Floats:
        return self._vectors([value], "the")[0]

    def numbers(self, values: Values) -> Floats:
        n = size_of(values)
        vectors = np.empty((n, len(self)))
        for key, columns, _ in self.amount_parts:
            vectors[:, columns] = np.reshape(values[key], (n, columns.stop - columns.start))
        return vectors

    def _split(self, vectors: Floats) -> dict[Any, Values]:
        """The batch of each part's values, by the part's key or position."""
        return {
            key: vectors[:, columns].astype(self._parts[key].dtype, order="C")
            for key, columns, _ in self.amount_parts
        }

    def _vectors(self, actions: Any, whose: str) -> Floats:
        vectors = self._parsed(actions)
        if vectors is None:
            wrong = next((x for x in actions if self._parsed([x]) is None), actions[0])
            raise outside(wrong, self.native, whose)
        return vectors

    def _parsed(self, actions: Any) -> Floats | None:
        """The vectors of a sequence of the user's actions, or None if one of them is malformed."""
        values = {}
        amounts = {part.key for part in self.amount_parts}
        try:
            if any(len(action) != len(self._parts) for action in actions):
                return None
            for key, space in self._parts.items():
                each = [action[key] for action in actions]
                values[key] = (
                    np.array(each, float) if key in amounts else fitted_batch(each, space, "the")
                )
            vectors = self.numbers(values)
        except (TypeError, ValueError, LookupError):
            return None
        return vectors if np.isfinite(vectors).all() else None

    def _kept(self, actions: Any, masks: object, naming: Naming, whose: str) -> Floats:
        """Return the actions as vectors, after checking them against the ``Limit``s.

        The masks of the discrete parts are ignored here. ``within_masks`` applies them afterwards.
        """
        vectors = self._vectors(actions, whose)
        tables = self.masks_of(masks, len(vectors), naming).copy()
        tables[:, HIGH, self.layout.choice_columns] = 1.0
        return Limits(tables, self.integer).kept(vectors, naming, self._shown)

    def _shown(self, vector: Floats) -> object:
        """Format one action for an error message, without rounding its integer amounts."""
        action = self.value(vector)
        values = {key: np.asarray(action[key]).tolist() for key in self._parts}
        values |= {key: vector[columns].tolist() for key, columns, _ in self.amount_parts}
        return values if isinstance(self.space, gym.spaces.Dict) else tuple(values.values())


class AmountsWithChoices(AmountsInParts):
    """An action with both ``Quantities`` and discrete parts, which takes both limits and masks.

    The action is stored as a vector of d numbers, in which the discrete parts are one-hot encoded.
    A state's limits and masks are stored together, in the (6, d) array of bounds that
    ``numerics.projection`` describes. A mask forbids a value by setting the upper bound of its
    one-hot entry to 0. Projecting a vector onto the bounds and rounding it therefore picks, for
    each discrete component, the allowed value with the largest entry.

    Attributes:
        listed_parts: The actions of the discrete parts alone, without the ``Quantities``.
    """

    asked_through = LIMITS_METHOD, MASKS_METHOD

    def __init__(self, space: gym.Space, like: gym.Space | None = None) -> None:
        super().__init__(space, like)
        self.listed_parts = Choices(self.native, self.space)
        self._columns = self.layout.choice_columns

    def numbers(self, values: Values) -> Floats:
        vectors = super().numbers(values)
        vectors[:, self._columns] = self.listed_parts.one_hot(self.listed_parts.of(values))
        return vectors

    def rows_for(self, actions: Sequence[Any], masks: Array | None, whose: str) -> Floats:
        return self._unmasked(self._vectors(actions, whose), masks)

    def within_masks(self, actions: Values, masks: Array | None) -> Values:
        return self.stack(self._unmasked(self.numbers(actions), masks))

    def within_mask(self, action: object, mask: object) -> Any:
        return self.value(self._unmasked(self._vectors([action], "the"), self.masks_of(mask, 1))[0])

    @property
    def mask_width(self) -> int:
        return len(self.listed_parts)

    def batch_flags(self, masks: Any, count: int) -> Bools:
        return self.listed_parts.batch_flags(masks, count)

    def given_mask(self, masks: object, limits: object) -> Restrictions | None:
        return None if masks is None and limits is None else Restrictions(limits, masks)

    def masks_of(self, given: object, n: int, naming: Naming = unnamed) -> Array:
        is_table = isinstance(given, np.ndarray) and given.shape[-2:] == self.unlimited.shape[1:]
        if not (isinstance(given, Restrictions) or is_table or is_limits(given)):
            given = Restrictions(None, given)  # An environment's info holds only the masks.
        tables = super().masks_of(given, n, naming)
        if isinstance(given, Restrictions) and given.masks is not None:
            self._mask(tables, self.listed_parts.flags(given.masks, n))
        return tables

    def completed_mask(
        self, given: object, n: int, declared: Collection[str], known: Callable[[], Any]
    ) -> Any:
        if not isinstance(given, Restrictions):
            return given
        if given.masks is None and MASKS_METHOD in declared:
            tables = self.masks_of(given, n, "state {}".format)
            return self._mask(tables, self._flags_in(known()))
        if given.limits is None and LIMITS_METHOD in declared:
            return self._mask(known(), self.listed_parts.flags(given.masks, n))
        return given

    def _simulated(self, functions: MaskFunctions, states: Values, n: int) -> Array:
        tables = self._limits(functions.limits(states), n, named_rows(states)).tables
        flags = functions.masks(states)
        if flags is None:
            return tables
        return self._mask(tables, flags[:, self.listed_parts.native_numbers])

    def _mask(self, tables: Floats, flags: Bools) -> Floats:
        """Apply the masks ``flags`` to the (n, 6, d) bounds in ``tables``, and return ``tables``.

        The one-hot entry of a discrete value gets the upper bound 1 if it is allowed, and 0 if not.
        """
        tables[:, HIGH, self._columns] = self.listed_parts.without_dead_ends(flags)
        return tables

    def _flags_in(self, tables: Floats) -> Bools:
        return tables[:, HIGH, self._columns] > 0

    def _unmasked(self, vectors: Floats, tables: Array | None) -> Floats:
        """Replace each masked choice in ``vectors`` by the nearest allowed value, in place."""
        if tables is not None:
            chosen, flags = vectors[:, self._columns], self._flags_in(tables)
            vectors[:, self._columns] = self.listed_parts.nearest_allowed(chosen, flags)
        return vectors

    def _split(self, vectors: Floats) -> dict[Any, Values]:
        return super()._split(vectors) | self.listed_parts.largest(vectors[:, self._columns])
