"""How a log's rows were sampled: in clusters, and with weights."""

from typing import Any
from warnings import warn

import numpy as np

from gpmd_agent.readers.log_columns import ENTITIES
from gpmd_envs.files.coding import Labels
from gpmd_envs.files.header import OTHER, bare_name
from gpmd_envs.files.rows import TableRows
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints
from gpmd_envs.warnings import ReadingWarning

# Headings under which rows are often grouped, with or without "id" or the like after them.
_GROUPS = (*ENTITIES, "cluster", "school", "shop", "store", "clinic", "hospital", "site", "village")
_GROUP_HEADINGS = {f"{name}{end}" for name in _GROUPS for end in ("", "id", "no", "nr", "number")}
# A column with fewer different values is not suggested as a cluster.
_FEWEST_GROUPS = 10
# The rows that are looked at for such a suggestion.
_INSPECTED = 20_000


class SamplingDesign:
    """Gathers the columns that were named as the cluster and the weight."""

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
        """The number of each of those rows' cluster. ``starts`` marks where episodes begin."""
        if not self._keys:
            return None
        numbers = np.unique(np.concatenate(self._keys)[rows], axis=0, return_inverse=True)[1]
        return _one_for_each_episode("cluster", numbers.ravel(), rows, starts)

    def weights(self, rows: Ints, starts: Bools) -> Floats | None:
        """Their weights, scaled to a mean of 1."""
        if not self._weights:
            return None
        weights = _one_for_each_episode("weight", np.concatenate(self._weights)[rows], rows, starts)
        if not weights.any():
            raise ValueError("every weight is zero")
        return weights / weights[starts].mean()


def _one_for_each_episode(role: str, values: Array, rows: Ints, starts: Bools) -> Array:
    changes = (values != np.roll(values, 1)) & ~starts
    if changes.any():
        raise ValueError(
            f"the {role} changes within an episode, in row {rows[changes.argmax()]:,} (counted "
            "from 0); it must be the same in all of an episode's rows"
        )
    return values


def suggest_cluster(rows: TableRows) -> None:
    """Point out an unused column of single decisions whose groups may not be independent.

    That is one whose values repeat, and which has such a heading or settles the action.
    """
    actions = Labels().codes(_plain(rows["action"]))
    for heading, column in rows.parts.get(OTHER, {}).items():
        groups = Labels().codes(_plain(column))
        count = int(groups.max()) + 1
        if not _FEWEST_GROUPS <= count <= len(groups) / 2:
            continue
        pairs = len(np.unique(groups.astype(np.int64) * (actions.max() + 1) + actions))
        settles_action = pairs == count and 1 < actions.max() + 1 <= count / 2
        if settles_action or bare_name(heading) in _GROUP_HEADINGS:
            warn(
                f"the rows come in groups by {heading!r}; if those of a group are not independent, "
                f"the intervals are too narrow, so use --column cluster={heading} (columns= in "
                "Python), or cluster with no name if they are",
                ReadingWarning,
                stacklevel=4,
            )
            return


def _plain(column: Any) -> list[str]:
    return list(map(str, column[:_INSPECTED]))
