"""Finds and seeds every random generator that an environment can draw from."""

import random
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from hashlib import blake2b
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_envs.play.references import reachable
from gpmd_envs.play.wrappers import is_passive, layers

Source = np.random.Generator | np.random.RandomState | random.Random
TABLES = ("spec", "P", "mdp")  # Attributes that are large, and never change.


def global_generators() -> tuple[Any, Any]:
    """Those behind ``np.random.rand`` and ``random.random``."""
    return np.random.mtrand._rand, random.random.__self__  # type: ignore[attr-defined]


class Generators:
    """Those in an environment's attributes, spaces and closures, and in its classes' globals."""

    def __init__(self) -> None:
        self._by_class: dict[type, list[Source]] = {}

    def of(self, env: gym.Env) -> list[Source]:
        """In an order that is the same for a copy, in any process."""
        owners: list[Any] = [env.unwrapped, *reversed(list(layers(env)))]
        active = [each for each in owners if each is owners[0] or not is_passive(each)]
        passed = {*map(id, owners), *(id(type(each)) for each in owners)}
        found = [x for each in active for x in self._of_class(type(each), passed)]
        held = [x for each in active for name, x in vars(each).items() if name not in TABLES]
        spaces = [x for each in active for x in (each.observation_space, each.action_space)]
        found += _sources([*spaces, env.unwrapped.np_random, *held], passed)
        return list({id(each): each for each in found}.values())

    def _of_class(self, kind: type, passed: set[int]) -> list[Source]:
        if kind not in self._by_class:
            self._by_class[kind] = _sources([kind], passed - {id(kind)})
        return self._by_class[kind]


def _sources(roots: list[Any], passed: set[int]) -> list[Source]:
    found = []
    for value in reachable(roots, passed | set(map(id, global_generators()))):
        if issubclass(type(value), gym.Space):
            _ = value.np_random  # Left to its first use, it would be seeded by the system.
        elif issubclass(type(value), Source) and type(value) is not random.SystemRandom:
            found.append(value)
    return found


def reseed(sources: Sequence[Source], seed: int) -> None:
    """Give each of ``sources``, and the global generators, a stream of its own."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed)
    for number, source in enumerate(sources):
        bits = int.from_bytes(blake2b(b"%d/%d" % (seed, number), digest_size=32).digest(), "little")
        if not isinstance(source, np.random.Generator):
            source.seed(bits % (1 << 32))
        elif type(source.bit_generator) is np.random.PCG64:  # Ten times as fast as making one.
            state = {"state": bits >> 128, "inc": bits % (1 << 128) | 1}
            source.bit_generator.state = _PCG64 | {"state": state}
        else:
            source.bit_generator.state = type(source.bit_generator)(bits).state


_PCG64: Any = {"bit_generator": "PCG64", "has_uint32": 0, "uinteger": 0}


@contextmanager
def random_state_kept(sources: Sequence[Source] = ()) -> Iterator[None]:
    """Leaves ``sources`` and the global generators as they were."""
    with ExitStack() as undo:
        for source in (*global_generators(), *sources):
            if isinstance(source, np.random.Generator):
                undo.callback(setattr, source.bit_generator, "state", source.bit_generator.state)
            elif isinstance(source, random.Random):
                undo.callback(source.setstate, source.getstate())
            else:
                undo.callback(source.set_state, source.get_state(legacy=False))
        if torch := sys.modules.get("torch"):
            undo.callback(torch.set_rng_state, torch.get_rng_state())
        yield
