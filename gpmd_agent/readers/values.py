"""Interprets the cells of state columns as numbers, words or missing values.

A tabular method only needs to tell states apart. A network, and a rule that the user wrote as a
function, also need the cells' values. These values must not depend on the file format that the
cells came from.
"""

import math
import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from gpmd_agent.readers.times import EPOCH, SERIAL_DATE, date_format, is_serial_date, read_date
from gpmd_envs.files.canonical import Record, as_label, as_python
from gpmd_envs.files.cells import is_number, label, number
from gpmd_envs.files.rows import Column
from gpmd_envs.numerics.arrays import Array, Floats

# What R, pandas, Excel, Stata, SQL and people write for a missing value.
MISSING = frozenset(
    ("", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "\\n", "?", "-", ".")
)
# ``kind_of`` classifies a column as NUMBERS (numeric), as LABELS (categorical), or by its date
# format.
NUMBERS = "numbers"
LABELS = "labels"
INFINITIES = {
    f"{sign}{word}": float(f"{sign}inf")
    for sign in ("", "+", "-")
    for word in ("inf", "infinity", "∞")
}
_CONSTANTS = {"true": 1.0, "false": 0.0} | INFINITIES
_ZERO_PADDED = re.compile(r"^0\d", re.MULTILINE)


Cells = Sequence[Any] | Array  # A column of a table.


def value_of(cell: object, decimal: str | None = ".") -> float | str:
    """Return a cell as a number, as a word, or as "" if it is missing.

    Booleans become 0 and 1. Dates and durations become seconds.
    """
    if isinstance(cell, np.generic):
        cell = as_python(cell)
    if isinstance(cell, int | float):
        return float(cell) if cell == cell else ""
    cell = as_label(cell)
    match cell:
        case None:
            return ""
        case int() | float():
            return float(cell)
        case timedelta():
            return cell.total_seconds()
        case datetime():
            return (cell.replace(tzinfo=None) - EPOCH).total_seconds()
        case date():
            return (cell - EPOCH.date()).total_seconds()
    text = label(str(cell))
    lower = text.lower()
    if lower in MISSING:
        return ""
    if lower in _CONSTANTS:
        return _CONSTANTS[lower]
    if is_number(text):
        try:
            return number(text, decimal)
        except ValueError as error:
            raise ValueError(f"the cell {text!r} {error}") from None
    return " ".join(text.split())


def numbers_and_words(cells: Column, decimal: str | None = ".") -> tuple[Floats, list[str]]:
    """Return the cells as numbers, with NaN for each non-numeric cell, and those cells' texts.

    The list of texts has one entry for each NaN, which is "" if the cell is missing.
    """
    if is_numeric(cells):
        numbers = cells.astype(float)
        return numbers, [""] * np.count_nonzero(np.isnan(numbers))
    cells = as_python(cells) if isinstance(cells, np.ndarray) else cells
    known = {cell: value_of(cell, decimal) for cell in set(cells)}
    values = list(map(known.__getitem__, cells))
    numbers = np.array([math.nan if type(x) is str else x for x in values])
    return numbers, [x for x in values if type(x) is str]


def plain_numbers(cells: Cells, decimal: str | None) -> Any:
    """Return the cells as an array of numbers, or None if they are not all plain numbers.

    Missing cells and vectors of one shape are allowed. Codes such as 007, and whole numbers that
    are too long for a float, do not count as plain numbers.
    """
    if is_numeric(cells):
        return cells
    with suppress(ValueError, TypeError, OverflowError):
        if isinstance(cells[0], str):
            text = "\n".join(["nan" if x.lower() in MISSING else x for x in cells])
            if "_" in text or _ZERO_PADDED.search(text) or (decimal != "." and "." in text):
                return None
            cells = (text.replace(",", ".") if decimal == "," else text).split("\n", len(cells) - 1)
        elif any(
            isinstance(cell, str | Mapping | np.datetime64 | np.timedelta64) for cell in cells
        ):
            return None
        numbers = np.array(cells, float)
        return None if (np.abs(numbers) >= 2**53).any() else numbers
    return None


def kind_of(cells: Sequence[Any], decimal: str | None) -> str:
    """Return ``NUMBERS`` or ``LABELS`` for a column, or the date format if it holds dates."""
    if is_numeric(cells):
        return NUMBERS
    texts = [x for x in cells if isinstance(x, str) and x.lower() not in MISSING]
    others = [x for x in cells if not isinstance(x, str | int | float | None)]
    if (texts or others) and all(isinstance(x, date) for x in others):
        # A column still counts as dates if a few of its cells are bare numbers, such as a
        # spreadsheet's count of days. ``_as_date`` raises an error for those cells later.
        written = [x for x in texts if not is_number(x)]
        found = date_format(written if len(written) > len(texts) / 2 else texts)
        if found:
            return found
    if others or any(map(_ZERO_PADDED.match, texts)):
        return LABELS
    numbers, words = numbers_and_words(cells, decimal)
    return NUMBERS if len(numbers) - len(words) > 4 * sum(map(bool, words)) else LABELS


def as_seen(cells: Column, kind: str, decimal: str | None = ".") -> Column:
    """Convert a column to the values that a user's function receives: numbers, dates or labels.

    ``kind`` is the result of ``kind_of`` for the column. A missing cell becomes NaN in a numeric
    column, and None in any other column.
    """
    if is_numeric(cells) and (kind == NUMBERS or cells.ndim > 1):
        return cells
    cells = list(map(as_label, cells))
    if kind == LABELS:
        read = {cell: _as_category(cell) for cell in set(cells) if isinstance(cell, str)}
        return [_as_vector(x) if type(x) is tuple else read.get(x, x) for x in cells]
    if kind != NUMBERS:
        return [_as_date(x, kind) for x in cells]
    if any(type(x) is tuple for x in cells):
        return list(map(_as_vector, cells))
    numbers, words = numbers_and_words(cells, decimal)
    if not any(words):
        return numbers
    others = iter(words)
    return [x if x == x else next(others) or x for x in numbers.tolist()]


def entries_of(cells: Column) -> list[Column]:
    """Split a column of vectors or dicts into one column for each entry.

    A column of scalars is returned as a list of one column.
    """
    if is_numeric(cells):
        return list(cells.reshape(len(cells), -1).T)
    if not any(isinstance(cell, tuple | list | np.ndarray | Mapping) for cell in cells):
        return [cells]
    rows = [leaves(as_label(cell)) for cell in cells]
    width = max(map(len, rows))
    rows = [[None] * width if row == [None] else row for row in rows]
    if any(len(row) != width for row in rows):
        raise ValueError(
            f"its cells have from {min(map(len, rows))} to {width} entries, and all must have the "
            "same number"
        )
    return list(zip(*rows, strict=True))


def leaves(label: object) -> list[Any]:
    if isinstance(label, Record):
        return leaves(tuple(part for _, part in label))
    return [x for part in label for x in leaves(part)] if isinstance(label, tuple) else [label]


def is_numeric(cells: object) -> bool:
    return isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf"


def _as_category(text: str) -> str | None:
    """Strip the spaces around ``text``, as is done for file cells and for network inputs."""
    return label(text) or None


def _as_date(cell: object, kind: str) -> object:
    if is_serial_date(cell):
        raise ValueError(f"the cell {cell!r} {SERIAL_DATE}")
    if isinstance(cell, str):
        return None if cell.lower() in MISSING else as_label(read_date(cell, kind))
    return datetime.combine(cell, datetime.min.time()) if type(cell) is date else cell


def _as_vector(label: tuple[Hashable, ...]) -> Array | tuple[Hashable, ...]:
    with suppress(ValueError):
        vector = np.array(label)
        if vector.dtype.kind in "biuf":
            return vector
    return label
