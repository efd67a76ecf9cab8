"""The paper's claims, checked on iterates whose true values come from a dense solve."""

import math
from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from gpmd_agent import GPMD, solve, theory
from gpmd_agent.evaluators import Noisy, Rollout
from gpmd_agent.regularizers import Bounds, Entropy, LogBarrier, Tsallis
from gpmd_envs import TabularEnv, TabularMDP
from reference import (
    NAMES,
    continuing,
    evaluate,
    maximum,
    perspective,
    regularizer_for,
    small_mdp,
    start_value,
)
from toys import Largest

MDP, GAMMA, TAU = small_mdp(5), 0.8, 0.1
PENALTIES = [*NAMES[:-2], 0, 1, 2]


def agent_for(h, tau=TAU, evaluator="exact", **settings):
    return GPMD(TabularEnv(MDP), h, tau=tau, gamma=GAMMA, evaluator=evaluator, seed=0, **settings)


def policies(agent, iterations):
    return [agent.policy] + [agent.learn(iterations=1).policy for _ in range(iterations)]


@pytest.mark.parametrize("case", PENALTIES)
@pytest.mark.parametrize("eta", [0.3, 30.0, math.inf])
def test_theorem_1_holds_and_values_never_fall(case, eta):
    h = regularizer_for(case, MDP.shape)
    best = solve(MDP, h, tau=TAU, gamma=GAMMA, tol=1e-12)
    values = [
        evaluate(MDP, p, GAMMA, h, TAU) for p in policies(agent_for(h, eta=eta, eps_opt=0), 60)
    ]
    c1 = theory.initial_error(best.q, values[0][1], eta=eta, tau=TAU)
    for k, ((before, _), (v, q)) in enumerate(pairwise(values), 1):
        bound = theory.theorem1(k, c1, eta=eta, tau=TAU, gamma=GAMMA)
        assert (
            np.abs(best.q - q).max() <= bound.q + 1e-10
            and np.abs(best.v - v).max() <= bound.v + 1e-10
        )
        assert (v >= before - 1e-10).all()


@pytest.mark.parametrize("case", ["entropy", "tsallis-2", "barrier"])
@pytest.mark.parametrize(
    "evaluator", [Rollout(), Rollout(200, 40, shared=False), Noisy(1e-3), Noisy(1e-4, fixed=True)]
)
def test_theorem_2_holds_at_every_iteration(case, evaluator):
    h, eps_opt = regularizer_for(case, MDP.shape), 1e-5
    best = solve(MDP, h, tau=TAU, gamma=GAMMA, tol=1e-12)
    agent = agent_for(h, eta=20.0, evaluator=evaluator, eps_opt=eps_opt, oracle="wasteful")
    q, eps_eval = evaluate(MDP, agent.policy, GAMMA, h, TAU)[1], 0.0
    c1 = theory.initial_error(best.q, q, eta=20.0, tau=TAU)
    for k in range(1, 60):
        agent.learn(iterations=1)
        eps_eval = max(eps_eval, evaluator.eps_eval or np.abs(agent.q - q).max())
        v, q = evaluate(MDP, agent.policy, GAMMA, h, TAU)
        settings = {
            "eta": 20.0,
            "tau": TAU,
            "gamma": GAMMA,
            "eps_eval": eps_eval,
            "eps_opt": eps_opt,
        }
        bound = theory.theorem2(k, c1, **settings, strongly_convex=h if case == "entropy" else None)
        assert np.abs(best.q - q).max() <= bound.q and np.abs(best.v - v).max() <= bound.v
        assert np.abs(best.policy - agent.policy).sum(axis=1).max() <= (bound.policy or 2.0 + 1e-12)
        assert 0.9 * eps_opt < agent.history[-1]["eps_opt"] <= eps_opt


def test_the_bounds_equal_the_papers_formulas_worked_by_hand():
    settings = {"eta": 1.0, "tau": 1.0, "gamma": 0.5, "eps_eval": 0.1, "eps_opt": 0.01}  # α = 1/2
    assert theory.theorem2(3, 16.0, **settings) == theory.Bound(
        pytest.approx(5.15), pytest.approx(25.755)
    )
    strong = theory.theorem2(math.inf, 16.0, **settings, strongly_convex=Entropy())
    assert (strong.q, strong.policy) == pytest.approx((0.3, 0.7))
    assert theory.stage_iterations(1, eta=2.0, gamma=0.5) == math.ceil(4 * math.log(16)) + 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.theorem1(1, 1.0, eta=1, tau=0, gamma=0.9), "tau"),
        (lambda: theory.theorem1(1, 1.0, eta=1, tau=1, gamma=1), "gamma"),
        (
            lambda: theory.theorem1(1, 1.0, eta=1, tau=1, gamma=0.9, strongly_convex=Tsallis()),
            "strongly convex",
        ),
        (lambda: theory.theorem3(0, MDP, LogBarrier(0.5), gamma=0.9), "unbounded"),
        (lambda: theory.theorem3(0, MDP, Largest(), gamma=0.9), "h_bound"),
        (
            lambda: theory.theorem3(
                0, TabularMDP(MDP.transitions, 9 * MDP.rewards), Entropy(), gamma=0.9
            ),
            "rewards",
        ),
        (lambda: agent_for(LogBarrier(0.5), algorithm="adaptive"), "unbounded"),
    ],
)
def test_a_bound_refuses_where_its_assumption_fails(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("h", [Entropy(), Tsallis()], ids=str)
def test_theorem_3_holds_at_each_stage(h):
    best, agent = solve(MDP, gamma=GAMMA), agent_for(h, tau=None, eta=50.0, algorithm="adaptive")
    for stage in range(8):
        agent.learn(iterations=theory.stage_iterations(stage, eta=50.0, gamma=GAMMA))
        v, q = evaluate(MDP, agent.policy, GAMMA)
        assert agent.tau == 2.0**-stage
        assert np.abs(best.q - q).max() <= theory.theorem3(stage, MDP, h, gamma=GAMMA)
        assert best.value - MDP.initial @ v <= agent.certificate.gap + 1e-8
    assert agent.certificate.gap < 0.02


@pytest.mark.parametrize("case", PENALTIES)
def test_xi_is_a_subgradient_up_to_a_constant(case):
    h = regularizer_for(case, MDP.shape)
    agent = agent_for(h, eta=3.0, eps_opt=0).learn(iterations=4)
    others = [solve(small_mdp(seed), h, tau=0.05, gamma=GAMMA).policy for seed in range(10)]
    for other in others + [0.99 * agent.policy + 0.01 * other for other in others]:
        tangent = h.value(agent.policy) + (agent.xi * (other - agent.policy)).sum(axis=1)
        assert (h.value(other) >= tangent - 1e-9).all()


@pytest.mark.parametrize("case", PENALTIES)
def test_the_bellman_operator_contracts_to_the_optimum(case):
    h, rng = regularizer_for(case, MDP.shape), np.random.default_rng(0)

    def bellman(q):  # With no future, solving is one regularized maximization.
        v = solve(TabularMDP(MDP.transitions, q), h, tau=TAU, gamma=0.0, tol=1e-12).v
        return MDP.rewards + GAMMA * continuing(MDP) @ v

    for first, second in rng.normal(size=(5, 2, *MDP.shape)):
        assert (
            np.abs(bellman(first) - bellman(second)).max() <= GAMMA * np.abs(first - second).max()
        )
    best = solve(MDP, h, tau=TAU, gamma=GAMMA).q
    np.testing.assert_allclose(bellman(best), best, atol=1e-8)


@pytest.mark.parametrize(
    ("h", "tau", "eta", "update"),
    [
        (None, None, 2.0, lambda p, q: softmax(np.log(p) + 2 * q, axis=1)),
        (Entropy(), 0.0, 2.0, lambda p, q: softmax(np.log(p) + 2 * q, axis=1)),
        (Entropy(), 0.5, 2.0, lambda p, q: softmax((np.log(p) + 2 * q) / 2, axis=1)),
        (Entropy(), 0.5, math.inf, lambda p, q: softmax(q / 0.5, axis=1)),
        (None, None, math.inf, lambda p, q: np.eye(4)[q.argmax(axis=1)]),
    ],
    ids=["npg", "npg at tau 0", "entropy npg", "soft policy iteration", "policy iteration"],
)
@pytest.mark.parametrize("algorithm", ["gpmd", "pmd"])
def test_special_cases_equal_their_closed_forms(h, tau, eta, update, algorithm):
    for before, after in pairwise(policies(agent_for(h, tau, eta=eta, algorithm=algorithm), 6)):
        np.testing.assert_allclose(
            after, update(before, evaluate(MDP, before, GAMMA, h, tau)[1]), atol=1e-11
        )


@pytest.mark.parametrize("case", ["tsallis-2", "barrier", 1])
def test_a_pmd_step_solves_its_subproblem(case):
    h = regularizer_for(case, MDP.shape)
    *_, before, after = policies(agent_for(h, eta=2.0, algorithm="pmd", eps_opt=0), 3)
    p, used = cp.Variable(MDP.shape, nonneg=True), before > 0
    penalty, constraints = perspective(h, p, cp.Constant(np.ones(6)))
    gain = cp.sum(cp.multiply(evaluate(MDP, before, GAMMA, h, TAU)[1], p))
    objective = gain - TAU * penalty - cp.sum(cp.rel_entr(p[used], before[used])) / 2
    maximum(objective, [cp.sum(p, axis=1) == 1, *constraints])
    np.testing.assert_allclose(after, p.value, atol=1e-4)


def test_pmd_recovers_an_action_whose_probability_underflowed():
    # Under the uniform policy, leaving state 0 looks terrible; under a good one it is best.
    moves = [[[1, 0], [0, 1]], [[0, 1], [0, 1]]]
    mdp = TabularMDP(moves, [[1, 0], [2, -50]], initial=[1, 0], layout="SAS")
    agent = GPMD(TabularEnv(mdp), gamma=0.9, eta=100.0, evaluator="exact", algorithm="pmd")
    log_p = np.zeros((2, 2))
    for _ in range(300):
        log_p += 100 * evaluate(mdp, agent.policy, 0.9)[1]
        log_p -= logsumexp(log_p, axis=1, keepdims=True)
        np.testing.assert_allclose(agent.learn(iterations=1).policy, np.exp(log_p), atol=1e-6)
    assert start_value(mdp, agent.policy, 0.9) == pytest.approx(18)


def test_thousands_of_unregularized_steps_stay_finite():
    agent = agent_for(Bounds(upper=0.7), evaluator=Rollout(4, 10)).learn(iterations=2500)
    np.testing.assert_allclose(np.sort(agent.policy), np.tile([0, 0, 0.3, 0.7], (6, 1)), atol=1e-12)
