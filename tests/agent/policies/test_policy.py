"""What an agent, a solution and a fit share."""

import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from gpmd_agent import GPMD, Fit, fit, load, solve
from gpmd_agent.regularizers import Bounds
from gpmd_envs import TabularEnv, TabularMDP
from reference import small_mdp

PUMP = Path(__file__).parents[3] / "examples" / "pump.csv"


def copies(policy, folder):
    policy.save(folder / "saved")
    return policy, load(folder / "saved"), pickle.loads(pickle.dumps(policy))


@pytest.mark.parametrize("by_id", [False, True])
def test_sb3_evaluates_a_solution(tmp_path, by_id):
    env = Monitor(gym.make("CliffWalking-v1"))
    for each in copies(solve("CliffWalking-v1" if by_id else env), tmp_path):
        assert evaluate_policy(each, env, n_eval_episodes=2) == (-13, 0)


def test_a_solution_from_a_file_predicts_in_its_labels(tmp_path):
    rules = Bounds(upper={("worn", "service"): 0.6})
    solution = solve(TabularMDP.read_csv(PUMP), rules, gamma=0.95)
    for each in copies(solution, tmp_path):
        assert (each.value, each.certificate) == (solution.value, solution.certificate)
        assert each.predict("good") == ("run", None)
        assert each.predict(["good", "broken"])[0].tolist() == ["run", "replace"]
        each.set_random_seed(0)
        with pytest.warns(UserWarning, match="would break a cap or a floor in state 'worn'"):
            drawn = each.predict(["worn"] * 2000, deterministic=True)[0]
        assert np.mean(drawn == "service") == pytest.approx(0.6, abs=0.04)
        with pytest.raises(ValueError, match="no state 'wron'; the states are 'good'"):
            each.predict("wron")


def test_a_solution_and_an_agent_treat_a_mask_alike():
    env, rules, mask = TabularEnv(small_mdp()), Bounds(upper=0.6), [1, 0, 1, 1]
    agent, states = GPMD(env, rules, evaluator="exact").learn(), np.arange(6)
    expected = agent.action_probabilities(states, mask)
    best = solve(env, rules)
    found = best.action_probabilities(states, mask)
    # The agent goes by the Q of its last policy but one, so it may break a near tie otherwise.
    np.testing.assert_allclose(np.sort(found), np.sort(expected))
    assert np.abs(((found - expected) * best.q).sum(axis=1)).max() < 0.005
    assert not expected[:, 1].any() and expected.max() <= 0.6


def test_a_fit_predicts_in_the_logs_labels(tmp_path):
    here = [(0, "low")] * 80
    result = fit({"s": here, "a": ["wait", "go"] * 40, "r": [0, 1] * 40, "sp": here})
    for each in copies(result, tmp_path):
        assert isinstance(each, Fit) and each.gain_interval == result.gain_interval
        assert each.predict((0, "low"), deterministic=True)[0] == "go"
        assert each.action_probabilities([(0, "low")] * 3).shape == (3, 2)


def test_load_opens_an_agent_and_gpmd_load_points_to_it(tmp_path):
    agent = GPMD("FrozenLake-v1", seed=0).learn(500)
    agent.save(tmp_path / "agent")
    np.testing.assert_array_equal(load(tmp_path / "agent").policy, agent.policy)
    solve(small_mdp()).save(tmp_path / "solution")
    with pytest.raises(ValueError, match="holds a solution; open it with gpmd_agent.load"):
        GPMD.load(tmp_path / "solution")


@pytest.mark.parametrize("name", ["rollout", "replay", "trajectory", "network", "solution", "fit"])
def test_a_file_of_version_2_predicts_as_it_did(name):
    fixtures = Path(__file__).parents[2] / "fixtures"
    observation, expected = json.loads((fixtures / "format-2.json").read_text())[name]
    saved = load(fixtures / f"format-2-{name}.zip")
    options = {"t": 0} if name == "solution" else {}
    np.testing.assert_allclose(
        saved.action_probabilities(observation, **options), expected, atol=1e-5
    )
    if isinstance(saved, GPMD):
        assert len(saved.history) + 1 == len(saved.learn(iterations=1).history)
