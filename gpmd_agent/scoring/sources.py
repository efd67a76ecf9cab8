"""The ``Source`` interface for scoring a policy, and its implementation for a known model."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gpmd_agent.actors.base import Actor, Query, Stage
from gpmd_agent.policies.policy import Policy, TablePolicy
from gpmd_agent.policies.reader import Observations, Reader
from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.costs import Costs
from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_agent.readers.label_index import LabelActions
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.runs.exact import judged_in_model, misses_its_goal
from gpmd_agent.runs.judging import with_status
from gpmd_envs.files.canonical import Lookup, as_label
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.spaces.batches import Values


class EndlessEpisode(ValueError):
    """Under some policy an episode may never end, so it has no undiscounted return."""


class Source(ABC):
    """Something on which policies are evaluated: a model, an environment, a simulator or a log.

    Attributes:
        axes: The state and action labels to which a policy's labels are matched, or None if the
            source has no labels.
        plays_runs: Whether the estimates come from simulated runs. Only then are a baseline's costs
            measured too.
    """

    axes: Axes | None
    plays_runs = False

    @property
    def stage(self) -> Stage:
        return Stage(self.axes)

    def evaluate(
        self, actors: Sequence[Actor], criterion: Criterion, budgets: Sequence[Budget]
    ) -> Evaluation:
        """Return the first actor's value and costs, and its gain over the second if there is one.

        The actors are the policy to evaluate and, optionally, a baseline to compare it with.

        ``criterion`` says how the reward is summed, such as with a discount or as a long-run
        average. If a budget's cost is summed in another way, it is measured by a separate call to
        ``score``.
        """
        for actor in actors:
            actor.enter(self.stage)
        if actors[0].horizon and any(budget.per in ("step", "time") for budget in budgets):
            raise ValueError(
                'a plan for a horizon has no long run, so a budget per="step" cannot be measured '
                "here; read the mean cost per step from the solution's costs, or give the budget "
                'per="episode"'
            )
        groups: dict[Criterion, list[int]] = {criterion: []}
        for i, budget in enumerate(budgets):
            groups.setdefault(criterion.of_cost(budget.per), []).append(i)
        results = []
        for own, places in groups.items():
            scored = actors if own == criterion or self.plays_runs else actors[:1]
            results.append(self.score(scored, own, [budgets[i] for i in places]))
        order = np.argsort([i for places in groups.values() for i in places])

        def by_budget(parts: Iterable[Any]) -> list[Any]:
            entries = [entry for part in parts for entry in part]
            return [entries[i] for i in order]

        found = replace(
            results[0],
            costs=np.array(by_budget(x.costs for x in results)),
            cost_intervals=by_budget(x.cost_intervals for x in results),
        )
        if found.baseline_costs is not None:
            found = replace(
                found,
                baseline_costs=np.array(by_budget(x.baseline_costs for x in results)),
                baseline_cost_intervals=by_budget(x.baseline_cost_intervals for x in results),
            )
        return with_status(found, budgets)

    @abstractmethod
    def score(
        self, actors: Sequence[Actor], criterion: Criterion, budgets: Sequence[Budget]
    ) -> Evaluation:
        """Do what ``evaluate`` does, but sum every cost by ``criterion``, like the reward."""


class ModelSource(Source):
    """A known model, in which values are exact.

    Attributes:
        rows: The indices of the states that are not terminal.
    """

    axes: Axes

    def __init__(self, mdp: TabularMDP) -> None:
        self.mdp = mdp
        self.axes = Axes(mdp.states, mdp.actions)
        self.rows = np.flatnonzero(~mdp.terminal)

    def score(
        self, actors: Sequence[Actor], criterion: Criterion, budgets: Sequence[Budget]
    ) -> Evaluation:
        mdp = self.mdp
        tables = []
        for costs in Costs(budgets, self.axes).tables(self.rows):
            if costs is None:
                raise ValueError(
                    "a model has no info dict to read a cost from; give the cost as a table of "
                    "states and actions"
                )
            tables.append(np.zeros(mdp.shape))
            tables[-1][self.rows] = costs
        policies = [[self.table(actor, t) for t in range(actor.horizon or 1)] for actor in actors]
        criteria = [criterion] * (1 + len(budgets))
        found = judged_in_model(mdp, criteria, tables, *policies)
        is_finite = np.isfinite([found.value, found.gain or 0.0, *found.costs]).all()
        if not (is_finite or any(misses_its_goal(mdp, criterion, each) for each in policies)):
            raise EndlessEpisode(
                "under this policy an episode may never end, so it has no return; give gamma, "
                "max_steps or average=True"
            )
        return found

    def observations(self, reader: Reader) -> Observations:
        """Return the non-terminal states as a policy's inputs, with their action masks."""
        labels = self.axes.observations_at(self.rows.tolist())
        return reader.read_each(labels, self.mdp.available[self.rows])

    def table(self, actor: Actor, t: int = 0) -> Floats:
        """Return the actor's (S, A) action probabilities at step ``t``, in the model's order."""
        actor.enter(self.stage)
        rows = actor.distribution(_ModelQuery(self), t)
        if actor.draws_at_random:
            state = self.mdp.states[self.rows[rows.max(axis=1).argmin()]]
            raise ValueError(
                f"{actor.whose} action is drawn at random in state {state!r}, so its value cannot "
                "be computed exactly; return the probabilities, or evaluate it in TabularEnv(model)"
            )
        table = self.mdp.uniform_policy()
        actions = LabelActions(self.mdp.actions)
        table[self.rows] = actions.nearest_allowed(rows, self.mdp.available[self.rows])
        return table


class _ModelQuery(Query):
    """Asks a policy for its actions in a model's non-terminal states.

    If the policy is a user's function, it takes and returns the labels of states and actions. If it
    is a Stable-Baselines3 model, it takes and returns their indices.
    """

    name = "a model"
    remedy_for_memory = "evaluate it in TabularEnv(model) instead"

    def __init__(self, source: ModelSource) -> None:
        self.source = source
        self.mdp = source.mdp
        self.masks = source.mdp.available[source.rows]

    @cached_property
    def observations(self) -> Sequence[Any]:  # type: ignore[override]
        return self.source.axes.observations_at(self.source.rows.tolist())

    def batch(self) -> Values:
        return self.source.rows

    def read(self, reader: Reader) -> Observations:
        return self.source.observations(reader)

    def rows_in(self, policy: Policy, reader: Reader) -> Floats | None:
        """Return a tabular policy's probabilities in the non-terminal states, without querying it.

        The result is None unless the policy has the model's states and actions in the same order,
        and takes only available actions.
        """
        if not (isinstance(policy, TablePolicy) and type(policy.problem) is TabularProblem):
            return None
        fits = reader.matching.same and not policy.probabilities[~self.mdp.available].any()
        return policy.probabilities[self.source.rows] if fits else None

    def rows_for(self, actions: Sequence[Any], whose: str) -> Floats:
        return self._rows(actions, self.mdp.actions, whose)

    def rows_for_predicted(self, actions: Values, whose: str) -> Floats:
        return self._rows(actions, range(self.mdp.n_actions), whose)

    def _rows(self, actions: Sequence[object], known: Sequence[Hashable], whose: str) -> Floats:
        lookup = Lookup(known)
        rows = np.zeros((len(actions), len(known)))
        for row, action in enumerate(actions):
            column = lookup.find(action)
            if column is None:
                raise ValueError(
                    f"{whose} action {as_label(action)!r} is not available in the model, whose "
                    f"actions are {known!r:.200}"
                )
            rows[row, column] = 1.0
        return rows
