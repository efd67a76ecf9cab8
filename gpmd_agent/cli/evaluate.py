"""``gpmd evaluate``."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.agent.gpmd import GPMD
from gpmd_agent.agent.loading import load
from gpmd_agent.cli import parsing, run_folder
from gpmd_agent.cli.options import Inputs
from gpmd_agent.cli.session import Session
from gpmd_agent.logs.fitted import Fit
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.regularizers.rules_file import Finder
from gpmd_agent.sampling.scoring import Act, episodes_of, interval
from gpmd_envs.files.cells import label
from gpmd_envs.files.formats import is_file
from gpmd_envs.files.header import Schema
from gpmd_envs.files.table import Reading, read_table
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.play.masks import mask_bytes
from gpmd_envs.play.spaces import Index
from gpmd_envs.play.wrappers import time_limit


def run(
    session: Session, path: Path, given: Inputs, episodes: int, deterministic: bool, seed: int
) -> None:
    folder, inputs = path.parent if path.is_file() else path, given
    if not given.source:
        record = run_folder.read_record(folder)
        if record["command"] == "fit":
            raise ValueError(
                f"{folder} was fitted from a log; name an environment to play in with --env"
            )
        inputs = Inputs(**record["inputs"])
        inputs = replace(inputs, env_kwarg=(inputs.env_kwarg or []) + (given.env_kwarg or []))
    env = parsing.make_env(inputs)
    files = [path] if path.is_file() else [folder / run_folder.AGENT, folder / run_folder.SOLUTION]
    saved, limit = next((load(each) for each in files if each.exists()), None), time_limit(env)
    if isinstance(saved, GPMD):
        actor = _agent_actor(saved, env, deterministic)
    elif isinstance(saved, Fit) and saved.bins:
        actor = _binned_actor(saved, env, deterministic, seed)
    elif deterministic:
        raise ValueError(
            "--deterministic needs a run of gpmd train; this policy is played as it is"
        )
    else:
        steps = _read_policy(folder / run_folder.POLICY, env)
        actor = _table_actor(env, steps, seed)
        if saved is not None and saved.policy.ndim == 3:
            limit = (
                len(steps)
                if is_file(inputs.source)
                else min(len(steps), time_limit(env, len(steps)))
            )
            env = env.unwrapped if is_file(inputs.source) else env
    returns = np.array(
        [total for total, _ in islice(episodes_of(env, actor, seed, limit), episodes)]
    )
    mean, (low, high) = returns.mean(), interval(returns)
    summary = {"source": inputs.source, "episodes": episodes, "max_steps": limit, "mean": mean}
    lines = [
        ("played", f"{episodes:,} episodes of {inputs.source}, of at most {limit} steps"),
        ("mean return", f"{mean:.6g} (95% interval {low:.6g} to {high:.6g})"),
    ]
    session.show({**summary, "interval": [low, high], "notes": session.notes}, lines)


def uniform_actor(env: gym.Env, seed: int) -> Act:
    return _table_actor(env, [{}], seed)


def _agent_actor(agent: GPMD, env: gym.Env, deterministic: bool) -> Act:
    if len(Spaces.of_env(env, finite=False).actions) != len(agent.actions):
        raise ValueError(
            f"the agent acts in {agent.action_space}, but the environment in {env.action_space}"
        )
    return lambda seen, mask, _: agent.predict(
        seen, deterministic=deterministic, action_masks=mask
    )[0]


def _binned_actor(result: Fit, env: gym.Env, deterministic: bool, seed: int) -> Act:
    result.set_random_seed(seed)
    space = env.action_space

    def act(observation: Any, mask: Any, _: int) -> Any:
        action = result.predict(observation, deterministic=deterministic)[0]
        return np.reshape(action, space.shape).astype(space.dtype) if space.shape else action

    return act


def _table_actor(env: gym.Env, steps: Sequence[dict[int, Floats]], seed: int) -> Act:
    """Plays each step's rows, the last from then on, and uniformly in a state that has none."""
    states = Index(env.observation_space, "observation", np.inf)
    actions = Index(env.action_space, "action")
    rng = np.random.default_rng([seed, 1])

    def act(observation: Any, mask: Any, t: int) -> Any:
        allowed = (
            np.ones(len(actions))
            if mask is None
            else np.frombuffer(mask_bytes(mask, actions), bool)
        )
        rows = steps[min(t, len(steps) - 1)]
        allowed = allowed if allowed.any() else np.ones(len(actions))  # A dead end.
        weights = allowed * rows.get(states.index(observation), 1.0) if rows else allowed
        sums = np.cumsum(weights if weights.any() else allowed)
        return actions.value(sums.searchsorted(rng.random() * sums[-1], side="right"))

    return act


def _read_policy(path: Path, env: gym.Env) -> list[dict[int, Floats]]:
    axes, steps = Spaces.of_env(env).axes, defaultdict[int, dict[int, Floats]](dict)
    states, actions = Finder("state", axes.states), Finder("action", axes.actions)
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
