"""The work of one iteration in a simulation: walks that find states, and rollouts from those.

A job depends on its arguments alone, so any process may do it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.problems.clock import Clock
from gpmd_agent.problems.costs import Costs
from gpmd_agent.problems.features import Batch, FeatureProblem
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints
from gpmd_envs.numerics.compiled import kernel, one_blas_thread
from gpmd_envs.simulation.batches import Outcome, Simulation, StateBatch, derived_seed
from gpmd_envs.spaces.batches import distinct_rows, drawn

# Of a walk's actions come from the most random policy that the rules allow.
# Without them, lost sales has a gap of 0.68% for 0.21% (ablations.py).
_EXPLORATION = 0.1

_STAGGERING = 2.0  # How often a chain begins again in its first walk, on average.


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
    durations: Floats  # (steps,)
    sums: list[tuple[int, ...]]  # As in ``Actions``, whose object may be in another process.


class Branches(NamedTuple):
    """To do: so many ``rollouts`` after each action that is ``tried``."""

    states: StateBatch
    tried: Bools  # (n, A)
    rollouts: int
    lengths: Sequence[int]  # Rising. The rollouts are reported as they stood at each.
    seed: int


class Branched(NamedTuple):
    """Those rollouts, up to one length. Each is a place in an array of shape (n, A, rollouts)."""

    inputs: Floats  # (n, width)
    allowed: Bools  # (n, A) The actions that were rolled out.
    returns: Floats  # (n, A, rollouts, heads) Regularized, up to where each rollout stopped.
    places: Ints  # Of the rollouts that did not terminate, among all n·A·rollouts,
    discounts: Floats  # with the discount of what follows each,
    ends: StateBatch  # and its last state.
    steps: int
    sums: Floats  # (heads,) Of the steps' rewards and costs.


class _Stopped(NamedTuple):
    """Rollouts that the network must complete."""

    places: Ints
    discounts: Floats
    ends: StateBatch

    @classmethod
    def of(cls, places: Ints, discounts: Floats, states: StateBatch) -> "_Stopped":
        return cls(places, discounts, StateBatch(states.values, states.masks))


@dataclass(frozen=True)
class Player:
    """A policy in a simulation."""

    simulation: Simulation
    policy: OraclePolicy
    tau: float
    time_limit: float
    restart_rate: float  # The chance at each step that a chain begins a new episode anyway.

    def do(self, jobs: list[Any]) -> list[Any]:
        with self.simulation.running(), one_blas_thread():
            return [self._walk(x) if isinstance(x, Walk) else self._branch(x) for x in jobs]

    def _step(self, states: StateBatch, actions: Array, seed: int) -> Outcome:
        """Its rewards are (n, heads)."""
        outcome = self.simulation.step(states, actions, seed)
        rewards = outcome.rewards[:, None]
        costs = self._costs
        if costs:
            rewards = np.hstack([rewards, costs.of_steps(states.values, actions, outcome.costs)])
        return outcome._replace(rewards=rewards)

    def _learned(self, outcome: Outcome) -> tuple[Floats, Any]:
        """The steps' rewards as the learner counts them, and the discounts of what follows."""
        clock = self._clock
        durations = clock.durations(outcome.costs) if clock.timed or clock.average else 1.0
        return clock.learned(outcome.rewards, durations), clock.discounts(durations)

    @property
    def _clock(self) -> Clock:
        problem = self.policy.problem
        assert isinstance(problem, FeatureProblem)
        return problem.clock

    @property
    def _costs(self) -> Costs | None:
        problem = self.policy.problem
        return problem.costs if isinstance(problem, FeatureProblem) else None

    def _exploring(self, batch: Batch, rng: np.random.Generator) -> Array:
        """A walk's action in each state."""
        p = self.policy.at(batch).policy
        p += _EXPLORATION * (batch.oracle.most_random() - p)
        return drawn(p, np.arange(len(p)), rng.random(len(p)))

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
        # Chains that begin together would stay in step for good, in episodes of a fixed length.
        restart_rate = self.restart_rate + (job.states is None) * _STAGGERING / max(job.steps, 10)
        visited = []
        rewards = []
        durations = []
        terminations = 0
        for keep in kept:
            if keep.any():
                visited.append(simulation.branch(states[keep]))
            outcome = self._step(states, self._exploring(self._batch(states), rng), next(seeds))
            states = outcome.states
            ages = ages + 1
            rewards.append(outcome.rewards)
            durations.append(self._clock.durations(outcome.costs))
            terminations += int(outcome.terminated.sum())
            over = outcome.terminated | outcome.truncated | (ages >= self.time_limit)
            over = over | (rng.random(n) < restart_rate)
            if over.any():
                new = simulation.start(int(over.sum()), next(seeds))
                states = StateBatch.joined([states[~over], new])
                ages = np.append(ages[~over], np.zeros(len(new), ages.dtype))
        return Walked(
            states,
            ages,
            StateBatch.joined(visited),
            np.concatenate(rewards),
            terminations,
            np.concatenate(durations),
            simulation.actions.sums,
        )

    def _branch(self, job: Branches) -> list[Branched]:
        """The rollouts of a state's actions get common random numbers.

        The j-th tried actions of all states make up one batch, and every such batch is stepped
        with the same seed. Once they have all come to the same state, further steps could not tell
        the actions apart, so they stop there.
        """
        simulation = self.simulation
        m = job.rollouts
        n, actions = job.tried.shape
        inputs = self._batch(job.states).inputs
        rng = np.random.default_rng(job.seed)
        seed = int(rng.integers(1 << 30))
        roots = simulation.branch(job.states[np.arange(n).repeat(m)], seed)
        # Each rollout has a slot j, a root, and a place among the returns. Slots stay in order.
        slots, state = np.nonzero(np.arange(actions)[:, None] < job.tried.sum(axis=1))
        action = np.argsort(~job.tried, axis=1, kind="stable")[state, slots]
        root = (state[:, None] * m + np.arange(m)).ravel()
        places = ((state * actions + action)[:, None] * m + np.arange(m)).ravel()
        siblings = job.tried.sum(axis=1).repeat(m)  # The rollouts of each root.
        states = simulation.branch(roots[root])
        slots = slots.repeat(m)
        chosen: Ints = action.repeat(m)
        heads = 1 + len(self.policy.problem.objective.budgets)
        returns = np.zeros((n * actions * m, heads))
        sums = np.zeros(heads)
        steps = 0
        weights = np.ones(len(places))  # The discount of each rollout's next step.
        stopped: list[_Stopped] = []
        reports: list[Branched] = []

        def report() -> Branched:
            going = _Stopped.of(places, weights, states)
            at, discounts, ends = zip(*stopped, going, strict=True)
            unfinished = np.concatenate(at), np.concatenate(discounts), StateBatch.joined(ends)
            shaped = returns.reshape(n, actions, m, heads).copy()
            return Branched(inputs, job.tried, shaped, *unfinished, steps, sums.copy())

        for t in range(1, job.lengths[-1] + 1):
            outcome, taken = self._step_slots(states, chosen, slots, root, derived_seed(seed, t))
            rewards, discounts = self._learned(outcome)
            _add_rewards(returns, places, weights, rewards)
            sums += outcome.rewards.sum(axis=0)
            weights = weights * discounts
            states = outcome.states
            steps += taken
            last = t == job.lengths[-1]
            stops = outcome.truncated & ~outcome.terminated
            if not last:
                firsts, rows = distinct_rows(states.values, states.masks)
                if simulation.shows_its_state:
                    stops |= _have_met(root, rows, outcome.terminated, siblings)
            going = np.flatnonzero(~(stops | outcome.terminated))
            if len(going) < len(places):
                stopped.append(_Stopped.of(places[stops], weights[stops], states[stops]))
                states = states[going]
                slots = slots[going]
                root = root[going]
                places = places[going]
                weights = weights[going]
                if not last:
                    firsts, rows = _renumbered(rows[going], len(firsts))
            if last or not len(going):
                break
            if t in job.lengths:
                reports.append(report())
            choice = self.policy.at(self._batch(states[firsts]))
            chosen = drawn(choice.policy, rows, rng.random(n * m)[root])
            if self.tau:
                returns[places, 0] -= weights * self.tau * choice.penalty[rows]
        return reports + [report()] * (len(job.lengths) - len(reports))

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


def joined(parts: list[Branched]) -> Branched:
    offsets = np.cumsum([0, *(part.returns[..., 0].size for part in parts)])
    parts = [x._replace(places=x.places + shift) for x, shift in zip(parts, offsets, strict=False)]
    *arrays, ends, steps, sums = zip(*parts, strict=True)
    return Branched._make(
        [*map(np.concatenate, arrays), StateBatch.joined(ends), sum(steps), sum(sums)]
    )


@kernel
def _have_met(root: Ints, rows: Ints, terminated: Bools, siblings: Ints) -> Bools:
    """For each rollout, whether its root has several ``siblings``, all in the same state.

    ``rows`` number the states.
    """
    state = np.empty(len(siblings), np.int64)
    together = np.zeros(len(siblings), np.int64)
    for i in range(len(root)):
        state[root[i]] = rows[i]
    for i in range(len(root)):
        together[root[i]] += (rows[i] == state[root[i]]) & ~terminated[i]
    met = np.empty(len(root), np.bool_)
    for i in range(len(root)):
        met[i] = (together[root[i]] == siblings[root[i]]) & (siblings[root[i]] > 1)
    return met


@kernel
def _renumbered(rows: Ints, count: int) -> tuple[Ints, Ints]:
    """The first entry with each number below ``count`` that is in use, and each entry's new one."""
    new = np.full(count, -1)
    firsts = np.empty(count, np.int64)
    renumbered = np.empty(len(rows), np.int64)
    used = 0
    for i in range(len(rows)):
        if new[rows[i]] < 0:
            new[rows[i]] = used
            firsts[used] = i
            used += 1
        renumbered[i] = new[rows[i]]
    return firsts[:used], renumbered


@kernel
def _add_rewards(returns: Floats, places: Ints, weights: Floats, rewards: Floats) -> None:
    for i in range(len(places)):
        for head in range(rewards.shape[1]):
            returns[places[i], head] += weights[i] * rewards[i, head]
