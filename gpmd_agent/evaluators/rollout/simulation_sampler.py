"""Rollouts of every action, from the states that the policy visits in a simulator."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpmd_agent.evaluators.rollout.branching import (
    Branched,
    Branches,
    Player,
    Walk,
    Walked,
    joined,
)
from gpmd_agent.evaluators.rollout.copy_check import check_copies
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.problems.features import FeatureProblem
from gpmd_agent.problems.monitor import monitored
from gpmd_agent.runs.step_counter import StepCounter
from gpmd_agent.runs.sums import Runs
from gpmd_agent.sampling.base import Sampler
from gpmd_agent.sampling.costs import CostRecord
from gpmd_agent.sampling.measuring import Measurer
from gpmd_agent.sampling.workers import Workers
from gpmd_envs.numerics.arrays import Bools, Floats, Ints, State, cumulated
from gpmd_envs.play.adapters import AnyEnv
from gpmd_envs.play.wrappers import time_limit
from gpmd_envs.simulation.batches import Simulation, StateBatch, derived_seed, distinct
from gpmd_envs.simulation.environments import CopySimulation, RestartSimulation
from gpmd_envs.simulation.memory import hides_state
from gpmd_envs.simulation.simulator import FunctionSimulation, is_simulator
from gpmd_envs.spaces.windows import is_window

# The steps of a bare ``learn`` in a ``Simulator``.
_BATCHED_TIMESTEPS = 10_000_000
# The same in an environment that is stepped one state at a time.
_TIMESTEPS = 200_000
# The jobs of a walk in an environment. They do not depend on the workers, so the results do not
# either. A ``Simulator``'s walk is a small share of the steps, and quickest as one batch.
_WALKS = 2
# The fewest jobs for an iteration's rollouts.
_FEWEST_JOBS = 4
# Long rollouts in a ``Simulator`` get fewer, for about this many steps in turn between them. Each
# call of its functions has an overhead, which small batches would multiply.
_CALLS = 24
# Chains begin anew at half the rate 1 − γ of the discounted distribution, and at most this often:
# policies are run for longer than they are discounted over.
_MOST_RESTARTS = 0.005
# The share of the chains that is moved to rare states after each walk.
# It guards long runs on queues. The short runs of ablations.py do better without it.
_SPLITTING = 0.04
# The first states of a ``Simulator`` over which the history's value is averaged.
_BATCHED_STARTS = 2000
# The same for an environment, where each takes a reset.
_STARTS = 16
# How often in a run the policy's own costs are measured, to steer the multipliers.
_MEASUREMENTS = 50
# The share of the steps that this takes.
_MEASURING = 0.05


class SimulationSampler(Sampler):
    """``settings`` has the ``restart``, the ``jobs`` and the ``scheduler`` of ``Rollout``.

    Attributes:
        ending_rate: The share of the last walk's steps that terminated.
        hides_state: Whether a rollout's start holds more than the policy sees of it.
        repeat_rate: The share of its visits that were to a state that it had met.
        weights: Of the states that it returned, to make their mean that over all its visits.
    """

    problem: FeatureProblem
    simulation: Simulation
    costs: CostRecord
    saved = ("_next_measurement",)
    takes_steps = True
    ending_rate = 0.0
    repeat_rate = 0.0
    hides_state = False

    def __init__(
        self, settings: Any, problem: FeatureProblem, counter: StepCounter, seed: int
    ) -> None:
        super().__init__(problem, counter, seed)
        self.settings = settings
        self.workers = Workers(settings.jobs, settings.scheduler)
        self.uncounted = 0  # The steps that checked the copies, until the limit has room for them.
        self.costs = CostRecord(problem.objective)
        self._next_measurement = 0.0
        self._runs = Measurer(problem, self.costs, counter, seed)
        self._states: StateBatch | None = None  # Where the chains are.
        self._ages = np.zeros(0, np.int64)
        self.weights = np.zeros(0)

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
        """How many are under way."""
        return 0 if self._states is None else len(self._states)

    def starts(self) -> StateBatch:
        """First states of episodes, for the history's value. They take no step."""
        n = _BATCHED_STARTS if isinstance(self.simulation, FunctionSimulation) else _STARTS
        with self.simulation.running():
            return self.simulation.start(n, derived_seed(self.seed, self.counter.steps, 1 << 30))

    def walk(
        self, policy: OraclePolicy, chains: int, steps: int, wanted: int
    ) -> tuple[StateBatch, Floats]:
        """Take ``steps`` steps in each chain. Returns some of their states, and all the rewards."""
        states = self._states
        ages = np.zeros(chains, np.int64)
        if states is not None:  # Where there are to be more, some go on apart.
            kept = np.resize(np.arange(len(states)), chains)
            states = states[kept]
            ages = self._ages[kept]
        # Copies are dear, and may differ in what they hide, so only as many are taken as wanted.
        found = wanted if isinstance(self.simulation, CopySimulation) else chains * steps
        walks = 1 if isinstance(self.simulation, FunctionSimulation) else _WALKS
        groups = np.array_split(np.arange(chains), min(walks, chains, wanted))
        jobs = [
            Walk(
                None if states is None else states[rows],
                ages[rows],
                steps,
                (found + i) // len(groups) if found == wanted else len(rows) * steps,
                derived_seed(self.seed, self.counter.steps, i),
            )
            for i, rows in enumerate(groups)
        ]
        done: list[Walked] = self.workers.map(self._player(policy, 0.0).do, jobs)
        self.counter.steps += chains * steps
        self._states = StateBatch.joined([each.states for each in done])
        self._ages = np.concatenate([each.ages for each in done])
        self.ending_rate = sum(each.terminations for each in done) / (chains * steps)
        visited = StateBatch.joined([each.visited for each in done])
        different, rows = distinct(visited)
        self.repeat_rate = 0.0 if self.hides_state else 1 - len(different) / len(visited)
        self.weights = np.ones(len(visited))
        if found > wanted:
            rng = np.random.default_rng([self.seed, self.counter.steps])
            self._split(visited[_favouring_rare(rows, int(_SPLITTING * chains), rng)], rng)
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
        """Walks explore, so now and then in ``total`` steps the policy plays runs of its own."""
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

    def likeliest(self, policy: OraclePolicy, states: StateBatch, count: int) -> Bools:
        """(n, A) The allowed actions; or of too many, the likeliest, and others by a lottery."""
        batch = self.problem.batch_of_values(states.values, states.masks)
        allowed = np.broadcast_to(batch.oracle.upper > 0, batch.oracle.shape)
        if count >= allowed.shape[1]:
            return allowed.copy()
        q = policy.q(batch.inputs)
        rng = np.random.default_rng([self.seed, self.counter.steps, count])
        lots = rng.exponential(size=(2, *allowed.shape))
        ranks = np.lexsort((lots[0], -q, -policy.at(batch, q).policy)).argsort()
        return allowed & (np.where(allowed, ranks * lots[1], np.inf).argsort().argsort() < count)

    def roll_out(
        self,
        policy: OraclePolicy,
        tau: float,
        states: StateBatch,
        tried: Bools,
        rollouts: int,
        lengths: Sequence[int],
    ) -> list[Branched]:
        """Rollouts after each of the (n, A) ``tried`` actions in ``states``, up to each length."""
        total = int(tried.sum()) * rollouts
        fewest = _FEWEST_JOBS
        if isinstance(self.simulation, FunctionSimulation):
            fewest = min(fewest, math.ceil(_CALLS / lengths[-1]))
        count = fewest * math.ceil(total / self.simulation.most_rollouts / fewest)
        jobs = [
            Branches(
                states[rows],
                tried[rows],
                rollouts,
                lengths,
                derived_seed(self.seed, self.counter.steps, i),
            )
            for i, rows in enumerate(
                np.array_split(np.arange(len(states)), min(count, len(states)))
            )
        ]
        by_length = zip(*self.workers.map(self._player(policy, tau).do, jobs), strict=True)
        done = [joined(list(parts)) for parts in by_length]
        self.counter.steps += done[-1].steps
        self.costs.rolled_out = self.costs.rolled_out + done[-1].sums
        return done

    def state(self) -> State:
        """Copies of an environment cannot be saved, so their chains start anew after loading."""
        states = self._states
        copies = states is not None and getattr(states.envs, "dtype", None) == np.object_
        plain = None if states is None or copies else vars(states)
        parts = {"costs": self.costs.state(), **self._runs.state()}
        return super().state() | {"states": plain, "ages": self._ages} | parts

    def restore(self, state: State) -> None:
        self._states = state["states"] and StateBatch(**state["states"])
        self._ages = state["ages"]
        self.costs.restore(state["costs"])
        self._runs.restore(state)
        super().restore(state)

    def _split(self, rare: StateBatch, rng: np.random.Generator) -> None:
        """Move some chains to ``rare`` states, as multilevel splitting does.

        Beyond the states that it has seen, a policy may lead ever further away. This pushes that
        frontier out to where the policy hardly ever gets.
        """
        assert self._states is not None
        chains = len(self._states)
        rows = np.arange(chains)
        rows[rng.choice(chains, len(rare), replace=False)] = chains + np.arange(len(rare))
        self._states = StateBatch.joined([self._states, rare])[rows]

    def _player(self, policy: OraclePolicy, tau: float) -> Player:
        rate = min(0.5 / self.problem.horizon, _MOST_RESTARTS)
        simulation = monitored(self.simulation, self.problem.monitor)
        return Player(simulation, policy, tau, self.time_limit, rate)


def _favouring_rare(rows: Ints, count: int, rng: np.random.Generator) -> Ints:
    """A systematic sample of ``rows``, with each state's share as the root of its frequency.

    Sampled by frequency, the few commonest states would get most rollouts, and the policy would
    lose most in the many others.
    """
    order = rng.permutation(len(rows))
    sums = cumulated(1 / np.sqrt(np.bincount(rows)[rows[order]]))
    return order[sums.searchsorted((np.arange(count) + rng.random()) / max(count, 1), "right")]
