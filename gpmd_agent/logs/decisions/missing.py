"""Handles rewards that are missing from a log, by dropping episodes or by reweighting."""

from dataclasses import replace
from warnings import warn

import numpy as np

from gpmd_agent.logs.decisions.outcomes import Decisions
from gpmd_agent.logs.steps import FEWEST_EPISODES
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.successors import ENDED
from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.numerics.compiled import one_blas_thread
from gpmd_envs.warnings import DataWarning

# A step's reward counts as almost never recorded if the estimated probability that it is recorded,
# given the state and the action, is below this.
_HARDLY = 0.1
# To count as almost never recorded, a reward's probability of being recorded must also be below
# this share of the whole log's rate of recorded rewards. This matters if few rewards are recorded
# at all.
_HARDLY_OF_ALL = 0.25
# Steps whose reward is almost never recorded widen the confidence intervals only if they are more
# than this share of the steps.
_NEGLIGIBLE = 0.01


def _without_missing(log: Log) -> Log:
    """Return the log without the episodes that lack a reward."""
    missing = np.isnan(log.reward)
    episode = np.cumsum(log.starts) - 1
    kept = ~np.isin(episode, episode[missing])
    _require_outcomes(log, ~missing)
    if not kept.any():
        raise ValueError('every episode lacks a reward, so none is left; use missing="weight"')
    warn(
        f"{np.sum(log.starts & ~kept):,} of {episode[-1] + 1:,} episodes have no outcome and are "
        "left out, which biases the estimates unless they are missing purely by chance",
        DataWarning,
        stacklevel=5,
    )
    if log.single_decisions and log.propensity is not None:
        # An action that lost more of its rows is rarer in what remains, so its propensity falls.
        shares = np.bincount(log.action, kept) / np.bincount(log.action)
        chances = np.minimum(log.propensity * shares[log.action] / kept.mean(), 1.0)
        log = replace(log, propensity=chances)
    return replace(log, recorded=None).only(kept)


def _with_missing_weighted(log: Log) -> Log:
    """Replace the rewards by inverse-probability-weighted estimates, which fill in missing ones.

    The last steps of the episodes are treated separately from all earlier steps.
    """
    last = np.roll(log.starts, -1)
    whole = log.reward.copy()
    unseen = 0
    for steps in (last, ~last):
        if np.isnan(log.reward[steps]).any():
            whole[steps], hardly = _weighted_rewards(log, steps)
            unseen += int(hardly.sum()) if hardly.mean() > _NEGLIGIBLE else 0
    low, high = log.reward_range
    margin = unseen * (high - low) / float(log.starts.sum())
    if unseen:
        warn(
            f"{unseen:,} steps are in situations whose reward is hardly ever seen in the log, so "
            f"the confidence intervals are widened by {margin:.3g} on each side, to allow for any "
            "reward in the log's range",
            DataWarning,
            stacklevel=5,
        )
    return replace(log, reward=whole, unseen_return=margin)


def _weighted_rewards(log: Log, steps: Bools) -> tuple[Floats, Bools]:
    """The augmented inverse-probability-weighted rewards of these ``steps``.

    The formula is μ + [recorded]·(r − μ)/P(recorded), where the mean reward μ and the probability
    P(recorded) are both regressions on the step's state and action (Robins et al., 1994). Its mean
    equals the mean of the true reward, so every estimator can use it like an ordinary reward.

    The second result marks the steps in whose state some action's reward is almost never recorded.
    """
    single = replace(log, starts=np.ones(log.rows, bool), successor=np.full(log.rows, ENDED))
    part = single.only(steps)
    seen = ~np.isnan(part.reward)
    _require_outcomes(part, seen)
    if part.rows < FEWEST_EPISODES:
        raise ValueError(
            f'missing="weight" needs at least {FEWEST_EPISODES} episodes, and the log has '
            f"{part.rows}"
        )
    rewards = np.nan_to_num(part.reward)
    decisions = Decisions(replace(part, reward=rewards, costs=[]), (), 0)
    own = np.arange(part.rows), part.action
    chances = decisions.regressed(1.0 * seen, np.ones(part.rows)).q[decisions.own]
    means = decisions.regressed(rewards, 1.0 * seen).q[decisions.own][own]
    hardly = min(_HARDLY, _HARDLY_OF_ALL * seen.mean())
    # Probabilities are clipped from below at half of ``hardly``, so that no row dominates.
    corrections = seen * (rewards - means) / chances[own].clip(hardly / 2, 1.0)
    return means + corrections, chances[:, np.unique(part.action)].min(axis=1) < hardly


def _require_outcomes(log: Log, seen: Bools) -> None:
    never = np.setdiff1d(log.action, log.action[seen])
    if len(never):
        raise ValueError(
            f"no row with the action {log.actions[never[0]]!r} has an outcome, so the log says "
            "nothing about that action; leave those rows out"
        )


def completed(log: Log, missing: str) -> Log:
    """Return the log with a reward in every row. ``missing`` is as in ``fit``."""
    if not np.isnan(log.reward).any():
        return log
    with one_blas_thread():
        return _without_missing(log) if missing == "drop" else _with_missing_weighted(log)
