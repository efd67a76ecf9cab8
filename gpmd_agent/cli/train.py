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
from gpmd_agent.evaluators.shared.base import Evaluator
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.regularizers.text import assignments
from gpmd_envs import TabularMDP
from gpmd_envs.play.wrappers import time_limit

# run.json stores every setting as text. On resuming, these types convert the settings that are not
# strings back to their values.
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


def _own_baseline(inputs: Inputs, output: RunOutput, earlier: Path | None = None) -> object:
    """Return the baseline policy, and copy it into this run's output if it is a saved run.

    ``earlier`` is the path of the copy that a resumed run made when it first started. If that file
    exists, it is used in place of the folder that ``--baseline`` names.
    """
    copy = output.draft / run_folder.BASELINE
    if inputs.baseline and earlier and earlier.is_file():
        shutil.copyfile(earlier, copy)
    else:
        copy_baseline(inputs, output.draft)
    if copy.exists():
        output.check([copy.name], overwrite=True)
    return baseline_of(inputs, output.draft)


def _used_its_steps(folder: Path) -> bool:
    """Whether the run in ``folder`` finished by reaching its limit on steps or on seconds.

    The stop reason is used and not the step count, since a finished run may leave a few steps
    unspent.
    """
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
    # The model is only used to score the policy for the report, and is not passed to the learner.
    # Only a tabular policy can be scored in it, and only a tabular agent has ``playable``.
    with suppress(ValueError):
        mdp = model_of(agent) if hasattr(agent, "playable") else None
    limit = time_limit(agent.env)
    checkpoints = _Checkpoints(output, checkpoint_every)
    callbacks = [*([_Scorer(mdp, limit)] if mdp else []), checkpoints]
    try:
        agent.verbose = 1  # If stderr is not a terminal, progress is printed as lines.
        with _terminated_as_by_ctrl_c():
            agent.learn(**remaining, callback=callbacks, progress_bar=sys.stderr.isatty())
    except KeyboardInterrupt:
        # A run that is interrupted before its first iteration must not replace an earlier run in
        # the output folder.
        if not agent.history and output.holds_another_run:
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
    baseline: object,
) -> GPMD:
    env = parsing.make_env(inputs)
    levels = settings.get("action_levels")
    levels = levels and assignments([f"levels={levels}"])["levels"]
    axes = Spaces.of_env(env, finite=False, levels=levels).axes
    tables = parsing.rule_tables(inputs, axes)
    budgets = parsing.make_budgets(inputs, axes, tables)
    regularizer, tau = parsing.make_regularizer(inputs, tables, env, settings.get("tau"))
    if regularizer is None and hasattr(env.unwrapped, "caps"):
        session.note(
            "the environment suggests caps on the actions' probabilities, which this run ignores; "
            "to obey the caps, add --regularizer bounds"
        )
    evaluator = parsing.make_evaluator(settings.get("evaluator", "auto"))
    if workers:
        evaluator = _spread(Rollout() if evaluator in ("auto", "rollout") else evaluator, workers)
    parsed = {"tau": tau, "evaluator": evaluator, "action_levels": levels}
    return GPMD(env, regularizer, budgets=budgets, baseline=baseline, **{**settings, **parsed})


def _spread(evaluator: Evaluator | str, workers: Mapping[str, Any]) -> Rollout:
    if not isinstance(evaluator, Rollout):
        raise ValueError(
            "--jobs and --scheduler run rollouts in parallel, so they need --evaluator rollout; "
            "choose that evaluator, or omit those flags"
        )
    return replace(evaluator, **workers)


def _loaded_agent(path: Path, inputs: Inputs, workers: Mapping[str, Any], baseline: object) -> GPMD:
    spread = _spread(GPMD.load(path).evaluator, workers) if workers else None
    own = parsing.own_regularizer(inputs)
    env = parsing.make_env(inputs)
    return GPMD.load(path, env, regularizer=own, evaluator=spread, baseline=baseline)


def _resumed_output(inputs: Inputs, output: Output) -> Output:
    if output.overwrite:
        raise ValueError(
            "--resume continues a run and --overwrite replaces it; give only one of the two"
        )
    if Path(inputs.source).is_dir():
        return Output(Path(inputs.source), False)
    return Output(output.folder or run_folder.latest(inputs.source), False)


def _own_flags(
    found: Path, folder: Path, inputs: Inputs, settings: Mapping[str, Any]
) -> tuple[Inputs, dict[str, Any], dict[str, Any]]:
    """Return the inputs, settings and stopping limits that ``found / "run.json"`` stores.

    An input or a setting that is given again on the command line must agree with the stored one.
    ``folder`` is the run's folder, which error messages name.
    """
    by_folder = Path(inputs.source).is_dir()
    record = run_folder.read_record(found)
    if record["command"] != "train":
        raise ValueError(
            f"--resume needs a run of gpmd train, but {folder} is a run of gpmd "
            f"{record['command']}; to train from its policy, pass it as --baseline"
        )
    before = {**record["inputs"], **record["settings"]}
    now = {**run_folder.described(inputs), **{key: str(value) for key, value in settings.items()}}
    for key, value in now.items():
        if value and value != before.get(key) and not (key == "source" and by_folder):
            raise ValueError(
                f"{folder} was started with {key} = {before.get(key) or 'its default'}, "
                f"not {value}; a resumed run keeps its settings, so omit that flag or start a "
                "new run"
            )
    rules = record["inputs"]["rules"]
    return (
        Inputs(**{**record["inputs"], "rules": rules and Path(rules)}),
        {name: _NUMBERS.get(name, str)(text) for name, text in record["settings"].items()},
        record["limits"],
    )


def _remaining(agent: GPMD, limits: Mapping[str, Any], is_done: bool) -> dict[str, Any]:
    """Return the arguments for ``learn`` that finish the run.

    ``limits`` count from the very start of the run, so the steps and iterations that a resumed
    agent has already made are subtracted.
    """
    steps = limits.get("timesteps", math.inf)
    iterations = limits.get("iterations", math.inf)
    for name in ("timesteps", "iterations", "target_gap"):
        if not limits.get(name, 1) > 0:
            raise ValueError(f"--{name.replace('_', '-')} must be positive, got {limits[name]:g}")
    seconds = limits.get("seconds")
    if seconds is not None and steps < math.inf:
        raise ValueError("--seconds takes the place of --timesteps; give only one")
    learner = agent._learner
    # When the run first started, it converted --seconds into a number of steps. A resumed run keeps
    # that number of steps, and does not start the timer again.
    if seconds is not None and (is_done or learner.unfinished):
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
    """A callback that saves the agent after the first iteration, and then every ``seconds``.

    If saving is slow, the interval grows so that saving takes at most a tenth of the time. With
    ``seconds=0``, the agent is saved after every iteration.
    """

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
    """A callback that adds the policy's exact episode return to the history.

    The exact return is slow to compute, so not every iteration is scored. The gap between scored
    iterations grows with the model's size, the episodes' time limit and the iterations so far.
    """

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
