"""Walks under the policy, with some exploration, which find the states to roll out from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpmd_agent.evaluators.rollout.leash import EARLY_STEPS, Leash
from gpmd_agent.evaluators.rollout.stepping import Stepper
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.problems.features import Batch
from gpmd_envs.numerics.arrays import Array, Floats, Ints
from gpmd_envs.simulation.batches import StateBatch
from gpmd_envs.spaces.limit_tables import Sum

# While states are collected for rollouts, this share of the discrete actions is drawn from the most
# random policy that the rules allow. If an action has several parts, each part has this share. With
# less randomness, the policy for a large queueing network was unstable in long runs.
_EXPLORATION = 0.1
# States are collected in parallel trajectories, called chains, which restart at random. A new
# chain's mean wait for a restart is twice the discount's horizon. The wait then grows by this many
# steps for each step that the chain takes. A discounted return is mostly decided near the start, so
# most chains stay there. But a policy is deployed for longer than its horizon, so a few go far.
_AGEING = 0.5
# This takes the place of ``_AGEING`` if the objective is the long-run average. Most chains then run
# for about as long as training has, and a few have started recently. Long chains are needed because
# a busy queue takes tens of thousands of steps to reach its long-run lengths.
_LONG_RUN_AGEING = 3.0
# The mean number of extra restarts of a chain during its first ``Walk`` job. If episodes have a
# fixed length, the chains would otherwise stay at the same step of their episodes, and an iteration
# would train on only a part of the episode. With a mean of 2, all but e⁻² ≈ 14% of the chains
# restart at least once.
_STAGGERING = 2.0
# The first ``Walk`` job returns a sample of the network's inputs, ``Walked.surveyed``. The sample
# has at most _MOST_SURVEYED states, and at most _MOST_SURVEYED_ENTRIES numbers in all.
_MOST_SURVEYED = 4000
_MOST_SURVEYED_ENTRIES = 1e6

# A function that chooses the actions while states are collected for rollouts. It takes the policy
# and a batch of states, and returns the actions in the numeric form that a simulation's step takes.
Exploration = Callable[[OraclePolicy, Batch, np.random.Generator], Array]


def partly_random(policy: OraclePolicy, batch: Batch, rng: np.random.Generator) -> Array:
    """Draw discrete actions from the policy, mixed with the most random policy that is allowed."""
    p = policy.at(batch).policy
    p = p + _EXPLORATION * (batch.oracle.most_random() - p)
    return policy.problem.spaces.actions.drawn(p, rng.random)


class Walk(NamedTuple):
    """A job that advances parallel trajectories, called chains, and samples their states."""

    states: StateBatch | None  # The chains' current states, or None to start new episodes.
    ages: Ints  # The steps so far in each chain's episode.
    steps: int  # The steps to take in each chain.
    wanted: int  # The number of visited states to return.
    seed: int


class Walked(NamedTuple):
    states: StateBatch
    ages: Ints
    visited: StateBatch  # A uniform sample of the states in which the chains acted.
    rewards: Floats  # (steps, 1 + budgets) The reward, and then each budget's cost.
    early_rewards: Floats  # The rewards of the first ``EARLY_STEPS`` steps of episodes.
    terminations: int
    durations: Floats  # (steps,)
    # If the job started new trajectories, a uniform sample of the network's inputs in the visited
    # states. Otherwise it is empty.
    surveyed: Array
    # The effects of the step from each state in ``surveyed``: its reward, its costs, and the change
    # of each input. The list is empty if ``surveyed`` is empty.
    effects: list[Floats]
    # For ``Quantities`` actions, the sums of action components that a ``Limit`` has bounded so far,
    # from ``Actions.sums``. They are returned because the job may have run in another process.
    sums: list[Sum]


@dataclass(frozen=True)
class Walker(Stepper):
    """Does ``Walk`` jobs, which advance parallel trajectories, called chains.

    Attributes:
        exploring: Chooses the actions.
        time_limit: The steps after which a chain restarts.
        leash: Gives a further probability of a restart, for chains with poor rewards.
        progress: The share of the run's steps that has been taken.
    """

    exploring: Exploration
    time_limit: float
    leash: Leash
    progress: float

    def _do(self, job: Walk) -> Walked:
        simulation = self.simulation
        rng = np.random.default_rng(job.seed)
        ages = job.ages
        seeds = iter(rng.integers(1 << 30, size=3 * job.steps + 1).tolist())
        n = len(ages)
        is_new = job.states is None
        states = (
            simulation.start(n, next(seeds))
            if job.states is None
            else simulation.branch(job.states, next(seeds))
        )
        order = rng.permutation(job.steps * n).reshape(-1, n)
        most_surveyed = is_new * min(_MOST_SURVEYED, _MOST_SURVEYED_ENTRIES / self._problem.width)
        ageing = _LONG_RUN_AGEING if self._problem.clock.average else _AGEING
        first_wait = 2 * self._problem.horizon
        staggering = is_new * _STAGGERING / max(job.steps, EARLY_STEPS)
        leash = self.leash
        visited, rewards, early_rewards, durations, surveyed = [], [], [], [], []
        effects: list[Floats] = []
        terminations = 0
        for step, ranks in enumerate(order, start=1):
            kept = ranks < job.wanted
            if kept.any():
                visited.append(simulation.branch(states[kept]))
            batch = self._batch(states)
            sampled = ranks < most_surveyed
            surveyed.append(batch.inputs[sampled])
            outcome = self._step(states, self.exploring(self.policy, batch, rng), next(seeds))
            states = outcome.states
            if sampled.any():
                changes = 1.0 * self._batch(states[sampled]).inputs - surveyed[-1]
                effects.append(np.hstack([outcome.rewards[sampled], changes]))
            ages = ages + 1
            rewards.append(outcome.rewards)
            early_rewards.append(outcome.rewards[ages <= EARLY_STEPS, 0])
            durations.append(self._problem.clock.durations(outcome.costs))
            terminations += int(outcome.terminated.sum())
            if is_new and step == EARLY_STEPS:
                leash = leash.with_rewards(np.concatenate(early_rewards))
            rates = 1 / (first_wait + ageing * ages) + staggering
            rates += leash.restart_rates(outcome.rewards[:, 0], self.progress)
            over = outcome.terminated | outcome.truncated | (ages >= self.time_limit)
            over = over | (rng.random(n) < rates)
            if over.any():
                new = simulation.start(int(over.sum()), next(seeds))
                states = StateBatch.joined([states[~over], new])
                ages = np.append(ages[~over], np.zeros(len(new), ages.dtype))
        return Walked(
            states,
            ages,
            StateBatch.joined(visited),
            np.concatenate(rewards),
            np.concatenate(early_rewards),
            terminations,
            np.concatenate(durations),
            np.concatenate(surveyed),
            effects,
            simulation.actions.sums,
        )
