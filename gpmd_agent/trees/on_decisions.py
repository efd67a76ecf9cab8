"""Implements ``distill`` for a log of one-step episodes, by maximizing doubly robust scores.

The search is cross-validated: it is repeated without each fold, and the resulting tree is scored on
that fold. Cross-validation chooses the size of a tree with more than four leaves, and gives an
evaluation without the optimism of scoring a tree on the rows that it was fitted on.

Two terms recur here. A "place" pools the log's rows that have the same state and fold (see
``Design``). An "option" is a leaf's first choice of action, together with the fallback actions that
are taken where a hard rule limits that choice.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpmd_agent.actors.base import Actor
from gpmd_agent.logs.decisions.design import CrossFit, mean_of_folds
from gpmd_agent.logs.estimate import OffPolicyEstimate
from gpmd_agent.logs.fitted import Fit
from gpmd_agent.logs.intervals import mean_of, standard_error
from gpmd_agent.logs.recognizing import fingerprint, mark_in, return_scale
from gpmd_agent.logs.steps import FOLDS
from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.policies.reader import Observations, Reader
from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.problems.matching import ABSENT, action_columns
from gpmd_agent.regularizers.terms import Terms
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.runs.judging import AIMING_MARGIN
from gpmd_agent.scoring.fitted_on import corrected
from gpmd_agent.scoring.logged import LogSource
from gpmd_agent.trees.domains import Domain, within_rules
from gpmd_agent.trees.from_scores import Chosen, ScoredRows
from gpmd_agent.trees.leaf_gains import LeafGains, leaf_gains, log_choices
from gpmd_agent.trees.nodes import Leaf, Node, Scorecard, decisions, leaves_of, replaced, routed
from gpmd_agent.trees.scorecard import fitted_scorecard
from gpmd_agent.trees.splitting import Bins
from gpmd_envs.numerics.arrays import Floats, Ints

# This value is passed as the fold to leave out if the search is to use all folds.
_ALL = -1


class _Plan(NamedTuple):
    """The settings of one search, among which cross-validation chooses."""

    leaves: int
    # Each row has a noisy, doubly robust estimate of each action's value. If this is true, the
    # search uses a regression's predictions of those estimates instead, which suits large trees.
    smoothed: bool


class _Found(NamedTuple):
    chosen: Chosen
    scorecard: Scorecard | None
    # The features of each state, with one row for each cross-validation fold in which the state
    # occurs. If there is a scorecard, its total score is an extra column.
    x: Floats


class DecisionSearch:
    """Finds the best decision tree for a log of one-step episodes (a contextual bandit).

    The tree may also split on a scorecard, which is an integer score that adds up points for each
    of a few conditions that holds.

    Args:
        source: The log.
        domain: The tree's features and hard rules. The search stores its scorecard here.
        budgets: The budgets that the tree should keep.
        scorecard: The largest number of conditions in a scorecard, or 0 for no scorecard.
    """

    # How much the tree's value is overestimated on the log that it was fitted on, as a multiple of
    # the log's ``return_scale``. The method ``evaluation`` sets this attribute, after ``run`` has
    # found the tree.
    optimism: float
    _found: _Found
    # The cross-validated action probabilities for the chosen search settings. In each fold's
    # states, they come from the tree that was fitted without that fold.
    _crossed: Floats

    def __init__(
        self, source: LogSource, domain: Domain, budgets: Sequence[Budget], scorecard: int
    ) -> None:
        self.source = source
        self.domain = domain
        self.log = source.decisions(budgets)
        self._conditions = scorecard
        self._limits = np.array([budget.limit for budget in budgets], float)
        self._margins = np.zeros(len(budgets))
        self._reader = Reader(domain.spaces, source.axes)
        self.x, upper = domain.encoded(self._observations(self.log.design.states))
        self._columns = action_columns(domain.spaces.axes.actions, source.axes)
        lower, common_upper = (np.array(each)[None] for each in domain.common_bounds())
        actions = len(self._columns)
        self._common = Oracle(Terms(lower=lower, upper=common_upper), np.arange(1), actions, None)
        terms = Terms(lower=np.minimum(lower, upper), upper=upper)
        self._rules = Oracle(terms, np.arange(len(upper)), actions, None)
        # Where a rule forbids a leaf's action, the other actions follow in the order of their mean
        # predicted rewards.
        means = self.log.weights @ self._in_own_columns(self.log.held_out.q[:, 0], worst=-1)
        self._rankings = np.argsort(np.argsort(means)) + actions * np.eye(actions)

    def run(self, leaves: int) -> Node:
        """Return the best tree with at most ``leaves`` leaves."""
        plans = [_Plan(min(leaves, 4), False)]
        sizes = {min(2**k, leaves) for k in range(3, leaves.bit_length() + 1)} if leaves > 4 else ()
        plans += [_Plan(size, False) for size in sorted(sizes)[:2]]
        if leaves > 4 or self._conditions:
            plans += [_Plan(leaves, True)]
        tried = [self._cross_validated(plan) for plan in plans]
        self._found, self._crossed = tried[self._chosen([crossed for _, crossed in tried])]
        self.domain.scorecard = self._found.scorecard
        return self._with_actions(self._found.chosen.root)

    def leaf_gains(self, baseline: Actor | None) -> LeafGains:
        """Return each leaf's share of the rows, and its gain over ``baseline``.

        If ``baseline`` is None, the gains are over the logged behaviour.

        A baseline that was fitted on this log looks too good on it, by an amount that is not known
        for a single leaf. With such a baseline, the gains are also over the logged behaviour.
        """
        found, held_out = self._found, self.log.held_out
        fitted = baseline and baseline.predictor
        baseline = None if fitted and mark_in(fitted._log_marks(), self.source.log) else baseline
        policies = [self._policy(found)]
        policies += [self.source.table(baseline)[held_out.states]] if baseline else []
        scores, *others = map(held_out.scores, policies)
        crossed = held_out.scores(self._crossed)
        optimism = max(float(mean_of(scores.steps, (scores.values - crossed.values)[:, 0])), 0.0)
        root = found.chosen.root
        numbers = {leaf: i for i, leaf in enumerate(leaves_of(root))}
        leaf_of_place = np.zeros(len(found.x), int)
        for leaf, places in routed(root, found.x, np.arange(len(found.x))):
            leaf_of_place[places] = numbers[leaf]
        unsupported = sum(1 - (policy * held_out.supported).sum(axis=1) for policy in policies)
        leaves = leaf_gains(
            leaf_of_place[held_out.own],
            log_choices(root, self._bins, found.scorecard),
            scores,
            others[0] if others else None,
            optimism,
            np.round(unsupported, 9)[held_out.own],
        )
        return LeafGains(leaves, "the baseline" if baseline else "the logged behaviour")

    def _observations(self, states: Ints) -> Observations:
        return self._reader.read_log(self.source.log.states.seen.at(states))

    def _chosen(self, policies: Sequence[Floats]) -> int:
        """Return the index of the best held-out policy.

        The last policy is chosen unless another beats it by more than one standard error.
        """
        steps = self.log.steps
        values = [self.log.held_out.scores(policy).values[:, 0] for policy in policies]
        gains = [each - values[-1] for each in values]
        leads = [float(mean_of(steps, gain)) - standard_error(steps, gain) for gain in gains]
        return int(np.argmax(leads)) if max(leads) > 0 else len(policies) - 1

    def _cross_validated(self, plan: _Plan) -> tuple[_Found, Floats]:
        """Return the tree that is fitted on all folds, and the cross-validated policy.

        In the states of each fold, that policy follows the tree that was fitted without the fold.
        """
        found = self._searched(plan, _ALL, None)
        crossed = np.zeros(self.log.held_out.behaviour.shape)
        for k in range(FOLDS):
            own = self.log.design.folds == k
            crossed[own] = self._policy(self._searched(plan, k, found.chosen.multipliers))[own]
        return found, crossed

    def _searched(self, plan: _Plan, fold: int, multipliers: Floats | None) -> _Found:
        """Search for a tree without the rows of ``fold``, or on all rows if it is ``_ALL``."""
        log = self.log
        weights = log.weights * (log.design.folds != fold)
        weights = weights / weights.sum()
        x = self.x
        bins = self._bins
        scorecard = None
        if self._conditions:
            smoothed = self._smoothed(fold)
            losses = smoothed.max(axis=1, keepdims=True) - smoothed
            scorecard = fitted_scorecard(bins, losses, weights, self._conditions)
            self.domain.scorecard = scorecard
            x = self.domain.with_points(x)
            bins = Bins(self.domain.columns, x)
        rewards = self._smoothed(fold) if plan.smoothed else self._rewards
        rows = ScoredRows(bins, weights, rewards, self._prices, self._costs, self._limits)
        if len(self._limits) and fold == _ALL:
            # The safety margins of the costs depend on the tree, so they are estimated from a
            # preliminary tree that is found without margins.
            first = rows.best(plan.leaves)
            self._margins = self._cost_margins(_Found(first, scorecard, x))
        rows = replace(rows, limits=self._limits - self._margins)
        return _Found(rows.best(plan.leaves, multipliers), scorecard, x)

    def _cost_margins(self, found: _Found) -> Floats:
        scores = self.log.held_out.scores(self._policy(found))
        errors = [standard_error(self.log.steps, costs) for costs in scores.values.T[1:]]
        return AIMING_MARGIN * np.array(errors) + scores.above[1:]

    @cached_property
    def _bins(self) -> Bins:
        return Bins(self.domain.features, self.x)

    @cached_property
    def _rewards(self) -> Floats:
        return self._by_option(self._guarded(self.log.scores[:, 0]))

    @cached_property
    def _costs(self) -> Floats:
        return self._of_budgets(self.log.scores)

    @cached_property
    def _prices(self) -> Floats:
        """Each budget's costs, as the regression model for that cost predicts them.

        The doubly robust estimates of the costs are noisy. A search that used them would pick trees
        whose costs happen to be underestimated.
        """
        return self._of_budgets(self.log.held_out.q)

    def _of_budgets(self, heads: Floats) -> Floats:
        tables = [self._in_own_columns(costs, worst=1) for costs in heads.transpose(1, 0, 2)[1:]]
        return np.reshape(list(map(self._by_option, tables)), (-1, *self._rules.shape))

    def _smoothed(self, fold: int) -> Floats:
        members = self._regression
        member = mean_of_folds(members) if fold == _ALL else members[fold]
        design = self.log.design
        return self._by_option(self._guarded(design.predicted(member, design.states)))

    @cached_property
    def _regression(self) -> CrossFit:
        return self.log.advantages(0, self.log.learners).members

    def _guarded(self, scores: Floats) -> Floats:
        """Penalize unsupported actions, and return ``scores`` with a column for each tree action.

        An action is unsupported in a state if the log hardly ever has it there. It gets the lowest
        score of that state's supported actions, minus the standard deviation of the reward model's
        errors.
        """
        supported = self.log.held_out.supported
        worst = scores.min(axis=1, keepdims=True, where=supported, initial=scores.max())
        scores = np.where(supported, scores, worst - self.log.errors[:, 0].std())
        return self._in_own_columns(scores, worst=-1)

    def _in_own_columns(self, table: Floats, worst: int) -> Floats:
        """Rearrange the columns of ``table`` from the log's actions to the tree's actions.

        An action that the log lacks gets the table's maximum if ``worst`` is 1, and the table's
        minimum if ``worst`` is -1.
        """
        return np.where(
            self._columns == ABSENT, worst * (worst * table).max(), table[:, self._columns]
        )

    def _by_option(self, table: Floats) -> Floats:
        """Convert a value for each action into an expected value for each option.

        Option i takes action i as often as the hard rules allow, and otherwise falls back on the
        other actions in a fixed order.
        """
        shape = self._rules.shape
        chosen = (self._rules.greedy(np.broadcast_to(x, shape).copy()) for x in self._rankings)
        return np.column_stack([(p * table).sum(axis=1) for p in chosen])

    def _with_actions(self, root: Node) -> Node:
        """Convert each leaf's probabilities of the options into probabilities of actions.

        The search chooses among options, of which there is one for each action. Option i takes
        action i as often as the rules that hold in every state allow, and otherwise falls back on
        the other actions in a fixed order.
        """
        vertices = np.vstack([self._common.greedy(ranking[None]) for ranking in self._rankings])
        for leaf in leaves_of(root):
            root = replaced(root, leaf, Leaf(leaf.p @ vertices, self._rankings[leaf.p.argmax()]))
        return root

    def _policy(self, found: _Found) -> Floats:
        """Return the tree's action probabilities for each state in each fold.

        The columns are the log's actions. The probability of an action that the log lacks is
        dropped.
        """
        p = within_rules(self._rules, *decisions(self._with_actions(found.chosen.root), found.x))
        table = np.zeros((len(p), self.log.design.n_actions + 1))
        np.add.at(table.T, self._columns, p.T)
        return table[:, :ABSENT]

    def evaluation(self, other: Actor) -> Evaluation:
        """Evaluate the tree that ``run`` has found, with ``other`` as the baseline.

        The value is that of the cross-validated policy. The costs are those of the final tree.
        """
        log = self.source.log
        held_out = self.log.held_out
        policy = self._policy(self._found)
        scores = held_out.scores(self._crossed)
        actor, fit = None, other.predictor
        if isinstance(fit, Fit) and fit._fingerprint == fingerprint(log):
            estimate = _less_own_estimate(OffPolicyEstimate.of_scores(scores, fitted=True), fit)
        else:
            actor = other
            others = held_out.scores(self.source.table(actor)[held_out.states])
            estimate = OffPolicyEstimate.of_scores(scores, others, fitted=True)
        own = OffPolicyEstimate.of_scores(held_out.scores(policy))
        optimism = max(float(own.values[0] - estimate.values[0]), 0.0)
        self.optimism = optimism / return_scale(log, Criterion())
        estimate = replace(
            estimate,
            values=np.append(estimate.values[0], own.values[1:]),
            intervals=[estimate.intervals[0], *own.intervals[1:]],
        )
        found = self.source.reported(estimate.within(*log.reward_range), "return", log.rows)
        return corrected(found, log, [None, actor], Criterion())


def _less_own_estimate(estimate: OffPolicyEstimate, teacher: Fit) -> OffPolicyEstimate:
    """Convert a gain over the logged behaviour into a gain over ``teacher``.

    The teacher was fitted on the same log, and has its own cross-fitted gain over the logged
    behaviour. The errors of the two gains are treated as independent. They are usually positively
    correlated, so the interval is conservative.
    """
    low, high = np.subtract(estimate.gain_interval, estimate.gain)
    its_low, its_high = np.subtract(teacher.gain_interval, teacher.gain)
    gain = estimate.gain - teacher.gain
    interval = gain - math.hypot(low, its_high), gain + math.hypot(high, its_low)
    return replace(estimate, gain=gain, gain_interval=interval)
