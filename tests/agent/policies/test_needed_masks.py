"""A policy that needs masks or limits gets them or raises, however it was stored or moved."""

import json
import pickle
import runpy

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
from gymnasium.spaces import Box, Discrete
from stable_baselines3.common.vec_env import DummyVecEnv

from gpmd_agent import GPMD, distill, evaluate, load, solve
from gpmd_agent.evaluators import Network, Rollout
from gpmd_envs import Limit, Quantities, Simulator, TabularEnv, TabularMDP

pytestmark = pytest.mark.filterwarnings("ignore::gpmd_envs.warnings.GPMDWarning")

SMALL = Network(hidden=(8,), warm_up=50)
NEEDS_MASKS = pytest.raises(ValueError, match="needs action_masks=")
NEEDS_LIMITS = pytest.raises(ValueError, match="needs action_limits=")
LOW = np.array([-0.5], np.float32)


@pytest.fixture
def reloaded(tmp_path):
    def through_a_file(policy, *env):
        policy.save(tmp_path / "policy.zip")
        return load(tmp_path / "policy.zip", *env)

    return through_a_file


@pytest.fixture
def exported(tmp_path):
    def session(policy):
        policy.export(tmp_path / "policy.onnx")
        return onnxruntime.InferenceSession(tmp_path / "policy.onnx")

    return session


def positive(states):
    return np.column_stack([states[:, 0] > -9, states[:, 0] > 0])


def shop(least=-1.0, masks=positive):
    """Action 1 earns more. With ``least=0.5``, the mask never forbids it in training."""
    return Simulator(
        lambda n, rng: rng.uniform(least, 1, (n, 1)),
        lambda states, actions, rng: (states, 1.0 * actions, True),
        Box(-1, 1, (1,)),
        Discrete(2),
        masks=masks,
    )


class OnlyInfo(gym.Env):
    """Shows the masks of another environment in ``info``, and by no method."""

    def __init__(self, inner):
        self.observation_space, self.action_space = inner.observation_space, inner.action_space
        self.reset, self.step = inner.reset, inner.step


LEARNERS = {
    "rollout": lambda env: GPMD(env, evaluator=Rollout(network=SMALL), seed=0).learn(500),
    "network": lambda env: GPMD(env, evaluator=SMALL, seed=0).learn(150),
    "info": lambda env: GPMD(OnlyInfo(env), evaluator=SMALL, seed=0).learn(150),
    "vector": lambda env: GPMD(DummyVecEnv([lambda: env]), evaluator=SMALL, seed=0).learn(150),
}


@pytest.mark.parametrize("least", [-1, 0.5])
@pytest.mark.parametrize("learner", LEARNERS)
def test_a_loaded_or_exported_network_needs_its_masks(learner, least, reloaded, exported):
    agent = reloaded(LEARNERS[learner](shop(least)))
    for ask in agent.predict, agent.action_probabilities:
        with NEEDS_MASKS:
            ask(LOW)
    with NEEDS_MASKS:
        agent.predict([LOW, LOW], action_masks=[[1, 0], None])
    assert agent.action_probabilities(LOW, [1, 0]).tolist() == [1, 0]
    assert reloaded(agent, shop()).action_probabilities(LOW).tolist() == [1, 0]
    session = exported(agent)
    with pytest.raises(ValueError, match="mask"):
        session.run(None, {"observation": LOW[None]})
    (p,) = session.run(None, {"observation": LOW[None], "mask": positive(LOW[None])})
    assert p.tolist() == [[1, 0]]


@pytest.mark.parametrize("make", [lambda: shop(masks=None), lambda: gym.make("gpmd/RiverSwim-v0")])
@pytest.mark.parametrize("learner", ["network", "vector"])
def test_a_network_with_no_masks_needs_none(learner, make, reloaded):
    agent = reloaded(LEARNERS[learner](make()))
    assert agent.action_probabilities(make().reset()[0]).sum() == pytest.approx(1)


def test_set_env_decides_whether_masks_are_needed(reloaded):
    agent = LEARNERS["rollout"](shop(masks=None))
    agent.set_env(shop())
    assert agent.action_probabilities(LOW).tolist() == [1, 0]
    with NEEDS_MASKS:
        reloaded(agent).predict(LOW)
    agent.set_env(shop(masks=None))
    assert reloaded(agent).predict(LOW, deterministic=True)[0] == 1


def test_evaluate_goes_by_the_sources_masks_and_refuses_a_log(reloaded):
    agent = reloaded(LEARNERS["rollout"](shop()))
    free = gym.wrappers.TransformReward(shop(0.5, masks=None), abs)
    assert evaluate(agent, free, episodes=10, deterministic=True).value == 1
    log = {"state": [-0.5, 0.5] * 20, "action": [0, 1] * 20, "reward": [0, 1] * 20}
    with NEEDS_MASKS:
        evaluate(agent, log, bandit=True)


def test_a_tree_needs_its_teachers_masks_even_if_none_forbade_anything(reloaded, tmp_path):
    agent = LEARNERS["rollout"](shop(0.5))
    tree = distill(agent, shop(0.5), leaves=2, total_timesteps=500, episodes=10)
    assert tree.predict(LOW)[0] == 0
    for stored in reloaded(tree), pickle.loads(pickle.dumps(tree)):
        with NEEDS_MASKS:
            stored.predict(LOW)
    tree.export(tmp_path / "tree.py")
    exported = runpy.run_path(tmp_path / "tree.py")["predict"]
    assert [exported(LOW, mask) for mask in ([1, 0], [1, 1])] == [0, 1]
    with pytest.raises(TypeError, match="action_mask"):
        exported(LOW)


def ladder(*available):
    """Only state 0 is ever visited. Action 1 earns more."""
    transitions = np.zeros((2, 2, 2))
    transitions[..., 0] = 1
    mdp = TabularMDP(transitions, [[0, 1]] * 2, initial=[1, 0], available=np.array(available) > 0)
    return gym.wrappers.TimeLimit(TabularEnv(mdp), 5)


def table(env, evaluator="replay"):
    return GPMD(env, evaluator=evaluator, gamma=0.5, seed=0).learn(100)


def test_a_table_knows_the_masks_of_its_model_and_of_the_states_seen(reloaded):
    env = ladder([1, 0], [0, 1])
    planned = table(env, "rollout")
    tree = distill(table(env), env, leaves=2, total_timesteps=200, episodes=10)
    for policy in table(env), reloaded(planned), reloaded(planned, env), reloaded(tree):
        assert policy.action_probabilities([0, 1]).tolist() == [[1, 0], [0, 1]]
    for agent in reloaded(table(env)), table(OnlyInfo(env)):
        assert agent.action_probabilities(0).tolist() == [1, 0]
        with NEEDS_MASKS:
            agent.predict(1)
        assert agent.predict(1, action_masks=[0, 1])[0] == 1


def test_a_table_that_restarts_an_environment_with_no_masks_needs_none():
    def restart(env, state):
        env.unwrapped.s = state

    agent = table(gym.make("FrozenLake-v1", map_name="8x8"), Rollout(restart=restart))
    assert not agent.playable[62].any() and agent.predict(62)[0] in range(4)


def test_a_tree_of_a_model_needs_masks_that_the_model_lacks():
    solution = solve(ladder([1, 1], [1, 1]), gamma=0.5)
    tree = distill(solution, ladder([1, 0], [1, 1]), leaves=1, total_timesteps=200, episodes=10)
    with NEEDS_MASKS:
        tree.predict(0)


def test_a_table_forgets_the_masks_of_a_replaced_environment(reloaded):
    agent = table(ladder([0, 1], [1, 1]))
    agent.set_env(ladder([1, 0], [1, 1]))
    assert reloaded(agent).action_probabilities(0).tolist() == [1, 0]

    agent = table(OnlyInfo(ladder([1, 0], [1, 0])))
    for mask in [1, 1], [1, 1]:  # The second environment shows the mask that the table has already.
        agent.set_env(OnlyInfo(ladder(mask, [1, 0])))
        with NEEDS_MASKS:
            reloaded(agent).predict(0)
        assert reloaded(agent.learn(100)).predict(0, deterministic=True)[0] == 1


class Suppliers(gym.Env):
    """Action 0 earns nothing. One of two suppliers is open, and earns 1."""

    observation_space, action_space = Discrete(1), Discrete(3)

    def action_masks(self):
        return np.array([True, self.open == 0, self.open == 1])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.open = self.np_random.integers(2)
        return 0, {}

    def step(self, action):
        assert self.action_masks()[action]
        self.open = self.np_random.integers(2)
        return 0, float(action > 0), False, False, {}


def test_masks_that_vary_within_a_state_get_a_network_and_are_never_assumed(reloaded):
    env = gym.wrappers.TimeLimit(Suppliers(), 20)
    with pytest.warns(UserWarning, match="different action masks.*goes on with a network"):
        agent = GPMD(env, gamma=0.5, seed=0).learn(1500)
    assert evaluate(agent, env, episodes=5, deterministic=True).value == 20
    with pytest.warns(UserWarning, match="different action masks.*put the mask into"):
        kept = table(env)
    for policy in agent, kept, reloaded(agent), reloaded(kept):
        with NEEDS_MASKS:
            policy.predict(0)


SPACES = {"amounts": Quantities(0, [9, 9, 9]), "listed": Quantities(0, [2, 2, 2], integer=True)}


def depot(space, limits):
    """More is better. The stock is at least 50 in training."""

    def start(n, rng):
        return rng.uniform(50, 100, (n, 1))

    def step(states, amounts, rng):
        return start(len(states), rng), 1.0 * amounts.sum(axis=1)

    return Simulator(start, step, Box(0, 100, (1,)), SPACES[space], limits=limits)


def shipper(env, **rollout):
    return GPMD(env, evaluator=Rollout(network=SMALL, **rollout), gamma=0.5, seed=0).learn(1000)


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize(
    "limits",
    [
        lambda s: [Limit([0, 1], at_most=np.minimum(s[:, 0], 3))],
        lambda s: [Limit(0, None, s[:, 0])],
    ],
    ids=["constant", "never binding"],
)
def test_limits_that_were_constant_in_training_are_not_assumed(space, limits, reloaded):
    agent = shipper(depot(space, limits))
    empty = np.zeros((1, 1))
    assert agent.predict(empty)[0][0, 0] == 0
    with NEEDS_LIMITS:
        reloaded(agent).predict(empty)
    assert reloaded(agent).predict(empty, action_limits=limits(empty))[0][0, 0] == 0
    assert reloaded(agent).predict([60], action_limits=[])[0] in SPACES[space]


@pytest.mark.parametrize("space", SPACES)
def test_set_env_brings_its_limits_to_a_file_and_a_graph(space, reloaded, exported):
    agent = shipper(depot(space, None))
    assert reloaded(agent).predict([60])[0] in SPACES[space]
    for columns in [0, 1], [1, 2]:
        agent.set_env(depot(space, lambda s, columns=columns: [Limit(columns, at_most=1)]))
        with NEEDS_LIMITS:
            reloaded(agent).predict([60])
        assert sums_of(exported(reloaded(agent))) == [columns]


def sums_of(session):
    return json.loads(session.get_modelmeta().custom_metadata_map["sums"])


class Shortages(gym.Env):
    """Each episode begins on a day with no limits. Later days have one of the ``sums``."""

    observation_space = Box(0, 1, (1,))

    def __init__(self, space, *sums):
        self.action_space, self.sums = SPACES[space], sums

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day = np.zeros(1, np.float32)
        return self.day, {}

    def action_limits(self):
        columns = self.sums[int(self.day[0] * len(self.sums))]
        return [Limit(columns, at_most=1)] if self.day[0] else []

    def step(self, amounts):
        self.day = self.np_random.random(1, np.float32)
        return self.day, float(amounts.sum()), self.np_random.random() < 0.2, False, {}


@pytest.mark.parametrize("space", SPACES)
def test_a_graph_has_the_sums_that_the_first_state_lacks(space, reloaded, exported):
    agent = shipper(Shortages(space, [0, 1]))
    session = exported(reloaded(agent))
    day = np.full((1, 1), 0.9, np.float32)
    feed = {"observation": day, "low": np.zeros((1, 3)), "high": np.full((1, 3), 9.0)}
    with pytest.raises(ValueError, match="at_most"):
        session.run(None, feed)
    (amounts,) = session.run(None, feed | {"at_least": [[-np.inf]], "at_most": [[1.0]]})
    own = agent.predict(day, deterministic=True, action_limits=[Limit([0, 1], at_most=1)])[0]
    np.testing.assert_allclose(amounts, own, atol=1e-5)
    assert amounts[0, :2].sum() <= 1 and sums_of(session) == [[0, 1]]


@pytest.mark.slow
def test_the_sums_that_other_processes_met_reach_the_graph(exported):
    def limits(states):  # Only for a batch, so never in the first state.
        return [Limit([0, 1], at_most=1)] * (len(states) > 1)

    assert sums_of(exported(shipper(depot("listed", limits), jobs=2))) == [[0, 1]]


def test_sums_that_overlap_between_states_are_not_exported(tmp_path):
    agent = shipper(Shortages("amounts", [0, 1], [1, 2]))
    with pytest.raises(ValueError, match="cannot hold both the Limit on .* which overlap"):
        agent.export(tmp_path / "policy.onnx")
