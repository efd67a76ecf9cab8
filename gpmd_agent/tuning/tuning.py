"""``tune``, which searches for the parameters with which the user's own rule works best."""

import secrets
from collections.abc import Mapping, Sequence
from typing import Any
from warnings import warn

import numpy as np

from gpmd_agent.problems.budget import Budget, checked_budgets
from gpmd_agent.problems.criterion import DEFAULT_GAMMA, Criterion
from gpmd_agent.regularizers.batched import Batched
from gpmd_agent.runs.judging import budget_doubts
from gpmd_agent.scoring.evaluating import duration_in, model_or_environment
from gpmd_agent.scoring.played import PlayedSource
from gpmd_agent.scoring.sources import ModelSource
from gpmd_agent.tuning.actors import Rule, RuleActor, require_takes
from gpmd_agent.tuning.home import Home
from gpmd_agent.tuning.ranges import Candidate, Ranges
from gpmd_agent.tuning.search import Search
from gpmd_agent.tuning.trials import ModelTrials, PlayedTrials
from gpmd_agent.tuning.tuned import TunedRule
from gpmd_envs.checks import checked_number, require_count
from gpmd_envs.models.model import own_discount
from gpmd_envs.numerics.compiled import one_blas_thread
from gpmd_envs.play.durations import DurationArgument, watching_for_durations
from gpmd_envs.play.env import model_behind
from gpmd_envs.simulation.simulator import is_simulator
from gpmd_envs.warnings import BudgetWarning

# The defaults for ``total_timesteps``. _BATCHED_STEPS applies if the user's rule takes batches of
# observations and runs in a ``Simulator``, which is far faster.
_STEPS = 1_000_000
_BATCHED_STEPS = 10_000_000


def tune(
    rule: Rule,
    source: object,
    parameters: Mapping[str, Any],
    *,
    budgets: Sequence[Budget] = (),
    gamma: float | None = None,
    average: bool = False,
    duration: DurationArgument = None,
    total_timesteps: float | None = None,
    seed: int | None = None,
    max_steps: int | None = None,
) -> TunedRule:
    """Find the parameters with which ``rule`` earns most in ``source``, within the budgets.

    The search is CMA-ES, and compares its candidates on common random numbers. Fresh runs then
    confirm the result. An action that a mask or a limit forbids is replaced by the nearest allowed
    action, so the rule need not check them.

    Args:
        rule: ``rule(observation, **parameters)`` returns an action, or a probability for each
            action. A ``batched`` rule takes a batch of observations, and is far faster in a
            ``Simulator``. The rule must keep no state between calls.
        source: A ``Simulator``, an environment or its id, a vector environment, a ``TabularMDP`` or
            a model file. In a model, every candidate is scored exactly.
        parameters: For each parameter's name, its range ``(low, high)``, which includes both ends.
            The bounds may be arrays, and the rule then gets an array of their shape. A parameter
            takes only integer values if both bounds are integers, so write ``(0.0, 1.0)`` for a
            fraction.
        budgets: The limits on expected costs, as for ``GPMD``.
        gamma: The discount factor. As for ``GPMD``, the default is the model's own discount if it
            has one, and otherwise 0.99. With 1, the objective is an episode's undiscounted return.
        average: Whether to maximize the long-run average reward, in place of a discounted return.
        duration: The key of ``info`` that holds a step's length in time, as for ``GPMD``.
        total_timesteps: The most steps that the search and the confirming runs take together. The
            default is a million, or ten million for a batched rule in a ``Simulator``. A model
            needs no steps.
        seed: The seed of the search and of all the runs, or None for an unpredictable seed.
        max_steps: The most steps of a run, as for ``evaluate``. By default the length follows from
            the objective and from ``total_timesteps``.

    Returns:
        The tuned rule, with its ``parameters``, its ``evaluation`` and ``predict``. If no candidate
            kept the budgets, its ``budget_status`` says so, and ``predict`` raises ``BudgetError``.

    Raises:
        TypeError: ``rule`` is not a function or does not take the parameters, or another argument
            is the wrong kind of object.
        ValueError: A range or another argument is invalid, the source is a log, the steps are too
            few, or the rule gives an action that is not in the action space.

    Examples:
        Find the best level for an order-up-to rule:

        >>> import gymnasium as gym
        >>> import numpy as np
        >>> from gpmd_agent import batched, tune
        >>> @batched
        ... def order_up_to(states, level):
        ...     return np.clip(level - states.sum(axis=1), 0, 12)
        >>> shop = gym.make("gpmd/LostSales-v0", lead_time=2)
        >>> ranges = {"level": (0, 40)}
        >>> tuned = tune(order_up_to, shop, ranges, average=True, total_timesteps=200_000, seed=0)
        >>> level = tuned.parameters["level"]
    """
    ranges = Ranges(parameters)
    require_takes(rule, parameters)
    budgets = checked_budgets(budgets)
    seed = secrets.randbits(31) if seed is None else require_count("seed", seed, 0)
    steps = None if total_timesteps is None else require_count("total_timesteps", total_timesteps)
    opened = model_or_environment(source, seed, "tune")
    criterion = _criterion(opened, budgets, gamma, average, duration, max_steps)

    def actor_for(candidate: Candidate) -> RuleActor:
        return RuleActor(rule, ranges.parameters_of(candidate))

    by_time = not criterion.by_episode and duration is None and criterion.duration is None
    with watching_for_durations(by_time), one_blas_thread():
        trials: ModelTrials | PlayedTrials
        if isinstance(opened, ModelSource):
            trials = ModelTrials(opened, actor_for, criterion, budgets)
        else:
            is_fast = isinstance(rule, Batched) and is_simulator(opened.env)
            steps = steps or (_BATCHED_STEPS if is_fast else _STEPS)
            trials = PlayedTrials(opened, actor_for, criterion, budgets, steps, ranges.centre)
        limits = np.array([budget.limit for budget in budgets], float)
        ranked = Search(ranges, trials, limits, np.random.default_rng(seed)).run()
        chosen, evaluation = trials.confirmed(ranked)
    if isinstance(trials, ModelTrials):
        home, taken = Home.of_model(trials.source.mdp), 0
    else:
        home, taken = Home.of_env(trials.source.env, trials.given), trials.counter.steps
    remedy = "give more steps, widen the parameters' ranges, or raise the limit"
    for doubt in budget_doubts(evaluation.costs, evaluation.cost_intervals, budgets, remedy):
        warn(doubt, BudgetWarning, stacklevel=2)
    return TunedRule(
        rule, ranges.parameters_of(chosen), evaluation, budgets, criterion, home, taken
    )


def _criterion(
    source: ModelSource | PlayedSource,
    budgets: Sequence[Budget],
    gamma: float | None,
    average: bool,
    duration: DurationArgument,
    max_steps: int | None,
) -> Criterion:
    if average and gamma not in (None, 1):
        raise ValueError("the long-run average has no gamma; give either average=True or gamma")
    if gamma is None:
        model = source.mdp if isinstance(source, ModelSource) else model_behind(source.env)
        gamma = 1.0 if average else own_discount(model, DEFAULT_GAMMA)
    return Criterion(
        checked_number("gamma", gamma, 0, 1, "[]"),
        bool(average),
        None if max_steps is None else require_count("max_steps", max_steps),
        duration=duration_in(source, duration, [], budgets),
    )
