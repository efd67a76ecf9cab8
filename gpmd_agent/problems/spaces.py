"""A problem's observation and action spaces, with their numbering and their labels."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from warnings import warn

import gymnasium as gym

from gpmd_agent.problems.matching import Matching
from gpmd_agent.readers.label_index import LabelActions, LabelIndex, LogStates
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.row_index import RowIndex
from gpmd_agent.regularizers.tables import Axes, Naming
from gpmd_envs.files.cells import is_number
from gpmd_envs.numerics.arrays import Bools, State
from gpmd_envs.play.adapters import AnyEnv, spaces_of
from gpmd_envs.play.reordering import labels_of
from gpmd_envs.play.windows import is_window
from gpmd_envs.simulation.restrictions import declared_methods, declares_masks, mask_function
from gpmd_envs.spaces.actions.base import Use
from gpmd_envs.spaces.actions.kinds import learned_actions
from gpmd_envs.spaces.actions.masks import MASK
from gpmd_envs.spaces.batches import Values
from gpmd_envs.spaces.descriptions import build_space, describe_space, same_values
from gpmd_envs.spaces.grids import with_levels
from gpmd_envs.spaces.index import LARGEST_LISTED, Index, has_floats
from gpmd_envs.warnings import MethodWarning

# If a policy chooses among more than _MANY_ACTIONS actions, the problem may have at most
# _MOST_PAIRS state-action pairs.
_MANY_ACTIONS = 10_000
_MOST_PAIRS = 1_000_000_000


@dataclass(frozen=True)
class Spaces:
    """Numbers the user's observations and actions, which index a table's rows and columns.

    Attributes:
        observations: Numbers the observations: an ``Index``, a ``LabelIndex`` or a ``RowIndex``.
        actions: Numbers the actions. It is an instance of the ``Actions`` subclass for their kind.
        labels: The names of the states and of the actions in rules and outputs. None if they are
            named by their own values.
        masks: Gives the masks of a batch of observations, if the environment is a ``Simulator`` or
            a model that has masks. It is code, so it is not saved.
        declared: Whether the environment has a method that gives masks or limits, as
            ``declares_masks`` reports it. It is not saved.
        methods: The names of the environment's methods that give masks or limits. It is not saved.
        window_labels: For a policy with a memory, the model's state and action labels. The window
            of past steps stores each state and action as its position in these lists.
    """

    observations: Any
    actions: Any
    labels: tuple[Sequence[Hashable], Sequence[Hashable]] | None = None
    masks: Callable[[Values], Bools | None] | None = None
    declared: bool | None = False
    methods: tuple[str, ...] = ()
    window_labels: tuple[Sequence[Hashable], Sequence[Hashable]] | None = None

    @classmethod
    def of_env(
        cls, env: object, listed: bool = False, finite: bool = True, levels: object = None
    ) -> "Spaces":
        """Read and check the spaces of an environment.

        Args:
            env: The environment.
            listed: Whether to number all states in advance, however many there are.
            finite: Whether the spaces must suit a table, which needs finitely many states.
            levels: The user's ``action_levels``.
        """
        pair = spaces_of(env)
        if finite and has_floats(pair[0]):
            raise ValueError(
                f"{env}: the observation space is continuous, and a table needs finitely many "
                f"states; train with the 'network' evaluator, or bin it with "
                "gymnasium.wrappers.DiscretizeObservation"
            )
        try:
            taken = with_levels(pair[1], levels)
            spaces = cls._of_spaces(pair[0], taken, labels_of(env), listed)
        except ValueError as error:
            raise ValueError(f"{env}: {error}") from None
        if finite:
            spaces.actions.require(Use.TABLE)
        spaces._require_few_pairs()
        if spaces.actions.continuous and levels is None:
            warn(
                f"the actions are continuous, so they are put on a grid of "
                f"{spaces.actions.size_in_words}; "
                "action_levels sets it. If they are amounts, gpmd_envs.Quantities needs no grid",
                MethodWarning,
                stacklevel=5,
            )
        if isinstance(pair[0], gym.spaces.Dict) and MASK in pair[0].spaces and not spaces.show_mask:
            spaces.actions.require(Use.MASK_IN_OBSERVATION)
            raise ValueError(
                f"the observation's {MASK!r}, {pair[0][MASK]}, is no mask for {pair[1]}; give it a "
                "flag for each action, or rename it if it is not meant to forbid anything"
            )
        return spaces._in(env)

    @classmethod
    def of_labels(cls, states: Sequence[Hashable], actions: Sequence[Hashable]) -> "Spaces":
        return cls(LabelIndex(states, "state"), LabelActions(actions), (states, actions))

    @classmethod
    def restored(cls, content: State, listed: bool) -> "Spaces":
        if content["spaces"] is None:
            return cls.of_labels(*content["labels"])
        observations, actions = map(build_space, content["spaces"])
        return cls._of_spaces(observations, actions, content["labels"], listed)

    @classmethod
    def _of_spaces(
        cls,
        observed: gym.Space,
        taken: gym.Space,
        labels: tuple[Sequence[Hashable], Sequence[Hashable]] | None,
        listed: bool,
    ) -> "Spaces":
        observations = Index(observed, "observation", math.inf if listed else LARGEST_LISTED)
        if is_window(observed):
            return cls(observations, learned_actions(taken), window_labels=labels)
        return cls(observations, learned_actions(taken), labels)

    def _require_few_pairs(self) -> None:
        actions = max(self.actions.part_sizes)
        log_pairs = self.observations.log_size + math.log(actions)
        listed = not self.observations.continuous and self.actions.supports(Use.TABLE)
        if listed and actions > _MANY_ACTIONS and log_pairs > math.log(_MOST_PAIRS):
            raise ValueError(
                f"{actions:,} actions in each state of {self.observations.space} are too many to "
                f"learn: beyond {_MANY_ACTIONS:,} actions, the limit is {_MOST_PAIRS:,} pairs of a "
                "state and an action. Use fewer actions, or a MultiDiscrete of their components"
            )

    @cached_property
    def axes(self) -> Axes:
        states, actions = self.labels or (self.observations, self.actions)
        index = self.observations
        return Axes(
            states,
            actions,
            index.open,
            index.value,
            naming=self._naming,
            as_row=self.actions.as_row,
        )

    @property
    def _naming(self) -> Naming:
        if isinstance(self.observations, LogStates | RowIndex):
            return Naming.LOGGED
        if self.labels is None:
            return Naming.VALUES
        return Naming.LABELS if self.observations.space is None else Naming.POSITIONS

    @cached_property
    def show_mask(self) -> bool:
        """Whether each observation holds its own action mask."""
        return self.actions.has_mask_in(self.observations.space)

    def state(self) -> State:
        pair = self.observations.space, self.actions.space
        described = None if pair[0] is None else list(map(describe_space, pair))
        return {"spaces": described, "labels": self.labels or self.window_labels}

    def require_window_order(self, source: Axes | None) -> None:
        """For a policy with a memory, check that states and actions have their order from training.

        ``source`` lists the states and actions of the environment that the policy is to be used in.
        The memory of past steps stores each state and action as its index, so it would be misread
        under another order.
        """
        if self.window_labels is None or source is None:
            return
        own = Axes(*self.window_labels, naming=Naming.POSITIONS)
        if source.naming is Naming.POSITIONS and not Matching(own, source).same:
            raise ValueError(
                "a policy with a memory needs the model's states and actions in the same order as "
                f"in training; list the states as {list(own.states)!r:.100}, and the actions as "
                f"{list(own.actions)!r:.100}"
            )

    def attached(self, env: object) -> "Spaces":
        """Return spaces with the same numbering, whose actions have the types that ``env`` takes.

        Raises ``ValueError`` if the environment's spaces have other values.
        """
        theirs = spaces_of(env)
        for space, index in zip(theirs, (self.observations, self.actions), strict=True):
            if not same_values(space, index.space):
                raise ValueError(
                    f"the agent's {index.role} space is {index.space}, but the environment's "
                    f"is {space}"
                )
        self.require_window_order(axes_of_env(env))
        return self.with_actions_like(env, self.actions.space)

    def with_actions_like(self, env: object, space: gym.Space) -> "Spaces":
        """Return these spaces with the actions of ``env``, numbered as those of ``space`` are."""
        return replace(self, actions=learned_actions(spaces_of(env)[1], like=space))._in(env)

    def _in(self, env: object) -> "Spaces":
        masks = mask_function(env, self.actions)
        declared, methods = declares_masks(env, self.actions), declared_methods(env, self.actions)
        return replace(self, masks=masks, declared=declared, methods=methods)


def axes_of_env(env: AnyEnv) -> Axes | None:
    """Return the state and action labels of ``env``, for matching with a policy's labels.

    The result is None if ``env`` has no labels and its action space is not ``Discrete``.
    """
    return axes_to_match(labels_of(env), spaces_of(env)[1])


def axes_to_match(
    labels: tuple[Sequence[Hashable], Sequence[Hashable]] | None, space: gym.Space
) -> Axes | None:
    """Return the result of ``axes_of_env``, given an environment's labels and action space."""
    if labels is not None:
        return Axes(*labels, naming=Naming.POSITIONS)
    if not isinstance(space, gym.spaces.Discrete):
        return None
    actions = range(int(space.start), int(space.start + space.n))
    return Axes((), actions, open=True, naming=Naming.VALUES)


def axes_of_log(log: Log) -> Axes:
    """Return the labels of a log's states and actions.

    If a rule is a function of the observation, it receives each state's column values parsed in the
    same way as ``predict`` parses them.
    """
    edges = None
    if log.action_range and is_number(log.actions[0]):
        least, greatest = log.action_range
        edges = [least, *list(log.bins.values())[-1], greatest]
    return Axes(
        log.states,
        log.actions,
        observe=log.states.observation,
        naming=Naming.LOGGED,
        action_edges=edges,
    )
