"""The policy whose action is a vector of amounts. Its rows hold amounts, and not probabilities."""

from dataclasses import dataclass, replace
from typing import Any

from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.problems.amounts import AmountProblem
from gpmd_envs.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class AmountPolicy(OraclePolicy):
    """The projection of ξ on the limits. It does not draw at random."""

    problem: AmountProblem

    def mixed(self, shares: Floats, multipliers: Floats) -> OraclePolicy:
        """ξ is linear in the multipliers and amounts can be averaged, so one policy will do."""
        q: Any = self.q
        return replace(self, q=replace(q, multipliers=shares @ multipliers))
