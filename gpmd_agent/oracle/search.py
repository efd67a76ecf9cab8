"""Searches for the Lagrange multiplier of Σp = 1 in one state.

The search serves the regularizers for which no exact algorithm is known.
"""

import math

import numpy as np

from gpmd_agent.oracle.form import TINY, Form, deformed_log, row
from gpmd_agent.oracle.tile import Tile
from gpmd_envs.numerics.compiled import inlined, non_allocating


@non_allocating
def search(form: Form, s: int, tile: Tile, i: int, tolerance: float) -> tuple[float, int]:
    """Bracket the multiplier, and mix the solutions at the bracket's ends so that Σp = 1.

    The probabilities in ``over`` add up to 1 + ``excess``, and the probabilities in ``under`` to
    1 − ``lack``. Each vector maximizes its own Lagrangian, so by concavity the mixture is within
    width·excess·lack/(excess + lack) of the optimum. The mixture obeys the bounds however early the
    search stops, and it splits the probability among tied actions.

    Writes the mixture to column ``i`` of ``tile.p``, and returns its gap and the number of steps.
    """
    score = tile.score[:, i]
    low = tile.low[:, i]
    high = tile.high[:, i]
    p = tile.p[:, i]
    over = tile.ends[0]
    under = tile.ends[1]
    unit = 0.0
    for weight in form.weights[row(form.weights, s)]:
        unit += weight
    for weight in form.cap_weights:
        unit += weight
    left = -np.inf
    right = np.inf
    excess = 0.0
    lack = 0.0
    # Copies of ``excess`` and ``lack``, which the Illinois variant of regula falsi halves when the
    # same end of the bracket moves twice in a row.
    pull_left = pull_right = 0.0
    multiplier = 0.0
    stride = unit
    side = 0
    checkpoint = np.inf
    gap = np.inf
    steps = 0
    while steps < 2000:
        steps += 1
        surplus = -1.0
        for a in range(len(p)):
            p[a] = _response(form, s, a, score[a] - multiplier, low[a], high[a])
            surplus += p[a]
        if surplus == 0:
            return 0.0, steps
        if surplus > 0:
            pull_right /= 2 if side > 0 else 1
            left = multiplier
            excess = surplus
            pull_left = surplus
            side = 1
        else:
            pull_left /= 2 if side < 0 else 1
            right = multiplier
            lack = -surplus
            pull_right = -surplus
            side = -1
        for a in range(len(p)):
            tile.ends[int(side < 0), a] = p[a]
        width = right - left
        if width == np.inf:
            multiplier += side * stride
            stride *= 4
            continue
        gap = width * excess * lack / (excess + lack)
        if gap <= tolerance or width <= 1e-15 * max(abs(left), abs(right), unit):
            break
        multiplier = left + width * pull_left / (pull_left + pull_right)
        if not left < multiplier < right or (steps % 4 == 0 and width > checkpoint / 2):
            multiplier = left + width / 2
        checkpoint = width if steps % 4 == 0 else checkpoint
    share = lack / (excess + lack)
    for a in range(len(p)):
        mixed = under[a] + share * (over[a] - under[a])
        p[a] = min(max(mixed, low[a]), high[a])
    return gap, steps


@non_allocating
def _response(form: Form, s: int, a: int, slope: float, low: float, high: float) -> float:
    """Return the probability p in [low, high] at which action ``a``'s penalty has this slope.

    The regularizer h is a sum of one term for each action, and ``slope`` is the derivative of
    action ``a``'s term with respect to p.
    """
    if low == high:
        return low
    barriers = 0
    cap = np.inf
    weight = 0.0
    for k in range(len(form.cap_weights)):
        if form.caps[k, row(form.caps, s), a] < np.inf:
            barriers = barriers + 1
            cap = form.caps[k, row(form.caps, s), a]
            weight = form.cap_weights[k]
    if barriers + len(form.exponents) > 1:
        p = _newton(form, s, a, slope, max(low, TINY), high)
    elif len(form.exponents):
        q = form.exponents[0]
        p = _deformed_exp((slope / form.weights[row(form.weights, s), 0] - 1) / q, q)
    else:
        # Without a log barrier, ``cap`` is infinite. A positive slope then gives an infinite p,
        # which is clipped to ``high`` below.
        p = low if slope <= 0 else cap - weight / slope
    return min(max(p, low), high)


@non_allocating
def _newton(form: Form, s: int, a: int, slope: float, low: float, high: float) -> float:
    """Solve for ``_response`` by Newton's method, safeguarded by a bracket.

    The variable is log p, because the derivative of the entropy term is linear in log p.
    """
    left = point = math.log(low)
    right = top = math.log(high)
    top_tried = False
    earlier_step = np.inf
    last_step = np.inf
    for _ in range(200):
        p = min(math.exp(point), high)
        error = -slope
        curvature = 0.0
        for j, q in enumerate(form.exponents):
            weight = form.weights[row(form.weights, s), j]
            deformed = deformed_log(point, q)
            error += weight * (1 + q * deformed)
            curvature += weight * q * (1 + (q - 1) * deformed)
        for k, weight in enumerate(form.cap_weights):
            room = form.caps[k, row(form.caps, s), a] - p
            error += weight / room
            curvature += weight * p / room**2
        left, right = (left, point) if error >= 0 else (point, right)
        if left == right:
            return 0.0 if error >= 0 else high
        following = point - error / curvature
        precision = 2e-16 * max(1.0, abs(point))
        # Very near a barrier, the Newton step is as short as the distance to the barrier, however
        # large the error is. So a short step at the upper bound does not show convergence.
        if (abs(following - point) <= precision and point < top) or right - left <= 2 * precision:
            break
        if right == top and following >= top and not top_tried:
            following = top
            top_tried = True
        elif not left < following < right or abs(following - point) > earlier_step / 2:
            following = (left + right) / 2
        earlier_step = last_step
        last_step = abs(following - point)
        point = following
    return p


@inlined
def _deformed_exp(y: float, q: float) -> float:
    if q == 1:
        return math.exp(y)
    if (q - 1) * y <= -1:
        return 0.0 if q > 1 else np.inf
    return math.exp(math.log1p((q - 1) * y) / (q - 1))
