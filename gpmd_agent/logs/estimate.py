"""What a log says of a policy, and whether that is an answer at all."""

import math
from dataclasses import dataclass, replace
from warnings import warn

import numpy as np
from scipy.special import stdtrit

from gpmd_agent.certificates.intervals import Interval
from gpmd_agent.logs.cross_fitting import FEWEST_EPISODES
from gpmd_agent.logs.doubly_robust import Scores
from gpmd_envs.files.log_table import Log
from gpmd_envs.files.successors import ENDED
from gpmd_envs.numerics.arrays import Floats

ASSUMPTION = "it assumes no hidden confounder: the state holds all that the decisions depended on"
# With a smaller effective sample size, the log cannot answer.
_FEWEST_SAMPLES = 20.0
# Nor can it if it hardly shows more than this share of the policy's actions.
_MOST_UNSUPPORTED = 0.1
_QUANTILE = 0.98  # Student's, for each end, with a margin for skewed weights.
# Each fold scores a policy that the other folds chose, so their errors go together. That doubles
# the variance at worst: where the choice was all noise, and every pair of folds counts twice.
_FITTED = math.sqrt(2)


@dataclass(frozen=True)
class OffPolicyEstimate:
    """Each array has the return, and then each cost. ``obstacle`` is why the log cannot answer."""

    values: Floats
    intervals: list[Interval]
    gain: float
    gain_interval: Interval
    effective_sample_size: float
    unsupported_share: float
    method: str
    obstacle: str | None

    @classmethod
    def of_scores(
        cls, scores: Scores, baseline: Scores | None = None, fitted: bool = False
    ) -> "OffPolicyEstimate":
        """The gain is over ``baseline``, or else over the logged behaviour."""
        both = [scores] if baseline is None else [scores, baseline]
        gains = scores.gains[:, 0]
        below = scores.below[0]
        above = scores.above[0]
        if baseline is not None:
            gains = gains - baseline.gains[:, 0]
            below = below + baseline.above[0]
            above = above + baseline.below[0]
        size = min(each.effective_sample_size for each in both)
        unsupported = max(each.unsupported_share for each in both)
        obstacle = obstacle_of(size, unsupported)
        if len(gains) < FEWEST_EPISODES:
            obstacle = f"it has only {len(gains)} episode(s)"
        elif not obstacle and any(map(is_biased, both)):
            obstacle = "too few of its episodes follow the policy for long enough"
        factors = [_FITTED if fitted else 1.0] + [1.0] * (len(scores.below) - 1)
        return cls(
            scores.values.mean(axis=0),
            list(map(_interval, scores.values.T, scores.below, scores.above, factors)),
            float(gains.mean()),
            _interval(gains, below, above, factors[0]),
            size,
            unsupported,
            f"a doubly robust estimate, cross-fitted on {len(gains):,} episodes",
            obstacle,
        )

    def divided(self, divisor: float) -> "OffPolicyEstimate":
        *intervals, gain_interval = (
            (low / divisor, high / divisor) for low, high in (*self.intervals, self.gain_interval)
        )
        scaled = replace(self, values=self.values / divisor, gain=self.gain / divisor)
        return replace(scaled, intervals=intervals, gain_interval=gain_interval)


def described(method: str, obstacle: str | None) -> str:
    """How an estimate was made, and what it rests on. Warns if it is no answer."""
    if not obstacle:
        return f"{method}; {ASSUMPTION}"
    verdict = f"the log cannot answer how good the policy is, since {obstacle}"
    warn(f"{verdict}; go by the interval, and not by the estimate", stacklevel=5)
    return f"{verdict}; {method}; {ASSUMPTION}"


def obstacle_of(effective_sample_size: float, unsupported_share: float) -> str | None:
    if unsupported_share > _MOST_UNSUPPORTED:
        return f"it hardly ever shows {unsupported_share:.0%} of the policy's actions"
    if effective_sample_size < _FEWEST_SAMPLES:
        return f"the effective sample size is only {effective_sample_size:.1f}"
    return None


def is_biased(scores: Scores, head: int = 0) -> bool:
    """Whether the allowance for bias is most of the interval, and no trifle beside the gain."""
    gains = scores.gains[:, head]
    bias = max(scores.below[head], scores.above[head])
    return bool(bias > max(2 * standard_error(gains), 0.1 * abs(gains.mean())))


def standard_error(samples: Floats) -> float:
    return float(samples.std() / math.sqrt(max(len(samples) - 1, 1)))


def _interval(samples: Floats, below: float, above: float, factor: float) -> Interval:
    if len(samples) < FEWEST_EPISODES:
        return -math.inf, math.inf
    mean = samples.mean()
    spread = stdtrit(len(samples) - 1, _QUANTILE) * standard_error(samples)
    return float(mean - factor * spread - below), float(mean + factor * spread + above)


def check_against(log: Log, gamma: float, *values: float) -> None:
    """A value that no episode of the log could earn is a symptom of a misreading."""
    every_episode_ends = (log.successor[np.roll(log.starts, -1)] == ENDED).all()
    longest = np.diff(np.flatnonzero(log.starts), append=log.rows).max()
    steps = longest if every_episode_ends else math.inf
    horizon = (1 - gamma**steps) / (1 - gamma) if gamma < 1 else steps
    low, high = (x and x * horizon for x in (min(log.reward.min(), 0), max(log.reward.max(), 0)))
    margin = 0.1 * (high - low) + 1e-9
    for value in [each for each in values if not low - margin <= each <= high + margin][:1]:
        warn(
            f"the fit gives a value of {value:.4g}, but the log's episodes could only earn from "
            f"{low:.4g} to {high:.4g}, so do not rely on it; its {len(log.states):,} states may be "
            f"too many for {log.rows:,} rows, or its {log.starts.sum():,} episode(s) misread",
            stacklevel=4,
        )
