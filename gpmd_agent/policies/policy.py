"""A policy is a Q-function, the rules and a temperature:

    π(s) = argmax ⟨q(s), p⟩ − temperature·h_s(p)

Playing, rollouts and ``predict`` all ask it, so the hard rules hold wherever it acts.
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

# The oracle's tolerance while learning, as a share of the temperature. An error of that size moves
# a probability by about 1% at most, and a user's own regularizer is slow to solve more finely.
_LEARNING_TOLERANCE = 1e-4


PRECISE = ContextVar("precise", default=False)


@contextmanager
def precisely() -> Iterator[None]:
    """Within this, our own networks compute in double precision.

    A low temperature magnifies the rounding of single precision, which depends on the batch's size
    and on the library. What a user gets must be the same everywhere, in an exported graph too.
    """
    token = PRECISE.set(True)
    try:
        yield
    finally:
        PRECISE.reset(token)


class NoTable(ValueError, AttributeError):
    """Also an ``AttributeError``, so that ``hasattr`` and debuggers pass over the table."""

    def __init__(self) -> None:
        super().__init__(
            "a network has no table of states; ask action_probabilities(observation) instead"
        )


class Played(NamedTuple):
    """What a policy does in n states, and its (n,) penalty h there, or 0 where that is unknown."""

    distribution: Distribution
    penalty: Floats


@dataclass(frozen=True, eq=False)
class Policy(ABC):
    """A policy for one problem.

    Attributes:
        choice: The oracle's answer in the states of ``problem.oracle``.
        repeatable: Whether a state always gets the same row, so that callers may reuse it. That
            is not so for the user's baseline, which may draw at random by itself.
    """

    problem: Problem
    choice: Choice
    repeatable: ClassVar[bool] = True

    @abstractmethod
    def distribution(self, observations: Observations) -> Distribution:
        """(n, A) What the policy does at each observation, within its mask."""

    @abstractmethod
    def action_values(self, observations: Observations) -> Floats:
        """(n, A) The Q that it goes by. It is zero where a table has no row."""

    def played(self, observations: Observations) -> Played:
        """As ``distribution``, for playing many steps. A network computes in single precision."""
        return Played(self.distribution(observations), np.zeros(len(observations)))

    def played_on_arrays(self, values: Values, masks: Array | None) -> Played:
        """As ``played``, for a batch of observations that are known to be in their space."""
        keys = list(map(self.problem.spaces.observations.key, Rows(values)))
        frozen = [None] * len(keys) if masks is None else [row.tobytes() for row in masks]
        return self.played(list(zip(keys, frozen, strict=True)))

    def extended(self) -> "Policy":
        """The policy with whatever states and masks the problem has seen since it was made."""
        return self

    def as_table(self) -> "TablePolicy":
        raise NoTable

    def on(self, problem: Any) -> "Policy":
        """A policy on candidates, for the same problem with another number of them."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class TablePolicy(Policy):
    """The oracle's answer is kept for every state, so acting is a look-up."""

    problem: TabularProblem
    q: Floats

    @classmethod
    def of(cls, problem: TabularProblem, probabilities: Floats, q: Floats) -> "TablePolicy":
        """A policy that is only there to act, so its penalty is not worked out."""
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
        """A copy of its probabilities, with a row for each of the problem's ``axes.states``."""
        return self.problem.whole_policy(self.probabilities)


@dataclass(frozen=True, eq=False)
class OraclePolicy(Policy):
    """The oracle is called for each batch of observations."""

    problem: NetworkProblem
    q: Callable[[Any], Floats]
    temperature: float
    tolerance: float

    @property
    def teacher(self) -> Callable[[Batch], Choice] | None:
        """If the policy is the user's baseline, the function that a learner may imitate."""
        return None

    def at(self, batch: Batch, q: Floats | None = None) -> Choice:
        """The policy as it is played and evaluated. ``q`` saves working out ``self.q`` again."""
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
        """The mixture, in these (k,) shares, of the policies for (k, budgets) multipliers."""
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
        """On the states seen, where the network has taken over from a table."""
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
    """The mean of several Q-functions' policies. Hard rules are convex, so it keeps them too."""

    parts: Sequence[tuple[float, Callable[[Any], Floats]]]  # Each one's share.

    def on(self, problem: Any) -> "OraclePolicy":
        parts: Any = self.parts
        moved = [(share, q.on(problem)) for share, q in parts]
        return replace(self, problem=problem, q=moved[0][1], parts=moved)

    def solved(self, batch: Batch, tolerance: float, q: Floats | None = None) -> Choice:
        inputs, oracle = batch
        shares, functions = zip(*self.parts, strict=True)
        each = [oracle.maximize(q(inputs), self.temperature, tolerance) for q in functions]
        policy = np.tensordot(shares, [x.policy for x in each], 1).clip(oracle.lower, oracle.upper)
        return Choice(policy, oracle.penalty(policy), max(x.gap for x in each), 0)
