"""One way to step single environments, Gymnasium's vector environments and SB3's ``VecEnv``.

Each copy of the environment is a lane. Whatever the autoreset convention, a lane's step comes out
as a transition within one episode, and, apart from it, the start of the next episode if one began.
Observations and masks are frozen at once, because environments may reuse their arrays.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from gpmd_envs.numerics.arrays import Bools
from gpmd_envs.play.masks import by_lane, frozen_mask
from gpmd_envs.play.spaces import Index

Sight = tuple[Hashable, bytes | None]  # An observation's key, and its action mask if there is one.
Transition = tuple[Sight, float, bool, bool]  # ..., reward, terminated, truncated.
Step = tuple[Transition | None, Sight | None]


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


class Lanes(ABC):
    """Steps ``env`` with numbered actions."""

    def __init__(self, env: Any, observations: Index, actions: Index) -> None:
        self.env, self.observations, self.actions = env, observations, actions
        self.infos: Sequence[dict[str, Any]] = ()  # Of the last step, one for each lane.

    @staticmethod
    def of(env: Any, observations: Index, actions: Index) -> "Lanes":
        if isinstance(env, VectorEnv):
            return _Vector(env, observations, actions)
        return (_VecEnv if is_vec_env(env) else Single)(env, observations, actions)

    @abstractmethod
    def reset(self, seed: int) -> list[Sight]: ...

    @abstractmethod
    def step(self, actions: list[int]) -> Sequence[Step]: ...

    def record(
        self, actions: list[int], results: Sequence[Step], episodes: Sequence[tuple[float, int]]
    ) -> dict[str, Any]:
        """The last step as Stable-Baselines3 shows it to callbacks.

        ``episodes`` ends with the return and the length of each one that this step finished.
        """
        taken: list[Any] = [
            transition or (start, 0.0, False, False) for transition, start in results
        ]
        dones = np.array([step[2] or step[3] for step in taken], bool)
        infos = list(self.infos)
        for back, lane in enumerate(np.flatnonzero(dones)[::-1], 1):
            sight, _, terminated, _ = taken[lane]
            more = {
                "terminal_observation": self.observations.value_of(sight[0]),
                "TimeLimit.truncated": not terminated,
            }
            if back <= len(episodes):
                more["episode"] = dict(zip("rl", episodes[-back], strict=True))
            infos[lane] = more | infos[lane]
        shown = ((start or step[0])[0] for step, (_, start) in zip(taken, results, strict=True))
        return {
            "actions": self.actions.stack(actions),
            "new_obs": self.observations.batch(shown),
            "rewards": np.array([step[1] for step in taken], float),
            "dones": dones,
            "infos": infos,
        }

    def _last_sight(self, observation: Any, info: Mapping[str, Any], terminated: bool) -> Sight:
        """The end of an episode whose lane was reset at once: only the info still has its mask."""
        return self._sight(observation, None if terminated else info.get("action_mask"))

    def _sight(self, observation: Any, mask: Any) -> Sight:
        frozen = None if mask is None else frozen_mask(mask, self.actions)
        return self.observations.key(observation), frozen

    def _sights(self, observations: Any, masks: Sequence[Any]) -> list[Sight]:
        each = self.observations.split(observations) or []
        return [self._sight(*pair) for pair in zip(each, masks, strict=True)]


class Single(Lanes):
    def __init__(self, env: gym.Env, observations: Index, actions: Index) -> None:
        super().__init__(env, observations, actions)
        masked = env.has_wrapper_attr("action_masks")
        self._ask = env.get_wrapper_attr("action_masks") if masked else None
        self._numbered = isinstance(observations.space, gym.spaces.Discrete)
        space: Any = actions.space
        numbered = isinstance(space, gym.spaces.Discrete)
        self._action = int(space.start).__add__ if numbered else actions.value

    def reset(self, seed: int | None) -> list[Sight]:
        observation, info = self.env.reset(seed=seed)
        return [self._sight(observation, self._ask() if self._ask else info.get("action_mask"))]

    def step(self, actions: list[int]) -> Sequence[Step]:
        transition = self.advance(actions[0])
        return ((transition, self.reset(None)[0] if transition[2] or transition[3] else None),)

    def advance(self, action: int) -> Transition:
        """One step, with no reset after it."""
        observation, reward, terminated, truncated, info = self.env.step(self._action(action))
        self.infos = (info,)
        mask = None if terminated else self._ask() if self._ask else info.get("action_mask")
        plain = self._numbered and type(observation) is int  # It is its own key, at no call's cost.
        key = observation if plain else self.observations.key(observation)
        if mask is not None:
            mask = frozen_mask(mask, self.actions)
        return (key, mask), reward, terminated, truncated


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
        return self._started(seed=seed)

    def step(self, actions: list[int]) -> Sequence[Step]:
        observations, rewards, terminated, truncated, info = self.env.step(
            self.actions.stack(actions)
        )
        terminated, truncated = np.asarray(terminated), np.asarray(truncated)
        self.infos = infos = self._listed(info)
        over = terminated | truncated
        ended = terminated & (self._mode is not AutoresetMode.SAME_STEP)  # No mask is read there.
        reached = starts = self._seen(observations, infos, ended)
        restarted = over
        if self._mode is AutoresetMode.NEXT_STEP:
            restarted = self._over
        elif self._mode is AutoresetMode.SAME_STEP:
            self.infos = [{**info, **info.get("final_info", {})} for info in infos]
            reached = list(starts)
            for i in np.flatnonzero(over):
                last = infos[i].get("final_info", {})
                reached[i] = self._last_sight(infos[i]["final_obs"], last, terminated[i])
        elif over.any():
            starts = self._started(options={"reset_mask": over})
        self._over = over
        transitions = zip(reached, rewards.tolist(), terminated, truncated, strict=True)
        only_resets = self._mode is AutoresetMode.NEXT_STEP
        return [
            (None if fresh and only_resets else transition, start if fresh else None)
            for transition, start, fresh in zip(transitions, starts, restarted, strict=True)
        ]

    def _started(self, **arguments: Any) -> list[Sight]:
        observations, info = self.env.reset(**arguments)
        return self._seen(observations, self._listed(info), np.zeros_like(self._over))

    def _listed(self, info: Any) -> list[dict[str, Any]]:
        return by_lane(info, self.env.num_envs) if isinstance(info, Mapping) else info

    def _seen(self, observations: Any, infos: list[dict[str, Any]], ended: Bools) -> list[Sight]:
        masks = (
            self._core.call("action_masks") if self._asks else [x.get("action_mask") for x in infos]
        )
        return self._sights(
            observations, [None if e else m for m, e in zip(masks, ended, strict=True)]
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
                last = self._last_sight(info["terminal_observation"], info, not cut)
                steps.append(((last, reward, not cut, cut), sight))
            else:
                steps.append(((sight, reward, False, False), None))
        return steps

    def _seen(self, observations: Any, infos: Sequence[dict[str, Any]]) -> list[Sight]:
        if self._asks:
            return self._sights(observations, self.env.env_method("action_masks"))
        return self._sights(observations, [info.get("action_mask") for info in infos])


def costs_in(names: Sequence[str], info: Mapping[str, Any]) -> list[float]:
    costs = []
    for name in names:
        if name not in info:
            raise ValueError(
                f"a budget needs info[{name!r}] at every step, and a step's info has only "
                f"{list(info)}"
            )
        try:
            costs.append(
                math.nan if isinstance(info[name], str) else float(np.asarray(info[name]).item())
            )
        except (TypeError, ValueError):
            costs.append(math.nan)
        if not math.isfinite(costs[-1]):
            raise ValueError(
                f"the cost info[{name!r}] is {info[name]!r}; it must be a finite number"
            )
    return costs
