"""What a log's flags mean, which rows are only padding, and whether its last rows are endings."""

from warnings import warn

import numpy as np

from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.warnings import ReadingWarning

# The significance level at which the last rows' rewards differ from the other rows'.
_SIGNIFICANCE = 1e-3
# Two distributions differ in kind if their Kolmogorov-Smirnov distance is above this.
_FAR_APART = 0.3
# A last reward that is this many times the largest other one is an outcome, even in a tiny log.
_FAR_LARGER = 5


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


def check_last_rows(rewards: Floats, last: Bools, marks_endings: bool) -> None:
    """Ask whether episodes end at the ``last`` rows, if those rows' rewards look like outcomes.

    The last rows have no next state. Unless they are endings, their rewards are not used.
    """
    if not last.any():
        return
    found = f"{last.sum():,} episode(s) stop at a row that is not marked as terminated"
    if not marks_endings and _differ_in_kind(rewards, last):
        raise ValueError(
            f"{found}, and the rewards of those rows differ from the others, as final outcomes do. "
            "If the episodes end there, use --ends (ends=True in Python). If they were only cut "
            "off, use --truncated (ends=False), and those rewards are not used"
        )
    warn(
        f"{found} and has no next state, so they are taken to be truncated; if they end there, use "
        "--ends (ends=True)",
        ReadingWarning,
        stacklevel=4,
    )


def _differ_in_kind(rewards: Floats, last: Bools) -> bool:
    """Whether the last rewards are far larger, lie outside the others, or differ in distribution.

    Their distribution is compared with that of the step before, so that a trend does not count.
    """
    from scipy import stats  # It is slow to import, and few logs come this far.

    finals = rewards[last & ~np.isnan(rewards)]
    if not len(finals):
        return False
    rewards = np.nan_to_num(rewards)
    others = rewards[~last]
    if np.abs(finals).max() > _FAR_LARGER * np.abs(others).max():
        return True
    outside = np.count_nonzero((finals < others.min()) | (finals > others.max()))
    # The chance that so many of the most extreme rewards, at either end, fall on last rows.
    chance = (outside + 1) * stats.hypergeom.pmf(outside, len(rewards), last.sum(), outside)
    if chance < _SIGNIFICANCE:
        return True
    before = rewards[np.roll(last, -1) & ~last]
    if min(len(finals), len(before)) < 2:
        return False
    test = stats.ks_2samp(finals, before, method="asymp")
    return bool(test.statistic > _FAR_APART and test.pvalue < _SIGNIFICANCE)
