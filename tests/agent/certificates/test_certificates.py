import math

import cvxpy as cp
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit
from scipy.special import rel_entr

from gpmd_agent import GPMD, solve
from gpmd_agent.certificates.sets import Sets
from gpmd_agent.evaluators import Replay, Rollout, Trajectory
from gpmd_agent.regularizers import Bounds, Entropy
from gpmd_envs import TabularEnv, TabularMDP
from reference import small_mdp, start_value


def sets_for(counts, log_risk):
    size = len(counts)
    return Sets.around(
        np.array([0, size]), np.arange(size, dtype=np.uint32), counts, math.log(size - 1), log_risk
    )


def test_a_set_holds_the_truth_at_all_times_as_often_as_it_promises():
    rng, truth, escapes = np.random.default_rng(0), np.array([0.7, 0.25, 0.05, 0.0]), []
    for _ in range(200):
        running = np.eye(4, dtype=np.int64)[rng.choice(4, 300, p=truth)].cumsum(axis=0)
        sets = Sets.around(
            np.arange(0, 1201, 4),
            np.zeros(1200, np.uint32),
            running.ravel(),
            math.log(3),
            math.log(0.5),
        )
        divergence = rel_entr(running / sets.n[:, None], truth).sum(axis=1)
        escapes.append((divergence > sets.radius).any())
    assert np.mean(escapes) <= 0.5


@pytest.mark.parametrize("n", [3, 100, 20_000])
def test_the_highest_mean_is_above_cvxpys_and_close_to_it(n):
    rng = np.random.default_rng(n)
    counts, v = rng.multinomial(n, [0.5, 0.3, 0.2, 0.0]), np.array([0.0, 1.0, 0.4, 3.0])
    sets, p, seen = sets_for(counts, -3.0), cp.Variable(4, nonneg=True), counts > 0
    within = cp.sum(cp.rel_entr(counts[seen] / n, p[seen])) <= sets.radius[0]
    exact, mean = cp.Problem(cp.Maximize(v @ p), [cp.sum(p) == 1, within]).solve(), counts @ v / n
    assert (
        exact - 1e-6
        <= sets.highest_means(v, 3.0, np.ones(1), np.zeros(1))[0]
        <= mean + 1.3 * (exact - mean)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("evaluator", "steps", "too_small"),
    [
        (Rollout(confidence=0.9), 20_000, 1.5),
        (Replay(reward_range=(0, 1), confidence=0.9), 600, 5),
        (Trajectory(reward_range=(0, 1), confidence=0.9), 600, 5),
    ],
)
def test_over_200_seeds_the_certificate_fails_no_more_than_it_may(evaluator, steps, too_small):
    """Most of these policies hardly move from their start, so that they have a real gap."""
    true, proven = [], []
    for seed in range(200):
        mdp = small_mdp(seed, states=3, actions=2, terminal=[0, 0, seed % 2])
        h, eta = (Entropy(), Bounds(upper=0.8), None)[seed % 3], 1e-9 if seed % 5 else None
        env = TimeLimit(TabularEnv(mdp), 5)
        agent = GPMD(env, h, tau=0.05, eta=eta, gamma=0.5, evaluator=evaluator, seed=seed)
        proven.append(agent.learn(steps).certificate.gap)
        best = solve(mdp, h, tau=0.05, gamma=0.5).value
        true.append(best - start_value(mdp, agent.policy, 0.5, h, agent.tau))
    true, proven = np.array(true), np.array(proven)
    assert np.sum(true > proven) <= 20 and agent.certificate.confidence == 0.9
    assert np.sum(true > proven / too_small) > 20  # A certificate that much smaller would fail.
    assert np.median(proven) < 1.5  # Values lie in [0, 2], so the bound says something.


def test_the_certificate_is_tight_enough_to_expose_a_bad_policy():
    mdp = small_mdp(states=3, actions=2)
    agent = GPMD(TabularEnv(mdp), gamma=0.5, eta=1e-9, seed=0).learn(10**7)  # It hardly moves.
    true_gap = solve(mdp, gamma=0.5).value - start_value(mdp, agent.policy, 0.5)
    assert true_gap <= agent.certificate.gap < 1.1 * true_gap


def test_a_jackpot_that_was_never_seen_is_still_allowed_for():
    moves, outcome_rewards = np.zeros((2, 2, 2)), np.zeros((2, 2, 2))
    moves[:, 0], moves[:, 1] = [1, 0], [1 - 1e-6, 1e-6]
    outcome_rewards[:, 0], outcome_rewards[:, 1, 1] = 1.0, 1e7
    mdp = TabularMDP(moves, outcome_rewards, layout="SAS")
    agent = GPMD(TabularEnv(mdp), gamma=0.5, seed=0).learn(20_000)
    assert (
        17
        < solve(mdp, gamma=0.5).value - start_value(mdp, agent.policy, 0.5)
        <= agent.certificate.gap
    )


@pytest.mark.parametrize(
    ("task", "settings", "steps", "reason"),
    [
        ("gpmd/RiverSwim-v0", {}, 0, "nothing has been sampled"),
        ("Taxi-v4", {}, 300, "range of the rewards is not known"),
        (
            "CliffWalking-v1",
            {"evaluator": Replay(reward_range=(-1, 0))},
            2000,
            "outside the stated one",
        ),
        ("CliffWalking-v1", {"gamma": 1}, 5000, "gamma = 1"),
    ],
)
def test_the_gap_is_infinite_where_the_data_prove_nothing(task, settings, steps, reason):
    certificate = GPMD(task, seed=0, **settings).learn(steps).certificate
    assert certificate.gap == math.inf and reason in certificate.basis


def test_target_gap_stops_the_run_or_says_that_it_was_missed():
    agent = GPMD(TabularEnv(small_mdp()), gamma=0.7, seed=0).learn(10**9, target_gap=0.05)
    assert agent.stop_reason == "target_gap" and 0.03 < agent.certificate.gap <= 0.05
    with pytest.warns(UserWarning, match="timesteps ran out .* above target_gap=0.001"):
        agent.learn(10**5, target_gap=1e-3)
    assert agent.stop_reason == "timesteps"


def test_the_exact_certificate_bounds_every_iterate(model):
    mdp = model("FrozenLake8x8-v1")
    best = solve(mdp, Entropy(), tau=1e-3).value
    agent = GPMD(TabularEnv(mdp), Entropy(), tau=1e-3, eta=100.0, evaluator="exact")
    for _ in range(40):
        assert (
            best - start_value(mdp, agent.policy, 0.99, Entropy(), 1e-3)
            <= agent.certificate.gap + 1e-8
        )
        agent.learn(iterations=5)
    assert agent.certificate.gap < 1e-4 and agent.certificate.confidence == 1


@pytest.mark.parametrize("evaluator", ["rollout", "replay"])
def test_a_likely_gap_read_late_is_that_of_its_own_time(evaluator):
    first, second = (GPMD("FrozenLake-v1", evaluator=evaluator, seed=0).learn(3000) for _ in "12")
    kept = first.certificate
    assert first.learn(30_000).certificate.likely_gap < kept.likely_gap
    assert kept.likely_gap == second.certificate.likely_gap
