"""Rollouts through an environment's own ``step``, from a copy of it or after a restart.

A rollout depends on its ``RolloutStart`` and the ``RolloutPlan`` alone, so any process may play it.
"""

import random
from bisect import bisect
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import gymnasium as gym

from gpmd_envs.play.adapters import Observation, SingleEnv
from gpmd_envs.play.collector import Collector, Monitor, Transition
from gpmd_envs.play.copies import clone, silenced
from gpmd_envs.play.randomness import Generators, Source, random_state_kept, reseed
from gpmd_envs.spaces.actions.base import Actions
from gpmd_envs.spaces.index import Index

_RENEWALS = 2  # Copies that a rollout takes, on average, of states that have some already.


class EnvCopy(NamedTuple):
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
class PlayedRollout:
    """What one rollout brings back."""

    steps: list[Transition] = field(default_factory=list)
    resets: list[Observation] = field(default_factory=list)
    snapshots: list[EnvCopy] = field(default_factory=list)
    cut_short: bool = False  # By a truncation, or at a state for which there is no policy yet.


@dataclass(frozen=True)
class RolloutPlan:
    """What all rollouts of a batch share."""

    env: gym.Env
    observations: Index
    actions: Actions
    restart: Callable[[Any, Any], Any] | None
    policy: Mapping[Hashable, list[float]]  # Cumulative probabilities, by an observation's key,
    defaults: Mapping[bytes, list[float]]  # and else by its mask.
    copied: Collection[Hashable]  # The states of which there is a copy.
    costs: Sequence[str]  # The keys of info to read.
    monitor: Monitor | None
    steps: int
    autoreset: bool  # After an ending it plays another episode. Otherwise no time limit stops it.

    def __getstate__(self) -> dict[str, Any]:
        with silenced(self.env, no_time_limit=not self.autoreset):
            return vars(self) | {"env": clone(self.env)}

    def play(self, starts: Sequence[RolloutStart]) -> list[PlayedRollout]:
        generators = Generators()
        with (
            silenced(self.env, no_time_limit=not self.autoreset),
            random_state_kept(generators.of(self.env)),
        ):
            # Restarts use the one environment throughout, and so can share its collector.
            collector = self._collector(self.env) if self.restart else None
            return [self._play(start, generators, collector) for start in starts]

    def _collector(self, env: gym.Env) -> Collector:
        return Collector(SingleEnv(env, self.observations, self.actions), self.costs, self.monitor)

    def _play(
        self, start: RolloutStart, generators: Generators, collector: Collector | None
    ) -> PlayedRollout:
        env, sources = self._prepared(start, generators)
        collector = collector or self._collector(env)
        rng = random.Random(start.seed)
        trajectory = PlayedRollout()
        steps = trajectory.steps
        copied = {start.observation and start.observation[0]}

        def act(observations: list[Observation]) -> list[int] | None:
            key, mask = observation = observations[0]
            new = key not in self.copied and key not in copied
            if not self.restart and (new or rng.random() * max(self.steps, 8) < _RENEWALS):
                copied.add(key)
                trajectory.snapshots.append(EnvCopy(clone(env), observation))
            if len(steps) == self.steps:
                return None
            sums = self._sums(observation)
            if sums is None:
                trajectory.cut_short = True
                return None
            if steps or start.action is None or (mask and any(mask) and not mask[start.action]):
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
                if (
                    len(steps) == 1 < self.steps
                ):  # Two actions may lead to one state, and then differ.
                    reseed(sources if start.observation else generators.of(env), start.seed)
            if not ended:
                return trajectory
            if not self.autoreset or len(steps) == self.steps:
                trajectory.cut_short = not steps[-1].terminated
                return trajectory
            collector.reset(rng.getrandbits(31))

    def _prepared(
        self, start: RolloutStart, generators: Generators
    ) -> tuple[gym.Env, list[Source]]:
        """An environment in the start's state, and its random generators, seeded."""
        if not (self.restart and start.observation):
            env = self.env if self.restart else clone(start.copy or self.env)
            sources = generators.of(env)
            reseed(sources, start.common_seed)
            return env, sources
        reseed(generators.latest, start.common_seed)
        self.env.reset(seed=start.common_seed)
        self.restart(self.env, self.observations.value_of(start.observation[0]))
        # Those two may have made new generators, or given a fixed seed to old ones.
        sources = generators.of(self.env)
        reseed(sources, start.common_seed + (1 << 31))
        return self.env, sources

    def _sums(self, observation: Observation) -> list[float] | None:
        """None unless the policy there is known to keep the mask."""
        key, mask = observation
        sums = self.policy.get(key)
        if sums is None:
            return self.defaults.get(mask or b"\1" * len(self.actions))
        if (
            mask is None
            or not any(mask)
            or all(ok or a == b for ok, a, b in zip(mask, [0, *sums], sums, strict=False))
        ):
            return sums
        return None
