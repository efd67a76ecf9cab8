"""A log as a sampler: its steps were taken long ago, and can only be gone over again."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.problems.columns import EncodedRows
from gpmd_agent.problems.features import Batch
from gpmd_agent.problems.rows import LogProblem
from gpmd_agent.readers.successors import ENDED, UNKNOWN
from gpmd_agent.runs.step_counter import StepCounter
from gpmd_agent.sampling.base import Sampler
from gpmd_envs.numerics.arrays import Bools, Floats, Ints

_STRETCH = 64  # Rows that are drawn together, so that returns can follow them.


@dataclass(frozen=True)
class LoggedSteps:
    """A row for each step, with each episode's together and in order."""

    state: Ints
    action: Ints
    rewards: Floats  # (n, heads) The reward, and then each cost.
    successor: Ints  # A state, ENDED or UNKNOWN.
    starts: Bools
    propensity: Floats | None
    burn_in: int = 0  # The first steps of each episode, which a mean per step leaves out.
    cluster: Ints | None = None  # Numbers the groups of episodes that are not independent.
    weight: Floats | None = None  # Each episode's sampling weight. Their mean is 1.
    # For each head that is observed with noise, the least and the greatest value of a step.
    ranges: Mapping[int, tuple[float, float]] = field(default_factory=dict)

    @cached_property
    def weights(self) -> Floats:
        """The sampling weights, which are 1 if the log has none."""
        return np.ones(len(self.state)) if self.weight is None else self.weight

    @cached_property
    def unit(self) -> Ints:
        """Numbers the parts of the log that are independent: its clusters, or else its episodes."""
        return self.episode if self.cluster is None else self.cluster

    @cached_property
    def episode(self) -> Ints:
        return np.cumsum(self.starts) - 1

    @cached_property
    def time(self) -> Ints:
        return np.arange(len(self.starts)) - np.flatnonzero(self.starts)[self.episode]

    @cached_property
    def continues(self) -> Bools:
        """Whether the next row is the step that follows."""
        return (self.successor == np.roll(self.state, -1)) & ~np.roll(self.starts, -1)

    def horizon(self, gamma: float) -> float:
        """The discounted steps still to come, if episodes end at the log's overall rate."""
        going_on = gamma * (1 - np.mean(self.successor == ENDED))
        return float(1 / (1 - going_on) if going_on < 1 else self.time.max() + 1)

    def longest(self, gamma: float) -> float:
        """The most discounted steps that an episode may have."""
        ends = (self.successor[np.roll(self.starts, -1)] == ENDED).all()
        steps = float(self.time.max() + 1) if ends or gamma == 1 else np.inf
        return min(steps, 1 / (1 - gamma)) if gamma < 1 else steps

    def tails(self, gamma: float) -> Floats:
        """For each episode, the discounted steps that come after the log's record of it."""
        last = np.roll(self.starts, -1)
        successor = self.successor[last]
        recorded = self.time[last] + (successor != UNKNOWN)
        return np.where(successor == ENDED, 0.0, gamma**recorded * self.horizon(gamma))

    def discounts(self, gamma: float) -> Floats:
        """γ^t for each row, and an equal share of the ``tails``, times its sampling weight."""
        recorded = gamma**self.time * (self.successor != UNKNOWN)
        return (recorded + self.tails(gamma).sum() / len(self.time)) * self.weights


class Sample(NamedTuple):
    """Some rows in order, and the states that they begin or end in."""

    rows: Ints
    states: Ints
    batch: Batch  # Of those states.
    own: Ints  # For each row, the place of its state among them.
    next: Ints  # The same for its successor, and −1 for an ending.
    following: Ints  # The place of the next step among the rows, or 0.


class LogSampler(Sampler):
    """Draws from the ``training`` rows. Others are kept for ``validation``.

    Attributes:
        inputs, rules: Of each state. The rules are the user's.
        behaviour: (S, A), once it has been cloned.
    """

    problem: LogProblem
    behaviour: Floats

    def __init__(
        self,
        problem: LogProblem,
        steps: LoggedSteps,
        inputs: EncodedRows,
        rules: Oracle,
        split: tuple[Ints, Ints],
        seed: int,
    ) -> None:
        super().__init__(problem, StepCounter(), seed)
        self.steps = steps
        self.inputs = inputs
        self.rules = rules
        self.training, self.validation = split
        self.rng = np.random.default_rng(seed)

    def draw(self, rows: Ints, most: int) -> Ints:
        """About ``most`` of the ``rows``, in stretches, or all if there are no more."""
        if len(rows) <= most:
            return rows
        stretches = np.sort(self.rng.choice(len(rows) // _STRETCH, most // _STRETCH, replace=False))
        places = (_STRETCH * stretches[:, None] + np.arange(_STRETCH)).ravel()
        return rows[places + self.rng.integers(len(rows) % _STRETCH + 1)]

    def sample(self, rows: Ints) -> Sample:
        """Those of the ``rows`` whose outcome is known."""
        steps = self.steps
        rows = rows[steps.successor[rows] != UNKNOWN]
        successors = steps.successor[rows]
        going = successors >= 0
        states, places = np.unique(
            np.append(steps.state[rows], successors[going]), return_inverse=True
        )
        after = np.full(len(rows), -1)
        after[going] = places[len(rows) :]
        follows = steps.continues[rows] & (np.roll(rows, -1) == rows + 1)
        following = follows * np.arange(1, len(rows) + 1)
        return Sample(rows, states, self.batch(states), places[: len(rows)], after, following)

    def batch(self, states: Ints) -> Batch:
        oracle = self.problem.supported(self.rules.at(states), self.behaviour[states])
        return Batch(self.inputs.at(states), oracle)

    def chances(self, rows: Ints) -> Floats:
        """With which the logged actions were taken."""
        if self.steps.propensity is not None:
            return self.steps.propensity[rows]
        return self.cloned_chances(rows)

    def cloned_chances(self, rows: Ints) -> Floats:
        return np.maximum(self.behaviour[self.steps.state[rows], self.steps.action[rows]], 1e-6)
