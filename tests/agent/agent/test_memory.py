"""Hidden state: a door is shown for one step, and must be named at the next."""

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
from gymnasium.spaces import Box, Discrete
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from typer.testing import CliRunner

from gpmd_agent import GPMD, Budget, distill, evaluate, load
from gpmd_agent.cli.app import app
from gpmd_agent.evaluators import Network, Rollout
from gpmd_agent.regularizers import Bounds, Entropy, Forbid
from gpmd_envs import Candidates, Limit, Quantities, Simulator, TabularMDP

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DARK = 2  # The observation once the door is hidden, and the action that names no door.
SMALL = Network(hidden=(16,), warm_up=100, batch_size=32, learning_rate=0.01)


def start(n, rng):
    """A state is the door, and whether it is hidden."""
    return np.column_stack([rng.integers(2, size=n), np.zeros(n, int)])


def step(states, actions, rng):
    hidden = states[:, 1] == 1
    following = np.column_stack([states[:, 0], np.ones(len(states), int)])
    return following, 1.0 * (hidden & (actions == states[:, 0])), hidden


def observe(states):
    return np.where(states[:, 1] == 1, DARK, states[:, 0])


def doors(**more):
    return Simulator(start, step, Discrete(3), Discrete(3), observe=observe, **more)


class Doors(gym.Env):
    """The same as an ordinary environment."""

    observation_space = Discrete(3)
    action_space = Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = start(1, self.np_random)
        return int(observe(self.state)[0]), {}

    def step(self, action):
        self.state, rewards, ends = step(self.state, np.array([action]), None)
        return int(observe(self.state)[0]), float(rewards[0]), bool(ends[0]), False, {}


LEARNERS = {
    "simulator": lambda *rule, **how: GPMD(doors(), *rule, memory=2, seed=0, **how).learn(15_000),
    "table": lambda *rule, **how: GPMD(
        Doors(), *rule, memory=2, evaluator="replay", seed=0, **how
    ).learn(3000),
    "network": lambda *rule, **how: GPMD(
        Doors(), *rule, memory=2, evaluator=SMALL, seed=0, **how
    ).learn(2500),
}


def named(policy, **how):
    """The doors that it names after seeing each."""
    _, state = policy.predict(np.array([0, 1]), deterministic=True)
    return list(policy.predict(np.array([DARK, DARK]), state, deterministic=True, **how)[0])


@pytest.fixture(scope="module", params=LEARNERS)
def agent(request):
    return LEARNERS[request.param]()


def test_it_remembers_wherever_it_goes(agent, tmp_path):
    agent.save(tmp_path / "agent")
    for policy in (agent, load(tmp_path / "agent")):
        assert named(policy) == [0, 1]
        assert evaluate_policy(policy, Monitor(Doors()), 20)[0] == 1
        for env in (Doors(), doors()):
            assert evaluate(policy, env, episodes=40, deterministic=True).value == 1
    resumed = load(tmp_path / "agent", agent.env).learn(1000)
    assert resumed.memory == 2 and named(resumed) == [0, 1]


def test_it_forgets_at_an_episodes_start_and_obeys_masks(agent):
    assert len(set(named(agent, episode_start=np.ones(2, bool)))) == 1
    assert named(agent, action_masks=np.array([[0, 1, 0], [1, 0, 0]], bool)) == [1, 0]
    with pytest.raises(ValueError, match="state must be what the last call"):
        agent.predict(DARK, state=3)


def test_no_certificate_takes_a_window_for_a_state(agent):
    assert agent.certificate.gap == np.inf


def test_a_tree_asks_for_what_was_seen_before(agent, tmp_path):
    tree = distill(agent, Doors(), leaves=4, names=["sign"], total_timesteps=3000, episodes=50)
    assert "sign" in str(tree) and "ago" in str(tree)
    tree.save(tmp_path / "tree")
    assert named(load(tmp_path / "tree")) == [0, 1]
    assert evaluate(tree, Doors(), episodes=30).value == 1


def test_onnx_takes_the_window(tmp_path):
    def drift(states, actions, rng):
        return states + rng.normal(size=states.shape), states[:, 0] * actions

    env = Simulator(
        lambda n, rng: rng.normal(size=(n, 2)),
        drift,
        Box(-np.inf, np.inf, (1,)),
        Discrete(2),
        observe=lambda states: states[:, :1],
    )
    agent = GPMD(env, Entropy(), tau=1, gamma=0.5, memory=2, seed=0).learn(5000)
    agent.export(tmp_path / "agent.onnx")
    rng = np.random.default_rng(0)
    window = {
        "observation": rng.normal(size=(5, 1)).astype("f4"),
        "past_observations": rng.normal(size=(5, 2, 1)).astype("f4"),
        "past_actions": rng.integers(-1, 2, (5, 2)),
    }
    session = onnxruntime.InferenceSession(tmp_path / "agent.onnx")
    (theirs,) = session.run(["probabilities"], window)
    np.testing.assert_allclose(theirs, agent.action_probabilities(window), atol=1e-4)
    assert np.ptp(theirs[:, 0]) > 0.01


def test_without_a_memory_the_policy_cannot_see_what_is_hidden():
    assert GPMD(doors()).memory == 8
    agent = GPMD(doors(), memory=0, seed=0).learn(10_000)
    assert evaluate(agent, doors(), episodes=4000).value == pytest.approx(0.5, abs=0.04)


def test_what_only_a_seer_could_gain_is_not_reported():
    agent = GPMD(doors(), memory=0, seed=0).learn(20_000)
    assert {row["improvement"] for row in agent.history} == {None}
    assert {row["rollouts"] for row in agent.history} == {1}
    assert agent.history[-1]["eps_eval"] == np.inf


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize(
    ("rule", "how", "value"),
    [
        (Forbid([True, False, False]), {}, 0.5),
        (Forbid(lambda seen: [False, seen == DARK, False]), {}, 0.5),
        (Bounds(upper=0.6), {}, 0.6),
        (None, {"budgets": [Budget(lambda seen: [seen == DARK] * 2 + [0], 0.4, "episode")]}, 0.4),
    ],
    ids=["row", "function", "caps", "budget"],
)
def test_rules_hold_with_a_memory(learner, rule, how, value):
    agent = LEARNERS[learner](rule, **how)
    earned = evaluate(agent, doors(), episodes=4000).value
    assert value - 0.2 < earned < value + 0.05


def test_amounts_are_remembered_too():
    def guess(states, amounts, rng):
        following, _, hidden = step(states, amounts[:, 0], rng)
        return following, -(hidden * (amounts[:, 0] - states[:, 0]) ** 2), hidden

    env = Simulator(
        start,
        guess,
        Discrete(3),
        Quantities(0, [2]),
        observe=observe,
        limits=lambda seen: [Limit([0], at_most=0.8)],
    )
    agent = GPMD(env, memory=1, gamma=1, seed=0).learn(60_000)
    np.testing.assert_allclose(np.ravel(named(agent)), [0, 0.8], atol=0.15)
    assert evaluate(agent, env, episodes=200).value > -0.05


def test_what_cannot_keep_a_memory_is_refused_by_name():
    agent = GPMD(Doors(), memory=1, evaluator="replay", seed=0).learn(200)
    model = TabularMDP(np.ones((3, 3, 3)) / 3, np.zeros((3, 3)), layout="SAS")
    log = {"state": [0, 1] * 15, "action": [0, 1] * 15, "reward": [1.0] * 30}
    rows = Simulator(lambda n, rng: np.zeros((n, 3, 1)), step, Box(0, 1, (3, 1)), Candidates(3))
    for call, message in [
        (lambda: evaluate(agent, model, gamma=0.5), "memory cannot be kept in a model"),
        (lambda: evaluate(agent, log, bandit=True), "memory cannot be kept in a log"),
        (lambda: GPMD(Doors(), Forbid({(0, 1): True}), memory=1), "a table of states cannot"),
        (lambda: GPMD(doors(), evaluator=Rollout(network=False)), "need a network"),
        (lambda: GPMD(gym.vector.SyncVectorEnv([Doors]), memory=1), "not a vector"),
        (lambda: GPMD(rows, memory=1), "Candidates take no memory"),
        (lambda: GPMD(Doors(), memory=-1), "memory"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_command_takes_a_memory(tmp_path):
    run = str(tmp_path / "run")
    for command in (
        ["train", "FrozenLake-v1", "--memory", "1", "--timesteps", "2000", "--out", run],
        ["evaluate", run, "--episodes", "10"],
    ):
        result = CliRunner().invoke(app, command, catch_exceptions=False)
        assert result.exit_code == 0, result.output
    assert load(tmp_path / "run" / "agent.zip").memory == 1
