"""Writes files atomically, and escapes text that a spreadsheet would run as a formula."""

import csv
import io
import json
import math
import os
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from secrets import token_hex
from typing import BinaryIO

import numpy as np

PathLike = str | os.PathLike[str]

# Matches text that a spreadsheet would evaluate, even after any number of escaping apostrophes. A
# plain signed number such as "-3" is harmless, and does not match.
_FORMULA = re.compile(r"'*(?![-+]\d+(\.\d+)?\Z)\s*[-=+@\t\r]")
# Matches signed numbers in other forms, such as "-$3" or "-5%". They are harmless, and an
# apostrophe would turn them into text.
_NUMBER = re.compile(r"\s*[-+][$€£¥]?[.,]?\d[\d.,]*([eE][-+]?\d+)?%?\s*")


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Open a temporary file that atomically replaces ``path`` if the block ends without error."""
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{token_hex(4)}.part")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_csv(path: PathLike, header: Sequence[object], rows: Iterable[Iterable[object]]) -> None:
    """Write a UTF-8 CSV file, with an apostrophe before text that would run as a formula."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="", write_through=True)
        writer = csv.writer(text)
        writer.writerow(map(_guarded, header))
        writer.writerows(map(_guarded, row) for row in rows)
        text.detach()


def write_records(path: PathLike, records: Sequence[Mapping[str, object]]) -> None:
    """Write a CSV file with a row for each record, and a column for every key of any record."""
    header = list(dict.fromkeys(key for record in records for key in record))
    write_csv(path, header, ([record.get(key) for key in header] for record in records))


def write_json(path: PathLike, content: object) -> None:
    with replacing(path) as file:
        file.write(f"{strict_json(content)}\n".encode())


def strict_json(content: object) -> str:
    """JSON that any parser accepts: infinite and undefined numbers become ``null``."""

    def plain(value: object) -> object:
        if isinstance(value, Mapping):
            return {str(key): plain(item) for key, item in value.items()}
        if isinstance(value, np.ndarray | np.generic):
            return plain(value.tolist())
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(content), indent=2, default=str)


def label_text(label: Hashable) -> str:
    """Return a state or an action as text for files. A ``Dict`` value is written as a dict."""

    def shaped(value: object) -> object:
        if not isinstance(value, tuple):
            return value
        named = all(isinstance(x, tuple) and len(x) == 2 and isinstance(x[0], str) for x in value)
        return {k: shaped(v) for k, v in value} if named else tuple(map(shaped, value))

    return str(shaped(label))


def unguarded(cell: str) -> str:
    """Undo the apostrophe that ``write_csv`` adds."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _guarded(cell: object) -> object:
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell
