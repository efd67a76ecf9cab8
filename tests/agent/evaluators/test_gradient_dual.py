"""The step of the dual variable for amounts."""

import numpy as np
import pytest

from gpmd_agent.algorithms.gradient_dual import _gradient
from gpmd_agent.qfunctions.amounts import AmountScales, Slopes


@pytest.mark.parametrize("slope", [0.05, 1.0, 20.0])
def test_the_pull_holds_xi_near_a_limit_without_overwhelming_a_small_slope(slope):
    """The upper limit is 0, the unit and the typical slope are 1, and more is better."""
    one = np.ones(1)
    scales = AmountScales(0 * one, one, one, one, one, np.zeros((0, 1)), one)
    xi = np.array([[0.2], [1.0]])
    slopes = Slopes(xi, 0 * xi, np.full((2, 1), slope), np.zeros(0), scales, [], 1.0)
    near, far = -_gradient(slopes, np.arange(2), xi)[:, 0]
    assert near > 0 > far


def test_the_pull_leaves_the_division_of_a_sum_to_the_slopes():
    """Two amounts add up to their limit, and ξ is equally far outside it in both."""
    ones = np.ones(2)
    scales = AmountScales(0 * ones, ones, ones, ones, ones, np.zeros((0, 2)), ones)
    xi = np.full((1, 2), 0.7)
    slopes = Slopes(xi, 0 * xi, np.array([[3.0, 1.0]]), np.zeros(0), scales, [], 1.0)
    first, second = -_gradient(slopes, np.arange(1), xi)[0]
    assert first - second == pytest.approx(3.0 - 1.0)
