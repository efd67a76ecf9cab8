"""What a sampler that keeps no counts has seen of the reward and the costs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpmd_agent.problems.clock import Clock
from gpmd_agent.problems.criterion import Criterion, require_time
from gpmd_agent.problems.objective import Objective
from gpmd_agent.sampling.resumable import Resumable
from gpmd_envs.numerics.arrays import Bools, Floats, Ints

_NEGLIGIBLE_DISCOUNT = 1e-3  # A run for a discounted sum stops once its discount is this small.
# Where steps are few, it stops at this discount: after about two horizons. Its second half then
# stands for the rest.
SMALL_DISCOUNT = 0.14
# Runs for the return are cut short in that way, if there would otherwise be fewer than this.
_SEVERAL_RUNS = 8
# The least and the most steps of such a run, where a cost is a mean.
_FOR_MEANS = 200, 1000
# Fewer runs than this give no interval. Fewer that stand out from the rest show no variance.
FEWEST_RUNS = 5


class Pieces(NamedTuple):
    """The steps of n runs. The last five are the arguments of ``Criterion.weights_in_pieces``."""

    rewards: Floats  # (longest, n, heads) The reward and then each cost; zero after a run's end.
    penalties: Floats  # (longest, n) τh at each step.
    lengths: Ints
    terminated: Bools
    truncated_at: Floats
    burn_in: Ints
    durations: Floats  # (longest, n) Zero after a run's end.


class Runs(NamedTuple):
    """Episodes without exploration, or pieces of them.

    A budget's cost is Σ ``totals`` / Σ ``weights``.
    """

    totals: Floats  # (n, budgets) Infinite for a sum that does not end.
    weights: Floats  # (n, budgets) The steps or the time for a mean, and else 1.
    cost_scale: Floats  # (n, budgets) The discounted cost for each unit of the budget's.
    lengths: Ints  # (n,)
    returns: Floats  # (n,) Discounted, with no penalty taken off.
    extrapolated: Floats  # (n,) The size of their part that stands for steps not played.
    penalties: Floats  # (n,) Discounted too.
    earned: Floats  # (n,) The plain sum of the rewards, less the penalties.
    spans: Floats  # (n,) As ``weights``, for the returns and the penalties.

    @classmethod
    def joined(cls, parts: Sequence["Runs"]) -> "Runs":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def values(self) -> Floats:
        """(n,) The same as ``samples``, for the return."""
        if (self.spans == 1).all():
            return self.returns
        mean = self.returns.sum() / require_time(self.spans.sum())
        return mean + (self.returns - mean * self.spans) / self.spans.mean()

    def samples(self) -> Floats:
        """(n, budgets), with the costs as their mean and, by the delta method, its variance."""
        if not np.isfinite(self.totals).all():
            return self.totals
        means = self.totals.sum(axis=0) / self.weights.sum(axis=0)
        return means + (self.totals - means * self.weights) / self.weights.mean(axis=0)


class CostRecord(Resumable):
    """Each array has an entry for the reward, and then one for each budget's cost.

    Attributes:
        reward: How the reward is summed.
        criteria: How each budget's cost is summed.
        only_means: Whether all budgets are per step, so that a run need not begin an episode.
        largest: The largest size in any one step.
        rolled_out: The sums over rollouts, whose steps are not typical ones.
    """

    saved = ("steps", "sums", "squares", "largest", "rolled_out")

    def __init__(self, objective: Objective, clock: Clock | None = None) -> None:
        self._clock = clock or Clock(objective)
        self.reward = objective.criterion
        self.criteria = [self.reward.of_cost(budget.per) for budget in objective.budgets]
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
        self.largest = np.maximum(self.largest, np.abs(rewards).max(axis=0))

    def longest(
        self, time_limit: float, for_means: int, negligible: float = _NEGLIGIBLE_DISCOUNT
    ) -> int:
        """The steps of a run that all the budgets need, as for ``Criterion.run_length``."""
        lengths = [self._length(each, time_limit, for_means, negligible) for each in self.criteria]
        return max(lengths, default=0)

    def confirming_length(self, time_limit: float, steps: float) -> int:
        """The length of a run for the return and the costs, if so many ``steps`` give several."""
        for_means = int(np.clip(steps / _SEVERAL_RUNS / 2, *_FOR_MEANS))
        criteria = [self.reward, *self.criteria]
        shortest, longest = (
            max(self._length(each, time_limit, for_means, negligible) for each in criteria)
            for negligible in (SMALL_DISCOUNT, _NEGLIGIBLE_DISCOUNT)
        )
        return int(np.clip(steps / _SEVERAL_RUNS, shortest, longest))

    def _length(
        self, criterion: Criterion, time_limit: float, for_means: int, negligible: float
    ) -> int:
        return criterion.run_length(time_limit, for_means, negligible, self._clock.pace or 1.0)

    def summed(self, played: Pieces) -> Runs:
        rewards, penalties, lengths, terminated, truncated_at, _, durations = played
        criteria = [self.reward, *self.criteria]
        weights = np.stack([each.weights_in_pieces(*played[2:]) for each in criteria], axis=2)
        totals = np.einsum("tnh,tnh->nh", rewards, weights)
        sizes = weights.sum(axis=0)
        timed = np.array([bool(each.duration) for each in criteria])
        spans = np.where(timed, np.einsum("tn,tnh->nh", durations, weights), sizes)
        unfinished = ~terminated & (lengths < truncated_at)
        if self.reward.by_episode:
            extrapolated = np.where(unfinished, np.inf, 0.0)
        elif self.reward.average:
            extrapolated = np.zeros(len(lengths))
        elif self.reward.duration:
            discounted = self.reward.weights_by_time(durations, 0) * rewards[..., 0]
            extrapolated = np.abs(totals[:, 0] - discounted.sum(axis=0))
        else:
            discounts = self.reward.step_weights(len(rewards))
            extrapolated = np.abs(totals[:, 0] - discounts @ rewards[..., 0])
        means = np.array([criterion.average for criterion in self.criteria], bool)
        by_episode = np.array([criterion.by_episode for criterion in self.criteria], bool)
        # The weight of all steps in the reward's figure, and a mean's steps for each of its units.
        steps = (
            sizes[:, 0] / np.maximum(spans[:, 0], 1e-300) if self.reward.average else sizes[:, 0]
        )
        paces = sizes[:, 1:] / np.maximum(spans[:, 1:], 1e-300)
        return Runs(
            totals=np.where(unfinished[:, None] & by_episode, np.inf, totals[:, 1:]),
            weights=np.where(means, spans[:, 1:], 1.0),
            cost_scale=steps[:, None] / np.where(means, paces, sizes[:, 1:]),
            lengths=lengths,
            returns=totals[:, 0],
            extrapolated=extrapolated,
            penalties=np.einsum("tn,tn->n", penalties, weights[..., 0]),
            earned=(rewards[..., 0] - penalties).sum(axis=0),
            spans=spans[:, 0] if self.reward.average else np.ones(len(lengths)),
        )


def confirming_steps(steps: float, budgets: bool) -> int:
    """How many of the ``steps`` of a call of ``learn`` are kept for the confirming runs.

    The share falls as the steps grow. Budgets get more, since a wide interval costs them reward.
    """
    if budgets:
        return int(min(0.14 * steps, 0.06 * steps + 50_000))
    return int(min(0.1 * steps, 0.02 * steps + 2000))
