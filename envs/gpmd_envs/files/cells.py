"""Parses numbers, booleans and labels as people type them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal

import numpy as np

from gpmd_envs.files.writing import unguarded

# Maps full-width forms to ASCII.
_NARROW = {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
_CLUTTER = str.maketrans({"−": "-", "–": "-", "$": "", "€": "", "£": "", "¥": "", "￥": ""})
_NUMBER = re.compile(r"([-+]?)\s*([\d.,'’\s]*\d[.,]?)([eE][-+]?\d+)?\s*(%?)", re.ASCII)
# Matches numbers such as 1,234, whose separator may be a thousands separator or a decimal mark.
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_FLAGS = {
    **dict.fromkeys(("1", "1.0", "1,0", "true", "t", "yes", "y", "x", "wahr", "vrai"), True),
    **dict.fromkeys(("0", "0.0", "0,0", "false", "f", "no", "n", "", "falsch", "faux"), False),
}


def decimal_mark(cells: Iterable[object]) -> str | None:
    """Return the decimal mark that the unambiguous numbers in ``cells`` agree on, or None."""
    marks = set()
    for cell in cells:
        match = isinstance(cell, str) and _NUMBER.fullmatch(_tidied(cell))
        if match and not _EITHER.fullmatch(match[2]):
            marks.add(_own_mark(match[2]))
    marks.discard(None)
    return marks.pop() if len(marks) == 1 else None


def text_of(cell: object) -> str:
    """Return a cell of a workbook or a data frame as text. A missing value becomes ""."""
    if cell is None or cell != cell:
        return ""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def number(cell: object, decimal: str | None) -> float:
    """Read ``1e-3``, ``0,25``, ``25%``, ``1/4``, ``1 000``, ``$1,000.50``, ``(3)`` or ``3-``."""
    if isinstance(cell, int | float | Decimal | np.number) and math.isfinite(cell):
        return float(cell)
    text = _tidied(str(cell))
    if re.fullmatch(r"-?\d{1,99}/[1-9]\d{0,99}", text):
        return int(text.split("/")[0]) / int(text.split("/")[1])
    match = _NUMBER.fullmatch(text)
    if not match:
        raise ValueError("is not a finite number")
    sign, digits, exponent, percent = match.groups("")
    mark = _own_mark(digits)
    if _EITHER.fullmatch(digits) and not exponent:
        if decimal is None:
            raise ValueError(
                "is ambiguous, because its separator may be a decimal mark or a thousands "
                "separator; name the decimal mark (such as --decimal ,)"
            )
        mark = decimal
    whole, _, fraction = digits.partition(mark or "!")
    if not re.fullmatch(r"\d*|[1-9]\d{0,2}(\D\d{3})+", whole) or not f"{fraction}0".isdigit():
        raise ValueError("is not a finite number")
    exact = Decimal(f"{sign}0{re.sub('[^0-9]', '', whole)}.{fraction}0{exponent[:8]}")
    if not math.isfinite(float(exact)):
        raise ValueError("is not a finite number")
    return float(exact.scaleb(-2) if percent else exact)


def is_number(cell: object) -> bool:
    with suppress(ValueError):
        return math.isfinite(number(cell, "."))
    return False


def flag(cell: object) -> bool:
    value = _FLAGS.get(text_of(cell).translate(_NARROW).strip().lower())
    if value is None:
        raise ValueError("is neither true nor false")
    return value


def label(cell: object) -> str:
    """Return a cell's text as the label of a state or an action, without surrounding spaces."""
    text = unicodedata.normalize("NFC", text_of(cell).strip().strip("\0\u200b\ufeff"))
    return text.translate(_NARROW) if text.isdecimal() else unguarded(text)


def _tidied(cell: str) -> str:
    text = " ".join(cell.translate(_NARROW).translate(_CLUTTER).split())
    if text[:1] + text[-1:] == "()":
        return f"-{text[1:-1].strip()}"
    return f"-{text[:-1].strip()}" if text.endswith("-") else text


def _own_mark(digits: str) -> str | None:
    """Return the decimal mark that ``digits`` implies, or None if it has no point or comma.

    The last point or comma is the decimal mark. If that character occurs more than once, it
    separates thousands instead, and the other character is the decimal mark.
    """
    marks = re.findall("[.,]", digits)
    if not marks:
        return None
    return marks[-1] if marks.count(marks[-1]) == 1 else ".,".replace(marks[-1], "")
