"""The two kinds of action for ``Quantities``: ``ListedAmounts`` and ``Amounts``.

A state's limits are stored and passed in the places where other kinds of action have a mask.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints
from gpmd_envs.numerics.projection import AT_LEAST, AT_MOST, GROUP
from gpmd_envs.spaces.actions.base import MaskFunctions, Use
from gpmd_envs.spaces.actions.listed import ListedActions, NumberedActions
from gpmd_envs.spaces.actions.values import outside
from gpmd_envs.spaces.batches import Values, select
from gpmd_envs.spaces.limits import Limits, Naming, named_rows, state_in_words, sums_in, unnamed
from gpmd_envs.spaces.quantities import Quantities

# Integer amounts with at most this many combinations are listed, and each combination is evaluated
# as a separate action. Listing finds discontinuities, such as a fixed ordering cost. With more
# combinations, learning from the slopes of Q with respect to the amounts is far faster.
MOST_LISTED = 32


class QuantityActions(NumberedActions):
    """The base class of both kinds of amounts, which the user restricts with ``Limit``s."""

    space: Quantities
    asked_through = "action_limits"
    refusals: ClassVar[Mapping[Use, str]] = {
        Use.PROBABILITIES: (
            "a policy for Quantities gives one action, and no probabilities; ask "
            "predict(observation)"
        ),
        Use.COST_TABLE: (
            "a cost of Quantities cannot be a table of actions; put it in the step's info, and "
            'name its key, as in Budget("lost", 0.5)'
        ),
        Use.LISTED_SOURCE: (
            "a policy for Quantities can only be played where the actions are Quantities, and "
            "not in a model or a log; evaluate it in a Simulator or an environment"
        ),
        Use.TREE: "a tree's leaf has one action, so distill takes no Quantities; export to ONNX",
    }

    def __init__(self, space: Quantities) -> None:
        super().__init__(space)
        self.continuous = False  # Amounts are never discretized onto a grid.
        # An ordered set of the distinct ``GROUP`` rows in the limits read so far.
        self._groupings: dict[tuple[float, ...], None] = {}

    @property
    def sums(self) -> list[tuple[int, ...]]:
        return list(dict.fromkeys(x for groups in self._groupings for x in sums_in(groups)))

    @abstractmethod
    def masks_of(self, given: Any, n: int, naming: Naming = unnamed) -> Array:
        """Convert the limits of n states into the array that this kind uses as their masks.

        ``given`` is the user's list of ``Limit``s, or an array that this method returned earlier.
        """

    @cached_property
    def unlimited(self) -> Array:
        """The result of ``masks_of`` for one state whose only limits are the space's bounds."""
        return self.masks_of([], 1)

    def given_mask(self, masks: object, limits: object) -> Any:
        if masks is not None:
            raise ValueError(
                "Quantities take limits in the place of masks: limits= in a Simulator, and "
                "action_limits= in predict"
            )
        return limits

    def mask_bytes(self, mask: Any, naming: Naming = unnamed) -> bytes:
        return self.masks_of(mask, 1, naming).tobytes()

    def each_mask_bytes(self, masks: Any, count: int) -> list[bytes | None]:
        if masks is None:
            return [None] * count
        rows = [row.tobytes() for row in self.masks_of(masks, count, "state {}".format)]
        return [*rows] if len(rows) == count else [*rows] * count

    def stacked_masks(self, masks: Sequence[bytes | None]) -> Array:
        rows = bytearray().join(mask or self.unlimited.tobytes() for mask in masks)
        return np.frombuffer(rows, self.unlimited.dtype).reshape(-1, *self.unlimited.shape[1:])

    def within_masks(self, actions: Values, masks: Array | None) -> Values:
        """Return ``actions`` unchanged. For amounts, ``checked`` is what enforces the limits."""
        return actions

    def within_mask(self, action: object, mask: Any) -> Any:
        return action

    def mask_for_sb3(self, mask: Any) -> Any:
        return mask

    def has_mask_in(self, observations: gym.Space | None) -> bool:
        return False

    def simulated_masks(self, functions: MaskFunctions, states: Values, going: Bools) -> Array:
        if going.all():
            return self.masks_of(functions.limits(states), len(going), named_rows(states))
        masks = self.unlimited.repeat(len(going), axis=0)
        if going.any():
            masks[going] = self.simulated_masks(functions, select(states, going), going[going])
        return masks

    def _limits(self, given: Any, n: int, naming: Naming) -> Limits:
        if isinstance(given, np.ndarray) and given.ndim > 1:
            tables = np.ascontiguousarray(given.reshape(-1, *given.shape[-2:]))
            return Limits(tables, self.space.integer)
        limits = Limits.of(given, self.space, n, naming)
        if n:
            self._groupings[tuple(limits.tables[0, GROUP].tolist())] = None
        return limits

    def _amounts(self, actions: Any, whose: str) -> Floats:
        """Convert ``actions`` to an (n, d) array of finite floats, without checking the limits."""
        with suppress(TypeError, ValueError):
            amounts = np.array(actions, float).reshape(len(actions), len(self.space.low))
            if np.isfinite(amounts).all():
                return amounts
        raise outside(actions[0], self.space, whose)


class ListedAmounts(QuantityActions, ListedActions):
    """Each combination of integer amounts is one action, and the limits become an action mask."""

    @cached_property
    def listed(self) -> Floats:
        """(actions, d) The amounts of each action."""
        return self.stack(range(len(self))).astype(float)

    def masks_of(self, given: Any, n: int, naming: Naming = unnamed) -> Array:
        if isinstance(given, np.ndarray) and given.dtype == bool:
            return given.reshape(-1, len(self))
        limits = self._limits(given, n, naming)
        allowed = np.ones((len(limits.tables), len(self)), bool)
        for values, low, high in zip(self.listed.T, limits.low.T, limits.high.T, strict=True):
            allowed &= (low[:, None] <= values) & (values <= high[:, None])
        groups = limits.tables[0, GROUP]
        for group in range(int(groups.max()) + 1):
            sums = self.listed @ (groups == group)
            allowed &= limits.tables[:, AT_LEAST, group, None] <= sums
            allowed &= sums <= limits.tables[:, AT_MOST, group, None]
        return allowed

    def rows_for(self, actions: Sequence[Any], masks: Array | None, whose: str) -> Floats:
        distances = ((self._amounts(actions, whose)[:, None] - self.listed) ** 2).sum(axis=2)
        allowed = True if masks is None else masks
        return np.eye(len(self))[np.where(allowed, distances, np.inf).argmin(axis=1)]


class Amounts(QuantityActions):
    """Amounts that are not listed. The policy is deterministic, so no action is sampled.

    An action's number is its vector of amounts, and a policy's row is that same vector.
    """

    def __len__(self) -> int:
        return len(self.space.low)

    def __getitem__(self, number: Any) -> Any:
        """Return the label of a column (its position), or of an action (a tuple of amounts)."""
        return tuple(number.tolist()) if np.ndim(number) else range(len(self))[number]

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

    def stack(self, numbers: Any) -> Values:
        return np.array(numbers, self.space.dtype).reshape(-1, len(self))

    def number_of(self, value: object) -> Floats:
        return np.asarray(value, float)

    def numbers(self, values: Values) -> Floats:
        return np.asarray(values, float)

    def rows_for(self, actions: Sequence[Any], masks: Array | None, whose: str) -> Floats:
        return self._amounts(actions, whose)

    def checked(self, actions: Any, masks: Any, states: Values, whose: str = "the") -> Values:
        return self._kept(actions, masks, named_rows(states), whose)

    def checked_one(self, action: object, mask: Any, state: object, whose: str) -> Any:
        return self._kept([action], mask, lambda _: state_in_words(state), whose)[0]

    def masks_of(self, given: Any, n: int, naming: Naming = unnamed) -> Array:
        return self._limits(given, n, naming).tables

    def limits(self, masks: Array | None, n: int) -> Limits:
        tables = self.unlimited.repeat(n, axis=0) if masks is None else masks
        return Limits(np.ascontiguousarray(tables), self.space.integer)

    def _kept(self, actions: Any, masks: Any, naming: Naming, whose: str) -> Values:
        amounts = self._amounts(actions, whose)
        limits = self._limits([] if masks is None else masks, len(amounts), naming)
        return limits.kept(amounts, naming).astype(self.space.dtype)
