"""``gpmd distill``."""

from dataclasses import replace
from pathlib import Path
from typing import Any
from warnings import catch_warnings, simplefilter

from matplotlib.figure import Figure

from gpmd_agent.cli import parsing, run_folder
from gpmd_agent.cli.options import Inputs, Output
from gpmd_agent.cli.output import RunOutput, claimed, settle
from gpmd_agent.cli.report import Report
from gpmd_agent.cli.saved_runs import function_named, no_policy_in, saved_policy
from gpmd_agent.cli.session import Session
from gpmd_agent.policies.predictor import Predictor
from gpmd_agent.runs.wording import estimate_in_words, gain_in_words
from gpmd_agent.trees.distilling import default_steps, distill
from gpmd_agent.trees.domains import RowDomain
from gpmd_agent.trees.sql_terms import checked_dialect
from gpmd_agent.trees.tree import Tree
from gpmd_envs.files.formats import is_file
from gpmd_envs.files.writing import replacing, write_records
from gpmd_envs.play.wrappers import follows_its_table
from gpmd_envs.progress import progress_lines, report_progress

# The command plots the value of the requested tree beside those of trees with fewer leaves. The
# search for each smaller tree gets this share of the requested tree's limit on steps.
_SMALLER = 0.2


def run(
    session: Session,
    path: Path,
    given: str | None,
    baseline: str | None,
    options: dict[str, Any],
    dialect: str | None,
    output: Output,
) -> None:
    checked_dialect(dialect)
    settle(path)
    folder = path.parent if path.is_file() else path
    teacher = saved_policy(path)
    if teacher is None:
        raise no_policy_in(path)
    output = Output(output.folder or folder / run_folder.TREE_FOLDER, output.overwrite)
    if output.folder and output.folder.resolve() == folder.resolve():
        raise ValueError(
            f"--out is {folder}, the run's own folder, so the tree would replace the run; give "
            "another folder, or omit --out"
        )
    command = run_folder.command_of(folder)
    record = run_folder.read_record(folder) if command or not given else {"inputs": {}}
    inputs = Inputs(**record["inputs"] | ({"source": given, "env_kwarg": None} if given else {}))
    inputs = replace(inputs, rules=inputs.rules and Path(inputs.rules))
    other = baseline and (function_named(baseline) or saved_policy(Path(baseline)))
    if baseline and other is None:
        raise no_policy_in(baseline)
    with claimed(output, inputs.source, [path, *inputs.paths()]) as opened:
        opened.check(run_folder.FILES["distill"], output.overwrite)
        opened.set_record("distill", inputs, of=command, log=record.get("log"))
        _distill(session, teacher, other, inputs, options, dialect, opened)


def _distill(
    session: Session,
    teacher: Predictor,
    baseline: object,
    inputs: Inputs,
    options: dict[str, Any],
    dialect: str | None,
    output: RunOutput,
) -> None:
    source = _source(inputs, teacher)
    trees: list[Tree] = []
    leaves = options["leaves"]
    steps = options["total_timesteps"]
    with progress_lines("distilling"):
        for size in (2**k for k in range(1, leaves.bit_length()) if 2**k < leaves):
            report_progress(f"{size} leaves")
            fewer = int(_SMALLER * (steps or default_steps(source)))
            smaller: dict[str, Any] = options | {"leaves": size, "total_timesteps": fewer}
            with catch_warnings():
                simplefilter("ignore")
                trees.append(distill(teacher, source, **smaller))
        report_progress(f"{leaves} leaves")
        tree = distill(teacher, source, baseline=baseline, **options)
        trees.append(tree)

    report = Report(source=inputs.source, leaves=tree.n_leaves, tree=str(tree))
    result = tree.teacher_evaluation
    headings = [*tree._domain.widths] if isinstance(tree._domain, RowDomain) else None
    assert result.gain is not None and result.gain_interval is not None
    report.lines += [("tree" * (not i), line) for i, line in enumerate(str(tree).splitlines())]
    facts = {"value": result.value, "interval": list(result.interval), "basis": result.basis}
    line = f"{estimate_in_words(result.value, result.interval)}; {result.basis}"
    report.add("value", line, **facts)
    compared = tree.evaluation
    if baseline is not None and compared.gain is not None and compared.gain_interval is not None:
        facts = {
            "baseline_gain": compared.gain,
            "baseline_gain_interval": [*compared.gain_interval],
        }
        report.add(
            "gain", gain_in_words(compared.gain, compared.gain_interval, "the baseline"), **facts
        )
    line = gain_in_words(
        result.gain, result.gain_interval, "the policy that the tree was made from"
    )
    report.add("gain", line, gain=result.gain, gain_interval=list(result.gain_interval))
    if tree.leaf_gains:
        report.summary["leaf_gains"] = [leaf._asdict() for leaf in tree.leaf_gains]
    report.add_budgets(
        tree.budgets, tree.budget_status, result.costs, None, (), result.cost_intervals
    )

    if "over" in tree.budget_status:
        report.finish(session, output, headings)
        tree._require_budgets()

    folder = output.draft
    tree.save(folder / run_folder.TREE)
    for name in run_folder.TREE_EXPORTS:
        try:
            tree.export(folder / name, dialect if name.endswith(".sql") else None)
        except ValueError as error:
            session.note(f"{name} was not written: {error}")
    sizes = [
        {"leaves": x.n_leaves, "value": x.evaluation.value}
        | dict(zip(("low", "high"), x.evaluation.interval, strict=True))
        for x in trees
    ]
    write_records(folder / run_folder.SIZES, sizes)
    report.summary["sizes"] = sizes
    _draw(folder / run_folder.FIGURE, inputs.source, sizes, result.value - result.gain)
    report.finish(session, output, headings)


def _source(inputs: Inputs, teacher: Predictor) -> object:
    """Return what ``distill`` should score its trees on.

    For a policy that was fitted on a log, the result is the log's path. For a model file, it is the
    ``TabularMDP``, which gives exact scores. Otherwise it is the environment.
    """
    if is_file(inputs.source) and hasattr(teacher, "gain_interval"):
        return inputs.source
    env: Any = parsing.make_env(inputs)
    return env.unwrapped.mdp if is_file(inputs.source) and follows_its_table(env) else env


def _draw(path: Path, title: str, sizes: list[dict[str, float]], teacher: float) -> None:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    column = {key: [x[key] for x in sizes] for key in sizes[0]}
    axes.plot(column["leaves"], column["value"], "o-", label="tree, with its 95% interval")
    axes.vlines(column["leaves"], column["low"], column["high"])
    axes.axhline(teacher, color="gray", linestyle="--", label="teacher")
    axes.set(xscale="log", xlabel="leaves", ylabel="return")
    axes.set_xticks(column["leaves"], list(map(str, column["leaves"])))
    axes.set_xticks([], minor=True)
    axes.set_title(Path(title).name, parse_math=False)
    axes.legend()
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=130)
