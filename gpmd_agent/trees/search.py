"""Finds the tree with the highest return, among trees fitted to the teacher in several ways.

Each tree is fitted on the states that the teacher and the earlier trees visited (DAgger; Ross et
al., 2011). Its errors are weighted either by the teacher's Q (as in VIPER; Bastani et al., 2018) or
all equally. The better trees are then evaluated for longer and longer, on common random numbers
(successive halving).

If the action mask is found to depend on a few entries of the observation, every tree gets extra
tests on those entries, so that it never takes a masked action. Such a tree can be exported without
the mask.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpmd_agent.actors.base import Actor
from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.regularizers.terms import Terms
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.runs.judging import within_limits
from gpmd_agent.trees.domains import SpaceDomain
from gpmd_agent.trees.growing import Grower, merged
from gpmd_agent.trees.masks import LearnedMask
from gpmd_agent.trees.nodes import (
    Leaf,
    Node,
    is_deterministic,
    is_same,
    leaves_of,
    replaced,
    routed,
    tests_of,
)
from gpmd_agent.trees.scorecard import fitted_scorecard
from gpmd_agent.trees.splitting import Bins
from gpmd_agent.trees.trials import Demonstrations, Trials, regrets
from gpmd_envs.numerics.arrays import Bools, Floats, Ints

# The search runs in turns, each of which proposes and evaluates one tree. It plans at least this
# many turns.
_FEWEST_TURNS = 24
# The search plans at most this many turns, and so proposes at most this many trees.
_MOST_TURNS = 120
# The number of best trees that are compared at the end by successive halving, which repeatedly
# evaluates the remaining trees and drops the worse half.
_FINALISTS = 8
# Each turn of the search proposes one tree. In this share of the turns, the tree is fitted to the
# teacher policy. In the remaining turns, it is a small change to the best tree so far.
_FITS = 1 / 3
# The share of the return that may be given up to get leaves that do not randomize.
_NEGLIGIBLE = 0.02
# Up to this turn, trees are fitted without randomization. After it, the training states get random
# weights, and the root may test only a random half of the features.
_PLAIN = 5
# The share of the search's environment steps that is spent on running the teacher.
_TEACHER_SHARE = 0.02
# The share of the search's environment steps that is spent on successive halving of the best trees.
_FINALISTS_SHARE = 0.3
# If the best tree's cost is below a budget's limit, its leaves are mixed with the action
# probabilities of the teacher (the policy that is being distilled). At most this many mixing
# weights between 0 and 1 are tried.
_MIXTURES = 4
# If a mixture of a tree and its teacher policy exceeds a budget's limit, the teacher's share in the
# mixture is multiplied by this factor for the next try.
_RETREAT = 0.8
_MOST_STATES = 20_000  # The largest number of pooled states that a tree is fitted on.
# If a hard rule or the mask would overrule an action in a state, the action gets an extra loss
# there. The extra loss is this multiple of the largest loss.
_FORBIDDEN = 5.0
# The tree that describes how the action mask depends on the observation may have at most this share
# of the allowed number of leaves.
_MASK_SHARE = 0.5


@dataclass(eq=False)
class _Tried:
    root: Node
    result: Evaluation
    demos: Demonstrations


class Search:
    def __init__(
        self, trials: Trials, actor_for: Callable[[Node], Actor], leaves: int, seed: int
    ) -> None:
        self.trials = trials
        self.actor_for = actor_for
        self.leaves = leaves
        self.seed = seed
        self.rng = np.random.default_rng(seed)
        self.tried: list[_Tried] = []
        self._mask: LearnedMask | None = None
        lower, upper = (np.array(x)[None] for x in trials.domain.common_bounds())
        self._oracle = Oracle(Terms(lower=lower, upper=upper), np.arange(1), upper.size, None)
        self._limits = np.array([budget.limit for budget in trials.budgets])

    def run(self, teacher: Actor, steps: float, scorecard: int) -> Node:
        """Return the best tree that a search of about ``steps`` environment steps finds.

        If ``scorecard`` is not 0, a scorecard with at most that many conditions is fitted first. A
        scorecard gives points for each condition that holds, as a clinical risk score does. It is
        stored in the domain, so that the tree can test the sum of the points.
        """
        domain = self.trials.domain
        _, labelled = self.trials.trial(teacher, _TEACHER_SHARE * steps, self.seed)
        if scorecard:
            bins = Bins(domain.features, labelled.x, self.trials.label_price)
            domain.scorecard = fitted_scorecard(
                bins, regrets(labelled), labelled.weights, scorecard
            )
        self._teacher_demos = self._with_points(labelled)
        self._mask = self._learned_mask(_TEACHER_SHARE * steps)
        spare = (1 - _TEACHER_SHARE - _FINALISTS_SHARE) * steps
        turns = int(np.clip(spare / max(self.trials.fewest, 1e-9), _FEWEST_TURNS, _MOST_TURNS))
        for turn in range(turns):
            if turn > _PLAIN and self.trials.steps > (1 - _FINALISTS_SHARE) * steps:
                # An evaluation cannot stop partway through an episode, so the earlier turns may
                # have used more steps than were planned for them.
                break
            best = self._ranked(self.tried)
            root = (
                self._sized(turn) if turn < _FITS * turns else self._keeping(self._changed(best[0]))
            )
            if len(leaves_of(root)) <= self.leaves:
                self._try(root, spare / turns)
        best = self._ranked(self.tried)[: _FINALISTS if self.trials.sampled else 1]
        size = spare / turns
        seed = self.seed
        for stage in range(1, _FINALISTS.bit_length()) if len(best) > 1 else ():
            size = _FINALISTS_SHARE * steps / (_FINALISTS.bit_length() - 1) / len(best)
            seed = self.seed + stage
            best = [self._trial(x.root, size, seed) for x in best]
            best = self._ranked(best)[: max(len(best) // 2, 1)]
        chosen = self._with_slack_spent(best[0], size, seed)
        return self._deterministic_if_as_good(chosen, size, seed).root

    def finished(self, root: Node) -> Node:
        """Return the tree with the extra tests that make it obey the action mask, if possible.

        The search must have learned how the mask depends on the observation, and the learned rule
        must match every mask observed so far. The extended tree must also be within the limit on
        leaves. Otherwise ``root`` is returned unchanged. ``domain.mask_features`` is set to the
        names of the features that the mask depends on, or to an empty list if no tests were added.
        """
        mask, domain = self._mask, self.trials.domain
        keeping = self._keeping(root)
        if not (mask and mask.fits(*self._masks_seen()) and len(leaves_of(keeping)) <= self.leaves):
            domain.mask_features = []
            return root
        domain.mask_features = [domain.features[i].name for i in mask.features]
        return keeping

    def _learned_mask(self, steps: float) -> LearnedMask | None:
        """Learn how the action mask depends on the observation, or return None.

        The examples are the states that the teacher visited, and the states that a random policy
        visits in ``steps`` steps.
        """
        trials = self.trials
        most = int(_MASK_SHARE * self.leaves)
        has_masks = trials.domain.masked and trials.sampled and trials.masks_seen
        if not (has_masks and isinstance(trials.domain, SpaceDomain) and most > 1):
            return None
        anything = self._oracle.most_random()[0]
        trials.trial(self.actor_for(Leaf(anything, 0 * anything)), steps, self.seed)
        return LearnedMask.of(trials.domain, *self._masks_seen(), trials.mask_function(), most)

    def _masks_seen(self) -> tuple[Floats, Bools]:
        x, masks = zip(*self.trials.masks_seen, strict=True)
        return np.vstack(x), np.vstack(masks)

    def _keeping(self, root: Node) -> Node:
        return self._mask.written_into(root) if self._mask else root

    def _sized(self, turn: int) -> Node:
        """Fit a tree, and add the tests that make it obey the action mask.

        If the result has too many leaves, a smaller tree is fitted.
        """
        leaves = self.leaves
        while True:
            root = self._keeping(self._fitted(turn, leaves))
            excess = len(leaves_of(root)) - self.leaves
            if excess <= 0 or leaves == 1:
                return root
            leaves = max(leaves - excess, leaves // 2)

    def safest(self) -> Node:
        """Return the tree that stayed furthest within the budgets, of all that ``run`` tried."""
        sizes = np.where(self._limits, np.abs(self._limits), 1.0)
        return min(self.tried, key=lambda x: ((_likely_most(x) - self._limits) / sizes).max()).root

    def _with_slack_spent(self, tree: _Tried, steps: float, seed: int) -> _Tried:
        """Move each leaf towards the teacher's mean action probabilities, as far as budgets allow.

        The teacher's costs are at the budgets' limits, so noisy estimates can seldom show that a
        tree that imitates the teacher fully is within them. The size of the move is chosen by
        assuming that the costs change linearly between ``tree`` and the full imitation.
        """
        if not self._limits.size or self._excess(tree):
            return tree
        imitation = self._trial(self._towards_teacher(tree, 1.0), steps, seed)
        slack = self._limits - _likely_most(tree)
        rise = _likely_most(imitation) - _likely_most(tree)
        share = float((slack[rise > 0] / rise[rise > 0]).min(initial=1.0))
        tried = [tree, imitation]
        while 0 < share < 1 and len(tried) < 2 + _MIXTURES:
            tried.append(self._trial(self._towards_teacher(tree, share), steps, seed))
            if not self._excess(tried[-1]):
                break
            share *= _RETREAT
        return self._ranked(tried)[0]

    def _towards_teacher(self, tree: _Tried, share: float) -> Node:
        demos = Demonstrations.joined([self._teacher_demos, tree.demos])
        root = tree.root
        for leaf, rows in routed(tree.root, demos.x, np.arange(len(demos.x))):
            teachers = np.average(demos.p[rows], axis=0, weights=demos.weights[rows])
            p = self._rounded(leaf.p + share * (teachers - leaf.p), leaf.scores)
            root = replaced(root, leaf, Leaf(p, leaf.scores))
        return root

    def _deterministic_if_as_good(self, tree: _Tried, steps: float, seed: int) -> _Tried:
        """Return a tree that does not randomize, if one is nearly as good as ``tree``.

        A deterministic tree is easier to read, and can be exported to Python and SQL.
        """
        root = tree.root
        for leaf in leaves_of(tree.root):
            likeliest = self._oracle.greedy(_without_ties(leaf.p)[None])[0]
            root = replaced(root, leaf, Leaf(likeliest, leaf.scores))
        if is_same(root, tree.root):
            return tree
        roots = [merged(root, np.vstack([self._teacher_demos.x, tree.demos.x]))]
        roots += [x.root for x in self._ranked(self.tried) if is_deterministic(x.root)][:1]
        plain = self._ranked([self._trial(each, steps, seed) for each in roots])[0]
        loss = tree.result.value - plain.result.value
        as_good = loss <= _NEGLIGIBLE * abs(tree.result.value)
        return plain if as_good and self._excess(plain) <= self._excess(tree) else tree

    def _trial(self, root: Node, steps: float, seed: int) -> _Tried:
        result, demos = self.trials.trial(self.actor_for(root), steps, seed)
        return _Tried(root, result, self._with_points(demos))

    def _with_points(self, demos: Demonstrations) -> Demonstrations:
        return demos._replace(x=self.trials.domain.with_points(demos.x))

    def _try(self, root: Node, steps: float) -> None:
        if not any(is_same(root, each.root) for each in self.tried):
            self.tried.append(self._trial(root, steps, self.seed))

    def _ranked(self, trees: list[_Tried]) -> list[_Tried]:
        """Sort trees by their excess over the budgets, then by falling return, then by size."""
        return sorted(
            trees,
            key=lambda x: (
                self._excess(x),
                -float(f"{x.result.value:.10g}"),
                len(leaves_of(x.root)),
            ),
        )

    def _excess(self, tree: _Tried) -> float:
        """Return the tree's largest likely excess over a limit, as a share of that limit."""
        costs, limits = _likely_most(tree), self._limits
        shares = (costs - limits) / np.where(limits, np.abs(limits), 1.0)
        return float(shares.max(initial=0.0, where=~within_limits(costs, limits)))

    def _fitted(self, turn: int, leaves: int) -> Node:
        """Fit a tree to the demonstrations.

        Successive turns cycle through three losses: the regret under the teacher's Q, the
        disagreement with the teacher's policy, and a mix of both. After turn ``_PLAIN``, the states
        also get random weights and the root may test only a random half of the features. Some late
        turns refine the best tree so far.
        """
        demos = self._demos()
        rng = self.rng
        regret = regrets(demos)
        disagreement = demos.p.max(axis=1, keepdims=True) - demos.p
        typical = demos.weights @ regret.max(axis=1) / demos.weights.sum() or 1.0
        losses = [regret, disagreement, np.sqrt(regret / typical) + disagreement / 4][turn % 3]
        # The teacher's Q may not account for the budgets' costs, but its policy does. So the
        # disagreement with that policy is added to the regret.
        if self._limits.size and turn % 3 == 0:
            losses = regret / typical + rng.exponential() * disagreement
        weights = demos.weights * (rng.exponential(size=len(losses)) if turn > _PLAIN else 1.0)
        # The regression targets are clipped, so that very bad actions, which no leaf would take
        # anyway, do not decide where the tree splits.
        targets = np.minimum(
            losses, np.quantile(losses[losses > 0], rng.uniform(0.2, 1)) if losses.any() else 1
        )
        leaf_price = self.trials.leaf_price * float((weights @ losses).min())
        broken = demos.upper < self._oracle.upper
        losses = losses + _FORBIDDEN * (losses.max() or 1.0) * broken
        targets = targets + (targets.max() or 1.0) * broken
        imitates = bool(self._limits.size) and turn % 2 == 1

        def leaf_for(rows: Ints) -> Leaf:
            scores = -(weights[rows] @ losses[rows]) / weights[rows].sum()
            if imitates:  # Keeping a budget may require randomizing as the teacher does.
                p = self._rounded(weights[rows] @ demos.p[rows], scores)
                return Leaf(p, scores)
            return Leaf(self._oracle.greedy(_without_ties(scores)[None])[0], scores)

        bins = Bins(self.trials.domain.columns, demos.x, self.trials.label_price)
        grower = Grower(bins, losses, weights, leaf_for, leaf_price)
        usable = bins.usable
        if turn > 8 and turn % 4 == 0 and leaves == self.leaves:
            return merged(grower.refined(self._ranked(self.tried)[0].root), demos.x)
        first = rng.choice(usable, (len(usable) + 1) // 2, replace=False) if turn > _PLAIN else None
        return merged(grower.grown(leaves, targets, first), demos.x)

    def _demos(self) -> Demonstrations:
        """Pool the states visited by the teacher, by the best trees and by the latest trees."""
        trees = dict.fromkeys([*self._ranked(self.tried)[:4], *self.tried[-5:]])
        parts = [self._teacher_demos, *(x.demos for x in trees)]
        if not self.trials.sampled and all(np.array_equal(x.x, parts[0].x, True) for x in parts):
            return self._teacher_demos._replace(weights=np.mean([x.weights for x in parts], axis=0))
        demos = Demonstrations.joined(parts)
        kept = self.rng.permutation(len(demos.x))[:_MOST_STATES]
        return Demonstrations(*(each[kept] for each in demos))

    def _changed(self, tree: _Tried) -> Node:
        """Return the tree with one threshold moved a little, or with one leaf's action changed."""
        tests = [x for x in tests_of(tree.root) if x.threshold is not None]
        rng = self.rng
        if tests and rng.random() < 0.6:
            test = tests[rng.integers(len(tests))]
            x = tree.demos.x[:, [test.feature]]
            edges = Bins([self.trials.domain.columns[test.feature]], x).thresholds[0]
            assert edges is not None
            stride = rng.choice([-1, 1]) * rng.geometric(min(1.0, 12 / (len(edges) + 1)))
            place = np.searchsorted(edges, test.threshold or 0.0) + stride
            moved = float(edges.take(place, mode="clip")) if len(edges) else test.threshold
            root = replaced(tree.root, test, replace(test, threshold=moved))
        else:
            leaves = leaves_of(tree.root)
            leaf = leaves[rng.integers(len(leaves))]
            scores = np.where(leaf.p == leaf.p.max(), leaf.scores.min() - 1, leaf.scores)
            p = self._oracle.greedy(_without_ties(scores)[None])[0]
            if self._limits.size:
                p = self._rounded(leaf.p + rng.choice([0.02, 0.1, 0.3, 1.0]) * (p - leaf.p), scores)
            root = replaced(tree.root, leaf, Leaf(p, leaf.scores))
        return merged(root, np.vstack([self._teacher_demos.x, tree.demos.x]))

    def _rounded(self, weights: Floats, scores: Floats) -> Floats:
        """Normalize ``weights`` to a distribution in whole percents, as far as the rules allow."""
        percents = np.floor(100 * weights / weights.sum() + 1e-9)
        percents[weights.argmax()] += 100 - percents.sum()
        p = percents[None] / 100
        return (self._oracle.project(p, scores[None]) if self._oracle.breach(p) else p)[0]


def _likely_most(tree: _Tried) -> Floats:
    """Return each cost's midpoint between its estimate and its upper confidence bound."""
    highs = np.array([high for _, high in tree.result.cost_intervals])
    return (tree.result.costs + highs) / 2


def _without_ties(scores: Floats) -> Floats:
    return np.argsort(np.argsort(-scores, kind="stable")[::-1]).astype(float)
