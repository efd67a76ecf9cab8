"""Numbers the values of a finite Gymnasium space.

A value has a *key*, which is hashable and shares no memory with it, and a *number*, its row or
column in a table. Small spaces are numbered in lexicographic order. The values of a huge one are
numbered as they are met.
"""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gpmd_envs.files.coding import as_label

LARGEST_LISTED = 2_000_000  # Above this many values, a space is numbered as it is met.


class Index(Sequence[Any]):
    """The values of ``space``, as a sequence of plain Python labels.

    ``Dict`` spaces are equal whatever the order of their keys. To keep another space's numbering,
    pass it as ``like``: ``space`` is then put in its order, and ``native`` stays as given.
    """

    def __init__(
        self,
        space: gym.Space,
        role: str,
        limit: float = LARGEST_LISTED,
        like: gym.Space | None = None,
    ) -> None:
        self.native, self.role = space, role
        self.space = space if like is None else _ordered(space, like)
        self._codec = _codec(self.space, role)
        # The size of a mask that can only mean one flag for each value.
        self.plain_size = int(space.n) if isinstance(space, spaces.Discrete) else -1
        self.log_size = sum(map(math.log, self._codec.radices))
        self.open = self.log_size > math.log(limit) + 1e-9
        self._size = 0 if self.open else int(math.prod(self._codec.radices))
        self.met: dict[Hashable, int] = {}  # Only an open index uses these two.
        self._keys: list[Hashable] = []

    def __len__(self) -> int:
        return len(self.met) if self.open else self._size

    def __getitem__(self, number: Any) -> Any:
        return as_label(self.value(number))

    @cached_property
    def native_numbers(self) -> Any:
        """Where each value comes in the order of ``native``, as an index for arrays."""
        if self.space is self.native:
            return slice(None)
        return np.array(list(map(Index(self.native, self.role).index, self)))

    def index(self, value: Any, *_: Any) -> int:
        return self.number(self.key(value))

    def key(self, value: Any) -> Hashable:
        """Freeze ``value``. This checks its form but not its range, which ``digits`` does."""
        try:
            return self._codec.key(value)
        except (TypeError, ValueError, LookupError, OverflowError):
            raise self._outside(value) from None

    def digits(self, key: Hashable) -> list[int]:
        """The position of each part of a value within its own range."""
        digits = self._codec.digits(key)
        if not all(0 <= d < radix for d, radix in zip(digits, self._codec.radices, strict=True)):
            raise self._outside(self._codec.value(key))
        return digits

    def number(self, key: Hashable) -> int:
        """The number of a value. An open index gives a new value the next one."""
        digits = self.digits(key)
        if self.open:
            if key not in self.met:
                self.met[key] = len(self._keys)
                self._keys.append(key)
            return self.met[key]
        number = 0
        for digit, radix in zip(digits, self._codec.radices, strict=True):
            number = number * int(radix) + digit
        return number

    def key_at(self, number: int) -> Hashable:
        if self.open:
            return self._keys[number]
        if not 0 <= number < len(self):
            raise IndexError(number)
        digits, rest = [], int(number)
        for radix in reversed(self._codec.radices):
            rest, digit = divmod(rest, int(radix))
            digits.append(digit)
        return self._codec.build(reversed(digits))

    def value(self, number: int) -> Any:
        """A fresh copy of the value, as the environment would give or take it."""
        return self._codec.value(self.key_at(number))

    def split(self, batch: Any) -> list[Any] | None:
        """The values in a batch, or None if ``batch`` is a single value."""
        try:
            return self._codec.split(batch)
        except (TypeError, ValueError, LookupError):
            raise self._outside(batch) from None

    def stack(self, numbers: Sequence[int]) -> Any:
        """A batch of values, laid out as vector environments expect."""
        return self.batch(map(self.key_at, numbers))

    def batch(self, keys: Iterable[Hashable]) -> Any:
        return self._codec.stack([self._codec.value(key) for key in keys])

    def value_of(self, key: Hashable) -> Any:
        return self._codec.value(key)

    def _outside(self, value: Any) -> ValueError:
        return ValueError(f"the {self.role} {value!r} is outside its space, {self.space}")


class _Whole:
    def __init__(self, space: spaces.Discrete) -> None:
        self.start, self.radices = int(space.start), [float(space.n)]
        self.dtype: Any = space.dtype

    def key(self, value: Any) -> int:
        if value != (whole := int(value)):
            raise ValueError
        return whole

    def digits(self, key: int) -> list[int]:
        return [key - self.start]

    def build(self, digits: Iterator[int]) -> int:
        return next(digits) + self.start

    def value(self, key: int) -> int:
        return key

    def split(self, batch: Any) -> list[Any] | None:
        return list(np.reshape(batch, len(batch))) if np.ndim(batch) else None

    def stack(self, values: list[Any]) -> Any:
        return np.array(values, self.dtype)


class _Text(_Whole):
    """Any string, such as MiniGrid's mission. There are too many to list."""

    def __init__(self) -> None:
        self.radices, self.dtype = [math.inf], object

    def key(self, value: Any) -> Any:
        if not isinstance(value, str):
            raise TypeError
        return str(value)

    def digits(self, key: Any) -> list[int]:
        return [0]


class _Array:
    def __init__(self, space: gym.Space, low: Any, high: Any) -> None:
        self.shape, self.dtype = space.shape or (), np.dtype(space.dtype)
        self.low, highs = (np.broadcast_to(x, self.shape).ravel().tolist() for x in (low, high))
        self.radices = [top - bottom + 1 for bottom, top in zip(self.low, highs, strict=True)]

    def key(self, value: Any) -> bytes:
        given = np.asarray(value)
        array = given.astype(self.dtype, copy=False)
        if given.shape != self.shape or (array is not given and (array != given).any()):
            raise ValueError
        return array.tobytes()

    def digits(self, key: bytes) -> list[int]:
        entries = np.frombuffer(key, self.dtype).tolist()
        return [entry - low for entry, low in zip(entries, self.low, strict=True)]

    def build(self, digits: Iterator[int]) -> bytes:
        return np.array([low + next(digits) for low in self.low], self.dtype).tobytes()

    def value(self, key: bytes) -> Any:
        return np.frombuffer(key, self.dtype).reshape(self.shape).copy()

    def split(self, batch: Any) -> list[Any] | None:
        return list(batch) if np.ndim(batch) == len(self.shape) + 1 else None

    def stack(self, values: list[Any]) -> Any:
        return np.stack(values)


class _Product:
    """A ``Tuple`` or a ``Dict``. Its key is the tuple of its parts' keys."""

    def __init__(self, parts: dict[Any, Any], named: bool) -> None:
        self.parts, self.named = parts, named
        self.radices = [radix for part in parts.values() for radix in part.radices]

    def key(self, value: Any) -> tuple[Any, ...]:
        if len(value) != len(self.parts):
            raise ValueError
        if self.named and isinstance(value, tuple):  # A label.
            value = dict(value)
        return tuple([part.key(value[name]) for name, part in self.parts.items()])

    def digits(self, key: tuple[Any, ...]) -> list[int]:
        parts = zip(self.parts.values(), key, strict=True)
        return [digit for part, each in parts for digit in part.digits(each)]

    def build(self, digits: Iterator[int]) -> tuple[Any, ...]:
        return tuple(part.build(digits) for part in self.parts.values())

    def value(self, key: tuple[Any, ...]) -> Any:
        parts = zip(self.parts.values(), key, strict=True)
        return self._joined([part.value(each) for part, each in parts])

    def split(self, batch: Any) -> list[Any] | None:
        if isinstance(batch, list | np.ndarray):
            # Whole values in a row; unless this is one tuple that was written as a list.
            nested = isinstance(batch[0], Mapping | tuple | list | np.ndarray)
            return list(batch) if nested else None
        columns = [part.split(batch[name]) for name, part in self.parts.items()]
        if columns[0] is None:
            return None
        return [self._joined(row) for row in zip(*columns, strict=True)]

    def stack(self, values: list[Any]) -> Any:
        return self._joined([p.stack([v[name] for v in values]) for name, p in self.parts.items()])

    def _joined(self, items: Sequence[Any]) -> Any:
        return dict(zip(self.parts, items, strict=True)) if self.named else tuple(items)


def _codec(space: Any, role: str) -> Any:
    if isinstance(space, spaces.Discrete):
        return _Whole(space)
    if isinstance(space, spaces.MultiDiscrete):
        return _Array(space, space.start, space.start + (space.nvec - 1))
    if isinstance(space, spaces.MultiBinary):
        return _Array(space, 0, 1)
    if isinstance(space, spaces.Box) and np.dtype(space.dtype).kind in "iub":
        return _Array(space, space.low, space.high)
    if isinstance(space, spaces.Tuple | spaces.Dict):
        named = isinstance(space, spaces.Dict)
        parts = space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)
        return _Product({name: _codec(part, role) for name, part in parts}, named)
    if space.dtype is not None and space.dtype.kind == "U":
        return _Text()
    if isinstance(space, spaces.Box):
        raise ValueError(
            f"the {role} space is continuous (a {space.dtype} Box of shape {space.shape}), and "
            f"GPMD needs finitely many {role}s; bin it with "
            f"gymnasium.wrappers.Discretize{role.title()}"
        )
    raise ValueError(
        f"the {role} space {space} is not supported; use Discrete, MultiDiscrete, MultiBinary, an "
        "integer Box, or a Tuple or Dict of those"
    )


def part_sizes(space: gym.Space) -> list[int]:
    """The number of values of each entry of a finite space."""
    return [int(radix) for radix in _codec(space, "action").radices]


def _ordered(space: Any, like: Any) -> gym.Space:
    if isinstance(space, spaces.Dict):
        return spaces.Dict([(name, _ordered(space[name], part)) for name, part in like.items()])
    if isinstance(space, spaces.Tuple):
        return spaces.Tuple(map(_ordered, space, like))
    return space
