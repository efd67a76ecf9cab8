"""Short rollouts, completed by the values in the model of all steps so far."""

import math
from typing import Any

from gpmd_agent.certificates.from_samples import evaluation_error
from gpmd_agent.evaluators.shared.base import Estimate
from gpmd_agent.evaluators.shared.model_based import ModelBasedEstimator
from gpmd_agent.sampling.counts import EmpiricalModel
from gpmd_agent.sampling.rollouts import RolloutSampler
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.linear import average, policy_values


class BoundedEstimator(ModelBasedEstimator):
    """A simulator covers all pairs, so a bound on each estimate's error is worth reporting."""

    sampler: RolloutSampler

    def _errors(
        self, model: EmpiricalModel, estimate: Estimate, error: Floats, policy: Any, tau: float
    ) -> dict[str, Any]:
        problem, gamma = self.problem, self.problem.gamma
        p, evidence = problem.extended(policy.probabilities), self.sampler.evidence()
        dynamics = model.with_pseudo_counts(model.end_weight(gamma), 0.0)[0]
        # The errors of later steps add up along the policy's way.
        later = policy_values(dynamics, p, average(p, error), gamma, None, 0.01 * error.max())
        return {
            "eps_eval": evaluation_error(problem, evidence, p, tau, estimate.q.table, estimate.v),
            "standard_error": math.hypot(error.max(), later.max()),
            "details": self.sampler.batch_record(),
        }
