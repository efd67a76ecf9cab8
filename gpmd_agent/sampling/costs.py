"""What a sampler that keeps no counts has seen of the reward and the costs."""

import numpy as np

from gpmd_agent.sampling.resumable import Resumable
from gpmd_envs.numerics.arrays import Floats


class CostRecord(Resumable):
    """Each array has an entry for the reward, and then one for each budget's cost."""

    saved = ("steps", "sums", "squares", "episodes")

    def __init__(self, budgets: int) -> None:
        self.steps, self.sums, self.squares = 0, np.zeros(1 + budgets), np.zeros(1 + budgets)
        # The discounted costs and the length of each episode that has not been acted on yet.
        self.episodes: list[tuple[Floats, int]] = []

    @property
    def typical(self) -> Floats:
        """The root mean square over all steps."""
        return np.sqrt(self.squares / max(self.steps, 1))

    def add_steps(self, rewards: Floats) -> None:
        self.steps += len(rewards)
        self.sums = self.sums + rewards.sum(axis=0)
        self.squares = self.squares + (rewards**2).sum(axis=0)
