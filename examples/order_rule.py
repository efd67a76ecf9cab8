"""A rule for `gpmd tune`, as the manual's page on tuning uses it."""

import numpy as np

from gpmd_agent import batched


@batched
def order_up_to(states: np.ndarray, level: int, cap: int) -> np.ndarray:
    """Bring the stock and the orders on their way up to `level`, with an order of at most `cap`."""
    return np.clip(level - states.sum(axis=1), 0, cap)
