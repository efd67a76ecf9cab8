"""``evaluate``, which measures a policy's value and its gain over a baseline policy."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from warnings import warn

import gymnasium as gym

from gpmd_agent.actors.base import Actor
from gpmd_agent.actors.choosing import actor_of
from gpmd_agent.evaluators.network import Network
from gpmd_agent.logs.decisions.missing import completed
from gpmd_agent.logs.reading import LogReading
from gpmd_agent.policies.found import FoundPolicy
from gpmd_agent.problems.budget import Budget, checked_budgets, require_durations, tied_like
from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.runs.judging import budget_doubts
from gpmd_agent.scoring.logged import LogSource
from gpmd_agent.scoring.played import PlayedSource
from gpmd_agent.scoring.sources import ModelSource, Source
from gpmd_envs.checks import checked_number, require_count
from gpmd_envs.files.formats import is_file
from gpmd_envs.files.model_table import is_model
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.play.adapters import is_vector
from gpmd_envs.play.durations import DurationArgument, duration_key, watching_for_durations
from gpmd_envs.play.env import model_behind
from gpmd_envs.warnings import BudgetWarning


def evaluate(
    policy: object,
    source: object,
    *,
    baseline: object = None,
    gamma: float | None = None,
    average: bool = False,
    duration: DurationArgument = None,
    episodes: int | None = None,
    max_steps: int | None = None,
    budgets: Sequence[Budget] | None = None,
    deterministic: bool | None = None,
    seed: int = 0,
    record: int = 0,
    network: bool | Network | None = None,
    columns: Mapping[str, Any] | None = None,
    bins: Mapping[Any, int | Sequence[float]] | None = None,
    ends: bool | None = None,
    sheet: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    bandit: bool = False,
    missing: str = "error",
) -> Evaluation:
    """Measure the value of ``policy``, and its gain over ``baseline``.

    In an environment, both policies are run on common random numbers, which narrows the confidence
    interval of the gain. The arguments from ``network`` onward apply only to a log.

    Args:
        policy: A policy from this package, a Stable-Baselines3 model, or a function of one
            observation. The function returns an action, or a probability for each action, as an
            array or as a mapping from actions.
        source: Where the policy is scored. A ``TabularMDP`` or a model file gives the exact value.
            An environment, its id, a vector environment or a ``Simulator`` gives a Monte-Carlo
            estimate. A log gives an off-policy estimate. A ``VecNormalize`` wrapper is frozen, and
            rewards are counted without its normalization. Only a policy that was trained under a
            ``VecNormalize`` is given normalized observations.
        baseline: Another policy to compare with. On a log, the default is the logged behaviour.
        gamma: The discount factor. If it is None, the value is an episode's undiscounted return, up
            to the environment's time limit. A discounted return continues past that limit.
        average: Whether the value is the long-run average reward per step. If so, time limits do
            not apply, an episode that ends is followed by another, and each run begins with a
            burn-in of random length.
        duration: The key of ``info`` that holds a step's length in time. ``gamma`` and ``average``
            are then per unit of time. The default is the key that the policy or the baseline
            learned with, if either is an agent. A model has its own durations. False counts all
            steps equally.
        episodes: The number of episodes to run. The default is 1,000, or 200 for the average
            reward. By default, an ordinary environment stops after as few as 30 episodes, once they
            have taken 300,000 steps.
        max_steps: The maximum number of steps in each episode. For the average reward, the default
            is 5,000.
        budgets: The budgets whose costs are measured. For an agent, a tree or a tuned rule, the
            default is the budgets that it was trained under. The cost of a budget without ``per``
            is summed in the same way as the reward. A cost table that the policy was trained with
            is matched to ``source`` by the labels of its states and actions. Any other table must
            list them in the order of ``source``.
        deterministic: Whether to take the most likely action, as in ``predict``. A policy with
            budgets samples in any case. By default, this package's policies sample, and SB3's
            models do not.
        seed: The seed for the episodes' random numbers, or for the folds of a log.
        record: The number of each policy's runs whose steps are kept in ``Evaluation.steps``. A
            model or a log has no runs to record.
        network: Whether the values on a log of episodes are estimated with a network, as in
            ``fit``.
        columns: The heading or the position of the log's column for each role, as in ``fit``.
        bins: The bins for a numeric action, as in ``fit``. States are not binned.
        ends: Whether an episode whose last row is not marked as terminated ends there, as in
            ``fit``.
        sheet: The sheet of a workbook to read, if several sheets could hold the data.
        dayfirst: Whether dates put the day first, if no date in the log settles the order.
        encoding: The encoding of a text file, if it cannot be detected.
        decimal: The decimal mark of a text file, if it is ambiguous.
        bandit: Whether each row of the log is a whole episode.
        missing: What to do about empty rewards: "error", "weight", "drop" or "zero", as in ``fit``.

    Returns:
        An ``Evaluation`` with the value, the gain and the costs, each with its 95% confidence
            interval. Print it for a summary, or call its ``plot``.

    Raises:
        ValueError: An argument is invalid or does not apply to this kind of source, the source
            cannot be read, the policy does not match the source, or the return is undefined because
            episodes do not end.
        TypeError: ``policy``, ``baseline``, ``source`` or another argument is the wrong kind of
            object.
        MemoryError: The models that a log needs would not fit in memory.

    Examples:
        Compare the optimal policy for FrozenLake with always moving down:

        >>> from gpmd_agent import evaluate, solve
        >>> plan = solve("FrozenLake-v1")
        >>> result = evaluate(plan, "FrozenLake-v1", baseline=lambda state: 1, episodes=200)
        >>> low, high = result.gain_interval
    """
    actors = [actor_of(policy, deterministic, "policy")]
    if baseline is not None:
        actors.append(actor_of(baseline, deterministic, "baseline"))
    gamma = 1.0 if gamma is None else checked_number("gamma", gamma, 0, 1, "[]")
    if average and gamma < 1:
        raise ValueError("the long-run average has no gamma; give either average=True or gamma")
    max_steps = actors[0].horizon if max_steps is None else require_count("max_steps", max_steps)
    budgets = checked_budgets(getattr(policy, "budgets", ()) if budgets is None else budgets)
    if isinstance(policy, FoundPolicy):
        budgets = tied_like(budgets, policy._own_budgets())
    reading = LogReading(columns, bins, ends, dayfirst, bandit, encoding, decimal, sheet, missing)
    seed = require_count("seed", seed, 0)
    opened = open_source(source, budgets, reading, reading, network, episodes, seed)
    if require_count("record", record, 0):
        if not isinstance(opened, PlayedSource):
            raise ValueError(
                "record= stores the steps of simulated runs, but none are played in a model or a "
                "log; to play a model, pass TabularEnv(model)"
            )
        opened = replace(opened, record=int(record))
    # A policy from this package already records whether it uses step durations. For any other
    # policy, ``info`` is watched for a duration key that the user may have forgotten to pass.
    is_open = duration is None and actors[0].criterion is None
    duration = duration_in(opened, duration, actors, budgets)
    with watching_for_durations(is_open and duration is None and (average or gamma < 1)):
        criterion = Criterion(gamma, average, max_steps, None, duration)
        found = opened.evaluate(actors, criterion, budgets)
    if baseline is None and isinstance(opened, LogSource):
        found = replace(found, _other="the logged behaviour")
    if "likely" in found.budget_status:
        remedy = "more episodes would narrow the interval"
        for doubt in budget_doubts(found.costs, found.cost_intervals, budgets, remedy):
            warn(doubt, BudgetWarning, stacklevel=2)
    return found


def duration_in(
    source: Source, given: DurationArgument, actors: Sequence[Actor], budgets: Sequence[Budget]
) -> str | None:
    """Return the key of ``info`` that holds a step's duration, as ``Criterion.duration`` takes it.

    ``given`` is the user's ``duration`` argument. The result is None if all steps count equally.
    """
    if isinstance(source, PlayedSource):
        model = model_behind(source.env)
        in_model = model is not None and model.durations is not None
        duration = duration_key(_own_duration(actors) if given is None else given, in_model)
    else:
        in_model = isinstance(source, ModelSource) and source.mdp.durations is not None
        duration = duration_key(given, in_model)
        if duration and not in_model:
            raise ValueError(
                "duration is a key of info, so it applies only to an environment; give a model its "
                "durations with durations=, and leave duration out for a log"
            )
    require_durations(budgets, duration is not None)
    return duration


def _own_duration(actors: Sequence[Actor]) -> str | None:
    """Return the key of ``info`` from which the actors read step durations in training, or None.

    The policy and the baseline must use the same key, or the difference between their values would
    be meaningless.
    """
    keys = sorted({x.criterion.duration or "" for x in actors if x.criterion} - {""})
    if len(keys) > 1:
        raise ValueError(
            f"the policy and the baseline learned with different durations, {keys[0]!r} and "
            f"{keys[1]!r}; say which one counts with duration="
        )
    return keys[0] if keys else None


def open_source(
    source: object,
    budgets: Sequence[Budget],
    given: LogReading,
    reading: LogReading,
    network: bool | Network | None,
    episodes: int | None,
    seed: int,
) -> Source:
    """Wrap the user's ``source`` in the ``Source`` class for a model, an environment or a log.

    Only this module inspects the argument to tell which of the three it is.

    Args:
        source: A model, an environment or a log, as for ``evaluate``.
        budgets: The budgets. If a budget's cost names a column, a log must have that column.
        given: The reading options that the user gave.
        reading: The options with which a log is read, with any defaults filled in.
        network: The choice of a network or a table for a log, as for ``evaluate``.
        episodes: The number of episodes to run in an environment, or None for the default.
        seed: The seed for the episodes, or for the folds of a log.
    """
    for_log = given.asks_for_a_log or network is not None
    source = _made(source, None if for_log else given)
    if _is_log(source):
        observed = [budget.cost for budget in budgets if isinstance(budget.cost, str)]
        log = completed(reading.read(source, observed, bin_states=False), reading.missing)
        if episodes is not None:
            raise ValueError(
                "episodes= sets how many episodes are simulated, and a log is not simulated; leave "
                "episodes out"
            )
        return LogSource(log, observed, network, seed)
    if for_log:
        raise ValueError(
            "columns, bins, ends, dayfirst, bandit, missing and network are only for a log"
        )
    return _model_or_played(source, episodes, seed)


def model_or_environment(source: object, seed: int, caller: str) -> ModelSource | PlayedSource:
    """Do what ``open_source`` does, but refuse a log. The error names the function ``caller``."""
    source = _made(source, LogReading())
    if _is_log(source) and _is_table(source):
        raise ValueError(
            f"{caller} needs a model, a Simulator or an environment, but this table is not a "
            "model, since it has no next states with their probabilities; to improve on a log, "
            "call fit"
        )
    return _model_or_played(source, None, seed)


def _made(source: object, reading: LogReading | None) -> object:
    """Turn an environment id into an environment, and a table of transitions into a model.

    A table is only inspected if ``reading`` is given. Any other ``source`` is returned unchanged.
    """
    if isinstance(source, str | os.PathLike) and not is_file(str(source)):
        return gym.make(str(source))
    if reading and _is_table(source) and is_model(source, reading.of_file):
        return TabularMDP.from_table(source, **vars(reading.of_file))
    return source


def _is_table(source: object) -> bool:
    return hasattr(source, "columns") or isinstance(source, str | os.PathLike | Mapping)


def _is_log(source: object) -> bool:
    return _is_table(source) or not (isinstance(source, TabularMDP) or hasattr(source, "step"))


def _model_or_played(source: object, episodes: int | None, seed: int) -> ModelSource | PlayedSource:
    if isinstance(source, TabularMDP):
        return ModelSource(source)
    if not (isinstance(source, gym.Env) or is_vector(source)):
        raise TypeError(
            "source must be a model, a log, or a Gymnasium environment or its id; got "
            f"{type(source).__name__}"
        )
    episodes = None if episodes is None else require_count("episodes", episodes, 2)
    return PlayedSource(source, episodes, seed)
