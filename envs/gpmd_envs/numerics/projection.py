"""Projection and rounding of amounts, under bounds on single amounts and on disjoint sums.

The limits on d amounts in one state are a (5, d) table with these rows:

- ``LOW`` and ``HIGH`` hold the lower and the upper bound of each amount.
- ``GROUP`` holds the index of the sum that each amount belongs to, or −1 if it is in no sum.
- ``AT_LEAST`` and ``AT_MOST`` hold, in column g, the lower and the upper bound of sum g.
"""

import numpy as np

from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.compiled import kernel

LOW, HIGH, GROUP, AT_LEAST, AT_MOST = range(5)
# A projected sum stays inside its bound by this fraction of the size of its terms, so that the
# bound holds in floating point whatever the order of addition.
MARGIN = 2e-15
# Newton's method usually needs only a few steps. This limit suffices even if every step falls back
# on bisection.
_MOST_STEPS = 200


@kernel
def projected(points: Floats, limits: Floats) -> Floats:
    """Return the Euclidean projection of each of the (n, d) ``points`` onto its (5, d) limits.

    All amounts in a sum are moved by a common shift, and then clipped to their own bounds. The sum
    is piecewise linear in the shift. Newton's method finds the shift, and falls back on bisection
    when a step would leave the bracket.
    """
    n, d = points.shape
    amounts = np.empty((n, d))
    shift, below, above, target, slack, total, free = np.empty((7, d))
    for i in range(n):
        x = points[i]
        low = limits[i, LOW]
        high = limits[i, HIGH]
        group = limits[i, GROUP]
        groups = int(group.max()) + 1
        shift[:groups] = 0.0
        below[:groups] = 0.0
        above[:groups] = 0.0
        slack[:groups] = 0.0
        for j in range(d):
            g = int(group[j])
            if g >= 0:
                below[g] = min(below[g], x[j] - high[j])
                above[g] = max(above[g], x[j] - low[j])
                slack[g] += MARGIN * (abs(x[j]) + abs(min(max(x[j], low[j]), high[j])))
        for step in range(_MOST_STEPS):
            total[:groups] = 0.0
            free[:groups] = 0.0
            for j in range(d):
                g = int(group[j])
                moved = x[j] - shift[g] if g >= 0 else x[j]
                amounts[i, j] = min(max(moved, low[j]), high[j])
                if g >= 0:
                    total[g] += amounts[i, j]
                    free[g] += low[j] < moved < high[j]
            settled = True
            for g in range(groups):
                if step == 0:
                    target[g] = _aimed_at(total[g], limits[i, AT_LEAST, g], limits[i, AT_MOST, g])
                    if target[g] != total[g]:
                        slack[g] += MARGIN * abs(target[g])
                        room = (limits[i, AT_MOST, g] - limits[i, AT_LEAST, g]) / 2
                        target[g] += np.sign(target[g] - total[g]) * min(2 * slack[g], room)
                excess = total[g] - target[g]
                at_an_end = shift[g] == (above[g] if excess > 0 else below[g])
                if abs(excess) <= slack[g] / 2 or at_an_end:
                    continue
                settled = False
                if excess > 0:
                    below[g] = shift[g]
                else:
                    above[g] = shift[g]
                newton = shift[g] + excess / free[g] if free[g] else np.nan
                middle = (below[g] + above[g]) / 2
                if below[g] < newton < above[g]:
                    shift[g] = newton
                # The shift that is sought may be an end of the bracket, so try that end.
                elif step == 1 or not below[g] < middle < above[g]:
                    shift[g] = above[g] if excess > 0 else below[g]
                else:
                    shift[g] = middle
            if settled:
                break
    return amounts


@kernel
def _aimed_at(total: float, at_least: float, at_most: float) -> float:
    return min(max(total, at_least), at_most)


@kernel
def rounded(amounts: Floats, limits: Floats, uniforms: Floats) -> Floats:
    """Round (n, d) fractional ``amounts`` to integers, while keeping them within ``limits``.

    The bounds in ``limits`` must be integers, and ``amounts`` must already satisfy them.
    ``uniforms`` has the shape (n, d + 1). If all its entries are 0.5, each sum is rounded to the
    nearest integer, and the amounts with the largest remainders in that sum are rounded up. If its
    entries are random, each amount is rounded up with a probability close to its remainder (Pareto
    sampling; Rosén, 1997).
    """
    n, d = amounts.shape
    whole = np.floor(amounts)
    floors, remainders, ranks = np.empty((3, d))
    for i in range(n):
        floors[:] = 0.0
        remainders[:] = 0.0
        for j in range(d):
            g = int(limits[i, GROUP, j])
            remainder = amounts[i, j] - whole[i, j]
            u = uniforms[i, j]
            ranks[j] = u * (1 - remainder) / ((1 - u) * remainder) if remainder > 0 else np.inf
            if g >= 0:
                floors[g] += whole[i, j]
                remainders[g] += remainder
            elif remainder > 0 and remainder >= u:
                whole[i, j] += 1
        groups = int(limits[i, GROUP].max()) + 1
        for g in range(groups):
            total = floors[g] + np.floor(remainders[g] + uniforms[i, d])
            remainders[g] = (
                _aimed_at(total, limits[i, AT_LEAST, g], limits[i, AT_MOST, g]) - floors[g]
            )
        if groups:
            for j in np.argsort(ranks, kind="mergesort"):
                g = int(limits[i, GROUP, j])
                if g >= 0 and remainders[g] > 0 and ranks[j] < np.inf:
                    whole[i, j] += 1
                    remainders[g] -= 1
    return whole


@kernel
def first_without_room(limits: Floats, tolerance: float) -> tuple[int, int, bool]:
    """Find the first state whose limits no amounts can satisfy.

    Returns the state's index (−1 if all states are feasible), the index of an amount at fault, and
    whether the conflict involves that amount's sum and not only its own bounds.

    If an amount's lower bound exceeds its upper bound by no more than the relative ``tolerance``,
    the upper bound is raised to the lower bound, in place.
    """
    n, _, d = limits.shape
    least, most = np.empty((2, d))
    for i in range(n):
        least[:] = 0.0
        most[:] = 0.0
        for j in range(d):
            low = limits[i, LOW, j]
            if not _fits(low, limits[i, HIGH, j], tolerance):
                return i, j, False
            limits[i, HIGH, j] = max(limits[i, HIGH, j], low)
            g = int(limits[i, GROUP, j])
            if g >= 0:
                least[g] += low
                most[g] += limits[i, HIGH, j]
        for j in range(d):
            g = int(limits[i, GROUP, j])
            if g >= 0:
                low = max(least[g], limits[i, AT_LEAST, g])
                if not _fits(low, min(most[g], limits[i, AT_MOST, g]), tolerance):
                    return i, j, True
    return -1, -1, False


@kernel
def _fits(low: float, high: float, tolerance: float) -> bool:
    return low - high <= tolerance * (1 + abs(low))
