"""Environments that are too large for a table, in their states or in their actions."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gpmd_envs import TabularMDP
from gpmd_envs.numerics.arrays import Floats


class PlainLostSales(gym.Env):
    """Lost sales as a user would write it, with integer observations and nothing but ``step``."""

    def __init__(self, lead_time: int) -> None:
        self.observation_space = spaces.Box(0, 100, (lead_time,), np.int64)
        self.action_space = spaces.Discrete(13)
        self.lead_time = lead_time

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.pipeline = self.np_random.integers(8, size=self.lead_time)
        self.steps = 0
        return self.pipeline, {}

    def step(self, action: Any) -> Any:
        short = self.np_random.poisson(5) - self.pipeline[0]
        self.pipeline = np.append(self.pipeline[1:], action)
        self.steps = self.steps + 1
        self.pipeline[0] = min(self.pipeline[0] + max(-short, 0), 100)
        return self.pipeline, -float(max(4 * short, -short)), False, self.steps >= 200, {}


class Machines(gym.Env):
    """Each has five levels of wear, and is run, serviced or replaced. They do not interact."""

    STEPS = 100

    def __init__(self, count: int = 12) -> None:
        self.observation_space = spaces.MultiDiscrete([5] * count)
        self.action_space = spaces.MultiDiscrete([3] * count)
        self.models = [self._machine(0.15 + 0.02 * i, 2.0 + 0.1 * i) for i in range(count)]
        self._sums = np.cumsum([transitions for transitions, _ in self.models], axis=-1)
        self._rewards = np.array([rewards for _, rewards in self.models])

    @staticmethod
    def _machine(wearing: float, price: float) -> tuple[Floats, Floats]:
        wear = np.arange(5)
        same = np.eye(5)
        run = (1 - wearing) * same + wearing * same[np.minimum(wear + 1, 4)]
        service = 0.2 * same + 0.8 * same[np.maximum(wear - 1, 0)]
        output = np.array([1.0, 0.9, 0.7, 0.3, -0.5])
        rewards = np.stack([output, output - 0.8, np.full(5, -price)], axis=1)
        return np.stack([run, service, same[0 * wear]], axis=1), rewards

    def mdps(self) -> list[TabularMDP]:
        return [TabularMDP(*model, initial=np.full(5, 0.2)) for model in self.models]

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.wear = self.np_random.integers(5, size=len(self.models))
        self.steps = 0
        return self.wear, {}

    def step(self, action: Any) -> Any:
        pairs = np.arange(len(self.wear)), self.wear, action
        self.wear = (self._sums[pairs] < self.np_random.random((len(self.wear), 1))).sum(axis=1)
        self.steps += 1
        return self.wear, self._rewards[pairs].sum(), False, self.steps >= self.STEPS, {}


def make(task: str) -> gym.Env:
    """``task`` is one of the names in ``large_spaces.py``."""
    name, _, variant = task.partition("/")
    return PlainLostSales(int(variant)) if name == "lost-sales" else Machines()
