"""The one reader of models, rules and logs: a table as a spreadsheet or a person saved it."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO
from warnings import warn

import numpy as np

from gpmd_envs.files import cells
from gpmd_envs.files.decoding import find_encoding
from gpmd_envs.files.writing import PathLike
from gpmd_envs.numerics.arrays import Bools, Floats, Ints

LARGEST_FILE = 2_000_000_000  # Bytes.
_CHUNK_ROWS, _TITLE_LINES, _LONGEST_TITLE = 20_000, 50, 100_000

# Each column's other names. Case, spaces and punctuation are ignored.
STEP_COLUMNS = {
    "state": ("s", "idstatefrom", "from", "fromstate", "observation", "obs"),
    "action": ("a", "idaction"),
    "next_state": ("sp", "idstateto", "to", "tostate", "nextobservation", "nextobs"),
    "reward": ("r",),
    "terminated": ("done", "terminal"),
}
_NUMERIC = ("reward", "probability", "initial", "min", "max", "cost", "reference")


@dataclass(frozen=True)
class Rows:
    """Some rows of a sheet, by column. Errors name the line."""

    path: Path
    lines: Sequence[int]
    columns: Mapping[str, Sequence[str]]
    decimal: str | None

    def error(self, row: Any, message: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.lines[row]}: {message}")

    def numbers(self, name: str, blank: float | None = None) -> Floats:
        """A column of finite numbers. Empty cells are an error, unless they stand for ``blank``."""
        column = self.columns.get(name, [""] * len(self.lines))
        if self.decimal == ".":
            try:
                if np.isfinite(values := np.array(column, float)).all() and "_" not in "".join(
                    column
                ):
                    return values
            except ValueError:
                pass

        def read(cell: str) -> float:
            if cell.strip():
                return cells.number(cell, self.decimal)
            if blank is None:
                raise ValueError("is empty")
            return blank

        return np.array(self._each(name, column, read), float)

    def flags(self, name: str) -> Bools:
        if name not in self.columns:
            return np.zeros(len(self.lines), bool)
        return np.array(self._each(name, self.columns[name], cells.flag), bool)

    def codes(self, name: str, labels: cells.Labels, optional: Bools | bool = False) -> Ints:
        codes = labels.codes(self.columns[name])
        if (missing := (codes < 0) & ~np.asarray(optional)).any():
            raise self.error(missing.argmax(), f"{name} is empty")
        return codes

    def _each(self, name: str, column: Sequence[str], read: Callable[[str], Any]) -> list[Any]:
        values = dict.fromkeys(column)
        for cell in values:
            try:
                values[cell] = read(cell)
            except ValueError as error:
                shown = f" {cell!r:.60}" if cell.strip() else ""
                raise self.error(column.index(cell), f"{name}{shown} {error}") from None
        return list(map(values.__getitem__, column))


def read_sheet(
    source: PathLike,
    known: Mapping[str, Sequence[str]],
    required: Sequence[str],
    encoding: str | None = None,
    decimal: str | None = None,
) -> Iterator[Rows]:
    """Yield the ``known`` columns a chunk of rows at a time, so that memory stays flat."""
    path = Path(source)
    if decimal not in (None, ".", ","):
        raise ValueError(f"the decimal mark must be '.' or ',', got {decimal!r}")
    if (size := path.stat().st_size) > LARGEST_FILE:
        raise ValueError(
            f"{path} has {size / 1e9:.1f} GB, above the size limit of {LARGEST_FILE / 1e9:g} GB; "
            "pass its columns as arrays from Python instead"
        )
    with path.open(encoding=find_encoding(path, encoding), newline="") as file:
        line, delimiter, header = _find_header(path, file, known, required)
        places = _places(path, line, header, known)
        empty = True
        for lines, rows in _chunks(path, file, delimiter, line, len(header)):
            every = list(zip(*rows, strict=True))
            columns = {name: every[place] for name, place in places.items()}
            if decimal is None:
                numeric = chain.from_iterable(columns.get(name, ()) for name in _NUMERIC)
                decimal = cells.decimal_mark(set(numeric)) or ("." if delimiter == "," else None)
            yield Rows(path, lines, columns, decimal)
            empty = False
    if empty:
        raise ValueError(f"{path} has a header but no rows")


def column_names(header: Sequence[Any], known: Mapping[str, Sequence[str]]) -> list[str | None]:
    """The column that each heading stands for, if any."""
    meanings = {_bare(alias): name for name, aliases in known.items() for alias in (name, *aliases)}
    return [meanings.get(_bare(heading)) for heading in header]


def _bare(heading: Any) -> str:
    text = str(heading).strip().lower()
    return "sp" if text == "s'" else re.sub(r"[\W_]", "", text)


def _find_header(
    path: Path, file: TextIO, known: Mapping[str, Sequence[str]], required: Sequence[str]
) -> tuple[int, str, list[str]]:
    """Read up to the first line that has the required columns under some delimiter."""
    closest = 0, list(required)
    for line in range(1, _TITLE_LINES + 1):
        text = file.readline(_LONGEST_TITLE).replace("\0", "")
        for delimiter in ",;\t|":
            header = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
            missing = [name for name in required if name not in column_names(header, known)]
            if not missing:
                while not header[-1].strip():
                    header.pop()
                return line, delimiter, header
            if len(missing) < len(closest[1]):
                closest = line, missing
    found = f"line {closest[0]} lacks {', '.join(closest[1])}" if closest[0] else "it has none"
    raise ValueError(f"{path} needs a header with the columns {', '.join(required)}, but {found}")


def _places(
    path: Path, line: int, header: list[str], known: Mapping[str, Sequence[str]]
) -> dict[str, int]:
    names, places, ignored = column_names(header, known), dict[str, int](), []
    absent = [name for name in known if name not in names]
    for place, (heading, name) in enumerate(zip(header, names, strict=True)):
        if name in places:
            raise ValueError(
                f"{path}, line {line}: the columns {header[places[name]]!r} and {heading!r} both "
                f"mean {name}; keep one"
            )
        if name:
            places[name] = place
        elif near := get_close_matches(_bare(heading), absent, 1, 0.8):
            raise ValueError(
                f"{path}, line {line}: unknown column {heading!r}; did you mean {near[0]!r}?"
            )
        elif heading.strip():
            ignored.append(repr(heading))
    if ignored:
        warn(f"{path}: ignored the column(s) {', '.join(ignored)}", stacklevel=3)
    return places


def _chunks(
    path: Path, file: TextIO, delimiter: str, offset: int, width: int
) -> Iterator[tuple[list[int], list[list[str]]]]:
    """The rows that are not blank, each as wide as the header, with their lines."""
    reader = csv.reader(file, delimiter=delimiter, skipinitialspace=True)
    last = 0
    while True:
        lines, rows, first = [], [], last
        try:
            for row in islice(reader, _CHUNK_ROWS):
                line, last = last + 1, reader.line_num
                if len(row) != width or not row[0].strip() or line != last:
                    if not "".join(row).strip():
                        continue
                    row = _fitted(row, width, delimiter)
                lines.append(offset + line)
                rows.append(row)
        except csv.Error as error:
            raise ValueError(
                f"{path}, line {offset + last + 1}: {error}; is a quote left open?"
            ) from None
        except ValueError as error:
            raise ValueError(f"{path}, line {offset + line}: {error}") from None
        if rows:
            yield lines, rows
        if last == first:
            return


def _fitted(row: list[str], width: int, delimiter: str) -> list[str]:
    if any("\n" in cell and cell.count(delimiter) >= width - 1 for cell in row):
        raise ValueError("a quote is left open, and swallows the rows below")
    if "".join(row[width:]).strip():
        raise ValueError(
            f"{len(row)} cells under a header of {width}; put quotes around a cell that holds "
            f"{delimiter!r}"
        )
    return row[:width] + [""] * (width - len(row))
