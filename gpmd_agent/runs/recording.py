"""Keeps the steps of the first runs of an actor, and turns them into the columns of a table."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpmd_envs.numerics.arrays import Array, Floats, Ints
from gpmd_envs.spaces.actions.masks import MASK
from gpmd_envs.spaces.batches import Values, select

# The columns that identify a step.
INDEX_COLUMNS = "policy", "run", "step"
# The columns are grouped in this order.
_SECTIONS = "observation", "action", "reward", "info"
# The address of an array within one step's data: a name from ``_SECTIONS``, and then the keys or
# positions that lead to the array.
_Path = tuple[Any, ...]


class _Piece(NamedTuple):
    """The values of one array in consecutive recorded steps, from the step numbered ``first``."""

    first: int
    values: Array


class Recording:
    """The steps of one actor's first ``runs`` runs. Steps of later runs are ignored."""

    def __init__(self, runs: int) -> None:
        self.runs = runs
        self._run_of_step: list[int] = []
        self._pieces: dict[tuple[_Path, tuple[int, ...]], list[_Piece]] = defaultdict(list)

    def add(
        self, run: int, observation: object, action: object, reward: float, info: Mapping[str, Any]
    ) -> None:
        """Add the next step of a run in an environment."""
        if run < self.runs:
            for path, value in _arrays(observation, action, reward, info):
                self._keep(path, _as_array(value)[None])
            self._run_of_step.append(run)

    def add_batch(
        self,
        runs: Ints,
        observations: Values,
        actions: Values,
        rewards: Floats,
        info: Mapping[str, Any],
    ) -> None:
        """Add the next step of each of ``runs``. A step whose run is −1 is ignored."""
        rows = np.flatnonzero((runs >= 0) & (runs < self.runs))
        if len(rows):
            for path, values in _arrays(observations, actions, rewards, info):
                self._keep(path, select(np.asarray(values), rows))
            self._run_of_step += runs[rows].tolist()

    def _keep(self, path: _Path, values: Array) -> None:
        self._pieces[path, values.shape[1:]].append(_Piece(len(self._run_of_step), values))


def columns_of(recordings: Mapping[str, Recording]) -> dict[str, Array]:
    """Join the recordings of named policies into columns, sorted by policy, run and step.

    An entry that a step lacks is NaN in a column of numbers, and empty in a column of text.
    """
    names: list[str] = []
    runs: list[int] = []
    pieces: dict[tuple[_Path, tuple[int, ...]], list[_Piece]] = defaultdict(list)
    starts = []
    for name, recording in recordings.items():
        starts.append(len(runs))
        for key, own in recording._pieces.items():
            pieces[key] += [_Piece(len(runs) + first, values) for first, values in own]
        runs += recording._run_of_step
        names += [name] * len(recording._run_of_step)
    count = len(runs)
    policies = np.searchsorted(starts, np.arange(count), side="right")
    order = np.lexsort((np.array(runs), policies))
    run = np.array(runs, np.int64)[order]
    begins = (np.diff(run, prepend=-1) != 0) | (np.diff(policies, prepend=0) != 0)
    step = np.arange(count) - np.maximum.accumulate(np.arange(count) * begins)
    columns: dict[str, Array] = dict(zip(INDEX_COLUMNS, (np.array(names), run, step), strict=True))

    # Each element of a recorded array becomes one column. The array's shape may change between
    # steps, so a column may collect its values from arrays of several shapes.
    entries: dict[_Path, list[tuple[Ints, Array]]] = defaultdict(list)
    for (path, shape), own in sorted(pieces.items(), key=lambda x: _SECTIONS.index(x[0][0][0])):
        rows = np.concatenate([np.arange(first, first + len(values)) for first, values in own])
        table = _joined([values for _, values in own])
        for index in np.ndindex(shape):
            entries[(*path, *index)].append((rows, table[(slice(None), *index)]))
    for path, parts in entries.items():
        name = _name_of(path)
        if path[0] == "info" and path[1] not in (*INDEX_COLUMNS, *_SECTIONS):
            name = name if _name_of(path[1:]) in columns else _name_of(path[1:])
        columns[name] = _filled(parts, count)[order]
    return columns


def _name_of(path: _Path) -> str:
    return str(path[0]) + "".join(f"[{step}]" for step in path[1:])


def _arrays(
    observation: object, action: object, reward: float | Floats, info: Mapping[str, Any]
) -> Iterator[tuple[_Path, object]]:
    # The mask in ``info`` describes the next state, and is no outcome of the step.
    outcomes = {key: value for key, value in info.items() if key != MASK}
    for section, value in zip(_SECTIONS, (observation, action, reward, outcomes), strict=True):
        yield from _leaves((section,), value)


def _leaves(path: _Path, value: object) -> Iterator[tuple[_Path, object]]:
    if isinstance(value, Mapping | tuple):
        for step, part in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _leaves((*path, step), part)
    elif value is not None:
        yield path, value


def _as_array(value: object) -> Array:
    """A copy of ``value`` as an array of numbers or of text. Any other object becomes its text."""
    if not isinstance(value, np.ndarray | np.generic | list | int | float):
        return np.array(str(value))
    try:
        return np.array(value)
    except ValueError:  # A list whose entries differ in shape.
        return np.array(str(value))


def _joined(arrays: Sequence[Array]) -> Array:
    if all(array.dtype.kind in "biuf" for array in arrays):
        return np.concatenate(arrays)
    return np.concatenate([array.astype(str) for array in arrays])


def _filled(parts: Sequence[tuple[Ints, Array]], count: int) -> Array:
    """Build a column of ``count`` entries from ``parts``, which are (row indices, values)."""
    rows = np.concatenate([own for own, _ in parts])
    values = _joined([own for _, own in parts])
    has_gaps = len(rows) < count and values.dtype.kind != "U"
    column = np.full(count, np.nan) if has_gaps else np.zeros(count, values.dtype)
    column[rows] = values
    return column
