"""``gpmd fit``."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from gpmd_agent.cli import parsing, run_folder
from gpmd_agent.cli.decisions import NewRows, add_spending
from gpmd_agent.cli.log_figure import draw_fit
from gpmd_agent.cli.options import Inputs, LogFlags, Output
from gpmd_agent.cli.output import RunOutput, claimed
from gpmd_agent.cli.report import Report, counted, some
from gpmd_agent.cli.session import Session
from gpmd_agent.logs.choosing import THIN
from gpmd_agent.logs.fitted import Fit, NetworkFit
from gpmd_agent.logs.fitting import fit, shielded_for, with_general_rules
from gpmd_agent.logs.reading import LogReading
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spelling import check_spelling
from gpmd_agent.readers.bins import bin_names
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.states import observations
from gpmd_agent.readers.successors import UNKNOWN
from gpmd_agent.readers.values import leaves
from gpmd_agent.regularizers import Regularizer
from gpmd_agent.regularizers.audit import RuleReport, audit
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.regularizers.text import assignments
from gpmd_agent.runs.wording import estimate_in_words, gain_in_words
from gpmd_envs.files.table import Reading

# If the fitted policy is a network, the hard rules are checked only in the log's most visited
# states. The number of checked states times the number of state columns is at most this.
_AUDITED_CELLS = 1_000_000


def run(
    session: Session,
    inputs: Inputs,
    flags: LogFlags,
    settings: dict[str, Any],
    predict: Path | None,
    output: Output,
) -> None:
    names = [*run_folder.FILES["fit"], *[run_folder.DECISIONS] * bool(predict)]
    with claimed(output, inputs.source, [*inputs.paths(), *filter(None, [predict])]) as opened:
        opened.check(names, output.overwrite)
        _fit(session, inputs, flags, settings, predict, opened)


def _fit(
    session: Session,
    inputs: Inputs,
    flags: LogFlags,
    settings: dict[str, Any],
    predict: Path | None,
    output: RunOutput,
) -> None:
    how = {
        "columns": dict(parsing.log_columns(flags.column)),
        "bins": assignments(flags.bins),
        "ends": flags.ends,
        "dayfirst": flags.dayfirst,
        "bandit": flags.bandit,
        "missing": flags.missing,
        **vars(parsing.reading(inputs)),
    }
    log = LogReading(**how).read(inputs.source, parsing.logged_costs(inputs))
    reading = Reading(inputs.encoding, inputs.decimal)
    # The ``--predict`` table is opened now, so that a bad table is refused before the long fit.
    new_rows = NewRows(predict, log, reading) if predict else None
    axes = Axes(log.states, log.actions)
    tables = parsing.rule_tables(inputs, axes)
    budgets = parsing.make_budgets(inputs, axes, tables)
    regularizer, settings["tau"] = parsing.make_regularizer(inputs, tables, None, settings["tau"])
    # ``check_spelling`` compares the labels in the rules files with the labels in the log, so it
    # needs the files themselves. The regularizer keeps only the files' numbers, and not their
    # labels.
    files = parsing.rules_files(inputs)
    check_spelling(log, Objective(None, 0.0), files)
    regularizer = shielded_for(log, regularizer)
    result = fit(log, regularizer, budgets=budgets, network=flags.network, **settings, **how)
    result = with_general_rules(result, files[: bool(inputs.rules)])

    report = Report(
        source=inputs.source, regularizer=regularizer, gamma=settings["gamma"], tau=result.tau
    )
    _describe(report, inputs.source, log)
    _add_estimates(report, result, log)
    report.add_budgets(
        budgets, result.budget_status, result.costs, result.shadow_prices, (), result.cost_intervals
    )
    report.add_shield(regularizer)
    network = isinstance(result, NetworkFit)
    quotable = log.layout.names if network else None
    report.add_rules(_audited(regularizer, log, result), with_states=not network)

    folder = output.draft
    output.set_record("fit", inputs, log=vars(flags))
    if "over" in result.budget_status:
        report.finish(session, output, quotable)
        result._require_budgets()
    result.save(folder / run_folder.SOLUTION)
    # A network gets no policy.csv, because listing its states would repeat the log's own rows.
    if not network:
        logged = np.flatnonzero(result.visits)
        states = list(log.states)
        run_folder.write_policy(folder, states, log.actions, result.policy, result.q, logged)
    draw_fit(folder / run_folder.FIGURE, inputs.source, result)
    if new_rows:
        objective = Objective(regularizer, settings["gamma"], budgets=budgets)
        draft = folder / run_folder.DECISIONS
        count, spent = new_rows.write_decisions(draft, result, objective, settings["seed"])
        path = output.folder / run_folder.DECISIONS
        report.add("decisions", f"{count:,} rows in {path}", decisions=str(path))
        for number, (budget, spending) in enumerate(zip(budgets, spent, strict=True), 1):
            add_spending(report, number, budget, spending, count)
    report.finish(session, output, quotable)


def _audited(regularizer: Regularizer | None, log: Log, result: Fit) -> list[RuleReport]:
    """Check that the fitted policy obeys the hard rules.

    A tabular policy is checked in all states, and a network only in the log's most visited states.
    """
    if not regularizer:
        return []
    most = _AUDITED_CELLS // len(leaves(log.states[0])) if isinstance(result, NetworkFit) else None
    rows = np.sort(np.argsort(-result.visits, kind="stable")[:most])
    seen = observations(log.states.seen.at(rows))
    taken = (result.visits[rows, None] > 0) & (result.behaviour[rows] > 0)
    axes = Axes(log.states.labels(rows), log.actions, observe=seen.__getitem__)
    return audit(regularizer, axes, result.policy[rows], result.q[rows], taken)


def _add_estimates(report: Report, result: Fit, log: Log) -> None:
    from_loss = log.from_loss
    report.summary["outcome"] = "loss" if from_loss else "reward"
    interval = result.value_interval
    gamma = report.summary["gamma"]
    quantity = "return from the start" + f", discounted by {gamma:g} per step" * (gamma < 1)
    quantity = "reward of a decision" if log.starts.all() else quantity
    line = f"{estimate_in_words(result.value, interval)}; the expected {quantity}"
    line += ", as estimated from the log" + "; a reward is the negative of the loss" * from_loss
    network = isinstance(result, NetworkFit)
    report.add("value", line, value=result.value, value_interval=interval, network=network)
    report.add("Q-function", result.q_function, q_function=result.q_function)
    line = _gain(result, from_loss)
    report.add("gain", line, gain=result.gain, gain_interval=list(result.gain_interval))
    report.add_support(result)
    report.summary["thin_states"] = thin = result.thin_states
    if not isinstance(result, NetworkFit):
        line = f"the log has fewer than {THIN} steps in {counted(len(thin), 'state')}: {some(thin)}"
        report.add("thin data", line if thin else "none")
    report.add_certificate(result.certificate, result.v)


def _describe(report: Report, source: str, log: Log) -> None:
    size = f"{log.rows:,} steps, {len(log.states):,} states, {len(log.actions):,} actions"
    report.add("fitted", f"{source}: {size}", steps=log.rows)
    episodes = int(log.starts.sum())
    cut = int(np.sum(log.successor == UNKNOWN))
    by = "".join(
        f"; the {role} is read from {', '.join(map(repr, names))}" for role, names in log.by.items()
    )
    report.add("episodes", f"{episodes:,}{by}", episodes=episodes, truncated=cut, bins=log.bins)
    for name, edges in log.bins.items():
        report.add("bins", f"{name}: {', '.join(bin_names(edges))}")


def _gain(result: Fit, from_loss: bool) -> str:
    low, high = result.gain_interval
    if math.isinf(high - low):
        return "unknown: the log supports no useful interval; the line 'basis' says why"
    line = gain_in_words(result.gain, (low, high), "the logged behaviour")
    return line + "; a gain is loss saved" * from_loss
