"""A policy's memory, which is a window of its last observations and actions.

A window is itself an observation. It is a dict that holds the newest observation, an array of past
observations and an array of past actions. Both arrays have the most recent entry first. At the
start of an episode, the past observations repeat the first observation, and the past actions hold a
placeholder for "no action".
"""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from gpmd_envs.numerics.arrays import Array, Bools
from gpmd_envs.spaces.batches import Values

NEWEST = "observation"
PAST_OBSERVATIONS = "past_observations"
PAST_ACTIONS = "past_actions"


def window_space(observations: gym.Space, actions: gym.Space, length: int) -> spaces.Dict:
    past_actions = _repeated(actions, length)
    if isinstance(actions, spaces.Discrete):  # The value start − 1 stands for "no action".
        counts = np.full(length, actions.n + 1)
        past_actions = spaces.MultiDiscrete(counts, start=np.full(length, actions.start - 1))
    return spaces.Dict(
        [
            (NEWEST, observations),
            (PAST_OBSERVATIONS, _repeated(observations, length)),
            (PAST_ACTIONS, past_actions),
        ]
    )


def _repeated(space: gym.Space, length: int) -> gym.Space:
    """Return the space of ``length`` values of ``space``, with each ``Dict``'s keys in their order.

    Gymnasium's ``batch_space`` sorts the keys. When a network's inputs are built, each part of the
    newest observation is matched with the same part of the past observations by position, so the
    two orders must agree.
    """
    if isinstance(space, spaces.Dict):
        return spaces.Dict([(key, _repeated(part, length)) for key, part in space.items()])
    if isinstance(space, spaces.Tuple):
        return spaces.Tuple(_repeated(part, length) for part in space)
    return batch_space(space, length)


def is_window(value: object) -> bool:
    """Whether ``value`` is a memory window, a batch of such windows, or a space of them.

    A window is a dict of the newest observation and the last few observations and actions.
    """
    parts = value.spaces if isinstance(value, spaces.Dict) else value
    return isinstance(parts, dict) and PAST_ACTIONS in parts and PAST_OBSERVATIONS in parts


def newest(value: Any) -> Any:
    """Return the newest observation of a memory window. Rules and baselines see only that.

    ``value`` may be a space, an observation or a batch. If it is not a window, it is returned
    unchanged.
    """
    return value[NEWEST] if is_window(value) else value


def length_of(space: Any) -> int:
    """Return the number of past steps in the windows of ``space``, or 0 if it has no windows."""
    if not is_window(space):
        return 0
    part = space[PAST_ACTIONS]
    while isinstance(part, spaces.Dict | spaces.Tuple):
        part = next(iter(part.values() if isinstance(part, spaces.Dict) else part))
    return part.shape[0]


def first_windows(space: Any, observations: Values) -> dict[str, Values]:
    """Return a batch of memory windows for episodes that begin with ``observations``.

    The past observations repeat the first observation, and the past actions are placeholders.
    """
    length = length_of(space)
    past = _by_part(
        space[PAST_OBSERVATIONS],
        lambda part, x: np.repeat(np.asarray(x, part.dtype)[:, None], length, axis=1),
        observations,
    )
    count = len(_first_array(past))
    actions = _by_part(space[PAST_ACTIONS], lambda part: _no_action(part)[None].repeat(count, 0))
    return {NEWEST: observations, PAST_OBSERVATIONS: past, PAST_ACTIONS: actions}


def next_windows(
    space: Any, windows: Values, actions: Values, observations: Values
) -> dict[str, Values]:
    """Shift each memory window by one step, in which ``actions`` led to ``observations``."""

    def pushed(part: gym.Space, past: Array, latest: ArrayLike) -> Array:
        latest = np.asarray(latest, part.dtype).reshape(past[:, :1].shape)
        return np.concatenate([latest, past[:, :-1]], axis=1)

    seen = _by_part(space[PAST_OBSERVATIONS], pushed, windows[PAST_OBSERVATIONS], windows[NEWEST])
    taken = _by_part(space[PAST_ACTIONS], pushed, windows[PAST_ACTIONS], actions)
    return {NEWEST: observations, PAST_OBSERVATIONS: seen, PAST_ACTIONS: taken}


def restarted(space: Any, windows: Values, starts: Bools) -> dict[str, Values]:
    """Return the batch of windows, with the history reset wherever ``starts`` is true."""

    def chosen(part: gym.Space, fresh: Array, old: Array) -> Array:
        return np.where(np.reshape(starts, (-1, *[1] * (np.ndim(old) - 1))), fresh, old)

    return _by_part(space, chosen, first_windows(space, windows[NEWEST]), windows)


def as_batch(space: gym.Space, value: object) -> Values:
    """Copy one value or a batch of values into a batch with the dtypes of ``space``."""
    return _by_part(space, lambda part, x: np.array(x, part.dtype).reshape(-1, *part.shape), value)


def first_of(space: gym.Space, batch: Values) -> Any:
    return _by_part(space, lambda part, x: x[0].copy(), batch)


def _by_part(space: gym.Space, function: Callable[..., Any], *values: Values) -> Values:
    """Call ``function(part, ...)`` for each leaf space, with the matching part of each value.

    The results are returned in the layout of ``space``.
    """
    if isinstance(space, spaces.Dict):
        return {k: _by_part(part, function, *(x[k] for x in values)) for k, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(
            _by_part(part, function, *own) for part, *own in zip(space, *values, strict=True)
        )
    if space.shape is None:
        raise ValueError(
            f"memory= cannot keep a history of values from the space {space}; use another space, "
            "or give memory=0"
        )
    return function(space, *values)


def _first_array(batch: Values) -> Array:
    while isinstance(batch, dict | tuple):
        batch = next(iter(batch.values() if isinstance(batch, dict) else batch))
    return batch


def _no_action(space: Any) -> Any:
    if isinstance(space, spaces.Box):
        return np.clip(0, space.low, space.high).astype(space.dtype)
    return space.start
