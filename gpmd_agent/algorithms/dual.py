"""GPMD's dual variable.

The paper's step is ξ ← (ξ + ηQ̂)/(1 + ητ), then π ← argmax ⟨ξ, p⟩ − h(p). But ξ grows without bound
for τ = 0, and is undefined for η = ∞. So ξ is stored as the product precision·q. The Q-function q
is then a running average of the estimates, in reward units, and the precision tends to 1/τ.
"""

import math
from dataclasses import dataclass, replace

from gpmd_agent.evaluators.shared.base import Estimate, Estimator
from gpmd_agent.oracle import Choice
from gpmd_agent.policies.policy import Policy
from gpmd_agent.problems.base import Problem
from gpmd_agent.qfunctions.base import QFunction
from gpmd_envs.numerics.arrays import State

# The upper limit on the precision, which is the inverse of the policy's temperature. A larger
# precision would not change the policy, and could overflow.
_GREEDY = 1e200


@dataclass(frozen=True)
class Dual:
    q: QFunction
    precision: float = 0.0  # The inverse of the policy's temperature.
    share: float = 1.0  # The weight of the newest estimate in q.

    @classmethod
    def start(cls, estimator: Estimator, eps_opt: float) -> tuple["Dual", Policy]:
        """Return the first dual variable, ξ = 0, and its policy.

        That policy minimizes the regularizer h, so ξ = 0 is a subgradient of h there.
        """
        problem = estimator.problem
        dual = cls(estimator.zero_q)
        return dual, dual.policy(problem, eps_opt, problem.oracle.least_penalized())

    def step(self, estimate: Estimate, policy: Policy, eta: float, tau: float) -> "Dual":
        """The next dual, from an ``estimate`` of the values of ``policy``."""
        q = estimate.q
        precision, share = advanced(self.precision, eta, tau)
        return Dual(q if share == 1 else self.q.mixed(q, share), precision, share)

    def policy(self, problem: Problem, eps_opt: float, choice: Choice | None = None) -> Policy:
        """Return the policy argmax ⟨ξ, p⟩ − h(p), where ξ = precision·q and h is the regularizer.

        ``choice`` is the solution of that maximization, if the caller has computed it already.
        """
        temperature = 1 / self.precision if self.precision else 1.0
        # ``eps_opt`` bounds the error in the objective of the policy update as the GPMD paper
        # writes it. The solver maximizes ⟨q, p⟩ − temperature·h(p), which is that objective times
        # ``share``, up to a constant. So the tolerance is multiplied by ``share``, and the solver's
        # optimality gap is divided by ``share``.
        policy = self.q.policy(problem, temperature, eps_opt * self.share, choice)
        if choice or not policy.choice.gap:
            return policy
        return replace(policy, choice=policy.choice._replace(gap=policy.choice.gap / self.share))

    def state(self) -> State:
        return vars(self) | {"q": self.q.state()}

    @classmethod
    def restored(cls, state: State, estimator: Estimator) -> "Dual":
        fields: State = state | {"q": estimator.zero_q.restored(state["q"])}
        return cls(**fields)


def advanced(precision: float, eta: float, tau: float) -> tuple[float, float]:
    """Return the inverse temperature after one mirror-descent step, and the new estimate's weight.

    That weight is the share of the new estimate of Q in the running average ``Dual.q``.
    """
    if eta == math.inf:
        return 1 / tau if tau else math.inf, 1.0
    return min((precision + eta) / (1 + eta * tau), _GREEDY), eta / (precision + eta)
