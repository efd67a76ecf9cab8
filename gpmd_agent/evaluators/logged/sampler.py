"""A sampler that takes no new steps, and draws the recorded steps of a log instead."""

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

# Rows are drawn in consecutive stretches of this length, so that multi-step returns can be
# computed.
_STRETCH = 64


@dataclass(frozen=True)
class LoggedSteps:
    """The steps of a log, one in each row. Each episode's rows are consecutive and in order."""

    state: Ints
    action: Ints
    rewards: Floats  # (n, 1 + budgets) The reward, and then each budget's cost.
    # The next state's index. It is ENDED if the step terminates, and UNKNOWN if the log does not
    # show the next state.
    successor: Ints
    starts: Bools
    propensity: Floats | None
    # The number of steps at the start of each episode that a long-run average leaves out.
    burn_in: int = 0
    # Each row's cluster, which is a group of episodes that are not independent of each other.
    cluster: Ints | None = None
    # The sampling weight of each row's episode. The mean over episodes is 1.
    weight: Floats | None = None
    # For each column of ``rewards`` that is observed with noise, the least and the greatest value
    # of a step.
    ranges: Mapping[int, tuple[float, float]] = field(default_factory=dict)

    @cached_property
    def weights(self) -> Floats:
        """The sampling weights, which are 1 if the log has none."""
        return np.ones(len(self.state)) if self.weight is None else self.weight

    @cached_property
    def unit(self) -> Ints:
        """Each row's independent unit: its cluster, or its episode if the log has no clusters."""
        return self.episode if self.cluster is None else self.cluster

    @cached_property
    def episode(self) -> Ints:
        return np.cumsum(self.starts) - 1

    @cached_property
    def time(self) -> Ints:
        return np.arange(len(self.starts)) - np.flatnonzero(self.starts)[self.episode]

    @cached_property
    def continues(self) -> Bools:
        """For each row, whether the next row is the next step of the same episode."""
        return (self.successor == np.roll(self.state, -1)) & ~np.roll(self.starts, -1)

    def horizon(self, gamma: float) -> float:
        """Return the effective horizon, which is the expected sum of γ^t over the future steps.

        Every step is assumed to terminate with the same probability, which is the share of the
        log's steps that terminate.
        """
        going_on = gamma * (1 - np.mean(self.successor == ENDED))
        return float(1 / (1 - going_on) if going_on < 1 else self.time.max() + 1)

    def longest(self, gamma: float) -> float:
        """Return the largest sum of γ^t over its steps that an episode may have."""
        ends = (self.successor[np.roll(self.starts, -1)] == ENDED).all()
        steps = float(self.time.max() + 1) if ends or gamma == 1 else np.inf
        return min(steps, 1 / (1 - gamma)) if gamma < 1 else steps

    def tails(self, gamma: float) -> Floats:
        """Return each episode's expected sum of γ^t over the steps after its last recorded step.

        The sum is zero for an episode that terminated.
        """
        last = np.roll(self.starts, -1)
        successor = self.successor[last]
        recorded = self.time[last] + (successor != UNKNOWN)
        return np.where(successor == ENDED, 0.0, gamma**recorded * self.horizon(gamma))

    def discounts(self, gamma: float) -> Floats:
        """Return each step's weight in the logging policy's discounted occupancy.

        A step at time t has the weight γ^t. Truncated episodes would have continued beyond the log,
        so the weight of their unrecorded steps (``tails``) is spread equally over all logged steps.
        The result is then multiplied by each step's sampling weight.
        """
        recorded = gamma**self.time * (self.successor != UNKNOWN)
        return (recorded + self.tails(gamma).sum() / len(self.time)) * self.weights


class Sample(NamedTuple):
    """A sample of the log's steps, with the distinct states in which those steps begin or end.

    ``rows`` has the steps' row numbers in the log, in order.
    """

    rows: Ints
    states: Ints
    # For each of ``states``, the network's inputs and the user's restrictions on the policy in that
    # state, such as forbidden actions and bounds on the actions' probabilities.
    batch: Batch
    own: Ints  # For each row, the index of its state in ``states``.
    next: Ints  # For each row, the index of its successor in ``states``, or −1 if it terminates.
    # For each row, the index of the episode's next step in ``rows``, or 0 if there is none.
    following: Ints


class LogSampler(Sampler):
    """Draws rows of a log. ``split`` divides them into ``training`` and ``validation`` rows.

    Attributes:
        inputs: The network inputs of each state.
        rules: The user's rules in each state.
        behaviour: (S, A) The logging policy, which is set once it has been cloned.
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
        """Draw about ``most`` of the ``rows``, in blocks of ``_STRETCH`` consecutive rows.

        If there are at most ``most`` rows, all of them are returned.
        """
        if len(rows) <= most:
            return rows
        stretches = np.sort(self.rng.choice(len(rows) // _STRETCH, most // _STRETCH, replace=False))
        places = (_STRETCH * stretches[:, None] + np.arange(_STRETCH)).ravel()
        return rows[places + self.rng.integers(len(rows) % _STRETCH + 1)]

    def sample(self, rows: Ints) -> Sample:
        """A ``Sample`` of the ``rows``, without the rows whose successor is unknown."""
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
        """The propensities of the logged actions: from the log, or else from the cloned policy."""
        if self.steps.propensity is not None:
            return self.steps.propensity[rows]
        return self.cloned_chances(rows)

    def cloned_chances(self, rows: Ints) -> Floats:
        return np.maximum(self.behaviour[self.steps.state[rows], self.steps.action[rows]], 1e-6)
