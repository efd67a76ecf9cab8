"""Reads a log's states or actions, which may have several columns, and bins numeric columns."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from warnings import warn

import numpy as np

from gpmd_agent.readers.bins import bin_names, edges_for
from gpmd_agent.readers.gathering import Gatherer
from gpmd_agent.readers.states import Coded, States
from gpmd_agent.readers.values import INFINITIES, is_numeric, leaves
from gpmd_envs.files.canonical import as_label
from gpmd_envs.files.cells import is_number, text_of
from gpmd_envs.files.coding import look_alikes, pairs_in_words
from gpmd_envs.files.header import bare_name
from gpmd_envs.files.rows import Column, TableRows
from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.warnings import DataWarning, ReadingWarning

# If the number of distinct values in a numeric column is at least this share of the rows, the
# column counts as a continuous measurement.
_MOSTLY = 0.8
# A log needs at least this many rows before a column can count as a continuous measurement.
_FEWEST = 30


class Layout(NamedTuple):
    """The components of a log's states or actions.

    ``names`` has the name of each component, which is usually a column's heading. ``edges`` has
    each component's bin edges, or None for a component that is not binned.
    """

    names: list[Any]
    edges: list[list[float] | None]


class Features:
    """Collects a log's state columns or action columns, and numbers the distinct states or actions.

    ``roles`` is either ("state", "next_state") or ("action",). States and next states are numbered
    together, so that a state has the same index in both roles.

    Attributes:
        empty_cell: An error that names the first empty cell in a state, or None. It is stored for
            callers that cannot accept empty cells.
        binned_range: The smallest and the largest value of the last binned column, or None if no
            column is binned.
    """

    def __init__(
        self, roles: Sequence[str], rows: TableRows, bins: Mapping[str, int | list[float]]
    ) -> None:
        self.roles = [role for role in roles if role in rows.parts]
        self.headings = list(rows.parts[roles[0]])
        if any(len(rows.parts[role]) != len(self.headings) for role in self.roles):
            raise ValueError(
                f"next_state needs as many columns as state, whose columns are {self.headings}"
            )
        self.bins = [bins.get(bare_name(x), bins.get(roles[0])) for x in self.headings]
        self.empty_cell: ValueError | None = None
        self.binned_range: tuple[float, float] | None = None
        self._categories = [x for x in self.headings if x in rows.categories]
        self._gatherers = [Gatherer(len(self.roles)) for _ in self.headings]
        self._pieces: list[list[list[Floats]]] = [[[] for _ in self.roles] for _ in self.headings]
        self._optional: list[Bools] = []

    def add(self, rows: TableRows, optional: Bools) -> None:
        """Add a chunk of rows. The next state may be empty in the rows that ``optional`` marks."""
        self._decimal = rows.decimal
        self._optional += [optional] * (len(self.roles) - 1)
        for r, role in enumerate(self.roles):
            for i, (heading, column) in enumerate(rows.parts[role].items()):
                name = heading if len(self.headings) > 1 else role
                spare = optional & bool(r)
                # Offline RL libraries have plural headings, such as "actions", and store discrete
                # values as (n, 1) arrays.
                if str(heading).endswith("s") and getattr(column, "shape", ())[1:] == (1,):
                    column = column[:, 0]
                if self.bins[i] is not None:
                    self._pieces[i][r].append(_measured(rows, heading, column, spare, role))
                    continue
                empty = self._gatherers[i].add(r, rows, column) & ~spare
                if empty.any():
                    error = rows.error(empty.argmax(), f"{name} is empty")
                    if role == "action":
                        raise error
                    self.empty_cell = self.empty_cell or error

    def finish(self, order: Ints | slice) -> tuple[States, list[Ints], Layout]:
        """Return the distinct states or actions, each row's index into them, and their ``Layout``.

        There is one array of indices for each of ``roles``, such as state and next state. ``order``
        sorts the rows of the index arrays.
        """
        entries = []
        layout = Layout([], [])
        for heading, wanted in zip(self.headings, self.bins, strict=True):
            gatherer = self._gatherers.pop(0)
            pieces = self._pieces.pop(0)
            if wanted is None:
                entries.append(gatherer.finish(order))
                if isinstance(entries[-1][0], list) and heading not in self._categories:
                    self._check_spelling(heading, entries[-1][0])
                layout.names.append(heading)
                layout.edges.append(None)
                continue
            columns = [np.concatenate(each)[order] for each in pieces]
            width = columns[0].shape[1]
            for k in range(width):
                values = [column[:, min(k, column.shape[1] - 1)] for column in columns]
                layout.names.append(heading if width == 1 else f"{heading}[{k}]")
                edges = edges_for(values[0], wanted)
                layout.edges.append(edges)
                self.binned_range = float(values[0].min()), float(values[0].max())
                entries.append(self._binned(values, edges))
        absent = _absent(entries, np.concatenate(self._optional)[order]) if self._optional else None
        coded, places = _combined(entries, absent)
        by_name = dict(zip(layout.names, coded, strict=True))
        return States(by_name, self._decimal, self._categories), places, layout

    def _check_spelling(self, heading: Hashable, labels: list[Any]) -> None:
        """Report labels that look alike: with a warning for states, and an error for actions.

        Two spellings of a state only divide that state's data in two. Two spellings of an action
        would become two actions, between which the policy would choose. Actions of a single letter,
        such as ``a`` and ``A``, only get the warning, since they usually differ in case on purpose.
        """
        pairs = look_alikes(labels)
        if not pairs:
            return
        found = (
            f"the column {heading!r} has labels that look alike: {pairs_in_words(labels, pairs)}"
        )
        if self.roles[0] == "action" and any(len(labels[j]) > 1 for _, j in pairs):
            raise ValueError(f"{found}. Spell them alike, or rename one if they are different")
        warn(f"{found}. They are kept apart", ReadingWarning, stacklevel=5)

    def _binned(self, columns: list[Floats], edges: list[float]) -> tuple[list[Any], list[Ints]]:
        """Return the labels of the bins in use, and each column as indices into these labels.

        A bin of states is labelled with its range. A bin of actions is labelled with its median,
        because the label must be an action that a policy can take.
        """
        codes = [np.where(np.isnan(x), -1, np.searchsorted(edges, x, "right")) for x in columns]
        used, places = _renumbered(codes)
        if self.roles[0] == "action":
            return [
                float(np.quantile(columns[0][codes[0] == b], 0.5, method="lower")) for b in used
            ], places
        names = bin_names(edges)
        return [names[b] for b in used], places


def warn_of_measurements(role: str, labels: States, rows: int) -> None:
    """Warn of numeric columns whose values hardly repeat, as tabular methods need repeats."""
    for heading, (cells, _) in labels.columns.items():
        first = (x for cell in cells[:99] for x in leaves(as_label(cell)) if x is not None)
        if rows >= _FEWEST and len(cells) >= _MOSTLY * rows and all(map(is_number, first)):
            warn(
                f"the {role} column {heading!r} has {len(cells):,} different numbers in {rows:,} "
                f"rows, so next to nothing can be learned of each; group them with "
                f"--bins {heading}=5, or bins={{{heading!r}: 5}}",
                DataWarning,
                stacklevel=4,
            )


def _measured(rows: TableRows, heading: str, column: Column, optional: Bools, role: str) -> Floats:
    """Return a column as numbers of shape (rows, vector length), with NaN for an empty cell.

    Only the ``optional`` rows may be empty. States may be infinite, but actions may not.
    """
    shape = next((np.shape(cell) for cell in column if np.ndim(cell)), ()) if not rows.typed else ()
    if not shape:
        values = _numbers_or_infinities(rows, heading, column)[:, None]
    elif isinstance(column, np.ndarray) and column.ndim > 1:
        values = column.reshape(len(column), -1).astype(float)
    else:
        values = np.array([np.broadcast_to(np.array(x, float), shape).ravel() for x in column])
    bad = (np.isnan(values) | (np.isinf(values) & (role == "action"))).any(axis=1) & ~optional
    if bad.any():
        raise rows.error(bad.argmax(), f"{heading} is empty or not finite")
    return values


def _numbers_or_infinities(rows: TableRows, heading: str, column: Column) -> Floats:
    with suppress(ValueError):
        return rows.as_numbers(heading, column, np.nan)
    infinities = np.array([INFINITIES.get(text_of(cell).strip().lower(), 0.0) for cell in column])
    finite = ["0" if infinite else cell for cell, infinite in zip(column, infinities, strict=True)]
    return rows.as_numbers(heading, finite, np.nan) + infinities


def _renumbered(columns: list[Ints]) -> tuple[Ints, list[Ints]]:
    """Return the sorted distinct codes in ``columns``, and the columns as indices into those codes.

    The code −1, which marks an empty cell, stays −1.
    """
    used = np.unique(np.concatenate([np.unique(column) for column in columns]))
    used = used[used >= 0]
    return used, [np.where(x < 0, -1, used.searchsorted(x)).astype(np.int32) for x in columns]


def _absent(entries: list[tuple[Column, list[Ints]]], optional: Bools) -> Bools:
    """Return a mask of the ``optional`` rows that have no next state.

    A next state is absent if all its cells are empty, or if it has an empty cell in a column
    that is never empty for the current state. ``entries`` has one item for each state column: its
    distinct cells, and the indices into them of the states and of the next states.
    """
    lacking = [following < 0 for _, (state, following) in entries if state.min() >= 0]
    blank = np.all([following < 0 for _, (_, following) in entries], axis=0)
    return optional & (blank | np.any(lacking, axis=0))


def _combined(
    entries: list[tuple[Column, list[Ints]]], absent: Bools | None
) -> tuple[list[Coded], list[Ints]]:
    """Number the distinct combinations of the columns' values that occur in the log.

    Returns the combinations, with one ``Coded`` for each column, and each row's combination index.
    There is one array of indices for the states and another for any next states, or a single array
    for the actions. The index is −1 where the next state is ``absent``.
    """
    roles = len(entries[0][1])
    cells, first = entries[0]
    if (
        len(entries) == 1
        and first[0].min() >= 0
        and (absent is None or (absent == (first[1] < 0)).all())
    ):
        return [Coded(cells, np.arange(len(cells)))], first
    kept = slice(None) if absent is None else np.append(np.ones_like(absent), ~absent)
    keys: Any = 0
    size = 1
    columns = []
    while entries:
        cells, codes = entries.pop(0)
        joined = np.concatenate(codes)[kept]
        if joined.min() < 0:  # Empty cells become one more value, after the column's other values.
            cells = _with_empty(cells)
            joined[joined < 0] = len(cells) - 1
        if size * len(cells) >= 2**62:
            used, keys = np.unique(keys, return_inverse=True)
            size = len(used)
        keys = keys * len(cells) + joined.astype(np.int64)
        size = size * len(cells)
        columns.append(Coded(cells, joined))
    _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
    places = np.full(roles * len(first[0]), -1, np.int32)
    places[kept] = inverse
    return [x._replace(codes=x.codes[firsts]) for x in columns], np.split(places, roles)


def _with_empty(cells: Column) -> Column:
    if is_numeric(cells):
        return np.append(cells, np.full((1, *cells.shape[1:]), np.nan), axis=0)
    return [*cells, None]
