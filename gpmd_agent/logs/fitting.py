"""``fit``: a better policy from logged decisions alone."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from warnings import warn

from gpmd_agent.evaluators.network import Network
from gpmd_agent.logs.choosing import is_regression, network_for
from gpmd_agent.logs.decisions.fitting import fit_on_any_row, fit_on_logged_states
from gpmd_agent.logs.decisions.missing import completed
from gpmd_agent.logs.fitted import Fit
from gpmd_agent.logs.reading import LogReading
from gpmd_agent.logs.recognizing import fingerprint, return_scale, signature
from gpmd_agent.logs.with_network import fit_with_network
from gpmd_agent.logs.with_table import fit_with_table
from gpmd_agent.problems.budget import Budget, checked_budgets, described_budgets
from gpmd_agent.problems.monitor import check_log
from gpmd_agent.problems.objective import Objective, checked_tau
from gpmd_agent.problems.shielding import NEEDS_MODEL, avoids, shielded
from gpmd_agent.problems.spaces import axes_of_log
from gpmd_agent.problems.spelling import check_spelling
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.states import observations
from gpmd_agent.regularizers import Regularizer, Rules
from gpmd_agent.regularizers.avoid import shield_in
from gpmd_agent.regularizers.rules_file import rules_files_in
from gpmd_agent.runs.judging import budget_doubts, budget_status
from gpmd_envs.checks import checked_range, require_count
from gpmd_envs.numerics.compiled import one_blas_thread
from gpmd_envs.warnings import BudgetWarning


def fit(
    log: object,
    regularizer: Regularizer | None = None,
    *,
    tau: float | None = None,
    gamma: float = 0.99,
    budgets: Sequence[Budget] = (),
    return_range: tuple[float, float] | None = None,
    columns: Mapping[str, Any] | None = None,
    bins: Mapping[Any, int | Sequence[float]] | None = None,
    ends: bool | None = None,
    sheet: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    bandit: bool = False,
    network: bool | Network | None = None,
    missing: str = "error",
    seed: int = 0,
) -> Fit:
    """Improve on the behaviour in ``log``, without straying from what it shows.

    Args:
        log: A file, a data frame, a mapping of columns, a list of rows or a Minari data set.
        regularizer: With none, or hard rules alone, KL to the logged behaviour is the penalty.
        tau: Its weight. For that default penalty, it may be left to the noise in the log.
        gamma: The discount.
        budgets: Limits on expected discounted costs, kept with 95% confidence, or else with a
            warning. A cost is a table, a function of the row, or the heading of a column.
        return_range: The least and the greatest discounted return of an episode, if you know them.
        columns: The heading or the position for any of ``state``, ``action``, ``reward``,
            ``next_state``, ``terminated``, ``truncated``, ``episode``, ``time``, ``propensity``,
            ``cluster`` and ``weight``. A list names several, and None says that there is none.
            ``loss`` takes the place of ``reward`` where lower is better. Each reward is then the
            negative of the loss, so the gain is the loss that is saved.
        bins: For a numeric column of the state or the action, how many bins, or their inner edges.
        ends: For an episode whose last row is not marked as terminated: True if it ends there, and
            False if it was cut off. By default it was cut off, unless the last rows' rewards look
            like final outcomes, which is an error.
        sheet: Which sheet of a workbook, if several fit.
        dayfirst: Whether 05/01/2026 is in January, if no date in the log shows it.
        encoding: Of a text file, if it cannot be detected.
        decimal: Its decimal mark, if that is ambiguous.
        bandit: Each row is a whole episode. Times do not matter then, and the state may be absent.
        network: True for a network, False for a table, or a ``Network`` whose ``hidden``,
            ``learning_rate`` and ``batch_size`` to use. By default, episodes get a table where
            the states repeat, and for single decisions cross-validation chooses.
        missing: For empty rewards: "error"; "weight", to weight the others by their chance of
            being seen; "drop", to leave their episodes out; or "zero", if they mean zero.
        seed: Of the folds and the training.
    """
    checked_tau(regularizer, tau)
    tau = None if tau is None else float(tau)
    return_range = checked_range("return", return_range)
    objective = Objective(regularizer, gamma, budgets=checked_budgets(budgets))
    rules = avoids(regularizer)
    if rules and all(rule.model is None for rule in rules):
        raise ValueError(NEEDS_MODEL.format("a log"))
    seed = require_count("seed", seed, 0)
    reading = LogReading(
        columns and dict(columns), bins, ends, dayfirst, bandit, encoding, decimal, sheet, missing
    )
    log = completed(reading.read(log, objective.observed_costs), missing)
    files = rules_files_in(regularizer)
    check_spelling(log, objective, files)
    objective = replace(objective, regularizer=shielded_for(log, regularizer))
    settings = network_for(log, network, regularizer, objective.budgets)
    result: Fit
    if not (settings or is_regression(log)):
        result = fit_with_table(log, objective, tau, return_range)
    else:
        with one_blas_thread():  # It is fastest so, and the seed then decides the result.
            if not settings:
                only_table = network is False
                result = fit_on_logged_states(log, objective, tau, return_range, only_table, seed)
            elif is_regression(log):
                result = fit_on_any_row(log, objective, tau, settings, bool(network), seed)
            else:
                result = fit_with_network(log, objective, tau, settings, seed)
    edges = {name: list(each) for name, each in log.bins.items()}
    budgets_held = described_budgets(objective.budgets)
    spending = result.costs, result.cost_intervals or [], objective.budgets
    for doubt in budget_doubts(*spending, "fit a larger log, or raise the limit"):
        warn(doubt, BudgetWarning, stacklevel=2)
    return replace(
        with_general_rules(result, files),
        _budget_status=budget_status(*spending),
        _metadata=replace(result._metadata, gamma=objective.gamma, budgets=budgets_held),
        _budgets=objective.budgets,
        _fingerprint=fingerprint(log),
        _signature=signature(log, result.policy),
        _optimism=(result._optimism or 0.0) / return_scale(log, objective.criterion),
        _reading=replace(reading, bins=edges),
    )


def with_general_rules(result: Fit, files: Sequence[Rules]) -> Fit:
    """Make a table keep the rows for ``*`` of the ``files`` in a state that the log never shows.

    The rules that all the logged states share are not enough, since a named state may override one.
    """
    table = result._table
    if table is None:
        return result
    for rules in files:
        table = table.within(rules._in_unnamed_state(result.actions))
    return replace(result, _table=table)


def shielded_for(log: Log, regularizer: Regularizer | None) -> Regularizer | None:
    if not avoids(regularizer):
        return regularizer
    if any(edges is not None for edges in log.layout.edges):
        raise ValueError("Avoid needs the states themselves, so it cannot go with bins on them")
    seen = observations(log.states.seen.at(slice(None)))
    axes = replace(axes_of_log(log), observe=seen.__getitem__)
    regularizer = shielded(regularizer, axes, None, by_label=True)
    shield = shield_in(regularizer)
    if shield:
        check_log(shield, log)
    return regularizer
