"""What Monte-Carlo evaluation asks of a sampler that can start anywhere."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.sampling.base import CountingSampler
from gpmd_envs.numerics.arrays import Floats, Ints


@dataclass
class RolloutBatch:
    """The rollouts of one iteration.

    It outlives the step limit, so that a run which is split equals an unbroken one.
    """

    iteration: int = -1
    size: float = 2.0  # The rollouts from each start, before rounding.
    horizon: int = 0
    played: int = 0  # Rollouts so far. They take the starts in turn.
    steps: int = 0  # Their transitions.
    moments: Floats = field(default_factory=lambda: np.zeros((2, 0)))  # Σ return, Σ return².
    stepped: int = 0  # The pairs whose single steps are done.
    ahead: Floats = field(default_factory=lambda: np.zeros((2, 0)))  # Their means and variances.

    @property
    def rollouts(self) -> int:
        return math.ceil(self.size)


class Returns(NamedTuple):
    """The sample mean and variance of the ``n`` returns from each start."""

    mean: Floats
    variance: Floats
    n: int
    unbiased: bool = True  # False if some were cut short, or reached a state that had no row.

    @classmethod
    def of_moments(cls, moments: Floats, n: int, unbiased: bool = True) -> "Returns":
        mean = moments[0] / n
        return cls(mean, np.maximum(moments[1] - n * mean**2, 0.0) / max(n - 1, 1), n, unbiased)


class RolloutSampler(CountingSampler):
    """A pair is the number s·A + a."""

    monte_carlo_timesteps: float  # Of a bare ``learn``, where the number of rollouts grows,
    most_timesteps: float  # and where it is fixed.

    @property
    @abstractmethod
    def reward_range(self) -> tuple[float, float]: ...

    @abstractmethod
    def starts(self, policy: Floats) -> tuple[Ints, Ints]:
        """The states, and the pairs, that a rollout can start from."""

    @abstractmethod
    def roll_out(
        self, batch: RolloutBatch, choice: Choice, tau: float, starts: Ints, v: Floats
    ) -> Returns:
        """Regularized returns from states, or from pairs if the settings are not ``shared``.

        ``v`` completes a rollout that is cut short before its horizon.
        """

    @abstractmethod
    def step_once(self, batch: RolloutBatch, choice: Choice, pairs: Ints, v: Floats) -> Returns:
        """r + γv(s′) from each of ``pairs``."""

    @property
    @abstractmethod
    def initial(self) -> Floats:
        """The start distribution."""

    @abstractmethod
    def batch_record(self) -> dict[str, int]:
        """The ``rollouts`` and the ``horizon`` of the last ``collect``, for the history."""
