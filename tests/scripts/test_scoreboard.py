"""The scoreboard's problems agree with published or exact figures."""

import numpy as np
import pytest
from scipy import optimize, stats

from gpmd_agent import GPMD
from scripts.benchmarks.scoreboard import summary
from scripts.problems.chargers import Chargers
from scripts.problems.drawdown import Drawdown
from scripts.problems.inventories import FixedCost, UncertainPlatelets
from scripts.problems.queueing import Reentrant
from scripts.problems.replenishment import Joint, MixedJoint
from scripts.problems.reservoir import Reservoir
from scripts.problems.structure import Structure
from scripts.problems.supply_chains import Seasons, SerialChain


def test_the_best_reorder_rule_has_its_published_cost_with_lost_sales():
    def cost(reorder, level):
        return problem.cost(lambda x: np.where(x.sum(1) <= reorder, level - x.sum(1), 0))

    problem = FixedCost()
    least = min(cost(reorder, level) for reorder in (16, 17, 18) for level in (22, 23, 24))
    assert least == pytest.approx(problem.rule, rel=0.005)


def test_a_reorder_rule_reaches_the_optimum_of_one_item_in_both_statements():
    def orders(stocks):
        return np.where(stocks < 2, 28 - stocks, 0)

    problem = Joint((5,))
    cost = problem.cost(orders)
    assert cost == pytest.approx(problem.best, rel=0.01)
    mixed = MixedJoint((5,)).cost(lambda x: {"lorry": 1 * (x[:, 0] < 2), "orders": orders(x)})
    assert mixed == pytest.approx(cost)


def test_a_blood_bank_that_never_orders_pays_for_its_whole_demand():
    problem = UncertainPlatelets()
    demands = stats.nbinom(problem.SIZES, problem.SIZES / (problem.SIZES + problem.MEANS))
    mean_demand = demands.sf(np.arange(20)[:, None]).sum(axis=0).mean()
    cost = problem.cost(lambda states: np.zeros(len(states), int))
    assert cost == pytest.approx(20 * mean_demand, rel=0.005)


def test_a_reservoir_that_uses_all_its_water_is_optimal_and_may_use_no_more():
    problem = Reservoir()
    problem.runs = 20_000
    cost = problem.cost(lambda states: problem.usable_water(states)[:, None])
    assert cost == pytest.approx(problem.best, rel=0.02)
    with pytest.raises(ValueError, match="exceeded a limit"):
        problem.cost(lambda states: np.full((len(states), 1), 7.5))


def test_the_beliefs_about_a_structure_are_calibrated():
    problem, rng = Structure(), np.random.default_rng(0)
    states = problem.start(40_000, rng)
    for _ in range(4):
        states, _ = problem.step(states, rng.integers(3, size=(len(states), 4)), rng)
    beliefs = states[:, 4:16].ravel()
    is_true = np.eye(3)[states[:, :4].astype(int)].ravel()
    for rows in (beliefs < 0.2, (beliefs >= 0.2) & (beliefs < 0.7), beliefs >= 0.7):
        assert is_true[rows].mean() == pytest.approx(beliefs[rows].mean(), abs=0.005)


def test_c_mu_has_its_published_cost_in_the_smallest_network():
    problem = Reentrant(6)
    problem.runs, problem.length, problem.burn_in = 200, 30_000, 10_000
    assert problem.cost(problem.c_mu) == pytest.approx(problem.rule, rel=0.1)


def test_skipping_idle_events_gives_the_cost_of_playing_every_event():
    problem = Reentrant(6)
    problem.runs, problem.length, problem.burn_in, problem.EARLY = 20, 2000, 300, (100, 900)
    late, early = problem.mean_jobs(problem.c_mu)
    assert late == pytest.approx(problem.cost(problem.c_mu))
    problem.burn_in, problem.length = problem.EARLY
    assert early == pytest.approx(problem.cost(problem.c_mu))


def test_echelon_base_stocks_reach_the_published_optimum_of_the_serial_chain():
    def cost(levels):
        def orders(states):
            rows = problem._rows(states)
            wanted = (levels - rows.sum(axis=2).cumsum(axis=1)).clip(0, 20)
            wanted[:, :3] = np.minimum(wanted[:, :3], rows[:, 1:, 0])
            return wanted

        return problem.cost(orders)

    problem = SerialChain()
    problem.runs, problem.length = 200, 300
    found = optimize.minimize(cost, [13, 30, 50, 60], method="Nelder-Mead", options={"maxfev": 80})
    assert found.fun == pytest.approx(problem.best, rel=0.01)


def test_a_newsvendors_level_on_each_day_reaches_the_optimum_of_the_seasons():
    def orders(states):
        day, stock = states.T
        level = 15 + 8 * np.sin(2 * np.pi * day / 365) + 2 * stats.norm.ppf(0.8)
        return (level - stock).clip(0)[:, None]

    assert Seasons().cost(orders) == pytest.approx(Seasons().best, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [Reentrant(6), Reservoir()], ids=["network", "reservoir"])
def test_a_long_scoring_plays_the_actions_that_predict_gives(problem):
    agent = GPMD(problem.environment(), seed=0, **problem.options()).learn(5000)
    states = problem.start(200, np.random.default_rng(0))
    expected, _ = agent.predict(states, deterministic=True)
    np.testing.assert_allclose(problem.acting(agent)(states), expected, atol=1e-4)


def test_the_charging_rule_serves_the_least_slack_first():
    states = {"hour": np.array([[6.0]]), "rows": np.array([[[20.0, 9], [4, 1]]])}
    np.testing.assert_allclose(Chargers(2).least_laxity(states), [[2, 4]])


def test_a_pension_without_equities_follows_the_annuity_formula():
    def spending(amount):
        return Drawdown().utility_and_ruin(lambda x: np.tile([amount, 0], (len(x), 1)))

    # At 1% interest, 1000 pays for thirty years of 38.36.
    assert spending(38.0) == pytest.approx((30 * np.log(38 / 20), 0))
    assert spending(40.0)[1] == 1


def test_the_worst_seed_has_the_highest_cost_or_the_lowest_utility():
    runs = [{"score": score, "seconds": 2 * score} for score in (30.0, 20.0, 70.0)]
    cost, utility = summary("trucks", 1, runs), summary("drawdown", 1, runs)
    assert (cost["median"], cost["worst"], cost["seconds"], cost["seeds"]) == (30, 70, 60, 3)
    assert cost["worst_gap"] == pytest.approx(70 / 64.918 - 1)
    assert utility["worst_gap"] == pytest.approx(1 - 20 / 31.19)
