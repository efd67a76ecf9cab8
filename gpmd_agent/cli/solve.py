"""``gpmd solve``."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from gpmd_agent.cli import parsing, run_folder
from gpmd_agent.cli.figure import draw
from gpmd_agent.cli.options import Inputs, Output
from gpmd_agent.cli.output import RunOutput, claimed
from gpmd_agent.cli.report import Report, counted, exact_returns, some
from gpmd_agent.cli.session import Session
from gpmd_agent.planning.solving import solve
from gpmd_agent.problems.shielding import shielded
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.regularizers.audit import audit
from gpmd_agent.regularizers.rules_file import Finder
from gpmd_agent.regularizers.tables import Axes
from gpmd_envs import TabularMDP
from gpmd_envs.files.cells import label
from gpmd_envs.files.formats import is_file
from gpmd_envs.files.header import Schema
from gpmd_envs.files.table import Reading, read_table
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.play.wrappers import time_limit
from gpmd_envs.progress import progress_lines


def run(
    session: Session,
    inputs: Inputs,
    objective: dict[str, Any],
    tau: float | None,
    tol: float | None,
    output: Output,
) -> None:
    read = [*inputs.paths(), *filter(None, [objective["final"]])]
    with claimed(output, inputs.source, read) as opened:
        opened.check(run_folder.FILES["solve"], output.overwrite)
        _solve(session, inputs, objective, tau, tol, opened)


def _solve(
    session: Session,
    inputs: Inputs,
    objective: dict[str, Any],
    tau: float | None,
    tol: float | None,
    output: RunOutput,
) -> None:
    env = parsing.make_env(inputs)
    spaces = Spaces.of_env(env, listed=True)
    axes = spaces.axes
    labels = axes.states, axes.actions
    mdp = TabularMDP.from_env(env)
    tables = parsing.rule_tables(inputs, axes)
    budgets = parsing.make_budgets(inputs, axes, tables, observed=False)
    regularizer, tau = parsing.make_regularizer(inputs, tables, env, tau)
    regularizer = shielded(regularizer, axes, mdp)
    if objective["final"]:
        objective["final"] = _final(objective["final"], inputs, axes)
    started = time.perf_counter()
    with progress_lines("solving"):
        # A budget per episode needs the environment's time limit, which ends the episodes.
        # ``solve`` is then given the environment, and not only its model.
        timed = any(budget.per == "episode" for budget in budgets) and not is_file(inputs.source)
        problem = env if timed else mdp
        solution = solve(problem, regularizer, tau=tau, tol=tol, budgets=budgets, **objective)
    solution = solution if is_file(inputs.source) else solution._in(spaces)
    seconds = time.perf_counter() - started
    policy = solution.policy
    # The horizon may have come from the environment's time limit.
    objective["horizon"] = solution._horizon
    stationary = objective["horizon"] is None
    gamma = objective["gamma"]
    gamma = (0.99 if stationary and not objective["average"] else 1.0) if gamma is None else gamma

    report = Report(source=inputs.source, regularizer=regularizer, gamma=gamma, tau=tau)
    report.summary |= {name: objective[name] for name in ("horizon", "average")}
    size = f"{mdp.n_states:,} states, {mdp.n_actions:,} actions"
    report.add(
        "solved",
        f"{inputs.source}: {size}, {seconds:.2g} s",
        seconds=seconds,
        iterations=solution.iterations,
    )
    ending = [mdp.states[s] for s in np.flatnonzero(mdp.terminal).tolist()]
    if ending:
        report.add(
            "endings",
            f"an episode ends in {counted(len(ending), 'state')}: {some(ending)}",
            terminal_states=ending[:100],
        )
    line = f"{solution.value:.8g}; {_meaning(objective, gamma, mdp.durations is not None)}"
    line += ", minus the penalty" * bool(regularizer and regularizer.has_penalty)
    report.add("value", line, value=solution.value)
    if stationary:
        limit = time_limit(env)
        returns = exact_returns(mdp, limit, {"policy": policy, "uniform": mdp.uniform_policy()})
        report.summary["episode_return"] = returns | {"max_steps": limit}
    report.add_certificate(solution.certificate)
    report.add_shield(regularizer)
    report.add_rules(audit(regularizer, axes, policy, solution.q, mdp.playable))
    report.add_budgets(budgets, solution.budget_status, solution.costs, solution.shadow_prices)
    if regularizer or budgets:
        report.add_cost_of_rules(mdp, objective | {"gamma": gamma}, policy)

    folder = output.draft
    output.set_record("solve", inputs, horizon=objective["horizon"])
    solution.save(folder / run_folder.SOLUTION)
    run_folder.write_policy(folder, *labels, policy, solution.q, np.flatnonzero(~mdp.terminal))
    draw(
        folder / run_folder.FIGURE,
        inputs.source,
        env.unwrapped,
        policy * ~mdp.terminal[:, None],
        labels,
    )
    report.finish(session, output)


def _meaning(objective: dict[str, Any], gamma: float, has_durations: bool) -> str:
    """Say in words what the solution's value is."""
    unit = "unit of time" if has_durations else "step"
    if objective["average"]:
        return f"the exact long-run average reward per {unit}"
    steps = "" if objective["horizon"] is None else f" of {counted(objective['horizon'], 'step')}"
    discount = f", discounted by {gamma:g} per {unit}" if gamma < 1 else ""
    return f"the exact expected return{steps} from the start{discount}"


def _final(path: Path, inputs: Inputs, axes: Axes) -> Floats:
    schema = Schema("final values", {"state": ("s",), "value": ("final", "v")}, ("state", "value"))
    finder = Finder("state", axes.states)
    values = np.zeros(len(axes.states))
    for rows in read_table(path, schema, Reading(inputs.encoding, inputs.decimal)):
        values[[finder.place(label(cell)) for cell in rows["state"]]] = rows.numbers("value")
    return values
