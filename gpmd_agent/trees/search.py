"""Finds the tree that earns most, among trees that are fitted to the teacher in several ways.

Each is fitted on the states that the teacher and the earlier trees came to (DAgger; Ross et al.,
2011), with errors weighted by the teacher's Q (as in VIPER; Bastani et al., 2018) or all alike. The
better ones are then tried for longer and longer, on common random numbers (successive halving).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpmd_agent.actors.base import Actor
from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.regularizers.terms import Terms
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.runs.judging import within_limits
from gpmd_agent.trees.growing import Grower, merged
from gpmd_agent.trees.nodes import (
    Leaf,
    Node,
    is_deterministic,
    leaves_of,
    replaced,
    routed,
    tests_of,
)
from gpmd_agent.trees.scorecard import fitted_scorecard
from gpmd_agent.trees.splitting import Bins
from gpmd_agent.trees.trials import Demonstrations, Trials, regrets
from gpmd_envs.numerics.arrays import Floats, Ints

# The fewest trees that are tried.
_FEWEST_TURNS = 24
# The most trees that are tried.
_MOST_TURNS = 120
# The best of them, which are tried for longer.
_FINALISTS = 8
_FITS = 1 / 3  # The share of those that are fitted. The rest are small changes to the best.
_NEGLIGIBLE = 0.02  # The share of the return that is given up for leaves that do not randomize.
_PLAIN = 5  # The last of the fits that have no randomness of their own.
# The share of the steps that the teacher plays.
_TEACHER_SHARE = 0.02
# The share that the finalists play.
_FINALISTS_SHARE = 0.3
# The most mixtures of the best tree and its teacher that are tried.
_MIXTURES = 4
# The teacher's share in a mixture is multiplied by this when it is over a limit.
_RETREAT = 0.8
_MOST_STATES = 20_000  # That a tree is fitted on.
_FORBIDDEN = 5.0  # Times the largest loss, for an action that a rule would overrule.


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
        lower, upper = (np.array(x)[None] for x in trials.domain.common_bounds())
        self._oracle = Oracle(Terms(lower=lower, upper=upper), np.arange(1), upper.size, None)
        self._limits = np.array([budget.limit for budget in trials.budgets])

    def run(self, teacher: Actor, steps: float, scorecard: int) -> Node:
        """The best tree. The domain first gets a scorecard of at most so many conditions."""
        domain = self.trials.domain
        _, labelled = self.trials.trial(teacher, _TEACHER_SHARE * steps, self.seed)
        if scorecard:
            bins = Bins(domain.features, labelled.x, self.trials.label_price)
            domain.scorecard = fitted_scorecard(
                bins, regrets(labelled), labelled.weights, scorecard
            )
        self._teacher_demos = self._with_points(labelled)
        spare = (1 - _TEACHER_SHARE - _FINALISTS_SHARE) * steps
        turns = int(np.clip(spare / max(self.trials.fewest, 1e-9), _FEWEST_TURNS, _MOST_TURNS))
        for turn in range(turns):
            if turn > _PLAIN and self.trials.steps > (1 - _FINALISTS_SHARE) * steps:
                break  # Each trial takes whole runs, which may be more than its share.
            best = self._ranked(self.tried)
            root = self._fitted(turn) if turn < _FITS * turns else self._changed(best[0])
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

    def safest(self) -> Node:
        """The tree that stayed furthest within the budgets, of all that ``run`` tried."""
        sizes = np.where(self._limits, np.abs(self._limits), 1.0)
        return min(self.tried, key=lambda x: ((_likely_most(x) - self._limits) / sizes).max()).root

    def _with_slack_spent(self, tree: _Tried, steps: float, seed: int) -> _Tried:
        """Move the leaves towards the teacher's own mixtures, as far as the budgets allow.

        The teacher spends up to its limits, so a tree that imitates it fully is seldom shown to
        keep them. Costs are taken to be linear in the share of the way.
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
        """Such a tree is easier to read, and Python and SQL can hold it."""
        root = tree.root
        for leaf in leaves_of(tree.root):
            likeliest = self._oracle.greedy(_without_ties(leaf.p)[None])[0]
            root = replaced(root, leaf, Leaf(likeliest, leaf.scores))
        if _same(root, tree.root):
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
        if not any(_same(root, each.root) for each in self.tried):
            self.tried.append(self._trial(root, steps, self.seed))

    def _ranked(self, trees: list[_Tried]) -> list[_Tried]:
        """Those within the budgets first, then by return, and then by size."""
        return sorted(
            trees,
            key=lambda x: (
                self._excess(x),
                -float(f"{x.result.value:.10g}"),
                len(leaves_of(x.root)),
            ),
        )

    def _excess(self, tree: _Tried) -> float:
        """The largest share by which it may be over a limit."""
        costs, limits = _likely_most(tree), self._limits
        shares = (costs - limits) / np.where(limits, np.abs(limits), 1.0)
        return float(shares.max(initial=0.0, where=~within_limits(costs, limits)))

    def _fitted(self, turn: int) -> Node:
        """The first few are the plain fits. Later ones vary the loss, the rows and the root."""
        demos = self._demos()
        rng = self.rng
        regret = regrets(demos)
        disagreement = demos.p.max(axis=1, keepdims=True) - demos.p
        typical = demos.weights @ regret.max(axis=1) / demos.weights.sum() or 1.0
        losses = [regret, disagreement, np.sqrt(regret / typical) + disagreement / 4][turn % 3]
        if self._limits.size and turn % 3 == 0:  # Q may leave the costs out.
            losses = regret / typical + rng.exponential() * disagreement
        weights = demos.weights * (rng.exponential(size=len(losses)) if turn > _PLAIN else 1.0)
        # An action that is far too bad anyway must not decide where the tree splits.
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
            if imitates:  # A budget may need the teacher's own mixture.
                p = self._rounded(weights[rows] @ demos.p[rows], scores)
                return Leaf(p, scores)
            return Leaf(self._oracle.greedy(_without_ties(scores)[None])[0], scores)

        bins = Bins(self.trials.domain.columns, demos.x, self.trials.label_price)
        grower = Grower(bins, losses, weights, leaf_for, leaf_price)
        usable = bins.usable
        if turn > 8 and turn % 4 == 0:
            return merged(grower.refined(self._ranked(self.tried)[0].root), demos.x)
        first = rng.choice(usable, (len(usable) + 1) // 2, replace=False) if turn > _PLAIN else None
        return merged(grower.grown(self.leaves, targets, first), demos.x)

    def _demos(self) -> Demonstrations:
        """The teacher's states, the best trees', and the latest."""
        trees = dict.fromkeys([*self._ranked(self.tried)[:4], *self.tried[-5:]])
        parts = [self._teacher_demos, *(x.demos for x in trees)]
        if not self.trials.sampled and all(np.array_equal(x.x, parts[0].x, True) for x in parts):
            return self._teacher_demos._replace(weights=np.mean([x.weights for x in parts], axis=0))
        demos = Demonstrations.joined(parts)
        kept = self.rng.permutation(len(demos.x))[:_MOST_STATES]
        return Demonstrations(*(each[kept] for each in demos))

    def _changed(self, tree: _Tried) -> Node:
        """One threshold is moved past a few of the states, or one leaf's action is changed."""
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
        """A distribution in whole percents, as far as the rules allow."""
        percents = np.floor(100 * weights / weights.sum() + 1e-9)
        percents[weights.argmax()] += 100 - percents.sum()
        p = percents[None] / 100
        return (self._oracle.project(p, scores[None]) if self._oracle.breach(p) else p)[0]


def _likely_most(tree: _Tried) -> Floats:
    """Each cost, halfway to the top of its interval."""
    highs = np.array([high for _, high in tree.result.cost_intervals])
    return (tree.result.costs + highs) / 2


def _without_ties(scores: Floats) -> Floats:
    return np.argsort(np.argsort(-scores, kind="stable")[::-1]).astype(float)


def _same(one: Node, other: Node) -> bool:
    if isinstance(one, Leaf) or isinstance(other, Leaf):
        return isinstance(one, Leaf) and isinstance(other, Leaf) and np.array_equal(one.p, other.p)
    return one.test == other.test and _same(one.yes, other.yes) and _same(one.no, other.no)
