"""Walks and rollouts in a simulator, or in copies of an environment.

A *walk* advances many parallel episodes, called *chains*, under the policy with exploration. The
states that it visits are the start states of the rollouts.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpmd_agent.evaluators.rollout.branching import Branched, Brancher, Branches, joined
from gpmd_agent.evaluators.rollout.copy_check import check_copies
from gpmd_agent.evaluators.rollout.leash import Leash
from gpmd_agent.evaluators.rollout.settings import RolloutSettings
from gpmd_agent.evaluators.rollout.walking import Exploration, Walk, Walked, Walker, partly_random
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.problems.features import FeatureProblem
from gpmd_agent.problems.monitor import monitored
from gpmd_agent.runs.step_counter import StepCounter
from gpmd_agent.runs.sums import Runs
from gpmd_agent.sampling.base import Sampler
from gpmd_agent.sampling.costs import CostRecord
from gpmd_agent.sampling.measuring import Measurer
from gpmd_agent.sampling.workers import Workers
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints, State, cumulated
from gpmd_envs.play.adapters import AnyEnv
from gpmd_envs.play.windows import is_window
from gpmd_envs.play.wrappers import time_limit
from gpmd_envs.simulation.batches import Simulation, StateBatch, derived_seed, distinct
from gpmd_envs.simulation.environments import CopySimulation, RestartSimulation
from gpmd_envs.simulation.memory import hides_state
from gpmd_envs.simulation.simulator import FunctionSimulation, is_simulator

# The default step limit of ``learn`` in a ``Simulator``.
_BATCHED_TIMESTEPS = 10_000_000
# The default step limit in an environment that is stepped one state at a time.
_TIMESTEPS = 200_000
# A walk advances the parallel episodes that supply the rollouts' start states. In an environment
# that is not a ``Simulator``, a walk is split into this many jobs for the worker processes. The
# number does not depend on the number of workers, so the results do not either. In a ``Simulator``,
# a walk takes a small share of the steps, and is quickest as one job.
_WALKS = 2
# The fewest jobs for an iteration's rollouts.
_FEWEST_JOBS = 4
# Long rollouts in a ``Simulator`` are split into fewer jobs, so that the jobs times the rollout
# length is about this number. Each call of the simulator's functions has an overhead, which small
# batches would multiply.
_CALLS = 24
# A job in a ``Simulator`` has at least about this many start states, because each call of the
# simulator's functions has an overhead.
_FEWEST_ROOTS = 400
# A walk keeps a pool of visited states, from which it samples the rollouts' start states. This
# limits the pool's size, in states times network inputs.
_MOST_FOUND = 2_000_000
# The number of start states of a ``Simulator`` over which the value in the training history is
# averaged.
_BATCHED_STARTS = 2000
# The number of start states over which the value in the training history is averaged in an ordinary
# environment, where each start state needs a reset.
_STARTS = 16
# The number of times in a training run that the policy's costs are measured without exploration.
# The measurements are used to adjust the Lagrange multipliers.
_MEASUREMENTS = 50
# The share of the steps that goes into measuring the policy's costs.
_MEASURING = 0.05


class SimulationSampler(Sampler):
    """Finds states by running parallel episodes under the policy, and plays rollouts from them.

    The parallel episodes are called *chains*, and advancing them all by some steps is a *walk*.

    ``settings`` has the ``restart``, the ``jobs`` and the ``scheduler`` of ``Rollout``.

    Attributes:
        exploring: Chooses the actions of the walks, by adding randomness to the policy's actions.
        stops_when_met: Whether the rollouts from one start state stop once they are all in the same
            state. See ``Brancher``.
        progress: The share of the run's steps that has been taken, which the estimator sets.
        surveyed: A sample of the network's inputs in the last walk, if that walk started new
            chains.
        effects: The reward, the costs and the change of each input in the step from each state of
            ``surveyed``.
        ending_rate: The share of the last walk's steps that terminated.
        hides_state: Whether a rollout's start state holds more than the policy observes.
        repeat_rate: The share of the last walk's visits that repeated an earlier state of that
            walk.
        weights: The importance weights of the states that the last walk returned. With these
            weights, a mean over the returned states estimates the mean over all of the walk's
            visits.
    """

    problem: FeatureProblem
    simulation: Simulation
    costs: CostRecord
    saved = ("_next_measurement",)
    takes_steps = True
    ending_rate = 0.0
    repeat_rate = 0.0
    hides_state = False
    stops_when_met = True

    def __init__(
        self, settings: RolloutSettings, problem: FeatureProblem, counter: StepCounter, seed: int
    ) -> None:
        super().__init__(problem, counter, seed)
        self.settings = settings
        self.workers = Workers(settings.jobs, settings.scheduler)
        # The environment steps that ``check_copies`` has taken, and that have not yet been added to
        # the step counter. They are added once the step limit has room for them.
        self.uncounted = 0
        self.costs = CostRecord(problem.objective)
        self._next_measurement = 0.0
        self._runs = Measurer(problem, self.costs, counter, seed)
        self._states: StateBatch | None = None  # The chains' current states.
        self._ages = np.zeros(0, np.int64)
        self.weights = np.zeros(0)
        self.exploring: Exploration = partly_random
        self.progress = 0.0
        self.surveyed: Array = np.zeros((0, 0))
        self.effects: list[Floats] = []
        self._leash = Leash()

    def set_env(self, env: Any, replaced: bool = False) -> None:
        spaces = self.problem.spaces
        restart = self.settings.restart
        indexes = spaces.observations, spaces.actions
        costs = self.problem.objective.observed_costs
        if restart:
            self.simulation = RestartSimulation(env, *indexes, restart, costs)
        elif is_simulator(env):
            self.simulation = FunctionSimulation(env, spaces.actions, costs)
        else:
            self.uncounted += check_copies(env, self.problem)
            self.simulation = CopySimulation(env, *indexes, costs)
        self.time_limit = time_limit(env, math.inf)
        self.hides_state = hides_state(env) or is_window(spaces.observations.space)
        if replaced or isinstance(self.simulation, CopySimulation):
            self._states = None

    @contextmanager
    def running(self, env: AnyEnv) -> Iterator[None]:
        counted = int(min(self.uncounted, self.counter.left))
        self.counter.steps = self.counter.steps + counted
        self.uncounted = self.uncounted - counted
        with self.workers:
            yield

    @property
    def default_timesteps(self) -> int:
        batched = isinstance(self.simulation, FunctionSimulation)
        return _BATCHED_TIMESTEPS if batched else _TIMESTEPS

    @property
    def chains(self) -> int:
        """The number of parallel episodes that are under way."""
        return 0 if self._states is None else len(self._states)

    def restart_on_short_leash(self) -> None:
        """Drop the parallel episodes, and make later ones restart often early in training."""
        self._states = None
        self._leash = Leash(least_reward=math.inf)

    def generator(self) -> np.random.Generator:
        """Return a generator whose seed depends on the run's seed and the current step count."""
        return np.random.default_rng([self.seed, self.counter.steps, 1])

    def starts(self, most: int = _BATCHED_STARTS) -> StateBatch:
        """Up to ``most`` start states of episodes. Drawing them takes no steps."""
        n = most if isinstance(self.simulation, FunctionSimulation) else min(most, _STARTS)
        with self.simulation.running():
            return self.simulation.start(n, derived_seed(self.seed, self.counter.steps, 1 << 30))

    def walk(
        self, policy: OraclePolicy, chains: int, steps: int, wanted: int
    ) -> tuple[StateBatch, Floats]:
        """Take ``steps`` steps in each chain. Returns ``wanted`` visited states and all rewards."""
        states = self._states
        ages = np.zeros(chains, np.int64)
        if states is not None:  # If more chains are needed, existing chains are duplicated.
            kept = np.resize(np.arange(len(states)), chains)
            states = states[kept]
            ages = self._ages[kept]
        # Copies of an environment are expensive, and copies with the same observation may differ in
        # their hidden state. So only ``wanted`` copies are made.
        found = wanted
        if not isinstance(self.simulation, CopySimulation):
            found = max(wanted, min(chains * steps, _MOST_FOUND // self.problem.width))
        walks = 1 if isinstance(self.simulation, FunctionSimulation) else _WALKS
        groups = np.array_split(np.arange(chains), min(walks, chains, wanted))
        jobs = [
            Walk(
                None if states is None else states[rows],
                ages[rows],
                steps,
                (found + i) // len(groups) if found < chains * steps else len(rows) * steps,
                derived_seed(self.seed, self.counter.steps, i),
            )
            for i, rows in enumerate(groups)
        ]
        restarts = self.time_limit, self._leash, self.progress
        walker = Walker(self._monitored, policy, self.exploring, *restarts)
        done: list[Walked] = self.workers.map(walker.do, jobs)
        self.counter.steps += chains * steps
        self._states = StateBatch.joined([each.states for each in done])
        self._ages = np.concatenate([each.ages for each in done])
        early_rewards = np.concatenate([each.early_rewards for each in done])
        self.surveyed = np.concatenate([each.surveyed for each in done])
        self.effects = [x for each in done for x in each.effects]
        self._leash = self._leash.with_rewards(early_rewards)
        self.ending_rate = sum(each.terminations for each in done) / (chains * steps)
        visited = StateBatch.joined([each.visited for each in done])
        different, rows = distinct(visited)
        self.repeat_rate = 0.0 if self.hides_state else 1 - len(different) / len(visited)
        self.weights = np.ones(len(visited))
        if found > wanted:
            rng = np.random.default_rng([self.seed, self.counter.steps])
            chosen = _favouring_rare(rows, wanted, rng)
            visited = visited[chosen]
            self.weights = np.sqrt(np.bincount(rows)[rows[chosen]])
        self.problem.note(visited.values, visited.masks)
        self.problem.note_sums(columns for each in done for columns in each.sums)
        rewards = np.concatenate([each.rewards for each in done])
        self.costs.add_steps(rewards)
        clock = self.problem.clock
        durations = np.concatenate([each.durations for each in done])
        clock.add(rewards[:, 0], durations)
        return visited, clock.learned(rewards, durations)

    def measure_costs(self, policy: OraclePolicy, total: float) -> list[Runs]:
        """Play runs without exploration to measure the policy's costs, if a measurement is due.

        The episodes that supply the rollouts' start states cannot measure those costs, because they
        restart at random and explore. The measurements are spread over ``total`` steps.
        """
        before = self.counter.steps
        if not self.costs.criteria or before < self._next_measurement:
            return []
        runs = self.play_runs(policy, 0.0, _MEASURING * total / _MEASUREMENTS)
        self._next_measurement = before + (self.counter.steps - before) / _MEASURING
        return [runs] if runs else []

    def play_runs(self, policy: OraclePolicy, tau: float, steps: float) -> Runs | None:
        plan = self._runs.plan(self.simulation, steps, only_costs=True)
        runs = self._runs.play(self.simulation, [policy], tau, plan, steps)
        return runs[0] if runs else None

    def roll_out(
        self,
        policy: OraclePolicy,
        tau: float,
        states: StateBatch,
        actions: Array,
        tried: Bools,
        rollouts: int,
        lengths: Sequence[int],
    ) -> list[Branched]:
        """Play ``rollouts`` rollouts for each first action that the (n, A) mask ``tried`` flags.

        The rollouts start in the n ``states``. The result has one entry for each of ``lengths``,
        which describes the same rollouts after that many steps.
        """
        total = int(tried.sum()) * rollouts
        roots = len(states) * rollouts
        fewest = _FEWEST_JOBS
        if isinstance(self.simulation, FunctionSimulation):
            fewest = min(fewest, math.ceil(_CALLS / lengths[-1]), max(roots // _FEWEST_ROOTS, 1))
        count = fewest * math.ceil(total / self.simulation.most_rollouts / fewest)
        jobs = [
            Branches(
                states[rows],
                actions[rows],
                tried[rows],
                rollouts,
                lengths,
                derived_seed(self.seed, self.counter.steps, i),
            )
            for i, rows in enumerate(
                np.array_split(np.arange(len(states)), min(count, len(states)))
            )
        ]
        brancher = Brancher(self._monitored, policy, tau, self.stops_when_met)
        by_length = zip(*self.workers.map(brancher.do, jobs), strict=True)
        done = [joined(list(parts)) for parts in by_length]
        self.counter.steps += done[-1].steps
        self.costs.rolled_out = self.costs.rolled_out + done[-1].sums
        return done

    def state(self) -> State:
        """Return the state to save.

        If the parallel episodes run in copies of a Gymnasium environment, they are left out,
        because the copies cannot be saved. Those episodes start anew after loading.
        """
        states = self._states
        copies = states is not None and getattr(states.envs, "dtype", None) == np.object_
        plain = None if states is None or copies else vars(states)
        parts = {"costs": self.costs.state(), **self._runs.state()}
        chains = {"states": plain, "ages": self._ages, "leash": self._leash.least_reward}
        return super().state() | chains | parts

    def restore(self, state: State) -> None:
        self._states = state["states"] and StateBatch(**state["states"])
        self._ages = state["ages"]
        self._leash = Leash(state["leash"])
        self.costs.restore(state["costs"])
        self._runs.restore(state)
        super().restore(state)

    @property
    def _monitored(self) -> Simulation:
        return monitored(self.simulation, self.problem.monitor)


def _favouring_rare(rows: Ints, count: int, rng: np.random.Generator) -> Ints:
    """A systematic sample of indices into ``rows``, which favours rare states.

    ``rows`` gives equal states equal numbers. Each state's share is proportional to the square root
    of its frequency. If states were sampled by frequency, the few commonest would get most
    rollouts, and most of the policy's loss would come from the many other states.
    """
    order = rng.permutation(len(rows))
    sums = cumulated(1 / np.sqrt(np.bincount(rows)[rows[order]]))
    return order[sums.searchsorted((np.arange(count) + rng.random()) / max(count, 1), "right")]
