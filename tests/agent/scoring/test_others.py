"""Other people's models and environments: Stable-Baselines3's, and Gymnasium's vectors."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from gpmd_agent import GPMD, Budget, distill, evaluate, load, solve
from gpmd_agent.evaluators import Network
from gpmd_agent.regularizers import Forbid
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


def best_rule(pressure):
    return int(pressure[0] > 1000)


def normalized():
    venv = VecNormalize(make_vec_env(Pressure, 8, seed=0))
    venv.reset()
    for _ in range(50):
        venv.step(np.zeros(8, int))
    return venv


def test_a_function_gets_raw_observations_from_a_vecnormalize():
    venv = normalized()
    high = Budget(lambda pressure: float(pressure[0] > 1050), 1)
    found = evaluate(best_rule, venv, baseline=lambda x: 1 - best_rule(x), budgets=[high])
    assert (found.value, found.gain) == (10, 10)
    assert found.costs == pytest.approx([0.25], abs=0.06) and venv.norm_obs


def test_each_model_gets_the_observations_that_it_was_trained_on(tmp_path):
    def noting(model):
        def predict(observation, **arguments):
            seen.append(float(observation[0]))
            return PPO.predict(model, observation, **arguments)

        model.predict = predict
        return model

    shifted = normalized()
    models = {
        name: PPO("MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1, seed=0).learn(8)
        for name, env in (("raw", Pressure()), ("shifted", shifted))
    }
    shifted.obs_rms.mean += 5 * shifted.obs_rms.var**0.5
    for name in list(models):
        models[name].save(tmp_path / name)
        models[f"{name}, loaded"] = PPO.load(tmp_path / name)
    means = {}
    for name, model in models.items():
        seen = []
        evaluate(best_rule, normalized(), baseline=noting(model), episodes=64)
        means[name] = np.mean(seen)
    expected = {"raw": 1000, "raw, loaded": 1000, "shifted": -5, "shifted, loaded": 0}
    assert means == pytest.approx(expected, rel=0.05, abs=0.8)


@pytest.mark.filterwarnings("ignore")
def test_an_agent_gets_the_observations_that_it_learned_from(tmp_path):
    venv = normalized()
    small = Network(hidden=[16], warm_up=200)
    for env in Pressure(), venv:
        agent = GPMD(env, evaluator=small, seed=0).learn(1500)
        agent.save(tmp_path / "agent")
        for policy, source in (agent, venv), (agent, Pressure()), (load(tmp_path / "agent"), venv):
            assert evaluate(policy, source, episodes=200).value > 8
        assert evaluate(GPMD(Pressure(), baseline=agent), Pressure(), episodes=200).value > 8
    with pytest.raises(ValueError, match="a tree would test normalized observations"):
        distill(agent, Pressure())


def test_code_that_needs_raw_observations_is_refused_where_there_are_none():
    stacked = VecFrameStack(normalized(), 2)
    model = PPO("MlpPolicy", stacked, n_steps=8, seed=0)
    assert evaluate(model, stacked, episodes=8).episodes == 8
    for arguments in {"baseline": best_rule}, {"budgets": [Budget(lambda x: x[0], 1)]}:
        with pytest.raises(ValueError, match="must be raw.*make VecNormalize the outermost"):
            evaluate(model, stacked, **arguments)
    own_code = (
        {"baseline": best_rule},
        {"budgets": [Budget(lambda x: x[0], 1)]},
        {"regularizer": Forbid(lambda x: [False, x[0] < 950])},
    )
    for arguments in own_code:
        with pytest.raises(ValueError, match="would be given VecNormalize's observations"):
            GPMD(normalized(), **arguments)
        agent = GPMD(VecNormalize(make_vec_env(Pressure), norm_obs=False), **arguments)
        with pytest.raises(ValueError, match="would be given VecNormalize's observations"):
            agent.set_env(normalized())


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
