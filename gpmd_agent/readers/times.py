"""Parses steps, periods and dates, as people write them, into numbers that can be sorted."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import Any, NamedTuple
from warnings import catch_warnings, simplefilter

import numpy as np
from dateutil import parser

from gpmd_envs.files.cells import is_number, text_of
from gpmd_envs.files.header import bare_name
from gpmd_envs.files.rows import Column, TableRows
from gpmd_envs.numerics.arrays import Floats

# ``_DAY`` and ``_FAR_FUTURE`` are in seconds.
_DAY = 86_400.0
_FAR_FUTURE = 2.5e11  # About the year 9900.
# The formats that a column of dates may have.
MONTH_FIRST = "month/day"
DAY_FIRST = "day/month"
ANY_FORMAT = "date"
# The ways to read a cell such as 11/12, each with the length of its smallest unit in seconds.
_FORMATS = {
    MONTH_FIRST: _DAY,
    DAY_FIRST: _DAY,
    "year/month/day": _DAY,
    "month/year": 30 * _DAY,
    "year/month": 30 * _DAY,
    # A cell such as 11.12 may be a decimal number or a date. The format whose times span the fewest
    # units is preferred, so this tiny unit makes a date win over a number.
    "a number": 1e-12,
}
EPOCH = datetime(1970, 1, 1)  # Times count in seconds from here, whatever the machine's zone is.
# Supplies the parts of a date that a cell leaves out. It is a Monday in a leap year.
_ORIGIN = datetime(1912, 1, 1)
_START = (_ORIGIN - EPOCH).total_seconds()
_CYCLES = {"quarter": 4, "month": 12, "week": 53, "day": 31, "hour": 24, "minute": 60}
# Each time zone's offset from UTC, in hours. Within one log, only the change between winter time
# and summer time matters.
_ZONES = {"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "WET": 0, "WEST": 1}
_ZONES |= {"BST": 1, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8}
_ZONES |= {"PDT": -7, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}

_WEEK = re.compile(r"(?:week|wk|w|kw)\W*(\d+)")
_COUNTED = re.compile(r"(?:step|t|day|d|period|p|month|m|year|round|q)\W*(\d+)")
_PERIOD = re.compile(r"(\d{4})\W*[wqm](\d\d?)|(?:[wqm]|week |kw ?)(\d\d?)\W+(\d{4})")
_WITH_YEAR = re.compile(r"(\d\d?)([./-])(\d{4})|(\d{4})([./-])(\d\d?)")
_NAMED_MONTH = re.compile(r"([a-z]{3,9})\.?[ /-]?('?)(\d\d?)|(\d\d?)\.?[ /-]?([a-z]{3,9})")
_NUMBERS = re.compile(
    r"(?<![\w:/.+-])(\d\d?)([/. -])(\d\d?)(?:\2(\d{4}|\d\d?)(?![\d:])|\.?(?= |$))"
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_WHOLE_DATE = re.compile(
    r"(\d{4}([/.-])\d\d?\2\d\d?|\d\d?([/.-])\d\d?\3(\d\d){1,2}|\d\d?\W+[^\W\d]{3,9}\W+(\d\d){1,2}"
    r"|[^\W\d]{3,9}\W+\d\d?\W+\d{4})($|[ T])"
)
_SERIAL = re.compile(r"\d{5}([.,]\d+)?")
_DOTTED_MONTH = re.compile(r"\d\d?\.(19|20)\d\d|(19|20)\d\d\.\d\d?")
SERIAL_DATE = (
    "is a bare number in a column of dates; if it is a spreadsheet's count of days, format it as a "
    "date there, or write it as 2026-01-31"
)


class Times(NamedTuple):
    """A column of times, parsed in one format."""

    format: str
    values: Floats
    # The period after which the values wrap around, if they leave out the year or the day.
    cycle: float | None

    @property
    def extent(self) -> float:
        """The span from the earliest to the latest time, in the format's smallest unit."""
        return float(np.ptp(self.values)) / _FORMATS[self.format] + 1


class TimeColumn:
    """Parses one column of times in every format that fits all of its cells.

    For example, 05/01/26 may be any of three dates. If ``dayfirst`` is given, only day/month or
    only month/day is tried for such a cell.
    """

    def __init__(self, dayfirst: bool | None) -> None:
        self._pieces: dict[str, list[Floats]] = {name: [] for name in _FORMATS}
        self._dayfirst = dayfirst
        self._read = lru_cache(100_000)(_readings)
        self._plain: bool | None = None
        self._has_dates = False  # Whether some cell is a complete date.
        # Whether some cell has five digits, like a spreadsheet's count of days.
        self._has_serials = False
        self._cycle: float | None = None
        self.example = ""  # A cell that can be read in several ways.

    def add(self, rows: TableRows, name: str, column: Column) -> None:
        if self._plain is None:
            self._plain = not all(_DOTTED_MONTH.fullmatch(str(cell).strip()) for cell in column)
            self._cycle = _CYCLES.get(bare_name(name))
        values = _numbers_or_iso_dates(rows, name, column) if self._plain else None
        table = np.array(rows.each(name, column, self._cell)) if values is None else None
        for place, each in enumerate(_FORMATS):
            if each in self._pieces:
                if table is not None and (values is None or self.example):
                    values = table[:, place].copy()
                assert values is not None
                self._pieces[each].append(values)

    def readings(self) -> list[Times]:
        names = list(self._pieces)[: None if self.example else 1]
        joined = {name: np.concatenate(self._pieces[name]) for name in names}
        self._pieces.clear()
        return [Times(name, values, self._cycle_of(values)) for name, values in joined.items()]

    def _cycle_of(self, values: Floats) -> float | None:
        if values.min() >= _START:
            for days in (1, 7, 366):
                if values.max() < _START + days * _DAY:
                    return days * _DAY
        return (
            self._cycle
            if self._cycle and 0 <= values.min() <= values.max() <= self._cycle
            else None
        )

    def _cell(self, cell: Any) -> list[float]:
        text = text_of(cell).strip().lower()
        self._has_dates |= bool(_WHOLE_DATE.match(text))
        self._has_serials |= bool(_SERIAL.fullmatch(text))
        if self._has_dates and self._has_serials:
            raise ValueError(SERIAL_DATE)
        found = self._read(text, self._dayfirst)
        self._pieces = {name: each for name, each in self._pieces.items() if name in found}
        if not self._pieces:
            raise ValueError("has its day and month in another order than the other dates")
        if len({found[name] for name in self._pieces}) > 1:
            self.example = self.example or cell
        return [found.get(name, math.nan) for name in _FORMATS]


def is_serial_date(cell: object) -> bool:
    """Whether ``cell`` is a plain number, other than the digits of a date such as 20260131.

    Such a number may be a spreadsheet's serial date. It cannot be converted, since spreadsheets
    count days from either 1900 or 1904, and the number does not show which.
    """
    text = text_of(cell).strip()
    return bool(re.fullmatch(r"-?\d+([.,]\d*)?", text) and not re.fullmatch(r"(19|20)\d{6}", text))


def date_format(texts: Sequence[str]) -> str | None:
    """Return the format of a column of complete dates, or None if ``texts`` are not such dates.

    The result is ``ANY_FORMAT`` if the dates are the same in every format, as ISO dates are. If
    several formats fit, it is the format in which the dates span the shortest time.
    """
    if not all(map(_WHOLE_DATE.match, texts)):
        return None
    try:
        found = [_readings(text.strip().lower(), None) for text in texts if not _ISO.match(text)]
    except ValueError:
        return None
    if all(len(each) == len(_FORMATS) for each in found):
        return ANY_FORMAT
    fitting = [name for name in _FORMATS if all(name in each for each in found)]
    return min(fitting, key=lambda x: np.ptp([each[x] for each in found]), default=None)


def read_date(text: str, name: str) -> datetime:
    """Parse ``text`` in the format called ``name``. A time without a zone is not shifted."""
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    with suppress(ValueError):
        found = _readings(text.strip().lower(), None)
        if name in found or len(set(found.values())) == 1:
            return EPOCH + timedelta(seconds=found.get(name, max(found.values())))
    raise ValueError(
        f"{text!r} cannot be read as a date in the log's format; write it in the form 2026-01-31"
    )


def _numbers_or_iso_dates(rows: TableRows, name: str, column: Column) -> Floats | None:
    """Convert a whole column of numbers, durations or ISO dates at once, or else return None."""
    if getattr(column, "dtype", np.dtype(object)).kind == "m":
        return column / np.timedelta64(1, "s")
    if isinstance(column[0], date | np.datetime64) or re.match(r"\d{4}-\d\d-", str(column[0])):
        with suppress(ValueError, TypeError), catch_warnings():
            simplefilter("ignore")  # NumPy warns when it converts a time zone to UTC.
            seconds = (np.array(column, "M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
            # NumPy misreads a spreadsheet's count of days as a year in the far future, or as a
            # number of microseconds. Such a column is left to the slower parser.
            serial = (seconds > _FAR_FUTURE) | ((seconds > 0) & (seconds < 1))
            return seconds if np.isfinite(seconds).all() and not serial.any() else None
    elif is_number(column[0]) and not re.fullmatch(r"\d+/\d+|\d\d?\.\d\d?\.\d*", str(column[0])):
        return rows.as_numbers(name, column)
    return None


def _readings(text: str, dayfirst: bool | None) -> dict[str, float]:
    """Return the time that ``text`` stands for in each format that fits it."""
    if not text:
        raise ValueError("is empty")
    match = _PERIOD.fullmatch(text)
    if match:
        return _in_any_format(int(match[1] or match[4]) * 100.0 + int(match[2] or match[3]))
    match = _WEEK.fullmatch(text)
    if match:
        # A week counts as 6.9 days, so that week 53 still falls within the year.
        return _in_any_format(_START + 6.9 * _DAY * int(match[1]))
    match = _COUNTED.fullmatch(text)
    if match:
        return _in_any_format(float(match[1]))
    text = re.sub("[年月]", "-", text).replace("日", "").rstrip("-")
    # Simplify a zone in JavaScript's style, since dateutil would take GMT+0200 to be two hours
    # behind UTC.
    text = re.sub(r"(?:gmt|utc)(?=[+-]\d)|\(.*\)$", "", text)
    found = {"a number": float(text)} if re.fullmatch(r"\d+(\.\d+)?", text) else {}
    spellings = _spellings(text)
    for name, spelling in spellings.items():
        with suppress(ValueError, ArithmeticError):
            found[name] = _parsed(spelling)
    if not found:
        raise ValueError("is neither a number nor a date")
    if "" in found:
        return _in_any_format(found[""])
    if dayfirst is not None:
        chosen = DAY_FIRST if dayfirst else MONTH_FIRST
        if chosen in spellings:
            return {chosen: found[chosen]} if chosen in found else {}
    return found


def _in_any_format(time: float) -> dict[str, float]:
    return dict.fromkeys(_FORMATS, time)


def _spellings(text: str) -> dict[str, str]:
    """For each format that may fit, return ``text`` with its date rewritten as year-month-day.

    If the text is not ambiguous, it is returned unchanged under the key "".
    """
    match = _WITH_YEAR.fullmatch(text)
    if match:
        name = "month/year" if match[1] else "year/month"
        return {name: _iso(match[3] or match[4], match[1] or match[6], "1")}
    match = _NAMED_MONTH.fullmatch(text)
    if match:
        month = parser.parserinfo().month(match[1] or match[5])
        if month:
            number = match[3] or match[4]
            as_day = dict.fromkeys(
                () if match[2] else (MONTH_FIRST, DAY_FIRST), _iso("", month, number)
            )
            as_year = {"month/year" if match[1] else "year/month": _iso(number, month, "1")}
            return as_day | (as_year if len(number) == 2 else {})
    if re.search(r"[a-z]{3}\W+\d\d?\W+\d|\d\W+[a-z]{3,9}\W+\d", text[:20]) and ":" not in text[:9]:
        return {"": text}  # The month is written as a word, so the date is not ambiguous.
    match = _NUMBERS.search(text)
    if not match:
        return {"": text}
    first, mark, second, third = match.groups("")
    parts = {}
    if len(third) != 1:
        parts[DAY_FIRST] = third, second, first
        # A date with dots, such as 05.01.26, is read with the day first, unless its second number
        # is too large to be a month.
        if mark != "." or int(second) > 12:
            parts[MONTH_FIRST] = third, first, second
    if len(first) == 2 and 0 < len(third) < 4:
        parts["year/month/day"] = first, second, third
    if match[0] == text and not third:
        parts |= {"month/year": (second, first, "1")} if len(second) == 2 else {}
        parts |= {"year/month": (first, second, "1")} if len(first) == 2 else {}
    return {name: text.replace(match[0], _iso(*each), 1) for name, each in parts.items()}


def _iso(year: str, month: int | str, day: str) -> str:
    whole = parser.parserinfo().convertyear(int(year), len(year) > 2) if year else _ORIGIN.year
    return f"{whole:04}-{int(month):02}-{int(day):02}"


def _parsed(text: str) -> float:
    match = re.search(r"\d{4}-\d\d-\d\d", text)
    if match:
        # Raise an error for an invalid date, because dateutil would silently swap its day and month
        # to make it valid.
        date.fromisoformat(match[0])
    moment = parser.parse(
        text.upper(),
        default=_ORIGIN,
        tzinfos=lambda name, offset: 3600 * _ZONES.get(name, 0) if offset is None else offset,
    )
    return moment.timestamp()
