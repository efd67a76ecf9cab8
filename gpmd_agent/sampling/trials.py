"""Episodes without exploration, which show whether a network's policy has become worse.

Such a policy can lose what it had learned, and episodes with exploration hardly show that. So some
are played by a frozen copy of it, as it would be handed out. They are learned from like any others.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.sampling.resumable import Resumable
from gpmd_envs.numerics.arrays import Floats

_FIRST, _SHARE = 5000, 0.3  # The step from which on they are played, and their share of the steps.
_EPISODES, _STEPS = 3, 0.03  # The least for one copy; the second is a share of all steps so far.
_CONFIDENCE = 0.975
_REMEMBERED = 0.4  # The share of all steps for which a fall counts.
LONGEST_TRIAL = 2000  # Steps, after which an episode counts as it stands.


class Frozen(NamedTuple):
    """What a ``NetworkQ``'s policy needs, apart from the network."""

    weights: Any
    temperature: float


def thawed(newest: OraclePolicy, frozen: Frozen) -> OraclePolicy:
    q = replace(newest.q, weights=frozen.weights)  # type: ignore[type-var]
    return OraclePolicy(newest.problem, newest.choice, q, frozen.temperature, newest.tolerance)


class Trials(Resumable):
    """Returns are pairs: undiscounted, and discounted. Both have the penalty taken off.

    Attributes:
        newest: The next copy to try. While there is none, there are no trials.
        candidate: The copy on trial.
        kept: The latest that was not significantly worse than the best.
        bar: The highest lower confidence bound on any copy's undiscounted return, and the upper
            bound on that copy's discounted one.
        fell: The step at which a copy was last found to be worse.
    """

    saved = ("candidate", "kept", "bar", "fell", "returns", "steps", "credit")

    def __init__(self) -> None:
        self.newest: Frozen | None = None
        self.candidate: Frozen | None = None
        self.kept: Frozen | None = None
        self.bar, self.returns = (-np.inf, -np.inf), list[Floats]()
        self.steps, self.credit, self.fell = 0, 0.0, 0

    def policy_for_episode(self, steps: int) -> Frozen | None:
        """The copy that is to play the next episode, if it is a trial."""
        if steps < _FIRST or self.credit < 0:
            return None
        self.candidate = self.candidate or self.newest
        return self.candidate

    def count_step(self, on_trial: bool) -> None:
        self.credit = min(self.credit + _SHARE - on_trial, LONGEST_TRIAL)

    def add(self, policy: Frozen, returns: Floats, length: int, steps: int) -> None:
        """An episode that ``policy`` played."""
        if policy is not self.candidate:
            return
        self.returns, self.steps = [*self.returns, returns], self.steps + length
        if len(self.returns) < _EPISODES or self.steps < _STEPS * steps:
            return
        mean = np.mean(self.returns, axis=0)
        error = np.std(self.returns, axis=0, ddof=1) / len(self.returns) ** 0.5
        low, high = mean - error, mean + error
        if high[0] >= self.bar[0] or low[1] > self.bar[1]:
            self.kept = policy
        else:
            self.fell = steps
        # The best of many copies was likely lucky, so its bound is the stricter.
        sure = float(mean[0] - stdtrit(len(self.returns) - 1, _CONFIDENCE) * error[0])
        if sure >= self.bar[0] or low[1] > self.bar[1]:
            self.bar = sure, float(high[1])
        self.candidate, self.returns, self.steps = None, [], 0

    def handed_out(self, steps: int) -> Frozen | None:
        """None if that is the newest policy, as it is while the run has not fallen back of late."""
        return self.kept if self.fell > (1 - _REMEMBERED) * steps else None

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.candidate, self.kept = (x and Frozen(*x) for x in (self.candidate, self.kept))
