"""The oracle for a user's own convex term, of which only values and subgradients are known.

Proximal gradient steps converge quickly on smooth terms. They prove their gap by linearizing the
user's term and maximizing the rest exactly. At a kink, no single subgradient gives such a proof.
States whose gap is not proven go on to the ellipsoid method, which needs no smoothness but takes
about A² steps for each digit of accuracy.
"""

import math

import numpy as np

from gpmd_agent.oracle import separable
from gpmd_agent.oracle.form import Form, penalties
from gpmd_agent.regularizers.terms import ENTROPY, Terms
from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.numerics.linear import average

# The maximum number of proximal gradient steps, before the ellipsoid method takes over.
_GRADIENT_STEPS = 500
# The gradient steps stop after this many consecutive steps that do not halve the geometric mean of
# the states' optimality gaps.
_PATIENCE = 30
# The maximum number of cuts in the ellipsoid method, whatever the number of actions.
_MOST_CUTS = 200_000


class OracleError(ValueError):
    """The maximization in a policy update did not reach the accuracy ``eps_opt``."""


def maximize(
    terms: Terms, states: Ints, scores: Floats, tolerance: float
) -> tuple[Floats, Floats, int]:
    """Maximize ⟨scores, p⟩ − h(p) over each state's action distribution p.

    h is the regularizer that ``terms`` describes. Returns the maximizers, a bound on how far each
    one's objective is below the optimum, and the number of solver steps.
    """
    policy, gaps, steps = _proximal_gradient(terms, states, scores, tolerance)
    rest = np.flatnonzero(~(gaps <= tolerance))
    if rest.size:
        policy[rest], gaps[rest], cuts = _ellipsoid(
            terms.at(rest), states[rest], scores[rest], policy[rest], gaps[rest], tolerance
        )
        steps += cuts
    return policy, gaps, steps


def _proximal_gradient(
    terms: Terms, states: Ints, scores: Floats, tolerance: float
) -> tuple[Floats, Floats, int]:
    actions = scores.shape[1]
    known = Form.of(terms, actions)
    damped = Form.of(terms + Terms(powers={2.0: 0.0}), actions)
    squares = damped.exponents == 2
    entropic = Form.of(terms.scaled(0) + ENTROPY, actions)
    x, _, _ = separable.maximize(entropic, np.zeros(scores.shape), 1.0, 0.0)
    value = terms.custom_value(x, states)
    slope = _slope(terms, x, states)
    if not (np.isfinite(value).all() and np.isfinite(slope).all()):
        raise ValueError(f"{_names(terms)} must be finite on every policy that the rules allow")
    curvature = np.ptp(scores - slope, axis=1) + 1e-9 * sum(w for w, _ in terms.custom)
    best = x.copy()
    gaps = np.full(len(x), np.inf)
    record = np.inf
    waited = 0
    steps = 0
    while steps < _GRADIENT_STEPS and waited < _PATIENCE:
        steps += 1
        y, slack, _ = separable.maximize(known, scores - slope, 1.0, tolerance / 10)
        saved = penalties(known, y) - penalties(known, x)
        gap = np.maximum(average(y - x, scores - slope) - saved, 0.0) + slack
        better = gap < gaps
        best[better] = x[better]
        gaps[better] = gap[better]
        if gaps.max() <= tolerance:
            break
        progress = np.log(np.maximum(gaps, tolerance + 1e-300)).sum()
        enough = math.log(2) * np.count_nonzero(gaps > tolerance)
        record, waited = (progress, 0) if progress < record - enough else (record, waited + 1)

        form = damped._replace(weights=damped.weights + np.outer(curvature / 2, squares))
        moved, _, _ = separable.maximize(form, scores - slope + curvature[:, None] * x, 1.0, 0.0)
        new_value = terms.custom_value(moved, states)
        new_slope = _slope(terms, moved, states)
        usable = np.isfinite(new_value) & np.isfinite(new_slope).all(axis=1)
        move = moved - x
        _check_convexity(
            terms, states, usable, new_value - value, average(move, slope), value, slope
        )
        # This is the Barzilai-Borwein estimate of the curvature. Where it is undefined or not
        # positive, ``fallback`` is used.
        with np.errstate(all="ignore"):
            measured = average(move, new_slope - slope) / average(move, move)
        fallback = np.where(usable, curvature / 4, curvature * 4)
        curvature = np.where(usable & (measured > 0), measured, fallback).clip(1e-100, 1e100)
        x[usable] = moved[usable]
        value[usable] = new_value[usable]
        slope[usable] = new_slope[usable]
    return best, gaps, steps * len(x)


def _slope(terms: Terms, p: Floats, states: Ints) -> Floats:
    """Return a subgradient of the user's own penalty functions at the distributions ``p``.

    The entry is 0 for an action whose probability is fixed, because its two bounds are equal.
    """
    return np.where(terms.lower < terms.upper, terms.custom_gradient(p, states), 0.0)


def _check_convexity(
    terms: Terms,
    states: Ints,
    usable: Bools,
    rise: Floats,
    tangent: Floats,
    value: Floats,
    slope: Floats,
) -> None:
    """Raise ``ValueError`` if the user's term lies below its own tangent.

    Every proof of a gap in this module assumes convexity. The check reuses values that the gradient
    step has computed, so it needs no further evaluations.
    """
    noise = 1e-7 * (np.abs(value) + np.abs(slope).sum(axis=1)) + 1e-12
    wrong = usable & (rise < tangent - noise)
    if wrong.any():
        raise ValueError(
            f"{_names(terms)} falls below its own tangent in row {states[wrong.argmax()]}: it is "
            "not convex, or its subgradient does not belong to its value"
        )


def _ellipsoid(
    terms: Terms, states: Ints, scores: Floats, best: Floats, gaps: Floats, tolerance: float
) -> tuple[Floats, Floats, int]:
    """Run the ellipsoid method, with a set {centre + axes·u : |u| ≤ 1} around each maximizer."""
    lower, upper = (
        np.array(np.broadcast_to(b, scores.shape), order="C") for b in (terms.lower, terms.upper)
    )
    free = lower < upper
    dimension = np.maximum(free.sum(axis=1) - 1, 1)
    # In each state, the probability of this action is 1 minus the sum of the other probabilities.
    dependent = (upper - lower).argmax(axis=1)
    centre = (lower + upper) / 2
    radii = (upper - lower) * np.sqrt(dimension)[:, None] / 2
    radii[np.arange(len(best)), dependent] = 0.0
    axes = radii[:, :, None] * np.eye(scores.shape[1])
    shape = (centre, axes, lower, upper, dimension, dependent)

    reached = average(best, scores) - terms.value(best, states)
    ceiling = reached + gaps
    rows = np.arange(len(best))
    cuts = 0
    _advance(*shape, rows, np.zeros(scores.shape), np.zeros(len(rows)))
    part = terms
    for _ in range(min(_MOST_CUTS, 200 * int(dimension.max() + 1) ** 2)):
        p = centre[rows].clip(lower[rows], upper[rows])
        objective = average(p, scores[rows]) - part.value(p, states[rows])
        ascent = np.where(free[rows], scores[rows] - part.gradient(p, states[rows]), 0.0)
        better = objective > reached[rows]
        best[rows[better]] = p[better]
        reached[rows[better]] = objective[better]
        reach = _advance(*shape, rows, ascent, reached[rows] - objective)
        ceiling[rows] = np.fmin(ceiling[rows], objective + reach)
        cuts += len(rows)
        going = (ceiling[rows] - reached[rows] > tolerance) & np.isfinite(reach)
        if not going.all():
            rows = rows[going]
            part = terms.at(rows)
            if not rows.size:
                break
    return best, np.maximum(ceiling - reached, 0.0), cuts


@kernel
def _advance(
    centres: Floats,
    all_axes: Floats,
    lower: Floats,
    upper: Floats,
    dimension: Ints,
    dependent: Ints,
    rows: Ints,
    ascent: Floats,
    shortfall: Floats,
) -> Floats:
    """Make one step of the ellipsoid method in each state whose index is in ``rows``.

    The first cut removes points that are worse than the best point so far. Further cuts along the
    floors and caps follow, until the centre is well inside those bounds.

    Returns how much each objective could rise over its ellipsoid before the first cut.
    """
    reach = np.zeros(len(rows))
    actions = centres.shape[1]
    direction = np.empty(actions)
    for i, s in enumerate(rows):
        centre = centres[s]
        axes = all_axes[s]
        n = dimension[s]
        _close(centre, axes, dependent[s])
        direction[:] = 0.0
        for a in range(actions):
            for b in range(actions):
                direction[b] += (ascent[i, a] - ascent[i, dependent[s]]) * axes[a, b]
        reach[i] = math.sqrt(np.sum(direction**2))
        if shortfall[i] < reach[i] < np.inf:
            _cut(centre, axes, direction / reach[i], shortfall[i] / reach[i], n, dependent[s])
        # Cut along the bounds on the probabilities. A bound that the centre satisfies only narrowly
        # is used too (a shallow cut). Otherwise the ellipsoid would keep growing along directions
        # in which the objective is flat.
        for _ in range(1000 * actions):
            deepest = -0.25 / n
            worst = -1
            sign = 0.0
            for a in range(actions):
                width = 0.0
                for b in range(actions):
                    width += axes[a, b] ** 2
                below = lower[s, a] - centre[a]
                above = centre[a] - upper[s, a]
                depth = max(below, above) / math.sqrt(width)
                if deepest < depth < 1:
                    deepest = depth
                    worst = a
                    sign = math.copysign(width**-0.5, below - above)
            if worst < 0:
                break
            _cut(centre, axes, sign * axes[worst], deepest, n, dependent[s])
    return reach


@kernel
def _cut(centre: Floats, axes: Floats, unit: Floats, depth: float, n: int, dependent: int) -> None:
    """Shrink an ellipsoid in place, to the smallest one that contains the part left by a cut.

    The ellipsoid is {centre + axes·u : |u| ≤ 1}, and the cut leaves ⟨unit, u⟩ ≥ depth.
    """
    along = n * (1 - depth) / (n + 1)
    across = n * math.sqrt((1 - depth**2) / (n**2 - 1)) if n > 1 else along
    for a in range(len(centre)):
        image = 0.0
        for b in range(len(centre)):
            image += axes[a, b] * unit[b]
        centre[a] += (1 + n * depth) / (n + 1) * image
        for b in range(len(centre)):
            axes[a, b] = across * axes[a, b] + (along - across) * image * unit[b]
    _close(centre, axes, dependent)


@kernel
def _close(centre: Floats, axes: Floats, dependent: int) -> None:
    """Recompute the probability of the action ``dependent`` as 1 minus the other probabilities.

    Otherwise rounding errors would move the ellipsoid off the plane Σp = 1.
    """
    centre[dependent] = 1.0
    axes[dependent] = 0.0
    for a in range(len(centre)):
        if a != dependent:
            centre[dependent] -= centre[a]
            for b in range(len(centre)):
                axes[dependent, b] -= axes[a, b]


def _names(terms: Terms) -> str:
    return " + ".join(type(term).__name__ for _, term in terms.custom)
