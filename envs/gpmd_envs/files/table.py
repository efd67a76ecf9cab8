"""Reads any table, a chunk of rows at a time. Models, rules and logs are all read here."""

import os
import re
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any
from warnings import warn

from gpmd_envs.files.cells import decimal_mark, is_number, text_of
from gpmd_envs.files.formats import kind_of
from gpmd_envs.files.grids import Chunk, Grid, text_grid, workbook_grid
from gpmd_envs.files.header import OTHER, Places, Schema, bare_name
from gpmd_envs.files.rows import Column, TableRows
from gpmd_envs.files.stores import Store, arrays_in, parquet_store, store_of
from gpmd_envs.files.workbooks import Unreadable
from gpmd_envs.warnings import ReadingWarning

_NUMERIC = ("reward", "probability", "initial", "min", "max", "cost", "reference", "value")
_TOTAL = re.compile(r"(grand|sub)?(totale?s?|sum|summe|somme|gesamt|合計|合计|итого)")
_UNIT = re.compile(
    r"[-–—]*|[(\[].*[)\]]|(in )?([$€£¥%]|usd|eur|gbp|chf|jpy|euros?|dollars?|points?)(\W.*)?"
    r"|units?|text|id|name|label"
)


@dataclass(frozen=True)
class Reading:
    """Options for what a file may leave ambiguous. None means that the reader detects it."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"the decimal mark must be '.' or ',', got {self.decimal!r}")


def read_table(
    source: object, schema: Schema, reading: Reading
) -> Generator[TableRows, None, None]:
    """Yield chunks of rows with the columns in ``schema``. An empty table raises an error."""
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    kind = kind_of(path) if path else None
    name = name_of(source, schema.kind)
    if reading.sheet is not None and kind != "workbook":
        raise ValueError(f"{name} is not a workbook, so it has no sheet {reading.sheet!r}")
    with ExitStack() as stack:
        if path is None:
            chunks = _stored(store_of(source, schema), name, schema, reading)
        elif kind == "arrays":
            chunks = _stored(store_of(arrays_in(path), schema), name, schema, reading)
        elif kind == "parquet":
            chunks = _stored(parquet_store(path), name, schema, reading)
        elif kind == "workbook":
            chunks = _typed(workbook_grid(path, schema, reading.sheet), schema, reading)
        else:
            grid = stack.enter_context(text_grid(path, schema, reading.encoding))
            chunks = _typed(grid, schema, reading)
        first = next(chunks, None)
        if first is None:
            raise ValueError(f"{name} has a header but no rows")
        yield first
        yield from chunks


def name_of(source: object, kind: str) -> str:
    return str(source) if isinstance(source, str | os.PathLike) else f"the {kind}"


def _stored(store: Store, name: str, schema: Schema, reading: Reading) -> Iterator[TableRows]:
    missing = schema.missing(store.header)
    if missing:
        raise ValueError(
            f"{name} lacks the column(s) {', '.join(missing)}; it has {store.header}"
            f"{schema.hint(store.header)}"
        )
    places = schema.places(store.header, name, strict=False)
    first = 0
    used = sorted(set(chain.from_iterable(places.values())))
    for columns in store.chunks(used):
        lines = range(first, first + len(columns[0]))
        first = lines.stop
        parts = _parts(places, store.header, dict(zip(used, columns, strict=True)))
        whole = list(zip(store.header, columns, strict=True)) if schema.keeps_others else ()
        where = f"row {{}} of {name}"
        decimal = reading.decimal or "."
        yield TableRows(
            where, lines, parts, decimal, False, whole, store.categories, store.partitions
        )


def _typed(grid: Grid, schema: Schema, reading: Reading) -> Iterator[TableRows]:
    places = schema.places(grid.header, f"{grid.name}, line {grid.line or 1}", strict=True)
    decimal = reading.decimal
    for lines, rows in _without_margins(grid, places):
        cells = list(zip(*rows, strict=True))
        parts = _parts(places, grid.header, cells)
        used = [x for role, columns in parts.items() if role != OTHER for x in columns.values()]
        if grid.faulty:
            for cell in chain(grid.header, *used):
                if isinstance(cell, Unreadable):
                    raise ValueError(f"{grid.name}: {cell}")
        if decimal is None:
            numeric = (x for role in _NUMERIC for x in parts.get(role, {}).values())
            decimal = decimal_mark(set(chain.from_iterable(numeric))) or grid.decimal
            decimal = decimal or decimal_mark(filter(is_number, set(chain.from_iterable(used))))
        whole = list(zip(grid.header, cells, strict=True)) if schema.keeps_others else ()
        yield TableRows(f"{grid.name}, line {{}}", lines, parts, decimal, True, whole)


def _parts(
    places: Places, header: list[Any], columns: Mapping[int, Column] | Sequence[Column]
) -> dict[str, dict[Any, Column]]:
    return {role: {header[i]: columns[i] for i in found} for role, found in places.items()}


def _without_margins(grid: Grid, places: Places) -> Iterator[Chunk]:
    """Yield the grid's chunks without a row of units at the top, or rows of totals at the end."""
    labelled = places.get("state", []) + places.get("action", [])
    numeric = [place for role in _NUMERIC for place in places.get(role, ())]

    def is_units(row: list[str]) -> bool:
        if any(is_number(row[i]) or row[i] in ("nan", "inf") for i in numeric):
            return False
        worded = [row[i] for i in numeric if row[i]]
        named = len(worded) > 1 or any(_UNIT.fullmatch(cell) for cell in worded if cell != "-")
        return named or all(_UNIT.fullmatch(row[i]) for i in labelled)

    def is_totals(row: list[str]) -> bool:
        blank = [not row[i].strip("-") for i in labelled]
        named = any(_TOTAL.fullmatch(bare_name(cell)) for cell in row)
        merged = grid.merged and len(labelled) > 1 and len({row[i] for i in labelled}) == 1
        return (merged or any(blank)) if named else all(blank) and not row[0]

    def drop(chunk: Chunk, place: int, test: Callable[[list[str]], bool], what: str) -> bool:
        lines, rows = chunk
        found = bool(rows) and test([text_of(cell).strip().lower() for cell in rows[place]])
        if found:
            warn(
                f"{grid.name}, line {lines.pop(place)}: dropped a row of {what}",
                ReadingWarning,
                stacklevel=5,
            )
            del rows[place]
        return found

    held = next(grid.chunks, ([], []))
    drop(held, 0, is_units, "units")
    for chunk in grid.chunks:
        yield from [held] * bool(held[0])
        held = chunk
    while drop(held, -1, is_totals, "totals"):
        pass
    yield from [held] * bool(held[0])
