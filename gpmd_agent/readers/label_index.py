"""Numbers the states and actions of a model or a log, which have labels but no Gymnasium space."""

from bisect import bisect
from collections.abc import Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any
from warnings import warn

import numpy as np
from gymnasium import spaces

from gpmd_agent.readers.bins import bin_names
from gpmd_agent.readers.features import Layout
from gpmd_agent.readers.values import leaves
from gpmd_envs.files.canonical import Lookup, Record, as_label, as_value
from gpmd_envs.files.coding import NamedLabels
from gpmd_envs.files.stores import cells_of
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.spaces.actions.base import Actions
from gpmd_envs.spaces.batches import Values
from gpmd_envs.warnings import UnseenInputWarning

_ELSEWHERE = "(not in the log)"


class LabelIndex:
    """Maps ``labels`` to indices and back, as ``Index`` does for the values of a space.

    A label is a single value or a tuple of values. A tuple may also be given as a list or an array.
    """

    space = None
    open = False

    def __init__(self, labels: Sequence[Hashable], role: str) -> None:
        self.labels = labels
        self.role = role

    def __len__(self) -> int:
        return len(self.labels)

    def key(self, value: object) -> Hashable:
        if type(value) not in (int, str):
            number = self.find(value)
            if number is not None:
                return self.labels[number]
        return as_label(value)

    def index(self, value: object) -> int:
        return self.number(self.key(value))

    def find(self, key: Any) -> int | None:
        if isinstance(self.labels, range):
            key = as_label(key)
            return self.labels.index(key) if key in self.labels else None
        return self._lookup.find(key)

    def number(self, key: Hashable) -> int:
        number = self.find(key)
        if number is None:
            some = ", ".join(map(repr, self.labels[:5])) + ", ..." * (len(self) > 5)
            raise ValueError(f"there is no {self.role} {key!r}; the {self.role}s are {some}")
        return number

    def value(self, number: int) -> Any:
        return self.labels[number]

    def split(self, batch: object) -> list[Any] | None:
        """Split ``batch`` into a list of its values, or return None if it is a single value."""
        if not isinstance(batch, tuple | list | np.ndarray) or isinstance(batch, Record):
            return None
        key = as_label(batch)
        if _depth(key) <= _depth(self.labels[0]) or self.find(key) is not None:
            return None
        if isinstance(batch, tuple):  # Vector environments batch a Tuple space by columns.
            return (
                list(zip(*batch, strict=True))
                if _depth(self.labels[0]) and _depth(key) > 1
                else None
            )
        return list(batch)

    def stack(self, numbers: Sequence[int]) -> Values:
        values = list(map(self.value, numbers))
        # Vector environments batch a Dict space as a dict of arrays.
        if values and isinstance(values[0], dict):
            return _stacked(values)
        if self._numeric:
            return np.array(values)
        return np.fromiter(values, object, len(values))

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(self.labels)

    @cached_property
    def _numeric(self) -> bool:
        with suppress(ValueError):
            return np.array(self.labels).dtype.kind in "iuf"
        return False


def _stacked(values: list[Any]) -> Values:
    if not isinstance(values[0], dict):
        return np.array(values)
    return {name: _stacked([each[name] for each in values]) for name in values[0]}


def _depth(label: object) -> int:
    return 1 + max(map(_depth, label), default=0) if isinstance(label, tuple) else 0


class LabelActions(LabelIndex, Actions):
    """The actions of a model or a log, which are labels and have no Gymnasium space."""

    native_numbers = slice(None)

    def __init__(self, labels: Sequence[Hashable]) -> None:
        super().__init__(labels, "action")
        self.native = spaces.Discrete(len(labels))  # Action masks are read as masks of this space.
        self.plain_size = len(labels)

    def value(self, number: int) -> Any:
        return as_value(self.labels[number])

    def number_of(self, value: object) -> int:
        return self.index(value)


class LogStates(LabelIndex):
    """Maps raw observations to the indices of a log's states.

    One extra index, the last, stands for all the states that never occur in the log.

    Args:
        labels: The log's states.
        layout: The names and the bin edges of the state columns.
        strict: Whether a state that never occurs in the log raises an error, and not only a
            warning.
        bounds: Tables of lower and upper bounds on the action probabilities. A table has either a
            row for each state and a last row for the states that are not in the log, or a single
            row for all states. If a state has bounds of its own, a different spelling of that state
            is refused, because it would count as a new state and escape those bounds.
    """

    def __init__(
        self, labels: Sequence[Hashable], layout: Layout, strict: bool, bounds: Sequence[Floats]
    ) -> None:
        super().__init__([*labels, _ELSEWHERE], "state")
        self._layout = layout
        self._strict = strict
        self._warned = False
        rows = [np.flatnonzero((table != table[-1]).any(axis=1)) for table in bounds]
        self._ruled = NamedLabels("state", (labels[row] for row in np.unique(np.concatenate(rows))))

    def key(self, value: object) -> Hashable:
        key = self._key(value)
        if self._ruled and self.find(key) is None:
            self._ruled.check(key)
        return key

    def _key(self, value: Any) -> Hashable:
        names, edges = self._layout
        if names == [None]:  # The log has no state, so any observation will do.
            return self.labels[0]
        if hasattr(value, "keys") and all(name in value.keys() for name in names):  # noqa: SIM118
            value = [value[name] for name in names] if len(names) > 1 else value[names[0]]
        key = as_label(value)
        if len(names) == 1 and edges[0] is None:
            return self._entry(key, 0)
        # If there is one value for each column, a value may itself be a vector. Otherwise the
        # values may be nested in any way, and are flattened.
        whole = type(key) is tuple and len(key) == len(names) and not any(edges)
        entries = list(key) if whole else leaves(key)  # type: ignore[call-overload]
        if len(entries) != len(names):
            raise ValueError(f"a state has a value for each of {names}, got {value!r}")
        found = tuple(map(self._entry, entries, range(len(names))))
        return found if len(names) > 1 else found[0]

    def number(self, key: Hashable) -> int:
        number = self.find(key)
        if number is not None:
            return number
        if self._strict or _depth(key) != _depth(self.labels[0]):
            return super().number(key)
        if not self._warned:
            self._warned = True
            warn(
                f"the log never shows the state {key!r}; in such states the policy does what the "
                "log does overall, within the rules",
                UnseenInputWarning,
                stacklevel=7,
            )
        return len(self.labels) - 1

    def split(self, batch: Any) -> list[Any] | None:
        if self._layout.names == [None]:
            many = hasattr(batch, "columns") or isinstance(batch, list | np.ndarray)
            return [None] * len(batch) if many else None
        if hasattr(batch, "columns"):  # A data frame.
            return self._rows_of([batch[name].to_list() for name in self._layout.names])
        if self._is_mapping_of_columns(batch):
            return self._rows_of([list(cells_of(batch[name])) for name in self._layout.names])
        if isinstance(batch, list) and batch and isinstance(batch[0], Mapping):
            return batch
        return super().split(batch)

    def _is_mapping_of_columns(self, batch: object) -> bool:
        """Whether ``batch`` maps each heading to a column of cells, and not to one state's cell.

        A single cell may itself be a vector, so the depth of nesting is compared with the log's.
        """
        names = self._layout.names
        if not isinstance(batch, Mapping) or any(name not in batch for name in names):
            return False
        first = batch[names[0]]
        if not isinstance(first, Collection) or isinstance(first, str | bytes | Mapping):
            return False
        if getattr(first, "ndim", None) == 0:
            return False
        return _depth(as_label(list(cells_of(first)))) > self._first_depth or not len(first)

    @cached_property
    def _first_depth(self) -> int:
        """How deeply the cells of the first state column are nested: 0 unless they are vectors."""
        return max(map(_depth, self._known[0]))

    def _rows_of(self, columns: list[list[Any]]) -> list[Any]:
        lengths = list(map(len, columns))
        if len(set(lengths)) > 1:
            raise ValueError(
                f"the columns {self._layout.names} must be equally long, got {lengths}"
            )
        return list(zip(*columns, strict=True)) if len(columns) > 1 else columns[0]

    def _entry(self, value: Any, place: int) -> Hashable:
        """Convert ``value``, from state column number ``place``, to the log's label for that value.

        In a binned column, the label is the name of the bin. A value that never occurs in the log
        is returned unchanged.
        """
        name = self._layout.names[place]
        known = self._known[place]
        edges = self._layout.edges[place]
        if edges is not None and isinstance(value, Real | Decimal) and value == value:
            return bin_names(edges)[bisect(edges, value)]
        found = self._lookups[place].find(value)
        if found is not None:
            return known[found]
        if edges is None or isinstance(value, tuple):
            return value
        raise ValueError(
            f"there is no state with {name} {value!r}; that column of the log holds numbers, so "
            "give a number"
        )

    @cached_property
    def _known(self) -> list[list[Any]]:
        labels: Any = self.labels[:-1]
        columns = zip(*labels, strict=True) if len(self._layout.names) > 1 else [labels]
        return [list(dict.fromkeys(column)) for column in columns]

    @cached_property
    def _lookups(self) -> list[Lookup]:
        return list(map(Lookup, self._known))
