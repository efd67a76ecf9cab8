"""Wraps the user's baseline as a policy, whose actions are projected onto the hard rules."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.policies.policy import OraclePolicy, Policy, TablePolicy
from gpmd_agent.policies.reader import Observations
from gpmd_agent.problems.base import Distribution
from gpmd_agent.problems.features import Batch, FeatureProblem
from gpmd_agent.problems.rows import RowBatch
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.problems.visited import VisitedProblem
from gpmd_envs.numerics.arrays import Array, Floats
from gpmd_envs.spaces.batches import Values


class Adviser(Protocol):
    """Gives the baseline's action probabilities for a batch, before the hard rules are applied."""

    def sample(self, observations: Values, masks: Array) -> Floats:
        """Return (n, A) action probabilities, from a single call of the baseline.

        If the baseline draws its action at random, each row holds only that one draw.
        """

    def distribution(self, observations: Values, masks: Array) -> Floats:
        """Return (n, A) action probabilities. A random baseline is averaged over many draws."""

    def on(self, spaces: Spaces) -> "Adviser":
        """Return the same baseline for ``spaces``, whose observations have another size.

        This is needed if an observation has one row for each item, such as a shop, and the number
        of items changes.
        """


def baseline_like(policy: Policy, adviser: Adviser) -> Policy:
    """Return the baseline as a policy that has the problem and the Q-function of ``policy``."""
    if isinstance(policy, OraclePolicy):
        assert isinstance(policy.problem, FeatureProblem)
        return NetworkBaseline(
            policy.problem, policy.choice, policy.q, policy.temperature, policy.tolerance, adviser
        )
    table = policy.extended().as_table()
    problem = table.problem
    oracle = problem.oracle
    # A ``VisitedProblem`` knows only the states visited so far, so the returned policy calls the
    # baseline again whenever it acts. One draw in each state is then enough for the stored
    # probabilities ``p``, even if the baseline is random.
    is_open = isinstance(problem, VisitedProblem)
    p = oracle.most_random()
    rows = np.flatnonzero(problem.playable.any(axis=1))
    if len(rows):
        observations = problem.spaces.observations.stack(oracle.states[rows].tolist())
        rules = oracle.at(rows)
        ask = adviser.sample if is_open else adviser.distribution
        p[rows] = rules.nearest(ask(observations, rules.masks))
    choice = Choice(p, oracle.penalty(p), 0.0, 0)
    if isinstance(problem, VisitedProblem):
        return VisitedBaseline(problem, choice, table.q, adviser)
    return TablePolicy(problem, choice, table.q)


@dataclass(frozen=True, eq=False)
class NetworkBaseline(OraclePolicy):
    """The baseline as a policy for a learner that uses a Q-network.

    It calls the baseline for each batch of observations.
    """

    problem: FeatureProblem
    adviser: Adviser
    repeatable = False

    @property
    def teacher(self) -> Callable[[Batch], Choice]:
        return self.at

    def solved(self, batch: Batch, tolerance: float, q: Floats | None = None) -> Choice:
        oracle = batch.oracle
        if not len(batch.inputs):
            return oracle.least_penalized()
        observations = self.problem.observations_of(batch.inputs)
        p = oracle.nearest(self.adviser.sample(observations, oracle.masks))
        return Choice(p, oracle.penalty(p), 0.0, 0)

    def on(self, problem: Any) -> "NetworkBaseline":
        return replace(self, problem=problem, adviser=self.adviser.on(problem.spaces))


@dataclass(frozen=True, eq=False)
class VisitedBaseline(TablePolicy):
    """The baseline as a policy for a table of visited states. It acts in unvisited states too."""

    problem: VisitedProblem
    adviser: Adviser
    repeatable = False

    def distribution(self, observations: Observations) -> Distribution:
        assert not isinstance(observations, RowBatch)
        oracle = self.problem.oracle_at(observations)
        values = self.problem.observations.checked_batch([key for key, _ in observations])
        p = oracle.nearest(self.adviser.sample(values, oracle.masks))
        return Distribution(p, oracle.lower, oracle.upper)

    def whole(self) -> Floats:
        index = self.problem.observations
        whole = super().whole()
        whole[:] = self.distribution([(index.key_at(s), None) for s in range(len(whole))]).p
        return whole
