"""A list's rows as a fit sees them, with the oracle that chooses their policy."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpmd_agent.logs.decisions.design import Regressor
from gpmd_agent.logs.decisions.outcomes import TABLE, Decisions
from gpmd_agent.logs.fitted import Fit, NetworkFit
from gpmd_agent.logs.with_table import TableSetting
from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.policies.policy import precisely
from gpmd_agent.policies.reader import Reader
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.rows import LEAST_CHANCE, RowBatch, within_support
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.states import Columns
from gpmd_agent.regularizers.terms import ENTROPY, Terms
from gpmd_envs.numerics.arrays import Bools, Floats, Ints, pieces


class ListedRows(ABC):
    """The rows of a list.

    Attributes:
        policy: (n, A) The fitted policy in each row.
        q: (n, A) The Lagrangian Q that the fitted policy goes by.
        oracles: Some of the rows, each time with their rules and their penalty. Together these
            cover every row once.
        states: (n,) The number of each row's state in the log, or −1 if the fit has no such state.
        has_q: (n,) Whether the fit has a Q for the row. Otherwise ``q`` is zero.
    """

    oracles: Sequence[tuple[Ints | slice, Oracle]]
    q: Floats
    policy: Floats
    states: Ints
    has_q: Bools

    @staticmethod
    def of(result: Fit, log: Log, objective: Objective, columns: Columns) -> "ListedRows":
        """``columns`` hold the states of the rows. ``result`` was fitted to the ``log``."""
        if isinstance(result, NetworkFit):
            return _NetworkRows(result, columns)
        return _TableRows(result, log, objective, columns)

    @abstractmethod
    def decisions(self, log: Log, seed: int) -> Decisions:
        """The models of a log of single decisions, with learners that can predict for the rows."""

    @abstractmethod
    def predicted(self, decisions: Decisions, regressor: Regressor) -> Floats:
        """(n, A) The predictions for the rows, by one of the models of ``decisions``."""

    def looked_up(self, table: Floats) -> Floats:
        """(n, A) From a table of the log's states. Any other state gets each column's maximum."""
        return np.vstack([table, table.max(axis=0)])[self.states]


class _NetworkRows(ListedRows):
    def __init__(self, result: NetworkFit, columns: Columns) -> None:
        policy = result._policy
        rows = RowBatch(columns)
        self._columns = columns
        self.policy = policy.distribution(rows).p
        self.q = np.empty(self.policy.shape)
        self.oracles = []
        with precisely():
            for some in pieces(len(rows)):
                inputs, oracle = policy.problem.batch(rows[some])
                self.q[some] = policy.q(inputs)
                self.oracles.append((some, oracle))
        self.states = np.full(len(rows), -1)
        self.has_q = np.ones(len(rows), bool)

    def decisions(self, log: Log, seed: int) -> Decisions:
        decisions = Decisions(log, (), seed, encoded=True)
        decisions.learners.pop(TABLE, None)
        return decisions

    def predicted(self, decisions: Decisions, regressor: Regressor) -> Floats:
        assert decisions.encoder is not None
        inputs = decisions.encoder.encode(self._columns)
        return np.vstack([regressor.additive(inputs.at(some)) for some in pieces(len(self.q))])


class _TableRows(ListedRows):
    def __init__(self, result: Fit, log: Log, objective: Objective, columns: Columns) -> None:
        policy = result._policy
        observations = Reader(policy.problem.spaces).read_log(columns)
        assert not isinstance(observations, RowBatch)
        numbers = np.array([policy.problem.row_of(key) for key, _ in observations])
        self.has_q = numbers < len(log.states)
        self.states = np.where(self.has_q, numbers, -1)
        self.policy = policy.probabilities[numbers]
        self.q = policy.q[numbers] * self.has_q[:, None]
        # The fit keeps its floors and caps, but its penalty has to be worked out again.
        bounds = policy.problem.oracle
        rules = TableSetting.of(log, objective).rules()
        terms = within_support(rules, result.behaviour, 0.0, objective).terms
        logged = rules.with_terms(replace(terms, lower=bounds.lower[:-1], upper=bounds.upper[:-1]))
        # In a state that the log never shows, the policy stays near what the log does overall.
        usual = -np.log(np.maximum(policy.probabilities[-1:], LEAST_CHANCE))
        elsewhere = Terms(usual, lower=bounds.lower[-1:], upper=bounds.upper[-1:]) + ENTROPY
        known, new = np.flatnonzero(self.has_q), np.flatnonzero(~self.has_q)
        oracles = logged.at(numbers[known]), Oracle(elsewhere, new, len(log.actions), None)
        self.oracles = [each for each in zip((known, new), oracles, strict=True) if len(each[0])]

    def decisions(self, log: Log, seed: int) -> Decisions:
        return Decisions(log, (), seed)

    def predicted(self, decisions: Decisions, regressor: Regressor) -> Floats:
        design = decisions.design
        return self.looked_up(design.predicted(regressor, np.arange(design.n_states)))
