"""Assigns integer codes to the labels in a table, and detects misspelled labels."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from gpmd_envs.files.canonical import as_label, as_python
from gpmd_envs.files.cells import label
from gpmd_envs.numerics.arrays import Bools, Ints

# A column of labels is stored as integer codes, which are scanned this many at a time.
_PIECE = 1 << 20
# A message lists at most this many pairs of labels that look alike.
_SHOWN = 10


class Labels(dict[Any, int]):
    """Assigns a code to each distinct label when it first appears. A missing label gets −1."""

    def __init__(self) -> None:
        # True if the values come from a text file or a workbook, and are normalized as text. False
        # if they come from a data frame, an array or Parquet, and keep their types.
        self.typed = True
        self._codes: dict[Hashable, int] = {}

    def __missing__(self, value: object) -> int:
        name = label(value) if self.typed else as_label(value)
        if name is None or name == "":
            return -1
        self[value] = code = self._codes.setdefault(name, len(self._codes))
        return code

    def codes(self, values: Any) -> Ints:
        if isinstance(values, np.ndarray):
            values = as_python(values)
        try:
            return np.fromiter(map(self.__getitem__, values), np.int32, len(values))
        except TypeError:  # Lists, arrays and dicts have no hash.
            return np.fromiter((self[as_label(value)] for value in values), np.int32, len(values))

    @property
    def names(self) -> list[Any]:
        return list(self._codes)

    def absorb(self, other: "Labels") -> Ints:
        """Add the labels of ``other``, and return an array from its codes to this object's codes.

        The array ends in −1, so that the code of a missing label maps to itself.
        """
        codes = [self._codes.setdefault(name, len(self._codes)) for name in other.names]
        return np.array([*codes, -1], np.int32)

    def finish(self, *columns: Ints) -> tuple[list[Any], list[Ints]]:
        """Return the labels that ``columns`` use, and the columns as indices into these labels.

        If all labels are integers, written without leading zeros or a decimal point, they become
        ints in ascending order. Otherwise they stay as they are, in order of appearance in
        ``columns``. A code of −1 is kept.
        """
        names = self.names
        seen: dict[int, None] = {}
        for column in columns:
            for start in range(0, len(column), _PIECE):
                codes, firsts = np.unique(column[start : start + _PIECE], return_index=True)
                seen.update(dict.fromkeys(codes[firsts.argsort()].tolist()))
        used = [code for code in seen if code >= 0]
        if self.typed and all(re.fullmatch("0|-?[1-9][0-9]{0,99}", names[code]) for code in used):
            for code in used:
                names[code] = int(names[code])
        if all(isinstance(names[code], int) for code in used):
            used.sort(key=names.__getitem__)
        places = np.full(len(names) + 1, -1, np.int32)
        places[used] = range(len(used))
        return [names[code] for code in used], [places[column] for column in columns]


def loose_spelling(name: Hashable) -> str:
    """Return a key that is equal for labels that probably mean the same thing.

    Examples are ``Good`` and ``good``, or 1 and 1.0.
    """
    plain = " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())
    return re.sub(r"(?<=\d)[.,]0+$|\.$", "", plain)


class NamedLabels:
    """The labels of the states or the actions that the user's rules mention.

    ``kind`` is "state" or "action", and is used in error messages.
    """

    def __init__(self, kind: str, labels: Iterable[Hashable]) -> None:
        self.kind = kind
        self._labels = dict.fromkeys(map(as_label, labels))
        self._by_spelling = {loose_spelling(x): x for x in self._labels if _has_text(x)}

    def __bool__(self) -> bool:
        """Whether any label contains text, since only such a label can be misspelled."""
        return bool(self._by_spelling)

    def check(self, value: object) -> None:
        """Raise ``ValueError`` if the rules mention ``value`` only in a different spelling."""
        name = as_label(value)
        if self and name not in self._labels and loose_spelling(name) in self._by_spelling:
            raise misspelling(self.kind, name, self._by_spelling[loose_spelling(name)])


def _has_text(name: Hashable) -> bool:
    return any(map(_has_text, name)) if isinstance(name, tuple) else isinstance(name, str)


def misspelling(kind: str, name: Hashable, named: Hashable) -> ValueError:
    """Return the error for a label ``name`` that a rule spells differently, as ``named``."""
    return ValueError(
        f"the {kind} {name!r} differs only in its case or spelling from {named!r}, so a rule for "
        f"{named!r} would not apply to {name!r}; use the same spelling for both, or if they really "
        "are different, name both in the rules"
    )


def misspelled(labels: Sequence[Hashable], listed: Bools) -> tuple[int, Hashable] | None:
    """Find a label that is another spelling of a known label. ``listed`` flags the known labels.

    Returns the index of the misspelled label, and the known label that it resembles. The result is
    None if no label is misspelled.
    """
    known = {loose_spelling(labels[i]): labels[i] for i in np.flatnonzero(listed).tolist()}
    for i in np.flatnonzero(~listed).tolist():
        if loose_spelling(labels[i]) in known:
            return i, known[loose_spelling(labels[i])]
    return None


def mistyped(labels: Sequence[Hashable], suspects: Bools, listed: Bools) -> tuple[int, str] | None:
    """Find a suspect label that is one typo away from a known label.

    ``suspects`` and ``listed`` flag the suspect labels and the known labels. Returns the suspect's
    index and the known label, or None. The typo must be in a word of four letters or more, since
    labels such as ``s10`` and ``cell_b`` differ from their neighbours on purpose.
    """
    wanted = {key: i for i in np.flatnonzero(suspects).tolist() for key in _slips(labels[i])}
    for j in np.flatnonzero(listed).tolist() if wanted else ():
        for key in _slips(labels[j]):
            if key in wanted:
                return wanted[key], str(labels[j])
    return None


def _slips(name: Hashable) -> Iterator[str]:
    """Yield the label, and each variant of it with one letter of a long word deleted.

    Two labels share one of these strings if a letter was added, dropped, changed or moved.
    """
    if isinstance(name, str):
        for word in re.finditer(r"[^\W\d_]{4,}", name):
            yield name
            yield from (name[:i] + name[i + 1 :] for i in range(*word.span()))


def look_alikes(labels: Sequence[Hashable]) -> list[tuple[int, int]]:
    """Return the index pairs of labels that differ only in spelling, as ``Good`` and ``good``."""
    first: dict[str, int] = {}
    texts = [i for i, name in enumerate(labels) if isinstance(name, str)]
    pairs = ((first.setdefault(loose_spelling(labels[i]), i), i) for i in texts)
    return [(i, j) for i, j in pairs if i != j]


def pairs_in_words(labels: Sequence[Hashable], pairs: Sequence[tuple[int, int]]) -> str:
    shown = "; ".join(f"{labels[i]!r} and {labels[j]!r}" for i, j in pairs[:_SHOWN])
    return shown + f"; and {len(pairs) - _SHOWN:,} more" * (len(pairs) > _SHOWN)
