"""An ordinary environment as a simulation: through copies of it, or by restarting it."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_envs.numerics.arrays import Ints
from gpmd_envs.play.adapters import Observation, SingleEnv
from gpmd_envs.play.collector import costs_in
from gpmd_envs.play.copies import clone, clones, shared_as_in, silenced
from gpmd_envs.play.randomness import Generators, random_state_kept, reseed
from gpmd_envs.simulation.batches import Outcome, Simulation, StateBatch
from gpmd_envs.spaces.actions.base import Actions
from gpmd_envs.spaces.batches import Rows
from gpmd_envs.spaces.index import Index


class _Stepped(Simulation):
    """A simulation that calls an environment's ``step`` once for each state in a batch."""

    most_rollouts = 512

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

    def _states(self, observations: Sequence[Observation], envs: Any = None) -> StateBatch:
        keys, masks = zip(*observations, strict=True)
        flags = self.actions.stacked_masks(masks)
        return StateBatch(self.observations.checked_batch(keys), flags, envs)

    def _advanced(self, env: SingleEnv, action: int) -> tuple[Any, ...]:
        return *env.advance(action), costs_in(self.costs, env.infos[0]) if self.costs else []

    def _outcome(self, results: Sequence[tuple[Any, ...]], envs: Any = None) -> Outcome:
        observations, rewards, terminated, truncated, costs = zip(*results, strict=True)
        for reward in (each for each in rewards if not math.isfinite(each)):
            raise ValueError(f"a reward of {self.env} is {reward}; rewards must be finite")
        ended, cut = np.array([terminated, truncated], bool)
        states = self._states(observations, envs)
        return Outcome(states, np.array(rewards), ended, cut, np.array(costs))


class CopySimulation(_Stepped):
    """A simulation whose states are copies of the environment, each with its own generators."""

    def start(self, n: int, seed: int) -> StateBatch:
        envs = self._copies([self.env] * n, seed)
        reseed(self._sources, seed)
        first = [self._adapter(env).reset(seed + i)[0] for i, env in enumerate(envs)]
        return self._states(first, envs)

    def step(self, states: StateBatch, actions: Ints, seed: int) -> Outcome:
        reseed(self._sources, seed)  # The copies share some generators with the original.
        pairs = zip(map(self._adapter, states.envs), actions.tolist(), strict=True)
        return self._outcome([self._advanced(*pair) for pair in pairs], states.envs)

    def branch(self, states: StateBatch, seed: int | None = None) -> StateBatch:
        return StateBatch(states.values, states.masks, self._copies(states.envs, seed))

    def _copies(self, envs: Sequence[gym.Env], seed: int | None) -> Any:
        if seed is None:
            counts = Counter(map(id, envs))
            made = {id(env): env for env in envs}
            ready = {key: clones(env, counts[key]) for key, env in made.items()}
            return np.fromiter((ready[id(env)].pop() for env in envs), object, len(envs))
        # A copy that came from another process has its own spaces, whose generators would not be
        # seeded. Its clone therefore uses the spaces of self.env.
        copies = [clone(env, shared_as_in(self.env, env)) for env in envs]
        reseed([source for env in copies for source in self._generators.of(env)], seed)
        return np.fromiter(copies, object, len(copies))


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
        env = self._seeded(seed)
        results = []
        for value, action in zip(Rows(states.values), actions.tolist(), strict=True):
            self.env.reset()
            self.restart(self.env, value)
            results.append(self._advanced(env, action))
        return self._outcome(results)

    def _seeded(self, seed: int) -> SingleEnv:
        self.env.reset(seed=seed)  # The environment may create its generators in reset.
        reseed(self._generators.of(self.env), seed)
        return self._adapter(self.env)
