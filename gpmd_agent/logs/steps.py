"""A log's steps with their costs, their folds, and the actions that they support."""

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
# Fewer episodes give no interval, and are split into folds by rows.
FEWEST_EPISODES = 20
# Fewer clusters give no interval either.
FEWEST_CLUSTERS = 2 * FOLDS
# Fewer episodes are cut into blocks.
_FEW_EPISODES = 40
# The length of such a block, in horizons.
_HORIZONS = 5
# An action with this chance is supported in a log of any size.
_AMPLE_CHANCE = 0.03
# So is one with this share of the uniform policy's chance.
_AMPLE_SHARE = 0.3


def cost_tables(log: Log, budgets: Sequence[Budget]) -> list[Floats | None]:
    """Each budget's (S, A) costs, or None where they are a column of the log."""
    return Costs(budgets, axes_of_log(log)).tables(np.arange(len(log.states)))


def steps_of(
    log: Log, budgets: Sequence[Budget], tables: Sequence[Floats | None], horizon: float
) -> LoggedSteps:
    """The log's steps with their costs. ``tables`` are the ``cost_tables``.

    A few long runs are cut into blocks of several ``horizon``, which count as episodes. Where many
    are truncated instead, a mean per step leaves out their first half, up to one ``horizon``.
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
            # A mean is within its limit just if the sum of each step's excess over it is at most 0.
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
    """For each row, the rank of its cluster or episode in a random order. Folds go by that."""
    rows = len(steps.state)
    if steps.cluster is not None and steps.cluster.max() >= FEWEST_CLUSTERS - 1:
        units = steps.cluster
    elif steps.episode[-1] >= FEWEST_EPISODES - 1:
        units = steps.episode
    else:
        units = np.arange(rows) * FEWEST_EPISODES // rows
    return np.random.default_rng(seed).permutation(int(units.max()) + 1)[units]


def support_threshold(steps: LoggedSteps, actions: int) -> float:
    """The least chance under the logged behaviour at which an action counts as supported.

    An estimated chance cannot be told from zero below 5/(√n ln n), for n episodes (Gruber et al.,
    2022). A logged chance is no estimate, so it only has to give the action enough rows.
    """
    n = max(int(steps.starts.sum()), 2)
    threshold = min(5 / (math.sqrt(n) * math.log(n)), _AMPLE_CHANCE, _AMPLE_SHARE / actions)
    if steps.propensity is None:
        return threshold
    return min(threshold, max(float(steps.propensity.min()) / 2, FEWEST_EPISODES / n))


def rows_per_weight(weights: Floats, errors: Floats | None = None) -> float:
    """How many rows of a simple random sample one unit of sampling weight is worth.

    That is the inverse of the design effect for a weighted mean with these ``errors``. With equal
    errors it is Kish's, and at most 1 for weights with a mean of 1. It is far above 1 where the
    log keeps every rare event and only a sample of the other rows.
    """
    squares = weights if errors is None or not (weights * errors).any() else weights * errors**2
    return float(squares.sum() / (weights @ squares)) if weights.any() else 1.0
