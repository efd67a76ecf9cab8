"""How far a policy can be from the best one under the same rules, when the model is known."""

from dataclasses import dataclass

import numpy as np

from gpmd_agent.evaluators.base import Estimate
from gpmd_agent.oracle import Choice
from gpmd_agent.problem import ModelProblem
from gpmd_envs.arrays import Floats
from gpmd_envs.linear import ROUNDING, average


@dataclass(frozen=True)
class Certificate:
    """V*_τ − V^π_τ from the start distribution is at most ``gap``, with probability ``confidence``.

    The gap is in reward units, and infinite where the data prove nothing. ``basis`` says in words
    what it rests on, or what is missing.
    """

    gap: float
    confidence: float
    basis: str


def backup(choice: Choice, q: Floats, tau: float) -> Floats:
    """⟨π, q⟩ − τh(π) in each state."""
    return average(choice.policy, q) - tau * choice.penalty


def certify(problem: ModelProblem, choice: Choice, estimate: Estimate, tau: float) -> Certificate:
    """Certify any policy, given any v together with q = r + γPv."""
    best = problem.oracle.maximize(estimate.q, tau, 1e-12 * np.abs(estimate.v).max())
    ceiling = backup(best, estimate.q, tau) + best.gap
    return from_residuals(problem, estimate.v, backup(choice, estimate.q, tau), ceiling)


def from_residuals(problem: ModelProblem, v: Floats, own: Floats, ceiling: Floats) -> Certificate:
    """The regularized Bellman residual's bound, for ``own`` = T^π v and ``ceiling`` ≥ T v.

    Each later step adds at most the largest residual to V* − Tv, and at least the smallest to
    V^π − T^π v. An ending adds nothing to either.
    """
    high, low = float((ceiling - v).max()), float((own - v).min())
    if not problem.mdp.dynamics.endless:
        high, low = max(high, 0.0), min(low, 0.0)
    first_step = max(float(problem.mdp.initial @ (ceiling - own)), 0.0)
    gap = first_step + (problem.horizon - 1) * max(high - low, 0.0) + rounding(problem, v)
    return Certificate(gap, 1.0, "the Bellman residual in the known model")


def rounding(problem: ModelProblem, v: Floats) -> float:
    """The gap that one unit in the last place of a residual would cause."""
    return ROUNDING * float(np.abs(v).max()) * problem.horizon
