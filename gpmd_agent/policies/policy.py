"""A policy is defined by a Q-function, the rules and a temperature:

    π(s) = argmax ⟨q(s), p⟩ − temperature·h_s(p)

Playing, rollouts and ``predict`` all get their actions from a ``Policy``, so the hard rules hold
wherever a policy acts.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.policies.reader import Observations
from gpmd_agent.problems.base import Distribution, Problem
from gpmd_agent.problems.features import Batch, NetworkProblem
from gpmd_agent.problems.rows import RowBatch
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_envs.numerics.arrays import Array, Floats, padded, pieces
from gpmd_envs.spaces.batches import Rows, Values

# While learning, the maximization that turns Q into probabilities is solved to this tolerance, as a
# share of the temperature. An error of that size moves a probability by about 1% at most, and a
# user's own regularizer is slow to solve more finely.
_LEARNING_TOLERANCE = 1e-4


PRECISE = ContextVar("precise", default=False)


@contextmanager
def precisely() -> Iterator[None]:
    """Make this package's own networks compute in double precision inside the ``with`` block.

    A low temperature magnifies the rounding errors of single precision, which depend on the batch
    size and on the numerical library. The probabilities that a user gets must be the same
    everywhere, including in an exported graph.
    """
    token = PRECISE.set(True)
    try:
        yield
    finally:
        PRECISE.reset(token)


class NoTable(ValueError, AttributeError):
    """Raised when a policy that is a network is asked for its (S, A) table of probabilities.

    It is also an ``AttributeError``, so that ``hasattr`` and debuggers skip the attributes that
    only a tabular policy has.
    """

    def __init__(self) -> None:
        super().__init__(
            "a network has no table of states; call action_probabilities(observation) instead"
        )


class Played(NamedTuple):
    """A policy's action distribution in n states, and the regularizer's penalty in each state.

    The (n,) ``penalty`` is 0 if it is unknown.
    """

    distribution: Distribution
    penalty: Floats


@dataclass(frozen=True, eq=False)
class Policy(ABC):
    """A policy for one problem.

    Attributes:
        problem: The problem, which has the spaces and the rules.
        choice: The policy's probabilities and regularization penalties in the states of
            ``problem.oracle``, which is the solver that turns Q-values into probabilities.
        repeatable: Whether a state always gets the same distribution, so that callers may cache it.
            This is False for the user's baseline, which may make its own random draws.
    """

    problem: Problem
    choice: Choice
    repeatable: ClassVar[bool] = True

    @abstractmethod
    def distribution(self, observations: Observations) -> Distribution:
        """Return the (n, A) probabilities, floors and caps, within each observation's mask."""

    @abstractmethod
    def action_values(self, observations: Observations) -> Floats:
        """Return the policy's (n, A) Q-values. A tabular policy gives zeros in unknown states."""

    def played(self, observations: Observations) -> Played:
        """Return the distribution and the penalty, for use when many steps are played.

        Unlike in ``distribution``, a network computes in single precision here.
        """
        return Played(self.distribution(observations), np.zeros(len(observations)))

    def played_on_arrays(self, values: Values, masks: Array | None) -> Played:
        """Like ``played``, for a batch of observations that are known to lie in their space."""
        keys = list(map(self.problem.spaces.observations.key, Rows(values)))
        frozen = [None] * len(keys) if masks is None else [row.tobytes() for row in masks]
        return self.played(list(zip(keys, frozen, strict=True)))

    def extended(self) -> "Policy":
        """Return the policy, extended to the states and action masks that were first seen later.

        A tabular problem grows as learning visits new states, so an earlier policy may lack them.
        """
        return self

    def as_table(self) -> "TablePolicy":
        raise NoTable

    def on(self, problem: Any) -> "Policy":
        """Return this policy for ``problem``, whose observations have more or fewer items.

        This applies if an observation has one row for each item, such as a candidate or a shop.
        """
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class TablePolicy(Policy):
    """A policy that stores its probabilities for every state, so that acting is a table lookup."""

    problem: TabularProblem
    q: Floats

    @classmethod
    def of(cls, problem: TabularProblem, probabilities: Floats, q: Floats) -> "TablePolicy":
        """Return a policy that is only used for acting, so its penalty is not computed."""
        return cls(problem, Choice(probabilities, np.zeros(0), 0.0, 0), q)

    @property
    def probabilities(self) -> Floats:
        return self.choice.policy

    def distribution(self, observations: Observations) -> Distribution:
        assert not isinstance(observations, RowBatch)
        actions = len(self.problem.axes.actions)
        tables = np.empty((3, len(observations), actions))
        for i, (key, mask) in enumerate(observations):
            allowed = np.frombuffer(mask or b"\1" * actions, bool)
            tables[:, i] = self.problem.look_up(self.probabilities, self.q, key, allowed)
        return Distribution(*tables)

    def action_values(self, observations: Observations) -> Floats:
        assert not isinstance(observations, RowBatch)
        values = np.zeros((len(observations), len(self.problem.axes.actions)))
        for i, (key, _) in enumerate(observations):
            row = self.problem.row_of(key)
            if row is not None and row < len(self.q):
                values[i] = self.q[row]
        return values

    def extended(self) -> "TablePolicy":
        q = padded(self.q, self.problem.oracle.shape[0])
        probabilities = self.problem.extended(self.probabilities, q)
        return replace(self, choice=self.choice._replace(policy=probabilities), q=q)

    def as_table(self) -> "TablePolicy":
        return self

    def whole(self) -> Floats:
        """Return a copy of the probabilities, with a row for each of ``problem.axes.states``."""
        return self.problem.whole_policy(self.probabilities)


@dataclass(frozen=True, eq=False)
class OraclePolicy(Policy):
    """A policy that computes Q for each batch of observations, and solves for the probabilities.

    The solver, called the oracle, maximizes ⟨q, p⟩ − temperature·penalty(p) within the hard rules.
    """

    problem: NetworkProblem
    q: Callable[[Any], Floats]
    temperature: float
    tolerance: float

    @property
    def teacher(self) -> Callable[[Batch], Choice] | None:
        """If this is the user's baseline, a function that gives its probabilities for a batch.

        A learner may be trained to imitate that function. For any other policy, this is None.
        """
        return None

    def at(self, batch: Batch, q: Floats | None = None) -> Choice:
        """Solve the policy for a batch, to the looser tolerance that is used while learning.

        A caller that already has the batch's Q-values can pass them as ``q``.
        """
        tolerance = max(self.tolerance, _LEARNING_TOLERANCE * self.temperature)
        return self.solved(batch, tolerance, q)

    def distribution(self, observations: Observations) -> Distribution:
        tables = np.empty((3, len(observations), len(self.problem.axes.actions)))
        with precisely():
            for rows in pieces(len(observations)):
                batch = self.problem.batch(observations[rows])
                tables[0, rows] = self.solved(batch, self.tolerance).policy
                tables[1, rows] = batch.oracle.lower
                tables[2, rows] = batch.oracle.upper
        return Distribution(*tables)

    def played(self, observations: Observations) -> Played:
        return self._played(self.problem.batch(observations))

    def played_on_arrays(self, values: Values, masks: Array | None) -> Played:
        return self._played(self.problem.batch_of_values(values, masks))

    def _played(self, batch: Batch) -> Played:
        choice = self.at(batch)
        found = Distribution(choice.policy, batch.oracle.lower, batch.oracle.upper)
        return Played(found, choice.penalty)

    def mixed(self, shares: Floats, multipliers: Floats) -> "OraclePolicy":
        """Return a mixture of k policies that differ only in their Lagrange multipliers.

        ``shares`` has the (k,) weights of the mixture, and ``multipliers`` is (k, budgets).
        """
        q: Any = self.q
        parts = [replace(q, multipliers=each) for each in multipliers]
        main = replace(self, q=parts[int(shares.argmax())])
        if len(parts) == 1:
            return main
        return MixedPolicy(**vars(main), parts=list(zip(shares.tolist(), parts, strict=True)))

    def action_values(self, observations: Observations) -> Floats:
        values = np.empty((len(observations), len(self.problem.axes.actions)))
        for rows in pieces(len(observations)):
            values[rows] = self.q(self.problem.batch(observations[rows]).inputs)
        return values

    def on(self, problem: Any) -> "OraclePolicy":
        q: Any = self.q
        return replace(self, problem=problem, q=q.on(problem))

    def as_table(self) -> TablePolicy:
        """Return the policy as a table over the visited states.

        Those states are only known if learning began with a tabular policy and then switched to
        this network. Otherwise this raises ``NoTable``.
        """
        seen = self.problem.seen
        if seen is None:
            raise NoTable
        with precisely():
            batch = Batch(self.problem.seen_inputs(), seen.oracle)
            q = self.q(batch.inputs)
            return TablePolicy(seen, self.solved(batch, self.tolerance, q), q)

    def solved(self, batch: Batch, tolerance: float, q: Floats | None = None) -> Choice:
        q = self.q(batch.inputs) if q is None else q
        return batch.oracle.maximize(q, self.temperature, tolerance)


@dataclass(frozen=True, eq=False)
class MixedPolicy(OraclePolicy):
    """The weighted mean of the policies of several Q-functions.

    The hard rules define a convex set, so the mean keeps them too.
    """

    parts: Sequence[tuple[float, Callable[[Any], Floats]]]  # Pairs of a share and a Q-function.

    def on(self, problem: Any) -> "OraclePolicy":
        parts: Any = self.parts
        moved = [(share, q.on(problem)) for share, q in parts]
        return replace(
            self, problem=problem, q=max(moved, key=lambda part: part[0])[1], parts=moved
        )

    def solved(self, batch: Batch, tolerance: float, q: Floats | None = None) -> Choice:
        inputs, oracle = batch
        shares, functions = zip(*self.parts, strict=True)
        each = [oracle.maximize(q(inputs), self.temperature, tolerance) for q in functions]
        policy = np.tensordot(shares, [x.policy for x in each], 1).clip(oracle.lower, oracle.upper)
        return Choice(policy, oracle.penalty(policy), max(x.gap for x in each), 0)
