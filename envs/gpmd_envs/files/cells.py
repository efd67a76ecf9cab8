"""Numbers, flags and labels as people type them."""

import math
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from typing import Any
from warnings import warn

import numpy as np

from gpmd_envs.files.writing import unguarded
from gpmd_envs.numerics.arrays import Bools, Ints

_CLUTTER = str.maketrans({"−": "-", "–": "-", "$": "", "€": "", "£": ""})
_NUMBER = re.compile(r"([-+]?)\s*([\d.,'’\s]*\d[.,]?)([eE][-+]?\d+)?\s*(%?)", re.ASCII)
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1,234: a thousand, or a little over one?
_FLAGS = {
    **dict.fromkeys(("1", "1.0", "1,0", "true", "t", "yes", "y", "x", "wahr", "vrai"), True),
    **dict.fromkeys(("0", "0.0", "0,0", "false", "f", "no", "n", "", "falsch", "faux"), False),
}


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that the unambiguous numbers among ``cells`` agree on, if they do."""
    marks = set()
    for cell in cells:
        match = _NUMBER.fullmatch(_tidied(cell))
        if match and not _EITHER.fullmatch(match[2]):
            marks.add(_own_mark(match[2]))
    marks.discard(None)
    return marks.pop() if len(marks) == 1 else None


def number(cell: str, decimal: str | None) -> float:
    """Read ``1e-3``, ``0,25``, ``25%``, ``1/4``, ``1 000``, ``$1,000.50`` or ``(3.00)``."""
    text = _tidied(cell)
    if re.fullmatch(r"-?\d+/[1-9]\d*", text):
        return int(text.split("/")[0]) / int(text.split("/")[1])
    if not (match := _NUMBER.fullmatch(text)):
        raise ValueError("is not a finite number")
    sign, digits, exponent, percent = match.groups("")
    mark = _own_mark(digits)
    if _EITHER.fullmatch(digits) and not exponent:
        if decimal is None:
            raise ValueError(
                "is ambiguous, as its mark may be decimal or may group thousands; name the decimal "
                "mark (such as --decimal ,)"
            )
        mark = decimal
    whole, _, fraction = digits.partition(mark or "!")
    if not re.fullmatch(r"\d*|[1-9]\d{0,2}(\D\d{3})+", whole) or not f"{fraction}0".isdigit():
        raise ValueError("is not a finite number")
    exact = Decimal(f"{sign}0{re.sub('[^0-9]', '', whole)}.{fraction}0{exponent[:8]}")
    if not math.isfinite(float(exact)):
        raise ValueError("is not a finite number")
    return float(exact.scaleb(-2) if percent else exact)


def flag(cell: str) -> bool:
    if (value := _FLAGS.get(cell.strip().lower())) is None:
        raise ValueError("is neither true nor false")
    return value


def label(cell: str) -> str:
    """The label as typed, without the spaces around it."""
    return unguarded(unicodedata.normalize("NFC", cell.strip().strip("\0\u200b\ufeff")))


def _tidied(cell: str) -> str:
    text = " ".join(cell.translate(_CLUTTER).split())
    return f"-{text[1:-1].strip()}" if text[:1] + text[-1:] == "()" else text


def _own_mark(digits: str) -> str | None:
    """The last mark is decimal, unless it is repeated."""
    marks = re.findall("[.,]", digits)
    if not marks:
        return None
    return marks[-1] if marks.count(marks[-1]) == 1 else ".,".replace(marks[-1], "")


class Labels(dict[Any, int]):
    """Gives each distinct label a code as it is met. A missing one gets −1."""

    def __init__(self, typed: bool = True) -> None:
        self._typed = typed  # Whether values are cells of a file.
        self._codes: dict[Hashable, int] = {}

    def __missing__(self, value: Any) -> int:
        name = label(value) if self._typed else value
        name = name.item() if isinstance(name, np.generic) else name
        if name is None or name == "" or name != name:
            return -1
        name = int(name) if isinstance(name, float) and name.is_integer() else name
        self[value] = code = self._codes.setdefault(name, len(self._codes))
        return code

    def codes(self, values: Sequence[Any]) -> Ints:
        return np.fromiter(map(self.__getitem__, values), np.int32, len(values))

    @property
    def names(self) -> list[Any]:
        return list(self._codes)

    def absorb(self, other: "Labels") -> Ints:
        """Take in another's labels. Returns the code here of each of its codes, and then −1."""
        codes = [self._codes.setdefault(name, len(self._codes)) for name in other.names]
        return np.array([*codes, -1], np.int32)

    def finish(self, *columns: Ints) -> tuple[list[Any], list[Ints]]:
        """The labels that ``columns`` use, and the columns as places among them.

        If all are whole numbers, written plainly, they become ints in rising order. Otherwise they
        stay as they are, in order of appearance.
        """
        names, used = self.names, np.unique(np.concatenate(columns)).tolist()
        if self._typed and all(re.fullmatch("0|-?[1-9][0-9]{0,99}", names[code]) for code in used):
            for code in used:
                names[code] = int(names[code])
        if all(isinstance(names[code], int) for code in used):
            used.sort(key=names.__getitem__)
        places = np.zeros(len(names), np.int32)
        places[used] = range(len(used))
        return [names[code] for code in used], [places[column] for column in columns]


def _twin(name: Hashable) -> str:
    """Equal for labels that are probably one and the same: ``Good`` and ``good``, 1 and 1.0."""
    plain = " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())
    return re.sub(r"(?<=\d)[.,]0+$|\.$", "", plain)


def misspelled(labels: Sequence[Hashable], listed: Bools) -> tuple[int, Hashable] | None:
    """The place of a label that is not ``listed`` but looks like one that is, and that one."""
    known = {_twin(labels[i]): labels[i] for i in np.flatnonzero(listed).tolist()}
    for i in np.flatnonzero(~listed).tolist():
        if _twin(labels[i]) in known:
            return i, known[_twin(labels[i])]
    return None


def notice_twins(labels: Sequence[Hashable]) -> None:
    """Labels stay as typed, so a stray capital makes a new one. Say so."""
    first: dict[str, Hashable] = {}
    for name in labels if isinstance(labels[0], str) else ():
        if first.setdefault(_twin(name), name) != name:
            warn(
                f"{first[_twin(name)]!r} and {name!r} are taken to be different labels",
                stacklevel=4,
            )
            return
