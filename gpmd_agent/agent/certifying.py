"""Picks the kind of optimality certificate that an agent's model or samples can support."""

import math
from dataclasses import replace

import numpy as np

from gpmd_agent.algorithms.criteria.total import certify_total
from gpmd_agent.algorithms.likely_gap import likely_gap
from gpmd_agent.algorithms.loop import Iterate
from gpmd_agent.certificates.certificate import Certificate, with_likely_gap
from gpmd_agent.certificates.from_model import certify
from gpmd_agent.certificates.from_samples import certify_from_samples
from gpmd_agent.constraints.base import ConstrainedSolution
from gpmd_agent.constraints.constrained import cost_criteria, without_estimate
from gpmd_agent.constraints.linear_program import optimize_known
from gpmd_agent.constraints.tightening import lagrangian_offset
from gpmd_agent.evaluators.shared.base import Estimator
from gpmd_agent.policies.policy import Policy
from gpmd_agent.problems.criterion import survival_of
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.sampling.base import CountingSampler
from gpmd_envs.numerics.arrays import Floats, padded

_NO_COUNTS = "nothing bounds a network's error at observations that it never saw"


_IMPROVEMENT = (
    "; one more step of policy improvement is estimated to gain {:.3g}, which is no proof"
)


def certificate_of(
    policy: Policy,
    estimator: Estimator,
    iterate: Iterate,
    solution: ConstrainedSolution | None,
    tau: float,
) -> Certificate:
    """Bound the suboptimality of ``policy``, from transition counts or from a known model.

    A network has neither, so its certificate has an infinite gap.

    Args:
        policy: The policy of ``solution`` if there is a solution, and otherwise of ``iterate``.
        estimator: Holds the problem and the sampler.
        iterate: The learner's latest iterate.
        solution: The tabular solution under the budgets, or None if there is none.
        tau: The weight of the penalty in the objective that is certified.
    """
    problem = estimator.problem
    sampler = estimator.sampler
    if isinstance(sampler, CountingSampler):
        guess = iterate.estimate.v if iterate.estimate else np.zeros(0)
        return _from_counts(sampler, policy.as_table().probabilities, solution, tau, guess)
    if not isinstance(problem, ModelProblem):
        gain = iterate.estimate and iterate.estimate.details.get("improvement")
        estimate = "" if gain is None else _IMPROVEMENT.format(gain)
        return Certificate(math.inf, 1.0, _NO_COUNTS + estimate)
    if problem.objective.budgets:
        return optimize_known(problem, tau).certificate
    if problem.horizon == math.inf:
        return certify_total(problem, iterate.policy.choice, tau)
    exact = estimator.estimate_without_sampling(iterate.policy, tau)
    assert exact is not None
    return certify(problem, iterate.policy.choice, exact.q.table, exact.v, tau)


def on_grid(found: Certificate, spaces: Spaces) -> Certificate:
    """If the actions are continuous, add to the certificate that it covers only their grid."""
    if not spaces.actions.continuous:
        return found
    size = spaces.actions.size_in_words
    basis = f"{found.basis}; it covers only the grid of {size}, and no action in between"
    return with_likely_gap(replace(found, basis=basis), lambda: found.likely_gap)


def _from_counts(
    sampler: CountingSampler,
    policy: Floats,
    solution: ConstrainedSolution | None,
    tau: float,
    guess: Floats,
) -> Certificate:
    problem = sampler.problem
    oracle = sampler.problem.oracle
    proof = certify_from_samples(
        problem, sampler.evidence(), policy, tau, padded(guess, len(policy))
    )
    if proof.gap == 0:
        return proof
    model = sampler.deferred_model()
    if not model:
        return proof
    budgets = problem.objective.budgets
    survival = survival_of(problem.time_limit, sampler.endings)
    if cost_criteria(budgets, problem.gamma, survival):
        return without_estimate(proof)
    cost_penalty = np.zeros((1, 1))
    offset = 0.0
    if solution:
        limits = np.array([budget.limit for budget in budgets])
        cost_penalty = padded(solution.cost_penalty, len(policy))
        offset = lagrangian_offset(solution.multipliers, solution.costs, limits)
    return with_likely_gap(
        proof, lambda: likely_gap(model(), oracle, problem.gamma, policy, tau, cost_penalty, offset)
    )
