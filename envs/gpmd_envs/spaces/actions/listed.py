"""Actions that are few enough to enumerate, so that a policy has a probability for each."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from gpmd_envs.numerics.arrays import Array, Bools, Floats
from gpmd_envs.spaces.actions.base import Actions, Use
from gpmd_envs.spaces.actions.masks import CANNOT_SPLIT, JointMask, is_masked_by_part, split_by_part
from gpmd_envs.spaces.batches import Values, select
from gpmd_envs.spaces.candidates import Candidates
from gpmd_envs.spaces.index import Index


class NumberedActions(Index, Actions):
    """The actions of a Gymnasium space that an ``Index`` numbers. Floats are put on a grid.

    Args:
        space: The action space.
        like: Another action space, whose grid and order of keys must be kept. See ``Index``.
    """

    def __init__(self, space: gym.Space, like: gym.Space | None = None) -> None:
        super().__init__(space, "action", like=like)

    def number_of(self, value: object) -> Any:
        return self.index(value)

    def rows_for(self, actions: Sequence[Any], masks: Array | None, whose: str) -> Floats:
        columns = self.numbers(self.checked(actions, masks, None, whose)).reshape(len(actions), -1)
        rows = np.zeros((len(actions), len(self)))
        np.put_along_axis(rows, columns, 1.0, axis=1)
        return rows

    @property
    def size_in_words(self) -> str:
        return f"{len(self):,} actions"


class ListedActions(NumberedActions):
    """Enumerated actions. A joint action's number is its column in an (S, A) policy array."""

    def numbers(self, values: Values) -> Array:
        return self.numbers_of(values)

    def stack(self, numbers: ArrayLike) -> Values:
        return select(self._all_values, np.asarray(numbers, np.int64))

    def predicted(self, number: int) -> Any:
        space = self.space
        if isinstance(space, gym.spaces.Discrete):  # A NumPy scalar, as Stable-Baselines3 gives.
            return space.start + np.dtype(space.dtype).type(number)
        return self.value(number)

    def masks_for_sb3(self, masks: Array) -> Array:
        by_part = split_by_part(masks, self.native) if is_masked_by_part(self.native) else masks
        if by_part is None:
            raise ValueError(CANNOT_SPLIT)
        return by_part

    def shown_mask(self, flags: Bools) -> Bools | JointMask:
        if not is_masked_by_part(self.native):
            return flags
        by_part = split_by_part(flags[None], self.native)
        return JointMask(self._allowed(flags)) if by_part is None else by_part[0]

    def unambiguous_mask(self, mask: Any) -> object:
        is_flat = isinstance(mask, np.ndarray) and mask.shape == (len(self),)
        return self._allowed(mask) if is_flat and self._widths_coincide else mask

    def unambiguous_masks(self, masks: Array | None) -> Any:
        if masks is None or not self._widths_coincide:
            return masks
        return list(map(self._allowed, masks))

    @cached_property
    def _widths_coincide(self) -> bool:
        """Whether the number of joint actions equals the sum of the sizes of the action's parts.

        In that case, an environment's joint mask would be misread as the parts' flags concatenated.
        """
        sizes = self._radices
        return is_masked_by_part(self.native) and len(sizes) > 1 and sizes.sum() == len(self)

    def _allowed(self, flags: Bools) -> frozenset[Hashable]:
        return frozenset(self[number] for number in np.flatnonzero(flags).tolist())

    @cached_property
    def _all_values(self) -> Values:
        digits = np.unravel_index(np.arange(len(self)), self._radices.astype(int))
        return self._codec.batch_values(iter(digits))


class CandidateActions(ListedActions):
    """Actions that each pick one of several candidates, such as jobs or vehicles.

    The observation has a row of features for each candidate, and the rows are in arbitrary order.
    """

    refusals: Mapping[Use, str] = {
        Use.MEMORY: (
            "Candidates take no memory, since the list of candidates changes from step to step; "
            "give memory=0"
        ),
        Use.TREE: (
            "distill takes no Candidates, because the tree would depend on the order in which the "
            "candidates are listed; use the agent itself"
        ),
    }

    def with_rows(self, rows: int) -> "CandidateActions":
        return CandidateActions(Candidates(rows))
