"""Observations as a network's inputs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.play.windows import NEWEST, PAST_OBSERVATIONS, is_window
from gpmd_envs.spaces.batches import Values

# An entry of a MultiDiscrete with at most this many values may be categorical, so it gets a one-hot
# code. With ordinal encoding, an entry with more values is taken to be a count, and is given to the
# network only as a number.
_MOST_CATEGORIES = 10


class Codes(NamedTuple):
    """One-hot codes for some of a network's inputs, which are added as further inputs.

    Code i is 1 where the input ``columns[i]`` equals ``values[i]``, and falls linearly to 0 at the
    distance ``widths[i]``. So a rounding error in the input hardly changes the code.
    """

    columns: Ints
    values: Floats
    widths: Floats

    @classmethod
    def of(cls, columns: Sequence[int], values: Sequence[Floats]) -> "Codes":
        """Make codes for the inputs ``columns``, given the sorted values that each input takes."""
        counts = list(map(len, values))
        widths = np.repeat([np.diff(each).min() for each in values], counts)
        return cls(
            np.repeat(columns, counts).astype(np.int64), np.concatenate([[], *values]), widths
        )

    @classmethod
    def none(cls) -> "Codes":
        return cls(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))


@kernel
def _with_codes(inputs: Floats, codes: Codes) -> Floats:
    n, width = inputs.shape
    coded = np.empty((n, width + len(codes.columns)))
    for i in range(n):
        for j in range(width):
            coded[i, j] = inputs[i, j]
        for k, j in enumerate(codes.columns):
            coded[i, width + k] = max(1 - abs(inputs[i, j] - codes.values[k]) / codes.widths[k], 0)
    return coded


class Encoder:
    """Turns batches of values of ``space`` into (n, ``width``) arrays, and back.

    Without ``ordinal`` the result equals that of ``gymnasium.spaces.flatten``, in which every
    discrete entry is one-hot. With ``ordinal``, a discrete entry is also given as its number, so
    that a network can generalize between neighbouring counts.

    For a policy with a memory, a value is a window of the last few observations. The differences
    between successive observations are then appended as further inputs. These differences may be
    tiny compared with the observations, and as separate inputs they get their own normalization.

    Attributes:
        differences: (2, n) Difference i is the input ``differences[0, i]`` minus the input
            ``differences[1, i]``.
        codes: The extra one-hot inputs that ``add_codes`` has put after all other inputs.
    """

    def __init__(self, space: Any, ordinal: bool) -> None:
        self.space = space
        self.parts: dict[Any, Encoder] = {}
        self.codes = Codes.none()
        self.differences: Ints = np.zeros((2, 0), np.int64)
        self.sizes: Any = None  # The length of each entry's one-hot code, for a discrete space.
        self.numbers = 0  # How many of the first inputs hold discrete entries as numbers.
        if isinstance(space, spaces.Dict | spaces.Tuple):
            named: Any = space.items() if isinstance(space, spaces.Dict) else enumerate(space)
            self.parts = {name: Encoder(part, ordinal) for name, part in named}
            self.width: int = sum(part.width for part in self.parts.values())
            if is_window(space):
                self.differences = self._successive_frames()
                self.width += self.differences.shape[1]
        elif isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
            sizes = space.n if isinstance(space, spaces.Discrete) else space.nvec
            self.sizes = np.ravel(sizes).astype(np.int64)
            if ordinal and space.shape:
                self.sizes *= self.sizes <= _MOST_CATEGORIES
            self.numbers = len(self.sizes) * ordinal
            self._offsets = self.numbers + self.sizes.cumsum() - self.sizes
            self.width = self.numbers + int(self.sizes.sum())
        else:
            self.width = gym.spaces.flatdim(space)

    @property
    def lacks_code(self) -> Bools:
        """For each input, whether it is a raw number from the observation with no one-hot code."""
        flags = np.zeros(self.width, bool)
        if self.parts:
            own = np.concatenate([part.lacks_code for part in self.parts.values()])
            flags[: len(own)] = own
        elif self.sizes is None:
            flags[: self._uncoded_width] = isinstance(self.space, spaces.Box)
        else:
            flags[: self.numbers] = self.sizes[: self.numbers] == 0
        return flags

    @property
    def coded(self) -> slice:
        """The positions of the extra one-hot inputs, ``codes``, among all inputs."""
        return slice(self._uncoded_width, self.width)

    def add_codes(self, codes: Codes) -> None:
        """Append the one-hot inputs that ``codes`` describes. This may be called only once."""
        self.codes = codes
        self.width += len(codes.columns)

    def encode(self, batch: Values) -> Array:
        inputs = self.uncoded(batch)
        if not len(self.codes.columns):
            return inputs
        return _with_codes(np.ascontiguousarray(inputs, float), self.codes)

    @property
    def _uncoded_width(self) -> int:
        return self.width - len(self.codes.columns)

    def uncoded(self, batch: Values) -> Array:
        """Encode ``batch`` without the extra one-hot inputs of ``codes``."""
        if self.parts:
            inputs = np.hstack([part.encode(batch[name]) for name, part in self.parts.items()])
            if not self.differences.size:
                return inputs
            inputs = inputs.astype(np.result_type(inputs, np.float32), copy=False)
            return np.hstack(
                [inputs, inputs[:, self.differences[0]] - inputs[:, self.differences[1]]]
            )
        if isinstance(self.space, spaces.Text):
            return np.array([gym.spaces.flatten(self.space, each) for each in batch])
        if self.sizes is None:
            return batch.reshape(len(batch), -1)
        digits = batch.reshape(len(batch), -1).astype(np.int64) - np.ravel(self.space.start)
        inputs = np.zeros((len(batch), self._uncoded_width), np.float32)
        coded = self.sizes > 0
        inputs[:, : self.numbers] = digits[:, : self.numbers]
        np.put_along_axis(inputs, (digits + self._offsets)[:, coded], 1.0, axis=1)
        return inputs

    def _successive_frames(self) -> Ints:
        now = self.parts[NEWEST]
        pairs = [np.zeros((2, 0), np.int64)]
        pasts = self.parts[PAST_OBSERVATIONS]._boxes(now.width)
        for own, past in zip(now._boxes(0), pasts, strict=True):
            pairs.append(np.array([np.append(own, past)[: len(past)], past]))
        return np.hstack(pairs)

    def _boxes(self, first: int) -> list[Ints]:
        """Return the input positions of each float ``Box`` in this encoder's space.

        ``first`` is the position of this encoder's first input among all the network's inputs.
        """
        found = []
        for part in self.parts.values():
            found += part._boxes(first)
            first += part.width
        if isinstance(self.space, spaces.Box) and np.dtype(self.space.dtype).kind == "f":
            found.append(first + np.arange(self.width))
        return found

    def decode_batch(self, inputs: Floats) -> Values:
        """Invert ``encode``: turn (n, width) inputs into a batch of values of the space."""
        space = self.space
        inputs = inputs[:, : self._uncoded_width]
        if self.parts:
            ends = np.cumsum([part.width for part in self.parts.values()])
            pieces = zip(self.parts.values(), np.split(inputs, ends, axis=1)[:-1], strict=True)
            values = [part.decode_batch(piece) for part, piece in pieces]
            named = isinstance(space, spaces.Dict)
            return dict(zip(self.parts, values, strict=True)) if named else tuple(values)
        if self.sizes is None and not isinstance(space, spaces.Text):
            return inputs.reshape(len(inputs), *space.shape).astype(space.dtype)
        if self.numbers:
            numbers = inputs[:, : self.numbers].reshape(len(inputs), *space.shape)
            return (numbers + space.start).astype(space.dtype)
        return np.array(list(map(self.decode, inputs)))

    def decode(self, inputs: Floats) -> Any:
        """Invert ``encode`` for one observation: turn (width,) inputs into a value of the space."""
        space = self.space
        inputs = inputs[: self._uncoded_width]
        if self.parts:
            pieces = np.split(inputs, np.cumsum([x.width for x in self.parts.values()]))[:-1]
            values = [x.decode(y) for x, y in zip(self.parts.values(), pieces, strict=True)]
            named = isinstance(space, spaces.Dict)
            return dict(zip(self.parts, values, strict=True)) if named else tuple(values)
        if np.dtype(space.dtype).kind != "f":
            inputs = np.rint(inputs).astype(np.int64)
        if not self.numbers:
            return gym.spaces.unflatten(space, inputs)
        return (inputs[: self.numbers].reshape(space.shape) + space.start).astype(space.dtype)[()]
