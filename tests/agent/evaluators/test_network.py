"""Continuous observations. One test learns CartPole; the rest use a task of single steps."""

import json
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.spaces import Box, Discrete
from torch import nn
from typer.testing import CliRunner

from gpmd_agent import GPMD, Budget, load
from gpmd_agent.cli.app import app
from gpmd_agent.evaluators import Network
from gpmd_agent.regularizers import Bounds, Entropy, Forbid, Regularizer
from reference import catalogue, inner_optimum
from toys import Matching, Opaque

QUICK = Network(hidden=[32], warm_up=100, batch_size=32, learning_rate=0.01)


class Dial(gym.Env):
    """Shows a number as a Python float. Action 0 pays it, 1 pays its negative, and 2 pays 2."""

    action_space = Discrete(3)

    def __init__(self, scale=1.0, masked=False):
        self.observation_space, self.scale, self.sent = Box(-np.inf, np.inf, (1,)), scale, []
        self.masked = masked

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-1, 1)
        return self.scale * (self.x + 5), {"action_mask": [1, 1, 0]} if self.masked else {}

    def step(self, action):
        self.sent.append((self.x, action))
        return 0.0, [self.x, -self.x, 2][action] / self.scale, True, False, {}


def balanced_for(agent, seed):
    env = gym.make("CartPole-v1")
    (observation, _), steps, over = env.reset(seed=seed), 0, False
    while not over:
        observation, _, terminated, truncated, _ = env.step(agent.predict(observation)[0])
        steps, over = steps + 1, terminated or truncated
    return steps


@pytest.mark.slow
def test_cartpole_is_balanced_with_no_setting():
    agents = [GPMD("CartPole-v1", seed=seed).learn(20_000) for seed in range(3)]
    returns = [np.mean([balanced_for(agent, seed) for seed in range(5)]) for agent in agents]
    assert np.median(returns) >= 450 and min(returns) > 200
    agent = agents[0]
    assert agent.certificate.gap == np.inf and "network" in agent.certificate.basis
    for name in ("policy", "q"):
        with pytest.raises(ValueError, match="action_probabilities"):
            getattr(agent, name)


@pytest.mark.slow
@pytest.mark.parametrize(("h", "tau"), [(None, None), (Entropy(), 0.1)])
def test_eta_decides_what_is_played_and_a_tiny_one_stays_near_the_start(h, tau):
    played, agents = {}, {}
    for eta in (1e-9, None, np.inf):
        agents[eta] = GPMD(env := Dial(), h, tau=tau, eta=eta, evaluator=QUICK, seed=0).learn(5000)
        played[eta] = np.array([action for _, action in env.sent])
    best = {eta: np.mean(actions[-1000:] == 2) for eta, actions in played.items()}
    assert best[1e-9] == pytest.approx(1 / 3, abs=0.1) and min(best[None], best[np.inf]) > 0.5
    np.testing.assert_allclose(agents[1e-9].action_probabilities([5.5]), 1 / 3, atol=1e-6)
    np.testing.assert_allclose(agents[None].action_probabilities([5.5]), [0, 0, 1], atol=1e-3)
    episodes = [
        [
            GPMD("CartPole-v1", h, tau=tau, eta=eta, evaluator=QUICK, seed=seed)
            .learn(2500)
            .ep_info_buffer
            for seed in range(2)
        ]
        for eta in (1e-9, None, np.inf)
    ]
    assert episodes[0] != episodes[1] != episodes[2] != episodes[0]


def test_q_is_that_of_the_loops_policy_and_not_of_the_greedy_one():
    """Both actions lead on for ever and pay 0 and 1, so at γ = 1/2 the uniform policy has V = 1."""
    env = Matching(Box(0, 1, (1,)), Discrete(2), [np.zeros(1, "f4")], [1])
    values = [
        GPMD(env, gamma=0.5, eta=eta, evaluator=QUICK, seed=0)
        .learn(4000)
        .history[-1]["network_value"]
        for eta in (1e-9, None)
    ]
    assert values == pytest.approx([1, 2], abs=0.1)


class Squared(Regularizer):
    """h(p) = w·‖p‖², where w is the observation less 4."""

    def value(self, p, states):
        return (states[:, 0] - 4) * (p**2).sum(axis=1)

    def subgradient(self, p, states):
        return 2 * (states - 4) * p


def test_a_users_own_regularizer_is_given_the_observations(tmp_path):
    agent = GPMD(Dial(), Squared(), tau=2, eps_opt=1e-6, evaluator=QUICK, seed=0).learn(1500)
    agent.save(tmp_path / "agent")
    for x in (-0.5, 0.5):
        p = cp.Variable(3, nonneg=True)
        objective = np.array([x, -x, 2]) @ p - 2 * (x + 1) * cp.sum_squares(p)
        cp.Problem(cp.Maximize(objective), [cp.sum(p) == 1]).solve()
        for each in agent, load(tmp_path / "agent", regularizer=Squared()):
            np.testing.assert_allclose(each.action_probabilities([x + 5]), p.value, atol=0.04)
    with pytest.raises(ValueError, match="regularizer=Squared"):
        load(tmp_path / "agent").predict([5.0])


def test_rules_by_state_hold_where_the_states_can_be_listed():
    env = Opaque(Matching(Discrete(3), Discrete(3), [0, 1, 2], [0, 1, 2]))
    rules = Forbid({(0, 0): True}) + Bounds(upper=[[1, 1, 1], [1, 0.7, 1], [1, 1, 1]])
    agent = GPMD(env, rules, gamma=0, evaluator=QUICK, seed=0).learn(1000)
    assert env.sent[0, 0] == 0 and env.sent[1, 1] < 0.75 * env.sent[1].sum()
    np.testing.assert_allclose(agent.action_probabilities([0, 1, 2]).diagonal(), [0, 0.7, 1])


@pytest.mark.parametrize(
    "setting",
    [
        {"n_steps": 1},
        {"train_freq": 8},
        {"gradient_steps": 2},
        {"decay_after": 100},
        {"target_rate": 0.5},
        {"dual_rate": 0.001},
        {"exploration_steps": 10},
        {"exploration_final_eps": 0.9},
    ],
    ids=str,
)
def test_each_setting_changes_the_run(setting):
    base = replace(QUICK, exploration_steps=100)
    values = [
        GPMD("CartPole-v1", evaluator=each, seed=0).learn(500).history[-1]["network_value"]
        for each in (base, base, replace(base, **setting))
    ]
    assert values[0] == values[1] != values[2]
    with pytest.raises(ValueError, match=next(iter(setting))):
        Network(**dict.fromkeys(setting, -1))


@pytest.mark.parametrize("scale", [1, 1e6])
def test_a_rule_on_the_observation_holds_at_every_step_at_any_scale(scale, tmp_path):
    rule, env = Forbid(lambda obs: [False, False, obs[0] / scale < 5.5]), Dial(scale)
    agent = GPMD(env, rule, evaluator=QUICK, seed=0).learn(2500)
    x, action = np.transpose(env.sent)
    assert x[action == 2].min() >= 0.5
    seen = scale * (5 + np.array([[-0.8], [0.3], [0.8]]))
    assert agent.predict(seen)[0].tolist() == [1, 0, 2]
    agent.save(tmp_path / "agent")
    with pytest.raises(ValueError, match="regularizer=Forbid"):
        load(tmp_path / "agent").predict(seen)
    again = load(tmp_path / "agent", Dial(scale), regularizer=rule).learn(200)
    np.testing.assert_array_equal(
        *(x._learner.iterate.dual.q.weights for x in (again, agent.learn(200)))
    )


@pytest.mark.parametrize("name", ["kl", "tsallis-1.5", "barrier", "bounds"])
def test_the_policy_is_the_convex_programs_for_the_true_q(name):
    h = catalogue(0, (1, 3))[name] + Entropy()
    p = GPMD(Dial(), h, tau=1, evaluator=QUICK, seed=0).learn(4000).action_probabilities([5.5])
    q = np.array([[0.5, -0.5, 2]])
    assert p @ q[0] - h.value(p) == pytest.approx(inner_optimum(h, q, 1), abs=0.02)


def test_vectors_masks_and_features_work():
    def make():
        return gym.wrappers.TransformObservation(Dial(masked=True), np.atleast_1d, None)

    envs = gym.vector.SyncVectorEnv([make] * 3)
    evaluator = replace(QUICK, features=nn.Sequential(nn.Linear(1, 8), nn.Tanh()))
    agent = GPMD(envs, evaluator=evaluator, seed=0).learn(2500)
    assert {action for env in envs.envs for _, action in env.unwrapped.sent} == {0, 1}
    assert agent.predict([[4.2], [5.8]], action_masks=[1, 1, 0])[0].tolist() == [1, 0]


def test_mixed_observations_and_actions_on_a_grid():
    space = spaces.Dict({"side": Discrete(2), "noise": Box(0, 1, (2, 2))})
    shown = [{"side": i % 2, "noise": np.random.default_rng(i).random((2, 2))} for i in range(20)]
    wanted = [np.float32([3 * (i % 2)]) for i in range(20)]
    with pytest.warns(UserWarning, match="grid of 7"):
        agent = GPMD(
            Matching(space, Box(0, 3, (1,)), shown, wanted), gamma=0, evaluator=QUICK, seed=0
        )
    assert agent.learn(2500).predict(shown[:2])[0].tolist() == [[0], [3]]
    with pytest.raises(ValueError, match="needs finite bounds"):
        GPMD(Matching(space, Box(0, np.inf, (2,)), [], []))


def test_what_needs_a_table_of_states_is_refused():
    for rule in Forbid(np.eye(3)), Forbid({(5.0, 0): True}):
        with pytest.raises(ValueError, match="one row for all states,? or a function"):
            GPMD(Dial(), rule)
    with pytest.raises(ValueError, match="'pmd' needs a table"):
        GPMD(Dial(), algorithm="pmd")


def test_the_command_trains_resumes_and_evaluates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    train = "train CartPole-v1 --regularizer bounds:upper=0.8 --seed 0 --out run --json --timesteps"
    for command in (f"{train} 300", f"{train} 1100 --resume", "evaluate run --episodes 3"):
        assert CliRunner().invoke(app, command, catch_exceptions=False).exit_code == 0
    summary = json.loads(Path("run/summary.json").read_text())
    low, high = summary["episode_return"]["interval"]
    assert summary["timesteps"] == 1100 and summary["breach"] == 0 and 8 < low < high


@pytest.mark.slow
def test_a_multiplier_steers_the_policy_to_its_budget(tmp_path):
    """Action 2 gains 2 − |x|, so a quarter of the episodes buy it best where |x| < 1/4."""
    steady = replace(QUICK, learning_rate=0.003)
    x = np.linspace(-1, 1, 200)
    found = []
    for seed in range(3):
        agent = GPMD(Dial(), evaluator=steady, budgets=[Budget([0, 0, 1], 0.25)], seed=seed)
        agent.learn(12_000).save(tmp_path / "agent")
        again = load(tmp_path / "agent")
        bought = again.action_probabilities(x[:, None] + 5)[:, 2]
        assert bought.mean() <= 0.25
        assert (bought == agent.action_probabilities(x[:, None] + 5)[:, 2]).all()
        assert again.shadow_prices == agent.shadow_prices
        assert again.cost_intervals == agent.cost_intervals
        assert again.costs == agent.costs < again.cost_intervals[0][1]
        wasted = bought[abs(x) > 0.4].max()
        price_error = abs(again.shadow_prices[0] - (2 - bought.mean()))
        found.append([bought.mean(), again.cost_intervals[0][1], price_error, wasted])
    cost, high, price_error, wasted = np.median(found, axis=0)
    assert 0.2 < cost < high <= 0.25 and price_error < 0.1 and wasted < 0.01
    resumed = GPMD.load(tmp_path / "agent", Dial()).learn(300)
    assert resumed.shadow_prices == agent.learn(300).shadow_prices
