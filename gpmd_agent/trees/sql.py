"""Writes a tree as an SQL ``CASE`` expression, in any dialect that sqlglot supports.

The expression decides as ``predict`` does, or else makes the query fail. Its first branches are
guards, which never return a result. Each guard makes the query fail on an input that the expression
would misread.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from sqlglot import exp

from gpmd_agent.trees.domains import Domain
from gpmd_agent.trees.nodes import Leaf, Node, Split, Test, leaves_of
from gpmd_agent.trees.sql_columns import Guard, column_for
from gpmd_agent.trees.sql_terms import Expr, SqlTerms, literal, sql_value
from gpmd_agent.trees.text import KEEPS_MASK, number

# MySQL would read the double-quoted column names of standard SQL as strings. It cannot parse this
# line, so it refuses the expression, and its error message quotes the advice in the line.
_NOT_FOR_MYSQL = (
    "WHEN CAST('' AS VARCHAR) /* For MySQL, export with dialect=mysql. */ IS NULL THEN NULL"
)
# How databases write the flags of a mask as text, in lower case.
_TRUE = "1", "1.0", "true"
_FALSE = "0", "0.0", "false"


def as_sql(root: Node, domain: Domain, dialect: str | None, takes_mask: bool = False) -> str:
    features = domain.tested(root)
    flags = mask_columns(domain) if takes_mask else {}
    names = [*(feature.name for feature in features.values()), *flags.values()]
    if len(set(map(str.lower, names))) < len(names):
        raise ValueError(
            "two of the tree's columns have one name in SQL, which ignores case; the columns are "
            f"{names}, so rename one with names="
        )
    terms = SqlTerms(dialect)
    tests = domain.tests(root)
    columns = {
        i: column_for(feature, [test for test in tests if test.feature == i], domain, terms)
        for i, feature in features.items()
    }
    actions = action_values(root, domain, takes_mask)

    def flag_in(action: int, texts: Sequence[str]) -> Expr:
        return terms.call("LOWER", terms.text(terms.column(flags[action]))).isin(*texts)

    def result(leaf: Leaf, indent: str) -> str:
        *others, last = domain.choices_of(leaf) if takes_mask else [int(leaf.p.argmax())]
        otherwise = terms.written(literal(actions[last]))
        cases = [
            f"{indent}  WHEN {terms.written(flag_in(action, _TRUE))} "
            f"THEN {terms.written(literal(actions[action]))}"
            for action in others
        ]
        return (
            "\n".join(["CASE", *cases, f"{indent}  ELSE {otherwise}", f"{indent}END"])
            if cases
            else otherwise
        )

    def condition(test: Test, indent: str = "") -> str:
        # A test may compare a scorecard's total, which is the sum of the points for the conditions
        # that hold. An SQL expression has no variables, so that sum is written out in each such
        # test.
        if domain.scorecard and test.feature == len(domain.features):
            parts = zip(*domain.scorecard, strict=True)
            cases = [f"CASE WHEN {condition(x)} THEN {points} ELSE 0 END" for x, points in parts]
            return f"\n{indent}   + ".join(cases) + f" <= {number(test.threshold or 0)}"
        return terms.written(columns[test.feature].condition(test))

    def expression(node: Node, indent: str, first: Sequence[str] = ()) -> str:
        if isinstance(node, Leaf) and not first:
            return result(node, indent)
        inner = indent + "  "
        lines = ["CASE", *(inner + line for line in first)]
        while isinstance(node, Split):
            when = condition(node.test, inner)
            lines.append(f"{inner}WHEN {when} THEN {expression(node.yes, inner)}")
            node = node.no
        return "\n".join([*lines, f"{inner}ELSE {expression(node, inner)}", f"{indent}END"])

    guards = [guard for column in columns.values() for guard in column.guards()]
    for action in flags:
        is_flag = terms.call("COALESCE", flag_in(action, (*_TRUE, *_FALSE)), exp.false())
        guards.append(
            Guard("A column of the mask is missing, or is not 0 or 1.", exp.not_(is_flag))
        )
    if flags:
        guards.append(
            Guard("The mask allows no action.", exp.not_(_any([flag_in(x, _TRUE) for x in flags])))
        )
    guards = [*_guards_of_own_text(expression(root, ""), terms), *guards]
    lines = [_NOT_FOR_MYSQL] * (dialect is None)
    lines += [f"/* {KEEPS_MASK} */"] * bool(domain.mask_features and not takes_mask)
    lines += ["/* An integer overflow has one of the following causes. */"] * bool(guards)
    for reason, when in guards:
        lines += [f"/* {reason} */", f"WHEN {terms.written(terms.failing_if(when))} THEN NULL"]
    return expression(root, "", lines) + "\n"


def mask_columns(domain: Domain) -> dict[int, str]:
    """Return the name of the mask's column for each action that the hard rules allow."""
    labels = domain.action_names or domain.spaces.axes.actions
    allowed = np.flatnonzero(domain.common_bounds()[1]).tolist()
    return {action: f"allowed_{sql_value(labels[action])}" for action in allowed}


def _any(conditions: Sequence[Expr]) -> Expr:
    """Join conditions by OR in a balanced tree, since databases limit an expression's depth."""
    half = len(conditions) // 2
    return exp.or_(_any(conditions[:half]), _any(conditions[half:])) if half else conditions[0]


def _guards_of_own_text(source: str, terms: SqlTerms) -> Iterator[Guard]:
    """Yield guards against a client or a server that misreads the expression's string literals."""
    if "\xa0" in source:
        no_break_space = terms.call("REPLACE", "\xa0", " ", "")
        reason = "This file was not read as UTF-8, or its no-break spaces were replaced."
        yield Guard(reason, terms.call("LENGTH", no_break_space).neq(1))
    elif not source.isascii():
        yield Guard("This file was not read as UTF-8.", terms.call("LENGTH", "é").neq(1))
    if "\\" in source:
        reason = "The server is set to read a backslash in an unusual way."
        yield Guard(reason, terms.call("LENGTH", "\\x").neq(2))


def action_values(
    root: Node, domain: Domain, takes_mask: bool = False
) -> dict[int, str | int | float | None]:
    """Return the SQL result for each action that the tree takes.

    A ``CASE`` expression has a single type, so if any result is text, all are converted to text.
    """
    labels = domain.action_names or domain.spaces.axes.actions
    taken = {int(leaf.p.argmax()) for leaf in leaves_of(root)}
    values = {x: sql_value(labels[x]) for x in (mask_columns(domain) if takes_mask else taken)}
    if any(isinstance(value, str) for value in values.values()):
        return {action: x if x is None else str(x) for action, x in values.items()}
    return values
