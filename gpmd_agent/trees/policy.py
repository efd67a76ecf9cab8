"""A tree as a policy: the leaf's distribution, projected onto the hard rules at the observation.

A ``Domain`` is what the tree shares with its teacher: how observations are read, and the rules.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.planning.solution import prediction_problem
from gpmd_agent.policies.policy import OraclePolicy, Policy, TablePolicy
from gpmd_agent.problems.features import Batch, FeatureProblem, NetworkProblem
from gpmd_agent.problems.lazy_rules import LazyRules
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.rows import RowProblem
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.regularizers import Bounds, Regularizer
from gpmd_agent.regularizers.base import functions_in
from gpmd_agent.regularizers.saved import described_regularizer, require_rules, restored_regularizer
from gpmd_agent.regularizers.tables import rows_of
from gpmd_agent.trees.features import (
    Feature,
    features_of_space,
    matrix_of_columns,
    matrix_of_labels,
)
from gpmd_agent.trees.nodes import Node, Scorecard, Test, decisions
from gpmd_envs.files.features import Layout
from gpmd_envs.files.states import Columns, observations
from gpmd_envs.files.values import as_seen
from gpmd_envs.numerics.arrays import Bools, Floats, State
from gpmd_envs.play.labels import LabelIndex, LogStates
from gpmd_envs.play.rows import RowIndex


@dataclass(frozen=True, eq=False)
class TreePolicy(OraclePolicy):
    root: Node
    columns_of: Callable[[Any], Floats]  # From a batch's inputs.

    def solved(self, batch: Batch, tolerance: float, q: Floats | None = None) -> Choice:
        p, scores = decisions(self.root, self.columns_of(batch.inputs))
        return Choice(within_rules(batch.oracle, p, scores), np.zeros(len(p)), 0.0, 0)


def within_rules(oracle: Any, p: Floats, scores: Floats) -> Floats:
    """Mass that the rules take from a leaf's actions goes to the next best by ``scores``."""
    broken = ((p < oracle.lower) | (p > oracle.upper)).any(axis=1)
    if not broken.any():
        return p
    # Where the leaf has one action, the rest go strictly by rank.
    ranked = oracle.greedy(np.where(p > 0, scores.max() + 1 + p, scores))
    mixed = oracle.project(p, scores) if (p.max(axis=1) < 1).any() else ranked
    return np.where(broken[:, None], np.where(p.max(axis=1, keepdims=True) < 1, mixed, ranked), p)


class Domain(ABC):
    """``settings`` are plain data, which with the ``regularizer`` make it anew.

    Attributes:
        masked: Whether observations come with masks that forbid more than the rules do.
        scorecard: If there is one, its points are a further column after the ``features``.
    """

    def __init__(
        self, features: list[Feature], settings: State, regularizer: Regularizer | None
    ) -> None:
        self.features, self.settings, self.regularizer = features, settings, regularizer
        self.masked = False
        self.scorecard: Scorecard | None = None

    @property
    def columns(self) -> list[Feature]:
        """All that a tree may test."""
        name, taken = "points", {feature.name for feature in self.features}
        while name in taken:
            name += "_"
        return self.features + [Feature(name, ())] * bool(self.scorecard)

    def with_points(self, x: Floats) -> Floats:
        """From the features' matrix to that of the ``columns``."""
        return np.column_stack([x, self.scorecard.of(x)]) if self.scorecard else x

    @property
    @abstractmethod
    def spaces(self) -> Spaces: ...

    @abstractmethod
    def policy(self, root: Node) -> Policy: ...

    @abstractmethod
    def common_bounds(self) -> tuple[Floats, Floats]:
        """(A,) The floors and the caps that hold in every state."""

    def rules_beside(self, root: Node) -> str | None:
        """The rules that may overrule the tree in some state, by name."""
        names = ["the action mask"] * self.masked
        for _, part in self.regularizer.parts if self.regularizer else ():
            terms = None if functions_in(part) else part.terms(self.spaces.axes)
            if terms is None or len(terms.lower) > 1 or len(terms.upper) > 1:
                names.append(repr(part))
        return " and ".join(names) or None

    def state(self) -> State:
        return {
            "kind": type(self).__name__,
            "features": [{k: vars(x)[k] for k in x.__dataclass_fields__} for x in self.features],
            "settings": self.settings,
            "regularizer": described_regularizer(self.regularizer),
            "masked": self.masked,
            "scorecard": (card := self.scorecard) and (list(map(vars, card.tests)), card.points),
        }

    @staticmethod
    def restored(state: State, own: Regularizer | None) -> "Domain":
        kind = {x.__name__: x for x in (SpaceDomain, RowDomain, ListDomain)}[state["kind"]]
        features = [Feature(**each) for each in state["features"]]
        domain = kind(features, state["settings"], restored_regularizer(state["regularizer"], own))
        domain.masked = state["masked"]
        if card := state["scorecard"]:
            domain.scorecard = Scorecard(tuple(Test(**test) for test in card[0]), card[1])
        return domain

    def _on(self, problem: NetworkProblem, root: Node, features_of: Any) -> TreePolicy:
        require_rules(self.regularizer)

        def columns_of(inputs: Any) -> Floats:
            return self.with_points(features_of(inputs))

        def scores(inputs: Any) -> Floats:
            return decisions(root, columns_of(inputs))[1]

        nowhere = Choice(np.zeros((0, len(problem.axes.actions))), np.zeros(0), 0.0, 0)
        return TreePolicy(problem, nowhere, scores, 0.0, 0.0, root, columns_of)


class SpaceDomain(Domain):
    """The observations of a Gymnasium space."""

    @cached_property
    def problem(self) -> FeatureProblem:
        spaces = Spaces.restored(self.settings, listed=False)
        return FeatureProblem(spaces, Objective(self.regularizer, 0.0), ordinal=True)

    @property
    def spaces(self) -> Spaces:
        return self.problem.spaces

    def features_of(self, inputs: Any) -> Floats:
        columns, offsets = self._columns
        return inputs[:, columns] + offsets

    def policy(self, root: Node) -> Policy:
        return self._on(self.problem, root, self.features_of)

    def common_bounds(self) -> tuple[Floats, Floats]:
        oracle = self.problem.rules.unmasked_oracle
        return oracle.lower.min(axis=0), oracle.upper.max(axis=0)

    @cached_property
    def _columns(self) -> tuple[Any, Any]:
        _, columns, offsets = features_of_space(self.spaces.observations.space)
        return np.array(columns, int), np.array(offsets, float)


class RowDomain(Domain):
    """The rows of a log. A table's fit has the rules as ``bounds`` by its states."""

    @cached_property
    def problem(self) -> "_TreeRows":
        return _TreeRows(self)

    @property
    def spaces(self) -> Spaces:
        return self.problem.spaces

    def policy(self, root: Node) -> Policy:
        return self._on(self.problem, root, lambda inputs: inputs)

    def common_bounds(self) -> tuple[Floats, Floats]:
        if self.settings["bounds"]:
            lower, upper = self.settings["bounds"]
        else:
            lower, upper = (oracle := self.problem.rules.unmasked_oracle).lower, oracle.upper
        shape = len(self.settings["actions"])
        return np.broadcast_to(lower.min(axis=0), shape), np.broadcast_to(upper.max(axis=0), shape)

    def rules_beside(self, root: Node) -> str | None:
        by_state = any(len(x) > 1 for x in self.settings["bounds"] or ())
        return "the fit's hard rules on single states" if by_state else super().rules_beside(root)


class _TreeRows(RowProblem):
    """Its inputs are the tree's features, and its rules the user's alone."""

    def __init__(self, domain: RowDomain) -> None:
        held, objective = domain.settings, Objective(domain.regularizer, 0.0)
        index, actions = RowIndex(dict(held["widths"])), held["actions"]
        spaces = Spaces(index, LabelIndex(actions, "action"), ((), actions))
        NetworkProblem.__init__(self, spaces, objective)
        self.rules, self.features, self.held = (
            LazyRules(self.axes, objective),
            domain.features,
            held,
        )

    def batch_of(self, columns: Columns, masks: Bools | None = None) -> Batch:
        pairs = zip(columns.items(), self.held["kinds"], strict=True)
        columns = {name: as_seen(cells, kind) for (name, cells), kind in pairs}
        x = matrix_of_columns(self.features, columns)
        if not self.held["bounds"]:
            return Batch(x, self.rules_at(len(x), lambda: observations(columns), masks))
        rows = np.zeros(len(x), int)
        if any(len(table) > 1 for table in self.held["bounds"]):
            rows[:] = [
                self._states.index(dict(zip(columns, row, strict=True)))
                for row in zip(*columns.values(), strict=True)
            ]
        lower, upper = (rows_of(table, rows) for table in self.held["bounds"])
        terms, states = replace(self.rules.terms, lower=lower, upper=upper), np.arange(len(x))
        return Batch(x, self.objective.oracle_type.checked(terms, self.axes, states, masks))

    @cached_property
    def _states(self) -> LogStates:
        return LogStates(self.held["states"], Layout(*self.held["layout"]), self.held["strict"])


class ListDomain(Domain):
    """The listed states of a model, with the floors and the caps in each."""

    @cached_property
    def problem(self) -> Any:
        held = self.settings
        return prediction_problem(Spaces.restored(held, True), Bounds(held["lower"], held["upper"]))

    @property
    def spaces(self) -> Spaces:
        return self.problem.spaces

    @cached_property
    def labels(self) -> Sequence[Any]:
        return list(self.spaces.axes.states)

    @cached_property
    def matrix(self) -> Floats:
        return matrix_of_labels(self.features, self.labels)

    def policy(self, root: Node) -> TablePolicy:
        p, scores = decisions(root, self.with_points(self.matrix))
        return TablePolicy.of(self.problem, within_rules(self.problem.oracle, p, scores), scores)

    def common_bounds(self) -> tuple[Floats, Floats]:
        oracle, live = self.problem.oracle, self.settings["live"]
        return oracle.lower[live].min(axis=0), oracle.upper[live].max(axis=0)

    def rules_beside(self, root: Node) -> str | None:
        """All states are known, so this is exact."""
        own = decisions(root, self.with_points(self.matrix))[0]
        changed = (self.policy(root).probabilities != own).any(axis=1)
        if not (changed := changed & self.settings["live"]).any():
            return "the action mask" if self.masked else None
        return (
            f"the hard rules or the available actions of {changed.sum():,} state(s), such as "
            f"{self.labels[changed.argmax()]!r}"
        )
