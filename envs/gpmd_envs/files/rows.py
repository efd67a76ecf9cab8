"""A chunk of rows from any kind of table, with methods that parse its columns."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpmd_envs.files.canonical import as_label
from gpmd_envs.files.cells import flag, number, text_of
from gpmd_envs.files.coding import Labels
from gpmd_envs.numerics.arrays import Bools, Floats, Ints

Column = Any  # A sequence of cells, or an array.
# What R, pandas, Excel, Stata and SQL write for a number that is missing.
_NO_NUMBER = frozenset(("na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "."))


@dataclass(frozen=True)
class TableRows:
    """A chunk of a table's rows. Its errors name the line that they concern.

    ``parts`` maps each role, such as "state" or "reward", to a dict from heading to column. A role
    may have several columns.
    """

    where: str  # The location for error messages, with {} in place of the line number.
    lines: Sequence[int] | Ints
    parts: Mapping[str, Mapping[Any, Column]]
    decimal: str | None
    # True for the cells of a text file or a workbook, which must be parsed. False for the values in
    # a data frame, an array or Parquet.
    typed: bool
    # All columns of the table as (heading, column) tuples. It is only filled if
    # ``Schema.keeps_others`` is true.
    whole: Sequence[tuple[Any, Column]] = ()
    categories: Collection[Any] = ()  # The headings of columns that are declared as categories.
    # The headings of the columns by which a Parquet folder is partitioned.
    partitions: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, role: str) -> Column:
        return next(iter(self.parts[role].values()))

    def error(self, row: Any, message: str) -> ValueError:
        return ValueError(f"{str(self.lines[row]).join(self.where.rsplit('{}', 1))}: {message}")

    def numbers(self, role: str, blank: float | None = None, name: str | None = None) -> Floats:
        """Return the column that holds ``role``, such as "reward", as finite numbers.

        An empty cell becomes ``blank``, or raises an error if ``blank`` is None. Errors call the
        column ``name``, or else ``role``.
        """
        column = self[role] if role in self.parts else [""] * len(self)
        return self.as_numbers(name or role, _flat(column), blank)

    def numbers_or_missing(self, role: str) -> Floats:
        """Return the column that holds ``role``, such as "reward", as numbers.

        An empty cell, ``NA`` and the like become NaN.
        """
        with suppress(ValueError):
            return self.numbers(role, np.nan)
        cells = ["" if text_of(x).strip().lower() in _NO_NUMBER else x for x in _flat(self[role])]
        return self.as_numbers(role, cells, np.nan)

    def as_numbers(self, name: str, column: Column, blank: float | None = None) -> Floats:
        if self.decimal == ".":
            with suppress(ValueError, TypeError, OverflowError):
                values = np.array(column, float)
                plain = not self.typed or "_" not in "".join(column)
                if plain and values.ndim == 1 and np.isfinite(values).all():
                    return values

        def read(cell: object) -> float:
            if text_of(cell).strip():
                return number(cell, self.decimal)
            if blank is None:
                raise ValueError("is empty")
            return blank

        return np.array(self.each(name, column, read), float)

    def flags(self, role: str) -> Bools:
        if role not in self.parts:
            return np.zeros(len(self), bool)
        column = _flat(self[role])
        if getattr(column, "dtype", None) == np.bool_ and column.ndim == 1:
            return column
        return np.array(self.each(role, column, flag), bool)

    def codes(self, role: str, labels: Labels, optional: Bools | bool = False) -> Ints:
        return self.as_codes(role, self[role], labels, optional)

    def as_codes(self, name: str, column: Column, labels: Labels, optional: Bools | bool) -> Ints:
        labels.typed = self.typed
        codes = labels.codes(column)
        missing = (codes < 0) & ~np.asarray(optional)
        if missing.any():
            raise self.error(missing.argmax(), f"{name} is empty")
        return codes

    def each(self, name: str, column: Column, read: Callable[[Any], Any]) -> list[Any]:
        """Apply ``read`` to every cell of ``column``, calling it once for each distinct cell."""
        cells = column.tolist() if isinstance(column, np.ndarray) else column
        try:
            values = dict.fromkeys(cells)
        except TypeError:  # Lists, arrays and dicts have no hash.
            cells = list(map(as_label, cells))
            values = dict.fromkeys(cells)
        for cell in values:
            try:
                values[cell] = read(cell)
            except ValueError as error:
                shown = f" {cell!r:.60}" if text_of(cell).strip() else ""
                raise self.error(cells.index(cell), f"{name}{shown} {error}") from None
        return list(map(values.__getitem__, cells))


def _flat(column: Column) -> Column:
    """Flatten a column of shape (n, 1), in which offline RL libraries store rewards and flags."""
    return column[:, 0] if getattr(column, "shape", ())[1:] == (1,) else column
