"""What fresh rollouts show of a network that has not been trained on them.

Adding a constant to a state's Q changes no policy, so all errors here are those of advantages.
"""

import math
from typing import NamedTuple

import numpy as np

from gpmd_agent.oracle.oracle import Choice, Oracle
from gpmd_envs.numerics.arrays import Bools, Floats


class Errors(NamedTuple):
    """Root mean squares over the states and their allowed actions."""

    network: float  # From the expected return. With one rollout an action, its noise counts too.
    noise: float  # Of the mean of an action's returns; infinite with one rollout.


def residuals_of(q: Floats, returns: Floats, known: Bools) -> Floats:
    """The (n, A, rollouts) ``returns`` less ``q``, centred over the ``known`` actions; else 0."""
    residuals = (returns - q[:, :, None]) * known[:, :, None]
    common = residuals.sum(axis=1, keepdims=True) / known.sum(axis=1)[:, None, None]
    return (residuals - common) * known[:, :, None]


def errors_of(residuals: Floats, known: Bools) -> Errors:
    weights, (n, _, m) = known / known.sum(axis=1, keepdims=True), residuals.shape
    squares = (weights * residuals.mean(axis=2) ** 2).sum(axis=1)
    if m == 1:
        return Errors(math.sqrt(squares.mean()), math.inf)
    noise = (weights * residuals.var(axis=2, ddof=1)).sum(axis=1) / m
    # The difference is unbiased but may be negative, and an error of 0 would be a false claim.
    resolution = (squares - noise).std() / math.sqrt(n)
    return Errors(math.sqrt(max((squares - noise).mean(), resolution)), math.sqrt(noise.mean()))


def improvement(
    q: Floats, residuals: Floats, errors: Errors, oracle: Oracle, policy: Choice, tau: float
) -> Floats | None:
    """What a step of policy iteration would gain at one decision, in each of the states.

    The new policy is chosen on half of the rollouts, shrunk towards ``q``, and scored on the other
    half. That is unbiased for the new policy, which more rollouts could make better still.
    """
    if (half := residuals.shape[2] // 2) == 0:
        return None
    trust = errors.network**2 / (errors.network**2 + 2 * errors.noise**2 or 1.0)
    one, other = residuals[..., :half].mean(axis=2), residuals[..., half:].mean(axis=2)
    gains = [
        oracle.maximize(q + trust * choosing, tau, 1e-4 * tau).backup(q + scoring, tau)
        - policy.backup(q + scoring, tau)
        for choosing, scoring in ((one, other), (other, one))
    ]
    return np.mean(gains, axis=0)
