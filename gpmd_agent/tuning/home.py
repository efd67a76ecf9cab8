"""What a tuned rule keeps of its source, so that it can read observations and masks."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import gymnasium as gym

from gpmd_agent.policies.reader import Reader
from gpmd_agent.problems.spaces import Spaces, axes_to_match
from gpmd_agent.regularizers.tables import Axes
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.numerics.arrays import Array, Bools, State
from gpmd_envs.play.adapters import is_vector, spaces_of
from gpmd_envs.play.reordering import labels_of
from gpmd_envs.play.wrappers import follows_its_table
from gpmd_envs.simulation.restrictions import declared_methods, mask_function
from gpmd_envs.spaces.actions.kinds import played_actions
from gpmd_envs.spaces.actions.masks import LIMITS_METHOD, MASKS_METHOD
from gpmd_envs.spaces.descriptions import build_space, describe_space
from gpmd_envs.spaces.index import Index


@dataclass(frozen=True)
class Home:
    """What a tuned rule remembers about its *source*: the environment or model it was tuned in.

    Attributes:
        spaces: The observation space and the action space, or None for a model.
        labels: The labels of the states and of the actions, or None if the source has none.
        available: (S, A) The available actions, if the source is a tabular model or an environment
            that follows one. Otherwise it is None.
        needs: Which of ``action_masks`` and ``action_limits`` restrict the source's actions.
        env: The environment, which supplies the masks if it is a ``Simulator``. It is not saved.
    """

    spaces: tuple[gym.Space, gym.Space] | None
    labels: Any
    available: Bools | None
    needs: Sequence[str]
    env: Any = None

    @classmethod
    def of_model(cls, mdp: TabularMDP) -> "Home":
        return cls(None, (mdp.states, mdp.actions), mdp.available, ())

    @classmethod
    def of_env(cls, env: Any, given: Collection[str]) -> "Home":
        """Describe an environment.

        ``given`` says which of ``action_masks`` and ``action_limits`` the rule received during
        tuning. That includes masks that the environment gives only in ``info``.
        """
        spaces = spaces_of(env)
        actions = played_actions(spaces[1])
        shown = [name for name in given if is_vector(env) or not env.has_wrapper_attr(name)]
        # A mask of continuous actions refers to the grid on which a learner discretizes them. A
        # rule uses no grid, so it needs no such mask.
        needs = sorted({*declared_methods(env, actions), *shown}) if actions.mask_width else []
        available = env.unwrapped.mdp.available if follows_its_table(env) else None
        return cls(spaces, labels_of(env), available, needs, env)

    @cached_property
    def axes(self) -> Axes | None:
        """The state and action labels that the rule was written for, or None if there are none."""
        if self.labels is None:
            return None
        return axes_to_match(self.labels, self.spaces[1]) if self.spaces else Axes(*self.labels)

    @cached_property
    def reader(self) -> Reader:
        if self.spaces is None:
            return Reader(Spaces.of_labels(*self.labels))
        actions = played_actions(self.spaces[1])
        spaces = Spaces(Index(self.spaces[0], "observation"), actions, self.labels)
        if self.env is None or self.available is not None or not self.needs:
            return Reader(spaces)
        return Reader(
            replace(spaces, masks=mask_function(self.env, actions), methods=tuple(self.needs))
        )

    def read(
        self, observation: object, masks: object, limits: object
    ) -> tuple[list[Any], Array | None, bool]:
        """Read the arguments of ``predict``.

        Returns:
            The observations' keys, their masks or None, and whether ``observation`` was a batch.
        """
        spaces = self.reader.spaces
        arguments = {MASKS_METHOD: masks, LIMITS_METHOD: limits}
        missing = [name for name in self.needs if arguments[name] is None]
        if missing and self.available is None and not (spaces.masks or spaces.show_mask):
            raise ValueError(
                "this rule does not know which actions a state allows, so it needs "
                f"{' and '.join(f'{name}=' for name in missing)}, as its environment gives them. "
                "A rule that is loaded with its Simulator gets them from the Simulator "
                "automatically"
            )
        given = spaces.actions.given_mask(masks, limits) if spaces.actions.mask_width else None
        batch: Any
        batch, many = self.reader.read(observation, given)
        keys = [key for key, _ in batch]
        flags = self.reader.masks(batch)
        if self.available is not None:
            available = self.available[list(map(spaces.observations.number, keys))]
            flags = available if flags is None else available & flags
        return keys, flags, many

    def state(self) -> State:
        spaces = self.spaces and list(map(describe_space, self.spaces))
        labels = self.labels and tuple(map(list, self.labels))
        return vars(replace(self, env=None)) | {"spaces": spaces, "labels": labels}

    @classmethod
    def restored(cls, state: State) -> "Home":
        spaces = state["spaces"] and tuple(map(build_space, state["spaces"]))
        return cls(spaces, state["labels"], state["available"], state["needs"])
