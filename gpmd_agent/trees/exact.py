"""Finds exactly the tree of depth 2 with the highest sum of scores (Athey and Wager, 2021).

For each pair of features, cumulative sums over their bins give the scores of all four quadrants at
every pair of cuts. So the work is linear in the number of rows, and quadratic in the number of
features.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpmd_agent.trees.nodes import Leaf, Node, Split, Test
from gpmd_agent.trees.splitting import Bins, explained
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.numerics.compiled import kernel

# Each feature gives one or two orderings of its bins, and the search tries every pair of orderings.
# This is the largest number of orderings that it uses. If there are more, it keeps the orderings
# whose best single cut explains the most variance of the scores.
_MOST_ORDERS = 120


class _Order(NamedTuple):
    """An ordering of one feature's bins. A cut separates the first few bins from the rest."""

    feature: int
    bins: Ints


def best_shallow_tree(
    bins: Bins, scores: Floats, weights: Floats, leaves: int, leaf_for: Callable[[Ints], Leaf]
) -> Node:
    """Return the best tree that has a depth of at most 2 and at most ``leaves`` leaves.

    Args:
        bins: The cuts to try. Categories are cut in the order of their mean scores.
        scores: (n, A) The reward of each row under each action.
        weights: (n,) The weight of each row. Rows with a weight of 0 are left out.
        leaves: The largest number of leaves. Any number above 4 counts as 4.
        leaf_for: Returns the best leaf for the rows with the given indices.
    """
    rows = np.flatnonzero(weights)
    sums = scores[rows] * weights[rows, None]
    orders = _orders(bins, rows, scores, weights)
    if leaves == 1 or not orders:
        return leaf_for(rows)
    ranks = np.array([_ranks(bins, order)[bins.codes[rows, order.feature]] for order in orders])
    sizes = np.array([len(order.bins) for order in orders])
    whole, parted, children = _best_sides(ranks, sizes, sums, leaves > 2)

    # An option says which sides of the root's cut are split again: neither, the first, the second,
    # or both.
    options = [(0, 0), (1, 0), (0, 1), (1, 1)][: {2: 1, 3: 3}.get(leaves, 4)]
    sides = np.array([whole, parted])
    totals = np.array([sides[yes, ..., 0] + sides[no, ..., 1] for yes, no in options])
    # Among equally good trees, the smallest is chosen.
    tolerance = 1e-12 * np.abs(sums).sum()
    if totals.max() <= sums.sum(axis=0).max() + tolerance:
        return leaf_for(rows)
    option, root, cut = np.argwhere(totals >= totals.max() - tolerance)[0]
    nodes: list[Node] = []
    for side, within in enumerate((ranks[root] <= cut, ranks[root] > cut)):
        if options[option][side]:
            child, own_cut = children[root, cut, side]
            holds = ranks[child] <= own_cut
            parts = leaf_for(rows[within & holds]), leaf_for(rows[within & ~holds])
            nodes.append(_split(bins, orders[child], own_cut, *parts))
        else:
            nodes.append(leaf_for(rows[within]))
    return _split(bins, orders[root], cut, *nodes)


def _orders(bins: Bins, rows: Ints, scores: Floats, weights: Floats) -> list[_Order]:
    """Return the orderings of bins along which cuts are searched, one or two for each feature.

    A test on a categorical feature names the categories on its "yes" side. Categories that the
    feature does not know cannot be named, so their bin always comes last.
    """
    centred = scores - scores.mean(axis=1, keepdims=True)
    values = (np.column_stack([centred, np.ones(len(scores))]) * weights[:, None])[rows]
    orders = []
    merits = []
    for feature, sums in zip(bins.usable, bins.histograms(rows, values, bins.usable), strict=True):
        named = np.flatnonzero(sums[:, -1] > 0)
        if bins.thresholds[feature] is None:
            named = named[named > 1]
            named = named[np.argsort(bins.along_main_component(sums)[named], kind="stable")]
        else:
            named = named[named > 0]
        unnamed = [1] if bins.thresholds[feature] is None and sums[1, -1] else []
        arrangements = [[*named, *unnamed]]
        if sums[0, -1]:  # Missing values may go to either side of a cut.
            arrangements = [[0, *named, *unnamed], [*named, *(unnamed or [0])]]
        for order in arrangements:
            if len(order) > 1:
                orders.append(_Order(int(feature), np.array(order)))
                merits.append(explained(sums[order].cumsum(axis=0)[:-1], sums.sum(axis=0)).max())
    return [orders[i] for i in np.sort(np.argsort(merits)[::-1][:_MOST_ORDERS])]


def _ranks(bins: Bins, order: _Order) -> Ints:
    """Return each bin's position in ``order``. A bin that it omits gets the last position."""
    ranks = np.full(bins.size, len(order.bins) - 1, np.int16)
    ranks[order.bins] = np.arange(len(order.bins))
    return ranks


def _split(bins: Bins, order: _Order, cut: int, first: Node, rest: Node) -> Split:
    """Return the split that sends the bins up to ``cut`` to ``first``, and others to ``rest``."""
    taken = order.bins[: cut + 1]
    # Bin 0 holds the missing values. If it is alone on its side of the cut, the sides are swapped,
    # so that the test asks whether the value is present.
    if not taken.any():
        taken = order.bins[1:]
        first, rest = rest, first
    edges = bins.thresholds[order.feature]
    if_missing = bool(taken[0] == 0)
    if edges is None:
        codes = tuple(sorted((taken[taken > 1] - 2).tolist()))
        return Split(Test(order.feature, None, codes, if_missing), first, rest)
    threshold = np.inf if taken[-1] == order.bins.max() else float(edges[taken[-1] - 1])
    return Split(Test(order.feature, threshold, (), if_missing), first, rest)


@kernel
def _best_sides(ranks: Ints, sizes: Ints, sums: Floats, deep: bool) -> tuple[Floats, Floats, Ints]:
    """Score both sides of every cut of the root.

    Returns:
        whole: (orders, cuts, 2) The score of each side as a single leaf.
        parted: (orders, cuts, 2) The score of each side under its best split.
        children: (orders, cuts, 2, 2) The order and the cut of that best split.
    """
    count = len(sizes)
    actions = sums.shape[1]
    whole = np.full((count, sizes.max(), 2), -np.inf)
    parted = whole.copy()
    children = np.zeros((count, sizes.max(), 2, 2), np.int64)
    for j in range(count):
        for k in range(j, count if deep else j + 1):
            table = np.zeros((sizes[j], sizes[k], actions))
            for i in range(len(sums)):
                for a in range(actions):
                    table[ranks[j, i], ranks[k, i], a] += sums[i, a]
            for u in range(1, sizes[j]):
                table[u] += table[u - 1]
            for v in range(1, sizes[k]):
                table[:, v] += table[:, v - 1]
            for u in range(sizes[j] - 1):
                whole[j, u, 0] = table[u, -1].max()
                whole[j, u, 1] = (table[-1, -1] - table[u, -1]).max()
                for v in range(sizes[k] - 1):
                    # The best action's sum in each quadrant. The first word of a name is the side
                    # of cut u, and the second word is the side of cut v.
                    low_low = low_high = high_low = high_high = -np.inf
                    for a in range(actions):
                        corner = table[u, v, a]
                        beside = table[u, -1, a] - corner
                        under = table[-1, v, a] - corner
                        low_low = max(low_low, corner)
                        low_high = max(low_high, beside)
                        high_low = max(high_low, under)
                        high_high = max(high_high, table[-1, -1, a] - corner - beside - under)
                    for root, cut, side, child, own_cut, total in (
                        (j, u, 0, k, v, low_low + low_high),
                        (j, u, 1, k, v, high_low + high_high),
                        (k, v, 0, j, u, low_low + high_low),
                        (k, v, 1, j, u, low_high + high_high),
                    ):
                        if total > parted[root, cut, side]:
                            parted[root, cut, side] = total
                            children[root, cut, side, 0] = child
                            children[root, cut, side, 1] = own_cut
    return whole, parted, children
