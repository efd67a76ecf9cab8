"""Reads tables whose cells need no text parsing: data frames, arrays, tuples and Parquet files."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpmd_envs.files.formats import damage_named, require_size
from gpmd_envs.files.header import Schema
from gpmd_envs.files.rows import Column
from gpmd_envs.numerics.arrays import Array

# The number of rows that are read at a time.
_CHUNK_ROWS = 200_000
# If a row is a plain tuple, its first cells are the required columns, and any further cells are
# these columns, in this order.
_TUPLE_ROLES = ("next_state", "terminated", "truncated")


class Store(NamedTuple):
    header: list[Any]
    # Yields chunks of the columns with the given indices.
    chunks: Callable[[list[int]], Iterator[list[Column]]]
    # The headings of the columns by which a Parquet folder is partitioned.
    partitions: Sequence[str] = ()
    categories: Sequence[Any] = ()  # The headings of columns that are declared as categories.


def store_of(source: Any, schema: Schema) -> Store:
    import narwhals as nw  # Imported here, because reading a text file does not need it.

    frame = nw.from_native(source, pass_through=True)
    if isinstance(frame, nw.DataFrame | nw.LazyFrame):
        names = getattr(getattr(source, "index", None), "names", ())
        levels = [name for name in names if name is not None and name not in source]
        if levels:
            frame = nw.from_native(source.reset_index(levels).reset_index(drop=True))
        return _frame_store(frame.collect() if isinstance(frame, nw.LazyFrame) else frame)
    columns = _as_columns(source, schema)
    header = list(columns.keys())

    def chunks(places: list[int]) -> Iterator[list[Column]]:
        picked = [columns[header[place]] for place in places]
        lengths = {header[place]: len(each) for place, each in zip(places, picked, strict=True)}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"the {schema.kind}'s columns must be equally long, got {lengths}")
        for first in range(0, len(picked[0]), _CHUNK_ROWS):
            yield [cells_of(getattr(x, "iloc", x)[first : first + _CHUNK_ROWS]) for x in picked]

    return Store(header, chunks, categories=[x for x in header if _is_category(columns[x])])


def arrays_in(path: Path) -> dict[str, Array]:
    with damage_named(path), np.load(path, allow_pickle=False) as file:
        return {name: np.atleast_1d(array) for name, array in file.items()}


def parquet_store(path: Path) -> Store:
    import narwhals as nw

    try:
        from pyarrow import Table, dataset, types, unify_schemas
    except ImportError:
        raise ValueError(
            f"{path} is a Parquet file, and reading it needs an optional dependency; run pip "
            "install 'gpmd-agent[parquet]'"
        ) from None
    with damage_named(path):
        # A Parquet folder holds several files. With Hive partitioning, the values of some columns
        # are stored in the names of subfolders, such as week=2.
        folder = dataset.dataset(path, partitioning="hive" if path.is_dir() else None)
        files = sorted(folder.get_fragments(), key=lambda file: _natural_order(file.path))
        # A column that is all null in one file has no type there.
        own = unify_schemas([x.physical_schema for x in files], promote_options="permissive")
        partitions = [each for each in folder.schema if each.name not in own.names]
        schema = reduce(type(own).append, partitions, own)
        groups = [group for file in files for group in file.row_groups]
    header = schema.names
    rows = sum(group.num_rows for group in groups)
    require_size(path, max(sum(group.total_byte_size for group in groups), rows * len(header)))

    def chunks(places: list[int]) -> Iterator[list[Column]]:
        names = [header[place] for place in places]
        with damage_named(path):
            for file in files:
                for batch in file.to_batches(schema, names, batch_size=_CHUNK_ROWS):
                    if batch.num_rows:
                        frame = nw.from_native(Table.from_batches([batch]))
                        yield [cells_of(frame.get_column(name)) for name in names]

    # Text categories are stored as dictionaries. Numeric categories are marked only in the metadata
    # that pandas adds.
    categories = [each.name for each in own if types.is_dictionary(each.type)]
    from_pandas = (own.pandas_metadata or {}).get("columns", ())
    categories += [each["name"] for each in from_pandas if each["pandas_type"] == "categorical"]
    return Store(header, chunks, [each.name for each in partitions], categories)


def _natural_order(text: str) -> list[int | str]:
    """Return a sort key that compares numbers by value, so that week=2 comes before week=10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", text))]


def _frame_store(frame: Any) -> Store:
    def chunks(places: list[int]) -> Iterator[list[Column]]:
        columns = [frame.get_column(frame.columns[place]) for place in places]
        for first in range(0, len(frame), _CHUNK_ROWS):
            yield [cells_of(column[first : first + _CHUNK_ROWS]) for column in columns]

    categories = [name for name in frame.columns if _is_category(frame.get_column(name))]
    return Store(frame.columns, chunks, categories=categories)


def _is_category(column: object) -> bool:
    """Whether pandas, polars or Arrow declares the column as categorical."""
    return str(getattr(column, "dtype", "")).lower().startswith(("categor", "enum"))


def cells_of(column: Any) -> Column:
    """Return a column as an array or a list. A library's own missing value becomes None."""
    import narwhals as nw

    series = nw.from_native(column, series_only=True, pass_through=True)
    if not isinstance(series, nw.Series):
        return column if isinstance(column, np.ndarray) else list(column)
    # In an array, a struct would lose the names of its fields, and a time its zone.
    keeps_form = series.dtype not in (nw.Struct, nw.Date) and not getattr(
        series.dtype, "time_zone", None
    )
    missing = series.is_null().to_numpy()
    if not missing.any() and keeps_form:
        return series.to_numpy()
    return [None if gone else cell for cell, gone in zip(series.to_list(), missing, strict=True)]


def _as_columns(source: Any, schema: Schema) -> Any:
    if hasattr(source, "keys"):
        return source
    if hasattr(source, "iterate_episodes"):
        return _minari_columns(source)
    if getattr(getattr(source, "dtype", None), "names", None):
        return {name: source[name] for name in source.dtype.names}
    rows = list(source) if isinstance(source, Iterable) else [source]
    if not rows:
        raise ValueError(f"the {schema.kind} has no rows")
    if isinstance(rows[0], Mapping):
        names = dict.fromkeys(name for row in rows for name in row)
        return {name: [row.get(name) for row in rows] for name in names}
    if not isinstance(rows[0], tuple | list | np.ndarray):
        raise TypeError(
            f"a {schema.kind} must be a path, a data frame, a mapping of columns or a list of "
            f"rows, got {type(source).__name__}"
        )
    width = len(rows[0])
    for number, row in enumerate(rows):
        if len(row) != width:
            raise ValueError(f"row {number} of the {schema.kind} has {len(row)} cells, not {width}")
    usual = [] if schema.by_position else list(dict.fromkeys([*schema.required, *_TUPLE_ROLES]))
    header = getattr(rows[0], "_fields", [*usual, *range(len(usual), width)])
    return dict(zip(header, zip(*rows, strict=True), strict=False))


def _minari_columns(dataset: Any) -> dict[str, list[Any]]:
    """Return a Minari dataset as columns. Its episodes have one more observation than steps."""
    columns = defaultdict[str, list[Any]](list)
    for episode in dataset.iterate_episodes():
        seen = _by_step(episode.observations)
        columns["episode"] += [int(episode.id)] * (len(seen) - 1)
        columns["observations"] += seen[:-1]
        columns["next_observations"] += seen[1:]
        for name in ("actions", "rewards", "terminations", "truncations"):
            columns[name] += _by_step(getattr(episode, name))
    return dict(columns)


def _by_step(values: Any) -> list[Any]:
    if isinstance(values, dict):
        return [dict(zip(values, row, strict=True)) for row in _by_step(tuple(values.values()))]
    if isinstance(values, tuple):
        return list(zip(*map(_by_step, values), strict=True))
    return np.asarray(values).tolist()
