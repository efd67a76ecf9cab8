"""A tree as a Python function with no imports, or as an SQL ``CASE`` expression.

The user's names and labels appear only inside literals and quoted identifiers.
"""

import math
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from gpmd_agent.trees.domains import Domain, ListDomain, RowDomain
from gpmd_agent.trees.features import Feature, entry, matrix_of_labels
from gpmd_agent.trees.nodes import Leaf, Node, Split, Test, is_deterministic, leaves_of, tests_of
from gpmd_agent.trees.text import chosen, number
from gpmd_envs.files.canonical import Record, as_label
from gpmd_envs.files.writing import label_text
from gpmd_envs.numerics.arrays import Floats

_READERS = '''def _entry(value, *path):
    """None where it is missing."""
    for step in path:
        if isinstance(step, tuple):  # A name, and its position in a row that has no names.
            step = step[0] if hasattr(value, "keys") else step[1]
            if step is None:
                continue
        try:
            value = value[step]
        except (IndexError, TypeError):
            return None
    return None if value is None or str(value) in ("", "nan", "<NA>", "NaT") else value


def _number(value, *path):
    """NaN where it is missing, which fails every comparison."""
    try:
        return float(_entry(value, *path))
    except (TypeError, ValueError):
        return float("nan")
'''


def checked(
    root: Node,
    domain: Domain,
    suffix: str,
    examples: Sequence[Any],
    probabilities: Callable[[Any], Floats],
) -> str:
    """The code, once it has given the tree's own decisions.

    Args:
        root: The tree.
        domain: Its observations and its rules.
        suffix: ".py" or ".sql".
        examples: Observations to check the code on.
        probabilities: The tree's ``action_probabilities``.
    """
    language = "Python" if suffix == ".py" else "SQL"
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
    examples = _with_missing_cells(examples, root, domain)
    expected = [int(probabilities(each).argmax()) for each in examples]
    found: Iterator[Any]
    wanted: Iterator[Any]
    if suffix == ".py":
        source = as_python(root, domain)
        names: dict[str, Any] = {}
        exec(source, names)
        found = map(names["predict"], examples)
        wanted = map(_action_value(domain), expected)
    else:
        source = as_sql(root, domain)
        found = iter(_run(source, root, domain, examples))
        wanted = (_sql_value(domain.spaces.axes.actions[a]) for a in expected)
    for example, got, action in zip(examples, found, wanted, strict=True):
        if got != action:
            raise ValueError(
                f"the {language} form gives {got!r} for {example!r:.200}, where the tree has "
                f"{action!r}, so nothing was written"
            )
    return source


def as_python(root: Node, domain: Domain) -> str:
    value = _action_value(domain)

    def condition(test: Test) -> str:
        if test.feature == len(domain.features):
            return f"points <= {number(test.threshold or 0)}"
        feature = domain.features[test.feature]
        arguments = ", ".join(["observation", *map(repr, _steps(feature, domain))])
        if test.threshold is None:
            labels = chosen(test, feature) + [None, *feature.blanks] * test.if_missing
            return f"_entry({arguments}) in {_literal(labels)}"
        limit = _literal(test.threshold) if test.threshold == math.inf else number(test.threshold)
        if test.if_missing:
            return f"not _number({arguments}) > {limit}"
        return f"_number({arguments}) <= {limit}"

    def lines(node: Node, indent: str) -> Iterator[str]:
        while isinstance(node, Split):
            yield f"{indent}if {condition(node.test)}:"
            yield from lines(node.yes, indent + "    ")
            node = node.no
        yield f"{indent}return {_literal(value(int(node.p.argmax())))}"

    head = [f'"""A decision tree of {len(leaves_of(root))} leaves, from gpmd-agent."""', ""]
    card = ["    points = 0"] * bool(domain.scorecard)
    for test, points in zip(*(domain.scorecard or ()), strict=True):
        card += [f"    if {condition(test)}:", f"        points += {points}"]
    body = ["", "def predict(observation):", *card, *lines(root, "    "), "", "", _READERS]
    if _by_position(domain):
        assert isinstance(domain, ListDomain)
        head += [f"STATES = {_literal(list(domain.labels))}", ""]
        body.insert(2, "    observation = STATES[observation]")
    return "\n".join(head + body)


def as_sql(root: Node, domain: Domain) -> str:
    def condition(test: Test, indent: str = "") -> str:
        if domain.scorecard and test.feature == len(domain.features):  # An expression has no names.
            terms = zip(*domain.scorecard, strict=True)
            cases = [f"CASE WHEN {condition(x)} THEN {points} ELSE 0 END" for x, points in terms]
            return f"\n{indent}   + ".join(cases) + f" <= {number(test.threshold or 0)}"
        feature = domain.features[test.feature]
        column = _quoted(feature.name, '"')
        blanks = ["", *feature.blanks] * test.if_missing
        if test.threshold is None:
            known = f"{column} IN ({', '.join(map(_sql_literal, chosen(test, feature) + blanks))})"
        elif test.threshold == math.inf:
            known = f"{column} IS NOT NULL"
        else:
            known = f"{column} <= {number(test.threshold)}"
        return known + f" OR {column} IS NULL" * test.if_missing

    def expression(node: Node, indent: str) -> str:
        if isinstance(node, Leaf):
            return _sql_literal(domain.spaces.axes.actions[int(node.p.argmax())])
        lines = ["CASE"]
        inner = indent + "  "
        while isinstance(node, Split):
            when = condition(node.test, inner)
            lines.append(f"{inner}WHEN {when} THEN {expression(node.yes, inner)}")
            node = node.no
        return "\n".join([*lines, f"{inner}ELSE {expression(node, inner)}", f"{indent}END"])

    return expression(root, "") + "\n"


def _with_missing_cells(given: Sequence[Any], root: Node, domain: Domain) -> list[Any]:
    """A log's rows also come with each tested column missing."""
    examples = list(given)
    if isinstance(domain, RowDomain):
        for name in {feature.path[0] for feature in _tested(root, domain)}:
            if domain.widths[name] == 1:
                examples += [x | {name: None} if isinstance(x, dict) else None for x in given[::8]]
    return examples


def _tested(root: Node, domain: Domain) -> list[Feature]:
    tests = [*tests_of(root), *(domain.scorecard.tests if domain.scorecard else ())]
    return [x for i, x in enumerate(domain.features) if any(test.feature == i for test in tests)]


def _run(expression: str, root: Node, domain: Domain, examples: list[Any]) -> list[Any]:
    used = _tested(root, domain)
    if len({feature.name.lower() for feature in used}) < len(used):
        raise ValueError("two of the tree's columns have one name in SQL, which ignores case")

    def cell(example: Any, feature: Feature) -> Any:
        if isinstance(domain, ListDomain):
            label = domain.labels[example] if _by_position(domain) else example
            code = matrix_of_labels([feature], [label]).item()
            return (
                _sql_value(feature.categories[int(code)])
                if feature.categories and code >= 0
                else code
            )
        single = isinstance(domain, RowDomain) and not isinstance(example, dict)
        value = entry(example, feature.path[single:])
        return _sql_value(as_label(value)) if feature.categories else feature.of([value]).item()

    with closing(sqlite3.connect(":memory:")) as database:
        columns = ", ".join(["1", *(f"? AS {_quoted(x.name, chr(34))}" for x in used)])
        query = f"SELECT {expression} FROM (SELECT {columns})"
        return [database.execute(query, [cell(x, y) for y in used]).fetchone()[0] for x in examples]


def _steps(feature: Feature, domain: Domain) -> list[Any]:
    """A log's row may be given by its names, in order, or if it has one column as that cell."""
    if not isinstance(domain, RowDomain):
        return list(feature.path)
    names = list(domain.widths)
    position = names.index(feature.path[0]) if len(names) > 1 else None
    return [(feature.path[0], position), *feature.path[1:]]


def _by_position(domain: Domain) -> bool:
    """Whether observations are the positions of labelled states, as in a ``TabularEnv``."""
    if not (isinstance(domain, ListDomain) and domain.spaces.observations.space is not None):
        return False
    return domain.spaces.labels is not None and domain.labels != list(range(len(domain.labels)))


def _action_value(domain: Domain) -> Callable[[Any], Any]:
    return lambda action: _plain(domain.spaces.actions.value(int(action)))


def _plain(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict | Record):
        return {
            name: _plain(part)
            for name, part in dict(iter(value) if isinstance(value, Record) else value).items()
        }
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if isinstance(value, str):
        return str.__str__(value)
    return value if isinstance(value, int | float | None) else str(value)


def _literal(value: object) -> str:
    value = _plain(value)
    if isinstance(value, float) and not math.isfinite(value):
        return f'float("{value}")'
    return f"[{', '.join(map(_literal, value))}]" if isinstance(value, list) else repr(value)


def _sql_value(label: Any) -> Any:
    """An action of several parts is its text."""
    label = as_label(label)
    label = label[0] if isinstance(label, tuple) and len(label) == 1 else label
    return label if isinstance(label, str | int | float | None) else label_text(label)


def _sql_literal(label: Any) -> str:
    value = _sql_value(label)
    if value is None:
        return "NULL"
    return _quoted(value, "'") if isinstance(value, str) else number(value + 0)


def _quoted(text: str, mark: str) -> str:
    if "\0" in text:
        raise ValueError(f"SQL cannot hold the NUL character in {text!r}")
    return mark + text.replace(mark, 2 * mark) + mark
