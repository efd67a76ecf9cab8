"""Actions that are passed on as they are, without being numbered."""

from collections.abc import Iterable
from typing import Any

import gymnasium as gym

from gpmd_envs.numerics.arrays import Array
from gpmd_envs.spaces.actions.base import Actions
from gpmd_envs.spaces.actions.values import stacked
from gpmd_envs.spaces.batches import Values


class UnlistedActions(Actions):
    """The actions of any space, in the form in which an external policy gives them.

    The actions are not enumerated, so where other classes take an action's number, this class takes
    the action itself. The actions can be checked and passed to an environment, but this library's
    own policies cannot represent them.
    """

    native_numbers = slice(None)
    plain_size = -1

    def __init__(
        self, space: gym.Space, asked_through: tuple[str, ...] = Actions.asked_through
    ) -> None:
        self.space = self.native = space
        self.asked_through = asked_through

    @property
    def mask_width(self) -> None:
        return None

    def value(self, number: Any) -> Any:
        return number

    def stack(self, numbers: Iterable[Any]) -> Values:
        return stacked(list(numbers), self.space)

    def within_masks(self, actions: Values, masks: Array | None) -> Values:
        """Return ``actions`` unchanged.

        A mask of continuous actions has a flag for each point of the grid on which a learner
        discretizes them. These actions are not discretized, so such a mask cannot be applied.
        """
        return actions

    def within_mask(self, action: object, mask: object) -> object:
        return action

    def batch_flags(self, masks: object, count: int) -> None:
        return None

    def mask_for_sb3(self, mask: object) -> Any:
        return mask

    def has_mask_in(self, observations: gym.Space | None) -> bool:
        return False
