"""``evaluate`` moves someone else's masked action as a learner moves its baseline's."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Discrete, MultiDiscrete
from stable_baselines3 import PPO

from gpmd_agent import GPMD, evaluate
from gpmd_agent.oracle.oracle import Oracle
from gpmd_agent.regularizers.tables import Axes
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs import Simulator, TabularEnv, TabularMDP
from gpmd_envs.spaces.actions.kinds import played_actions

ALLOWED = np.array([False, True, False, True, False])  # Each action earns its own number.


def model():
    transitions = np.zeros((2, 5, 2))
    transitions[..., 1] = 1
    rewards = np.tile(np.arange(5.0), (2, 1))
    return TabularMDP(
        transitions, rewards, initial=[1, 0], terminal=[False, True], available=[ALLOWED] * 2
    )


def simulator(space, mask, reward):
    return Simulator(
        lambda n, rng: np.zeros(n, int),
        lambda states, actions, rng: (states, 1.0 * reward(actions), True),
        Discrete(2),
        space,
        masks=lambda states: np.tile(mask, (len(states), 1)),
    )


SOURCES = {
    "model": model,
    "environment": lambda: TabularEnv(model()),
    "simulator": lambda: simulator(Discrete(5), ALLOWED, lambda a: a),
    "vector": lambda: gym.vector.SyncVectorEnv([lambda: TabularEnv(model())] * 2),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(("wanted", "taken"), [(0, 1), (2, 1), (3, 3), (4, 3)])
def test_a_masked_action_becomes_the_nearest_allowed_one(source, wanted, taken):
    episodes = {} if source == "model" else {"episodes": 6}
    assert evaluate(lambda state: wanted, SOURCES[source](), **episodes).value == taken
    assert GPMD(TabularEnv(model()), baseline=lambda state: wanted).predict(0)[0] == taken


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("answer", [[0.6, 0.1, 0, 0.3, 0], {3: 0.3, 0: 0.6, 1: 0.1}])
def test_probabilities_are_renormalized_over_the_allowed_actions(source, answer):
    # The standard error of 1,000 runs is 0.03. Moving each draw instead would give 1.6.
    found = evaluate(lambda state: answer, SOURCES[source]()).value
    assert found == pytest.approx(0.25 * 1 + 0.75 * 3, abs=1e-9 if source == "model" else 0.12)


@pytest.mark.parametrize("source", ["model", "environment", "simulator"])
def test_an_sb3_model_that_takes_no_masks_is_moved_too(source):
    ppo = PPO("MlpPolicy", TabularEnv(model()), seed=0)
    ppo.policy.action_net.bias.data[4] = 100
    episodes = {} if source == "model" else {"episodes": 6}
    assert evaluate(ppo, SOURCES[source](), **episodes).value == 3


@pytest.mark.parametrize(
    "wrap", [lambda env: env, lambda env: gym.wrappers.TransformReward(env, abs)]
)
@pytest.mark.parametrize("parts", [2, 9])  # Nine parts make too many actions to list.
def test_an_action_of_several_parts_is_moved_as_a_baselines_is(parts, wrap):
    digits = 10 ** np.arange(parts)
    env = simulator(MultiDiscrete([5] * parts), np.tile(ALLOWED, parts), lambda a: a @ digits)

    def rule(state):
        return np.resize([3, 4, 0], parts)

    taken = GPMD(env, baseline=rule, seed=0).predict(0)[0]
    assert ALLOWED[taken].all()
    assert evaluate(rule, wrap(env), episodes=6).value == taken @ digits


def test_the_actions_and_the_oracle_agree_on_the_nearest_policy():
    rng = np.random.default_rng(0)
    masks = rng.random((300, 6)) < 0.4  # Some rows allow nothing, and are lifted.
    table = rng.dirichlet(np.ones(6), 300) * (rng.random((300, 6)) < 0.3)
    table[np.arange(300), rng.integers(6, size=300)] += 0.1
    table /= table.sum(axis=1, keepdims=True)
    oracle = Oracle.checked(Terms(), Axes(range(300), range(6)), np.arange(300), masks)
    moved = played_actions(Discrete(6)).nearest_allowed(table, masks)
    np.testing.assert_allclose(moved, oracle.nearest(table), atol=1e-9)
