"""Plays rollouts by calling an environment's own ``step``.

Each rollout starts either in a copy of the environment, or in a state that the user's ``restart``
function sets.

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
from gpmd_envs.play.snapshots import Copier, Copy, Snapshot
from gpmd_envs.spaces.actions.base import Actions
from gpmd_envs.spaces.index import Index

# The average number of extra snapshots that a rollout takes in states that already have a snapshot.
_RENEWALS = 2


class EnvCopy(NamedTuple):
    """A snapshot of the environment, and the observation at the time of the snapshot."""

    snapshot: Snapshot
    observation: Observation


class RolloutStart(NamedTuple):
    observation: Observation | None  # None means that the rollout starts from a reset.
    snapshot: Snapshot | None
    action: int | None  # The first action, or None if the policy chooses it.
    # The seed of the first step. The rollouts of all actions in a state share this seed, which
    # gives them common random numbers.
    common_seed: int
    seed: int


@dataclass
class PlayedRollout:
    """The results of one rollout."""

    steps: list[Transition] = field(default_factory=list)
    resets: list[Observation] = field(default_factory=list)
    snapshots: list[EnvCopy] = field(default_factory=list)
    # Whether the rollout was truncated, or stopped in a state for which there is no policy yet.
    cut_short: bool = False


@dataclass(frozen=True)
class RolloutPlan:
    """The settings that all rollouts of a batch share."""

    env: gym.Env
    observations: Index
    actions: Actions
    # Exactly one of ``restart`` and ``copier`` is given. ``restart(env, observation)`` is the
    # user's function that puts the environment into a state, and ``copier`` restores snapshots.
    restart: Callable[[Any, Any], Any] | None
    copier: Copier | None
    policy: Mapping[Hashable, list[float]]  # Cumulative probabilities by observation key.
    # The cumulative action probabilities for each action mask. They are used for observations that
    # are not in ``policy``.
    defaults: Mapping[bytes, list[float]]
    # The keys of the observations for which a snapshot of the environment already exists.
    copied: Collection[Hashable]
    costs: Sequence[str]  # The keys of info to read.
    monitor: Monitor | None
    steps: int
    # If true, a rollout starts a new episode when an episode ends. If false, the rollout stops at
    # the end of the episode, and time limits are disabled.
    autoreset: bool

    def __getstate__(self) -> dict[str, Any]:
        with silenced(self.env, no_time_limit=not self.autoreset):
            return vars(self) | {"env": clone(self.env)}

    def play(self, starts: Sequence[RolloutStart]) -> list[PlayedRollout]:
        generators = Generators()
        with (
            silenced(self.env, no_time_limit=not self.autoreset),
            random_state_kept(generators.of(self.env)),
        ):
            if self.copier is None:
                # All rollouts use the same environment, so they can share a collector.
                collector = self._collector(self.env)
                return [self._play(start, generators, collector) for start in starts]
            original = self.copier.save(clone(self.env))
            played = []
            for start in starts:
                copy = Copy(start.snapshot or original)
                collector = self._collector(self.copier.env_of(copy))
                played.append(self._play(start, generators, collector))
            return played

    def _collector(self, env: gym.Env) -> Collector:
        return Collector(SingleEnv(env, self.observations, self.actions), self.costs, self.monitor)

    def _play(
        self, start: RolloutStart, generators: Generators, collector: Collector
    ) -> PlayedRollout:
        env = collector.envs.env
        sources = self._prepare(env, start, generators)
        rng = random.Random(start.seed)
        trajectory = PlayedRollout()
        steps = trajectory.steps
        copied = {start.observation and start.observation[0]}

        def act(observations: list[Observation]) -> list[int] | None:
            key, mask = observation = observations[0]
            new = key not in self.copied and key not in copied
            if self.copier and (new or rng.random() * max(self.steps, 8) < _RENEWALS):
                copied.add(key)
                trajectory.snapshots.append(EnvCopy(self.copier.save(env), observation))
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
                # Reseed, so that two actions that reach the same state continue independently.
                if len(steps) == 1 < self.steps:
                    reseed(sources if start.observation else generators.of(env), start.seed)
            if not ended:
                return trajectory
            if not self.autoreset or len(steps) == self.steps:
                trajectory.cut_short = not steps[-1].terminated
                return trajectory
            collector.reset(rng.getrandbits(31))

    def _prepare(self, env: gym.Env, start: RolloutStart, generators: Generators) -> list[Source]:
        """Restart ``env`` if ``start`` needs that, and return its seeded random generators."""
        if not (self.restart and start.observation):
            sources = generators.of(env)
            reseed(sources, start.common_seed)
            return sources
        reseed(generators.latest, start.common_seed)
        env.reset(seed=start.common_seed)
        self.restart(env, self.observations.value_of(start.observation[0]))
        # reset and restart may have created new generators, or given a fixed seed to existing ones.
        sources = generators.of(env)
        reseed(sources, start.common_seed + (1 << 31))
        return sources

    def _sums(self, observation: Observation) -> list[float] | None:
        """Return the cumulative action probabilities for ``observation``.

        The result is None if no policy is known for the observation, or if the known policy gives
        probability to an action that the observation's mask forbids.
        """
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
