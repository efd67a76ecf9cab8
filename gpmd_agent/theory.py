"""The error bounds of the three theorems in the paper (Zhan et al., 2023).

Each function raises ``ValueError`` if its arguments break an assumption of the theorem. Throughout,
α = 1/(1 + ητ), h is the regularizer, and π^(k) is the policy after k iterations.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpmd_agent.algorithms.loop import stage_length
from gpmd_agent.regularizers import KL, Entropy, Regularizer, Tsallis
from gpmd_agent.regularizers.base import terms_of
from gpmd_agent.regularizers.tables import Axes
from gpmd_envs.checks import checked_number, require_count
from gpmd_envs.mdp import TabularMDP

__all__ = ["Bound", "initial_error", "stage_iterations", "theorem1", "theorem2", "theorem3"]


@dataclass(frozen=True)
class Bound:
    """Upper bounds on a policy's distance from the optimum of the regularized problem.

    Attributes:
        q: The bound on ‖Q* − Q‖∞.
        v: The bound on ‖V* − V‖∞.
        policy: The bound on ‖π* − π‖₁ in any state, or None unless h is strongly convex.
    """

    q: float
    v: float
    policy: float | None = None


def initial_error(q_star: ArrayLike, q_0: ArrayLike, *, eta: float, tau: float) -> float:
    """Compute the constant C₁ of Theorems 1 and 2, for the start ξ^(0) = 0.

    Args:
        q_star: (S, A) The optimal regularized action values Q*.
        q_0: (S, A) The regularized action values Q^(0) of the initial policy.
        eta: The step size η, which may be infinite.
        tau: The weight τ of the regularizer.

    Returns:
        C₁ = ‖Q* − Q^(0)‖∞ + 2α‖Q* − τξ^(0)‖∞.

    Raises:
        ValueError: ``eta`` or ``tau`` is not positive.
    """
    return float(
        np.abs(np.subtract(q_star, q_0)).max() + 2 * _alpha(eta, tau) * np.abs(q_star).max()
    )


def theorem1(
    k: float,
    c1: float,
    *,
    eta: float,
    tau: float,
    gamma: float,
    strongly_convex: Regularizer | None = None,
) -> Bound:
    """Compute the bounds of Theorem 1, for GPMD with exact evaluation and exact updates.

    Args:
        k: The number of iterations, at least 1.
        c1: The constant C₁, from ``initial_error``.
        eta: The step size η, which may be infinite.
        tau: The weight τ of the regularizer, which must be positive.
        gamma: The discount factor γ, which must be below 1.
        strongly_convex: The regularizer, if it is 1-strongly convex in the ℓ₁ norm. The result then
            includes the bound on the policy.

    Returns:
        The bounds for π^(k).

    Raises:
        ValueError: A number is out of range, or ``strongly_convex`` is not known to be 1-strongly
            convex.
    """
    return theorem2(
        k, c1, eta=eta, tau=tau, gamma=gamma, eps_eval=0, eps_opt=0, strongly_convex=strongly_convex
    )


def theorem2(
    k: float,
    c1: float,
    *,
    eta: float,
    tau: float,
    gamma: float,
    eps_eval: float,
    eps_opt: float,
    strongly_convex: Regularizer | None = None,
) -> Bound:
    """Compute the bounds of Theorem 2, for GPMD with approximate evaluation and updates.

    Args:
        k: The number of iterations, at least 1. ``math.inf`` gives the error floor.
        c1: The constant C₁, from ``initial_error``.
        eta: The step size η, which may be infinite.
        tau: The weight τ of the regularizer, which must be positive.
        gamma: The discount factor γ, which must be below 1.
        eps_eval: A bound on the error of each estimate of Q, in the ∞-norm.
        eps_opt: A bound on the suboptimality of each policy update's inner problem.
        strongly_convex: The regularizer, if it is 1-strongly convex in the ℓ₁ norm. The error floor
            then uses the paper's C₃ in place of C₂, and the result includes the bound on the
            policy.

    Returns:
        The bounds for π^(k).

    Raises:
        ValueError: A number is out of range, or ``strongly_convex`` is not known to be 1-strongly
            convex.
    """
    alpha = _alpha(eta, tau)
    gamma = checked_number("gamma", gamma, 0, 1)
    checked_number("k", k, 1, math.inf, "[]")
    for name, error in (("c1", c1), ("eps_eval", eps_eval), ("eps_opt", eps_opt)):
        checked_number(name, error, 0, math.inf)
    progress = (1 - gamma) / (1 + 1 / (eta * tau))  # (1 − α)(1 − γ), without cancellation.
    if strongly_convex is None:
        floor = (2 + 2 * gamma / progress) * eps_eval + (1 + 2 * gamma / progress) * eps_opt
    else:
        _require_strong_convexity(strongly_convex)
        floor = (2 + eps_eval * gamma / (tau * (1 - gamma))) * eps_eval
        floor += (1 + 4 * gamma / progress) * eps_opt
    error = (1 - progress) ** (k - 1) * c1 + floor / (1 - gamma)
    policy = error / tau + math.sqrt(2 * (1 - alpha) * eps_opt / tau)
    v = (gamma + 2) * error + (1 - alpha) * eps_opt
    return Bound(gamma * error, v, None if strongly_convex is None else policy)


def theorem3(
    stage: int,
    mdp: TabularMDP,
    regularizer: Regularizer,
    *,
    gamma: float,
    first_tau: float = 1.0,
    h_bound: float | None = None,
) -> float:
    """Compute the bound of Theorem 3, for adaptive GPMD at the end of a stage.

    Args:
        stage: The number of the stage, counted from 0. Its τ is ``first_tau / 2**stage``.
        mdp: The model, which gives the states, the actions and the range of the rewards.
        regularizer: The regularizer h, which must be bounded.
        gamma: The discount factor γ, which must be below 1.
        first_tau: The weight τ of the regularizer in stage 0.
        h_bound: A bound on |h|. It is computed for built-in regularizers, and must be given for
            your own. The theorem's B is the larger of this bound and 1.

    Returns:
        3τB/(1 − γ), which bounds ‖Q* − Q‖∞ in the unregularized problem.

    Raises:
        ValueError: A number is out of range, the regularizer has a log barrier, ``h_bound`` is
            needed but missing, or the size of a reward exceeds ``first_tau`` times B.
    """
    gamma = checked_number("gamma", gamma, 0, 1)
    tau = checked_number("first_tau", first_tau, 0, math.inf, "()") / 2 ** require_count(
        "stage", stage, 0
    )
    terms = terms_of(regularizer, Axes(mdp.states, mdp.actions))
    if terms.barriers:
        raise ValueError("Theorem 3 needs a bounded regularizer, and a log barrier is unbounded")
    if h_bound is None:
        if terms.custom:
            raise ValueError(
                "Theorem 3 needs a bound on |h|; pass h_bound for your own regularizer"
            )
        uniform = np.full(mdp.n_actions, 1 / mdp.n_actions)
        deepest = sum(-weight * Tsallis(q).value(uniform) for q, weight in terms.powers.items())
        h_bound = max(terms.cost.max(), deepest - terms.cost.min())
    bound = max(1.0, h_bound)
    largest = max(map(abs, mdp.reward_range))
    if largest > first_tau * bound:
        raise ValueError(
            f"Theorem 3 needs rewards no larger than first_tau·B = {first_tau * bound:g}, but the "
            f"rewards reach {largest:g}; start from a larger tau"
        )
    return float(3 * tau * bound / (1 - gamma))


def stage_iterations(stage: int, *, eta: float, gamma: float, first_tau: float = 1.0) -> int:
    """Compute the length of a stage of Algorithm 3, adaptive GPMD.

    Args:
        stage: The number of the stage, counted from 0.
        eta: The step size η, which may be infinite.
        gamma: The discount factor γ, which must be below 1.
        first_tau: The weight τ of the regularizer in stage 0.

    Returns:
        The number of iterations in the stage, which is T + 1 in the paper.

    Raises:
        ValueError: An argument is out of range.
    """
    _alpha(eta, first_tau)
    horizon = 1 / (1 - checked_number("gamma", gamma, 0, 1))
    return int(stage_length(first_tau / 2 ** require_count("stage", stage, 0), eta, horizon))


def _alpha(eta: float, tau: float) -> float:
    eta = checked_number("eta", eta, 0, math.inf, "(]")
    return 1 / (1 + eta * checked_number("tau", tau, 0, math.inf, "()"))


def _require_strong_convexity(regularizer: Regularizer) -> None:
    """Raise ``ValueError`` unless the regularizer is known to be 1-strongly convex in ℓ₁.

    Entropy and KL are 1-strongly convex by Pinsker's inequality, and Tsallis with q ≤ 1 is
    q-strongly convex. The moduli of a weighted sum add up.
    """
    modulus = 0.0
    for weight, part in regularizer.parts:
        if isinstance(part, Entropy | KL):
            modulus += weight
        elif isinstance(part, Tsallis) and part.q <= 1:
            modulus += weight * part.q
    if modulus < 1:
        raise ValueError(
            f"{regularizer} is not known to be 1-strongly convex in the l1 norm, so neither C3 nor "
            "the policy's bound applies; leave strongly_convex out"
        )
