import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib.common.maskable.evaluation import evaluate_policy as evaluate_masked
from stable_baselines3.common import callbacks
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gpmd_agent import GPMD

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def lake():
    return Monitor(gym.make("FrozenLake-v1", is_slippery=False))


def test_evaluate_policy_and_make_vec_env_work_unchanged():
    env = make_vec_env("CliffWalking-v1", n_envs=4, seed=0)
    agent = GPMD(env, seed=0).learn(8000)
    assert evaluate_policy(agent, agent.get_env(), n_eval_episodes=4) == (-13, 0)


def test_the_masked_evaluation_agrees_with_the_exact_return():
    env = Monitor(gym.make("gpmd/Inventory-v0", max_episode_steps=30))
    agent = GPMD(env, seed=0).learn(10**6)
    env.reset(seed=0)
    mean, spread = evaluate_masked(agent, env, n_eval_episodes=100, deterministic=False)
    assert agent.evaluator.name == "rollout"
    assert mean == pytest.approx(
        env.unwrapped.mdp.episode_return(agent.policy, 30), abs=0.4 * spread
    )


def test_callbacks_evaluate_checkpoint_and_stop(tmp_path):
    good_enough = callbacks.StopTrainingOnRewardThreshold(0.99)
    judge = callbacks.EvalCallback(
        lake(),
        good_enough,
        eval_freq=200,
        best_model_save_path=tmp_path,
        log_path=tmp_path,
        verbose=0,
    )
    agent = GPMD(lake(), seed=0).learn(50_000, [judge, callbacks.CheckpointCallback(100, tmp_path)])
    assert (
        agent.stop_reason == "callback"
        and agent.num_timesteps % 200 == 0
        and agent.num_timesteps < 5000
    )
    assert np.load(tmp_path / "evaluations.npz")["timesteps"][-1] == agent.num_timesteps
    assert GPMD.load(tmp_path / "rl_model_100_steps.zip").num_timesteps == 100
    assert evaluate_policy(GPMD.load(tmp_path / "best_model.zip"), lake())[0] == 1


def test_callbacks_that_read_locals_work():
    env = lake()
    GPMD(env, seed=0).learn(50_000, callbacks.StopTrainingOnMaxEpisodes(7))
    assert len(env.get_episode_rewards()) == 7


def test_tensorboard_gets_sb3s_tags(tmp_path):
    env = lake()
    GPMD(env, seed=0, tensorboard_log=tmp_path).learn(3000)
    events = EventAccumulator(str(tmp_path / "GPMD_1")).Reload()
    last = events.Scalars("rollout/ep_rew_mean")[-1]
    assert (last.step, last.value) == (
        3000,
        pytest.approx(np.mean(env.get_episode_rewards()[-100:])),
    )
    assert {"rollout/ep_len_mean", "time/fps"} < set(events.Tags()["scalars"])
