import gymnasium as gym
import numpy as np
import pytest
from quantecon.markov import DiscreteDP
from scipy.optimize import linprog
from scipy.special import logsumexp

from gpmd_agent import GPMD, Budget, solve
from gpmd_agent.regularizers import KL, Bounds, Entropy, Forbid, Tsallis
from gpmd_envs import TabularEnv, TabularMDP
from reference import (
    CASES,
    continuing,
    evaluate,
    occupancy_optimum,
    regularizer_for,
    small_mdp,
    start_value,
)
from shapes import SHAPES, scattered
from toys import Largest, Roughness


@pytest.mark.parametrize(
    ("task", "limit", "value", "optimal", "uniform"),
    [
        ("FrozenLake-v1", 100, 0.5420259320, 0.7402, 0.0139),
        ("FrozenLake8x8-v1", 200, 0.4146403618, 0.8630, 0.0019),
        ("Taxi-v4", 200, 6.3274643149, 7.9300, -771.091),
        ("CliffWalking-v1", 200, -12.2478977001, -13, -2079.116),
        ("CliffWalkingSlippery-v1", 200, -46.3526721817, -64.7024, -2079.116),
    ],
)
def test_toy_text_optima_match_the_reference_table(model, task, limit, value, optimal, uniform):
    mdp = model(task)
    solution, agent = solve(mdp), GPMD(TabularEnv(mdp), evaluator="exact").learn()
    assert solution.value == pytest.approx(value, abs=1e-8) and solution.certificate.gap <= 1e-8
    assert start_value(mdp, agent.policy, 0.99) == pytest.approx(value, abs=1e-8)
    assert mdp.episode_return(solution.policy, limit) == pytest.approx(optimal, abs=1e-4)
    assert mdp.episode_return(mdp.uniform_policy(), limit) == pytest.approx(
        uniform, abs=1e-4, rel=1e-6
    )


@pytest.mark.parametrize("gamma", [0.0, 0.9, 0.999])
def test_the_random_mdp_matches_quantecon(model, gamma):
    mdp = model("gpmd/RandomMDP-v0")
    v, solution = DiscreteDP(mdp.rewards, continuing(mdp), gamma).solve().v, solve(mdp, gamma=gamma)
    np.testing.assert_allclose(solution.v, v, atol=1e-8, rtol=0)
    np.testing.assert_allclose(
        solution.q, mdp.rewards + gamma * continuing(mdp) @ v, atol=1e-8, rtol=0
    )


@pytest.mark.parametrize("case", [*CASES, Largest() + Bounds(lower=0.02), Roughness()], ids=str)
def test_the_optimum_matches_cvxpys_occupancy_program(case):
    mdp = small_mdp(3)
    h = regularizer_for(case, mdp.shape) if isinstance(case, str | int) else case
    solution, best = solve(mdp, h, tau=0.2, gamma=0.9), occupancy_optimum(mdp, h, 0.2, 0.9)
    assert start_value(mdp, solution.policy, 0.9, h, 0.2) == pytest.approx(best, abs=1e-6)
    assert solution.value == pytest.approx(best, abs=1e-6) and solution.certificate.gap <= 1e-8


@pytest.mark.parametrize(
    "task", ["gpmd/RandomMDP-v0", "FrozenLake8x8-v1", "CliffWalkingSlippery-v1"]
)
@pytest.mark.parametrize("tol", [3.0, 0.1, 1e-3])
def test_stopping_early_still_gives_a_true_bound(model, task, tol):
    mdp, h = model(task), Tsallis() + Bounds(upper=0.9)
    best, rough = (solve(mdp, h, tau=0.01, tol=each) for each in (1e-9, tol))
    true_gap = best.value - start_value(mdp, rough.policy, 0.99, h, 0.01)
    assert true_gap - 1e-9 <= rough.certificate.gap <= tol and rough.iterations <= best.iterations


@pytest.mark.parametrize("gamma", [0.99, 0.9999])
@pytest.mark.parametrize("shape", SHAPES)
def test_models_that_mix_slowly_meet_the_bellman_equations(shape, gamma):
    mdp = SHAPES[shape]()
    plain, soft = (solve(mdp, h, tau=0.01, gamma=gamma, tol=1e-5) for h in (None, Entropy()))
    v, q = evaluate(mdp, plain.policy, gamma)
    assert (q.max(axis=1) - v).max() < 1e-5 and np.abs(plain.v - v).max() < 1e-5
    v, q = evaluate(mdp, soft.policy, gamma, Entropy(), 0.01)
    assert (0.01 * logsumexp(q / 0.01, axis=1) - v)[~mdp.terminal].max() < 1e-5
    assert np.abs(soft.v - v).max() < 1e-5


def test_a_model_larger_than_the_cache_matches_quantecon():
    mdp = scattered(12_000, 20)
    peer = DiscreteDP(mdp.rewards.ravel(), mdp.transitions, 0.99, *np.divmod(np.arange(60_000), 5))
    v = peer.solve("mpi", epsilon=1e-8).v
    np.testing.assert_allclose(solve(mdp).v, v, atol=2e-8, rtol=0)


def test_missing_actions_are_forbidden_and_need_no_floor():
    available = np.random.default_rng(0).random((6, 4)) < 0.6
    available[:, 0] = True
    mdp = small_mdp(available=available)
    solution = solve(mdp, Entropy() + Bounds(lower=0.1), tau=0.05, gamma=0.9)
    best = occupancy_optimum(mdp, Entropy() + Bounds(lower=0.1 * available), 0.05, 0.9)
    assert solution.value == pytest.approx(best, abs=1e-6) and not solution.policy[~available].any()


def test_nothing_is_charged_after_the_end():
    mdp = TabularMDP([[[0, 1], [0, 1]], [[0, 1], [0, 1]]], np.ones((2, 2)), terminal=[0, 1])
    np.testing.assert_allclose(solve(mdp, Entropy(), tau=1, gamma=1).v, [1 + np.log(2), 0])


@pytest.mark.slow
def test_icu_sepsis_without_discount(model, sepsis):
    mdp, clinicians = model(sepsis), sepsis.unwrapped.expert_policy
    assert solve(mdp, gamma=1).value == pytest.approx(0.8751416996, abs=1e-8)
    close = solve(mdp, KL(clinicians), tau=100, gamma=1).policy  # Its terminal rows are all zero.
    assert mdp.episode_return(close, 500) == pytest.approx(0.7818, abs=3e-4)
    assert not close[(clinicians == 0) & mdp.playable].any()


def test_gamma_one_is_refused_where_the_rules_leave_a_loop_that_pays():
    stay_or_go = TabularMDP(
        [[[1, 0], [0, 1]], [[0, 1], [0, 1]]], [[1, 0], [0, 0]], terminal=[0, 1], layout="SAS"
    )
    for problem in (stay_or_go, gym.make("gpmd/RiverSwim-v0")):
        with pytest.raises(ValueError, match="state . is on a loop that pays forever"):
            solve(problem, gamma=1)
    for rule, value in (
        (Bounds(upper=[0.9, 1]), 9),
        (Bounds(lower=[0, 0.5]), 1),
        (Forbid([1, 0]), 0),
    ):
        assert solve(stay_or_go, rule, gamma=1).value == pytest.approx(value)


def test_a_tolerance_below_rounding_warns_and_ends():
    mdp = small_mdp()
    with pytest.warns(UserWarning, match="rounding stopped the gap"):
        solution = solve(TabularMDP(mdp.transitions, 1e12 * mdp.rewards), tol=1e-8)
    assert solution.value == pytest.approx(1e12 * solve(mdp).value, rel=1e-9)


def budgets_for(mdp, count, gamma):
    """Limits that the uniform policy just keeps, on costs that rise with the reward."""
    costs = mdp.rewards + np.random.default_rng(count).random((count, *mdp.shape))
    return [Budget(cost, spent(mdp, mdp.uniform_policy(), cost, gamma)) for cost in costs]


def spent(mdp, policy, cost, gamma):
    paying = TabularMDP(mdp.transitions, cost, terminal=mdp.terminal)
    return mdp.initial @ evaluate(paying, policy, gamma)[0]


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("seed", range(4))
def test_budgets_match_the_linear_program(count, seed):
    mdp = small_mdp(seed, states=15)
    budgets = budgets_for(mdp, count, 0.95)
    flow = np.repeat(np.eye(15), 4, axis=1) - 0.95 * continuing(mdp).reshape(-1, 15).T
    rows, limits = [b.cost.ravel() for b in budgets], [b.limit for b in budgets]
    program = linprog(-mdp.rewards.ravel(), rows, limits, flow, mdp.initial)
    solution = solve(mdp, gamma=0.95, budgets=budgets)
    assert start_value(mdp, solution.policy, 0.95) == pytest.approx(-program.fun, abs=1e-7)
    np.testing.assert_allclose(solution.shadow_prices, -program.ineqlin.marginals, atol=1e-5)
    costs = [spent(mdp, solution.policy, b.cost, 0.95) for b in budgets]
    np.testing.assert_allclose(solution.costs, costs)
    assert np.all(np.array(costs) <= limits) and solution.certificate.gap < 1e-6
    assert (solution.policy.max(axis=1) < 0.999).any()  # It has to randomize.


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("h", [Entropy(), Tsallis() + Bounds(0.05, 0.6)], ids=str)
def test_budgets_work_with_regularizers(count, h):
    mdp = small_mdp(1)
    budgets = budgets_for(mdp, count, 0.9)
    solution = solve(mdp, h, tau=0.1, gamma=0.9, budgets=budgets)
    best = occupancy_optimum(mdp, h, 0.1, 0.9, budgets)
    assert start_value(mdp, solution.policy, 0.9, h, 0.1) == pytest.approx(best, abs=1e-6)
    assert best - solution.value - 1e-7 <= solution.certificate.gap < 1e-6
    assert all(spent(mdp, solution.policy, b.cost, 0.9) <= b.limit for b in budgets)


@pytest.mark.parametrize("h", [Bounds(), Entropy()], ids=str)
def test_slack_tight_and_impossible_limits(h):
    mdp, first = small_mdp(), np.array([1.0, 0, 0, 0])

    def within(*budgets):
        return solve(mdp, h, tau=0.1, gamma=0.9, budgets=budgets)

    slack = within(Budget(first, 100))
    assert slack.value == pytest.approx(within().value) and slack.shadow_prices[0] == 0
    without_first = solve(mdp, h + Forbid(first), tau=0.1, gamma=0.9)
    assert within(Budget(first, 0)).value == pytest.approx(without_first.value, abs=1e-6)
    with pytest.raises(
        ValueError, match="budget 1 within 5: the least cost that can be reached is 10"
    ):
        within(Budget(1 + first, 5))
    with pytest.raises(ValueError, match=r"together: .* \(5, 5\)"):
        within(Budget(first, 4), Budget(1 - first, 4))


def test_a_missing_file_is_not_taken_for_an_environment(tmp_path):
    with pytest.raises(FileNotFoundError, match="pumps.xlsx"):
        solve(str(tmp_path / "pumps.xlsx"))


def test_solve_discounts_by_0_99_and_proves_a_gap_of_1e_8_by_default():
    bare, spelled_out = solve("Taxi-v4"), solve("Taxi-v4", gamma=0.99, tol=1e-8)
    assert bare.value == spelled_out.value and bare.certificate.gap <= 1e-8
    assert bare.value != solve("Taxi-v4", gamma=0.98).value
