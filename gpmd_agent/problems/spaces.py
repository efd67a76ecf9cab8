"""What a problem's states and actions look like from outside."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from warnings import warn

import gymnasium as gym

from gpmd_agent.regularizers.tables import Axes
from gpmd_envs.numerics.arrays import State
from gpmd_envs.play.adapters import spaces_of
from gpmd_envs.play.components import MOST_ACTIONS, Components, action_index
from gpmd_envs.play.descriptions import build_space, describe_space, same_values
from gpmd_envs.play.env import TabularEnv
from gpmd_envs.play.grids import with_levels
from gpmd_envs.play.labels import LabelIndex
from gpmd_envs.play.masks import MASK, has_mask
from gpmd_envs.play.spaces import LARGEST_LISTED, Index, has_floats


@dataclass(frozen=True)
class Spaces:
    """Turns the user's observations into rows, and columns into the user's actions.

    ``labels`` are what rules and outputs call them, where that is not their own values.
    """

    observations: Any
    actions: Any
    labels: tuple[Sequence[Hashable], Sequence[Hashable]] | None = None

    @classmethod
    def of_env(
        cls, env: Any, listed: bool = False, finite: bool = True, levels: Any = None
    ) -> "Spaces":
        """With ``listed``, states are numbered in advance however many there are.

        ``finite`` is for a table, and ``levels`` are the user's ``action_levels``.
        """
        pair, core = spaces_of(env), env.unwrapped
        own = isinstance(core, TabularEnv) and pair == spaces_of(core)
        if finite and has_floats(pair[0]):
            raise ValueError(
                f"{env}: the observation space is continuous, and a table needs finitely many "
                f"states; train with the 'network' evaluator, or bin it with "
                "gymnasium.wrappers.DiscretizeObservation"
            )
        try:
            taken = with_levels(pair[1], levels)
            spaces = cls._of_spaces(pair[0], taken, core.labels if own else None, listed)
        except ValueError as error:
            raise ValueError(f"{env}: {error}") from None
        if finite:
            spaces.require_whole_actions()
        if spaces.actions.continuous and levels is None:
            warn(
                f"the actions are continuous, so they are put on a grid of {spaces.grid}; "
                "action_levels sets it",
                stacklevel=5,
            )
        if isinstance(pair[0], gym.spaces.Dict) and MASK in pair[0].spaces and not spaces.show_mask:
            warn(
                f"the observation's {MASK!r}, {pair[0][MASK]}, is no mask for {pair[1]}, so it "
                "forbids nothing",
                stacklevel=5,
            )
        return spaces

    @classmethod
    def of_labels(cls, states: Sequence[Hashable], actions: Sequence[Hashable]) -> "Spaces":
        return cls(LabelIndex(states, "state"), LabelIndex(actions, "action"), (states, actions))

    @classmethod
    def restored(cls, content: State, listed: bool) -> "Spaces":
        if content["spaces"] is None:
            return cls.of_labels(*content["labels"])
        observations, actions = map(build_space, content["spaces"])
        return cls._of_spaces(observations, actions, content["labels"], listed)

    @classmethod
    def _of_spaces(
        cls, observed: gym.Space, taken: gym.Space, labels: Any, listed: bool
    ) -> "Spaces":
        observations = Index(observed, "observation", math.inf if listed else LARGEST_LISTED)
        return cls(observations, action_index(taken), labels)

    def require_whole_actions(self) -> None:
        if isinstance(self.actions, Components):
            raise ValueError(
                f"the action space {self.actions.space} has more than {MOST_ACTIONS:,} actions, or "
                "more than three continuous dimensions; only the 'network' evaluator takes that"
            )

    @property
    def grid(self) -> str:
        """Its size in words."""
        if isinstance(self.actions, Components):
            return f"up to {self.actions.sizes.max()} levels for each component"
        return f"{len(self.actions):,} actions"

    @cached_property
    def axes(self) -> Axes:
        states, actions = self.labels or (self.observations, self.actions)
        return Axes(states, actions, self.observations.open, self.observations.value)

    @cached_property
    def show_mask(self) -> bool:
        """Whether each observation holds its own action mask."""
        return has_mask(self.observations.space, self.actions)

    def state(self) -> State:
        pair = self.observations.space, self.actions.space
        described = None if pair[0] is None else list(map(describe_space, pair))
        return {"spaces": described, "labels": self.labels}

    def attached(self, env: Any) -> "Spaces":
        """The same numbering, acting in ``env``'s own types. Other spaces are refused."""
        for space, index in zip(
            theirs := spaces_of(env), (self.observations, self.actions), strict=True
        ):
            if not same_values(space, index.space):
                raise ValueError(
                    f"the agent's {index.role} space is {index.space}, but the environment's "
                    f"is {space}"
                )
        return replace(self, actions=action_index(theirs[1], like=self.actions.space))
