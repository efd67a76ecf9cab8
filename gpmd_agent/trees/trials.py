"""Trials of a tree in a source: what it earns, and what the teacher does where it goes."""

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
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.simulation.simulator import is_simulator

# The most states of a log or a model that a tree is fitted on.
_MOST_ROWS = 50_000
# With fewer runs of a simulator at a time, a step's overhead takes most of the time.
_BATCH = 100
# The length of the search's runs for the long-run average.
_AVERAGED_STEPS = 500


class Demonstrations(NamedTuple):
    """States, with the teacher's view of each."""

    x: Floats  # (n, features)
    weights: Floats  # (n,)
    q: Floats  # (n, A)
    p: Floats  # (n, A)
    supported: Floats  # (n, A) The teacher's caps, which for a log also rule out the unknown.
    upper: Floats  # (n, A) The tree's caps.

    @classmethod
    def joined(cls, parts: Sequence["Demonstrations"]) -> "Demonstrations":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Trials(ABC):
    """Tries policies in one source.

    Args:
        teacher: The policy that is distilled.
        domain: That of its trees.
        source: Where they are tried.
        criterion: How the reward is summed.
        budgets: Those that a tree should keep.

    Attributes:
        sampled: Whether a trial's result is noisy, and costs steps.
        steps: Those sampled so far.
        fewest: A trial of fewer steps than this is no quicker.
        leaf_price: The share of a single leaf's loss that each further one must save.
        label_price: As for ``Bins``. The default only breaks ties.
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

    @staticmethod
    def kind_for(source: Source) -> "type[Trials]":
        if isinstance(source, ModelSource):
            return _ModelTrials
        return _LogTrials if isinstance(source, LogSource) else _PlayedTrials

    @abstractmethod
    def trial(self, actor: Actor, steps: float, seed: int) -> tuple[Evaluation, Demonstrations]:
        """Try a policy on about so many ``steps``. The same ``seed`` gives the same draws."""

    def _demonstrations(
        self, read: Callable[[Reader], Observations], weights: Floats
    ) -> Demonstrations:
        """At some of the source's states, which ``read`` gives to the tree and to the teacher."""
        domain = self.domain
        reader = Reader(domain.spaces, self.source.axes)
        for_tree = read(reader)
        x, upper = domain.encoded(for_tree)
        masks = reader.masks(for_tree)
        if masks is not None:
            # Listed states have their model's masks among their rules.
            allowed = upper if isinstance(domain, ListDomain) else 1
            domain.masked |= bool((allowed > masks).any())
            upper = np.minimum(upper, masks)
        policy = self.teacher._current_policy()
        for_teacher = read(Reader(policy.problem.spaces, self.source.axes))
        p, _, supported = policy.distribution(for_teacher)
        q = policy.action_values(for_teacher)
        return Demonstrations(x, weights, q, p, supported, upper)


class _ModelTrials(Trials):
    """The value is exact, and each state has the weight of its visits."""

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
            result = exactly(-np.inf, np.zeros(len(self.budgets)), "")
        # Every state counts a little, so that the tree keeps to its rules where it does not go.
        weights = visits / visits.sum() + 1e-4 / len(visits)
        kept = np.sort(np.argsort(-weights)[:_MOST_ROWS])
        weighted = self._all_states._replace(weights=weights)
        return result, Demonstrations(*(each[kept] for each in weighted))


class _PlayedTrials(Trials):
    """Runs in an environment, or a simulator's batches."""

    source: PlayedSource
    sampled = True
    _length = 0.0  # The steps that one run of the teacher takes, once it has played.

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
            if recorder.steps < steps / 2:  # The runs are far shorter than they might have been.
                self.steps = recorder.steps
                return self.trial(actor, steps, seed)
        self.steps += max(recorder.steps, int(steps / 4))
        values, masks = zip(*recorder.seen, strict=True)
        weights = np.full(len(values), 1 / len(values))
        return result, self._demonstrations(lambda reader: reader.read_each(values, masks), weights)


class _LogTrials(Trials):
    """A tree's gain over the teacher is estimated from the teacher's Q in the logged states."""

    source: LogSource
    # That Q has errors, and they are all that the last few leaves and labels would fit.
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
            gain += teacher.shadow_prices @ (spent - teachers)  # Its Q has those taken off.
        spent += self._margins(p, teachers)
        value = gain + getattr(teacher, "value", 0.0)
        return exactly(value, spent, ""), demos

    def _margins(self, p: Floats, teachers: Floats) -> Floats:
        """By how much each cost of the policy ``p`` may be higher than in the logged states.

        Those are a sample. And if the teacher was found under the budgets, the tree is taken to
        come to the same states, and to be as uncertain. ``teachers`` are its costs in this log.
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
        """The most that the teacher may spend, if it was found under these very budgets."""
        teacher: Any = self.teacher
        if not same_sums(self.budgets, teacher._own_budgets()):
            return None
        intervals = getattr(teacher, "cost_intervals", None)  # A solution's costs are exact.
        highs = np.array(intervals)[:, 1] if intervals else teacher.costs
        return highs if np.isfinite(highs).all() else None

    @cached_property
    def _has_teachers_log(self) -> bool:
        teacher = self.teacher
        return isinstance(teacher, Fit) and teacher._fingerprint == fingerprint(self.source.log)

    @property
    def _length(self) -> float:
        """The mean of the log's episodes."""
        return self.source.log.rows / self.source.log.starts.sum()

    @cached_property
    def _rows(self) -> Ints:
        """The states that the log acts in, or a sample of them."""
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
        """(budgets, states, the tree's actions) A step's cost, times the steps that a budget sums.

        An action that the log lacks is taken to be as costly as any.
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
    """(S, A) The mean of a column. A pair that is not logged gets the mean of its action."""
    shape = len(log.states), len(log.actions)
    pairs = log.state.astype(np.int64) * shape[1] + log.action
    counts = np.bincount(pairs, minlength=shape[0] * shape[1]).reshape(shape)
    sums = np.bincount(pairs, values, counts.size).reshape(shape)
    by_action = sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    return np.where(counts, sums / np.maximum(counts, 1), by_action)


def regrets(demos: Demonstrations) -> Floats:
    """What each action loses by the teacher's Q. One that it may not take is as bad as any."""
    allowed = demos.supported > 0
    q = np.maximum(demos.q, -1e30)
    losses = q.max(axis=1, where=allowed, initial=-1e30, keepdims=True) - q
    worst = losses.max(axis=1, where=allowed, initial=0.0, keepdims=True)
    return np.where(allowed, losses, np.maximum(worst, demos.weights @ worst / demos.weights.sum()))
