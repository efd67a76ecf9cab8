"""From the observations and masks that a user or a source has, to the batch that a policy takes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpmd_agent.problems.matching import Matching
from gpmd_agent.problems.rows import RowBatch
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.readers.label_index import LabelActions, LogStates
from gpmd_agent.readers.row_index import RowIndex
from gpmd_agent.readers.states import Columns, observations
from gpmd_agent.regularizers.tables import Axes, Naming
from gpmd_envs.numerics.arrays import Bools
from gpmd_envs.play.adapters import Observation
from gpmd_envs.spaces.actions.masks import MASK

# The canonical batch: a key and a mask for each observation, or else the columns of some rows.
Observations = Sequence[Observation] | RowBatch


class Reader:
    """Reads observations for one policy.

    Args:
        spaces: The policy's.
        source: The axes of where the observations come from, whose states and actions are then
            matched with the policy's by label. By default they are in the policy's own terms.

    Attributes:
        matching: That of the policy with the source.
    """

    def __init__(self, spaces: Spaces, source: Axes | None = None) -> None:
        self.spaces = spaces
        self.matching = Matching(spaces.axes, source or spaces.axes)
        self._index = spaces.observations
        self._takes_rows = isinstance(self._index, RowIndex)
        self._masked_actions = spaces.actions
        if not self.matching.same:
            self._masked_actions = LabelActions(self.matching.source.actions)

    def read(self, value: Any, masks: Any = None) -> tuple[Observations, bool]:
        """What ``predict`` is given. Also returns whether that is a batch, or one observation."""
        if not self.matching.same and self.matching.source.naming is Naming.POSITIONS:
            many = np.ndim(value) > 0
            return self.read_each(np.ravel(value).tolist(), masks), many
        if self._takes_rows:
            columns, many = self._index.columns(value)
            return self._rows(columns, masks), many
        values = None if type(value) is int else self._index.split(value)
        if values is not None:
            return self.read_each(values, masks), True
        return self._keyed([value], [None if masks is None else self._mask(masks)]), False

    def read_each(self, values: Sequence[Any], masks: object = None) -> Observations:
        """Several observations, with a mask for each or one for all."""
        if not self.matching.same:
            values = list(map(self.matching.observation, values))
        if self._takes_rows:
            return self._rows(self._index.of_rows(values), masks)
        return self._keyed(values, self._masks(masks, len(values)))

    def read_log(self, columns: Columns) -> Observations:
        """Some states of a log. They are matched by heading, unless there is only one column."""
        index = self._index
        if self._takes_rows:
            if len(index.names) == 1 == len(columns) or index.names == [None]:
                return RowBatch({index.names[0]: next(iter(columns.values()))})
            return RowBatch(index.columns(columns)[0])
        rows = observations(columns)
        if isinstance(index, LogStates) and len(columns) > 1:
            rows = [dict(zip(columns, row, strict=True)) for row in rows]
        elif index.space is not None and index.space.shape:
            rows = [np.reshape(row, index.space.shape) for row in rows]
        return self.read_each(rows)

    def values(self, batch: Observations) -> list[Any]:
        """The way back: each observation as the policy's own ``predict`` takes it."""
        if not isinstance(batch, RowBatch):
            keys = [key for key, _ in batch]
            return keys if self._index.space is None else list(map(self._index.value_of, keys))
        if len(batch.columns) == 1:
            return observations(batch.columns)
        rows = zip(*batch.columns.values(), strict=True)
        return [dict(zip(batch.columns, row, strict=True)) for row in rows]

    def masks(self, batch: Observations) -> Bools | None:
        """(n, A), if the batch has any."""
        if isinstance(batch, RowBatch):
            return batch.masks
        return self.spaces.actions.stacked_masks([mask for _, mask in batch])

    def _rows(self, columns: Columns, masks: object) -> RowBatch:
        each = self._masks(masks, len(RowBatch(columns)))
        return RowBatch(columns, self.spaces.actions.stacked_masks(each))

    def _keyed(self, values: Sequence[Any], masks: list[bytes | None]) -> list[Observation]:
        """Where no mask was passed, the observation may hold one, or the environment know it."""
        spaces = self.spaces
        keys = list(map(self._index.key, values))
        if spaces.masks and keys and not all(masks):
            known = spaces.masks(self._index.checked_batch(keys))
            assert known is not None
            masks = [mask or row.tobytes() for mask, row in zip(masks, known, strict=True)]
        elif spaces.show_mask:
            masks = [
                mask or spaces.actions.mask_bytes(self._index.value_of(key)[MASK])
                for key, mask in zip(keys, masks, strict=True)
            ]
        return list(zip(keys, masks, strict=True))

    def _mask(self, mask: object) -> bytes:
        return self._in_own_order(self._masked_actions.mask_bytes(mask))

    def _masks(self, masks: object, count: int) -> list[bytes | None]:
        each = self._masked_actions.each_mask_bytes(masks, count)
        return [mask and self._in_own_order(mask) for mask in each]

    def _in_own_order(self, mask: bytes) -> bytes:
        if self.matching.same:
            return mask
        own = self.matching.own_masks(np.frombuffer(mask, bool)[None])
        if any(mask) and not own.any():
            allowed = self.matching.source.actions[mask.index(1)]
            raise ValueError(f"the policy has none of the allowed actions, such as {allowed!r}")
        return own.tobytes()
