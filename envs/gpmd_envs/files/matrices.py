"""Reads files that hold only a matrix of numbers, as NumPy, pandas, R and MATLAB write them."""

import io
import os
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from gpmd_envs.files.decoding import find_encoding
from gpmd_envs.files.formats import kind_of, unpacked
from gpmd_envs.files.table import Reading
from gpmd_envs.numerics.arrays import Floats

# The number of rows that are read at a time, so that a sparse matrix is never held in dense form
# all at once.
_ROWS = 500
# The first bytes of NumPy's files.
_NPY = b"\x93NUMPY"
# The most characters that are read as one line.
_LONGEST_LINE = 50_000_000


def is_matrix(source: object, reading: Reading) -> bool:
    """Whether ``source`` is a file that holds only a matrix of transition probabilities.

    Any .npy file counts. In a text file, only the first few rows are checked. Each of them must be
    a probability distribution or all zeros, and contain no labels.
    """
    if not isinstance(source, str | os.PathLike):
        return False
    path = Path(source)
    if not path.is_file():
        return False
    if _is_npy(path):
        return True
    with suppress(ValueError, StopIteration), closing(_pieces(path, reading, 20)) as pieces:
        rows = next(pieces)
        sums = rows.sum(axis=1)
        return bool(rows.min() >= 0 and np.all((np.abs(sums - 1) < 0.03) | (sums == 0)))
    return False


def read_matrix(source: object, reading: Reading, dense: bool = True) -> Any:
    """Read a matrix from a file. If ``dense`` is false, a text file gives a sparse array.

    A ``source`` that is not a path is returned unchanged.
    """
    if not isinstance(source, str | os.PathLike):
        return source
    path = Path(source)
    if _is_npy(path):
        return np.load(path, allow_pickle=False)
    pieces = list(map(np.asarray if dense else sparse.csr_array, _pieces(path, reading, _ROWS)))
    if not pieces:
        raise ValueError(f"{path} holds no numbers")
    return np.concatenate(pieces) if dense else sparse.csr_array(sparse.vstack(pieces))


def _is_npy(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_NPY)) == _NPY


def _pieces(path: Path, reading: Reading, size: int) -> Generator[Floats, None, None]:
    if kind_of(path) != "text":
        raise ValueError(f"{path} must be a text file of numbers, or a .npy file")
    with io.TextIOWrapper(unpacked(path), find_encoding(path, reading.encoding)) as file:
        texts = iter(lambda: file.readline(_LONGEST_LINE), "")
        lines = ((n, x.rstrip()) for n, x in enumerate(texts, 1) if x.strip() and x[0] != "#")
        yield from _parsed(path, lines, reading, size)


def _parsed(
    path: Path, lines: Iterator[tuple[int, str]], reading: Reading, size: int
) -> Iterator[Floats]:
    first = list(islice(lines, 1))
    if not first:
        return
    text = first[0][1]
    marks = ";\t" if reading.decimal == "," else ";\t,"
    mark = next((each for each in marks if each in text), None)
    cells = [cell.strip(' "') for cell in text.split(mark)]
    # Skip a header of column numbers, as pandas and R write it. If the header's first cell is
    # empty, the first column holds row numbers, and is skipped too.
    skipped = int(cells[0] == "")
    names = cells[cells[0] == "" :]
    numbered = [f"V{i + 1}" for i in range(len(names))], list(map(str, range(len(names))))
    if names in numbered[: 1 + (len(names) > 2 or skipped)]:
        first = []
    lines = chain(first, lines)
    width = len(cells)
    while some := list(islice(lines, size)):
        texts = [(x if mark == "," else x.replace(",", ".")).replace('"', "") for _, x in some]
        try:
            rows = np.loadtxt(texts, delimiter=mark, ndmin=2)
        except ValueError:
            rows = np.zeros((0, 0))
        if rows.shape[1] != width:
            line = next(n for (n, _), x in zip(some, texts, strict=True) if _bad(x, mark, width))
            raise ValueError(f"{path}, line {line}: every row must have {width} numbers")
        yield rows[:, skipped:]


def _bad(text: str, mark: str | None, width: int) -> bool:
    with suppress(ValueError):
        return np.loadtxt([text], delimiter=mark, ndmin=1).size != width
    return True
