"""``gpmd tune``."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gpmd_agent.cli import parsing, run_folder
from gpmd_agent.cli.options import Inputs, Output
from gpmd_agent.cli.output import claimed
from gpmd_agent.cli.report import Report
from gpmd_agent.cli.session import Session
from gpmd_agent.problems.spaces import axes_of_env
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.regularizers.text import assignments
from gpmd_agent.runs.wording import estimate_in_words
from gpmd_agent.tuning.actors import Rule, require_takes, value_in_words
from gpmd_agent.tuning.tuning import tune
from gpmd_envs.files.formats import is_file
from gpmd_envs.files.writing import write_json
from gpmd_envs.progress import progress_lines


def run(
    session: Session,
    inputs: Inputs,
    rule: str,
    ranges: Sequence[str],
    options: dict[str, Any],
    output: Output,
) -> None:
    parameters = dict(map(_range, ranges))
    function = _rule_named(rule, parameters)
    read = [*inputs.paths(), Path(rule.rpartition(":")[0])]
    with claimed(output, inputs.source, read) as opened:
        opened.check(run_folder.FILES["tune"], output.overwrite)
        opened.set_record("tune", inputs, rule=run_folder.code_located(rule))
        env: Any = parsing.make_env(inputs)
        is_model = is_file(inputs.source)
        axes = axes_of_env(env) or Axes((), ())
        budgets = parsing.make_budgets(inputs, axes, {}, observed=not is_model)
        with progress_lines("tuning"):
            source = env.unwrapped.mdp if is_model else env
            tuned = tune(function, source, parameters, budgets=budgets, **options)

        result = tuned.evaluation
        report = Report(source=inputs.source, rule=rule, parameters=tuned.parameters)
        steps = f", in {tuned.num_timesteps:,} steps" * (not is_model)
        report.add("tuned", f"{rule} in {inputs.source}{steps}", timesteps=tuned.num_timesteps)
        for name, value in tuned.parameters.items():
            report.add("parameter", f"{name} = {value_in_words(value)}")
        line = f"{estimate_in_words(result.value, result.interval)}; {result.basis}"
        facts = {"value": result.value, "interval": list(result.interval), "basis": result.basis}
        report.add("value", line, **facts)
        status, intervals = result.budget_status, result.cost_intervals
        report.add_budgets(budgets, status, result.costs, None, (), intervals)
        if "over" not in status:
            tuned.save(opened.draft / run_folder.RULE)
            write_json(opened.draft / run_folder.PARAMETERS, tuned.parameters)
            result.plot(opened.draft / run_folder.FIGURE)
        report.finish(session, opened)
        tuned._require_budgets()


def _rule_named(text: str, parameters: dict[str, Any]) -> Rule:
    if ":" not in text:
        raise ValueError(f"the rule must be MODULE:FUNCTION or FILE.py:FUNCTION, got {text!r}")
    function = parsing.imported(text)
    try:
        require_takes(function, parameters)
    except TypeError as error:
        raise ValueError(f"{text}: {error}") from None
    return function


def _range(text: str) -> tuple[str, tuple[Any, ...]]:
    name, equals, bounds = text.partition("=")
    if not equals or bounds.count(":") != 1:
        raise ValueError(
            "--parameter takes NAME=LOW:HIGH, as in level=0:40 or levels=[0,0]:[9,20]; "
            f"got {text!r}"
        )
    return name.strip(), tuple(assignments([f"bound={x}"])["bound"] for x in bounds.split(":"))
