"""Cross-fitted models of a log's outcomes, and the doubly robust scores that they give.

    Γ(x, a) = μ(x, a) + [a was taken]·(r − μ(x, a))/p(a | x)

is unbiased for Q(x, a) if either the outcome model μ or the propensity p is correct. Both models
are selected from the log alone, so they do not depend on whether Q is then stored as a table or as
a function of the columns.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpmd_agent.logs.choosing import has_columns, table_fails
from gpmd_agent.logs.decisions import regressions
from gpmd_agent.logs.decisions.behaviour import BehaviourModel, common_chances, fitted_behaviour
from gpmd_agent.logs.decisions.design import CrossFit, Design
from gpmd_agent.logs.decisions.regressions import Learner, Stack, each_fitted, stacked
from gpmd_agent.logs.doubly_robust import largest_weight
from gpmd_agent.logs.held_out import HeldOut, places_of
from gpmd_agent.logs.steps import (
    FOLDS,
    cost_tables,
    rows_per_weight,
    shuffled_units,
    steps_of,
    support_threshold,
)
from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.columns import ColumnEncoder
from gpmd_agent.problems.objective import Objective
from gpmd_agent.readers.log_table import Log
from gpmd_envs.checks import require_memory
from gpmd_envs.numerics.arrays import Floats

CONSTANT = "each action's mean"
TABLE = "a table"
LINEAR = "a linear model"
BOOSTED = "boosted trees"


class OutcomeModel(NamedTuple):
    """A regression of a log's reward or of one cost on the state and the action.

    The prediction is the state's mean outcome (``level``) plus the action's effect. The arrays have
    a row for each place, which is the group of logged rows with the same fold and state.
    """

    # (places, A) The predicted outcome, which is the state's mean outcome plus the action's effect.
    # Each fold's predictions come from models that were fitted on the other folds.
    q: Floats
    level: CrossFit
    departures: list[tuple[str, CrossFit]]  # The action effects, as fitted by each named learner.
    residuals: Floats  # (places, A) The regression targets of the action effects.
    # (places, A) The regression weights: the total weight of the logged rows with each fold, state
    # and action.
    weights: Floats


class Decisions:
    """A log of single decisions, split into folds. Its models are fitted when first needed.

    Args:
        log: A log in which each row is a whole episode.
        budgets: The budgets. The modelled outcomes are called heads, and are numbered: head 0 is
            the reward, and head i is the cost of the i-th budget.
        seed: The seed for assigning rows to folds.
        encoded: Whether to encode the states as inputs, even if a table alone would be enough.

    Attributes:
        learners: The learners that suit the log's states, by name.
        encoder: Turns states into inputs for the learners. It is None if none of them needs inputs.
        own: For each row of the log, the index of its place in the ``Design``. A place is the group
            of rows that have the same fold and the same state.
        threshold: The smallest behaviour probability at which an action counts as supported.
    """

    def __init__(
        self, log: Log, budgets: Sequence[Budget], seed: int, encoded: bool = False
    ) -> None:
        actions = len(log.actions)
        self.log = log
        # An episode has only one step, so its discounted cost, its total cost and its mean cost per
        # step are equal. Each budget's ``per`` can therefore be dropped.
        self.objective = Objective(None, 1.0, budgets=[replace(x, per=None) for x in budgets])
        self.tables = [None, *cost_tables(log, budgets)]
        self.steps = steps_of(log, self.objective.budgets, self.tables[1:], np.inf)
        self.visits = np.bincount(log.state, minlength=len(log.states)).astype(float)
        self.threshold = support_threshold(self.steps, actions)
        folds, states, self.own, self._next = places_of(
            self.steps, shuffled_units(self.steps, seed) % FOLDS
        )
        require_memory(
            100.0 * len(states) * actions * len(self.tables),
            f"a model of {actions:,} actions, unless they are grouped with --bins,",
        )
        repeats = not table_fails(log)
        self.encoder = None
        if encoded or not repeats:
            self.encoder = ColumnEncoder.of(log.states.seen, self.visits)
        elif has_columns(log):
            # Some states cannot be encoded as inputs, such as vectors of different lengths. Only
            # the learners that need no inputs, such as the table, are then used.
            with suppress(ValueError):
                self.encoder = ColumnEncoder.of(log.states.seen, self.visits)
        inputs = self.encoder.encode(log.states.seen.columns) if self.encoder else None
        rows = np.bincount(self.own).astype(float)
        self.design = Design(folds, states, rows, len(log.states), actions, inputs, seed)
        self.learners: dict[str, Learner] = {CONSTANT: regressions.constant}
        if repeats:
            self.learners[TABLE] = regressions.table
        if inputs:
            self.learners |= {LINEAR: regressions.linear, BOOSTED: regressions.boosted}
        self._outcomes: dict[int, OutcomeModel] = {}

    @cached_property
    def behaviour(self) -> BehaviourModel:
        log = self.log
        known = common_chances(log.action, log.propensity, len(log.actions))
        # The counts use the sampling weights, because sampling rows by their outcome makes some
        # actions look more common than they are.
        counts = self.by_pair(self.steps.weights * rows_per_weight(self.steps.weights))
        return fitted_behaviour(self.design, counts, known, TABLE in self.learners)

    @cached_property
    def chances(self) -> Floats:
        """The propensity of each row's action, clipped from below so that no row dominates."""
        chances = self.log.propensity
        if chances is None:
            chances = self.behaviour.held_out[self.own, self.log.action]
        return np.maximum(chances, 1 / largest_weight(self.log.rows))

    @cached_property
    def held_out(self) -> HeldOut:
        """The held-out predictions, with which any policy can be scored."""
        states = self.design.states
        heads = [
            self.outcomes(head).q if table is None else table[states]
            for head, table in enumerate(self.tables)
        ]
        return HeldOut(
            steps=self.steps,
            objective=self.objective,
            states=states,
            own=self.own,
            next=self._next,
            q=np.stack(heads, axis=1),
            behaviour=self.behaviour.held_out,
            supported=self.behaviour.held_out >= self.threshold,
        )

    @cached_property
    def weights(self) -> Floats:
        """The total sampling weight of the rows in each place (each pair of a fold and a state)."""
        return np.bincount(self.own, self.steps.weights).astype(float)

    @cached_property
    def errors(self) -> Floats:
        """(rows, 1 + budgets) Each row's reward and costs, minus their held-out predictions."""
        return self.steps.rewards - self.held_out.q[self.own, :, self.log.action]

    @cached_property
    def scores(self) -> Floats:
        """Each action's doubly robust score, for the reward and each cost.

        The shape is (places, 1 + budgets, A), where a place is a pair of a fold and a state. The
        score is averaged over the log's rows in each place. An action that the logging policy
        hardly ever takes gets only the outcome model's prediction, with no importance-weighted
        correction.
        """
        shares = self.steps.weights / self.chances / np.maximum(self.weights, 1e-300)[self.own]
        corrections = np.stack([self.by_pair(shares * each) for each in self.errors.T], axis=1)
        return self.held_out.q + corrections * self.held_out.supported[:, None]

    def by_pair(self, values: Floats) -> Floats:
        """Sum ``values`` over the log's rows with the same fold, state and action.

        The result has a row for each pair of a fold and a state, and a column for each action.
        """
        shape = len(self.design.states), self.design.n_actions
        pairs = self.own * shape[1] + self.log.action
        return np.bincount(pairs, values, shape[0] * shape[1]).astype(float).reshape(shape)

    def outcomes(self, head: int) -> OutcomeModel:
        if head not in self._outcomes:
            weights = self.steps.weights
            if self.log.propensity is not None:
                # The logging policy may have used information that is not in the state. Weighting
                # each row by its estimated propensity over its logged propensity removes the
                # resulting confounding.
                weights = (
                    weights * self.behaviour.held_out[self.own, self.log.action] / self.chances
                )
            self._outcomes[head] = self.regressed(self.steps.rewards[:, head], weights)
        return self._outcomes[head]

    def regressed(self, values: Floats, row_weights: Floats) -> OutcomeModel:
        """Regress the rows' ``values`` on the state and the action, with cross-fitting."""
        design = self.design
        weights = self.by_pair(row_weights)
        sums = self.by_pair(row_weights * values)
        totals = weights.sum(axis=1, keepdims=True)
        means = sums.sum(axis=1, keepdims=True) / np.maximum(totals, 1e-300)
        candidates = each_fitted(design, self.learners, means, totals)
        level = stacked(design, candidates, means, totals).members
        q = design.held_out(level)
        residuals = np.where(weights > 0, sums / np.maximum(weights, 1e-300) - q, 0.0)
        departures = each_fitted(design, self.learners, residuals, weights)
        q = q + design.held_out(stacked(design, departures, residuals, weights).members)
        # If the log has only one state, the model is just each action's mean outcome. That cannot
        # overfit, so it is computed from all folds, without cross-fitting.
        if np.count_nonzero(self.visits) == 1:
            taken = weights.any(axis=0)
            q[:, taken] = sums.sum(axis=0)[taken] / weights.sum(axis=0)[taken]
        return OutcomeModel(q, level, departures, residuals, weights)

    def advantages(
        self, head: int, learners: Mapping[str, Learner], more: Sequence[tuple[str, CrossFit]] = ()
    ) -> Stack:
        """Return the weighted average of models that best predicts the actions' advantages.

        The targets are the doubly robust scores minus their mean over the actions. ``head`` is 0
        for the reward, and i for the cost of the i-th budget.

        Each of the ``learners`` gives two candidates: a model of the outcomes, and a regression
        fitted directly to those targets (the DR-learner; Kennedy, 2023). ``more`` has further
        candidates that are already fitted.
        """
        design = self.design
        scores = self.scores[:, head]
        targets = scores - scores.mean(axis=1, keepdims=True)
        weights = np.broadcast_to(self.weights[:, None], targets.shape)
        candidates = list(more)
        if self.tables[head] is None:
            weights = weights * self._precisions
            candidates += [x for x in self.outcomes(head).departures if x[0] in learners]
        candidates += each_fitted(design, learners, targets, weights)
        return stacked(design, candidates, targets, weights, centred=True)

    @cached_property
    def _precisions(self) -> Floats:
        """The inverse variance of each regression target in ``advantages``.

        A target is a doubly robust score minus its mean over the actions. The result has a row for
        each pair of a fold and a state, and a column for each action. It is correct only up to a
        constant factor.
        """
        actions = self.design.n_actions
        inverses = 1 / np.maximum(self.behaviour.held_out, self.threshold)
        variances = (1 - 2 / actions) * inverses + inverses.sum(axis=1, keepdims=True) / actions**2
        return self.held_out.supported / np.maximum(variances, 1e-12)
