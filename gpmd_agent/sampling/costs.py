"""What a sampler that keeps no counts has seen of the reward and the costs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.problems.objective import Objective
from gpmd_agent.sampling.resumable import Resumable
from gpmd_envs.numerics.arrays import Bools, Floats, Ints

_NEGLIGIBLE_DISCOUNT = 1e-3  # A run for a discounted cost stops once its discount is this small.


class Runs(NamedTuple):
    """Episodes, or pieces of them. A budget's cost is Σ ``totals`` / Σ ``weights``."""

    totals: Floats  # (n, budgets) Infinite for a sum that does not end.
    weights: Floats  # (n, budgets) The steps for a mean per step, and else 1.
    cost_scale: Floats  # (n, budgets) The discounted cost for each unit of the budget's.
    lengths: Ints  # (n,)

    @classmethod
    def joined(cls, parts: Sequence["Runs"]) -> "Runs":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def samples(self) -> Floats:
        """(n, budgets), with the costs as their mean and, by the delta method, its variance."""
        if not np.isfinite(self.totals).all():
            return self.totals
        means = self.totals.sum(axis=0) / self.weights.sum(axis=0)
        return means + (self.totals - means * self.weights) / self.weights.mean(axis=0)


class CostRecord(Resumable):
    """Each array has an entry for the reward, and then one for each budget's cost.

    Attributes:
        criteria: How each budget's cost is summed.
        only_means: Whether all budgets are per step, so that a run need not begin an episode.
        rolled_out: The sums over rollouts, whose steps are not typical ones.
    """

    saved = ("steps", "sums", "squares", "largest", "rolled_out")

    def __init__(self, objective: Objective) -> None:
        self._reward = Criterion(objective.gamma)
        self.criteria = [self._reward.of_cost(budget.per) for budget in objective.budgets]
        self.only_means = {criterion.average for criterion in self.criteria} == {True}
        heads = 1 + len(self.criteria)
        self.steps = 0
        self.sums = np.zeros(heads)
        self.squares = np.zeros(heads)
        self.largest = np.zeros(heads)
        self.rolled_out = np.zeros(heads)

    @property
    def typical(self) -> Floats:
        """The root mean square over all steps."""
        return np.sqrt(self.squares / max(self.steps, 1))

    @property
    def spent(self) -> Floats:
        """Each budget's undiscounted cost in all the steps."""
        return (self.sums + self.rolled_out)[1:]

    def add_steps(self, rewards: Floats) -> None:
        self.steps += len(rewards)
        self.sums = self.sums + rewards.sum(axis=0)
        self.squares = self.squares + (rewards**2).sum(axis=0)
        if self.criteria:
            self.largest = np.maximum(self.largest, rewards.max(axis=0))

    def longest(
        self, time_limit: float, for_means: int, negligible: float = _NEGLIGIBLE_DISCOUNT
    ) -> int:
        """The steps of a run that all the budgets need, as for ``Criterion.run_length``."""
        return max(each.run_length(time_limit, for_means, negligible) for each in self.criteria)

    def summed(
        self, costs: Floats, lengths: Ints, terminated: Bools, truncated_at: Floats, burn_in: Ints
    ) -> Runs:
        """n runs, from their (longest, n, budgets) ``costs``, which are zero beyond each one's end.

        The other arguments are those of ``Criterion.weights_in_pieces``.
        """
        pieces = lengths, terminated, truncated_at, burn_in
        weights = np.stack([each.weights_in_pieces(*pieces) for each in self.criteria], axis=2)
        totals = np.einsum("tnb,tnb->nb", costs, weights)
        sizes = weights.sum(axis=0)
        means = np.array([criterion.average for criterion in self.criteria])
        by_episode = np.array([criterion.by_episode for criterion in self.criteria])
        unfinished = ~terminated & (lengths < truncated_at)
        totals[unfinished[:, None] & by_episode] = np.inf
        rewarded = self._reward.weights_in_pieces(*pieces).sum(axis=0)
        cost_scale = rewarded[:, None] / np.where(means, 1.0, sizes)
        return Runs(totals, np.where(means, sizes, 1.0), cost_scale, lengths)
