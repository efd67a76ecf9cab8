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
    """Learn a policy that improves on the behaviour in ``log``, and stays close to the data.

    Args:
        log: The logged decisions, as a file, a data frame, a mapping of columns, a list of rows or
            a Minari data set.
        regularizer: The rules and the penalty. If it is None or has only hard rules, the penalty is
            the KL divergence from the logged behaviour.
        tau: The weight of the penalty. With the default KL penalty it may be None, and is then
            chosen from the noise in the log.
        gamma: The discount factor.
        budgets: Limits on expected costs. Each limit is kept with 95% confidence, or else a warning
            says so. A cost is a table, a function of the row, or the heading of a column.
        return_range: The lowest and the highest discounted return of an episode, if you know them.
            They tighten the certificate of a tabular fit.
        columns: The heading or the position of the column for any of ``state``, ``action``,
            ``reward``, ``next_state``, ``terminated``, ``truncated``, ``episode``, ``time``,
            ``propensity``, ``cluster`` and ``weight``. A list names several columns, and None says
            that the log has no such column. If lower outcomes are better, give ``loss`` in place of
            ``reward``. Each reward is then the negative of the loss, so the gain is the loss that
            is saved.
        bins: For each numeric column of the state or the action that is to be binned, the number of
            bins or their inner edges.
        ends: How to read an episode whose last row is not marked as terminated. True means that the
            episode terminated there, and False that it was truncated. By default it counts as
            truncated, but an error is raised if the last rows' rewards look like final outcomes.
        sheet: The sheet of a workbook to read, if several sheets could hold the log.
        dayfirst: Whether dates put the day first, so that 05/01/2026 is in January. It is needed
            only if no date in the log settles the order.
        encoding: The encoding of a text file, if it cannot be detected.
        decimal: The decimal mark of a text file, if it is ambiguous.
        bandit: Whether each row is a whole episode. If so, times are ignored and the state may be
            absent.
        network: True for a network, False for a table, or a ``Network`` whose ``hidden``,
            ``learning_rate`` and ``batch_size`` are used. By default, a log of episodes gets a
            table if its states repeat, and for single decisions cross-validation chooses the model.
        missing: What to do about empty rewards. "error" raises an error. "weight" weights the
            recorded rewards by the inverse of their probability of being recorded. "drop" leaves
            out the episodes that lack a reward. "zero" reads an empty reward as zero.
        seed: The seed for the cross-fitting folds and for training.

    Returns:
        A ``Fit`` with the policy, and with estimates of its value, its costs and its gain over the
            logged behaviour.

    Raises:
        ValueError: The log cannot be read unambiguously, an argument has an invalid value, or the
            rules, the budgets or the choice of ``network`` do not suit the log.
        TypeError: An argument is the wrong kind of object.
        MemoryError: The model of the log's states and actions would not fit in memory.

    Examples:
        Learn which offer to make in each region, from a log of single decisions:

        >>> import numpy as np
        >>> from gpmd_agent import fit
        >>> rng = np.random.default_rng(0)
        >>> region, offer = rng.integers(2, size=(2, 2000))
        >>> bought = rng.binomial(1, np.where(offer == region, 0.6, 0.3))
        >>> log = {"state": region, "action": offer, "reward": bought}
        >>> result = fit(log, bandit=True)
        >>> low, high = result.gain_interval  # The gain over the logged behaviour.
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
        # One BLAS thread is fastest here, and makes the result depend only on the seed.
        with one_blas_thread():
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
    """Make a tabular fit apply the wildcard rules of ``files`` in states outside the log.

    In a rules file, a row whose state is ``*`` applies to any state. These rows cannot be recovered
    from the rules that all logged states share, because a row for a named state may override a
    ``*`` row.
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
        raise ValueError(
            "Avoid needs the states themselves, so it cannot be combined with bins on the state's "
            "columns; leave those bins out"
        )
    seen = observations(log.states.seen.at(slice(None)))
    axes = replace(axes_of_log(log), observe=seen.__getitem__)
    regularizer = shielded(regularizer, axes, None, by_label=True)
    shield = shield_in(regularizer)
    if shield:
        check_log(shield, log)
    return regularizer
