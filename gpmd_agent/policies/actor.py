"""From observations to actions."""

from bisect import bisect
from collections.abc import Callable, Hashable
from random import Random
from typing import Any
from warnings import warn

import numpy as np
from gymnasium.spaces import Discrete

from gpmd_agent.problems.base import Offer, Problem, Stance
from gpmd_agent.problems.frame import Frame
from gpmd_envs.numerics.arrays import Floats, cumulated
from gpmd_envs.play.lanes import Sight, frozen_mask

_REMEMBERED = 100_000


class Actor:
    """Draws actions, with randomness apart from the learning's."""

    def __init__(self, frame: Frame, seed: int | None) -> None:
        self.observations, self.actions, self.random = (
            frame.observations,
            frame.actions,
            Random(seed),
        )
        self._warned, self._stance = False, None
        self._sums: dict[Any, list[float]] = {}  # For the stance last seen.
        self._value: Callable[[int], Any] = self.actions.value
        if isinstance(self.actions.space, Discrete):
            self._value = list(np.array(list(self.actions))).__getitem__

    def act(self, problem: Problem, stance: Any, observation: Any, greedy: bool, masks: Any) -> Any:
        if stance is not self._stance:
            self._stance, self._sums = stance, {}
        batch = None if type(observation) is int else self.observations.split(observation)
        if batch is None:
            return self._value(self._draw(problem, observation, masks, greedy))
        each = zip(batch, _each(masks, len(batch)), strict=True)
        return self.actions.stack([self._draw(problem, *pair, greedy) for pair in each])

    def probabilities(
        self, problem: Problem, stance: Stance, observation: Any, masks: Any
    ) -> Floats:
        batch = self.observations.split(observation)
        if batch is None:
            return self._offer(problem, stance, *self._frozen(observation, masks)).p.copy()
        each = zip(batch, _each(masks, len(batch)), strict=True)
        return np.array([self._offer(problem, stance, *self._frozen(*pair)).p for pair in each])

    def _frozen(self, observation: Any, mask: Any) -> Sight:
        frozen = None if mask is None else frozen_mask(mask, self.actions)
        return self.observations.key(observation), frozen

    def _draw(self, problem: Problem, observation: Any, mask: Any, greedy: bool) -> int:
        case = self._frozen(observation, mask), greedy
        if (sums := self._sums.get(case)) is None:
            offer = self._offer(problem, self._stance, *case[0])
            sums = cumulated(self._likeliest(offer) if greedy else offer.p).tolist()
            if len(self._sums) < _REMEMBERED:
                self._sums[case] = sums
        return bisect(sums, self.random.random())

    def _offer(self, problem: Problem, stance: Any, key: Hashable, mask: bytes | None) -> Offer:
        allowed = np.ones(len(self.actions), bool) if mask is None else np.frombuffer(mask, bool)
        return problem.offer(stance, key, allowed)

    def _likeliest(self, offer: Offer) -> Floats:
        """Always the likeliest action if the rules allow that, and otherwise the policy itself."""
        always = (np.arange(len(offer.p)) == offer.p.argmax()).astype(float)
        if np.all((offer.lower <= always) & (always <= offer.upper)):
            return always
        if not self._warned:
            self._warned = True
            warn(
                "always taking the likeliest action would break a cap or a floor in "
                f"{offer.place}, so in such states predict(deterministic=True) samples "
                "from the policy",
                stacklevel=5,
            )
        return offer.p


def _each(masks: Any, count: int) -> list[Any]:
    """One mask for each observation of a batch; a single mask serves them all."""
    if masks is None or np.ndim(masks) == 1:
        return [masks] * count
    if len(masks) != count:
        raise ValueError(f"got {len(masks)} action masks for {count} observations")
    return list(masks)
