"""Carries a policy's memory from one call to the next, as the ``state`` of ``predict``."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from gpmd_envs.play import windows
from gpmd_envs.spaces.batches import Values, size_of
from gpmd_envs.spaces.index import Index


def windows_for(
    space: Any, observation: object, state: Any, episode_start: ArrayLike | None
) -> tuple[Values, bool]:
    """Return a batch of memory windows, and whether ``observation`` was a batch.

    A window holds the newest observation, with the last few observations and actions before it.

    Args:
        space: The Gymnasium space of the windows.
        observation: The newest observation, or a batch of them.
        state: The memory that ``state_after`` returned, or None on the first call.
        episode_start: For each observation, whether it begins an episode.
    """
    own = space[windows.NEWEST]
    index = Index(own, "observation")
    values = index.split(observation)
    # This raises an error if the observation does not fit the space.
    index.key(observation if values is None else values[0])
    newest = windows.as_batch(own, observation)
    if state is None:
        return windows.first_windows(space, newest), values is not None
    if not (isinstance(state, tuple) and len(state) == 2 and size_of(state) == size_of(newest)):
        raise ValueError(
            "state must be what the last call of predict returned, for as many observations; give "
            "None at the start of an episode"
        )
    batch = dict(zip(space, (newest, *state), strict=True))
    if episode_start is not None and np.any(episode_start):
        batch = windows.restarted(space, batch, np.asarray(episode_start, bool))
    return batch, values is not None


def state_after(space: gym.Space, batch: Values, actions: Values) -> tuple[Values, Values]:
    """Return the memory for the next call: the past observations and the past actions."""
    following = windows.next_windows(space, batch, actions, None)
    return following[windows.PAST_OBSERVATIONS], following[windows.PAST_ACTIONS]
