"""The returns of any policy's episodes in an environment."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import gymnasium as gym
from scipy.special import stdtrit

from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.play.adapters import NativeEnv
from gpmd_envs.play.collector import Collector

Act = Callable[[Any, Any, int], Any]  # (observation, mask or None, steps so far) -> action


def episodes_of(env: gym.Env, act: Act, seed: int, limit: int) -> Iterator[tuple[float, int]]:
    """The undiscounted return and the length of one episode after another."""
    collector = Collector(NativeEnv(env))
    for episode in count():
        collector.reset(None if episode else seed)
        rewards = _rewards(collector, act, limit)
        yield sum(rewards), len(rewards)


def _rewards(collector: Collector, act: Act, limit: int) -> list[float]:
    rewards: list[float] = []

    def behaviour(observations: list[Any]) -> list[Any]:
        value, mask = observations[0]
        return [act(value, mask, len(rewards))]

    for step in collector.collect(behaviour, limit, autoreset=False):
        rewards.append(step.reward)
    return rewards


def interval(samples: Floats) -> tuple[float, float]:
    """Student's 95% interval for the mean."""
    margin = stdtrit(len(samples) - 1, 0.975) * samples.std(ddof=1) / len(samples) ** 0.5
    return samples.mean() - margin, samples.mean() + margin
