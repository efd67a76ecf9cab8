"""Fits a tree of a given size to a table with a loss for each training example and action.

First an oversized regression tree is grown, because a single split seldom changes the best action
by itself. That tree is pruned by the loss. Then each test is chosen again, with the subtrees below
it held fixed (tree alternating optimization; Carreira-Perpiñán and Tavallali, 2018).
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from gpmd_agent.trees.nodes import Leaf, Node, Split, Test, decisions, leaves_of, routed
from gpmd_agent.trees.splitting import Bins, explained
from gpmd_envs.numerics.arrays import Floats, Ints

# The regression tree is grown to this multiple of the wanted number of leaves.
_OVERGROWN = 3
# The number of passes of alternating optimization.
_PASSES = 3


@dataclass
class Grower:
    """Fits trees to the (n, A) ``losses`` of rows that have the (n,) ``weights``.

    ``leaf_for`` takes the indices of some rows, and returns the best leaf for them.
    """

    bins: Bins
    losses: Floats
    weights: Floats
    leaf_for: Callable[[Ints], Leaf]
    # Pruning keeps an additional leaf only if it lowers the loss by more than this.
    leaf_price: float

    def grown(
        self, leaves: int, targets: Floats, first: Ints | None = None, top: Node | None = None
    ) -> Node:
        """Grow, prune and refine a tree.

        Args:
            leaves: The largest number of leaves in the result.
            targets: (n, A) The targets of the regression tree that is grown first.
            first: The features that the root may test. By default it may test any feature.
            top: A tree whose tests form the top of the regression tree, in place of ``first``.
        """
        rows = np.flatnonzero(self.weights)
        root = self._regression_tree(rows, _OVERGROWN * leaves, targets, first, top)
        for size, price in ((2 * leaves, 0.0), (leaves, self.leaf_price)):
            root = self.refined(self._pruned(root, size, price))
        return root

    def refined(self, root: Node) -> Node:
        rows = np.flatnonzero(self.weights)
        for _ in range(_PASSES):
            root = self._alternated(root, rows)
        return root

    def _pruned(self, root: Node, leaves: int, price: float) -> Node:
        """Prune to at most ``leaves`` leaves, minimizing the loss plus ``price`` for each leaf.

        The best pruning of each size is found by dynamic programming.
        """
        options = self._subtrees(root, np.flatnonzero(self.weights), leaves)
        return options[int(np.argmin([x[0] + price * i for i, x in enumerate(options)]))][1]

    def _subtrees(self, node: Node, rows: Ints, most: int) -> list[tuple[float, Node]]:
        """Return the loss and the best pruning of ``node`` for 1, 2, ... up to ``most`` leaves."""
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
        self, rows: Ints, leaves: int, targets: Floats, first: Ints | None, top: Node | None
    ) -> Node:
        values = np.column_stack([targets, np.ones(len(targets))]) * self.weights[:, None]
        tests: dict[str, Test] = {}
        queue: list[tuple[float, int, str, Test, Ints]] = []
        turns = count()

        def consider(path: str, rows: Ints, usable: Ints) -> None:
            gain, test = self.bins.best_test(rows, values[rows], explained, usable)
            if test and gain > 0:
                heapq.heappush(queue, (-gain, next(turns), path, test, rows))

        def built(path: str, rows: Ints) -> Node:
            test = tests.get(path)
            if test is None:
                return self.leaf_for(rows)
            holds = test.holds(self.bins.x[rows, test.feature])
            return Split(test, built(path + "y", rows[holds]), built(path + "n", rows[~holds]))

        def begin(path: str, rows: Ints, node: Node | None) -> None:
            if not isinstance(node, Split):
                consider(path, rows, self.bins.usable if first is None else first)
                return
            tests[path] = node.test
            holds = node.test.holds(self.bins.x[rows, node.test.feature])
            begin(path + "y", rows[holds], node.yes)
            begin(path + "n", rows[~holds], node.no)

        begin("", rows, top)
        while queue and len(tests) < leaves - 1:
            *_, path, test, own = heapq.heappop(queue)
            tests[path] = test
            holds = test.holds(self.bins.x[own, test.feature])
            consider(path + "y", own[holds], self.bins.usable)
            consider(path + "n", own[~holds], self.bins.usable)
        return built("", rows)

    def _alternated(self, node: Node, rows: Ints) -> Node:
        if isinstance(node, Leaf) or not len(rows):
            return self.leaf_for(rows) if len(rows) else node
        saving = self._loss(node.no, rows) - self._loss(node.yes, rows)
        values = np.column_stack([saving, self.weights[rows]])
        test = node.test
        gain, other = self.bins.best_test(
            rows, values, lambda sums, _: sums[:, 0], self.bins.usable
        )
        if other and gain > saving[test.holds(self.bins.x[rows, test.feature])].sum() * (1 + 1e-9):
            test = other
        holds = test.holds(self.bins.x[rows, test.feature])
        return Split(
            test, self._alternated(node.yes, rows[holds]), self._alternated(node.no, rows[~holds])
        )

    def _loss(self, node: Node, rows: Ints) -> Floats:
        """Return the weighted loss of each of the ``rows`` under the subtree ``node``."""
        losses = np.empty(len(self.weights))
        for leaf, some in routed(node, self.bins.x, rows):
            taken = np.flatnonzero(leaf.p)
            losses[some] = self.losses[some[:, None], taken] @ leaf.p[taken]
        return losses[rows] * self.weights[rows]


def merged(node: Node, x: Floats) -> Node:
    """Return the tree without the tests that change the decision in no row of ``x``."""
    if isinstance(node, Leaf):
        return node
    holds = node.test.holds(x[:, node.test.feature])
    node = replace(node, yes=merged(node.yes, x[holds]), no=merged(node.no, x[~holds]))
    own = decisions(node, x)[0]
    for child in sorted((node.yes, node.no), key=lambda each: len(leaves_of(each))):
        if np.array_equal(decisions(child, x)[0], own):
            return child
    return node
