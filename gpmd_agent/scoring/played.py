"""Scores from runs in an environment or a ``Simulator``, on random numbers that a seed fixes."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple
from warnings import warn

import gymnasium as gym
import numpy as np

from gpmd_agent.certificates.intervals import interval
from gpmd_agent.problems.amounts import COST_OF_AMOUNTS
from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.costs import Costs
from gpmd_agent.problems.criterion import Criterion, require_time
from gpmd_agent.problems.spaces import Spaces, axes_of_env
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.scoring.actors import Actor, fitted
from gpmd_agent.scoring.result import Evaluation
from gpmd_agent.scoring.sources import Source
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.play.adapters import is_vector, spaces_of
from gpmd_envs.play.collector import Collector, Transition
from gpmd_envs.play.components import Components, action_index
from gpmd_envs.play.copies import silenced
from gpmd_envs.play.durations import Duration
from gpmd_envs.play.native import native_adapter
from gpmd_envs.play.quantities import Quantities
from gpmd_envs.play.randomness import Generators, random_state_kept, reseed
from gpmd_envs.play.reordering import labels_of
from gpmd_envs.play.spaces import Index, has_floats
from gpmd_envs.play.wrappers import TimeLimits, frozen
from gpmd_envs.simulation.batches import (
    Rows,
    StateBatch,
    Values,
    batch_of,
    derived_seed,
    distinct_rows,
    each_array,
    select,
)
from gpmd_envs.simulation.simulator import FunctionSimulation, is_simulator, within_limits

# The default number of runs for a return.
_EPISODES = 1000
# The default number of runs for the long-run average, which are far longer.
_AVERAGED_RUNS = 200
# The default length of those.
_AVERAGED_STEPS = 5000
# A discounted run stops once its discount is this small.
_NEGLIGIBLE_DISCOUNT = 1e-5
# The most steps of a run that is discounted by time.
_MOST_TIMED_STEPS = 100_000
# By default, an ordinary environment plays no further runs after this many steps in all.
_ENOUGH_STEPS = 300_000
# It plays at least this many runs all the same.
_FEWEST_RUNS = 30


class Played(NamedTuple):
    """What n runs of one policy earned."""

    scores: Floats  # (n, 1 + budgets) Each run's return, and then its costs.
    drift: Floats  # (n,) What the second half of its counted steps earned over the first.
    unfinished: int  # The runs that were still going at their last step.


@dataclass(frozen=True)
class PlayedSource(Source):
    """Run i of every policy meets the same random numbers.

    Attributes:
        env: The environment or the simulator.
        episodes: How many runs to play, or None for the default.
        seed: Of the random numbers.
        averaged_steps: The length of a run for the long-run average, unless ``max_steps`` is set.
        checked: Whether to warn of runs that did not end, or that had not forgotten their start.
    """

    env: Any
    episodes: int | None
    seed: int
    averaged_steps: int = _AVERAGED_STEPS
    checked: bool = True

    @staticmethod
    def of(env: Any, episodes: int | None, seed: int) -> "PlayedSource":
        kind = SimulatorSource if is_simulator(env) else EnvironmentSource
        return kind(env, episodes, seed)

    @cached_property
    def axes(self) -> Axes | None:  # type: ignore[override]
        return axes_of_env(self.env)

    def run_length(self, criterion: Criterion) -> int:
        limit = TimeLimits(self.env).steps(0)
        if criterion.duration and criterion.gamma < 1:  # Such a run stops by its time.
            return criterion.max_steps or _MOST_TIMED_STEPS
        return criterion.run_length(limit, self.averaged_steps, _NEGLIGIBLE_DISCOUNT)

    def score(
        self, actors: Sequence[Actor], criterion: Criterion, budgets: Sequence[Budget]
    ) -> Evaluation:
        steps = self.run_length(criterion)
        unlimited = TimeLimits(self.env).steps(0) == math.inf and not criterion.max_steps
        pricing = _Pricing(
            self.env, budgets, actors[0], None if criterion.by_episode else criterion.duration
        )
        count = self.episodes
        scores = []
        for actor in actors:
            played = self.play(actor, criterion, pricing, count)
            count = len(played.scores)  # The baseline gets as many runs.
            scores.append(played.scores)
            if self.checked and criterion.by_episode and unlimited:
                _check_endings(played, steps)
            if self.checked and criterion.average:
                _check_drift(played, steps)
        basis = f"the mean {criterion} of {count:,} runs of at most {steps:,} steps"
        return Evaluation.of_samples(scores, basis)

    def never_ends(self, actor: Actor, steps: int) -> bool:
        """Whether there is no time limit, and two episodes both go on for so many steps."""
        if TimeLimits(self.env).steps(0) < math.inf:
            return False
        actor.enter(self.axes)
        pricing = _Pricing(self.env, (), actor)
        return self.play(actor, Criterion(max_steps=steps), pricing, 2).unfinished == 2

    @abstractmethod
    def play(
        self, actor: Actor, criterion: Criterion, pricing: "_Pricing", count: int | None
    ) -> Played:
        """Play ``count`` runs, or the default number."""


class EnvironmentSource(PlayedSource):
    """Through ``reset`` and ``step``. Sub-environments begin together, and each gives one run."""

    def play(
        self, actor: Actor, criterion: Criterion, pricing: "_Pricing", count: int | None
    ) -> Played:
        env = self.env
        weights = criterion.step_weights(self.run_length(criterion))
        signs = _drift_weights(weights)
        collector = Collector(native_adapter(env), pricing.observed)
        generators = Generators()
        wanted = count or _default_runs(criterion)
        runs: list[tuple[Floats, float, bool]] = []
        steps_taken = 0

        def own_generators() -> Any:
            return [] if is_vector(env) else generators.of(env)

        with self._time_limits(criterion), frozen(env), random_state_kept(own_generators()):
            while len(runs) < wanted:
                if count is None and steps_taken >= _ENOUGH_STEPS and len(runs) >= _FEWEST_RUNS:
                    break
                seed = derived_seed(self.seed, len(runs))
                reseed(own_generators(), seed)
                actor.seed(seed)
                collector.reset(seed)
                new = self._runs(collector, actor, pricing, len(weights), criterion)
                runs += [run.summed(criterion, weights, signs) for run in new]
                steps_taken += sum(len(run.rewards) for run in new)
        scores, drift, unfinished = zip(*runs[:wanted], strict=True)
        return Played(np.array(scores), np.array(drift), sum(unfinished))

    def _runs(
        self,
        collector: Collector,
        actor: Actor,
        pricing: "_Pricing",
        steps: int,
        criterion: Criterion,
    ) -> list["_Run"]:
        """One in each sub-environment. In the long run, an episode is followed by another."""
        average = criterion.average
        space = spaces_of(self.env)[1]
        runs = [_Run(actor)]
        runs += [_Run(copy(actor)) for _ in collector.observations[1:]]  # Each has its own memory.

        def behaviour(observations: list[Any]) -> list[Any] | None:
            if all(run.over for run in runs):
                return None
            return [
                _allowed(run.actor.act(observation, mask, run.age), space, observation, mask)
                for run, (observation, mask) in zip(runs, observations, strict=True)
            ]

        for step in collector.collect(behaviour, autoreset=average or is_vector(self.env)):
            run = runs[step.env]
            ends = step.terminated or step.truncated
            run.age = 0 if ends else run.age + 1
            if not run.over:
                run.rewards.append([step.reward, *pricing.of_step(step)])
                run.ended = ends
                if pricing.timed:
                    run.durations.append(step.costs[-1])
                    run.discount *= criterion.gamma ** step.costs[-1]
                faded = run.discount < _NEGLIGIBLE_DISCOUNT
                run.over = len(run.rewards) == steps or (ends and not average) or faded
        return runs

    def _time_limits(self, criterion: Criterion) -> AbstractContextManager[None]:
        """Only an episode's sum ends at them, so for any other they are lifted."""
        if criterion.by_episode:
            return nullcontext()
        if not is_vector(self.env):
            return silenced(self.env, no_time_limit=True)
        if not hasattr(self.env.unwrapped, "envs"):
            raise ValueError(
                f"the {criterion} goes on past time limits, which cannot be lifted in a "
                f"{type(self.env.unwrapped).__name__}; give one environment, a DummyVecEnv or a "
                "SyncVectorEnv"
            )
        return TimeLimits(self.env).lifted()


@dataclass
class _Run:
    """In one sub-environment.

    Attributes:
        age: The steps of its episode.
        rewards: For each step, the reward and then the costs.
        durations: Those of the steps, if they count. discount: That of the next step, by those.
        ended: Whether its last step ended an episode.
    """

    actor: Actor
    age: int = 0
    rewards: list[list[float]] = field(default_factory=list)
    durations: list[float] = field(default_factory=list)
    discount: float = 1.0
    ended: bool = False
    over: bool = False

    def summed(
        self, criterion: Criterion, weights: Floats, signs: Floats
    ) -> tuple[Floats, float, bool]:
        """Its entries in ``Played``."""
        rewards = np.array(self.rewards)
        steps = len(rewards)
        if self.durations:
            weights = criterion.weights_by_time(np.array(self.durations)[:, None], len(weights))[
                :, 0
            ]
        return weights[:steps] @ rewards, signs[:steps] @ rewards[:, 0], not self.ended


class SimulatorSource(PlayedSource):
    """All runs go on together. One that ends starts again, to keep the others' draws in line."""

    def play(
        self, actor: Actor, criterion: Criterion, pricing: "_Pricing", count: int | None
    ) -> Played:
        env = self.env
        seed = self.seed
        n = count or _default_runs(criterion)
        weights = criterion.step_weights(self.run_length(criterion))
        simulation = FunctionSimulation(env, self._masked_actions(actor), pricing.observed)
        rng = np.random.default_rng(seed)
        states = simulation.start(n, derived_seed(seed))
        running = np.ones(n, bool)
        scores = np.zeros((n, 1 + pricing.budgets))
        drift = np.zeros(n)
        time = np.zeros(n)  # For the long run, that of the steps that count.
        with random_state_kept():
            reseed([], seed)
            actor.seed(seed)
            for t, (weight, sign) in enumerate(zip(weights, _drift_weights(weights), strict=True)):
                actions = actor.act_on_batch(states, env, t, rng.random(n))
                if isinstance(env.action_space, Quantities):
                    limits = simulation.functions.limits(states.values)
                    actions = within_limits(actions, env.action_space, limits, states.values)
                sent = each_array(np.copy, actions)
                outcome = simulation.step_values(states, sent, derived_seed(seed, t, 1))
                costs = pricing.of_steps(states.values, actions, outcome.costs)
                by_time = pricing.timed and not criterion.average
                own = criterion.gamma**time if by_time else weight
                scores += (own * running)[:, None] * np.column_stack([outcome.rewards, costs])
                if pricing.timed:
                    time += outcome.costs[:, -1] * (1.0 if by_time else weight)
                if by_time:
                    running &= criterion.gamma**time >= _NEGLIGIBLE_DISCOUNT
                drift += sign * outcome.rewards
                states = outcome.states
                running &= ~outcome.terminated | criterion.average
                if not running.any():
                    break
                if outcome.terminated.any():
                    actor.forget(outcome.terminated)
                    both = StateBatch.joined(
                        [states, simulation.start(n, derived_seed(seed, t, 2))]
                    )
                    states = both[np.arange(n) + n * outcome.terminated]
        if pricing.timed and criterion.average:
            scores /= require_time(time)[:, None]
        return Played(scores, drift, int(running.sum()))

    def _masked_actions(self, actor: Actor) -> Index | None:
        """They are only numbered to read masks, so that any others may be too many to list."""
        space = self.env.action_space
        if isinstance(space, Quantities):
            return actor.own_actions(space)
        if not self.env.has_wrapper_attr("action_masks"):
            return None
        return actor.own_actions(space) or (None if has_floats(space) else action_index(space))


class _Pricing:
    """``Costs`` for steps whose observations and actions are in the environment's own types.

    The spaces are only numbered if a cost is a table or a function, so any others are fine.

    Attributes:
        observed: The keys of ``info`` to read.
        timed: Whether the last of those is the step's duration.
    """

    def __init__(
        self, env: gym.Env, budgets: Sequence[Budget], actor: Actor, duration: str | None = None
    ) -> None:
        self.budgets = len(budgets)
        self.observed = [budget.cost for budget in budgets if isinstance(budget.cost, str)]
        self._costs: Costs | None = None
        if len(self.observed) < len(budgets):
            observation_space, action_space = spaces_of(env)
            if isinstance(action_space, Quantities):
                raise ValueError(COST_OF_AMOUNTS)
            self._actions = actor.own_actions(action_space) or action_index(action_space)
            observations = Index(observation_space, "observation")
            spaces = Spaces(observations, self._actions, labels_of(env))
            self._costs = Costs(budgets, spaces.axes, observations)
        self.timed = duration is not None
        self.observed += [Duration(duration)] if duration else []

    def of_step(self, step: Transition) -> list[float]:
        if self._costs is None:
            return step.costs[: self.budgets]
        columns = self._columns(step.action)
        return self._costs.of_step(lambda: step.observation[0], columns, step.costs)

    def of_steps(self, observations: Values, actions: Values, observed: Floats) -> Floats:
        if self._costs is None:
            return observed[:, : self.budgets]
        firsts, rows = distinct_rows(actions)
        columns = np.array(list(map(self._columns, Rows(select(actions, firsts)))))
        return self._costs.of_steps(observations, columns[rows], observed)

    def _columns(self, action: object) -> int | Ints:
        actions = self._actions
        return actions.columns(action) if isinstance(actions, Components) else actions.index(action)


def _allowed(action: Any, space: gym.Space, observation: Any, mask: Any) -> Any:
    """The action in the space's types. Refuses one that is not in it, or that breaks a limit."""
    if isinstance(space, Quantities):
        return within_limits([action], space, mask or [], batch_of([observation]))[0]
    return fitted(action, space)


def _default_runs(criterion: Criterion) -> int:
    return _AVERAGED_RUNS if criterion.average else _EPISODES


def _drift_weights(weights: Floats) -> Floats:
    """They give the mean of the second half of the steps that count, less that of the first."""
    counted = np.flatnonzero(weights)
    half = len(counted) // 2
    signs = np.zeros(len(weights))
    if half:
        signs[counted[:half]] = -1 / half
        signs[counted[-half:]] = 1 / half
    return signs


def _check_endings(played: Played, steps: int) -> None:
    remedy = "give max_steps, gamma or average=True"
    if played.unfinished == len(played.scores):
        raise ValueError(f"no episode ended within {steps:,} steps, so none has a return; {remedy}")
    if played.unfinished:
        warn(
            f"{played.unfinished:,} episode(s) were cut off at {steps:,} steps; {remedy}",
            stacklevel=5,
        )


def _check_drift(played: Played, steps: int) -> None:
    """A slow chain, such as a queue under heavy load, may not have forgotten its start."""
    low, high = interval(played.drift)
    noise = max(high - low, 1e-3 * abs(played.scores[:, 0].mean()))
    if abs(played.drift.mean()) > noise:
        warn(
            f"the reward a step still changes by {played.drift.mean():+.3g} over runs of {steps:,} "
            "steps, so the long-run average is likely outside the interval; raise max_steps",
            stacklevel=5,
        )
