"""Steps, periods and dates as people spell them, turned into numbers that sort."""

import math
import re
from contextlib import suppress
from datetime import date, datetime, timezone
from functools import lru_cache
from typing import Any, cast
from warnings import catch_warnings, simplefilter

import numpy as np
from dateutil import parser

from gpmd_envs.files.cells import is_number, text_of
from gpmd_envs.files.rows import Column, Rows
from gpmd_envs.numerics.arrays import Floats

_COUNTED = re.compile(r"(?:step|t|day|d|week|wk|w|kw|period|p|month|m|year|round|q)\W*(\d+)")
_PERIOD = re.compile(r"(\d{4})\W*[wqm](\d\d?)|(?:[wqm]|week |kw ?)(\d\d?)\W+(\d{4})")
_TWO_WAYS = re.compile(r"(?<![\d:/.-])(\d\d?)([/. -])(\d\d?)(?:\2\d\d|$)")
_ORIGIN = datetime(2001, 1, 1)  # Stands in for what a cell leaves out. It is a Monday.


class TimeColumn:
    """Reads one column of times.

    05/01/2026 may be either of two days, so both readings are kept until a cell rules one out.
    ``dayfirst`` does so from the start.
    """

    def __init__(self, dayfirst: bool | None) -> None:
        self._orders = [True, False] if dayfirst is None else [dayfirst]
        self._pieces: dict[bool, list[Floats]] = {True: [], False: []}
        self._read = lru_cache(100_000)(_readings)
        self.example = ""  # A cell that can be read both ways.

    def add(self, rows: Rows, name: Any, column: Column) -> None:
        values = _plain(rows, name, column)
        both = [values] * 2
        if values is None:
            both = list(np.array(rows.each(name, column, self._both_readings)).T)
        for order in self._orders:
            self._pieces[order].append(cast(Floats, both[order]))

    def readings(self) -> list[Floats]:
        """The column, in each way that it can be read."""
        orders = self._orders if self.example else self._orders[:1]
        found = [np.concatenate(self._pieces[order]) for order in orders]
        self._pieces.clear()
        return found

    def _both_readings(self, cell: Any) -> tuple[float, float]:
        both = self._read(text_of(cell).strip().lower())
        self._orders = [order for order in self._orders if not math.isnan(both[order])]
        if not self._orders:
            raise ValueError("has its day and month in another order than the other dates")
        if both[0] != both[1] and len(self._orders) == 2:
            self.example = self.example or cell
        return both


def _plain(rows: Rows, name: Any, column: Column) -> Floats | None:
    """A whole column at once, if it holds numbers or ISO dates."""
    if getattr(column, "dtype", np.dtype(object)).kind == "m":
        return column / np.timedelta64(1, "s")
    if isinstance(column[0], date | np.datetime64) or re.match(r"\d{4}-\d\d-", str(column[0])):
        with suppress(ValueError, TypeError), catch_warnings():
            simplefilter("ignore")  # That a time zone is turned into UTC.
            seconds = (np.array(column, "M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
            return seconds if np.isfinite(seconds).all() else None
    elif is_number(column[0]) and not re.fullmatch(r"\d+/\d+|\d\d\.\d{4}", str(column[0])):
        return rows.as_numbers(name, column)
    return None


def _readings(text: str) -> tuple[float, float]:
    """The time with the month first, and with the day first. NaN where that cannot be."""
    if not text:
        raise ValueError("is empty")
    if match := _PERIOD.fullmatch(text):
        return (int(match[1] or match[4]) * 100.0 + int(match[2] or match[3]),) * 2
    if match := _COUNTED.fullmatch(text):
        return (float(match[1]),) * 2
    text = re.sub(
        r"^(\d\d?)[./](\d{4})$", r"\2-\1-01", re.sub("[年月]", "-", text).replace("日", "")
    )
    text = re.sub(r"^([a-z]{3,9})-(\d\d)$", r"\1 20\2", text)  # As Excel shows a month.
    if not (match := _TWO_WAYS.search(text)):
        return (_parsed(text, False),) * 2
    first, second = int(match[1]), int(match[3])
    month_first = first <= 12 and (match[2] != "." or second > 12)
    return (
        _parsed(text, False) if month_first else math.nan,
        _parsed(text, True) if second <= 12 or not month_first else math.nan,
    )


def _parsed(text: str, dayfirst: bool) -> float:
    try:
        moment = parser.parse(text.upper(), default=_ORIGIN, dayfirst=dayfirst)
        return moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp()
    except (ValueError, ArithmeticError):
        raise ValueError("is neither a number nor a date") from None
