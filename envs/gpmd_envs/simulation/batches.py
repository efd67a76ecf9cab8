"""Batches of states, and what steps them.

A batch of values is laid out as Gymnasium's vector environments do it: an array with a row for
each value, or for a ``Tuple`` or ``Dict`` space a tuple or dict of such arrays.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.numerics.compiled import kernel

# A batch of observations or actions, in the layout above. Its type depends on the user's space.
Values = Any


def each_array(function: Callable[..., Any], *batches: Any) -> Any:
    """``function`` of the corresponding arrays of ``batches``, in their layout."""
    first = batches[0]
    if isinstance(first, dict):
        return {name: each_array(function, *(each[name] for each in batches)) for name in first}
    if isinstance(first, tuple):
        return tuple(each_array(function, *parts) for parts in zip(*batches, strict=True))
    return None if first is None else function(*batches)


def select(batch: Any, rows: Any) -> Any:
    if isinstance(batch, np.ndarray):
        if isinstance(rows, np.ndarray) and batch.ndim > 1:  # These are several times as fast.
            return batch.compress(rows, axis=0) if rows.dtype == bool else batch.take(rows, axis=0)
        return batch[rows]
    return batch and each_array(lambda array: select(array, rows), batch)


def concatenate(batches: Sequence[Any]) -> Any:
    return batches[0] if len(batches) == 1 else each_array(lambda *x: np.concatenate(x), *batches)


def size_of(batch: Any) -> int:
    while isinstance(batch, dict | tuple):
        batch = next(iter(batch.values() if isinstance(batch, dict) else batch))
    return len(batch)


def batch_of(values: Sequence[Any]) -> Values:
    """A batch of some values, laid out by their own form."""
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


@dataclass(frozen=True)
class StateBatch:
    values: Any  # The observations.
    masks: Any = None  # (n, A) flags; or for amounts that are not listed, their limits' tables.
    # What the observations hide: a copy of an environment for each, or a simulator's own states.
    envs: Any = None

    def __len__(self) -> int:
        return size_of(self.values)

    def __getitem__(self, rows: Any) -> "StateBatch":
        return StateBatch(
            select(self.values, rows), select(self.masks, rows), select(self.envs, rows)
        )

    @staticmethod
    def joined(parts: Sequence["StateBatch"]) -> "StateBatch":
        if len(parts) == 1:
            return parts[0]
        masks = [part.masks for part in parts]
        shown = [each for each in masks if each is not None]
        if shown:
            allowing_all = (np.ones((len(part), shown[0].shape[1]), bool) for part in parts)
            masks = [y if x is None else x for x, y in zip(masks, allowing_all, strict=True)]
        fields = [(x.values, mask, x.envs) for x, mask in zip(parts, masks, strict=True)]
        return StateBatch(*concatenate(fields))


class Outcome(NamedTuple):
    states: StateBatch
    rewards: Floats
    terminated: Bools
    truncated: Bools  # By the environment itself. A wrapper's time limit does not apply.
    costs: Floats  # (n, costs) The entries of ``info`` that were asked for.


class Simulation(ABC):
    """Steps batches of states. Its results depend on its arguments alone, in any process."""

    # Whether two batches only get common random numbers if their rows line up.
    draws_by_position: ClassVar[bool] = False
    # Whether equal observations are equal states, with nothing hidden.
    shows_its_state = False
    most_rollouts: ClassVar[int]  # To have under way at once.

    @contextmanager
    def running(self) -> Iterator[None]:
        """Surrounds the calls below."""
        yield

    @abstractmethod
    def start(self, n: int, seed: int) -> StateBatch: ...

    @abstractmethod
    def step(self, states: StateBatch, actions: Ints, seed: int) -> Outcome:
        """``actions`` are numbers. It may use ``states`` up, so ``branch`` off any to keep."""

    def branch(self, states: StateBatch, seed: int | None = None) -> StateBatch:
        """The same states, to go on apart. With no ``seed``, they draw the same random numbers."""
        return states


def distinct(states: StateBatch) -> tuple[StateBatch, Ints]:
    """The observations without repeats, in the order that they first come, and the row of each.

    Rollouts on common random numbers meet the same discrete states again and again.
    """
    firsts, rows = distinct_rows(states.values, states.masks)
    return StateBatch(states.values, states.masks)[firsts], rows


@kernel
def drawn(policy: Floats, rows: Ints, uniforms: Floats) -> Ints:
    """An action from each of the ``rows`` of ``policy``. One of probability 0 is never drawn."""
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


def distinct_rows(*batches: Any) -> tuple[Ints, Ints]:
    """The first of each set of equal rows, and each row's place among those."""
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
    """By a hash table with linear probing."""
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


def derived_seed(*parts: int) -> int:
    """A seed for the stream that ``parts`` name."""
    return int(np.random.SeedSequence(parts).generate_state(1)[0] >> 1)
