"""Gives an environment or a ``Simulator`` a memory of its last observations and actions."""

from dataclasses import dataclass
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from gpmd_envs.play import windows
from gpmd_envs.play.adapters import is_vector
from gpmd_envs.play.step_results import reset_of
from gpmd_envs.play.wrappers import time_limit
from gpmd_envs.simulation.functions import BatchFunctions
from gpmd_envs.simulation.simulator import Simulator, is_simulator
from gpmd_envs.spaces.actions.masks import MASK
from gpmd_envs.spaces.batches import Values


def with_memory(env: Any, length: int) -> Any:
    """Return a version of ``env`` whose observations include the last ``length`` steps.

    If ``length`` is 0, the result is ``env`` itself.
    """
    if not length:
        return env
    if is_vector(env):
        raise ValueError(
            "memory= takes one environment, not a vector of them; pass a single environment"
        )
    space = windows.window_space(env.observation_space, env.action_space, length)
    windows.as_batch(space, space.sample())  # Raises if the space is not made of arrays.
    if not is_simulator(env):
        return _Remembering(env, space)
    inner: BatchFunctions = env.unwrapped._functions
    functions = _RememberingFunctions(inner, space)
    return Simulator(
        functions.start,
        functions.step,
        space,
        env.action_space,
        masks=functions.masks if inner.mask_function else None,
        limits=functions.limits if inner.limit_function else None,
        observe=functions.observe,
        max_episode_steps=time_limit(env, None),
    )


def hides_state(env: object) -> bool:
    """Whether ``env``, under any wrappers, is a ``Simulator`` that was given ``observe=``."""
    core = getattr(env, "unwrapped", None)
    return isinstance(core, Simulator) and core._functions.observe_function is not None


@dataclass(frozen=True)
class _RememberingFunctions:
    """Batch functions whose state is the pair (inner simulator's state, memory window)."""

    inner: BatchFunctions
    space: gym.Space

    def start(self, n: int, rng: np.random.Generator) -> tuple[Values, Values]:
        states = self.inner.start(n, rng)
        return states, windows.first_windows(self.space, self.inner.observe(states))

    def step(self, both: Values, actions: Values, rng: np.random.Generator) -> tuple[Any, ...]:
        states, past = both
        # The window is made first, since the user's function may change the actions in place.
        following = windows.next_windows(self.space, past, actions, None)
        states, *rest = self.inner.step(states, actions, rng)
        return (states, following | {windows.NEWEST: self.inner.observe(states)}), *rest

    def observe(self, both: Values) -> Values:
        return both[1]

    def masks(self, observations: Values) -> Values:
        newest = windows.newest(observations)
        flags = self.inner.masks(newest)
        return self.inner.given_masks(newest) if flags is None else flags

    def limits(self, observations: Values) -> Any:
        return self.inner.limits(windows.newest(observations))


class _Remembering(gym.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: gym.Env, space: gym.Space) -> None:
        super().__init__(env)
        self.observation_space = space
        # The current observation with its memory of past steps, as a batch of size 1.
        self._window: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        value, info = (
            self.env.reset(seed=seed, options=options) if options else reset_of(self.env, seed)
        )
        first = windows.as_batch(self.env.observation_space, value)
        self._window = windows.first_windows(self.observation_space, first)
        return self._shown(), _with_mask(info, value)

    def step(self, action: object) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        taken = windows.as_batch(self.action_space, action)
        value, reward, terminated, truncated, info = self.env.step(action)
        seen = windows.as_batch(self.env.observation_space, value)
        self._window = windows.next_windows(self.observation_space, self._window, taken, seen)
        return self._shown(), reward, terminated, truncated, _with_mask(info, value)

    def _shown(self) -> Any:
        return windows.first_of(self.observation_space, self._window)


def _with_mask(info: dict[str, Any], observation: object) -> dict[str, Any]:
    """Copy the observation's action mask into ``info``.

    Masks are only looked for at the top level of a ``Dict`` observation, and the memory window
    nests the original observation one level deeper.
    """
    if isinstance(observation, dict) and MASK in observation:
        return {MASK: observation[MASK]} | info
    return info
