"""The base class of ``ListedAmounts`` and ``Amounts``, which both handle ``Quantities`` actions.

A state's ``Limit``s take the role of its action mask: they are passed in the arguments and stored
in the attributes that are named ``mask`` or ``masks``.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_envs.numerics.arrays import Array, Bools, Floats
from gpmd_envs.spaces.actions.base import MaskFunctions, Use
from gpmd_envs.spaces.actions.listed import NumberedActions
from gpmd_envs.spaces.actions.masks import LIMITS_METHOD, MASK, Restrictions
from gpmd_envs.spaces.actions.values import outside
from gpmd_envs.spaces.batches import Values, select
from gpmd_envs.spaces.layout import Layout
from gpmd_envs.spaces.limit_tables import AmbiguousBound, Sum
from gpmd_envs.spaces.limits import Limits
from gpmd_envs.spaces.naming import Naming, named_rows, unnamed

_REFUSALS = {
    Use.PROBABILITIES: (
        "a policy for Quantities gives one action, and no probabilities; call predict(observation)"
    ),
    Use.COST_TABLE: (
        "with Quantities, a cost cannot be a table of actions; put the cost in the step's info, "
        'and name its key, as in Budget("lost", 0.5)'
    ),
    Use.LISTED_SOURCE: (
        "a policy for Quantities can only be played where the actions are Quantities, and "
        "not in a model or a log; evaluate it in a Simulator or an environment"
    ),
    Use.TREE: (
        "each leaf of a tree holds one fixed action, so distill takes no Quantities; export the "
        "policy to ONNX instead"
    ),
    Use.MASK_IN_OBSERVATION: (
        f"an action with Quantities takes no mask from the observation's {MASK!r}; rename that "
        "entry, and give masks= and limits= in a Simulator, or action_masks() and "
        "action_limits() in an environment"
    ),
}


class QuantityActions(NumberedActions):
    """The base class for actions that are vectors of amounts, such as order quantities.

    The user restricts such actions with ``Limit``s. A subclass may or may not enumerate all the
    possible vectors.

    Attributes:
        layout: The columns of an action's vector. Its ``low``, ``high``, ``integer``, ``choices``
            and ``amount_parts`` are attributes of this class too.
    """

    asked_through: tuple[str, ...] = (LIMITS_METHOD,)
    refusals: Mapping[Use, str] = _REFUSALS

    def __init__(self, space: gym.Space, like: gym.Space | None = None) -> None:
        super().__init__(space, like)
        self.continuous = False  # Amounts are never discretized onto a grid.
        self.layout = layout = Layout(self.space)
        self.low = layout.low
        self.high = layout.high
        self.integer = layout.integer
        self.choices = layout.choices
        self.amount_parts = layout.amount_parts
        self._sums: dict[Sum, None] = {}  # An ordered set.

    @property
    def sums(self) -> list[Sum]:
        return list(self._sums)

    @abstractmethod
    def masks_of(self, given: object, n: int, naming: Naming = unnamed) -> Array:
        """Convert the limits of n states into the array that this class uses as their masks.

        ``given`` is the user's list of ``Limit``s, a ``Restrictions``, or an array that this method
        returned earlier.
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

    def mask_bytes(self, mask: object, naming: Naming = unnamed) -> bytes:
        return self.masks_of(mask, 1, naming).tobytes()

    def each_mask_bytes(self, masks: object, count: int) -> list[bytes | None]:
        if masks is None:
            return [None] * count
        rows = [row.tobytes() for row in self.masks_of(masks, count, "state {}".format)]
        return [*rows] if len(rows) == count else [*rows] * count

    def stacked_masks(self, masks: Sequence[bytes | None]) -> Array:
        rows = bytearray().join(mask or self.unlimited.tobytes() for mask in masks)
        return np.frombuffer(rows, self.unlimited.dtype).reshape(-1, *self.unlimited.shape[1:])

    def within_masks(self, actions: Values, masks: Array | None) -> Values:
        """Return ``actions`` unchanged. The method ``checked`` enforces the limits on amounts."""
        return actions

    def within_mask(self, action: object, mask: object) -> object:
        return action

    def mask_for_sb3(self, mask: object) -> Any:
        return mask

    def has_mask_in(self, observations: gym.Space | None) -> bool:
        return False

    def simulated_masks(self, functions: MaskFunctions, states: Values, going: Bools) -> Array:
        n = len(going)
        if not going.all():
            masks = self.unlimited.repeat(n, axis=0)
            if going.any():
                masks[going] = self.simulated_masks(functions, select(states, going), going[going])
            return masks
        try:
            return self._simulated(functions, states, n)
        except AmbiguousBound:
            # There are as many states as amounts, so a 1-D bound could have an entry per state or
            # per amount. Call the user's function again with one extra state, so that the length of
            # the bound tells the two apart.
            return self._simulated(functions, select(states, np.arange(n + 1) % n), n + 1)[:n]

    def _simulated(self, functions: MaskFunctions, states: Values, n: int) -> Array:
        return self.masks_of(functions.limits(states), n, named_rows(states))

    def _limits(self, given: object, n: int, naming: Naming) -> Limits:
        if isinstance(given, Restrictions):
            given = given.limits
        if isinstance(given, np.ndarray) and given.ndim > 1:
            return Limits(np.ascontiguousarray(given.reshape(-1, *given.shape[-2:])), self.integer)
        limits = Limits.of([] if given is None else given, self.layout, n, naming)
        self._sums.update(dict.fromkeys(limits.sums))
        return limits

    def _vectors(self, actions: Any, whose: str) -> Floats:
        """Convert ``actions`` to an (n, d) array of finite floats, without checking the limits."""
        with suppress(TypeError, ValueError):
            amounts = np.array(actions, float).reshape(len(actions), len(self.low))
            if np.isfinite(amounts).all():
                return amounts
        raise outside(actions[0], self.space, whose)
