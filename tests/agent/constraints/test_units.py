"""The callers of the linear program and of the search give the same policy in any units."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from gpmd_agent import Budget, solve
from gpmd_agent.trees.from_scores import ScoredRows
from gpmd_agent.trees.nodes import decisions
from gpmd_agent.trees.splitting import Bins
from gpmd_envs import TabularMDP

UNITS = [(1e-9, 1.0), (1e9, 1.0), (1.0, 1e-9), (1.0, 1e9), (1e-9, 1e9), (1e9, 1e-9)]


@cache
def solved(per, reward_unit, cost_unit):
    rng = np.random.default_rng(3)
    moves = rng.dirichlet(np.full(4, 0.4), (4, 2))
    costs = rng.random((4, 2)) * [0.2, 1] + [0, 0.3]
    rewards = costs + 0.3 * rng.random((4, 2))
    limit = (0.35 if per else 3.5) * cost_unit
    budget = Budget(costs * cost_unit, limit, per=per)
    return solve(TabularMDP(moves, rewards * reward_unit), gamma=0.9, budgets=[budget])


@pytest.mark.filterwarnings("ignore:.*no proof")
@pytest.mark.parametrize("per", [None, "step"], ids=["column generation", "local search"])
@pytest.mark.parametrize(("reward_unit", "cost_unit"), UNITS)
def test_solve_finds_the_same_optimum(per, reward_unit, cost_unit):
    plain = solved(per, 1.0, 1.0)
    scaled = solved(per, reward_unit, cost_unit)
    assert plain.shadow_prices[0] > 0.1
    assert scaled.value / reward_unit == pytest.approx(plain.value, rel=1e-5)
    assert scaled.costs / cost_unit == pytest.approx(plain.costs, rel=1e-5)
    prices = scaled.shadow_prices * cost_unit / reward_unit
    assert prices == pytest.approx(plain.shadow_prices, rel=1e-2)


@cache
def tree_for(leaves, reward_unit, cost_unit):
    """The tree's chance of treating each row, when a treatment costs 1 and the limit is 0.3."""
    rng = np.random.default_rng(0)
    x = rng.random((300, 2))
    bins = Bins([SimpleNamespace(categories=None)] * 2, x)
    rewards = np.outer(x[:, 0] + x[:, 1] ** 2, [0, reward_unit])
    costs = np.tile([0, cost_unit], (1, 300, 1))
    rows = ScoredRows(
        bins, np.full(300, 1 / 300), rewards, costs, costs, np.array([0.3 * cost_unit])
    )
    chosen = rows.best(leaves)
    return decisions(chosen.root, x)[0][:, 1], chosen.multipliers * cost_unit / reward_unit


@pytest.mark.parametrize("leaves", [3, 6])
@pytest.mark.parametrize(("reward_unit", "cost_unit"), UNITS)
def test_a_tree_from_scores_treats_the_same_rows(leaves, reward_unit, cost_unit):
    plain, multipliers = tree_for(leaves, 1.0, 1.0)
    scaled, scaled_multipliers = tree_for(leaves, reward_unit, cost_unit)
    assert 0.28 < plain.mean() <= 0.3 + 1e-12
    assert scaled == pytest.approx(plain)
    assert scaled_multipliers == pytest.approx(multipliers)
