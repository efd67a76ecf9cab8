"""Detects the format of a file, and checks its size after decompression."""

import gzip
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

LARGEST_FILE = 2_000_000_000  # Bytes.
# The first bytes of each kind of file.
_GZIP = b"\x1f\x8b"
_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_PARQUET = b"PAR1"
# The number of bytes that are unpacked at a time.
_PIECE = 1 << 24
# If a gzip file's compression ratio so far is above this, the ratio is extrapolated to the whole
# file, so that an oversized file is refused without unpacking all of it.
_SUSPECT_RATIO = 200
_TABLES = (
    ".csv",
    ".tsv",
    ".txt",
    ".md",
    ".gz",
    ".xlsx",
    ".xls",
    ".ods",
    ".parquet",
    ".npz",
    ".npy",
)


class TooLarge(ValueError):
    """A file is above the size limit. It may be valid in every other way."""


def is_file(source: str) -> bool:
    """Whether ``source`` is meant as a file, which may not exist, and not as an environment id."""
    return Path(source).is_file() or Path(source).suffix.lower() in _TABLES


def kind_of(path: Path) -> str:
    """Return "text", "workbook", "parquet" or "arrays", by the file's content and not its name."""
    if path.is_dir() and (path.suffix == ".parquet" or any(path.rglob("*.parquet"))):
        return "parquet"
    require_size(path, path.stat().st_size)
    with path.open("rb") as file:
        head = file.read(4)
    with damage_named(path):
        if head.startswith(_GZIP):
            _measure_gzip(path)
        if head == _ZIP:
            with zipfile.ZipFile(path) as archive:
                require_size(path, sum(member.file_size for member in archive.infolist()))
                only_arrays = all(name.endswith(".npy") for name in archive.namelist())
            return "arrays" if only_arrays else "workbook"
    return {_OLD_EXCEL: "workbook", _PARQUET: "parquet"}.get(head, "text")


def unpacked(path: Path) -> Any:
    """Open a text file for reading bytes, and decompress it if it is gzipped."""
    with path.open("rb") as file:
        packed = file.read(2) == _GZIP
    return gzip.open(path) if packed else path.open("rb")


def require_size(path: Path, size: float) -> None:
    if size > LARGEST_FILE:
        raise TooLarge(
            f"{path} holds {size / 1e9:.1f} GB or more once unpacked, above the size limit of "
            f"{LARGEST_FILE / 1e9:g} GB; pass its columns as arrays from Python instead"
        )


@contextmanager
def damage_named(path: Path) -> Iterator[None]:
    """Turn any library's error for a broken file into a ``ValueError`` that names the file.

    This catches ``BaseException``, because a panic in a Rust library is not an ``Exception``.
    """
    try:
        yield
    except (KeyboardInterrupt, SystemExit, GeneratorExit, TooLarge):
        raise
    except BaseException as error:
        raise ValueError(
            f"{path} is cut off, damaged or of an unknown kind ({error}); save it as CSV"
        ) from None


def _measure_gzip(path: Path) -> None:
    """Raise ``TooLarge`` if a gzip file is above the size limit once unpacked.

    The size in a gzip file's trailer wraps around at 4 GB, so the file is decompressed and its
    bytes are counted. If the compression ratio is higher than is plausible for a table, the size is
    extrapolated from the ratio.
    """
    size = 0
    with path.open("rb") as packed, gzip.open(packed) as file:
        while piece := len(file.read(_PIECE)):
            size += piece
            ratio = size / packed.tell()
            require_size(path, ratio * path.stat().st_size if ratio > _SUSPECT_RATIO else size)
