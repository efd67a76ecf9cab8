"""Lets Stable-Baselines3 step a batched simulator at full speed, and learn for a set CPU time."""

import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_envs.numerics.arrays import Array, Floats

EPISODE = 100  # All copies start again after this many steps.

Start = Callable[[int, np.random.Generator], Floats]
Step = Callable[[Floats, Array, np.random.Generator], tuple[Any, ...]]


def vector_of(
    start: Start, step: Step, spaces: tuple[gym.Space, gym.Space], copies: int, seed: int
) -> Any:
    """Return a ``VecEnv`` of a task that never ends, with normalized observations and rewards.

    ``start`` and ``step`` are the functions of a ``Simulator``, and ``spaces`` are its observation
    space and its action space.
    """
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    rng = np.random.default_rng(seed)

    class Spaces(gym.Env):
        observation_space, action_space = spaces

        def action_masks(self) -> Array:
            """Allow every action. MaskablePPO asks for this."""
            return np.ones(gym.spaces.flatdim(self.action_space), bool)

    class Copies(DummyVecEnv):
        def reset(self) -> Floats:
            self.age = 0
            self.states = start(copies, rng)
            return self.states

        def step_wait(self) -> tuple[Any, ...]:
            self.states, rewards, *_ = step(self.states, self.actions, rng)
            self.age += 1
            if self.age < EPISODE:
                return self.states, rewards, np.zeros(copies, bool), [{} for _ in rewards]
            infos = [{"terminal_observation": x, "TimeLimit.truncated": True} for x in self.states]
            return self.reset(), rewards, np.ones(copies, bool), infos

        def env_method(self, name: str, *_: object, **__: object) -> list[Any]:
            """The copies all give the same answer, so only one is asked."""
            return [getattr(self.envs[0], name)()] * copies

    return VecNormalize(Copies([Spaces] * copies))


def countdown(seconds: float) -> Callable[[], float]:
    """Return a function that gives the share of ``seconds`` of CPU time that is still left."""
    started = time.process_time()
    return lambda: max(1 - (time.process_time() - started) / seconds, 0.0)
