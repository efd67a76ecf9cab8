"""Confidence intervals for a mean."""

import numpy as np
from scipy.special import stdtrit

from gpmd_envs.numerics.arrays import Floats

Interval = tuple[float, float]


def bernstein(
    squared_error: Floats, n: Floats | int, width: float, log_odds: Floats | float
) -> Floats:
    """Maurer and Pontil's (2009) empirical Bernstein margin, for means of ``n`` draws.

    ``squared_error`` is the unbiased sample variance divided by n, and the draws lie in a range of
    at most ``width``. On each side, the probability that the error of the mean exceeds the margin
    is at most 2·exp(−``log_odds``).
    """
    spare = np.maximum(n - 1, 1e-9)  # With one draw, the margin is effectively infinite.
    return np.sqrt(2 * squared_error * log_odds) + 7 * width * log_odds / (3 * spare)


def interval(samples: Floats) -> Interval:
    """Student's 95% interval for the mean, widened on the side of a long tail.

    Returns are often skewed, by rare successes or rare failures. The widening is the first term of
    the Cornish-Fisher expansion (Johnson, 1978). A single sample is taken to be exact.
    """
    n = len(samples)
    mean = float(samples.mean())
    if n == 1:
        return mean, mean
    deviation = float(samples.std(ddof=1))
    if not deviation:
        return mean, mean
    t = float(stdtrit(n - 1, 0.975))
    error = deviation / n**0.5
    shift = float(np.mean(((samples - mean) / deviation) ** 3)) * (2 * t**2 + 1) / (6 * n**0.5)
    return mean - (t - min(shift, 0.0)) * error, mean + (t + max(shift, 0.0)) * error
