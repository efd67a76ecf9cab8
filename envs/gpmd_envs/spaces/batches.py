"""Batches of observations or actions.

A batch of values is laid out as Gymnasium's vector environments do it: an array with a row for
each value, or for a ``Tuple`` or ``Dict`` space a tuple or dict of such arrays.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.numerics.compiled import kernel

# A batch of observations or actions: an array with a row for each value, or for a ``Tuple`` or
# ``Dict`` space, a tuple or dict of such arrays.
Values = Any


def each_array(function: Callable[..., Any], *batches: Values) -> Values:
    """Apply ``function`` to the corresponding arrays of ``batches``, and keep their layout."""
    first = batches[0]
    if isinstance(first, dict):
        return {name: each_array(function, *(each[name] for each in batches)) for name in first}
    if isinstance(first, tuple):
        return tuple(each_array(function, *parts) for parts in zip(*batches, strict=True))
    return None if first is None else function(*batches)


def select(batch: Values, rows: Any) -> Values:
    if isinstance(batch, np.ndarray):
        # compress and take are several times as fast as indexing with an array.
        if isinstance(rows, np.ndarray) and batch.ndim > 1:
            return batch.compress(rows, axis=0) if rows.dtype == bool else batch.take(rows, axis=0)
        return batch[rows]
    return batch and each_array(lambda array: select(array, rows), batch)


def concatenate(batches: Sequence[Values]) -> Values:
    return batches[0] if len(batches) == 1 else each_array(lambda *x: np.concatenate(x), *batches)


def size_of(batch: Values) -> int:
    while isinstance(batch, dict | tuple):
        batch = next(iter(batch.values() if isinstance(batch, dict) else batch))
    return len(batch)


def batch_of(values: Sequence[Any]) -> Values:
    """Stack ``values`` into a batch, whose layout follows the first value instead of a space."""
    first = values[0]
    if hasattr(first, "keys"):
        return {name: batch_of([value[name] for value in values]) for name in first.keys()}  # noqa: SIM118
    if isinstance(first, tuple):
        return tuple(batch_of(parts) for parts in zip(*values, strict=True))
    return np.array(values)


class Rows(Sequence[Any]):
    """The values in a batch, each as an environment would give it."""

    def __init__(self, batch: object) -> None:
        self.batch = batch

    def __len__(self) -> int:
        return size_of(self.batch)

    def __getitem__(self, row: Any) -> Any:
        return each_array(lambda x: x[row].copy() if x.ndim > 1 else x.item(row), self.batch)

    def __iter__(self) -> Iterator[Any]:
        batch = self.batch
        if isinstance(batch, np.ndarray):
            return iter(batch.copy() if batch.ndim > 1 else batch.tolist())
        return map(self.__getitem__, range(len(self)))


def listed(batch: Values) -> Sequence[Any]:
    """Return the values in a batch as a sequence. An array or a list is returned without a copy."""
    return batch if isinstance(batch, np.ndarray | list) else list(Rows(batch))  # type: ignore[return-value]


@kernel
def drawn(policy: Floats, rows: Ints, uniforms: Floats) -> Ints:
    """Draw an action from each distribution ``policy[rows[i]]``, never one of probability 0."""
    actions = np.empty(len(rows), np.int64)
    for i in range(len(rows)):
        left = uniforms[i]
        action = 0
        for a in range(policy.shape[1]):
            chance = policy[rows[i], a]
            action = a if (chance > 0) & (left >= 0) else action
            left -= chance
        actions[i] = action
    return actions


def distinct_rows(*batches: Values) -> tuple[Ints, Ints]:
    """Find the distinct rows of ``batches``. Two rows are equal if they agree in every batch.

    Returns the index of each distinct row's first occurrence, and each row's position among the
    distinct rows.
    """
    arrays: list[Any] = []
    if not size_of(batches):
        return (np.zeros(0, np.int64),) * 2
    each_array(
        lambda array: arrays.append(np.ascontiguousarray(array).reshape(len(array), -1)), batches
    )
    bits = [x.view(f"i{x.itemsize}") if x.dtype.kind == "f" else x for x in arrays]
    return _distinct(np.hstack(bits, dtype=np.int64, casting="unsafe"))


@kernel
def _distinct(table: Ints) -> tuple[Ints, Ints]:
    """Compute ``distinct_rows`` for an integer table, using a hash table with linear probing."""
    n, width = table.shape
    count = 0
    bits = int(np.log2(n)) + 2
    slots = np.full(1 << bits, -1)
    firsts = np.empty(n, np.int64)
    places = np.empty(n, np.int64)
    for i in range(n):
        code = np.uint64(0)
        for j in range(width):
            code = ((code ^ (code >> np.uint64(29))) + np.uint64(table[i, j])) * np.uint64(
                0x9E3779B97F4A7C15
            )
        slot = np.int64(code >> np.uint64(64 - bits))
        while slots[slot] >= 0:
            other = firsts[slots[slot]]
            same = True
            for j in range(width):
                same &= table[i, j] == table[other, j]
            if same:
                break
            slot = (slot + 1) % len(slots)
        else:
            slots[slot] = count
            firsts[count] = i
            count = count + 1
        places[i] = slots[slot]
    return firsts[:count], places
