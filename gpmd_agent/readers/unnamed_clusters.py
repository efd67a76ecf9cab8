"""Finds a column that groups a log's episodes into clusters, if no cluster column is known."""

from collections.abc import Collection, Hashable
from typing import Any, NamedTuple
from warnings import warn

import numpy as np

from gpmd_agent.readers.episode_columns import EMPTY, keys_or_empty
from gpmd_agent.readers.log_columns import GROUP_HEADINGS
from gpmd_envs.files.header import OTHER, bare_name
from gpmd_envs.files.rows import Column, TableRows
from gpmd_envs.numerics.arrays import Bools, Ints
from gpmd_envs.warnings import ReadingWarning

# A column with fewer distinct values than this is taken for cluster ids only if its heading
# suggests groups, as ``clinic`` does, and all the rows with one value have the same action.
_FEWEST_GROUPS = 10
# The number of first rows that are inspected to rule out most columns cheaply.
_INSPECTED = 20_000


class Clusters(NamedTuple):
    """A column that groups a log's steps into clusters.

    ``groups`` has each step's cluster index. ``assigned`` is true if all the steps in each cluster
    have the same action, as in a cluster-randomized trial.
    """

    heading: Hashable
    groups: Ints
    assigned: bool


class ClusterColumns:
    """Collects the columns of a log that could hold cluster ids, which group correlated rows.

    If ``wanted`` is false, no column is collected.
    """

    def __init__(self, rows: TableRows, wanted: bool) -> None:
        columns = _spare(rows) if wanted else {}
        actions = _first_codes(rows["action"]) if columns else np.zeros(0, int)
        self._pieces: dict[Any, list[Ints]] = {}
        for heading, column in columns.items():
            groups = _first_codes(column)
            repeats = groups.max() + 1 < len(groups)
            if repeats and (bare_name(heading) in GROUP_HEADINGS or _may_decide(groups, actions)):
                self._pieces[heading] = []

    def add(self, rows: TableRows) -> None:
        columns = _spare(rows) if self._pieces else {}
        self._pieces = {name: pieces for name, pieces in self._pieces.items() if name in columns}
        for heading, pieces in self._pieces.items():
            pieces.append(keys_or_empty(rows, heading, columns[heading]))

    def find(
        self, rows: Ints, action: Ints, starts: Bools, episodes: Collection[Hashable]
    ) -> Clusters | None:
        """Return the clusters of the best column, or None if no column qualifies.

        Columns in which each group received a single action are preferred. Among equals, the column
        with the fewest groups wins.

        Args:
            rows: The log's row for each step.
            action: Each step's action.
            starts: Whether each step begins an episode.
            episodes: The headings of the columns that name the episodes.
        """
        found = [
            _as_clusters(heading, np.concatenate(pieces)[rows], action, starts)
            for heading, pieces in self._pieces.items()
            if heading not in episodes
        ]
        best = min(
            filter(None, found), key=lambda x: (not x.assigned, x.groups.max()), default=None
        )
        if best:
            warn(
                f"the rows come in {best.groups.max() + 1:,} groups by {best.heading!r}, so the "
                "intervals treat those as clusters of correlated rows; name another column with "
                "--column cluster=NAME (columns= in Python), or use --column cluster= with no name "
                "if the rows are independent",
                ReadingWarning,
                stacklevel=4,
            )
        return best


def _as_clusters(heading: Hashable, codes: Ints, action: Ints, starts: Bools) -> Clusters | None:
    """Return the column's groups as clusters, or None if they do not look like clusters.

    The groups must hold at least two episodes on average, and there must be evidence of clustering.
    One kind of evidence is that every group received a single action. In a log of single decisions,
    a heading such as ``clinic`` is evidence too. An episode whose cell is empty forms a group of
    its own.
    """
    if ((codes != np.roll(codes, 1)) & ~starts).any():
        return None
    empty = codes == EMPTY
    groups = np.unique(codes, return_inverse=True)[1]
    count = int(groups.max()) + 1 - int(empty.any())
    groups = np.unique(np.where(empty, count + np.cumsum(starts), groups), return_inverse=True)[1]
    if not 1 < count <= np.sum(starts & ~empty) / 2:
        return None
    assigned = bool(action.any()) and _count_pairs(groups, action) == groups.max() + 1
    many = count >= _FEWEST_GROUPS
    if bare_name(heading) in GROUP_HEADINGS:
        is_cluster = assigned or (many and starts.all())
    else:
        # The heading does not suggest clusters, so every action must also occur in several groups.
        # This rules out a column that only describes the action, such as its price.
        firsts = np.unique(groups, return_index=True)[1]
        is_cluster = assigned and many and not empty.any() and np.bincount(action[firsts]).min() > 1
    return Clusters(heading, groups, assigned) if is_cluster else None


def _spare(rows: TableRows) -> dict[Any, Column]:
    """Return the columns that may hold cluster ids: those that have no other role.

    A role is a use such as state, action or reward. If each row is a whole episode, the episode
    column is included too, because an id that repeats there groups several episodes.
    """
    single = "episode" in rows.parts and rows.flags("terminated").all()
    return {**rows.parts.get(OTHER, {}), **(rows.parts["episode"] if single else {})}


def _may_decide(groups: Ints, actions: Ints) -> bool:
    """Whether a column's ``groups`` may be the units to which the actions were assigned.

    Each group must have a single action. If there are as many groups as actions, and at least
    ``_FEWEST_GROUPS``, the column is taken to hold other names for the actions, and is rejected.
    """
    count = int(groups.max()) + 1
    names_actions = count == int(actions.max()) + 1 >= _FEWEST_GROUPS
    return _count_pairs(groups, actions) == count and not names_actions


def _count_pairs(groups: Ints, actions: Ints) -> int:
    return len(np.unique(groups.astype(np.int64) * (int(actions.max()) + 1) + actions))


def _first_codes(column: Column) -> Ints:
    cells = column[:_INSPECTED]
    plain = isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf"
    values = cells if plain else np.array([hash(str(cell)) for cell in cells])
    return np.unique(values, axis=0 if values.ndim > 1 else None, return_inverse=True)[1].ravel()
