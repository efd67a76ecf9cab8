"""Exports a tree as Python or SQL, after checking that the code decides as the tree does.

The check runs the code on test observations (the probes from ``probes.py``). If the code takes a
wrong action or raises an error, the export is refused. Some probes have a cell that is written as
the log wrote it, such as "$1,111". An error on such a probe only gives a warning.
"""

import sqlite3
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any
from warnings import warn

import numpy as np

from gpmd_agent.trees.domains import Domain, ListDomain, RowDomain
from gpmd_agent.trees.features import Feature, entry, matrix_of_labels, part_of_label
from gpmd_agent.trees.masks import with_exceptions
from gpmd_agent.trees.nodes import Node, is_deterministic
from gpmd_agent.trees.probes import Probe, probes_for, with_masks
from gpmd_agent.trees.python_code import action_value, as_python
from gpmd_envs.files.canonical import as_label
from gpmd_envs.warnings import ExportWarning


def checked_python(root: Node, domain: Domain, mask: bool = False) -> str:
    root, takes_mask, probes = _prepared("Python", root, domain, mask)
    source = as_python(root, domain, takes_mask)
    names: dict[str, Any] = {}
    exec(source, names)

    def decide(probe: Probe) -> object:
        return names["predict"](probe.observation, *[probe.mask] * takes_mask)

    wanted = [action_value(domain, probe.action) for probe in probes]
    _compare("Python", probes, wanted, decide, ValueError)
    return source


def checked_sql(root: Node, domain: Domain, dialect: object, mask: bool = False) -> str:
    """Return the tree as SQL, after checking it in SQLite.

    Other databases are not available here. For any named dialect, the SQLite form of the expression
    is checked instead.
    """
    from gpmd_agent.trees import sql, sql_terms  # sqlglot is slow to import.

    name = sql_terms.checked_dialect(dialect)
    root, takes_mask, probes = _prepared("SQL", root, domain, mask)
    source = sql.as_sql(root, domain, name, takes_mask)
    features = list(domain.tested(root).values())
    flags = sql.mask_columns(domain) if takes_mask else {}
    headings = [*(feature.name for feature in features), *flags.values()]
    names = ['"' + heading.replace('"', '""') + '"' for heading in headings]
    columns = ", ".join(["1", *(f"? AS {each}" for each in names)])
    in_sqlite = sql.as_sql(root, domain, name and "sqlite", takes_mask)
    query = f"SELECT {in_sqlite} FROM (SELECT {columns})"
    values = sql.action_values(root, domain, takes_mask)
    wanted = [values[probe.action] for probe in probes]
    with closing(sqlite3.connect(":memory:")) as database:

        def decide(probe: Probe) -> object:
            cells = [_cell(probe.observation, each, domain) for each in features]
            cells += [] if probe.mask is None else probe.mask[list(flags)].astype(int).tolist()
            values = [x if isinstance(x, float) else sql_terms.sql_value(x) for x in cells]
            return database.execute(query, values).fetchone()[0]

        _compare("SQL", probes, wanted, decide, sqlite3.OperationalError)
    return source


def _prepared(
    language: str, root: Node, domain: Domain, mask: bool
) -> tuple[Node, bool, list[Probe]]:
    """Return the tree to export, whether its code takes the action mask, and the test inputs.

    ``mask`` asks for code that takes the mask even if the tree does not need it.

    Raises:
        ValueError: Plain code cannot decide as the tree does.
    """
    takes_mask = mask or (domain.masked and not domain.mask_features)
    root = with_exceptions(root, domain)
    rules = " and ".join(domain.rules_by_state()) if takes_mask else domain.rules_beside(root)
    if rules:
        raise ValueError(
            f"{language} cannot hold {rules}, which may overrule the tree; use the saved tree, or "
            "distill a policy whose rules are the same in every state"
        )
    # Exported code always takes one action, so a tree that randomizes is refused. Code that takes
    # the action mask is also refused if a rule caps some action's probability strictly between 0
    # and 1. The capped action might replace a masked action, and the code would then take it with
    # probability 1.
    if not is_deterministic(root) or (takes_mask and (domain.common_bounds()[1] % 1).any()):
        raise ValueError(
            "this tree's leaves must randomize, to keep its caps, floors or budgets, but "
            f"{language} takes one action in each leaf; use the saved tree"
        )
    probes = probes_for(root, domain)
    if not takes_mask:
        return root, False, probes
    flags = np.ones((1, len(domain.spaces.actions)), bool)
    if domain.spaces.actions.unambiguous_masks(flags) is not flags:
        raise ValueError(
            f"{language} takes a flag for each whole action, and could not tell these flags from "
            f"the flags of the parts of {domain.spaces.actions.space}, which may overrule the "
            "tree; use the saved tree"
        )
    return root, True, with_masks(probes, root, domain)


def _cell(observation: Any, feature: Feature, domain: Domain) -> object:
    """Return the feature's value in ``observation``, as a database would store it."""
    if isinstance(domain, ListDomain):
        label = domain.labels[observation] if domain.by_position else as_label(observation)
        if feature.categories is None and not domain.words_among(feature):
            return matrix_of_labels([feature], [label]).item()
        return part_of_label(label, feature.path)
    cell = entry(observation, feature.path)
    return cell if isinstance(domain, RowDomain) else feature.of([cell]).item()


def _compare(
    language: str,
    probes: list[Probe],
    wanted: Sequence[object],
    decide: Callable[[Probe], object],
    failure: type[Exception],
) -> None:
    failed: dict[str, object] = {}
    for probe, action in zip(probes, wanted, strict=True):
        observation, feature = probe.observation, probe.spelled
        try:
            got = decide(probe)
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
                f"{language} would misread a cell like {observation[feature.path[0]]!r} in the "
                f"column {feature.name!r}, so nothing was written; clean that column, or use the "
                "saved tree"
            )
    for name, cell in failed.items():
        warn(
            f"the {language} form fails on some of the log's own cells, which look like {cell!r}, "
            f"in the column {name!r}; clean that column before it is used",
            ExportWarning,
            stacklevel=4,
        )
