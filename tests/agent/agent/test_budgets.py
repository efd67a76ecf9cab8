"""Budgets without a model, and the likely gap."""

import json

import gymnasium as gym
import numpy as np
import pytest
from typer.testing import CliRunner

from gpmd_agent import GPMD, Budget, fit, load, solve
from gpmd_agent.cli.app import app
from gpmd_agent.evaluators import Replay, Rollout
from gpmd_agent.regularizers import Bounds
from gpmd_envs import TabularEnv, TabularMDP
from reference import continuing, occupancy_optimum, small_mdp, start_value

GAMMA = 0.8
COSTS = np.random.default_rng(1).random((2, 6, 4)) * small_mdp().rewards


class Costly(gym.Wrapper):
    """Each step costs 1 of each budget, with the chance that ``COSTS`` gives."""

    def __init__(self, spoil=None):
        super().__init__(gym.wrappers.TimeLimit(TabularEnv(small_mdp()), 30))
        self.spoil = spoil

    def step(self, action):
        fuel, wear = self.np_random.random(2) < COSTS[:, self.unwrapped.s, action]
        *rest, _ = self.env.step(action)
        return *rest, {"fuel": fuel, "wear": wear} if self.spoil is None else self.spoil


def exact(policy):
    mdp = small_mdp()
    return np.array(
        [start_value(TabularMDP(mdp.transitions, x), policy, GAMMA) for x in (mdp.rewards, *COSTS)]
    )


LIMITS = 0.7 * exact(solve(small_mdp(), gamma=GAMMA).policy)[1:]
TABLES = list(map(Budget, COSTS, LIMITS))
NAMED = list(map(Budget, ("fuel", "wear"), LIMITS))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("evaluator", "budgets"),
    [
        ("replay", NAMED),
        ("trajectory", NAMED),
        ("rollout", NAMED),
        ("rollout", TABLES),
        ("exact", TABLES),
        (Rollout(50, 10), TABLES),
        ("replay", [NAMED[0], TABLES[1]]),
    ],
)
def test_every_evaluator_keeps_two_budgets_and_a_cap_near_the_optimum(evaluator, budgets, tmp_path):
    rules = Bounds(upper=0.9)
    best = occupancy_optimum(small_mdp(), rules, 0, GAMMA, TABLES)
    kept, bounded = [], []
    for seed in range(1 if evaluator == "exact" else 3):
        agent = GPMD(Costly(), rules, gamma=GAMMA, evaluator=evaluator, budgets=budgets, seed=seed)
        value, *costs = exact(agent.learn(15_000).policy)
        assert (costs <= 1.02 * LIMITS).all() and value > 0.92 * best and agent.policy.max() <= 0.9
        np.testing.assert_allclose(agent.costs, costs, rtol=0.1)
        kept.append((costs <= LIMITS + 1e-9).all())
        bounded.append(best - value <= agent.certificate.likely_gap + 1e-6)
    # From samples, both are claimed with 95% confidence, so one seed may miss.
    assert np.median(kept) and np.median(bounded) and "price_2" in agent.history[-1]
    agent.save(tmp_path / "agent")
    np.testing.assert_array_equal(load(tmp_path / "agent").policy, agent.policy)


@pytest.mark.slow
def test_fit_keeps_a_budget_on_a_column_in_nearly_every_log():
    mdp, kept = small_mdp(), []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        state, action = rng.integers(6, size=3000), rng.integers(4, size=3000)
        sums = continuing(mdp).cumsum(axis=2)[state, action]
        log = {"s": state, "a": action, "r": mdp.rewards[state, action], "episode": np.arange(3000)}
        log |= {
            "sp": (sums < rng.random((3000, 1))).sum(axis=1),
            "fuel": rng.random(3000) < COSTS[0, state, action],
        }
        value, cost, _ = exact(fit(log, gamma=GAMMA, budgets=NAMED[:1]).policy)
        kept.append(0.6 * LIMITS[0] < cost <= LIMITS[0])
    assert sum(kept) >= 11 and value > 0.85 * occupancy_optimum(mdp, Bounds(), 0, GAMMA, TABLES[:1])


def test_a_limit_that_nothing_keeps_gives_the_safest_policy_and_says_so():
    with pytest.warns(UserWarning, match="limit of 0 of budget 1 is broken"):
        agent = GPMD(Costly(), gamma=GAMMA, budgets=[Budget(COSTS[0], 0)], seed=0).learn(3000)
    least = -solve(TabularMDP(small_mdp().transitions, -COSTS[0]), gamma=GAMMA).value
    assert exact(agent.policy)[1] == pytest.approx(least, rel=0.05)


@pytest.mark.parametrize("evaluator", ["replay", "rollout", "network"])
@pytest.mark.parametrize(
    ("info", "message"),
    [({}, "needs info.'fuel'."), ({"fuel": np.nan}, "'fuel'. is nan"), ({"fuel": "1"}, "finite")],
)
def test_a_cost_that_is_missing_or_no_number_is_named(evaluator, info, message):
    with pytest.raises(ValueError, match=message):
        GPMD(Costly(info), evaluator=evaluator, budgets=NAMED[:1]).learn(1000)


def test_the_command_reports_costs_and_prices(tmp_path):
    command = "train gpmd/ConstrainedMDP-v0 --env-kwarg n_states=12 --env-kwarg n_actions=3"
    command += " --env-kwarg n_successors=3"
    command += f" --gamma 0.9 --budget 3 --timesteps 4000 --seed 0 --json --out {tmp_path}"
    (budget,) = json.loads(CliRunner().invoke(app, command, catch_exceptions=False).stdout)[
        "budgets"
    ]
    assert 2 < budget["cost"] <= 3 < budget["spent_in_training"] and budget["shadow_price"] > 0
    assert "cost_1,price_1,spent_1" in (tmp_path / "history.csv").read_text()


def test_sharing_beats_the_best_immediate_reward_on_the_papers_task():
    mdp = gym.make("gpmd/RandomMDP-v0").unwrapped.mdp
    agent = GPMD("gpmd/RandomMDP-v0", gamma=0.9, evaluator="replay", seed=0).learn(30_000)
    assert mdp.episode_return(agent.policy, 200) > 5 + mdp.episode_return(
        solve(mdp, gamma=0).policy, 200
    )


def test_learning_stops_on_the_likely_gap_long_before_the_proof(model):
    agent = GPMD("FrozenLake-v1", seed=0).learn(target_likely_gap=0.05)
    gap = solve(model("FrozenLake-v1")).value - start_value(
        model("FrozenLake-v1"), agent.policy, 0.99
    )
    assert agent.stop_reason == "target_gap" and agent.num_timesteps < 50_000
    assert gap <= agent.certificate.likely_gap <= 0.05 < agent.certificate.gap <= 1
    known = solve("FrozenLake-v1").certificate
    assert known.likely_gap == known.gap


@pytest.mark.parametrize("gamma", [0.99, 1])
def test_a_bandit_gets_a_tight_proof(gamma):
    outcome_rewards = np.array([[[0, 1, 0]] * 2] * 3)
    moves = np.array([[[0, 0.7, 0.3], [0, 0.4, 0.6]]] * 3)
    env = TabularEnv(TabularMDP(moves, outcome_rewards, terminal=[0, 1, 1]))
    assert (
        0 < GPMD(env, gamma=gamma, evaluator="replay", seed=0).learn(20_000).certificate.gap < 0.25
    )


def test_the_proof_never_exceeds_a_stated_range_of_returns():
    evaluator = Replay(return_range=(-1000, 20))
    assert GPMD("Taxi-v4", evaluator=evaluator, seed=0).learn(500).certificate.gap == 1020
