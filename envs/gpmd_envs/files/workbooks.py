"""Finds the workbook cells that the calamine library wrongly reads as empty.

These are cells with an error, formulas without a stored value, and merged cells.
"""

import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from io import StringIO
from itertools import product
from pathlib import Path
from typing import IO, Any
from xml.etree.ElementTree import Element, fromstring, iterparse

from python_calamine import CalamineSheet

Place = tuple[int, int]  # Row and column, from 0.
_UNCALCULATED = "a formula with no stored value; open the workbook in a spreadsheet and save it"
_SUSPECT = re.compile(rb"""t=["']e["']|<(?:\w+:)?f[ >/]|:formula=|-spanned=|["']error["']""")
# An ODS file can repeat a cell over a range. At most this many repeats of a cell that holds an
# error or an uncalculated formula are recorded.
_MOST_REPEATS = 10_000


class Unreadable(str):
    """A placeholder for a cell that holds no value. Its text names the cell and the cause."""


@dataclass
class Remarks:
    faults: dict[Place, str] = field(default_factory=dict)
    # The first and the last cell of each merged range.
    merged: list[tuple[Place, Place]] = field(default_factory=list)

    def mark_faults(self, rows: list[list[Any]]) -> None:
        """Put an ``Unreadable`` in each cell of ``faults``, and enlarge ``rows`` if needed."""
        height = max([len(rows), *(row + 1 for row, _ in self.faults)])
        width = max([*map(len, rows[:1]), 0, *(column + 1 for _, column in self.faults)])
        rows += ([] for _ in range(height - len(rows)))
        for cells in rows:
            cells += [""] * (width - len(cells))
        for (row, column), fault in self.faults.items():
            rows[row][column] = Unreadable(f"cell {_letters(column + 1)}{row + 1} holds {fault}")

    def fill_merged(self, rows: list[list[Any]], first_row: int) -> None:
        """Fill each merged range that starts in ``first_row`` or below with its first value."""
        for (top, left), (bottom, right) in self.merged:
            below = range(top, len(rows))
            beside = range(left, len(rows[0]))
            if top >= first_row:
                for row, column in product(below[: bottom - top + 1], beside[: right - left + 1]):
                    rows[row][column] = rows[top][left]


def remarks_on(path: Path, sheet: CalamineSheet) -> Remarks:
    """Return the unreadable cells and the merged ranges of ``sheet``.

    For Excel's formats, calamine itself reports the merged cells.
    """
    remarks = Remarks()
    if not zipfile.is_zipfile(path):
        remarks.faults.update(_xls_faults(path, sheet.name))
    else:
        with zipfile.ZipFile(path) as archive:
            if "content.xml" in archive.namelist():
                return _ods_remarks(archive, sheet.name)
            if "xl/workbook.xml" in archive.namelist():
                remarks.faults.update(_xlsx_faults(archive, sheet.name))
    remarks.merged += sheet.merged_cell_ranges or ()
    return remarks


def column_number(letters: bytes) -> int:
    """Convert a column's letters to its number: A is 1, and AA is 27."""
    return reduce(lambda number, letter: 26 * number + letter - 64, letters, 0)


def _letters(number: int) -> str:
    return _letters((number - 1) // 26) + chr(65 + (number - 1) % 26) if number else ""


def _error(code: object) -> str:
    return f"the error {code}; correct it, or clear it"


def _xls_faults(path: Path, name: str) -> Iterator[tuple[Place, str]]:
    import xlrd

    with xlrd.open_workbook(path, logfile=StringIO(), on_demand=True) as book:
        sheet = book.sheet_by_name(name)
        for row in range(sheet.nrows):
            for column, cell in enumerate(sheet.row(row)):
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    yield (row, column), _error(xlrd.error_text_from_code.get(cell.value))


def _xlsx_faults(archive: zipfile.ZipFile, name: str) -> Iterator[tuple[Place, str]]:
    book = fromstring(archive.read("xl/workbook.xml"))
    link = next(_plain(x)["id"] for x in book.iterfind(".//{*}sheet") if x.get("name") == name)
    links = fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(x.attrib["Target"] for x in links if x.get("Id") == link)
    member = target[1:] if target.startswith("/") else f"xl/{target}"
    # XlsxWriter stores 0 for every formula, and asks for the workbook to be calculated on loading.
    pending = any(x.get("fullCalcOnLoad") in ("1", "true") for x in book.iterfind("{*}calcPr"))
    row = 0
    for element in _elements(archive, member, "row"):
        row = int(element.get("r", row + 1))
        column = 0
        for cell in element.iterfind("{*}c"):
            column = column_number(cell.get("r", "").rstrip("0123456789").encode()) or column + 1
            kind = cell.get("t")
            value = cell.findtext("{*}v")
            absent = not value and kind not in ("str", "inlineStr")
            if kind == "e":
                yield (row - 1, column - 1), _error(value)
            elif cell.find("{*}f") is not None and (absent or (pending and value == "0")):
                yield (row - 1, column - 1), _UNCALCULATED


def _ods_remarks(archive: zipfile.ZipFile, name: str) -> Remarks:
    remarks = Remarks()
    for table in _elements(archive, "content.xml", "table"):
        row = 0
        for element in table.iterfind(".//{*}table-row") if _plain(table)["name"] == name else ():
            height = int(_plain(element).get("number-rows-repeated", 1))
            column = 0
            for cell in element:
                about = _plain(cell)
                width = int(about.get("number-columns-repeated", 1))
                down, across = (
                    int(about.get(f"number-{axis}-spanned", 1)) - 1 for axis in ("rows", "columns")
                )
                if down or across:
                    remarks.merged.append(((row, column), (row + down, column + across)))
                fault = _ods_fault(cell)
                if fault:
                    places = product(range(row, row + height), range(column, column + width))
                    remarks.faults.update(zip(places, [fault] * _MOST_REPEATS, strict=False))
                column += width
            row += height
    return remarks


def _ods_fault(cell: Element) -> str | None:
    about = _plain(cell)
    text = "".join(cell.itertext()).strip()
    kinds = [value for key, value in cell.items() if key.endswith("}value-type")]
    if "error" in kinds or ("formula" in about and re.fullmatch(r"#\S+[!?A]|Err:\d+", text)):
        return _error(text)
    return _UNCALCULATED if "formula" in about and not (kinds or len(cell)) else None


def _elements(archive: zipfile.ZipFile, member: str, tag: str) -> Iterator[Element]:
    """Yield the XML elements with the given ``tag`` from a member of the archive.

    Parsing is slow, so it is skipped if a quick search finds no sign of errors, formulas or merged
    cells.
    """
    with archive.open(member) as file:
        if not _is_suspect(file):
            return
    with archive.open(member) as file:
        for _, element in iterparse(file):
            if element.tag.rpartition("}")[2] == tag:
                yield element
                element.clear()


def _is_suspect(file: IO[bytes]) -> bool:
    last = b""
    while piece := file.read(1 << 22):
        if _SUSPECT.search(last[-20:] + piece):
            return True
        last = piece
    return False


def _plain(element: Element) -> dict[str, str]:
    """Return the attributes of an XML element, without their namespaces."""
    return {key.rpartition("}")[2]: value for key, value in element.items()}
