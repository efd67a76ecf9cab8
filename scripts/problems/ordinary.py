"""Operations problems, written as plain Gymnasium environments with one state and no batches.

None of them terminates, and each is judged by its mean reward for a step. Each has a simple
``rule``, which gives the scores a scale.
"""

import heapq
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from gpmd_envs.numerics.arrays import Array

Step = tuple[Array, float, bool, bool, dict[str, Any]]


class Operations(gym.Env):
    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, dict]:
        super().reset(seed=seed)
        self.begin()
        return self.observe(), {}

    def step(self, action: int) -> Step:
        reward = self.act(int(action))
        return self.observe(), reward, False, False, {}

    def begin(self) -> None:
        raise NotImplementedError

    def observe(self) -> Array:
        raise NotImplementedError

    def act(self, action: int) -> float:
        """Change the state, and return the reward."""
        raise NotImplementedError

    def rule(self) -> int:
        """The action of a simple rule in the current state."""
        raise NotImplementedError


class BloodBank(Operations):
    """Units arrive the day after they are ordered, and keep for four days. The oldest go first.

    No order can be placed on a Sunday. An order costs 2, a unit that expires 3, and a missing unit
    10.
    """

    DEMANDS = (5.0, 6.0, 4.0, 6.0, 5.0, 2.0, 2.0)  # The means, from Monday on.
    MOST = 15
    observation_space = MultiDiscrete([7] + [MOST + 1] * 4)
    action_space = Discrete(MOST + 1)

    def begin(self) -> None:
        self.weekday = 0
        self.shelves = [0, 0, 4, 6]  # The units with one to four days left.

    def observe(self) -> Array:
        return np.array([self.weekday, *self.shelves])

    def action_masks(self) -> Array:
        return np.array([True] + [self.weekday != 6] * self.MOST)

    def act(self, action: int) -> float:
        missing = int(self.np_random.poisson(self.DEMANDS[self.weekday]))
        for age, units in enumerate(self.shelves):
            self.shelves[age], missing = max(units - missing, 0), max(missing - units, 0)
        expired = self.shelves.pop(0)
        self.shelves.append(action)
        self.weekday = (self.weekday + 1) % 7
        return -2.0 * (action > 0) - 3.0 * expired - 10.0 * missing

    def rule(self) -> int:
        """Order up to the mean demand until the next delivery but one, and five units more."""
        days = range(self.weekday, self.weekday + 2 + (self.weekday == 5))
        level = sum(self.DEMANDS[day % 7] for day in days) + 5
        return int(np.clip(level - sum(self.shelves), 0, self.MOST * (self.weekday != 6)))


class Battery(Operations):
    """A battery of 8 units buys or sells up to 2 units an hour, and loses a tenth of a sale.

    The price is a daily wave plus noise that fades slowly.
    """

    CAPACITY = 8
    observation_space = Box(-np.inf, np.inf, (4,), float)
    action_space = Discrete(5, start=-2)  # The units to buy.

    def begin(self) -> None:
        self.hour, self.charge, self.noise = 0, 0, 0.0

    def observe(self) -> Array:
        angle = 2 * np.pi * self.hour / 24
        return np.array([np.sin(angle), np.cos(angle), self.charge, self._price()])

    def act(self, action: int) -> float:
        bought = min(max(action, -self.charge), self.CAPACITY - self.charge)
        reward = -bought * self._price() * (1 if bought > 0 else 0.9)
        self.charge += bought
        self.hour = (self.hour + 1) % 24
        self.noise = 0.8 * self.noise + self.np_random.normal()
        return reward

    def rule(self) -> int:
        """Buy below a price of 3.5, and sell above 6.5."""
        return 2 * (self._price() < 3.5) - 2 * (self._price() > 6.5)

    def _price(self) -> float:
        return float(5 + 2 * np.sin(2 * np.pi * self.hour / 24) + self.noise)


class Fleet(Operations):
    """Five machines wear at different rates, and one crew can service one of them each day.

    A service costs 3 and removes all wear. A machine whose wear reaches 1 fails, which costs 20,
    and is replaced.
    """

    RATES = np.array([0.04, 0.06, 0.08, 0.1, 0.14])
    observation_space = Box(0, 1, (5,), float)
    action_space = Discrete(6)  # The machine to service, or 5 for none.

    def begin(self) -> None:
        self.wear = self.np_random.uniform(0, 0.6, 5)

    def observe(self) -> Array:
        return self.wear.copy()

    def act(self, action: int) -> float:
        self.wear[action : action + 1] = 0
        self.wear += self.RATES * self.np_random.standard_exponential(5)
        failed = self.wear >= 1
        self.wear[failed] = 0
        return -3.0 * (action < 5) - 20.0 * np.count_nonzero(failed)

    def rule(self) -> int:
        """Service the most worn machine, if its wear is above 0.6."""
        return int(self.wear.argmax()) if self.wear.max() > 0.6 else 5


class CallCentre(Operations):
    """Choose each hour's staff. A step simulates about 300 calls one by one, so it is slow.

    A call takes three minutes on average, and a caller hangs up after waiting for two. An agent
    costs 1 an hour, and a lost call 0.5. The volume is a daily wave times a factor that drifts.
    """

    STAFF = range(6, 34, 3)
    observation_space = Box(-np.inf, np.inf, (3,), float)
    action_space = Discrete(len(STAFF))

    def begin(self) -> None:
        self.hour, self.drift = 0, 0.0

    def observe(self) -> Array:
        angle = 2 * np.pi * self.hour / 24
        return np.array([np.sin(angle), np.cos(angle), self.drift])

    def act(self, action: int) -> float:
        rng = self.np_random
        calls = rng.poisson(self._volume())
        arrivals = np.sort(rng.uniform(0, 60, calls)).tolist()
        free_at = [0.0] * self.STAFF[action]
        lost = 0
        for arrival, length in zip(arrivals, rng.exponential(3, calls).tolist(), strict=True):
            if free_at[0] > arrival + 2:
                lost += 1
            else:
                heapq.heapreplace(free_at, max(free_at[0], arrival) + length)
        self.hour = (self.hour + 1) % 24
        self.drift = 0.9 * self.drift + rng.normal(0, 0.1)
        return -self.STAFF[action] - 0.5 * lost

    def rule(self) -> int:
        """Square-root staffing: the offered load, plus its square root."""
        load = self._volume() / 20
        return int(np.abs(np.array(self.STAFF) - load - np.sqrt(load)).argmin())

    def _volume(self) -> float:
        return float((300 + 150 * np.sin(2 * np.pi * self.hour / 24)) * np.exp(self.drift))
