"""Policies whose action is a vector of amounts. Their ``Choice`` holds those."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.policies.policy import OraclePolicy, precisely
from gpmd_agent.policies.reader import Observations
from gpmd_agent.problems.amounts import AmountProblem
from gpmd_agent.problems.features import Batch
from gpmd_envs.numerics.arrays import Floats

NO_PROBABILITIES = (
    "a policy for Quantities gives one action, and no probabilities; ask predict(observation)"
)


@dataclass(frozen=True, eq=False)
class AmountPolicy(OraclePolicy):
    """The projection of ξ on the limits. It does not draw at random."""

    problem: AmountProblem

    def amounts(self, observations: Observations) -> Floats:
        """(n, d), as the user gets them."""
        with precisely():
            return self.at(self.problem.batch(observations)).policy  # type: ignore[arg-type]

    def distribution(self, observations: Observations) -> NoReturn:
        raise ValueError(NO_PROBABILITIES)

    def teacher(self) -> Callable[[Batch], Choice] | None:
        """The function whose amounts ξ should imitate, or None if ξ should follow Q's slopes."""
        return None


@dataclass(frozen=True, eq=False)
class AmountBaseline(AmountPolicy):
    """What the user's baseline would do, projected on the limits."""

    ask: Callable[[Any, Any], Floats]

    def teacher(self) -> Callable[[Batch], Choice]:
        return self.at

    def wanted(self, batch: Batch) -> Floats:
        oracle: Any = batch.oracle
        if not len(batch.inputs):
            return np.zeros(oracle.limits.low.shape)
        return self.ask(self.problem.encoder.decode_batch(batch.inputs), oracle.limits.tables)

    def solved(self, batch: Batch, tolerance: float, q: Floats | None = None) -> Choice:
        return batch.oracle.maximize(self.wanted(batch), 0.0, 0.0)
