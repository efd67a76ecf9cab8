"""Actions that are too many to list, as a choice for each of their components."""

import math
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_envs.numerics.arrays import Array, Floats, Ints, cumulated
from gpmd_envs.play.amounts import amount_index
from gpmd_envs.play.codecs import codec_of
from gpmd_envs.play.grids import JOINT_DIMENSIONS, is_float_box, parts_of
from gpmd_envs.play.quantities import Quantities
from gpmd_envs.play.spaces import Index, part_sizes

# More actions than this are not listed, but chosen by component.
MOST_ACTIONS = 100_000


class Components(Index):
    """A table has a column for each value of each component, and its labels are those pairs.

    An action is a column for each component, in the place of one number.
    """

    def __init__(self, space: gym.Space, like: gym.Space | None = None) -> None:
        super().__init__(space, "action", like=like)
        radices = self._codec.radices
        if sum(radices) > MOST_ACTIONS:
            raise ValueError(f"the action space {space} has more than {MOST_ACTIONS:,} actions")
        self.sizes = np.array(radices, np.int64)
        self.starts = self.sizes.cumsum() - self.sizes
        self.open = False
        self.plain_size = -1
        self.present = (
            np.arange(self.sizes.max()) < self.sizes[:, None]
        )  # (components, most values)
        self._labels = [(i, x) for i, values in enumerate(_values(self.space)) for x in values]

    def __len__(self) -> int:
        return len(self._labels)

    def __getitem__(self, number: Any) -> Any:
        """The label of a column, or of an action."""
        if np.ndim(number):
            return tuple(self._labels[column][1] for column in number)
        return self._labels[number]

    @property
    def native_numbers(self) -> Any:
        if self.space is self.native:
            return slice(None)
        ends = np.cumsum([sum(part_sizes(part)) for part in parts_of(self.native)])
        columns = dict(
            zip(map(id, parts_of(self.native)), np.split(np.arange(len(self)), ends), strict=False)
        )
        return np.concatenate([columns[id(part)] for part in parts_of(self.space)])

    def index(self, value: Any, *_: Any) -> int:
        """The column of a label."""
        return self._labels.index(tuple(value))

    def columns(self, action: object) -> Ints:
        """Those of an action as the environment takes it."""
        return self.starts + self.digits(self.key(action))

    def key_at(self, number: Any) -> Any:
        return self._codec.build(iter((number - self.starts).tolist()))

    def drawn(self, policy: Floats, uniforms: Floats) -> Ints:
        """(n, components): an action from each row, by a uniform number for each component."""
        values = (cumulated(self.padded(policy, 0.0)) <= uniforms[:, None]).sum(axis=1)
        return self.starts + values.reshape(len(policy), -1)

    def padded(self, table: Any, filler: object) -> Array:
        """From (n, columns) to a row for each of the n × components, all equally long."""
        table = np.broadcast_to(table, (len(table), len(self)))
        if self.present.all():
            return table.reshape(-1, self.present.shape[1])
        rows = np.full((len(table), *self.present.shape), filler, table.dtype)
        rows[:, self.present] = table
        return rows.reshape(-1, self.present.shape[1])

    def joined(self, rows: Array) -> Any:
        """The way back."""
        if self.present.all():
            return rows.reshape(-1, len(self))
        return rows.reshape(-1, *self.present.shape)[:, self.present]


def action_index(space: gym.Space, like: gym.Space | None = None) -> Index:
    """Whole actions where they can be listed, and else their components."""
    if isinstance(space, Quantities):
        return amount_index(space)
    if any(isinstance(part, Quantities) for part in parts_of(space)):
        raise ValueError("Quantities must be the whole action space, and not a part of one")
    radices = codec_of(space if like is None else like, "action").radices
    wide = any(is_float_box(x) and x.low.size > JOINT_DIMENSIONS for x in parts_of(space))
    if wide or sum(map(math.log, radices)) > math.log(MOST_ACTIONS) + 1e-9:
        return Components(space, like)
    return Index(space, "action", like=like)


def _values(space: gym.Space) -> list[Sequence[Any]]:
    """Of each component."""
    values: list[Sequence[Any]] = []
    for codec in (codec_of(part, "action") for part in parts_of(space)):
        if hasattr(codec, "axes"):
            values += [axis.tolist() for axis in codec.axes]
        else:
            lows = getattr(codec, "low", None) or [codec.start]
            values += [range(x, x + int(n)) for x, n in zip(lows, codec.radices, strict=True)]
    return values
