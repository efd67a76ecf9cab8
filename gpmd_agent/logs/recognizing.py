"""Recognizes the log that a policy was fitted on, in whichever file format it comes.

A saved policy must not reveal whether a given row was in its log. So it stores no hash of any
single row. It stores only one hash of the whole log, and a sketch in which each bit is shared by
many rows.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from hashlib import blake2b
from zlib import crc32

import numpy as np

from gpmd_agent.logs.choosing import table_fails
from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.states import Coded, States
from gpmd_agent.readers.successors import ENDED
from gpmd_agent.readers.values import Cells, entries_of, numbers_and_words, value_of
from gpmd_envs.numerics.arrays import Floats, Ints, State

# The maximum number of buckets in a sketch. It is a power of two, so that a sketch can be shrunk by
# adding its two halves.
_BUCKETS = 2**14
# In a saved sketch, each bucket has at least this many states on average.
_STATES_IN_A_BUCKET = 8
# Two logs are taken to share rows if the inner product of their sketches is this many standard
# errors above chance. By Hoeffding's inequality, that happens for unrelated logs less than once in
# 20,000 times.
_STANDARD_ERRORS = 4.5
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
# The tolerance for comparing two results of ``signature``. It allows for rounding in a network's
# outputs.
_ROUNDING = 1e-4


@dataclass(frozen=True)
class Sketch:
    """A count sketch (Charikar et al., 2002) of the states that occur in only one row of a log.

    Each state's hash chooses a bucket, and whether the state adds 1 or −1 to it. The inner product
    of two logs' sketches then estimates how many states the logs share.

    Attributes:
        headings: The headings of the state's columns.
        buckets: The sum in each bucket.
        states: The number of states in the sketch.
        rate: The probability that a new row has any one particular state of the sketch.
    """

    headings: Sequence[Hashable]
    buckets: Floats
    states: int
    rate: float

    @classmethod
    def of(cls, states: States, visits: Floats) -> "Sketch":
        """Build the sketch. ``visits`` has the number of rows in each of the ``states``."""
        hashes, places = np.unique(_hashes(list(states.columns.values())), return_inverse=True)
        counts = np.bincount(places, visits)
        single = hashes[counts == 1]
        double = np.sum(counts == 2)
        rate = 2 * (double + 1) / max(len(single), 1) / visits.sum()  # The Good-Turing estimate.
        return cls(list(states.columns), _bucket_sums(single, _BUCKETS), len(single), float(rate))

    def coarsened(self) -> "Sketch":
        """The sketch for a saved file, which has few buckets and keeps only their signs.

        Each state's hash gives it a bucket and a sign. For a state from the log, that sign equals
        the bucket's saved sign with a probability of at most about 2/3. For any other state, the
        probability is 1/2. So only a large set of rows can be recognized, and a single row cannot.
        """
        sums = self.buckets
        while len(sums) > max(self.states / _STATES_IN_A_BUCKET, 1):
            sums = sums.reshape(2, -1).sum(axis=0)
        return replace(self, buckets=np.where(sums < 0, -1.0, 1.0) * np.abs(sums).mean())

    def shares_rows_with(self, log: Log) -> bool:
        """Whether ``log`` has far more of the sketch's states than chance would give it."""
        columns = log.states.seen.columns
        if not all(heading in columns for heading in self.headings):
            return False
        hashes = np.unique(_hashes([columns[heading] for heading in self.headings]))
        products = self.buckets * _bucket_sums(hashes, len(self.buckets))
        by_chance = self.rate * log.rows * (self.buckets @ self.buckets)
        return bool(products.sum() > 2 * by_chance + _STANDARD_ERRORS * np.linalg.norm(products))


@dataclass(frozen=True)
class LogMark:
    """What a policy stores about its log, in order to recognize the log later.

    Attributes:
        fingerprint: A hash of the whole log.
        sketch: A sketch of the log's states, by which a part of the log is recognized.
        optimism: How much the policy's value is overestimated on the log, as a multiple of the
            log's ``return_scale``. It is None for files of format 4 and earlier.
    """

    fingerprint: str | None
    sketch: Sketch | None = None
    optimism: float | None = None

    @classmethod
    def of(cls, log: Log, optimism: float | None) -> "LogMark":
        # A sketch recognizes a part of the log by its states. If the log suits a tabular fit, its
        # states repeat, and an unrelated log may have the same states. So no sketch is kept.
        if not table_fails(log):
            return cls(fingerprint(log), None, optimism)
        visits = np.bincount(log.state, minlength=len(log.states)).astype(float)
        return cls(fingerprint(log), Sketch.of(log.states.seen, visits), optimism)

    def is_in(self, log: Log) -> bool:
        """Return whether ``log`` is the policy's own log, or shares many rows with it."""
        if self.fingerprint == fingerprint(log):
            return True
        return self.sketch is not None and self.sketch.shares_rows_with(log)

    def state(self) -> State:
        """Plain data for a saved file."""
        return vars(self) | {"sketch": self.sketch and vars(self.sketch.coarsened())}

    @classmethod
    def restored(cls, state: State) -> "LogMark":
        return replace(cls(**state), sketch=state["sketch"] and Sketch(**state["sketch"]))


def mark_in(marks: Sequence[State], log: Log) -> LogMark | None:
    """Return the last of a policy's ``marks`` that recognizes the log, or None.

    Each mark is the saved form of a ``LogMark``. A distilled tree has its teacher's marks, followed
    by the mark of the log that it was distilled on, so the tree's own mark takes priority.
    """
    return next((x for mark in reversed(marks) if (x := LogMark(**mark)).is_in(log)), None)


def return_scale(log: Log, criterion: Criterion) -> float:
    """Return a typical scale for the log's returns under the ``criterion``.

    The scale is the rewards' standard deviation times the mean discounted length of an episode. For
    the long-run average reward, it is the standard deviation alone.
    """
    time = log.time
    weights = criterion.gamma ** time[time < (criterion.max_steps or math.inf)].astype(float)
    length = 1.0 if criterion.average else weights.sum() / log.starts.sum()
    return float(length * log.reward.std()) or 1.0


def signature(log: Log, policy: Floats) -> list[float]:
    """Return summary statistics of how the log was collected, and of the (S, A) ``policy``.

    Two logs with the same ``fingerprint`` may still differ in their states, weights, propensities,
    episodes or clusters, and then give different estimates. The signature tells them apart.
    """
    weights = np.ones(log.rows) if log.weight is None else log.weight
    taken = policy[log.state, log.action] * weights
    taken = taken if log.propensity is None else taken / log.propensity
    rewards = log.reward if log.recorded is None else np.nan_to_num(log.recorded)
    rewards = (rewards - rewards.mean()) / (rewards.std() or 1.0)
    units = log.starts.sum() if log.cluster is None else log.cluster.max() + 1
    means = taken, taken * rewards, weights**2, log.starts, log.successor == ENDED
    return [*(float(np.mean(each)) for each in means), math.log(units)]


def is_same_signature(own: Sequence[float] | None, log: Log, policy: Floats) -> bool:
    return own is not None and np.allclose(own, signature(log, policy), rtol=0, atol=_ROUNDING)


def fingerprint(log: Log) -> str:
    """Return a hash of each action's rewards, which ignores the states and the order of rows."""
    digest = blake2b(digest_size=16)
    names = [str(value_of(x)) for x in log.actions]
    rewards = log.reward if log.recorded is None else np.nan_to_num(log.recorded)
    for action in np.argsort(names):
        digest.update(names[action].encode(errors="replace"))
        digest.update(np.sort(rewards[log.action == action].astype(np.float32) + 0).tobytes())
    return digest.hexdigest()


def _bucket_sums(hashes: Ints, buckets: int) -> Floats:
    signs = 1.0 - 2.0 * (hashes >> np.uint64(63))
    places = (hashes >> np.uint64(32)).astype(np.int64) % buckets
    return np.bincount(places, signs, buckets).astype(float)


def _hashes(columns: Sequence[Coded]) -> Ints:
    """Return a hash of each state, which does not depend on the file format of the log."""
    hashes = np.zeros(len(columns[0].codes), np.uint64)
    for cells, codes in columns:
        for entry in entries_of(cells):
            hashes = (hashes ^ _cell_codes(entry)[codes]) * _MULTIPLIER
            hashes ^= hashes >> np.uint64(29)
    return hashes * _MULTIPLIER


def _cell_codes(cells: Cells) -> Ints:
    """Return a code for each cell: the float32 bits of a number, or the CRC-32 of a string."""
    numbers, words = numbers_and_words(cells)
    with np.errstate(over="ignore"):
        codes = (numbers.astype(np.float32) + 0).view(np.uint32)
    codes[np.isnan(numbers)] = [crc32(word.encode(errors="replace")) for word in words]
    return codes
