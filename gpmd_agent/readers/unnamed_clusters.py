"""Finds the column by which a log's episodes come in clusters, where no column has that role."""

from collections.abc import Collection
from typing import Any, NamedTuple
from warnings import warn

import numpy as np

from gpmd_agent.readers.episode_columns import EMPTY, keys_or_empty
from gpmd_agent.readers.log_columns import GROUP_HEADINGS
from gpmd_envs.files.header import OTHER, bare_name
from gpmd_envs.files.rows import Column, TableRows
from gpmd_envs.numerics.arrays import Bools, Ints
from gpmd_envs.warnings import ReadingWarning

# A column with fewer groups is a cluster only if both its heading and the actions say so.
_FEWEST_GROUPS = 10
# The first rows, by which most columns are ruled out.
_INSPECTED = 20_000


class Clusters(NamedTuple):
    """A column's heading, each step's group by it, and whether each group has only one action."""

    heading: Any
    groups: Ints
    assigned: bool


class ClusterColumns:
    """Gathers the columns that could hold the clusters, unless none is ``wanted``."""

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
        self, rows: Ints, action: Ints, starts: Bools, episodes: Collection[Any]
    ) -> Clusters | None:
        """The best column: one by which actions were assigned, and then the one with fewest groups.

        Args:
            rows: The log's row for each step.
            action: Each step's action.
            starts: Where episodes begin.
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
                "intervals treat those as clusters; name another column with --column cluster=NAME "
                "(columns= in Python), or give no name if the rows are independent",
                ReadingWarning,
                stacklevel=4,
            )
        return best


def _as_clusters(heading: Any, codes: Ints, action: Ints, starts: Bools) -> Clusters | None:
    """The column as clusters, if its groups hold several episodes and there is a sign of that.

    One sign is that every group got a single action. For single decisions, a heading such as
    ``clinic`` is another. An episode whose cell is empty forms a group of its own.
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
        # A column that describes the action, such as its price, has one group for some action.
        firsts = np.unique(groups, return_index=True)[1]
        is_cluster = assigned and many and not empty.any() and np.bincount(action[firsts]).min() > 1
    return Clusters(heading, groups, assigned) if is_cluster else None


def _spare(rows: TableRows) -> dict[Any, Column]:
    """Where each row is an episode, the column that seemed to name the episodes is spare too."""
    single = "episode" in rows.parts and rows.flags("terminated").all()
    return {**rows.parts.get(OTHER, {}), **(rows.parts["episode"] if single else {})}


def _may_decide(groups: Ints, actions: Ints) -> bool:
    """Whether each group has a single action, and the groups are not just names for the actions."""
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
