"""Sums the steps of runs as they are played, so that no step has to be kept."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpmd_agent.problems.criterion import require_time
from gpmd_agent.runs.plan import NEGLIGIBLE_DISCOUNT, RunPlan
from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.numerics.compiled import kernel

# The indices of the statistics that are kept for each run and each summed quantity (the reward,
# each cost, and the penalty).
#
# The weighted sum. A step's weight is its cumulative discount. For a long-run average, the weight
# is 1 in the steps that are averaged, and 0 in the others.
_TOTAL = 0
_WEIGHT = 1  # The sum of the steps' weights.
_SPAN = 2  # The weighted sum of the steps' durations.
_DISCOUNT = 3  # The discount of the next step.
_PLAIN = 4  # The unweighted sum.
# The sum in which step t has the weight (t + 1)⁴, so that the last steps count most. If a run is
# cut short, this sum is used to extrapolate the rest of its discounted sum.
_LATE = 5
# The sum of 1 − γ^duration, which is the share of the cumulative discount that a step removes. Step
# t has the weight (t + 1)⁴, as in ``_LATE``.
_LATE_FADING = 6
_LATE_WEIGHT = 7  # The sum of the weights of ``_LATE``.
_LARGEST = 8  # The largest absolute value in any one step.
# For a long-run average, the mean over the second half of the steps that are averaged, minus the
# mean over their first half.
_DRIFT = 9
_FIELDS = 10


class Runs(NamedTuple):
    """The sums of n runs. The first *head* is the reward, and the others are the budgets' costs.

    The estimate for a head is Σ ``totals`` / Σ ``spans``.

    Attributes:
        totals: (n, heads) Each run's sum. A cost per episode is infinite if the episode did not
            end.
        spans: (n, heads) For a long-run average, the steps or the time that the sum covers.
            Otherwise 1.
        weights: (n, heads) The total that a head would have if it were 1 in every step.
        largest: (n, heads) The largest absolute value in any one step.
        lengths: (n,) The number of steps played.
        extrapolated: (n,) The magnitude of the part of the return that was extrapolated beyond the
            steps played. It is infinite for the return of an episode that did not end.
        penalties: (n,) The penalty τh, summed as the reward is. ``totals`` does not include it.
        earned: (n,) The unweighted sum of the rewards, minus the penalties.
        drift: (n,) For a long-run average, how much the reward per step rose during the run.
    """

    totals: Floats
    spans: Floats
    weights: Floats
    largest: Floats
    lengths: Ints
    extrapolated: Floats
    penalties: Floats
    earned: Floats
    drift: Floats

    @classmethod
    def joined(cls, parts: Sequence["Runs"]) -> "Runs":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def part(self, rows: slice) -> "Runs":
        return Runs._make(each[rows] for each in self)

    def first(self, count: int) -> "Runs":
        return self.part(slice(count))

    def returns(self) -> Floats:
        """(n,) Each run's own return. A mean over a run in which no time passed is NaN."""
        totals, spans = self.totals[:, 0], self.spans[:, 0]
        return np.divide(totals, spans, np.full(len(spans), np.nan), where=spans > 0)

    def samples(self) -> Floats:
        """Return one sample for each run, for computing the standard error of the mean over runs.

        The result has the shape (n, 1 + budgets), for the reward and each cost. A column's mean is
        the estimate of that quantity. If the estimate is a ratio of two sums, as a long-run average
        is, the samples are linearized by the delta method.
        """
        samples = self.totals.copy()
        for head in np.flatnonzero((self.spans != 1).any(axis=0)):
            totals, spans = self.totals[:, head], self.spans[:, head]
            mean = totals.sum() / require_time(spans.sum())
            samples[:, head] = mean + (totals - mean * spans) / spans.mean()
        return samples

    def cost_scale(self) -> Floats:
        """Return (n, budgets) factors that rescale each cost as if it were summed like the reward.

        A budget may sum its cost in another way than the reward. For example, the cost may be a
        mean per step while the reward is discounted. A factor is the value that a constant of 1 in
        every step would have if summed like the reward, divided by its value if summed like the
        cost.
        """
        steps = np.divide(self.weights, self.spans, np.ones(self.spans.shape), where=self.spans > 0)
        return steps[:, :1] / steps[:, 1:]


class Sums:
    """The running sums of one batch of runs.

    Args:
        plan: The length of the runs, and how their rewards and costs are summed.
        begins: (n,) For each run, the first step that a long-run average counts.
        ends: (n,) For each run, the first step that the average no longer counts.
    """

    def __init__(self, plan: RunPlan, begins: Ints, ends: Ints) -> None:
        criteria = [*plan.criteria, plan.criteria[0]]  # The penalty is summed as the reward is.
        self._gammas = np.array([float(each.gamma) for each in criteria])
        self._averaged = np.array([each.average for each in criteria])
        self._by_episode = np.array([each.by_episode for each in criteria])
        self._timed = np.array([bool(each.duration) for each in criteria])
        self._last_steps = np.array([float(plan.last_step(each)) for each in criteria])
        self._windows = np.column_stack([begins, ends]).astype(np.int64)
        summed = self._last_steps.max(initial=0, where=~self._averaged)
        self._due = np.maximum(int(min(summed, plan.length)), ends * self._averaged.any())
        self._only_discounts = not (self._averaged | self._by_episode).any()
        self._steps = np.zeros(len(begins), np.int64)
        self._times = np.zeros(len(begins))
        self._ended, self._terminated = np.zeros((2, len(begins)), bool)
        self._sums = np.zeros((len(begins), len(criteria), _FIELDS))
        self._sums[..., _DISCOUNT] = 1.0

    def add(self, runs: Ints, rows: Floats) -> None:
        """Add the next step to each of ``runs``. A run may be named several times, in order.

        A row has the step's reward, each budget's cost, the penalty τh and the duration.
        """
        criteria = self._gammas, self._averaged, self._timed, self._last_steps
        _add(runs, rows, *criteria, self._windows, self._steps, self._times, self._sums)

    def end_episodes(self, runs: Ints, terminated: Bools | bool) -> None:
        """End these runs, whose episodes have terminated or were truncated by the environment."""
        self._ended[runs] = True
        self._terminated[runs] = terminated

    def steps_left(self) -> Ints:
        """(n,) The most steps that each run still needs."""
        left = (self._due - self._steps) * ~self._ended
        if self._only_discounts:
            left *= self._sums[:, 0, _DISCOUNT] >= NEGLIGIBLE_DISCOUNT
        return left

    def finished(self) -> Runs:
        sums = self._sums
        steps = self._steps[:, None]
        ended = self._ended[:, None]
        complete = self._terminated[:, None] | (steps >= self._last_steps)

        # A discounted sum that was cut short is extrapolated at the rate of its late steps.
        fading = sums[..., _LATE_FADING]
        cut_short = ~complete & (fading > 0)
        rest = np.divide(sums[..., _DISCOUNT], fading, np.zeros(fading.shape), where=cut_short)
        tails = rest * sums[..., _LATE]
        totals = sums[..., _TOTAL] + tails
        weights = sums[..., _WEIGHT] + rest * sums[..., _LATE_WEIGHT]

        # A long-run average normally leaves out a run's first steps as a burn-in. But if episodes
        # end and restart, each episode is one complete cycle of a renewal process. So all the steps
        # of an episode that has ended are counted.
        whole = ended & self._averaged
        totals = np.where(whole, sums[..., _PLAIN], totals)
        weights = np.where(whole, steps, weights)
        whole_spans = np.where(self._timed, self._times[:, None], steps)
        spans = np.where(whole, whole_spans, np.where(self._averaged, sums[..., _SPAN], 1.0))

        endless = self._by_episode & ~(complete | ended)
        totals[:, 1:-1][endless[:, 1:-1]] = np.inf
        return Runs(
            totals=totals[:, :-1],
            spans=spans[:, :-1],
            weights=weights[:, :-1],
            largest=sums[:, :-1, _LARGEST],
            lengths=self._steps,
            extrapolated=np.where(endless[:, 0], np.inf, np.abs(tails[:, 0])),
            penalties=totals[:, -1],
            earned=sums[:, 0, _PLAIN] - sums[:, -1, _PLAIN],
            drift=sums[:, 0, _DRIFT],
        )


@kernel
def _add(
    runs: Ints,
    rows: Floats,
    gammas: Floats,
    averaged: Bools,
    timed: Bools,
    last_steps: Floats,
    windows: Ints,
    steps: Ints,
    times: Floats,
    sums: Floats,
) -> None:
    for i in range(len(runs)):
        run = runs[i]
        step = steps[run]
        begin, end = windows[run, 0], windows[run, 1]
        half = (end - begin) // 2
        # ``lateness`` is the step's weight in the sums that extrapolate a run that is cut short.
        # With the fourth power, the second half of a run of any length gets about 97% of the total
        # weight.
        lateness = (step + 1.0) ** 4
        for c in range(len(gammas)):
            x = rows[i, c]
            sums[run, c, _PLAIN] += x
            if step >= last_steps[c]:
                continue
            duration = rows[i, -1] if timed[c] else 1.0
            weight = sums[run, c, _DISCOUNT]
            if not averaged[c]:
                discount = gammas[c] ** duration if timed[c] else gammas[c]
                sums[run, c, _DISCOUNT] *= discount
                sums[run, c, _LATE] += lateness * x
                sums[run, c, _LATE_FADING] += lateness * (1 - discount)
                sums[run, c, _LATE_WEIGHT] += lateness
            elif not begin <= step < end:
                weight = 0.0
            elif step < begin + half:
                sums[run, c, _DRIFT] -= x / half
            elif step >= end - half:
                sums[run, c, _DRIFT] += x / half
            sums[run, c, _TOTAL] += weight * x
            sums[run, c, _WEIGHT] += weight
            sums[run, c, _SPAN] += weight * duration
            sums[run, c, _LARGEST] = max(sums[run, c, _LARGEST], abs(x))
        steps[run] += 1
        times[run] += rows[i, -1]
