"""Trees that act during the search, and the record of the states that they come to."""

from bisect import bisect
from random import Random
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.scoring.actors import Actor, PolicyActor
from gpmd_agent.trees.domains import SpaceDomain
from gpmd_agent.trees.nodes import decisions, leaf_at, leaves_of
from gpmd_agent.trees.tree import Tree
from gpmd_envs.numerics.arrays import Floats, cumulated
from gpmd_envs.play.spaces import Index
from gpmd_envs.simulation.batches import Rows, StateBatch, Values

_KEPT = 2000  # The most states that are recorded of one trial.


class TreeActor(PolicyActor):
    """Where no rule can overrule the tree, a step in an environment only walks down it."""

    def __init__(self, tree: Tree) -> None:
        super().__init__(tree)
        self.root = tree._root
        self.domain = tree._domain
        self._quick = (
            isinstance(self.domain, SpaceDomain)
            and isinstance(self.domain.spaces.observations.space, gym.spaces.Box)
            and self.domain.rules_beside(self.root) is None
        )
        self._sums = {id(leaf): cumulated(leaf.p).tolist() for leaf in leaves_of(self.root)}

    def act(self, observation: Any, mask: object, t: int) -> Any:
        if not self._quick or mask is not None:
            return super().act(observation, mask, t)
        row = np.ravel(observation)
        if self.domain.scorecard:
            row = self.domain.with_points(row[None].astype(float))[0]
        sums = self._sums[id(leaf_at(self.root, row.tolist()))]
        return self.domain.spaces.actions.value(bisect(sums, self._sampler.random.random()))

    def at_features(self, x: Floats, upper: Floats) -> Floats:
        """(n, A) for a matrix of features, within the caps ``upper``.

        What those forbid all goes to the next best action, which is near enough for a search.
        """
        p, scores = decisions(self.root, self.domain.with_points(x))
        kept = np.minimum(p, upper)
        next_best = np.where(upper > p, scores, -np.inf).argmax(axis=1)
        kept[np.arange(len(p)), next_best] += 1 - kept.sum(axis=1)
        return kept


class Recorder(Actor):
    """Acts as ``actor`` does, and keeps an even sample of what it is shown.

    Attributes:
        steps: The decisions so far.
        seen: The sample: observations with their masks, as the source gave them.
    """

    def __init__(self, actor: Actor, seed: int) -> None:
        self.actor = actor
        self.steps = 0
        self.seen: list[tuple[Any, Any]] = []
        self._share = 1.0  # Of the decisions, which is kept.
        self._random = Random(seed)
        self._rng = np.random.default_rng(seed)

    def enter(self, source: Axes | None) -> None:
        self.actor.enter(source)

    def seed(self, seed: int) -> None:
        self.actor.seed(seed)

    def own_actions(self, space: gym.Space) -> Index | None:
        return self.actor.own_actions(space)

    def act(self, observation: Any, mask: object, t: int) -> Any:
        self.steps += 1
        if self._random.random() < self._share:
            self.seen.append((observation, mask))
            self._thin()
        return self.actor.act(observation, mask, t)

    def act_on_batch(self, states: StateBatch, env: gym.Env, t: int, uniforms: Floats) -> Values:
        self.steps += len(states)
        kept = self._rng.random(len(states)) < self._share
        if kept.any():
            some = states[kept]
            masks = [None] * len(some) if some.masks is None else list(some.masks)
            self.seen += zip(Rows(some.values), masks, strict=True)
            self._thin()
        return self.actor.act_on_batch(states, env, t, uniforms)

    def _thin(self) -> None:
        while len(self.seen) > _KEPT:
            self.seen = self._random.sample(self.seen, len(self.seen) // 2)
            self._share /= 2
