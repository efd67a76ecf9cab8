"""Parses text cells inside an ONNX graph.

The graph either gives a cell the same value as ``readers.values.value_of`` does, or fails at run
time. The regular expressions mean the same in Python and in RE2, which ONNX runtimes use.
"""

import re
import unicodedata
from collections.abc import Iterable
from functools import reduce

import numpy as np

from gpmd_agent.onnx_export.graph import Value
from gpmd_agent.problems.columns import Entry
from gpmd_agent.readers.values import MISSING

_SPACE = "[ \t\r\n\f\v\xa0\u2000-\u200a\u202f\u3000]"
_MARGIN = _SPACE[:-1] + "\u200b\ufeff]*"
_CURRENCIES = "$€£¥"
# The largest number of thousands separators in a number that a graph reads.
_COMMAS = 5
_GROUPED = rf"[1-9][0-9]{{0,2}}(,[0-9]{{3}}){{1,{_COMMAS}}}(\.[0-9]+)?"
_UNGROUPED = r"([0-9]{1,99}\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,2})?"
# The pattern of the numbers that a graph can read.
_NUMBER = rf" *[-+]?[{_CURRENCIES}]?({_GROUPED}|{_UNGROUPED}) *"
# ``_NUMBER_LIKE`` matches every text that ``value_of`` might read as a number.
_SIGNS = f"[-0-9.,'’+−–()/%eE{_CURRENCIES}￥\uff01-\uff5e\u200b\ufeff{_SPACE[1:-1]}]*"
_NUMBER_LIKE = f"{_SIGNS}[0-9\uff10-\uff19]{_SIGNS}"
# A text with a dash between two digits, or with two slashes, is a range or a date, not a number.
_RANGE_OR_DATE = ".*([0-9] *[-–] *[0-9]|/.*/).*"
_CONSTANTS = {"true": "1", "false": "0", "inf": "inf", "-inf": "-inf"}


def read_text(cell: Value, entry: Entry) -> tuple[Value | None, list[Value]]:
    """Parse (n, 1) text cells of the column whose encoding ``entry`` describes.

    Returns:
        The cells as numbers, or None if the column has no numbers, and a Boolean indicator for each
        of the column's categories.
    """
    number = _number(cell, entry) if _has_numbers(entry) else None
    flags = []
    for category in entry.categories:
        if category == "":
            flags.append(_matches(cell, "(?i)" + _any_of(MISSING)))
        elif isinstance(category, str):
            flags.append(_matches(cell, _any_of([category])))
        else:
            assert number is not None
            flags.append(number.equals(category))
    return number, flags


def fails_on(text: str, entry: Entry) -> bool:
    """Return whether the graph would fail on a cell with this ``text``."""
    if not _has_numbers(entry) or re.fullmatch(_NUMBER, text):
        return False
    return bool(re.fullmatch(_NUMBER_LIKE, text) and not re.fullmatch(_words(entry), text))


def _has_numbers(entry: Entry) -> bool:
    return bool(entry.scale) or not all(isinstance(each, str) for each in entry.categories)


def _words(entry: Entry) -> str:
    """Return a pattern for the cells that count as text, even if they look like numbers.

    These are the column's text categories, and ranges and dates.
    """
    return f"{_any_of(x for x in entry.categories if isinstance(x, str))}|{_RANGE_OR_DATE}"


def _number(cell: Value, entry: Entry) -> Value:
    """Parse the cells as numbers, with NaN for a word.

    A cell that may be a number in an unsupported format makes the cast fail at run time.
    """
    word = _matches(cell, _NUMBER_LIKE).apply("Not") | _matches(cell, _words(entry))
    text = word.where(np.array("nan"), np.array("a number in a form that cannot be read"))
    for spelling, value in _CONSTANTS.items():
        text = _matches(cell, "(?i)" + _any_of([spelling])).where(np.array(value), text)
    text = _matches(cell, _NUMBER).where(cell, text)
    for mark in _CURRENCIES:
        text = _without(text, mark, 1)
    return _without(text, ",", _COMMAS).cast()


def _without(text: Value, mark: str, most: int) -> Value:
    """Remove ``mark`` from a ``text`` that contains it at most ``most`` times.

    The text is split at the marks and joined again. Extra marks are appended first, so that every
    text splits into at least ``most + 1`` pieces.
    """
    pieces = text.graph.pieces(text.apply("StringConcat", np.array(mark * (most + 1))), mark)
    parts = (pieces.take(i, axis=2) for i in range(most + 1))
    return reduce(lambda one, other: one.apply("StringConcat", other), parts)


def _matches(cell: Value, pattern: str) -> Value:
    return cell.apply("RegexFullMatch", pattern=pattern)


def _any_of(words: Iterable[str]) -> str:
    """Return a pattern that matches any of ``words``, ignoring differences in white space.

    The pattern accepts both the composed (NFC) and the decomposed (NFD) Unicode form of a word.
    """
    forms = {unicodedata.normalize(form, word) for word in words for form in ("NFC", "NFD")}
    patterns = [f"{_SPACE}+".join(map(_escaped, form.split())) for form in sorted(forms)]
    return f"{_MARGIN}({'|'.join(patterns)}){_MARGIN}"


def _escaped(text: str) -> str:
    return re.sub(r"([!-/:-@\[-^`{-~])", r"\\\1", text)
