"""Confidence intervals for the mean of bounded draws."""

import numpy as np

from gpmd_envs.numerics.arrays import Floats


def bernstein(
    squared_error: Floats, n: Floats | int, width: float, log_odds: Floats | float
) -> Floats:
    """Maurer and Pontil's (2009) empirical Bernstein margin, for means of ``n`` draws.

    ``squared_error`` is the unbiased variance over n, and the draws span at most ``width``. A mean
    errs by more, on a given side, with probability at most 2·exp(−``log_odds``).
    """
    spare = np.maximum(n - 1, 1e-9)  # One draw proves nothing.
    return np.sqrt(2 * squared_error * log_odds) + 7 * width * log_odds / (3 * spare)
