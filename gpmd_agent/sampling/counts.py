"""Counts of the transitions seen, and the model that they imply."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gpmd_agent.certificates.evidence import Assumptions, Evidence
from gpmd_agent.readers.successors import ENDED
from gpmd_envs.numerics.arrays import Floats, Ints, padded
from gpmd_envs.numerics.dynamics import Dynamics
from gpmd_envs.numerics.linear import occupancy

# The low bits of a transition's key, which hold its successor.
_BITS = 31
# If episodes were truncated this often at a state, and no step was ever taken from that state, we
# assume that no step ever will be.
_OFTEN = 3


@dataclass
class Counts:
    """Statistics of the observed transitions. Their memory does not grow with repeated steps.

    There is one entry for each distinct combination of a state-action pair and a successor state.
    The pair (s, a) is numbered s·A + a.
    """

    keys: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # Sorted.
    # One column for each key. The rows are Σ1, Σr and Σr², followed by Σc and Σc² for each cost c.
    totals: Floats = field(default_factory=lambda: np.zeros((3, 0)))
    starts: Floats = field(default_factory=lambda: np.zeros(0))
    low: float = math.inf  # ``low`` and ``high`` are the lowest and highest reward seen.
    high: float = -math.inf
    # The number of episodes that were truncated at each state.
    truncations: Floats = field(default_factory=lambda: np.zeros(0))

    def add(
        self,
        pairs: Ints,
        successors: Ints,
        rewards: Floats,
        costs: Floats | Sequence[Sequence[float]] = (),
        weights: Floats | None = None,
    ) -> None:
        """Count a batch of steps.

        ``costs`` has a row for each step, or is empty if no costs are observed. ``weights`` has a
        weight for each step, or is None if all steps count equally.
        """
        reward_sums = (
            [rewards, *np.reshape(costs, (len(rewards), -1)).T] if len(costs) else [rewards]
        )
        if not len(rewards):
            return
        if not len(self.keys):
            self.totals = np.zeros((1 + 2 * len(reward_sums), 0))
        keys = transition_keys(pairs, successors)
        slots = self.keys.searchsorted(keys)
        known = self.keys.take(slots, mode="clip") == keys if len(self.keys) else slots > 0
        if not known.all():
            new = np.unique(keys[~known])
            places = self.keys.searchsorted(new)
            self.keys = np.insert(self.keys, places, new)
            self.totals = np.insert(self.totals, places, 0.0, axis=1)
            slots = self.keys.searchsorted(keys)
        powers = [x**k for x in reward_sums for k in (1, 2)]
        if weights is not None:
            powers = [weights * x for x in powers]
        for total, values in zip(self.totals, [weights, *powers], strict=True):
            total += np.bincount(slots, values, len(self.keys))
        self.low = float(rewards.min(initial=self.low))
        self.high = float(rewards.max(initial=self.high))

    def slots(self, pairs: Ints, successors: Ints) -> Ints:
        """The indices in ``keys`` of these transitions, which must have been added already."""
        return self.keys.searchsorted(transition_keys(pairs, successors))

    def transitions(self) -> tuple[Ints, Ints]:
        """Return the number of the state-action pair, and the successor state, of each entry."""
        return self.keys >> _BITS, _successors(self.keys)

    def add_starts(self, states: object) -> None:
        self.starts = _tallied(self.starts, states)

    def add_truncations(self, states: Ints | Sequence[int]) -> None:
        if len(states):
            self.truncations = _tallied(self.truncations, states)

    def stand_ins(self, shape: tuple[int, int]) -> Ints | None:
        """Map each state to the state that replaces it as a successor in the model.

        A *truncation state* is a state in which episodes are often truncated. If the observation
        includes the time step, some truncation states never occur earlier in an episode. No step
        from such a state is ever observed, so its value is unknown.

        Any fixed guess of that value would bias the policy. With a low guess, the policy would
        steer its episodes to end in the other truncation states, from which steps have been
        observed. With a high guess, it would steer them to end in the states of unknown value.

        So each state of unknown value is replaced by the most frequent truncation state from which
        steps have been observed. If there is no such state, reaching a state of unknown value ends
        the episode (Pardo et al., 2018).

        Returns:
            An array with an entry for each state and a final entry ``ENDED``, so that ``ENDED``
                maps to itself. None if no state needs to be replaced.
        """
        cut = np.flatnonzero(self.truncations >= _OFTEN)
        if not len(cut):
            return None
        first, last = (self.keys.searchsorted(x * shape[1] << _BITS) for x in (cut, cut + 1))
        if (last > first).all():
            return None
        states = np.append(np.arange(shape[0]), ENDED)
        known = cut[last > first]
        states[cut[last == first]] = (
            known[self.truncations[known].argmax()] if len(known) else ENDED
        )
        return states

    def redirected(self, stand_ins: Ints) -> "Counts":
        keys = transition_keys(self.keys >> _BITS, stand_ins[_successors(self.keys)])
        keys, slots = np.unique(keys, return_inverse=True)
        return replace(
            self, keys=keys, totals=np.array([np.bincount(slots, x) for x in self.totals])
        )

    def since(self, earlier: "Counts") -> "Counts | None":
        """The counts added after ``earlier``, if they differ significantly from ``earlier``.

        Pearson's chi-squared test compares the successors and the rewards. If it finds no
        difference, the result is None.
        """
        new = self._totals_without(earlier)
        pairs = np.unique(self.keys >> _BITS, return_inverse=True)[1]
        n, reward_sums, squares = self.totals[:3]
        share = (np.bincount(pairs, new[0]) / np.bincount(pairs, n))[pairs]
        variance = np.maximum(squares / n - (reward_sums / n) ** 2, 1e-9 * squares / n)
        moves = (new[0] - share * n) ** 2, n * share * (1 - share)
        rewards = (new[1] - new[0] * reward_sums / n) ** 2, variance * new[0] * (1 - new[0] / n)
        terms = np.concatenate(
            [
                x[y > 0] / np.maximum(y[y > 0], floor)
                for (x, y), floor in ((moves, 1.0), (rewards, 0.0))
            ]
        )
        if (
            terms.sum() < len(terms) + 8 * math.sqrt(len(terms)) + 40
            and terms.max(initial=0.0) < 50
        ):
            return None
        return self.without(earlier)

    def without(self, earlier: "Counts") -> "Counts":
        """The counts added after ``earlier``."""
        new = self._totals_without(earlier)
        kept = new[0] > 0
        starts = self.starts - padded(earlier.starts, len(self.starts))
        return replace(self, keys=self.keys[kept], totals=new[:, kept], starts=starts)

    def _totals_without(self, earlier: "Counts") -> Floats:
        new = self.totals.copy()
        if len(earlier.keys):  # Counts with no step have no rows for the costs.
            new[:, self.keys.searchsorted(earlier.keys)] -= earlier.totals
        return new


def transition_keys(pairs: Ints, successors: Ints) -> Ints:
    return pairs.astype(np.int64) << _BITS | (successors + 1)


def _successors(keys: Ints) -> Ints:
    return (keys & ((1 << _BITS) - 1)) - 1


def _tallied(tally: Floats, states: object) -> Floats:
    added = np.bincount(np.asarray(states, np.int64), minlength=len(tally)).astype(float)
    added[: len(tally)] += tally
    return added


class EmpiricalModel:
    """The maximum-likelihood model of ``counts``, with the (states, actions) of ``shape``.

    Some states are only ever seen at the end of a truncated episode, so they have no data. As
    successors, they are replaced as ``Counts.stand_ins`` describes. The method ``evidence``, from
    which bounds on the optimality gap are computed, uses the counts as they were observed.
    """

    def __init__(self, counts: Counts, shape: tuple[int, int]) -> None:
        self.stand_ins = counts.stand_ins(shape)
        if self.stand_ins is not None:
            self._as_seen = replace(counts, totals=counts.totals.copy(), truncations=np.zeros(0))
            counts = counts.redirected(self.stand_ins)
        self.shape = shape
        self.pairs = counts.keys >> _BITS
        self.totals = counts.totals.copy()
        self.visits, self.reward_sums, squares = self.totals[:3]
        successors = _successors(counts.keys)
        self.targets = np.where(successors == ENDED, shape[0], successors).astype(np.uint32)
        self.indptr = np.zeros(shape[0] * shape[1] + 1, np.int64)
        np.cumsum(np.bincount(self.pairs, minlength=len(self.indptr) - 1), out=self.indptr[1:])
        self.n = self.by_pair(self.visits)
        self.tried = self.n > 0
        # A pair's weighted count may lie between 0 and 1, so ``maximum(n, 1)`` would be wrong here.
        self.divisor = np.where(self.tried, self.n, 1.0)
        self.rewards = self._mean_rewards = self.by_pair(self.reward_sums) / self.divisor
        self.reward_variance = np.maximum(self.by_pair(squares) / self.divisor - self.rewards**2, 0)
        self.low = counts.low
        self.high = counts.high
        self.starts = np.zeros(shape[0])
        self.starts[: len(counts.starts)] = counts.starts
        self.initial = self.starts / max(self.starts.sum(), 1)

    @staticmethod
    def end_weight(gamma: float) -> float:
        """The smallest pseudo-count of terminating visits that keeps the values finite."""
        return 1e-12 if gamma < 1 else 0.01

    def with_pseudo_counts(
        self, weight: float | Floats, reward: float | Floats
    ) -> tuple[Dynamics, Floats]:
        """The dynamics and rewards after adding ``weight`` imaginary visits to each (s, a).

        Each imaginary visit earns ``reward`` and terminates the episode.

        A high reward is optimism and a low one pessimism. Either way every episode ends, so values
        are finite even for γ = 1, where the data alone may show a loop with no way out.
        """
        total = self.n + weight
        rewards = np.ascontiguousarray((self.n * self.rewards + weight * reward) / total)
        probabilities = self.visits / total.ravel()[self.pairs]
        return Dynamics(self.indptr, self.targets, probabilities, False), rewards

    def occupancy(self, policy: Floats, gamma: float) -> Floats:
        """(S, A): the expected discounted visits of ``policy``, over at most 1,000 steps or so."""
        dynamics = self.with_pseudo_counts(self.end_weight(gamma), 0.0)[0]
        return occupancy(dynamics, policy, self.initial, min(gamma, 0.999))

    def future(self, v: Floats, gamma: float) -> tuple[Floats, Floats]:
        """The mean and the variance of γv(s′) for each state-action pair.

        For a step that terminates, the step's reward takes the place of γv(s′).
        """
        future = gamma * np.append(v, 0.0)[self.targets]
        _, reward_sums, squares = self.at_endings
        mean = self.by_pair(self.visits * future) / self.divisor + reward_sums
        return mean, np.maximum(
            self.by_pair(self.visits * future**2) / self.divisor + squares - mean**2, 0.0
        )

    @cached_property
    def at_endings(self) -> list[Floats]:
        """The (S, A) means of 1, r and r², where steps that do not terminate count as zero."""
        ends = self.targets == self.shape[0]
        if not ends.any():
            return [np.zeros(self.shape)] * 3
        return [self.by_pair(each * ends) / self.divisor for each in self.totals[:3]]

    def onward(self) -> tuple[Floats, Floats]:
        """The (S, A) mean and variance of the reward, where terminating steps count as zero."""
        _, reward_sums, squares = self.at_endings
        mean = self._mean_rewards - reward_sums
        variance = self.reward_variance + self._mean_rewards**2 - squares - mean**2
        return self.rewards - reward_sums, np.where(
            variance > 1e-12 * self._mean_rewards**2, variance, 0.0
        )

    def variance(self, v: Floats, gamma: float) -> Floats:
        """Return the (S, A) variance of r + γv(s′) among the samples of each state-action pair."""
        future = gamma * np.append(v, 0.0)[self.targets]
        future -= (self.by_pair(self.visits * future) / self.divisor).ravel()[self.pairs]
        rest = self.by_pair(future * (self.visits * future + 2 * self.reward_sums)) / self.divisor
        return np.maximum(self.reward_variance + rest, 0.0)

    def span(self, v: Floats) -> float:
        """The scale of the values and rewards. It is 1 until a nonzero value or reward is seen."""
        spread = max(v.max(initial=0.0) - v.min(initial=0.0), self.high - self.low)
        return max(spread, abs(self.high)) or 1.0

    def evidence(self, known: Assumptions) -> Evidence:
        if self.stand_ins is not None:
            return EmpiricalModel(self._as_seen, self.shape).evidence(known)
        ends = self.targets == self.shape[0]
        if known.at_endings is None:
            known = known._replace(at_endings=bool(ends.any() and not self.totals[2, ~ends].any()))
        n, reward_sums, squares = (
            self.by_pair(each * (ends | (not known.at_endings))) for each in self.totals[:3]
        )
        mean = reward_sums / np.maximum(n, 1)
        variance = np.maximum(squares / np.maximum(n, 1) - mean**2, 0.0)
        counted = self.indptr, self.targets, self.visits.astype(np.int64)
        return Evidence(*counted, n, mean, variance, self.starts, known)

    def by_pair(self, weights: Floats) -> Floats:
        sums = np.bincount(self.pairs, weights, len(self.indptr) - 1)
        return sums.astype(float, copy=False).reshape(self.shape)
