"""Continuous observations. One test learns CartPole; the rest use a task of single steps."""

import json
from dataclasses import replace
from pathlib import Path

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
from gpmd_agent.regularizers import Entropy, Forbid
from reference import catalogue, inner_optimum
from toys import Largest, Matching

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


def test_cartpole_is_balanced_with_no_setting():
    agent, env = GPMD("CartPole-v1", seed=0).learn(8000), gym.make("CartPole-v1")
    (observation, _), steps, over = env.reset(seed=0), 0, False
    while not over:
        observation, _, terminated, truncated, _ = env.step(agent.predict(observation)[0])
        steps, over = steps + 1, terminated or truncated
    assert steps > 150 and agent.certificate.gap == np.inf and "network" in agent.certificate.basis
    for name in ("policy", "q"):
        with pytest.raises(ValueError, match="action_probabilities"):
            getattr(agent, name)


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
        *(x._learner.iterate.dual.scores for x in (again, agent.learn(200)))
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
    with pytest.raises(ValueError, match="at most three dimensions"):
        GPMD(Matching(space, Box(0, 1, (4,)), [], []))


@pytest.mark.parametrize("rule", [Largest(), Forbid(np.eye(3))])
def test_rules_that_need_a_table_of_states_are_refused(rule):
    with pytest.raises(ValueError, match="one row for all states,? or a function"):
        GPMD(Dial(), rule, tau=1)


def test_the_command_trains_resumes_and_evaluates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    train = "train CartPole-v1 --regularizer bounds:upper=0.8 --seed 0 --out run --json --timesteps"
    for command in (f"{train} 300", f"{train} 1100 --resume", "evaluate run --episodes 3"):
        assert CliRunner().invoke(app, command, catch_exceptions=False).exit_code == 0
    summary = json.loads(Path("run/summary.json").read_text())
    low, high = summary["episode_return"]["interval"]
    assert summary["timesteps"] == 1100 and summary["breach"] == 0 and 8 < low < high


def test_a_price_steers_the_policy_to_its_budget(tmp_path):
    """Action 2 gains 2 − |x|, so a quarter of the episodes buy it best where |x| < 1/4."""
    agent = GPMD(Dial(), evaluator=QUICK, budgets=[Budget([0, 0, 1], 0.25)], seed=0).learn(12_000)
    agent.save(tmp_path / "agent")
    x = np.linspace(-1, 1, 200)
    for each in agent, load(tmp_path / "agent"):
        bought = each.action_probabilities(x[:, None] + 5)[:, 2]
        assert bought.mean() == pytest.approx(0.25, abs=0.05) and bought[abs(x) > 0.4].max() < 0.01
        assert each.shadow_prices == pytest.approx([1.75], abs=0.15)
    resumed = GPMD.load(tmp_path / "agent", Dial()).learn(300)
    assert resumed.shadow_prices == agent.learn(300).shadow_prices
