"""A log's columns as a network's inputs: numbers on any scale, categories, and missing values."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from warnings import warn

import numpy as np

from gpmd_agent.readers.bins import made_finite
from gpmd_agent.readers.states import Coded, Columns, States
from gpmd_agent.readers.values import Cells, entries_of, numbers_and_words
from gpmd_envs.files.coding import misspelled
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints, State
from gpmd_envs.warnings import DataWarning, UnseenInputWarning

# At most this many categories of one column get their own one-hot input.
_MOST_CATEGORIES = 200
# A category gets a one-hot input only if it occurs in at least this many rows of the log.
RAREST = 5
# A column gets a warning if more than this share of its cells hold rare values, which occur in
# fewer than RAREST rows.
_MOSTLY = 0.5
# In a column with at most this many distinct numbers, the numbers may stand for categories. Each
# number then gets a one-hot input too.
_FEW_NUMBERS = 10
# A column of non-negative numbers is compressed logarithmically if its upper tail is more than this
# many times as long as its lower tail.
_SKEWED = 6.0
# The number of significant digits that are kept of a column's scaling parameters.
_SCALE_DIGITS = 3
# The soft clipping keeps the absolute value of a scaled number below this limit.
SOFT_LIMIT = 3.0
# Numbers are clipped to this size, so that their squares are finite.
HUGE = 1e150


class EncodedRows(NamedTuple):
    """Encoded rows of a log, with each category stored as the position of its one-hot input.

    This takes far less memory than the one-hot vectors, which ``at`` builds when they are needed.
    """

    numbers: Array  # (n, numeric entries)
    # (n, categorical entries) The position of the one-hot input that is 1, or −1 if the cell's
    # category has no input.
    places: Ints
    width: int

    def at(self, rows: Ints | slice) -> Array:
        numbers = self.numbers[rows]
        places = self.places[rows]
        if not places.shape[1]:
            return numbers
        inputs = np.zeros((len(numbers), self.width + 1), np.float32)
        inputs[:, : numbers.shape[1]] = numbers
        np.put_along_axis(inputs, places, 1.0, axis=1)
        return np.ascontiguousarray(inputs[:, :-1])


@dataclass
class Entry:
    """How one column, or one entry of a column of vectors, is encoded.

    A number is centred on the median, scaled, and softly clipped, so that no outlier can drown the
    other values (Holzmüller et al., 2024). A missing number is encoded as the median, and also
    counts as a category of its own.

    Attributes:
        scale: The knee, the centre and the spread of the numbers. Beyond the knee, numbers are
            compressed logarithmically, and a knee of 0 means no compression. The scale is None if
            the entry gets no numeric input, as when it holds only categories.
        categories: The values that get a one-hot input each: text, numbers, and "" for a missing
            cell.
        has_words: Whether the log has any non-numeric text in this entry.
        complete: Whether every category that the log has in this entry is in ``categories``.
    """

    scale: tuple[float, float, float] | None
    categories: list[float | str]
    has_words: bool
    complete: bool

    @classmethod
    def of(cls, cells: Cells, counts: Array, declared: bool = False) -> "Entry":
        """Choose the encoding for the ``cells`` of a log.

        ``counts`` is the number of rows that hold each cell. ``declared`` means that the column is
        declared to be categorical, so that its numbers are labels.
        """
        numbers, words = numbers_and_words(cells)
        known = ~np.isnan(numbers)
        tally = Counter[Any]()
        for word, count in zip(words, counts[~known].tolist(), strict=True):
            tally[word] += count
        distinct, places = np.unique(numbers[known & (counts > 0)], return_inverse=True)
        weights = np.bincount(places, counts[known & (counts > 0)], len(distinct))
        worded = sum(count for word, count in tally.items() if word)
        measured = len(distinct) > 1 and weights.sum() > worded and not declared
        if not measured or 2 < len(distinct) <= _FEW_NUMBERS:
            tally.update(dict(zip(distinct.tolist(), weights.tolist(), strict=True)))
        ranked = sorted((x for x in tally if tally[x]), key=lambda x: (-tally[x], str(x)))
        common = [x for x in ranked[:_MOST_CATEGORIES] if RAREST <= tally[x] < counts.sum()]
        scale = _scale(made_finite(distinct).clip(-HUGE, HUGE), weights) if measured else None
        return cls(scale, common, worded > 0, len(common) == len(ranked))

    def read(self, cells: Cells) -> tuple[Floats, Ints, list[str]]:
        """Return the scaled numbers, each cell's position in ``categories``, and the unknown words.

        The position is −1 for a cell that is not one of the ``categories``.
        """
        numbers, words = numbers_and_words(cells)
        missing = np.isnan(numbers)
        places = np.full(len(numbers), -1, np.int32)
        index = {category: place for place, category in enumerate(self.categories)}
        places[missing] = [index.get(word, -1) for word in words]
        for category, place in index.items():
            if not isinstance(category, str):
                places[numbers == category] = place
        if self.scale:
            knee, centre, spread = self.scale
            x = ((_compressed(numbers.clip(-HUGE, HUGE), knee) - centre) / spread).clip(-1e9, 1e9)
            numbers = np.where(missing, 0.0, x / np.sqrt(1 + (x / SOFT_LIMIT) ** 2))
        return numbers, places, [word for word in words if word and word not in index]


def _scale(values: Floats, weights: Array) -> tuple[float, float, float]:
    """Return the knee, the centre and the spread of ``values``, which are sorted.

    The knee is the value beyond which numbers are compressed logarithmically, or 0 for no
    compression. For the spread, the outer 2% at each end are clipped, unless all the remaining
    values are equal. All three results are rounded, because they are saved, and an exact quantile
    would reveal the value of one row of the log.
    """
    shares = np.cumsum(weights) / weights.sum()
    low, middle, high = values[shares.searchsorted([0.05, 0.5, 0.95])]
    knee = 0.0
    if low >= 0 and high - middle > _SKEWED * (middle - low) and len(values) > _FEW_NUMBERS:
        knee = float(values[max(shares.searchsorted(0.1), values.searchsorted(0.0, "right"))])
        knee = _rounded(knee, knee)
    values = _compressed(values, knee)
    low, middle, high = values[shares.searchsorted([0.02, 0.5, 0.98])]
    inner = values.clip(low, high) if low < high else values
    mean = np.average(inner, weights=weights)
    spread = np.sqrt(np.average((inner - mean) ** 2, weights=weights))
    spread = float(max(spread, np.ptp(inner) / 6)) or 1.0
    return knee, _rounded(float(middle), spread), _rounded(spread, spread)


def _rounded(number: float, size: float) -> float:
    """Round ``number`` to the decimal places that leave ``_SCALE_DIGITS`` digits of ``size``.

    ``size`` must be positive. For example, with three digits and a size of 45.6, the number is
    rounded to one decimal place.
    """
    return round(number, _SCALE_DIGITS - 1 - math.floor(math.log10(size)))


def _compressed(numbers: Floats, knee: float) -> Floats:
    return np.arcsinh(numbers / knee) if knee else numbers


@dataclass
class ColumnEncoder:
    """Encodes a log's columns as a network's inputs.

    ``columns`` maps each heading to a list of encodings: one ``Entry`` for a column of scalars, and
    one for each component in a column of vectors.
    """

    columns: dict[Any, list[Entry]]
    _warned: set[Any] = field(default_factory=set)

    @classmethod
    def of(cls, states: States, visits: Floats) -> "ColumnEncoder":
        columns = {}
        for name, (cells, codes) in states.columns.items():
            counts = np.bincount(codes, visits, len(cells))
            declared = name in states.categories
            entries = [Entry.of(x, counts, declared) for x in _entries(name, cells)]
            columns[name] = entries
            if (
                len(entries) == 1
                and not entries[0].scale
                and len(cells) > _FEW_NUMBERS
                and (counts[counts < RAREST].sum() > _MOSTLY * counts[list(map(bool, cells))].sum())
            ):
                warn(
                    f"most values of the column {name!r} are in fewer than {RAREST} rows, so "
                    "nothing can be learned about them; leave an id or free text out of the state",
                    DataWarning,
                    stacklevel=5,
                )
        return cls(columns)

    @classmethod
    def restored(cls, state: list[Any]) -> "ColumnEncoder":
        return cls({name: [Entry(**each) for each in entries] for name, entries in state})

    def state(self) -> list[tuple[Any, list[State]]]:
        return [(name, list(map(vars, entries))) for name, entries in self.columns.items()]

    @property
    def width(self) -> int:
        """The number of inputs.

        It is at least 1, since a network needs an input even if the log has no state.
        """
        return max(self._numeric + sum(len(x.categories) for x in self._every), 1)

    def keeping(self, inputs: Bools) -> "ColumnEncoder":
        """Return an encoder that produces only the inputs whose flag in ``inputs`` is true."""
        scaled = iter(inputs[: self._numeric])
        named = iter(inputs[self._numeric :])

        def kept(entry: Entry) -> Entry:
            scale = entry.scale if entry.scale and next(scaled) else None
            categories = [category for category in entry.categories if next(named)]
            complete = entry.complete and categories == entry.categories
            return Entry(scale, categories, entry.has_words, complete)

        return ColumnEncoder({name: list(map(kept, x)) for name, x in self.columns.items()})

    def encode(self, columns: Columns) -> EncodedRows:
        """Encode rows that are given by column. A column is a sequence of cells, or ``Coded``."""
        first = next(iter(columns.values()))
        rows = len(first.codes if isinstance(first, Coded) else first)
        width = self.width
        start = self._numeric
        numbers = np.zeros((rows, start if any(x.categories for x in self._every) else width), "f4")
        places = np.empty((rows, sum(bool(x.categories) for x in self._every)), np.int32)
        number_slots = iter(numbers.T)
        place_slots = iter(places.T)
        for name, entries in self.columns.items() if rows else ():
            column = columns[name]
            cells, codes = column if isinstance(column, Coded) else (column, slice(None))
            for entry, part in zip(entries, _entries(name, cells, len(entries)), strict=True):
                scaled, found, unknown = entry.read(part)
                if unknown and not isinstance(column, Coded):
                    self._report(name, entry, unknown)
                if entry.scale:
                    next(number_slots)[:] = scaled[codes]
                if entry.categories:
                    next(place_slots)[:] = np.where(found < 0, -1, start + found)[codes]
                    start += len(entry.categories)
        return EncodedRows(numbers, places, width)

    @property
    def _every(self) -> list[Entry]:
        return [entry for entries in self.columns.values() for entry in entries]

    @property
    def _numeric(self) -> int:
        return sum(bool(entry.scale) for entry in self._every)

    def _report(self, name: str, entry: Entry, unknown: Sequence[str]) -> None:
        word = unknown[0]
        if entry.scale and not entry.has_words:
            raise ValueError(f"the column {name!r} holds numbers, got {word!r}")
        if not (entry.complete and entry.categories):
            return
        words = [*unknown, *entry.categories]
        found = misspelled(words, np.arange(len(words)) >= len(unknown))
        if found:
            raise ValueError(
                f"the log never shows the {name} {words[found[0]]!r}, but it shows {found[1]!r}; "
                "spell it as the log does"
            )
        if name not in self._warned:
            self._warned.add(name)
            warn(
                f"the log never shows the {name} {word!r}; in such rows the policy uses only the "
                "other columns",
                UnseenInputWarning,
                stacklevel=6,
            )


def _entries(name: object, cells: Cells, wanted: int | None = None) -> list[Any]:
    try:
        entries = entries_of(cells)
    except ValueError as error:
        raise ValueError(f"a network cannot read the column {name!r}: {error}") from None
    if wanted not in (None, len(entries)):
        raise ValueError(
            f"each cell of the column {name!r} must have {wanted} entries, as in the log, got "
            f"{len(entries)}"
        )
    return entries
