"""The common form of every model: a list of outcomes for each state-action pair."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any
from warnings import warn

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gpmd_envs.checks import require_memory
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints, in_pieces
from gpmd_envs.warnings import ReadingWarning

# The bytes that a model and its solver need for each state-action pair, in addition to the memory
# for the pair's outcomes.
PAIR_BYTES = 40.0


@dataclass(frozen=True)
class Outcomes:
    """The possible outcomes of all state-action pairs, as compressed sparse rows.

    The outcomes ``indptr[i]:indptr[i + 1]`` belong to the pair with the index
    ``i = state * A + action``. A pair may have the same successor in several outcomes, which differ
    in their reward or in whether they end the episode.
    """

    shape: tuple[int, int]
    indptr: Ints
    successors: Ints
    probabilities: Floats
    rewards: Floats | None = None  # None if rewards depend only on the state and the action.
    ends: Bools | None = None  # None if only terminal states end an episode.

    @classmethod
    def from_rows(
        cls,
        shape: tuple[int, int],
        state: ArrayLike,
        action: ArrayLike,
        successor: ArrayLike,
        probability: ArrayLike,
        reward: ArrayLike | None,
        ends: ArrayLike | None = None,
    ) -> "Outcomes":
        """Build the outcomes from equally long columns with one entry per outcome, in any order."""
        require_memory(
            PAIR_BYTES * shape[0] * shape[1], f"a model of {shape[0]:,} × {shape[1]:,} pairs"
        )
        pairs = np.asarray(state, np.int64) * shape[1] + np.asarray(action, np.int64)
        order = np.argsort(pairs, kind="stable")
        return cls(
            shape,
            _pointers(np.bincount(pairs, minlength=shape[0] * shape[1])),
            np.asarray(successor, np.int32)[order],
            np.asarray(probability, float)[order],
            None if reward is None else np.asarray(reward, float)[order],
            None if ends is None else np.asarray(ends, bool)[order],
        )

    @classmethod
    def from_matrix(cls, transitions: Any) -> "Outcomes":
        """Copy a dense (S, A, S) array, or a dense or sparse (S·A, S) matrix."""
        matrix = transitions if sparse.issparse(transitions) else np.asarray(transitions, float)
        shape = matrix.shape
        cube = len(shape) == 3 and shape[0] == shape[2]
        if 0 in shape or not (cube or (len(shape) == 2 and shape[0] % shape[1] == 0)):
            raise ValueError(
                "transitions must have shape (S, A, S), (A, S, S), (S, S, A) or (S·A, S), in the "
                f"layout given; got {shape}"
            )
        rows = sparse.csr_array(matrix.reshape(-1, shape[-1]) if cube else matrix)
        return cls(
            (shape[-1], rows.shape[0] // shape[-1]),
            rows.indptr.astype(np.int64),
            in_pieces(rows.indices, np.int32),
            in_pieces(rows.data, float),
        )

    @property
    def pairs(self) -> Ints:
        """For each outcome, the index s·A + a of its state-action pair."""
        return np.repeat(np.arange(len(self.indptr) - 1), np.diff(self.indptr))

    def pair_of(self, outcome: int | np.integer[Any]) -> int:
        return int(np.searchsorted(self.indptr, outcome, side="right")) - 1

    def total(self, values: Array) -> Floats:
        """Sum ``values``, which has one entry per outcome, within each state-action pair.

        The result has the shape (S·A,).
        """
        sums = np.zeros(len(self.indptr) - 1)
        listed = np.diff(self.indptr) > 0
        if len(values):
            sums[listed] = np.add.reduceat(values, self.indptr[:-1][listed], dtype=float)
        return sums

    def only_endings(self, starts: Bools) -> Bools:
        """Flag the states in which no action is ever taken, such as FrozenLake's holes.

        Such a state is not among the ``starts``, and is entered only by terminating transitions.
        All its own outcomes are terminating self-loops with zero reward.
        """
        assert self.ends is not None
        state = self.pairs // self.shape[1]
        idle = self.ends & (self.successors == state) & (self.rewards == 0)
        played = starts.copy()
        played[state[~idle]] = played[self.successors[~self.ends]] = True
        return ~played

    def within(self, used: Bools) -> "Outcomes":
        """Drop the outcomes of probability 0, and those of state-action pairs not in ``used``."""
        if used.all() and self.probabilities.all():
            return self
        widths = np.diff(self.indptr) * used.ravel()
        keep = np.repeat(used.ravel(), np.diff(self.indptr))
        zeros = np.flatnonzero(keep & (self.probabilities == 0))
        keep[zeros] = False
        widths -= np.bincount(self.indptr.searchsorted(zeros, "right") - 1, minlength=len(widths))
        return Outcomes(
            self.shape,
            _pointers(widths),
            in_pieces(self.successors, np.int32, keep),
            in_pieces(self.probabilities, float, keep),
            None if self.rewards is None else in_pieces(self.rewards, float, keep),
            None if self.ends is None else in_pieces(self.ends, bool, keep),
        )

    def normalized(self, used: Bools, name: Callable[[int], str]) -> "Outcomes":
        """Check that the probabilities of each ``used`` state-action pair add up to 1.

        Probabilities that miss 1 only because they were rounded are renormalized.
        """
        if self.probabilities.size and not self.probabilities.min() >= 0:
            bad = np.argmin(self.probabilities >= 0)
            raise ValueError(
                f"{name(self.pair_of(bad))} has the probability {self.probabilities[bad]:g}; "
                "probabilities must lie between 0 and 1"
            )
        sums = np.where(used.ravel(), self.total(self.probabilities), 1.0)
        error = np.abs(sums - 1)
        if error.max() <= 1e-14:
            return self
        wrong = ~self._rounded(error)
        if wrong.any():
            pair = int(wrong.argmax())
            raise ValueError(
                f"the probabilities of {name(pair)} add up to {sums[pair]:.6g}, not 1; correct "
                "them, or leave the action out if it is not available in that state"
            )
        if error.max() > 1e-9:
            worst = int(error.argmax())
            warn(
                f"renormalized the rounded probabilities of {(error > 1e-09).sum():,} pair(s) of a "
                f"state and an action; the largest error was in {name(worst)}, whose probabilities "
                f"added up to {sums[worst]:.9g}",
                ReadingWarning,
                stacklevel=4,
            )
        return replace(self, probabilities=self.probabilities / sums.repeat(np.diff(self.indptr)))

    def _rounded(self, error: Floats) -> Bools:
        """Whether rounding explains each state-action pair's ``error``, its sum's distance from 1.

        An error of up to 0.001 is always accepted. A larger error is accepted if the probabilities
        are written with two or three decimals, and rounding to those decimals could cause it.
        """
        explained = error <= 1.001e-3
        for unit in () if explained.all() else (1e-2, 1e-3):
            digits = self.probabilities / unit
            written_so = self.total(np.abs(digits - digits.round()) > 1e-4) == 0
            limit = np.minimum(0.499 * unit * np.diff(self.indptr), 0.0201)
            explained |= written_so & (error < limit)
        return explained


def _pointers(counts: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
