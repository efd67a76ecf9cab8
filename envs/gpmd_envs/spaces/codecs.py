"""Codecs, which convert between the values of a space, their keys and their digits.

A key is a hashable copy of a value. A digit is the position of one entry of the value within that
entry's range, and the entry's radix is the size of the range.

A codec's ``checked`` method turns many keys into a batch of values at once. It also flags each key
that may be outside the space. The caller confirms each flagged key with ``Index.digits``, which
raises the error.
"""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, DTypeLike

from gpmd_envs.numerics.arrays import Array, Bools
from gpmd_envs.spaces.batches import Values
from gpmd_envs.spaces.grids import levels_of


class _Integer:
    def __init__(self, space: spaces.Discrete) -> None:
        self.start = int(space.start)
        self.radices = [float(space.n)]
        self.dtype: Any = space.dtype

    def key(self, value: Any) -> int:
        whole = int(value)
        if value != whole:
            raise ValueError
        return whole

    def digits(self, key: int) -> list[int]:
        return [key - self.start]

    def batch_digits(self, batch: Array) -> list[Array]:
        return [batch.astype(np.int64) - self.start]

    def batch_values(self, digits: Iterator[Array]) -> Array:
        return (next(digits) + self.start).astype(self.dtype)

    def build(self, digits: Iterator[int]) -> int:
        return next(digits) + self.start

    def value(self, key: int) -> int:
        return key

    def split(self, batch: Values) -> list[Any] | None:
        return list(np.reshape(batch, len(batch))) if np.ndim(batch) else None

    def stack(self, values: list[Any]) -> Array:
        return np.array(values, self.dtype)

    def checked(self, keys: Sequence[Any]) -> tuple[Array, Bools]:
        numbers = np.array(keys)
        outside = (numbers < self.start) | (numbers >= self.start + self.radices[0])
        return np.where(outside, self.start, numbers).astype(self.dtype), outside


class _Text(_Integer):
    """The codec for strings, such as MiniGrid's mission. Strings cannot be enumerated."""

    def __init__(self) -> None:
        self.radices = [math.inf]
        self.dtype = object

    def key(self, value: object) -> Any:
        if not isinstance(value, str):
            raise TypeError
        return str(value)

    def digits(self, key: Hashable) -> list[int]:
        return [0]

    def checked(self, keys: Sequence[Any]) -> tuple[Array, Bools]:
        return self.stack(list(keys)), np.zeros(len(keys), bool)


class _Array:
    def __init__(self, space: gym.Space, low: ArrayLike, high: ArrayLike) -> None:
        self.shape = space.shape or ()
        self.dtype = np.dtype(space.dtype)
        self.low, highs = (np.broadcast_to(x, self.shape).ravel().tolist() for x in (low, high))
        self.radices = [top - bottom + 1 for bottom, top in zip(self.low, highs, strict=True)]

    def key(self, value: object) -> bytes:
        if type(value) is np.ndarray and value.dtype is self.dtype and value.shape == self.shape:
            return value.tobytes()
        given = _shaped(value, self.shape)
        array = given.astype(self.dtype, copy=False)
        if array is not given and (array != given).any():
            raise ValueError
        return array.tobytes()

    def digits(self, key: bytes) -> list[int]:
        entries = np.frombuffer(key, self.dtype).tolist()
        return [entry - low for entry, low in zip(entries, self.low, strict=True)]

    def batch_digits(self, batch: Array) -> list[Array]:
        return list((batch.reshape(len(batch), -1).astype(np.int64) - self.low).T)

    def batch_values(self, digits: Iterator[Array]) -> Array:
        entries = np.column_stack([low + next(digits) for low in self.low])
        return entries.astype(self.dtype).reshape(-1, *self.shape)

    def build(self, digits: Iterator[int]) -> bytes:
        return np.array([low + next(digits) for low in self.low], self.dtype).tobytes()

    def value(self, key: bytes) -> Array:
        return np.frombuffer(key, self.dtype).reshape(self.shape).copy()

    def split(self, batch: Values) -> list[Any] | None:
        return list(batch) if np.ndim(batch) == len(self.shape) + 1 else None

    def stack(self, values: list[Any]) -> Array:
        return np.stack(values)

    def checked(self, keys: Sequence[bytes]) -> tuple[Array, Bools]:
        batch = _from_bytes(keys, self.dtype, self.shape)
        rows = batch.reshape(len(keys), -1)
        numbers: Any = rows.view(np.uint8) if rows.dtype == bool else rows
        low = np.array(self.low, numbers.dtype)
        outside = (numbers < low) | (numbers - low >= np.array(self.radices, float))
        return batch, outside.any(axis=1)


class _Real(_Array):
    """The codec for float observations, which cannot be enumerated.

    Any finite numbers are accepted. Values in float32 keep that dtype, and all others become
    float64.
    """

    def __init__(self, space: spaces.Box) -> None:
        self.shape = space.shape
        self.radices = [math.inf]
        self._singles = 4 * space.low.size

    def key(self, value: object) -> bytes:
        array = _shaped(value, self.shape)
        array = array if array.dtype == np.float32 else array.astype(float)
        # Python sums a few numbers faster than NumPy does.
        total = sum(array.ravel().tolist()) if array.size < 100 else array.sum(dtype=float)
        if not math.isfinite(total):
            raise ValueError
        return array.tobytes()

    def digits(self, key: bytes) -> list[int]:
        return [0]

    def value(self, key: bytes) -> Array:
        dtype: Any = np.float32 if len(key) == self._singles else float
        return np.frombuffer(key, dtype).reshape(self.shape).copy()

    def checked(self, keys: Sequence[bytes]) -> tuple[Array, Bools]:
        sizes = set(map(len, keys))
        if len(sizes) == 1:
            batch = _from_bytes(keys, np.float32 if self._singles in sizes else float, self.shape)
        else:
            batch = self.stack(list(map(self.value, keys)))
        return batch, np.zeros(len(keys), bool)


class _Levels(_Array):
    """The codec for actions in a float ``Box``, which accepts only the points of a grid."""

    def __init__(self, space: spaces.Box) -> None:
        self.shape = space.shape
        self.dtype = np.dtype(space.dtype)
        self.axes = levels_of(space)
        self.radices = list(map(len, self.axes))

    def key(self, value: object) -> bytes:
        array = _shaped(value, self.shape).astype(self.dtype)
        key = self.build(iter(self.digits(array.tobytes())))
        if not np.allclose(self.value(key), array, 1e-3, 1e-6):
            raise ValueError
        return key

    def digits(self, key: bytes) -> list[int]:
        entries = np.frombuffer(key, self.dtype)
        return [int(np.abs(axis - x).argmin()) for axis, x in zip(self.axes, entries, strict=True)]

    def batch_digits(self, batch: Array) -> list[Array]:
        columns = zip(self.axes, batch.reshape(len(batch), -1).T, strict=True)
        return [np.abs(axis - column[:, None]).argmin(axis=1) for axis, column in columns]

    def batch_values(self, digits: Iterator[Array]) -> Array:
        entries = np.column_stack([axis[next(digits)] for axis in self.axes])
        return entries.astype(self.dtype).reshape(-1, *self.shape)

    def build(self, digits: Iterator[int]) -> bytes:
        return np.array([axis[next(digits)] for axis in self.axes], self.dtype).tobytes()

    def checked(self, keys: Sequence[bytes]) -> tuple[Array, Bools]:
        return _from_bytes(keys, self.dtype, self.shape), np.zeros(len(keys), bool)


def _from_bytes(keys: Sequence[bytes], dtype: DTypeLike, shape: tuple[int, ...]) -> Array:
    return np.frombuffer(bytearray().join(keys), dtype).reshape(len(keys), *shape)


def _shaped(value: object, shape: tuple[int, ...]) -> Array:
    """Return ``value`` as an array of ``shape``. A shape with one entry also accepts a scalar."""
    array = np.asarray(value)
    if array.shape != shape and not array.size == math.prod(shape) == 1:
        raise ValueError
    return array if array.shape == shape else array.reshape(shape)


class _Product:
    """The codec for a ``Tuple`` or a ``Dict`` space.

    A value's key, which is a hashable copy of the value, is the tuple of its parts' keys.
    """

    def __init__(self, parts: dict[Any, Any], named: bool) -> None:
        self.parts = parts
        self.named = named
        self.radices = [radix for part in parts.values() for radix in part.radices]

    def key(self, value: Any) -> tuple[Any, ...]:
        if len(value) != len(self.parts):
            raise ValueError
        # A ``Dict`` value may be given in its hashable form, as a tuple of (key, value) pairs.
        if self.named and isinstance(value, tuple):
            value = dict(value)
        return tuple([part.key(value[name]) for name, part in self.parts.items()])

    def digits(self, key: tuple[Any, ...]) -> list[int]:
        parts = zip(self.parts.values(), key, strict=True)
        return [digit for part, each in parts for digit in part.digits(each)]

    def batch_digits(self, batch: Values) -> list[Array]:
        return [x for name, part in self.parts.items() for x in part.batch_digits(batch[name])]

    def batch_values(self, digits: Iterator[Array]) -> Values:
        return self._joined([part.batch_values(digits) for part in self.parts.values()])

    def build(self, digits: Iterator[int]) -> tuple[Any, ...]:
        return tuple(part.build(digits) for part in self.parts.values())

    def value(self, key: tuple[Any, ...]) -> Any:
        parts = zip(self.parts.values(), key, strict=True)
        return self._joined([part.value(each) for part, each in parts])

    def split(self, batch: Values) -> list[Any] | None:
        if isinstance(batch, list | np.ndarray):
            # The batch is a sequence with one ``Tuple`` or ``Dict`` value in each entry, unless it
            # is a single tuple value that was written as a list.
            nested = isinstance(batch[0], Mapping | tuple | list | np.ndarray)
            return list(batch) if nested else None
        columns = [part.split(batch[name]) for name, part in self.parts.items()]
        if columns[0] is None:
            return None
        return [self._joined(row) for row in zip(*columns, strict=True)]

    def stack(self, values: list[Any]) -> Values:
        return self._joined([p.stack([v[name] for v in values]) for name, p in self.parts.items()])

    def checked(self, keys: Sequence[Any]) -> tuple[Values, Bools]:
        parts = enumerate(self.parts.values())
        checked = [part.checked([key[i] for key in keys]) for i, part in parts]
        outside = np.any([flags for _, flags in checked], axis=0)
        return self._joined([batch for batch, _ in checked]), outside

    def _joined(self, items: Sequence[Any]) -> Any:
        return dict(zip(self.parts, items, strict=True)) if self.named else tuple(items)


def codec_of(space: gym.Space, role: str) -> Any:
    if isinstance(space, spaces.Discrete):
        return _Integer(space)
    if isinstance(space, spaces.MultiDiscrete):
        return _Array(space, space.start, space.start + (space.nvec - 1))
    if isinstance(space, spaces.MultiBinary):
        return _Array(space, 0, 1)
    if isinstance(space, spaces.Box) and np.dtype(space.dtype).kind in "iub":
        return _Array(space, space.low, space.high)
    if isinstance(space, spaces.Tuple | spaces.Dict):
        named = isinstance(space, spaces.Dict)
        parts = space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)
        return _Product({name: codec_of(part, role) for name, part in parts}, named)
    if space.dtype is not None and space.dtype.kind == "U":
        return _Text()
    if isinstance(space, spaces.Box):
        return _Levels(space) if role == "action" else _Real(space)
    raise ValueError(
        f"the {role} space {space} is not supported; use Discrete, MultiDiscrete, MultiBinary, "
        "Box, or a Tuple or Dict of those"
    )
