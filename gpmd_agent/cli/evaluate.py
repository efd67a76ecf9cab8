"""``gpmd evaluate``."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.actors.base import Actor, Seen, Stage
from gpmd_agent.actors.choosing import actor_of
from gpmd_agent.agent.gpmd import GPMD
from gpmd_agent.cli import parsing, run_folder
from gpmd_agent.cli.options import Inputs, LogFlags, Output
from gpmd_agent.cli.output import RunOutput, claimed, settle
from gpmd_agent.cli.report import Report
from gpmd_agent.cli.saved_runs import function_named, no_policy_in, record_of, saved_policy
from gpmd_agent.cli.session import Session
from gpmd_agent.logs.fitted import Fit, NetworkFit
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.regularizers.rules_file import Finder
from gpmd_agent.regularizers.text import assignments
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.runs.judging import with_status
from gpmd_agent.runs.wording import estimate_in_words, gain_in_words
from gpmd_agent.scoring.evaluating import evaluate
from gpmd_agent.trees.tree import Tree
from gpmd_agent.tuning.tuned import TunedRule
from gpmd_envs.files.cells import label
from gpmd_envs.files.formats import is_file
from gpmd_envs.files.header import Schema
from gpmd_envs.files.table import Reading, read_table
from gpmd_envs.files.writing import write_csv
from gpmd_envs.numerics.arrays import Array, Floats, Ints
from gpmd_envs.play.wrappers import time_limit
from gpmd_envs.simulation.batches import StateBatch
from gpmd_envs.spaces.actions.base import Actions
from gpmd_envs.spaces.actions.kinds import learned_actions
from gpmd_envs.spaces.batches import Rows, Values
from gpmd_envs.spaces.grids import parts_of
from gpmd_envs.spaces.index import Index

# With ``--out``, the steps of this many simulated runs are written to steps.csv by default.
_RECORDED = 20
# By default no step is recorded if an observation has more entries than this, as an image does.
_MOST_ENTRIES = 1000


def run(
    session: Session,
    path: Path,
    baseline: str | None,
    given: Inputs,
    options: dict[str, Any],
    output: Output,
    record: int | None,
) -> None:
    settle(path)
    folder = path.parent if path.is_file() else path
    inputs = given
    if not given.source:
        stored = run_folder.read_record(folder)
        if run_folder.command_of(folder) == "fit":
            raise ValueError(
                f"{folder} was fitted from a log; name an environment to play in with --env, or "
                "another log with --log"
            )
        inputs = Inputs(**stored["inputs"])
        inputs = replace(inputs, env_kwarg=(inputs.env_kwarg or []) + (given.env_kwarg or []))
    env = parsing.make_env(inputs)
    other = None
    saved = saved_policy(path)
    actor = _actor(saved, path, env, options["deterministic"])
    if baseline is not None:
        other = function_named(baseline) or _actor(
            saved_policy(Path(baseline)), Path(baseline), env, options["deterministic"]
        )
    max_steps = options["max_steps"]
    if actor.horizon:
        env = env.unwrapped if is_file(inputs.source) else env
        max_steps = max_steps or min(actor.horizon, time_limit(env, actor.horizon))
    if output.folder and record is None:
        entries = sum(math.prod(x.shape or ()) for x in parts_of(env.observation_space))
        record = _RECORDED * (entries <= _MOST_ENTRIES)

    def steps_for(how: dict[str, Any]) -> int | None:
        by_episode = not how["average"] and how["gamma"] in (None, 1)
        return max_steps or (time_limit(env) if by_episode else None)

    def scored(**changes: Any) -> Evaluation:
        how: dict[str, Any] = options | {"record": record or 0} | changes
        how["max_steps"] = steps_for(how)
        return evaluate(actor, env, baseline=other, **how)

    with _opened(output, inputs, path, baseline) as opened:
        result = _with_own_costs(session, scored, saved, options)
        report = Report(source=inputs.source, episodes=result.episodes)
        report.add("played in", inputs.source, max_steps=steps_for(options))
        _show(session, report, result, saved, result.basis, baseline, opened)


def run_on_log(
    session: Session,
    path: Path,
    baseline: str | None,
    log: Path,
    flags: LogFlags,
    options: dict[str, Any],
    output: Output,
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
        raise no_policy_in(path if policy is None else baseline)

    def scored(**changes: Any) -> Evaluation:
        return evaluate(policy, log, baseline=other, **options | changes, **how, **vars(reading))

    with _opened(output, Inputs(str(log)), path, baseline) as opened:
        result = _with_own_costs(session, scored, policy, options)
        report = Report(source=str(log), episodes=result.episodes)
        report.add("scored on", f"{log}: {result.episodes:,} episodes")
        report.add_support(result)
        compared = baseline or "the logged behaviour"
        meaning = "the expected return, as estimated from the log"
        _show(session, report, result, policy, meaning, compared, opened)


@contextmanager
def _opened(
    output: Output, inputs: Inputs, path: Path, baseline: str | None
) -> Iterator[RunOutput | None]:
    """Lock the ``--out`` folder and yield it for writing, or yield None without that flag."""
    if output.folder is None:
        yield None
        return
    if run_folder.own_files(output.folder) - {*run_folder.FILES["evaluate"]}:
        raise ValueError(f"{output.folder} holds a run's policy; give --out a folder of its own")
    inputs = replace(inputs, rules=inputs.rules and Path(inputs.rules), baseline=baseline)
    with claimed(output, inputs.source, [path, *inputs.paths()]) as opened:
        opened.check(run_folder.FILES["evaluate"], output.overwrite)
        opened.set_record("evaluate", inputs)
        yield opened


def _with_own_costs(
    session: Session, scored: Callable[..., Evaluation], saved: Any, options: dict[str, Any]
) -> Evaluation:
    """Evaluate a policy, and also measure the costs of the budgets that it was trained under.

    A budget with no ``per`` limits a cost that is summed as the reward was in training, with the
    same discount factor or long-run average. If ``--gamma`` or ``--average`` asks for another
    objective, the costs are measured in a separate evaluation with the training objective, so that
    they can still be compared with their limits. If the environment or the log does not provide the
    costs, the result has only the value.
    """
    budgets = saved._own_budgets() if saved else []
    if not budgets:
        return scored()
    own = {"gamma": saved._criterion.gamma, "average": saved._criterion.average}
    asked = {"gamma": 1.0 if options["gamma"] is None else options["gamma"]}
    same_sums = own == asked | {"average": options["average"]} or all(x.per for x in budgets)
    try:
        costed = scored(budgets=budgets, **({} if same_sums else own | {"record": 0}))
    except ValueError as error:
        result = scored(budgets=())
        session.note(f"the budgets' costs were not measured: {error}")
        return result
    if same_sums:
        return costed
    names = "costs", "cost_intervals", "baseline_costs", "baseline_cost_intervals"
    costs = {name: getattr(costed, name) for name in names}
    return with_status(replace(scored(budgets=()), **costs), budgets)


def _replaced(own: dict[str, list[str]], given: dict[str, list[str]]) -> dict[str, list[str]]:
    """Merge two mappings from a role, such as "state", to the log's columns that have that role.

    ``own`` is the mapping that the saved run was fitted with, and ``given`` comes from the
    ``--column`` flags, which take precedence. A log has either a reward or a loss, so if ``given``
    has one of the two, both are dropped from ``own``.
    """
    outcomes = {"reward", "loss"}
    dropped = outcomes if outcomes & given.keys() else set()
    return {role: names for role, names in own.items() if role not in dropped} | given


def _show(
    session: Session,
    report: Report,
    result: Evaluation,
    saved: Any,
    meaning: str,
    baseline: str | None,
    output: RunOutput | None,
) -> None:
    line = f"{estimate_in_words(result.value, result.interval)}; {meaning}"
    report.add("value", line, mean=result.value, interval=list(result.interval))
    if result.gain is not None and result.gain_interval:
        line = gain_in_words(result.gain, result.gain_interval, baseline or "the baseline")
        report.add("gain", line, gain=result.gain, gain_interval=list(result.gain_interval))
    if len(result.costs):
        status, intervals = result.budget_status, result.cost_intervals
        report.add_budgets(saved._own_budgets(), status, result.costs, None, (), intervals)
    if output is None:
        report.show(session)
        return
    result.plot(output.draft / run_folder.FIGURE)
    if result.steps:
        rows = zip(*(column.tolist() for column in result.steps.values()), strict=True)
        write_csv(output.draft / run_folder.STEPS, list(result.steps), rows)
    report.finish(session, output, quotable=() if result.returns is None else None)


def _actor(saved: Any, path: Path, env: gym.Env, deterministic: bool) -> Actor:
    folder = path.parent if path.is_file() else path
    if isinstance(saved, GPMD) and len(saved.actions) != len(
        Spaces.of_env(env, finite=False, levels=saved.action_levels).actions
    ):
        raise ValueError(
            f"the agent acts in {saved.action_space}, but the environment in {env.action_space}; "
            "give --env an environment with the agent's actions"
        )
    if isinstance(saved, GPMD | NetworkFit | Tree | TunedRule) or (
        isinstance(saved, Fit) and saved.bins
    ):
        return actor_of(saved, deterministic)
    if deterministic:
        raise ValueError(
            f"--deterministic does not apply to {path}, whose policy is a table of probabilities "
            "from gpmd solve or gpmd fit; omit the flag"
        )
    actor = TableActor(env, _read_policy(folder / run_folder.POLICY, env))
    actor.horizon = len(actor.steps) if saved is not None and saved.policy.ndim == 3 else None
    return actor


class TableActor(Actor):
    """Samples actions from a tabular policy, and uniformly in any state that the table lacks.

    Args:
        env: The environment to play in.
        steps: For each time step, a mapping from a state's index to its action probabilities. The
            last mapping also serves for all later steps. The default is one empty mapping, which
            gives the uniform policy.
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
        self, observations: Sequence[object], masks: Array | None, ages: Sequence[int]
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
        # An action may have several components, as in ``MultiDiscrete``. If the mask allows no
        # value of a component, this tiny weight makes its draw uniform, since some action must be
        # sent.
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
