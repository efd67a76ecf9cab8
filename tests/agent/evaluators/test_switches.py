"""Amounts with a fixed cost, a generous bound, or a choice, each against its exact optimum."""

import numpy as np
import onnxruntime
import pytest
from gymnasium.spaces import Box, Dict, Discrete

from gpmd_agent import GPMD, Budget, batched, load
from gpmd_agent.evaluators import Network, Rollout
from gpmd_envs import Limit, Quantities, Simulator

STATES = np.random.default_rng(1).random((500, 2)).astype(np.float32)


def prices(n, rng):
    return rng.random((n, 2))


def profit(states, amounts, own=0.0, shared=0.0):
    """Without fixed costs, the best amount is 10 times its state, and earns 10 times its square."""
    some = amounts != 0
    smooth = (2 * states * amounts - amounts**2 / 10).sum(axis=1)
    return smooth - own * some.sum(axis=1) - shared * some.any(axis=1)


def best_profit(states, own=0.0, shared=0.0):
    return np.maximum(np.maximum(10 * states**2 - own, 0).sum(axis=1) - shared, 0)


def market(reward, space=None, limits=None):
    """One decision on two amounts. ``info`` counts the amounts that are not zero."""

    def step(states, amounts, rng):
        return states, reward(states, amounts), True, {"orders": (amounts != 0).sum(axis=1)}

    return Simulator(prices, step, Box(0, 1, (2,)), space or Quantities(0, [12, 12]), limits=limits)


def with_costs(own=0.0, shared=0.0, **others):
    return market(lambda states, amounts: profit(states, amounts, own, shared), **others)


def regret(agent, own=0.0, shared=0.0):
    earned = profit(STATES, agent.predict(STATES)[0], own, shared)
    return (best_profit(STATES, own, shared) - earned).mean()


def switches_of(agent):
    switches = agent._learner.iterate.policy.q.switches
    return switches.own.tolist(), switches.shared.tolist()


BOTH, NEITHER = [True, True], [False, False]


@pytest.mark.filterwarnings("ignore::gpmd_agent.BudgetWarning")
@pytest.mark.parametrize(
    ("env", "budgets", "own", "shared"),
    [
        (with_costs(), [], NEITHER, NEITHER),
        (market(lambda s, a: -np.abs(a - s).sum(axis=1)), [], NEITHER, NEITHER),
        (market(lambda s, a: np.sqrt(a).sum(axis=1)), [], NEITHER, NEITHER),
        (market(lambda s, a: -np.abs(a).sum(axis=1), Quantities(-5, [5, 5])), [], NEITHER, NEITHER),
        (with_costs(own=2), [], BOTH, NEITHER),
        (with_costs(shared=2), [], NEITHER, BOTH),
        (with_costs(own=2, shared=2), [], BOTH, BOTH),
        (market(lambda s, a: profit(s, a) - (a[:, 1] > 0)), [], [False, True], NEITHER),
        (with_costs(), [Budget("orders", 3)], BOTH, NEITHER),
    ],
    ids=["smooth", "kinked", "steep", "kink at 0", "own", "shared", "both", "second", "budget"],
)
def test_an_amount_gets_a_switch_only_if_it_has_a_jump(env, budgets, own, shared):
    agent = GPMD(env, budgets=budgets, seed=0).learn(50_000, iterations=1)
    assert switches_of(agent) == (own, shared)


@pytest.mark.parametrize(("own", "shared", "integer"), [(3, 0, False), (0, 6, False), (2, 3, True)])
def test_fixed_costs_are_paid_only_where_they_pay_off(own, shared, integer, tmp_path):
    env = with_costs(own, shared, space=Quantities(0, [12, 12], integer=integer))
    agent = GPMD(env, seed=0).learn(40_000)
    # Always ordering loses at least 1.2, and never ordering at least 1.6.
    assert regret(agent, own, shared) < 0.25
    agent.export(tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    bounds = {"low": np.zeros(STATES.shape), "high": np.full(STATES.shape, 12.0)}
    exported = session.run(None, {"observation": STATES} | bounds)[0]
    np.testing.assert_allclose(exported, agent.predict(STATES)[0], atol=1e-6)


def test_an_amount_is_switched_off_inside_its_range():
    def reward(states, amounts):
        return profit(2 * states - 1, amounts, own=3)

    agent = GPMD(market(reward, Quantities(-12, [12, 12])), seed=0).learn(60_000)
    amounts = agent.predict(STATES)[0]
    assert (amounts[np.abs(STATES - 0.5) < 0.1] == 0).mean() > 0.9
    # Never trading loses 3.
    assert (best_profit(2 * STATES - 1, own=3) - reward(STATES, amounts)).mean() < 0.6


def test_a_limit_overrules_a_switch_at_every_step():
    def least(states):
        return np.where(states[:, 0] < 0.3, 2.0, 0.0)

    def reward(states, amounts):
        totals = amounts.sum(axis=1)
        assert (least(states) - 1e-9 <= totals).all() and (totals <= 15 + 1e-9).all()
        return profit(states, amounts, 2, 3)

    env = market(reward, limits=lambda states: [Limit("all", least(states), 15)])
    agent = GPMD(env, seed=0).learn(30_000)
    assert agent.predict([0.1, 0.1])[0].sum() >= 2 - 1e-9
    assert agent.predict([0.4, 0.1])[0].sum() == 0


@pytest.mark.parametrize("first", [1, 3000])
def test_a_fixed_cost_is_found_after_a_first_call_that_was_too_short(first, tmp_path, recwarn):
    env = with_costs(2, 3)
    agent = GPMD(env, seed=0).learn(first)
    assert agent.num_timesteps <= first
    agent.save(tmp_path / "agent.zip")
    assert regret(load(tmp_path / "agent.zip", env).learn(40_000), 2, 3) < 0.25


def test_a_fixed_cost_is_found_in_many_short_calls():
    agent = GPMD(with_costs(own=3), seed=0)
    for _ in range(6):
        agent.learn(2500)
    assert switches_of(agent) == (BOTH, NEITHER)


@pytest.mark.slow
def test_a_run_with_switches_is_the_same_after_loading_and_with_workers(tmp_path):
    env = with_costs(2, 3)
    agent = GPMD(env, seed=0).learn(12_000)
    agent.save(tmp_path / "agent.zip")
    resumed = load(tmp_path / "agent.zip", env, evaluator=Rollout(jobs=2)).learn(3000)
    expected = agent.learn(3000).predict(STATES)[0]
    assert switches_of(agent) == (BOTH, BOTH) and expected.any()
    np.testing.assert_array_equal(resumed.predict(STATES)[0], expected)


def test_a_baseline_with_switches_is_imitated():
    def rule(states):
        return np.where(states > 0.7, 6.0, 0.0)

    seen = []

    def look(agent):
        if not agent._learner.estimator.updates:
            seen.append(agent._learner.iterate.policy.q)

    agent = GPMD(with_costs(own=3), baseline=batched(rule), seed=0).learn(60_000, look)
    xi = seen[-1]
    imitated = xi.switches.point(xi.outputs(STATES)).clip(0)
    assert ((imitated > 0) == (rule(STATES) > 0)).mean() > 0.9
    assert imitated[STATES > 0.8] == pytest.approx(6, abs=1)
    assert not agent.keeps_baseline and regret(agent, own=3) < 0.25  # The rule loses 0.9.


@pytest.mark.parametrize(("high", "own"), [(1e5, 0), (1e3, 3)])
def test_a_generous_bound_does_no_harm(high, own):
    agent = GPMD(with_costs(own, space=Quantities(0, [high, high])), gamma=0.5, seed=0).learn(
        40_000
    )
    assert regret(agent, own) < 0.3


BEST_ORDERS = np.array([2.0, 9.0])


def suppliers():
    """Each supplier has a best order of its own. The one whose state is larger is the better."""

    def step(states, action, rng):
        chosen, order = action["supplier"], action["order"][:, 0]
        quality = states[np.arange(len(states)), chosen]
        return states, 4 * quality - (order - BEST_ORDERS[chosen]) ** 2 / 10, True

    space = Dict(order=Quantities(0, [12]), supplier=Discrete(2))
    return Simulator(prices, step, Box(0, 1, (2,)), space)


@pytest.mark.parametrize(
    "baseline", [None, lambda _: {"order": [4.0], "supplier": 0}], ids=["alone", "baseline"]
)
def test_each_choice_has_its_own_amount(baseline, tmp_path):
    agent = GPMD(suppliers(), baseline=baseline, seed=0).learn(40_000)
    action = agent.predict(STATES)[0]
    assert (action["supplier"] == STATES.argmax(axis=1)).mean() > 0.9
    assert np.abs(action["order"][:, 0] - BEST_ORDERS[action["supplier"]]).mean() < 0.5
    agent.export(tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    bounds = {"order.low": np.zeros((500, 1)), "order.high": np.full((500, 1), 12.0)}
    order, supplier = session.run(None, {"observation": STATES} | bounds)
    np.testing.assert_allclose(order, action["order"], atol=1e-6)
    np.testing.assert_array_equal(supplier, action["supplier"])


@pytest.mark.parametrize("amount", [0.0, 0.05])
def test_a_baseline_that_does_next_to_nothing_is_imitated_and_then_beaten(amount):
    imitated = []

    def look(agent):
        if not agent._learner.estimator.updates:
            imitated.append(agent._learner.iterate.policy.q(STATES))

    rule = batched(lambda states: 0 * states + amount)
    small = Rollout(network=Network(hidden=(16,), batch_size=64, learning_rate=0.01))
    agent = GPMD(with_costs(), evaluator=small, baseline=rule, seed=0).learn(16_000, look)
    assert np.abs(imitated[-1] - amount).mean() < 0.3  # Before imitating, it is 3.
    assert regret(agent) < 0.3  # The baseline loses 6.6.
