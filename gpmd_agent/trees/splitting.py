"""The best test for some rows, from a histogram of each feature."""

from collections.abc import Callable, Sequence

import numpy as np

from gpmd_agent.readers.bins import made_finite
from gpmd_agent.trees.features import Feature
from gpmd_agent.trees.nodes import Test
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.numerics.compiled import kernel

# The most thresholds that are tried for a number.
_BINS = 64
# Single precision holds every whole number below this.
_EXACT_IN_SINGLE = 2**24
# The most by which a database rounds a number, as a share of it. MySQL's FLOAT shows six digits.
_ROUNDING = 5e-6
_PRICED_LABELS = 6  # Beyond these, a list is long anyway.


class Bins:
    """Each feature's thresholds or categories, and each row's place among them.

    Place 0 is for a missing value. Among categories, place 1 is for those that have no name.
    Each further label in a test must earn the share ``label_price`` of the best gain.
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
        """(features, bins, columns) The sums of the ``values`` of those ``rows``."""
        return _histograms(self.codes, rows, features, values, self.size)

    @staticmethod
    def along_main_component(sums: Floats) -> Floats:
        """A key by which to order one feature's bins, from their ``histograms``."""
        return _main_component(sums[None], sums.sum(axis=0))[0]

    def best_test(
        self, rows: Ints, values: Floats, gain: Callable[[Floats, Floats], Floats], usable: Ints
    ) -> tuple[float, Test | None]:
        """``gain`` takes the sums of ``values`` where a test holds, and over all the ``rows``.

        Their last column must be each row's weight.
        """
        if not len(usable):
            return -np.inf, None
        sums = self.histograms(rows, values, usable)
        total = sums[0].sum(axis=0)
        labelled = self._labelled[usable]
        listed = sums[..., -1] > 0  # The bins that a test can list.
        listed[:, 0] = False
        listed[labelled, 1] = False
        # A test takes the first few bins in some order. Categories have two orders.
        keys = np.tile(np.arange(self.size, dtype=float), (len(usable), 1))
        keys[labelled] = _main_component(sums[labelled], total)
        own = np.append(np.arange(len(usable)), np.flatnonzero(labelled))
        keys = np.where(listed[own], np.vstack([keys, -keys[labelled]]), np.inf)
        orders = np.argsort(keys, axis=1, kind="stable")
        counts = listed[own].sum(axis=1)
        firsts = sums[own[:, None], orders].cumsum(axis=1)
        absent = sums[own, 0]
        options = np.column_stack([counts >= 0, absent[:, -1] > 0])  # Where missing values go.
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
    """(features, bins) Each bin's mean, along the direction in which a feature's bins differ."""
    weights = sums[..., -1:]
    means = sums[..., :-1] / np.maximum(weights, 1e-300) - total[:-1] / total[-1]
    directions = np.linalg.svd(means * weights**0.5, full_matrices=False)[2][:, 0]
    return np.einsum("fbk,fk->fb", means, directions)


def _test(feature: int, edges: Floats | None, order: Ints, last: int, missing: bool) -> Test:
    if edges is None:
        return Test(feature, None, tuple(sorted((order[: last + 1] - 2).tolist())), missing)
    place = order[last] - 1
    known = last + 1 == len(order) or place >= len(edges)  # It only asks if there is a value.
    return Test(feature, np.inf if known else float(edges[place]), (), missing)


def _thresholds(values: Floats) -> Floats:
    """Short decimals between the values, so that no rounding of a value takes it across one.

    Whole numbers that single precision holds exactly are never rounded. Their thresholds are whole
    too, so two consecutive numbers are split at the lower one.
    """
    values = made_finite(values)
    distinct = marks = np.unique(values)
    if len(distinct) > _BINS:
        marks = np.unique(np.quantile(values, np.linspace(0, 1, _BINS + 1)[:-1], method="lower"))
        marks = np.append(marks[marks < distinct[-1]], distinct[-1])
    edges = _decimals_between(marks[:-1], marks[1:])
    # Values lie between the marks too. An edge that is at or near one moves to the middle of a gap.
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
    """The fall in the squared error."""
    share = sums[:, -1] / total[-1]
    squares = ((sums[:, :-1] - share[:, None] * total[:-1]) ** 2).sum(axis=1)
    return squares / np.maximum(total[-1] * share * (1 - share), 1e-300) * (share < 1 - 1e-12)
