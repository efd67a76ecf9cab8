"""Problems whose observations are rows of a table, such as a log's."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpmd_agent.oracle.oracle import Oracle, impossible_rows
from gpmd_agent.problems.columns import ColumnEncoder
from gpmd_agent.problems.features import Batch, NetworkProblem
from gpmd_agent.problems.lazy_rules import UNNUMBERED, LazyRules
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.problems.spelling import FunctionSpellings
from gpmd_agent.readers.label_index import LabelActions
from gpmd_agent.readers.row_index import RowIndex
from gpmd_agent.readers.states import Columns, observations
from gpmd_agent.readers.values import as_seen
from gpmd_agent.regularizers.base import functions_in
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.numerics.arrays import Array, Bools, Floats

# The behaviour policy's probabilities are clipped below at this value before taking their
# logarithm.
LEAST_CHANCE = 1e-12


@dataclass(frozen=True)
class RowBatch:
    """Rows of a table, by column, with their (n, A) masks if they have any."""

    columns: Columns
    masks: Bools | None = None

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __getitem__(self, rows: slice) -> "RowBatch":
        columns = {name: cells[rows] for name, cells in self.columns.items()}
        return RowBatch(columns, None if self.masks is None else self.masks[rows])


class RowProblem(NetworkProblem):
    """A problem whose observations are rows of a table, such as a log.

    Each cell is converted once, so that the user's rules and the policy get the same value.

    Args:
        widths: The number of entries in a cell of each column, by the column's heading.
        kinds: The type of each column: ``NUMBERS``, ``LABELS`` or a date format.
        actions: The labels of the actions.
        objective: The objective, which holds the user's rules.
    """

    def __init__(
        self,
        widths: Mapping[Any, int],
        kinds: Sequence[str],
        actions: Sequence[Hashable],
        objective: Objective,
    ) -> None:
        spaces = Spaces(RowIndex(widths), LabelActions(actions), ((), actions))
        super().__init__(spaces, objective)
        self.kinds = kinds
        self.rules = LazyRules(self.axes, objective)

    def batch(self, observations: RowBatch) -> Batch:
        pairs = zip(observations.columns.items(), self.kinds, strict=True)
        columns = {name: as_seen(cells, kind) for (name, cells), kind in pairs}
        self._spellings.check(columns)
        return self._encoded(columns, observations.masks)

    @cached_property
    def _spellings(self) -> FunctionSpellings:
        known = self._known_cells()
        cells = {name: known.get(name, ()) for name in self.spaces.observations.names}
        return FunctionSpellings(functions_in(self.rules.functions), cells, len(self.axes.actions))

    @abstractmethod
    def _known_cells(self) -> dict[Any, list[Any]]:
        """Return the log's categorical values that the policy stores, by column heading."""

    @abstractmethod
    def _encoded(self, columns: Columns, masks: Bools | None) -> Batch:
        """Make a batch from columns whose cells ``as_seen`` has already converted."""

    def rules_at(self, n: int, seen: Callable[[], list[Any]], masks: Bools | None = None) -> Oracle:
        """Return the policy update's solver for n rows of the table, under the user's rules.

        ``seen`` returns the rows' observations. It is only called if a user's function or
        regularizer needs them.
        """
        custom = self.rules.terms.custom
        rows = seen() if self.rules.functions or custom else range(n)
        oracle = self.rules.oracle(np.full(n, UNNUMBERED), masks, None, rows)
        if custom:
            vectors = n and isinstance(rows[0], np.ndarray)
            oracle.states = np.array(rows) if vectors else np.fromiter(rows, object, n)
        return oracle


class LogProblem(RowProblem):
    """A log's problem, with the user's rules and the rules that come from the logged behaviour.

    Args:
        encoder: Makes the network's inputs.
        kinds: The type of each column: ``NUMBERS``, ``LABELS`` or a date format.
        actions: The labels of the actions.
        objective: The objective, which holds the user's rules.
        threshold: An action is unsupported where the behaviour policy's probability of taking it is
            below this threshold.

    Attributes:
        behaviour: Maps the network's inputs to the behaviour policy's (n, A) probabilities. It is
            set once behaviour cloning is done.
    """

    behaviour: Callable[[Array], Floats]

    def __init__(
        self,
        encoder: ColumnEncoder,
        kinds: Sequence[str],
        actions: Sequence[Hashable],
        objective: Objective,
        threshold: float,
    ) -> None:
        widths = {name: len(entries) for name, entries in encoder.columns.items()}
        super().__init__(widths, kinds, actions, objective)
        self.encoder = encoder
        self.threshold = threshold
        self.width = encoder.width
        self.shape = (encoder.width,)
        self.penalized = bool(objective.regularizer and objective.regularizer.has_penalty)
        nowhere = self.rules.oracle(np.zeros(0, np.int64), observations=[])
        self.recent = Batch(np.zeros((0, self.width)), nowhere)

    def _known_cells(self) -> dict[Any, list[Any]]:
        return {name: entries[0].categories for name, entries in self.encoder.columns.items()}

    def _encoded(self, columns: Columns, masks: Bools | None) -> Batch:
        inputs = self.encoder.encode(columns).at(slice(None))
        rules = self.rules_at(len(inputs), lambda: observations(columns), masks)
        return Batch(inputs, self.supported(rules, self.behaviour(inputs)))

    def supported(self, rules: Oracle, behaviour: Floats) -> Oracle:
        return within_support(rules, behaviour, self.threshold, self.objective)


def within_support(
    rules: Oracle, behaviour: Floats, threshold: float, objective: Objective
) -> Oracle:
    """Forbid the actions whose probability under ``behaviour`` is below ``threshold``.

    The user's hard rules take priority. An unsupported action with a floor is held at that floor.
    In a row where no policy would then be feasible, the user's rules apply unchanged.

    If the user gave no penalty, the KL divergence from ``behaviour`` is added as the penalty.
    """
    if not len(behaviour):
        return rules
    terms = rules.terms
    narrowed = replace(terms, upper=np.where(behaviour >= threshold, terms.upper, terms.lower))
    lifted = impossible_rows(narrowed, rules.shape[1])[:, None]
    terms = replace(terms, upper=np.where(lifted, terms.upper, narrowed.upper))
    if not (objective.regularizer and objective.regularizer.has_penalty):
        # With no penalty from the user, ``terms`` already holds the negative entropy Σ p·log p as
        # the mirror map. Adding the cost −log(behaviour) turns it into KL(p ‖ behaviour).
        terms += Terms(cost=-np.log(np.maximum(behaviour, LEAST_CHANCE), dtype=float))
    return rules.with_terms(terms)
