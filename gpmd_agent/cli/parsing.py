"""Turns the command's flags into environments, regularizers, budgets and evaluators."""

import csv
import re
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce
from importlib import import_module, invalidate_caches
from operator import add
from pathlib import Path
from types import ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

from gpmd_agent.cli.options import Inputs
from gpmd_agent.evaluators.shared.base import Evaluator
from gpmd_agent.problems.budget import Budget
from gpmd_agent.regularizers import KL, ActionCost, Avoid, Regularizer
from gpmd_agent.regularizers.rules_file import (
    Rules,
    as_regularizer,
    avoided_in,
    has_costs,
    read_rules,
    rule_columns,
)
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.regularizers.text import assignments, built, parse
from gpmd_envs import TabularEnv, TabularMDP
from gpmd_envs.files.formats import is_file, kind_of
from gpmd_envs.files.matrices import read_matrix
from gpmd_envs.files.table import Reading
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.play.wrappers import DEFAULT_TIME_LIMIT


def reading(inputs: Inputs, rules: bool = False) -> Reading:
    """Return the options for reading the command's model or log, or else its rules file.

    ``rules`` selects the rules file. The first ``--sheet`` is for the model or log, and the second
    is for the rules. If there is a rules file and the model or log is not a workbook, the first
    ``--sheet`` is for the rules.
    """
    sheets = [*(inputs.sheet or []), None, None]
    if sheets[0] and inputs.rules and not _is_workbook(inputs.source):
        sheets.insert(0, None)
    return Reading(inputs.encoding, inputs.decimal, sheets[rules])


def _is_workbook(source: str) -> bool:
    return is_file(source) and kind_of(Path(source)) == "workbook"


def make_env(inputs: Inputs) -> gym.Env:
    kwargs = assignments(inputs.env_kwarg or [])
    if is_file(inputs.source):
        limit = kwargs.pop("max_episode_steps", DEFAULT_TIME_LIMIT)
        if kwargs or not (isinstance(limit, int) and limit > 0):
            raise ValueError(
                "the only --env-kwarg for a model file is max_episode_steps=N, with a positive "
                f"whole number N; got {', '.join(inputs.env_kwarg or [])}"
            )
        how = {"outcome": inputs.outcome, "rewards": inputs.rewards, "initial": inputs.initial}
        mdp = TabularMDP.from_table(inputs.source, **how, **vars(reading(inputs)))
        return gym.wrappers.TimeLimit(TabularEnv(mdp), limit)
    if inputs.rewards or inputs.initial:
        raise ValueError(
            "--rewards and --initial go with a file that is a matrix of transitions, but "
            f"{inputs.source} is an environment; omit those flags"
        )
    if ":" in inputs.source:
        module, name = _imported_module(inputs.source)
        if name not in gym.registry and hasattr(module, name):
            return _made(getattr(module, name), inputs.source, kwargs)
    try:
        return gym.make(inputs.source, **kwargs)
    except (gym.error.Error, ImportError, TypeError, KeyError, AssertionError) as error:
        raise ValueError(f"cannot make the environment {inputs.source!r}: {error}") from None


def imported(text: str) -> Any:
    """Import and return the object that ``module:name`` refers to."""
    module, name = _imported_module(text)
    if not hasattr(module, name):
        raise ValueError(f"the module {module.__name__} has nothing named {name!r}")
    return getattr(module, name)


def _imported_module(text: str) -> tuple[ModuleType, str]:
    """Import the module of ``module:name``, and return it together with the name.

    The module may be installed, be in the working folder, or be given as the path of a ``.py``
    file.
    """
    module, _, name = text.rpartition(":")
    folder, module = (
        (str(Path(module).parent), Path(module).stem) if module.endswith(".py") else ("", module)
    )
    folder = str(Path(folder).resolve())
    if folder not in sys.path:
        sys.path.append(folder)
    try:
        invalidate_caches()
        return import_module(module), name
    except ImportError as error:
        raise ValueError(
            f"cannot import {text!r}: {error}; the module must be installed, be in the working "
            "folder, or be given as the path of a .py file"
        ) from None


def _made(found: object, source: str, kwargs: dict[str, Any]) -> gym.Env:
    """Return ``found`` if it is an environment, and otherwise call it to make an environment."""
    if isinstance(found, gym.Env) and kwargs:
        raise ValueError(
            f"{source} is an environment object, so it takes no --env-kwarg; omit that flag, or "
            "name a function that makes the environment"
        )
    try:
        env = found(**kwargs) if callable(found) and not isinstance(found, gym.Env) else found
    except TypeError as error:
        raise ValueError(f"cannot make the environment {source!r}: {error}") from None
    if not isinstance(env, gym.Env):
        raise ValueError(
            f"{source} must be a Simulator or an environment, or a function that returns one; "
            f"got {env!r:.60}"
        )
    return env


def rule_tables(inputs: Inputs, axes: Axes, path: Path | None = None) -> dict[str, Floats]:
    path = path or inputs.rules
    return read_rules(path, axes.states, axes.actions, reading(inputs, rules=True)) if path else {}


def rules_files(inputs: Inputs) -> list[Rules]:
    """Read the ``--rules`` file if there is one, followed by the budgets' cost files."""
    costs = [Path(name) for name, *_ in _budget_flags(inputs) if name and is_file(name)]
    paths = [inputs.rules, *costs] if inputs.rules else costs
    return [Rules(rule_columns(path, reading(inputs, rules=True))) for path in paths]


def make_regularizer(
    inputs: Inputs, tables: dict[str, Floats], env: gym.Env | None, tau: float | None
) -> tuple[Regularizer | None, float | None]:
    """Return the sum of the regularizers from the flags and the rules file, and its weight tau.

    If action costs are the only penalty, tau defaults to 1, so that the costs are in reward units.
    """
    caps = getattr(env.unwrapped, "caps", None) if env else None
    parts = [_own(text) or parse(text, caps) for text in inputs.regularizer or []]
    from_file = as_regularizer(tables)
    if from_file is not None:
        parts.append(from_file)
    if inputs.reference:
        parts.append(KL(read_matrix(inputs.reference, reading(inputs))))
    avoided = avoided_in(inputs.rules, reading(inputs, rules=True)) if inputs.rules else []
    for text in inputs.avoid or []:
        avoided += map(str.strip, re.findall(r"(?:\([^)]*\)|[^,])+", text))
    if avoided:
        parts.append(Avoid(avoided, inputs.avoid_model))
    elif inputs.avoid_model:
        raise ValueError("--avoid-model needs --avoid, or an avoid column in the --rules file")
    if not parts:
        return None, tau
    regularizer = reduce(add, parts)
    penalties = [part for _, part in regularizer.parts if part.has_penalty]
    if tau is None and penalties and all(isinstance(part, ActionCost) for part in penalties):
        tau = 1.0
    return regularizer, tau


def _own(text: str) -> Regularizer | None:
    if not re.fullmatch(r".+\.py:\w+", text):
        return None
    found = imported(text)
    if not isinstance(found, Regularizer):
        raise ValueError(
            f"{text} must be a regularizer, such as Forbid(function); got {found!r:.60}"
        )
    return found


def own_regularizer(inputs: Inputs) -> Regularizer | None:
    """Return the sum of the regularizers that are the user's code, or None if there are none.

    A saved file holds no code, so these regularizers must be given again when a policy is loaded.
    """
    parts = list(filter(None, map(_own, inputs.regularizer or [])))
    return reduce(add, parts) if parts else None


def log_columns(flags: Sequence[str]) -> dict[str, list[str]]:
    columns = defaultdict[str, list[str]](list)
    for text in flags:
        role, equals, names = text.partition("=")
        if not equals:
            raise ValueError(f"--column takes ROLE=NAME, got {text!r}")
        columns[role.strip()] += next(csv.reader([names], skipinitialspace=True), [])
    return columns


def make_budgets(
    inputs: Inputs, axes: Axes, tables: dict[str, Floats], observed: bool = True
) -> list[Budget]:
    """Make the budgets that the ``--budget`` flags describe.

    If a budget limits the cost column of the rules file, that column is removed from ``tables``, so
    that it is not charged as a penalty as well. ``observed`` says whether a cost may instead come
    from a key of ``info`` or a column of the log.
    """
    budgets = []
    ruled = tables.get("cost")
    for name, limit, per in _budget_flags(inputs):
        cost = (
            ruled
            if not name
            else rule_tables(inputs, axes, Path(name)).get("cost")
            if is_file(name)
            else None
        )
        if cost is None and (is_file(name) or not observed):
            raise ValueError(
                f"--budget needs a cost column in {name or 'the --rules file'}; give a table with "
                "the columns state, action and cost"
            )
        budgets.append(Budget(name or "cost" if cost is None else np.nan_to_num(cost), limit, per))
        if not name:
            tables.pop("cost", None)
    return budgets


def logged_costs(inputs: Inputs) -> list[str]:
    """Return the log's cost columns that ``--budget`` names, which the log's reader needs."""
    ruled = inputs.rules and has_costs(inputs.rules, reading(inputs, rules=True))
    return [
        name or "cost"
        for name, _, _ in _budget_flags(inputs)
        if (not is_file(name) if name else not ruled)
    ]


def _budget_flags(inputs: Inputs) -> Iterator[tuple[str, float, str | None]]:
    for text in inputs.budget or []:
        name, _, amount = text.rpartition("=")
        limit, slash, per = amount.partition("/")
        try:
            yield name, float(limit), per.strip() if slash else None
        except ValueError:
            raise ValueError(
                f"--budget takes LIMIT or NAME=LIMIT, optionally followed by /episode, /step or "
                f"/time; got {text!r}"
            ) from None


def make_evaluator(text: str) -> Evaluator | str:
    name, _, arguments = text.partition(":")
    if not arguments or name not in Evaluator.by_name:
        return name
    return built(Evaluator.by_name[name], arguments)
