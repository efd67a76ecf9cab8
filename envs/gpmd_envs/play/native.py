"""Adapters that pass observations, masks and actions on in the environment's own types.

Observations and actions are not converted to indices, so these adapters work with any space and any
policy.
"""

from collections.abc import Iterable
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from gpmd_envs.play.adapters import (
    AnyEnv,
    EnvAdapter,
    GymVectorEnv,
    SB3VecEnv,
    SingleEnv,
    is_vec_env,
    spaces_of,
)
from gpmd_envs.spaces.actions.base import Actions
from gpmd_envs.spaces.actions.kinds import played_actions
from gpmd_envs.spaces.actions.masks import MASK
from gpmd_envs.spaces.actions.unlisted import UnlistedActions
from gpmd_envs.spaces.actions.values import stacked
from gpmd_envs.spaces.batches import Values
from gpmd_envs.spaces.index import Index


def native_adapter(env: AnyEnv) -> EnvAdapter:
    kind: type[_Native] = _NativeSingle
    if isinstance(env, VectorEnv):
        kind = _NativeVector
    elif is_vec_env(env):
        kind = _NativeVecEnv
    observations, space = spaces_of(env)
    actions = played_actions(space)
    passed = UnlistedActions(space, actions.asked_through)
    adapter = kind(env, _Unnumbered(observations), passed)
    adapter._shows_mask = actions.has_mask_in(observations)
    return adapter


class _Unnumbered(Index):
    """Stands in for an ``Index``, which normally converts observations to hashable keys.

    This class passes each observation on unchanged, so it works with any observation space.
    """

    def __init__(self, space: gym.Space) -> None:
        super().__init__(gym.spaces.Text(1), "observation")
        self._native = space

    def value_of(self, key: Any) -> Any:
        return key

    def batch(self, keys: Iterable[Any]) -> Values:
        return stacked(list(keys), self._native)

    def split(self, batch: Values) -> list[Any]:
        return _rows(batch, self._native)


class _Native(EnvAdapter):
    def _observed(self, value: Any, mask: object) -> Any:
        value = _copied(value)
        return value, value[MASK] if mask is None and self._shows_mask else _copied(mask)


class _NativeSingle(_Native, SingleEnv):
    def __init__(self, env: gym.Env, observations: Index, actions: Actions) -> None:
        super().__init__(env, observations, actions)
        self._action = actions.value


class _NativeVector(_Native, GymVectorEnv):
    pass


class _NativeVecEnv(_Native, SB3VecEnv):
    pass


def _rows(batch: Values, space: gym.Space) -> list[Any]:
    if isinstance(space, gym.spaces.Dict):
        columns = [_rows(batch[name], part) for name, part in space.items()]
        return [dict(zip(space, row, strict=True)) for row in zip(*columns, strict=True)]
    if isinstance(space, gym.spaces.Tuple):
        return list(zip(*map(_rows, batch, space), strict=True))
    return list(batch)


def _copied(value: object) -> Any:
    """Copy ``value`` if it is mutable, because the environment may reuse its memory."""
    if isinstance(value, np.ndarray):
        return value.copy()
    return deepcopy(value) if isinstance(value, (dict, list, tuple, set)) else value
