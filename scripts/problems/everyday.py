"""Small problems with a hidden state, uneven time or candidates, and what to set each beside.

Each has ``agent(seed)``, ``score(agent)``, and ``references()``: the scores of the usual rule and
of the best policy known. Higher is better, so a cost is negated.
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, Protocol

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from gpmd_agent import GPMD, batched, evaluate, tune
from gpmd_envs import Candidates, Simulator
from gpmd_envs.numerics.arrays import Array, Floats, Ints

# From a batch of observations and its memory, to the actions and the next memory.
Acting = Callable[[Array, Any], tuple[Any, Any]]


class Task(Protocol):
    steps: float

    def agent(self, seed: int) -> GPMD: ...

    def score(self, agent: GPMD) -> float: ...

    def references(self) -> tuple[float, float]: ...


def rewards_of(problem: Any, act: Acting, runs: int, steps: int) -> Floats:
    """The mean reward at each step, on the same random numbers for every policy."""
    rng = np.random.default_rng(0)
    states = problem.start(runs, rng)
    memory = None
    means = []
    for _ in range(steps):
        actions, memory = act(problem.observe(states), memory)
        states, rewards = problem.step(states, actions, rng)
        means.append(rewards.mean())
    return np.array(means)


def greedy(agent: GPMD) -> Acting:
    return lambda seen, memory: agent.predict(seen, memory, deterministic=True)


class Wear:
    """A machine's wear is read by a noisy sensor. A service costs 15, and a failure 100."""

    steps = 1e7
    GROWTH = (0.6, 0.3, 0.1)  # The chances that a day adds 0, 1 and 2.
    FAILS_AT = 10
    NOISE = 2.0
    READINGS = Box(-np.inf, np.inf, (1,))

    def start(self, n: int, rng: np.random.Generator) -> Floats:
        return np.column_stack([np.zeros(n), self.NOISE * rng.standard_normal(n)])

    def step(self, states: Floats, serviced: Ints, rng: np.random.Generator) -> tuple:
        wear = (1 - serviced) * (states[:, 0] + rng.choice(3, len(states), p=self.GROWTH))
        failed = wear >= self.FAILS_AT
        wear[failed] = 0
        return wear[:, None] + self.start(len(states), rng), -15.0 * serviced - 100.0 * failed

    def observe(self, states: Floats) -> Floats:
        return states[:, 1:]

    def simulator(self) -> Simulator:
        return Simulator(self.start, self.step, self.READINGS, Discrete(2), observe=self.observe)

    def agent(self, seed: int) -> GPMD:
        return GPMD(self.simulator(), average=True, seed=seed)

    def score(self, agent: GPMD) -> float:
        return self._daily(greedy(agent))

    def references(self) -> tuple[float, float]:
        """The best threshold on the reading, and on the wear that Bayes's filter expects."""
        rule = batched(lambda seen, level: seen[:, 0] > level)
        ranges = {"level": (0.0, self.FAILS_AT)}
        scores = []
        for problem in self, _FilteredWear():
            tuned = tune(
                rule, problem.simulator(), ranges, average=True, total_timesteps=4e6, seed=0
            )
            scores.append(problem._daily(partial(_above, **tuned.parameters)))
        return scores[0], scores[1]

    def _daily(self, act: Acting) -> float:
        return float(rewards_of(self, act, 1000, 1100)[100:].mean())


def _above(seen: Floats, memory: object, level: float) -> tuple[Ints, None]:
    return (seen[:, 0] > level).astype(int), None


class _FilteredWear(Wear):
    """The same machine, observed through Bayes's filter.

    A state also holds the belief about the wear, and an observation is the mean of that belief.
    """

    LEVELS = np.arange(Wear.FAILS_AT)

    def __init__(self) -> None:
        self._machine = Wear()
        moves: Any = sum(p * np.eye(self.FAILS_AT, k=k) for k, p in enumerate(self.GROWTH))
        moves[:, 0] += 1 - moves.sum(axis=1)
        self._moves = moves

    def start(self, n: int, rng: np.random.Generator) -> Floats:
        return np.column_stack([self._machine.start(n, rng), np.tile(self.LEVELS == 0, (n, 1))])

    def step(self, states: Floats, serviced: Ints, rng: np.random.Generator) -> tuple:
        following, rewards = self._machine.step(states[:, :2], serviced, rng)
        belief = np.where(serviced[:, None], self.LEVELS == 0, states[:, 2:] @ self._moves)
        belief *= np.exp(-((following[:, 1:] - self.LEVELS) ** 2) / (2 * self.NOISE**2))
        return np.column_stack([following, belief / belief.sum(axis=1, keepdims=True)]), rewards

    def observe(self, states: Floats) -> Floats:
        return states[:, 2:] @ self.LEVELS[:, None]


class Tiger:
    """Kaelbling, Littman and Cassandra's (1998). The actions open door 0 or 1, or listen."""

    steps = 1e7
    GAMMA = 0.95
    LISTEN = SILENCE = 2

    def start(self, n: int, rng: np.random.Generator) -> Ints:
        """The tiger's door, and the one at which it was last heard."""
        return np.column_stack([rng.integers(2, size=n), np.full(n, self.SILENCE)])

    def step(self, states: Ints, actions: Ints, rng: np.random.Generator) -> tuple:
        door = states[:, 0]
        listens = actions == self.LISTEN
        following = self.start(len(states), rng)
        misheard = rng.random(len(states)) < 0.15
        following[listens] = np.column_stack([door, door ^ misheard])[listens]
        return following, np.select([listens, actions == door], [-1.0, -100.0], 10.0)

    def observe(self, states: Ints) -> Ints:
        return states[:, 1]

    def agent(self, seed: int) -> GPMD:
        env = Simulator(self.start, self.step, Discrete(3), Discrete(3), observe=self.observe)
        return GPMD(env, gamma=self.GAMMA, memory=6, seed=seed)

    def score(self, agent: GPMD) -> float:
        return self._value(greedy(agent))

    def references(self) -> tuple[float, float]:
        """Listening until one door leads by three, and by two, which is optimal."""
        return self._value(self._until_lead(3)), self._value(self._until_lead(2))

    def _value(self, act: Acting) -> float:
        return float(rewards_of(self, act, 30_000, 150) @ self.GAMMA ** np.arange(150))

    def _until_lead(self, wanted: int) -> Acting:
        def act(heard: Ints, lead: Any) -> tuple[Ints, Ints]:
            lead = np.array([1, -1, 0])[heard] + (0 if lead is None else lead)
            sure = np.abs(lead) >= wanted
            return np.where(sure, lead > 0, self.LISTEN), lead * ~sure

        return act


class Ward(gym.Env):
    """Ten beds, and stays of a day on average. A decision comes with each arrival at a free bed."""

    steps = 1e5
    BEDS = 10
    ARRIVALS = np.array([5.0, 5.0, 10.0])  # A day, of each kind of patient.
    FEES = np.array([10.0, 5.0, 2.0])
    observation_space = MultiDiscrete([BEDS, 3])
    action_space = Discrete(2)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple:
        super().reset(seed=seed)
        self.occupied = 0
        self._wait()
        return np.array([self.occupied, self.patient]), {}

    def step(self, admit: int) -> tuple:
        fee = float(admit * self.FEES[self.patient])
        self.occupied += int(admit)
        info = {"duration": self._wait()}
        return np.array([self.occupied, self.patient]), fee, False, False, info

    def agent(self, seed: int) -> GPMD:
        return GPMD(Ward(), average=True, duration="duration", seed=seed)

    def score(self, agent: GPMD) -> float:
        states = np.array(list(product(range(self.BEDS), range(3))))
        return self._revenue(agent.action_probabilities(states)[:, 1].reshape(self.BEDS, 3))

    def references(self) -> tuple[float, float]:
        """Admitting all, and the best limit on the beds in use for each kind of patient."""
        occupied = np.arange(self.BEDS)[:, None]
        limits = product(range(self.BEDS + 1), repeat=3)
        best = max(self._revenue((occupied < each).astype(float)) for each in limits)
        return self._revenue(np.ones((self.BEDS, 3))), best

    def _wait(self) -> float:
        """Until the next decision. Returns the days that pass."""
        days = 0.0
        while True:
            rates = np.append(self.ARRIVALS * (self.occupied < self.BEDS), self.occupied)
            with np.errstate(divide="ignore"):
                clocks = self.np_random.exponential(size=4) / rates
            days += clocks.min()
            self.patient = int(clocks.argmin())
            if self.patient < 3:
                return days
            self.occupied -= 1

    def _revenue(self, admitting: Floats) -> float:
        """The beds in use are a birth-death process."""
        weights = [1.0]
        for occupied, births in enumerate(admitting @ self.ARRIVALS):
            weights.append(weights[-1] * births / (occupied + 1))
        earnings = admitting @ (self.ARRIVALS * self.FEES)
        return float(earnings @ weights[:-1] / sum(weights))


class Jobs:
    """Three to eight jobs wait for one machine, and cost their weighted tardiness.

    A job is a row of its length, its weight, and the time until it is due.
    """

    steps = 2e6
    ROWS = 8

    def start(self, n: int, rng: np.random.Generator) -> Floats:
        jobs = rng.uniform([1, 1, 0.1], [10, 5, 0.8], (n, self.ROWS, 3))
        jobs[np.arange(self.ROWS) >= rng.integers(3, self.ROWS + 1, n)[:, None]] = 0
        jobs[:, :, 2] *= jobs[:, :, :1].sum(axis=1)
        return jobs

    def waiting(self, jobs: Floats) -> Array:
        return jobs[..., 0] > 0

    def step(self, jobs: Floats, chosen: Ints, rng: object = None) -> tuple:
        is_chosen = np.arange(self.ROWS) == chosen[:, None]
        length, weight, due = jobs[is_chosen].T
        left = self.waiting(jobs) & ~is_chosen
        following = (jobs - np.outer(length, [0, 0, 1])[:, None]) * left[..., None]
        return following, np.minimum(due - length, 0) * weight, ~left.any(axis=1)

    def agent(self, seed: int) -> GPMD:
        rows = Box(-np.inf, np.inf, (self.ROWS, 3))
        env = Simulator(self.start, self.step, rows, Candidates(self.ROWS), masks=self.waiting)
        return GPMD(env, seed=seed)

    def score(self, agent: GPMD) -> float:
        return self._return(lambda jobs: agent.predict(jobs, deterministic=True)[0])

    def references(self) -> tuple[float, float]:
        """The apparent-tardiness-cost rule, and dynamic programming over the sets of jobs done."""
        length, weight, due = self._instances().transpose(2, 1, 0)
        least = {0: np.zeros(length.shape[1])}
        for done in range(1, 2**self.ROWS):
            members = [j for j in range(self.ROWS) if done & 2**j]
            costs = weight * np.maximum(length[members].sum(axis=0) - due, 0)
            least[done] = np.min([least[done - 2**j] + costs[j] for j in members], axis=0)
        return self._return(self._most_urgent), -float(least[2**self.ROWS - 1].mean())

    def _instances(self) -> Floats:
        return self.start(2000, np.random.default_rng(0))

    def _most_urgent(self, jobs: Floats) -> Ints:
        length, weight, due = np.ma.masked_array(jobs, jobs[..., [0, 0, 0]] == 0).transpose(2, 0, 1)
        slack = np.maximum(due - length, 0) / length.mean(axis=1)[:, None]
        return (weight / length * np.exp(-slack)).argmax(axis=1)

    def _return(self, act: Callable[[Floats], Ints]) -> float:
        jobs = self._instances()
        count = len(jobs)
        total = 0.0
        while len(jobs):
            jobs, rewards, finished = self.step(jobs, act(jobs))
            jobs = jobs[~finished]
            total += rewards.sum()
        return total / count


class NoVelocity:
    """A control task of which only the entries that are ``kept`` are observed."""

    steps = 4e4

    def __init__(self, name: str, kept: list[int]) -> None:
        self.name = name
        self.kept = kept

    def make(self) -> gym.Env:
        env: Any = gym.make(self.name)
        space = Box(env.observation_space.low[self.kept], env.observation_space.high[self.kept])
        return gym.wrappers.TransformObservation(env, lambda seen: seen[self.kept], space)

    def agent(self, seed: int) -> GPMD:
        return GPMD(self.make(), memory=4, seed=seed)

    def score(self, agent: Any) -> float:
        return evaluate(agent, self.make(), episodes=20, deterministic=True).value

    def references(self) -> tuple[float, float]:
        return np.nan, np.nan


TASKS: dict[str, Task] = {
    "Wear": Wear(),
    "Tiger": Tiger(),
    "Ward": Ward(),
    "Jobs": Jobs(),
    "CartPole": NoVelocity("CartPole-v1", [0, 2]),
    "Pendulum": NoVelocity("Pendulum-v1", [0, 1]),
}
