"""A log's counts, for all of its episodes or for a resample of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from gpmd_agent.logs.steps import FOLDS, rows_per_weight
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.successors import ENDED, UNKNOWN
from gpmd_agent.sampling.counts import Counts
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints

# Fewer episodes, or blocks of them, give no interval.
FEWEST_UNITS = 10
# A long episode is cut into blocks, so that the log has about this many units.
_BLOCKS = 40
# More episodes are dealt out into this many groups.
_MOST_UNITS = 500
# The rows that are counted at a time.
_PIECE = 1 << 20
# Propensities that differ by less than this share, within a state and an action, are the same.
_ROUNDING = 0.02


@dataclass
class LogCounts(Counts):
    """Steps that are weighted as if only the state had decided each action.

    Attributes:
        as_logged: The same without those weights, if there are any. It has the logged return.
        last: The counts of the steps at which the clock ended an episode, if there are any. These
            counts then have only the other steps.
        clock: (length,) The chance that the clock ends an episode at each step that it reaches.
    """

    as_logged: "LogCounts | None" = None
    last: "LogCounts | None" = None
    clock: Floats = field(default_factory=lambda: np.zeros(0))


def units_in_words(log: Log) -> str:
    if log.cluster is None:
        return f"{log.starts.sum():,} episode(s)"
    return f"{log.cluster.max() + 1:,} cluster(s)"


def deconfounding_weights(log: Log) -> Floats | None:
    """Inverse propensities with a mean of 1 for each state and action, unless all are 1."""
    if log.propensity is None:
        return None
    pairs = log.state.astype(np.int64) * len(log.actions) + log.action
    inverses = 1 / log.propensity
    weights = inverses * np.bincount(pairs)[pairs] / np.bincount(pairs, inverses)[pairs]
    return weights if np.abs(weights - 1).max() > _ROUNDING else None


def _effective_weights(log: Log) -> Floats | None:
    """The sampling weights, scaled so that counts give the standard error of the mean return."""
    if log.weight is None:
        return None
    weights = log.weight[log.starts]
    returns = np.add.reduceat(log.reward, np.flatnonzero(log.starts))
    return log.weight * rows_per_weight(weights, returns - np.average(returns, weights=weights))


class Bootstrap:
    """The units of resampling are clusters, or else episodes.

    An episode that is much of the log is cut in blocks, and very many units are dealt out into
    groups. The rows at which the clock ended an episode, ``by_clock``, are counted apart.

    Attributes:
        unit: That of each row.
    """

    def __init__(self, log: Log, terminal: Bools, by_clock: Bools | None = None) -> None:
        whole_log = log
        self._last = None
        if by_clock is not None:
            only_last = replace(log, successor=np.where(by_clock, ENDED, UNKNOWN))
            self._last = Bootstrap(only_last, terminal)
            log = replace(log, successor=np.where(by_clock, UNKNOWN, log.successor))
        self.log = log
        self.shape = len(log.states), len(log.actions)
        firsts = np.flatnonzero(log.starts)
        lengths = np.diff(firsts, append=log.rows)
        longest = math.ceil(log.rows / _BLOCKS)
        cuts = log.starts.copy()
        long = lengths > max(2 * longest, _BLOCKS)
        for first, length in zip(firsts[long], lengths[long], strict=True):
            cuts[first : first + length : longest] = True
        unit = np.cumsum(cuts, dtype=np.int32) - 1 if log.cluster is None else log.cluster
        self.singleton_states = _in_one_unit(log.state, unit, len(log.states)) & ~terminal
        self.units = min(int(unit.max()) + 1, _MOST_UNITS)
        self.longest_episode = int(lengths.max())
        self.unit = unit % _MOST_UNITS
        self.informative = np.count_nonzero(np.bincount(self.unit[log.successor != UNKNOWN]))
        self.chosen = np.zeros(self.shape)  # Counts every row, even one whose outcome is unknown.
        np.add.at(self.chosen, (log.state, log.action), 1)
        weights = deconfounding_weights(log)
        sampled = _effective_weights(log)
        if weights is None:
            weights = sampled
            self._as_logged = None
        else:
            weights = weights if sampled is None else weights * sampled
            self._as_logged = Bootstrap(replace(whole_log, propensity=None), terminal, by_clock)
        self.whole = counts_of(log, weights)
        self.whole.as_logged = self._as_logged.whole if self._as_logged else None
        if self._last and by_clock is not None:
            sizes = np.ones(log.rows) if log.weight is None else log.weight
            self._by_step = [
                sparse.csr_array((x, (log.time, self.unit))) for x in (sizes * by_clock, sizes)
            ]
            self.whole.last = self._last.whole
            self.whole.clock = self._clock(np.ones(self.units))
            self.whole.low, self.whole.high = float(log.reward.min()), float(log.reward.max())
        places = log.state[firsts], self.unit[firsts]
        sizes = np.ones(len(firsts)) if log.weight is None else log.weight[firsts]
        self._starts = sparse.csr_array((sizes, places), (self.shape[0], self.units))
        self._totals = self._by_unit(log.reward, weights)

    def resampled(self, rng: np.random.Generator) -> tuple[LogCounts, LogCounts]:
        """The counts of as many units drawn with replacement, and of those never drawn."""
        drawn = np.bincount(rng.integers(self.units, size=self.units), minlength=self.units)
        return self.of_units(drawn), self.of_units(drawn == 0)

    def without_fold(self, fold: int) -> LogCounts:
        """The counts of the units in the other folds. A unit's fold is its number modulo FOLDS."""
        return self.of_units(np.arange(self.units) % FOLDS != fold)

    def of_units(self, copies: Array) -> LogCounts:
        """The counts with so many ``copies`` of each unit."""
        totals = np.array([each @ copies for each in self._totals])
        starts = self._starts @ copies
        kept = totals[0] > 0
        return replace(
            self.whole,
            keys=self.whole.keys[kept],
            totals=totals[:, kept],
            starts=starts if starts.any() else self.whole.starts,
            as_logged=self._as_logged.of_units(copies) if self._as_logged else None,
            last=self._last.of_units(copies) if self._last else None,
            clock=self._clock(copies) if self._last else self.whole.clock,
        )

    def _clock(self, copies: Array) -> Floats:
        ended, reached = (each @ copies for each in self._by_step)
        return np.divide(ended, reached, out=np.ones(len(ended)), where=reached > 0)

    def _by_unit(self, values: Floats, weights: Floats | None) -> list[sparse.csr_array]:
        """Σ1, Σx and Σx² of one number a row, each as a (transitions, units) matrix."""
        shape = len(self.whole.keys), self.units
        totals = [sparse.csr_array(shape)] * 3
        for rows, pairs in _pieces(self.log):
            slots = self.whole.slots(pairs, self.log.successor[rows]).astype(np.int32)
            for power in range(3):
                entries = values[rows] ** power * (1.0 if weights is None else weights[rows])
                totals[power] += sparse.csr_array((entries, (slots, self.unit[rows])), shape)
        return totals


def counts_of(log: Log, weights: Floats | None = None) -> LogCounts:
    counts = LogCounts()
    for rows, pairs in _pieces(log):
        costs = np.transpose([x[rows] for x in log.costs])
        own = None if weights is None else np.maximum(weights[rows], 1e-12)
        counts.add(pairs, log.successor[rows], log.reward[rows], costs, own)
    sizes = None if log.weight is None else log.weight[log.starts]
    counts.starts = np.bincount(log.state[log.starts], sizes).astype(float)
    lasts = log.successor[np.roll(log.starts, -1)]
    counts.add_truncations(lasts[lasts >= 0])
    return counts


def _pieces(log: Log) -> Iterator[tuple[Ints, Ints]]:
    """The rows whose outcome is known, and their pairs."""
    for start in range(0, log.rows, _PIECE):
        rows = start + np.flatnonzero(log.successor[start : start + _PIECE] != UNKNOWN)
        yield rows, log.state[rows].astype(np.int64) * len(log.actions) + log.action[rows]


def _in_one_unit(state: Ints, unit: Ints, states: int) -> Bools:
    """The states that one unit at most has visited."""
    some = np.zeros(states, np.int32)
    some[state] = unit
    return np.bincount(state[some[state] != unit], minlength=states) == 0
