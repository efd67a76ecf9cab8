"""A log's states or actions, which may be spread over columns, some of them binned."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from warnings import warn

import numpy as np

from gpmd_envs.files.bins import bin_names, edges_for
from gpmd_envs.files.cells import is_number
from gpmd_envs.files.coding import Labels, warn_of_near_duplicates
from gpmd_envs.files.header import bare_name
from gpmd_envs.files.rows import Column, Rows
from gpmd_envs.numerics.arrays import Bools, Floats, Ints

_MOSTLY, _FEWEST = 0.8, 30  # Of the rows are distinct, of at least so many: a measurement.


class Layout(NamedTuple):
    """How raw values become a label: each entry's name, and its edges if it is binned."""

    names: list[Any]
    edges: list[list[float] | None]


class Features:
    """Gathers the columns of ``roles``, which share their labels: a state and a next state."""

    def __init__(self, roles: Sequence[str], rows: Rows, bins: Mapping[str, Any]) -> None:
        self.roles = [role for role in roles if role in rows.parts]
        self.headings = list(rows.parts[roles[0]])
        if any(len(rows.parts[role]) != len(self.headings) for role in self.roles):
            raise ValueError(
                f"next_state needs as many columns as state, which has {self.headings}"
            )
        self.bins = [bins.get(bare_name(x), bins.get(roles[0])) for x in self.headings]
        self._labels = [Labels() for _ in self.headings]
        self._pieces: list[list[list[Any]]] = [[[] for _ in self.roles] for _ in self.headings]

    def add(self, rows: Rows, optional: Bools) -> None:
        """Only the second role may be empty, and only in the ``optional`` rows."""
        for r, role in enumerate(self.roles):
            for i, (heading, column) in enumerate(rows.parts[role].items()):
                name, spare = heading if len(self.headings) > 1 else role, optional & bool(r)
                if str(heading).endswith("s") and getattr(column, "shape", ())[1:] == (1,):
                    column = column[:, 0]  # How libraries of offline RL keep a discrete value.
                if self.bins[i] is None:
                    piece: Any = rows.as_codes(name, column, self._labels[i], spare)
                else:
                    piece = _measured(rows, heading, column, spare)
                self._pieces[i][r].append(piece)

    def finish(self, order: Any) -> tuple[list[Any], list[Ints], Layout]:
        """The labels, each role's places among them with the rows in ``order``, and the layout."""
        entries, layout = [], Layout([], [])
        for heading, wanted, labels in zip(self.headings, self.bins, self._labels, strict=True):
            columns = [_joined(pieces)[order] for pieces in self._pieces.pop(0)]
            if wanted is None:
                entries.append(labels.finish(*columns))
                self._look_at(heading, entries[-1][0], len(columns[0]))
                layout.names.append(heading)
                layout.edges.append(None)
                continue
            for k in range(width := columns[0].shape[1]):
                values = [column[:, min(k, column.shape[1] - 1)] for column in columns]
                layout.names.append(heading if width == 1 else f"{heading}[{k}]")
                layout.edges.append(edges := edges_for(values[0], wanted))
                entries.append(self._binned(values, edges))
        return *(entries[0] if len(entries) == 1 else _combined(entries)), layout

    def _binned(self, columns: list[Floats], edges: list[float]) -> tuple[list[Any], list[Ints]]:
        """A state's bin is named for its range. An action's is its median, which can be taken."""
        codes = [np.where(np.isnan(x), -1, np.searchsorted(edges, x, "right")) for x in columns]
        used, places = _renumbered(codes)
        if self.roles[0] == "action":
            return [
                float(np.quantile(columns[0][codes[0] == b], 0.5, method="lower")) for b in used
            ], places
        names = bin_names(edges)
        return [names[b] for b in used], places

    def _look_at(self, heading: Any, labels: list[Any], rows: int) -> None:
        warn_of_near_duplicates(labels)
        if rows >= _FEWEST and len(labels) >= _MOSTLY * rows:
            entries = (x for each in labels[:99] for x in (each if type(each) is tuple else [each]))
            if all(map(is_number, entries)):
                warn(
                    f"the {self.roles[0]} column {heading!r} has {len(labels):,} different numbers "
                    f"in {rows:,} rows, so next to nothing can be learned of each; group them with "
                    f"--bins {heading}=5, or bins={{{heading!r}: 5}}",
                    stacklevel=5,
                )


def _measured(rows: Rows, heading: Any, column: Column, optional: Bools) -> Floats:
    """(rows, entries), with NaN in a cell that is empty."""
    shape = next((np.shape(cell) for cell in column if np.ndim(cell)), ()) if not rows.typed else ()
    if not shape:
        values = rows.as_numbers(heading, column, np.nan)[:, None]
    elif isinstance(column, np.ndarray) and column.ndim > 1:
        values = column.reshape(len(column), -1).astype(float)
    else:
        values = np.array([np.broadcast_to(np.array(x, float), shape).ravel() for x in column])
    if (bad := ~np.isfinite(values).all(axis=1) & ~optional).any():
        raise rows.error(bad.argmax(), f"{heading} is empty or not finite")
    return values


def _joined(pieces: list[Any]) -> Any:
    whole = np.concatenate(pieces)
    pieces.clear()
    return whole


def _renumbered(columns: list[Ints]) -> tuple[Ints, list[Ints]]:
    """The codes in use, in rising order, and the columns as places among them. −1 stays."""
    used = np.unique(np.concatenate([np.unique(column) for column in columns]))
    used = used[used >= 0]
    return used, [np.where(x < 0, -1, used.searchsorted(x)).astype(np.int32) for x in columns]


def _combined(entries: list[tuple[list[Any], list[Ints]]]) -> tuple[list[Any], list[Ints]]:
    """A tuple for each combination that occurs."""
    labels: list[Any] = [(each,) for each in entries[0][0]]
    columns = entries[0][1]
    for names, codes in entries[1:]:
        pairs = zip(columns, codes, strict=True)
        used, columns = _renumbered(
            [np.where((x < 0) | (y < 0), -1, x.astype(np.int64) * len(names) + y) for x, y in pairs]
        )
        labels = [(*labels[i // len(names)], names[i % len(names)]) for i in used.tolist()]
    return labels, columns
