"""Collects the ways in which a log writes its cells as text, which an export must be able to read.

Each such text is called a spelling. In a numeric column the digits are replaced, so that "$2,749"
becomes "$1,111" and the spellings do not reveal any row's numbers.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from gpmd_agent.problems.columns import RAREST
from gpmd_agent.readers.values import Cells, is_numeric, value_of
from gpmd_agent.trees.features import Feature
from gpmd_envs.files.canonical import as_label
from gpmd_envs.numerics.arrays import Floats

# A numeric column may also contain words. A word that occurs in fewer than ``RAREST`` rows is not
# written into the exported code, and is replaced by this placeholder.
RARE_WORD = "a rare word"
# The maximum number of spellings (distinct texts of cells) that are kept for one column.
_MOST_SPELLINGS = 1000
# Matches every digit except a leading zero. A leading zero must be kept, because it decides whether
# a comma groups thousands or is a decimal mark.
_DIGIT = re.compile(r"(?<=[\d.,])0|(?!0)\d")


def spellings_among(feature: Feature, cells: Cells, rows: Floats) -> list[str]:
    """Return the distinct texts in a feature's column, the most common first.

    ``rows`` has the number of the log's rows that each of the ``cells`` stands for.
    """
    if is_numeric(cells):
        return []
    counts = Counter[Any]()
    for cell, count in zip(map(as_label, cells), rows.tolist(), strict=True):
        if isinstance(cell, str):
            counts[cell] += count
    texts = [text for text, _ in counts.most_common()]
    if feature.categories is None:
        texts = masked_numbers(RARE_WORD if counts[x] < RAREST and is_word(x) else x for x in texts)
    return texts[:_MOST_SPELLINGS]


def masked_numbers(texts: Iterable[str]) -> list[str]:
    """Return the distinct texts after masking each number's digits: "$2,749" becomes "$1,111"."""
    return list(dict.fromkeys(x if is_word(x) else _with_digit(x, 1) for x in texts))


def texts_like(spelling: str) -> Iterator[str]:
    """Yield test inputs for exported code, which are written in the same way as ``spelling``.

    ``spelling`` is a word, or a number whose digits are masked, such as "$1,111". It is always
    yielded itself. For a number, the largest number in the same format ("$9,999") is yielded too.
    """
    yield spelling
    if not is_word(spelling):
        yield _with_digit(spelling, 9)


def is_word(text: str) -> bool:
    """Whether the text is neither a number nor one of the usual words for a missing value."""
    value = value_of(text)
    return isinstance(value, str) and value != ""


def _with_digit(text: str, digit: int) -> str:
    """Replace the digits of ``text`` with ``digit``, except for a leading zero.

    A digit of another script, such as a full-width digit, is replaced within that script.
    """
    return _DIGIT.sub(lambda found: chr(ord(found[0]) - int(found[0]) + digit), text)
