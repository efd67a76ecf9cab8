"""What users of Stable-Baselines3 do without thinking, and rules that are functions."""

import pickle
from warnings import catch_warnings, simplefilter

import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.spaces import Box, Discrete

from gpmd_agent import GPMD, solve
from gpmd_agent.evaluators import Network
from gpmd_agent.regularizers import Entropy, Forbid
from gpmd_envs import TabularEnv, TabularMDP
from reference import catalogue, small_mdp
from toys import Matching

EVALUATORS = ["replay", "trajectory", "rollout", "exact"]


def test_sb3s_way_of_calling_works_and_its_other_arguments_say_what_to_use():
    for agent in (
        GPMD("MlpPolicy", "FrozenLake-v1", Entropy(), tau=1, device="cpu"),
        GPMD(policy="MlpPolicy", env="FrozenLake-v1", regularizer=Entropy(), tau=1),
    ):
        assert agent.observation_space == Discrete(16) and agent.regularizer == Entropy()
    with pytest.raises(TypeError, match="no ent_coef; use the regularizer Entropy"):
        GPMD("MlpPolicy", "FrozenLake-v1", ent_coef=0.01)
    with pytest.raises(ValueError, match="features=module"):
        GPMD("CnnPolicy", "FrozenLake-v1")


@pytest.mark.parametrize("evaluator", [*EVALUATORS, Network(warm_up=50)])
def test_a_pickled_agent_goes_on_as_the_original(evaluator):
    rule = Forbid(lambda state: np.arange(4) == state % 4)
    agent = GPMD(TabularEnv(small_mdp()), rule, evaluator=evaluator, seed=0).learn(iterations=2)
    twin = pickle.loads(pickle.dumps(agent))
    one, other = (x.learn(iterations=2).action_probabilities(np.arange(6)) for x in (agent, twin))
    np.testing.assert_array_equal(one, other)
    assert not one[np.arange(6), np.arange(6) % 4].any()


@pytest.mark.parametrize("evaluator", EVALUATORS)
def test_set_env_learns_the_new_rewards_and_keeps_the_steps_of_an_equal_one(evaluator):
    def task(best):
        return TabularEnv(TabularMDP(np.full((2, 3, 2), 0.5), np.eye(3)[[best, best]]))

    agent = GPMD(task(0), gamma=0.5, evaluator=evaluator, seed=0).learn(3000)
    gap = agent.certificate.gap
    agent.set_env(task(0))
    assert agent.learn(500).certificate.gap <= gap
    agent.set_env(task(2))
    with catch_warnings():
        simplefilter("ignore")
        assert agent.learn(2000).policy.argmax(axis=1).tolist() == [2, 2]
    with pytest.raises(ValueError, match="observation space"):
        agent.set_env("FrozenLake-v1")


def test_the_count_of_steps_restarts_on_request_and_logging_thins_out(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    agent = GPMD("FrozenLake-v1", seed=0, tensorboard_log=tmp_path).learn(500)
    before = len(agent.history)
    assert agent.learn(1000, reset_num_timesteps=True, log_interval=10).num_timesteps == 1000
    logged = EventAccumulator(str(tmp_path / "GPMD_2")).Reload().Scalars("train/value")
    assert len(logged) == len(agent.history) // 10 - before // 10


@pytest.mark.parametrize("shown", [[0.0, 1.0], [np.float64([0]), np.float64([1])]])
def test_a_box_of_one_entry_takes_floats(shown):
    env = Matching(Box(0, 1, (1,), int), Discrete(2), shown, [1, 0])
    assert GPMD(env, gamma=0, seed=0).learn(200).predict(shown[0])[0] == 1


@pytest.mark.parametrize("name", ["kl", "cost", "barrier", "bounds", "forbid"])
def test_a_function_gives_what_its_table_gives(name):
    mdp, table = small_mdp(), catalogue(0, (6, 4))[name]
    function = type(table)(
        **{
            key: rows.__getitem__ if rows.ndim == 2 else rows
            for key, rows in table.arguments.items()
        }
    )
    np.testing.assert_array_equal(*(solve(mdp, h, tau=0.1).policy for h in (table, function)))
    agents = (
        GPMD(TabularEnv(mdp), h, tau=0.1, evaluator="replay", seed=0) for h in (table, function)
    )
    np.testing.assert_allclose(*(agent.learn(500).policy for agent in agents), atol=1e-9)


def test_a_function_is_asked_about_states_never_met_in_a_huge_space():
    env = Matching(spaces.MultiDiscrete([10**4] * 2), Discrete(2), [np.array([1, 2])], [0])
    agent = GPMD(env, Forbid(lambda obs: [obs[0] > 5, False]), seed=0).learn(100)
    assert agent.action_probabilities([[1, 2], [9, 9]]).tolist() == [[1, 0], [0, 1]]
    with pytest.raises(ValueError, match="for the observation .* each of 2 actions"):
        GPMD(env, Forbid(lambda obs: [0, 0, 0])).learn(10)
