"""How an SQL expression reads each column, whatever type the column has in the user's database.

An ``SqlColumn`` writes the condition for each of the tree's tests on that column. It also writes
guards, which make the query fail on a cell that the conditions would not read as ``predict`` does.
"""

import math
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from sqlglot import exp

from gpmd_agent.readers.values import value_of
from gpmd_agent.trees.domains import Domain, RowDomain
from gpmd_agent.trees.features import Feature
from gpmd_agent.trees.nodes import Test
from gpmd_agent.trees.sql_terms import PADDING, Expr, SqlTerms, joined, literal, sql_value
from gpmd_agent.trees.text import chosen, number
from gpmd_envs.files.cells import label as typed_label

# How databases write NaN as text, in lower case.
_NAN = "nan", "-nan"
_CURRENCIES = "$€£¥"
_FLAGS = {"false": 0, "true": 1}
# A double represents every integer below this bound exactly.
_EXACT_INTEGERS = 2**53
_FULL_WIDTH = str.maketrans("0123456789", "０１２３４５６７８９")
# The highest code point that has a canonical decomposition in Unicode.
_LAST_DECOMPOSABLE = 0x2FA1D


class Guard(NamedTuple):
    """A check that makes the query fail if ``condition`` holds.

    ``reason`` is written beside the check as an SQL comment.

    A reason must not contain a quotation mark, because DuckDB would then alter the spaces in later
    string literals.
    """

    reason: str
    condition: Expr


def column_for(
    feature: Feature, tests: Sequence[Test], domain: Domain, terms: SqlTerms
) -> "SqlColumn":
    """Return the ``SqlColumn`` that suits a feature. ``tests`` are the tree's tests on it."""
    if feature.categories is not None:
        kind = _LoggedLabels if isinstance(domain, RowDomain) else _Labels
        return kind(feature, tests, domain, terms)
    if feature.flag or domain.spellings_of(feature) or domain.words_among(feature):
        return _SpelledNumbers(feature, tests, domain, terms)
    return _Numbers(feature, tests, domain, terms)


class SqlColumn(ABC):
    def __init__(
        self, feature: Feature, tests: Sequence[Test], domain: Domain, terms: SqlTerms
    ) -> None:
        self.feature = feature
        self.tests = tests
        self.domain = domain
        self.terms = terms
        self.spellings = domain.spellings_of(feature)
        self.cell = terms.column(feature.name)
        self.text = terms.text(self.cell)
        self.lower = terms.call("LOWER", terms.call("TRIM", self.text))

    @abstractmethod
    def condition(self, test: Test) -> Expr: ...

    @abstractmethod
    def guards(self) -> Iterator[Guard]: ...

    def _guard_of_name(self, name_is_a_value: bool) -> Iterator[Guard]:
        """Yield a guard against a missing column, if the dialect is standard SQL.

        SQLite reads a double-quoted name as a string if the table has no such column. The guard
        detects this by comparing the cell with the column's name, which cannot work if the name is
        also a valid value.
        """
        if self.terms.dialect is not None:
            return
        if name_is_a_value:
            raise ValueError(
                f"the column {self.feature.name!r} can hold its own name, so in standard SQL, "
                "SQLite could not tell whether the column exists; name the database with dialect= "
                "(--dialect), or rename the column with names="
            )
        yield Guard("The table has no such column.", self.text.eq(literal(self.feature.name)))


class _Numbers(SqlColumn):
    """A column that held only plain numbers in the data that the tree was fitted on."""

    def condition(self, test: Test) -> Expr:
        assert test.threshold is not None
        value = self._value
        # NaN is above every number in some databases, and fails every comparison in others.
        missing = exp.or_(value.is_(exp.null()), self.lower.isin(*_NAN))
        if test.threshold == math.inf:
            return exp.true().eq(exp.true()) if test.if_missing else exp.not_(missing)
        below = value <= self._limit(test.threshold)
        return exp.or_(below, missing) if test.if_missing else below

    def guards(self) -> Iterator[Guard]:
        """Yield a guard against text in the column, for MySQL, SQLite and standard SQL.

        Other databases need no guard, because they refuse to compare a text with a number.
        """
        reason = "The cell is not a number."
        if self.terms.dialect == "mysql":
            yield Guard(reason, exp.not_(self.terms.is_number(self.lower)))
        # When SQLite compares a cell with the cell's cast to NUMERIC, it first converts a numeric
        # text to a number. So the two differ only if the cell is a text that is not a number.
        elif self.terms.dialect == "sqlite":
            whole = exp.var(f"CAST({self.terms.written(self.cell)} AS NUMERIC)")
            yield Guard(reason, exp.NEQ(this=self._unless_empty, expression=whole))
        elif self.terms.dialect is None:  # In SQLite, a text never equals a number.
            plain = self.terms.call("COALESCE", self.cell, 0)
            yield Guard("The cell is text, or the table has no such column.", plain.neq(plain + 0))

    @property
    def _unless_empty(self) -> Expr:
        return self.terms.call("NULLIF", self.cell, "")

    @property
    def _value(self) -> Expr:
        if self.terms.dialect == "sqlite":
            return self._unless_empty + 0
        if self.terms.dialect == "mysql":
            # A client receives a FLOAT as rounded text, so the value is read from that text too.
            # MariaDB would optimize away a bare conversion to text, but not one inside LOWER and
            # TRIM.
            return exp.cast(self.lower, "DOUBLE")
        return self.cell

    def _limit(self, threshold: float) -> Expr:
        """Return the threshold as SQL, converted to the column's type where rounding matters.

        A single-precision REAL column stores 36.7 as a slightly larger number, which would fail the
        test ``<= 36.7``. ``COALESCE(threshold, column)`` rounds the threshold in the same way.
        """
        with np.errstate(over="ignore"):
            single = np.float32(threshold)
        rounds = float(single) != threshold == float(str(single))
        if rounds and self.terms.dialect not in ("sqlite", "mysql"):
            return self.terms.call("COALESCE", threshold, self.cell)
        return literal(threshold)


class _SpelledNumbers(SqlColumn):
    """A column of Booleans, or of numbers that the log writes with extra characters or words.

    Examples are "$1,200" and "NA". The SQL reads the cell as text, and converts it to a number.
    """

    def condition(self, test: Test) -> Expr:
        assert test.threshold is not None
        value = exp.case(self.lower)
        for text, meaning in self._known.items():
            value = value.when(literal(text), literal(meaning))
        value = value.else_(exp.cast(self._without(_CURRENCIES + ","), "DOUBLE"))
        if test.threshold == math.inf:
            return exp.true().eq(exp.true()) if test.if_missing else exp.not_(value.is_(exp.null()))
        limit = literal(test.threshold)
        return (self.terms.call("COALESCE", value, limit) if test.if_missing else value) <= limit

    def guards(self) -> Iterator[Guard]:
        name = self.feature.name
        yield from self._guard_of_name(name.lower() in self._known or _is_numeral(name))
        wrong: list[Expr] = [exp.not_(self.terms.is_number(self._without(_CURRENCIES + ",")))]
        if any("," in spelling for spelling in self.spellings):
            grouped = self.terms.groups_thousands(self._without(_CURRENCIES))
            wrong.append(exp.and_(self.lower.like(literal("%,%")), exp.not_(grouped)))
        unknown = exp.not_(self.terms.among(self.lower, list(self._known)))
        yield Guard("The cell cannot be read as a number.", exp.and_(unknown, exp.or_(*wrong)))

    @property
    def _known(self) -> dict[str, int | None]:
        """Map each known non-numeric text, in lower case, to its number, or to None if missing.

        The texts are "true", "false" and the words for a missing value. Some databases convert only
        ASCII letters to lower case, so each word is listed both fully in lower case and with only
        its ASCII letters in lower case.
        """
        absent = [text for text in self.spellings if value_of(text) == ""]
        absent = [text.strip(" ") for text in (*absent, *self.domain.words_among(self.feature))]
        lowered = [form for x in absent for form in (x.lower(), x.encode().lower().decode())]
        return _FLAGS | dict.fromkeys(["", *_NAN, *lowered])

    def _without(self, marks: str) -> Expr:
        """Return the cell's lower-case text, with any ``marks`` that occur in the log removed."""
        text = self.lower
        for mark in marks:
            if any(mark in spelling for spelling in self.spellings):
                text = self.terms.call("REPLACE", text, mark, "")
        return text


class _Labels(SqlColumn):
    """A column of a model's state labels. All are known, so the query fails on any other label."""

    def condition(self, test: Test) -> Expr:
        found = self._among(chosen(test, self.feature))
        return exp.or_(found, self.cell.is_(exp.null())) if test.if_missing else found

    def guards(self) -> Iterator[Guard]:
        yield from self._guards_of_comparison()
        yield Guard("The model has no such label.", self._is_unknown)

    def _guards_of_comparison(self) -> Iterator[Guard]:
        yield from self._guard_of_name(self.feature.name in self._all_texts)
        if not self.terms.compares_exactly:
            alike = [joined(self.text, literal(x)) for x in "aA"]
            yield Guard("The collation of the column ignores case.", alike[0].eq(alike[1]))

    @property
    def _label(self) -> Expr:
        """The cell's text, for comparison with labels.

        A column's collation may ignore case. If the dialect gives no way to ask for an exact
        comparison, an empty string is appended to the text. In SQLite, the result of that
        concatenation no longer has the column's collation.
        """
        return self.text if self.terms.compares_exactly else joined(self.text, literal(""))

    @property
    def _all_texts(self) -> list[str]:
        return [text for label in self.feature.categories or () for text in self._texts_of(label)]

    @property
    def _is_unknown(self) -> Expr:
        return exp.not_(self.terms.among(self._label, self._all_texts))

    def _among(self, labels: list[Hashable], also: Sequence[str] = ()) -> Expr:
        texts = [text for label in labels for text in self._texts_of(label)]
        return self.terms.among(self._label, [*texts, *also])

    def _texts_of(self, label: Hashable) -> list[str]:
        own = sql_value(label)
        others = []
        if isinstance(own, int | float) and math.isfinite(own):
            flags = [word for word, flag in _FLAGS.items() if flag == own]
            others = [number(own), repr(float(own)), *flags]
        return [str(own), *self._read_as(label, others)]

    def _read_as(self, label: Hashable, texts: list[str]) -> list[str]:
        """Return those ``texts`` that the tree's Python ``predict`` reads as category ``label``."""
        codes = self.feature.of(list(map(typed_label, texts)))
        place = list(self.feature.categories or ()).index(label)
        return [text for text, code in zip(texts, codes, strict=True) if code == place]


class _LoggedLabels(_Labels):
    """A log's categorical column. A label that the tree does not name is an unknown category."""

    def condition(self, test: Test) -> Expr:
        labels = chosen(test, self.feature)
        found = [self._among(labels, ["", *self.feature.blanks] * test.if_missing)]
        if numbers := self._numbers(labels):
            found.append(self._number.isin(*map(_exact_literal, numbers)))
        return exp.or_(*found, *[self.cell.is_(exp.null())] * test.if_missing)

    def guards(self) -> Iterator[Guard]:
        yield from self._guards_of_comparison()
        call = self.terms.call
        label = self._label
        doubts: list[Expr] = []
        # A numeric NaN is a missing value, but the word "nan" may be a label.
        if any(test.if_missing for test in self.tests):
            doubts.append(self.lower.isin(*_NAN))
        # ``predict`` reads a number that is padded with white space, but ``_number`` strips only
        # spaces.
        if self._numbers(list(self.feature.categories or ())):
            doubts.append(call("LENGTH", label) < call("LENGTH", self.lower))
        if not self.terms.strips_line_breaks:
            ends = call("SUBSTR", label, 1, 1), call("SUBSTR", label, call("LENGTH", label), 1)
            doubts += [end < literal(" ") for end in ends]
        texts = [str(sql_value(each)) for each in self.feature.categories or ()]
        for mark in _parts_of_other_forms("".join(texts)):
            doubts.append(call("LENGTH", call("REPLACE", label, mark, "")) < call("LENGTH", label))
        if doubts:
            reason = "The cell may be a known label, or a missing one, in an unusual spelling."
            yield Guard(reason, exp.and_(self._is_unknown, exp.or_(*doubts)))

    @property
    def _label(self) -> Expr:
        return self.terms.stripped(self.text)

    @property
    def _all_texts(self) -> list[str]:
        return [*super()._all_texts, "", *self.feature.blanks]

    @property
    def _number(self) -> Expr:
        """The cell as a number, or NULL if it is not a number.

        Numeric labels cannot be compared as text, because a NUMERIC column may write 2 as "2.00".
        """
        value = exp.case()
        for word, flag in _FLAGS.items():
            value = value.when(self.terms.among(self.lower, [word]), literal(flag))
        return value.when(self.terms.is_number(self.lower), exp.cast(self.lower, "DOUBLE"))

    def _numbers(self, labels: list[Hashable]) -> list[float]:
        """Return the numbers that the tree's Python ``predict`` reads as one of ``labels``.

        The notation of a number does not matter.
        """
        numbers = []
        for label in labels:
            value = value_of(label)
            if isinstance(value, float) and abs(value) < _EXACT_INTEGERS:
                forms = {repr(x) + "0" * ("e" not in repr(x)) for x in (value, _widened(value))}
                numbers += sorted(map(float, self._read_as(label, list(forms))))
        return numbers

    def _texts_of(self, label: Hashable) -> list[str]:
        own = str(sql_value(label)).strip(PADDING)
        others = [unicodedata.normalize("NFD", own), "'" + own, own.translate(_FULL_WIDTH)]
        others += [text.strip(PADDING) for text in self.spellings]
        return [own, *self._read_as(label, others)]


def _is_numeral(text: str) -> bool:
    return isinstance(value_of(text), float)


def _widened(value: float) -> float:
    """Return the double that ``value`` becomes after it has been stored in single precision."""
    return float(np.float32(value))


def _exact_literal(value: float) -> Expr:
    """Return an SQL expression for exactly this double.

    ``literal`` treats a number as a label. It would therefore shorten a double that came from
    single precision, such as 0.10000000149011612, to 0.1.
    """
    return literal(value) if sql_value(value) == value else exp.cast(literal(repr(value)), "DOUBLE")


def _parts_of_other_forms(text: str) -> list[str]:
    """Return the characters that occur only in other Unicode forms of ``text``.

    Combining accents are an example.
    """
    parts = set(unicodedata.normalize("NFD", text))
    aliases = {x for x, meant in _alias_characters().items() if parts.issuperset(meant)}
    return sorted(x for x in (parts | aliases) - set(text) if not x.isascii())


@cache
def _alias_characters() -> dict[str, str]:
    """Map each character that NFC always replaces, such as the ohm sign, to its decomposition."""
    characters = map(chr, range(_LAST_DECOMPOSABLE + 1))
    replaced = [x for x in characters if not unicodedata.is_normalized("NFC", x)]
    return {x: unicodedata.normalize("NFD", x) for x in replaced}
