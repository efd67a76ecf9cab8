"""Finds where a falling function crosses zero, from noisy measurements of it.

This is a probabilistic bisection (Horstein, 1963) that also uses the size of each measurement. The
function is modelled as ``amplitude * tanh((root - x) / width)``, which covers both a gentle slope
and a jump. A grid over those three parameters holds the posterior. Measurements far from the root
say only on which side the root lies, and those near it are in effect averaged.
"""

from typing import NamedTuple

import numpy as np

from gpmd_envs.numerics.arrays import Floats

# The function is modelled as amplitude·tanh((root − x)/width). These are the candidate widths. The
# smallest makes the function almost a jump, and the largest almost a straight line.
_WIDTHS = np.geomspace(0.003, 2.0, 7)
# The scale of the Cauchy prior on the root's distance from the first point that was measured.
_PRIOR_SCALE = 0.5
# The relative error of the tanh model of the function. It is added to the measurement noise.
_MODEL_ERROR = 0.3
# The degrees of freedom of the Student's t likelihood, so that one stray measurement does no harm.
_FREEDOM = 4


class RootPosterior(NamedTuple):
    """The posterior over the parameters of amplitude·tanh((root − x)/width), on a grid.

    ``weights`` is (widths, amplitudes, roots), and holds the probability of each grid cell.
    """

    edges: Floats  # The boundaries of the grid's cells along the root's axis.
    widths: Floats
    amplitudes: Floats
    weights: Floats

    @classmethod
    def of(cls, points: Floats, values: Floats, variances: Floats) -> "RootPosterior":
        """The posterior after measuring ``values``, with these ``variances``, at ``points``."""
        sizes = np.sqrt(values**2 + variances)
        unit = sizes.max() or 1.0
        values, variances = values / unit, variances / unit**2 + 1e-8
        amplitudes = np.geomspace(max(np.median(sizes) / unit, 0.01), 4.0, 4)[:, None]
        widths = _WIDTHS[:, None, None]

        # The cells are narrow between the points that were measured, and widen beyond them.
        beyond = np.geomspace(0.02, 10.0, 6)
        knots = np.unique(np.r_[points, points.min() - beyond, points.max() + beyond])
        edges = np.interp(np.arange(5 * len(knots) - 4) / 5, np.arange(len(knots)), knots)
        roots = (edges[1:] + edges[:-1]) / 2
        prior = np.diff(np.arctan((edges - points[0]) / _PRIOR_SCALE))

        predicted = amplitudes[..., None] * np.tanh((roots[:, None] - points) / widths[..., None])
        spread = variances + _MODEL_ERROR**2 * np.maximum(predicted**2, values**2 - 2 * variances)
        misfit = np.log1p((values - predicted) ** 2 / spread / _FREEDOM)
        log_likelihood = -((_FREEDOM + 1) * misfit + np.log(spread)).sum(axis=-1) / 2
        weights = prior * np.exp(log_likelihood - log_likelihood.max())
        return cls(edges, widths, unit * amplitudes, weights / weights.sum())

    def root(self) -> float:
        """Return the posterior median of the point at which the function crosses zero."""
        below = np.append(0.0, self.weights.sum(axis=(0, 1)).cumsum())
        return float(np.interp(0.5, below, self.edges))

    def crossing(self, value: float, confidence: float) -> float:
        """The point beyond which the function is below ``value``, with this ``confidence``."""
        shares = np.minimum(value / self.amplitudes, 1 - 1e-9)
        points = (self.edges[1:] + self.edges[:-1]) / 2 - self.widths * np.arctanh(shares)
        order = np.argsort(points, axis=None)
        place = np.searchsorted(self.weights.flat[order].cumsum(), confidence)
        return float(points.flat[order[place]])
