"""Monte-Carlo evaluation of policies, by seeded runs in an environment or a ``Simulator``."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from warnings import warn

import numpy as np

from gpmd_agent.actors.base import NO_RAW_OBSERVATIONS, Actor, Stage
from gpmd_agent.certificates.intervals import Interval, interval
from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.problems.spaces import Spaces, axes_of_env
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.runs.judging import judged
from gpmd_agent.runs.plan import RunPlan, run_length
from gpmd_agent.runs.player import Player
from gpmd_agent.runs.pricing import Pricing
from gpmd_agent.runs.recording import Recording, columns_of
from gpmd_agent.runs.sums import Runs
from gpmd_agent.scoring.sources import Source
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.play.adapters import is_vector, spaces_of
from gpmd_envs.play.copies import silenced
from gpmd_envs.play.reordering import labels_of
from gpmd_envs.play.windows import is_window
from gpmd_envs.play.wrappers import TimeLimits, frozen, must_normalize, observation_normalizers
from gpmd_envs.simulation.simulator import FunctionSimulation, is_simulator
from gpmd_envs.spaces.actions.kinds import learned_actions
from gpmd_envs.spaces.index import Index
from gpmd_envs.warnings import EstimateWarning

# The default number of runs from which an expected return is estimated.
_EPISODES = 1000
# The default number of runs for the long-run average. It is smaller, because these runs are far
# longer.
_AVERAGED_RUNS = 200
# By default, no further run is started once the policy has taken this many steps. This limit does
# not apply to a ``Simulator``, which plays its runs in batches.
_ENOUGH_STEPS = 300_000
# At least this many runs are played by default, even if they exceed ``_ENOUGH_STEPS``.
_FEWEST_RUNS = 30


@dataclass(frozen=True)
class PlayedSource(Source):
    """An environment, a vector of them, or a ``Simulator``, in which policies are played.

    Attributes:
        env: The environment.
        episodes: How many runs to play, or None for the default.
        seed: The seed for the runs' random numbers.
        averaged_steps: The length of a run for the long-run average, or None for the default.
        checked: Whether to warn of runs that did not end, or whose average reward had not
            converged.
        record: The number of each policy's runs whose steps are kept.
    """

    env: Any
    episodes: int | None
    seed: int
    averaged_steps: int | None = None
    checked: bool = True
    record: int = 0
    plays_runs = True

    @cached_property
    def axes(self) -> Axes | None:  # type: ignore[override]
        return axes_of_env(self.env)

    @property
    def stage(self) -> Stage:
        env = self.env
        return Stage(self.axes, *spaces_of(env), observation_normalizers(env), must_normalize(env))

    def plan(self, criterion: Criterion, budgets: int = 0) -> RunPlan:
        """Return the length and the other settings of runs that measure ``criterion``.

        ``budgets`` is the number of costs that the runs measure besides the reward. The reward and
        each cost are all summed over time as ``criterion`` says.
        """
        limit = TimeLimits(self.env).steps(0)
        if criterion.average:
            criterion = replace(criterion, max_steps=criterion.max_steps or self.averaged_steps)
        length = run_length([criterion], limit)
        return RunPlan([criterion] * (1 + budgets), length, limit, restarts=criterion.average)

    def score(
        self, actors: Sequence[Actor], criterion: Criterion, budgets: Sequence[Budget]
    ) -> Evaluation:
        plan = self.plan(criterion, len(budgets))
        duration = None if criterion.by_episode else criterion.duration
        pricing = self.pricing(actors[0], duration, budgets)
        recorded = min(self.record, self._wanted(plan, self.episodes))
        names = ["policy", "baseline"][: len(actors) * bool(recorded)]
        recordings = {name: Recording(recorded) for name in names}
        player = Player(plan, pricing, recordings=list(recordings.values()))
        runs = self._play(player, actors, self.episodes)
        evaluation = judged(runs[0], plan, runs[1] if runs[1:] else None)
        if recordings:
            evaluation = replace(evaluation, steps=columns_of(recordings))
        return checked(evaluation, runs, plan) if self.checked else evaluation

    def pricing(self, actor: Actor, duration: str | None, budgets: Sequence[Budget]) -> Pricing:
        """Return the object that computes each step's costs and duration.

        ``actor.enter(self.stage)`` must have been called first, because a cost table is indexed by
        the actor's actions.
        """
        return Pricing(budgets, duration, self._spaces(actor, budgets))

    def in_environment(
        self, player: Player, actors: Sequence[Actor], enough: Callable[[int, int], bool], seed: int
    ) -> list[Runs]:
        """Call ``player.in_environment``, with the environment's wrappers set up for scoring."""
        with self._past_time_limits(player.plan), frozen(self.env):
            return player.in_environment(self.env, actors, enough, seed)

    def never_ends(self, actor: Actor, steps: int) -> bool:
        """Whether there is no time limit, and two episodes both go on for ``steps`` steps."""
        if TimeLimits(self.env).steps(0) < math.inf:
            return False
        actor.enter(self.stage)
        (runs,) = self._play(Player(RunPlan([Criterion()], steps), Pricing(())), [actor], 2)
        return bool(np.isinf(runs.extrapolated).all())

    def _wanted(self, plan: RunPlan, count: int | None) -> int:
        return count or (_AVERAGED_RUNS if plan.restarts else _EPISODES)

    def _play(self, player: Player, actors: Sequence[Actor], count: int | None) -> list[Runs]:
        wanted = self._wanted(player.plan, count)
        fewest = max(_FEWEST_RUNS, self.record)
        if is_simulator(self.env):
            observed = player.pricing.observed
            simulations = [FunctionSimulation(self.env, x.actions, observed) for x in actors]
            return player.in_simulation(simulations, actors, wanted, self.seed)

        def enough(runs: int, steps: int) -> bool:
            return runs >= wanted or (not count and runs >= fewest and steps >= _ENOUGH_STEPS)

        runs = self.in_environment(player, actors, enough, self.seed)
        return [each.first(wanted) for each in runs]

    def _past_time_limits(self, plan: RunPlan) -> AbstractContextManager[None]:
        """Return a context that turns off recording wrappers, if the runs go past time limits.

        Such runs are not episodes of the environment, so they must stay out of its episode
        statistics.
        """
        if not plan.passes_time_limits:
            return nullcontext()
        if not is_vector(self.env):
            return silenced(self.env)
        if not hasattr(self.env.unwrapped, "envs"):
            raise ValueError(
                f"the {plan.criteria[0]} needs runs that go on past time limits, which cannot be "
                f"lifted in a {type(self.env.unwrapped).__name__}; give one environment, a "
                "DummyVecEnv or a SyncVectorEnv"
            )
        return nullcontext()

    def _spaces(self, actor: Actor, budgets: Sequence[Budget]) -> Spaces | None:
        """Return the spaces that give a cost table's indices, or None if all costs are in ``info``.

        If the policy discretizes continuous actions, the table's columns follow the policy's grid.
        """
        if all(isinstance(budget.cost, str) for budget in budgets):
            return None
        if must_normalize(self.env) and any(callable(budget.cost) for budget in budgets):
            raise ValueError(f"a cost function's observations must be raw, {NO_RAW_OBSERVATIONS}")
        observation_space, action_space = spaces_of(self.env)
        actions = learned_actions(action_space, like=actor.actions.space)
        labels = None if is_window(observation_space) else labels_of(self.env)
        return Spaces(Index(observation_space, "observation"), actions, labels)


def checked(evaluation: Evaluation, runs: Sequence[Runs], plan: RunPlan) -> Evaluation:
    """Warn of runs that did not end, and of a long-run average that had not converged.

    If the average had not converged, its confidence interval is also made unbounded on one side.
    """
    for each in runs:
        _check_endings(each, plan.length)
    if plan.criteria[0].average:
        return _allowing_for_drift(evaluation, runs, plan.length)
    return evaluation


def _check_endings(runs: Runs, steps: int) -> None:
    remedy = "give max_steps, gamma or average=True"
    unfinished = int(np.isinf(runs.extrapolated).sum())
    if unfinished == len(runs.lengths):
        raise ValueError(f"no episode ended within {steps:,} steps, so none has a return; {remedy}")
    if unfinished:
        warn(
            f"{unfinished:,} episode(s) were cut off at {steps:,} steps, so the mean return is "
            f"unknown and its interval is infinite; {remedy}",
            EstimateWarning,
            stacklevel=6,
        )


def _allowing_for_drift(evaluation: Evaluation, runs: Sequence[Runs], steps: int) -> Evaluation:
    """Make each interval infinite on the side towards which the average reward is drifting.

    A slowly mixing chain, such as a queue under heavy load, may still depend on its initial state.
    The runs then cannot show how much further its average will move.
    """
    drift, *others = map(_drift, runs)
    if not (drift or any(others)):
        return evaluation
    whose = "policy" if drift else "baseline"
    warn(
        f"the {whose}'s reward a step still changes by {drift or others[0]:+.3g} over runs of "
        f"{steps:,} steps, so its long-run average has not converged, and the confidence interval "
        "is unbounded on that side; raise max_steps",
        EstimateWarning,
        stacklevel=6,
    )
    gain_interval = evaluation.gain_interval
    if gain_interval is not None and runs[0] is not runs[1]:
        gain_interval = _opened(_opened(gain_interval, drift), -others[0])
    return replace(
        evaluation, interval=_opened(evaluation.interval, drift), gain_interval=gain_interval
    )


def _drift(runs: Runs) -> float:
    return significant_drift(runs.drift, runs.totals[:, 0].sum() / runs.weights[:, 0].sum())


def significant_drift(drifts: Floats, reward: float) -> float:
    """Return the mean of ``drifts``, or 0 if it is within noise or tiny compared with ``reward``.

    ``drifts`` holds how much the reward per step rose during each run.
    """
    low, high = interval(drifts)
    noise = max(high - low, 1e-3 * abs(reward))
    drift = float(drifts.mean())
    return drift if abs(drift) > noise else 0.0


def _opened(ends: Interval, direction: float) -> Interval:
    return -math.inf if direction < 0 else ends[0], math.inf if direction > 0 else ends[1]
