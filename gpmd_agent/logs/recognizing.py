"""Whether a log is the one that a policy was fitted on, in whichever form it comes."""

from hashlib import blake2b

import numpy as np

from gpmd_agent.problems.columns import EncodedRows
from gpmd_envs.files.log_table import Log
from gpmd_envs.files.values import value_of
from gpmd_envs.numerics.arrays import Floats, Ints, State

_KEPT = 2000  # Hashes of states.


def fingerprint(log: Log) -> str:
    """Of each action's rewards. It is the same for any order of the rows, and any state."""
    digest = blake2b(digest_size=16)
    names = [str(value_of(x)) for x in log.actions]
    for action in np.argsort(names):
        digest.update(names[action].encode(errors="replace"))
        digest.update(np.sort(log.reward[log.action == action].astype(np.float32) + 0).tobytes())
    return digest.hexdigest()


def single_states(inputs: EncodedRows, visits: Floats) -> State:
    """Hashes of some states that one row alone has, and how often a new row would match one."""
    hashes, places = np.unique(_hashes(inputs), return_inverse=True)
    counts = np.bincount(places, visits)
    single = hashes[counts == 1]
    double = np.sum(counts == 2)
    rate = 2 * (double + 1) / max(len(single), 1) / visits.sum()  # The Good-Turing estimate.
    return {"hashes": single[:_KEPT], "rate": float(rate)}


def shares_rows(single: State, inputs: EncodedRows, rows: int) -> bool:
    """Whether a log of so many ``rows`` has far more of those states than chance would give it."""
    found = np.isin(single["hashes"], _hashes(inputs)).sum()
    expected = single["rate"] * rows
    return bool(found > 10 + 2 * expected * len(single["hashes"]))


def _hashes(inputs: EncodedRows) -> Ints:
    hashes = np.zeros(len(inputs.numbers), np.uint64)
    for column in (*inputs.numbers.view(np.uint32).T, *inputs.places.view(np.uint32).T):
        hashes = (hashes ^ hashes >> np.uint64(29) ^ column) * np.uint64(0x9E3779B97F4A7C15)
    return hashes
