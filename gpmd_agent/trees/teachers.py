"""Builds the ``Domain`` (features and hard rules) of a tree from each kind of teacher.

The teacher is the policy that the tree imitates: an agent, a solution or a fit.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpmd_agent.logs.fitted import Fit, NetworkFit, TableMetadata
from gpmd_agent.planning.solution import Solution
from gpmd_agent.policies.predictor import Predictor
from gpmd_agent.policies.reader import Reader
from gpmd_agent.problems.features import FeatureProblem
from gpmd_agent.problems.rows import RowBatch
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_agent.problems.visited import VisitedProblem
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.row_index import RowIndex
from gpmd_agent.readers.states import Columns
from gpmd_agent.readers.values import LABELS, as_seen, entries_of, kind_of
from gpmd_agent.regularizers import ActionCost, Bounds, Entropy, Regularizer, Tsallis
from gpmd_agent.regularizers.base import BuiltIn, Sum
from gpmd_agent.trees.domains import Domain, ListDomain, RowDomain, SpaceDomain, TableRules
from gpmd_agent.trees.features import (
    features_of_columns,
    features_of_labels,
    features_of_space,
    named_by_age,
    renamed,
)
from gpmd_agent.trees.spellings import spellings_among
from gpmd_envs.numerics.arrays import Array, Floats
from gpmd_envs.play.windows import is_window


def domain_of(teacher: Predictor, log: Log | None, names: Sequence[str] | None) -> Domain:
    """Return the features, the actions and the hard rules of a tree for ``teacher``.

    Args:
        teacher: An agent, a solution or a fit.
        log: The log that the tree is distilled on, or None if the source is not a log.
        names: The user's names for the features.
    """
    policy = teacher._current_policy()
    problem = policy.problem
    if isinstance(teacher, NetworkFit) or (isinstance(teacher, Fit) and teacher._table):
        return _of_fit(teacher, log, names)
    if isinstance(problem, FeatureProblem | VisitedProblem) and problem.spaces.labels is None:
        spaces = Spaces.restored(problem.spaces.state(), listed=False)
        space = spaces.observations.space
        features = features_of_space(space)[0]
        features = (
            named_by_age(space, features, names) if is_window(space) else renamed(features, names)
        )
        rules = _hard(problem.objective.regularizer)
        domain: Domain = SpaceDomain(features, replace(spaces, masks=problem.spaces.masks), rules)
        domain.masked = problem.masked
        return domain
    spaces = Spaces.restored(problem.spaces.state(), listed=True)
    labels = list(spaces.axes.states)
    terminal = None
    masked = False
    if isinstance(problem, TabularProblem) and not isinstance(problem, VisitedProblem):
        lower = problem.oracle.form.lower
        upper = problem.oracle.form.upper
        terminal = teacher._metadata.terminal if isinstance(teacher, Solution) else problem.terminal
    # The teacher learned in an environment with labelled states, and may not have visited every
    # state. The action masks of the unvisited states are then unknown.
    else:
        states: Any = Reader(problem.spaces).read_each(range(len(labels)))
        _, lower, upper = policy.distribution(states)
        masked = any(mask is None and problem.lacks_mask(key) for key, mask in states)
    live = np.ones(len(labels), bool) if terminal is None else ~terminal
    features = renamed(features_of_labels(labels), names)
    domain = ListDomain(features, spaces, Bounds(lower, upper), live)
    domain.masked = masked
    return domain


def _of_fit(teacher: Fit, log: Log | None, names: Sequence[str] | None) -> Domain:
    """Return the features, actions and hard rules of a tree whose teacher was fitted on a log.

    The features are the log's original columns, even if the teacher grouped their values into bins.
    """
    if isinstance(teacher, NetworkFit):
        columns = _columns(teacher, [name for name, _ in teacher._networks.columns], log)
        kinds = teacher._networks.kinds
        regularizer = _hard(teacher._regularizer)
        table_rules = None
    else:
        assert teacher._table is not None
        columns = _columns(teacher, teacher._table.layout[0], log)
        declared = log.states.categories if log else ()
        kinds = [LABELS if k in declared else kind_of(x, ".") for k, x in columns.items()]
        regularizer = None
        table_rules = _table_rules(teacher, teacher._table)
    pairs = zip(columns.items(), kinds, strict=True)
    columns = {name: as_seen(cells, kind) for (name, cells), kind in pairs}
    widths = {name: len(entries_of(cells[:1000])) for name, cells in columns.items()}
    categories = [name for name, kind in zip(columns, kinds, strict=True) if kind == LABELS]
    visits: Array = np.bincount(log.state, minlength=len(log.states)) if log else teacher.visits
    # A network fit that was loaded from a file does not hold the log's rows. Synthetic rows take
    # their place, and these have no visit counts.
    if not len(visits):
        visits = np.ones(len(RowBatch(columns)))
    found = features_of_columns(columns, categories, None if table_rules else visits)
    features = renamed(found, names)
    domain = RowDomain(features, regularizer, widths, kinds, teacher.actions, table_rules)
    raw = _columns(teacher, list(columns), log, cleaned=False)
    for feature in (each for each in features if len(each.path) == 1):
        domain.spellings[feature.path[0]] = spellings_among(feature, raw[feature.path[0]], visits)
    return domain


def _columns(
    teacher: Fit, headings: Sequence[Hashable], log: Log | None, cleaned: bool = True
) -> Columns:
    """Return the states of ``log`` under the teacher's headings.

    Without a log, the teacher's own states are returned.
    """
    if log is not None:
        cells = (log.states.seen if cleaned else log.states).at(slice(None))
        if len(cells) == len(headings) == 1:
            return {headings[0]: next(iter(cells.values()))}
        return RowIndex(dict.fromkeys(headings, 1)).by_name(cells) or {}
    if teacher.bins:
        raise ValueError(
            "this policy has bins, so its tree needs a log, which shows the values within each "
            "bin; pass the log as the source"
        )
    if isinstance(teacher, NetworkFit):
        return teacher._rows()
    rows: Sequence[Any] = teacher.states
    if len(headings) == 1:
        return {headings[0]: list(rows)}
    return dict(zip(headings, map(list, zip(*rows, strict=True)), strict=True))


def _table_rules(teacher: Fit, table: TableMetadata) -> TableRules:
    rules = TableRules(list(map(_with_elsewhere, np.atleast_2d(*table.rules), table.elsewhere)))
    if rules.by_state:
        return TableRules(rules.bounds, list(teacher.states), table.layout, table.strict)
    return rules


def _with_elsewhere(table: Floats, row: Floats) -> Floats:
    """Append ``row``, which has the bounds for states that the log never shows, to ``table``.

    If every row of the table equals ``row``, the result is a single row for all states.
    """
    table = np.broadcast_to(table, (len(table), row.shape[1]))
    return np.array(table[:1]) if (table == row).all() else np.vstack([table, row])


def _hard(regularizer: Regularizer | None) -> Regularizer | None:
    """Return the parts of the regularizer that may hold hard rules, each with a weight of 0.

    A weight of 0 removes a part's penalty, and keeps its lower and upper bounds on the action
    probabilities.
    """
    parts = regularizer.parts if regularizer else ()
    kept = [
        (0.0, x)
        for _, x in parts
        if isinstance(x, BuiltIn) and not isinstance(x, Entropy | Tsallis | ActionCost)
    ]
    return Sum(tuple(kept)) if kept else None
