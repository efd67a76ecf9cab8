"""Projection and rounding of amounts, under bounds on single amounts and on disjoint sums.

An amount is one component of a vector action, such as an order quantity. The limits on d amounts in
one state are a (6, d) table with these rows:

- ``LOW`` and ``HIGH`` hold the lower and the upper bound of each amount.
- ``GROUP`` holds the index of the sum that each amount belongs to, or −1 if it is in no sum.
- ``AT_LEAST`` and ``AT_MOST`` hold, in column g, the lower and the upper bound of sum g.
- ``WEIGHT`` holds the positive weight of each amount in its sum, or 1 if it is in no sum.
"""

import numpy as np

from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.numerics.compiled import kernel

LOW, HIGH, GROUP, AT_LEAST, AT_MOST, WEIGHT = range(6)
# After a projection, a sum of amounts stays inside its bound by this fraction of the size of its
# terms. The bound then holds in floating point, whatever the order of addition.
MARGIN = 2e-15
# If all weights are multiples of 1 / EXACT_WEIGHTS, a weighted sum of integer amounts is exact in
# floating point, and needs no ``MARGIN``.
EXACT_WEIGHTS = 1024.0
# Newton's method usually needs only a few steps. This limit suffices even if every step falls back
# on bisection.
_MOST_STEPS = 200


@kernel
def projected(points: Floats, limits: Floats) -> Floats:
    """Return the Euclidean projection of each of the (n, d) ``points`` onto its (6, d) limits.

    Each amount in a sum is moved by its weight times a common shift, and then clipped to its own
    bounds. The sum is piecewise linear in the shift. Newton's method finds the shift, and falls
    back on bisection when a step would leave the bracket.
    """
    n, d = points.shape
    amounts = np.empty((n, d))
    shift, below, above, target, slack, total, free = np.empty((7, d))
    for i in range(n):
        x = points[i]
        low = limits[i, LOW]
        high = limits[i, HIGH]
        group = limits[i, GROUP]
        weight = limits[i, WEIGHT]
        groups = int(group.max()) + 1
        shift[:groups] = 0.0
        below[:groups] = 0.0
        above[:groups] = 0.0
        slack[:groups] = 0.0
        for j in range(d):
            g = int(group[j])
            if g >= 0:
                # ``below`` and ``above`` bracket the shift. They are widened by MARGIN, so that at
                # either end every amount is clipped to a bound, despite rounding errors.
                stretch = (1 + MARGIN) / weight[j]
                below[g] = min(below[g], (x[j] - high[j]) * stretch)
                above[g] = max(above[g], (x[j] - low[j]) * stretch)
                slack[g] += MARGIN * weight[j] * (abs(x[j]) + abs(min(max(x[j], low[j]), high[j])))
        for step in range(_MOST_STEPS):
            total[:groups] = 0.0
            free[:groups] = 0.0
            for j in range(d):
                g = int(group[j])
                moved = x[j] - shift[g] * weight[j] if g >= 0 else x[j]
                amounts[i, j] = min(max(moved, low[j]), high[j])
                if g >= 0:
                    total[g] += weight[j] * amounts[i, j]
                    free[g] += weight[j] ** 2 * (low[j] < moved < high[j])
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
def rounded(
    amounts: Floats, limits: Floats, integer: Bools, uniforms: Floats
) -> tuple[Floats, int, int]:
    """Round the ``integer`` columns of the (n, d) ``amounts``, and keep them within ``limits``.

    The bounds of those columns must be integers, and ``amounts`` must already satisfy the limits.
    The amounts in a sum are first rounded down. They are then ranked, and rounded up in that order
    until the weighted sum has regained the fractional parts (remainders) that it lost. More or
    fewer amounts are rounded up if the sum's bounds require that.

    ``uniforms`` has d + 1 columns, and a row for each state or one row for all. If all its entries
    are 0.5, the largest remainders are ranked first. If its entries are random, each amount is
    rounded up with a probability close to its remainder (Pareto sampling; Rosén, 1997).

    Returns the rounded amounts, followed by the row and the column of an amount whose sum could not
    be rounded to within its bounds, or −1 for both if every sum could. Rounding only fails if a
    sum's bounds are closer together than its largest weight.
    """
    n, d = amounts.shape
    whole = amounts.copy()
    floors, remainders, margins, ahead, ranks = np.empty((5, d))
    ranked = np.empty(d, np.int64)
    for i in range(n):
        u = uniforms[i % len(uniforms)]
        groups = int(limits[i, GROUP].max()) + 1
        floors[:groups] = 0.0
        remainders[:groups] = 0.0
        margins[:groups] = 0.0
        ahead[:groups] = 0.0
        count = 0
        for j in range(d):
            if not integer[j]:
                continue
            g = int(limits[i, GROUP, j])
            whole[i, j] = np.floor(amounts[i, j])
            remainder = amounts[i, j] - whole[i, j]
            if g < 0:
                whole[i, j] += remainder > 0 and remainder >= u[j]
                continue
            weight = limits[i, WEIGHT, j]
            floors[g] += weight * whole[i, j]
            remainders[g] += weight * remainder
            if weight * EXACT_WEIGHTS != np.floor(weight * EXACT_WEIGHTS):
                margins[g] += MARGIN * weight * (abs(whole[i, j]) + 1)
            if remainder > 0:
                ranked[count] = j
                ranks[count] = u[j] * (1 - remainder) / ((1 - u[j]) * remainder)
                count += 1
        if not count:
            continue
        for place in np.argsort(ranks[:count], kind="mergesort"):
            j = ranked[place]
            g = int(limits[i, GROUP, j])
            weight = limits[i, WEIGHT, j]
            total = floors[g] + ahead[g]
            fits = total + weight + margins[g] <= limits[i, AT_MOST, g]
            needed = total - margins[g] < limits[i, AT_LEAST, g]
            if needed and not fits:
                return whole, i, j
            whole[i, j] += needed or (fits and ahead[g] + weight * (1 - u[d]) <= remainders[g])
            ahead[g] += weight
    return whole, -1, -1


@kernel
def first_without_room(limits: Floats, integer: Bools, tolerance: float) -> tuple[int, int, bool]:
    """Find the first state whose limits no amounts can satisfy.

    Returns the state's index (−1 if all states are feasible), the index of an amount at fault, and
    whether the conflict involves that amount's sum and not only its own bounds.

    If the lower bound of an amount that is not ``integer`` exceeds its upper bound by no more than
    the relative ``tolerance``, the upper bound is raised to the lower bound, in place. If the
    amounts' own bounds already imply a bound of their sum, that bound is set to infinity, in place.
    The sum's two bounds are then far enough apart for ``projected`` to keep its ``MARGIN`` from the
    remaining bound.
    """
    n, _, d = limits.shape
    least, most = np.empty((2, d))
    for i in range(n):
        least[:] = 0.0
        most[:] = 0.0
        for j in range(d):
            low = limits[i, LOW, j]
            if not _fits(low, limits[i, HIGH, j], 0.0 if integer[j] else tolerance):
                return i, j, False
            limits[i, HIGH, j] = max(limits[i, HIGH, j], low)
            g = int(limits[i, GROUP, j])
            if g >= 0:
                least[g] += limits[i, WEIGHT, j] * low
                most[g] += limits[i, WEIGHT, j] * limits[i, HIGH, j]
        for j in range(d):
            g = int(limits[i, GROUP, j])
            if g >= 0:
                low = max(least[g], limits[i, AT_LEAST, g])
                high = min(most[g], limits[i, AT_MOST, g])
                if not _fits(low, high, 0.0 if integer[j] else tolerance):
                    return i, j, True
                if limits[i, AT_LEAST, g] <= least[g]:
                    limits[i, AT_LEAST, g] = -np.inf
                if limits[i, AT_MOST, g] >= most[g]:
                    limits[i, AT_MOST, g] = np.inf
    return -1, -1, False


@kernel
def _fits(low: float, high: float, tolerance: float) -> bool:
    return low - high <= tolerance * (1 + abs(low))
