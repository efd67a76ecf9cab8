"""The actors that play trees during the search, and record the states that the trees visit."""

from bisect import bisect
from collections.abc import Sequence
from random import Random
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from gpmd_agent.actors.base import Actor, ActorWrapper, Seen
from gpmd_agent.actors.ours import PolicyActor
from gpmd_agent.trees.domains import SpaceDomain
from gpmd_agent.trees.nodes import decisions, leaf_at, leaves_of
from gpmd_agent.trees.tree import Tree
from gpmd_envs.numerics.arrays import Floats, Ints, cumulated
from gpmd_envs.simulation.batches import StateBatch
from gpmd_envs.spaces.batches import Rows, Values

# The largest number of states that are recorded while one policy is evaluated in the tree search.
_KEPT = 2000


class TreeActor(PolicyActor):
    """Plays a tree.

    If observations are a ``Box`` and no rule or mask can overrule the tree, ``act`` takes a fast
    path: it walks down the tree, and skips the projection onto the rules.
    """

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

    def act(self, seen: Sequence[Seen], ages: Sequence[int]) -> list[Any]:
        if not self._quick or any(mask is not None for _, mask in seen):
            return super().act(seen, ages)
        return [self._at_leaf(observation) for observation, _ in seen]

    def _at_leaf(self, observation: ArrayLike) -> Any:
        row = np.ravel(observation)
        if self.domain.scorecard:
            row = self.domain.with_points(row[None].astype(float))[0]
        sums = self._sums[id(leaf_at(self.root, row.tolist()))]
        return self.domain.spaces.actions.value(bisect(sums, self._sampler.random.random()))

    def at_features(self, x: Floats, upper: Floats) -> Floats:
        """Return the (n, A) action probabilities for the feature matrix ``x``.

        ``upper`` has the rules' upper bound on each probability. All probability above the bounds
        goes to the best action that is still below its bound. That is not the exact projection onto
        the rules, but it is accurate enough for the search.
        """
        p, scores = decisions(self.root, self.domain.with_points(x))
        kept = np.minimum(p, upper)
        next_best = np.where(upper > p, scores, -np.inf).argmax(axis=1)
        kept[np.arange(len(p)), next_best] += 1 - kept.sum(axis=1)
        return kept


class Recorder(ActorWrapper):
    """Acts as ``actor`` does, and keeps a uniform sample of the observations that it receives.

    Attributes:
        steps: The number of decisions so far.
        seen: The sampled observations with their action masks, as the environment gave them.
    """

    def __init__(self, actor: Actor, seed: int) -> None:
        super().__init__(actor)
        self.steps = 0
        self.seen: list[Seen] = []
        self._share = 1.0  # The probability that an observation is recorded.
        self._random = Random(seed)
        self._generator = np.random.default_rng(seed)

    def act(self, seen: Sequence[Seen], ages: Sequence[int]) -> list[Any]:
        self.steps += len(seen)
        if self._random.random() < self._share:
            self.seen += seen
            self._thin()
        return self.inner.act(seen, ages)

    def act_on_batch(self, states: StateBatch, ages: Ints) -> Values:
        self.steps += len(states)
        kept = self._generator.random(len(states)) < self._share
        if kept.any():
            some = states[kept]
            masks = self.actions.unambiguous_masks(some.masks)
            masks = [None] * len(some) if masks is None else masks
            self.seen += zip(Rows(some.values), masks, strict=True)
            self._thin()
        return super().act_on_batch(states, ages)

    def _thin(self) -> None:
        while len(self.seen) > _KEPT:
            self.seen = self._random.sample(self.seen, len(self.seen) // 2)
            self._share /= 2
