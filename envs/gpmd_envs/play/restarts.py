"""Rollouts through an environment's own ``step``, from a copy of it or after a restart.

A rollout depends on its ``RolloutStart`` and the ``RolloutPlan`` alone, so any process may play it.
"""

import random
from bisect import bisect
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gpmd_envs.play.adapters import Observation, SingleEnv
from gpmd_envs.play.collector import Collector, Transition
from gpmd_envs.play.copies import copied, silenced
from gpmd_envs.play.spaces import Index
from gpmd_envs.play.wrappers import layers

_RENEWALS = 2  # Copies that a rollout takes, on average, of states that have some already.
_CONSTANT = ("observation_space", "action_space", "spec", "P", "mdp")  # Copies share these.
Source = np.random.Generator | np.random.RandomState | random.Random


class Snapshot(NamedTuple):
    """A copy of the environment, and what it showed when it was taken."""

    env: gym.Env
    observation: Observation


class RolloutStart(NamedTuple):
    observation: Observation | None  # None starts at a reset.
    copy: gym.Env | None
    action: int | None  # The first one, unless it is the policy's.
    common_seed: int  # Of the first step. A state's actions share it: common random numbers.
    seed: int


@dataclass
class Trajectory:
    """What one rollout brings back."""

    steps: list[Transition] = field(default_factory=list)
    resets: list[Observation] = field(default_factory=list)
    snapshots: list[Snapshot] = field(default_factory=list)
    cut_short: bool = False  # By a truncation, or at a state for which there is no policy yet.


@dataclass(frozen=True)
class RolloutPlan:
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
    autoreset: bool  # After an ending it plays another episode. Otherwise no time limit stops it.

    def play(self, starts: Sequence[RolloutStart]) -> list[Trajectory]:
        with silenced(self.env, no_time_limit=not self.autoreset), global_random_state_kept():
            return [self._play(start) for start in starts]

    def _play(self, start: RolloutStart) -> Trajectory:
        env, sources = self._prepared(start)
        collector = Collector(SingleEnv(env, self.observations, self.actions), self.costs)
        rng, trajectory = random.Random(start.seed), Trajectory()
        steps, copied = trajectory.steps, {start.observation and start.observation[0]}

        def act(observations: list[Observation]) -> list[int] | None:
            key, mask = observation = observations[0]
            new = key not in self.copied and key not in copied
            if not self.restart and (new or rng.random() * max(self.steps, 8) < _RENEWALS):
                copied.add(key)
                trajectory.snapshots.append(Snapshot(clone(env)[0], observation))
            if len(steps) == self.steps:
                return None
            if (sums := self._sums(observation)) is None:
                trajectory.cut_short = True
                return None
            if steps or start.action is None or not (mask is None or mask[start.action]):
                return [bisect(sums, rng.random())]
            return [start.action]

        collector.on_reset = trajectory.resets.append
        if start.observation:
            collector.resume([start.observation])
        else:
            collector.reset(rng.getrandbits(31))
        while True:
            ended = False
            for step in collector.collect(act, autoreset=False):
                steps.append(step)
                ended = step.terminated or step.truncated
                if len(steps) == 1:  # Two actions may lead to one state, and must then differ.
                    reseed(sources, start.seed)
            if not ended:
                return trajectory
            if not self.autoreset or len(steps) == self.steps:
                trajectory.cut_short = not steps[-1].terminated
                return trajectory
            collector.reset(rng.getrandbits(31))

    def _prepared(self, start: RolloutStart) -> tuple[gym.Env, list[Source]]:
        """An environment in the start's state, and its random generators, seeded."""
        env, sources = (self.env, []) if self.restart else clone(start.copy or self.env)
        reseed(sources, start.common_seed)
        if self.restart and start.observation:
            env.reset(seed=start.common_seed)
            self.restart(env, self.observations.value_of(start.observation[0]))
            owners = (*layers(env), env.unwrapped)
            sources = sources_in(value for owner in owners for value in vars(owner).values())
        return env, sources

    def _sums(self, observation: Observation) -> list[float] | None:
        """None unless the policy there is known to keep the mask."""
        key, mask = observation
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
def global_random_state_kept() -> Iterator[None]:
    """Leaves the program's global random state as it was."""
    before = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(before[0])
        np.random.set_state(before[1])  # noqa: NPY002
