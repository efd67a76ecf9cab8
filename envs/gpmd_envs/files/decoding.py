"""Finds the encoding of a text file."""

import codecs
import re
from collections.abc import Iterator
from itertools import filterfalse
from pathlib import Path
from warnings import warn

import chardet

from gpmd_envs.files.formats import unpacked
from gpmd_envs.warnings import ReadingWarning

_BLOCK = 1 << 20  # Bytes that are read at a time.
# The encodings that chardet names only if the file begins with their byte order mark.
_MARKED = ("utf-8-sig", "utf-16", "utf-32")
# Western text is by far the commonest, so another code page must be this many times as likely.
_WESTERN_ODDS = 2
# Below this confidence, chardet's guess of another code page is often wrong.
_LEAST_CONFIDENCE = 0.02


def find_encoding(path: Path, given: str | None) -> str:
    """Return the encoding in which the whole of ``path`` can be read.

    A byte order mark overrides ``given``, because one ``--encoding`` applies to all of a
    command's files.
    """
    if given is not None:
        try:
            "".encode(given)
        except LookupError:
            raise ValueError(f"{given!r} is not a known encoding; try utf-8 or cp1252") from None
    sample = _sample(path)
    detected, is_sure = _detected(sample)
    encoding = detected if given is None or detected in _MARKED else given
    if encoding is None:
        raise ValueError(
            f"{path} is not a text file, a spreadsheet or a Parquet file; save it as CSV"
        )
    if given is None and not is_sure:
        raise ValueError(
            f"{path} is not UTF-8, and has too little text to tell its code page; save it as "
            "UTF-8, or name its encoding with --encoding (encoding= in Python), such as cp1252 for "
            f"Western text or {encoding}"
        )
    _require_decodable(path, encoding)
    if given is None and not encoding.startswith("utf") and not sample.isascii():
        words = sample.decode(encoding, "ignore").replace(",", " ").replace(";", " ").split()
        example = next(filterfalse(str.isascii, words), "")
        warn(
            f"{path} is not UTF-8, so it was read as {encoding}, which gives text such as "
            f"{example[:40]!r}; if that is wrong, name its encoding with --encoding (encoding= in "
            "Python)",
            ReadingWarning,
            stacklevel=2,
        )
    return encoding


def _detected(sample: bytes) -> tuple[str | None, bool]:
    """Return chardet's encoding for ``sample``, and whether there is enough evidence for it.

    chardet is made for prose, and a table's numbers and repeated labels mislead it. It is therefore
    given only the cells that are not ASCII, without duplicates. Cells that differ only in their
    digits count as duplicates.
    """
    if sample and b"\0" not in sample:
        cells = filterfalse(bytes.isascii, re.split(rb'[,;\t\r\n"]', re.sub(rb"\d+", b"0", sample)))
        sample = b" ".join(dict.fromkeys(cells)) + b"\n"
    guesses = chardet.detect_all(
        sample,
        ignore_threshold=True,
        encoding_era=chardet.EncodingEra.MODERN_WEB,
        prefer_superset=True,
    )
    best = guesses[0]
    western = next((x["confidence"] for x in guesses if x["encoding"] == "Windows-1252"), 0.0)
    if western and best["confidence"] < _WESTERN_ODDS * western:
        return "cp1252", True
    name = best["encoding"] and codecs.lookup(best["encoding"]).name
    return name, best["confidence"] >= _LEAST_CONFIDENCE


def _blocks(path: Path) -> Iterator[bytes]:
    with unpacked(path) as file:
        while block := file.read(_BLOCK):
            yield block


def _sample(path: Path) -> bytes:
    """Return the file's first lines that are not plain ASCII.

    chardet looks only at the start of its input, and a file's first accent may come much later.
    """
    sample = b""
    for block in filterfalse(_is_plain, _blocks(path)):
        sample += b"".join(line for line in block.splitlines(keepends=True) if not _is_plain(line))
        if len(sample) > chardet.DEFAULT_MAX_BYTES:
            break
    return sample


def _is_plain(content: bytes) -> bool:
    """Whether ``content`` is ASCII and has no zero byte.

    A zero byte is a sign of UTF-16, UTF-32 or binary data.
    """
    return content.isascii() and b"\0" not in content


def _require_decodable(path: Path, encoding: str) -> None:
    line = 1
    try:
        for text in codecs.iterdecode(_blocks(path), encoding):
            line += text.count("\n")
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].count(b"\n")
        raise ValueError(
            f"{path}, line {line}: this is not {encoding} text; save the file as UTF-8, or name "
            "its encoding with --encoding (encoding= in Python)"
        ) from None
