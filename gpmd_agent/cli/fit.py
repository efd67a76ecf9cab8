"""``gpmd fit``."""

import numpy as np

from gpmd_agent.cli import parsing, run_folder
from gpmd_agent.cli.options import Inputs, Output
from gpmd_agent.cli.report import Report, some
from gpmd_agent.cli.session import Session
from gpmd_agent.logs.fitting import THIN, fit
from gpmd_agent.regularizers.audit import audit
from gpmd_agent.regularizers.tables import Axes
from gpmd_envs.files.log_table import read_log


def run(session: Session, inputs: Inputs, gamma: float, tau: float | None, output: Output) -> None:
    run_folder.check_free(output)
    log = read_log(inputs.source, inputs.encoding, inputs.decimal)
    labels = log.states, log.actions
    regularizer, tau = parsing.make_regularizer(
        inputs, parsing.rule_tables(inputs, Axes(*labels)), None, tau
    )
    result = fit(log, regularizer, tau=tau, gamma=gamma)

    report = Report(source=inputs.source, regularizer=regularizer, gamma=gamma, tau=result.tau)
    size = f"{log.rows:,} steps, {len(log.states):,} states, {len(log.actions):,} actions"
    report.add("fitted", f"{inputs.source}: {size}", steps=log.rows)
    report.add(
        "value", f"{result.value:.6g} from the start, estimated with caution", value=result.value
    )
    (low, high), thin = result.gain_interval, result.thin_states
    line = (
        f"{result.gain:+.4g} over the logged behaviour (95% interval {low:+.4g} to "
        f"{high:+.4g}, cross-fitted)"
    )
    report.add("gain", line, gain=result.gain, gain_interval=[low, high])
    line = f"{len(thin):,} state(s) have fewer than {THIN} steps: {some(thin)}" if thin else "none"
    report.add("thin data", line, thin_states=thin)
    report.add_certificate(result.certificate)
    logged = result.visits > 0
    report.add_rules(
        audit(
            regularizer,
            Axes(*labels),
            result.policy,
            result.q,
            logged[:, None] & (result.behaviour > 0),
        )
    )

    folder = run_folder.create(output, inputs)
    run_folder.write_record(folder, "fit", inputs)
    result.save(folder / run_folder.SOLUTION)
    run_folder.write_policy(folder, *labels, result.policy, result.q, np.flatnonzero(logged))
    report.finish(session, folder)
