"""What ``solve`` checks before it claims a proof, and the models that once defeated it."""

import numpy as np
import pytest
from scipy import optimize, sparse, stats

from gpmd_agent import GPMD, Budget, evaluate, solve
from gpmd_agent.planning import solving
from gpmd_envs import TabularMDP

RNG = np.random.default_rng(0)
MOVES = np.concatenate([0.9 * RNG.dirichlet(np.ones(5), (6, 2)), np.full((6, 2, 1), 0.1)], axis=2)
ENDING = TabularMDP(MOVES, RNG.random((6, 2)), terminal=np.arange(6) == 5)
ENDLESS = TabularMDP(MOVES, RNG.random((6, 2)))


@pytest.mark.parametrize("wrong", ["value", "costs"])
@pytest.mark.parametrize(
    ("model", "objective"),
    [
        (ENDLESS, {"gamma": 0.9}),
        (ENDLESS, {"average": True}),
        (ENDLESS, {"horizon": 4}),
        (ENDING, {"gamma": 1}),
    ],
)
def test_a_solver_that_errs_by_a_thousandth_is_caught(model, objective, wrong, monkeypatch):
    honest = solving.optimize_within

    def erring(*arguments):
        best = honest(*arguments)
        return best._replace(**{wrong: 1.001 * getattr(best, wrong)})

    budgets = [Budget([1.0, 2.0], 100)]
    assert solve(model, budgets=budgets, **objective).certificate.gap < 1e-6
    monkeypatch.setattr(solving, "optimize_within", erring)
    if wrong == "costs":
        with pytest.raises(ValueError, match="of budget 1.*a check finds that it spends"):
            solve(model, budgets=budgets, **objective)
        return
    with pytest.warns(UserWarning, match="no proof.*does not confirm its value"):
        assert solve(model, budgets=budgets, **objective).certificate.gap == np.inf


def test_lost_sales_with_a_budget_really_pays_the_linear_programs_cost_from_every_start():
    """The optimum never visits a full store, which a policy that orders there would not leave."""
    orders = 13
    stock, due = np.divmod(np.arange(41 * orders), orders)
    pairs = len(stock) * orders
    demand = np.arange(30)
    chance = stats.poisson.pmf(demand, 5) / stats.poisson.cdf(29, 5)
    left = np.maximum(stock[:, None] - demand, 0)
    held = left @ chance
    lost = np.maximum(demand - stock[:, None], 0) @ chance
    targets = np.minimum(left + due[:, None], 40)[:, None] * orders + np.arange(orders)[:, None]
    entries = np.tile(chance, pairs), (np.arange(pairs).repeat(30), targets.ravel())
    moves = sparse.csr_matrix(entries, (pairs, len(stock)))
    own = sparse.kron(sparse.eye(len(stock)), np.ones((1, orders)))
    flows = sparse.vstack([own - moves.T, np.ones((1, pairs))])
    sums = np.append(np.zeros(len(stock)), 1)
    least = optimize.linprog(held.repeat(orders), [lost.repeat(orders)], [0.25], flows, sums).fun

    model = TabularMDP(moves, -held[:, None].repeat(orders, 1))
    plan = solve(model, average=True, budgets=[Budget(lost[:, None], 0.25)])
    chain = (own.multiply(plan.policy.ravel()).tocsr() @ moves).toarray()
    paid = np.linalg.matrix_power(chain, 2**16) @ held
    stated = -plan.value, -evaluate(plan, model, average=True).value
    assert [*stated, *paid] == pytest.approx([least] * (2 + len(paid)), rel=1e-5)


def test_a_state_that_no_start_reaches_gets_the_best_action_at_the_budgets_price():
    moves = np.zeros((2, 3, 2))
    moves[:, :, 0] = 1
    model = TabularMDP(moves, [[0, 1, -5], [0, -1, 3]], initial=[1, 0])
    for objective in {"gamma": 0.5}, {"average": True}:
        plan = solve(model, budgets=[Budget([0, 1, 1], 0.5)], **objective)
        assert plan.policy[1] == pytest.approx([0, 0, 1], abs=1e-6)


def test_an_ending_too_rare_for_floating_point_is_no_proof_or_a_clear_error():
    moves = np.array([[[0, 1, 1e-30]], [[1, 0, 0]], [[0, 0, 1.0]]])
    model = TabularMDP(moves, [[-1.0], [-1], [0]], initial=[1, 0, 0], terminal=[0, 0, 1])
    with pytest.warns(UserWarning, match="too long to resolve"):
        assert solve(model, gamma=1).certificate.gap == np.inf
    with pytest.raises(ValueError, match="too rarely for floating point"):
        solve(model, gamma=1, budgets=[Budget([1.0], 1e40)])


LAKE = TabularMDP.from_env("FrozenLake-v1")
FALLING = (LAKE.transitions @ np.isin(np.arange(16), (5, 7, 11, 12))).reshape(LAKE.shape)


def chain_of(policy):
    moves = LAKE.transitions.toarray().reshape(16, 4, 16)
    return np.where(LAKE.terminal[:, None], np.eye(16), np.einsum("sa,sat->st", policy, moves))


def within_the_time_limit(policies):
    """The chances of reaching the goal and of falling, by stepping the states' distribution."""
    mass = LAKE.initial
    for policy in np.broadcast_to(policies, (100, 16, 4)):
        mass = mass @ chain_of(policy)
    return [mass[15], mass[[5, 7, 11, 12]].sum()]


@pytest.mark.parametrize("limit", [0, 0.1, 0.17, 0.2])
def test_waiting_for_a_billion_steps_does_not_hide_a_cost(limit):
    """Whoever leaves the top row falls with a chance of at least 3/17, however late."""
    with pytest.warns(UserWarning, match="local search"):
        plan = solve(LAKE, gamma=0.9, budgets=[Budget(FALLING, limit, per="episode")])
    ending = LAKE.initial @ np.linalg.matrix_power(chain_of(plan.policy), 2**45)
    assert ending[[5, 7, 11, 12]].sum() == pytest.approx(plan.costs[0], abs=1e-4)
    assert plan.costs[0] <= limit + 1e-9
    assert (plan.value > 1e-3) == (limit > 3 / 17)


def test_a_time_limit_ends_the_total_reward_as_it_ends_an_episodes_cost():
    budgets = [Budget(FALLING, 0.1, per="episode")]
    plan = solve("FrozenLake-v1", gamma=1, budgets=budgets)
    assert [plan.value, *plan.costs] == pytest.approx(within_the_time_limit(plan.policy))
    assert plan.certificate.gap < 1e-7 and plan.costs[0] == pytest.approx(0.1)

    agent = GPMD("FrozenLake-v1", gamma=1, evaluator="exact", budgets=budgets).learn()
    value = agent.history[-1]["value"]
    assert [value, *agent.costs] == pytest.approx(within_the_time_limit(agent.policy))
    assert 0.95 * plan.value < value < plan.value < value + agent.certificate.gap


def test_a_plan_needs_the_step_only_if_it_depends_on_it():
    plan = solve(LAKE, horizon=20)
    for ask in plan.predict, plan.action_probabilities:
        with pytest.raises(ValueError, match="depends on the step; pass t="):
            ask(0)
    always = TabularMDP(np.ones((1, 2, 1)), [[0.0, 1.0]])
    assert solve(always, horizon=3).predict(0)[0] == 1
