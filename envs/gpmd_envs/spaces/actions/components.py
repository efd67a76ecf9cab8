"""Factored actions, whose components are chosen separately and not as one joint action."""

import math
from collections.abc import Callable, Mapping, Sequence
from collections.abc import Set as AbstractSet
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints
from gpmd_envs.spaces.actions.base import Use
from gpmd_envs.spaces.actions.listed import NumberedActions
from gpmd_envs.spaces.actions.masks import (
    BY_COMPONENT,
    NO_JOINT_MASK,
    TO_LIST_WHOLE,
    allowed_flags,
    split_by_part,
)
from gpmd_envs.spaces.batches import Values
from gpmd_envs.spaces.codecs import codec_of
from gpmd_envs.spaces.grids import by_part, is_by_part, parts_of
from gpmd_envs.spaces.index import part_sizes

# If a space has more joint actions than this, they are not enumerated, and each component of the
# action is chosen separately.
MOST_ACTIONS = 100_000
_ONLY_NETWORK = (
    f"the action space {{space}} has more than {MOST_ACTIONS:,} actions, or more than three "
    "continuous dimensions; only the 'network' and 'rollout' evaluators can handle such a space, "
    "and they must use a network. If the actions are amounts, declare them as gpmd_envs.Quantities"
)


class Components(NumberedActions):
    """Actions for a factored policy, which has a separate distribution for each component.

    A policy's table has a column for each value of each component. A column's label is the pair
    (component, value). An action's number (the form that a learner stores) is an array with the
    chosen column of each component.
    """

    refusals: Mapping[Use, str] = {
        Use.TABLE: _ONLY_NETWORK,
        Use.AVOID: f"Avoid is a rule on whole actions, and {BY_COMPONENT}",
        Use.TREE: f"each leaf of a tree holds one joint action, but {BY_COMPONENT}",
    }

    def __init__(self, space: gym.Space, like: gym.Space | None = None) -> None:
        super().__init__(space, like)
        # ``by_part`` marks a space to say that its components are chosen separately. If ``like``
        # has that mark, it is copied to ``self.space``, so that it is saved with the policy.
        if like is not None and is_by_part(like):
            is_native = self.space is self.native
            self.space = by_part(self.space)
            self.native = self.space if is_native else self.native
        radices = self._codec.radices
        if sum(radices) > MOST_ACTIONS:
            raise ValueError(
                f"the parts of the action space {space} have more than {MOST_ACTIONS:,} values in "
                "all; use fewer values, or use Quantities for the parts that are amounts"
            )
        self.sizes = np.array(radices, np.int64)
        self.starts = self.sizes.cumsum() - self.sizes
        self.open = False
        self.plain_size = -1
        # (components, largest size) ``padded`` gives all components the same size. This flags the
        # entries that are not padding.
        self.present = np.arange(self.sizes.max()) < self.sizes[:, None]
        self._labels = [(i, x) for i, values in enumerate(_values(self.space)) for x in values]

    def __len__(self) -> int:
        return len(self._labels)

    def __getitem__(self, number: Any) -> Any:
        """Return the label of a column, or the tuple of component values for an action's number."""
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

    def index(self, value: Any, *_: object) -> int:
        """Return the column of the label ``(component, value)``."""
        return self._labels.index(tuple(value))

    def number_of(self, value: object) -> Ints:
        return self.starts + self.digits(self.key(value))

    def numbers(self, values: Values) -> Ints:
        return self.starts + np.column_stack(self._codec.batch_digits(values))

    def stack(self, numbers: ArrayLike) -> Values:
        return self._codec.batch_values(iter((np.asarray(numbers) - self.starts).T))

    def key_at(self, number: Any) -> Any:
        return self._codec.build(iter((number - self.starts).tolist()))

    @property
    def part_sizes(self) -> list[int]:
        return self.sizes.tolist()

    @property
    def size_in_words(self) -> str:
        return f"up to {self.sizes.max()} levels for each component"

    def drawn(
        self, table: Floats, uniforms: Callable[[int], Floats], rows: Ints | None = None
    ) -> Ints:
        count = len(self.sizes)
        rows = np.arange(len(table)) if rows is None else rows
        each = (count * rows[:, None] + np.arange(count)).ravel()
        values = super().drawn(self.padded(table, 0.0), uniforms, each)
        return self.starts + values.reshape(len(rows), count)

    def prepared(self, table: Floats) -> list[Any]:
        return list(table)

    def draw(self, row: Floats, uniform: Callable[[], float]) -> Ints:
        return self.drawn(row[None], lambda n: np.array([uniform() for _ in range(n)]))[0]

    def likeliest(self, table: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Bools]:
        rows, sampled = super().likeliest(*(self.padded(x, 0.0) for x in (table, lower, upper)))
        return self.joined(rows), np.any(sampled.reshape(len(table), -1), axis=1)

    def nearest_allowed(self, table: Floats, masks: Bools) -> Floats:
        """Apply ``Actions.nearest_allowed`` to each component separately."""
        rows = super().nearest_allowed(self.padded(table, 0.0), self.padded(masks, False))
        return self.joined(rows)

    def batch_flags(self, masks: object, count: int) -> Bools:
        return allowed_flags(masks, self.native, whole=False, batch=(count,))

    def as_row(self, name: str, table: Any) -> Array:
        """Convert the user's table for the argument ``name`` into one entry for each column.

        The table may be a single number, a row for each component, those rows concatenated, or one
        row that applies to every component.
        """
        if not isinstance(table, Mapping):
            if np.isscalar(table) or getattr(table, "ndim", 1) == 0:
                return table
            parts = list(map(np.ravel, table))
            row = np.concatenate(parts)
            if len(row) == len(self):
                if len(parts) in (1, len(row)) or list(map(len, parts)) == self.part_sizes:
                    return row
            elif len(parts) == len(row) and (self.sizes == len(row)).all():
                return np.tile(row, len(self.sizes))
        raise ValueError(
            f"{name} must go by component, since each component of the action is chosen "
            f"separately: give a row for each of the {len(self.sizes)} components, their "
            f"{len(self)} entries end to end, or a function of the observation that returns one of "
            f"these forms; {TO_LIST_WHOLE}"
        )

    def _flags(self, mask: object) -> Bools:
        if isinstance(mask, AbstractSet):
            raise ValueError(NO_JOINT_MASK)
        # For a Dict or a Tuple space, a Simulator reports one flag for each joint action. Such a
        # mask is split into the flags of each part, if that is possible.
        if isinstance(mask, np.ndarray) and len(self) < mask.size == math.prod(self.part_sizes):
            parts = split_by_part(allowed_flags(mask, self.native)[None], self.native)
            mask = mask if parts is None else parts[0]
        return allowed_flags(mask, self.native, whole=False)[self.native_numbers]

    def padded(self, table: Array, filler: object) -> Array:
        """Reshape an (n, columns) table to (n × components, largest size).

        Each component of each state gets a row. The rows of components that have fewer values are
        padded with ``filler``.
        """
        table = np.broadcast_to(table, (len(table), len(self)))
        if self.present.all():
            return table.reshape(-1, self.present.shape[1])
        rows = np.full((len(table), *self.present.shape), filler, table.dtype)
        rows[:, self.present] = table
        return rows.reshape(-1, self.present.shape[1])

    def joined(self, rows: Array) -> Array:
        """The inverse of ``padded``."""
        if self.present.all():
            return rows.reshape(-1, len(self))
        return rows.reshape(-1, *self.present.shape)[:, self.present]


def _values(space: gym.Space) -> list[Sequence[float]]:
    """The values that each component can take."""
    values: list[Sequence[Any]] = []
    for codec in (codec_of(part, "action") for part in parts_of(space)):
        if hasattr(codec, "axes"):
            values += [axis.tolist() for axis in codec.axes]
        else:
            lows = getattr(codec, "low", None) or [codec.start]
            values += [range(x, x + int(n)) for x, n in zip(lows, codec.radices, strict=True)]
    return values
