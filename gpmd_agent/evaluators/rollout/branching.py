"""Plays rollouts of several first actions from each state, on common random numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gpmd_agent.evaluators.rollout import paths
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


class _Ledger:
    """Adds up the returns of a job's rollouts, from the steps of the paths that they follow.

    The module ``paths`` explains paths. The arguments of the methods have an entry for each path.

    Args:
        shape: The shape of ``Branched.returns``.
        places: Each rollout's place. At first, rollout i follows path i.
    """

    def __init__(self, shape: tuple[int, int, int, int], places: Ints) -> None:
        self._shape = shape
        self._returns = np.zeros(shape).reshape(-1, shape[-1])
        self._sums = np.zeros(shape[-1])
        self._steps = 0
        # These three arrays have an entry for each rollout that is still under way.
        self._places = places
        self._followed: Ints = np.arange(len(places))
        self._weights = np.ones(len(places))  # The discount of the next step.
        # The places, discounts and last states of the rollouts that stopped without terminating.
        self._stopped: list[tuple[Ints, Floats, StateBatch]] = []

    def count(self, outcome: Outcome, steps: int) -> None:
        self._sums += outcome.rewards.sum(axis=0)
        self._steps += steps

    def earn(self, rewards: Floats, discounts: Floats | float = 1.0) -> None:
        """Add ``rewards`` to the returns, and discount all later rewards by ``discounts``.

        ``rewards`` has a column for the reward, and may have one for each cost.
        """
        _add_rewards(self._returns, self._places, self._weights, rewards, self._followed)
        if isinstance(discounts, np.ndarray):
            discounts = discounts[self._followed]
        self._weights = self._weights * discounts

    def stop(self, is_over: Bools, outcome: Outcome) -> None:
        """Stop the rollouts whose paths ``is_over`` flags."""
        is_cut = (is_over & ~outcome.terminated)[self._followed]
        self._stopped.append(self._unfinished(is_cut, outcome.states))
        going = ~is_over[self._followed]
        self._places = self._places[going]
        self._followed = self._followed[going]
        self._weights = self._weights[going]

    def follow(self, successors: Ints) -> None:
        """Move the rollouts that followed path i to path ``successors[i]``."""
        self._followed = successors[self._followed]

    def report(self, states: StateBatch) -> Branched:
        going = self._unfinished(slice(None), states)
        places, discounts, ends = zip(*self._stopped, going, strict=True)
        return Branched(
            self._returns.reshape(self._shape).copy(),
            np.concatenate(places),
            np.concatenate(discounts),
            StateBatch.joined(ends),
            self._steps,
            self._sums.copy(),
        )

    def _unfinished(
        self, rollouts: Bools | slice, states: StateBatch
    ) -> tuple[Ints, Floats, StateBatch]:
        ends = StateBatch(states.values, states.masks)[self._followed[rollouts]]
        return self._places[rollouts], self._weights[rollouts], ends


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
        """Play the rollouts. The module ``paths`` explains the terms *root* and *path*."""
        simulation = self.simulation
        m = job.rollouts
        n, actions = job.tried.shape
        rng = np.random.default_rng(job.seed)
        seed = int(rng.integers(1 << 30))
        roots = simulation.branch(job.states[np.arange(n).repeat(m)], seed)
        root, action = np.nonzero(job.tried.repeat(m, axis=0))
        states = simulation.branch(roots[root])
        start, copy = np.divmod(root, m)
        chosen = job.actions[start, action]
        heads = 1 + len(self.policy.problem.objective.budgets)
        ledger = _Ledger((n, actions, m, heads), (start * actions + action) * m + copy)
        # A root may stop early only if it compares several actions, and none has ended its episode.
        may_meet = (np.bincount(root) > 1) & (self.stops_when_met and simulation.shows_its_state)
        reports: list[Branched] = []

        for t in range(1, job.lengths[-1] + 1):
            outcome, steps = self._step_paths(states, chosen, root, (seed, t))
            ledger.count(outcome, steps)
            ledger.earn(*self._learned(outcome))
            states = outcome.states
            is_last = t == job.lengths[-1]
            is_over = outcome.terminated | outcome.truncated
            if not is_last:
                firsts, shown = self._distinct(states)
                may_meet[root[is_over]] = False
                is_over |= paths.have_met(root, shown, may_meet)
            if is_over.any():
                ledger.stop(is_over, outcome)
            if is_last or is_over.all():
                break
            if t in job.lengths:
                reports.append(ledger.report(states))
            kept, successors = paths.merged(root, shown, is_over, simulation.shows_its_state)
            if len(kept) < len(root):
                ledger.follow(successors)
                states, root = states[kept], root[kept]
                firsts, shown = paths.renumbered(shown[kept], len(firsts))
            choice = self.policy.at(self._batch(states[firsts]))
            uniforms = partial(_shared_uniforms, rng, root, n * m)
            chosen = simulation.actions.drawn(choice.policy, uniforms, shown)
            if self.tau:
                ledger.earn(-self.tau * choice.penalty[shown, None])
        return reports + [ledger.report(states)] * (len(job.lengths) - len(reports))

    def _step_paths(
        self, states: StateBatch, actions: Array, root: Ints, seeds: tuple[int, ...]
    ) -> tuple[Outcome, int]:
        """Advance every path by one step, with the same random numbers for the paths of a root.

        Returns the paths' outcomes, and the number of steps that were simulated.
        """
        outcomes = []
        played = []
        for i, batches in enumerate(paths.aligned(root, self.simulation.draws_by_position)):
            seed = derived_seed(*seeds, i)
            outcomes += [self._step(states[rows], actions[rows], seed) for rows in batches]
            played += batches
        order = np.concatenate(played)
        positions = np.empty(len(root), np.int64)
        positions[order] = np.arange(len(order))
        following, *others = zip(*outcomes, strict=True)
        arrays = (np.concatenate(field)[positions] for field in others)
        return Outcome(StateBatch.joined(following)[positions], *arrays), len(order)

    def _distinct(self, states: StateBatch) -> tuple[Ints, Ints]:
        """Find the distinct pairs of an observation and its action mask.

        A ``Simulator``, for which ``draws_by_position`` is true, computes its masks from the
        observations. So its masks need not be compared.
        """
        masks = None if self.simulation.draws_by_position else states.masks
        return distinct_rows(states.values, masks)


def _shared_uniforms(rng: np.random.Generator, root: Ints, roots: int, count: int) -> Floats:
    """Draw ``count`` uniform numbers, equally many for each path, and the same within a root."""
    return rng.random((roots, count // len(root)))[root].ravel()


def joined(parts: list[Branched]) -> Branched:
    offsets = np.cumsum([0, *(part.returns[..., 0].size for part in parts)])
    parts = [x._replace(places=x.places + shift) for x, shift in zip(parts, offsets, strict=False)]
    *arrays, ends, steps, sums = zip(*parts, strict=True)
    return Branched._make(
        [*map(np.concatenate, arrays), StateBatch.joined(ends), sum(steps), sum(sums)]
    )


@kernel
def _add_rewards(
    returns: Floats, places: Ints, weights: Floats, rewards: Floats, followed: Ints
) -> None:
    for i in range(len(places)):
        for head in range(rewards.shape[1]):
            returns[places[i], head] += weights[i] * rewards[followed[i], head]
