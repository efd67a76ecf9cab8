"""A tree as Python or SQL, once that has given the tree's own decisions.

A log's rows are tried with their cells as the log spelled them. On each, the code must decide as
the tree does, or else fail.
"""

import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple
from warnings import warn

from gpmd_agent.trees.domains import Domain, ListDomain, RowDomain
from gpmd_agent.trees.features import Feature, entry, matrix_of_labels, part_of_label
from gpmd_agent.trees.nodes import Node, is_deterministic
from gpmd_agent.trees.python_code import action_value, as_python
from gpmd_envs.files.canonical import as_label
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.warnings import ExportWarning

# Each spelling of a cell is tried in about this many rows, which are spread over the leaves.
_ROWS = 24


class _Trial(NamedTuple):
    observation: Any
    respelled: Feature | None = None  # The feature whose cell was put in as the log has it.


def checked_python(
    root: Node, domain: Domain, examples: Sequence[Any], probabilities: Callable[[Any], Floats]
) -> str:
    """``examples`` are observations to check on, and ``probabilities`` the tree's own."""
    _refuse_what_it_cannot_hold("Python", root, domain)
    source = as_python(root, domain)
    names: dict[str, Any] = {}
    exec(source, names)
    trials = list(_trials(examples, root, domain))
    wanted = [action_value(domain, x) for x in _decisions(trials, domain, probabilities)]
    _compare("Python", trials, wanted, names["predict"], ValueError)
    return source


def checked_sql(
    root: Node,
    domain: Domain,
    examples: Sequence[Any],
    probabilities: Callable[[Any], Floats],
    dialect: object,
) -> str:
    """The same. Other databases are not at hand, so the form for SQLite stands in for theirs."""
    from gpmd_agent.trees import sql  # sqlglot is slow to import.

    name = sql.checked_dialect(dialect)
    _refuse_what_it_cannot_hold("SQL", root, domain)
    source = sql.as_sql(root, domain, name)
    features = list(domain.tested(root).values())
    names = ['"' + feature.name.replace('"', '""') + '"' for feature in features]
    columns = ", ".join(["1", *(f"? AS {each}" for each in names)])
    query = f"SELECT {sql.as_sql(root, domain, name and 'sqlite')} FROM (SELECT {columns})"
    trials = list(_trials(examples, root, domain))
    values = sql.action_values(root, domain)
    wanted = [values[action] for action in _decisions(trials, domain, probabilities)]
    with closing(sqlite3.connect(":memory:")) as database:

        def decide(observation: Any) -> Any:
            cells = [sql.sql_value(_cell(observation, each, domain)) for each in features]
            return database.execute(query, cells).fetchone()[0]

        _compare("SQL", trials, wanted, decide, sqlite3.OperationalError)
    return source


def _refuse_what_it_cannot_hold(language: str, root: Node, domain: Domain) -> None:
    rules = domain.rules_beside(root)
    if rules:
        raise ValueError(
            f"{language} cannot hold {rules}, which may overrule the tree; use the saved tree, or "
            "distill a policy whose rules are the same in every state"
        )
    if not is_deterministic(root):
        raise ValueError(
            f"this tree's leaves must randomize, for its caps, floors or budgets, and {language} "
            "takes one action in each; use the saved tree"
        )


def _trials(examples: Sequence[Any], root: Node, domain: Domain) -> Iterator[_Trial]:
    """A log's rows also come with each tested cell missing, and in each of its spellings."""
    if not (isinstance(domain, RowDomain) and examples):
        yield from map(_Trial, examples)
        return
    columns = domain.spaces.observations.of_rows(examples)
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    yield from map(_Trial, rows)
    for feature in domain.tested(root).values():
        if len(feature.path) == 1:
            for cell in (None, *domain.spellings_of(feature)):
                for row in rows[:: 1 + len(rows) // _ROWS]:
                    yield _Trial(row | {feature.path[0]: cell}, feature)


def _decisions(
    trials: list[_Trial], domain: Domain, probabilities: Callable[[Any], Floats]
) -> list[int]:
    observations = [trial.observation for trial in trials]
    if isinstance(domain, RowDomain) and observations:
        return probabilities(observations).argmax(axis=1).tolist()
    return [int(probabilities(each).argmax()) for each in observations]


def _cell(observation: Any, feature: Feature, domain: Domain) -> Any:
    """As a database would hold it."""
    if isinstance(domain, ListDomain):
        label = domain.labels[observation] if domain.by_position else as_label(observation)
        if feature.categories is None and not domain.words_among(feature):
            return matrix_of_labels([feature], [label]).item()
        return part_of_label(label, feature.path)
    cell = entry(observation, feature.path)
    return cell if isinstance(domain, RowDomain) else feature.of([cell]).item()


def _compare(
    language: str,
    trials: list[_Trial],
    wanted: list[Any],
    decide: Callable[[Any], Any],
    failure: type[Exception],
) -> None:
    failed: dict[str, Any] = {}
    for (observation, feature), action in zip(trials, wanted, strict=True):
        try:
            got = decide(observation)
        except failure as error:
            if feature is None:
                raise ValueError(
                    f"the {language} form fails on {observation!r:.200} ({error}), so nothing was "
                    "written"
                ) from None
            failed.setdefault(feature.name, observation[feature.path[0]])
            continue
        if got != action and feature is None:
            raise ValueError(
                f"the {language} form gives {got!r} for {observation!r:.200}, where the tree has "
                f"{action!r}, so nothing was written"
            )
        if got != action and feature is not None:
            raise ValueError(
                f"{language} would misread {observation[feature.path[0]]!r} in the column "
                f"{feature.name!r}, so nothing was written; clean that column, or use the saved "
                "tree"
            )
    for name, cell in failed.items():
        warn(
            f"the {language} form fails on some of the log's own cells, such as {cell!r} in the "
            f"column {name!r}; clean that column before it is used",
            ExportWarning,
            stacklevel=4,
        )
