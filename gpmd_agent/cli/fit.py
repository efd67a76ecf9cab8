"""``gpmd fit``."""

import csv
import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from gpmd_agent.cli import parsing, run_folder
from gpmd_agent.cli.figure import draw_fit
from gpmd_agent.cli.options import Inputs, LogFlags, Output
from gpmd_agent.cli.report import Report, some
from gpmd_agent.cli.session import Session
from gpmd_agent.logs.fitted import Fit
from gpmd_agent.logs.fitting import THIN, fit
from gpmd_agent.regularizers.audit import audit
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.regularizers.text import assignments
from gpmd_envs.files.bins import bin_names
from gpmd_envs.files.log_table import Log, read_log
from gpmd_envs.files.successors import UNKNOWN


def run(
    session: Session,
    inputs: Inputs,
    flags: LogFlags,
    gamma: float,
    tau: float | None,
    output: Output,
) -> None:
    run_folder.check_free(output)
    how = _columns(flags.column), assignments(flags.bins), flags.ends, flags.dayfirst
    log = read_log(
        inputs.source, parsing.reading(inputs), *how, parsing.logged_costs(inputs), flags.bandit
    )
    axes = Axes(log.states, log.actions)
    budgets = parsing.make_budgets(inputs, axes, tables := parsing.rule_tables(inputs, axes))
    regularizer, tau = parsing.make_regularizer(inputs, tables, None, tau)
    result = fit(log, regularizer, tau=tau, gamma=gamma, budgets=budgets)

    report = Report(source=inputs.source, regularizer=regularizer, gamma=gamma, tau=result.tau)
    _describe(report, inputs.source, log)
    report.add(
        "value", f"{result.value:.6g} from the start, estimated pessimistically", value=result.value
    )
    report.add("gain", _gain(result), gain=result.gain, gain_interval=list(result.gain_interval))
    thin = result.thin_states
    line = f"{len(thin):,} state(s) have fewer than {THIN} steps: {some(thin)}" if thin else "none"
    report.add("thin data", line, thin_states=thin)
    report.add_certificate(result.certificate, result.v)
    report.add_budgets(budgets, result.costs, result.shadow_prices)
    logged = result.visits > 0
    taken = logged[:, None] & (result.behaviour > 0)
    report.add_rules(audit(regularizer, axes, result.policy, result.q, taken))

    folder = run_folder.create(output, inputs)
    run_folder.write_record(folder, "fit", inputs, log=vars(flags))
    result.save(folder / run_folder.SOLUTION)
    run_folder.write_policy(
        folder, log.states, log.actions, result.policy, result.q, np.flatnonzero(logged)
    )
    draw_fit(folder / run_folder.FIGURE, inputs.source, result)
    report.finish(session, folder)


def _columns(flags: Sequence[str]) -> dict[str, list[str]]:
    columns = defaultdict[str, list[str]](list)
    for text in flags:
        role, equals, names = text.partition("=")
        if not equals:
            raise ValueError(f"--column takes ROLE=NAME, got {text!r}")
        columns[role.strip()] += next(csv.reader([names], skipinitialspace=True), [])
    return columns


def _describe(report: Report, source: str, log: Log) -> None:
    size = f"{log.rows:,} steps, {len(log.states):,} states, {len(log.actions):,} actions"
    report.add("fitted", f"{source}: {size}", steps=log.rows)
    episodes, cut = int(log.starts.sum()), int(np.sum(log.successor == UNKNOWN))
    by = "".join(f", {role} from {', '.join(map(str, names))}" for role, names in log.by.items())
    report.add("episodes", f"{episodes:,}{by}", episodes=episodes, truncated=cut, bins=log.bins)
    for name, edges in log.bins.items():
        report.add("bins", f"{name}: {', '.join(bin_names(edges))}")


def _gain(result: Fit) -> str:
    low, high = result.gain_interval
    if math.isinf(high - low):
        return "unknown: the log is too short or too uniform to support a useful interval"
    line = f"{result.gain:+.4g} over the logged behaviour (95% interval {low:+.4g} to {high:+.4g})"
    if low < 0 < high:
        return f"{line}; the log supports no useful interval, as it cannot tell a gain from a loss"
    return line
