"""The discrete parts of an action that also has ``Quantities``."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.spaces.actions.components import Components
from gpmd_envs.spaces.batches import Values
from gpmd_envs.spaces.layout import named_parts, of_parts
from gpmd_envs.spaces.quantities import Quantities


class Choices(Components):
    """The discrete parts of a ``Dict`` or ``Tuple`` action, without its ``Quantities`` parts.

    If the user gives a mask for each part, the ``Quantities`` parts may be left out of it, or have
    None as their mask.

    Args:
        native: The whole action space, as the environment declares it.
        ordered: The same space, with its keys in the order of the policy's columns.

    Attributes:
        keys: The key or position of each discrete part in the full action.
    """

    def __init__(self, native: gym.Space, ordered: gym.Space) -> None:
        super().__init__(of_parts(native, _listed(native)), of_parts(ordered, _listed(ordered)))
        self.keys = list(_listed(ordered))
        self._is_listed = {key: key in self.keys for key in named_parts(native)}

    def of(self, actions: Values) -> Values:
        """Extract the discrete parts from a full action, or from a batch of full actions."""
        parts = {key: actions[key] for key in self.keys}
        return parts if isinstance(self.space, gym.spaces.Dict) else tuple(parts.values())

    def largest(self, table: Floats) -> dict[Any, Values]:
        """Decode (n, columns) scores into discrete actions, by an argmax for each component.

        ``table`` has a column for each value of each discrete component. The result holds a batch
        of values for each discrete part, by the part's key or position.
        """
        digits = self.padded(table, -np.inf).argmax(axis=1).reshape(-1, len(self.sizes))
        values = self.stack(self.starts + digits)
        return values if isinstance(values, dict) else dict(zip(self.keys, values, strict=True))

    def one_hot(self, values: Values) -> Floats:
        columns = self.numbers(values)
        table = np.zeros((len(columns), len(self)))
        np.put_along_axis(table, columns, 1.0, axis=1)
        return table

    def flags(self, masks: object, count: int) -> Bools:
        """Read the user's masks for ``count`` states, or one mask for all, as (count, columns)."""
        if isinstance(masks, tuple) and all(x is None or getattr(x, "ndim", 0) > 1 for x in masks):
            with suppress(ValueError):  # The tuple may hold a batch for each part.
                return self.batch_flags(masks, count)[:, self.native_numbers]
        flags = self.stacked_masks(self.each_mask_bytes(masks, count))
        return np.ones((count, len(self)), bool) if flags is None else flags

    def without_dead_ends(self, flags: Bools) -> Bools:
        """Return the masks ``flags``, with all values allowed in any component that had none."""
        is_open = np.logical_or.reduceat(flags, self.starts, axis=1)
        return flags | ~is_open.repeat(self.sizes, axis=1)

    def batch_flags(self, masks: object, count: int) -> Bools:
        return super().batch_flags(self._without_amounts(masks), count)

    def _flags(self, mask: object) -> Bools:
        return super()._flags(self._without_amounts(mask))

    def _without_amounts(self, mask: object) -> object:
        is_listed = self._is_listed
        if isinstance(mask, Mapping):
            if any(x is not None and not is_listed.get(key, True) for key, x in mask.items()):
                raise ValueError(
                    "Quantities take limits in the place of a mask, so give None as the mask of "
                    "each Quantities part"
                )
            return {key: x for key, x in mask.items() if is_listed.get(key, True)}
        if isinstance(mask, tuple | list) and len(mask) == len(is_listed):
            pairs = list(zip(mask, is_listed.values(), strict=True))
            if all(listed or x is None for x, listed in pairs):
                return tuple(x for x, listed in pairs if listed)
        return mask


def _listed(space: gym.Space) -> dict[Any, Any]:
    return {key: x for key, x in named_parts(space).items() if not isinstance(x, Quantities)}
