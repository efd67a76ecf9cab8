"""``gpmd evaluate``."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.agent.gpmd import GPMD
from gpmd_agent.agent.loading import load
from gpmd_agent.cli import parsing, run_folder
from gpmd_agent.cli.options import Inputs, LogFlags
from gpmd_agent.cli.output import settle
from gpmd_agent.cli.report import Report
from gpmd_agent.cli.session import Session
from gpmd_agent.logs.fitted import Fit, NetworkFit
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.regularizers.rules_file import Finder
from gpmd_agent.regularizers.text import assignments
from gpmd_agent.scoring.actors import Actor, PolicyActor
from gpmd_agent.scoring.evaluating import evaluate
from gpmd_agent.scoring.result import Evaluation
from gpmd_agent.trees.tree import Tree
from gpmd_envs.files.cells import label
from gpmd_envs.files.formats import is_file
from gpmd_envs.files.header import Schema
from gpmd_envs.files.table import Reading, read_table
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.play.components import Components, action_index
from gpmd_envs.play.masks import mask_bytes
from gpmd_envs.play.spaces import Index
from gpmd_envs.play.wrappers import time_limit


def run(
    session: Session,
    path: Path,
    baseline: str | None,
    given: Inputs,
    deterministic: bool,
    max_steps: int | None,
    options: dict[str, Any],
) -> None:
    settle(path)
    folder = path.parent if path.is_file() else path
    inputs = given
    if not given.source:
        record = run_folder.read_record(folder)
        if run_folder.command_of(folder) == "fit":
            raise ValueError(
                f"{folder} was fitted from a log; name an environment to play in with --env, or "
                "another log with --log"
            )
        inputs = Inputs(**record["inputs"])
        inputs = replace(inputs, env_kwarg=(inputs.env_kwarg or []) + (given.env_kwarg or []))
    env = parsing.make_env(inputs)
    other = None
    actor = _actor(path, env, deterministic)
    if baseline is not None:
        other = _function(baseline) or _actor(Path(baseline), env, deterministic)
    if actor.horizon:
        env = env.unwrapped if is_file(inputs.source) else env
        max_steps = max_steps or min(actor.horizon, time_limit(env, actor.horizon))
    if not options["average"]:
        max_steps = max_steps or (time_limit(env) if options["gamma"] in (None, 1) else None)
    if isinstance(actor, PolicyActor):
        options["duration"] = options["duration"] or actor.predictor._criterion.duration
    result = evaluate(actor, env, baseline=other, max_steps=max_steps, **options)
    report = Report(source=inputs.source, episodes=result.episodes, max_steps=max_steps)
    report.add("played", f"{inputs.source}: {result.basis}")
    _show(session, report, result, options["average"], baseline)


def run_on_log(
    session: Session,
    path: Path,
    baseline: str | None,
    log: Path,
    flags: LogFlags,
    options: dict[str, Any],
) -> None:
    own = LogFlags([], [], False, None)
    reading = Reading()
    record = _record(path)
    if record and record.get("log"):
        own = LogFlags(**record["log"])
        inputs = Inputs(**record["inputs"])
        reading = Reading(inputs.encoding, inputs.decimal)
    how: dict[str, Any] = {
        "columns": parsing.log_columns(own.column) | parsing.log_columns(flags.column),
        "bins": assignments(own.bins),
        "ends": own.ends or flags.ends,
        "bandit": own.bandit or flags.bandit,
        "dayfirst": own.dayfirst,
        "missing": own.missing if flags.missing == "error" else flags.missing,
    }
    policy = saved_policy(path)
    other = baseline and (_function(baseline) or saved_policy(Path(baseline)))
    if policy is None or (baseline and other is None):
        raise ValueError(f"there is no saved policy in {path if policy is None else baseline}")
    result = evaluate(policy, log, baseline=other, **options, **how, **vars(reading))
    report = Report(source=str(log), episodes=result.episodes)
    report.add("scored on", f"{log}: {result.episodes:,} episodes")
    report.add_support(result)
    _show(session, report, result, options["average"], baseline or "the logged behaviour")


def _show(
    session: Session, report: Report, result: Evaluation, average: bool, baseline: str | None
) -> None:
    line = _with_interval(result.value, result.interval)
    name = "reward" if average else "return"
    report.add(f"mean {name}", line, mean=result.value, interval=list(result.interval))
    if result.gain is not None and result.gain_interval:
        line = f"{_with_interval(result.gain, result.gain_interval)} over {baseline}"
        report.add("gain", line, gain=result.gain, gain_interval=list(result.gain_interval))
    session.show({**report.summary, "notes": session.notes}, report.lines)


def _with_interval(value: float, interval: tuple[float, float]) -> str:
    return f"{value:.6g} (95% interval {interval[0]:.6g} to {interval[1]:.6g})"


def _function(text: str) -> Any:
    return parsing.imported(text) if ":" in text and not Path(text).exists() else None


def _record(path: Path) -> dict[str, Any] | None:
    settle(path)
    folder = path.parent if path.is_file() else path
    return run_folder.read_record(folder) if (folder / run_folder.RECORD).exists() else None


def saved_policy(path: Path) -> Any:
    names = run_folder.AGENT, run_folder.SOLUTION, run_folder.TREE
    record = _record(path)
    ours = run_folder.own_files(path)  # Another saved policy there is only the user's copy.
    files = [path] if path.is_file() else [path / x for x in names if x in ours or not ours]
    inputs = Inputs(**record["inputs"]) if record else Inputs("")
    file = next((each for each in files if each.exists()), None)
    if file is None:
        return None
    own = parsing.own_regularizer(inputs) or None
    policy = load(file, regularizer=own)
    if isinstance(policy, GPMD) and policy.keeps_baseline:
        return load(file, regularizer=own, baseline=baseline_of(inputs))
    return policy


def baseline_of(inputs: Inputs) -> Any:
    """The policy that ``--baseline`` names, if it was given."""
    if inputs.baseline is None:
        return None
    found = _function(inputs.baseline) or saved_policy(Path(inputs.baseline))
    if found is None:
        raise ValueError(f"there is no saved policy in {inputs.baseline}")
    return found


def _actor(path: Path, env: gym.Env, deterministic: bool) -> Actor:
    folder = path.parent if path.is_file() else path
    saved = saved_policy(path)
    if isinstance(saved, GPMD) and len(saved.actions) != len(
        Spaces.of_env(env, finite=False, levels=saved.action_levels).actions
    ):
        raise ValueError(
            f"the agent acts in {saved.action_space}, but the environment in {env.action_space}"
        )
    if isinstance(saved, GPMD | NetworkFit | Tree) or (isinstance(saved, Fit) and saved.bins):
        return PolicyActor(saved, deterministic)
    if deterministic:
        raise ValueError(
            "--deterministic needs a run of gpmd train; this policy is played as it is"
        )
    actor = TableActor(env, _read_policy(folder / run_folder.POLICY, env))
    actor.horizon = len(actor.steps) if saved is not None and saved.policy.ndim == 3 else None
    return actor


class TableActor(Actor):
    """Plays each step's rows, the last from then on, and uniformly in a state that has none."""

    def __init__(
        self, env: gym.Env, steps: Sequence[dict[int, Floats]] = ({},), actions: Any = None
    ) -> None:
        self.states = Index(env.observation_space, "observation", np.inf)
        self.actions = actions or action_index(env.action_space)
        self.steps = steps

    def seed(self, seed: int) -> None:
        self._rng = np.random.default_rng([seed, 1])

    def act(self, observation: object, mask: object, t: int) -> Any:
        allowed: Any = np.ones(len(self.actions))
        if mask is not None:
            flags = mask_bytes(mask, self.actions)
            if any(flags):
                allowed = np.frombuffer(flags, bool)
        actions = self.actions
        if isinstance(actions, Components):
            uniforms = self._rng.random(len(actions.sizes))
            return actions.value(actions.drawn(allowed[None] + 1e-300, uniforms)[0])
        rows = self.steps[min(t, len(self.steps) - 1)]
        weights = allowed * rows.get(self.states.index(observation), 1.0) if rows else allowed
        sums = np.cumsum(weights if weights.any() else allowed)
        return self.actions.value(sums.searchsorted(self._rng.random() * sums[-1], side="right"))


def _read_policy(path: Path, env: gym.Env) -> list[dict[int, Floats]]:
    axes = Spaces.of_env(env).axes
    steps = defaultdict[int, dict[int, Floats]](dict)
    states = Finder("state", axes.states)
    actions = Finder("action", axes.actions)
    names = "state", "action", "probability"
    for rows in read_table(
        path, Schema("policy", dict.fromkeys((*names, "q", "step"), ()), names), Reading()
    ):
        columns = (
            rows.numbers("step", 0.0),
            rows["state"],
            rows["action"],
            rows.numbers("probability"),
        )
        for t, state, action, p in zip(*columns, strict=True):
            row = steps[int(t)].setdefault(states.place(label(state)), np.zeros(len(axes.actions)))
            row[actions.place(label(action))] = p
    return list(steps.values())
