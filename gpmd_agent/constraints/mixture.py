"""The linear program that mixes policies into the best mixture within the budgets.

It is the master problem of column generation (Dantzig and Wolfe, 1960), and its dual variables are
the budgets' Lagrange multipliers. The program is normalized before it is solved, so the result does
not depend on the units of the rewards or of any cost.
"""

from typing import NamedTuple

import numpy as np

from gpmd_envs.numerics.arrays import Floats

# HiGHS has an absolute tolerance of 1e-7 and drops entries below 1e-9. The normalized constraints
# and objective are multiplied by this factor, so that a limit is kept to 1e-11 of its cost's scale.
_MAGNIFICATION = 1e4


class Mixture(NamedTuple):
    """A solution of the linear program.

    Attributes:
        weights: The weight of each option, in the shape of the values. Each group's weights add up
            to 1.
        multipliers: (budgets,) The value that is gained for each unit by which a limit is raised.
    """

    weights: Floats
    multipliers: Floats


class NoMixtureError(RuntimeError):
    """The solver found no mixture that keeps all the limits."""


def best_mixture(
    values: Floats,
    costs: Floats,
    limits: Floats,
    *,
    scales: Floats | None = None,
    penalties: Floats | None = None,
) -> Mixture:
    """Find the weights on the options that earn the highest value within the limits.

    An option is usually a policy. If the options come in groups, such as the actions at each leaf
    of a tree, each group gets its own distribution, and the groups' values and costs are added.

    Args:
        values: (options,) or (groups, options) The value of each option.
        costs: The costs of each option, in the shape of ``values`` with a last axis of budgets.
        limits: (budgets,) The most that the mixture may spend of each cost.
        scales: (budgets,) A positive, typical size of each cost. An excess below 1e-11 of the scale
            counts as rounding. The default is the cost's largest magnitude among the options.
        penalties: (budgets,) The value that is lost for each unit over a limit. With penalties, the
            limits are soft, a mixture always exists, and no multiplier exceeds its penalty.

    Raises:
        NoMixtureError: No mixture keeps the limits.
    """
    from scipy.optimize import linprog  # Slow to import, and most runs have no budget.

    options = values.shape[-1]
    budgets = len(limits)
    rewards = values.reshape(-1, options)
    groups = len(rewards)
    costs = costs.reshape(groups, options, budgets)
    if scales is None:
        scales = np.abs(costs).max(axis=(0, 1))
        scales = np.where(scales > 0, scales, np.where(limits != 0, np.abs(limits), 1.0))

    # Each group's weights add up to 1, so only the differences within a group matter.
    regrets = (rewards.max(axis=1, keepdims=True) - rewards).ravel()
    least_costs = costs.min(axis=1, keepdims=True)
    extra_costs = (costs - least_costs) / scales
    room = (limits - least_costs.sum(axis=(0, 1))) / scales
    # A limit far outside what the options can spend is moved closer, which changes no solution.
    room = room.clip(-1.0, extra_costs.max(axis=1).sum(axis=0) + 1.0)

    # The variables are the weights, and then the excess over each soft limit.
    excess_prices = np.zeros(0) if penalties is None else penalties * scales
    soft = len(excess_prices)
    losses = np.append(regrets, excess_prices)
    unit = losses.max() or 1.0
    rows = np.hstack([extra_costs.reshape(-1, budgets).T, -np.eye(budgets, soft)])
    sums = np.hstack([np.eye(groups).repeat(options, axis=1), np.zeros((groups, soft))])
    program = linprog(
        _MAGNIFICATION * (losses / unit),
        A_ub=_MAGNIFICATION * rows,
        b_ub=_MAGNIFICATION * room,
        A_eq=sums,
        b_eq=np.ones(groups),
    )
    if not program.success:
        raise NoMixtureError(f"the budgets' linear program failed: {program.message}")
    weights = program.x[: values.size].reshape(values.shape)
    return Mixture(weights, np.maximum(-program.ineqlin.marginals, 0.0) * unit / scales)


def safest_mixture(excesses: Floats) -> Mixture:
    """Find the weights on the options whose largest excess over any limit is least.

    Args:
        excesses: (options, budgets) By how much each option exceeds each limit. The budgets must be
            in comparable units, in which 1 is a typical cost.

    Returns:
        The weights, and multipliers that add up to 1. A new option can lower the largest excess
        only if its excesses, weighted by those multipliers, are below the largest excess.
    """
    # The linear program minimizes a variable t, subject to every budget's excess minus t being at
    # most 0. ``best_mixture`` has no variables other than the weights of options, so t is written
    # as a second group of options, which mixes a lower and an upper bound on t. Both groups need
    # the same number of options, and at least two, so every option is listed twice.
    options, budgets = excesses.shape
    bounds = np.repeat([excesses.min(axis=0).max() - 1.0, excesses.max() + 1.0], options)
    found = best_mixture(
        np.stack([np.zeros_like(bounds), -bounds]),
        np.stack([np.tile(excesses, (2, 1)), -np.tile(bounds[:, None], budgets)]),
        np.zeros(budgets),
        scales=np.ones(budgets),
    )
    return Mixture(found.weights[0].reshape(2, options).sum(axis=0), found.multipliers)
