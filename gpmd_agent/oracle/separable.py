"""Compiled maximization of ⟨scores, p⟩ − t·h(p) in each state, for h in the normal form.

Since h is a sum over actions, the actions are tied together only by the multiplier of Σp = 1. Three
cases have finite algorithms: a linear h, entropy, and Tsallis with q = 2, all with any bounds. The
rest is a search for the multiplier that stops on a duality gap.
"""

import numpy as np

from gpmd_agent.oracle.form import Form, row
from gpmd_agent.oracle.search import search
from gpmd_agent.oracle.tile import Tile, fill, fix_bounds, new_tile
from gpmd_envs.arrays import Floats
from gpmd_envs.compiled import bare, inlined, kernel, spread


def maximize(
    form: Form, scores: Floats, temperature: float, tolerance: float
) -> tuple[Floats, Floats, int]:
    """Return the maximizers, each state's proven gap, and the number of search steps taken."""
    scores = np.ascontiguousarray(scores)
    policy, gaps = np.empty(scores.shape), np.zeros(len(scores))
    if not temperature and form.is_free:
        spread(lambda i, j: _greedy(scores[i:j], policy[i:j]), len(scores), scores.size)
        return policy, gaps, 0
    setting = form, float(temperature), float(tolerance)
    closed_form = form.exponents.tolist() in ([], [1.0], [2.0])
    steps = spread(
        lambda i, j: _maximize(*setting, i, scores[i:j], policy[i:j], gaps[i:j]),
        len(scores),
        scores.size * (4 if not temperature else 10 if closed_form else 300),
    )
    return policy, gaps, sum(steps)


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
def _maximize(
    form: Form,
    temperature: float,
    tolerance: float,
    first: int,
    scores: Floats,
    policy: Floats,
    gaps: Floats,
) -> int:
    states, actions = scores.shape
    lanes, steps = 96 if actions < 100 else 8, 0
    tile = new_tile(actions, lanes)
    for i in range(0, states, lanes):
        some = slice(i, i + lanes)
        steps += maximize_tile(
            form, temperature, tolerance, first + i, scores[some], policy[some], gaps[some], tile
        )
    return steps


@bare
def maximize_tile(
    form: Form,
    temperature: float,
    tolerance: float,
    first: int,
    scores: Floats,
    policy: Floats,
    gaps: Floats,
    tile: Tile,
) -> int:
    """Fill in ``policy`` and ``gaps`` for the states from ``first`` on. Returns the steps taken."""
    (lanes, actions), steps = scores.shape, 0
    score, low, high, p, _, _ = tile
    _transpose(form.cost, first, lanes, p)
    _transpose(form.lower, first, lanes, low)
    _transpose(form.upper, first, lanes, high)
    for a in range(actions):
        for i in range(lanes):
            score[a, i] = scores[i, a] - temperature * p[a, i]
    pivot = fill(tile, lanes)
    if temperature and (len(form.exponents) or len(form.cap_weights)):
        # The multiplier lies near the marginal action's score. Measuring from there, not from the
        # best score, keeps the digits of the actions that really compete.
        for a in range(actions):
            for i in range(lanes):
                score[a, i] = min(max((score[a, i] - pivot[i]) / temperature, -1e300), 1e300)
        finite = len(form.exponents) == 1 and form.exponents[0] in (1.0, 2.0)
        for i in range(lanes):
            capped, forced = _has_barrier(form, first + i), pivot[i] == np.inf
            if not forced and (capped or (len(form.exponents) and not finite)):
                gap, taken = search(form, first + i, tile, i, tolerance / temperature)
                gaps[i], steps = gap * temperature, steps + taken
            for a in range(actions * (capped or forced)):  # This lane has its answer.
                low[a, i] = high[a, i] = p[a, i]
        if finite:
            _transpose(form.weights, first, lanes, tile.sums)
            for a in range(actions):
                for i in range(lanes):
                    score[a, i] /= tile.sums[0, i]
            fix_bounds(tile, lanes, form.exponents[0] == 1)
    for a in range(actions):
        for i in range(lanes):
            policy[i, a] = p[a, i]
    return steps


@inlined
def _transpose(table: Floats, first: int, lanes: int, out: Floats) -> None:
    for a in range(table.shape[1]):
        if len(table) == 1:
            shared = table[0, a]
            for i in range(lanes):
                out[a, i] = shared
        else:
            for i in range(lanes):
                out[a, i] = table[row(table, first + i), a]


@inlined
def _has_barrier(form: Form, s: int) -> bool:
    found = False
    for k in range(len(form.cap_weights)):
        for a in range(form.caps.shape[2]):
            found |= form.caps[k, row(form.caps, s), a] < np.inf
    return found
