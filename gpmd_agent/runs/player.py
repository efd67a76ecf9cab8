"""Plays runs of some actors on common random numbers, in an environment or a simulation."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any
from warnings import warn

import numpy as np

from gpmd_agent.actors.base import Actor
from gpmd_agent.runs.plan import RunPlan
from gpmd_agent.runs.pricing import Pricing
from gpmd_agent.runs.recording import Recording
from gpmd_agent.runs.step_counter import StepCounter
from gpmd_agent.runs.sums import Runs, Sums
from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.play.adapters import AnyEnv, is_vector
from gpmd_envs.play.collector import Collector, Monitor
from gpmd_envs.play.native import native_adapter
from gpmd_envs.play.randomness import Generators, Source, random_state_kept, reseed
from gpmd_envs.play.wrappers import TimeLimits
from gpmd_envs.simulation.batches import Simulation, StateBatch, derived_seed
from gpmd_envs.spaces.batches import each_array
from gpmd_envs.warnings import EnvironmentWarning

FAILS_PAST_LIMIT = (
    "the environment fails past its time limit ({!r}), so values and costs are measured within its "
    "episodes, which may not show the long run"
)
# An environment's steps are added to the sums in blocks of at most this many.
_BLOCK = 100
# A part of the player's seed, which keeps its random numbers independent of those of the
# environment and the actors.
_STREAM = 2


class Player:
    """Plays runs in which all actors get the same random numbers and the same averaging windows.

    Args:
        plan: The length of the runs, and how their rewards and costs are summed.
        pricing: Gives each step's costs and duration.
        counter: The learner's step counter, if the steps count towards the learner's limit. A run
            that the limit cuts short is dropped for all actors.
        on_steps: A callback that receives the (n, 1 + budgets) rewards and costs of the steps as
            they are played.
        recordings: For each actor, the recording that keeps the steps of its first runs. By default
            no step is kept.
    """

    def __init__(
        self,
        plan: RunPlan,
        pricing: Pricing,
        counter: StepCounter | None = None,
        on_steps: Callable[[Floats], None] | None = None,
        recordings: Sequence[Recording] = (),
    ) -> None:
        self.plan = plan
        self.pricing = pricing
        self._is_learning = counter is not None
        self._counter = counter or StepCounter()
        self._on_steps = on_steps
        self._recordings = dict(enumerate(recordings))

    def in_environment(
        self,
        env: AnyEnv,
        actors: Sequence[Actor],
        enough: Callable[[int, int], bool],
        seed: int,
        monitor: Monitor | None = None,
    ) -> list[Runs]:
        """Play through ``reset`` and ``step``, and return each actor's runs.

        The list is empty if no run was completed.

        The sub-environments begin together and each gives one run, since taking further runs from
        sub-environments that end early would favour short episodes. The actors take turns in a
        random order. So the gain over a baseline stays unbiased even if a seed does not fix the
        run, as when ``reset`` moves on through a sales history.

        Args:
            env: An environment or a vector environment.
            actors: The policies.
            enough: Returns whether to stop, given the first actor's numbers of runs and steps so
                far.
            seed: The seed from which each run's seed is derived.
            monitor: An optional monitor, which checks each step as it is played.
        """
        counter = self._counter
        collector = Collector(native_adapter(env), self.pricing.observed, monitor)
        collector.on_step = counter.on_step
        limits = TimeLimits(env)
        rng = np.random.default_rng([seed, _STREAM])
        finder = Generators()

        def generators() -> list[Source]:
            return [] if is_vector(env) else finder.of(env)  # type: ignore[arg-type]

        rounds: list[list[Runs]] = []
        runs = steps = 0
        lifted = limits.lifted() if self.plan.passes_time_limits else nullcontext()
        with random_state_kept(generators()), lifted:
            while counter.left >= 1 and not enough(runs, steps):
                counter.on_progress()
                own_seed = derived_seed(seed, runs)
                windows = self.plan.windows(getattr(env, "num_envs", 1), rng)
                sums = [Sums(self.plan, *windows) for _ in actors]
                for i in rng.permutation(len(actors)):
                    reseed(generators(), own_seed)
                    actors[i].seed(own_seed)
                    collector.reset(own_seed)
                    self._play(collector, limits, actors[i], sums[i], self._recordings.get(i), runs)
                if not any(each.steps_left().any() for each in sums):
                    rounds.append([each.finished() for each in sums])
                    runs += len(rounds[-1][0].lengths)
                    steps += int(rounds[-1][0].lengths.sum())
        return [Runs.joined(parts) for parts in zip(*rounds, strict=True)]

    def _play(
        self,
        collector: Collector,
        limits: TimeLimits,
        actor: Actor,
        sums: Sums,
        recording: Recording | None,
        first_run: int,
    ) -> None:
        """Play one run in each sub-environment, unless the step limit comes first."""
        counter, restarts = self._counter, self.plan.restarts
        ages = [0] * len(collector.observations)
        blocks: list[list[list[float]]] = [[] for _ in ages]
        due = sums.steps_left().clip(max=_BLOCK).tolist()

        def behaviour(seen: list[Any]) -> list[Any] | None:
            return actor.act(seen, ages) if counter.left > 0 and any(due) else None

        def add_block(i: int) -> None:
            self._add(sums, np.full(len(blocks[i]), i), np.array(blocks[i], float))
            blocks[i] = []

        autoreset = restarts or self._is_learning or is_vector(collector.envs.env)
        try:
            for step in collector.collect(behaviour, autoreset=autoreset):
                i = step.env
                counter.steps += 1
                ended = step.terminated or step.truncated
                ages[i] = 0 if ended else ages[i] + 1
                if not due[i]:
                    continue
                penalty = 0.0 if actor.penalties is None else actor.penalties[i]
                blocks[i].append(self.pricing.row(step, penalty))
                if recording:
                    info = collector.envs.infos[i]
                    observation = step.observation[0]
                    recording.add(first_run + i, observation, step.action, step.reward, info)
                stops = ended and not restarts
                if stops or len(blocks[i]) == due[i]:
                    add_block(i)
                    if stops:
                        sums.end_episodes(np.array([i]), step.terminated)
                    due[i] = min(int(sums.steps_left()[i]), _BLOCK)
        except Exception as error:  # The user's environment may fail in any way.
            if not self._is_learning or max(ages) < limits.steps(0):
                raise
            warn(
                FAILS_PAST_LIMIT.format(error), EnvironmentWarning, stacklevel=2
            )  # This is a warning and not an error, so that the training is not lost.
            limits.keep()
        for i, block in enumerate(blocks):
            if block:
                add_block(i)

    def in_simulation(
        self,
        simulations: Sequence[Simulation],
        actors: Sequence[Actor],
        count: int,
        seed: int,
        blocks: int = 1,
    ) -> list[Runs]:
        """Play ``count`` runs of each actor at once, and return each actor's runs.

        The list is empty if the step limit comes before the runs are complete.

        All actors should get the same random numbers, but the numbers that a run gets from a
        simulator depend on the run's position in the batch. So a run that has ended stays in the
        batch, where it is restarted and its further steps are ignored. During learning, those steps
        would count towards the step limit, so a run is removed once it has ended for every actor.

        Args:
            simulations: For each actor, a simulation whose action masks have the form that the
                actor takes.
            actors: The policies.
            count: The number of runs.
            seed: The seed from which all random numbers are derived.
            blocks: The number of copies of the ``count`` runs in each batch, one after another. All
                copies of a run are averaged over the same steps, and leave the batch together. This
                method treats all copies alike, so any difference between them must come from the
                simulation or the actor.
        """
        counter = self._counter
        windows = self.plan.windows(count, np.random.default_rng([seed, _STREAM]))
        windows = np.tile(windows[0], blocks), np.tile(windows[1], blocks)
        batches = [
            _Batch(simulation, actor, Sums(self.plan, *windows), self._recordings.get(i), seed)
            for i, (simulation, actor) in enumerate(zip(simulations, actors, strict=True))
        ]
        with random_state_kept():
            reseed([], seed)
            t = 0
            while playing := [batch for batch in batches if batch.going.any()]:
                if self._is_learning:
                    going = np.reshape(
                        [batch.going for batch in playing], (len(playing) * blocks, -1)
                    )
                    needed = np.tile(going.any(axis=0), blocks)
                    for batch in playing:
                        batch.keep(needed)
                steps = sum(len(batch.runs) for batch in playing)
                if steps > counter.left:
                    return []
                counter.steps += steps
                for batch in playing:
                    if batch.ended.any():
                        batch.restart(derived_seed(seed, t - 1, 2))
                    self._step(batch, derived_seed(seed, t, 1))
                t += 1
        return [batch.sums.finished() for batch in batches]

    def _step(self, batch: "_Batch", seed: int) -> None:
        states, going = batch.states, batch.going
        actions = batch.actor.act_on_batch(states, batch.ages)
        outcome = batch.simulation.step_values(states, each_array(np.copy, actions), seed)
        rows = self.pricing.rows(
            states.values, actions, outcome.rewards, outcome.costs, batch.actor.penalties
        )
        if batch.recording:
            runs, info = np.where(going, batch.runs, -1), batch.simulation.info
            batch.recording.add_batch(runs, states.values, actions, outcome.rewards, info)
        if going.all():
            self._add(batch.sums, batch.runs, rows)
        else:
            self._add(batch.sums, batch.runs[going], rows[going])
        batch.states = outcome.states
        batch.ages = batch.ages + 1
        batch.ended = outcome.terminated | outcome.truncated
        if not self.plan.restarts and batch.ended.any():
            stops = batch.ended & going
            batch.sums.end_episodes(batch.runs[stops], outcome.terminated[stops])
        batch.going = batch.sums.steps_left()[batch.runs] > 0

    def _add(self, sums: Sums, runs: Ints, rows: Floats) -> None:
        sums.add(runs, rows)
        if self._on_steps:
            self._on_steps(rows[:, :-2])


class _Batch:
    """One actor's runs in a simulation. Each array has a row for each run that is in the batch.

    Attributes:
        runs: The runs' numbers in ``sums``.
        ages: The steps since each episode began.
        going: Whether each run needs more steps.
        ended: Whether each run's last step ended an episode.
    """

    def __init__(
        self,
        simulation: Simulation,
        actor: Actor,
        sums: Sums,
        recording: Recording | None,
        seed: int,
    ) -> None:
        count = len(sums.steps_left())
        self.recording = recording
        self.simulation = simulation
        self.actor = actor
        self.sums = sums
        self.states = simulation.start(count, derived_seed(seed))
        self.runs = np.arange(count)
        self.ages = np.zeros(count, np.int64)
        self.going = np.ones(count, bool)
        self.ended = np.zeros(count, bool)
        actor.seed(seed)

    def keep(self, rows: Bools) -> None:
        if not rows.all():
            self.states = self.states[rows]
            self.runs, self.ages = self.runs[rows], self.ages[rows]
            self.going, self.ended = self.going[rows], self.ended[rows]

    def restart(self, seed: int) -> None:
        """Begin a new episode wherever one has ended."""
        count = len(self.runs)
        both = StateBatch.joined([self.states, self.simulation.start(count, seed)])
        self.states = both[np.arange(count) + count * self.ended]
        self.ages = self.ages * ~self.ended
