"""Lagrange multipliers for a policy whose costs can only be estimated from a log.

By the performance difference lemma, a policy's cost is the logged one plus the discounted sum, over
the logged steps, of V(s) − Q(s, a) for the cost under that policy. With Q held fixed, only V
changes with the multipliers.
"""

from collections.abc import Callable

import numpy as np

from gpmd_envs.numerics.arrays import Floats

# The smallest multiplier above zero, in typical rewards for a typical cost.
_SMALLEST = 1e-4
# The largest multiplier, in the same units.
_LARGEST = 1e4
# The steps of one bisection.
_HALVINGS = 20
# The turns that each of several multipliers gets.
_SWEEPS = 6


def least_multipliers(excess: Callable[[Floats], Floats], first: Floats, units: Floats) -> Floats:
    """Those at which no cost has an ``excess`` over its limit, by bisection on each in turn.

    Where a limit cannot be met, its multiplier ends at the top of its range.
    """
    multipliers = first.copy()
    for sweep in range(_SWEEPS if len(first) > 1 else 1):
        for i, unit in enumerate(units):
            low = _SMALLEST * unit
            high = _LARGEST * unit
            floor = (
                multipliers[i] if sweep >= _SWEEPS // 2 else 0.0
            )  # The last sweeps only tighten.
            multipliers[i] = floor
            if excess(multipliers)[i] > 0:
                low = max(low, floor)
                for _ in range(_HALVINGS):
                    multipliers[i] = middle = np.sqrt(low * high)
                    low, high = (middle, high) if excess(multipliers)[i] > 0 else (low, middle)
                multipliers[i] = high
    return multipliers
