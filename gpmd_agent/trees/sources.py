"""Where a tree is tried: a model, an environment, a simulator or a log.

Each says what a policy earns there, which states it comes to, and what the teacher does in those.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gpmd_agent.constraints.summation import Summation
from gpmd_agent.logs.cross_fitting import cost_tables, pieces
from gpmd_agent.logs.fitted import NetworkFit
from gpmd_agent.policies.policy import OraclePolicy, Policy, TablePolicy
from gpmd_agent.problems.features import Batch
from gpmd_agent.problems.rows import RowProblem
from gpmd_agent.scoring.actors import Actor
from gpmd_agent.scoring.criterion import Criterion
from gpmd_agent.scoring.evaluating import with_costs
from gpmd_agent.scoring.exact import exact_evaluation, exact_table
from gpmd_agent.scoring.result import Evaluation
from gpmd_agent.scoring.sampled import in_environment, in_simulator
from gpmd_agent.trees.actors import Recorder
from gpmd_agent.trees.policy import Domain, ListDomain, RowDomain
from gpmd_envs.files.log_table import Log
from gpmd_envs.files.states import observations
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.play.adapters import Observation
from gpmd_envs.play.wrappers import time_limit
from gpmd_envs.simulation.simulator import is_simulator

_MOST_ROWS = 50_000  # Of a log or a model.
_BATCH = 100  # Runs of a simulator, below which a step's overhead takes most of the time.


class Demonstrations(NamedTuple):
    """States, with the teacher's view of each."""

    x: Floats  # (n, features)
    weights: Floats  # (n,)
    q: Floats  # (n, A)
    p: Floats  # (n, A)
    supported: Floats  # (n, A) The teacher's caps, which for a log also rule out the unknown.
    upper: Floats  # (n, A) The tree's caps.
    observations: Any  # (n,) As ``action_probabilities`` takes them.

    @classmethod
    def joined(cls, parts: Sequence["Demonstrations"]) -> "Demonstrations":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Source(ABC):
    """``steps`` counts those that were sampled. A trial of under ``fewest`` is no quicker."""

    sampled, steps, fewest = False, 0, 0.0
    leaf_price = 0.0  # The share of a single leaf's loss that each further one must save.
    label_price = 1e-10  # As for ``Bins``. This much only breaks ties.

    def __init__(self, teacher: Any, domain: Domain, criterion: Criterion) -> None:
        self.teacher, self.domain, self.criterion = teacher, domain, criterion

    @abstractmethod
    def trial(self, actor: Actor, steps: float, seed: int) -> tuple[Evaluation, Demonstrations]:
        """Try a policy on about so many ``steps``. The same ``seed`` gives the same draws."""

    def demos(self, seen: Sequence[Observation], weights: Floats) -> Demonstrations:
        """At observations in the teacher's own spaces."""
        domain, policy = self.domain, self.teacher._current_policy()
        index = domain.spaces.observations
        if isinstance(domain, ListDomain):
            rows = np.array([index.number(key) for key, _ in seen])
            x, upper = domain.matrix[rows], domain.problem.oracle.upper[rows]
        else:
            inputs, oracle = domain.problem.batch(seen)  # type: ignore[attr-defined]
            x = inputs if isinstance(domain, RowDomain) else domain.features_of(inputs)  # type: ignore[attr-defined]
            upper = oracle.upper
        own = policy.problem.spaces.observations
        values = [index.value_of(key) if hasattr(index, "value_of") else key for key, _ in seen]
        asked = [(own.key(value), mask) for value, (_, mask) in zip(values, seen, strict=True)]
        q, p, caps = _teacher_at(policy, asked)
        masks = np.array([np.frombuffer(m, bool) if m else caps[0] * 0 + 1 for _, m in seen])
        # Listed states have their model's masks among their rules.
        domain.masked |= bool(((upper if isinstance(domain, ListDomain) else 1) > masks).any())
        upper = np.minimum(upper, masks)
        return Demonstrations(
            x, weights, q, p, caps, upper, np.fromiter(values, object, len(values))
        )


def _teacher_at(policy: Policy, seen: Sequence[Observation]) -> tuple[Floats, Floats, Floats]:
    """Its Q, its probabilities and its caps. Where a table has no Q, the probabilities stand in."""
    if isinstance(policy, OraclePolicy):
        return _network_at(policy, policy.problem.batch(seen))
    assert isinstance(policy, TablePolicy)
    found, problem = policy.distributions(seen), policy.problem
    p, caps = np.array([x.p for x in found]), np.array([x.upper for x in found])
    rows, number = getattr(problem, "rows", None), problem.spaces.observations.number
    places = np.array([number(key) if rows is None else rows.get(key, -1) for key, _ in seen])
    known = (places >= 0) & (places < len(policy.q))
    return np.where(known[:, None], policy.q.take(places, 0, mode="clip"), 0 * p), p, caps


def _network_at(policy: OraclePolicy, batch: Batch) -> tuple[Floats, Floats, Floats]:
    q = policy.q(batch.inputs)
    return q, policy.at(batch, q).policy, batch.oracle.upper


class ModelSource(Source):
    def __init__(self, teacher: Any, domain: Domain, criterion: Criterion, mdp: TabularMDP) -> None:
        super().__init__(teacher, domain, criterion)
        self.mdp, self.rows = mdp, np.flatnonzero(~mdp.terminal)
        spaces, unmasked = domain.spaces, mdp.available.all()
        by_position = spaces.labels is not None and spaces.observations.space is not None
        labels = self.rows.tolist() if by_position else [mdp.states[s] for s in self.rows.tolist()]
        masks = (
            mdp.available[self.rows]
            if not unmasked and mdp.n_actions == len(spaces.actions)
            else None
        )
        seen = [
            (spaces.observations.key(label), None if masks is None else masks[i].tobytes())
            for i, label in enumerate(labels)
        ]
        self._all = self.demos(seen, np.ones(len(seen)))

    def trial(self, actor: Actor, steps: float, seed: int) -> tuple[Evaluation, Demonstrations]:
        policy, gamma = exact_table(actor, self.mdp, 0), min(self.criterion.gamma, 0.999)
        visits = Summation(gamma).visits(self.mdp, policy)[self.rows]
        try:
            result = with_costs(
                lambda x, y: exact_evaluation(self.mdp, x, y), [actor], self.criterion
            )
        except ValueError:  # An episode may never end.
            costs = np.zeros(len(self.criterion.budgets))
            result = Evaluation.of_samples([np.append(-np.inf, costs)[None]], "")
        # Every state counts a little, so that the tree keeps to its rules where it does not go.
        weights = visits / visits.sum() + 1e-4 / len(visits)
        kept = np.sort(np.argsort(-weights)[:_MOST_ROWS])
        return result, Demonstrations(*(each[kept] for each in self._all._replace(weights=weights)))


class PlayedSource(Source):
    """An environment, or a simulator's batches."""

    sampled = True

    def __init__(self, teacher: Any, domain: Domain, criterion: Criterion, env: gym.Env) -> None:
        super().__init__(teacher, domain, criterion)
        self.env, self.batched = env, is_simulator(env)
        self.longest = criterion.steps(time_limit(env, np.inf))
        self._length = float(self.longest)  # Of the teacher's runs, once those have been played.

    def trial(self, actor: Actor, steps: float, seed: int) -> tuple[Evaluation, Demonstrations]:
        recorder, runs = (
            Recorder(actor, self.domain.spaces, seed),
            max(round(steps / self._length), 2),
        )

        def score(actors: list[Actor], criterion: Criterion) -> Evaluation:
            longest = criterion.steps(time_limit(self.env, np.inf))
            if criterion.average:
                criterion = replace(criterion, max_steps=(longest := self.longest))
            setting = actors[0], self.env, criterion, longest, runs, seed
            with actor.acting():
                played = in_simulator(*setting) if self.batched else in_environment(*setting, True)
            return Evaluation.of_samples([played.scores], "")

        result = with_costs(score, [recorder], self.criterion)
        if not self.steps:
            self._length = recorder.steps / runs
            self.fewest = _BATCH * self._length * self.batched
            if recorder.steps < steps / 2:  # The runs are far shorter than they might have been.
                self.steps = recorder.steps
                return self.trial(actor, steps, seed)
        self.steps += max(recorder.steps, int(steps / 4))
        seen = recorder.sample()
        return result, self.demos(seen, np.full(len(seen), 1 / len(seen)))


class LogSource(Source):
    """A tree's gain over the teacher is estimated from the teacher's Q in the logged states."""

    # That Q has errors, and they are all that the last few leaves and labels would fit.
    leaf_price, label_price = 0.01, 0.05

    def __init__(self, teacher: Any, domain: Domain, criterion: Criterion, log: Log) -> None:
        super().__init__(teacher, domain, criterion)
        visits = np.bincount(log.state).astype(float)
        rows = np.flatnonzero(visits)
        if len(rows) > _MOST_ROWS:
            rows = np.unique(np.random.default_rng(0).choice(log.state, _MOST_ROWS))
        self.length, index = log.rows / log.starts.sum(), domain.spaces.observations
        columns, policy = log.states.seen.at(rows), teacher._current_policy()
        weights, values = visits[rows] / visits[rows].sum(), observations(columns)
        self._costs = _step_costs(log, criterion, domain.spaces.axes.actions)[:, rows]
        if isinstance(domain, RowDomain) and (len(columns) > 1 or len(index.names) > 1):
            columns = index.columns(columns)[0]
            values = [
                dict(zip(columns, x, strict=True)) for x in zip(*columns.values(), strict=True)
            ]
        if isinstance(domain, RowDomain) and isinstance(policy.problem, RowProblem):
            columns = dict(zip(index.names, columns.values(), strict=True))
            x, oracle = domain.problem.batch_of(columns)
            parts = ({k: cells[some] for k, cells in columns.items()} for some in pieces(len(x)))
            labelled = zip(
                *(_network_at(policy, policy.problem.batch_of(x)) for x in parts), strict=True
            )
            q, p, caps = map(np.concatenate, labelled)
            self._all = Demonstrations(
                x, weights, q, p, caps, oracle.upper, np.fromiter(values, object)
            )
        else:
            shape = getattr(index.space, "shape", None)
            seen = [(index.key(np.reshape(x, shape) if shape else x), None) for x in values]
            self._all = self.demos(seen, weights)

    def trial(self, actor: Actor, steps: float, seed: int) -> tuple[Evaluation, Demonstrations]:
        demos = self._all
        p = actor.at_features(demos) if hasattr(actor, "at_features") else demos.p
        gain = self.length * demos.weights @ ((demos.p - p) * regrets(demos)).sum(axis=1)
        spent, own = (np.einsum("bsa,sa,s->b", self._costs, x, demos.weights) for x in (p, demos.p))
        if isinstance(self.teacher, NetworkFit) and len(self.teacher.costs) == len(own):
            gain += self.teacher.shadow_prices @ (spent - own)  # Its Q has those taken off.
        # The tree is taken to come to the teacher's states, and to need the same margin.
        known = getattr(self.teacher, "cost_intervals", None) or ()
        if len(known) == len(own) > 0 and np.isfinite(known).all():
            spent += np.array(known)[:, 1] - own
        value = gain + getattr(self.teacher, "value", 0.0)
        return Evaluation.of_samples([np.append(value, spent)[None]], ""), demos


def _step_costs(log: Log, criterion: Criterion, actions: Sequence[Any]) -> Floats:
    """(budgets, states, ``actions``) A step's cost, times the steps that the budget sums.

    A column's is its mean in that state and action, or where that pair is not logged, the action's.
    """
    shape, budgets = (len(log.states), len(log.actions)), criterion.budgets
    columns = iter(log.costs)
    pairs, costs = log.state * shape[1] + log.action, np.zeros((len(budgets), *shape))
    for i, table in enumerate(cost_tables(log, budgets)):
        if table is None:
            counts, sums = (
                np.bincount(pairs, x, np.prod(shape)).reshape(shape) for x in (None, next(columns))
            )
            usual = sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
            table = np.where(counts, sums / np.maximum(counts, 1), usual)
        per, length = budgets[i].per, log.rows / log.starts.sum()
        if per is None and criterion.gamma < 1:
            length = (1 - criterion.gamma**length) / (1 - criterion.gamma)
        costs[i] = table * (1.0 if per == "step" or (per is None and criterion.average) else length)
    places = {action: i for i, action in enumerate(log.actions)}
    return costs[..., [places.get(action, 0) for action in actions]]


def regrets(demos: Demonstrations) -> Floats:
    """What each action loses by the teacher's Q. One that it may not take is as bad as any."""
    allowed = demos.supported > 0
    q = np.maximum(demos.q, -1e30)
    losses = q.max(axis=1, where=allowed, initial=-1e30, keepdims=True) - q
    worst = losses.max(axis=1, where=allowed, initial=0.0, keepdims=True)
    return np.where(allowed, losses, np.maximum(worst, demos.weights @ worst / demos.weights.sum()))
