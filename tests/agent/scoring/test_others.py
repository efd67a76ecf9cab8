"""Other people's models and environments: Stable-Baselines3's, and Gymnasium's vectors."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from gpmd_agent import Budget, distill, evaluate, solve
from gpmd_envs import TabularEnv, TabularMDP

FOUR_STEPS = TabularMDP.from_function(
    lambda s, a: [(1, s + 1, a)], 0, lambda s: [0, 1] if s < 4 else []
)


class Pressure(gym.Env):
    observation_space, action_space = gym.spaces.Box(900, 1100, (1,)), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(900, 1100, 1).astype("f4")
        return self.x.copy(), {}

    def step(self, a):
        return self.x.copy(), 10.0 * (a == (self.x[0] > 1000)), True, False, {}


class Recurrent:
    """It takes action 1 only at the first step of an episode."""

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        return np.full(np.shape(observation), int(state is None)), (np.ones(1),)


def test_a_model_trained_under_vecnormalize_is_scored_as_sb3_scores_it():
    venv = VecNormalize(make_vec_env(Pressure, 8, seed=0))
    model = PPO("MlpPolicy", venv, n_steps=32, learning_rate=3e-3, seed=0).learn(1024)
    count = venv.obs_rms.count
    ours = [evaluate(model, source, episodes=300).value for source in (Pressure(), venv)]
    assert venv.training and venv.norm_reward and venv.obs_rms.count == count
    venv.training = False
    theirs = evaluate_policy(model, venv, 300)[0]
    assert theirs > 8.5 and ours == pytest.approx([theirs] * 2, abs=0.7)


def vectors(make):
    modes = gym.vector.AutoresetMode
    return [
        DummyVecEnv([make] * 3),
        *(gym.vector.SyncVectorEnv([make] * 3, autoreset_mode=mode) for mode in modes),
    ]


def test_a_recurrent_model_keeps_its_memory_for_an_episode_and_no_longer():
    for env in TabularEnv(FOUR_STEPS), *vectors(lambda: TabularEnv(FOUR_STEPS)):
        assert evaluate(Recurrent(), env, episodes=4).value == 1
        found = evaluate(Recurrent(), env, average=True, episodes=4, max_steps=400)
        assert found.value == pytest.approx(0.25)


def test_a_recurrent_model_is_refused_where_it_could_have_no_memory():
    step = np.arange(800) % 4
    action = np.random.default_rng(0).integers(2, size=800)
    log = {"state": step, "action": action, "reward": 1.0 * action, "done": step == 3}
    for source, name in (FOUR_STEPS, "a model"), (log, "a log"):
        with pytest.raises(ValueError, match=f"recurrent model's memory cannot be kept in {name}"):
            evaluate(Recurrent(), source)


@pytest.mark.parametrize("gamma", [None, 0.9])
def test_a_vector_environment_gives_the_exact_value_and_cost(gamma):
    def make():
        return gym.make("FrozenLake-v1", max_episode_steps=10)

    best = solve("FrozenLake-v1", gamma=0.9)
    how = {"gamma": gamma, "budgets": [Budget([0, 0, 0, 1], 9)]}
    model = TabularMDP.from_env(make())
    exact = evaluate(best, model, max_steps=None if gamma else 10, **how)
    for env in vectors(make):
        found = evaluate(best, env, episodes=400, **how)
        assert found.episodes == 400
        assert abs(found.value - exact.value) < np.ptp(found.interval)
        assert abs(found.costs - exact.costs) < np.ptp(found.cost_intervals)
        assert env.envs[0].get_wrapper_attr("_max_episode_steps") == 10


def test_what_a_vector_environment_cannot_do_is_refused_by_name():
    with pytest.raises(ValueError, match="time limits, which cannot be lifted in a CartPoleVector"):
        evaluate(lambda observation: 0, gym.make_vec("CartPole-v1", 2), gamma=0.9)
    assert 8 < evaluate(lambda _: 0, gym.make_vec("CartPole-v1", 2), episodes=9).value < 11
    with pytest.raises(TypeError, match="not a vector of them"):
        distill(solve("FrozenLake-v1"), gym.make_vec("FrozenLake-v1", 2))
