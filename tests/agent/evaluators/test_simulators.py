"""Rollouts through an environment's own step."""

import os
import random
import threading
from functools import cache
from warnings import catch_warnings, simplefilter

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Discrete
from gymnasium.utils import EzPickle

from gpmd_agent import GPMD, load
from gpmd_agent.evaluators import Rollout
from gpmd_agent.regularizers import Entropy, Forbid
from gpmd_envs import TabularEnv
from reference import evaluate, small_mdp
from toys import Corridor


class Lake(gym.Env):
    """FrozenLake's rules with no table, and a count of the steps taken in any copy."""

    observation_space, action_space, steps = Discrete(16), Discrete(4), 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.s = 0
        return 0, {}

    def slip(self):
        return int(3 * self.np_random.random())

    def step(self, action):
        Lake.steps += 1
        down, right = [(0, -1), (1, 0), (0, 1), (-1, 0)][(action + self.slip() - 1) % 4]
        self.s = 4 * min(max(self.s // 4 + down, 0), 3) + min(max(self.s % 4 + right, 0), 3)
        return self.s, float(self.s == 15), self.s in (5, 7, 11, 12, 15), False, {}


class OwnGenerator(Lake):
    def __init__(self):
        self.rng = random.Random(0)

    def slip(self):
        return self.rng.randrange(3)


class GlobalGenerator(Lake):
    def slip(self):
        return np.random.randint(3)  # noqa: NPY002


def put(env, observation):
    env.unwrapped.s = observation


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "restart"), [(Lake, None), (Lake, put), (OwnGenerator, None), (GlobalGenerator, None)]
)
def test_a_lake_with_no_table_is_learned_and_every_step_is_counted(model, kind, restart):
    Lake.steps, env = 0, gym.wrappers.TimeLimit(kind(), 100)
    agent = GPMD(env, evaluator=Rollout(restart=restart), seed=0).learn(40_000)
    assert model("FrozenLake-v1").episode_return(agent.policy, 100) > 0.72
    assert agent.num_timesteps == Lake.steps == 40_000
    assert "all that a step depends on" in agent.certificate.basis


@pytest.mark.slow
def test_copies_are_renewed_so_that_a_hidden_card_does_not_freeze():
    class TenShown(gym.Wrapper):
        """Always deals the player 16 against a ten, so that every sample tells of one hand."""

        def reset(self, **arguments):
            self.env.reset(**arguments)
            self.unwrapped.player, self.unwrapped.dealer[0] = [10, 6], 10
            return (16, 10, 0), {}

    env = TenShown(gym.make("Blackjack-v1"))
    agents = [GPMD(env, gamma=1, evaluator="rollout", seed=seed).learn(3000) for seed in range(8)]
    cards = np.array([1, 1, 1, 1, 1, 1, 1, 1, 1, 4]) / 13

    @cache
    def dealer_busts(total, ace):
        if (worth := total + 10 * (ace and total <= 11)) >= 17:
            return float(worth > 21)
        return sum(p * dealer_busts(total + c, ace or c == 1) for c, p in enumerate(cards, 1))

    # Sticking below 17 wins only if the dealer busts. One frozen hole card would make that worth
    # either -1 or more than -0.1.
    q = np.array([agent.q[agent.states.index((16, 10, 0)), 0] for agent in agents])
    errors = q - (2 * dealer_busts(10, False) - 1)
    assert np.abs(errors).max() < 0.1 and abs(errors.mean()) < 0.03


@pytest.mark.parametrize("restart", [None, put])
@pytest.mark.parametrize("shared", [True, False])
def test_fresh_rollouts_are_within_their_eps_eval_despite_a_time_limit(shared, restart):
    mdp = small_mdp(states=3, actions=2)
    env = gym.wrappers.TimeLimit(gym.wrappers.TransformReward(TabularEnv(mdp), lambda r: 2 * r), 2)
    evaluator = Rollout(150, 8, shared, restart=restart)
    with catch_warnings(record=True) as notes:
        simplefilter("always")
        agent = GPMD(env, Entropy(), tau=0.2, gamma=0.5, evaluator=evaluator, seed=0)
    assert bool(restart) != any("through its own step" in str(x.message) for x in notes)
    q = 2 * evaluate(mdp, agent.learn(iterations=1).policy, 0.5, Entropy(), 0.1)[1]
    record = agent.learn(iterations=1).history[-1]
    assert np.abs(agent.q - q).max() < min(0.12, record["eps_eval"]) and record["eps_eval"] < 2


@pytest.mark.parametrize("evaluator", [Rollout(), Rollout(3, 5), Rollout(3, 5, shared=False)])
@pytest.mark.parametrize("masks", ["info", "method"])
def test_masks_and_forbidden_actions_hold_in_every_rollout(evaluator, masks):
    class Strict(Corridor):
        def step(self, action):
            assert (self.place, action) != (2, 2)
            return super().step(action)

    agent = GPMD(Strict(masks), Forbid({(2, 2): True}), evaluator=evaluator, seed=0).learn(5000)
    assert agent.policy[:2].argmax(axis=1).tolist() == [2, 1]


class Forgetful(Lake, EzPickle):
    def __init__(self):
        EzPickle.__init__(self)
        self.s = 0


class Locked(Lake):
    def __init__(self):
        self.lock = threading.Lock()


@pytest.mark.parametrize("kind", [Forgetful, Locked])
def test_an_environment_whose_copies_are_no_good_is_refused(kind):
    with pytest.raises(ValueError, match="restart=.*'replay'"):
        GPMD(kind(), evaluator="rollout")
    assert GPMD(Locked(), evaluator=Rollout(restart=put)).learn(500).history


def test_a_simulator_that_raises_leaves_the_agent_usable(tmp_path):
    class Brittle(Lake):
        def slip(self):
            return 1 // (Lake.steps != 3000) * super().slip()

    Lake.steps, agent = 0, GPMD(Brittle(), evaluator=Rollout(restart=put), seed=0)
    with pytest.raises(ZeroDivisionError):
        agent.learn(5000)
    agent.learn(1000).save(tmp_path / "agent")
    assert load(tmp_path / "agent").predict(0)[0] in range(4)
    with pytest.raises(ValueError, match="evaluator=Rollout.restart="):
        load(tmp_path / "agent", Lake()).learn(1000)
    again = load(tmp_path / "agent", Lake(), evaluator=Rollout(restart=put)).learn(1000)
    assert again.num_timesteps == agent.num_timesteps + 1000


@pytest.mark.slow
def test_workers_give_the_same_policy_even_if_one_dies(tmp_path):
    from distributed import LocalCluster

    class Mortal(gym.Env):  # Defined here, so that it is sent to the workers whole.
        observation_space, action_space, home = Discrete(5), Discrete(2), os.getpid()

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.s = 0
            return 0, {}

        def step(self, action):
            if os.getpid() != self.home and not (tmp_path / "died").exists():
                (tmp_path / "died").touch()
                os._exit(1)
            self.s = int(self.s + action + self.np_random.integers(2)) % 5
            return self.s, self.s + self.np_random.random(), False, False, {}

    def trained(**workers):
        return GPMD(Mortal(), evaluator=Rollout(**workers), seed=0).learn(3000).q

    np.testing.assert_array_equal(trained(jobs=2), alone := trained())
    (tmp_path / "died").unlink()
    with LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster:
        np.testing.assert_array_equal(trained(scheduler=cluster.scheduler_address), alone)
    assert (tmp_path / "died").exists()
