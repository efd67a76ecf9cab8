"""Adapters that pass observations, masks and actions on in the environment's own types.

Nothing is numbered, so the spaces may be of any kind, and so may the policy.
"""

from collections.abc import Iterable
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array

from gpmd_envs.play.adapters import (
    AnyEnv,
    EnvAdapter,
    GymVectorEnv,
    Observation,
    SB3VecEnv,
    SingleEnv,
    is_vec_env,
    spaces_of,
)
from gpmd_envs.play.components import action_index
from gpmd_envs.play.masks import MASK, has_mask
from gpmd_envs.play.spaces import Index


def native_adapter(env: AnyEnv) -> EnvAdapter:
    kind: type[_Native] = _NativeSingle
    if isinstance(env, VectorEnv):
        kind = _NativeVector
    elif is_vec_env(env):
        kind = _NativeVecEnv
    observations, actions = spaces_of(env)
    adapter = kind(env, _Unnumbered(observations), _Unnumbered(actions))
    if isinstance(observations, gym.spaces.Dict) and MASK in observations.spaces:
        adapter._shows_mask = has_mask(observations, action_index(actions))
    return adapter


class _Unnumbered(Index):
    """Stands in for the index of a space: each value is its own number."""

    def __init__(self, space: gym.Space) -> None:
        super().__init__(gym.spaces.Text(1), "observation")
        self._native = space

    def value(self, number: Any) -> Any:
        return number

    def stack(self, numbers: Iterable[Any]) -> Any:
        values = list(numbers)
        empty: Any = create_empty_array(self._native, len(values))
        return concatenate(self._native, values, empty)

    def split(self, batch: Any) -> list[Any]:
        return _rows(batch, self._native)


class _Native(EnvAdapter):
    def describe(self, observation: Observation, action: object) -> str:
        return f"state {observation[0]!r:.100}, action {action!r}"

    def _observed(self, value: Any, mask: Any) -> Any:
        value = _copied(value)
        return value, value[MASK] if mask is None and self._shows_mask else _copied(mask)


class _NativeSingle(_Native, SingleEnv):
    pass


class _NativeVector(_Native, GymVectorEnv):
    pass


class _NativeVecEnv(_Native, SB3VecEnv):
    pass


def _rows(batch: Any, space: gym.Space) -> list[Any]:
    if isinstance(space, gym.spaces.Dict):
        columns = [_rows(batch[name], part) for name, part in space.items()]
        return [dict(zip(space, row, strict=True)) for row in zip(*columns, strict=True)]
    if isinstance(space, gym.spaces.Tuple):
        return list(zip(*map(_rows, batch, space), strict=True))
    return list(batch)


def _copied(value: object) -> Any:
    """A value that shares no memory with one that the environment may reuse."""
    if isinstance(value, np.ndarray):
        return value.copy()
    return deepcopy(value) if isinstance(value, dict | list | tuple | set) else value
