"""``evaluate``: how good is this policy, and is it better than what we do now?"""

import os
from collections.abc import Mapping, Sequence
from typing import Any
from warnings import warn

import gymnasium as gym

from gpmd_agent.actors.base import Actor
from gpmd_agent.actors.choosing import actor_of
from gpmd_agent.evaluators.network import Network
from gpmd_agent.logs.decisions.missing import completed
from gpmd_agent.logs.reading import LogReading
from gpmd_agent.policies.predictor import Predictor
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
    """The value of ``policy``, and its gain over ``baseline``.

    In an environment, both meet the same random numbers, which makes the gain's interval narrow.
    The arguments from ``network`` on are for a log, as in ``fit``.

    Args:
        policy: One of ours, a Stable-Baselines3 model, or a function from one observation to an
            action, or to a probability for each action, as an array or a mapping from actions.
        source: A ``TabularMDP`` or a model file, for the exact value; an environment, its id, a
            vector environment or a ``Simulator``, for a Monte-Carlo estimate; or a log, for an
            off-policy estimate. A ``VecNormalize`` is frozen, and its rewards count as they were.
            Only a policy that was trained under one is given normalized observations.
        baseline: Another policy, to compare with. On a log, by default the logged behaviour.
        gamma: The discount. With none, the value is an episode's undiscounted return, up to the
            environment's time limit. A discounted return goes on past that limit.
        average: The value is the long-run reward a step. Time limits do not apply, an episode that
            ends is followed by another, and each run begins with a burn-in of random length.
        duration: The key of ``info`` with a step's length in time, by which ``gamma`` and
            ``average`` then go. By default that of the policy or the baseline, if either is an
            agent. A model has its own durations. False counts all steps alike.
        episodes: How many to run. By default 1,000, or 200 for the average; in an ordinary
            environment as few as 30, once they have taken 300,000 steps.
        max_steps: The most steps of each. For the average the default is 5,000.
        budgets: Those whose costs to measure. By default an agent's or a tree's own. One without
            ``per`` is summed as the value is. A cost that the policy was found under keeps its
            labels, and any other table is in the order of ``source``.
        deterministic: As in ``predict``, so a policy with budgets samples anyway. By default
            our policies sample, and SB3's models do not.
        seed: Of the random numbers.
    """
    actors = [actor_of(policy, deterministic, "policy")]
    if baseline is not None:
        actors.append(actor_of(baseline, deterministic, "baseline"))
    gamma = 1.0 if gamma is None else checked_number("gamma", gamma, 0, 1, "[]")
    if average and gamma < 1:
        raise ValueError("the long-run average has no gamma; give one or the other")
    max_steps = actors[0].horizon if max_steps is None else require_count("max_steps", max_steps)
    budgets = checked_budgets(getattr(policy, "budgets", ()) if budgets is None else budgets)
    if isinstance(policy, Predictor):
        budgets = tied_like(budgets, policy._own_budgets())
    reading = LogReading(columns, bins, ends, dayfirst, bandit, encoding, decimal, sheet, missing)
    seed = require_count("seed", seed, 0)
    opened = open_source(source, budgets, reading, reading, network, episodes, seed)
    # For one of our own policies, the question of time was settled when it was made.
    is_open = duration is None and actors[0].predictor is None
    duration = duration_in(opened, duration, actors, budgets)
    with watching_for_durations(is_open and duration is None and (average or gamma < 1)):
        criterion = Criterion(gamma, average, max_steps, None, duration)
        found = opened.evaluate(actors, criterion, budgets)
    if "likely" in found.budget_status:
        remedy = "more episodes would narrow the interval"
        for doubt in budget_doubts(found.costs, found.cost_intervals, budgets, remedy):
            warn(doubt, BudgetWarning, stacklevel=2)
    return found


def duration_in(
    source: Source, given: DurationArgument, actors: Sequence[Actor], budgets: Sequence[Budget]
) -> str | None:
    """What ``Criterion.duration`` is to be, if the user has ``given`` this."""
    if isinstance(source, PlayedSource):
        model = model_behind(source.env)
        in_model = model is not None and model.durations is not None
        duration = duration_key(_own_duration(actors) if given is None else given, in_model)
    else:
        in_model = isinstance(source, ModelSource) and source.mdp.durations is not None
        duration = duration_key(given, in_model)
        if duration and not in_model:
            raise ValueError(
                "duration is a key of info; a model takes durations=, and a log has none"
            )
    require_durations(budgets, duration is not None)
    return duration


def _own_duration(actors: Sequence[Actor]) -> str | None:
    """The key that the agents among the actors learned with. A gain needs one clock for both."""
    keys = sorted({x.predictor._criterion.duration or "" for x in actors if x.predictor} - {""})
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
    """The one place that tells what kind of source the user has passed.

    Args:
        source: As for ``evaluate``.
        budgets: Those whose costs a log must hold, if they name columns.
        given: What the user has said of how to read it.
        reading: How to read it if it is a log, with any defaults filled in.
        network: As for ``evaluate``.
        episodes: The same.
        seed: The same.
    """
    for_log = given.asks_for_a_log or network is not None
    if isinstance(source, str | os.PathLike) and not is_file(str(source)):
        source = gym.make(str(source))
    is_frame = hasattr(source, "columns")
    is_table = is_frame or isinstance(source, str | os.PathLike | Mapping)
    if is_table and not for_log and is_model(source, given.of_file):
        source = TabularMDP.from_table(source, **vars(given.of_file))
    elif is_frame or not (isinstance(source, TabularMDP) or hasattr(source, "step")):
        observed = [budget.cost for budget in budgets if isinstance(budget.cost, str)]
        log = completed(reading.read(source, observed, bin_states=False), reading.missing)
        if episodes is not None:
            raise ValueError("a log has the episodes that it has, so leave episodes out")
        return LogSource(log, observed, network, seed)
    if for_log:
        raise ValueError(
            "columns, bins, ends, dayfirst, bandit, missing and network are only for a log"
        )
    if isinstance(source, TabularMDP):
        return ModelSource(source)
    if not (isinstance(source, gym.Env) or is_vector(source)):
        raise TypeError(
            "source must be a model, a log, or a Gymnasium environment or its id; got "
            f"{type(source).__name__}"
        )
    episodes = None if episodes is None else require_count("episodes", episodes, 2)
    return PlayedSource(source, episodes, seed)
