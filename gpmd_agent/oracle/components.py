"""The oracle for problems in which both Q and the regularizer sum over an action's components."""

import numpy as np

from gpmd_agent.oracle.oracle import Choice, Oracle
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.spaces.actions.components import Components

# The action's components are padded to the same number of values. A value that is added as padding
# gets this cost, this lower bound on its probability, and this upper bound.
_FILLERS = (0.0, 0.0, 0.0)


class ComponentOracle(Oracle):
    """An oracle for which a state's policy is the components' distributions, concatenated.

    The maximization separates by component, so ``inner`` solves it by treating each component of
    each state as a state of its own.
    """

    def __init__(self, inner: Oracle, components: Components) -> None:
        self.inner = inner
        self.components = components
        self.terms = inner.terms
        self.terminal = None
        self.shape = inner.shape[0] // len(components.sizes), len(components)
        self.states = np.arange(self.shape[0])

    @property
    def lower(self) -> Floats:
        return self.components.joined(self.inner.lower)

    @property
    def upper(self) -> Floats:
        return self.components.joined(self.inner.upper)

    def tables(self) -> Floats:
        tables = self.inner.tables().transpose(1, 0, 2)
        return np.stack(list(map(self.components.joined, tables)), axis=1)

    def with_tables(self, tables: Floats, states: Ints) -> "ComponentOracle":
        tables = np.broadcast_to(tables, (len(states) or 1, *tables.shape[1:])).transpose(1, 0, 2)
        fillers = [*_FILLERS, *[np.inf] * (len(tables) - len(_FILLERS))]
        rows = np.stack(list(map(self.components.padded, tables, fillers)), axis=1)
        numbers = np.arange(len(states) * len(self.components.sizes))
        inner = self.inner.with_tables(rows if len(states) else rows[:1], numbers)
        return ComponentOracle(inner, self.components)

    def maximize(self, scores: Floats, temperature: float, tolerance: float) -> Choice:
        share = tolerance / len(self.components.sizes)
        return self._joined(self.inner.maximize(self._rows(scores), temperature, share))

    def greedy(self, scores: Floats) -> Floats:
        return self.components.joined(self.inner.greedy(self._rows(scores)))

    def nearest(self, policy: Floats) -> Floats:
        return self.components.joined(self.inner.nearest(self._rows(policy)))

    def project(self, policy: Floats, q: Floats) -> Floats:
        return self.components.joined(self.inner.project(self._rows(policy), self._rows(q)))

    def least_penalized(self) -> Choice:
        return self._joined(self.inner.least_penalized())

    def most_random(self) -> Floats:
        return self.components.joined(self.inner.most_random())

    def penalty(self, policy: Floats) -> Floats:
        return self.inner.penalty(self._rows(policy)).reshape(len(policy), -1).sum(axis=1)

    def breach(self, policy: Floats) -> float:
        return self.inner.breach(self._rows(policy))

    def _rows(self, table: Floats) -> Floats:
        return self.components.padded(table, 0.0)

    def _joined(self, choice: Choice) -> Choice:
        count = len(self.components.sizes)
        penalty = choice.penalty.reshape(-1, count).sum(axis=1)
        return Choice(
            self.components.joined(choice.policy), penalty, count * choice.gap, choice.steps
        )
