"""Numbers the values of a Gymnasium space.

Each value has a *key*, which is a hashable copy of the value, and a *number*, which is the value's
row or column in a table. The values of a small space are numbered in lexicographic order. The
values of a huge space are numbered in the order in which they are visited, and the index of such a
space is called *open*.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.spaces.batches import Values
from gpmd_envs.spaces.codecs import codec_of
from gpmd_envs.spaces.grids import GridBox, is_float_box, parts_of
from gpmd_envs.spaces.quantities import Quantities

# If a space has more values than this, they are numbered in the order in which they are visited,
# and not in advance.
LARGEST_LISTED = 2_000_000


class Index(Sequence[Any]):
    """The values of ``space``, as a sequence of plain Python labels.

    Two ``Dict`` spaces are equal whatever the order of their keys, but the numbering depends on
    that order. To keep another space's numbering, pass that space as ``like``. The attribute
    ``space`` then has the key order of ``like``, and ``native`` keeps the given key order. If
    ``like`` discretizes continuous actions on a grid, both attributes use that grid.
    """

    def __init__(
        self,
        space: gym.Space,
        role: str,
        limit: float = LARGEST_LISTED,
        like: gym.Space | None = None,
    ) -> None:
        self.native = space if like is None else _gridded(space, like)
        self.role = role
        self.space = space if like is None else _ordered(self.native, like)
        self._codec = codec_of(self.space, role)
        # For a ``Discrete`` space, the length of a mask with one flag for each value, which needs
        # no further parsing. It is -1 for other spaces, whose masks have several possible forms.
        self.plain_size = int(space.n) if isinstance(space, spaces.Discrete) else -1
        self.log_size = sum(map(math.log, self._codec.radices))
        self.continuous = has_floats(space)
        self.open = self.log_size > math.log(limit) + 1e-9 or self.log_size == math.inf
        self._size = 0 if self.open else int(math.prod(self._codec.radices))
        # ``visited`` and ``_keys`` are used only if the index is ``open``, which means that the
        # space is too large to enumerate, and its values are numbered as they are visited.
        self.visited: dict[Hashable, int] = {}
        self._keys: list[Hashable] = []

    def __len__(self) -> int:
        return len(self.visited) if self.open else self._size

    def __getitem__(self, number: Any) -> Any:
        if isinstance(number, slice):
            return [self[i] for i in range(len(self))[number]]
        return as_tuples(self.value(number + len(self) if number < 0 else number))

    @cached_property
    def native_numbers(self) -> Any:
        """An array index that reorders an array from the numbering of ``native`` to this one's.

        Entry i is the number that value i would have if the keys were in the order of ``native``.
        """
        if self.space is self.native:
            return slice(None)
        return np.array(list(map(Index(self.native, self.role).index, self)))

    def index(self, value: object, *_: object) -> int:
        return self.number(self.key(value))

    def key(self, value: object) -> Hashable:
        """Return a hashable copy of ``value``.

        This checks the value's type and shape. The value's range is only checked by ``digits``.
        """
        try:
            return self._codec.key(value)
        except (TypeError, ValueError, LookupError, OverflowError):
            raise self._outside(value) from None

    def digits(self, key: Hashable) -> list[int]:
        """Return each entry's position within its range, or raise if the value is out of range."""
        digits = self._codec.digits(key)
        if not all(0 <= d < radix for d, radix in zip(digits, self._codec.radices, strict=True)):
            raise self._outside(self._codec.value(key))
        return digits

    def number(self, key: Hashable) -> int:
        """Return the number of ``key``. In an ``open`` index, a new key gets the next number."""
        digits = self.digits(key)
        if self.open:
            if key not in self.visited:
                self.visited[key] = len(self._keys)
                self._keys.append(key)
            return self.visited[key]
        number = 0
        for digit, radix in zip(digits, self._codec.radices, strict=True):
            number = number * int(radix) + digit
        return number

    def find(self, key: Hashable, default: int) -> int:
        """Like ``number``, but return ``default`` for a key that has no number yet.

        That happens only in an ``open`` index, which numbers its values as they are visited.
        """
        self.digits(key)
        return self.visited.get(key, default) if self.open else self.number(key)

    def key_at(self, number: int) -> Hashable:
        if self.open:
            return self._keys[number]
        if not 0 <= number < len(self):
            raise IndexError(number)
        digits = []
        rest = int(number)
        for radix in reversed(self._codec.radices):
            rest, digit = divmod(rest, int(radix))
            digits.append(digit)
        return self._codec.build(reversed(digits))

    def value(self, number: int) -> Any:
        """Return a fresh copy of the value with this ``number``, in the environment's form."""
        return self._codec.value(self.key_at(number))

    def split(self, batch: object) -> list[Any] | None:
        """The values in a batch, or None if ``batch`` is a single value."""
        try:
            return self._codec.split(batch)
        except (TypeError, ValueError, LookupError):
            raise self._outside(batch) from None

    def stack(self, numbers: Sequence[int]) -> Values:
        """A batch of values, laid out as vector environments expect."""
        return self.batch(map(self.key_at, numbers))

    def batch(self, keys: Iterable[Hashable]) -> Values:
        return self._codec.stack([self._codec.value(key) for key in keys])

    def checked_batch(self, keys: Sequence[Hashable]) -> Values:
        """Like ``batch``, but raise ``ValueError`` for a value that is outside the space."""
        batch, outside = self._codec.checked(keys)
        for row in np.flatnonzero(outside):
            self.digits(keys[int(row)])
        return batch

    def numbers_of(self, batch: Values) -> Ints:
        """Return the number of each value in ``batch``.

        The index must have numbered all values in advance (it must not be ``open``), and the values
        must be in the space. Neither is checked.
        """
        digits = self._codec.batch_digits(batch)
        return np.ravel_multi_index(tuple(digits), self._radices.astype(int))

    @cached_property
    def _radices(self) -> Floats:
        return np.array(self._codec.radices, float)

    def value_of(self, key: Hashable) -> Any:
        return self._codec.value(key)

    def _outside(self, value: object) -> ValueError:
        return ValueError(f"the {self.role} {value!r} is outside its space, {self.space}")


def as_tuples(value: object) -> Hashable:
    """Convert a value to nested tuples. A dict becomes (name, part) pairs, in the dict's order."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        value = list(value.items())
    return tuple(map(as_tuples, value)) if isinstance(value, list | tuple) else value


def part_sizes(space: gym.Space) -> list[int]:
    """The number of values of each entry of a finite space."""
    return [int(radix) for radix in codec_of(space, "action").radices]


def _ordered(space: Any, like: Any) -> gym.Space:
    if isinstance(space, spaces.Dict):
        return spaces.Dict([(name, _ordered(space[name], part)) for name, part in like.items()])
    if isinstance(space, spaces.Tuple):
        return spaces.Tuple(map(_ordered, space, like))
    return space


def _gridded(space: Any, like: Any) -> gym.Space:
    """Return ``space`` with any ``GridBox`` or ``Quantities`` of ``like`` substituted into it."""
    if isinstance(space, spaces.Dict):
        return spaces.Dict([(name, _gridded(part, like[name])) for name, part in space.items()])
    if isinstance(space, spaces.Tuple):
        return spaces.Tuple(map(_gridded, space, like))
    return like if isinstance(like, GridBox | Quantities) else space


def has_floats(space: gym.Space) -> bool:
    return any(map(is_float_box, parts_of(space)))


def is_image(space: gym.Space, of_floats: bool = False) -> bool:
    """Whether ``space`` is a ``Box`` of pixels, with its channels first or last.

    The dtype must be uint8 or bool, unless ``of_floats`` is true.
    """
    if not (isinstance(space, spaces.Box) and len(space.shape) == 3 and sorted(space.shape)[1] > 2):
        return False
    return of_floats or space.dtype in (np.uint8, np.bool_)
