"""Episodes whose outcome the log lacks."""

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

# An estimated chance of being seen is raised to this, so that no row outweighs the rest.
_LEAST_CHANCE = 0.05


def _without_missing(log: Log) -> Log:
    """Leave those episodes out."""
    missing = np.isnan(log.reward)
    episode = np.cumsum(log.starts) - 1
    kept = ~np.isin(episode, episode[missing])
    _require_outcomes(log, ~missing)
    warn(
        f"{missing.sum():,} of {episode[-1] + 1:,} episodes have no outcome and are left out, "
        "which misleads unless they are missing purely by chance",
        DataWarning,
        stacklevel=5,
    )
    if log.single_decisions and log.propensity is not None:
        # Among the rows that are left, an action that lost more of its own is rarer.
        shares = np.bincount(log.action, kept) / np.bincount(log.action)
        chances = np.minimum(log.propensity * shares[log.action] / kept.mean(), 1.0)
        log = replace(log, propensity=chances)
    return replace(log, recorded=None).only(kept)


def _with_missing_weighted(log: Log) -> Log:
    """Give each episode's last step its augmented inverse-probability-weighted reward.

    That is μ + [seen]·(r − μ)/P(seen), with both models given the step's state and action (Robins
    et al., 1994). Its mean is the true reward's, so every estimate can then go on as usual.
    """
    last = np.roll(log.starts, -1)
    ends = log.only(last | np.isnan(log.reward))
    seen = ~np.isnan(ends.reward)
    _require_outcomes(ends, seen)
    if ends.rows < FEWEST_EPISODES:
        raise ValueError(
            f'missing="weight" needs {FEWEST_EPISODES} episodes, and the log has {ends.rows}'
        )
    rewards = np.nan_to_num(ends.reward)
    ends = replace(
        ends, reward=rewards, starts=np.ones(ends.rows, bool), successor=np.full(ends.rows, ENDED)
    )
    decisions = Decisions(replace(ends, costs=[]), (), 0)

    def regressed(values: Floats, weights: Floats) -> Floats:
        return decisions.regressed(values, weights).q[decisions.own, ends.action]

    chances = regressed(1.0 * seen, np.ones(ends.rows))
    means = regressed(rewards, 1.0 * seen)
    hardly = np.mean(chances < 2 * _LEAST_CHANCE)
    if hardly > 0.01:
        warn(
            f"{hardly:.0%} of the episodes are of a kind whose outcome is hardly ever seen, so "
            "their outcomes rest on a model, and the intervals do not allow for its error",
            DataWarning,
            stacklevel=5,
        )
    whole = log.reward.copy()
    corrections = seen * (rewards - means) / chances.clip(_LEAST_CHANCE, 1.0)
    whole[last | np.isnan(log.reward)] = means + corrections
    return replace(log, reward=whole)


def _require_outcomes(log: Log, seen: Bools) -> None:
    never = np.setdiff1d(log.action, log.action[seen])
    if len(never):
        raise ValueError(
            f"no row with the action {log.actions[never[0]]!r} has an outcome, so the log says "
            "nothing of it; leave those rows out"
        )


def completed(log: Log, missing: str) -> Log:
    """The log with a reward in every row. ``missing`` is the user's argument."""
    if not np.isnan(log.reward).any():
        return log
    with one_blas_thread():
        return _without_missing(log) if missing == "drop" else _with_missing_weighted(log)
