"""The oracle's exact algorithms, which run on a block of states at once, called a tile.

A tile's tables have a row for each action and a column for each of ``count`` states. Every inner
loop is over the states and has no branch, so it vectorizes however few the actions are. A state
that has finished is left unchanged by the rounds that others still need.
"""

import math
from typing import NamedTuple

import numpy as np

from gpmd_agent.oracle.form import TINY
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.compiled import non_allocating


class Tile(NamedTuple):
    # (A, count) Each action's score in each of ``count`` states. The probabilities' floors ``low``,
    # their caps ``high`` and the resulting probabilities ``p`` have the same shape.
    score: Floats
    low: Floats
    high: Floats
    p: Floats
    pivot: Floats  # (count,) The score of the last action to which ``fill`` gave probability.
    sums: Floats  # (5, count) of scratch space, for totals over the actions.
    # (2, A) of scratch space, in which ``search.search`` keeps the probabilities at the two ends of
    # its bracket for the Lagrange multiplier.
    ends: Floats

    @classmethod
    def empty(cls, actions: int, count: int) -> "Tile":
        score, low, high, p = np.empty((4, actions, count))
        return cls(
            score, low, high, p, np.empty(count), np.empty((5, count)), np.empty((2, actions))
        )


@non_allocating
def fill(tile: Tile, count: int) -> None:
    """Water-filling: start from the floors, and give the remaining probability to the best actions.

    Tied actions share the probability. ``tile.pivot`` is set to the score of the last action that
    received probability, or to infinity if the bounds leave no choice.
    """
    score, low, high, p, level, sums, _ = tile
    mass = sums[0]
    best = sums[1]
    room = sums[2]
    spare = sums[3]
    for i in range(count):
        level[i] = np.inf
        mass[i] = 1.0
        spare[i] = -1.0
    for a in range(len(p)):
        for i in range(count):
            p[a, i] = low[a, i]
            mass[i] -= low[a, i]
            spare[i] += high[a, i]
    for i in range(count):
        spare[i] = min(spare[i], mass[i])
    pouring = 1
    while pouring:
        for i in range(count):
            best[i] = -np.inf
            room[i] = 0.0
        for a in range(len(p)):
            for i in range(count):
                x = score[a, i]
                leader = best[i]
                best[i] = x if (leader < x) & (x < level[i]) & (low[a, i] < high[a, i]) else leader
        for a in range(len(p)):
            for i in range(count):
                room[i] += (score[a, i] == best[i]) * (high[a, i] - low[a, i])
        pouring = 0
        for i in range(count):
            left = mass[i]
            top = best[i]
            last = level[i]
            goes = (left > 1e-15) & (room[i] > 0)
            level[i], best[i] = (top, top) if goes else (last, np.nan)
            mass[i] = goes * (left - room[i])
            # From here on, ``room`` holds the share of the range from floor to cap that is filled.
            room[i] = min(left / room[i], 1.0)
            pouring += mass[i] > 1e-15
        for a in range(len(p)):
            for i in range(count):
                filled = min(low[a, i] + room[i] * (high[a, i] - low[a, i]), high[a, i])
                held = p[a, i]
                p[a, i] = filled if score[a, i] == best[i] else held
    for i in range(count):
        level[i] += np.inf if spare[i] <= 1e-14 else 0.0


@non_allocating
def fix_bounds(tile: Tile, count: int, softmax: bool) -> None:
    """Softmax or sparsemax within bounds, by variable fixing (Bitran and Hax, 1981).

    Each round solves the problem without the bounds. If the caps are violated by more in total than
    the floors, the violated caps are active at the optimum, and otherwise the violated floors are.
    The round fixes those actions at their bounds. Scores are clipped at sizes beyond which they
    cannot change the result.
    """
    score, low, high, p, _, sums, _ = tile
    mass = sums[0]
    total = sums[1]
    free = sums[2]
    above = sums[3]
    below = sums[4]
    for a in range(len(p)):
        if softmax:
            for i in range(count):
                score[a, i] = math.exp(min(score[a, i], 100.0)) if score[a, i] > -700 else 0.0
        else:
            for i in range(count):
                score[a, i] = min(max(score[a, i] / 2, -1.0), 1.0)
    while True:
        for i in range(count):
            mass[i] = 1.0
            total[i] = 0.0
            free[i] = 0.0
            above[i] = 0.0
            below[i] = 0.0
        for a in range(len(p)):
            for i in range(count):
                loose = low[a, i] < high[a, i]
                total[i] += loose * score[a, i]
                mass[i] -= (not loose) * low[a, i]
                free[i] += loose
        scale = mass
        shift = total
        for i in range(count):
            ratio = mass[i] / max(total[i], TINY)
            offset = (mass[i] - total[i]) / free[i]
            scale[i], shift[i] = (ratio, 0.0) if softmax else (1.0, offset)
        for a in range(len(p)):
            for i in range(count):
                floor = low[a, i]
                cap = high[a, i]
                unbounded = scale[i] * score[a, i] + shift[i]
                p[a, i] = x = unbounded if floor < cap else floor
                above[i] += max(x - cap, 0.0)
                below[i] += max(floor - x, 0.0)
        breaches = 0
        for i in range(count):
            breaches += above[i] + below[i] > 0
        if not breaches:
            return
        for a in range(len(p)):
            for i in range(count):
                floor = low[a, i]
                cap = high[a, i]
                over = above[i] >= below[i]
                low[a, i] = cap if over & (p[a, i] > cap) else floor
                high[a, i] = floor if (not over) & (p[a, i] < floor) else cap
