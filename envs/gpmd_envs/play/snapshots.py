"""Saves an environment's state once, and makes copies from that snapshot quickly.

Most of the time of a deep copy goes into visiting the objects in Python and into creating random
generators. A snapshot is a pickle instead, which is loaded in C, and a copy takes over the
generators of copies that are no longer in use. Every other mutable object in a copy is new, so an
earlier copy cannot affect a later one.

If pickling would not copy some part as ``clone`` does, the snapshot falls back on ``clone``.
"""

import pickle
from collections import defaultdict
from enum import Enum
from functools import cache
from io import BytesIO
from types import BuiltinFunctionType, CellType, FunctionType, MethodType
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gpmd_envs.play.closures import holds_state, reduced
from gpmd_envs.play.copies import clone, shared_parts, silenced
from gpmd_envs.play.randomness import (
    TABLES,
    Generators,
    Source,
    global_generators,
    seed_generator,
    seeded_state,
    set_state,
    state_of,
)

# A generator's class, and the class of its bit generator if it has one.
_Kind = tuple[Any, Any]
# A pool for each kind of random generator, with the generators of discarded copies.
_SPARE: defaultdict[_Kind, list[Source]] = defaultdict(list)
# Values of these types go straight into the pickle, without the other tests of ``persistent_id``.
_PICKLED = frozenset({int, float, bool, type(None), list, dict})
# The types whose values can neither change nor hold anything that can.
_IMMUTABLE = frozenset({*np.ScalarType, type(None), range} - {memoryview, np.void, np.object_})


class _Pickled(NamedTuple):
    """A pickled environment, and the objects that are kept outside the pickle.

    The pickle refers to each outside object by a number. Copies share the ``immutable`` objects,
    and each copy gets its own ``arrays`` and ``generators``.
    """

    data: bytes
    immutable: dict[int, Any]
    arrays: dict[int, np.ndarray]
    generators: list[tuple[int, _Kind, Any]]  # Each generator's number, kind and state.


class _Cloned(NamedTuple):
    """A snapshot that holds a deep copy, for an environment that pickling would copy wrongly."""

    env: gym.Env
    # The objects that all copies share, such as spaces and transition tables, under the numbers
    # that the ``Copier`` gave them. If the snapshot is sent to another process, it arrives with
    # duplicates of these objects, which ``Copier._cloned`` replaces with that process's own.
    constants: dict[int, Any]


# An environment's state. A snapshot never changes, and it can be sent to other processes.
Snapshot = _Pickled | _Cloned


class Copy:
    """A copy of an environment, which is only built when ``Copier.env_of`` first asks for it.

    The environment must not be used once its ``Copy`` has been garbage-collected, because other
    copies then take over its generators.
    """

    __slots__ = ("borrowed", "copier", "env", "snapshot")

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot  # The state in which the copy begins.
        self.env: gym.Env | None = None
        self.copier: Copier | None = None  # The copier that built ``env``.
        # The random generators that this copy took from ``_SPARE``, as (pool, generator) tuples.
        # Each generator returns to its pool when this copy is garbage-collected.
        self.borrowed: list[tuple[list[Source], Source]] = []

    def saved(self) -> Snapshot:
        """Return the copy's current state."""
        if self.copier is None or self.env is None:
            return self.snapshot
        return self.copier.save(self.env)

    def __reduce__(self) -> tuple[Any, ...]:
        return Copy, (self.saved(),)

    def __del__(self) -> None:
        for pool, generator in self.borrowed:
            pool.append(generator)


class Copier:
    """Saves and restores the states of copies of one environment.

    All the copies share the copier's *constants*, such as the environment's spaces, tables and
    classes. A snapshot refers to the constants by number. A snapshot that returns from another
    process therefore uses this process's original spaces again. That matters because a space has
    its own random generator, and the rollouts seed only the generators of the original spaces.
    """

    def __init__(self, env: gym.Env) -> None:
        shared = [*global_generators(), *shared_parts(env)]
        self.__setstate__(dict(enumerate(shared)))
        with silenced(env):
            first = self.save(clone(env))
        if isinstance(first, _Pickled):
            self.__setstate__(dict(enumerate([*shared, *first.immutable.values()])))

    def __getstate__(self) -> dict[int, Any]:
        return self._constants

    def __setstate__(self, constants: dict[int, Any]) -> None:
        self._constants = constants
        self._numbers = {id(value): number for number, value in constants.items()}
        self._generators = Generators()

    def save(self, env: gym.Env) -> Snapshot:
        """Return a snapshot of ``env``, which must come from ``clone`` or from ``env_of``."""
        # Gymnasium creates ``np_random`` on first use, so it is used here. Otherwise each copy
        # would create its own random generator, with a different seed.
        _ = env.unwrapped.np_random
        try:
            return _Pickler(self._numbers, len(self._constants)).snapshot(env)
        except Exception:  # Objects that cannot be pickled raise various errors.
            return _Cloned(clone(env), self._constants)

    def reseeded(self, snapshot: Snapshot, seed: int, row: int) -> Snapshot:
        """Return ``snapshot`` with each of its generators reseeded.

        The new state of a generator depends on ``seed``, on the ``row`` of the copy in its batch,
        and on the generator's position in the environment.
        """
        if isinstance(snapshot, _Cloned):
            env = self._cloned(snapshot)
            for stream, generator in enumerate(self._generators.of(env)):
                seed_generator(generator, seed, row << 32 | stream)
            return _Cloned(env, self._constants)
        generators = []
        for stream, (number, kind, _) in enumerate(snapshot.generators):
            generators.append((number, kind, _seeded(kind, seed, row << 32 | stream)))
        return _Pickled(*snapshot[:-1], generators)

    def env_of(self, copy: Copy) -> gym.Env:
        """Return the environment of ``copy``, which the caller may step."""
        env = copy.env
        if env is not None:
            return env
        snapshot = copy.snapshot
        if isinstance(snapshot, _Cloned):
            env = self._cloned(snapshot)
        else:
            data, immutable, arrays, generators = snapshot
            outside = self._constants | immutable
            for number, array in arrays.items():
                outside[number] = array.copy("K")
            for number, kind, state in generators:
                pool = _SPARE[kind]
                try:
                    generator = pool.pop()
                except IndexError:
                    generator = _new(kind)
                outside[number] = generator
                set_state(generator, state)
                copy.borrowed.append((pool, generator))
            loader = pickle.Unpickler(BytesIO(data))
            loader.persistent_load = outside.__getitem__  # type: ignore[method-assign]
            env = loader.load()
        copy.env, copy.copier = env, self
        return env

    def _cloned(self, snapshot: _Cloned) -> gym.Env:
        memo = {id(value): self._constants[number] for number, value in snapshot.constants.items()}
        return clone(snapshot.env, memo)


def _new(kind: _Kind) -> Source:
    source, bits = kind
    return source(bits() if bits else None)


def _seeded(kind: _Kind, seed: int, stream: int) -> Any:
    """The state of a generator of this kind after ``seed_generator``."""
    if kind[0] is np.random.Generator:
        return seeded_state(kind[1], seed, stream)
    generator = _scratch(kind)
    seed_generator(generator, seed, stream)
    return state_of(generator)


# Caches one scratch random generator of each class. No copy of an environment uses these
# generators, so they can be reseeded freely.
_scratch = cache(_new)


class _Pickler(pickle.Pickler):
    """Keeps arrays, generators and everything that copies share outside the pickle.

    The pickler raises ``PicklingError`` for an object that ``clone`` would copy in another way.
    """

    def __init__(self, numbers: dict[int, int], count: int) -> None:
        self._file = BytesIO()
        super().__init__(self._file, 4)
        self._numbers = dict(numbers)  # The number of each object outside the pickle, by its id.
        self._first = count
        self._seen: list[Any] = []  # Keeps temporary objects alive, so that their ids stay unique.
        self._bit_generators: set[int] = set()
        self._parts = _Pickled(b"", {}, {}, [])

    def snapshot(self, env: gym.Env) -> _Pickled:
        # Copies share large constant attributes, such as the transition table. They are looked up
        # again for each snapshot, because ``reset`` may have replaced one with a new object.
        for table in shared_parts(env, TABLES):
            self._share(table)
        self.dump(env)
        return _Pickled(self._file.getvalue(), *self._parts[1:])

    def persistent_id(self, value: Any) -> int | None:
        number = self._numbers.get(id(value))
        kind = type(value)
        if number is not None or kind in _PICKLED:
            return number
        if kind is np.ndarray and not value.dtype.hasobject:
            number = self._number(value)
            self._parts.arrays[number] = value.copy("K")
        elif isinstance(value, Source):
            number = self._generator(value)
        elif _is_immutable(value):
            number = self._share(value)
        return number

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        # Pickle would restore a method by its name, which may refer to another function.
        if kind is MethodType:
            self._share(value.__func__)
            return MethodType, (value.__func__, value.__self__)
        if kind is FunctionType:
            recipe = reduced(value)
            self._share(recipe[1][0])
            return recipe
        if kind is CellType:
            return CellType, ()
        if isinstance(value, gym.Space):
            # Create the space's lazy generator now, so that ``reseeded`` can find it.
            _ = value.np_random
        own_way = hasattr(kind, "__deepcopy__") and kind is not np.ndarray
        if own_way or isinstance(value, np.random.BitGenerator):
            raise pickle.PicklingError
        return NotImplemented

    def _generator(self, value: Any) -> int:
        bits = getattr(value, "_bit_generator", None)
        if type(value) not in Source.__args__ or id(bits or value) in self._bit_generators:
            raise pickle.PicklingError
        self._bit_generators.add(id(bits or value))
        number = self._number(value)
        self._parts.generators.append((number, (type(value), bits and type(bits)), state_of(value)))
        return number

    def _share(self, value: object) -> int:
        """Keep ``value`` outside the pickle, for all copies to share, and return its number."""
        if id(value) not in self._numbers:
            self._parts.immutable[self._number(value)] = value
        return self._numbers[id(value)]

    def _number(self, value: object) -> int:
        self._numbers[id(value)] = number = self._first + len(self._seen)
        self._seen.append(value)
        return number


def _is_immutable(value: Any) -> bool:
    kind = type(value)
    if kind is tuple:
        return all(map(_is_immutable, value))
    if kind is FunctionType or kind is BuiltinFunctionType:
        return not holds_state(value)
    return kind in _IMMUTABLE or isinstance(value, (type, Enum, np.dtype))
