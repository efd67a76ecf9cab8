"""The work of one iteration in a simulation: walks that find states, and rollouts from those.

A job depends on its arguments alone, so any process may do it.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.problems.features import Batch, FeatureProblem
from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.numerics.compiled import kernel, one_blas_thread
from gpmd_envs.simulation.batches import (
    Outcome,
    Simulation,
    StateBatch,
    derived_seed,
    distinct_rows,
)

_EXPLORATION = 0.1  # Of a walk's actions come from the most random policy that the rules allow.


class Walk(NamedTuple):
    """Chains that follow the policy."""

    states: StateBatch | None  # Where they are. None starts them anew.
    ages: Ints  # The steps of each one's episode.
    steps: int  # To take in each.
    wanted: int  # States to bring back.
    seed: int


class Walked(NamedTuple):
    states: StateBatch
    ages: Ints
    visited: StateBatch  # A uniform sample of the states that they acted in.
    rewards: Floats  # (steps, heads) The reward, and then each budget's cost.
    terminations: int


class EpisodeJob(NamedTuple):
    """To do: ``n`` episodes of the policy itself, of at most so many ``steps`` each."""

    n: int
    steps: int
    limit: float  # On the steps of all together.
    seed: int


class PlayedEpisodes(NamedTuple):
    rewards: Floats  # (steps, n, heads), and zero after an episode's end.
    penalties: Floats  # (steps, n)
    lengths: Ints
    terminated: Bools
    truncated: Bools


class Branches(NamedTuple):
    """To do: ``rollouts`` of ``horizon`` steps, after each action that is ``tried``."""

    states: StateBatch
    tried: Bools  # (n, A)
    rollouts: int
    horizon: int
    seed: int


class Branched(NamedTuple):
    """Those rollouts. Each is a place in an array of shape (n, A, rollouts)."""

    inputs: Floats  # (n, width)
    allowed: Bools  # (n, A) The actions that were rolled out.
    returns: Floats  # (n, A, rollouts, heads) Regularized, up to where each rollout stopped.
    places: Ints  # Of the rollouts that did not terminate, among all n·A·rollouts,
    discounts: Floats  # with γ to the power of each one's length,
    ends: StateBatch  # and its last state.
    steps: int
    sums: Floats  # (heads,) Of the steps' rewards and costs.


@dataclass(frozen=True)
class Player:
    """A policy in a simulation."""

    simulation: Simulation
    policy: OraclePolicy
    tau: float
    time_limit: float
    restart_rate: float  # The chance at each step that a chain begins a new episode anyway.

    def do(self, jobs: list[Any]) -> list[Any]:
        methods: Any = {Walk: self._walk, Branches: self._branch, EpisodeJob: self._play}
        with self.simulation.running(), one_blas_thread():
            return [methods[type(job)](job) for job in jobs]

    def _step(self, states: StateBatch, actions: Ints, seed: int) -> Outcome:
        """Its rewards are (n, heads)."""
        outcome = self.simulation.step(states, actions, seed)
        rewards = outcome.rewards[:, None]
        problem = self.policy.problem
        if isinstance(problem, FeatureProblem) and problem.objective.budgets:
            costs = problem.costs.of_steps(states.values, actions, outcome.costs)
            rewards = np.hstack([rewards, costs])
        return outcome._replace(rewards=rewards)

    def _play(self, job: EpisodeJob) -> PlayedEpisodes:
        rng = np.random.default_rng(job.seed)
        heads = 1 + len(self.policy.problem.objective.budgets)
        states = self.simulation.start(job.n, int(rng.integers(1 << 30)))
        going = np.arange(job.n)
        lengths = 0 * going
        terminated, truncated = np.zeros((2, job.n), bool)
        rewards: list[Floats] = []
        penalties: list[Floats] = []
        taken = 0
        for _ in range(job.steps):
            n = len(going)
            taken += n
            if not n or taken > job.limit:
                break
            choice = self.policy.at(self._batch(states))
            actions = drawn(choice.policy, np.arange(n), rng.random(n))
            outcome = self._step(states, actions, int(rng.integers(1 << 30)))
            rewards.append(np.zeros((job.n, heads)))
            lengths[going] = len(rewards)
            rewards[-1][going] = outcome.rewards
            penalties.append(np.zeros(job.n))
            penalties[-1][going] = self.tau * choice.penalty
            states = outcome.states
            over = outcome.terminated | outcome.truncated
            if over.any():
                terminated[going] = outcome.terminated
                truncated[going] = outcome.truncated
                states = states[~over]
                going = going[~over]
        return PlayedEpisodes(
            np.array(rewards), np.array(penalties), lengths, terminated, truncated
        )

    def _walk(self, job: Walk) -> Walked:
        simulation = self.simulation
        rng = np.random.default_rng(job.seed)
        ages = job.ages
        seeds = iter(rng.integers(1 << 30, size=3 * job.steps + 1).tolist())
        n = len(ages)
        states = (
            simulation.start(n, next(seeds))
            if job.states is None
            else simulation.branch(job.states, next(seeds))
        )
        kept = rng.permutation(job.steps * n).reshape(-1, n) < job.wanted
        visited = []
        rewards = []
        terminations = 0
        for keep in kept:
            if keep.any():
                visited.append(simulation.branch(states[keep]))
            batch = self._batch(states)
            p = self.policy.at(batch).policy
            p += _EXPLORATION * (batch.oracle.most_random() - p)
            outcome = self._step(states, drawn(p, np.arange(n), rng.random(n)), next(seeds))
            states = outcome.states
            ages = ages + 1
            rewards.append(outcome.rewards)
            terminations += int(outcome.terminated.sum())
            over = outcome.terminated | outcome.truncated | (ages >= self.time_limit)
            over = over | (rng.random(n) < self.restart_rate)
            if over.any():
                new = simulation.start(int(over.sum()), next(seeds))
                states = StateBatch.joined([states[~over], new])
                ages = np.append(ages[~over], np.zeros(len(new), ages.dtype))
        return Walked(
            states, ages, StateBatch.joined(visited), np.concatenate(rewards), terminations
        )

    def _branch(self, job: Branches) -> Branched:
        """The rollouts of a state's actions get common random numbers.

        The j-th allowed actions of all states make up one batch, and every such batch is stepped
        with the same seed. Once they have all come to the same state, further steps could not tell
        the actions apart, so they stop there.
        """
        simulation = self.simulation
        gamma = self.policy.problem.gamma
        m = job.rollouts
        start = self._batch(job.states)
        rng = np.random.default_rng(job.seed)
        allowed = job.tried
        n, actions = allowed.shape
        seed = int(rng.integers(1 << 30))
        roots = simulation.branch(job.states[np.arange(n).repeat(m)], seed)
        # Each rollout has a slot j, a root, and a place among the returns. Slots stay in order.
        slots, state = np.nonzero(np.arange(actions)[:, None] < allowed.sum(axis=1))
        action = np.argsort(~allowed, axis=1, kind="stable")[state, slots]
        root = (state[:, None] * m + np.arange(m)).ravel()
        places = ((state * actions + action)[:, None] * m + np.arange(m)).ravel()
        states = simulation.branch(roots[root])
        slots = slots.repeat(m)
        chosen: Ints = action.repeat(m)
        heads = 1 + len(self.policy.problem.objective.budgets)
        returns = np.zeros((heads, n * actions * m))
        stopped: list[Any] = []
        some = states  # The distinct states among those, and each rollout's row in them.
        rows: Ints = root
        steps = 0
        sums = np.zeros(heads)
        siblings = allowed.sum(axis=1).repeat(m)  # The rollouts of each root.
        for t in range(job.horizon):
            if t:
                choice = self.policy.at(self._batch(some))
                chosen = drawn(choice.policy, rows, rng.random(n * m)[root])
                if self.tau:
                    returns[0][places] -= gamma**t * self.tau * choice.penalty[rows]
            outcome, taken = self._step_slots(states, chosen, slots, root, derived_seed(seed, t))
            for head, rewards in enumerate(outcome.rewards.T):
                returns[head][places] += gamma**t * rewards
                sums[head] += rewards.sum()
            states = outcome.states
            steps = steps + taken
            stops = outcome.truncated | (t + 1 == job.horizon)
            if t + 1 < job.horizon:
                firsts, rows = distinct_rows(states.values, states.masks)
                some = StateBatch(states.values, states.masks)[firsts]
                if simulation.shows_its_state:
                    stops |= _have_met(root, np.where(outcome.terminated, -1, rows), siblings)
            stops &= ~outcome.terminated
            if stops.any() or not stopped:
                ends = StateBatch(states.values, states.masks)[stops]
                stopped.append((places[stops], np.full(len(ends), gamma ** (t + 1)), ends))
            going = ~(stops | outcome.terminated)
            if not going.any():
                break
            if not going.all():
                states = states[going]
                slots = slots[going]
                root = root[going]
                places = places[going]
                used, rows = np.unique(rows[going], return_inverse=True)
                some = some[used]
        stops_at, discounts, last = zip(*stopped, strict=True)
        unfinished = np.concatenate(stops_at), np.concatenate(discounts), StateBatch.joined(last)
        returns = returns.T.reshape(n, actions, m, heads)
        return Branched(start.inputs, allowed, returns, *unfinished, steps, sums)

    def _step_slots(
        self, states: StateBatch, actions: Ints, slots: Ints, root: Ints, seed: int
    ) -> tuple[Outcome, int]:
        """Step each slot's batch. Returns the joined outcome, and the steps that it took."""
        bounds = np.append(np.flatnonzero(np.diff(slots, prepend=-1)), len(slots)).tolist()
        some = np.full(root.max() + 1, -1)
        some[root] = np.arange(len(root))
        roots = np.flatnonzero(some >= 0)
        outcomes = []
        steps = 0
        for first, last in pairwise(bounds):
            rows: slice | Ints = slice(first, last)
            own: Ints | None = None
            # A missing row would shift the draws of all later ones. Unless most are missing, a
            # rollout from another slot stands in for it.
            if self.simulation.draws_by_position and len(roots) / 4 <= last - first < len(roots):
                own = roots.searchsorted(root[first:last])
                rows = some[roots]
                rows[own] = np.arange(first, last)
            outcome = self._step(states[rows], actions[rows], seed)
            outcomes.append(outcome if own is None else [field[own] for field in outcome])
            steps += len(outcome.rewards)
        following, *others = zip(*outcomes, strict=True)
        return Outcome(StateBatch.joined(following), *map(np.concatenate, others)), steps

    def _batch(self, states: StateBatch) -> Batch:
        return self.policy.problem.batch_of_values(states.values, states.masks)


def distinct(states: StateBatch) -> tuple[StateBatch, Ints]:
    """The observations without repeats, in the order that they first come, and the row of each.

    Rollouts on common random numbers meet the same discrete states again and again.
    """
    firsts, rows = distinct_rows(states.values, states.masks)
    return StateBatch(states.values, states.masks)[firsts], rows


def joined(parts: list[Branched]) -> Branched:
    offsets = np.cumsum([0, *(part.returns[..., 0].size for part in parts)])
    parts = [x._replace(places=x.places + shift) for x, shift in zip(parts, offsets, strict=False)]
    *arrays, ends, steps, sums = zip(*parts, strict=True)
    return Branched._make(
        [*map(np.concatenate, arrays), StateBatch.joined(ends), sum(steps), sum(sums)]
    )


@kernel
def drawn(policy: Floats, rows: Ints, uniforms: Floats) -> Ints:
    """An action from each of the ``rows`` of ``policy``. One of probability 0 is never drawn."""
    actions = np.zeros(len(rows), np.int64)
    for i in range(len(rows)):
        left = uniforms[i]
        for a in range(policy.shape[1]):
            if policy[rows[i], a] > 0 and left >= 0:
                actions[i] = a
            left -= policy[rows[i], a]
    return actions


@kernel
def _have_met(root: Ints, rows: Ints, siblings: Ints) -> Bools:
    """For each rollout, whether its root has several ``siblings``, all in the same state.

    ``rows`` number the states, with −1 for an ending.
    """
    state = np.full(len(siblings), -1)
    together = np.zeros(len(siblings), np.int64)
    for i in range(len(root)):
        if together[root[i]] == 0:
            state[root[i]] = rows[i]
        together[root[i]] += rows[i] >= 0 and rows[i] == state[root[i]]
    met = np.zeros(len(root), np.bool_)
    for i in range(len(root)):
        met[i] = together[root[i]] == siblings[root[i]] > 1
    return met
