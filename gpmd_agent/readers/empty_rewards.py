"""Decides whether an empty reward is zero or missing."""

from collections.abc import Hashable, Mapping, Sequence
from warnings import warn

import numpy as np

from gpmd_agent.readers.row_errors import RowErrors
from gpmd_agent.readers.successors import ENDED, UNKNOWN
from gpmd_envs.numerics.arrays import Array, Bools, Floats, Ints
from gpmd_envs.warnings import ReadingWarning

# An error message lists the number of empty rewards for at most this many actions.
_ARMS_LISTED = 5


def settled_rewards(
    held: Mapping[str, Array],
    action: Ints,
    labels: Sequence[Hashable],
    successor: Ints,
    starts: Bools,
    missing: str,
    errors: RowErrors,
) -> Floats:
    """Return the rewards, with 0 where an empty cell means zero and NaN where it is missing.

    Args:
        held: Arrays with one entry for each step: ``reward``, which is NaN where the cell is empty,
            and ``row``, which is the step's row number in the log.
        action: Each step's action, as an index into ``labels``.
        labels: The labels of the actions.
        successor: The index of each step's next state. It is ``ENDED`` if the step terminates its
            episode, and ``UNKNOWN`` if the log does not show the next state.
        starts: Whether each step begins an episode.
        missing: The ``missing`` argument of ``fit``. With "error", a missing reward raises
            ``ValueError``.
        errors: Makes the errors that name a row's line in the file.
    """
    rewards = held["reward"]
    empty = np.isnan(rewards)
    if empty.all():
        raise errors.at(0, "reward is empty, as it is in every row")
    if missing == "zero" or not empty.any():
        return np.nan_to_num(rewards)
    ended = successor == ENDED
    if not ended.any():  # If no step terminates, each episode's last step counts as its end.
        ended = np.roll(starts, -1) & (successor != UNKNOWN)
    # Training skips a step whose next state is unknown, so that step's reward may be empty.
    early = ~ended & (successor != UNKNOWN)
    lacking = empty & (ended if _stand_for_zero(rewards[early], action[early]) else ended | early)
    if missing == "error" and (lacking & ended).any():
        raise errors.at(
            held["row"][lacking & ended].min(),
            f"reward is empty. {np.sum(lacking & ended):,} of {ended.sum():,} episodes have no "
            f'outcome ({_by_action(empty[ended], action[ended], labels)}). Use missing="weight" '
            "(--missing weight) to weight the other episodes by the inverse of their chance of "
            'having an outcome, missing="drop" if outcomes are missing purely by chance, or '
            'missing="zero" if an empty reward means zero',
        )
    if missing == "error" and lacking.any():
        raise errors.at(
            held["row"][lacking].min(),
            f"reward is empty, as it is in {lacking.sum():,} steps before an episode's end "
            f"({_by_action(empty[early], action[early], labels)}). "
            'Use missing="zero" (--missing zero) if an empty reward means zero, or '
            'missing="weight" if those rewards were not recorded',
        )
    zero = empty & ~lacking
    if (zero & early).any():
        warn(
            f"{np.sum(zero & early):,} reward(s) before an episode's end are empty. They count as "
            "zero, since their actions never have any other reward there",
            ReadingWarning,
            stacklevel=4,
        )
    return np.where(zero, 0.0, rewards)


def _stand_for_zero(rewards: Floats, action: Ints) -> bool:
    """Whether the empty cells among ``rewards`` clearly mean zero.

    The arguments cover only the steps before an episode's end. Empty cells mean zero in two cases:

    - None of these steps has a reward other than zero.
    - No reward is written as zero, and each action's rewards are either all empty or all filled in.
    """
    empty = np.isnan(rewards)
    written = rewards[~empty]
    by_action = written.all() and not np.isin(action[empty], action[~empty]).any()
    return bool(by_action or not written.any())


def _by_action(empty: Bools, action: Ints, labels: Sequence[Hashable]) -> str:
    lacking = np.bincount(action[empty], minlength=len(labels))
    taken = np.bincount(action, minlength=len(labels))
    worst = np.argsort(-lacking / np.maximum(taken, 1), kind="stable")[:_ARMS_LISTED]
    return ", ".join(f"{lacking[a]:,} of {taken[a]:,} with {labels[a]!r}" for a in worst)
