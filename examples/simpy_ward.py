"""A SimPy model as an environment: a ward that may turn patients away. It needs `simpy`."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
import simpy

from gpmd_agent import GPMD, evaluate

BEDS = 10
FEES = [10, 5, 2, 2]  # Of equally likely patients, of whom 20 come a day. A stay lasts about a day.


class Ward(gym.Env):
    """A decision comes with each arrival. The observation is the beds in use, and the patient."""

    observation_space = gym.spaces.MultiDiscrete([BEDS + 1, len(FEES)])
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple:
        super().reset(seed=seed)
        self.model = simpy.Environment()
        self.beds = simpy.Resource(self.model, BEDS)
        return self.next_arrival(), {}

    def step(self, admit: int) -> tuple:
        admitted = bool(admit) and self.beds.count < BEDS
        fee = FEES[self.patient] * admitted
        if admitted:
            self.model.process(self.stay())
        before = self.model.now
        observation = self.next_arrival()
        return observation, fee, False, False, {"duration": self.model.now - before}

    def stay(self) -> Iterator[simpy.Event]:
        with self.beds.request() as bed:
            yield bed
            yield self.model.timeout(self.np_random.exponential())

    def next_arrival(self) -> np.ndarray:
        self.model.run(until=self.model.timeout(self.np_random.exponential(1 / 20)))
        self.patient = self.np_random.integers(len(FEES))
        return np.array([self.beds.count, self.patient])


def main(steps: int = 30_000) -> float:
    agent = GPMD(Ward(), average=True, duration="duration", seed=0).learn(steps)
    result = evaluate(
        agent, Ward(), baseline=lambda _: 1, average=True, episodes=10, max_steps=2000
    )
    print(f"revenue a day: {result.value:.1f}, which is {result.gain:.1f} more than admitting all")
    return result.gain


if __name__ == "__main__":
    main()
