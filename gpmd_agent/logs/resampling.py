"""The transition counts of a log, for all of its episodes or for a bootstrap resample."""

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

# With fewer resampling units (clusters, episodes or blocks), there is no confidence interval.
FEWEST_UNITS = 10
# A long episode is cut into blocks, so that the log has about this many resampling units.
_BLOCKS = 40
# If there are more units than this, they are merged into this many groups.
_MOST_UNITS = 500
# The log's transitions are tallied in batches of this many rows.
_PIECE = 1 << 20
# Within a state-action pair, propensities that differ by less than this share count as equal.
_ROUNDING = 0.02


@dataclass
class LogCounts(Counts):
    """Counts of logged steps, reweighted as if each action had depended only on the state.

    Attributes:
        as_logged: The counts without that reweighting by inverse propensities, or None if the
            counts were not reweighted. The model of these counts reproduces the logged return.
        last: The counts of the steps that ended an episode because of their step number, as at a
            time limit, or None. If it is set, the main counts hold only the other steps.
        clock: (length,) For each step number, the probability that an episode that has reached the
            step ends there because of the step number.
    """

    as_logged: "LogCounts | None" = None
    last: "LogCounts | None" = None
    clock: Floats = field(default_factory=lambda: np.zeros(0))


def units_in_words(log: Log) -> str:
    if log.cluster is None:
        return f"{log.starts.sum():,} episode(s)"
    return f"{log.cluster.max() + 1:,} cluster(s)"


def deconfounding_weights(log: Log) -> Floats | None:
    """Return inverse propensities, normalized to a mean of 1 within each state-action pair.

    The result is None if the log has no propensities, or if all the weights are close to 1.
    """
    if log.propensity is None:
        return None
    pairs = log.state.astype(np.int64) * len(log.actions) + log.action
    inverses = 1 / log.propensity
    weights = inverses * np.bincount(pairs)[pairs] / np.bincount(pairs, inverses)[pairs]
    return weights if np.abs(weights - 1).max() > _ROUNDING else None


def _effective_weights(log: Log) -> Floats | None:
    """Return the log's sampling weights in units of effective sample size, or None.

    With this scale, treating the weighted counts as plain counts gives the right standard error for
    the mean return.
    """
    if log.weight is None:
        return None
    weights = log.weight[log.starts]
    returns = np.add.reduceat(log.reward, np.flatnonzero(log.starts))
    return log.weight * rows_per_weight(weights, returns - np.average(returns, weights=weights))


class Bootstrap:
    """Draws bootstrap resamples of a log's counts.

    The units of resampling are the log's clusters if it has any, and otherwise its episodes. An
    episode that makes up much of the log is cut into blocks. If there are very many units, they are
    merged into groups. The mask ``by_clock`` marks the rows that ended an episode because of their
    step number, and those rows are counted separately.

    Attributes:
        unit: The resampling unit of each row.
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
        # Counts every logged step by state and action, even if its next state is unknown.
        self.chosen = np.zeros(self.shape)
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
        """Draw units with replacement, and return the in-bag and the out-of-bag counts."""
        drawn = np.bincount(rng.integers(self.units, size=self.units), minlength=self.units)
        return self.of_units(drawn), self.of_units(drawn == 0)

    def without_fold(self, fold: int) -> LogCounts:
        """Return the counts without ``fold``. Resampling unit i belongs to fold i modulo FOLDS."""
        return self.of_units(np.arange(self.units) % FOLDS != fold)

    def of_units(self, copies: Array) -> LogCounts:
        """Return the counts of a resample that has ``copies[i]`` copies of unit i."""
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
        """Return Σ1, Σx and Σx² of the rows' ``values``, each as a (transitions, units) matrix."""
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
    """Yield batches of the log's rows whose successor is known, with their indices s·A + a."""
    for start in range(0, log.rows, _PIECE):
        rows = start + np.flatnonzero(log.successor[start : start + _PIECE] != UNKNOWN)
        yield rows, log.state[rows].astype(np.int64) * len(log.actions) + log.action[rows]


def _in_one_unit(state: Ints, unit: Ints, states: int) -> Bools:
    """Return a mask of the states that occur in at most one resampling unit, such as an episode."""
    some = np.zeros(states, np.int32)
    some[state] = unit
    return np.bincount(state[some[state] != unit], minlength=states) == 0
