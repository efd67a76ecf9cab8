"""Finds the encoding of a text file as people save it, and never guesses silently."""

import codecs
import io
import re
from pathlib import Path
from warnings import warn

from gpmd_envs.files.formats import unpacked

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"%PDF")
_LETTERS = "àáâãäåæçèéêëìíîïñòóôõöøùúûü"
_WESTERN = f"{_LETTERS}{_LETTERS.upper()}ß€£°§µ×½²«»–—‘’“”…\xa0"
# Other code pages, read as Western, show odd symbols, runs of accents, or UTF-8's two-byte pairs.
_FOREIGN = re.compile(rf"[^\x00-\x7f{_WESTERN}]|[^\x00-\x7f\xa0]{{3}}|[ÂÃ][^\x00-\x7f]")


def find_encoding(path: Path, given: str | None) -> str:
    """The encoding in which the whole of ``path`` can be read."""
    with unpacked(path) as file:
        head = file.read(4096)
    if head.startswith(_NOT_TEXT) or (head and not head.strip(b"\0")):
        raise ValueError(f"{path} is neither text, a workbook nor Parquet; save it as CSV")
    if given is not None:
        try:
            "".encode(given)
        except LookupError:
            raise ValueError(f"{given!r} is not a known encoding; try utf-8 or cp1252") from None
    declared = next((name for mark, name in _MARKS if head.startswith(mark)), given)
    if declared is None and head.count(0) > len(head) / 4:  # ASCII in UTF-16 is half zeros.
        declared = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    line = _first_undecodable_line(path, declared or "utf-8")
    if line is None:
        return declared or "utf-8"
    if declared:
        raise ValueError(
            f"{path}, line {line}: this is not {declared} text; save the file as UTF-8"
        )
    with io.TextIOWrapper(unpacked(path), "cp1252", "replace") as text:
        for number, content in enumerate(text, 1):
            if _FOREIGN.search(content):
                raise ValueError(
                    f"{path}, line {number}: the text is not UTF-8, and its code page "
                    "is ambiguous; "
                    "save the file as UTF-8, or name its encoding (such as --encoding cp1251)"
                )
    warn(f"{path} is not UTF-8 (line {line}), so it was read as Windows-1252", stacklevel=2)
    return "cp1252"


def _first_undecodable_line(path: Path, encoding: str) -> int | None:
    line = 1
    with io.TextIOWrapper(unpacked(path), encoding, "replace") as text:
        while block := text.read(1 << 20):
            before, damaged, _ = block.partition("\ufffd")
            line += before.count("\n")
            if damaged:
                return line
    return None
