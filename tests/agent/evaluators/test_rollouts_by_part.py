"""Rollouts choose the parts of an action separately, unless something ties the parts together."""

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete
from typer.testing import CliRunner

from gpmd_agent import GPMD, Budget, evaluate, load
from gpmd_agent.cli.app import app
from gpmd_agent.evaluators import Network, Rollout
from gpmd_agent.regularizers import Bounds, Entropy, Forbid
from gpmd_envs import Simulator

pytestmark = pytest.mark.filterwarnings("ignore::gpmd_agent.ConvergenceWarning")

PARTS, WHOLE = 12, 81  # The columns of a policy for four parts with three values each.
ACTIONS = np.indices([3] * 4).reshape(4, -1).T
NAMED = Dict({key: Discrete(3) for key in "abcd"})
STATES = np.random.default_rng(1).random((300, 4)).astype(np.float32)


def rollout(**settings):
    return Rollout(network=Network(hidden=(32,), batch_size=256, learning_rate=0.01), **settings)


def targets(n, rng):
    return rng.random((n, 4))


def as_array(actions):
    return np.column_stack(list(actions.values())) if isinstance(actions, dict) else actions


def rewards(states, actions):
    return -((as_array(actions) - 2 * states) ** 2).sum(axis=-1)


def aim(states, actions, rng):
    return states, rewards(states, actions), True, {"effort": as_array(actions).sum(axis=1)}


def dials(space=None, masks=None):
    """One decision, in which each of four dials should be set to twice its target."""
    return Simulator(targets, aim, Box(0, 1, (4,)), space or MultiDiscrete([3] * 4), masks=masks)


def by_part(states):
    """A dial whose target is above 0.8 cannot be set to 2."""
    return tuple(np.column_stack([x >= 0, x >= 0, x <= 0.8]) for x in states.T)


def end_to_end(states):
    return np.hstack(by_part(states))


def by_name(states):
    return dict(zip(NAMED, by_part(states), strict=True))


def joint(states):
    """Nearly all states allow everything, so a first state's flags split into parts."""
    return (ACTIONS.sum(axis=1) <= 4) | (states[:, :1] > 0.01)


def with_mask_inside(masks, width):
    def start(n, rng):
        states = targets(n, rng)
        return {"action_mask": masks(states), "targets": states}

    space = Dict(action_mask=MultiBinary(width), targets=Box(0, 1, (4,)))
    return Simulator(start, lambda s, a, rng: (s, a.sum(axis=1)), space, MultiDiscrete([3] * 4))


class Dials(gym.Env):
    observation_space = Box(0, 1, (4,), float)
    action_space = MultiDiscrete([3] * 4)

    def __init__(self, masks=None):
        self.masks = masks

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.random(4)
        return self.state, {"action_mask": self.masks(self.state[None])[0]} if self.masks else {}

    def step(self, action):
        return self.state, rewards(self.state, action), True, False, {}


@pytest.mark.parametrize(
    ("env", "arguments", "columns"),
    [
        (dials(), {}, PARTS),
        (dials(NAMED), {}, PARTS),
        (dials(MultiDiscrete([3] * 3)), {}, 27),
        (dials(MultiDiscrete([3] * 3)), {"evaluator": Rollout(by_part=True)}, 9),
        (dials(), {"evaluator": Rollout(by_part=False)}, WHOLE),
        (dials(masks=by_part), {}, PARTS),
        (dials(masks=end_to_end), {}, PARTS),
        (dials(NAMED, by_name), {}, PARTS),
        (dials(masks=joint), {}, WHOLE),
        (dials(NAMED, joint), {}, WHOLE),
        (with_mask_inside(end_to_end, PARTS), {}, PARTS),
        (with_mask_inside(joint, WHOLE), {}, WHOLE),
        (Dials(), {"evaluator": "rollout"}, PARTS),
        (Dials(end_to_end), {"evaluator": "rollout"}, PARTS),
        (Dials(joint), {"evaluator": "rollout"}, WHOLE),
        (dials(), {"regularizer": Entropy(), "tau": 0.1}, PARTS),
        (dials(), {"regularizer": Forbid([[0, 0, 1]] * 4)}, PARTS),
        (dials(), {"regularizer": Forbid(ACTIONS.sum(axis=1) > 3)}, WHOLE),
        (dials(), {"regularizer": Bounds(upper=0.5)}, WHOLE),
        (dials(), {"budgets": [Budget("effort", 3)]}, PARTS),
        (dials(), {"budgets": [Budget([[0, 1, 2]] * 4, 3)]}, PARTS),
        (dials(), {"budgets": [Budget(ACTIONS.sum(axis=1), 3)]}, WHOLE),
    ],
)
def test_a_long_list_goes_by_part_unless_something_is_joint(env, arguments, columns):
    assert len(GPMD(env, **arguments).actions) == columns


@pytest.mark.parametrize(
    "arguments",
    [{"regularizer": Forbid(ACTIONS.sum(axis=1) > 3)}, {"env": dials(masks=joint)}],
    ids=["rule", "mask"],
)
def test_asking_for_parts_beside_something_joint_names_the_remedy(arguments):
    with pytest.raises(ValueError, match=r"Rollout\(by_part=False\)"):
        GPMD(**{"env": dials()} | arguments, evaluator=rollout(by_part=True)).learn(500)


def regret(agent, allowed=True):
    """The mean reward that is lost against the best allowed action."""
    best = np.where(allowed, rewards(STATES[:, None], ACTIONS), -np.inf).max(axis=1)
    return (best - rewards(STATES, agent.predict(STATES, deterministic=True)[0])).mean()


def test_named_parts_are_learned_within_their_masks_and_go_everywhere(tmp_path):
    env = dials(NAMED, by_name)
    agent = GPMD(env, evaluator=rollout(), seed=0).learn(6000)
    actions = as_array(agent.predict(STATES)[0])
    assert (actions[STATES > 0.8] < 2).all()
    # Setting every dial to 1 loses 0.47.
    assert regret(agent, ~((ACTIONS == 2) & (STATES[:, None] > 0.8)).any(axis=2)) < 0.1

    # A wrapper hides the simulator, which then shows its mask as a flag for each whole action.
    wrapped = gym.wrappers.TransformReward(env, float)
    low, high = evaluate(agent, wrapped, episodes=200, seed=0).interval
    assert rewards(STATES, actions).mean() == pytest.approx((low + high) / 2, abs=2 * (high - low))

    agent.export(tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    exported = session.run(None, {"observation": STATES, "mask": end_to_end(STATES)})[0]
    np.testing.assert_allclose(exported, agent.action_probabilities(STATES), atol=1e-4)

    agent.save(tmp_path / "agent.zip")
    resumed = load(tmp_path / "agent.zip", env).learn(1000)
    agent.learn(1000)
    assert resumed.history[-1]["value"] == agent.history[-1]["value"]


def test_entropy_by_part_gives_each_part_its_softmax():
    agent = GPMD(dials(), Entropy(), tau=1.0, evaluator=rollout(), seed=0).learn(10_000)
    exact = np.exp(-((np.arange(3) - 2 * STATES[..., None]) ** 2))
    exact /= exact.sum(axis=2, keepdims=True)
    # The uniform policy is off by 0.19.
    assert np.abs(agent.action_probabilities(STATES) - exact.reshape(-1, PARTS)).mean() < 0.1


def test_an_ordinary_environment_is_learned_by_part_from_copies():
    assert regret(GPMD(Dials(), evaluator=rollout(), seed=0).learn(6000)) < 0.3  # At random, 3.


def test_a_function_is_a_baseline_for_actions_by_part():
    agent = GPMD(dials(), evaluator=rollout(), baseline=lambda _: [1] * 4, seed=0).learn(8000)
    assert not agent.keeps_baseline
    assert regret(agent) < 0.15  # The baseline loses 1.


@pytest.mark.filterwarnings("ignore::gpmd_agent.BaselineWarning")
@pytest.mark.parametrize(("parts", "is_split"), [(4, False), (3, True)])
def test_an_agent_takes_the_form_of_the_agent_that_is_its_baseline(parts, is_split):
    def step(states, actions, rng):
        return states, actions.sum(axis=1), True

    env = Simulator(targets, step, Box(0, 1, (4,)), MultiDiscrete([3] * parts))
    old = GPMD(env, evaluator=rollout(by_part=is_split), seed=0).learn(1500)
    new = GPMD(env, evaluator=rollout(), baseline=old, seed=0).learn(1500)
    assert list(new.actions) == list(old.actions)
    assert new.predict(STATES)[0].mean() > 1.5


def test_the_command_trains_by_part(tmp_path, monkeypatch):
    (tmp_path / "four_switches.py").write_text(
        "from gymnasium.spaces import Box, MultiDiscrete\n"
        "from gpmd_envs import Simulator\n"
        "def start(n, rng): return rng.random((n, 1))\n"
        "def step(states, actions, rng): return states, actions @ [1, -1, 1, -1], True\n"
        "env = Simulator(start, step, Box(0, 1, (1,)), MultiDiscrete([3] * 4))\n"
    )
    monkeypatch.chdir(tmp_path)
    command = "train four_switches.py:env --timesteps 2000 --seed 0 --out run"
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    agent = load(next((tmp_path / "run").glob("*.zip")))
    assert len(agent.actions) == PARTS
    assert agent.predict([0.5], deterministic=True)[0].tolist() == [2, 0, 2, 0]
