"""Reads the cells of text files and workbooks, and finds the header row among the first lines."""

import csv
import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from python_calamine import CalamineWorkbook

from gpmd_envs.files.cells import is_number, text_of
from gpmd_envs.files.decoding import find_encoding
from gpmd_envs.files.formats import damage_named, require_size, unpacked
from gpmd_envs.files.header import Schema
from gpmd_envs.files.workbooks import Remarks, column_number, remarks_on

# The number of rows that are read at a time.
_CHUNK_ROWS = 20_000
# The header must be within this many lines of the top.
_TITLE_LINES = 50
# While looking for the header, at most this many characters are read as one line.
_LONGEST_TITLE = 100_000
# The estimated memory for one cell of a workbook, in bytes.
_CELL_BYTES = 32
# The characters of the line under a Markdown table's header.
_MARKDOWN_RULE = "-:` \t"
# The delimiters that may separate the cells of a text file, besides spaces.
_MARKS = ";\t|,"
# The line that opens or closes a code block in Markdown.
_FENCE = "```"
# A chunk of a table: the line number of each row, and the rows, each with as many cells as the
# header.
Chunk = tuple[list[int], list[list[Any]]]


class Grid(NamedTuple):
    name: str  # The name of the file, and of the sheet in a workbook.
    line: int  # The line number of the header.
    header: list[Any]
    chunks: Iterator[Chunk]
    decimal: str | None  # The decimal mark to assume if the numbers leave it ambiguous.
    faulty: bool = False  # Whether some cells are ``Unreadable``.
    merged: bool = False  # Whether the sheet has merged cells, whose value is then repeated.


@contextmanager
def text_grid(path: Path, schema: Schema, encoding: str | None) -> Iterator[Grid]:
    encoding = find_encoding(path, encoding)
    with io.TextIOWrapper(unpacked(path), encoding, newline="") as file:
        texts = [file.readline(_LONGEST_TITLE) for _ in range(_TITLE_LINES)]
        lines = list(enumerate(texts, 1))
        # Headings and titles may contain spaces, so a space is only tried as the delimiter on lines
        # that contain no other delimiter.
        tried = [(line, text, mark) for line, text in lines for mark in _MARKS]
        tried += [(line, text, " ") for line, text in lines if not set(text) & set(_MARKS)]
        if schema.by_position:
            tried = [(line, text, mark) for line, text in lines for mark in (*_MARKS, " ")]
        candidates = ((line, mark, _cells(text, mark)) for line, text, mark in tried)
        line, mark, header = _header(str(path), candidates, schema)
        if line and _has_row_names(texts[line:], mark, len(header)):
            header = ["", *header]
        rest = chain(filter(None, texts[line:]), _lines(file))
        chunks = _chunks(path, rest, mark, line, len(header))
        yield Grid(str(path), line, header, chunks, "." if mark == "," else None)


def _cells(text: str, mark: str) -> list[str]:
    return next(csv.reader([text.replace("\0", "")], delimiter=mark, skipinitialspace=True), [])


def _has_row_names(texts: list[str], mark: str, width: int) -> bool:
    """Whether each row begins with a row name that has no heading, as in R's ``write.table``.

    Rows may also be one cell too long by mistake, so the names must look like R's: distinct, and
    either in quotes or whole numbers.
    """
    texts = [text for text in texts if text.strip()]
    rows = [_cells(text.rstrip(" \r\n"), mark) for text in texts]
    if mark not in " \t" or not rows or any(len(row) != width + 1 for row in rows):
        return False
    names = {row[0] for row in rows}
    plain = all(name.isdecimal() for name in names) or all(text[0] == '"' for text in texts)
    return plain and len(names) == len(rows) and any(row[-1] for row in rows)


def workbook_grid(path: Path, schema: Schema, sheet: str | None) -> Grid:
    """Read the sheet named ``sheet``, or by default the only sheet with the required columns."""
    with damage_named(path), path.open("rb") as file:
        _require_compact(path)
        book = CalamineWorkbook.from_filelike(file)
        names = [name for name in book.sheet_names if sheet in (None, name)]
        sheets = {
            each.name: (each.to_python(skip_empty_area=False), remarks_on(path, each))
            for each in map(book.get_sheet_by_name, names)
        }
    if not sheets:
        raise ValueError(f"{path} has no sheet {sheet!r}; it has {book.sheet_names}")
    grids = {}
    refusals = []
    for name, (rows, remarks) in sheets.items():
        try:
            grids[name] = _sheet_grid(f"{path}, sheet {name!r}", rows, remarks, schema)
        except ValueError as error:
            refusals.append(str(error))
    if not grids:
        raise ValueError(min(refusals, key=lambda text: ("it has none" in text, len(text))))
    if len(grids) > 1:
        raise ValueError(
            f"{path} has several sheets that have the needed columns "
            f"({', '.join(map(repr, grids))}); pick one with --sheet NAME (sheet= in Python)"
        )
    return grids.popitem()[1]


def _sheet_grid(name: str, rows: list[list[Any]], remarks: Remarks, schema: Schema) -> Grid:
    remarks.mark_faults(rows)
    titles = ((line, "", list(row)) for line, row in enumerate(rows[:_TITLE_LINES], 1))
    line, _, header = _header(name, titles, schema)
    lines = [i + 1 for i in range(line, len(rows)) if any(cell != "" for cell in rows[i])]
    remarks.fill_merged(rows, line)
    chunks = [(lines, [rows[i - 1][: len(header)] for i in lines])] if lines else []
    return Grid(name, line, header, iter(chunks), None, bool(remarks.faults), bool(remarks.merged))


def _require_compact(path: Path) -> None:
    """Raise ``TooLarge`` if a sheet would take too much memory.

    A sheet is unpacked as one rectangle, so a stray cell in a far corner costs gigabytes.
    """
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/")):
            rows = width = 0
            with archive.open(name) as member:
                while piece := member.read(1 << 22):
                    filled = re.findall(rb'<c r="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>', piece)
                    rows = max(rows, int(filled[-1][1]) if filled else 0)
                    width = max([width, *map(column_number, {column for column, _ in filled})])
            require_size(path, rows * width * _CELL_BYTES)


def _header(
    name: str, candidates: Iterable[tuple[int, str, list[Any]]], schema: Schema
) -> tuple[int, str, list[Any]]:
    """Return the line, the delimiter and the cells of the first row with the required columns."""
    found = "it has none"
    nearest: list[Any] = []
    for line, mark, row in candidates:
        while row and not text_of(row[-1]).strip() and not schema.by_position:
            row.pop()
        missing = schema.missing(row)
        if not missing:
            counting = [text_of(cell) for cell in row] == [str(i) for i in range(len(row))]
            if schema.by_position and any(map(is_number, row)) and not counting:
                # The table has no header, and this row is its first row of data.
                return line - 1, mark, list(range(len(row)))
            return line, mark, row
        if len(missing) < len(schema.missing(nearest)):
            found = f"line {line} lacks {', '.join(missing)}"
            nearest = row
    raise ValueError(
        f"{name} needs a header with the columns {', '.join(schema.required)}, but "
        f"{found}{schema.hint(nearest)}"
    )


def _lines(file: TextIO) -> Iterator[str]:
    """Iterate over the file's lines, with a limit on their length.

    A huge file without line ends then raises an error early, and is never loaded in full.
    """
    return iter(partial(file.readline, 100 * _LONGEST_TITLE), "")


def _chunks(
    path: Path, file: Iterable[str], delimiter: str, offset: int, width: int
) -> Iterator[Chunk]:
    """Yield chunks of the non-blank rows, each as wide as the header, with their line numbers."""
    reader = csv.reader(file, delimiter=delimiter, skipinitialspace=True)
    last = 0
    while True:
        lines = []
        rows = []
        first = last
        try:
            for row in islice(reader, _CHUNK_ROWS):
                line = last + 1
                last = reader.line_num
                if len(row) != width or not row[0].strip() or line != last:
                    text = "".join(row).strip(_MARKDOWN_RULE if delimiter == "|" else None)
                    if text in ("", _FENCE):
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
        raise ValueError(
            "a quote is left open, so the rows below it would be read as one cell; close the quote"
        )
    if "".join(row[width:]).strip():
        raise ValueError(
            f"{len(row)} cells under a header of {width}; put quotes around a cell that holds "
            f"{delimiter!r}"
        )
    return row[:width] + [""] * (width - len(row))
