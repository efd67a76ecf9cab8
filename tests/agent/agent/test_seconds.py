"""``learn(seconds=...)``, on a clock that only the simulator's steps move."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from typer.testing import CliRunner

from gpmd_agent import GPMD
from gpmd_agent.cli.app import app
from gpmd_agent.evaluators import Network, Rollout
from gpmd_envs import Simulator

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, step=0.001, perf_counter=lambda: 0.0)
    clock.monotonic = lambda: clock.now
    for module in "gpmd", "timing", "training":
        monkeypatch.setattr(f"gpmd_agent.agent.{module}.time", clock)
    return clock


def agent_on(clock, network):
    def start(n, rng):
        return rng.random((n, 1)) if network else rng.integers(3, size=n)

    def step(states, actions, rng):
        clock.now += clock.step * len(states)
        return start(len(states), rng), actions * (np.ravel(states) - 0.5)

    env = Simulator(start, step, Box(0, 1, (1,)) if network else Discrete(3), Discrete(2))
    return GPMD(env, gamma=0.5, evaluator=Rollout(network=network), seed=0)


@pytest.mark.parametrize("network", [False, Network(hidden=(4,))], ids=["table", "network"])
def test_a_run_fills_its_time_and_its_steps_repeat_it(clock, network):
    agent = agent_on(clock, network).learn(seconds=20)
    assert 16 < clock.now <= 20 and agent.num_timesteps > 13_000
    again = agent_on(clock, network).learn(agent.num_timesteps)
    seen = [[0.49], [0.51]] if network else [0, 1]
    np.testing.assert_array_equal(
        again.action_probabilities(seen), agent.action_probabilities(seen)
    )
    assert [x["value"] for x in again.history] == [x["value"] for x in agent.history]


def test_a_run_that_is_slower_than_its_trials_stops_at_the_limit(clock):
    def slow_down(agent):
        clock.step = 0.004

    agent = agent_on(clock, Network(hidden=(4,))).learn(seconds=20, callback=slow_down)
    assert agent.stop_reason == "seconds" and agent.evaluation is not None
    assert 20 <= clock.now < 35


def test_seconds_and_steps_cannot_both_be_given(clock):
    with pytest.raises(ValueError, match="give only one"):
        agent_on(clock, False).learn(100, seconds=1)


def test_the_command_reports_the_steps_and_a_finished_run_takes_no_more(tmp_path):
    def steps(command):
        result = CliRunner().invoke(app, f"train {command} --json", catch_exceptions=False)
        return json.loads(result.stdout)["timesteps"]

    first = steps(f"FrozenLake-v1 --seconds 0.2 --seed 0 --out {tmp_path}")
    assert first > 0
    assert steps(f"{tmp_path} --resume") == first
