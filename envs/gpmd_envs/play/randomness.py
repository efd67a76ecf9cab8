"""Finds and seeds every random generator that an environment can draw from."""

import random
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from hashlib import blake2b
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gpmd_envs.play.references import PLAIN, reachable
from gpmd_envs.play.wrappers import is_passive, layers

Source = np.random.Generator | np.random.RandomState | random.Random
# The environment's attributes that are large and never change, such as its transition table. Copies
# share them, and the search for generators skips them.
TABLES = ("spec", "P", "mdp")


def global_generators() -> tuple[Any, Any]:
    """Return the global generators behind ``np.random.rand`` and ``random.random``."""
    return np.random.mtrand._rand, random.random.__self__  # type: ignore[attr-defined]


class _Layout(NamedTuple):
    """The facts about an environment that stay the same between searches for its generators."""

    env: gym.Env
    active: list[Any]  # The unwrapped environment, and then the wrappers that may change a step.
    # The generators held by the classes and the spaces of the objects in ``active``.
    shared: list[Source]
    passed: set[int]  # The ids of the objects that a search can skip.


class Generators:
    """Finds the random generators in an environment's attributes, spaces, closures and globals.

    The globals that are searched are those that the code of the environment's classes refers to.
    """

    def __init__(self) -> None:
        # A cache for the classes and spaces that copies of the environment share. It maps an
        # object's id to the object and the generators that it holds.
        self._shared: dict[int, tuple[Any, list[Source]]] = {}
        self._layout: _Layout | None = None  # Cached for the environment that was searched last.
        self.latest: list[Source] = []  # The generators that the last call of ``of`` found.

    def of(self, env: gym.Env) -> list[Source]:
        """Return the generators of ``env``. The order is the same for any copy, in any process."""
        if self._layout is None or self._layout.env is not env:
            self._layout = self._layout_of(env)
        _, active, shared, passed = self._layout
        held = [active[0].np_random]
        for owner in active:
            held += [
                value
                for name, value in vars(owner).items()
                if type(value) not in PLAIN and id(value) not in passed and name not in TABLES
            ]
        # Most environments hold nothing but their own generator, and need no search.
        if any(type(value) is not np.random.Generator for value in held):
            held = _sources(held, passed)
        self.latest = list({id(each): each for each in shared + held}.values())
        return self.latest

    def _layout_of(self, env: gym.Env) -> _Layout:
        owners: list[Any] = [env.unwrapped, *reversed(list(layers(env)))]
        active = owners[:1] + [
            wrapper
            for wrapper in owners[1:]
            if type(wrapper) is not gym.wrappers.TimeLimit and not is_passive(wrapper)
        ]
        shared = [x for y in active for x in (type(y), y.observation_space, y.action_space)]
        passed = {*map(id, owners), *map(id, shared), *(id(type(each)) for each in owners)}
        found = [source for each in shared for source in self._of_shared(each, passed)]
        return _Layout(env, active, found, passed | set(map(id, global_generators())))

    def _of_shared(self, value: object, passed: set[int]) -> list[Source]:
        if id(value) not in self._shared:
            self._shared[id(value)] = value, _sources([value], passed - {id(value)})
        return self._shared[id(value)][1]


def _sources(roots: list[Any], passed: set[int]) -> list[Source]:
    found = []
    for value in reachable(roots, passed | set(map(id, global_generators()))):
        if issubclass(type(value), gym.Space):
            # Create the space's generator now. If it were created lazily after the reseeding, it
            # would get its seed from the operating system.
            _ = value.np_random
        elif issubclass(type(value), Source) and type(value) is not random.SystemRandom:
            found.append(value)
    return found


def reseed(sources: Sequence[Source], seed: int) -> None:
    """Seed the global generators, and give each generator in ``sources`` a separate stream."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    torch = sys.modules.get("torch")
    if torch:
        torch.default_generator.manual_seed(seed)
    for number, source in enumerate(sources):
        seed_generator(source, seed, number)


def seed_generator(source: Source, seed: int, stream: int = 0) -> None:
    if isinstance(source, np.random.Generator):
        source.bit_generator.state = seeded_state(type(source.bit_generator), seed, stream)
    else:
        source.seed(_bits(seed, stream) % (1 << 32))


def seeded_state(bit_generator: Any, seed: int, stream: int) -> Any:
    """The state that ``seed_generator`` gives a ``Generator`` with this class of bit generator."""
    bits = _bits(seed, stream)
    if bit_generator is np.random.PCG64:  # This is ten times as fast as making a bit generator.
        return _PCG64 | {"state": {"state": bits >> 128, "inc": bits % (1 << 128) | 1}}
    return bit_generator(bits).state


def _bits(seed: int, stream: int) -> int:
    return int.from_bytes(blake2b(b"%d/%d" % (seed, stream), digest_size=32).digest(), "little")


def state_of(source: Source) -> Any:
    if isinstance(source, np.random.Generator):
        return source.bit_generator.state
    return source.getstate() if isinstance(source, random.Random) else source.get_state(False)


def set_state(source: Source, state: Any) -> None:
    if isinstance(source, np.random.Generator):
        source.bit_generator.state = state
    elif isinstance(source, random.Random):
        source.setstate(state)
    else:
        source.set_state(state)


def quick_copies(values: Iterable[object]) -> dict[int, Any]:
    """Return a ``deepcopy`` memo with copies of the PCG64 generators among ``values``.

    ``deepcopy`` itself takes ten times as long to copy a generator.
    """
    memo: dict[int, Any] = {}
    for each in values:
        if type(each) is np.random.Generator:
            bits = each.bit_generator
            if type(bits) is np.random.PCG64:
                if id(bits) not in memo:
                    memo[id(bits)] = np.random.PCG64(bits.seed_seq)  # type: ignore[arg-type]
                    memo[id(bits)].state = bits.state
                memo[id(each)] = np.random.Generator(memo[id(bits)])
    return memo


_PCG64: Any = {"bit_generator": "PCG64", "has_uint32": 0, "uinteger": 0}


@contextmanager
def random_state_kept(sources: Sequence[Source] = ()) -> Iterator[None]:
    """Restore the states of ``sources`` and of the global generators when the context ends."""
    with ExitStack() as undo:
        for source in (*global_generators(), *sources):
            undo.callback(set_state, source, state_of(source))
        torch = sys.modules.get("torch")
        if torch:
            undo.callback(torch.set_rng_state, torch.get_rng_state())
        yield
