"""A log's distinct states, stored as columns, because a tuple for each takes too much memory."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from gpmd_agent.readers.values import LABELS, as_seen, is_numeric, kind_of
from gpmd_envs.files.canonical import as_label
from gpmd_envs.files.rows import Column
from gpmd_envs.numerics.arrays import Array, Ints

Columns = dict[Any, Column]  # Equally long lists or arrays, by heading.
# The number of states that are converted to labels at a time.
_PIECE = 10_000
# ``States.listed`` builds a Python list only if the number of states times the number of columns is
# at most this.
_MOST_LISTED = 1_000_000


class Coded(NamedTuple):
    """A column as its distinct ``cells`` (a list or an array) and each row's index into them."""

    cells: Column
    codes: Ints

    def at(self, rows: Ints | list[int] | slice) -> Column:
        codes = self.codes[rows]
        return self.cells[codes] if is_numeric(self.cells) else [self.cells[i] for i in codes]


class Row(tuple[Any, ...]):
    """A state of several columns, as passed to a user's function: ``row["age"]`` or ``row[0]``."""

    _places: Mapping[Any, int]

    @classmethod
    def of(cls, cells: Iterable[Any], places: Mapping[Any, int]) -> "Row":
        """Make a row from ``cells``. ``places`` maps each heading to its position."""
        row = cls(cells)
        row._places = places
        return row

    def __getitem__(self, place: Any) -> Any:
        if not isinstance(place, str):
            return super().__getitem__(place)
        if place not in self._places:
            raise ValueError(
                f"the state has no column {place!r}; its columns are {list(self._places)}"
            )
        return super().__getitem__(self._places[place])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._places:
            raise AttributeError(name)
        return self[name]

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self._places else default

    def keys(self) -> list[Any]:
        return list(self._places)


def observations(columns: Columns) -> list[Any]:
    """Convert columns to the observations that a user's function receives, one for each row.

    An observation is a ``Row``, or just the cell if there is only one column.
    """
    cells = [_listed(x) if is_numeric(x) and x.ndim == 1 else x for x in columns.values()]
    if len(cells) == 1:
        return list(cells[0])
    places = {name: i for i, name in enumerate(columns)}
    return [Row.of(row, places) for row in zip(*cells, strict=True)]


def _listed(numbers: Array) -> list[float]:
    """Convert an array to a list in which whole numbers are ints, so that they can be indices."""
    return [int(x) if x.is_integer() else x for x in numbers.astype(float).tolist()]


class States(Sequence[Any]):
    """A sequence of state labels. A label is a tuple, or the cell itself if there is one column.

    The columns whose headings are in ``categories`` are categorical, even if they hold numbers.
    """

    # A cache for ``observation``: the index of a block's first state, and the block's observations.
    _observed: tuple[int, Sequence[Any]] = -1, ()

    def __init__(
        self, columns: dict[Any, Coded], decimal: str | None = ".", categories: Sequence[Any] = ()
    ) -> None:
        self.categories = categories
        self.columns = columns
        self.decimal = decimal

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())).codes)

    def __getitem__(self, place: int | slice) -> Any:
        return self.labels(place) if isinstance(place, slice) else self.labels([place])[0]

    def __iter__(self) -> Iterator[Any]:
        for first in range(0, len(self), _PIECE):
            yield from self.labels(slice(first, first + _PIECE))

    def labels(self, rows: Ints | list[int] | slice) -> list[Any]:
        columns = [list(map(as_label, cells)) for cells in self.at(rows).values()]
        return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))

    def at(self, rows: Ints | list[int] | slice) -> Columns:
        return {name: column.at(rows) for name, column in self.columns.items()}

    def observation(self, state: int) -> Any:
        """Return the observation that a user's function receives for the state with this index.

        The states are converted a block at a time, and the latest block is cached.
        """
        first = state - state % _PIECE
        if self._observed[0] != first:
            self._observed = first, observations(self.seen.at(slice(first, first + _PIECE)))
        return self._observed[1][state - first]

    def some(self, rows: Ints) -> "States":
        columns = {k: x._replace(codes=x.codes[rows]) for k, x in self.columns.items()}
        return States(columns, self.decimal, self.categories)

    def listed(self) -> Sequence[Any]:
        """Return the states as a list, or ``self`` if a list would take too much memory."""
        return list(self) if len(self) * len(self.columns) <= _MOST_LISTED else self

    @cached_property
    def kinds(self) -> list[str]:
        return [
            LABELS if name in self.categories else kind_of(column.cells, self.decimal)
            for name, column in self.columns.items()
        ]

    @cached_property
    def seen(self) -> "States":
        """These states as a user's function gets them: text is parsed to numbers and dates."""
        pairs = zip(self.columns.items(), self.kinds, strict=True)
        seen = {k: x._replace(cells=as_seen(x.cells, kind, self.decimal)) for (k, x), kind in pairs}
        return States(seen, categories=self.categories)


def labels_at(states: Sequence[Any], rows: Ints) -> list[Any]:
    return states.labels(rows) if isinstance(states, States) else [states[i] for i in rows]
