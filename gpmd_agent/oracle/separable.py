"""Compiled maximization of ⟨scores, p⟩ − t·h(p) in each state, for h given as a ``Form``.

Since h is a sum over actions, the actions are coupled only by the Lagrange multiplier of Σp = 1.
Three cases have exact algorithms that end in finitely many steps, with any bounds: a linear h,
entropy, and Tsallis with q = 2. All other cases use a search for the multiplier, which stops when
the duality gap is small enough.
"""

import numpy as np
from numpy import uint64

from gpmd_agent.oracle.form import Form, row, write_penalties
from gpmd_agent.oracle.search import search
from gpmd_agent.oracle.tile import Tile, fill, fix_bounds
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.compiled import in_parallel, non_allocating


def maximize(
    form: Form, scores: Floats, temperature: float, tolerance: float
) -> tuple[Floats, Floats, int]:
    """Return the maximizers, each state's proven gap, and the number of search steps taken."""
    scores = np.ascontiguousarray(scores)
    policy = np.empty(scores.shape)
    gaps = np.zeros(len(scores))
    if not temperature and form.only_forbids:
        if np.count_nonzero(form.upper) < form.upper.size:
            scores = np.where(form.upper > 0, scores, -np.inf)
        in_parallel(lambda i, j: _greedy(scores[i:j], policy[i:j]), len(scores), scores.size)
        return policy, gaps, 0
    setting = form, float(temperature), float(tolerance)
    actions = scores.shape[1]
    closed_form = form.exponents.tolist() in ([], [1.0], [2.0])

    def some_states(i: int, j: int) -> int:
        tile = Tile.empty(actions, min(j - i + 1, 96 if actions < 100 else 8))
        return maximize_states(*setting, i, scores[i:j], policy[i:j], gaps[i:j], tile)

    work = scores.size * (4 if not temperature else 10 if closed_form else 300)
    steps = in_parallel(some_states, len(scores), work)
    return policy, gaps, sum(steps)


@non_allocating
def _greedy(scores: Floats, policy: Floats) -> None:
    """Split each state's probability equally among its best actions."""
    for s in range(len(scores)):
        best = -np.inf
        ties = 0
        for a in range(scores.shape[1]):
            best = max(best, scores[s, a])
        for a in range(scores.shape[1]):
            ties += scores[s, a] == best
        share = 1 / ties
        for a in range(scores.shape[1]):
            policy[s, a] = share * (scores[s, a] == best)


@non_allocating
def maximize_states(
    form: Form,
    temperature: float,
    tolerance: float,
    first: int,
    scores: Floats,
    policy: Floats,
    gaps: Floats,
    tile: Tile,
) -> int:
    """Solve the maximization for consecutive states, of which the first is state ``first``.

    The maximizers are written to ``policy``, and the bounds on their suboptimality to ``gaps``.
    Returns the number of steps taken in searches for the Lagrange multiplier of Σp = 1.
    """
    score, low, high, p, pivot, weights, _ = tile
    actions, width = p.shape
    steps = 0
    finite = len(form.exponents) == 1 and (form.exponents[0] == 1 or form.exponents[0] == 2)
    for done in range(0, len(scores), width):
        s = first + done
        count = min(width, len(scores) - done)
        _transpose(form.cost, s, count, p)
        _transpose(form.lower, s, count, low)
        _transpose(form.upper, s, count, high)
        for a in range(actions):
            for i in range(count):
                score[a, i] = scores[uint64(done + i), a] - temperature * p[a, i]
        fill(tile, count)
        if temperature and (len(form.exponents) or len(form.cap_weights)):
            # ``fill`` has given probability to the actions in order of their scores, and the pivot
            # is the score of the last action that got some. The Lagrange multiplier of Σp = 1 lies
            # near the pivot. Subtracting the pivot instead of the best score preserves the
            # significant digits of the actions whose scores are near the multiplier.
            for a in range(actions):
                for i in range(count):
                    score[a, i] = min(max((score[a, i] - pivot[i]) / temperature, -1e300), 1e300)
            for i in range(count):
                capped = _has_barrier(form, s + i)
                forced = pivot[i] == np.inf
                if not forced and (capped or (len(form.exponents) and not finite)):
                    gap, taken = search(form, s + i, tile, i, tolerance / temperature)
                    gaps[done + i] = gap * temperature
                    steps = steps + taken
                if capped or forced:
                    # This state is already solved. Setting both bounds to the solution keeps
                    # ``fix_bounds`` below from changing it.
                    for a in range(actions):
                        low[a, i] = high[a, i] = p[a, i]
            if finite:
                _transpose(form.weights, s, count, weights)
                for a in range(actions):
                    for i in range(count):
                        score[a, i] /= weights[0, i]
                fix_bounds(tile, count, form.exponents[0] == 1)
        for a in range(actions):
            for i in range(count):
                policy[uint64(done + i), a] = p[a, i]
    return steps


@non_allocating
def best_value(
    form: Form,
    tile: Tile | None,
    tau: float,
    tolerance: float,
    s: int,
    q: Floats,
    p: Floats,
    scratch: Floats,
) -> float:
    """Return the maximum of ⟨q, p⟩ − τh(p) in state ``s``, for the (1, A) scores ``q``.

    ``p`` and ``scratch`` are overwritten. If ``tile`` is None, the result is the score of the best
    allowed action, and Numba leaves the oracle out of the compiled code.
    """
    if tile is None:
        value = -np.inf
        for a in range(q.shape[1]):
            if form.upper[row(form.upper, s), a]:
                value = max(value, q[0, a])
        return value
    maximize_states(form, tau, tolerance, s, q, p, scratch, tile)
    value = 0.0
    if tau:
        write_penalties(form, s, p, scratch)
        value = -tau * scratch[0]
    for a in range(q.shape[1]):
        value += p[0, a] * q[0, a]
    return value


@non_allocating
def _transpose(table: Floats, first: int, count: int, out: Floats) -> None:
    for a in range(table.shape[1]):
        if len(table) == 1:
            shared = table[0, a]
            for i in range(count):
                out[a, i] = shared
        else:
            for i in range(count):
                out[a, i] = table[row(table, first + i), a]


@non_allocating
def _has_barrier(form: Form, s: int) -> bool:
    found = False
    for k in range(len(form.cap_weights)):
        for a in range(form.caps.shape[2]):
            found |= form.caps[k, row(form.caps, s), a] < np.inf
    return found
