"""How a log's rows were sampled: in clusters, and with weights."""

import numpy as np

from gpmd_envs.files.coding import Labels
from gpmd_envs.files.rows import TableRows
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints


class SamplingDesign:
    """Collects a log's cluster columns and its column of sampling weights."""

    def __init__(self, rows: TableRows) -> None:
        self._labels = {heading: Labels() for heading in rows.parts.get("cluster", ())}
        self._keys: list[Ints] = []
        self._weights: list[Floats] = []

    def add(self, rows: TableRows) -> None:
        if self._labels:
            keys = [
                rows.as_codes("cluster", rows.parts["cluster"][heading], labels, False)
                for heading, labels in self._labels.items()
            ]
            self._keys.append(np.column_stack(keys))
        if "weight" in rows.parts:
            weights = rows.numbers("weight")
            if (weights < 0).any():
                raise rows.error(weights.argmin(), f"weight {weights.min():g} is negative")
            self._weights.append(weights)

    def clusters(self, rows: Ints, starts: Bools) -> Ints | None:
        """Return the cluster index of each of ``rows``, or None if the log has no cluster column.

        ``starts`` marks where episodes begin. The cluster must not change within an episode.
        """
        if not self._keys:
            return None
        numbers = np.unique(np.concatenate(self._keys)[rows], axis=0, return_inverse=True)[1]
        return _one_for_each_episode("cluster", numbers.ravel(), rows, starts)

    def weights(self, rows: Ints, starts: Bools) -> Floats | None:
        """Return the sampling weight of each of ``rows``, or None if the log has no weight column.

        The weights are scaled so that their mean over the episodes is 1.
        """
        if not self._weights:
            return None
        weights = _one_for_each_episode("weight", np.concatenate(self._weights)[rows], rows, starts)
        if not weights.any():
            raise ValueError(
                "every weight is zero in the log's weight column; at least one weight must be "
                "positive"
            )
        return weights / weights[starts].mean()


def _one_for_each_episode(role: str, values: Array, rows: Ints, starts: Bools) -> Array:
    changes = (values != np.roll(values, 1)) & ~starts
    if changes.any():
        raise ValueError(
            f"the {role} changes within an episode, in row {rows[changes.argmax()]:,} (counted "
            f"from 0); it must be the same in all of an episode's rows. If the log has no {role}, "
            f"use --column {role}= (None in columns=)"
        )
    return values
