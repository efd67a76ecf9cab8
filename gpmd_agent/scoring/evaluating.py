"""``evaluate``: how good is this policy, and is it better than what we do now?"""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any
from warnings import warn

import gymnasium as gym

from gpmd_agent.certificates.intervals import interval
from gpmd_agent.evaluators.network import Network
from gpmd_agent.logs.choosing import network_for
from gpmd_agent.problems.budget import Budget, checked_budgets
from gpmd_agent.scoring.actors import Actor, actor_of
from gpmd_agent.scoring.criterion import Criterion
from gpmd_agent.scoring.exact import exact_evaluation
from gpmd_agent.scoring.logged import evaluate_on_log
from gpmd_agent.scoring.result import Evaluation
from gpmd_agent.scoring.sampled import Runs, in_environment, in_simulator
from gpmd_envs.checks import checked_number, require_count
from gpmd_envs.files.formats import is_file
from gpmd_envs.files.log_table import Log, read_log
from gpmd_envs.files.model_table import is_model
from gpmd_envs.files.table import Reading
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.play.wrappers import time_limit
from gpmd_envs.simulation.simulator import is_simulator

_EPISODES, _AVERAGED_RUNS = 1000, 200
_FOR_LOGS = "columns", "bins", "ends", "dayfirst", "bandit", "network"


def evaluate(
    policy: Any,
    source: Any,
    *,
    baseline: Any = None,
    gamma: float | None = None,
    average: bool = False,
    episodes: int | None = None,
    max_steps: int | None = None,
    budgets: Sequence[Budget] | None = None,
    deterministic: bool | None = None,
    seed: int = 0,
    network: bool | Network | None = None,
    columns: Mapping[str, Any] | None = None,
    bins: Mapping[Any, int | Sequence[float]] | None = None,
    ends: bool = False,
    sheet: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    bandit: bool = False,
) -> Evaluation:
    """The value of ``policy``, and its gain over ``baseline``.

    In an environment, both meet the same random numbers, which makes the gain's interval narrow.
    The arguments from ``network`` on are for a log, as in ``fit``.

    Args:
        policy: One of ours, a Stable-Baselines3 model, or a function from one observation to an
            action.
        source: A ``TabularMDP`` or a model file, for the exact value; an environment, its id or a
            ``Simulator``, for a Monte-Carlo estimate; or a log, for an off-policy estimate.
        baseline: Another policy, to compare with. On a log, by default the logged behaviour.
        gamma: The discount. With none, the value is an episode's undiscounted return, up to the
            environment's time limit. A discounted return goes on past that limit.
        average: The value is the long-run reward a step. Time limits do not apply, an episode that
            ends is followed by another, and the first fifth of each run is left out.
        episodes: How many to run. By default 1,000, or 200 for the average; in an ordinary
            environment as few as 30, once they have taken 300,000 steps.
        max_steps: The most steps of each. For the average it is their length, by default 5,000.
        budgets: Those whose costs to measure. By default an agent's own. One without ``per`` is
            summed as the value is.
        deterministic: As in ``predict``. By default our policies sample, and SB3's models do not.
        seed: Of the random numbers.
    """
    actors = [actor_of(policy, deterministic, "policy")]
    actors += [] if baseline is None else [actor_of(baseline, deterministic, "baseline")]
    gamma = 1.0 if gamma is None else checked_number("gamma", gamma, 0, 1, "[]")
    if average and gamma < 1:
        raise ValueError("the long-run average has no gamma; give one or the other")
    max_steps = actors[0].horizon if max_steps is None else require_count("max_steps", max_steps)
    budgets = checked_budgets(getattr(policy, "budgets", ()) if budgets is None else budgets)
    criterion = Criterion(
        gamma, average, max_steps, budgets, getattr(policy, "action_levels", None)
    )
    seed = require_count("seed", seed, 0)
    how: dict[str, Any] = {
        "columns": columns,
        "bins": bins,
        "ends": ends,
        "dayfirst": dayfirst,
        "bandit": bandit,
    }
    how |= {"encoding": encoding, "decimal": decimal, "sheet": sheet, "network": network}
    source = read_source(source, budgets, {}, **how)
    if isinstance(source, Log):
        if episodes is not None:
            raise ValueError("a log has the episodes that it has, so leave episodes out")
        settings = network_for(source, network, None, ())
        return with_costs(partial(_on_log, source, settings, seed, budgets), actors, criterion)
    if isinstance(source, TabularMDP):
        return with_costs(partial(exact_evaluation, source), actors, criterion)
    episodes = None if episodes is None else require_count("episodes", episodes, 2)
    return with_costs(partial(_sampled, source, episodes, seed), actors, criterion)


def read_source(
    source: Any, budgets: Sequence[Budget], usual: Mapping[str, Any], **given: Any
) -> TabularMDP | gym.Env | Log:
    """``given`` are the user's arguments for reading, and ``usual`` the defaults for a log."""
    if unknown := given.keys() - {*_FOR_LOGS, "encoding", "decimal", "sheet"}:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    reading = Reading(*map(given.get, ("encoding", "decimal", "sheet")))
    flags = ("dayfirst", "network")  # For these, False says something too.
    for_log = any(given.get(x) is not None if x in flags else given.get(x) for x in _FOR_LOGS)
    if isinstance(source, str | os.PathLike) and not is_file(str(source)):
        source = gym.make(str(source))
    table = isinstance(source, str | os.PathLike | Mapping) or hasattr(source, "columns")
    if table and not for_log and is_model(source, reading):
        source = TabularMDP.from_table(source, **vars(reading))
    if isinstance(source, Log):
        return source
    if hasattr(source, "columns") or not (
        isinstance(source, TabularMDP) or hasattr(source, "step")
    ):
        how, costs = {**usual, **given}, [x.cost for x in budgets if isinstance(x.cost, str)]
        reading = Reading(*map(how.get, ("encoding", "decimal", "sheet")))
        columns, bins, ends, dayfirst, bandit, _ = map(how.get, _FOR_LOGS)
        return read_log(
            source, reading, columns, bins, bool(ends), dayfirst, costs, bool(bandit), False
        )
    if for_log:
        raise ValueError("columns, bins, ends, dayfirst, bandit and network are only for a log")
    if not isinstance(source, TabularMDP | gym.Env):
        raise TypeError(
            "source must be a model, a log, or one Gymnasium environment or its id; got "
            f"{type(source).__name__}"
        )
    return source


def with_costs(
    score: Callable[[list[Actor], Criterion], Evaluation], actors: list[Actor], criterion: Criterion
) -> Evaluation:
    """A budget that is summed otherwise than the value takes an evaluation of its own."""
    result = score(actors, criterion)
    costs, intervals = result.costs.copy(), list(result.cost_intervals)
    for per in ("episode", "step"):
        own = [i for i, budget in enumerate(criterion.budgets) if budget.per == per]
        if own and (criterion.gamma < 1 or criterion.average != (per == "step")):
            steps = criterion.max_steps if criterion.keeps_time_limit else actors[0].horizon
            budgets = [criterion.budgets[i] for i in own]
            other = Criterion(1.0, per == "step", None if per == "step" else steps, budgets)
            found = score(actors[:1], replace(other, action_levels=criterion.action_levels))
            for i, cost, bounds in zip(own, found.costs, found.cost_intervals, strict=True):
                costs[i], intervals[i] = cost, bounds
    return replace(result, costs=costs, cost_intervals=intervals)


def _on_log(
    log: Log,
    settings: Network | None,
    seed: int,
    budgets: Sequence[Budget],
    actors: list[Actor],
    criterion: Criterion,
) -> Evaluation:
    """The log has a column for each of the ``budgets`` that names one."""
    named = [budget for budget in budgets if isinstance(budget.cost, str)]
    columns = [x for x, budget in zip(log.costs, named, strict=True) if budget in criterion.budgets]
    plain = [replace(budget, per=None) for budget in criterion.budgets]
    log, criterion = replace(log, costs=columns), replace(criterion, budgets=plain)
    return evaluate_on_log(actors, log, criterion, settings, seed)


def _sampled(
    env: gym.Env, episodes: int | None, seed: int, actors: list[Actor], criterion: Criterion
) -> Evaluation:
    limit, runs = time_limit(env, math.inf), list[Runs]()
    steps, n = (
        criterion.steps(limit),
        episodes or (_AVERAGED_RUNS if criterion.average else _EPISODES),
    )
    for actor in actors:
        with actor.acting():
            if is_simulator(env):
                runs.append(in_simulator(actor, env, criterion, steps, n, seed))
            else:
                exactly = bool(episodes or runs)
                runs.append(in_environment(actor, env, criterion, steps, n, seed, exactly))
        n = len(runs[0].scores)
        if criterion.keeps_time_limit and limit == math.inf and not criterion.max_steps:
            _check_endings(runs[-1], steps)
        if criterion.average:
            _check_drift(runs[-1], steps)
    basis = f"the mean {criterion} of {n:,} runs of at most {steps:,} steps"
    return Evaluation.of_samples([each.scores for each in runs], basis)


def _check_endings(runs: Runs, steps: int) -> None:
    remedy = "give max_steps, gamma or average=True"
    if runs.unfinished == len(runs.scores):
        raise ValueError(f"no episode ended within {steps:,} steps, so none has a return; {remedy}")
    if runs.unfinished:
        warn(
            f"{runs.unfinished:,} episode(s) were cut off at {steps:,} steps; {remedy}",
            stacklevel=4,
        )


def _check_drift(runs: Runs, steps: int) -> None:
    """A slow chain, such as a queue under heavy load, may not have forgotten its start."""
    (low, high), drift = interval(runs.drift), abs(runs.drift.mean())
    width = max(high - low, 1e-3 * abs(runs.scores[:, 0].mean()))
    if drift > width:
        warn(
            f"the reward a step still changes by {runs.drift.mean():+.3g} over runs of {steps:,} "
            "steps, so the long-run average is likely outside the interval; raise max_steps",
            stacklevel=4,
        )
