"""A log's counts, for all of its episodes or for a resample of them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from gpmd_agent.sampling.counts import Counts
from gpmd_envs.files.log_table import Log
from gpmd_envs.files.successors import UNKNOWN
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints

# A long episode is cut into blocks, so that the log has about this many units.
_FEWEST_UNITS = 40
# More episodes are dealt out into this many groups.
_MOST_UNITS = 500
# The rows that are counted at a time.
_PIECE = 1 << 20


class Bootstrap:
    """The units of resampling are episodes.

    One that is much of the log is cut in blocks, and very many are dealt out into groups.
    """

    def __init__(self, log: Log, terminal: Bools) -> None:
        self.log = log
        self.shape = len(log.states), len(log.actions)
        firsts = np.flatnonzero(log.starts)
        lengths = np.diff(firsts, append=log.rows)
        longest = math.ceil(log.rows / _FEWEST_UNITS)
        cuts = log.starts.copy()
        long = lengths > max(2 * longest, _FEWEST_UNITS)
        for first, length in zip(firsts[long], lengths[long], strict=True):
            cuts[first : first + length : longest] = True
        unit = np.cumsum(cuts, dtype=np.int32) - 1
        self.singleton_states = _in_one_unit(log.state, unit, len(log.states)) & ~terminal
        self.units = min(int(unit[-1]) + 1, _MOST_UNITS)
        self.longest_episode = int(lengths.max())
        self._unit = unit % _MOST_UNITS
        self.informative = np.count_nonzero(np.bincount(self._unit[log.successor != UNKNOWN]))
        self.chosen = np.zeros(self.shape)  # Counts every row, even one whose outcome is unknown.
        np.add.at(self.chosen, (log.state, log.action), 1)
        self.whole = Counts()
        for rows, pairs in self._pieces():
            self.whole.add(
                pairs,
                log.successor[rows],
                log.reward[rows],
                np.transpose([x[rows] for x in log.costs]),
            )
        self.whole.add_starts(log.state[firsts])
        lasts = log.successor[firsts - 1]
        self.whole.add_truncations(lasts[lasts >= 0])
        places = log.state[firsts], self._unit[firsts]
        self._starts = sparse.csr_array((np.ones(len(firsts)), places), (self.shape[0], self.units))
        self._totals = self._by_unit(log.reward)

    def resampled(self, rng: np.random.Generator) -> tuple[Counts, Counts]:
        """The counts of as many units drawn with replacement, and of those never drawn."""
        drawn = np.bincount(rng.integers(self.units, size=self.units), minlength=self.units)
        return self._weighted(drawn), self._weighted(drawn == 0)

    def _by_unit(self, values: Floats) -> list[sparse.csr_array]:
        """Σ1, Σx and Σx² of one number a row, each as a (transitions, units) matrix."""
        shape = len(self.whole.keys), self.units
        totals = [sparse.csr_array(shape)] * 3
        for rows, pairs in self._pieces():
            slots = self.whole.slots(pairs, self.log.successor[rows]).astype(np.int32)
            for power in range(3):
                totals[power] += sparse.csr_array(
                    (values[rows] ** power, (slots, self._unit[rows])), shape
                )
        return totals

    def _weighted(self, weights: Array) -> Counts:
        totals = np.array([each @ weights for each in self._totals])
        starts = self._starts @ weights
        kept = totals[0] > 0
        starts = starts if starts.any() else self.whole.starts
        return replace(
            self.whole, keys=self.whole.keys[kept], totals=totals[:, kept], starts=starts
        )

    def _pieces(self) -> Iterator[tuple[Ints, Ints]]:
        """The rows whose outcome is known, and their pairs."""
        log = self.log
        for start in range(0, log.rows, _PIECE):
            rows = start + np.flatnonzero(log.successor[start : start + _PIECE] != UNKNOWN)
            yield rows, log.state[rows].astype(np.int64) * self.shape[1] + log.action[rows]


def _in_one_unit(state: Ints, unit: Ints, states: int) -> Bools:
    """The states that one unit at most has visited."""
    some = np.zeros(states, np.int32)
    some[state] = unit
    return np.bincount(state[some[state] != unit], minlength=states) == 0
