"""From observations to actions."""

from bisect import bisect
from collections.abc import Callable, Iterator
from random import Random
from typing import Any
from warnings import warn

import numpy as np
from gymnasium.spaces import Discrete

from gpmd_agent.problems.base import Offer, Problem, Stance
from gpmd_agent.problems.frame import Frame
from gpmd_envs.numerics.arrays import Floats, cumulated
from gpmd_envs.play.lanes import Sight
from gpmd_envs.play.masks import frozen_mask, frozen_masks

_REMEMBERED = 100_000


class Actor:
    """Draws actions, with randomness apart from the learning's."""

    def __init__(self, seed: int | None) -> None:
        self.random, self._warned = Random(seed), False
        self._stance: Any = None
        self._frame: Any = None

    def act(self, problem: Problem, stance: Any, observation: Any, greedy: bool, masks: Any) -> Any:
        if stance is not self._stance or problem.frame is not self._frame:
            self._take_up(problem.frame, stance)
        batch = None if type(observation) is int else self._frame.observations.split(observation)
        if batch is None:
            return self._value(self._draw(problem, _sight(self._frame, observation, masks), greedy))
        sights = _sights(self._frame, batch, masks)
        return self._frame.actions.stack([self._draw(problem, sight, greedy) for sight in sights])

    def probabilities(
        self, problem: Problem, stance: Stance, observation: Any, masks: Any
    ) -> Floats:
        frame = problem.frame
        if (batch := frame.observations.split(observation)) is None:
            return _offer(problem, stance, _sight(frame, observation, masks)).p.copy()
        return np.array([_offer(problem, stance, each).p for each in _sights(frame, batch, masks)])

    def _take_up(self, frame: Frame, stance: Stance) -> None:
        self._frame, self._stance, actions = frame, stance, frame.actions
        self._sums: dict[Any, list[float]] = {}
        self._value: Callable[[int], Any] = actions.value
        if isinstance(actions.space, Discrete):  # NumPy's scalars, as Stable-Baselines3 gives.
            self._value = (
                actions.space.start + np.arange(len(actions), dtype=actions.space.dtype)
            ).__getitem__

    def _draw(self, problem: Problem, sight: Sight, greedy: bool) -> int:
        if (sums := self._sums.get((sight, greedy))) is None:
            offer = _offer(problem, self._stance, sight)
            sums = cumulated(self._likeliest(offer) if greedy else offer.p).tolist()
            if len(self._sums) < _REMEMBERED:
                self._sums[sight, greedy] = sums
        return bisect(sums, self.random.random())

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


def _sight(frame: Frame, observation: Any, mask: Any) -> Sight:
    frozen = None if mask is None else frozen_mask(mask, frame.actions)
    return frame.observations.key(observation), frozen


def _sights(frame: Frame, batch: list[Any], masks: Any) -> Iterator[Sight]:
    frozen = frozen_masks(masks, len(batch), frame.actions)
    return zip(map(frame.observations.key, batch), frozen, strict=True)


def _offer(problem: Problem, stance: Stance, sight: Sight) -> Offer:
    key, mask = sight
    mask = mask or b"\1" * len(problem.axes.actions)
    return problem.offer(stance, key, np.frombuffer(mask, bool))
