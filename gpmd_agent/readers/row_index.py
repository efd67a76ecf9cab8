"""Reads observations that are rows of a table, and so have no Gymnasium space."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np

from gpmd_agent.readers.states import Columns
from gpmd_agent.readers.values import is_numeric, leaves
from gpmd_envs.files.canonical import Record, as_label
from gpmd_envs.files.header import Schema, bare_name
from gpmd_envs.files.stores import cells_of, store_of


class RowIndex:
    """Converts one row or a batch of rows into columns. Cells may be given by position or by name.

    ``widths`` maps each heading to the number of entries in one cell of that column.
    """

    space = None
    open = True

    def __init__(self, widths: Mapping[Any, int]) -> None:
        self.widths = dict(widths)
        self.names = list(widths)

    def value(self, number: int) -> Any:
        raise ValueError(
            "the states of this policy are rows of columns, so they cannot be looked up by number"
        )

    def columns(self, value: object) -> tuple[Columns, bool]:
        """Return ``value`` as columns, and whether it is a batch and not a single row."""
        if hasattr(value, "columns"):
            return self._of_frame(value), True
        if self._is_row(value):
            return self.of_rows([value]), False
        named = self.by_name(value)
        if named is not None:
            columns = {k: x if isinstance(x, np.ndarray) else cells_of(x) for k, x in named.items()}
            lengths = list(map(len, columns.values()))
            if len(set(lengths)) > 1:
                raise ValueError(f"the columns {self.names} must be equally long, got {lengths}")
            return columns, True
        return self.of_rows(cells_of(value) if hasattr(value, "to_list") else value), True

    def of_rows(self, rows: Any) -> Columns:
        if is_numeric(rows) and len(self.names) == 1:
            return {self.names[0]: rows}
        if is_numeric(rows) and rows.shape[1:] == (len(self.names),):
            return dict(zip(self.names, rows.T, strict=True))
        cells = list(zip(*map(self._cells_of, rows), strict=True)) or [()] * len(self.names)
        return dict(zip(self.names, cells, strict=True))

    def _is_row(self, value: Any) -> bool:
        if self.names == [None]:  # The log has no state, so any observation will do.
            return not isinstance(value, list | np.ndarray)
        named = self.by_name(value)
        if named is not None:
            return self._is_cell(named[self.names[0]], self.widths[self.names[0]])
        if len(self.names) == 1:
            return self._is_cell(value, self.widths[self.names[0]])
        if not _is_nested(value) or not len(value):
            return not _is_nested(value)
        return self._is_cell(next(iter(value)), self.widths[self.names[0]]) and not _is_named(
            next(iter(value))
        )

    @staticmethod
    def _is_cell(value: Any, width: int) -> bool:
        if not _is_nested(value) or isinstance(value, Mapping | Record):
            return True
        if width == 1:
            return False
        if is_numeric(value):
            return value.ndim == 1 or (value.size == width and len(value) > 1)
        if not len(value) or not any(map(_is_nested, value)):
            return bool(len(value))
        return 1 < len(value) <= width == len(leaves(as_label(list(value))))

    def by_name(self, value: Any) -> Columns | None:
        """Look up each state column in ``value`` by name, or return None if ``value`` has no names.

        ``value`` may be a mapping, a named tuple, a ``Record`` or a pandas series.
        """
        if not _is_named(value):
            return None
        value = value._asdict() if hasattr(value, "_asdict") else value
        value = dict(iter(value)) if isinstance(value, Record) else value
        try:
            return {name: value[heading] for name, heading in self._headings(value.keys()).items()}
        except ValueError:
            # The only state column holds dicts, so ``value`` is one cell and its keys are not
            # headings.
            if len(self.names) == 1 and self.widths[self.names[0]] > 1:
                return None
            if not isinstance(value, Mapping) and not any(isinstance(x, str) for x in value.keys()):  # noqa: SIM118
                return None  # The value is a series whose index holds only numbers.
            raise

    def _headings(self, given: Collection[Hashable]) -> dict[Hashable, Hashable]:
        """Map each column's name to its heading in ``given``, ignoring case and punctuation."""
        if all(name in given for name in self.names):
            return dict(zip(self.names, self.names, strict=True))
        alike = {bare_name(x): x for x in given}
        lacking = [x for x in self.names if x not in given and bare_name(x) not in alike]
        if lacking:
            raise ValueError(
                f"the policy needs the column(s) {', '.join(map(repr, lacking))}; a value that is "
                "missing can be given as None"
            )
        return {x: x if x in given else alike[bare_name(x)] for x in self.names}

    def _cells_of(self, row: Any) -> list[Any]:
        if self.names == [None]:
            return [None]
        named = self.by_name(row)
        if named is not None:
            return list(named.values())
        if len(self.names) == 1:
            return [row]
        if not _is_nested(row) or len(row) != len(self.names):
            raise ValueError(f"a state has a value for each of {self.names}, got {row!r:.200}")
        return cells_of(row) if hasattr(row, "to_list") else list(row)

    def _of_frame(self, frame: Any) -> Columns:
        if self.names == [None]:
            return {None: [None] * len(frame)}
        store = store_of(frame, Schema("table", {}, ()))
        places = [store.header.index(x) for x in self._headings(store.header).values()]
        pieces = list(zip(*store.chunks(places), strict=True)) or [()] * len(places)
        return {
            name: np.concatenate(x) if x and all(map(is_numeric, x)) else [y for z in x for y in z]
            for name, x in zip(self.names, pieces, strict=True)
        }


def _is_named(value: object) -> bool:
    return hasattr(value, "keys") or hasattr(value, "_asdict") or isinstance(value, Record)


def _is_nested(value: object) -> bool:
    return (
        hasattr(value, "__len__") and not isinstance(value, str) and getattr(value, "ndim", 1) > 0
    )
