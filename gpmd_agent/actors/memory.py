"""Gives an actor a memory of its last steps."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.actors.base import Actor, ActorWrapper, Query, Seen, Stage
from gpmd_agent.policies.memory import state_after, windows_for
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.play.windows import is_window
from gpmd_envs.simulation.batches import StateBatch
from gpmd_envs.spaces.actions.masks import shown_masks
from gpmd_envs.spaces.batches import Rows, Values, batch_of


class MemoryActor(ActorWrapper):
    """Shows ``inner`` a window of each episode's last observations and actions.

    Args:
        inner: An actor whose observations are windows.
        space: The space of those windows.
    """

    def __init__(self, inner: Actor, space: gym.Space) -> None:
        super().__init__(inner)
        self.space = space
        # Each episode's last observations and actions, which the next windows will include.
        self._past: Any = None
        # Whether the observations that this actor receives already include the past steps.
        self._gets_windows = False

    def enter(self, stage: Stage) -> None:
        super().enter(stage)
        self._gets_windows = is_window(stage.observation_space)

    def act(self, seen: Sequence[Seen], ages: Sequence[int]) -> list[Any]:
        if self._gets_windows:
            return self.inner.act(seen, ages)
        observations, masks = zip(*seen, strict=True)
        windows = self._windows(batch_of(observations), np.array(ages))
        actions = self.inner.act(list(zip(Rows(windows), masks, strict=True)), ages)
        self._past = state_after(self.space, windows, batch_of(actions))
        return actions

    def act_on_batch(self, states: StateBatch, ages: Ints) -> Values:
        if self._gets_windows:
            return self.inner.act_on_batch(states, ages)
        windows = self._windows(states.values, ages)
        masks = states.masks
        if masks is None and shown_masks(states.values) is not None:
            each = self.actions.each_mask_bytes(shown_masks(states.values), len(ages))
            masks = self.actions.stacked_masks(each)
        actions = self.inner.act_on_batch(StateBatch(windows, masks), ages)
        self._past = state_after(self.space, windows, actions)
        return actions

    def sample(self, query: Query, t: int = 0) -> Floats:
        self._require_windows(query)
        return super().sample(query, t)

    def distribution(self, query: Query, t: int = 0) -> Floats:
        self._require_windows(query)
        return super().distribution(query, t)

    def _windows(self, observations: Values, ages: Ints) -> Values:
        past = self._past if ages.any() else None
        return windows_for(self.space, observations, past, ages == 0)[0]

    def _require_windows(self, query: Query) -> None:
        if not self._gets_windows:
            raise ValueError(
                f"a policy's memory cannot be kept in {query.name}; {query.remedy_for_memory}"
            )
