"""Chooses a network's multipliers on runs of its own, so that the confirming runs show the limits.

The network stays as it is. Its heads give a policy for any multipliers, and the costs may jump
between two of those, so a candidate is a mixture of such policies' action probabilities. A small
linear program over the candidates measured so far gives the next, as in column generation. A
candidate that is on course is played again, which narrows its interval. One that only corrects the
last a little shares its runs with it: the two become their mixture, whose cost is the mean of
theirs up to the square of their difference.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpmd_agent.constraints.mixture import NoMixtureError, best_mixture
from gpmd_agent.runs.judging import AIMING_MARGIN, FEWEST_RUNS
from gpmd_agent.runs.sums import Runs
from gpmd_agent.sampling.base import Sampler
from gpmd_envs.numerics.arrays import Bools, Floats

# The candidates that are played in turn, which share the steps of the check.
_ROUNDS = 14
# In this many last rounds, the search mixes multipliers and no longer bisects them.
_LAST_ROUNDS = 10
# In this many last rounds, the search no longer tries smaller multipliers.
_FINAL_ROUNDS = 3
_SURPRISE = 4.0  # Standard errors over its predicted cost, at which a mixture is not linear.
_Z = 2.1  # Standard errors: about what the upper end of an interval takes.
# Standard errors that are added to each measured cost, since the least of several is likely too
# low. A candidate that was aimed so is on course for as long as it keeps half of them.
_PESSIMISM = 0.7
# While it searches, multipliers that differ by more than this factor are bisected, and not mixed.
_WIDE = 1.3
# The same factor where their costs differ by more than the limit.
_WIDE_IF_STEEP = 1.15
_FIRST_STEP = 0.15  # In a multiplier's logarithm. It doubles for as long as the direction stays.
# Two candidates may pool their runs if their mixtures differ by at most this share.
_ALIKE_SHARES = 0.5
# Their costs must also differ, beyond their noise, by at most this share of a limit.
_ALIKE_COSTS = 0.2
_CHEAP_MARGIN = 0.05  # A margin of this share of a limit costs little reward.
_RETREAT = 2.0  # The factor on a multiplier, where no safer candidate is known.
_NEAR = 0.003  # The share of a limit that is not worth going after.


class Checked(NamedTuple):
    """The policy to hand out. Its figures come from the runs that chose it, which flatter it."""

    shares: Floats  # (k,)
    multipliers: Floats  # (k, budgets)
    costs: Floats
    prices: Floats
    binding: Bools  # Which limits some candidate came near to, or went over.


@dataclass(eq=False)
class _Candidate:
    shares: Floats
    multipliers: Floats
    parts: list[Runs] = field(default_factory=list)
    predicted: Floats | None = None  # A mixture's costs, from those of what it mixes.
    misleads: bool = False  # Then it is mixed no more.

    @property
    def centre(self) -> Floats:
        return self.shares @ self.multipliers

    def add(self, runs: Runs, limits: Floats) -> None:
        self.parts.append(runs)
        self.runs = Runs.joined(self.parts)
        self.samples = self.runs.samples()[:, 1:]
        self.count = len(self.samples)
        self.costs = self.samples.mean(axis=0)
        self.prices = self.centre * self.runs.cost_scale().mean(axis=0)
        with np.errstate(invalid="ignore"):
            self.deviation = self.samples.std(axis=0, ddof=int(self.count > 1))
        if self.count < FEWEST_RUNS:  # So few runs may agree by luck.
            self.deviation = np.fmax(self.deviation, _ALIKE_COSTS * np.abs(limits))
        self.error = self.deviation / math.sqrt(self.count)


class Check:
    """One search.

    Args:
        sampler: Plays the runs, until its counter's limit.
        policy: The network's.
        tau: The weight of the penalty.
        limits: Of the budgets.
        smallest: Each multiplier below which it hardly matters.
        confirming_steps: Those of the runs that will judge the choice.
    """

    def __init__(
        self,
        sampler: Sampler,
        policy: Any,
        tau: float,
        limits: Floats,
        smallest: Floats,
        confirming_steps: float,
    ) -> None:
        self.sampler = sampler
        self.policy = policy
        self.tau = tau
        self.limits = limits
        self.smallest = np.where(smallest > 0, smallest, 1e-9)
        self.confirming_steps = confirming_steps
        self.measured: list[_Candidate] = []
        self._strides = np.zeros(len(limits))

    def run(self) -> Checked | None:
        counter = self.sampler.counter
        candidate = _pure(self.policy.q.multipliers)
        last = candidate
        for rounds_left in range(_ROUNDS, 0, -1):
            counter.on_progress()
            played = self.policy.mixed(candidate.shares, candidate.multipliers)
            runs = self.sampler.play_runs(played, self.tau, counter.left / rounds_left)
            if runs:
                candidate.add(runs, self.limits)
                self.measured += [candidate] * (candidate not in self.measured)
                if self._alike(last, candidate):
                    candidate = _pooled(last, candidate, self.limits)
                    self.measured.append(candidate)
                last = candidate
                candidate = self._next(candidate, rounds_left)
        if not self.measured:
            return None
        self._choice, costs = self._chosen(candidate, last)
        return self._checked(self._choice, costs)

    def retreat(self, runs: Runs, confirming_steps: float) -> Checked:
        """A safer choice, after ``runs`` have put the choice of ``run`` over a limit.

        That is the best candidate that the remaining ``confirming_steps`` would likely show to
        keep the limits. If there is none, the multipliers of the broken budgets are raised.
        """
        failed = self._choice
        failed.add(runs, self.limits)
        self.confirming_steps = confirming_steps
        others = [x for x in self.measured if x is not failed]
        safe = [x for x in others if np.isfinite(x.costs).all() and self._on_course(x)]
        if safe:
            best = safe[int(self._values(safe).argmax())]
            return self._checked(best, best.costs)
        costs = runs.samples()[:, 1:].mean(axis=0)
        raised = _RETREAT * (failed.multipliers.max(axis=0) + self.smallest)
        return self._checked(_pure(np.where(costs > self.limits, raised, failed.centre)), costs)

    def _checked(self, choice: _Candidate, costs: Floats) -> Checked:
        prices = choice.centre * self.measured[-1].runs.cost_scale().mean(axis=0)
        near = self.limits - _ALIKE_COSTS * np.abs(self.limits)
        binding = np.any([x.costs > near for x in self.measured], axis=0)
        return Checked(choice.shares, choice.multipliers, costs, prices, binding)

    def _alike(self, one: _Candidate, other: _Candidate) -> bool:
        if any(x is y for x in one.parts for y in other.parts):  # No run may count twice.
            return False
        allowed = _ALIKE_COSTS * np.abs(self.limits) + _Z * np.hypot(one.error, other.error)
        with np.errstate(invalid="ignore"):
            same_costs = (np.abs(one.costs - other.costs) <= allowed).all()
        return bool(same_costs) and _close(one, other)

    def _aims(self, candidate: _Candidate) -> Floats:
        """The costs at which the confirming runs will likely show the limits to hold.

        A margin costs reward. Where the full margin is large, the aim is only what the interval
        needs, and the budget's status will more often be "likely".
        """
        runs = max(self.confirming_steps / candidate.runs.lengths.mean(), 1.0)
        errors = candidate.deviation / math.sqrt(runs)
        margins = np.clip(_CHEAP_MARGIN * np.abs(self.limits), _Z * errors, AIMING_MARGIN * errors)
        return self.limits - margins

    def _on_course(self, candidate: _Candidate) -> bool:
        pessimistic = candidate.costs + _PESSIMISM / 2 * candidate.error
        return bool((pessimistic <= self._aims(candidate)).all())

    def _next(self, last: _Candidate, rounds_left: int) -> _Candidate:
        limits = self.limits
        if not np.isfinite(last.costs).all():
            return last
        searching = rounds_left > _LAST_ROUNDS
        near = _NEAR * np.abs(limits)
        aims = self._aims(last)
        wasteful = (last.costs + 2 * last.error + near < aims) & (last.centre > 0)
        if self._on_course(last) and not wasteful.any():
            return last
        self._drop_misleading(last, aims)
        usable = [x for x in self.measured if np.isfinite(x.costs).all() and not x.misleads]
        # The least of several noisy costs is likely too low.
        costs = np.array([x.costs + _PESSIMISM * x.error for x in usable])
        aims = np.maximum(aims - self._surprise(last), np.minimum(aims, costs.min(axis=0)))
        weights = _best_mixture(self._values(usable), costs, aims)
        if weights is None:
            # A cost that is far over its limit needs a longer first step.
            excess = (last.costs - aims) / np.where(limits, np.abs(limits), np.inf)
            first_steps = excess.clip(_FIRST_STEP, 1.0) * (last.costs + last.error > aims)
            return self._moved(last.centre, first_steps)
        mixture = _mixture(usable, weights)
        slack = (weights @ costs + near < aims) & (mixture.centre > 0)
        if rounds_left > _FINAL_ROUNDS and slack.any():
            return self._moved(mixture.centre, -_FIRST_STEP * slack)
        ends = mixture.multipliers + self.smallest
        low = ends.min(axis=0)
        high = ends.max(axis=0)
        steep = np.ptp(costs[weights > 0], axis=0) > np.abs(limits)
        if searching and (high > np.where(steep, _WIDE_IF_STEEP, _WIDE) * low).any():
            middle = np.maximum(np.sqrt(low * high) - self.smallest, 0.0)
            if not any(np.allclose(x.multipliers, middle) for x in self.measured):
                return _pure(middle)
        return mixture

    def _surprise(self, last: _Candidate) -> Floats:
        """By how much a mixture was clearly dearer than predicted. The next may well be so too."""
        if last.predicted is None:
            return np.zeros(len(self.limits))
        excess = last.costs - last.predicted - _Z * last.error
        return np.clip(excess, 0, _ALIKE_COSTS * np.abs(self.limits))

    def _drop_misleading(self, last: _Candidate, aims: Floats) -> None:
        """A mixture can cost far more than its share, as where a chance to stop comes every step.

        What is still dearer than that mixture would only lead to it again.
        """
        if last.predicted is not None:
            over = last.costs > np.maximum(last.predicted, aims) + _SURPRISE * last.error
            for other in self.measured:
                other.misleads |= other is not last and (other.costs >= last.costs)[over].any()

    def _moved(self, multipliers: Floats, first_steps: Floats) -> _Candidate:
        onward = first_steps * self._strides > 0
        self._strides = np.where(onward, 2 * self._strides, first_steps).clip(-5, 5)
        moved = (multipliers + self.smallest) * np.exp(self._strides) - self.smallest
        return _pure(np.where(first_steps, np.maximum(moved, 0.0), multipliers))

    def _values(self, candidates: list[_Candidate]) -> Floats:
        """Up to a constant. Each multiplier is the slope of the value by its cost, which tells
        neighbours apart far better than their noisy returns would. Ties go to smaller multipliers.
        """
        last = candidates[-1]
        gains = [(x.prices + last.prices) @ (x.costs - last.costs) / 2 for x in candidates]
        return gains - _NEAR * np.array([x.prices for x in candidates]) @ np.abs(self.limits)

    def _chosen(self, proposed: _Candidate, last: _Candidate) -> tuple[_Candidate, Floats]:
        """The candidate to hand out, with its estimated costs.

        That is the last proposal, unless it is far from every candidate that was played.
        """
        sizes = np.abs(self.limits) + 1e-12
        finite = [x for x in self.measured if np.isfinite(x.costs).all()]
        on_course = list(filter(self._on_course, finite))
        if proposed.parts and proposed in on_course:
            return proposed, proposed.costs
        if proposed.predicted is not None and self._is_predictable(proposed, last):
            return proposed, proposed.predicted
        if on_course:
            best = on_course[int(self._values(on_course).argmax())]
        else:
            best = min(
                finite or self.measured,
                key=lambda x: ((x.costs + x.error - self.limits) / sizes).max(),
            )
        return best, best.costs

    def _is_predictable(self, proposed: _Candidate, last: _Candidate) -> bool:
        """Whether it only corrects a mixture a little, and may be trusted without runs.

        That is so if mixtures have cost what was predicted, or if it makes a safe one safer.
        """
        if proposed.parts or len(last.shares) == 1 or not _close(proposed, last):
            return False
        safer = ((proposed.predicted <= last.costs) & (last.costs <= self.limits)).all()
        return bool(safer) or not any(x.misleads for x in self.measured)


def _close(one: _Candidate, other: _Candidate) -> bool:
    shares, _ = _summed_shares([one, other], np.array([1.0, -1.0]))
    return bool(np.abs(shares).sum() / 2 <= _ALIKE_SHARES)


def _pure(multipliers: Floats) -> _Candidate:
    return _Candidate(np.ones(1), multipliers[None].copy())


def _mixture(candidates: list[_Candidate], weights: Floats) -> _Candidate:
    if weights.max() > 1 - 1e-6:
        return candidates[int(weights.argmax())]
    shares, multipliers = _summed_shares(candidates, weights)
    predicted = weights @ np.array([x.costs for x in candidates])
    return _Candidate(shares / shares.sum(), multipliers, predicted=predicted)


def _pooled(one: _Candidate, other: _Candidate, limits: Floats) -> _Candidate:
    weights = np.array([one.count, other.count]) / (one.count + other.count)
    pool = _Candidate(*_summed_shares([one, other], weights), parts=[*one.parts, *other.parts[:-1]])
    pool.add(other.parts[-1], limits)
    return pool


def _summed_shares(candidates: list[_Candidate], weights: Floats) -> tuple[Floats, Floats]:
    """The weighted sum of their shares of each row of multipliers, and those rows."""
    shares = np.concatenate([w * x.shares for w, x in zip(weights, candidates, strict=True)])
    used = np.concatenate([x.multipliers for x in candidates])[shares != 0]
    multipliers, places = np.unique(used, axis=0, return_inverse=True)
    return np.bincount(places.ravel(), shares[shares != 0]).astype(float), multipliers


def _best_mixture(values: Floats, costs: Floats, limits: Floats) -> Floats | None:
    """The weights of the best mixture within the limits, or None if no mixture keeps them."""
    try:
        return best_mixture(values, costs, limits).weights
    except NoMixtureError:
        return None
