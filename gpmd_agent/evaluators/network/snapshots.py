"""Evaluation episodes, which show whether a network's policy has become worse.

Such a policy can lose what it had learned, and episodes with exploration hardly show that. So some
are played by a snapshot of it, with no exploration. They are learned from like any others.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.sampling.resumable import Resumable
from gpmd_envs.numerics.arrays import Floats, State

# Evaluation episodes are played from this step on.
_FIRST_STEP = 5000
# Their share of the steps.
_SHARE = 0.3
# The fewest episodes by which a snapshot is judged.
_EPISODES = 3
# Those episodes must also take this share of all steps so far.
_STEP_SHARE = 0.03
# The quantile of the bound on the best snapshot's return.
_CONFIDENCE = 0.975
_REMEMBERED = 0.4  # The share of all steps for which a fall counts.
LONGEST_EVALUATION = 2000  # Steps, after which an episode counts as it stands.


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
        newest: The next to evaluate. While there is none, there are no such episodes.
        candidate: The one that is being evaluated.
        kept: The latest that was not significantly worse than the best.
        best: The highest lower confidence bound on any one's undiscounted return, and the upper
            bound on its discounted return. To beat that is to be better too, as γ has it.
        fell: The step at which one was last found to be worse.
        credit: The steps by which evaluation is behind its share.
    """

    saved = ("candidate", "kept", "best", "fell", "returns", "steps", "credit")

    def __init__(self) -> None:
        self.newest: Snapshot | None = None
        self.candidate: Snapshot | None = None
        self.kept: Snapshot | None = None
        self.best = -np.inf, -np.inf
        self.returns: list[Floats] = []
        self.steps = 0
        self.credit = 0.0
        self.fell = 0

    def for_episode(self, steps: int) -> Snapshot | None:
        """The one that is to play the next episode, if any."""
        if steps < _FIRST_STEP or self.credit < 0:
            return None
        self.candidate = self.candidate or self.newest
        return self.candidate

    def count_step(self, evaluating: bool) -> None:
        self.credit = min(self.credit + _SHARE - evaluating, LONGEST_EVALUATION)

    def add(self, snapshot: Snapshot, returns: Floats, length: int, steps: int) -> None:
        """An episode that ``snapshot`` played."""
        if snapshot is not self.candidate:
            return
        self.returns = [*self.returns, returns]
        self.steps = self.steps + length
        count = len(self.returns)
        if count < _EPISODES or self.steps < _STEP_SHARE * steps:
            return
        mean = np.mean(self.returns, axis=0)
        error = np.std(self.returns, 0, ddof=1) / count**0.5
        better_discounted = mean[1] - error[1] > self.best[1]
        if mean[0] + error[0] >= self.best[0] or better_discounted:
            self.kept = snapshot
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
