"""The sizes of batches and of steps, where each estimate has rollouts of its own."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpmd_agent.evaluators.rollout.errors import ErrorModel
from gpmd_agent.evaluators.rollout.settings import RolloutSettings
from gpmd_agent.evaluators.shared.base import Estimator
from gpmd_agent.evaluators.shared.meter import Paused
from gpmd_envs.numerics.arrays import Floats

_GROWTH = 0.1  # Of the batch, at each iteration.
_NEWEST = 0.5  # The weight of the newest estimate, relative to all the earlier ones.


@dataclass
class Batch:
    """The samples of one iteration. It outlives a pause, so a split run equals an unbroken one."""

    iteration: int = -1
    size: float = 2.0  # The rollouts from each start, before rounding.
    horizon: int = 0
    played: int = 0  # Rollouts so far. They take the starts in turn.
    steps: int = 0  # Their transitions.
    moments: Floats = field(default_factory=lambda: np.zeros((2, 0)))  # Σ return, Σ return².
    stepped: int = 0  # How far the single steps have got.
    ahead: Floats = field(default_factory=lambda: np.zeros((2, 0)))  # Their two moments.

    @property
    def rollouts(self) -> int:
        return math.ceil(self.size)


class Fresh(Estimator):
    settings: RolloutSettings
    batch = Batch()
    most_steps: float  # Of a bare ``learn`` with a fixed number of rollouts.
    largest_q, _just_begun = 0.0, False

    def fix_budget(self) -> None:
        if self.settings.rollouts or self.settings.eps_eval:
            self.default_timesteps, self.default_iterations = self.most_steps, 50

    def begin(self, env: Any) -> None:
        super().begin(env)
        self._just_begun = True

    def eta(self, tau: float, precision: float) -> float:
        # With no τ to forget old estimates, steps that grow geometrically do the same.
        return _NEWEST / tau if tau else max(1 / (self.largest_q or 1.0), _NEWEST * precision)

    def open_batch(self, iteration: int, errors: ErrorModel, starts: int, pairs: int) -> Batch:
        """The batch in hand, or else the next, with single steps from ``pairs`` pairs."""
        settings, last = self.settings, self.batch
        just_begun, self._just_begun = self._just_begun, False
        if last.iteration == iteration:
            return last
        size: float = settings.rollouts or last.size
        if settings.eps_eval:
            size, horizon = errors.plan(settings.eps_eval, stages=1 + settings.shared)
            self._check_budget(int(size), horizon, size * (starts * horizon + pairs), just_begun)
        else:
            if not settings.rollouts and last.steps:
                # Growth eases off once batches are large, so that any number of iterations ends.
                size *= 1 + _GROWTH * min(1, (self.default_timesteps / 100 / last.steps) ** 2)
            horizon = settings.horizon or errors.horizon_for(0.03 / math.sqrt(size))
        moments, ahead = np.zeros((2, starts)), np.zeros((2, pairs))
        self.batch = Batch(iteration, size, horizon, moments=moments, ahead=ahead)
        return self.batch

    def _check_budget(self, rollouts: int, horizon: int, cost: float, just_begun: bool) -> None:
        budget = self.meter.left if self.meter.left < math.inf else self.most_steps
        if cost > budget and (just_begun or self.meter.left == math.inf):
            raise ValueError(
                f"eps_eval={self.settings.eps_eval:g} takes {rollouts:,} rollouts of {horizon} "
                f"steps from each start, up to {cost:.3g} steps an iteration, and the budget is "
                f"{budget:.3g}; raise eps_eval or total_timesteps"
            )
        if cost > budget:
            raise Paused


def mean_and_variance(moments: Floats, n: int) -> tuple[Floats, Floats]:
    mean = moments[0] / n
    return mean, np.maximum(moments[1] - n * mean**2, 0.0) / max(n - 1, 1)
