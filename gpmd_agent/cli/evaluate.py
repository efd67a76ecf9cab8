"""``gpmd evaluate``."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.actors.base import Actor, Seen, Stage
from gpmd_agent.actors.choosing import actor_of
from gpmd_agent.agent.gpmd import GPMD
from gpmd_agent.cli import parsing, run_folder
from gpmd_agent.cli.options import Inputs, LogFlags
from gpmd_agent.cli.output import settle
from gpmd_agent.cli.report import Report
from gpmd_agent.cli.saved_runs import function_named, record_of, saved_policy
from gpmd_agent.cli.session import Session
from gpmd_agent.logs.fitted import Fit, NetworkFit
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.regularizers.rules_file import Finder
from gpmd_agent.regularizers.text import assignments
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.scoring.evaluating import evaluate
from gpmd_agent.trees.tree import Tree
from gpmd_envs.files.cells import label
from gpmd_envs.files.formats import is_file
from gpmd_envs.files.header import Schema
from gpmd_envs.files.table import Reading, read_table
from gpmd_envs.numerics.arrays import Array, Floats, Ints
from gpmd_envs.play.wrappers import time_limit
from gpmd_envs.simulation.batches import StateBatch
from gpmd_envs.spaces.actions.base import Actions
from gpmd_envs.spaces.actions.kinds import learned_actions
from gpmd_envs.spaces.batches import Rows, Values
from gpmd_envs.spaces.index import Index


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
        other = function_named(baseline) or _actor(Path(baseline), env, deterministic)
    if actor.horizon:
        env = env.unwrapped if is_file(inputs.source) else env
        max_steps = max_steps or min(actor.horizon, time_limit(env, actor.horizon))
    if not options["average"]:
        max_steps = max_steps or (time_limit(env) if options["gamma"] in (None, 1) else None)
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
    own = LogFlags([], [], None, None)
    reading = Reading()
    record = record_of(path)
    if record and record.get("log"):
        own = LogFlags(**record["log"])
        inputs = Inputs(**record["inputs"])
        reading = Reading(inputs.encoding, inputs.decimal)
    how: dict[str, Any] = {
        "columns": _replaced(parsing.log_columns(own.column), parsing.log_columns(flags.column)),
        "bins": assignments(own.bins),
        "ends": own.ends if flags.ends is None else flags.ends,
        "bandit": own.bandit or flags.bandit,
        "dayfirst": own.dayfirst,
        "missing": own.missing if flags.missing == "error" else flags.missing,
    }
    policy = saved_policy(path)
    other = baseline and (function_named(baseline) or saved_policy(Path(baseline)))
    if policy is None or (baseline and other is None):
        raise ValueError(f"there is no saved policy in {path if policy is None else baseline}")
    result = evaluate(policy, log, baseline=other, **options, **how, **vars(reading))
    report = Report(source=str(log), episodes=result.episodes)
    report.add("scored on", f"{log}: {result.episodes:,} episodes")
    report.add_support(result)
    _show(session, report, result, options["average"], baseline or "the logged behaviour")


def _replaced(own: dict[str, list[str]], given: dict[str, list[str]]) -> dict[str, list[str]]:
    """Merge the column roles that are ``given`` as flags into the run's ``own`` roles.

    The flags take precedence. A log has either a reward or a loss, so giving one of the two drops
    both from the run's roles.
    """
    outcomes = {"reward", "loss"}
    dropped = outcomes if outcomes & given.keys() else set()
    return {role: names for role, names in own.items() if role not in dropped} | given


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
        return actor_of(saved, deterministic)
    if deterministic:
        raise ValueError(
            "--deterministic needs a run of gpmd train; this policy is played as it is"
        )
    actor = TableActor(env, _read_policy(folder / run_folder.POLICY, env))
    actor.horizon = len(actor.steps) if saved is not None and saved.policy.ndim == 3 else None
    return actor


class TableActor(Actor):
    """Plays the rows of a policy's table, and acts uniformly in a state that has no row.

    Args:
        env: The environment to play in.
        steps: For each time step, the action probabilities by state number. The last entry also
            serves for all later steps. The default has no rows, which gives the uniform policy.
        actions: The actions that the probabilities refer to. By default they are the environment's
            actions.
    """

    def __init__(
        self,
        env: gym.Env,
        steps: Sequence[dict[int, Floats]] = ({},),
        actions: Actions | None = None,
    ) -> None:
        super().__init__()
        self.states = Index(env.observation_space, "observation", np.inf)
        self.actions = learned_actions(env.action_space) if actions is None else actions
        self.steps = steps

    def enter(self, stage: Stage) -> None:
        """Do nothing, since the actor was built for the environment that it plays in."""

    def act(self, seen: Sequence[Seen], ages: Sequence[int]) -> list[Any]:
        observations, masks = zip(*seen, strict=True)
        flags = self.actions.stacked_masks(self.actions.each_mask_bytes(masks, len(seen)))
        return list(map(self.actions.value, self._numbers(observations, flags, ages)))

    def act_on_batch(self, states: StateBatch, ages: Ints) -> Values:
        return self.actions.stack(self._numbers(Rows(states.values), states.masks, ages.tolist()))

    def _numbers(
        self, observations: Sequence[Any], masks: Array | None, ages: Sequence[int]
    ) -> Array:
        table = np.ones((len(ages), len(self.actions)))
        if masks is not None:
            table *= masks | ~masks.any(axis=1, keepdims=True)
        for row, observation, age in (
            zip(table, observations, ages, strict=True) if self.steps[0] else ()
        ):
            rows = self.steps[min(age, len(self.steps) - 1)]
            weights = row * rows.get(self.states.index(observation), 1.0)
            row[:] = weights if weights.any() else row
        # A component whose mask allows nothing is drawn uniformly, since some action must be sent.
        table += np.finfo(float).tiny
        return self.actions.drawn(table / table.sum(axis=1, keepdims=True), self.rng.random)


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
