"""The user's baseline as a policy: what it would do, projected onto the hard rules."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpmd_agent.oracle.oracle import Choice, Oracle
from gpmd_agent.policies.amounts import AmountBaseline, AmountPolicy
from gpmd_agent.policies.policy import OraclePolicy, Policy, TablePolicy
from gpmd_agent.policies.reader import Observations
from gpmd_agent.problems.base import Distribution
from gpmd_agent.problems.features import Batch, FeatureProblem
from gpmd_agent.problems.rows import RowBatch
from gpmd_agent.problems.visited import VisitedProblem
from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.simulation.batches import Values

# From a batch of observations and their (n, A) allowed actions, to the baseline's probabilities.
Ask = Callable[[Values, Bools], Floats]


def baseline_like(policy: Policy, ask: Ask) -> Policy:
    """The baseline on the problem of ``policy``, whose Q it keeps."""
    if isinstance(policy, AmountPolicy):
        return AmountBaseline(policy.problem, policy.choice, policy.q, 0.0, 0.0, ask)
    if isinstance(policy, OraclePolicy):
        assert isinstance(policy.problem, FeatureProblem)
        return NetworkBaseline(
            policy.problem, policy.choice, policy.q, policy.temperature, policy.tolerance, ask
        )
    table = policy.extended().as_table()
    problem = table.problem
    oracle = problem.oracle
    p = oracle.most_random()
    rows = np.flatnonzero(problem.playable.any(axis=1))
    if len(rows):
        observations = problem.spaces.observations.stack(oracle.states[rows].tolist())
        p[rows] = _within_rules(ask, observations, oracle.at(rows))
    choice = Choice(p, oracle.penalty(p), 0.0, 0)
    if isinstance(problem, VisitedProblem):
        return VisitedBaseline(problem, choice, table.q, ask)
    return TablePolicy(problem, choice, table.q)


@dataclass(frozen=True, eq=False)
class NetworkBaseline(OraclePolicy):
    problem: FeatureProblem
    ask: Ask

    def solved(self, batch: Batch, tolerance: float, q: Floats | None = None) -> Choice:
        observations = self.problem.observations_of(batch.inputs)
        p = _within_rules(self.ask, observations, batch.oracle)
        return Choice(p, batch.oracle.penalty(p), 0.0, 0)


@dataclass(frozen=True, eq=False)
class VisitedBaseline(TablePolicy):
    """Unlike another table, it knows what to do in a state that has no row."""

    problem: VisitedProblem
    ask: Ask

    def distribution(self, observations: Observations) -> Distribution:
        assert not isinstance(observations, RowBatch)
        oracle = self.problem.oracle_at(observations)
        values = self.problem.observations.checked_batch([key for key, _ in observations])
        return Distribution(_within_rules(self.ask, values, oracle), oracle.lower, oracle.upper)

    def whole(self) -> Floats:
        index = self.problem.observations
        whole = super().whole()
        whole[:] = self.distribution([(index.key_at(s), None) for s in range(len(whole))]).p
        return whole


def _within_rules(ask: Ask, observations: Values, oracle: Oracle) -> Floats:
    """What the rules take from its actions goes to the nearest ones, as suits amounts."""
    p = ask(observations, oracle.upper > 0)
    broken = ((p < oracle.lower) | (p > oracle.upper)).any(axis=1, keepdims=True)
    if not broken.any():
        return p
    columns = np.arange(p.shape[1])
    # Of two that are equally near, the lower one comes first.
    distances = np.abs(columns + 0.25 - p.argmax(axis=1, keepdims=True))
    return np.where(broken, oracle.project(p, -distances), p)
