"""What a log's flags mean, and which of its rows are only padding."""

from warnings import warn

import numpy as np

from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.warnings import ReadingWarning


def flags_meant(done: Bools, terminal: Bools) -> tuple[Bools, Bools]:
    """``terminated`` and ``truncated``, for a log with both a ``done`` and a ``terminal`` column.

    In SCOPE-RL, done is a termination, and terminal the last row of a block of fixed length. In
    logs from the old gym, done is any end, and terminal one that is no time limit.
    """
    gaps = np.diff(np.flatnonzero(terminal), prepend=-1)
    blocks = len(gaps) > 1 and (gaps == gaps[0]).all() and terminal[-1]
    return (done, terminal) if blocks or (terminal & ~done).any() else (terminal, done)


def padding(firsts: Bools, terminated: Bools, rewards: Floats) -> Bools:
    """The rows that stay terminated after their episode's end, up to the next of ``firsts``.

    Those could also be episodes of one step, which several rewards that are not zero give away.
    """
    last_of_run = np.append(firsts[1:], True)
    run = np.cumsum(firsts) - 1
    place = np.arange(len(firsts))
    last_going = np.maximum.accumulate(np.where(terminated, -1, place))[last_of_run][run]
    padded = ~firsts & (place > last_going + 1)
    earns = np.nan_to_num(rewards) != 0
    copies = rewards == np.roll(rewards, 1)
    if not padded.any() or (
        earns[padded].any() and not (copies[padded].all() and not terminated.all())
    ):
        return np.zeros(len(firsts), bool)
    warn(
        f"{padded.sum():,} row(s) stay terminated after their episode's end, so they are dropped "
        "as padding; if each row is a decision of its own, use --bandit (bandit=True)",
        ReadingWarning,
        stacklevel=5,
    )
    return padded
