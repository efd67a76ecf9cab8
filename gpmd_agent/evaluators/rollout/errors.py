"""Estimates of a network's error from rollouts.

Adding a constant to a state's Q changes no policy, so all errors here are those of advantages.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx

from gpmd_agent.oracle.oracle import Choice, Oracle
from gpmd_envs.numerics.arrays import Bools, Floats


class Errors(NamedTuple):
    """The Q-network's squared error and the rollouts' noise.

    Both are averaged over the states and the actions that were rolled out.
    """

    # The network's mean squared error against the expected return. The estimate is unbiased, so it
    # may be negative.
    network: float
    resolution: float  # The standard error of ``network``.
    # The variance of an action's mean return, which is infinite with only one rollout.
    noise: float

    @property
    def root(self) -> float:
        """The network's root mean square error.

        An error that the rollouts' noise hides is not necessarily zero. So the squared error is
        estimated by its posterior mean: the mean of a normal distribution that is centred on the
        measurement and truncated at zero.
        """
        if not self.resolution:
            return math.sqrt(max(self.network, 0.0))
        z = self.network / self.resolution
        mills = math.sqrt(2 / math.pi) / float(erfcx(-z / math.sqrt(2)))
        return math.sqrt(self.resolution * max(z + mills, 0.0))


def residuals_of(q: Floats, returns: Floats, known: Bools) -> Floats:
    """The (n, A, rollouts) ``returns`` minus ``q``, centred over each state's ``known`` actions.

    The residuals of the other actions are 0.
    """
    residuals = (returns - q[:, :, None]) * known[:, :, None]
    common = residuals.sum(axis=1, keepdims=True) / known.sum(axis=1)[:, None, None]
    return (residuals - common) * known[:, :, None]


def errors_of(residuals: Floats, known: Bools) -> Errors:
    """Split the residuals into the network's error and the rollouts' noise.

    With only one rollout for each action, the noise is counted as the network's error.
    """
    weights = known / known.sum(axis=1, keepdims=True)
    n, _, m = residuals.shape
    squares = (weights * residuals.mean(axis=2) ** 2).sum(axis=1)
    if m == 1:
        return Errors(float(squares.mean()), 0.0, math.inf)
    noise = (weights * residuals.var(axis=2, ddof=1)).sum(axis=1) / m
    own = squares - noise
    return Errors(float(own.mean()), float(own.std() / math.sqrt(n)), float(noise.mean()))


def improvement(
    q: Floats, residuals: Floats, errors: Errors, oracle: Oracle, policy: Choice, tau: float
) -> Floats:
    """Estimate, in each state, the gain at one decision from a step of policy improvement.

    The new policy is chosen on half of the rollouts, whose means are shrunk towards ``q``, and is
    scored on the other half. The score is unbiased for that new policy, although more rollouts
    could find a better policy.
    """
    half = residuals.shape[2] // 2
    trust = errors.root**2 / (errors.root**2 + 2 * errors.noise or 1.0)
    one = residuals[..., :half].mean(axis=2)
    other = residuals[..., half:].mean(axis=2)
    gains = [
        oracle.maximize(q + trust * choosing, tau, 1e-4 * tau).backup(q + scoring, tau)
        - policy.backup(q + scoring, tau)
        for choosing, scoring in ((one, other), (other, one))
    ]
    return np.mean(gains, axis=0)
