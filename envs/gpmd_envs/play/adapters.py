"""One interface to single environments, Gymnasium's vector environments and SB3's ``VecEnv``.

Whatever the autoreset convention, a step of a sub-environment is reported in two separate parts:
the step's result within one episode, and the first observation of the next episode if a new episode
began. Observations and masks are copied at once, because environments may reuse their arrays.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Union

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from gpmd_envs.files.canonical import as_label
from gpmd_envs.numerics.arrays import Bools
from gpmd_envs.play.step_results import (
    as_reward,
    explain_unpacking,
    refuse_old_gym,
    reset_of,
    wrong_step,
)
from gpmd_envs.spaces.actions.base import Actions
from gpmd_envs.spaces.actions.masks import (
    LIMITS_METHOD,
    MASK,
    MASKS_METHOD,
    Restrictions,
    unbatched,
)
from gpmd_envs.spaces.batches import Values
from gpmd_envs.spaces.index import Index
from gpmd_envs.spaces.naming import state_in_words

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv

# The environments that an agent can learn in. Stable-Baselines3's VecEnv is named in a string,
# because that package is never imported at run time.
AnyEnv = Union[gym.Env, VectorEnv, "VecEnv"]
# A hashable copy of an observation (its key in an ``Index``), and its action mask as bytes, or None
# if it has no mask.
Observation = tuple[Hashable, bytes | None]
# The next observation, the reward, terminated and truncated.
StepResult = tuple[Observation, float, bool, bool]
# A step's result, and the first observation of a new episode. The result is None if the step only
# reset the environment. The observation is None unless a new episode began.
AutoresetStep = tuple[StepResult | None, Observation | None]


def spaces_of(env: AnyEnv) -> tuple[gym.Space, gym.Space]:
    """The observation and action spaces of one sub-environment."""
    if isinstance(env, VectorEnv):
        return env.single_observation_space, env.single_action_space
    if not (isinstance(env, gym.Env) or is_vec_env(env)):
        refuse_old_gym(env, "environment")
        raise TypeError(
            f"env must be a Gymnasium environment, a vector environment or an id, got "
            f"{type(env).__name__} (wrap a TabularMDP in TabularEnv)"
        )
    refuse_old_gym(env.observation_space, "observation space")
    refuse_old_gym(env.action_space, "action space")
    return env.observation_space, env.action_space


def is_vec_env(env: object) -> bool:
    """Whether ``env`` is a Stable-Baselines3 ``VecEnv``, tested without importing that package."""
    return hasattr(type(env), "env_method") and hasattr(type(env), "step_wait")


def is_vector(env: object) -> bool:
    return isinstance(env, VectorEnv) or is_vec_env(env)


class EnvAdapter(ABC):
    """Steps ``env``, whatever kind of environment it is.

    Each action is given in the form that a learner stores, such as an index. ``actions`` converts
    it to the value that the environment takes.
    """

    def __init__(self, env: Any, observations: Index, actions: Actions) -> None:
        self.env = env
        self.observations = observations
        self.actions = actions
        self.infos: Sequence[dict[str, Any]] = ()  # The last step's info for each sub-environment.
        self._shows_mask = actions.has_mask_in(observations.space)

    @staticmethod
    def of(env: AnyEnv, observations: Index, actions: Actions) -> "EnvAdapter":
        if isinstance(env, VectorEnv):
            return GymVectorEnv(env, observations, actions)
        return (SB3VecEnv if is_vec_env(env) else SingleEnv)(env, observations, actions)

    def describe(self, observation: Observation, action: int) -> str:
        """Describe a state and an action for an error message."""
        state = as_label(self.observations.value_of(observation[0]))
        return f"state {state!r:.100}, action {as_label(self.actions.value(action))!r}"

    @abstractmethod
    def reset(self, seed: int | None) -> list[Observation]: ...

    @abstractmethod
    def step(self, actions: list[int]) -> Sequence[AutoresetStep]: ...

    def callback_locals(
        self,
        actions: list[int],
        results: Sequence[AutoresetStep],
        episodes: Sequence[tuple[float, int]],
    ) -> dict[str, Any]:
        """Return the last step as the ``locals`` that Stable-Baselines3 gives to callbacks.

        ``episodes`` holds the return and the length of finished episodes. Its last entries must be
        the episodes that this step finished.
        """
        taken: list[Any] = [result or (start, 0.0, False, False) for result, start in results]
        dones = np.array([step[2] or step[3] for step in taken], bool)
        infos = list(self.infos)
        for back, i in enumerate(np.flatnonzero(dones)[::-1], 1):
            (key, _), _, terminated, _ = taken[i]
            more = {
                "terminal_observation": self.observations.value_of(key),
                "TimeLimit.truncated": not terminated,
            }
            if back <= len(episodes):
                more["episode"] = dict(zip("rl", episodes[-back], strict=True))
            infos[i] = more | infos[i]
        shown = ((start or step[0])[0] for step, (_, start) in zip(taken, results, strict=True))
        return {
            "actions": self.actions.stack(actions),
            "new_obs": self.observations.batch(shown),
            "rewards": np.array([step[1] for step in taken], float),
            "dones": dones,
            "infos": infos,
        }

    def _last_observed(
        self, value: object, info: Mapping[str, Any], terminated: bool
    ) -> Observation:
        """Return the final observation of an episode whose environment was reset in the same step.

        The environment's mask method already describes the new episode, so the mask of the final
        observation is read from ``info``.
        """
        return self._observed(value, None if terminated else info.get("action_mask"))

    def _observed(self, value: Any, mask: object) -> Observation:
        key = self.observations.key(value)
        mask = value[MASK] if mask is None and self._shows_mask else mask
        if mask is None:
            return key, None
        return key, self.actions.mask_bytes(mask, lambda _: state_in_words(value))

    def _each_observed(self, batch: Values, masks: Sequence[object]) -> list[Observation]:
        values = self.observations.split(batch) or []
        return [self._observed(*pair) for pair in zip(values, masks, strict=True)]


class SingleEnv(EnvAdapter):
    def __init__(self, env: gym.Env, observations: Index, actions: Actions) -> None:
        super().__init__(env, observations, actions)
        self._action_masks = self._method(MASKS_METHOD)
        self._action_limits = self._method(LIMITS_METHOD)
        self._numbered = isinstance(observations.space, gym.spaces.Discrete)
        space: Any = actions.space
        numbered = isinstance(space, gym.spaces.Discrete)
        self._action = int(space.start).__add__ if numbered else actions.value

    def use(self, env: gym.Env) -> None:
        """Step ``env`` from now on. It must be a copy of the previous environment."""
        self.env = env
        if self._action_masks:
            self._action_masks = env.get_wrapper_attr(MASKS_METHOD)
        if self._action_limits:
            self._action_limits = env.get_wrapper_attr(LIMITS_METHOD)

    def _method(self, name: str) -> Callable[[], Any] | None:
        is_asked = name in self.actions.asked_through and self.env.has_wrapper_attr(name)
        return self.env.get_wrapper_attr(name) if is_asked else None

    def reset(self, seed: int | None) -> list[Observation]:
        value, info = reset_of(self.env, seed)
        return [self._observed(value, self._mask(info))]

    def _mask(self, info: Mapping[str, Any]) -> Any:
        mask = self._action_masks() if self._action_masks else info.get(MASK)
        return Restrictions(self._action_limits(), mask) if self._action_limits else mask

    def step(self, actions: list[int]) -> Sequence[AutoresetStep]:
        result = self.advance(actions[0])
        return ((result, self.reset(None)[0] if result[2] or result[3] else None),)

    def step_without_reset(self, actions: list[int]) -> Sequence[AutoresetStep]:
        return ((self.advance(actions[0]), None),)

    def advance(self, action: int) -> StepResult:
        try:
            result = self.env.step(self._action(action))
        except (ValueError, gym.error.Error) as error:
            explain_unpacking(error)
            raise
        if len(result) != 5:
            raise wrong_step(len(result))
        value, reward, terminated, truncated, info = result
        reward = float(reward) if isinstance(reward, (int, float)) else as_reward(reward)
        self.infos = (info,)
        mask = None if terminated else self._mask(info)
        # An int observation is its own key, so two function calls can be skipped.
        if self._numbered and type(value) is int:
            mask = None if mask is None else self.actions.mask_bytes(mask)
            return (value, mask), reward, terminated, truncated
        return self._observed(value, mask), reward, bool(terminated), bool(truncated)


class GymVectorEnv(EnvAdapter):
    def __init__(self, env: VectorEnv, observations: Index, actions: Actions) -> None:
        super().__init__(env, observations, actions)
        # All instances of a vector environment class share one metadata dict, so another instance
        # may have overwritten the mode there. The instance's own ``autoreset_mode`` is therefore
        # preferred.
        declared = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._mode = AutoresetMode(getattr(env.unwrapped, "autoreset_mode", declared))
        self._core: Any = env.unwrapped
        self._methods = [
            name
            for name in actions.asked_through
            if hasattr(self._core, "call") and all(self._core.call("has_wrapper_attr", name))
        ]

    def reset(self, seed: int | None) -> list[Observation]:
        self._over = np.zeros(self.env.num_envs, bool)
        return self._started(seed=seed)

    def step(self, actions: list[int]) -> Sequence[AutoresetStep]:
        batch, rewards, terminated, truncated, info = self.env.step(self.actions.stack(actions))
        terminated = np.asarray(terminated)
        truncated = np.asarray(truncated)
        self.infos = infos = self._listed(info)
        over = terminated | truncated
        # Flag the sub-environments whose entry in ``batch`` is a terminal observation. Their masks
        # are ignored. In SAME_STEP mode, ``batch`` already holds the next episode's first
        # observation.
        ended = terminated & (self._mode is not AutoresetMode.SAME_STEP)
        reached = starts = self._with_masks(batch, infos, ended)
        restarted = over
        if self._mode is AutoresetMode.NEXT_STEP:
            restarted = self._over
        elif self._mode is AutoresetMode.SAME_STEP:
            self.infos = [{**info, **info.get("final_info", {})} for info in infos]
            reached = list(starts)
            for i in np.flatnonzero(over):
                last = infos[i].get("final_info", {})
                reached[i] = self._last_observed(infos[i]["final_obs"], last, terminated[i])
        elif over.any():
            starts = self._started(options={"reset_mask": over})
        self._over = over
        results = zip(reached, map(as_reward, rewards), terminated, truncated, strict=True)
        only_resets = self._mode is AutoresetMode.NEXT_STEP
        return [
            (None if began and only_resets else result, start if began else None)
            for result, start, began in zip(results, starts, restarted, strict=True)
        ]

    def _started(self, **arguments: Any) -> list[Observation]:
        batch, info = self.env.reset(**arguments)
        return self._with_masks(batch, self._listed(info), np.zeros_like(self._over))

    def _listed(self, info: Any) -> list[dict[str, Any]]:
        return unbatched(info, self.env.num_envs) if isinstance(info, Mapping) else info

    def _with_masks(
        self, batch: Values, infos: list[dict[str, Any]], ended: Bools
    ) -> list[Observation]:
        masks = _each_mask({name: self._core.call(name) for name in self._methods}, infos)
        masks = [None if over else mask for mask, over in zip(masks, ended, strict=True)]
        return self._each_observed(batch, masks)


class SB3VecEnv(EnvAdapter):
    def reset(self, seed: int | None) -> list[Observation]:
        self._methods = list(filter(self.env.has_attr, self.actions.asked_through))
        self.env.seed(seed)
        return self._with_masks(self.env.reset(), self.env.unwrapped.reset_infos)

    def step(self, actions: list[int]) -> Sequence[AutoresetStep]:
        sent = self.actions.stack(actions)
        if isinstance(sent, tuple | dict):  # A VecEnv needs one action for each sub-environment.
            sent = [self.actions.value(action) for action in actions]
        batch, rewards, over, infos = self.env.step(sent)
        self.infos = infos
        resets = self.env.unwrapped.reset_infos
        shown = self._with_masks(batch, [resets[i] if over[i] else x for i, x in enumerate(infos)])
        steps: list[AutoresetStep] = []
        for observed, reward, ended, info in zip(
            shown, map(as_reward, rewards), over, infos, strict=True
        ):
            if ended:
                truncated = info.get("TimeLimit.truncated", False)
                last = self._last_observed(info["terminal_observation"], info, not truncated)
                steps.append(((last, reward, not truncated, truncated), observed))
            else:
                steps.append(((observed, reward, False, False), None))
        return steps

    def _with_masks(self, batch: Values, infos: Sequence[dict[str, Any]]) -> list[Observation]:
        answers = {name: self.env.env_method(name) for name in self._methods}
        return self._each_observed(batch, _each_mask(answers, infos))


def _each_mask(answers: Mapping[str, Any], infos: Sequence[Mapping[str, Any]]) -> Sequence[Any]:
    """Return the mask of each sub-environment.

    ``answers`` maps the name of a method, such as "action_masks", to its result in each
    sub-environment. If there is no such method for the masks, they are read from ``infos``.
    """
    masks = answers.get(MASKS_METHOD) or [info.get(MASK) for info in infos]
    if LIMITS_METHOD in answers:
        return list(map(Restrictions, answers[LIMITS_METHOD], masks))
    return masks
