"""Compiled maximization of ⟨scores, p⟩ − t·h(p) in each state, for h in the normal form.

Since h is a sum over actions, the actions are tied together only by the multiplier of Σp = 1. Three
cases have finite algorithms: a linear h, entropy, and Tsallis with q = 2, all with any bounds. The
rest is a search for the multiplier that stops on a duality gap.

One state's vectors are the rows of a small scratch array, named by the constants below.
"""

import math
from typing import NamedTuple

import numpy as np

from gpmd_agent.regularizers.tables import aligned
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.arrays import Floats
from gpmd_envs.compiled import bare, inlined, kernel, spread

SCORE, LOW, HIGH, P, OVER, UNDER = range(6)
SCRATCH_ROWS = 6
_TINY = 1e-300


class Form(NamedTuple):
    """``Terms`` as the kernels take them. Each table has one row, or one for each state."""

    cost: Floats
    lower: Floats
    upper: Floats
    exponents: Floats  # (J,)
    weights: Floats  # (rows, J)
    caps: Floats  # (K, rows, A)
    cap_weights: Floats  # (K,)

    @classmethod
    def of(cls, terms: Terms, actions: int) -> "Form":
        def wide(table: Floats, rows: int = 1) -> Floats:
            shape = max(rows, len(table)), actions
            fits = table.shape == shape and table.flags.carray
            return table if fits else np.array(np.broadcast_to(table, shape), order="C")

        caps = aligned(*(caps for _, caps in terms.barriers)) if terms.barriers else []
        rows = max(map(len, caps), default=1)
        return cls(
            wide(terms.cost),
            wide(terms.lower),
            wide(terms.upper),
            np.array(list(terms.powers), float),
            np.array([list(terms.powers.values())], float),
            np.array([wide(table, rows) for table in caps]).reshape(-1, rows, actions),
            np.array([weight for weight, _ in terms.barriers], float),
        )


def maximize(
    form: Form, scores: Floats, temperature: float, tolerance: float
) -> tuple[Floats, Floats, int]:
    """Return the maximizers, each state's proven gap, and the number of search steps taken."""
    scores = np.ascontiguousarray(scores)
    policy, gaps = np.empty(scores.shape), np.zeros(len(scores))
    if not temperature and len(form.upper) == 1 and form.upper.min() == 1 and not form.lower.any():
        spread(lambda i, j: _greedy(scores[i:j], policy[i:j]), len(scores), 2 * scores.size)
        return policy, gaps, 0
    setting = (form, scores, float(temperature), float(tolerance), policy, gaps)
    closed_form = form.exponents.tolist() in ([], [1.0], [2.0])
    work = scores.size * (4 if not temperature else 10 if closed_form else 300)
    return policy, gaps, sum(spread(lambda i, j: _maximize(*setting, i, j), len(scores), work))


def penalties(form: Form, policy: Floats) -> Floats:
    """Return h(π(s)) for each state."""
    out = np.zeros(len(policy))
    if form.exponents.size or form.cap_weights.size or form.cost.any():
        spread(lambda i, j: _penalties(form, policy, out, i, j), len(policy), 4 * policy.size)
    return out


@kernel
def _maximize(
    form: Form,
    scores: Floats,
    temperature: float,
    tolerance: float,
    policy: Floats,
    gaps: Floats,
    start: int,
    stop: int,
) -> int:
    actions, steps = scores.shape[1], 0
    scratch = np.empty((SCRATCH_ROWS, actions))
    for s in range(start, stop):
        gaps[s], taken = maximize_state(form, s, scores, temperature, tolerance, scratch)
        steps += taken
        for a in range(actions):
            policy[s, a] = scratch[P, a]
    return steps


@bare
def _greedy(scores: Floats, policy: Floats) -> None:
    """With no bounds and no penalty, the best actions share everything."""
    for s in range(len(scores)):
        best, ties = -np.inf, 0
        for a in range(scores.shape[1]):
            best = max(best, scores[s, a])
        for a in range(scores.shape[1]):
            ties += scores[s, a] == best
        share = 1 / ties
        for a in range(scores.shape[1]):
            policy[s, a] = share * (scores[s, a] == best)


@kernel
def _penalties(form: Form, policy: Floats, out: Floats, start: int, stop: int) -> None:
    for s in range(start, stop):
        out[s] = penalty(form, s, policy, s)


@inlined
def _row(table: Floats, s: int) -> int:
    return min(s, table.shape[-2] - 1)


@bare
def penalty(form: Form, s: int, table: Floats, row: int) -> float:
    """h_s at ``table[row]``."""
    total = 0.0
    for a in range(table.shape[1]):
        p = table[row, a]
        if p > 0:
            total += form.cost[_row(form.cost, s), a] * p
            for j, q in enumerate(form.exponents):
                deformed = p - 1 if q == 2 else _deformed_log(math.log(p), q)
                total += form.weights[_row(form.weights, s), j] * p * deformed
        for k, weight in enumerate(form.cap_weights):
            cap = form.caps[k, _row(form.caps, s), a]
            if cap < np.inf:
                total -= weight * math.log(cap - p)
    return total


@bare
def maximize_state(
    form: Form, s: int, scores: Floats, temperature: float, tolerance: float, x: Floats
) -> tuple[float, int]:
    """Leave state ``s``'s maximizer in ``x[P]``. Returns its gap, and the search steps taken."""
    actions, least, most = x.shape[1], 0.0, 0.0
    for a in range(actions):
        x[SCORE, a] = scores[s, a] - temperature * form.cost[_row(form.cost, s), a]
        x[LOW, a] = x[P, a] = form.lower[_row(form.lower, s), a]
        x[HIGH, a] = form.upper[_row(form.upper, s), a]
        least += x[LOW, a]
        most += x[HIGH, a]
    pivot = _fill(x, 1 - least)
    if temperature == 0 or least >= 1 - 1e-14 or most <= 1 + 1e-14:
        return 0.0, 0
    capped = False
    for k in range(len(form.cap_weights)):
        for a in range(actions):
            capped |= form.caps[k, _row(form.caps, s), a] < np.inf
    if not (capped or len(form.exponents)):
        return 0.0, 0
    # The multiplier lies near the marginal action's score. Measuring from there, not from the
    # best score, keeps the digits of the actions that really compete.
    for a in range(actions):
        x[SCORE, a] = min(max((x[SCORE, a] - pivot) / temperature, -1e300), 1e300)
    if not capped and len(form.exponents) == 1 and form.exponents[0] in (1.0, 2.0):
        _fix_bounds(x, form.exponents[0] == 1, form.weights[_row(form.weights, s), 0])
        return 0.0, 0
    gap, steps = _search(form, s, x, tolerance / temperature)
    return gap * temperature, steps


@inlined
def _fill(x: Floats, mass: float) -> float:
    """Pour ``mass`` into the best actions first, sharing it at ties. Returns the last level."""
    level = np.inf
    while mass > 1e-15:
        best, room = -np.inf, 0.0
        for a in range(x.shape[1]):
            if x[SCORE, a] < level and x[LOW, a] < x[HIGH, a]:
                best = max(best, x[SCORE, a])
        for a in range(x.shape[1]):
            room += (x[SCORE, a] == best) * (x[HIGH, a] - x[LOW, a])
        if room == 0:
            break
        share = min(mass / room, 1.0)
        for a in range(x.shape[1]):
            filled = min(x[LOW, a] + share * (x[HIGH, a] - x[LOW, a]), x[HIGH, a])
            x[P, a] = filled if x[SCORE, a] == best else x[P, a]
        mass, level = mass - room, best
    return level


@inlined
def _fix_bounds(x: Floats, softmax: bool, weight: float) -> None:
    """Softmax or sparsemax within bounds, by variable fixing (Bitran and Hax, 1981).

    Solve without the bounds; the side that is violated more is active at the optimum, so pin those
    actions there and repeat. The scores are clipped where they can no longer matter.
    """
    actions = x.shape[1]
    for a in range(actions):
        z = x[SCORE, a] / weight
        if softmax:
            x[SCORE, a] = math.exp(min(z, 100.0)) if z > -700 else 0.0
        else:
            x[SCORE, a] = min(max(z / 2, -1.0), 1.0)
    while True:
        mass, total, free = 1.0, 0.0, 0
        for a in range(actions):
            if x[LOW, a] < x[HIGH, a]:
                total += x[SCORE, a]
                free += 1
            else:
                mass -= x[LOW, a]
        scale, shift = (mass / max(total, _TINY), 0.0) if softmax else (1.0, (mass - total) / free)
        above = below = 0.0
        for a in range(actions):
            p = scale * x[SCORE, a] + shift if x[LOW, a] < x[HIGH, a] else x[LOW, a]
            above += max(p - x[HIGH, a], 0.0)
            below += max(x[LOW, a] - p, 0.0)
            x[P, a] = p
        if above == 0 and below == 0:
            return
        for a in range(actions):
            if above >= below and x[P, a] > x[HIGH, a]:
                x[LOW, a] = x[HIGH, a]
            elif above < below and x[P, a] < x[LOW, a]:
                x[HIGH, a] = x[LOW, a]


@bare
def _search(form: Form, s: int, x: Floats, tolerance: float) -> tuple[float, int]:
    """Bracket the multiplier, and mix the responses at the two ends so that they add up to 1.

    ``x[OVER]`` holds too much by ``excess`` and ``x[UNDER]`` too little by ``lack``. Each maximizes
    its own Lagrangian, so by concavity the mixture is within width·excess·lack/(excess + lack) of
    the optimum. It obeys the bounds however early the search stops, and it shares out ties.
    """
    unit = form.weights[_row(form.weights, s)].sum() + form.cap_weights.sum()
    left, right, excess, lack = -np.inf, np.inf, 0.0, 0.0
    pull_left = pull_right = 0.0  # The Illinois rule's damped copies of excess and lack.
    multiplier, stride, side, checkpoint, gap, steps = 0.0, unit, 0, np.inf, np.inf, 0
    while steps < 2000:
        steps += 1
        surplus = -1.0
        for a in range(x.shape[1]):
            x[P, a] = _response(form, s, a, x[SCORE, a] - multiplier, x[LOW, a], x[HIGH, a])
            surplus += x[P, a]
        if surplus == 0:
            return 0.0, steps
        if surplus > 0:
            pull_right /= 2 if side > 0 else 1
            left, excess, pull_left, side = multiplier, surplus, surplus, 1
        else:
            pull_left /= 2 if side < 0 else 1
            right, lack, pull_right, side = multiplier, -surplus, -surplus, -1
        for a in range(x.shape[1]):
            x[OVER if side > 0 else UNDER, a] = x[P, a]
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
    for a in range(x.shape[1]):
        mixed = x[UNDER, a] + share * (x[OVER, a] - x[UNDER, a])
        x[P, a] = min(max(mixed, x[LOW, a]), x[HIGH, a])
    return gap, steps


@bare
def _response(form: Form, s: int, a: int, slope: float, low: float, high: float) -> float:
    """The p in [low, high] at which action ``a``'s part of h has the given slope."""
    if low == high:
        return low
    barriers, cap, weight = 0, np.inf, 0.0
    for k in range(len(form.cap_weights)):
        if form.caps[k, _row(form.caps, s), a] < np.inf:
            barriers, cap, weight = (
                barriers + 1,
                form.caps[k, _row(form.caps, s), a],
                form.cap_weights[k],
            )
    if barriers + len(form.exponents) > 1:
        p = _newton(form, s, a, slope, max(low, _TINY), high)
    elif len(form.exponents):
        q = form.exponents[0]
        p = _deformed_exp((slope / form.weights[_row(form.weights, s), 0] - 1) / q, q)
    else:
        p = low if slope <= 0 else cap - weight / slope  # Without a barrier, this is infinite.
    return min(max(p, low), high)


@bare
def _newton(form: Form, s: int, a: int, slope: float, low: float, high: float) -> float:
    """Newton's method on log p, where entropy's slope is linear, kept inside a bracket."""
    left = point = math.log(low)
    right = top = math.log(high)
    top_tried, earlier_step, last_step = False, np.inf, np.inf
    for _ in range(200):
        p, error, curvature = min(math.exp(point), high), -slope, 0.0
        for j, q in enumerate(form.exponents):
            weight, deformed = form.weights[_row(form.weights, s), j], _deformed_log(point, q)
            error += weight * (1 + q * deformed)
            curvature += weight * q * (1 + (q - 1) * deformed)
        for k, weight in enumerate(form.cap_weights):
            room = form.caps[k, _row(form.caps, s), a] - p
            error += weight / room
            curvature += weight * p / room**2
        left, right = (left, point) if error >= 0 else (point, right)
        if left == right:
            return 0.0 if error >= 0 else high
        following, precision = point - error / curvature, 2e-16 * max(1.0, abs(point))
        # Hard by a barrier the step is as short as the way to it, however wrong the slope.
        if (abs(following - point) <= precision and point < top) or right - left <= 2 * precision:
            break
        if right == top and following >= top and not top_tried:
            following, top_tried = top, True
        elif not left < following < right or abs(following - point) > earlier_step / 2:
            following = (left + right) / 2
        earlier_step, last_step, point = last_step, abs(following - point), following
    return p


@inlined
def _deformed_log(log_p: float, q: float) -> float:
    return log_p if q == 1 else math.expm1((q - 1) * log_p) / (q - 1)


@inlined
def _deformed_exp(y: float, q: float) -> float:
    if q == 1:
        return math.exp(y)
    if (q - 1) * y <= -1:
        return 0.0 if q > 1 else np.inf
    return math.exp(math.log1p((q - 1) * y) / (q - 1))
