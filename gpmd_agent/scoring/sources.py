"""Where a policy is scored. Here are the interface and the known model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpmd_agent.policies.policy import Policy, TablePolicy
from gpmd_agent.policies.reader import Observations, Reader
from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.costs import Costs
from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.problems.matching import places_among
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.scoring.actors import Actor, FunctionActor, PolicyActor, SB3Actor
from gpmd_agent.scoring.result import Evaluation
from gpmd_envs.files.canonical import Lookup
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.models.graph import closed_classes, visited_states
from gpmd_envs.numerics.arrays import Floats

# A function is called this often in all, to tell whether it draws at random.
_CALLS = 1000
# It is called at least this often in each state.
_FEWEST_CALLS = 2


class EndlessEpisode(ValueError):
    """Under some policy an episode may never end, so it has no undiscounted return."""


class Source(ABC):
    """A model, an environment, a simulator or a log.

    Attributes:
        axes: The labels that a policy's are matched with, or None if there are none.
    """

    axes: Axes | None

    def evaluate(
        self, actors: Sequence[Actor], criterion: Criterion, budgets: Sequence[Budget]
    ) -> Evaluation:
        """The first actor's value and costs, and its gain over the second if there is one.

        The reward is summed by ``criterion``. Budgets that are summed otherwise take further runs.
        """
        for actor in actors:
            actor.enter(self.axes)
        if actors[0].horizon and any(budget.per in ("step", "time") for budget in budgets):
            raise ValueError(
                'a plan for a horizon has no long run, so a budget per="step" cannot be measured '
                'here; the plan\'s own costs have its mean, or give the budget per="episode"'
            )
        groups: dict[Criterion, list[int]] = {criterion: []}
        for i, budget in enumerate(budgets):
            groups.setdefault(criterion.of_cost(budget.per), []).append(i)
        costs = np.zeros(len(budgets))
        intervals = [(0.0, 0.0)] * len(budgets)
        results = []
        for own, places in groups.items():
            scored = actors if own == criterion else actors[:1]
            results.append(self.score(scored, own, [budgets[i] for i in places]))
            costs[places] = results[-1].costs
            for i, interval in zip(places, results[-1].cost_intervals, strict=True):
                intervals[i] = interval
        return replace(results[0], costs=costs, cost_intervals=intervals)

    @abstractmethod
    def score(
        self, actors: Sequence[Actor], criterion: Criterion, budgets: Sequence[Budget]
    ) -> Evaluation:
        """As ``evaluate``, with every cost summed by ``criterion`` too."""


class ModelSource(Source):
    """A known model, in which values are exact.

    Attributes:
        rows: The states that are not terminal.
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
        tables = [mdp.rewards]
        for costs in Costs(budgets, self.axes).tables(self.rows):
            if costs is None:
                raise ValueError(
                    "a model has no info to read a cost from; give the cost as a table"
                )
            tables.append(np.zeros(mdp.shape))
            tables[-1][self.rows] = costs
        scores = []
        for actor in actors:
            policies = [self.table(actor, t) for t in range(actor.horizon or 1)]
            scores.append(np.array([[criterion.exact_value(mdp, policies, x) for x in tables]]))
            if self._misses_its_goal(policies[-1], criterion):
                scores[-1][0, 0] = -np.inf
            elif not np.isfinite(scores[-1]).all():
                raise EndlessEpisode(
                    "under this policy an episode may never end, so it has no return; give gamma, "
                    "max_steps or average=True"
                )
        return Evaluation.of_samples(scores, f"the exact {criterion} in the model")

    def observations(self, reader: Reader) -> Observations:
        """The states in ``rows``, with their available actions as masks."""
        labels = self.axes.observations_at(self.rows.tolist())
        return reader.read_each(labels, self.mdp.available[self.rows])

    def table(self, actor: Actor, t: int = 0) -> Floats:
        """(S, A) What ``actor`` does after ``t`` decisions, in the model's rows and columns."""
        table = self.mdp.uniform_policy()
        actor.enter(self.axes)
        actor.refuse_memory("a model", "evaluate it in TabularEnv(model) instead")
        if not isinstance(actor, PolicyActor):
            mixed = self._given_probabilities(actor) if isinstance(actor, FunctionActor) else None
            table[self.rows] = (
                np.eye(self.mdp.n_actions)[self._choices(actor)] if mixed is None else mixed
            )
        elif actor.reader.matching.same and not actor.deterministic and self._fits(actor.policy(t)):
            table[self.rows] = actor.policy(t).as_table().probabilities[self.rows]
        else:
            own = actor.distribution(self.observations(actor.reader), t)
            table[self.rows] = actor.reader.matching.in_source_columns(own)
        return table

    def _misses_its_goal(self, policy: Floats, criterion: Criterion) -> bool:
        """Whether an episode may never end, in a model where that has an infinite cost."""
        mdp = self.mdp
        if not (mdp.must_end and criterion.by_episode) or criterion.max_steps:
            return False
        endless = (closed_classes(mdp.dynamics, policy) >= 0) & ~mdp.terminal
        return bool(endless[visited_states(mdp.dynamics, policy, mdp.initial > 0)].any())

    def _fits(self, policy: Policy) -> bool:
        """Whether it has a row for each state, and takes only the available actions."""
        if not isinstance(policy, TablePolicy) or type(policy.problem) is not TabularProblem:
            return False
        return not policy.probabilities[~self.mdp.available].any()

    def _given_probabilities(self, actor: FunctionActor) -> Floats | None:
        """Those in each state, if the function answers with such."""
        mdp = self.mdp
        mixed = actor.distributions([actor.function(mdp.states[s]) for s in self.rows.tolist()])
        if mixed is None:
            return None
        actions, p = mixed
        table = np.zeros((len(p), mdp.n_actions + 1))  # The last column is for ``ABSENT``.
        np.add.at(table.T, places_among(actions, mdp.actions), p.T)
        wrong = (table[:, :-1] * ~mdp.available[self.rows]).any(axis=1) | (table[:, -1] > 0)
        if wrong.any():
            raise ValueError(
                "the policy gives a probability to an action that is not available in state "
                f"{mdp.states[self.rows[wrong.argmax()]]!r}"
            )
        return table[:, :-1]

    def _choices(self, actor: Actor) -> list[int]:
        """Each state's action. Stable-Baselines3's models know positions, and functions labels."""
        mdp = self.mdp
        by_position = isinstance(actor, SB3Actor)
        lookup = Lookup(range(mdp.n_actions) if by_position else mdp.actions)
        calls = max(_CALLS // len(self.rows), _FEWEST_CALLS)
        choices = []
        for s in self.rows.tolist():
            observation = np.int64(s) if by_position else mdp.states[s]
            actions = [actor.act(observation, mdp.available[s], 0) for _ in range(calls)]
            actor.refuse_memory("a model", "evaluate it in TabularEnv(model) instead")
            column, *others = set(map(lookup.find, actions))
            if others:
                raise ValueError(
                    f"the policy acts at random in state {mdp.states[s]!r}, so its value cannot be "
                    "worked out; evaluate it in TabularEnv(model) instead"
                )
            if column is None or not mdp.available[s, column]:
                raise ValueError(
                    f"the policy's action {actions[0]!r} is not available in state "
                    f"{mdp.states[s]!r}"
                )
            choices.append(column)
        return choices
