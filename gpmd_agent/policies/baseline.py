"""The user's baseline as a policy: what it would do, moved within the hard rules."""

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
    """Gives the baseline's row for each of a batch of observations, which may break the rules."""

    def sample(self, observations: Values, masks: Array) -> Floats:
        """A baseline that draws at random gives one draw."""

    def distribution(self, observations: Values, masks: Array) -> Floats:
        """A baseline that draws at random gives the mean of many draws."""

    def on(self, spaces: Spaces) -> "Adviser":
        """The same baseline for a problem with another number of candidates."""


def baseline_like(policy: Policy, adviser: Adviser) -> Policy:
    """The baseline as a policy for the problem of ``policy``, whose Q it keeps."""
    if isinstance(policy, OraclePolicy):
        assert isinstance(policy.problem, FeatureProblem)
        return NetworkBaseline(
            policy.problem, policy.choice, policy.q, policy.temperature, policy.tolerance, adviser
        )
    table = policy.extended().as_table()
    problem = table.problem
    oracle = problem.oracle
    is_open = isinstance(problem, VisitedProblem)  # The baseline is then asked anew at each step.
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
    """The baseline where no list of states exists, so it is asked about each batch."""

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
    """Unlike another table, the baseline knows what to do in a state that has no row."""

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
