"""Exported networks, run by onnxruntime."""

import json
import subprocess
import sys

import gymnasium as gym
import numpy as np
import onnxruntime
import pandas as pd
import pytest
from gymnasium import spaces
from gymnasium.vector.utils import batch_space
from torch import nn

from gpmd_agent import GPMD, Budget, fit, load
from gpmd_agent.evaluators import Network, Rollout
from gpmd_agent.regularizers import KL, ActionCost, Bounds, Entropy, Forbid, LogBarrier, Tsallis
from toys import Largest

pytestmark = pytest.mark.filterwarnings("ignore")
QUICK = {"hidden": [16, 16], "warm_up": 100, "batch_size": 32, "learning_rate": 0.01}
BOX = spaces.Box(-3, 50, (3,))
DICT = spaces.Dict(
    position=spaces.Box(-1, 1, (2, 2)),
    mode=spaces.Discrete(3, start=-1),
    parts=spaces.Tuple([spaces.MultiDiscrete([4, 30]), spaces.MultiBinary(2)]),
)


class Guess(gym.Env):
    """Each action pays some function of the observation."""

    def __init__(self, observations, actions=None):
        self.observation_space, self.action_space = observations, actions or spaces.Discrete(4)
        observations.seed(0)

    def reset(self, *, seed=None, options=None):
        self.x = self.observation_space.sample()
        return self.x, {}

    def step(self, action):
        size = spaces.flatten(self.observation_space, self.x)[:5].astype(float).mean()
        return self.reset()[0], float(np.sin(size + np.sum(action))), True, False, {}


def run(policy, path, feed):
    policy.export(path := path / "policy.onnx")
    return onnxruntime.InferenceSession(path).run(["probabilities"], feed)[0]


def sampled(space, count=1000):
    (many := batch_space(space, count)).seed(1)
    return many.sample()


def masks_for(count, actions=4):
    masks = np.random.default_rng(0).random((count, actions)) < 0.6
    masks[:, :2] = True
    return masks


@pytest.mark.parametrize(
    ("rules", "tau"),
    [
        (None, None),
        (Forbid([0, 0, 0, 1]) + Entropy(), 0.003),
        (Bounds(0.05, [0.6, 0.6, 1, 1]), None),
        (KL([0.1, 0.2, 0.3, 0.4]) + Bounds(0.01, 0.7), 0.05),
        (Tsallis() + ActionCost([0, 1, 0, 0.5]), 0.3),
        (Tsallis(0.5) + Bounds(upper=0.8), 0.1),
        (ActionCost([0, 1, 0, 0.5]), 0.3),
    ],
    ids=str,
)
def test_a_box_with_each_rule_and_a_mask(rules, tau, tmp_path):
    agent = GPMD(Guess(BOX), rules, tau=tau, evaluator=Network(**QUICK), seed=0).learn(600)
    x, masks = sampled(BOX), masks_for(1000)
    own = agent.action_probabilities(x, masks)
    assert np.abs(run(agent, tmp_path, {"observation": x, "mask": masks}) - own).max() < 1e-6
    assert len(np.unique(own.round(3), axis=0)) > 2


@pytest.mark.parametrize(
    "space",
    [
        DICT,
        spaces.Box(0, 255, (20, 20, 3), np.uint8),
        spaces.Box(0, 1, (2, 6, 6), bool),
        spaces.Discrete(5, start=2),
    ],
    ids=["dict", "image", "channels first", "discrete"],
)
def test_each_kind_of_observation(space, tmp_path):
    rules = Entropy() + Forbid(np.eye(5, 4)) if isinstance(space, spaces.Discrete) else Entropy()
    GPMD(Guess(space), rules, tau=0.1, evaluator=Network(**QUICK), seed=0).learn(300).save(
        tmp_path / "a"
    )
    agent, x = load(tmp_path / "a"), sampled(space)
    feed = {"observation": x}
    if space is DICT:
        feed = {
            "position": x["position"],
            "mode": x["mode"],
            "parts.0": x["parts"][0],
            "parts.1": x["parts"][1],
        }
    theirs = run(agent, tmp_path, feed | {"mask": np.ones((1000, 4), bool)})
    error = np.abs(theirs - agent.action_probabilities(x)).max()
    assert error < 1e-6 * theirs.std(axis=0).max()


@pytest.mark.parametrize("kind", ["budget", "components", "features", "rollout", "untrained"])
def test_each_kind_of_network(kind, tmp_path):
    actions = spaces.MultiDiscrete([3, 2] * 7) if kind == "components" else None
    options = {
        "evaluator": Network(
            nn.Sequential(nn.Linear(3, 8), nn.Tanh()) if kind == "features" else None, **QUICK
        )
    }
    options |= {"budgets": [Budget([1, 0, 0, 0], 0.1)]} if kind == "budget" else {}
    options |= {"evaluator": Rollout(network=True)} if kind == "rollout" else {}
    env = (
        gym.make("gpmd/LostSales-v0", lead_time=3, max_order=3)
        if kind == "rollout"
        else Guess(BOX, actions)
    )
    agent = GPMD(env, Entropy() + Bounds(0.01), tau=0.05, seed=0, **options)
    x = sampled(env.observation_space)
    own = agent.learn(3000 * (kind != "untrained")).action_probabilities(x)
    theirs = run(agent, tmp_path, {"observation": x, "mask": np.ones(own.shape, bool)})
    assert np.abs(theirs - own).max() < (1e-4 if kind == "features" else 1e-6)


def test_a_logs_columns_run_without_torch_or_this_package(tmp_path):
    rng, n = np.random.default_rng(0), 2000
    frame = pd.DataFrame(
        {
            "income": np.where(rng.random(n) < 0.1, np.nan, rng.lognormal(10, 2, n)),
            "town": rng.choice(["Köln", "New York", ""], n),
            "children": rng.integers(4, size=n).astype(float),
            "mask": rng.choice(["1.5", "2", "3", "4", "7", "8.25", "high"], n),
        }
    )
    action = np.minimum(rng.integers(3, size=n), 1 + (frame.town != "Köln"))
    log = frame.assign(action=action, reward=np.sin(action * frame.children) + rng.normal(size=n))
    policy = fit(log, Bounds(upper=0.9), columns={"state": list(frame)}, bandit=True, network=True)
    policy.export(tmp_path / "policy.onnx")
    frame.loc[0, "town"] = "Lyon"
    rows = frame[:1000]
    (tmp_path / "rows.json").write_text(
        rows.rename(columns={"mask": "mask_"}).to_json(double_precision=15)
    )
    program = """
import json, sys
sys.modules.update(torch=None, gpmd_agent=None, gpmd_envs=None, onnx=None)
import numpy as np, onnxruntime
session, rows = onnxruntime.InferenceSession("policy.onnx"), json.load(open("rows.json"))
feed = {"mask": np.ones((1000, 3), bool)}
for each in session.get_inputs()[:-1]:
    kind = object if "string" in each.type else float
    feed[each.name] = np.array(list(rows[each.name].values()), kind)
np.save("p.npy", session.run(None, feed)[0])
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    own = policy.action_probabilities(frame[:1000])
    assert np.abs(np.load(tmp_path / "p.npy") - own).max() < 1e-5 and (own == 0).any()


@pytest.mark.parametrize(
    ("rule", "name"),
    [
        (Forbid(lambda x: [x[0] > 0, 0, 0, 0]), "Forbid"),
        (LogBarrier(0.5), "LogBarrier"),
        (Largest(), "Largest"),
        (Entropy() + Tsallis(), "Tsallis"),
    ],
)
def test_a_rule_that_a_graph_cannot_hold_is_refused_by_name(rule, name, tmp_path):
    with pytest.raises(ValueError, match=f"cannot hold.*{name}"):
        GPMD(Guess(BOX), rule, tau=0.1).export(tmp_path / "policy.onnx")
    assert not list(tmp_path.iterdir())


def test_a_graph_that_disagrees_is_not_written(tmp_path, monkeypatch):
    agent = GPMD(Guess(BOX), Entropy(), tau=0.1, evaluator=Network(**QUICK), seed=0).learn(300)
    monkeypatch.setattr("gpmd_agent.onnx_export.networks.LAYER_NORM_EPSILON", 0.01)
    with pytest.raises(ValueError, match="differ from the policy's.*nothing was written"):
        agent.export(tmp_path / "policy.onnx")
    assert not list(tmp_path.iterdir())


def test_the_mask_is_optional_and_the_file_says_what_it_takes_and_gives(tmp_path):
    env = Guess(BOX, spaces.Discrete(4, start=1))
    agent = GPMD(env, Entropy(), tau=0.3, evaluator=Network(**QUICK), seed=0).learn(300)
    x = sampled(BOX)
    found = run(agent, tmp_path, {"observation": x})
    assert np.abs(found - agent.action_probabilities(x)).max() < 1e-6
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    metadata = session.get_modelmeta().custom_metadata_map
    assert json.loads(metadata["actions"]) == [1, 2, 3, 4]
    assert str(BOX) in json.loads(metadata["inputs"])["observation"]


@pytest.mark.parametrize("actions", [spaces.MultiBinary(2), spaces.MultiDiscrete([2, 2])])
def test_two_binary_parts_export_with_a_flag_for_each_whole_action(actions, tmp_path):
    agent = GPMD(Guess(BOX, actions), Entropy(), tau=1, evaluator=Network(**QUICK), seed=0)
    x, mask = sampled(BOX), np.tile([True, False, True, True], (1000, 1))
    own = agent.learn(300).action_probabilities(x) * mask
    found = run(agent, tmp_path, {"observation": x, "mask": mask})
    assert np.abs(found - own / own.sum(axis=1, keepdims=True)).max() < 1e-6


@pytest.mark.parametrize("layer", [nn.Dropout(0.2), nn.BatchNorm1d(8)])
def test_an_export_leaves_the_users_module_as_it_was(layer, tmp_path):
    features = nn.Sequential(nn.Linear(3, 8), layer)
    agent = GPMD(Guess(BOX), Entropy(), tau=0.1, evaluator=Network(features, **QUICK), seed=0)
    agent.learn(300).save(tmp_path / "before")
    agent.export(tmp_path / "policy.onnx")
    before = load(tmp_path / "before", evaluator=agent.evaluator)
    x = sampled(BOX)
    assert np.array_equal(agent.action_probabilities(x), before.action_probabilities(x))


def test_raw_text_is_read_as_predict_reads_it_or_else_fails(tmp_path):
    rng, n = np.random.default_rng(0), 1000
    count, action = rng.integers(3000, size=n), rng.integers(2, size=n)
    state = {
        "town": rng.choice(["Köln ", " New  York", "a.b (c)", "n/A", "TRUE"], n).tolist(),
        "count": ["<200" if x < 200 else f"${x:,}" for x in count],
    }
    log = state | {"action": action, "reward": action * np.sin(count / 500) + rng.random(n)}
    policy = fit(log, tau=1, columns={"state": list(state)}, bandit=True, network=True)
    state["town"][:4] = "Ko\u0308ln", "aXb (c)", "1.0", ""
    state["count"][:6] = ">5000", " 1,234,567.5 ", "-€20", "true", "NULL", "1e3"
    feed = {name: np.array(cells, object) for name, cells in state.items()}
    assert np.abs(run(policy, tmp_path, feed) - policy.action_probabilities(state)).max() < 1e-6
    for cell in "1,5", "20%", "(30)":
        feed["count"][0] = cell
        with pytest.raises(Exception, match="Cast"):
            onnxruntime.InferenceSession(tmp_path / "policy.onnx").run(None, feed)


def test_a_rare_word_among_numbers_is_read_without_being_listed_or_else_is_reported(tmp_path):
    rng, n = np.random.default_rng(0), 300
    cells = ["10-20", "1/2/2020", "1.2.3", *map(str, rng.integers(3000, size=n - 3))]
    log = {"count": cells, "action": rng.integers(2, size=n), "reward": rng.random(n)}
    policy = fit(log, tau=1, columns={"state": "count"}, bandit=True, network=True)
    with pytest.warns(UserWarning, match="cannot read the log's own cell '1.2.3'"):
        found = run(policy, tmp_path, {"count": np.array(cells[:2], object)})
    assert np.abs(found - policy.action_probabilities(cells[:2])).max() < 1e-6
    assert b"10-20" not in (tmp_path / "policy.onnx").read_bytes().replace(b"\\", b"")
