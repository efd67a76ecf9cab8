"""Checks that an action from the user's code is in its space, and casts it to the right dtypes."""

from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from gpmd_envs.numerics.arrays import Array
from gpmd_envs.spaces.batches import Values


def fitted(action: object, space: gym.Space, whose: str) -> Any:
    """Cast ``action`` to the dtypes of ``space``, or raise ``ValueError`` if it is outside.

    ``whose`` begins the error message, as in "the baseline's".
    """
    try:
        return _converted(action, space)
    except (TypeError, ValueError, LookupError, OverflowError):
        raise outside(action, space, whose) from None


def fitted_batch(actions: Iterable[object], space: gym.Space, whose: str) -> Values:
    """Like ``fitted``, but takes a sequence of actions and returns a batch."""
    if isinstance(space, gym.spaces.Discrete):
        array = _numbers(actions)
        if array is not None:
            places = array - space.start
            if ((places >= 0) & (places < space.n) & (places % 1 == 0)).all():
                return array.astype(space.dtype)
    return stacked([fitted(action, space, whose) for action in actions], space)


def stacked(values: list[Any], space: gym.Space) -> Values:
    """A batch of values that are known to be in ``space``."""
    empty: Any = create_empty_array(space, len(values))
    return concatenate(space, values, empty)


def outside(action: object, space: gym.Space, whose: str) -> ValueError:
    """The error for an action that is not in its space."""
    message = f"{whose} action {action!r:.80} is not in the action space, {space}"
    if isinstance(action, tuple) and len(action) == 2 and action[1] is None:
        message += "; predict returns (action, state), so return predict(observation)[0]"
    return ValueError(message)


def _numbers(actions: object) -> Array | None:
    """Return the actions as a flat numeric array, or None if they are not all scalars."""
    try:
        array = np.asarray(actions)
    except ValueError:
        return None
    return array.ravel() if array.dtype.kind in "biuf" and array.size == len(array) else None


def _converted(action: Any, space: Any) -> Any:
    if isinstance(space, gym.spaces.Discrete):
        number = action if type(action) is int else np.asarray(action).item()
        if number == int(number) and space.start <= number < space.start + space.n:
            return int(number)
    elif isinstance(space, gym.spaces.Dict):
        if len(action) == len(space):
            return {name: _converted(action[name], part) for name, part in space.items()}
    elif isinstance(space, gym.spaces.Tuple):
        return tuple(_converted(*each) for each in zip(action, space, strict=True))
    elif space.shape is None:
        if action in space:
            return action
    else:
        value = np.reshape(action, space.shape).astype(space.dtype)
        exact = value.dtype.kind == "f" or np.array_equal(value.ravel(), np.ravel(action))
        if exact and value in space:
            return value
    raise ValueError
