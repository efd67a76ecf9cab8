"""From a graph's inputs to a network's, as ``Encoder`` and ``ColumnEncoder`` do it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from gpmd_agent.onnx_export.graph import OnnxGraph, Value, joined
from gpmd_agent.problems.columns import HUGE, SOFT_LIMIT, ColumnEncoder, Entry
from gpmd_agent.problems.encoding import Encoder
from gpmd_envs.files.values import MISSING, numbers_and_words

Path = tuple[Any, ...]
_BLANKS = sorted({y for x in MISSING for y in (x, x.upper(), x.title())} | {"NaN", "NaT"})


def parts_of(encoder: Encoder, path: Path = ()) -> Iterator[tuple[Path, Encoder]]:
    """Each array of an observation, with the keys that lead to it."""
    for name, part in encoder.parts.items():
        yield from parts_of(part, (*path, name))
    if not encoder.parts:
        yield path, encoder


def from_space(graph: OnnxGraph, encoder: Encoder) -> tuple[Value, dict[Path, Value]]:
    """The network's inputs, and the graph's own for each array of the observation."""
    pieces = []
    given = {}
    for path, part in parts_of(encoder):
        space = part.space
        if isinstance(space, spaces.Text):
            raise ValueError("an ONNX graph cannot read a Text space")
        named = bool(path) and isinstance(path[0], str)
        name = ".".join(map(str, path if named else ("observation", *path)))
        given[path] = graph.input(name, space.dtype, space.shape)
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
    return joined(pieces), given


def from_columns(
    graph: OnnxGraph, encoder: ColumnEncoder, zeros: Value
) -> tuple[Value, dict[Any, str]]:
    """The network's inputs, and each column's name in the graph. ``zeros`` are (n, 1)."""
    numbers: list[Value] = []
    categories: list[Value] = []
    names = {}
    for name, entries in encoder.columns.items():
        if name is None:  # The log has no state.
            continue
        text = any(entry.has_words for entry in entries)
        given = graph.input(
            str(name), object if text else float, [len(entries)] * (len(entries) > 1)
        )
        names[name] = given.name
        table = given.reshape(len(entries))
        for i, entry in enumerate(entries):
            cell = table.take([i])
            number, flags = (_of_text if text else _of_number)(cell, entry)
            numbers += [_scaled(number, *entry.scale)] if entry.scale and number else []
            categories += [flag.cast() for flag in flags]
    return joined([*numbers, *categories] or [zeros]), names


def column_feed(cells: Any, entries: list[Entry]) -> Any:
    """What a column's input takes, from a list of cells for each of its entries."""
    parts = []
    for part in cells:
        numbers, words = numbers_and_words(part)
        if any(entry.has_words for entry in entries):
            rest = iter(words)
            numbers = np.array(
                [repr(x) if x == x else next(rest) for x in numbers.tolist()], object
            )
        parts.append(numbers)
    return parts[0] if len(parts) == 1 else np.stack(parts, axis=1)


def _of_number(cell: Value, entry: Entry) -> tuple[Value | None, list[Value]]:
    missing = cell.equals(cell).apply("Not")
    return cell, [missing if x == "" else cell.equals(x) for x in entry.categories]


def _of_text(cell: Value, entry: Entry) -> tuple[Value | None, list[Value]]:
    """Where numbers and words are mixed, whatever is not a known word must be a number."""

    def among(texts: list[str]) -> Value:
        return cell.equals(np.array(texts)).cast().reduced("Max") > 0.0

    words = [x for x in entry.categories if isinstance(x, str) and x]
    number = None
    if entry.scale:
        number = among([*_BLANKS, *words, *entry.rare_words]).where(np.array("nan"), cell).cast()
    flags = []
    for category in entry.categories:
        if isinstance(category, str):
            flags.append(among([category] if category else _BLANKS))
        elif number:
            flags.append(number.equals(category))
        else:
            flag = {0: ["false", "False", "FALSE"], 1: ["true", "True", "TRUE"]}.get(category, [])  # type: ignore[call-overload]
            flags.append(
                among(
                    [
                        repr(category),
                        f"{category:.0f}" if category % 1 == 0 else repr(category),
                        *flag,
                    ]
                )
            )
    return number, flags


def _scaled(number: Value, knee: float, centre: float, spread: float) -> Value:
    known = number.equals(number)
    x = known.where(number, 0.0).clip(-HUGE, HUGE)
    if knee:
        size = (x / knee).apply("Abs")
        x = x.apply("Sign") * (size + (size * size + 1.0).apply("Sqrt")).apply("Log")
    x = ((x - centre) / spread).clip(-1e9, 1e9)
    soft = x / (x * x / SOFT_LIMIT**2 + 1.0).apply("Sqrt")
    return known.where(soft, 0.0).rounded_to_single()
