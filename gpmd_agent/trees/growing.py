"""Fits a tree of a given size to a loss for each row and action.

It is grown too large as a regression tree, since one split seldom changes the best action by
itself. Then it is pruned by the loss, and each test is chosen anew for the subtrees below it (tree
alternating optimization; Carreira-Perpiñán and Tavallali, 2018).
"""

import heapq
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from gpmd_agent.trees.features import Feature
from gpmd_agent.trees.nodes import Leaf, Node, Split, Test, decisions, leaves_of, routed
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.numerics.compiled import kernel

_BINS = 64
_OVERGROWN, _PASSES = 3, 3


class Bins:
    """Each feature's thresholds or categories, and each row's place among them. 0 is missing."""

    def __init__(self, features: Sequence[Feature], x: Floats) -> None:
        self.x, self.thresholds = x, list[Floats | None]()
        self.codes = np.zeros(x.shape, np.int32)
        for i, (feature, column) in enumerate(zip(features, x.T, strict=True)):
            known = ~np.isnan(column)
            edges = _thresholds(column[known]) if feature.categories is None else None
            self.codes[known, i] = (
                2 + column[known] if edges is None else 1 + edges.searchsorted(column[known])
            )
            self.thresholds.append(edges)
        self.size = int(self.codes.max(initial=0)) + 1

    def best_test(
        self, rows: Ints, values: Floats, gain: Callable[[Floats, Floats], Floats], usable: Ints
    ) -> tuple[float, Test | None]:
        """``gain`` takes the sums of ``values`` where a test holds, and over all the ``rows``.

        Their last column must be each row's weight.
        """
        sums = _histograms(self.codes, rows, usable, values, self.size)
        best: tuple[float, Test | None] = -np.inf, None
        total = sums[0].sum(axis=0) if len(usable) else np.zeros(0)
        for feature, own in zip(usable.tolist(), sums, strict=True):
            edges, seen = self.thresholds[feature], 1 + np.flatnonzero(own[1:, -1] > 0)
            if edges is None and len(seen):  # Along the direction in which the categories differ.
                means = own[seen, :-1] / own[seen, -1:] - total[:-1] / total[-1]
                main = np.linalg.svd(means * own[seen, -1:] ** 0.5, full_matrices=False)[2][0]
                seen = seen[np.argsort(means @ main)]
            below = own[seen].cumsum(axis=0)
            for order, sides in ((seen, below), (seen[::-1], own[seen[::-1]].cumsum(axis=0))):
                for missing in (False, True)[: 1 + (own[0, -1] > 0)] if len(seen) else ():
                    gains = gain(sides + missing * own[0], total)
                    gains[-1] = gains[-1] if own[0, -1] > 0 and not missing else -np.inf
                    if gains[k := int(gains.argmax())] > best[0]:
                        best = float(gains[k]), _test(feature, edges, order, k, missing)
                if edges is not None:
                    break
        return best


def _test(feature: int, edges: Floats | None, order: Ints, last: int, missing: bool) -> Test:
    if edges is None:
        return Test(feature, None, tuple(sorted((order[: last + 1] - 2).tolist())), missing)
    place = order[last] - 1
    known = last + 1 == len(order) or place >= len(edges)  # It only asks if there is a value.
    return Test(feature, np.inf if known else float(edges[place]), (), missing)


def _thresholds(values: Floats) -> Floats:
    """Whole numbers split at themselves, and others at short decimals."""
    distinct = np.unique(values := values[np.isfinite(values)])
    if len(distinct) > _BINS:
        marks = np.quantile(values, np.linspace(0, 1, _BINS + 1)[:-1], method="lower")
        marks, last = np.unique(marks), distinct[-1]
        distinct = np.append(marks[marks < last], last)
    if (values % 1 == 0).all():
        return distinct[:-1]
    gaps = np.diff(distinct)
    digits = np.ceil(-np.log10(gaps / 2)).astype(int).tolist()
    return np.array(list(map(round, (distinct[:-1] + gaps / 2).tolist(), digits)), float)


@kernel
def _histograms(codes: Ints, rows: Ints, features: Ints, values: Floats, size: int) -> Floats:
    sums = np.zeros((len(features), size, values.shape[1]))
    for i, row in enumerate(rows):
        for j, feature in enumerate(features):
            for k in range(values.shape[1]):
                sums[j, codes[row, feature], k] += values[i, k]
    return sums


@dataclass
class Grower:
    """``losses`` are (n, A), and ``leaf_for`` makes the best leaf for some rows."""

    bins: Bins
    losses: Floats
    weights: Floats
    leaf_for: Callable[[Ints], Leaf]
    usable: Ints  # The features to choose from.

    def grown(self, leaves: int, targets: Floats, first: Ints | None = None) -> Node:
        """The regression is on ``targets``. The root tests one of the features ``first``."""
        rows = np.flatnonzero(self.weights)
        root = self._regression_tree(rows, _OVERGROWN * leaves, targets, first)
        for size in (2 * leaves, leaves):
            root = self.refined(self.pruned(root, size))
        return root

    def refined(self, root: Node) -> Node:
        rows = np.flatnonzero(self.weights)
        for _ in range(_PASSES):
            root = self._alternated(root, rows)
        return root

    def pruned(self, root: Node, leaves: int) -> Node:
        """The subtree with the least loss, by dynamic programming over its size."""
        options = self._subtrees(root, np.flatnonzero(self.weights), leaves)
        return min(options, key=lambda option: option[0])[1]

    def _subtrees(self, node: Node, rows: Ints, most: int) -> list[tuple[float, Node]]:
        """The best with one leaf, two, and so on."""
        leaf = self.leaf_for(rows)
        found: list[tuple[float, Node]] = [(float(self._loss(leaf, rows).sum()), leaf)]
        if isinstance(node, Leaf) or most == 1:
            return found
        holds = node.test.holds(self.bins.x[rows, node.test.feature])
        if holds.all() or not holds.any():
            return self._subtrees(node.yes if holds.any() else node.no, rows, most)
        yes = self._subtrees(node.yes, rows[holds], most - 1)
        no = self._subtrees(node.no, rows[~holds], most - 1)
        for extra in range(min(len(yes) + len(no), most) - 1):
            shares = range(max(extra - len(no) + 1, 0), min(extra + 1, len(yes)))
            loss, i = min((yes[i][0] + no[extra - i][0], i) for i in shares)
            found.append((loss, Split(node.test, yes[i][1], no[extra - i][1])))
        return found

    def _regression_tree(
        self, rows: Ints, leaves: int, targets: Floats, first: Ints | None
    ) -> Node:
        values = np.column_stack([targets, np.ones(len(targets))]) * self.weights[:, None]
        tests, queue, turns = dict[str, Test](), list[tuple[float, int, str, Test, Ints]](), count()

        def consider(path: str, rows: Ints, usable: Ints) -> None:
            gain, test = self.bins.best_test(rows, values[rows], _explained, usable)
            if test and gain > 0:
                heapq.heappush(queue, (-gain, next(turns), path, test, rows))

        def built(path: str, rows: Ints) -> Node:
            if (test := tests.get(path)) is None:
                return self.leaf_for(rows)
            holds = test.holds(self.bins.x[rows, test.feature])
            return Split(test, built(path + "y", rows[holds]), built(path + "n", rows[~holds]))

        consider("", rows, self.usable if first is None else first)
        while queue and len(tests) < leaves - 1:
            *_, path, test, own = heapq.heappop(queue)
            tests[path], holds = test, test.holds(self.bins.x[own, test.feature])
            consider(path + "y", own[holds], self.usable)
            consider(path + "n", own[~holds], self.usable)
        return built("", rows)

    def _alternated(self, node: Node, rows: Ints) -> Node:
        if isinstance(node, Leaf) or not len(rows):
            return self.leaf_for(rows) if len(rows) else node
        saving = self._loss(node.no, rows) - self._loss(node.yes, rows)
        values, test = np.column_stack([saving, self.weights[rows]]), node.test
        gain, other = self.bins.best_test(rows, values, lambda sums, _: sums[:, 0], self.usable)
        if other and gain > saving[test.holds(self.bins.x[rows, test.feature])].sum() * (1 + 1e-9):
            test = other
        holds = test.holds(self.bins.x[rows, test.feature])
        return Split(
            test, self._alternated(node.yes, rows[holds]), self._alternated(node.no, rows[~holds])
        )

    def _loss(self, node: Node, rows: Ints) -> Floats:
        """Of each of the ``rows``, with its weight."""
        losses = np.empty(len(self.weights))
        for leaf, some in routed(node, self.bins.x, rows):
            taken = np.flatnonzero(leaf.p)
            losses[some] = self.losses[some[:, None], taken] @ leaf.p[taken]
        return losses[rows] * self.weights[rows]


def _explained(sums: Floats, total: Floats) -> Floats:
    """The fall in the squared error."""
    share = sums[:, -1] / total[-1]
    squares = ((sums[:, :-1] - share[:, None] * total[:-1]) ** 2).sum(axis=1)
    return squares / np.maximum(total[-1] * share * (1 - share), 1e-300) * (share < 1 - 1e-12)


def merged(node: Node, x: Floats) -> Node:
    """Without the tests that make no difference in any row of ``x``."""
    if isinstance(node, Leaf):
        return node
    holds = node.test.holds(x[:, node.test.feature])
    node = replace(node, yes=merged(node.yes, x[holds]), no=merged(node.no, x[~holds]))
    own = decisions(node, x)[0]
    for child in sorted((node.yes, node.no), key=lambda each: len(leaves_of(each))):
        if np.array_equal(decisions(child, x)[0], own):
            return child
    return node
