"""Gives the labels in a table their codes, and looks out for misspellings."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from gpmd_envs.files.canonical import as_label, as_python
from gpmd_envs.files.cells import label
from gpmd_envs.numerics.arrays import Bools, Ints

# The codes that are read at a time.
_PIECE = 1 << 20
# The most pairs of labels that a message lists.
_SHOWN = 10


class Labels(dict[Any, int]):
    """Gives each distinct label a code as it comes up. A missing one gets −1."""

    def __init__(self) -> None:
        self.typed = True  # Whether values are cells that someone typed, or a program's own.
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
        """Take in another's labels. Returns the code here of each of its codes, and then −1."""
        codes = [self._codes.setdefault(name, len(self._codes)) for name in other.names]
        return np.array([*codes, -1], np.int32)

    def finish(self, *columns: Ints) -> tuple[list[Any], list[Ints]]:
        """The labels that ``columns`` use, and the columns as places among them. −1 stays.

        If all are whole numbers, written plainly, they become ints in rising order. Otherwise they
        stay as they are, in order of appearance in ``columns``.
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
    """Equal for labels that are probably one and the same: ``Good`` and ``good``, 1 and 1.0."""
    plain = " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())
    return re.sub(r"(?<=\d)[.,]0+$|\.$", "", plain)


class NamedLabels:
    """The states or the actions that some rules name. ``kind`` says which, for the error."""

    def __init__(self, kind: str, labels: Iterable[Hashable]) -> None:
        self.kind = kind
        self._labels = dict.fromkeys(map(as_label, labels))
        self._by_spelling = {loose_spelling(x): x for x in self._labels if _has_text(x)}

    def __bool__(self) -> bool:
        """Whether any label could be misspelled."""
        return bool(self._by_spelling)

    def check(self, value: object) -> None:
        """Raise ``ValueError`` if ``value`` is not named, but another spelling of it is."""
        name = as_label(value)
        if self and name not in self._labels and loose_spelling(name) in self._by_spelling:
            raise misspelling(self.kind, name, self._by_spelling[loose_spelling(name)])


def _has_text(name: Hashable) -> bool:
    return any(map(_has_text, name)) if isinstance(name, tuple) else isinstance(name, str)


def misspelling(kind: str, name: Hashable, named: Hashable) -> ValueError:
    """The error for a label that a rule would miss, since it has ``named`` in another spelling."""
    return ValueError(
        f"the {kind} {name!r} differs only in its case or spelling from {named!r}, so a rule for "
        f"{named!r} would not apply to it; spell both alike, or if they are different, name both "
        "in the rules"
    )


def misspelled(labels: Sequence[Hashable], listed: Bools) -> tuple[int, Hashable] | None:
    """The place of a label that is not ``listed`` but looks like one that is, and that one."""
    known = {loose_spelling(labels[i]): labels[i] for i in np.flatnonzero(listed).tolist()}
    for i in np.flatnonzero(~listed).tolist():
        if loose_spelling(labels[i]) in known:
            return i, known[loose_spelling(labels[i])]
    return None


def mistyped(labels: Sequence[Hashable], suspects: Bools, listed: Bools) -> tuple[int, str] | None:
    """Find a suspect that is one slip of the keyboard away from a ``listed`` label.

    Returns the suspect's place and the listed label. Only a word of four letters or more can hold
    the slip, since labels such as ``s10`` and ``cell_b`` differ from their neighbours on purpose.
    """
    wanted = {key: i for i in np.flatnonzero(suspects).tolist() for key in _slips(labels[i])}
    for j in np.flatnonzero(listed).tolist() if wanted else ():
        for key in _slips(labels[j]):
            if key in wanted:
                return wanted[key], str(labels[j])
    return None


def _slips(name: Hashable) -> Iterator[str]:
    """The label, and what is left of it without any one letter of a long word.

    Two labels share one of these if a letter was added, dropped, changed or moved.
    """
    if isinstance(name, str):
        for word in re.finditer(r"[^\W\d_]{4,}", name):
            yield name
            yield from (name[:i] + name[i + 1 :] for i in range(*word.span()))


def look_alikes(labels: Sequence[Hashable]) -> list[tuple[int, int]]:
    """The places of pairs of labels that differ only as ``Good`` and ``good`` do."""
    first: dict[str, int] = {}
    texts = [i for i, name in enumerate(labels) if isinstance(name, str)]
    pairs = ((first.setdefault(loose_spelling(labels[i]), i), i) for i in texts)
    return [(i, j) for i, j in pairs if i != j]


def pairs_in_words(labels: Sequence[Hashable], pairs: Sequence[tuple[int, int]]) -> str:
    shown = "; ".join(f"{labels[i]!r} and {labels[j]!r}" for i, j in pairs[:_SHOWN])
    return shown + f"; and {len(pairs) - _SHOWN:,} more" * (len(pairs) > _SHOWN)
