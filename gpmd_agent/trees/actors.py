"""Trees that act during the search, and the record of the states that they come to."""

from bisect import bisect
from collections.abc import Iterator
from contextlib import contextmanager
from random import Random
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.scoring.actors import Actor, Ours
from gpmd_agent.trees.nodes import decisions, leaf_at, leaves_of
from gpmd_agent.trees.policy import SpaceDomain
from gpmd_agent.trees.tree import Tree
from gpmd_envs.numerics.arrays import Floats, cumulated
from gpmd_envs.play.adapters import Observation
from gpmd_envs.play.masks import mask_bytes
from gpmd_envs.simulation.batches import Rows, States

_KEPT = 2000  # Of the states of one trial.


class TreeActor(Ours):
    """Where no rule can overrule the tree, a step in an environment only walks down it."""

    def __init__(self, tree: Tree) -> None:
        super().__init__(tree, deterministic=False)
        self.root, self.domain = tree._root, (domain := tree._domain)
        self._quick = (
            isinstance(domain, SpaceDomain)
            and isinstance(domain.spaces.observations.space, gym.spaces.Box)
            and domain.rules_beside(self.root) is None
        )
        self._sums = {id(leaf): cumulated(leaf.p).tolist() for leaf in leaves_of(self.root)}
        self._value, self._random = domain.spaces.actions.value, Random(0)

    def seed(self, seed: int) -> None:
        super().seed(seed)
        self._random.seed(seed)

    def act(self, observation: Any, mask: Any, t: int) -> Any:
        if not self._quick or mask is not None:
            return super().act(observation, mask, t)
        row = np.ravel(observation)
        row = self.domain.with_points(row[None].astype(float))[0] if self.domain.scorecard else row
        leaf = leaf_at(self.root, row.tolist())
        return self._value(bisect(self._sums[id(leaf)], self._random.random()))

    def at_features(self, demos: Any) -> Floats:
        """Near enough for a search: a forbidden action's mass goes to the next best."""
        p, scores = decisions(self.root, self.domain.with_points(demos.x))
        kept, best = np.minimum(p, demos.upper), np.where(demos.upper > p, scores, -np.inf)
        kept[np.arange(len(p)), best.argmax(axis=1)] += 1 - kept.sum(axis=1)
        return kept


class Recorder(Actor):
    """Keeps an even sample of the observations that ``actor`` is shown."""

    def __init__(self, actor: Actor, spaces: Spaces, seed: int) -> None:
        self.actor, self.spaces, self.steps = actor, spaces, 0
        self._seen, self._share, self._random = list[Observation](), 1.0, Random(seed)
        self._rng = np.random.default_rng(seed)

    @contextmanager
    def acting(self) -> Iterator[None]:
        with self.actor.acting():
            yield

    def seed(self, seed: int) -> None:
        self.actor.seed(seed)

    def act(self, observation: Any, mask: Any, t: int) -> Any:
        self.steps += 1
        if self._random.random() < self._share:
            self._keep(observation, mask)
            self._thin()
        return self.actor.act(observation, mask, t)

    def act_on_batch(self, states: States, env: gym.Env, t: int, uniforms: Floats) -> Any:
        self.steps += len(states)
        if (kept := self._rng.random(len(states)) < self._share).any():
            some = states[kept]
            for i, value in enumerate(Rows(some.values)):
                self._keep(value, None if some.masks is None else some.masks[i])
            self._thin()
        return self.actor.act_on_batch(states, env, t, uniforms)

    def sample(self) -> list[Observation]:
        return self._seen

    def _keep(self, value: Any, mask: Any) -> None:
        flags = None if mask is None else mask_bytes(mask, self.spaces.actions)
        self._seen.append((self.spaces.observations.key(value), flags))

    def _thin(self) -> None:
        while len(self._seen) > _KEPT:
            self._seen, self._share = (
                self._random.sample(self._seen, len(self._seen) // 2),
                self._share / 2,
            )
