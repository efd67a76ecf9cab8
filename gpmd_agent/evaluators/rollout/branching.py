"""Plays rollouts of several first actions from each state, on common random numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpmd_agent.evaluators.rollout.stepping import Stepper
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.simulation.batches import Outcome, StateBatch, derived_seed
from gpmd_envs.spaces.batches import distinct_rows


class Branches(NamedTuple):
    """A job that plays ``rollouts`` rollouts from each state after each ``tried`` action."""

    states: StateBatch
    actions: Array  # (n, A, ...) The first actions to try in each state, encoded as numbers.
    tried: Bools  # (n, A)
    rollouts: int
    # The numbers of steps, in increasing order, after which the returns so far are reported.
    lengths: Sequence[int]
    seed: int


class Branched(NamedTuple):
    """The result of a ``Branches`` job, up to one of its lengths.

    A rollout's *place* is its flat index in an array of shape (n, A, rollouts).
    """

    # (n, A, rollouts, 1 + budgets) The regularized return and each budget's discounted cost, up to
    # where each rollout stopped.
    returns: Floats
    places: Ints  # The flat indices into (n, A, rollouts) of the rollouts that did not terminate.
    discounts: Floats  # For each entry of ``places``, the discount of the rest of the return.
    ends: StateBatch  # For each entry of ``places``, the rollout's last state.
    steps: int
    sums: Floats  # (1 + budgets,) The reward and each cost, summed over all steps.


class _Stopped(NamedTuple):
    """Rollouts that stopped without terminating, whose returns bootstrap from the network."""

    places: Ints
    discounts: Floats
    ends: StateBatch

    @classmethod
    def of(cls, places: Ints, discounts: Floats, states: StateBatch) -> "_Stopped":
        return cls(places, discounts, StateBatch(states.values, states.masks))


@dataclass(frozen=True)
class Brancher(Stepper):
    """Plays the rollouts that ``Branches`` jobs ask for.

    Attributes:
        tau: The weight of the penalty in the returns.
        stops_when_met: Whether a start state's rollouts stop once they are all in the same state,
            since further steps cannot tell their first actions apart.
    """

    tau: float
    stops_when_met: bool

    def _learned(self, outcome: Outcome) -> tuple[Floats, Floats | float]:
        """Return the rewards and costs to train on, and the discount that follows each step.

        For a long-run average, the reward rate times the step's duration is subtracted.
        """
        clock = self._problem.clock
        durations = clock.durations(outcome.costs) if clock.timed or clock.average else 1.0
        return clock.learned(outcome.rewards, durations), clock.discounts(durations)

    def _do(self, job: Branches) -> list[Branched]:
        """Play the rollouts, with common random numbers for the actions of each state.

        The j-th tried actions of all states make up one batch, called slot j, and every slot is
        stepped with the same seed. A *root* is one of the copies of a start state, from which each
        action gets one rollout.
        """
        simulation = self.simulation
        m = job.rollouts
        n, actions = job.tried.shape
        rng = np.random.default_rng(job.seed)
        seed = int(rng.integers(1 << 30))
        roots = simulation.branch(job.states[np.arange(n).repeat(m)], seed)
        # For each rollout, find its slot j, its root, and its flat index in ``returns``. The
        # rollouts stay sorted by slot.
        slots, state = np.nonzero(np.arange(actions)[:, None] < job.tried.sum(axis=1))
        action = np.argsort(~job.tried, axis=1, kind="stable")[state, slots]
        root = (state[:, None] * m + np.arange(m)).ravel()
        places = ((state * actions + action)[:, None] * m + np.arange(m)).ravel()
        # The number of rollouts that begin from each copy of a start state.
        siblings = job.tried.sum(axis=1).repeat(m)
        states = simulation.branch(roots[root])
        slots = slots.repeat(m)
        chosen = job.actions[state, action].repeat(m, axis=0)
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
            return Branched(shaped, *unfinished, steps, sums.copy())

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
                firsts, rows = self._distinct(states)
                if self.stops_when_met and simulation.shows_its_state:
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
            uniforms = partial(_shared_uniforms, rng, root, n * m)
            chosen = simulation.actions.drawn(choice.policy, uniforms, rows)
            if self.tau:
                returns[places, 0] -= weights * self.tau * choice.penalty[rows]
        return reports + [report()] * (len(job.lengths) - len(reports))

    def _step_slots(
        self, states: StateBatch, actions: Ints, slots: Ints, root: Ints, seed: int
    ) -> tuple[Outcome, int]:
        """Advance every rollout by one step, in one batch for each value of ``slots``.

        Slot j holds the rollouts that began with the j-th tried action of their start state.
        Returns the outcomes of all rollouts, and the number of steps that were simulated.
        """
        bounds = np.append(np.flatnonzero(np.diff(slots, prepend=-1)), len(slots)).tolist()
        some = np.full(root.max() + 1, -1)
        some[root] = np.arange(len(root))
        roots = np.flatnonzero(some >= 0)
        outcomes = []
        steps = 0
        for first, last in pairwise(bounds):
            rows: slice | Ints = slice(first, last)
            own: Ints | None = None
            # A root is a copy of a start state, and this batch has at most one rollout from each
            # root. A root is missing if its rollout has ended, or if it tried fewer actions.
            # If a simulator's random numbers depend on the position in the batch, a missing root
            # would shift the random numbers of all later roots. So another rollout from that root
            # fills the gap, and its outcome is discarded. If most are missing, nothing is filled.
            if self.simulation.draws_by_position and len(roots) / 4 <= last - first < len(roots):
                own = roots.searchsorted(root[first:last])
                rows = some[roots]
                rows[own] = np.arange(first, last)
            outcome = self._step(states[rows], actions[rows], seed)
            outcomes.append(outcome if own is None else [field[own] for field in outcome])
            steps += len(outcome.rewards)
        following, *others = zip(*outcomes, strict=True)
        return Outcome(StateBatch.joined(following), *map(np.concatenate, others)), steps

    def _distinct(self, states: StateBatch) -> tuple[Ints, Ints]:
        """Find the distinct pairs of an observation and its action mask.

        A ``Simulator``, for which ``draws_by_position`` is true, computes its masks from the
        observations. So its masks need not be compared.
        """
        masks = None if self.simulation.draws_by_position else states.masks
        return distinct_rows(states.values, masks)


def _shared_uniforms(rng: np.random.Generator, root: Ints, roots: int, count: int) -> Floats:
    """Draw ``count`` uniform numbers, equally many for each rollout.

    Rollouts with the same ``root``, which is their copy of a start state, get the same numbers.
    """
    return rng.random((roots, count // len(root)))[root].ravel()


def joined(parts: list[Branched]) -> Branched:
    offsets = np.cumsum([0, *(part.returns[..., 0].size for part in parts)])
    parts = [x._replace(places=x.places + shift) for x, shift in zip(parts, offsets, strict=False)]
    *arrays, ends, steps, sums = zip(*parts, strict=True)
    return Branched._make(
        [*map(np.concatenate, arrays), StateBatch.joined(ends), sum(steps), sum(sums)]
    )


@kernel
def _have_met(root: Ints, rows: Ints, terminated: Bools, siblings: Ints) -> Bools:
    """For each rollout, whether its root has several rollouts that are all in the same state.

    ``root`` is the index of the copy of a start state from which each rollout began. ``rows`` gives
    equal states equal numbers. ``siblings`` is the number of each root's rollouts.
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
    """Renumber ``rows``, whose values are below ``count``, in the order of first appearance.

    Returns the index of each distinct value's first appearance, and each entry's new number.
    """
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
