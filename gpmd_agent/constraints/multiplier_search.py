"""The search for the least Lagrange multipliers at which a policy keeps its budgets.

The caller gives a function from the multipliers to each cost's excess over its limit. Each
multiplier in turn is then set by Brent's method while the others stay fixed, which is coordinate
descent on the dual. Every tolerance is relative, so the result does not depend on the units of the
rewards or the costs.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from gpmd_envs.numerics.arrays import Floats

# The most sweeps over several multipliers. A single multiplier needs only one sweep.
_SWEEPS = 12
# If the multipliers have not settled, this many last sweeps only raise them. Where the costs jump,
# the sweeps could otherwise alternate between breaking one limit and breaking another.
_RAISING_SWEEPS = 3
# The multipliers have settled when a sweep changes none of them by more than this share.
_SETTLED = 1e-6
# The first upper end of a bracket, as a multiple of the multiplier's last value. Callers search
# repeatedly as their policy improves, so the last value is usually near the root.
_FIRST_BRACKET = 1.5
# The factor by which the upper end of a bracket grows until the limit is kept there.
_GROWTH = 8.0


def least_multipliers(
    excess: Callable[[Floats], Floats],
    first: Floats,
    units: Floats,
    *,
    span: float,
    precision: float,
) -> Floats:
    """Find multipliers at which each cost is at its limit, or below it with a multiplier of zero.

    If a cost jumps across its limit, the multiplier ends on the side that keeps the limit. If a
    limit cannot be kept, its multiplier ends at ``units * span``. With several budgets the sweeps
    may end before they converge, so the caller must check the costs at the result.

    Args:
        excess: Takes the multipliers, and returns each cost minus its limit. A cost should not rise
            when its own multiplier does.
        first: (budgets,) A first guess at the multipliers, which may be zero.
        units: (budgets,) The size of a typical reward, divided by the size of each typical cost.
        span: The search covers the multipliers from ``units / span`` to ``units * span``, and zero.
        precision: The relative error that is allowed in a multiplier.
    """
    multipliers = np.array(first, float)

    def own_excess(budget: int, multiplier: float) -> float:
        trial = multipliers.copy()
        trial[budget] = multiplier
        return float(excess(trial)[budget])

    for sweep in range(_SWEEPS if len(multipliers) > 1 else 1):
        before = multipliers.copy()
        for budget, unit in enumerate(units):
            floor = before[budget] if sweep >= _SWEEPS - _RAISING_SWEEPS else 0.0
            guess = max(before[budget], unit / span)
            multipliers[budget] = _least_multiplier(
                partial(own_excess, budget), floor, guess, unit * span, precision, unit / span
            )
        if np.allclose(multipliers, before, rtol=max(_SETTLED, precision), atol=0):
            break
    return multipliers


def _least_multiplier(
    excess: Callable[[float], float],
    floor: float,
    guess: float,
    ceiling: float,
    precision: float,
    smallest: float,
) -> float:
    """Return the least multiplier of at least ``floor`` that has no excess, or else ``ceiling``.

    The error is at most ``precision`` times the sum of the result and ``smallest``.
    """
    from scipy.optimize import brentq  # Slow to import, and most runs have no budget.

    least_kept = ceiling

    @cache
    def recorded_excess(multiplier: float) -> float:
        nonlocal least_kept
        over = excess(multiplier)
        if over <= 0:
            least_kept = min(least_kept, multiplier)
        return over

    low = floor
    if not recorded_excess(low) > 0:
        return low
    high = min(_FIRST_BRACKET * guess, ceiling)
    while recorded_excess(high) > 0:
        if high == ceiling:
            return ceiling
        low, high = high, min(_GROWTH * high, ceiling)
    # A cost may stay exactly at its limit for all large multipliers, as with a limit of zero.
    # Brent's method would accept the upper end at once, so an excess of zero then counts as
    # negative.
    zero = -float(np.finfo(float).tiny) if recorded_excess(high) == 0 else 0.0
    # The root that brentq returns may break the limit, so it is ignored. The result is the least
    # multiplier that kept the limit among those that brentq tried.
    brentq(
        lambda multiplier: recorded_excess(multiplier) or zero,
        low,
        high,
        xtol=precision * smallest,
        rtol=precision,
        disp=False,
    )
    return least_kept
