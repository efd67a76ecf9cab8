"""``gpmd train``."""

import json
import math
import shutil
import signal
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpmd_agent.agent.gpmd import GPMD, model_of, table_in
from gpmd_agent.cli import parsing, run_folder
from gpmd_agent.cli.options import Inputs, Output
from gpmd_agent.cli.output import RunOutput, claimed
from gpmd_agent.cli.saved_runs import baseline_of, copy_baseline
from gpmd_agent.cli.session import Session
from gpmd_agent.cli.trained import write_results
from gpmd_agent.evaluators.rollout.evaluator import Rollout
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.regularizers.text import assignments
from gpmd_envs import TabularMDP
from gpmd_envs.play.wrappers import time_limit

_NOT_RESUMABLE = "--resume needs a run of gpmd train, and cannot go with --overwrite"
# A record holds the settings as text. These are the types of those that are numbers.
_NUMBERS: dict[str, type] = dict.fromkeys(("gamma", "tau", "eta", "eps_opt"), float)
_NUMBERS |= {"seed": int, "memory": int, "average": bool}


def run(
    session: Session,
    inputs: Inputs,
    settings: Mapping[str, Any],
    limits: Mapping[str, Any],
    workers: Mapping[str, Any],
    output: Output,
    resume: bool,
    checkpoint_every: float,
) -> None:
    settings, limits, workers = (
        {k: v for k, v in flags.items() if v is not None} for flags in (settings, limits, workers)
    )
    if resume:
        output = _resumed_output(inputs, output)
    with claimed(output, inputs.source, inputs.paths()) as opened:
        checkpoint = None
        is_done = False
        if resume:
            found = opened.go_on()
            if (found / run_folder.RECORD).exists() or Path(inputs.source).is_dir():
                inputs, settings, old_limits = _own_flags(found, opened.folder, inputs, settings)
                limits = limits or old_limits
                is_done = limits == old_limits and _used_its_steps(found)
                checkpoint = found / run_folder.AGENT
            if not (checkpoint and checkpoint.exists()):
                session.note("the run had no checkpoint yet, so it starts again")
                checkpoint = None
        opened.check(run_folder.FILES["train"], output.overwrite or resume)
        texts = {name: str(value) for name, value in settings.items()}
        opened.set_record("train", inputs, settings=texts, limits=limits)
        if checkpoint:
            baseline = _own_baseline(inputs, opened, checkpoint.with_name(run_folder.BASELINE))
            agent = _loaded_agent(checkpoint, inputs, workers, baseline)
        else:
            opened.checkpoint()
            agent = _new_agent(session, inputs, settings, workers, _own_baseline(inputs, opened))
        _train(session, agent, inputs, _remaining(agent, limits, is_done), opened, checkpoint_every)


def _own_baseline(inputs: Inputs, output: RunOutput, earlier: Path | None = None) -> Any:
    """The baseline. A run is copied into the draft, from the ``earlier`` copy if there is one."""
    copy = output.draft / run_folder.BASELINE
    if inputs.baseline and earlier and earlier.is_file():
        shutil.copyfile(earlier, copy)
    else:
        copy_baseline(inputs, output.draft)
    if copy.exists():
        output.check([copy.name], overwrite=True)
    return baseline_of(inputs, output.draft)


def _used_its_steps(folder: Path) -> bool:
    """Whether the run went on to its limit of steps. It may have left a few of them unspent."""
    if run_folder.SUMMARY not in run_folder.own_files(folder):
        return False
    summary = json.loads((folder / run_folder.SUMMARY).read_text())
    return summary.get("stop_reason") in ("timesteps", "seconds")


def _train(
    session: Session,
    agent: GPMD,
    inputs: Inputs,
    remaining: Mapping[str, Any],
    output: RunOutput,
    checkpoint_every: float,
) -> None:
    mdp = None
    with suppress(ValueError):  # For the report: a learner without a model is not shown it.
        mdp = model_of(agent) if hasattr(agent, "playable") else None  # It scores a table.
    limit = time_limit(agent.env)
    checkpoints = _Checkpoints(output, checkpoint_every)
    callbacks = [*([_Scorer(mdp, limit)] if mdp else []), checkpoints]
    try:
        agent.verbose = 1  # Where a bar cannot be redrawn, progress comes as lines.
        with _terminated_as_by_ctrl_c():
            agent.learn(**remaining, callback=callbacks, progress_bar=sys.stderr.isatty())
    except KeyboardInterrupt:
        if not agent.history and output.holds_another_run:  # It has nothing to put in its place.
            output.abandon()
            raise
        iteration = len(agent.history)
        print(f"interrupted; saving iteration {iteration} in {output.folder}", file=sys.stderr)
    finally:
        if agent.history:
            checkpoints.save(agent)
    agent.save(output.draft / run_folder.AGENT)
    write_results(session, agent, inputs, output, mdp, limit)
    if agent.stop_reason == "interrupted":
        raise KeyboardInterrupt
    agent._require_budgets()


@contextmanager
def _terminated_as_by_ctrl_c() -> Iterator[None]:
    """Let SIGTERM raise ``KeyboardInterrupt``, even in a background job that ignores SIGINT."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _new_agent(
    session: Session,
    inputs: Inputs,
    settings: Mapping[str, Any],
    workers: Mapping[str, Any],
    baseline: Any,
) -> GPMD:
    env = parsing.make_env(inputs)
    levels = settings.get("action_levels")
    levels = levels and assignments([f"levels={levels}"])["levels"]
    axes = Spaces.of_env(env, finite=False, levels=levels).axes
    tables = parsing.rule_tables(inputs, axes)
    budgets = parsing.make_budgets(inputs, axes, tables)
    regularizer, tau = parsing.make_regularizer(inputs, tables, env, settings.get("tau"))
    if regularizer is None and hasattr(env.unwrapped, "caps"):
        session.note("the environment suggests caps; to obey them, add --regularizer bounds")
    evaluator = parsing.make_evaluator(settings.get("evaluator", "auto"))
    if workers:
        evaluator = _spread(Rollout() if evaluator in ("auto", "rollout") else evaluator, workers)
    parsed = {"tau": tau, "evaluator": evaluator, "action_levels": levels}
    return GPMD(env, regularizer, budgets=budgets, baseline=baseline, **{**settings, **parsed})


def _spread(evaluator: Any, workers: Mapping[str, Any]) -> Rollout:
    if not isinstance(evaluator, Rollout):
        raise ValueError("--jobs and --scheduler spread rollouts, so they need --evaluator rollout")
    return replace(evaluator, **workers)


def _loaded_agent(path: Path, inputs: Inputs, workers: Mapping[str, Any], baseline: Any) -> GPMD:
    spread = _spread(GPMD.load(path).evaluator, workers) if workers else None
    own = parsing.own_regularizer(inputs)
    env = parsing.make_env(inputs)
    return GPMD.load(path, env, regularizer=own, evaluator=spread, baseline=baseline)


def _resumed_output(inputs: Inputs, output: Output) -> Output:
    if output.overwrite:
        raise ValueError(_NOT_RESUMABLE)
    if Path(inputs.source).is_dir():
        return Output(Path(inputs.source), False)
    return Output(output.folder or run_folder.latest(inputs.source), False)


def _own_flags(
    found: Path, folder: Path, inputs: Inputs, settings: Mapping[str, Any]
) -> tuple[Inputs, dict[str, Any], dict[str, Any]]:
    """The inputs, settings and limits of the record in ``found``. Flags given again must agree."""
    by_folder = Path(inputs.source).is_dir()
    record = run_folder.read_record(found)
    if record["command"] != "train":
        raise ValueError(_NOT_RESUMABLE)
    before = {**record["inputs"], **record["settings"]}
    now = {**run_folder.described(inputs), **{key: str(value) for key, value in settings.items()}}
    for key, value in now.items():
        if value and value != before.get(key) and not (key == "source" and by_folder):
            raise ValueError(
                f"{folder} was started with {key} = {before.get(key) or 'its default'}, "
                f"not {value}; "
                "a resumed run keeps its settings"
            )
    rules = record["inputs"]["rules"]
    return (
        Inputs(**{**record["inputs"], "rules": rules and Path(rules)}),
        {name: _NUMBERS.get(name, str)(text) for name, text in record["settings"].items()},
        record["limits"],
    )


def _remaining(agent: GPMD, limits: Mapping[str, Any], is_done: bool) -> dict[str, Any]:
    """The arguments for ``learn`` that finish a run whose limits count from its very start."""
    steps = limits.get("timesteps", math.inf)
    iterations = limits.get("iterations", math.inf)
    if not (steps > 0 and iterations > 0 and limits.get("target_gap", 1) > 0):
        raise ValueError("--timesteps, --iterations and --target-gap must be positive")
    seconds = limits.get("seconds")
    if seconds is not None and steps < math.inf:
        raise ValueError("--seconds takes the place of --timesteps; give only one")
    learner = agent._learner
    if seconds is not None and (is_done or learner.unfinished):  # Its steps are already planned.
        seconds = None
        end = learner.unfinished[0] if learner.unfinished else learner.counter.steps
        steps = end - learner.origin
    elif (
        steps == iterations == math.inf
        and seconds is None
        and agent.num_timesteps
        and not any("gap" in key for key in limits)
    ):
        steps, iterations = agent.default_limits
    if is_done and steps < math.inf:
        steps = agent.num_timesteps
    return {
        "total_timesteps": max(int(steps) - agent.num_timesteps, 0) if steps < math.inf else None,
        "iterations": max(int(iterations) - len(agent.history), 0)
        if iterations < math.inf
        else None,
        "seconds": seconds,
        **{name: limits.get(name) for name in ("target_gap", "target_likely_gap")},
    }


class _Checkpoints:
    """Saves after the first iteration and then now and again, for at most a tenth of the time."""

    def __init__(self, output: RunOutput, seconds: float) -> None:
        self.output = output
        self.seconds = seconds
        self.due = 0.0

    def __call__(self, agent: GPMD) -> None:
        started = time.monotonic()
        if started >= self.due:
            self.save(agent)
            self.due = started + max(
                self.seconds, 10 * (time.monotonic() - started) * (self.seconds > 0)
            )

    def save(self, agent: GPMD) -> None:
        agent.save(self.output.draft / run_folder.AGENT)
        self.output.checkpoint()


class _Scorer:
    """Adds the exact episode return to the history, less often the more it costs."""

    def __init__(self, mdp: TabularMDP, limit: int) -> None:
        self.mdp = mdp
        self.limit = limit
        self.stride = 1 + limit * mdp.dynamics.targets.size // 50_000_000

    def __call__(self, agent: GPMD) -> None:
        done = len(agent.history)
        if done % (self.stride * (1 + done // 40)) == 0:
            agent.history[-1]["exact_return"] = self.mdp.episode_return(
                table_in(agent, self.mdp), self.limit
            )
