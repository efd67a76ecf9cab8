"""The interface that Monte-Carlo evaluation requires of a sampler that can start anywhere."""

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

    A batch that the step limit interrupts is kept for the next call of ``learn``, so that learning
    in several calls gives the same result as learning in one call.
    """

    iteration: int = -1
    # The number of rollouts from each start state or start pair (s, a), before it is rounded up.
    size: float = 2.0
    horizon: int = 0
    played: int = 0  # The number of rollouts so far. They cycle through the starts.
    steps: int = 0  # The number of steps in the rollouts so far.
    # (2, starts) The sum of the returns from each start, and the sum of their squares.
    moments: Floats = field(default_factory=lambda: np.zeros((2, 0)))
    # After the rollouts have estimated V, Q is estimated by sampling one-step transitions from each
    # state-action pair. This is the number of pairs that have been sampled so far.
    stepped: int = 0
    # The mean and the variance of r + γv(s′) over the one-step transitions that were sampled from
    # each state-action pair.
    ahead: Floats = field(default_factory=lambda: np.zeros((2, 0)))

    @property
    def rollouts(self) -> int:
        return math.ceil(self.size)


class Returns(NamedTuple):
    """The sample mean and variance of the ``n`` returns from each start."""

    mean: Floats
    variance: Floats
    n: int
    # False if some rollouts were cut short, or if some visited state was not among the starts.
    unbiased: bool = True

    @classmethod
    def of_moments(cls, moments: Floats, n: int, unbiased: bool = True) -> "Returns":
        mean = moments[0] / n
        return cls(mean, np.maximum(moments[1] - n * mean**2, 0.0) / max(n - 1, 1), n, unbiased)


class RolloutSampler(CountingSampler):
    """A sampler that can start a rollout in any state. A pair (s, a) is numbered s·A + a."""

    # The default limit on a run's total steps under Monte-Carlo evaluation, if the number of
    # rollouts grows from one iteration to the next.
    monte_carlo_timesteps: float
    most_timesteps: float  # The default step limit if the number of rollouts is fixed.

    @property
    @abstractmethod
    def reward_range(self) -> tuple[float, float]: ...

    @abstractmethod
    def starts(self, policy: Floats) -> tuple[Ints, Ints]:
        """The states, and the state-action pairs, that a rollout can start from."""

    @abstractmethod
    def roll_out(
        self, batch: RolloutBatch, choice: Choice, tau: float, starts: Ints, v: Floats
    ) -> Returns:
        """Return the statistics of the regularized returns from each of ``starts``.

        The starts are states, or state-action pairs with the setting ``shared=False``.

        A rollout that is cut short before its horizon bootstraps from ``v``.
        """

    @abstractmethod
    def step_once(self, batch: RolloutBatch, choice: Choice, pairs: Ints, v: Floats) -> Returns:
        """Return the statistics of r + γv(s′), over single steps from each state-action pair."""

    @property
    @abstractmethod
    def initial(self) -> Floats:
        """The start distribution."""

    @abstractmethod
    def batch_record(self) -> dict[str, int]:
        """Describe the last batch that ``collect`` sampled, for the training history.

        The keys are "rollouts" for the number of rollouts, and "horizon" for their length.
        """
