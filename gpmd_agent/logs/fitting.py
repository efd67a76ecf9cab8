"""``fit``: a better policy from logged decisions alone."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any
from warnings import warn

import numpy as np

from gpmd_agent.algorithms.likely_gap import likely_gap
from gpmd_agent.certificates.certificate import with_likely_gap
from gpmd_agent.certificates.evidence import Assumptions
from gpmd_agent.certificates.from_samples import certify_from_samples
from gpmd_agent.constraints.tightening import NOT_FEASIBLE, lagrangian_offset, optimize_with_margin
from gpmd_agent.logs.fitted import Fit, predicting_in
from gpmd_agent.logs.gain import gain_of
from gpmd_agent.logs.log_model import LogModel
from gpmd_agent.logs.resampling import Bootstrap
from gpmd_agent.planning.solution import solution_fields
from gpmd_agent.problems.budget import Budget, checked_budgets, cost_tables
from gpmd_agent.problems.objective import checked_tau
from gpmd_agent.problems.tabular import TabularProblem
from gpmd_agent.regularizers import Regularizer
from gpmd_agent.regularizers.base import functions_in
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.sampling.counts import EmpiricalModel
from gpmd_envs.checks import checked_number, checked_range, require_memory
from gpmd_envs.files.log_table import Log, read_log
from gpmd_envs.files.successors import ENDED
from gpmd_envs.files.table import Reading
from gpmd_envs.numerics.arrays import Floats, State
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
    bandit: bool = False,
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
        bandit: Each row is a whole episode. Times do not matter then, and the state may be absent.
    """
    gamma = checked_number("gamma", gamma, 0, 1, "[]")
    checked_tau(regularizer, tau)
    budgets, return_range = checked_budgets(budgets), checked_range("return", return_range)
    named = [budget.cost for budget in budgets if isinstance(budget.cost, str)]
    if not isinstance(log, Log):
        reading = Reading(encoding, decimal, sheet)
        log = read_log(log, reading, columns, bins, ends, dayfirst, named, bandit)
    if functions_in(regularizer) and any(edges is not None for edges in log.layout.edges):
        raise ValueError(
            "a rule that is a function may differ within a bin, so it cannot go with bins on the "
            "state; name the bins in a table of rules instead"
        )
    require_memory(
        300.0 * len(log.states) * len(log.actions),
        "a table of the log's states and actions, unless numbers are grouped with --bins,",
    )
    axes, bootstrap = Axes(log.states, log.actions), Bootstrap(log)
    whole = LogModel(
        EmpiricalModel(bootstrap.whole, bootstrap.shape), log.terminal, gamma, bootstrap.chosen
    )
    weight = whole.default_tau() if tau is None else float(tau)
    solution, cost_penalty = _improved(whole, axes, regularizer, weight, budgets, return_range)
    solution["_setting"] |= predicting_in(log, whole.overall, regularizer)
    policy = solution["policy"]
    if len(unsupported := np.flatnonzero(((policy > 0) & (whole.behaviour == 0)).any(axis=1))):
        warn(
            f"in {len(unsupported)} state(s), such as {log.states[unsupported[0]]!r}, the logged "
            "actions cannot keep the rules, so the policy also takes others",
            stacklevel=2,
        )

    def refit(part: LogModel) -> Floats:
        model_problem = part.problem(axes, regularizer)
        return part.solved(
            model_problem.variant(model_problem.rewards - cost_penalty), weight, 1e-4
        ).choice.policy

    slow = bool(regularizer and regularizer.terms(axes).custom)
    gain, low, high = gain_of(policy, whole, bootstrap, refit, slow)
    _check_against(
        log,
        gamma,
        bootstrap.longest_episode,
        float(whole.model.initial @ whole.v),
        solution["value"],
    )
    used = occupancy(whole.dynamics, policy, whole.model.initial, gamma).sum(axis=1)
    visits = bootstrap.chosen.sum(axis=1)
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


def _check_against(log: Log, gamma: float, longest: int, *values: float) -> None:
    """A value that no episode of the log could earn is a symptom of a misreading."""
    every_episode_ends = (log.successor[np.roll(log.starts, -1)] == ENDED).all()
    steps = longest if every_episode_ends else math.inf
    horizon = (1 - gamma**steps) / (1 - gamma) if gamma < 1 else steps
    low, high = (x and x * horizon for x in (min(log.reward.min(), 0), max(log.reward.max(), 0)))
    margin = 0.1 * (high - low) + 1e-9
    for value in [each for each in values if not low - margin <= each <= high + margin][:1]:
        warn(
            f"the fit gives a value of {value:.4g}, but the log's episodes could only earn from "
            f"{low:.4g} to {high:.4g}, so do not rely on it; its {len(log.states):,} states may be "
            f"too many for {log.rows:,} rows, or its {log.starts.sum():,} episode(s) misread",
            stacklevel=3,
        )


def _improved(
    whole: LogModel,
    axes: Axes,
    regularizer: Regularizer | None,
    tau: float,
    budgets: Sequence[Budget],
    return_range: tuple[float, float] | None,
) -> tuple[State, Floats]:
    """The fields of a ``Solution``, and the budgets' costs times their multipliers."""
    problem, model = whole.problem(axes, regularizer), whole.model
    cost_penalty, offset = np.zeros(model.shape), 0.0
    if budgets:
        limits, tables = np.array([x.limit for x in budgets], float), cost_tables(problem, budgets)
        best, cost_penalty, feasible = optimize_with_margin(
            problem, tau, whole.posterior, tables, limits, _CONFIDENCE
        )
        offset = lagrangian_offset(best.multipliers, best.costs, limits)
        if not feasible:
            warn(NOT_FEASIBLE, stacklevel=3)
    else:
        best = whole.solved(problem, tau, 1e-8)
    policy, rewards = (
        best.choice.policy,
        (model.low, model.high) if model.low < model.high else None,
    )
    evidence = model.evidence(
        Assumptions(rewards, math.log(len(policy)), _CONFIDENCE, return_range)
    )
    # The proof may not rest on the endings that the counts were given.
    unknown = TabularProblem(problem.spaces, problem.objective, problem.available, whole.terminal)
    proof = certify_from_samples(unknown, evidence, policy, tau, best.v)
    likely = partial(
        likely_gap, model, problem.oracle, whole.gamma, policy, tau, cost_penalty, offset
    )
    return solution_fields(
        problem, best._replace(certificate=with_likely_gap(proof, likely))
    ), cost_penalty
