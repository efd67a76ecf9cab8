"""Steps batches of states in an ordinary environment, by copying it or by setting its state."""

import gc
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import filterfalse
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_envs.numerics.arrays import Array, Ints
from gpmd_envs.play.adapters import Observation, SingleEnv
from gpmd_envs.play.collector import costs_in
from gpmd_envs.play.copies import clone, silenced
from gpmd_envs.play.randomness import Generators, random_state_kept, reseed
from gpmd_envs.play.snapshots import Copier, Copy, Snapshot
from gpmd_envs.simulation.batches import Outcome, Simulation, StateBatch
from gpmd_envs.spaces.actions.base import Actions
from gpmd_envs.spaces.batches import Rows
from gpmd_envs.spaces.index import Index

# While copies are stepped, the garbage collector only runs after this many new objects, which is
# more than a batch of copies contains. At its usual threshold, the collector would promote the
# copies to its oldest generation, and that would trigger repeated scans of the whole heap.
_GC_THRESHOLD = 50_000


class _Stepped(Simulation):
    """A simulation that calls an environment's ``step`` once for each state in a batch."""

    most_rollouts = 2048

    def __init__(
        self, env: gym.Env, observations: Index, actions: Actions, costs: Sequence[str] = ()
    ) -> None:
        """``costs`` are the keys of ``info`` to read."""
        self.env = env
        self.observations = observations
        self.actions = actions
        self.costs = costs

    @contextmanager
    def running(self) -> Iterator[None]:
        self._generators = Generators()
        self._sources = self._generators.of(self.env)
        with silenced(self.env, no_time_limit=True), random_state_kept(self._sources):
            yield

    def __getstate__(self) -> dict[str, Any]:
        with silenced(self.env, no_time_limit=True):
            return {k: x for k, x in vars(self).items() if k[0] != "_"} | {"env": clone(self.env)}

    def _adapter(self, env: gym.Env) -> SingleEnv:
        return SingleEnv(env, self.observations, self.actions)

    def _states(self, observations: Sequence[Observation], envs: Array | None = None) -> StateBatch:
        keys, masks = zip(*observations, strict=True)
        flags = self.actions.stacked_masks(masks)
        return StateBatch(self.observations.checked_batch(keys), flags, envs)

    def _outcome(
        self, steps: Iterable[tuple[SingleEnv, int]], envs: Array | None = None
    ) -> Outcome:
        """Take one step for each (environment, action) tuple in ``steps``."""
        results, costs = [], []
        for env, action in steps:
            results.append(env.advance(action))
            if self.costs:
                costs.append(costs_in(self.costs, env.infos[0]))
        observations, rewards, terminated, truncated = zip(*results, strict=True)
        for reward in filterfalse(math.isfinite, rewards):
            raise ValueError(f"a reward of {self.env} is {reward}; rewards must be finite")
        ended, cut = np.array([terminated, truncated], bool)
        states = self._states(observations, envs)
        table = np.array(costs).reshape(len(results), len(self.costs))
        return Outcome(states, np.array(rewards), ended, cut, table)


class CopySimulation(_Stepped):
    """A simulation whose states are copies of the environment, each with its own random generators.

    ``branch``, which duplicates states, only takes snapshots of the environments. An environment is
    built from a snapshot when that state is first stepped.
    """

    def __init__(
        self, env: gym.Env, observations: Index, actions: Actions, costs: Sequence[str] = ()
    ) -> None:
        super().__init__(env, observations, actions, costs)
        self.copier = Copier(env)

    @contextmanager
    def running(self) -> Iterator[None]:
        self._original: Snapshot | None = None
        # A single ``SingleEnv`` adapter steps all the copies of the environment, one after another.
        self._moving = self._adapter(self.env)
        young, *older = gc.get_threshold()
        gc.set_threshold(young and max(young, _GC_THRESHOLD), *older)
        try:
            with super().running():
                yield
        finally:
            gc.set_threshold(young, *older)

    def start(self, n: int, seed: int) -> StateBatch:
        self._original = self._original or self.copier.save(clone(self.env))
        copies = _copies([self.copier.reseeded(self._original, seed, i) for i in range(n)])
        adapters = self._adapters(copies, seed)
        return self._states([env.reset(seed + i)[0] for i, env in enumerate(adapters)], copies)

    def step(self, states: StateBatch, actions: Ints, seed: int) -> Outcome:
        pairs = zip(self._adapters(states.envs, seed), actions.tolist(), strict=True)
        return self._outcome(pairs, states.envs)

    def branch(self, states: StateBatch, seed: int | None = None) -> StateBatch:
        originals = states.envs.tolist()
        saved = {copy: copy.saved() for copy in set(originals)}
        snapshots = list(map(saved.__getitem__, originals))
        if seed is not None:
            snapshots = [self.copier.reseeded(x, seed, i) for i, x in enumerate(snapshots)]
        return StateBatch(states.values, states.masks, _copies(snapshots))

    def _adapters(self, copies: Array, seed: int) -> Iterator[SingleEnv]:
        """Point the one ``SingleEnv`` adapter at each environment in ``copies``, and yield it."""
        envs = list(map(self.copier.env_of, copies.tolist()))
        reseed(self._sources, seed)  # The copies share some generators with the original.
        adapter = self._moving
        for env in envs:
            adapter.use(env)
            yield adapter


def _copies(snapshots: Sequence[Snapshot]) -> Array:
    return np.fromiter(map(Copy, snapshots), object, len(snapshots))


class RestartSimulation(_Stepped):
    """A simulation that puts a single environment into the required state before every step.

    A state is just its observation. The user's ``restart(env, observation)`` sets the environment's
    state.
    """

    def __init__(
        self,
        env: gym.Env,
        observations: Index,
        actions: Actions,
        restart: Callable[[Any, Any], Any],
        costs: Sequence[str] = (),
    ) -> None:
        super().__init__(env, observations, actions, costs)
        self.restart = restart

    def start(self, n: int, seed: int) -> StateBatch:
        env = self._seeded(seed)
        return self._states([env.reset(None)[0] for _ in range(n)])

    def step(self, states: StateBatch, actions: Ints, seed: int) -> Outcome:
        return self._outcome(zip(self._restarted(states, seed), actions.tolist(), strict=True))

    def _restarted(self, states: StateBatch, seed: int) -> Iterator[SingleEnv]:
        """Restart the environment in each of ``states`` in turn, and yield its adapter."""
        adapter = self._seeded(seed)
        for value in Rows(states.values):
            self.env.reset()
            self.restart(self.env, value)
            yield adapter

    def _seeded(self, seed: int) -> SingleEnv:
        self.env.reset(seed=seed)  # The environment may create its generators in reset.
        reseed(self._generators.of(self.env), seed)
        return self._adapter(self.env)
