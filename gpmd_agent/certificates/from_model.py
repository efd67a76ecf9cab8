"""How far a policy can be from the best one under the same rules, when the model is known."""

import numpy as np

from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.oracle import Choice
from gpmd_agent.problems.known import ModelProblem
from gpmd_envs.numerics.arrays import ROUNDING, Floats


def certify(problem: ModelProblem, choice: Choice, q: Floats, v: Floats, tau: float) -> Certificate:
    """Certify any policy, given any v together with q = r + γPv."""
    best = problem.oracle.maximize(q, tau, 1e-12 * np.abs(v).max())
    own = choice.backup(q, tau)
    regret = best.backup(q, tau) + best.gap - own
    return from_residuals(problem, v, own, regret)[0]


def from_residuals(
    problem: ModelProblem, v: Floats, own: Floats, regret: Floats | float
) -> tuple[Certificate, float]:
    """Bound the gap by the regularized Bellman residual.

    The arguments must satisfy ``own`` = T^π v and Tv ≤ ``own`` + ``regret``.

    Each step after the first adds at most the largest residual to V* − Tv, and at least the
    smallest residual to V^π − T^π v. A step after termination adds nothing to either.

    Returns the certificate and a correction to add to ``own``. The correction is the midpoint of
    those two bounds, or zero if episodes can terminate.
    """
    residual = own - v
    later = problem.horizon - 1
    high = float((residual + regret).max())
    low = float(residual.min())
    if not problem.mdp.dynamics.endless:
        high = max(high, 0.0)
        low = min(low, 0.0)
    first_step = regret if isinstance(regret, float) else float(problem.mdp.initial @ regret)
    gap = max(first_step, 0.0) + later * max(high - low, 0.0) + rounding(problem, v)
    drift = later * (low + high) / 2 if problem.mdp.dynamics.endless else 0.0
    return Certificate(gap, 1.0, "the Bellman residual in the known model"), drift


def rounding(problem: ModelProblem, v: Floats) -> float:
    """Return the gap that one floating-point rounding error in a residual would cause."""
    return ROUNDING * float(np.abs(v).max()) * problem.horizon
