"""Cross-fitted least squares with several learners, and their best weighted average.

Each learner takes targets and weights with a column for each output and a row for each place, which
is the group of logged rows with the same fold and state. The learner tunes itself on the held-out
folds. A weight of zero leaves a target out, as for an action that was not taken.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from gpmd_agent.logs.decisions.boosting import boosted_forests
from gpmd_agent.logs.decisions.design import CrossFit, Design, Regressor
from gpmd_agent.logs.steps import FOLDS
from gpmd_agent.qfunctions.additive import Additive, Forest
from gpmd_envs.numerics.arrays import Floats

Learner = Callable[[Design, Floats, Floats], CrossFit]
# The candidate strengths of the prior (the ridge penalty), each expressed as an equivalent number
# of logged rows. This scale assumes that inputs are of order 1.
_PRIOR_ROWS = np.append(1e-6, np.logspace(-1, 5, 13))
# A linear model uses at most this many inputs, and keeps the inputs with the largest variance.
_MOST_INPUTS = 600
# A model whose weight in the average is below this is dropped.
_LEAST_SHARE = 0.03
# The models' weights in the average must sum to 1. Least squares enforces that with one extra
# equation, which has this weight relative to the prediction errors.
_SUM_WEIGHT = 1e3


def constant(design: Design, targets: Floats, weights: Floats) -> CrossFit:
    return [Regressor(Additive(means)) for means in _means(design, targets, weights)]


def table(design: Design, targets: Floats, weights: Floats) -> CrossFit:
    """Each state's mean, shrunk towards the mean of all states."""
    means = _means(design, targets, weights)
    weights = weights * design.rows.sum() / (weights.sum() or 1.0)
    sizes = design.totals_by_state(weights)
    sums = design.totals_by_state(weights * targets) - sizes * means[:, None]
    own = design.folds, design.states
    residuals = targets - means[design.folds]
    losses = [
        np.sum(weights * (residuals - sums[own] / (sizes[own] + prior)) ** 2)
        for prior in _PRIOR_ROWS
    ]
    tables = sums / (sizes + _PRIOR_ROWS[np.argmin(losses)])
    return [Regressor(Additive(bias), each) for bias, each in zip(means, tables, strict=True)]


def linear(design: Design, targets: Floats, weights: Floats) -> CrossFit:
    """Ridge regression, with one penalty for all outputs."""
    used = linear_inputs(design)
    folds = design.folds[design.sample]
    targets = targets[design.sample]
    weights = weights[design.sample]
    weights = weights * design.rows[design.sample].sum() / (weights.sum() or 1.0)
    # The intercept and then the slopes, for each fold, output and penalty.
    paths = np.zeros((FOLDS, targets.shape[1], 1 + len(used), len(_PRIOR_ROWS)))
    losses = np.zeros(len(_PRIOR_ROWS))
    for output, (y, w) in enumerate(zip(targets.T, weights.T, strict=True)):
        moments = []
        for k in range(FOLDS):
            rows = np.flatnonzero((folds == k) & (w > 0))
            columns = np.column_stack([np.ones(len(rows)), design.x[rows][:, used], y[rows]])
            columns *= np.sqrt(w[rows, None])
            moments.append(columns.T @ columns)
        for k, own in enumerate(moments):
            path = _ridge_path(np.sum(moments[:k] + moments[k + 1 :], axis=0))
            paths[k, output] = path
            losses += ((own[:-1, :-1] @ path - 2 * own[:-1, -1:]) * path).sum(axis=0)
    members = []
    for best in paths[..., losses.argmin()]:
        matrix = np.zeros((design.x.shape[1], len(best)))
        matrix[used] = best[:, 1:].T
        members.append(Regressor(Additive(best[:, 0], matrix)))
    return members


def linear_inputs(design: Design) -> np.ndarray:
    return np.sort(np.argsort(-design.x.var(axis=0), kind="stable")[:_MOST_INPUTS])


def _ridge_path(moments: Floats) -> Floats:
    """(1 + inputs, penalties) Return the ridge intercept and slopes for each penalty.

    ``moments`` is the weighted Gram matrix of a constant 1, the inputs and the target.
    """
    total = moments[0, 0] or 1.0
    means = moments[0, 1:] / total
    centred = moments[1:, 1:] - total * np.outer(means, means)
    eigenvalues, vectors = np.linalg.eigh(centred[:-1, :-1])
    along = vectors.T @ centred[:-1, -1]
    slopes = vectors @ (along[:, None] / (np.maximum(eigenvalues, 0.0)[:, None] + _PRIOR_ROWS))
    return np.vstack([means[-1] - means[:-1] @ slopes, slopes])


def boosted(design: Design, targets: Floats, weights: Floats) -> CrossFit:
    """Boosted trees for each output."""
    means = _means(design, targets, weights)
    forests: list[list[Forest]] = [[] for _ in range(FOLDS)]
    for output, (y, w) in enumerate(zip(targets.T, weights.T, strict=True)):
        places = np.flatnonzero(w[design.sample])
        kept = design.sample[places]
        # The targets are centred on one value for all folds, so that the folds can share one
        # LightGBM data set. That value was computed from all folds, so ``_uncorrected`` then refits
        # each fold's bias on its own training data.
        centre = means[:, output].mean()
        for k, forest in enumerate(
            boosted_forests(design, places, y[kept] - centre, w[kept], output)
        ):
            forests[k].append(forest)
            means[k, output] = centre + _uncorrected(design, forest, k, y - centre, w, output)
    return [
        Regressor(Additive(bias, forest=Forest.joined(own) if own else None))
        for bias, own in zip(means, forests, strict=True)
    ]


def _uncorrected(
    design: Design, forest: Forest, fold: int, targets: Floats, weights: Floats, output: int
) -> float:
    """Return the mean residual of a fold's trees on their training folds, to add to the bias.

    The targets were centred on a mean over all folds. Without this correction, that mean would leak
    information from the held-out fold into its predictions.
    """
    places = np.flatnonzero((design.folds[design.sample] != fold) & (weights[design.sample] > 0))
    predicted = Additive(np.zeros(output + 1), forest=forest)(design.x[places])[:, output]
    kept = design.sample[places]
    return float(np.average(targets[kept] - predicted, weights=weights[kept]))


def _means(design: Design, targets: Floats, weights: Floats) -> Floats:
    """(FOLDS, outputs) For each fold, the weighted mean of the targets in the other folds."""
    others = 1.0 * (np.arange(FOLDS)[:, None] != design.folds)
    return others @ (weights * targets) / np.maximum(others @ weights, 1e-300)


class Stack(NamedTuple):
    """A weighted average of cross-fitted models, with the total weight of each named learner."""

    members: CrossFit
    shares: dict[str, float]


def stacked(
    design: Design,
    candidates: list[tuple[str, CrossFit]],
    targets: Floats,
    weights: Floats,
    centred: bool = False,
) -> Stack:
    """Return the weighted average of the ``candidates`` that has the least held-out error.

    This is the super learner (van der Laan et al., 2007).

    If ``centred`` is true, each state's errors are centred over the outputs, so that an error that
    is common to all actions does not count.
    """
    roots = np.sqrt(weights[design.sample])
    errors = []
    for _, members in candidates:
        error = design.held_out(members, design.sample) - targets[design.sample]
        errors.append((roots * (error - centred * error.mean(axis=1, keepdims=True))).ravel())
    # The triangular factor of the QR decomposition gives the same least-squares problem as the
    # errors, with only a few rows.
    factor = np.asarray(np.linalg.qr(np.transpose(errors), mode="r"))
    factor /= np.abs(factor).max() or 1.0
    system = np.vstack([factor, np.full(len(errors), _SUM_WEIGHT)])
    found = nnls(system, np.append(np.zeros(len(factor)), _SUM_WEIGHT))[0]
    found[found < _LEAST_SHARE] = 0.0
    found /= found.sum()
    kept = [(float(share), *each) for share, each in zip(found, candidates, strict=True) if share]
    shares: dict[str, float] = {}
    for share, name, _ in kept:
        shares[name] = shares.get(name, 0.0) + share
    members = [
        Regressor.weighted_sum([(share, own[k]) for share, _, own in kept]) for k in range(FOLDS)
    ]
    return Stack(members, shares)


def each_fitted(
    design: Design, learners: Mapping[str, Learner], targets: Floats, weights: Floats
) -> list[tuple[str, CrossFit]]:
    return [(name, learner(design, targets, weights)) for name, learner in learners.items()]
