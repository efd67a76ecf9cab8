"""The policy whose action is a vector of amounts. It returns amounts in place of probabilities."""

from dataclasses import dataclass, replace
from typing import Any

from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.problems.amounts import AmountProblem
from gpmd_agent.problems.features import Batch
from gpmd_envs.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class AmountPolicy(OraclePolicy):
    """A deterministic policy whose action is a vector of amounts, such as order quantities.

    A network outputs an unconstrained vector ξ, the dual variable of mirror descent. The action is
    the projection of ξ onto the amounts that the state's limits allow.
    """

    problem: AmountProblem

    def solved(self, batch: Batch, tolerance: float, q: Floats | None = None) -> Choice:
        xi: Any = self.q
        oracle: Any = batch.oracle
        choice: Choice = oracle.maximize(xi.point(batch.inputs, oracle.limits))
        return choice

    def mixed(self, shares: Floats, multipliers: Floats) -> OraclePolicy:
        """Return one policy whose Lagrange multipliers are the mean of the rows of ``multipliers``.

        ``shares`` holds the weights of that mean. No random mixture of policies is needed, because
        the network's unprojected action ξ is linear in the multipliers, and amounts can be
        averaged.
        """
        q: Any = self.q
        return replace(self, q=replace(q, multipliers=shares @ multipliers))
