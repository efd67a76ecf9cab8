"""Adds tests to a tree so that it never takes an action that the action mask forbids.

Exported code can then decide as the tree does, without receiving the mask. A model lists every
state with its available actions, so these tests can be added to a model's tree at any time. In an
environment, the search has to learn how the mask depends on the observation.
"""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.regularizers.terms import Terms
from gpmd_agent.trees.domains import Domain, ListDomain, SpaceDomain, within_rules
from gpmd_agent.trees.features import Feature, entry, with_entry
from gpmd_agent.trees.nodes import (
    Leaf,
    Node,
    Split,
    decisions,
    is_same,
    leaves_of,
    replaced,
    routed,
    tests_of,
)
from gpmd_agent.trees.splitting import Bins, explained
from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.spaces.batches import Values, batch_of

# For a tree over a tabular model's states, a leaf may be replaced by a subtree that obeys the hard
# rules in every state. These are the maximum number of leaves and the maximum depth of that
# subtree.
_MOST_LEAVES = 256
_MOST_LEVELS = 40
# The number of observations that are drawn from a simulator's space to try its mask function on.
_PROBES = 2000
# For each feature that the mask depends on, the smallest and the largest integer value with which
# an observation can reach a given node.
_Region = dict[int, tuple[float, float]]


def exact_tree(
    features: Sequence[Feature], x: Floats, targets: Floats, scores: Floats, most: int
) -> Node | None:
    """Return a tree whose leaves give each row of ``x`` its row of ``targets``.

    The result is None if the greedy search finds no such tree of at most ``most`` leaves. Every
    leaf gets the same ``scores``.
    """
    distinct, classes = np.unique(targets, axis=0, return_inverse=True)
    values = np.column_stack([np.eye(len(distinct))[classes.ravel()], np.ones(len(x))])
    spare = most - 1

    def grown(rows: Ints, level: int) -> Node | None:
        nonlocal spare
        if (targets[rows] == targets[rows[0]]).all():
            return Leaf(targets[rows[0]], scores)
        bins = Bins(features, x[rows])
        _, test = bins.best_test(np.arange(len(rows)), values[rows], explained, bins.usable)
        spare -= 1
        if test is None or spare < 0 or level == _MOST_LEVELS:
            return None
        holds = test.holds(x[rows, test.feature])
        yes = grown(rows[holds], level + 1) if 0 < holds.sum() < len(rows) else None
        no = yes and grown(rows[~holds], level + 1)
        return Split(test, yes, no) if yes and no else None

    return grown(np.arange(len(x)), 0) if len(distinct) <= most else None


def with_exceptions(root: Node, domain: Domain) -> Node:
    """Split the tree's leaves until each leaf obeys the hard rules in all the states it covers.

    Otherwise the rules would have to correct the leaf's choice in some states. This needs a list of
    all states, so only a tree for a tabular model is changed.
    """
    if not isinstance(domain, ListDomain):
        return root
    final = domain.policy(root).probabilities
    for leaf, states in list(routed(root, domain.with_points(domain.matrix), domain.live_states)):
        x = domain.matrix[states]
        exact = exact_tree(domain.features, x, final[states], leaf.scores, _MOST_LEAVES)
        root = replaced(root, leaf, exact or leaf)
    return root


class LearnedMask:
    """How an environment's action mask depends on a few integer entries of the observation.

    The mask counts as known only if two conditions hold. Every combination of values that the space
    allows for those entries has been observed, and each combination always had the same mask.

    Args:
        domain: The tree's domain.
        root: A tree whose leaves hold the masks.
    """

    def __init__(self, domain: Domain, root: Node) -> None:
        self.domain = domain
        self.root = root
        self.features = sorted({test.feature for test in tests_of(root)})

    @classmethod
    def of(
        cls,
        domain: Domain,
        x: Floats,
        masks: Bools,
        ask: Callable[[Values], Bools | None] | None,
        most: int,
    ) -> "LearnedMask | None":
        """Learn the mask, or return None if it cannot be written in at most ``most`` leaves.

        Args:
            domain: The tree's domain.
            x: The features of the states that were visited.
            masks: The masks of those states.
            ask: A simulator's mask function, which is also tried on states that were not visited.
            most: The maximum number of leaves in the tree that describes the mask.
        """
        if not isinstance(domain, SpaceDomain) or domain.rules_by_state():
            return None
        is_whole = (x % 1 == 0).all(axis=0)
        if ask is not None:
            try:
                probes, probed = _probed(domain, is_whole, ask)
            except Exception:  # The user's function may fail in any way on an impossible state.
                return None
            x, masks = np.vstack([x, probes]), np.vstack([masks, probed])
        root = exact_tree(domain.features, x, masks.astype(float), np.zeros(masks.shape[1]), most)
        if not isinstance(root, Split) or not all(leaf.p.any() for leaf in leaves_of(root)):
            return None
        found = cls(domain, root)
        sizes = [domain.number_of_whole_values(i) for i in found.features]
        seen = np.unique(x[:, found.features], axis=0)
        return found if is_whole[found.features].all() and len(seen) >= math.prod(sizes) else None

    def fits(self, x: Floats, masks: Bools) -> bool:
        """Whether the learned mask gives these ``masks`` in the states with the features ``x``."""
        is_whole = (x[:, self.features] % 1 == 0).all()
        return bool(is_whole and (decisions(self.root, x)[0] == masks).all())

    def written_into(self, root: Node) -> Node:
        """Return a tree that decides as ``root`` does under the mask, and never needs the mask.

        The mask's tests go either above the tree or below its leaves, whichever takes fewer leaves.
        """
        everywhere = dict.fromkeys(self.features, (-math.inf, math.inf))

        def both(first: Node, second: Node, leaf_for: Callable[[Leaf, Leaf], Leaf]) -> Node:
            def below(upper: Leaf, region: _Region) -> Node:
                return _within(second, region, lambda lower, _: leaf_for(upper, lower))

            return _within(first, everywhere, below)

        under = both(root, self.root, self._allowed)
        over = both(self.root, root, lambda mask, leaf: self._allowed(leaf, mask))
        return min(under, over, key=lambda each: len(leaves_of(each)))

    def _allowed(self, leaf: Leaf, mask: Leaf) -> Leaf:
        if not (leaf.p > mask.p).any():
            return leaf
        lower, upper = (bound[None] * mask.p for bound in self.domain.common_bounds())
        oracle = Oracle(Terms(lower=lower, upper=upper), np.arange(1), len(leaf.p), None)
        return Leaf(within_rules(oracle, leaf.p[None], leaf.scores[None])[0], leaf.scores)


def _within(node: Node, region: _Region, expand: Callable[[Leaf, _Region], Node]) -> Node:
    """Return the tree without the branches that no observation in ``region`` can reach.

    Each remaining leaf is replaced by ``expand(leaf, part)``, where ``part`` is the part of the
    region that reaches the leaf.
    """
    if isinstance(node, Leaf):
        return expand(Leaf(node.p, node.scores), region)
    yes = no = region
    feature, threshold = node.test.feature, node.test.threshold
    if feature in region and threshold is not None:
        (least, greatest), last = region[feature], np.floor(threshold)
        if not least <= last < greatest:
            return _within(node.no if last < least else node.yes, region, expand)
        yes, no = region | {feature: (least, last)}, region | {feature: (last + 1, greatest)}
    sides = _within(node.yes, yes, expand), _within(node.no, no, expand)
    return sides[0] if is_same(*sides) else Split(node.test, *sides)


def _probed(
    domain: SpaceDomain, is_whole: Bools, ask: Callable[[Values], Bools | None]
) -> tuple[Floats, Any]:
    """Return the features and the action masks of observations sampled from the whole space.

    An entry that was an integer in every visited state is rounded to an integer.
    """
    index = domain.spaces.observations
    space = deepcopy(index.space)
    space.seed(0)
    values = []
    for _ in range(_PROBES):
        value = space.sample()
        for feature in (domain.features[i] for i in np.flatnonzero(is_whole)):
            number = entry(value, feature.path)
            value = with_entry(value, feature.path, np.round(number)) if number % 1 else value
        values.append(value)
    return domain.encoded([(index.key(value), None) for value in values])[0], ask(batch_of(values))
