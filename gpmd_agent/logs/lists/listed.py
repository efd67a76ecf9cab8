"""A batch of new states (a "list"), with the fit's Q, policy and oracle for each state."""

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
    """New states that need decisions, one in each row, with the fit's outputs for them.

    Attributes:
        policy: (n, A) The fitted policy in each row.
        q: (n, A) The Lagrangian Q from which the fitted policy is computed.
        oracles: Pairs of a subset of the rows and an oracle with that subset's rules and penalty.
            The subsets cover every row exactly once.
        states: (n,) The index of each row's state in the log, or −1 if the fit has no such state.
        has_q: (n,) Whether the fit has a Q for the row. Otherwise ``q`` is zero.
    """

    oracles: Sequence[tuple[Ints | slice, Oracle]]
    q: Floats
    policy: Floats
    states: Ints
    has_q: Bools

    @staticmethod
    def of(result: Fit, log: Log, objective: Objective, columns: Columns) -> "ListedRows":
        """Compute a fitted policy's outputs for new states that need decisions.

        ``columns`` holds the new states, one in each row. ``result`` was fitted on ``log``.
        """
        if isinstance(result, NetworkFit):
            return _NetworkRows(result, columns)
        return _TableRows(result, log, objective, columns)

    @abstractmethod
    def decisions(self, log: Log, seed: int) -> Decisions:
        """Prepare ``log`` for the regression models that ``Decisions`` fits to it.

        Only the kinds of model that can predict for the new states are kept.
        """

    @abstractmethod
    def predicted(self, decisions: Decisions, regressor: Regressor) -> Floats:
        """(n, A) Predict for the new states with ``regressor``, a model from ``decisions``."""

    def looked_up(self, table: Floats) -> Floats:
        """(n, A) Return each new state's row of an (S, A) ``table`` over the log's states.

        A state that is not in the log gets each action's maximum over the table.
        """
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
        # The fit stores its lower and upper bounds on the action probabilities, but not its
        # penalty, so the penalty is rebuilt.
        bounds = policy.problem.oracle
        rules = TableSetting.of(log, objective).rules()
        terms = within_support(rules, result.behaviour, 0.0, objective).terms
        logged = rules.with_terms(replace(terms, lower=bounds.lower[:-1], upper=bounds.upper[:-1]))
        # In a state that is not in the log, the penalty is the KL divergence from the fit's policy
        # for such states, which follows the log's overall action frequencies.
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
