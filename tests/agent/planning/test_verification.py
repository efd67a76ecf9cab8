"""What ``solve`` checks before it claims a proof, and the models that once defeated it."""

import numpy as np
import pytest
from scipy import optimize, sparse, stats

from gpmd_agent import Budget, evaluate, solve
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
def test_a_solver_that_errs_by_a_thousandth_gets_no_proof(model, objective, wrong, monkeypatch):
    honest = solving.optimize_within

    def erring(*arguments):
        best = honest(*arguments)
        return best._replace(**{wrong: 1.001 * getattr(best, wrong)})

    budgets = [Budget([1.0, 2.0], 100)]
    assert solve(model, budgets=budgets, **objective).certificate.gap < 1e-6
    monkeypatch.setattr(solving, "optimize_within", erring)
    with pytest.warns(UserWarning, match=f"no proof.*does not confirm its {wrong[:4]}"):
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
