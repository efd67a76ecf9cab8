"""The mirror-descent loop (Zhan et al., Algorithm 2), and Algorithm 3's schedule around it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

from gpmd_agent.algorithms.dual import Dual
from gpmd_agent.evaluators.shared.base import Estimate, Estimator, Lagrangian
from gpmd_agent.policies.policy import Policy

# The adaptive algorithm (Zhan et al., Algorithm 3) halves τ after each stage. This is the number of
# iterations in a stage when policies are evaluated by sampling.
_SAMPLED_STAGE = 4


class Iterate(NamedTuple):
    """The policy and the dual variable of mirror descent after ``number`` iterations.

    ``tau``, ``eta`` and ``estimate`` are the regularization weight, the step size and the value
    estimate of the update that produced them.
    """

    number: int
    policy: Policy
    dual: Dual
    tau: float
    eta: float | None = None
    estimate: Estimate | None = None  # The estimated values of the previous policy.


def descend(
    estimator: Estimator,
    start: Iterate,
    eta: float | None,
    eps_opt: float,
    lagrangian: Callable[[], Lagrangian] = Lagrangian,
) -> Iterator[Iterate]:
    """Yield the iterates of approximate GPMD (Zhan et al., Algorithm 2).

    With exact policy evaluation, this is the paper's Algorithm 1.

    Args:
        estimator: Evaluates each policy.
        start: The iterate to continue from.
        eta: The step size, or None for the estimator's default.
        eps_opt: The error that the solver may make in the maximization of each policy update.
        lagrangian: Returns the budgets' current Lagrange multipliers. By default there are no
            budgets.
    """
    problem = estimator.problem
    policy = start.policy
    dual = start.dual
    tau = start.tau
    for k in count(start.number):
        estimate = estimator.estimate(policy, tau, k, lagrangian())  # Q̂, within eps_eval of Q
        step = eta or estimator.default_eta(tau, dual.precision)
        dual = dual.step(estimate, policy, step, tau)  # ξ ← (ξ + ηQ̂)/(1 + ητ)
        policy = dual.policy(problem, max(eps_opt, estimate.slack))  # argmax ⟨ξ, p⟩ − h(p)
        yield Iterate(k + 1, policy, dual, tau, step, estimate)


def descend_adaptively(
    estimator: Estimator,
    iterate: Iterate,
    first_tau: float,
    eta: float | None,
    eps_opt: float,
    lagrangian: Callable[[], Lagrangian],
) -> Iterator[Iterate]:
    """Yield the iterates of adaptive GPMD (Zhan et al., Algorithm 3).

    After each stage, the regularization weight τ is halved, the dual variable ξ is doubled, and the
    policy is computed again from ξ.
    """
    end = 0
    for stage in count():
        tau = first_tau * 0.5**stage
        # The paper's stage length assumes exact evaluation. A sampled run would never finish a
        # stage of that length.
        exact_length = stage_length(tau, eta or math.inf, estimator.problem.horizon)
        end += _SAMPLED_STAGE if estimator.sampler.takes_steps else int(exact_length)
        if iterate.number >= end:
            continue
        if iterate.tau != tau:
            dual = replace(iterate.dual, precision=2 * iterate.dual.precision)
            iterate = Iterate(iterate.number, dual.policy(estimator.problem, eps_opt), dual, tau)
        iterates = descend(estimator, iterate, eta, eps_opt, lagrangian)
        for _ in range(end - iterate.number):
            iterate = next(iterates)
            yield iterate


def stage_length(tau: float, eta: float, horizon: float) -> float:
    """Return the number of iterations for which adaptive GPMD keeps τ fixed.

    This is T + 1 in Algorithm 3 of Zhan et al. ``horizon`` is 1/(1 − γ).
    """
    length = (1 + 1 / (eta * max(tau, 1e-200))) * horizon * math.log(8 * horizon)
    return math.ceil(length) + 1 if length < math.inf else length
