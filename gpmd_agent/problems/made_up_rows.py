"""Synthetic rows, drawn from an encoder's categories and scales, to use in place of a log's."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from gpmd_agent.problems.columns import ColumnEncoder, Entry
from gpmd_agent.readers.states import Columns
from gpmd_agent.readers.values import LABELS, NUMBERS
from gpmd_envs.files.canonical import Record, as_label

# The share of the synthetic cells that are left missing.
_MISSING = 0.05
# In a column that mixes numbers and categories, this share of the synthetic cells get a category.
_CATEGORIES = 0.1


def made_up_rows(
    encoder: ColumnEncoder, kinds: Sequence[str], count: int, shapes: Sequence[Any] | None = None
) -> Columns:
    """Return ``count`` synthetic rows, by column. Every call gives the same rows.

    Args:
        encoder: The encoder with the categories and the scales of the columns.
        kinds: The type of each column: ``NUMBERS``, ``LABELS`` or a date format.
        count: The number of rows.
        shapes: For each column, the nesting of its cells, as ``shape_of`` returns it. By default
            every vector is flat.
    """
    rng = np.random.default_rng(0)
    columns = {}
    for i, (name, entries) in enumerate(encoder.columns.items()):
        flat = (None,) * len(entries) if len(entries) > 1 else None
        shape = flat if shapes is None or shapes[i] is None else shapes[i]
        parts = [_cells(entry, kinds[i], count, rng) for entry in entries]
        columns[name] = [_filled(shape, iter(row)) for row in zip(*parts, strict=True)]
    return columns


def shape_of(cell: object) -> Any:
    """Return the nesting of a cell: the same tuples and records, with None for each value.

    For a cell that holds a single value, the result is None.
    """
    label = as_label(cell)
    if isinstance(label, Record):
        return Record((name, shape_of(part)) for name, part in label)
    return tuple(map(shape_of, label)) if isinstance(label, tuple) else None


def _filled(shape: Any, values: Iterator[Any]) -> Any:
    if isinstance(shape, Record):
        return Record([(name, _filled(part, values)) for name, part in shape])
    return next(values) if shape is None else tuple(_filled(part, values) for part in shape)


def _cells(entry: Entry, kind: str, count: int, rng: np.random.Generator) -> list[Any]:
    cells = np.full(count, None, object)
    if entry.categories:
        categories = np.array([None if x == "" else x for x in entry.categories], object)
        cells = rng.permutation(np.resize(categories, count))
    if entry.scale:
        knee, centre, spread = entry.scale
        numbers = centre + spread * rng.normal(size=count)
        measured = rng.random(count) >= _CATEGORIES * bool(entry.categories)
        cells[measured] = (knee * np.sinh(numbers) if knee else numbers)[measured]
    cells[rng.random(count) < _MISSING] = None
    if kind in (NUMBERS, LABELS):
        return cells.tolist()
    return [x if x is None else _date(x) for x in cells]


def _date(seconds: float) -> datetime:
    epoch = datetime(1970, 1, 1)
    first, last = ((x - epoch).total_seconds() for x in (datetime(1, 1, 2), datetime(9999, 1, 1)))
    return epoch + timedelta(seconds=min(max(seconds, first), last))
