"""What a log says of a policy, and whether that is an answer at all."""

import math
from dataclasses import dataclass, replace
from warnings import warn

import numpy as np

from gpmd_agent.certificates.intervals import Interval
from gpmd_agent.logs.doubly_robust import Scores
from gpmd_agent.logs.intervals import interval_of, mean_of, standard_error, too_few
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.successors import ENDED
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.warnings import EstimateWarning

ASSUMPTION = "it assumes no hidden confounder: the state holds all that the decisions depended on"
# With a smaller effective sample size, the log cannot answer.
_FEWEST_SAMPLES = 20.0
# Nor can it if it hardly shows more than this share of the policy's actions.
_MOST_UNSUPPORTED = 0.1
# Each fold scores a policy that the other folds chose, so their errors go together. That doubles
# the variance at worst: where the choice was all noise, and every pair of folds counts twice.
FITTED = math.sqrt(2)
# An interval that lies beyond the possible returns by this share of their range is impossible.
_SLACK = 0.1


@dataclass(frozen=True)
class OffPolicyEstimate:
    """Each array has the return, and then each cost.

    Attributes:
        obstacle: Why the log cannot answer, if it cannot.
        optimism: For a fitted policy, how much higher its gain looks on the rows that chose it.
    """

    values: Floats
    intervals: list[Interval]
    gain: float
    gain_interval: Interval
    effective_sample_size: float
    unsupported_share: float
    method: str
    obstacle: str | None
    optimism: float = 0.0

    @classmethod
    def of_scores(
        cls, scores: Scores, baseline: Scores | None = None, fitted: bool = False
    ) -> "OffPolicyEstimate":
        """The gain is over ``baseline``, or else over the logged behaviour."""
        steps = scores.steps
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
        obstacle = too_few(steps) or obstacle_of(size, unsupported)
        if not obstacle and any(map(is_biased, both)):
            obstacle = "too few of its episodes follow the policy for long enough"
        inflation = FITTED if fitted else 1.0
        coefficients = scores.discounts * scores.ratios
        intervals = []
        for head, values in enumerate(scores.values.T):
            low, high = interval_of(steps, values, head, coefficients, 1.0 if head else inflation)
            intervals.append((float(low - scores.below[head]), float(high + scores.above[head])))
        coefficients = scores.discounts * (scores.ratios - (baseline.ratios if baseline else 1))
        low, high = interval_of(steps, gains, 0, coefficients, inflation)
        counted = f"{len(gains):,} episodes"
        if steps.cluster is not None:
            counted += f" in {steps.cluster.max() + 1:,} clusters"
        return cls(
            mean_of(steps, scores.values),
            intervals,
            float(mean_of(steps, gains)),
            (float(low - below), float(high + above)),
            size,
            unsupported,
            f"a doubly robust estimate, cross-fitted on {counted}",
            obstacle,
        )

    def against(self, in_sample_gain: float) -> "OffPolicyEstimate":
        """With the ``optimism`` of a gain that was measured on the rows that chose the policy."""
        return replace(self, optimism=max(in_sample_gain - self.gain, 0.0))

    def widened(self, shift: float) -> "OffPolicyEstimate":
        """For a policy that may earn ``shift`` more than the one that was scored."""
        intervals = [_reaching(self.intervals[0], shift), *self.intervals[1:]]
        gain_interval = _reaching(self.gain_interval, shift)
        return replace(self, intervals=intervals, gain_interval=gain_interval)

    def allowing_for_unseen(self, log: Log) -> "OffPolicyEstimate":
        """With room for any rewards in the steps whose reward the log hardly ever has."""
        return self.widened(log.unseen_return).widened(-log.unseen_return)

    def unbounded_if_unsupported(self) -> "OffPolicyEstimate":
        """An amount beyond those that were logged may earn far less than any of them, or more."""
        if self.unsupported_share <= _MOST_UNSUPPORTED:
            return self
        return self.unanswered(self.obstacle)

    def unanswered(self, obstacle: str | None) -> "OffPolicyEstimate":
        """The same estimate, where its method has been shown to fail and gives no interval."""
        anything = -math.inf, math.inf
        intervals = [anything, *self.intervals[1:]]
        return replace(self, intervals=intervals, gain_interval=anything, obstacle=obstacle)

    def within(self, least: float, most: float) -> "OffPolicyEstimate":
        """With the value and its interval cut to what can be earned.

        If the whole interval lies well outside that range, the log cannot answer.
        """
        low, high = self.intervals[0]
        values = np.append(np.clip(self.values[0], least, most), self.values[1:])
        slack = _SLACK * (most - least) + 1e-9 * max(abs(least), abs(most))
        if high < least - slack or low > most + slack:
            return replace(self, values=values).unanswered(
                f"the estimate is {self.values[0]:.4g}, and its episodes could only earn from "
                f"{least:.4g} to {most:.4g}; it may have too many states, or be misread"
            )
        if math.isfinite(high - low):
            low, high = np.clip([low, high], least, most).tolist()
        return replace(self, values=values, intervals=[(low, high), *self.intervals[1:]])

    def divided(self, divisor: float) -> "OffPolicyEstimate":
        *intervals, gain_interval = (
            (low / divisor, high / divisor) for low, high in (*self.intervals, self.gain_interval)
        )
        scaled = replace(self, values=self.values / divisor, gain=self.gain / divisor)
        return replace(scaled, intervals=intervals, gain_interval=gain_interval)


def _reaching(interval: Interval, shift: float) -> Interval:
    return interval[0] + min(shift, 0.0), interval[1] + max(shift, 0.0)


def described(log: Log, method: str, obstacle: str | None) -> str:
    """How an estimate was made, and what it rests on. Warns if it is no answer."""
    if log.weight is not None:
        method += ", with its sampling weights"
    if log.from_loss:
        method += "; the gain is the loss that is saved, and a value is the negative of a loss"
    if log.recorded is not None:
        method += (
            f"; {np.isnan(log.recorded).sum():,} outcomes are taken to be missing at random, given "
            "the state and the action"
        )
    if log.action_range:
        method += "; an action stands for the mixture that the log has in its bin"
    if not obstacle:
        return f"{method}; {ASSUMPTION}"
    verdict = f"the log cannot answer how good the policy is, since {obstacle}"
    warn(f"{verdict}; go by the interval, and not by the estimate", EstimateWarning, stacklevel=5)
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
    error = standard_error(scores.steps, gains)
    return bool(bias > max(2 * error, 0.1 * abs(mean_of(scores.steps, gains))))


def attainable(log: Log, gamma: float) -> Interval:
    """The least and the most that an episode could earn with the log's rewards."""
    low, high = log.reward_range
    if log.single_decisions:
        return low, high
    every_episode_ends = (log.successor[np.roll(log.starts, -1)] == ENDED).all()
    longest = np.diff(np.flatnonzero(log.starts), append=log.rows).max()
    steps = longest if every_episode_ends else math.inf
    horizon = (1 - gamma**steps) / (1 - gamma) if gamma < 1 else steps
    return low * horizon if low < 0 else 0.0, high * horizon if high > 0 else 0.0
