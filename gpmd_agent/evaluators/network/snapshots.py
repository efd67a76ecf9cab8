"""Chooses the weights to hand out, on the runs that are played without exploration.

A network's policy can lose what it had learned, and episodes with exploration hardly show that. So
each snapshot in turn plays a few of those runs. They only choose: the confirming runs then say how
good the choice is.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.runs.sums import Runs
from gpmd_agent.sampling.resumable import Resumable
from gpmd_envs.numerics.arrays import Floats, State

# The fewest episodes by which a snapshot is judged.
_EPISODES = 3
# Those episodes must also take this share of all steps so far.
_STEP_SHARE = 0.03
# The quantile of the bound on the best snapshot's return.
_CONFIDENCE = 0.975
_REMEMBERED = 0.4  # The share of all steps for which a fall counts.


class Snapshot(NamedTuple):
    """What a ``NetworkQ``'s policy needs, apart from the network."""

    weights: Any
    temperature: float

    def policy(self, like: Any) -> OraclePolicy:
        q = replace(like.q, weights=self.weights)
        return OraclePolicy(like.problem, like.choice, q, self.temperature, like.tolerance)


class Snapshots(Resumable):
    """Returns are pairs: undiscounted, and discounted. Both have the penalty taken off.

    Attributes:
        candidate: The one that is being evaluated.
        kept: The latest that was not significantly worse than the best.
        best: The highest lower confidence bound on any one's undiscounted return, and the upper
            bound on its discounted return. To beat that is to be better too, as γ has it.
        fell: The step at which one was last found to be worse.
    """

    saved = ("candidate", "kept", "best", "fell", "returns", "steps")

    def __init__(self) -> None:
        self.candidate: Snapshot | None = None
        self.kept: Snapshot | None = None
        self.best = -np.inf, -np.inf
        self.returns: list[Floats] = []
        self.steps = 0
        self.fell = 0

    def add(self, run: Runs, steps: int) -> None:
        """One run of the candidate, after so many ``steps`` in all."""
        if self.candidate is None:
            return
        returns = np.append(run.earned, run.totals[:, 0] - run.penalties)
        self.returns = [*self.returns, returns]
        self.steps = self.steps + int(run.lengths.sum())
        count = len(self.returns)
        if count < _EPISODES or self.steps < _STEP_SHARE * steps:
            return
        mean = np.mean(self.returns, axis=0)
        error = np.std(self.returns, 0, ddof=1) / count**0.5
        better_discounted = mean[1] - error[1] > self.best[1]
        if mean[0] + error[0] >= self.best[0] or better_discounted:
            self.kept = self.candidate
        else:
            self.fell = steps
        # The best of many was likely lucky, so its bound is the stricter.
        low = float(mean[0] - stdtrit(count - 1, _CONFIDENCE) * error[0])
        if low >= self.best[0] or better_discounted:
            self.best = low, float(mean[1] + error[1])
        self.candidate = None
        self.returns = []
        self.steps = 0

    def fallback(self, steps: int) -> Snapshot | None:
        """What to hand out in place of the newest policy, if the run has fallen back of late."""
        return self.kept if self.fell > (1 - _REMEMBERED) * steps else None

    def restore(self, state: State) -> None:
        super().restore(state)
        self.candidate, self.kept = (x and Snapshot(*x) for x in (self.candidate, self.kept))
