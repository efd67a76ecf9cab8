"""Empirical-Bayes shrinkage of each state-action pair's estimate towards its state's mean.

The state's mean counts as k extra visits of the pair, where k is the variance of one sample divided
by the variance between a state's actions. If outcomes never vary, k is 0 and nothing changes.
"""

from typing import NamedTuple

import numpy as np

from gpmd_agent.sampling.counts import EmpiricalModel
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.linear import average

# In the variance between actions, a state-action pair is weighted by its visits, up to this number.
_MOST_WEIGHT = 10
# Shrinkage counts a state's mean as k extra visits of each of its actions. This is the cap on k.
_MOST_VISITS = 300
# In the estimate of a state-action pair's variance, its state's pooled variance counts as this many
# samples.
_VARIANCE_PRIOR = 20
# Shrinkage counts a state's mean as k extra visits of each of its actions, and k is multiplied by
# this factor. The factor is below 1 because actions with similar values are sampled more often.
# That makes the variance between actions look smaller than it is, and so makes k too large.
_DAMPING = 0.8


class Shrinkage(NamedTuple):
    own: Floats  # (S, A) The weight of a state-action pair's own samples.
    blend: Floats  # (S, A) The weight of each pair in its state's mean.
    # (S, A) A pair's effective number of visits: its own visits, plus the extra visits that
    # shrinkage towards its state's mean is worth.
    visits: Floats
    noise: Floats  # (S, A) The variance of one sample.

    @classmethod
    def of(
        cls, n: Floats, means: Floats, variances: Floats, damping: float = _DAMPING
    ) -> "Shrinkage":
        if not variances.any():
            tried = np.sign(n)
            blend = tried / np.maximum(tried.sum(axis=1, keepdims=True), 1)
            return cls(tried, blend, np.maximum(n, 1), variances)
        spare = np.maximum(n - 1, 0)
        squares = n * variances
        overall = squares.sum() / max(spare.sum(), 1)
        within = ((squares.sum(axis=1) + overall) / (spare.sum(axis=1) + 1))[:, None]
        weight = np.minimum(n, _MOST_WEIGHT)
        share = weight / np.maximum(weight.sum(axis=1, keepdims=True), 1)
        deviations = weight * (means - average(share, means)[:, None]) ** 2
        degrees = weight * (1 - share)
        between = (deviations - degrees * within / np.maximum(n, 1)).sum() / max(
            degrees.sum(), 1e-9
        )
        typical = (degrees * within).sum() / max(degrees.sum(), 1e-9)
        noise = (squares + _VARIANCE_PRIOR * within) / (spare + _VARIANCE_PRIOR)
        ratio = typical / max(between, typical / _MOST_VISITS, 1e-300)
        k = damping * ratio * noise / np.maximum(within, 1e-300)
        own = n / np.maximum(n + k, 1e-300)
        blend = own / np.maximum(own.sum(axis=1, keepdims=True), 1e-300)
        return cls(own, blend, np.maximum(n + k, 1), noise)

    def of_means(self, means: Floats) -> Floats:
        return self.own * means + (1 - self.own) * average(self.blend, means)[:, None]

    def of_policy(self, policy: Floats) -> Floats:
        """Return action probabilities that apply the shrinkage to ``policy``, not to the data.

        Averaging the raw estimates of a state's actions under the result gives the same value as
        averaging the shrunk estimates under ``policy``.
        """
        return policy * self.own + average(policy, 1 - self.own)[:, None] * self.blend


def shrinkage_weights(
    model: EmpiricalModel, v: Floats, gamma: float, damping: float = _DAMPING
) -> tuple[Shrinkage, Shrinkage]:
    """Return two separate shrinkages, for the two parts of a state-action pair's value.

    The first is for the rewards of steps that do not terminate. The second is for what follows a
    step: γv(s′), or the reward of a step that terminates.
    """
    immediate = Shrinkage.of(model.n, *model.onward(), damping)
    return immediate, Shrinkage.of(model.n, *model.future(v, gamma), damping)
