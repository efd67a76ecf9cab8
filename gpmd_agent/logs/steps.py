"""Prepares a log's steps and costs, assigns folds, and decides which actions have enough data."""

import math
from collections.abc import Sequence

import numpy as np

from gpmd_agent.evaluators.logged.sampler import LoggedSteps
from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.costs import Costs
from gpmd_agent.problems.spaces import axes_of_log
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.successors import ENDED
from gpmd_envs.numerics.arrays import Floats, Ints

# Each fold of the episodes is scored by models that were trained on the others.
FOLDS = 5
# A log with fewer episodes than this gets no confidence interval. Its cross-fitting folds are made
# of blocks of consecutive rows, and not of episodes.
FEWEST_EPISODES = 20
# A cluster is a group of episodes that are not independent, such as those of one patient. A log
# with fewer clusters than this gets no confidence interval.
FEWEST_CLUSTERS = 2 * FOLDS
# In a log with fewer episodes than this, the episodes are cut into blocks.
_FEW_EPISODES = 40
# The maximum length of a block of an episode, as a multiple of the horizon.
_HORIZONS = 5
# An action that the behaviour takes with at least this probability counts as supported, which means
# that the log has enough data on it, whatever the size of the log.
_AMPLE_CHANCE = 0.03
# An action also counts as supported if its probability is at least this share of the uniform
# probability, 1/A for A actions.
_AMPLE_SHARE = 0.3


def cost_tables(log: Log, budgets: Sequence[Budget]) -> list[Floats | None]:
    """Return each budget's (S, A) costs, or None for a budget whose cost is a column of the log."""
    return Costs(budgets, axes_of_log(log)).tables(np.arange(len(log.states)))


def steps_of(
    log: Log, budgets: Sequence[Budget], tables: Sequence[Floats | None], horizon: float
) -> LoggedSteps:
    """The log's steps with their costs. ``tables`` are the ``cost_tables``.

    If the log has only a few long runs, they are cut into blocks of up to several times the
    ``horizon``, and each block counts as an episode. If the log has many episodes and none
    terminates, a budget on the mean cost per step skips a burn-in at the start of each episode. The
    burn-in is half the median episode length, but at most one ``horizon``.
    """
    starts = log.starts
    firsts = np.flatnonzero(starts)
    time = log.time
    burn_in = 0
    if len(firsts) < _FEW_EPISODES and horizon < math.inf:
        starts = time % math.ceil(min(_HORIZONS * horizon, log.rows / _FEW_EPISODES)) == 0
    elif not (log.successor == ENDED).any():
        burn_in = int(min(np.median(np.diff(firsts, append=log.rows)) / 2, horizon))
    observed = iter(log.costs)
    heads = [log.reward]
    ranges = {0: log.reward_range}
    for budget, table in zip(budgets, tables, strict=True):
        costs = next(observed) if table is None else table[log.state, log.action]
        if budget.per == "step":
            # The mean cost per step is within its limit if and only if the sum of (cost − limit)
            # over the steps is at most 0.
            costs = costs - budget.limit
        if table is None:
            ranges[len(heads)] = float(costs.min()), float(costs.max())
        heads.append(costs)
    return LoggedSteps(
        state=log.state,
        action=log.action,
        rewards=np.column_stack(heads),
        successor=log.successor,
        starts=starts,
        propensity=log.propensity,
        burn_in=burn_in,
        cluster=log.cluster,
        weight=None if log.weight is None else log.weight / log.weight[starts].mean(),
        ranges=ranges,
    )


def shuffled_units(steps: LoggedSteps, seed: int) -> Ints:
    """For each row, return the rank of its cluster or episode in a random order.

    Folds are assigned by this rank.
    """
    rows = len(steps.state)
    if steps.cluster is not None and steps.cluster.max() >= FEWEST_CLUSTERS - 1:
        units = steps.cluster
    elif steps.episode[-1] >= FEWEST_EPISODES - 1:
        units = steps.episode
    else:
        units = np.arange(rows) * FEWEST_EPISODES // rows
    return np.random.default_rng(seed).permutation(int(units.max()) + 1)[units]


def support_threshold(steps: LoggedSteps, actions: int) -> float:
    """Return the smallest behaviour probability at which an action counts as supported.

    With n episodes, an estimated propensity below 5/(√n ln n) cannot be told from zero (Gruber et
    al., 2022). A logged propensity is exact, so it only has to be large enough to give the action
    enough rows.
    """
    n = max(int(steps.starts.sum()), 2)
    threshold = min(5 / (math.sqrt(n) * math.log(n)), _AMPLE_CHANCE, _AMPLE_SHARE / actions)
    if steps.propensity is None:
        return threshold
    return min(threshold, max(float(steps.propensity.min()) / 2, FEWEST_EPISODES / n))


def rows_per_weight(weights: Floats, errors: Floats | None = None) -> float:
    """How many rows of a simple random sample one unit of sampling weight is worth.

    The result is the inverse of the design effect for a weighted mean with these ``errors``. With
    equal errors, this is Kish's formula, which gives at most 1 for weights with a mean of 1. The
    result is far above 1 if the log keeps every rare event and only a sample of the other rows.
    """
    squares = weights if errors is None or not (weights * errors).any() else weights * errors**2
    return float(squares.sum() / (weights @ squares)) if weights.any() else 1.0
