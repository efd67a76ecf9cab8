"""One way to step single environments, Gymnasium's vector environments and SB3's ``VecEnv``.

Each copy of the environment is a lane. Whatever the autoreset convention, a lane's step comes out
as a transition within one episode, and, apart from it, the start of the next episode if one began.
Observations and masks are frozen at once, because environments may reuse their arrays.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from gpmd_envs.play.spaces import Index

Sight = tuple[Hashable, bytes | None]  # An observation's key, and its action mask if there is one.
Transition = tuple[Sight, float, bool, bool]  # ..., reward, terminated, truncated.
Step = tuple[Transition | None, Sight | None]
_FLAGS = bytes(map(bool, range(256)))


def spaces_of(env: Any) -> tuple[gym.Space, gym.Space]:
    """The observation and action spaces of one lane."""
    if isinstance(env, VectorEnv):
        return env.single_observation_space, env.single_action_space
    if not (isinstance(env, gym.Env) or is_vec_env(env)):
        raise TypeError(
            f"env must be a Gymnasium environment, a vector environment or an id, got "
            f"{type(env).__name__} (wrap a TabularMDP in TabularEnv)"
        )
    return env.observation_space, env.action_space


def is_vec_env(env: Any) -> bool:
    """Whether ``env`` is Stable-Baselines3's kind, found out without importing it."""
    return hasattr(type(env), "env_method") and hasattr(type(env), "step_wait")


def frozen_mask(mask: Any, actions: Index) -> bytes:
    """One byte an action. sb3-contrib's and Gymnasium's masks for each part are multiplied out."""
    if isinstance(mask, np.ndarray) and mask.size == len(actions):
        return mask.astype(bool).tobytes()
    flat = np.hstack(list(mask)).astype(bool)
    if flat.size == len(actions):
        return flat.tobytes()
    sizes = [digit + 1 for digit in actions.digits(actions.key_at(len(actions) - 1))]
    if flat.size != sum(sizes):
        raise ValueError(f"an action mask has {flat.size} entries for {len(actions)} actions")
    parts = np.split(flat, np.cumsum(sizes)[:-1])
    return np.all(np.meshgrid(*parts, indexing="ij"), axis=0).tobytes()


class Lanes(ABC):
    """Steps ``env`` with numbered actions."""

    def __init__(self, env: Any, observations: Index, actions: Index) -> None:
        self.env, self.observations, self.actions = env, observations, actions
        self.infos: Any = None  # As the last step gave them.

    @staticmethod
    def of(env: Any, observations: Index, actions: Index) -> "Lanes":
        if isinstance(env, VectorEnv):
            return _Vector(env, observations, actions)
        return (_VecEnv if is_vec_env(env) else _Single)(env, observations, actions)

    @abstractmethod
    def reset(self, seed: int) -> list[Sight]: ...

    @abstractmethod
    def step(self, actions: list[int]) -> Sequence[Step]: ...

    def _sight(self, observation: Any, mask: Any) -> Sight:
        frozen = None if mask is None else frozen_mask(mask, self.actions)
        return self.observations.key(observation), frozen

    def _sights(self, observations: Any, masks: Sequence[Any]) -> list[Sight]:
        each = self.observations.split(observations) or []
        return [self._sight(*pair) for pair in zip(each, masks, strict=True)]


class _Single(Lanes):
    def __init__(self, env: gym.Env, observations: Index, actions: Index) -> None:
        super().__init__(env, observations, actions)
        masked = env.has_wrapper_attr("action_masks")
        self._ask = env.get_wrapper_attr("action_masks") if masked else None
        self._numbered = isinstance(observations.space, gym.spaces.Discrete)
        self._n_actions = len(actions)
        immutable = isinstance(actions.space, gym.spaces.Discrete)
        self._action = cache(actions.value) if immutable else actions.value

    def reset(self, seed: int | None) -> list[Sight]:
        observation, info = self.env.reset(seed=seed)
        return [self._sight(observation, self._ask() if self._ask else info.get("action_mask"))]

    def step(self, actions: list[int]) -> Sequence[Step]:
        observation, reward, terminated, truncated, info = self.env.step(self._action(actions[0]))
        self.infos = [info]
        mask = None if terminated else self._ask() if self._ask else info.get("action_mask")
        # This runs for every step, so the commonest cases make no calls: an int is its own key,
        # and a mask may have one byte an action already.
        plain = self._numbered and type(observation) is int
        key = observation if plain else self.observations.key(observation)
        if mask is not None:
            as_bytes = type(mask) is np.ndarray and mask.nbytes == mask.size == self._n_actions
            mask = mask.tobytes().translate(_FLAGS) if as_bytes else frozen_mask(mask, self.actions)
        transition = (key, mask), reward, terminated, truncated
        return ((transition, self.reset(None)[0] if terminated or truncated else None),)


class _Vector(Lanes):
    def __init__(self, env: VectorEnv, observations: Index, actions: Index) -> None:
        super().__init__(env, observations, actions)
        # Copies of one class share its metadata, so the instance's own attribute is safer.
        declared = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._mode = AutoresetMode(getattr(env.unwrapped, "autoreset_mode", declared))
        self._core: Any = env.unwrapped
        self._asks = hasattr(self._core, "call") and all(
            self._core.call("has_wrapper_attr", "action_masks")
        )

    def reset(self, seed: int) -> list[Sight]:
        self._over = np.zeros(self.env.num_envs, bool)
        return self._seen(*self.env.reset(seed=seed))

    def step(self, actions: list[int]) -> Sequence[Step]:
        observations, rewards, terminated, truncated, info = self.env.step(
            self.actions.stack(actions)
        )
        self.infos, over = info, terminated | truncated
        reached = starts = self._seen(observations, info)
        restarted = over
        if self._mode is AutoresetMode.NEXT_STEP:
            restarted = self._over
        elif self._mode is AutoresetMode.SAME_STEP:
            reached = [
                self._sight(info["final_obs"][i], None) if over[i] else sight
                for i, sight in enumerate(starts)
            ]
        elif over.any():
            starts = self._seen(*self.env.reset(options={"reset_mask": over}))
        self._over = over
        transitions = zip(reached, rewards.tolist(), terminated, truncated, strict=True)
        only_resets = self._mode is AutoresetMode.NEXT_STEP
        return [
            (None if fresh and only_resets else transition, start if fresh else None)
            for transition, start, fresh in zip(transitions, starts, restarted, strict=True)
        ]

    def _seen(self, observations: Any, info: dict[str, Any]) -> list[Sight]:
        lanes = range(self.env.num_envs)
        if self._asks:
            return self._sights(observations, self._core.call("action_masks"))
        given = info.get("_action_mask", ["action_mask" in info for _ in lanes])
        return self._sights(
            observations, [info["action_mask"][i] if given[i] else None for i in lanes]
        )


class _VecEnv(Lanes):
    def reset(self, seed: int) -> list[Sight]:
        self._asks = self.env.has_attr("action_masks")
        self.env.seed(seed)
        return self._seen(self.env.reset(), self.env.unwrapped.reset_infos)

    def step(self, actions: list[int]) -> Sequence[Step]:
        batch = self.actions.stack(actions)
        if isinstance(batch, tuple | dict):  # A VecEnv hands out its actions by position.
            batch = [self.actions.value(action) for action in actions]
        observations, rewards, over, infos = self.env.step(batch)
        self.infos, resets = infos, self.env.unwrapped.reset_infos
        sights = self._seen(
            observations, [resets[i] if over[i] else x for i, x in enumerate(infos)]
        )
        steps: list[Step] = []
        for sight, reward, ended, info in zip(sights, rewards.tolist(), over, infos, strict=True):
            if ended:
                cut = info.get("TimeLimit.truncated", False)
                last = self._sight(info["terminal_observation"], None)
                steps.append(((last, reward, not cut, cut), sight))
            else:
                steps.append(((sight, reward, False, False), None))
        return steps

    def _seen(self, observations: Any, infos: Sequence[dict[str, Any]]) -> list[Sight]:
        if self._asks:
            return self._sights(observations, self.env.env_method("action_masks"))
        return self._sights(observations, [info.get("action_mask") for info in infos])
