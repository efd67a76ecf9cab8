"""An off-policy estimate from a log, and the checks of whether the log can support it."""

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
# With an effective sample size below this, an estimate is reported as unreliable.
_FEWEST_SAMPLES = 20.0
# An estimate is also unreliable if more than this share of the policy's actions are unsupported,
# which means that the log hardly ever shows them.
_MOST_UNSUPPORTED = 0.1
# The standard error is multiplied by this factor if the policy was fitted on the same log. In
# cross-fitting, each fold scores a policy that was chosen on the other folds, so the folds' errors
# are correlated. At worst that doubles the variance. The worst case is a choice that was driven by
# noise alone: the error term of folds j and k then appears twice, once in the score of each fold.
FITTED = math.sqrt(2)
# An estimate is rejected if its whole confidence interval lies outside the range of possible
# returns by more than this share of that range.
_SLACK = 0.1


@dataclass(frozen=True)
class OffPolicyEstimate:
    """An estimate of a policy's return, costs and gain, with 95% confidence intervals.

    ``values`` and ``intervals`` hold the return first, and then each cost.

    Attributes:
        obstacle: The reason why the log cannot evaluate the policy reliably, or None.
        optimism: For a fitted policy, how much higher its gain looks on its training rows than on
            held-out rows.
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
        """Summarize doubly robust scores as an estimate.

        The gain is over ``baseline`` if that is given, and otherwise over the logged behaviour.
        ``fitted`` says that the policy was cross-fitted on this log, which widens the intervals.
        """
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
        """Return a copy whose ``optimism`` is the excess of ``in_sample_gain`` over the gain."""
        return replace(self, optimism=max(in_sample_gain - self.gain, 0.0))

    def widened(self, shift: float) -> "OffPolicyEstimate":
        """Extend the intervals for a policy that may earn ``shift`` more than the scored policy.

        A negative ``shift`` extends the lower ends.
        """
        intervals = [_reaching(self.intervals[0], shift), *self.intervals[1:]]
        gain_interval = _reaching(self.gain_interval, shift)
        return replace(self, intervals=intervals, gain_interval=gain_interval)

    def allowing_for_unseen(self, log: Log) -> "OffPolicyEstimate":
        """Widen the intervals to allow for any reward at steps whose reward is rarely recorded."""
        return self.widened(log.unseen_return).widened(-log.unseen_return)

    def unbounded_if_unsupported(self) -> "OffPolicyEstimate":
        """Make the intervals infinite if too many of the policy's actions are unsupported.

        An action is unsupported if the log hardly ever has it in that state. This method is for
        numeric actions. An amount outside the logged range may earn far less, or far more, than any
        logged amount.
        """
        if self.unsupported_share <= _MOST_UNSUPPORTED:
            return self
        return self.unanswered(self.obstacle)

    def unanswered(self, obstacle: str | None) -> "OffPolicyEstimate":
        """Return a copy with infinite intervals for the value and the gain.

        This is used when the method has been shown to fail on the log, for the reason ``obstacle``.
        """
        anything = -math.inf, math.inf
        intervals = [anything, *self.intervals[1:]]
        return replace(self, intervals=intervals, gain_interval=anything, obstacle=obstacle)

    def within(self, least: float, most: float) -> "OffPolicyEstimate":
        """Clip the value and its interval to the range of possible returns.

        If the whole interval lies well outside that range, the estimate is marked as unreliable.
        """
        low, high = self.intervals[0]
        values = np.append(np.clip(self.values[0], least, most), self.values[1:])
        slack = _SLACK * (most - least) + 1e-9 * max(abs(least), abs(most))
        if high < least - slack or low > most + slack:
            return replace(self, values=values).unanswered(
                f"the estimate is {self.values[0]:.4g}, but the log's episodes could only earn "
                f"from {least:.4g} to {most:.4g}; the log may have too many states, or its columns "
                "may have been misread"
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
    """Describe the method and the assumptions of an estimate, and warn if it is unreliable."""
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
    warn(
        f"{verdict}; rely on the confidence interval, and not on the point estimate",
        EstimateWarning,
        stacklevel=5,
    )
    return f"{verdict}; {method}; {ASSUMPTION}"


def obstacle_of(effective_sample_size: float, unsupported_share: float) -> str | None:
    if unsupported_share > _MOST_UNSUPPORTED:
        return f"it hardly ever shows {unsupported_share:.0%} of the policy's actions"
    if effective_sample_size < _FEWEST_SAMPLES:
        return f"the effective sample size is only {effective_sample_size:.1f}"
    return None


def is_biased(scores: Scores, head: int = 0) -> bool:
    """Return whether the allowance for bias dominates the confidence interval.

    The allowance is the amount by which the interval is widened for possible bias. It dominates if
    it exceeds both two standard errors and a tenth of the gain. ``head`` is 0 for the reward, and k
    for the k-th cost.
    """
    gains = scores.gains[:, head]
    bias = max(scores.below[head], scores.above[head])
    error = standard_error(scores.steps, gains)
    return bool(bias > max(2 * error, 0.1 * abs(mean_of(scores.steps, gains))))


def attainable(log: Log, gamma: float) -> Interval:
    """Return the lowest and the highest return that the log's range of rewards allows."""
    low, high = log.reward_range
    if log.single_decisions:
        return low, high
    every_episode_ends = (log.successor[np.roll(log.starts, -1)] == ENDED).all()
    longest = np.diff(np.flatnonzero(log.starts), append=log.rows).max()
    steps = longest if every_episode_ends else math.inf
    horizon = (1 - gamma**steps) / (1 - gamma) if gamma < 1 else steps
    return low * horizon if low < 0 else 0.0, high * horizon if high > 0 else 0.0
