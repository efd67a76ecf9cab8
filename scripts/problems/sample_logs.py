"""Logs with many columns, each with a way to find a policy's true value.

A policy is a function from a mapping of columns to (n, A) probabilities.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.tasks.lost_sales import LostSales

Columns = dict[str, Any]
Policy = Callable[[Columns], Floats]
Step = Callable[[Columns, Ints, np.random.Generator], tuple[Columns, Floats]]


def drawn(probabilities: Floats, rng: np.random.Generator) -> Ints:
    below = probabilities.cumsum(axis=1) < rng.random((len(probabilities), 1))
    return np.minimum(below.sum(axis=1), probabilities.shape[1] - 1)


@dataclass(frozen=True)
class Process:
    """Episodes of one length, played side by side. If it ``ends`` there, that is no time limit."""

    start: Callable[[int, np.random.Generator], Columns]
    step: Step
    behaviour: Policy
    length: int
    ends: bool
    gamma: float

    @property
    def columns(self) -> dict[str, Any]:
        return {"state": list(self.start(1, np.random.default_rng(0)))}

    def log(self, episodes: int, seed: int, propensity: bool = False) -> Columns:
        steps = self._played(self.behaviour, episodes, self.length, seed)
        names = [name for name in steps[0] if propensity or name != "propensity"]
        return {name: np.stack([step[name] for step in steps], axis=1).ravel() for name in names}

    def rewards(self, policy: Policy, episodes: int, steps: int) -> Floats:
        """The mean at each step, on the same random numbers for every policy."""
        return np.array([x["reward"].mean() for x in self._played(policy, episodes, steps, 2**31)])

    def value(self, policy: Policy, episodes: int) -> float:
        steps = self.length if self.ends else round(7 / (1 - self.gamma))
        return float(self.rewards(policy, episodes, steps) @ self.gamma ** np.arange(steps))

    def _played(self, policy: Policy, episodes: int, steps: int, seed: int) -> list[Columns]:
        rng = np.random.default_rng(seed)
        played = []
        state = self.start(episodes, rng)
        for t in range(steps):
            p = policy(state)
            action = drawn(p, rng)
            following, reward = self.step(state, action, rng)
            row = {"episode": np.arange(episodes), "step": np.full(episodes, t), **state}
            row |= {"action": action, "reward": reward, "propensity": p[range(episodes), action]}
            played.append(row | {"terminated": np.full(episodes, self.ends and t == steps - 1)})
            state = following
        return played


def shops() -> Process:
    """Lost sales under a noisy base-stock rule that orders too much, with irrelevant columns."""
    task = LostSales()
    pipeline = ["stock", "due_1", "due_2", "due_3"]

    def start(n: int, rng: np.random.Generator) -> Columns:
        state = dict(zip(pipeline, task._start(n, rng).T, strict=True))
        region = rng.choice(["north", "south", "east", "west"], n)
        return state | {"region": region, "rain": rain(n, rng), "staff": rng.integers(3, 30, n)}

    def rain(n: int, rng: np.random.Generator) -> Floats:
        return rng.gamma(2.0, 10.0, n).round(1)

    def step(state: Columns, orders: Ints, rng: np.random.Generator) -> tuple[Columns, Floats]:
        following, rewards, *_ = task._step(np.transpose([state[x] for x in pipeline]), orders, rng)
        moved = dict(zip(pipeline, following.T, strict=True))
        return state | moved | {"rain": rain(len(orders), rng)}, rewards

    def behaviour(state: Columns) -> Floats:
        wanted = np.clip(31 - sum(state[x] for x in pipeline), 0, 12)
        weights = np.exp(-((np.arange(13) - wanted[:, None]) ** 2) / 4.5)
        weights[weights < 0.1] = 0.0
        return weights / weights.sum(axis=1, keepdims=True)

    return Process(start, step, behaviour, 100, False, 0.95)


def clinic(decisions: int, effect: float = 1.0) -> Process:
    """Three treatments, of which sicker patients get the stronger more often.

    Each suits other patients, and one also improves the next visit. With no ``effect``, all three
    are alike.
    """

    def start(n: int, rng: np.random.Generator) -> Columns:
        marker = np.where(rng.random(n) < 0.15, np.nan, rng.lognormal(5.0, 0.5, n))
        return {
            "visit": np.zeros(n, int),
            "severity": rng.normal(size=n),
            "age": rng.uniform(20, 90, n).round(),
            "marker": marker,
            "ward": rng.choice(list("ABCDE"), n),
            "smoker": rng.random(n) < 0.3,
            "noise": rng.normal(1e6, 1e4, n),
        }

    def step(state: Columns, action: Ints, rng: np.random.Generator) -> tuple[Columns, Floats]:
        n = len(action)
        severity = state["severity"]
        old = (state["age"] - 55) / 20
        suits = [0 * old, 0.5 * severity - 0.3 * state["smoker"], 0.4 * (state["ward"] < "C")]
        suits[2] = suits[2] - 0.4 * old - 0.2
        reward = effect * np.choose(action, suits) - severity - 0.3 * old**2 + rng.normal(size=n)
        severity = 0.7 * severity - 0.4 * effect * (action == 2) + 0.6 * rng.normal(size=n)
        return state | {"visit": state["visit"] + 1, "severity": severity}, reward

    def behaviour(state: Columns) -> Floats:
        return softmax(np.outer(state["severity"].clip(-2, 2), [-0.5, 0.0, 0.5]), axis=1)

    return Process(start, step, behaviour, decisions, True, 1.0)
