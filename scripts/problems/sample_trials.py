"""Logs of single decisions whose truth is known."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy.special import expit

from gpmd_envs.numerics.arrays import Floats, Ints
from scripts.problems.sample_logs import Columns, drawn

NAMES = [f"x{i}" for i in range(1, 11)]


@dataclass(frozen=True)
class Benchmark:
    """Ten uniform columns. ``world`` gives each action's mean reward, and its chance in the log."""

    world: Callable[[Floats], tuple[Floats, Floats]]
    noise: float
    against_tree: bool  # Whether regret is against the best tree of depth 2, or the best policy.

    def log(self, rows: int, seed: int) -> Columns:
        rng = np.random.default_rng(seed)
        x = rng.random((rows, len(NAMES)))
        means, chances = self.world(x)
        action = drawn(chances, rng)
        reward = means[np.arange(rows), action] + rng.normal(0, self.noise, rows)
        return dict(zip(NAMES, x.T, strict=True)) | {"action": action, "reward": reward}

    @cached_property
    def new_rows(self) -> Floats:
        return np.random.default_rng(2**31).random((20_000, len(NAMES)))

    def regret(self, actions: Ints) -> float:
        """Of an action for each of the ``new_rows``."""
        means = self.world(self.new_rows)[0]
        return self._best - float(means[np.arange(len(means)), actions].mean())

    @cached_property
    def _best(self) -> float:
        x = self.new_rows
        means = self.world(x)[0]
        if not self.against_tree:
            return float(means.max(axis=1).mean())
        cuts = product((4, 6), np.arange(1, 20) / 20)
        halves = np.array([x[:, column] < cut for column, cut in cuts])

        def best_split(rows: Any) -> float:
            first = halves[:, rows] @ means[rows]
            return (first.max(axis=1) + (means[rows].sum(axis=0) - first).max(axis=1)).max()

        return max(best_split(half) + best_split(~half) for half in halves) / len(x)


def _regions(x: Floats) -> tuple[Floats, Floats]:
    """The simulation of Zhou, Athey and Wager (2023)."""
    across = x[:, 4]
    up = x[:, 6]
    region = np.ones(len(x), int)
    region[np.hypot(across / 0.6, up / 0.35) < 1] = 2
    region[np.hypot((1 - across) / 0.4, (1 - up) / 0.35) < 1] = 2
    region[(across < 0.6) & (up > 0.35)] = 0
    means = np.array([[3.0, 2.0, 1.0], [1.5, 2.0, 1.5], [-1.5, 0.0, 1.5]])
    chances = np.array([[0.2, 0.6, 0.2], [0.2, 0.6, 0.2], [0.4, 0.2, 0.4]])
    return means[region], chances[region]


def _smooth(x: Floats) -> tuple[Floats, Floats]:
    """A small linear effect, beside a large outcome that also drives the treatment."""
    untreated = 4 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 2 * x[:, 2]
    effect = (x[:, 2:7] - 0.5) @ np.array([1.0, -1.0, 0.8, 0.8, -0.6])
    treating = expit(untreated / 2 - 1.5)
    return np.c_[untreated, untreated + effect], np.c_[1 - treating, treating]


BENCHMARKS = {"regions": Benchmark(_regions, 2.0, True), "smooth": Benchmark(_smooth, 1.0, False)}


@dataclass(frozen=True)
class Experiment:
    """Two actions, and one column ``x`` that is uniform on −1 to 1 in the population.

    Attributes:
        flaw: What the log has: "clusters", "weights", "rare", "ramp", "missing", or "none".
        rounded: Whether x has only four values, so that it makes a table.
    """

    flaw: str
    rounded: bool

    @property
    def reading(self) -> dict[str, Any]:
        """The arguments with which the log is to be read."""
        roles = {"clusters": {"cluster": "school"}, "weights": {"weight": "w"}}.get(self.flaw, {})
        missing = "weight" if self.flaw == "missing" else "error"
        return {"columns": {"state": "x", **roles}, "bandit": True, "missing": missing}

    def effect(self, x: Floats) -> Floats:
        return np.zeros(len(x)) if self.flaw == "rare" else 0.5 * x - 0.1

    @property
    def population(self) -> Floats:
        return self._seen(np.linspace(-0.999, 0.999, 400))

    def log(self, rows: int, seed: int) -> Columns:
        rng = np.random.default_rng(seed)
        oversampled = self.flaw == "weights"  # Then x > 0 is in nine rows of ten.
        x = self._seen(
            rng.random(rows) * np.where(rng.random(rows) < 0.5 + 0.4 * oversampled, 1, -1)
        )
        chance = np.full(rows, 0.5)
        noise = rng.normal(size=rows)
        more: Columns = {"w": np.where(x > 0, 1.0, 9.0)} if oversampled else {}
        draws = rng.random(rows)
        if self.flaw == "clusters":
            more["school"] = school = rng.integers(50, size=rows)
            draws[:] = rng.permutation(50)[school] / 50
            noise += rng.normal(0, 0.5, 50)[school]
        if self.flaw == "ramp":  # More are treated later, when all outcomes are better.
            late = rng.random(rows) < 0.5
            chance = np.where(late, 0.85, 0.15)
            noise += 2 * late - 1
        action = 1 * (draws < chance)
        if self.flaw == "ramp":
            more["propensity"] = np.where(action, chance, 1 - chance)
        reward = x + action * self.effect(x) + noise
        if self.flaw == "rare":
            reward = (rng.random(rows) < 0.005).astype(float)
        if self.flaw == "missing":  # The treated who would do worst drop out most.
            reward[(action == 1) & (x < 0) & (rng.random(rows) < 0.6)] = np.nan
        return {"x": x, "action": action, "reward": reward} | more

    def value(self, treating: Floats) -> float:
        """Of a policy that treats the ``population`` with these chances."""
        if self.flaw == "rare":
            return 0.005
        return float(np.mean(self.population + treating * self.effect(self.population)))

    def _seen(self, x: Floats) -> Floats:
        return np.floor(2 * x) / 2 + 0.25 if self.rounded else x
