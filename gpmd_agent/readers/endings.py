"""Interprets a log's end-of-episode flags, finds padding rows, and checks unflagged endings."""

from warnings import warn

import numpy as np

from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.warnings import ReadingWarning

# The significance level for testing whether the rewards in the episodes' last rows differ from the
# rewards in all other rows.
_SIGNIFICANCE = 1e-3
# Two reward distributions count as different only if their Kolmogorov-Smirnov distance exceeds
# this.
_FAR_APART = 0.3
# If the reward in an episode's last row is this many times as large as every reward in the earlier
# rows, it counts as a final outcome, even in a log that is too small for a significance test.
_FAR_LARGER = 5


def flags_meant(done: Bools, terminal: Bools) -> tuple[Bools, Bools]:
    """Return ``terminated`` and ``truncated`` for a log with ``done`` and ``terminal`` columns.

    In SCOPE-RL, ``done`` marks a termination, and ``terminal`` marks the last row of a block of
    fixed length. In logs from the old gym, ``done`` marks any end of an episode, and ``terminal``
    marks an end that is not due to a time limit.
    """
    gaps = np.diff(np.flatnonzero(terminal), prepend=-1)
    blocks = len(gaps) > 1 and (gaps == gaps[0]).all() and terminal[-1]
    return (done, terminal) if blocks or (terminal & ~done).any() else (terminal, done)


def padding(firsts: Bools, terminated: Bools, rewards: Floats) -> Bools:
    """Return a mask of the rows that only pad an episode after its end.

    ``firsts`` marks the first row of each episode. Padding rows come after the terminating row, and
    stay marked as terminated up to the next episode. A run of one-step episodes has the same flags,
    so the rewards decide. If any of these rows has a reward other than zero, they count as padding
    only if each of them repeats the reward of the previous row.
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
        "as padding; if each row is a separate one-step decision, use --bandit (bandit=True)",
        ReadingWarning,
        stacklevel=5,
    )
    return padded


def check_last_rows(rewards: Floats, last: Bools, marks_endings: bool) -> None:
    """Warn or raise an error if episodes stop without being marked as terminated.

    ``last`` marks the final rows of such episodes. These rows have no next state, so by default
    they count as truncated and their rewards are not used. That default gets a warning. If the
    rewards of these rows look like final outcomes, and the log marks no termination at all
    (``marks_endings`` is false), an error asks the user to say whether the episodes end there.
    """
    if not last.any():
        return
    found = f"{last.sum():,} episode(s) stop at a row that is not marked as terminated"
    if not marks_endings and _differ_in_kind(rewards, last):
        raise ValueError(
            f"{found}, and the rewards of those rows differ from the others, as final outcomes do. "
            "If the episodes end there, use --ends (ends=True in Python). If they were only cut "
            "off, use --truncated (ends=False), in which case the rewards of those rows are not "
            "used"
        )
    warn(
        f"{found} and has no next state, so they are taken to be truncated; if they end there, use "
        "--ends (ends=True)",
        ReadingWarning,
        stacklevel=4,
    )


def _differ_in_kind(rewards: Floats, last: Bools) -> bool:
    """Whether the rewards of the ``last`` rows look different from the other rows' rewards.

    ``last`` marks the final row of each episode that stops without terminating. The final rewards
    look different if they are far larger than the other rewards, if significantly many lie outside
    the other rewards' range, or if their distribution differs. The distribution is compared only
    with that of the second-to-last steps, so that a trend over the episode is not counted.
    """
    from scipy import stats  # scipy.stats is slow to import, and few logs need it.

    finals = rewards[last & ~np.isnan(rewards)]
    if not len(finals):
        return False
    rewards = np.nan_to_num(rewards)
    others = rewards[~last]
    if np.abs(finals).max() > _FAR_LARGER * np.abs(others).max():
        return True
    outside = np.count_nonzero((finals < others.min()) | (finals > others.max()))
    # This is the probability that, by chance alone, the ``outside`` most extreme rewards (high or
    # low) all fall on last rows.
    chance = (outside + 1) * stats.hypergeom.pmf(outside, len(rewards), last.sum(), outside)
    if chance < _SIGNIFICANCE:
        return True
    before = rewards[np.roll(last, -1) & ~last]
    if min(len(finals), len(before)) < 2:
        return False
    test = stats.ks_2samp(finals, before, method="asymp")
    return bool(test.statistic > _FAR_APART and test.pvalue < _SIGNIFICANCE)
