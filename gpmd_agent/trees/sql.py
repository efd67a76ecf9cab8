"""A tree as an SQL ``CASE`` expression, in any dialect that sqlglot writes.

A log's column may have any type in the user's database. So categories, flags and numbers that the
log spells out are read through their text. Databases that would take any text for a number are made
to fail on it instead.
"""

import math
from collections.abc import Hashable, Sequence
from typing import Any

from sqlglot import exp
from sqlglot.dialects import Dialect, Dialects

from gpmd_agent.readers.values import value_of
from gpmd_agent.trees.domains import Domain, RowDomain
from gpmd_agent.trees.features import Feature
from gpmd_agent.trees.nodes import Leaf, Node, Split, Test, leaves_of
from gpmd_agent.trees.text import chosen, number
from gpmd_envs.files.canonical import as_label
from gpmd_envs.files.writing import label_text

# Other names that people know dialects by.
_ALIASES = {"postgresql": "postgres", "mariadb": "mysql", "mssql": "tsql", "sqlserver": "tsql"}
# The default is written as for this one, which is nearest to the standard.
_STANDARD = "postgres"
# How databases write NaN as text, in lower case.
_NAN = "nan", "-nan"
_CURRENCIES = "$€£¥"
_FLAGS = {"false": 0, "true": 1}
# A literal with more characters may be read as a decimal that rounds otherwise than a double.
_EXACT = 15
_LARGEST_INTEGER = 2**63 - 1


def checked_dialect(dialect: object) -> str | None:
    """Its name in sqlglot, or None for standard SQL."""
    if dialect is None:
        return None
    known = sorted(each.value for each in Dialects if each.value)
    name = _ALIASES.get(str(dialect).lower(), str(dialect).lower())
    if name not in known:
        raise ValueError(f"there is no SQL dialect {dialect!r}; they are {', '.join(known)}")
    return name


def as_sql(root: Node, domain: Domain, dialect: str | None) -> str:
    features = domain.tested(root)
    if len({feature.name.lower() for feature in features.values()}) < len(features):
        raise ValueError("two of the tree's columns have one name in SQL, which ignores case")
    columns = {i: _SqlColumn(feature, domain, dialect) for i, feature in features.items()}
    actions = action_values(root, domain)
    writer = Dialect.get_or_raise(dialect or _STANDARD)

    def condition(test: Test, indent: str = "") -> str:
        if domain.scorecard and test.feature == len(domain.features):  # An expression has no names.
            terms = zip(*domain.scorecard, strict=True)
            cases = [f"CASE WHEN {condition(x)} THEN {points} ELSE 0 END" for x, points in terms]
            return f"\n{indent}   + ".join(cases) + f" <= {number(test.threshold or 0)}"
        return writer.generate(columns[test.feature].condition(test))

    def expression(node: Node, indent: str, first: Sequence[str] = ()) -> str:
        if isinstance(node, Leaf):
            return writer.generate(_literal(actions[int(node.p.argmax())]))
        inner = indent + "  "
        lines = ["CASE", *(inner + line for line in first)]
        while isinstance(node, Split):
            when = condition(node.test, inner)
            lines.append(f"{inner}WHEN {when} THEN {expression(node.yes, inner)}")
            node = node.no
        return "\n".join([*lines, f"{inner}ELSE {expression(node, inner)}", f"{indent}END"])

    guards = [
        f"WHEN {writer.generate(_failing_if(unreadable))} THEN NULL"
        for column in columns.values()
        if (unreadable := column.unreadable()) is not None
    ]
    if guards:
        guards.insert(0, "/* A cell that cannot be read as a number fails, by an overflow. */")
    return expression(root, "", guards) + "\n"


def action_values(root: Node, domain: Domain) -> dict[int, Any]:
    """What the expression gives for each action that the tree takes. They have one type."""
    labels = domain.action_names or domain.spaces.axes.actions
    taken = {int(leaf.p.argmax()) for leaf in leaves_of(root)}
    values = {action: sql_value(labels[action]) for action in taken}
    if any(isinstance(value, str) for value in values.values()):
        return {action: x if x is None else str(x) for action, x in values.items()}
    return values


def sql_value(label: Any) -> Any:
    """A label of several parts is its text."""
    label = as_label(label)
    label = label[0] if isinstance(label, tuple) and len(label) == 1 else label
    return label if isinstance(label, str | int | float | None) else label_text(label)


class _SqlColumn:
    """How one feature is read."""

    def __init__(self, feature: Feature, domain: Domain, dialect: str | None) -> None:
        self.feature = feature
        self.dialect = dialect
        self.logged = isinstance(domain, RowDomain)
        self.spellings = domain.spellings_of(feature)
        self.words = domain.words_among(feature)
        self.cell = exp.column(exp.to_identifier(_without_nul(feature.name), quoted=True))
        self.text = exp.cast(self.cell, "VARCHAR")
        if self.logged:
            self.text = _call("TRIM", self.text)
        self.as_text = bool(feature.flag or self.spellings or self.words)

    def condition(self, test: Test) -> Any:
        if test.threshold is None:
            return self._among(chosen(test, self.feature), test.if_missing)
        if self.as_text:
            value = self._number_in_text()
            missing = value.is_(exp.null())
        else:
            value = self.cell
            # NaN is above every number in some databases, and fails every comparison in others.
            missing = exp.or_(value.is_(exp.null()), _call("LOWER", self.text).isin(*_NAN))
        if test.threshold == math.inf:
            return exp.true().eq(exp.true()) if test.if_missing else exp.not_(missing)
        limit = _literal(test.threshold)
        if test.if_missing and self.as_text:
            return _call("COALESCE", value, limit) <= limit
        return exp.or_(value <= limit, missing) if test.if_missing else value <= limit

    def unreadable(self) -> Any:
        """The condition that a cell would be misread, or None if the database fails by itself."""
        if self.feature.categories is not None or not self.logged:
            return None
        if self.as_text:
            return exp.and_(exp.not_(self._lower.isin(*self._known)), self._is_no_number())
        if self.dialect == "mysql":
            return exp.not_(self._matches(self.text, "^-?[0-9]*[.]?[0-9]+([eE][-+]?[0-9]+)?$"))
        if self.dialect in (None, "sqlite"):  # There a text equals no number.
            plain = _call("COALESCE", self.cell, _literal(0))
            return plain.neq(plain + 0)
        return None

    def _among(self, labels: list[Hashable], if_missing: bool) -> Any:
        categories = self.feature.categories or ()
        if not self.logged and all(isinstance(each, int | float) for each in categories):
            found = self.cell.isin(*map(_literal, labels))
        else:
            texts = [text for label in labels for text in self._texts_of(label)]
            texts += ["", *self.feature.blanks] * (if_missing and self.logged)
            worded = not self.logged and all(isinstance(each, str) for each in categories)
            cell = self.cell if worded else self.text
            if self.dialect == "mysql":  # It ignores case and accents by default.
                cell = exp.cast(cell, "BINARY")
            found = cell.isin(*map(_literal, dict.fromkeys(texts))) if texts else _literal(0).eq(1)
        return exp.or_(found, self.cell.is_(exp.null())) if if_missing else found

    def _texts_of(self, label: Hashable) -> list[str]:
        """Its own text, and every other that ``predict`` is known to read as it."""
        own = sql_value(label)
        others = [text.strip(" ") for text in self.spellings]
        meant = value_of(own) if self.logged else own
        if isinstance(meant, int | float) and math.isfinite(meant):
            others += [number(meant), repr(float(meant))]
            for word in (word for word, flag in _FLAGS.items() if flag == meant):
                others += [word, word.title(), word.upper()]
        categories = self.feature.categories or ()
        codes = self.feature.of([text.strip() for text in others]).tolist()
        same = [x for x, code in zip(others, codes, strict=True) if code == categories.index(label)]
        return [str(own), *same]

    @property
    def _lower(self) -> Any:
        return _call("LOWER", self.text)

    @property
    def _known(self) -> dict[str, int | None]:
        """What the texts that are no numbers stand for."""
        absent = [text for text in self.spellings if value_of(text) == ""] + self.words
        return _FLAGS | dict.fromkeys(["", *_NAN, *(text.strip(" ").lower() for text in absent)])

    @property
    def _digits(self) -> Any:
        """The text without the currencies and the commas that the log has."""
        text = self.text
        for mark in (*_CURRENCIES, ","):
            if any(mark in spelling for spelling in self.spellings):
                text = _call("REPLACE", text, _literal(mark), _literal(""))
        return text

    def _number_in_text(self) -> Any:
        case = exp.case(self._lower)
        for text, value in self._known.items():
            case = case.when(_literal(text), _literal(value))
        return case.else_(exp.cast(self._digits, "DOUBLE"))

    def _is_no_number(self) -> Any:
        digits = self._digits
        if self.dialect in (None, "sqlite"):
            others = _call("LTRIM", digits, _literal("0123456789.-")).neq(_literal(""))
            wrong = [others, *(digits.like(_literal(x)) for x in ("_%-%", "%.%.%"))]
            wrong.append(digits.isin("", "-", ".", "-."))
        else:
            wrong = [exp.not_(self._matches(digits, "^-?[0-9]*[.]?[0-9]+$"))]
        if any("," in spelling for spelling in self.spellings):  # They must group thousands.
            like = [self.text.like(_literal(x)) for x in ("%,%", "%,___", "%,___.%", "%.%,%", "0%")]
            comma, at_end, before_dot, after_dot, zero = like
            misplaced = exp.or_(exp.not_(exp.or_(at_end, before_dot)), after_dot, zero)
            wrong.append(exp.and_(comma, misplaced))
        return exp.or_(*wrong)

    def _matches(self, text: Any, pattern: str) -> Any:
        if self.dialect == "mysql":  # MariaDB has only the operator.
            return exp.paren(exp.var(f"{text.sql('mysql')} REGEXP '{pattern}'"))
        return exp.RegexpLike(this=text.copy(), expression=_literal(pattern))


def _failing_if(condition: Any) -> Any:
    """Standard SQL cannot raise an error, but no database has the size of the least integer."""
    one = exp.case().when(condition, _literal(1)).else_(_literal(0))
    return _call("ABS", _literal(-_LARGEST_INTEGER) - one) < 0


def _call(name: str, *arguments: Any) -> Any:
    """A function that all dialects spell alike."""
    return exp.Anonymous(this=name, expressions=[each.copy() for each in arguments])


def _literal(label: Any) -> Any:
    value = sql_value(label)
    if value is None:
        return exp.null()
    if isinstance(value, str):
        return exp.Literal.string(_without_nul(value))
    if not math.isfinite(value):
        raise ValueError(f"SQL has no literal for {value}")
    text = str(int(value)) if isinstance(value, int) else number(value)
    inexact = isinstance(value, float) and len(text) > _EXACT and "e" not in text
    return exp.Literal(this=text + "e0" * inexact, is_string=False)


def _without_nul(text: str) -> str:
    if "\0" in text:
        raise ValueError(f"SQL cannot hold the NUL character in {text!r}")
    return text
