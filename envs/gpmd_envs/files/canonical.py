"""Converts labels of states and actions to a canonical, hashable form.

A label gets the same form whichever library, file format or dtype it came from.
"""

import re
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from gpmd_envs.files.cells import label as typed_label
from gpmd_envs.numerics.arrays import Array

_NUMBER = re.compile(r"[-+]?(\d{1,99}\.?\d*|\.\d+)([eE][-+]?\d\d?)?", re.ASCII)


class Record(tuple[tuple[Any, Any], ...]):
    """A hashable form of a dict: a tuple of its (key, value) pairs, sorted by key.

    As with a dict, ``record[key]`` returns the value for a string key.
    """

    def __getitem__(self, place: Any) -> Any:
        return dict(iter(self))[place] if isinstance(place, str) else super().__getitem__(place)


def as_label(value: object) -> Hashable:
    """Convert a value to plain Python values in nested tuples. A missing value becomes None."""
    if type(value) in (int, str):
        return value
    if isinstance(value, np.ndarray | np.generic):
        value = as_python(value)
    match value:
        case float() | Decimal():
            return _number(value)
        case Mapping() | Record():
            pairs = ((name, as_label(part)) for name, part in dict(value).items())
            return Record(sorted(pairs, key=lambda pair: str(pair[0])))
        case list() | tuple():
            return tuple(map(as_label, value))
        case datetime() | timedelta() if value != value:
            return None
        case datetime():
            moment = datetime.combine(value.date(), value.timetz())
            return moment.astimezone(timezone.utc) if moment.tzinfo else moment
        case timedelta():
            return timedelta(value.days, value.seconds, value.microseconds)
    return value


def as_python(array: Array | np.generic) -> Any:
    """Like ``array.tolist()``, except that times in nanoseconds do not become bare integers."""
    return (
        array.astype(f"{array.dtype.kind}8[us]") if array.dtype.kind in "mM" else array
    ).tolist()


def as_value(label: object, inside: bool = False) -> Any:
    """Convert a label to the value that an environment takes.

    A ``Record`` becomes a dict, and the tuples of numbers within it become arrays. ``inside`` is
    true in the recursive calls for the values of a ``Record``.
    """
    if isinstance(label, Record):
        return {name: as_value(part, True) for name, part in label}
    if type(label) is not tuple:
        return label
    parts = tuple(as_value(part, inside) for part in label)
    with suppress(ValueError):
        if inside and np.array(parts).dtype.kind in "biuf":
            return np.array(parts)
    return parts


def _number(value: Any) -> Hashable:
    """Return the canonical form of a number.

    A whole number becomes an int, and NaN becomes None. A float32 that was widened to float64
    becomes the short decimal that it stands for.
    """
    if value != value:
        return None
    if abs(value) < 1e30 and value == int(value):
        return int(value)
    value = float(value)
    if len(repr(value)) > 12 and abs(value) < 1e30:
        single = np.float32(value)
        return float(str(single)) if float(single) == value else value
    return value


class Lookup:
    """Finds the index of a value among ``labels``.

    If no label equals the value, a label that is the same value written differently matches, such
    as "3" for 3, provided that there is only one such label. This is needed because text files, and
    saved files in older formats, hold numbers and dates as text, and the items of a dict in any
    order.
    """

    def __init__(self, labels: Iterable[Hashable]) -> None:
        self._exact = {label: place for place, label in enumerate(labels)}

    def find(self, value: object) -> int | None:
        with suppress(TypeError, KeyError):
            return self._exact[value]
        label = as_label(value)
        place = self._exact.get(label)
        if place is not None:
            return place
        return self._alike.get(_meaning(label))

    @cached_property
    def _alike(self) -> dict[Hashable, int | None]:
        alike: dict[Hashable, int | None] = {}
        for label, place in self._exact.items():
            meaning = _meaning(as_label(label))
            alike[meaning] = None if meaning in alike else place
        return alike


def _meaning(label: object) -> Hashable:
    if isinstance(label, tuple):
        parts = tuple(map(_meaning, label))
        named = all(isinstance(x, tuple) and len(x) == 2 and isinstance(x[0], str) for x in label)
        return frozenset(parts) if named else parts
    if isinstance(label, datetime):
        return label.replace(tzinfo=None)
    if isinstance(label, int | float | None):
        return label
    text = typed_label(label.isoformat() if isinstance(label, date) else str(label))
    if _NUMBER.fullmatch(text):
        return _number(Decimal(text))
    with suppress(ValueError):
        return _meaning(as_label(datetime.fromisoformat(text)))
    return {"true": True, "false": False}.get(text.lower(), text)
