"""Judges a policy in a known model, where every sum is exact."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gpmd_agent.certificates.intervals import Interval, interval
from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.runs.judging import exactly
from gpmd_envs.models.graph import closed_classes, visited_states
from gpmd_envs.models.model import Model
from gpmd_envs.numerics.arrays import Floats

# Two exact values that differ by less than this share are the same but for rounding.
_ALIKE = 1e-9


def judged_in_model(
    mdp: Model,
    criteria: Sequence[Criterion],
    costs: Sequence[Floats],
    policy: Sequence[Floats],
    baseline: Sequence[Floats] | None = None,
) -> Evaluation:
    """Return a policy's exact value and costs, and its gain over the baseline.

    Args:
        mdp: The model.
        criteria: How the reward is summed, and then how each cost is.
        costs: An (S, A) table of costs for each budget.
        policy: An (S, A) table of action probabilities for each time step. The last table serves
            all later steps.
        baseline: The tables of the policy to compare with, in the same form as ``policy``.
    """

    def value_of(tables: Sequence[Floats]) -> float:
        if misses_its_goal(mdp, criteria[0], tables):
            return -math.inf
        return criteria[0].exact_value(mdp, tables, mdp.rewards)

    value = value_of(policy)
    spent = [x.exact_value(mdp, policy, cost) for x, cost in zip(criteria[1:], costs, strict=True)]
    gain = None
    if baseline is not None:
        other = value_of(baseline)
        alike = math.isfinite(value) and math.isclose(value, other, rel_tol=_ALIKE)
        gain = 0.0 if alike else value - other
    found = exactly(value, np.array(spent), f"the exact {criteria[0]} in the model", gain)
    return replace(found, _quantity=str(criteria[0]))


def jackknifed(
    judge: Callable[[Floats], Evaluation], estimates: Sequence[Floats], covers_another: bool = False
) -> Evaluation:
    """An exact evaluation, with intervals for the error of a policy that was estimated from draws.

    A value is not linear in the probabilities, so noisy probabilities bias it. The jackknife
    removes the leading term of that bias, and gives the standard error.

    Args:
        judge: Gives the exact evaluation, with a gain, for an (S, A) table of probabilities.
        estimates: Independent estimates of that table. A single one is taken to be exact.
        covers_another: Whether to widen the intervals into prediction intervals, which also cover
            the figures of one further independent estimate.
    """
    n = len(estimates)
    total = np.sum(estimates, axis=0)
    whole = judge(total / n)
    if n == 1:
        return whole
    left_out = np.array([_figures(judge((total - each) / (n - 1))) for each in estimates])
    widening = math.sqrt(n + 1) if covers_another else 1.0

    def with_interval(figure: float, others: Floats) -> tuple[float, Interval]:
        if (others == figure).all():
            return figure, (figure, figure)
        if not np.isfinite([figure, *others]).all():
            return figure, (-math.inf, math.inf)
        pseudo_values = n * figure - (n - 1) * others
        mean = float(pseudo_values.mean())
        return mean, interval(mean + widening * (pseudo_values - mean))

    figures, intervals = zip(*map(with_interval, _figures(whole), left_out.T), strict=True)
    return replace(
        whole,
        value=figures[0],
        interval=intervals[0],
        gain=figures[1],
        gain_interval=intervals[1],
        costs=np.array(figures[2:]),
        cost_intervals=list(intervals[2:]),
        basis=f"{whole.basis}, with the baseline's probabilities estimated from its draws",
    )


def _figures(evaluation: Evaluation) -> list[float]:
    assert evaluation.gain is not None
    return [evaluation.value, evaluation.gain, *evaluation.costs.tolist()]


def misses_its_goal(mdp: Model, criterion: Criterion, policy: Sequence[Floats]) -> bool:
    """Whether the policy may fail to end an episode, although the model requires it to end.

    With ``mdp.must_end``, an endless episode has an infinite cost.
    """
    if not (mdp.must_end and criterion.by_episode) or criterion.max_steps:
        return False
    endless = (closed_classes(mdp.dynamics, policy[-1]) >= 0) & ~mdp.terminal
    return bool(endless[visited_states(mdp.dynamics, policy[-1], mdp.initial > 0)].any())
