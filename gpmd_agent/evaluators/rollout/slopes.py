"""Q's slope along each amount, from rollouts on common random numbers.

In each state one rollout takes the policy's own action, and each further one changes one amount a
little. The limits may make other amounts give way, so least squares finds the slopes from the
directions as they came out.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpmd_agent.evaluators.rollout.branching import Player
from gpmd_agent.evaluators.rollout.simulation_sampler import SimulationSampler
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.problems.features import Batch
from gpmd_envs.numerics.arrays import Array, Bools, Floats
from gpmd_envs.numerics.projection import HIGH, LOW
from gpmd_envs.simulation.batches import StateBatch, derived_seed
from gpmd_envs.spaces.limits import Limits

# Added to the least squares' diagonal, as a share of a squared step, for directions that coincide.
_RIDGE = 0.02


class Line(NamedTuple):
    """To do: one rollout from each state, after these (n, d) ``amounts``."""

    states: StateBatch
    amounts: Floats
    length: int
    seed: int  # The same for all lines from the same states.


class Rolled(NamedTuple):
    """Such rollouts. Those of several lines are stacked along a first axis."""

    rewards: Floats  # (n, heads) Of the first step: the reward, and then each cost.
    first: Floats  # (n, width) The inputs after it.
    first_discounts: Floats  # (n,) Their weight in the return, which is 0 after a termination.
    later: Floats  # (n, heads) The discounted return from there.
    last: Floats  # (n, width) The inputs where it stopped.
    discounts: Floats  # (n,) Their weight in ``later``.
    steps: int
    sums: Floats  # (heads,) Of the steps' rewards and costs.


@dataclass(frozen=True)
class AmountPlayer(Player):
    noise: Floats  # (d,) The standard deviation of a walk's amounts around the policy's.

    def _exploring(self, batch: Batch, rng: np.random.Generator) -> Array:
        oracle: Any = batch.oracle
        amounts = self.policy.at(batch).policy
        moved = oracle.limits.nearest(amounts + self.noise * rng.standard_normal(amounts.shape))
        return oracle.limits.whole(moved, rng)

    def _branch(self, job: Line) -> Rolled:  # type: ignore[override]
        """A rollout that has ended goes back to its root, to keep the others' draws in line."""
        simulation = self.simulation
        roots = simulation.branch(job.states, job.seed)
        outcome = self._step(simulation.branch(roots), job.amounts, derived_seed(job.seed, 0))
        rewards, discount = self._learned(outcome)
        batch = self._batch(outcome.states)
        first = batch.inputs
        first_discounts = discount * ~outcome.terminated
        last = first.copy()
        later = np.zeros(rewards.shape)
        discounts = np.where(outcome.terminated, 0.0, 1.0)
        going: Bools = ~(outcome.terminated | outcome.truncated)
        sums = outcome.rewards.sum(axis=0)
        steps = len(going)
        seeds = np.random.default_rng(job.seed).integers(1 << 30, size=job.length - 1)
        for seed in seeds.tolist():
            if not going.any():
                break
            states = outcome.states
            over = outcome.terminated | outcome.truncated
            if over.any():
                pool = StateBatch.joined([states, simulation.branch(roots[over])])
                states = pool[np.where(over, len(over) + over.cumsum() - 1, np.arange(len(over)))]
                batch = self._batch(states)
            outcome = self._step(states, self.policy.at(batch).policy, seed)
            batch = self._batch(outcome.states)
            earned, discount = self._learned(outcome)
            later += (going * discounts)[:, None] * earned
            discounts = np.where(going, discount * discounts * ~outcome.terminated, discounts)
            np.copyto(last, batch.inputs, where=going[:, None])
            going = going & ~(outcome.terminated | outcome.truncated)
            sums = sums + outcome.rewards.sum(axis=0)
            steps += len(going)
        return Rolled(rewards, first, first_discounts, later, last, discounts, steps, sums)


class SlopeSampler(SimulationSampler):
    noise = np.zeros(())  # That of the walks, as for ``AmountPlayer``.
    least_restarts = 0.0  # The least chance at each step that a walk begins a new episode.

    def roll_lines(
        self, policy: OraclePolicy, states: StateBatch, amounts: Floats, length: int
    ) -> Rolled:
        """``amounts`` are (lines, n, d). Each line is a job of its own."""
        seed = derived_seed(self.seed, self.counter.steps)
        jobs = [Line(states, each, length, seed) for each in amounts]
        *arrays, steps, sums = zip(
            *self.workers.map(self._player(policy, 0.0).do, jobs), strict=True
        )
        self.counter.steps += sum(steps)
        self.costs.rolled_out = self.costs.rolled_out + sum(sums)
        return Rolled._make([*map(np.array, arrays), sum(steps), sum(sums)])

    def _player(self, policy: OraclePolicy, tau: float) -> Player:
        player = super()._player(policy, tau)
        rate = max(player.restart_rate, self.least_restarts)
        return AmountPlayer(player.simulation, policy, tau, player.time_limit, rate, self.noise)


def varied(
    limits: Limits, wanted: Floats, spacing: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """(1 + count, n, d) The policy's amounts, and then ``count`` changes of one amount each.

    A whole amount is rounded at random, and then changed towards its other neighbour.

    Args:
        limits: Of each state.
        wanted: (n, d) The projection of ξ on them, not rounded.
        spacing: (d,) The size of a change.
        count: With fewer than d, each state gets its own random choice of amounts.
        rng: Gives that choice, and the signs.
    """
    n, d = wanted.shape
    own = limits.whole(wanted, rng)
    columns = rng.random((n, d)).argsort(axis=1)[:, :count].T.ravel()
    rows = np.tile(np.arange(n), count)
    each = np.arange(len(rows))
    values = own[rows, columns]
    signs = np.sign(wanted[rows, columns] - values)
    signs = np.where(
        np.abs(wanted[rows, columns] - values) > 1e-6, signs, rng.choice([-1, 1], len(rows))
    )

    # How far each amount can go at all, if the others give way.
    shared = Limits(limits.tables[rows], limits.integer)
    least, most = (x[rows, columns] for x in limits.reach())
    steps = spacing[columns]
    moved = np.clip(values + signs * steps, least, most)
    turned = np.clip(values - signs * steps, least, most)
    moved = np.where(np.abs(moved - values) >= np.abs(turned - values) / 2, moved, turned)
    shared.tables[each, LOW, columns] = moved
    shared.tables[each, HIGH, columns] = moved
    others = shared.whole(shared.nearest(own[rows]), rng)
    return np.concatenate([own[None], others.reshape(count, n, d)])


def slopes_of(amounts: Floats, values: Floats, spacing: Floats) -> Floats:
    """(n, heads, d), from the ``varied`` amounts and their (1 + count, n, heads) values."""
    directions = ((amounts[1:] - amounts[0]) / spacing).transpose(1, 0, 2)
    gains = (values[1:] - values[0]).transpose(1, 0, 2)
    products = directions @ directions.transpose(0, 2, 1) + _RIDGE * np.eye(len(amounts) - 1)
    return np.linalg.solve(products, gains).transpose(0, 2, 1) @ directions / spacing
