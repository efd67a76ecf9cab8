"""The linear program that mixes policies, against CVXPY and in any units."""

import cvxpy as cp
import numpy as np
import pytest

from gpmd_agent.constraints.mixture import NoMixtureError, best_mixture, safest_mixture

SCALES = [1e-9, 1e-3, 1.0, 1e9]


def drawn(seed, groups):
    """Options that earn more as they spend more, with two tight limits and a slack limit."""
    rng = np.random.default_rng(seed)
    costs = rng.random((groups, 12, 3))
    values = costs.sum(axis=2) + 0.3 * rng.random((groups, 12))
    return values, costs, costs.mean(axis=1).sum(axis=0) * [1, 1, 10]


def by_cvxpy(values, costs, limits, penalties=None):
    weights = cp.Variable(values.shape, nonneg=True)
    excess = cp.Variable(len(limits), nonneg=True)
    spent = cp.hstack([cp.sum(cp.multiply(weights, cost)) for cost in costs.transpose(2, 0, 1)])
    value = cp.sum(cp.multiply(weights, values))
    if penalties is not None:
        value, spent = value - penalties @ excess, spent - excess
    within = spent <= limits
    cp.Problem(cp.Maximize(value), [within, cp.sum(weights, axis=1) == 1]).solve(cp.CLARABEL)
    return weights.value, within.dual_value


@pytest.mark.parametrize("groups", [1, 4])
@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_weights_and_multipliers_are_cvxpys_in_any_units(seed, soft, groups):
    values, costs, limits = drawn(seed, groups)
    if soft:
        limits[0] = -100  # No mixture keeps this limit.
    penalties = np.array([0.5, 50.0, 50.0]) if soft else None
    weights, multipliers = by_cvxpy(values, costs, limits, penalties)
    assert multipliers.max() > 0.1
    for reward_unit in SCALES:
        for scale in SCALES:
            units = np.array([scale, 1 / scale, scale])
            found = best_mixture(
                values * reward_unit,
                costs * units,
                limits * units,
                penalties=penalties * reward_unit / units if soft else None,
            )
            assert found.weights == pytest.approx(weights, abs=1e-4)
            assert found.multipliers * units / reward_unit == pytest.approx(multipliers, abs=1e-5)


def test_a_large_constant_in_the_values_or_costs_changes_nothing():
    values, costs, limits = drawn(0, 1)
    weights, multipliers = by_cvxpy(values, costs, limits)
    found = best_mixture(values[0] + 1e8, costs[0] + 1e6, limits + 1e6)
    assert found.weights == pytest.approx(weights[0], abs=1e-4)
    assert found.multipliers == pytest.approx(multipliers, abs=1e-4)


@pytest.mark.parametrize("unit", SCALES)
def test_a_limit_is_refused_only_if_no_mixture_keeps_it(unit):
    values = np.array([0.0, 1.0])
    costs = unit * np.array([[1.0], [2.0]])
    for limit, weights in [(1.0, [1, 0]), (1e30, [0, 1]), (np.inf, [0, 1])]:
        assert best_mixture(values, costs, np.array([unit * limit])).weights.tolist() == weights
    for impossible, limit in [(costs, 1 - 1e-8), (costs, -1e30), (0 * costs, -1e-6)]:
        with pytest.raises(NoMixtureError):
            best_mixture(values, impossible, np.array([unit * limit]))


def test_costs_that_differ_by_rounding_do_not_decide():
    found = best_mixture(np.array([0.0, 1.0]), np.array([[0.3], [0.1 + 0.2]]), np.array([0.3]))
    assert found.weights.tolist() == [0, 1]


@pytest.mark.parametrize("options", [1, 2, 9])
def test_the_safest_mixture_is_cvxpys(options):
    excesses = np.random.default_rng(options).normal(size=(options, 3))
    weights = cp.Variable(options, nonneg=True)
    worst = cp.Variable()
    within = excesses.T @ weights <= worst
    cp.Problem(cp.Minimize(worst), [within, cp.sum(weights) == 1]).solve(cp.CLARABEL)
    found = safest_mixture(excesses)
    assert found.weights == pytest.approx(weights.value, abs=1e-5)
    assert found.multipliers == pytest.approx(within.dual_value, abs=1e-5)
