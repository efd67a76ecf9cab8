"""Fits a scorecard, which gives points for a few conditions, as a clinical risk score does.

The actions are put in an order, like doses from low to high. The sum of the points is fitted to how
much better the later actions are than the earlier ones. The conditions are chosen by orthogonal
matching pursuit, and each condition is then chosen again with the others held fixed.
"""

import numpy as np

from gpmd_agent.trees.nodes import Scorecard, Test
from gpmd_agent.trees.splitting import Bins, explained
from gpmd_envs.numerics.arrays import Floats

# The number of passes over the conditions. The first pass adds them, and later passes replace them.
_PASSES = 3
# The regression coefficients are scaled and rounded to integer points, so that the largest has this
# absolute value.
_MOST_POINTS = 9


def fitted_scorecard(bins: Bins, losses: Floats, weights: Floats, most: int) -> Scorecard | None:
    """Fit a scorecard of at most ``most`` conditions to the (n, A) ``losses``.

    A scorecard adds up integer points for the conditions that hold in a state. ``losses`` has the
    regret of each action in each of n states.

    The result is None if no condition explains the losses, as when all rows have the same losses.
    """
    roots = np.sqrt(weights)
    rows = np.arange(len(weights))
    target = _trend(losses, weights)

    def regressed(tests: list[Test]) -> tuple[Floats, Floats]:
        """Return the tests' weighted least-squares coefficients, and the residuals."""
        design = np.column_stack([*(x.holds(bins.x[:, x.feature]) for x in tests), 1.0 + 0 * roots])
        found = np.linalg.lstsq(roots[:, None] * design, roots * target, rcond=None)[0]
        return found[:-1], target - design @ found

    def error(tests: list[Test]) -> float:
        return float(weights @ regressed(tests)[1] ** 2)

    tests: list[Test] = []
    negligible = 1e-6 * error([])
    for _ in range(_PASSES * most):
        kept = tests[len(tests) == most :]
        values = np.column_stack([regressed(kept)[1] * weights, weights])
        _, new = bins.best_test(rows, values, explained, bins.usable)
        better = new is not None and error([*kept, new]) < error(tests) - negligible
        tests = [*kept, new] if new and better else tests[1:] + tests[:1]
    if not tests:
        return None
    tests = sorted(tests, key=lambda x: (x.feature, x.threshold or 0))
    coefficients = regressed(tests)[0]
    points = np.rint(_MOST_POINTS * coefficients / np.abs(coefficients).max()).astype(int).tolist()
    counted = [(test, each) for test, each in zip(tests, points, strict=True) if each]
    return Scorecard(*zip(*counted, strict=True))


def _trend(losses: Floats, weights: Floats) -> Floats:
    """Reduce each state's losses to one number, which is the target that a scorecard is fitted to.

    ``losses`` has a row for each state, with the regret of each action. The actions are ranked on
    one scale, and the result is proportional to the slope of each row's losses against the ranks,
    after the mean row has been subtracted.

    To rank the actions, the rows are projected on the first principal component of the losses. Each
    action is ranked by the mean projection of the rows in which that action has a small loss.
    """
    centred = losses - losses.mean(axis=1, keepdims=True)
    centred -= np.average(centred, axis=0, weights=weights)
    main = np.linalg.svd(np.sqrt(weights)[:, None] * centred, full_matrices=False)[2][0]
    suited = weights[:, None] * np.exp(-losses / (centred.std() or 1.0)) + 1e-300
    ranks = np.argsort(np.argsort((centred @ main) @ suited / suited.sum(axis=0)))
    return centred @ ranks * (1 if ranks[0] > ranks[-1] else -1)
