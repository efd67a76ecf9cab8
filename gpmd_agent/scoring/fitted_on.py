"""Corrects an off-policy estimate if the policy or the baseline was fitted on the same log.

Such a policy has fitted the log's noise, so it looks better on the log than it is. If a ``Fit`` has
already estimated the requested quantity by cross-fitting, that estimate is returned. Otherwise the
estimate is corrected by the optimism that was measured when the policy was fitted (Efron, 1983).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple
from warnings import warn

import numpy as np

from gpmd_agent.actors.base import Actor
from gpmd_agent.certificates.intervals import Interval
from gpmd_agent.logs.estimate import FITTED
from gpmd_agent.logs.fitted import Fit
from gpmd_agent.logs.recognizing import fingerprint, is_same_signature, mark_in, return_scale
from gpmd_agent.problems.budget import Budget, same_sums
from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.successors import ENDED
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.warnings import EstimateWarning


class _Optimism(NamedTuple):
    """How much a policy's value is overestimated on a log, in the units of the value.

    Attributes:
        expected: The amount that is subtracted from the estimate. It is zero if the evaluated log
            only overlaps with the log that the policy was fitted on, because the share of new rows
            is then unknown.
        most: The amount by which the confidence interval is extended. It is infinite if the policy
            was loaded from a file that does not record the optimism.
    """

    expected: float = 0.0
    most: float = 0.0


def corrected(
    found: Evaluation, log: Log, actors: Sequence[Actor | None], criterion: Criterion
) -> Evaluation:
    """Remove the optimism from ``found``, so that it estimates the performance on fresh data.

    ``actors`` has the policy and then any baseline. An entry of None stands for a policy that is
    known not to have been fitted on the log.
    """
    own, other = (_optimism(actor, log, criterion) for actor in (*actors, None)[:2])
    if own is None and other is None:
        return found
    whose = " and ".join(x for x, y in (("this policy", own), ("the baseline", other)) if y)
    remark = (
        f"{whose} {'were' if own and other else 'was'} fitted on the same log, or on some of its "
        "rows, so the estimate may be optimistic, and the confidence intervals are widened to "
        "allow for that"
    )
    warn(
        f"{remark}; for narrower intervals, evaluate on rows that were not used in the fit",
        EstimateWarning,
        stacklevel=5,
    )
    if own:
        interval = _widened(found.value, found.interval, own.most, 0.0)
        found = replace(found, value=found.value - own.expected, interval=interval)
    assert found.gain is not None and found.gain_interval is not None
    own, other = own or _Optimism(), other or _Optimism()
    return replace(
        found,
        gain=found.gain - own.expected + other.expected,
        gain_interval=_widened(found.gain, found.gain_interval, own.most, other.most),
        basis=f"{found.basis}; {remark}",
    )


def _optimism(actor: Actor | None, log: Log, criterion: Criterion) -> _Optimism | None:
    """Return how much the log overrates the actor, or None if the actor was not fitted on it."""
    mark = mark_in(actor.predictor._log_marks(), log) if actor and actor.predictor else None
    if mark is None:
        return None
    if mark.optimism is None:
        return _Optimism(0.0, math.inf)
    most = mark.optimism * return_scale(log, criterion)
    return _Optimism(most if mark.fingerprint == fingerprint(log) else 0.0, most)


def _widened(estimate: float, interval: Interval, below: float, above: float) -> Interval:
    """Scale the interval by ``FITTED``, then move its ends outward by ``below`` and ``above``.

    The correction for optimism is itself an estimate, so the standard error is inflated by the same
    factor that ``fit`` applies to its own estimate.
    """
    low, high = estimate + FITTED * (np.array(interval) - estimate)
    return float(low - below), float(high + above)


def fit_that_knows(
    actor: Actor, log: Log, criterion: Criterion, table: Callable[[Actor], Floats]
) -> Fit | None:
    """Return the actor's ``Fit`` if it has already estimated this ``criterion`` on this log.

    The actor must also have the same action probabilities as the policy that the fit evaluated.
    Otherwise the result is None. ``table`` is a function that gives an actor's (S, A) probabilities
    in the log's states.
    """
    result = actor.predictor
    if not isinstance(result, Fit) or result._fingerprint != fingerprint(log):
        return None
    # With gamma = 1, ``fit`` bootstraps past a truncation, whereas ``evaluate`` stops the return
    # there. The two then estimate the same quantity only if every episode terminates.
    all_end = (log.successor[np.roll(log.starts, -1)] == ENDED).all()
    same_sum = criterion == result._criterion and (criterion.gamma < 1 or all_end)
    if not (same_sum or log.single_decisions):
        return None
    return result if is_same_signature(result._signature, log, table(actor)) else None


def with_own_estimate(found: Evaluation, result: Fit, budgets: Sequence[Budget]) -> Evaluation:
    """Replace the optimistic estimate in ``found`` with the fit's own estimate for this log."""
    warn(
        "this policy was fitted on the same log, so the result is the fit's own estimate",
        EstimateWarning,
        stacklevel=5,
    )
    interval = result.value_interval
    # If the fit has a confidence interval only for its gain, the interval for its value is built
    # from two half-widths, as the root of their sum of squares: that of the gain, and that of
    # ``found``.
    if interval is None:
        errors = np.array([result.gain_interval, found.interval]) - [[result.gain], [found.value]]
        below, above = np.hypot(*errors).tolist()
        interval = result.value - below, result.value + above
    if budgets and result.cost_intervals and same_sums(budgets, result._own_budgets()):
        found = replace(found, costs=result.costs, cost_intervals=list(result.cost_intervals))
    return replace(
        found,
        value=result.value,
        interval=interval,
        gain=result.gain,
        gain_interval=result.gain_interval,
        basis=f"the fit's own estimate: {result.basis}",
        effective_sample_size=result.effective_sample_size,
        unsupported_share=result.unsupported_share,
    )
