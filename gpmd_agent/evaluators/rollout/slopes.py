"""Q's slope along each amount, from rollouts on common random numbers.

In each state, one rollout takes the policy's own action, and each further rollout changes one
amount a little. The limits may force other amounts to change too, so least squares finds the slopes
from the changes that were really made.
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

# The ridge term of the least squares, as a share of a squared step. It keeps the equations solvable
# if directions coincide.
_RIDGE = 0.02


class Line(NamedTuple):
    """A job that plays one rollout from each state, starting with these (n, d) ``amounts``."""

    states: StateBatch
    amounts: Floats
    length: int
    seed: int  # The same for all lines from the same states.


class Rolled(NamedTuple):
    """The result of a ``Line``. The results of several lines are stacked along a first axis."""

    rewards: Floats  # (n, heads) The first step's reward, and then each cost.
    first: Floats  # (n, width) The network inputs after the first step.
    first_discounts: Floats  # (n,) The discount after the first step, or 0 after a termination.
    later: Floats  # (n, heads) The discounted return from the state after the first step.
    last: Floats  # (n, width) The network inputs where the rollout stopped.
    discounts: Floats  # (n,) The discount of the last state's value, when it is added to ``later``.
    steps: int
    sums: Floats  # (heads,) The total reward and costs of all steps.


@dataclass(frozen=True)
class AmountPlayer(Player):
    noise: Floats  # (d,) The standard deviation of a walk's amounts around the policy's.

    def _exploring(self, batch: Batch, rng: np.random.Generator) -> Array:
        oracle: Any = batch.oracle
        amounts = self.policy.at(batch).policy
        moved = oracle.limits.nearest(amounts + self.noise * rng.standard_normal(amounts.shape))
        return oracle.limits.whole(moved, rng)

    def _branch(self, job: Line) -> Rolled:  # type: ignore[override]
        """Play one rollout from each state.

        A rollout that has ended returns to its start state and is stepped on without being scored,
        so that the other rollouts keep their common random numbers.
        """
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
    noise = np.zeros(())  # The standard deviation of a walk's amounts around the policy's.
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
    """The policy's amounts, and ``count`` variants that each change one amount: (1 + count, n, d).

    An integer amount is rounded at random, and then changed towards its other neighbouring integer.

    Args:
        limits: The limits on the amounts in each state.
        wanted: (n, d) The projection of ξ onto the limits, before rounding.
        spacing: (d,) The size of a change.
        count: The number of variants. If it is less than d, each state gets its own random choice
            of amounts to change.
        rng: Draws the rounding, the amounts to change, and the signs of the changes.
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

    # The range that each amount can reach if the other amounts give way.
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
    """The (n, heads, d) slopes, from the ``varied`` amounts and their values.

    ``values`` has the shape (1 + count, n, heads).
    """
    directions = ((amounts[1:] - amounts[0]) / spacing).transpose(1, 0, 2)
    gains = (values[1:] - values[0]).transpose(1, 0, 2)
    products = directions @ directions.transpose(0, 2, 1) + _RIDGE * np.eye(len(amounts) - 1)
    return np.linalg.solve(products, gains).transpose(0, 2, 1) @ directions / spacing
