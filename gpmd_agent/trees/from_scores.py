"""Finds the tree with the highest total in a table of scores, within the rules and the budgets."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpmd_agent.constraints.mixture import Mixture, best_mixture
from gpmd_agent.trees.exact import best_shallow_tree
from gpmd_agent.trees.growing import Grower, merged
from gpmd_agent.trees.nodes import Leaf, Node, decisions, replaced, routed
from gpmd_agent.trees.splitting import Bins
from gpmd_envs.numerics.arrays import Floats, Ints

# The largest number of trees that column generation fits to find the Lagrange multipliers.
_MOST_COLUMNS = 12
# The penalty for exceeding a limit by one typical cost, as a multiple of the typical reward.
_OVERSPENDING = 1e4
# The share of the return that may be given up to get leaves that do not randomize.
_NEGLIGIBLE = 0.02
# An excess below this share of a limit, or of a typical cost, counts as rounding error.
_ROUNDING = 1e-12


class Chosen(NamedTuple):
    """A tree and the budgets' Lagrange multipliers.

    Each leaf holds a probability for each option. An option is a first choice of action, together
    with the fallback actions for states where the hard rules limit that choice.
    """

    root: Node
    multipliers: Floats


@dataclass
class ScoredRows:
    """Training examples (rows), with the reward and the costs that each option gives in each row.

    An option is something that a leaf can choose: a first choice of action, together with the
    fallback actions for states where the hard rules limit that choice.

    Attributes:
        bins: The binned features of the rows.
        weights: (n,) The rows' weights, which add up to 1. Rows with a weight of 0 are left out.
        rewards: (n, options) The rewards that the search maximizes.
        prices: (budgets, n, options) The predicted costs, which the search uses to choose splits.
        costs: (budgets, n, options) The measured costs, which decide whether a tree keeps the
            ``limits``.
        limits: (budgets,) Each budget's limit, minus a safety margin for the error of its cost.
    """

    bins: Bins
    weights: Floats
    rewards: Floats
    prices: Floats
    costs: Floats
    limits: Floats

    def best(self, leaves: int, multipliers: Floats | None = None) -> Chosen:
        """Return the best tree with at most ``leaves`` leaves.

        Unless the Lagrange ``multipliers`` are given, they are found by column generation.
        """
        if not len(self.limits):
            return Chosen(self._lagrangian_tree(leaves, self.limits), self.limits)
        trees = [self._lagrangian_tree(1, self._dearest)]
        if multipliers is not None:
            trees.append(self._lagrangian_tree(leaves, multipliers))
        else:
            multipliers = np.zeros(len(self.limits))
            for _ in range(_MOST_COLUMNS):
                trees.append(self._lagrangian_tree(leaves, multipliers))
                totals = np.array(list(map(self._totals, trees)))
                last = multipliers
                multipliers = self._mixture(totals).multipliers
                if np.allclose(multipliers, last, rtol=1e-3, atol=0):
                    break
        plain = max(trees, key=self._merit)
        mixed = max(map(self._with_mixed_leaves, trees), key=self._merit)
        loss = self._merit(mixed) - self._merit(plain)
        as_good = loss <= _NEGLIGIBLE * abs(self._totals(mixed)[0])
        return Chosen(plain if as_good else mixed, multipliers)

    def _lagrangian_tree(self, leaves: int, multipliers: Floats) -> Node:
        scores = self.rewards - np.tensordot(multipliers, self.prices, 1)
        options = np.eye(scores.shape[1])

        def leaf_for(rows: Ints) -> Leaf:
            sums = self.weights[rows] @ scores[rows]
            return Leaf(options[sums.argmax()], sums)

        root = best_shallow_tree(self.bins, scores, self.weights, leaves, leaf_for)
        if leaves > 4:
            losses = scores.max(axis=1, keepdims=True) - scores
            grower = Grower(self.bins, losses, self.weights, leaf_for, 0.0)
            root = grower.grown(leaves, scores - scores.mean(axis=1, keepdims=True), top=root)
        return merged(root, self.bins.x[self.weights > 0])

    def _totals(self, root: Node) -> Floats:
        """Return the tree's mean reward, followed by the mean of each cost."""
        p = decisions(root, self.bins.x)[0] * self.weights[:, None]
        return np.append(np.sum(p * self.rewards), np.einsum("bna,na->b", self.costs, p))

    def _merit(self, root: Node) -> float:
        reward, *costs = self._totals(root)
        excess = costs - self.limits - _ROUNDING * np.abs(self.limits).clip(self._cost_scales)
        return float(reward - self._dearest @ np.maximum(excess, 0.0))

    @cached_property
    def _cost_scales(self) -> Floats:
        """The typical size of each cost: its standard deviation, or its magnitude if constant."""
        varies = np.ptp(self.costs, axis=(1, 2)) > 0
        scales = np.where(varies, self.costs.std(axis=(1, 2)), np.abs(self.costs[:, 0, 0]))
        return np.where(scales > 0, scales, 1.0)

    @cached_property
    def _dearest(self) -> Floats:
        """The penalty for each unit of cost above each budget's limit."""
        return _OVERSPENDING * (self.rewards.std() or 1.0) / self._cost_scales

    def _with_mixed_leaves(self, root: Node) -> Node:
        """Keep the tree's tests, and choose the best mixture of options in each leaf.

        The mixture solves a linear program, so the number of leaves that randomize is at most the
        number of budgets.
        """
        leaves = list(routed(root, self.bins.x, np.flatnonzero(self.weights)))
        heads = np.concatenate([self.rewards[None], self.costs])
        totals = np.array([(self.weights[rows] @ heads[:, rows]).T for _, rows in leaves])
        prices = self._dearest @ totals[..., 1:].transpose(0, 2, 1)
        for (leaf, _), p, dear in zip(leaves, self._mixture(totals).weights, prices, strict=True):
            # The weights are rounded down to whole percents. The remainder goes to the cheapest
            # option that the leaf uses.
            percents = np.floor(100 * p + 1e-6)
            percents[np.where(p > 1e-9, dear, np.inf).argmin()] += 100 - percents.sum()
            root = replaced(root, leaf, Leaf(percents / 100, leaf.scores))
        return merged(root, self.bins.x[self.weights > 0])

    def _mixture(self, totals: Floats) -> Mixture:
        """Return the best mixture of several trees, or of the options at each leaf.

        The limits are soft: a cost above its limit is allowed, at a large penalty.

        The last axis of ``totals`` holds the reward and then each cost.
        """
        return best_mixture(
            totals[..., 0],
            totals[..., 1:],
            self.limits,
            scales=self._cost_scales,
            penalties=self._dearest,
        )
