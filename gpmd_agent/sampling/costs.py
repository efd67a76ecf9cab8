"""Statistics of the rewards and costs, for samplers that keep no transition counts."""

import numpy as np

from gpmd_agent.problems.objective import Objective
from gpmd_agent.sampling.resumable import Resumable
from gpmd_envs.numerics.arrays import Floats


class CostRecord(Resumable):
    """Statistics of all steps so far. Each array has the reward first, and then each budget's cost.

    Attributes:
        criteria: How each budget's cost is summed.
        largest: The largest absolute value in any single step.
        rolled_out: The sums over the steps of rollouts. They are kept apart from ``sums``, because
            those steps are not typical of the policy.
    """

    saved = ("steps", "sums", "squares", "largest", "rolled_out")

    def __init__(self, objective: Objective) -> None:
        self.criteria = objective.criteria[1:]
        heads = 1 + len(self.criteria)
        self.steps = 0
        self.sums = np.zeros(heads)
        self.squares = np.zeros(heads)
        self.largest = np.zeros(heads)
        self.rolled_out = np.zeros(heads)

    @property
    def typical(self) -> Floats:
        """The root mean square of the reward and of each cost, over all steps except rollouts."""
        return np.sqrt(self.squares / max(self.steps, 1))

    @property
    def spent(self) -> Floats:
        """Each budget's total undiscounted cost over all steps, including rollouts."""
        return (self.sums + self.rolled_out)[1:]

    def add_steps(self, rewards: Floats) -> None:
        self.steps += len(rewards)
        self.sums = self.sums + rewards.sum(axis=0)
        self.squares = self.squares + (rewards**2).sum(axis=0)
        self.largest = np.maximum(self.largest, np.abs(rewards).max(axis=0))
