"""Finds the cost of each action in each of a batch of new states (the rows of a "list").

The costs come from a cost table, or are estimated from the log.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpmd_agent.logs.choosing import is_regression
from gpmd_agent.logs.decisions.design import Regressor, mean_of_folds
from gpmd_agent.logs.decisions.regressions import stacked
from gpmd_agent.logs.estimate import OffPolicyEstimate
from gpmd_agent.logs.lists.listed import ListedRows
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.successors import ENDED
from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.numerics.linear import average


class Prices(NamedTuple):
    """One budget's costs in each of the n states for which the user has asked for decisions.

    Attributes:
        costs: (n, A) The cost of each action.
        exact: (n, A) Whether that cost is known. Otherwise it is an estimate.
        margin: By how much the true mean cost may exceed the mean of the estimates.
    """

    costs: Floats
    exact: Bools
    margin: float = 0.0


def prices_from_table(rows: ListedRows, table: Floats) -> Prices:
    """Look up the new states' costs in an (S, A) ``table``, where NaN is an unknown cost."""
    known = ~np.isnan(table)
    highest = np.fmax.reduce(table, axis=0)
    same = ~(np.fmin.reduce(table, axis=0) < highest) & known.all(axis=0)
    filled = np.where(known, table, np.nan_to_num(highest, nan=np.nanmax(table)))
    return Prices(rows.looked_up(filled), np.vstack([known, same])[rows.states])


def prices_from_log(
    rows: ListedRows, log: Log, costs: Floats, policy: Floats, seed: int
) -> Prices | None:
    """Infer the new states' costs from the logged costs, or return None if the log is too small.

    Args:
        rows: The new states that need decisions.
        log: The log that was fitted.
        costs: The logged cost of each step.
        policy: (S, A) The fitted policy in the log's states.
        seed: The seed for the cross-fitting folds.
    """
    states, actions = policy.shape
    by_action = _determined_by(log.action, costs, actions)
    if by_action is not None:
        return prices_from_table(rows, np.broadcast_to(by_action, policy.shape))
    if (rows.states >= 0).any():
        pairs = log.state.astype(np.int64) * actions + log.action
        by_pair = _determined_by(pairs, costs, states * actions)
        if by_pair is not None:
            return prices_from_table(rows, by_pair.reshape(policy.shape))
    steps = replace(
        log,
        reward=costs,
        costs=[],
        recorded=None,
        from_loss=False,
        starts=np.ones(log.rows, bool),
        successor=np.full(log.rows, ENDED),
    )
    return _estimated(rows, steps, policy, seed) if is_regression(steps) else None


def _determined_by(keys: Ints, costs: Floats, size: int) -> Floats | None:
    """Return each key's cost if keys repeat and always have the same cost, and otherwise None.

    A key that never occurs gets NaN.
    """
    table = np.full(size, np.nan)
    table[keys] = costs
    repeats = len(keys) >= 2 * np.count_nonzero(~np.isnan(table))
    return table if repeats and np.array_equal(table[keys], costs) else None


def _estimated(rows: ListedRows, log: Log, policy: Floats, seed: int) -> Prices | None:
    """Predict the new states' costs by regression, on a ``log`` whose rewards are the costs.

    The margin is the upper end of the doubly robust confidence interval for the fitted policy's
    cost on the log, minus the regression's estimate of that cost. So it covers both the bias and
    the noise of the regression.
    """
    decisions = rows.decisions(log, seed)
    design = decisions.design
    model = decisions.outcomes(0)
    departures = stacked(design, model.departures, model.residuals, model.weights).members
    parts: list[Regressor] = [mean_of_folds(model.level), mean_of_folds(departures)]
    costs = rows.predicted(decisions, parts[0]) + rows.predicted(decisions, parts[1])
    states = np.arange(design.n_states)
    in_log = design.predicted(parts[0], states) + design.predicted(parts[1], states)
    modelled = np.average(average(policy, in_log)[log.state], weights=log.weight)
    scores = decisions.held_out.scores(policy[design.states])
    margin = OffPolicyEstimate.of_scores(scores).intervals[0][1] - modelled
    if math.isinf(margin):
        return None
    return Prices(costs, np.zeros(costs.shape, bool), max(float(margin), 0.0))
