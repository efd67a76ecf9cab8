"""Converts observations and masks from a user or a source to the batch that a policy takes."""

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

# The batch that a policy takes. It is either a hashable key and an action mask for each
# observation, or a ``RowBatch``, which holds observations by column, as a log does.
Observations = Sequence[Observation] | RowBatch


class Reader:
    """Reads observations for one policy.

    Args:
        spaces: The policy's spaces.
        source: The axes of the model, environment or log that the observations come from. Its
            states and actions are matched with the policy's by label. By default, observations are
            in the policy's own terms.

    Attributes:
        matching: The matching of the policy's states and actions with the source's.
    """

    def __init__(self, spaces: Spaces, source: Axes | None = None) -> None:
        self.spaces = spaces
        self.matching = Matching(spaces.axes, source or spaces.axes)
        self._index = spaces.observations
        self._takes_rows = isinstance(self._index, RowIndex)
        self._masked_actions = spaces.actions
        if not self.matching.same:
            self._masked_actions = LabelActions(self.matching.source.actions)

    def read(self, value: Any, masks: object = None) -> tuple[Observations, bool]:
        """Read the arguments of ``predict``. Also return whether ``value`` was a batch."""
        if not self.matching.same and self.matching.source.naming is Naming.POSITIONS:
            many = np.ndim(value) > 0
            return self.read_each(np.ravel(value).tolist(), masks), many
        if self._takes_rows:
            columns, many = self._index.columns(value)
            return self._rows(columns, masks), many
        values = None if type(value) is int else self._index.split(value)
        if values is not None:
            return self.read_each(values, masks), True
        masks = self._completed([value], masks)
        return self._keyed([value], [None if masks is None else self._mask(masks)]), False

    def read_each(self, values: Sequence[Any], masks: object = None) -> Observations:
        """Read a sequence of observations, with a mask for each of them or one mask for all."""
        if not self.matching.same:
            values = list(map(self.matching.observation, values))
        if self._takes_rows:
            return self._rows(self._index.of_rows(values), masks)
        return self._keyed(values, self._masks(self._completed(values, masks), len(values)))

    def read_log(self, columns: Columns) -> Observations:
        """Read states of a log. Columns are matched by heading, unless there is only one."""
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
        """Convert a batch back to observations, in the form that the policy's ``predict`` takes."""
        if not isinstance(batch, RowBatch):
            keys = [key for key, _ in batch]
            return keys if self._index.space is None else list(map(self._index.value_of, keys))
        if len(batch.columns) == 1:
            return observations(batch.columns)
        rows = zip(*batch.columns.values(), strict=True)
        return [dict(zip(batch.columns, row, strict=True)) for row in rows]

    def masks(self, batch: Observations) -> Bools | None:
        """Return the batch's (n, A) masks, or None if it has none."""
        if isinstance(batch, RowBatch):
            return batch.masks
        return self.spaces.actions.stacked_masks([mask for _, mask in batch])

    def _rows(self, columns: Columns, masks: object) -> RowBatch:
        each = self._masks(masks, len(RowBatch(columns)))
        return RowBatch(columns, self.spaces.actions.stacked_masks(each))

    def _completed(self, values: Sequence[Any], masks: object) -> object:
        """Complete the restrictions that the caller passed, for an action with mixed components.

        Such an action has masks on its discrete components, and limits on its numeric components.
        If the caller passed only the masks or only the limits, the others come from the simulator.
        """
        ask, index = self.spaces.masks, self._index
        if masks is None or ask is None:
            return masks

        def known() -> Bools | None:
            return ask(index.checked_batch(list(map(index.key, values))))

        return self.spaces.actions.completed_mask(masks, len(values), self.spaces.methods, known)

    def _keyed(self, values: Sequence[Any], masks: list[bytes | None]) -> list[Observation]:
        """Convert each observation to a hashable key, and pair the key with its action mask.

        Where no mask was passed, it is taken from the environment or from the observation itself,
        if either has one.
        """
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
