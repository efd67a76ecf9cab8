"""The ``Domain`` of each kind of teacher."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpmd_agent.logs.fitted import Fit, NetworkFit
from gpmd_agent.policies.policy import Policy
from gpmd_agent.problems.features import FeatureProblem
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_agent.problems.visited import VisitedProblem
from gpmd_agent.regularizers import ActionCost, Entropy, Regularizer, Tsallis
from gpmd_agent.regularizers.base import BuiltIn, Sum
from gpmd_agent.trees.features import (
    features_of_columns,
    features_of_labels,
    features_of_space,
    renamed,
)
from gpmd_agent.trees.policy import Domain, ListDomain, RowDomain, SpaceDomain
from gpmd_envs.files.log_table import Log
from gpmd_envs.files.states import Columns
from gpmd_envs.files.values import as_seen, entries_of, kind_of
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.play.components import Components
from gpmd_envs.play.rows import RowIndex


def domain_of(teacher: Any, source: Any, names: Sequence[str] | None) -> Domain:
    policy: Policy = teacher._current_policy()
    problem, spaces = policy.problem, policy.problem.spaces
    if isinstance(spaces.actions, Components):
        raise ValueError("a tree's leaf has one action, and these are chosen by component")
    if isinstance(teacher, Fit) and (
        "layout" in teacher._setting or isinstance(teacher, NetworkFit)
    ):
        return _of_log(teacher, source, names)
    if isinstance(problem, FeatureProblem | VisitedProblem) and spaces.labels is None:
        features = renamed(features_of_space(spaces.observations.space)[0], names)
        return SpaceDomain(features, spaces.state(), _hard(teacher.regularizer))
    labels = list(spaces.axes.states)
    if isinstance(problem, TabularProblem) and not isinstance(problem, VisitedProblem):
        lower, upper, terminal = (
            problem.oracle.form.lower,
            problem.oracle.form.upper,
            problem.terminal,
        )
        terminal = getattr(teacher, "_setting", {}).get("terminal", terminal)
    else:  # A learner in an environment with labels, whose masks it may not all have seen.
        found = policy.distributions(
            [(spaces.observations.key(s), None) for s in range(len(labels))]
        )
        lower, upper, terminal = *(np.array([x[i] for x in found]) for i in (1, 2)), None
    live = np.ones(len(labels), bool) if terminal is None else ~terminal
    settings = spaces.state() | {"lower": np.array(lower), "upper": np.array(upper), "live": live}
    return ListDomain(renamed(features_of_labels(labels), names), settings, None)


def _of_log(teacher: Fit, source: Any, names: Sequence[str] | None) -> Domain:
    """The features are the log's raw columns, even where the teacher has bins."""
    held, network = teacher._setting, isinstance(teacher, NetworkFit)
    headings = [name for name, _ in held["columns"]] if network else held["layout"][0]
    if isinstance(source, Log) and len(source.states.columns) == len(headings) == 1:
        columns: Columns = {headings[0]: next(iter(source.states.seen.at(slice(None)).values()))}
    elif isinstance(source, Log):
        columns = (
            RowIndex(dict.fromkeys(headings, 1))._by_name(source.states.seen.at(slice(None))) or {}
        )
    elif teacher.bins:
        raise ValueError(
            "this policy has bins, so its tree needs a log, for the values within them"
        )
    else:
        rows = teacher.states if len(headings) > 1 else [(state,) for state in teacher.states]
        columns = dict(zip(headings, map(list, zip(*rows, strict=True)), strict=True))
    kinds = held["kinds"] if network else [kind_of(cells, ".") for cells in columns.values()]
    columns = {k: as_seen(x, kind) for (k, x), kind in zip(columns.items(), kinds, strict=True)}
    settings = {
        "widths": [(name, len(entries_of(cells[:1000]))) for name, cells in columns.items()],
        "kinds": kinds,
        "actions": teacher.actions,
        "bounds": None,
    }
    if not network:
        bounds = list(
            map(
                _with_elsewhere,
                held.get("rules", (held["lower"], held["upper"])),
                held["elsewhere"],
            )
        )
        by_state = {
            "states": list(teacher.states),
            "layout": held["layout"],
            "strict": held["strict"],
        }
        settings |= {"bounds": bounds} | (by_state if max(map(len, bounds)) > 1 else {})
    rules = _hard(getattr(teacher, "_regularizer", None))
    return RowDomain(renamed(features_of_columns(columns), names), settings, rules)


def _with_elsewhere(table: Floats, row: Floats) -> Floats:
    """One row if all are the same, and else one more for the states that the log never shows."""
    table = np.broadcast_to(table, (len(table), row.shape[1]))
    return np.array(table[:1]) if (table == table[0]).all() else np.vstack([table, row])


def _hard(regularizer: Regularizer | None) -> Regularizer | None:
    """The parts that may hold hard rules, with their penalties at no weight."""
    parts = regularizer.parts if regularizer else ()
    kept = [
        (0.0, x)
        for _, x in parts
        if isinstance(x, BuiltIn) and not isinstance(x, Entropy | Tsallis | ActionCost)
    ]
    return Sum(tuple(kept)) if kept else None
