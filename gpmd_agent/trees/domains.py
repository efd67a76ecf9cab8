"""Turns a tree into a policy, by projecting each leaf's distribution onto the hard rules.

A ``Domain`` holds what a tree shares with its teacher: the conversion from observations to the
columns that the tree tests, and the hard rules.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gpmd_agent.oracle.oracle import Choice, Oracle
from gpmd_agent.planning.solution import prediction_problem
from gpmd_agent.policies.policy import OraclePolicy, Policy, TablePolicy
from gpmd_agent.policies.reader import Observations
from gpmd_agent.problems.features import Batch, FeatureProblem, NetworkProblem
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.rows import RowBatch, RowProblem
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_agent.readers.features import Layout
from gpmd_agent.readers.label_index import LogStates
from gpmd_agent.readers.states import Columns, observations
from gpmd_agent.readers.values import value_of
from gpmd_agent.regularizers import Bounds, Regularizer
from gpmd_agent.regularizers.base import functions_in, terms_of
from gpmd_agent.regularizers.saved import described_regularizer, require_rules, restored_regularizer
from gpmd_agent.regularizers.tables import rows_of
from gpmd_agent.trees.features import (
    Feature,
    features_of_space,
    matrix_of_columns,
    matrix_of_labels,
    part_of_label,
)
from gpmd_agent.trees.nodes import Leaf, Node, Scorecard, Test, decisions, tests_of
from gpmd_agent.trees.spellings import RARE_WORD, is_word
from gpmd_envs.files.coding import loose_spelling
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints, State
from gpmd_envs.spaces.index import part_sizes


@dataclass(frozen=True, eq=False)
class TreePolicy(OraclePolicy):
    root: Node
    # Maps a batch's inputs to the matrix of the features on which the tree's nodes split.
    columns_of: Callable[[Array], Floats]

    def solved(self, batch: Batch, tolerance: float, q: Floats | None = None) -> Choice:
        p, scores = decisions(self.root, self.columns_of(batch.inputs))
        return Choice(within_rules(batch.oracle, p, scores), np.zeros(len(p)), 0.0, 0)


def ranking(p: Floats, scores: Floats) -> Ints:
    """Order the actions from a leaf's first choice to its last. Ties go to the earlier action."""
    return np.lexsort((-scores, -p))


def within_rules(oracle: Oracle, p: Floats, scores: Floats) -> Floats:
    """Return the action probabilities ``p``, changed as needed to satisfy the hard rules.

    Probability that the rules forbid moves to the next best actions according to ``scores``.
    """
    broken: Any = ((p < oracle.lower) | (p > oracle.upper)).any(axis=1)
    if not broken.any():
        return p
    # In a deterministic leaf, the forbidden probability goes to the other actions strictly in the
    # order of their scores. The distribution of a leaf that randomizes is projected instead.
    ranked = oracle.greedy(-np.argsort(ranking(p, scores), axis=1).astype(float))
    mixed = oracle.project(p, scores) if (p.max(axis=1) < 1).any() else ranked
    return np.where(broken[:, None], np.where(p.max(axis=1, keepdims=True) < 1, mixed, ranked), p)


class Domain(ABC):
    """The observations that a tree takes, and the hard rules that it must keep.

    Attributes:
        features: The entries of an observation that the tree can test.
        regularizer: The hard rules, or None if there are none or the domain holds them as tables.
        masked: Whether observations come with action masks that may forbid more than the rules do.
        mask_features: The names of the features that determine the action mask, if the tree has
            tests on them that ensure it never takes a masked action. Otherwise it is empty.
        scorecard: An integer score that adds points for each of several conditions on the features,
            or None. The tree can split on the score, which is an extra column after the
            ``features``.
        action_names: The user's name for each action, or None if no names were given.
    """

    def __init__(self, features: list[Feature], regularizer: Regularizer | None) -> None:
        self.features = features
        self.regularizer = regularizer
        self.masked = False
        self.mask_features: list[str] = []
        self.scorecard: Scorecard | None = None
        self.action_names: list[str] | None = None

    @property
    def columns(self) -> list[Feature]:
        """The columns that a tree may split on: the features, and then any scorecard's total.

        A scorecard adds integer points for each of several conditions on the features.
        """
        name = "points"
        taken = {feature.name for feature in self.features}
        while name in taken:
            name += "_"
        return self.features + [Feature(name, ())] * bool(self.scorecard)

    def tests(self, root: Node) -> list[Test]:
        """The conditions in the tree's splits, and those for which the scorecard adds points."""
        return [*tests_of(root), *(self.scorecard.tests if self.scorecard else ())]

    def tested(self, root: Node) -> dict[int, Feature]:
        """Return the features that a tree or its scorecard tests, keyed by their indices."""
        places = {test.feature for test in self.tests(root)}
        return {i: feature for i, feature in enumerate(self.features) if i in places}

    def spellings_of(self, feature: Feature) -> list[str]:
        """Return the raw texts of a feature's cells in the log, such as "NA" or "$1,111".

        For a numeric feature, each number is reduced to a pattern by replacing its digits with 1.
        """
        return []

    def words_among(self, feature: Feature) -> list[str]:
        """Return the non-numeric words in a numeric feature's cells, which count as missing."""
        return []

    def with_points(self, x: Floats) -> Floats:
        """Append the scorecard's total to the feature matrix ``x``, if there is a scorecard.

        A scorecard adds integer points for each of several conditions on the features.
        """
        return np.column_stack([x, self.scorecard.of(x)]) if self.scorecard else x

    @property
    @abstractmethod
    def spaces(self) -> Spaces: ...

    @abstractmethod
    def encoded(self, observations: Observations) -> tuple[Floats, Floats]:
        """Return the observations' (n, features) matrix, and (n, A) bounds for their actions.

        The bounds are the hard rules' upper bounds on the action probabilities.
        """

    @abstractmethod
    def _settings(self) -> State:
        """Return the plain data from which ``_restored`` rebuilds the domain."""

    @classmethod
    @abstractmethod
    def _restored(
        cls, features: list[Feature], settings: State, regularizer: Regularizer | None
    ) -> "Domain": ...

    @abstractmethod
    def policy(self, root: Node) -> Policy: ...

    @abstractmethod
    def common_bounds(self) -> tuple[Floats, Floats]:
        """Return (A,) lower and upper bounds on action probabilities that hold in every state."""

    def choices_of(self, leaf: Leaf) -> list[int]:
        """The actions that a leaf may take under a mask, from its first choice to its last."""
        upper = self.common_bounds()[1]
        return [action for action in ranking(leaf.p, leaf.scores).tolist() if upper[action]]

    def rules_by_state(self) -> list[str]:
        """Describe each hard rule that differs between states."""
        names = []
        for _, part in self.regularizer.parts if self.regularizer else ():
            terms = None if functions_in(part) else terms_of(part, self.spaces.axes)
            if terms is None or len(terms.lower) > 1 or len(terms.upper) > 1:
                names.append(repr(part))
        return names

    def rules_beside(self, root: Node) -> str | None:
        """Describe the masks and the rules that may overrule the tree, or return None."""
        names = ["the action mask"] * (self.masked and not self.mask_features)
        return " and ".join(names + self.rules_by_state()) or None

    def state(self) -> State:
        card = self.scorecard
        return {
            "kind": type(self).__name__,
            "features": [{k: vars(x)[k] for k in x.__dataclass_fields__} for x in self.features],
            "settings": self._settings(),
            "regularizer": described_regularizer(self.regularizer),
            "masked": self.masked,
            "mask_features": self.mask_features,
            "action_names": self.action_names,
            "scorecard": card and (list(map(vars, card.tests)), card.points),
        }

    @staticmethod
    def restored(state: State, own: Regularizer | None) -> "Domain":
        kinds: list[type[Domain]] = [SpaceDomain, RowDomain, ListDomain]
        kind = {each.__name__: each for each in kinds}[state["kind"]]
        features = [Feature(**each) for each in state["features"]]
        regularizer = restored_regularizer(state["regularizer"], own)
        domain = kind._restored(features, state["settings"], regularizer)
        domain.masked = state["masked"]
        domain.mask_features = state["mask_features"]
        domain.action_names = state["action_names"]
        card = state["scorecard"]
        if card:
            domain.scorecard = Scorecard(tuple(Test(**test) for test in card[0]), card[1])
        return domain

    def _on(
        self, problem: NetworkProblem, root: Node, features_of: Callable[[Array], Floats]
    ) -> TreePolicy:
        require_rules(self.regularizer)

        def columns_of(inputs: Array) -> Floats:
            return self.with_points(features_of(inputs))

        def scores(inputs: Array) -> Floats:
            return decisions(root, columns_of(inputs))[1]

        nowhere = Choice(np.zeros((0, len(problem.axes.actions))), np.zeros(0), 0.0, 0)
        return TreePolicy(problem, nowhere, scores, 0.0, 0.0, root, columns_of)


class SpaceDomain(Domain):
    """The domain of a tree whose observations are values of a Gymnasium space."""

    def __init__(
        self, features: list[Feature], spaces: Spaces, regularizer: Regularizer | None
    ) -> None:
        super().__init__(features, regularizer)
        self.problem = FeatureProblem(spaces, Objective(regularizer, 0.0), ordinal=True)
        _, columns, offsets = features_of_space(spaces.observations.space)
        self._columns: Ints = np.array(columns, int)
        self._offsets = np.array(offsets, float)

    @property
    def spaces(self) -> Spaces:
        return self.problem.spaces

    def encoded(self, observations: Observations) -> tuple[Floats, Floats]:
        assert not isinstance(observations, RowBatch)
        inputs, oracle = self.problem.batch(observations)
        return self._features_of(inputs), oracle.upper

    def policy(self, root: Node) -> Policy:
        self.problem.masked = self.masked
        return self._on(self.problem, root, self._features_of)

    def common_bounds(self) -> tuple[Floats, Floats]:
        oracle = self.problem.rules.unmasked_oracle
        return oracle.lower.min(axis=0), oracle.upper.max(axis=0)

    def number_of_whole_values(self, feature: int) -> float:
        """Return how many integer values the space allows for a feature. It may be infinite."""
        space, path = self.spaces.observations.space, self.features[feature].path
        while isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
            space, path = space[path[0]], path[1:]  # type: ignore[index, call-overload]
        if isinstance(space, gym.spaces.Box):
            low, high = (float(bound[path]) for bound in (space.low, space.high))  # type: ignore[index]
            return float(np.floor(high) - np.ceil(low) + 1)
        return part_sizes(space)[np.ravel_multi_index(path, space.shape) if path else 0]  # type: ignore[arg-type]

    def _features_of(self, inputs: Array) -> Floats:
        return inputs[:, self._columns] + self._offsets

    def _settings(self) -> State:
        return self.spaces.state()

    @classmethod
    def _restored(
        cls, features: list[Feature], settings: State, regularizer: Regularizer | None
    ) -> Domain:
        return cls(features, Spaces.restored(settings, listed=False), regularizer)


class TableRules(NamedTuple):
    """The hard rules of a tabular fit.

    Attributes:
        bounds: The tables of lower and of upper bounds on the action probabilities. Each table has
            either one row for all states, or a row for each of ``states`` and a last row for any
            other state.
        states: The log's states. They are only given if the bounds differ by state.
        layout: The fields of the ``Layout`` that describes the columns of the ``states``.
        strict: Whether a state that is not among the ``states`` is refused.
    """

    bounds: Sequence[Floats]
    states: Sequence[Hashable] = ()
    layout: tuple[Any, ...] = ()
    strict: bool = False

    @property
    def by_state(self) -> bool:
        return any(len(table) > 1 for table in self.bounds)

    def without_ordinary_states(self) -> "TableRules":
        """Return the same rules, without the states that have the default bounds.

        The default bounds are in the last row, and apply to any state that is not in ``states``. If
        ``strict`` is set, the rules came from a function and have no default, so every state is
        kept. A state whose label is only spelled differently from a kept state's label is kept too,
        because a lookup would otherwise refuse it as a misspelling.
        """
        if self.strict or not self.by_state:
            return self
        differs = [(table != table[-1]).any(axis=1) for table in self.bounds if len(table) > 1]
        spellings = list(map(loose_spelling, self.states))
        ruled = {spellings[i] for i in np.flatnonzero(np.any(differs, axis=0))}
        kept = np.flatnonzero([spelling in ruled for spelling in spellings])
        bounds = [table[[*kept, -1]] if len(table) > 1 else table for table in self.bounds]
        return self._replace(bounds=bounds, states=[self.states[i] for i in kept.tolist()])


class RowDomain(Domain):
    """The domain of a tree whose observations are the rows of a log.

    Args:
        features: The entries of a row that the tree can test.
        regularizer: The hard rules, if the policy that the tree imitates is a network.
        widths: The number of entries in a cell of each column, by its heading.
        kinds: The type of each column, as ``kind_of`` returns it: numbers, labels or a date format.
        actions: The labels of the actions.
        table_rules: The hard rules, if the policy that the tree imitates is tabular.

    Attributes:
        spellings: For each column's heading, the ways in which the log writes that column's cells
            as text, from ``spellings_among``.
    """

    def __init__(
        self,
        features: list[Feature],
        regularizer: Regularizer | None,
        widths: dict[Hashable, int],
        kinds: Sequence[str],
        actions: Sequence[Hashable],
        table_rules: TableRules | None,
    ) -> None:
        super().__init__(features, regularizer)
        self.widths = widths
        self.table_rules = table_rules
        self.problem = _TreeRows(self, kinds, actions)
        self.spellings: dict[Hashable, list[str]] = {}

    def spellings_of(self, feature: Feature) -> list[str]:
        return self.spellings.get(feature.path[0], []) if len(feature.path) == 1 else []

    def words_among(self, feature: Feature) -> list[str]:
        if feature.categories is not None:
            return []
        words = [x for x in self.spellings_of(feature) if is_word(x) and x != RARE_WORD]
        return list(dict.fromkeys(str(value_of(word)) for word in words))

    @property
    def spaces(self) -> Spaces:
        return self.problem.spaces

    def encoded(self, observations: Observations) -> tuple[Floats, Floats]:
        assert isinstance(observations, RowBatch)
        x, oracle = self.problem.batch(observations)
        return x, oracle.upper

    def policy(self, root: Node) -> Policy:
        return self._on(self.problem, root, lambda inputs: inputs)

    def common_bounds(self) -> tuple[Floats, Floats]:
        oracle = self.problem.rules.unmasked_oracle
        lower, upper = self.table_rules.bounds if self.table_rules else (oracle.lower, oracle.upper)
        shape = len(self.spaces.actions)
        return np.broadcast_to(lower.min(axis=0), shape), np.broadcast_to(upper.max(axis=0), shape)

    def rules_by_state(self) -> list[str]:
        if self.table_rules and self.table_rules.by_state:
            return ["the fit's hard rules on single states"]
        return super().rules_by_state()

    def _settings(self) -> State:
        rules = self.table_rules._asdict() if self.table_rules else {"bounds": None}
        return rules | {
            "widths": list(self.widths.items()),
            "kinds": self.problem.kinds,
            "spellings": list(self.spellings.items()),
            "actions": self.spaces.axes.actions,
        }

    @classmethod
    def _restored(
        cls, features: list[Feature], settings: State, regularizer: Regularizer | None
    ) -> Domain:
        rules = None
        if settings["bounds"]:
            rules = TableRules(*(settings[name] for name in TableRules._fields))
        widths = dict(settings["widths"])
        domain = cls(features, regularizer, widths, settings["kinds"], settings["actions"], rules)
        domain.spellings = dict(settings["spellings"])
        return domain


class _TreeRows(RowProblem):
    """A ``RowProblem`` whose inputs are the tree's features.

    It applies only the user's rules, and does not restrict the actions to the log's support.
    """

    def __init__(
        self, domain: RowDomain, kinds: Sequence[str], actions: Sequence[Hashable]
    ) -> None:
        super().__init__(domain.widths, kinds, actions, Objective(domain.regularizer, 0.0))
        self._features = domain.features
        self._table_rules = domain.table_rules

    def _known_cells(self) -> dict[Hashable, list[Hashable]]:
        return {x.path[0]: list(x.categories or ()) for x in self._features if len(x.path) == 1}

    def _encoded(self, columns: Columns, masks: Bools | None) -> Batch:
        x = matrix_of_columns(self._features, columns)
        if self._table_rules is None:
            return Batch(x, self.rules_at(len(x), lambda: observations(columns), masks))
        states = np.zeros(len(x), int)
        if self._table_rules.by_state:
            rows = zip(*columns.values(), strict=True)
            states[:] = [self._state_of(dict(zip(columns, row, strict=True))) for row in rows]
        lower, upper = (rows_of(table, states) for table in self._table_rules.bounds)
        terms = replace(self.rules.terms, lower=lower, upper=upper)
        return Batch(x, Oracle.checked(terms, self.axes, np.arange(len(x)), masks))

    def _state_of(self, row: dict[Hashable, object]) -> int:
        """Return the index of an observation's bounds in the tables of hard rules.

        A state that has no bounds of its own gets the last index, which holds the default bounds.
        """
        assert self._table_rules is not None
        if self._table_rules.strict:
            return self._states.index(row)
        found = self._states.find(self._states.key(row))
        return len(self._table_rules.states) if found is None else found

    @cached_property
    def _states(self) -> LogStates:
        assert self._table_rules is not None
        bounds, states, layout, strict = self._table_rules
        return LogStates(states, Layout(*layout), strict, bounds)


class ListDomain(Domain):
    """The domain of a tree whose observations come from a model's finite list of states.

    Args:
        features: The entries of a state's label that the tree can test.
        spaces: The spaces, which list the states.
        bounds: The lower and the upper bounds on the action probabilities in each state. An
            unavailable action has an upper bound of 0.
        live: For each state, whether it is not terminal.
    """

    def __init__(
        self, features: list[Feature], spaces: Spaces, bounds: Bounds, live: Bools
    ) -> None:
        super().__init__(features, None)
        self.problem: TabularProblem = prediction_problem(spaces, bounds)
        self.labels: Sequence[Hashable] = list(spaces.axes.states)
        self._bounds = bounds
        self._live = live

    @property
    def spaces(self) -> Spaces:
        return self.problem.spaces

    @property
    def by_position(self) -> bool:
        """Whether observations are the indices of labelled states, as in a ``TabularEnv``."""
        if self.spaces.observations.space is None or self.spaces.labels is None:
            return False
        return self.labels != list(range(len(self.labels)))

    def words_among(self, feature: Feature) -> list[str]:
        if feature.categories is not None:
            return []
        parts = dict.fromkeys(part_of_label(label, feature.path) for label in self.labels)
        return [
            part for part in parts if isinstance(part, str) and math.isnan(feature.of([part])[0])
        ]

    @property
    def live_states(self) -> Ints:
        return np.flatnonzero(self._live)

    @cached_property
    def matrix(self) -> Floats:
        """The (S, features) matrix of all states."""
        return matrix_of_labels(self.features, self.labels)

    def encoded(self, observations: Observations) -> tuple[Floats, Floats]:
        assert not isinstance(observations, RowBatch)
        rows = [self.spaces.observations.number(key) for key, _ in observations]
        return self.matrix[rows], self.problem.oracle.upper[rows]

    def policy(self, root: Node) -> TablePolicy:
        self.problem.masked = self.masked
        p, scores = decisions(root, self.with_points(self.matrix))
        return TablePolicy.of(self.problem, within_rules(self.problem.oracle, p, scores), scores)

    def common_bounds(self) -> tuple[Floats, Floats]:
        oracle = self.problem.oracle
        return oracle.lower[self._live].min(axis=0), oracle.upper[self._live].max(axis=0)

    def rules_by_state(self) -> list[str]:
        oracle = self.problem.oracle
        differ = any(
            np.ptp(bound[self._live], axis=0).any() for bound in (oracle.lower, oracle.upper)
        )
        return ["the hard rules or the available actions of single states"] * bool(differ)

    def rules_beside(self, root: Node) -> str | None:
        """Describe the rules that overrule the tree. This is exact, since all states are known."""
        own = decisions(root, self.with_points(self.matrix))[0]
        changed = (self.policy(root).probabilities != own).any(axis=1) & self._live
        if not changed.any():
            return "the action mask" if self.masked else None
        return (
            f"the hard rules or the available actions of {changed.sum():,} state(s), such as "
            f"{self.labels[changed.argmax()]!r}"
        )

    def _settings(self) -> State:
        return self.spaces.state() | self._bounds.arguments | {"live": self._live}

    @classmethod
    def _restored(
        cls, features: list[Feature], settings: State, regularizer: Regularizer | None
    ) -> Domain:
        bounds = Bounds(settings["lower"], settings["upper"])
        return cls(features, Spaces.restored(settings, listed=True), bounds, settings["live"])
