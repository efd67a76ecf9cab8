"""Encodes a graph's inputs for the network, as ``Encoder`` and ``ColumnEncoder`` do in Python."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from gpmd_agent.onnx_export.graph import OnnxGraph, Value, joined
from gpmd_agent.onnx_export.text import read_text
from gpmd_agent.problems.columns import HUGE, SOFT_LIMIT, ColumnEncoder, Entry
from gpmd_agent.problems.encoding import Encoder
from gpmd_agent.readers.values import LABELS, NUMBERS, as_seen, entries_of, numbers_and_words
from gpmd_envs.files.cells import text_of
from gpmd_envs.files.rows import Column
from gpmd_envs.numerics.arrays import Array
from gpmd_envs.play.windows import as_batch

Path = tuple[Any, ...]
# The descriptions of a column's input, which are stored in the graph's metadata.
_TEXT = 'as text, with "" for a missing cell.'
_DATES = "as seconds since 1970, with NaN for a missing cell."
_MEANINGS = dict.fromkeys((NUMBERS, LABELS), "as numbers: 1 for true, and NaN for a missing cell.")


def parts_of(encoder: Encoder, path: Path = ()) -> Iterator[tuple[Path, Encoder]]:
    """Yield the path to each array of an observation, together with that array's encoder.

    A path is the tuple of ``Dict`` keys and ``Tuple`` positions that lead to the array.
    """
    for name, part in encoder.parts.items():
        yield from parts_of(part, (*path, name))
    if not encoder.parts:
        yield path, encoder


def from_space(graph: OnnxGraph, encoder: Encoder) -> tuple[Value, dict[Path, Value]]:
    """Add an input to the graph for each array of the observation.

    Returns:
        The encoded inputs of the network, and the graph's new inputs keyed by their paths.
    """
    pieces = []
    given = {}
    for path, part in parts_of(encoder):
        space = part.space
        if isinstance(space, spaces.Text):
            raise ValueError(
                "an ONNX graph cannot read a Text space; encode the text as numbers in the "
                "observation, or use the saved agent"
            )
        named = bool(path) and isinstance(path[0], str)
        name = ".".join(map(str, path if named else ("observation", *path)))
        given[path] = graph.input(name, space.dtype, space.shape, f"A value of {space}.")
        flat = given[path].cast().reshape(int(np.prod(space.shape)))
        if part.sizes is None:
            pieces.append(flat)
            continue
        digits = flat - np.ravel(space.start).astype(float)
        pieces += [digits] * bool(part.numbers)
        if part.sizes.any():
            entries = np.arange(len(part.sizes)).repeat(part.sizes)
            values = np.concatenate([np.arange(size, dtype=float) for size in part.sizes])
            pieces.append(digits.take(entries).equals(values).cast())
    inputs = joined(pieces)
    if encoder.differences.size:
        later, earlier = encoder.differences
        changes = inputs.take(later) - inputs.take(earlier)
        single = (
            encoder.uncoded(as_batch(encoder.space, encoder.space.sample())).dtype == np.float32
        )
        inputs = joined([inputs, changes.rounded_to_single() if single else changes])
    columns, centres, widths = encoder.codes
    if len(columns):
        distances = (inputs.take(columns) - centres).apply("Abs") / widths
        inputs = joined([inputs, (1.0 - distances).maximum(0.0)])
    return inputs, given


def from_columns(
    graph: OnnxGraph, encoder: ColumnEncoder, kinds: Sequence[str]
) -> tuple[Value | None, dict[Any, str]]:
    """Add an input to the graph for each column of the log.

    Returns:
        The encoded inputs of the network, and the name of each column's input in the graph. The
        encoded inputs are None if no column yields a number or a category.
    """
    numbers: list[Value] = []
    categories: list[Value] = []
    names = {}
    for (name, entries), kind in zip(encoder.columns.items(), kinds, strict=True):
        if name is None:  # The log has no state columns.
            continue
        text = any(entry.has_words for entry in entries)
        shape = [len(entries)] * (len(entries) > 1)
        meaning = f"The column {name!r}, {_TEXT if text else _MEANINGS.get(kind, _DATES)}"
        given = graph.input(str(name), object if text else float, shape, meaning)
        names[name] = given.name
        table = given.reshape(len(entries))
        for i, entry in enumerate(entries):
            cell = table.take([i])
            number, flags = (read_text if text else _of_number)(cell, entry)
            numbers += [_scaled(number, *entry.scale)] if entry.scale and number else []
            categories += [flag.cast() for flag in flags]
    return joined([*numbers, *categories]) if numbers or categories else None, names


def column_feed(cells: Column, kind: str, entries: list[Entry]) -> Array:
    """Convert raw ``cells`` to what the column's graph input takes: unchanged text, or numbers."""
    if any(entry.has_words for entry in entries):
        parts = [np.array(list(map(text_of, part)), object) for part in entries_of(cells)]
    else:
        parts = [numbers_and_words(part)[0] for part in entries_of(as_seen(cells, kind))]
    return parts[0] if len(parts) == 1 else np.stack(parts, axis=1)


def _of_number(cell: Value, entry: Entry) -> tuple[Value | None, list[Value]]:
    missing = cell.equals(cell).apply("Not")
    return cell, [missing if x == "" else cell.equals(x) for x in entry.categories]


def _scaled(number: Value, knee: float, centre: float, spread: float) -> Value:
    known = number.equals(number)
    x = known.where(number, 0.0).clip(-HUGE, HUGE)
    if knee:
        size = (x / knee).apply("Abs")
        x = x.apply("Sign") * (size + (size * size + 1.0).apply("Sqrt")).apply("Log")
    x = ((x - centre) / spread).clip(-1e9, 1e9)
    soft = x / (x * x / SOFT_LIMIT**2 + 1.0).apply("Sqrt")
    return known.where(soft, 0.0).rounded_to_single()
