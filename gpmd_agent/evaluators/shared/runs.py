"""Plays whole runs of some policies, without exploration and on common random numbers.

The steps count towards the limit, and a run that the limit cuts short is dropped for all policies.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any
from warnings import warn

import numpy as np

from gpmd_agent.policies.amounts import AmountPolicy
from gpmd_agent.policies.policy import OraclePolicy, Policy
from gpmd_agent.problems.base import Problem
from gpmd_agent.problems.clock import Clock
from gpmd_agent.problems.costs import Costs
from gpmd_agent.problems.criterion import BURN_IN
from gpmd_agent.sampling.costs import CostRecord, Pieces, Runs
from gpmd_agent.sampling.resumable import Resumable
from gpmd_agent.sampling.step_counter import StepCounter
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints
from gpmd_envs.play.adapters import AnyEnv, EnvAdapter, Observation, is_vector
from gpmd_envs.play.collector import Collector
from gpmd_envs.play.components import Components
from gpmd_envs.play.randomness import Generators, random_state_kept, reseed
from gpmd_envs.play.wrappers import TimeLimits
from gpmd_envs.simulation.batches import (
    Outcome,
    Rows,
    Simulation,
    StateBatch,
    derived_seed,
    distinct,
    drawn,
)

_MOST_ENTRIES = 2e6  # Steps that a batch of runs has room for.
# The share of the remaining steps that a batch is expected to take at most, if its runs end early.
_ROOM = 0.6
# Such a batch has at most this many times the runs of the one before.
_GROWTH = 6
# A mean leaves out at least this many steps at the start of a run, or else its first half.
_SETTLING = 100


def priced_step(
    simulation: Simulation, costs: Costs | None, states: StateBatch, actions: Ints, seed: int
) -> Outcome:
    """Its rewards are (n, heads): the reward, and then each budget's cost."""
    outcome = simulation.step(states, actions, seed)
    rewards = outcome.rewards[:, None]
    if costs:
        rewards = np.hstack([rewards, costs.of_steps(states.values, actions, outcome.costs)])
    return outcome._replace(rewards=rewards)


class _Tape:
    """The steps of n runs of one policy."""

    def __init__(self, n: int, heads: int) -> None:
        self.rewards: list[Floats] = []
        self.penalties: list[Floats] = []
        self.durations: list[Floats] = []
        self.lengths = np.zeros(n, np.int64)
        self.terminated = np.zeros(n, bool)
        self.truncated = np.zeros(n, bool)
        self._heads = heads

    def going(self, longest: int) -> Bools:
        return ~(self.terminated | self.truncated) & (self.lengths < longest)

    def add(
        self,
        runs: Any,
        rewards: Any,
        penalties: Any,
        durations: Any,
        terminated: Any,
        truncated: Any,
    ) -> None:
        """One more step of a run, or of several that are equally long."""
        t = int(np.max(self.lengths[runs]))
        if t == len(self.rewards):
            self.rewards.append(np.zeros((len(self.lengths), self._heads)))
            self.penalties.append(np.zeros(len(self.lengths)))
            self.durations.append(np.zeros(len(self.lengths)))
        self.rewards[t][runs] = rewards
        self.penalties[t][runs] = penalties
        self.durations[t][runs] = durations
        self.lengths[runs] = t + 1
        self.terminated[runs] = terminated
        self.truncated[runs] = truncated

    def summed(self, record: CostRecord, time_limit: float) -> Runs:
        lengths = self.lengths
        # A run that ends by itself is one whole cycle of the long run, and needs no burn-in.
        settling = np.minimum(lengths // 2, _SETTLING) * (self.truncated | (time_limit < math.inf))
        burn_in = np.maximum(settling, BURN_IN * lengths).astype(int) * ~self.terminated
        truncated_at = np.where(self.truncated, lengths, float(time_limit))
        pieces = Pieces(
            np.array(self.rewards),
            np.array(self.penalties),
            lengths,
            np.asarray(self.terminated, bool),
            truncated_at,
            burn_in,
            np.array(self.durations),
        )
        return record.summed(pieces)

    def played(self) -> Floats:
        """(steps, heads)"""
        return np.array(self.rewards)[np.arange(len(self.rewards))[:, None] < self.lengths]


class RunPlayer(Resumable):
    """Plays in one problem.

    Args:
        problem: It has the budgets.
        record: Is told of every step, and sums the runs.
        counter: Counts the steps, and has their limit.
        seed: Of the random numbers, together with the count of steps.
    """

    saved = ("_run_length", "_last_batch")

    def __init__(
        self, problem: Problem, record: CostRecord, counter: StepCounter, seed: int
    ) -> None:
        self.problem = problem
        self.record = record
        self.counter = counter
        self.seed = seed
        self._costs = Costs(problem.objective.budgets, problem.axes, problem.spaces.observations)
        self._clock = Clock(problem.objective)
        self._run_length = math.inf  # The mean of the last batch's runs, if they ended early,
        self._last_batch = 1  # and their number.

    def in_simulation(
        self,
        simulation: Simulation,
        policies: Sequence[Policy],
        tau: float,
        longest: int,
        steps: float,
    ) -> list[Runs]:
        """Each policy's runs of at most ``longest`` steps, or none. They take about ``steps``."""
        counter = self.counter
        end = counter.steps + steps
        unused = 0.15 * steps * (end < counter.limit)  # Ever smaller batches are slow.
        batches: list[list[Runs]] = []
        with simulation.running():
            while counter.left >= 1 and (not batches or end - counter.steps > unused):
                counter.on_progress()
                n = self._batch_size(min(end - counter.steps, counter.left), longest, len(policies))
                tapes = self._batch(simulation, policies, tau, n, longest)
                if not self._add(batches, tapes, longest, self.problem.time_limit):
                    break
                lengths = np.max([tape.lengths for tape in tapes], axis=0)
                self._run_length = math.inf if lengths.min() == longest else float(lengths.mean())
                self._last_batch = n
        return [Runs.joined(parts) for parts in zip(*batches, strict=True)]

    def in_environment(
        self, env: AnyEnv, policies: Sequence[Policy], tau: float, longest: int
    ) -> list[Runs]:
        """The same until the limit. Sub-environments begin together, and each gives one run."""
        problem = self.problem
        counter = self.counter
        envs = EnvAdapter.of(env, problem.spaces.observations, problem.spaces.actions)
        collector = Collector(envs, problem.objective.observed_costs, problem.monitor)
        collector.on_step = counter.on_step
        limits = TimeLimits(env)
        generators = [] if is_vector(env) else Generators().of(env)  # type: ignore[arg-type]
        batches: list[list[Runs]] = []
        with random_state_kept(generators), limits.lifted():
            while counter.left >= 1:
                counter.on_progress()
                seed = derived_seed(self.seed, counter.steps, 1 << 29)
                tapes = []
                for policy in policies:
                    reseed(generators, seed)
                    tapes.append(_Tape(len(collector.reset(seed)), 1 + len(self._costs)))
                    self._run(collector, limits, policy, tau, tapes[-1], longest, seed)
                self._add(batches, tapes, longest, limits.steps(0))
        return [Runs.joined(parts) for parts in zip(*batches, strict=True)]

    def _add(
        self, batches: list[list[Runs]], tapes: list[_Tape], longest: int, time_limit: float
    ) -> bool:
        """Returns whether all the runs were whole."""
        for tape in tapes:
            if tape.rewards:
                self.record.add_steps(tape.played())
        whole = not any(tape.going(longest).any() for tape in tapes)
        if whole:
            batches.append([tape.summed(self.record, time_limit) for tape in tapes])
        return whole

    def _batch_size(self, steps: float, longest: int, policies: int) -> int:
        """A batch that the limit cuts short is lost, so few runs may count on ending early."""
        length = min(self._run_length, longest)
        room = min(steps, _ROOM * self.counter.left)
        likely = min(room / (policies * length), _GROWTH * self._last_batch)
        most = 1 + _MOST_ENTRIES / min(longest, 20 * length)
        return int(np.clip(max(steps / (policies * longest), likely), 1, most))

    def _batch(
        self, simulation: Simulation, policies: Sequence[Policy], tau: float, n: int, longest: int
    ) -> list[_Tape]:
        """Another policy's run stands in for one that has ended, to keep the draws in line."""
        counter = self.counter
        rng = np.random.default_rng(derived_seed(self.seed, counter.steps, 1 << 29))
        tapes = [_Tape(n, 1 + len(self._costs)) for _ in policies]
        states = [simulation.start(n, int(rng.integers(1 << 30)))] * len(policies)
        runs = np.arange(n)
        going = np.ones((len(policies), n), bool)
        while 0 < going.size <= counter.left:
            seed = int(rng.integers(1 << 30))
            uniforms = rng.random(len(runs))
            counter.steps += going.size
            chosen = [
                _choices(policy, own[on], uniforms[on], tau) if on.any() else None
                for policy, own, on in zip(policies, states, going, strict=True)
            ]
            like = next(choice[0] for choice in chosen if choice)
            actions = np.zeros((*going.shape, *like.shape[1:]), like.dtype)
            for i, choice in enumerate(chosen):
                actions[i, going[i]] = choice[0] if choice else 0
            stand_ins = going.argmax(axis=0)
            pool = StateBatch.joined(states)
            for i, (tape, choice) in enumerate(zip(tapes, chosen, strict=True)):
                places = np.where(going[i], i, stand_ins) * len(runs) + np.arange(len(runs))
                sent = pool[places] if len(policies) > 1 else pool
                taken = actions.reshape(-1, *like.shape[1:])[places]
                outcome = priced_step(simulation, self._costs, sent, taken, seed)
                states[i] = outcome.states
                if choice:
                    on = going[i]
                    endings = outcome.terminated[on], outcome.truncated[on]
                    durations = self._clock.durations(outcome.costs[on])
                    tape.add(runs[on], outcome.rewards[on], choice[1], durations, *endings)
            going = np.array([tape.going(longest)[runs] for tape in tapes])
            kept = going.any(axis=0)
            if not kept.all():
                states = [each[kept] for each in states]
                runs = runs[kept]
                going = going[:, kept]
        return tapes

    def _run(
        self,
        collector: Collector,
        limits: TimeLimits,
        policy: Policy,
        tau: float,
        tape: _Tape,
        longest: int,
        seed: int,
    ) -> None:
        counter = self.counter
        spaces = self.problem.spaces
        # The environment has ``seed`` itself. Its draws must not be those that choose the actions.
        rng = np.random.default_rng([seed, 1 << 29])
        penalties = np.zeros(len(tape.lengths))
        going = tape.going(longest)

        def behaviour(observations: list[Observation]) -> list[Any] | None:
            if counter.left <= 0 or not going.any():
                return None
            p, penalties[:] = _distribution(policy, observations, tau)
            if isinstance(policy, AmountPolicy):
                return list(p)
            if isinstance(spaces.actions, Components):
                uniforms = rng.random(len(p) * len(spaces.actions.sizes))
                return list(spaces.actions.drawn(p, uniforms))
            return drawn(p, np.arange(len(p)), rng.random(len(p))).tolist()

        try:
            for step in collector.collect(behaviour):
                counter.steps += 1
                if going[step.env]:
                    observation = partial(spaces.observations.value_of, step.observation[0])
                    costs = self._costs.of_step(observation, step.action, step.costs)
                    endings = step.terminated, step.truncated
                    duration = self._clock.durations(step.costs)
                    tape.add(
                        step.env, [step.reward, *costs], penalties[step.env], duration, *endings
                    )
                    going = tape.going(longest)
        except Exception as error:  # The user's environment may fail in any way.
            if tape.lengths.max() < limits.steps(0):
                raise
            warn(FAILS_PAST_LIMIT.format(error), stacklevel=2)
            limits.keep()


FAILS_PAST_LIMIT = (
    "the environment fails past its time limit ({!r}), so values and costs are measured within its "
    "episodes, which may not show the long run"
)


def _choices(
    policy: Policy, states: StateBatch, uniforms: Floats, tau: float
) -> tuple[Array, Floats]:
    """An action in each state, and τh there."""
    if isinstance(policy, AmountPolicy):
        choice = policy.at(policy.problem.batch_of_values(states.values, states.masks))
        return choice.policy, choice.penalty
    some, rows = distinct(states)
    if isinstance(policy, OraclePolicy):
        choice = policy.at(policy.problem.batch_of_values(some.values, some.masks))
        return drawn(choice.policy, rows, uniforms), tau * choice.penalty[rows]
    keys = map(policy.problem.spaces.observations.key, Rows(some.values))
    masks = [None] * len(some) if some.masks is None else [row.tobytes() for row in some.masks]
    p, penalties = _distribution(policy, list(zip(keys, masks, strict=True)), tau)
    return drawn(p, rows, uniforms), penalties[rows]


def _distribution(
    policy: Policy, observations: list[Observation], tau: float
) -> tuple[Floats, Floats]:
    """The (n, A) probabilities, and τh. A table does not know that in new states, and gives 0."""
    if isinstance(policy, OraclePolicy):
        choice = policy.at(policy.problem.batch(observations))
        return choice.policy, tau * choice.penalty
    return np.ascontiguousarray(policy.distribution(observations).p), np.zeros(len(observations))
