"""Turns runs into an ``Evaluation``, and decides whether a limit holds."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpmd_agent.certificates.intervals import Interval, interval
from gpmd_agent.problems.budget import Budget
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.runs.plan import RunPlan
from gpmd_agent.runs.sums import Runs
from gpmd_agent.runs.wording import named_limits
from gpmd_envs.numerics.arrays import ROUNDING, Bools, Floats

# A confidence interval needs at least this many runs. The sample variance is also unreliable if
# fewer than this many runs differ from the rest.
FEWEST_RUNS = 5
# A search for a policy within the budgets aims this many standard errors below each limit. About
# two standard errors cover the half-width of the confidence interval that must show the limit to
# hold. The third covers the sampling error of that interval's centre.
AIMING_MARGIN = 3.0
# With 95% confidence, an event that did not occur in n runs has a probability below 3/n.
_RULE_OF_THREE = 3
# A cost that exceeds its limit by less than this share of the limit differs only by rounding.
_TOLERANCE = 1e-7
# The absolute tolerance for rounding where a limit is zero.
_TOLERANCE_AT_ZERO = 1e-9
_UNBOUNDED = -math.inf, math.inf


def within_limits(costs: ArrayLike, limits: ArrayLike) -> Bools:
    """Whether each cost is at most its limit, up to rounding."""
    limits = np.asarray(limits, float)
    tolerances = np.where(limits, _TOLERANCE * np.abs(limits), _TOLERANCE_AT_ZERO)
    return np.less_equal(costs, limits + tolerances)


def budget_status(
    costs: Floats, intervals: Iterable[Interval], budgets: Sequence[Budget]
) -> tuple[str, ...]:
    """Return the status of each cost against its limit: "kept", "likely" or "over".

    The status is "kept" if the estimate and the upper end of its confidence interval are within the
    limit, and "likely" if only the estimate is. A cost that has no estimate yet counts as "over",
    since there is no evidence that it is safe.
    """
    limits = [budget.limit for budget in budgets]
    likely = within_limits(costs, limits)
    kept = likely & within_limits([high for _, high in intervals], limits)
    return tuple(np.where(kept, "kept", np.where(likely, "likely", "over")).tolist())


def with_status(evaluation: Evaluation, budgets: Sequence[Budget]) -> Evaluation:
    status = budget_status(evaluation.costs, evaluation.cost_intervals, budgets)
    return replace(evaluation, budget_status=status, _limits=named_limits(budgets))


def shown_to_break(evaluation: Evaluation, budgets: Sequence[Budget]) -> Bools:
    """Whether the entire confidence interval of each cost is above its limit."""
    lows = [low for low, _ in evaluation.cost_intervals]
    return ~within_limits(lows, [budget.limit for budget in budgets])


def budget_doubts(
    costs: Floats, intervals: Sequence[Interval], budgets: Sequence[Budget], remedy: str
) -> list[str]:
    """Return a warning's text for each budget that the confidence interval does not confirm."""
    doubts = []
    for i, status in enumerate(budget_status(costs, intervals, budgets)):
        limit = f"the limit of {budgets[i].limit:g} of budget {i + 1}"
        spends = f"the policy spends about {costs[i]:.4g}"
        if status == "likely":
            doubts.append(
                f"{limit} likely holds, but cannot be shown to hold: {spends}, and perhaps as much "
                f"as {intervals[i][1]:.4g}; {remedy}"
            )
        elif status == "over" and np.isnan(costs[i]):
            doubts.append(f"{limit} was not checked, since no run measured the cost; {remedy}")
        elif status == "over":
            doubts.append(f"{limit} is broken: {spends}; {remedy}")
    return doubts


def exactly(value: float, costs: Floats, basis: str, gain: float | None = None) -> Evaluation:
    """An evaluation whose figures have no error."""
    return Evaluation(
        value=value,
        interval=(value, value),
        gain=gain,
        gain_interval=None if gain is None else (gain, gain),
        costs=costs,
        cost_intervals=[(cost, cost) for cost in costs.tolist()],
        basis=basis,
        episodes=0,
    )


def judged(
    runs: Runs, plan: RunPlan, baseline: Runs | None = None, largest: Floats | None = None
) -> Evaluation:
    """Estimate a policy's value, gain and costs from its runs, with confidence intervals.

    Args:
        runs: The policy's runs.
        plan: The length of the runs, and how their steps were summed.
        baseline: The baseline's runs, each on the same random numbers as the policy's run.
        largest: (budgets,) The largest cost of any step that was seen outside these runs.
    """
    samples = runs.samples()
    sizes = runs.largest.max(axis=0)
    if largest is not None:
        sizes[1:] = np.maximum(sizes[1:], largest)
    gains = None if baseline is None else samples[:, 0] - baseline.samples()[:, 0]
    others = None if baseline is None else judged(baseline, plan, None, largest)
    return Evaluation(
        value=float(samples[:, 0].mean()),
        interval=_value_interval(runs, samples[:, 0], plan, float(sizes[0])),
        gain=None if gains is None else float(gains.mean()),
        gain_interval=None if baseline is None else _gain_interval(gains, runs, baseline),
        costs=samples[:, 1:].mean(axis=0),
        cost_intervals=[
            _cost_interval(samples[:, i], runs.totals[:, i], runs.spans[:, i], float(sizes[i]))
            for i in range(1, len(sizes))
        ],
        basis=(
            f"the mean {plan.criteria[0]} of {len(samples):,} runs of at most {plan.length:,} steps"
        ),
        episodes=len(samples),
        returns=runs.returns(),
        baseline_returns=others.returns if others else None,
        baseline_costs=others.costs if others else None,
        baseline_cost_intervals=others.cost_intervals if others else None,
        _quantity=str(plan.criteria[0]),
    )


def _interval(samples: Floats, below: float, above: float) -> Interval:
    """The 95% confidence interval for the mean, widened on each side."""
    if len(samples) < FEWEST_RUNS or not np.isfinite(samples).all():
        return _UNBOUNDED
    low, high = interval(samples)
    return low - below, high + above


def _value_interval(runs: Runs, returns: Floats, plan: RunPlan, largest: float) -> Interval:
    """Return the value's confidence interval, widened for two kinds of unobserved return.

    First, a run may have been cut short and the rest of its return extrapolated. The interval is
    widened by the mean size of that extrapolated part.

    Second, if few of the n returns differ from their median, the runs may have missed a rare event.
    By the rule of three, its probability is below 3/n. The event's size is taken to be the mean
    return or the largest reward, whichever is larger.
    """
    margin = float(runs.extrapolated.mean())
    mean = float(returns.mean())
    if np.count_nonzero(returns != np.median(returns)) < FEWEST_RUNS:
        margin += _RULE_OF_THREE * max(abs(mean), largest) / len(returns)
    low, high = _interval(returns, 0.0, 0.0)
    criterion = plan.criteria[0]
    most = math.inf
    if not (criterion.by_episode or criterion.duration):
        # The widening stops at the return of a policy that earns the largest reward in every step.
        most = largest * criterion.total_weight(math.inf) * (1 + ROUNDING)
    return min(low, max(low - margin, -most)), max(high, min(high + margin, most))


def _gain_interval(gains: Any, runs: Runs, baseline: Runs) -> Interval:
    if runs is baseline:
        return 0.0, 0.0
    margin = abs(float(runs.extrapolated.mean()) - float(baseline.extrapolated.mean()))
    return _interval(gains, margin, margin) if math.isfinite(margin) else _UNBOUNDED


def _cost_interval(samples: Floats, totals: Floats, spans: Floats, largest: float) -> Interval:
    """Return a cost's confidence interval, widened upwards if few runs incurred the cost.

    The widening is the rule of three, for an event whose size is ``largest``, the largest cost of
    any one step. A cost that has never been seen is taken to count events, so its size is 1.
    """
    is_rare = np.count_nonzero(totals) < FEWEST_RUNS
    return _interval(samples, 0.0, is_rare * _RULE_OF_THREE * (largest or 1.0) / float(spans.sum()))
