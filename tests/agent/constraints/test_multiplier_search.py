"""The search for multipliers, against CVXPY and closed forms, and in any units."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import softmax

from gpmd_agent.constraints.multiplier_search import least_multipliers

SCALES = [1e-9, 1.0, 1e9]


def searched(excess, first, units):
    return least_multipliers(excess, np.array(first), np.array(units), span=1e4, precision=1e-9)


@pytest.mark.parametrize("reward_unit", SCALES)
@pytest.mark.parametrize("scale", SCALES)
def test_the_multipliers_of_a_softmax_policy_are_cvxpys_in_any_units(reward_unit, scale):
    rng = np.random.default_rng(0)
    costs = rng.random((3, 40))
    rewards = costs.sum(axis=0)
    limits = costs.mean(axis=1) * [1, 0.9, 10]
    policy = cp.Variable(40)
    within = costs @ policy <= limits
    value = rewards @ policy + cp.sum(cp.entr(policy))
    cp.Problem(cp.Maximize(value), [within, cp.sum(policy) == 1]).solve(cp.CLARABEL)
    units = np.array([scale, 1 / scale, scale])

    def excess(multipliers):
        scores = rewards - (multipliers * units / reward_unit) @ costs
        return (costs @ softmax(scores) - limits) * units

    found = searched(excess, [0, 0, 0], reward_unit / units)
    assert found * units / reward_unit == pytest.approx(within.dual_value, abs=1e-3)
    assert found[2] == 0


@pytest.mark.parametrize("unit", SCALES)
@pytest.mark.parametrize("first", [0.0, 0.7, 1e3, 1e6])
@pytest.mark.parametrize("after", [0.0, -0.01, -100.0])
def test_at_a_jump_the_search_ends_at_the_least_multiplier_that_keeps_the_limit(unit, first, after):
    jump = 0.7 * unit
    found = searched(lambda x: np.where(x < jump, 1.0, after) / unit, [first * unit], [unit])
    assert jump <= found[0] <= jump * (1 + 1e-8)


def test_an_impossible_limit_gets_the_largest_multiplier_and_the_other_is_still_kept():
    found = searched(lambda x: np.array([1.0, 2 - x[1]]), [0.0, 0.0], [3.0, 1.0])
    assert found == pytest.approx([3e4, 2.0])


def test_sweeps_that_go_in_circles_end_within_both_limits():
    def excess(x):
        return np.array([(2 if x[1] < 1.5 else 1) - x[0], (1 if x[0] < 1.5 else 2) - x[1]])

    for first in ([0.0, 0.0], [0.0, 2.0]):
        assert (excess(searched(excess, first, [1.0, 1.0])) <= 0).all()
