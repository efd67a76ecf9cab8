"""The fastest way through the loop when the model is known: η = ∞, and inexact evaluation."""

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

_PATIENCE = 10  # Iterations at the level of rounding that may pass without a better certificate.
_STUCK = 200  # Or at any level, if the values do not rise either: the equations are ill-posed.


class Optimum(NamedTuple):
    choice: Choice
    q: Floats
    v: Floats
    certificate: Certificate
    iterations: int
    value: float  # From the start distribution.
    costs: Floats = np.zeros(0)  # Of each budget,
    multipliers: Floats = np.zeros(0)  # and its Lagrange multiplier.
    is_local: bool = False  # Whether a local search found it, so that it has no proof.


def optimize(problem: ModelProblem, tau: float, tol: float, guess: Floats | None = None) -> Optimum:
    """Run until the certificate reaches ``tol``, or rounding keeps it from falling further."""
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
            raise ValueError("the values overflow; divide the rewards by a constant")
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
    """At τ = 0 the penalty has no weight, so it need not be worked out."""
    terms = problem.oracle.terms
    if tau or not (terms.powers or terms.barriers or terms.custom or terms.cost.any()):
        return problem
    return problem.variant(problem.rewards, terms.scaled(0))


def blank_start(problem: ModelProblem, tau: float) -> Iterate:
    """The first estimate is of a guess, not of a policy, and η = ∞ forgets ξ: neither is needed."""
    nothing = np.zeros((0, problem.mdp.n_actions))
    return Iterate(0, TablePolicy.of(problem, nothing, nothing), Dual(TableQ(nothing)), tau)
