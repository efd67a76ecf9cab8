"""Chooses the weights of the final policy, from runs that are played without exploration.

A network's policy can forget what it had learned, and episodes with exploration hardly show the
drop in return. So each snapshot of the weights in turn plays a few runs without exploration. These
runs serve only to choose a snapshot. Separate confirming runs then measure how good the choice is.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.qfunctions.network import Weights
from gpmd_agent.runs.sums import Runs
from gpmd_agent.sampling.resumable import Resumable
from gpmd_envs.numerics.arrays import Floats, State

# The fewest episodes by which a snapshot is judged.
_EPISODES = 3
# A snapshot of the weights is judged only once the lengths of its evaluation episodes add up to
# this share of all steps of learning so far.
_STEP_SHARE = 0.03
# The confidence level of the lower bound on the best snapshot's return.
_CONFIDENCE = 0.975
# An earlier snapshot replaces the newest policy only if a significant drop in return was found
# within this most recent share of all steps.
_REMEMBERED = 0.4


class Snapshot(NamedTuple):
    """The weights and the temperature that define a policy, given the network's architecture."""

    weights: Weights
    temperature: float

    def policy(self, like: Any) -> OraclePolicy:
        q = replace(like.q, weights=self.weights)
        return OraclePolicy(like.problem, like.choice, q, self.temperature, like.tolerance)


class Snapshots(Resumable):
    """Evaluates one snapshot after another, and keeps a good snapshot to fall back on.

    Each run gives two returns, undiscounted and discounted. The penalty is subtracted from both.

    Attributes:
        candidate: The snapshot that is being evaluated.
        kept: The latest snapshot that was not significantly worse than the best snapshot.
        best: The best snapshot's lower confidence bound on the undiscounted return, and its upper
            bound on the discounted return. A snapshot becomes the best if its own lower bound on
            either return beats the stored bound. The discounted return counts too, because the
            objective is discounted by γ.
        fell: The step count at which a snapshot was last found to be significantly worse.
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
        """Record one run of the candidate. ``steps`` is the total step count of learning."""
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
        # The best of many snapshots was probably lucky, so its bound uses a stricter quantile.
        low = float(mean[0] - stdtrit(count - 1, _CONFIDENCE) * error[0])
        if low >= self.best[0] or better_discounted:
            self.best = low, float(mean[1] + error[1])
        self.candidate = None
        self.returns = []
        self.steps = 0

    def fallback(self, steps: int) -> Snapshot | None:
        """The snapshot to use in place of the newest policy, if performance dropped recently."""
        return self.kept if self.fell > (1 - _REMEMBERED) * steps else None

    def restore(self, state: State) -> None:
        super().restore(state)
        self.candidate, self.kept = (x and Snapshot(*x) for x in (self.candidate, self.kept))
