"""Finds the best test for a set of rows, from a histogram of each feature."""

from collections.abc import Callable, Sequence

import numpy as np

from gpmd_agent.readers.bins import made_finite
from gpmd_agent.trees.features import Feature
from gpmd_agent.trees.nodes import Test
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.numerics.compiled import kernel

# The largest number of thresholds that are tried for a numeric feature.
_BINS = 64
# Single precision represents every integer below this bound exactly.
_EXACT_IN_SINGLE = 2**24
# The largest relative error by which a database rounds a number. MySQL's FLOAT shows six digits.
_ROUNDING = 5e-6
# A test on a categorical feature is penalized by ``label_price`` for each category that it names
# after the first. The penalty stops growing after this many extra categories, because a few more
# hardly make a long list harder to read.
_PRICED_LABELS = 6


class Bins:
    """The candidate thresholds or the categories of each feature, and the bin of each row.

    Bin 0 holds missing values. For a categorical feature, bin 1 holds the values that are not among
    its categories, and category k has bin k + 2.

    ``label_price`` favours tests that name few categories. For each category after the first, a
    test's gain is reduced by ``label_price`` times the best gain of any test.
    """

    def __init__(self, features: Sequence[Feature], x: Floats, label_price: float = 0.0) -> None:
        self.x = x
        self.thresholds: list[Floats | None] = []
        self.label_price = label_price
        self.codes = np.zeros(x.shape, np.int32)
        for i, (feature, column) in enumerate(zip(features, x.T, strict=True)):
            known = ~np.isnan(column)
            edges = _thresholds(column[known]) if feature.categories is None else None
            self.codes[known, i] = (
                2 + column[known] if edges is None else 1 + edges.searchsorted(column[known])
            )
            self.thresholds.append(edges)
        self.size = int(self.codes.max(initial=1)) + 1
        self._labelled = np.array([edges is None for edges in self.thresholds], bool)
        self.usable = np.flatnonzero(np.ptp(self.codes, axis=0))  # The features that vary.

    def histograms(self, rows: Ints, values: Floats, features: Ints) -> Floats:
        """Sum the ``values`` of the ``rows`` in each bin, as (features, bins, value columns)."""
        return _histograms(self.codes, rows, features, values, self.size)

    @staticmethod
    def along_main_component(sums: Floats) -> Floats:
        """Return a sort key for one feature's bins, given that feature's ``histograms``.

        The key is each bin's mean along the first principal component of the bins' means.
        """
        return _main_component(sums[None], sums.sum(axis=0))[0]

    def best_test(
        self, rows: Ints, values: Floats, gain: Callable[[Floats, Floats], Floats], usable: Ints
    ) -> tuple[float, Test | None]:
        """Return the largest gain of a test on the ``rows``, and that test.

        The result is ``(-inf, None)`` if no test splits the rows.

        Args:
            rows: The indices of the rows to split.
            values: The statistics of each of the ``rows``. The last column must be its weight.
            gain: Computes the gains of the candidate tests from two sums of ``values``: over the
                rows where each test holds, and over all ``rows``.
            usable: The features that may be tested.
        """
        if not len(usable):
            return -np.inf, None
        sums = self.histograms(rows, values, usable)
        total = sums[0].sum(axis=0)
        labelled = self._labelled[usable]
        # The bins that a test can select by value. Empty bins, missing values and unknown
        # categories are excluded.
        listed = sums[..., -1] > 0
        listed[:, 0] = False
        listed[labelled, 1] = False
        # A test holds for the first few bins in some order. Numeric bins have their natural order.
        # Categories are sorted along their principal component, once in each direction.
        keys = np.tile(np.arange(self.size, dtype=float), (len(usable), 1))
        keys[labelled] = _main_component(sums[labelled], total)
        own = np.append(np.arange(len(usable)), np.flatnonzero(labelled))
        keys = np.where(listed[own], np.vstack([keys, -keys[labelled]]), np.inf)
        orders = np.argsort(keys, axis=1, kind="stable")
        counts = listed[own].sum(axis=1)
        firsts = sums[own[:, None], orders].cumsum(axis=1)
        absent = sums[own, 0]
        # Each candidate test has a variant that sends missing values to its "no" side. If the
        # feature has missing values, a second variant sends them to the "yes" side.
        options = np.column_stack([counts >= 0, absent[:, -1] > 0])
        i, last, missing = np.nonzero(np.isfinite(np.sort(keys))[..., None] & options[:, None])
        sides = firsts[i, last] + missing[:, None] * absent[i]
        gains = np.where(sides[:, -1] < (1 - 1e-12) * total[-1], gain(sides, total), -np.inf)
        if not np.isfinite(gains).any():
            return -np.inf, None
        labels = np.minimum(last, _PRICED_LABELS) * labelled[own[i]]
        k = np.argmax(gains - self.label_price * abs(gains.max()) * labels)
        feature = int(usable[own[i[k]]])
        order = orders[i[k], : counts[i[k]]]
        test = _test(feature, self.thresholds[feature], order, last[k], bool(missing[k]))
        return float(gains[k]), test


def _main_component(sums: Floats, total: Floats) -> Floats:
    """Project each bin's mean on the first principal component of its feature's bin means.

    The result has the shape (features, bins).
    """
    weights = sums[..., -1:]
    means = sums[..., :-1] / np.maximum(weights, 1e-300) - total[:-1] / total[-1]
    directions = np.linalg.svd(means * weights**0.5, full_matrices=False)[2][:, 0]
    return np.einsum("fbk,fk->fb", means, directions)


def _test(feature: int, edges: Floats | None, order: Ints, last: int, missing: bool) -> Test:
    if edges is None:
        return Test(feature, None, tuple(sorted((order[: last + 1] - 2).tolist())), missing)
    place = order[last] - 1
    # If the test holds for every bin with a value, it only asks whether the value is present.
    known = last + 1 == len(order) or place >= len(edges)
    return Test(feature, np.inf if known else float(edges[place]), (), missing)


def _thresholds(values: Floats) -> Floats:
    """Return candidate thresholds, which are short decimals in the gaps between the values.

    A threshold stays clear of the values, so that rounding a value does not move it to the other
    side. Integers that single precision represents exactly are never rounded. They get integer
    thresholds, so two consecutive integers are split at the lower one.
    """
    values = made_finite(values)
    distinct = marks = np.unique(values)
    if len(distinct) > _BINS:
        marks = np.unique(np.quantile(values, np.linspace(0, 1, _BINS + 1)[:-1], method="lower"))
        marks = np.append(marks[marks < distinct[-1]], distinct[-1])
    edges = _decimals_between(marks[:-1], marks[1:])
    # If ``marks`` holds only quantiles, other values lie between them, and a threshold may fall on
    # or near such a value. That threshold is moved to the middle of the gap between its two
    # neighbouring values.
    above = distinct.searchsorted(edges, "right").clip(1, len(distinct) - 1)
    low, high = distinct[above - 1], distinct[above]
    near = np.minimum(edges - low, high - edges) <= _ROUNDING * np.abs(edges)
    edges[near] = _decimals_between(low[near], high[near])
    whole = (distinct % 1 == 0).all() and (np.abs(distinct) < _EXACT_IN_SINGLE).all()
    return np.floor(edges) if whole else edges


def _decimals_between(low: Floats, high: Floats) -> Floats:
    """A short decimal in the middle half of each interval."""
    halves = (high - low) / 2
    digits = np.ceil(-np.log10(halves)).astype(int).tolist()
    return np.array(list(map(round, (low + halves).tolist(), digits)), float)


@kernel
def _histograms(codes: Ints, rows: Ints, features: Ints, values: Floats, size: int) -> Floats:
    sums = np.zeros((len(features), size, values.shape[1]))
    for i, row in enumerate(rows):
        for j, feature in enumerate(features):
            for k in range(values.shape[1]):
                sums[j, codes[row, feature], k] += values[i, k]
    return sums


def explained(sums: Floats, total: Floats) -> Floats:
    """Return the reduction in the weighted squared error that each candidate split achieves."""
    share = sums[:, -1] / total[-1]
    squares = ((sums[:, :-1] - share[:, None] * total[:-1]) ** 2).sum(axis=1)
    return squares / np.maximum(total[-1] * share * (1 - share), 1e-300) * (share < 1 - 1e-12)
