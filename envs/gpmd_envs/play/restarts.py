"""Rollouts through an environment's own ``step``, from a copy of it or after a restart.

A rollout depends on its ``Launch`` and the ``Course`` alone, so any process may play it.
"""

import random
from bisect import bisect
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gpmd_envs.play.lanes import Sight, Single, costs_in
from gpmd_envs.play.spaces import Index
from gpmd_envs.play.stand_ins import copied, silenced
from gpmd_envs.play.wrappers import layers

_RENEWALS = 2  # Copies that a rollout takes, on average, of states that have some already.
_CONSTANT = ("observation_space", "action_space", "spec", "P", "mdp")  # Copies share these.
Source = np.random.Generator | np.random.RandomState | random.Random


class Copy(NamedTuple):
    env: gym.Env
    sight: Sight


class Launch(NamedTuple):
    """Where one rollout starts: at a reset if there is no ``sight``."""

    sight: Sight | None
    copy: gym.Env | None
    action: int | None  # The first one, unless it is the policy's.
    common_seed: int  # Of the first step. Rival actions share it.
    seed: int


class Trace(NamedTuple):
    steps: list[tuple[Sight, int, float, Sight | None]]  # No last sight after a termination.
    starts: list[Sight]
    copies: list[Copy]
    costs: list[list[float]]
    cut: bool  # It stopped early, at a truncation or a state for which there is no policy yet.


@dataclass(frozen=True)
class Course:
    """What all rollouts of a batch share."""

    env: gym.Env
    observations: Index
    actions: Index
    restart: Callable[[Any, Any], Any] | None
    policy: Mapping[Hashable, list[float]]  # Cumulative probabilities, by an observation's key,
    defaults: Mapping[bytes, list[float]]  # and else by its mask.
    copied: Collection[Hashable]  # The states of which there is a copy.
    costs: Sequence[str]  # The keys of info to read.
    steps: int
    goes_on: bool  # After an ending it plays another episode. Otherwise no time limit stops it.

    def play(self, launches: Sequence[Launch]) -> list[Trace]:
        with silenced(self.env, timeless=not self.goes_on), kept_random():
            return [self._play(launch) for launch in launches]

    def _play(self, launch: Launch) -> Trace:
        env, sources = (self.env, []) if self.restart else clone(launch.copy or self.env)
        lane, draw = Single(env, self.observations, self.actions), random.Random(launch.seed)
        trace, sight, action = Trace([], [], [], [], False), launch.sight, launch.action
        reseed(sources, launch.common_seed)
        if self.restart and sight:
            env.reset(seed=launch.common_seed)
            self.restart(env, self.observations.value_of(sight[0]))
            sources = sources_in(
                x for each in (*layers(env), env.unwrapped) for x in vars(each).values()
            )
        kept, over = {sight and sight[0]}, sight is None
        while True:
            if over or sight is None:
                trace.starts.append(sight := lane.reset(draw.getrandbits(31))[0])
            new = sight[0] not in self.copied and sight[0] not in kept
            if not self.restart and (new or draw.random() * max(self.steps, 8) < _RENEWALS):
                kept.add(sight[0])
                trace.copies.append(Copy(clone(env)[0], sight))
            if len(trace.steps) == self.steps:
                return trace
            if (sums := self._sums(sight)) is None:
                return trace._replace(cut=True)
            if action is None or not (sight[1] is None or sight[1][action]):
                action = bisect(sums, draw.random())
            following, reward, terminated, truncated = lane.advance(action)
            trace.steps.append((sight, action, float(reward), None if terminated else following))
            trace.costs.append(costs_in(self.costs, lane.infos[0]))
            if len(trace.steps) == 1:  # Rivals may meet again, and must not repeat each other.
                reseed(sources, launch.seed)
            sight, action, over = following, None, terminated or truncated
            if over and (not self.goes_on or len(trace.steps) == self.steps):
                return trace._replace(cut=not terminated)

    def _sums(self, sight: Sight) -> list[float] | None:
        """None unless the policy there is known to keep the mask."""
        key, mask = sight
        if (sums := self.policy.get(key)) is None:
            return self.defaults.get(mask or b"\1" * len(self.actions))
        if mask is None or all(
            ok or a == b for ok, a, b in zip(mask, [0, *sums], sums, strict=False)
        ):
            return sums
        return None


def clone(env: gym.Env) -> tuple[gym.Env, list[Source]]:
    """A copy of a silenced environment, and the sources of randomness in it."""
    owners = [vars(each) for each in (*layers(env), env.unwrapped)]
    shared = (own.get(name) for own in owners for name in _CONSTANT)
    memo = {id(value): value for value in shared if value is not None}
    return copied(env, memo), sources_in(memo.values())


def sources_in(values: Iterable[Any]) -> list[Source]:
    return [value for value in values if isinstance(value, Source)]


def reseed(sources: Sequence[Source], seed: int) -> None:
    """Copies share their random state, and some environments draw from the global one."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    for number, source in enumerate(sources, 1):
        if isinstance(source, np.random.Generator):
            source.bit_generator.state = type(source.bit_generator)(seed + (number << 32)).state
        else:
            source.seed((seed + number * 0x9E3779B9) % (1 << 32))


@contextmanager
def kept_random() -> Iterator[None]:
    """Leaves the program's global random state as it was."""
    before = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(before[0])
        np.random.set_state(before[1])  # noqa: NPY002
