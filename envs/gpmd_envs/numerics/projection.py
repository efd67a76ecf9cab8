"""The nearest amounts within ranges and sums that do not overlap, and their rounding.

A state's limits are a (5, d) table. Its rows are each amount's least and most value, the number of
the sum that it belongs to or −1, and each such sum's least and most value.
"""

import numpy as np

from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.compiled import kernel

LOW, HIGH, GROUP, AT_LEAST, AT_MOST = range(5)
# A sum stays inside its bound by this share of its terms, in whichever order they are added up.
MARGIN = 2e-15
# Newton's method takes a few steps. This many are enough even if each of them bisects.
_MOST_STEPS = 200


@kernel
def projected(points: Floats, limits: Floats) -> Floats:
    """(n, d) The Euclidean projection of each point on its (5, d) ``limits``.

    The amounts of a sum are all moved by one shift, and then clipped. The sum is piecewise linear
    in that shift, which Newton's method finds, within a bracket.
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
                elif step == 1 or not below[g] < middle < above[g]:  # The target may be at an end.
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
    """(n, d) Whole amounts within whole ``limits``, from fractional ones that are within them.

    With (n, d + 1) ``uniforms`` of one half, a sum goes to its nearest whole number, and its
    amounts with the largest remainders are rounded up. With random ones, each amount is rounded up
    with about the chance of its remainder (Pareto sampling; Rosén, 1997).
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
    """A state that allows no amounts, one of the amounts at fault, and whether its sum is too.

    The state is −1 if there is none. A range that is empty only by a ``tolerance``, as a share of
    its size, is closed at its lower end.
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
