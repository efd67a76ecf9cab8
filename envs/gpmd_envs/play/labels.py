"""A list of labels, in the place of a space."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from gpmd_envs.play.spaces import as_label


class Listed:
    """Numbers ``labels`` as ``Index`` numbers the values of a space.

    A label is one value or a tuple of them, and may be given as a list or an array.
    """

    space, open, native_numbers = None, False, slice(None)

    def __init__(self, labels: Sequence[Hashable], role: str) -> None:
        self.labels, self.role = labels, role
        self.native, self.plain_size = spaces.Discrete(len(labels)), len(labels)  # For masks.

    def __len__(self) -> int:
        return len(self.labels)

    def key(self, value: Any) -> Hashable:
        return as_label(value)

    def index(self, value: Any) -> int:
        return self.number(self.key(value))

    def find(self, key: Any) -> int | None:
        if isinstance(self.labels, range):
            return self.labels.index(key) if key in self.labels else None
        return self._numbers.get(key)

    def number(self, key: Hashable) -> int:
        if (number := self.find(key)) is None:
            some = ", ".join(map(repr, self.labels[:5])) + ", ..." * (len(self) > 5)
            raise ValueError(f"there is no {self.role} {key!r}; the {self.role}s are {some}")
        return number

    def value(self, number: int) -> Any:
        return self.labels[number]

    def split(self, batch: Any) -> list[Any] | None:
        """The values in a batch, or None if ``batch`` is a single value."""
        if not isinstance(batch, tuple | list | np.ndarray):
            return None
        key = as_label(batch)
        if _depth(key) <= _depth(self.labels[0]) or self.find(key) is not None:
            return None
        if isinstance(batch, tuple):  # Vector environments lay a Tuple out by columns.
            return (
                list(zip(*batch, strict=True))
                if _depth(self.labels[0]) and _depth(key) > 1
                else None
            )
        return list(batch)

    def stack(self, numbers: Sequence[int]) -> Any:
        values = [self.labels[number] for number in numbers]
        if self._numeric:
            return np.array(values)
        return np.fromiter(values, object, len(values))

    @cached_property
    def _numbers(self) -> dict[Hashable, int]:
        return {label: number for number, label in enumerate(self.labels)}

    @cached_property
    def _numeric(self) -> bool:
        with suppress(ValueError):
            return np.array(self.labels).dtype.kind in "iuf"
        return False


def _depth(label: Any) -> int:
    return 1 + max(map(_depth, label), default=0) if isinstance(label, tuple) else 0
