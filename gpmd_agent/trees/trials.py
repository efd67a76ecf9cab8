"""Evaluates candidate trees, and records what the teacher would do in the states they visit.

One such evaluation is called a trial. The teacher is the policy that the trees imitate.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpmd_agent.actors.base import Actor
from gpmd_agent.logs.fitted import Fit, NetworkFit
from gpmd_agent.logs.recognizing import fingerprint
from gpmd_agent.policies.predictor import Predictor
from gpmd_agent.policies.reader import Observations, Reader
from gpmd_agent.problems.budget import Budget, same_sums
from gpmd_agent.problems.costs import Costs
from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.problems.matching import ABSENT, action_columns
from gpmd_agent.readers.log_table import Log
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.runs.judging import AIMING_MARGIN, FEWEST_RUNS, exactly
from gpmd_agent.scoring.logged import LogSource
from gpmd_agent.scoring.played import PlayedSource
from gpmd_agent.scoring.sources import EndlessEpisode, ModelSource, Source
from gpmd_agent.trees.actors import Recorder, TreeActor
from gpmd_agent.trees.domains import Domain, ListDomain
from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.simulation.restrictions import mask_function
from gpmd_envs.simulation.simulator import is_simulator
from gpmd_envs.spaces.batches import Values

# The largest number of states of a log or a model that a tree is fitted on.
_MOST_ROWS = 50_000
# A ``Simulator`` steps many episodes in each call. With fewer parallel episodes than this, the
# overhead of each call dominates the time.
_BATCH = 100
# If the criterion is the long-run average, the search evaluates trees on rollouts of this many
# steps.
_AVERAGED_STEPS = 500


class Demonstrations(NamedTuple):
    """Weighted states, with the teacher's Q and action probabilities in each state."""

    x: Floats  # (n, features)
    weights: Floats  # (n,)
    q: Floats  # (n, A)
    p: Floats  # (n, A)
    # (n, A) The teacher's upper bound on each action's probability. If the teacher was fitted on a
    # log, the bound is zero for an action on which the log has too little data.
    supported: Floats
    upper: Floats  # (n, A) The upper bounds on the probabilities that the tree must keep.

    @classmethod
    def joined(cls, parts: Sequence["Demonstrations"]) -> "Demonstrations":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Trials(ABC):
    """Evaluates policies, and records the teacher's Q and probabilities in the states they visit.

    One such evaluation is called a trial.

    Args:
        teacher: The policy that is distilled.
        domain: The features and the hard rules of the trees.
        source: The model, environment or log in which policies are evaluated.
        criterion: How the reward is summed.
        budgets: The budgets that a tree should keep.

    Attributes:
        sampled: Whether a trial samples steps, which makes its result noisy.
        steps: The number of steps that count against the search's step budget so far.
        fewest: The smallest useful number of steps in a trial. A shorter trial is no faster.
        leaf_price: The loss that each additional leaf must save, as a share of the loss of a tree
            with a single leaf.
        label_price: The penalty for each category after the first that a split names, as a share of
            the best split's gain (see ``Bins``). The default only breaks ties.
        masks_seen: For each trial in which observations had action masks, the feature matrix of its
            states and their masks.
    """

    sampled = False
    steps = 0
    fewest = 0.0
    leaf_price = 0.0
    label_price = 1e-10

    def __init__(
        self,
        teacher: Predictor,
        domain: Domain,
        source: Source,
        criterion: Criterion,
        budgets: Sequence[Budget],
    ) -> None:
        self.teacher = teacher
        self.domain = domain
        self.source = source
        self.criterion = criterion
        self.budgets = budgets
        self.masks_seen: list[tuple[Floats, Bools]] = []

    @staticmethod
    def kind_for(source: Source) -> "type[Trials]":
        if isinstance(source, ModelSource):
            return _ModelTrials
        return _LogTrials if isinstance(source, LogSource) else _PlayedTrials

    @abstractmethod
    def trial(self, actor: Actor, steps: float, seed: int) -> tuple[Evaluation, Demonstrations]:
        """Evaluate a policy on about ``steps`` steps. Equal seeds give common random numbers."""

    def mask_function(self) -> Callable[[Values], Bools | None] | None:
        """Return a function from a batch of observations to their action masks.

        The result is None unless the environment can give the mask of a state without being in it.
        """
        return None

    def _demonstrations(
        self, read: Callable[[Reader], Observations], weights: Floats
    ) -> Demonstrations:
        """Return the teacher's Q and probabilities in some states of the model, environment or log.

        ``read`` returns those states through the ``Reader`` that it is given. It is called once for
        the tree and once for the teacher, whose spaces may differ.
        """
        domain = self.domain
        reader = Reader(domain.spaces, self.source.axes)
        for_tree = read(reader)
        x, upper = domain.encoded(for_tree)
        masks = reader.masks(for_tree)
        if masks is not None:
            # For a model's states (a ``ListDomain``), the upper bounds on the action probabilities
            # are already zero for unavailable actions. The domain needs masks at run time only if a
            # mask forbids an action that those bounds allow.
            allowed = upper if isinstance(domain, ListDomain) else 1
            domain.masked |= bool((allowed > masks).any())
            upper = np.minimum(upper, masks)
            self.masks_seen.append((x, masks))
        policy = self.teacher._current_policy()
        for_teacher = read(Reader(policy.problem.spaces, self.source.axes))
        p, _, supported = policy.distribution(for_teacher)
        q = policy.action_values(for_teacher)
        return Demonstrations(x, weights, q, p, supported, upper)


class _ModelTrials(Trials):
    """Trials in a known model. Values are exact, and each state is weighted by its visits."""

    source: ModelSource

    @cached_property
    def _all_states(self) -> Demonstrations:
        return self._demonstrations(self.source.observations, np.ones(len(self.source.rows)))

    def trial(self, actor: Actor, steps: float, seed: int) -> tuple[Evaluation, Demonstrations]:
        source = self.source
        discounted = Criterion(min(self.criterion.gamma, 0.999))
        visits = discounted.visits(source.mdp, source.table(actor))[source.rows]
        try:
            result = source.evaluate([actor], self.criterion, self.budgets)
        except EndlessEpisode:
            result = exactly(-np.inf, np.full(len(self.budgets), np.inf), "")
        # Every state gets a small weight, so that the fit also respects the hard rules in states
        # that the policy does not visit.
        weights = visits / visits.sum() + 1e-4 / len(visits)
        kept = np.sort(np.argsort(-weights)[:_MOST_ROWS])
        weighted = self._all_states._replace(weights=weights)
        return result, Demonstrations(*(each[kept] for each in weighted))


class _PlayedTrials(Trials):
    """Monte Carlo trials in an environment or a ``Simulator``."""

    source: PlayedSource
    sampled = True
    # The mean length of the teacher's rollouts, or 0 before the teacher has been run.
    _length = 0.0

    def mask_function(self) -> Callable[[Values], Bools | None] | None:
        return mask_function(self.source.env, self.domain.spaces.actions)

    def trial(self, actor: Actor, steps: float, seed: int) -> tuple[Evaluation, Demonstrations]:
        source = replace(self.source, seed=seed, averaged_steps=_AVERAGED_STEPS, checked=False)
        criteria = {self.criterion, *(self.criterion.of_cost(x.per) for x in self.budgets)}
        length = self._length or sum(source.plan(criterion).length for criterion in criteria)
        runs = max(round(steps / length), FEWEST_RUNS if self.budgets else 2)
        recorder = Recorder(actor, seed)
        result = replace(source, episodes=runs).evaluate([recorder], self.criterion, self.budgets)
        if not self.steps:
            self._length = recorder.steps / runs
            self.fewest = _BATCH * self._length * is_simulator(source.env)
            # If the episodes ended so early that they used under half of ``steps``, the evaluation
            # is repeated with more episodes, now that their mean length is known.
            if recorder.steps < steps / 2:
                self.steps = recorder.steps
                return self.trial(actor, steps, seed)
        self.steps += max(recorder.steps, int(steps / 4))
        values, masks = zip(*recorder.seen, strict=True)
        weights = np.full(len(values), 1 / len(values))
        return result, self._demonstrations(lambda reader: reader.read_each(values, masks), weights)


class _LogTrials(Trials):
    """Trials on a log. The gain over the teacher is estimated from its Q in the logged states."""

    source: LogSource
    # The teacher's Q has estimation errors. Without a penalty for each extra leaf, and for each
    # extra category in a test, the last few leaves and categories would fit nothing but those
    # errors.
    leaf_price = 0.01
    label_price = 0.05

    def trial(self, actor: Actor, steps: float, seed: int) -> tuple[Evaluation, Demonstrations]:
        teacher = self.teacher
        demos = self._all_states
        p = actor.at_features(demos.x, demos.upper) if isinstance(actor, TreeActor) else demos.p
        gain = self._length * demos.weights @ ((demos.p - p) * regrets(demos)).sum(axis=1)
        spent = np.einsum("bsa,sa,s->b", self._costs, p, demos.weights)
        teachers = np.einsum("bsa,sa,s->b", self._costs, demos.p, demos.weights)
        if isinstance(teacher, NetworkFit) and self._teachers_highs is not None:
            # The teacher's Q is a Lagrangian: the reward minus each cost times its shadow price.
            # The cost terms are added back, to get the gain in reward alone.
            gain += teacher.shadow_prices @ (spent - teachers)
        spent += self._margins(p, teachers)
        value = gain + getattr(teacher, "value", 0.0)
        return exactly(value, spent, ""), demos

    def _margins(self, p: Floats, teachers: Floats) -> Floats:
        """Return by how much each cost of the policy ``p`` may exceed its mean in the log.

        One margin covers the sampling error, since the logged states are a sample. If the teacher
        was found under the same budgets, there is a second margin: the distance from the teacher's
        costs in this log to their upper confidence bounds. Using it assumes that the tree visits
        the same states as the teacher, and that its costs are equally uncertain. On the teacher's
        own log only the second margin applies. On another log, the larger of the two applies.

        ``teachers`` holds the teacher's costs in this log.
        """
        weights = self._all_states.weights
        by_state = np.einsum("bsa,sa->bs", self._costs, p)
        variances = (by_state - (by_state @ weights)[:, None]) ** 2 @ weights
        margins = AIMING_MARGIN * np.sqrt(variances / self.source.log.rows)
        highs = self._teachers_highs
        if highs is None:
            return margins
        return highs - teachers if self._has_teachers_log else np.maximum(margins, highs - teachers)

    @cached_property
    def _teachers_highs(self) -> Floats | None:
        """The upper confidence bounds of the teacher's costs.

        The result is None if the teacher was trained or solved with other budgets than the tree's,
        or if a bound is infinite.
        """
        teacher: Any = self.teacher
        if not same_sums(self.budgets, teacher._own_budgets()):
            return None
        # A teacher that was solved in a known model has exact costs, and so has no intervals.
        intervals = getattr(teacher, "cost_intervals", None)
        highs = np.array(intervals)[:, 1] if intervals else teacher.costs
        return highs if np.isfinite(highs).all() else None

    @cached_property
    def _has_teachers_log(self) -> bool:
        teacher = self.teacher
        return isinstance(teacher, Fit) and teacher._fingerprint == fingerprint(self.source.log)

    @property
    def _length(self) -> float:
        """The mean length of the log's episodes."""
        return self.source.log.rows / self.source.log.starts.sum()

    @cached_property
    def _rows(self) -> Ints:
        """The states in which the log has a decision, or a sample of them if there are too many."""
        states = self.source.log.state
        rows = np.unique(states)
        if len(rows) > _MOST_ROWS:
            rows = np.unique(np.random.default_rng(0).choice(states, _MOST_ROWS))
        return rows

    @cached_property
    def _all_states(self) -> Demonstrations:
        log = self.source.log
        visits = np.bincount(log.state)[self._rows]
        columns = log.states.seen.at(self._rows)
        return self._demonstrations(lambda reader: reader.read_log(columns), visits / visits.sum())

    @cached_property
    def _costs(self) -> Floats:
        """(budgets, states, tree's actions) The cost of one step, in each budget's own units.

        Each step's cost is multiplied by the (possibly discounted) number of steps that the budget
        sums over.

        An action that the log lacks is assumed to cost as much as the state's most costly action.
        """
        log = self.source.log
        observed = iter(log.costs)
        columns = action_columns(self.domain.spaces.axes.actions, self.source.axes)
        costs = np.zeros((len(self.budgets), len(self._rows), len(columns)))
        for i, table in enumerate(Costs(self.budgets, self.source.axes).tables(self._rows)):
            if table is None:
                table = _mean_by_pair(log, next(observed))[self._rows]
            table = np.where(columns == ABSENT, table.max(axis=1, keepdims=True), table[:, columns])
            costs[i] = table * self.criterion.of_cost(self.budgets[i].per).total_weight(
                self._length
            )
        return costs


def _mean_by_pair(log: Log, values: Floats) -> Floats:
    """Return the (S, A) means of the logged ``values`` for each state and action.

    A state-action pair that is not in the log gets the mean of its action over all states.
    """
    shape = len(log.states), len(log.actions)
    pairs = log.state.astype(np.int64) * shape[1] + log.action
    counts = np.bincount(pairs, minlength=shape[0] * shape[1]).reshape(shape)
    sums = np.bincount(pairs, values, counts.size).reshape(shape)
    by_action = sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    return np.where(counts, sums / np.maximum(counts, 1), by_action)


def regrets(demos: Demonstrations) -> Floats:
    """Return the (n, A) regret of each action according to the teacher's Q.

    An action that the teacher may not take gets the state's largest regret, or the mean of the
    largest regrets over all states if that is higher.
    """
    allowed = demos.supported > 0
    q = np.maximum(demos.q, -1e30)
    losses = q.max(axis=1, where=allowed, initial=-1e30, keepdims=True) - q
    worst = losses.max(axis=1, where=allowed, initial=0.0, keepdims=True)
    return np.where(allowed, losses, np.maximum(worst, demos.weights @ worst / demos.weights.sum()))
