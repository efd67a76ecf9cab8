"""What a sampler that keeps no counts has seen of the reward and the costs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpmd_agent.problems.objective import Objective
from gpmd_agent.sampling.resumable import Resumable
from gpmd_envs.numerics.arrays import Bools, Floats, Ints

_NEGLIGIBLE = 1e-3  # The discount at which a run may be cut.
_LONGEST = 10_000  # Steps, after which an episode is taken not to end.


class Runs(NamedTuple):
    """Episodes, or pieces of them. A budget's cost is Σ ``totals`` / Σ ``weights``."""

    totals: Floats  # (n, budgets) Infinite for a sum that does not end.
    weights: Floats  # (n, budgets) The steps for a mean per step, and else 1.
    exchange: Floats  # (n, budgets) The discounted cost for each unit of the budget's.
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
        runs: Those that have not been acted on yet.
        only_means: Whether all budgets are per step, so that a run need not begin an episode.
    """

    saved = ("steps", "sums", "squares", "largest", "rolled_out")

    def __init__(self, objective: Objective) -> None:
        self.gamma, self.pers = objective.gamma, [budget.per for budget in objective.budgets]
        self.steps, (self.sums, self.squares, self.largest) = 0, np.zeros((3, 1 + len(self.pers)))
        self.rolled_out = 0 * self.sums  # The sums of rollouts, which are no typical steps.
        self.runs, self.only_means = list[Runs](), set(self.pers) == {"step"}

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
        if self.pers:
            self.largest = np.maximum(self.largest, rewards.max(axis=0))

    def longest(self, time_limit: float, for_means: int) -> int:
        """The steps of a run that all the budgets need."""
        discounted = math.log(_NEGLIGIBLE) / math.log(self.gamma) if 0 < self.gamma < 1 else 1
        whole = time_limit if time_limit < 1 << 62 else _LONGEST
        needs = {"step": for_means, "episode": whole, None: discounted if self.gamma < 1 else whole}
        return math.ceil(max(needs[per] for per in self.pers))

    def summed(
        self,
        costs: Floats,
        lengths: Ints,
        terminated: Bools,
        truncated_at: Floats,
        burn_in: float = 0.0,
    ) -> Runs:
        """Runs from their (steps, n, budgets) ``costs``, which are zero beyond their ``lengths``.

        Args:
            costs: As above.
            lengths: (n,)
            terminated: (n,)
            truncated_at: (n,) The steps after which each episode is truncated, or infinity.
            burn_in: The share of a run that a mean leaves out, if we cut it off.
        """
        gamma, time = self.gamma, np.arange(len(costs))[:, None]
        cut, counted = ~terminated & (lengths != truncated_at), time < lengths
        discounts = gamma**time * counted
        if gamma < 1:  # Truncation is not termination, so the latest steps stand for later ones.
            latest = gamma ** np.maximum(lengths - 1 - time, 0) * counted
            discounts += ~terminated * gamma**lengths / (1 - gamma) * latest / latest.sum(axis=0)
        steps = {
            "step": counted & (time >= np.floor(burn_in * lengths * cut)),
            "episode": counted & (time < truncated_at),
            None: discounts if gamma < 1 else counted & (time < truncated_at),
        }
        weights = np.stack([steps[per] for per in self.pers], axis=2)
        totals, sizes = np.einsum("tnb,tnb->nb", costs, weights), weights.sum(axis=0, dtype=float)
        means = np.array([per == "step" for per in self.pers])
        sums = np.array([per == "episode" or (per is None and gamma == 1) for per in self.pers])
        totals[(~terminated & (lengths < truncated_at))[:, None] & sums] = np.inf
        exchange = discounts.sum(axis=0)[:, None] / np.where(means, 1.0, sizes)
        return Runs(totals, np.where(means, sizes, 1.0), exchange, lengths)
