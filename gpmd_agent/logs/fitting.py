"""``fit``: a better policy from logged decisions alone."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any
from warnings import warn

import numpy as np

from gpmd_agent.algorithms.keeping import NOT_SHOWN, allowance_for, keep_budgets
from gpmd_agent.algorithms.likely import likely_gap
from gpmd_agent.certificates.evidence import Assumed
from gpmd_agent.certificates.from_samples import certify_from_samples
from gpmd_agent.evaluators.shared.counts import Empirical
from gpmd_agent.logs.fitted import Fit, elsewhere
from gpmd_agent.logs.gain import gain_of
from gpmd_agent.logs.logged import Logged
from gpmd_agent.logs.resampling import Tally
from gpmd_agent.planning.solution import found
from gpmd_agent.problems.base import Problem
from gpmd_agent.problems.budget import Budget, checked_budgets, cost_tables
from gpmd_agent.problems.goal import checked_tau
from gpmd_agent.regularizers import Regularizer
from gpmd_agent.regularizers.base import functions_in
from gpmd_agent.regularizers.tables import Axes
from gpmd_envs.checks import checked_number, checked_range, require_memory
from gpmd_envs.files.log_table import Log, read_log
from gpmd_envs.files.table import Reading
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.linear import occupancy

THIN = 30  # A state with fewer logged steps than this is reported as thin.
_CONFIDENCE = 0.95


def fit(
    log: Any,
    regularizer: Regularizer | None = None,
    *,
    tau: float | None = None,
    gamma: float = 0.99,
    budgets: Sequence[Budget] = (),
    return_range: tuple[float, float] | None = None,
    columns: Mapping[str, Any] | None = None,
    bins: Mapping[Any, int | Sequence[float]] | None = None,
    ends: bool = False,
    sheet: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Fit:
    """Improve on the behaviour in ``log``, without straying from what it shows.

    Args:
        log: A file, a data frame, a mapping of columns, a list of rows or a Minari data set.
        regularizer: With none, or hard rules alone, KL to the logged behaviour is the penalty.
        tau: Its weight. For that default penalty, it may be left to the noise in the log.
        gamma: The discount.
        budgets: Limits on expected discounted costs, kept with 95% confidence. A cost is a table,
            or the heading of a column.
        return_range: The least and the greatest discounted return of an episode, if you know them.
        columns: The heading or the position for any of ``state``, ``action``, ``reward``,
            ``next_state``, ``terminated``, ``truncated``, ``episode`` and ``time``. A list makes a
            tuple label, and None says that there is no such column.
        bins: For a numeric column of the state or the action, how many bins, or their inner edges.
        ends: Each episode ends at its last row, even if that is not marked as terminated.
        sheet: Which sheet of a workbook, if several fit.
        dayfirst: Whether 05/01/2026 is in January, if no date in the log shows it.
        encoding: Of a text file, if it cannot be detected.
        decimal: Its decimal mark, if that is ambiguous.
    """
    gamma = checked_number("gamma", gamma, 0, 1, "[]")
    checked_tau(regularizer, tau)
    budgets, return_range = checked_budgets(budgets), checked_range("return", return_range)
    named = [budget.cost for budget in budgets if isinstance(budget.cost, str)]
    if not isinstance(log, Log):
        log = read_log(log, Reading(encoding, decimal, sheet), columns, bins, ends, dayfirst, named)
    axes, by_function = Axes(log.states, log.actions), bool(functions_in(regularizer))
    if by_function and any(edges is not None for edges in log.layout.edges):
        raise ValueError(
            "a rule that is a function may differ within a bin, so it cannot go with bins on the "
            "state; name the bins in a table of rules instead"
        )
    require_memory(
        300.0 * len(log.states) * len(log.actions),
        "a table of the log's states and actions, unless numbers are grouped with --bins,",
    )
    tally = Tally(log)
    whole = Logged(Empirical(tally.whole, tally.shape), log.terminal, gamma, tally.chosen)
    weight = whole.default_tau() if tau is None else float(tau)
    problem, toll, allowance = whole.problem(axes, regularizer), np.zeros(tally.shape), 0.0
    if budgets:
        limits, tables = np.array([x.limit for x in budgets], float), cost_tables(problem, budgets)
        best, costs, shown = keep_budgets(
            problem, weight, whole.posterior, tables, limits, _CONFIDENCE
        )
        toll, allowance = (
            np.tensordot(best.prices, costs * whole.model.tried, 1),
            allowance_for(best.prices, best.costs, limits),
        )
        if not shown:
            warn(NOT_SHOWN, stacklevel=2)
    else:
        best = whole.solved(problem, weight, 1e-8)
    policy, counts = best.choice.policy, tally.whole
    if (strayed := ((policy > 0) & (whole.behaviour == 0)).any(axis=1)).any():
        warn(
            f"in {strayed.sum()} state(s), such as {log.states[int(strayed.argmax())]!r}, the "
            "logged actions cannot keep the rules, so the policy also takes others",
            stacklevel=2,
        )
    known_range = (counts.low, counts.high) if counts.low < counts.high else None
    evidence = whole.model.evidence(
        Assumed(known_range, math.log(len(log.states)), _CONFIDENCE, return_range)
    )
    certificate = certify_from_samples(
        Problem(problem.frame, problem.goal, problem.available, log.terminal),
        evidence,
        policy,
        weight,
        best.v,
    )
    certificate._estimated(
        partial(likely_gap, whole.model, problem.oracle, gamma, policy, weight, toll, allowance)
    )
    solution, slow = (
        found(problem, best._replace(certificate=certificate)),
        bool(problem.terms.custom),
    )
    rules = None if by_function else regularizer
    solution["_setting"] |= {
        "layout": tuple(log.layout),
        "elsewhere": elsewhere(whole.overall, rules, axes),
        "strict": by_function,  # Only the function could say what is allowed elsewhere.
    }
    del problem, evidence  # A large log's model should not stay in memory beside its resamples.

    def refit(part: Logged) -> Floats:
        posed = part.problem(axes, regularizer)
        return part.solved(posed.variant(posed.rewards - toll), weight, 1e-4).choice.policy

    gain, low, high = gain_of(policy, whole, tally, refit, slow)
    used = occupancy(whole.dynamics, policy, whole.model.initial, gamma).sum(axis=1)
    visits = tally.chosen.sum(axis=1)
    thin = [s for s in np.argsort(-used, kind="stable") if visits[s] < THIN and not log.terminal[s]]
    return Fit(
        **solution,
        tau=weight,
        behaviour=whole.behaviour,
        visits=visits,
        gain=gain,
        gain_interval=(low, high),
        thin_states=[log.states[s] for s in thin],
        bins=log.bins,
    )
