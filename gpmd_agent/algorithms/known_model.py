"""Runs the mirror-descent loop on a known model, with η = ∞ and inexact evaluation for speed."""

import math
from typing import NamedTuple

import numpy as np

from gpmd_agent.algorithms.dual import Dual
from gpmd_agent.algorithms.loop import Iterate, descend
from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.certificates.from_model import from_residuals, rounding
from gpmd_agent.evaluators.inexact import InexactEstimator
from gpmd_agent.oracle import Choice
from gpmd_agent.policies.policy import TablePolicy
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.qfunctions.table import TableQ
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.progress import report_progress

# Once the gap is near the rounding error, the solver stops after this many iterations that do not
# improve the certificate.
_PATIENCE = 10
# At any gap, the solver stops after this many iterations in a row that improve neither the
# certificate nor the values. The equations are then ill-posed.
_STUCK = 200


class Optimum(NamedTuple):
    choice: Choice
    q: Floats
    v: Floats
    certificate: Certificate
    iterations: int
    value: float  # The expected value from the start distribution.
    costs: Floats = np.zeros(0)  # The policy's cost for each budget.
    multipliers: Floats = np.zeros(0)  # Each budget's Lagrange multiplier.
    # Whether the policy comes from a local search, which cannot prove that it is optimal.
    is_local: bool = False


def optimize(problem: ModelProblem, tau: float, tol: float, guess: Floats | None = None) -> Optimum:
    """Iterate until the certified gap reaches ``tol``, or rounding keeps the gap from falling."""
    problem = without_unused_penalty(problem, tau)
    estimator = InexactEstimator(problem, tol, guess)
    horizon = problem.horizon
    record = math.inf
    waited = 0
    level = -math.inf
    highest = -math.inf
    stuck = 0
    for iterate in descend(estimator, blank_start(problem, tau), math.inf, 0.1 * tol / horizon):
        number = iterate.number
        choice = iterate.policy.choice
        estimate = iterate.estimate
        assert estimate is not None
        q = estimate.q.table
        v = estimate.v
        own = choice.backup(q, tau)
        certificate, drift = from_residuals(problem, v, own, choice.gap)
        gap = certificate.gap
        if not math.isfinite(gap):
            raise ValueError(
                "the values overflow floating point, because the rewards are too large; divide the "
                "rewards by a constant"
            )
        unavoidable = choice.gap * horizon if choice.gap > estimate.slack else 0.0
        waited += record <= gap and gap < 1e4 * (rounding(problem, q) + unavoidable)
        highest = max(highest, level)
        level = float(own.sum())
        stuck = stuck + 1 if record <= gap and level <= highest else 0
        if gap <= tol or waited >= _PATIENCE or stuck >= _STUCK:
            value = float(problem.mdp.initial @ own) + drift
            return Optimum(choice, q + drift, own + drift, certificate, number, value)
        report_progress(f"iteration {number}, residual {gap / horizon:.2g}")
        estimator.go_on_from(own, gap, gap / record if number > 1 else 1.0)
        record = min(record, gap)
    raise AssertionError("the loop has no end")


def without_unused_penalty(problem: ModelProblem, tau: float) -> ModelProblem:
    """Drop the penalty if τ = 0, so that no time is spent on computing it."""
    terms = problem.oracle.terms
    if tau or not (terms.powers or terms.barriers or terms.custom or terms.cost.any()):
        return problem
    return problem.variant(problem.rewards, terms.scaled(0))


def blank_start(problem: ModelProblem, tau: float) -> Iterate:
    """Return a first iterate whose policy and dual variable are empty placeholders.

    The GPMD loop needs neither. The first estimate of Q comes from guessed values instead of a
    policy, and a step of size η = ∞ replaces the dual variable by the new estimate.
    """
    nothing = np.zeros((0, problem.mdp.n_actions))
    return Iterate(0, TablePolicy.of(problem, nothing, nothing), Dual(TableQ(nothing)), tau)
