"""Whether a log is the one that a policy was fitted on, in whichever form it comes."""

from dataclasses import dataclass
from hashlib import blake2b
from typing import Any
from warnings import catch_warnings, simplefilter

import numpy as np

from gpmd_agent.logs.choosing import table_fails
from gpmd_agent.problems.columns import ColumnEncoder, EncodedRows
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.values import value_of
from gpmd_envs.numerics.arrays import Floats, Ints, State

_KEPT = 2000  # Hashes of states.


@dataclass(frozen=True)
class LogMark:
    """What a policy keeps of its log, to know it again.

    Attributes:
        fingerprint: Of the whole log.
        columns: The state of a ``ColumnEncoder`` for it, if its states do not repeat.
        single: Its ``single_states`` under that encoder.
    """

    fingerprint: str | None
    columns: list[Any] | None = None
    single: State | None = None

    @classmethod
    def of(cls, log: Log) -> "LogMark":
        if not table_fails(log):
            return cls(fingerprint(log))
        visits = np.bincount(log.state, minlength=len(log.states)).astype(float)
        with catch_warnings():  # Whatever learns from the columns has warned of them already.
            simplefilter("ignore")
            encoder = ColumnEncoder.of(log.states.seen, visits)
        inputs = encoder.encode(log.states.seen.columns)
        return cls(fingerprint(log), encoder.state(), single_states(inputs, visits))

    def is_in(self, log: Log) -> bool:
        """Whether ``log`` is the same one, or has some of its rows."""
        if self.fingerprint == fingerprint(log):
            return True
        if self.columns is None or self.single is None:
            return False
        encoder = ColumnEncoder.restored(self.columns)
        columns = log.states.seen.columns
        if not encoder.columns.keys() <= columns.keys():
            return False
        return _shares_rows(self.single, encoder.encode(columns), log.rows)


def fingerprint(log: Log) -> str:
    """Of each action's rewards. It is the same for any order of the rows, and any state."""
    digest = blake2b(digest_size=16)
    names = [str(value_of(x)) for x in log.actions]
    rewards = log.reward if log.recorded is None else np.nan_to_num(log.recorded)
    for action in np.argsort(names):
        digest.update(names[action].encode(errors="replace"))
        digest.update(np.sort(rewards[log.action == action].astype(np.float32) + 0).tobytes())
    return digest.hexdigest()


def single_states(inputs: EncodedRows, visits: Floats) -> State:
    """Hashes of some states that one row alone has, and how often a new row would match one."""
    hashes, places = np.unique(_hashes(inputs), return_inverse=True)
    counts = np.bincount(places, visits)
    single = hashes[counts == 1]
    double = np.sum(counts == 2)
    rate = 2 * (double + 1) / max(len(single), 1) / visits.sum()  # The Good-Turing estimate.
    return {"hashes": single[:_KEPT], "rate": float(rate)}


def _shares_rows(single: State, inputs: EncodedRows, rows: int) -> bool:
    """Whether a log of so many ``rows`` has far more of those states than chance would give it."""
    found = np.isin(single["hashes"], _hashes(inputs)).sum()
    expected = single["rate"] * rows
    return bool(found > 10 + 2 * expected * len(single["hashes"]))


def _hashes(inputs: EncodedRows) -> Ints:
    hashes = np.zeros(len(inputs.numbers), np.uint64)
    for column in (*inputs.numbers.view(np.uint32).T, *inputs.places.view(np.uint32).T):
        hashes = (hashes ^ hashes >> np.uint64(29) ^ column) * np.uint64(0x9E3779B97F4A7C15)
    return hashes
