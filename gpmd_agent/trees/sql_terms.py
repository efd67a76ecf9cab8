"""The small pieces of an SQL expression that differ from one dialect to another."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sqlglot import exp
from sqlglot.dialects import Dialect, Dialects

from gpmd_agent.trees.text import number
from gpmd_envs.files.canonical import as_label
from gpmd_envs.files.writing import label_text

# The type of any SQL expression. Older versions of sqlglot do not have ``exp.Expr``.
if TYPE_CHECKING:
    Expr = exp.Expr
else:
    Expr = exp.Expression

# Other common names of dialects, mapped to their names in sqlglot.
_ALIASES = {"postgresql": "postgres", "mariadb": "mysql", "mssql": "tsql", "sqlserver": "tsql"}
# Standard SQL is generated with this dialect of sqlglot, which is the closest to the standard.
_STANDARD = "postgres"
# A database may read a numeric literal with more characters than this as a DECIMAL, which rounds
# differently from a double. Such a literal gets an exponent, which marks it as floating point.
_EXACT = 15
_LARGEST_INTEGER = 2**63 - 1
_DIGITS = "0123456789"
_NUMBER = "^[-+]?([0-9]+[.]?[0-9]*|[.][0-9]+)(e[-+]?[0-9]{1,2}|e-[0-9]{3})?$"
# In a dialect without regular expressions, a number's thousands separators are checked with a LIKE
# pattern. That pattern accepts at most this many separators.
_MOST_COMMAS = 6
_GROUPED = "^[-+]?[1-9][0-9]{0,2}(,[0-9]{3})+([.][0-9]*)?$"
# The white space that ``predict`` strips from a label, as inclusive ranges of code points.
_SPACES = (
    (0x9, 0xD),
    (0x1C, 0x20),
    (0x85, 0x85),
    (0xA0, 0xA0),
    (0x1680, 0x1680),
    (0x2000, 0x200B),
    (0x2028, 0x2029),
    (0x202F, 0x202F),
    (0x205F, 0x205F),
    (0x3000, 0x3000),
    (0xFEFF, 0xFEFF),
)
PADDING = "".join(chr(code) for first, last in _SPACES for code in range(first, last + 1))
# How the regular expressions of each dialect write a code point.
_ESCAPES = {"postgres": "\\u{:04x}", "duckdb": "\\x{{{:x}}}", "mysql": "\\x{{{:x}}}"}
# The collation under which each dialect compares texts exactly, including case and accents.
_EXACT_COLLATIONS = {"sqlite": "BINARY", "postgres": '"C"', "duckdb": '"C"'}


def checked_dialect(dialect: object) -> str | None:
    """Return the dialect's name in sqlglot, or None for standard SQL."""
    if dialect is None:
        return None
    known = sorted(each.value for each in Dialects if each.value)
    name = _ALIASES.get(str(dialect).lower(), str(dialect).lower())
    if name not in known:
        raise ValueError(f"there is no SQL dialect {dialect!r}; they are {', '.join(known)}")
    return name


@dataclass(frozen=True)
class SqlTerms:
    """Makes sqlglot expressions for one ``dialect``, which is None for standard SQL.

    Standard SQL must mean the same to SQLite, DuckDB and PostgreSQL, so it has no regular
    expressions, no collations and no escapes.
    """

    dialect: str | None

    def written(self, expression: Expr) -> str:
        return Dialect.get_or_raise(self.dialect or _STANDARD).generate(expression)

    def column(self, name: str) -> Expr:
        # SQLite reads a double-quoted name as a string if there is no such column, so backticks are
        # used.
        if self.dialect == "sqlite":
            return exp.var("`" + _without_nul(name).replace("`", "``") + "`")
        return exp.column(exp.to_identifier(_without_nul(name), quoted=True))

    def call(self, name: str, *arguments: object) -> Expr:
        """Return a call of the SQLite function ``name``, translated to this dialect.

        Each argument may be an expression or a plain Python value.
        """
        given = [x.copy() if isinstance(x, exp.Expression) else literal(x) for x in arguments]
        if self.dialect in (None, "sqlite"):
            return exp.Anonymous(this=name, expressions=given)
        return exp.func(name, *given, dialect="sqlite")

    def text(self, value: Expr) -> Expr:
        """Cast a value of any type to text. In MySQL it is UTF-8, whatever the column's charset."""
        if self.dialect == "mysql":
            return exp.var(f"CONVERT({self.written(value)} USING utf8mb4)")
        return exp.cast(value, "VARCHAR")

    @property
    def strips_line_breaks(self) -> bool:
        """Whether ``stripped`` removes line breaks in this dialect.

        A line break can only be written as an escape or a character code, because programs that
        read the SQL file may alter a literal line break.
        """
        return self.dialect == "sqlite" or self.dialect in _ESCAPES

    def stripped(self, text: Expr) -> Expr:
        """Return an expression for ``text`` without its leading and trailing white space."""
        if self.dialect == "sqlite":
            return self.call("TRIM", text, self.call("CHAR", *map(ord, PADDING)))
        if self.dialect not in _ESCAPES:
            return self.call("TRIM", text, "".join(x for x in PADDING if x >= " " or x == "\t"))
        escape = _ESCAPES[self.dialect].format
        spaces = "".join("-".join(map(escape, dict.fromkeys(ends))) for ends in _SPACES)
        flags = ["g"] * (self.dialect != "mysql")
        arguments = map(literal, [f"^[{spaces}]+|[{spaces}]+$", "", *flags])
        return exp.Anonymous(this="REGEXP_REPLACE", expressions=[text.copy(), *arguments])

    @property
    def compares_exactly(self) -> bool:
        """Whether ``among`` overrides a column's collation, which may ignore case and accents."""
        return self.dialect == "mysql" or self.dialect in _EXACT_COLLATIONS

    def among(self, text: Expr, options: list[str]) -> Expr:
        """Return the condition that ``text`` is one of ``options``."""
        if not options:
            return literal(0).eq(1)
        literals = list(map(literal, dict.fromkeys(options)))
        if self.dialect == "mysql":
            literals = [x if x.this.isascii() else self.text(x) for x in literals]
            return exp.cast(text, "BINARY").isin(*literals)
        if self.dialect in _EXACT_COLLATIONS:
            collation = exp.var(_EXACT_COLLATIONS[self.dialect])
            return exp.Collate(this=text.copy(), expression=collation).isin(*literals)
        return text.isin(*literals)

    def is_number(self, text: Expr) -> Expr:
        """Return the condition that a lower-case ``text`` is a plain number, like -2.5 or 1e-05."""
        if self._has_patterns:
            return self._matches(text, _NUMBER)
        after_digits = self.call("LTRIM", self.call("LTRIM", text, "+-"), _DIGITS + ".")
        first_digit = self.call("SUBSTR", self.call("LTRIM", text, "+-."), 1, 1)
        return exp.and_(
            self.call("RTRIM", after_digits, _DIGITS).isin("", "e", "e+", "e-"),
            first_digit.between(literal("0"), literal("9")),
            self.call("RTRIM", text, "e+-").eq(text),
            exp.not_(self.call("SUBSTR", text, 2, 1).isin("+", "-")),
            exp.not_(text.like(literal("%.%.%"))),
        )

    def groups_thousands(self, text: Expr) -> Expr:
        """Return the condition that the commas in ``text`` are thousands separators.

        ``text`` is assumed to be a valid number once its commas are removed.
        """
        if self._has_patterns:
            return self._matches(text, _GROUPED)
        plain = self.call("REPLACE", text, ",", "")
        commas = self.call("LENGTH", text) - self.call("LENGTH", plain)
        groups = self.call("SUBSTR", ",___" * _MOST_COMMAS, 1, exp.paren(commas) * 4)
        ended = joined(self.call("LTRIM", text, "+-"), literal("."))
        wrong = "0%", "%e%", "%.%,%", "%,.%", "%,_.%", "%,__.%"
        return exp.and_(
            ended.like(joined(joined(literal("_%"), groups), literal(".%"))),
            self.call("SUBSTR", ended, 1, 4).like(literal("%,%")),
            *(exp.not_(ended.like(literal(pattern))) for pattern in wrong),
        )

    @property
    def _has_patterns(self) -> bool:
        return self.dialect not in (None, "sqlite", "tsql")

    def _matches(self, text: Expr, pattern: str) -> Expr:
        if self.dialect == "mysql":  # MariaDB has the REGEXP operator, but no REGEXP_LIKE function.
            return exp.paren(exp.var(f"{self.written(text)} REGEXP '{pattern}'"))
        return exp.RegexpLike(this=text.copy(), expression=literal(pattern))

    def failing_if(self, condition: Expr) -> Expr:
        """Return an expression that fails the query if ``condition`` holds, and is false if not.

        Standard SQL cannot raise an error. The expression causes an overflow instead, by taking the
        absolute value of the smallest 64-bit integer.
        """
        one = exp.case().when(condition, literal(1)).else_(literal(0))
        return self.call("ABS", literal(-_LARGEST_INTEGER) - one) < 0


def joined(first: Expr, second: Expr) -> Expr:
    return exp.paren(exp.DPipe(this=first.copy(), expression=second.copy()))


def sql_value(label: object) -> str | int | float | None:
    """Return a label as a scalar that SQL can hold. A label with several parts becomes text."""
    label = as_label(label)
    label = label[0] if isinstance(label, tuple) and len(label) == 1 else label
    return label if isinstance(label, str | int | float | None) else label_text(label)


def literal(label: object) -> Expr:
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
