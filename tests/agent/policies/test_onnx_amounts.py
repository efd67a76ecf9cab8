"""The ONNX graph of amounts with parts, weights or any number of rows, run by ONNX Runtime."""

import json
import tracemalloc

import numpy as np
import onnxruntime
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple

from gpmd_agent import GPMD
from gpmd_agent.onnx_export.graph import OnnxGraph
from gpmd_agent.onnx_export.limits import ROWS_AXIS, PartLimits
from gpmd_envs import Limit, Quantities, Simulator
from gpmd_envs.spaces.layout import Layout
from gpmd_envs.spaces.limits import Limits

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STATES = np.random.default_rng(0).uniform(0, 1, (50, 2))


def trained(space, reward, **restrictions):
    def start(n, rng):
        return rng.random((n, 2))

    def step(states, action, rng):
        return states, reward(states, action), True

    env = Simulator(start, step, Box(0, 1, (2,), float), space, **restrictions)
    return GPMD(env, gamma=0.5, seed=0).learn(iterations=3)


def exported(agent, tmp_path):
    agent.export(tmp_path / "agent.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "agent.onnx")
    metadata = session.get_modelmeta().custom_metadata_map
    return session, json.loads(metadata["outputs"])


def by_state(*row):
    return np.tile(np.array(row, float), (len(STATES), 1))


def test_each_part_has_its_own_inputs_and_output(tmp_path):
    volumes = [0.3, 1.1, 2.0]
    space = Dict(
        boxes=Quantities(0, [9] * 6, integer=True),
        modes=Tuple([MultiDiscrete([2, 3], start=[5, -1]), MultiBinary(1)]),
        supplier=Discrete(3, start=1),
        tip=Quantities(1, [4]),
    )

    def limits(states):
        lorry = Limit([5, 0, 2], at_most=9 * states[:, 0], weights=volumes, part="boxes")
        return [lorry, Limit([1, 4], at_least=12, part="boxes")]

    def masks(states):
        return (states @ np.random.default_rng(1).normal(size=(2, 10))) > 0

    def reward(states, action):
        return action["boxes"] @ np.arange(6) * states[:, 1] + action["supplier"]

    agent = trained(space, reward, limits=limits, masks=masks)
    session, outputs = exported(agent, tmp_path)
    assert outputs["action.boxes"]["sums"] == [[0, 2, 5], [1, 4]]
    assert outputs["action.tip"] == {"sums": [], "low": "tip.low", "high": "tip.high"}
    feed = {
        "observation": STATES,
        "boxes.low": by_state(*[0] * 6),
        "boxes.high": by_state(*[9] * 6),
        "boxes.at_least": by_state(-np.inf, 12),
        "boxes.at_most": by_state(0, np.inf) + 9 * STATES[:, :1],
        "boxes.weights": by_state(1.1, 1, 2.0, 1, 1, 0.3),
        "tip.low": by_state(-np.inf),
        "tip.high": by_state(np.inf),
    }
    with pytest.raises(ValueError, match="mask"):
        session.run(None, feed)
    theirs = dict(zip(outputs, session.run(None, feed | {"mask": masks(STATES)}), strict=True))
    ours = agent.predict(STATES)[0]
    np.testing.assert_allclose(theirs["action.tip"], ours["tip"], atol=1e-6)
    np.testing.assert_array_equal(theirs["action.boxes"], ours["boxes"])
    np.testing.assert_array_equal(theirs["action.supplier"], ours["supplier"])
    for i in range(2):
        np.testing.assert_array_equal(theirs[f"action.modes.{i}"], ours["modes"][i])
    assert len(np.unique(ours["supplier"])) > 1


def test_the_mask_is_optional_if_training_had_none(tmp_path):
    agent = trained(Tuple([Discrete(2), Quantities(0, [1])]), lambda states, x: x[0] + x[1][:, 0])
    session, _ = exported(agent, tmp_path)
    feed = {"observation": STATES, "1.low": by_state(0), "1.high": by_state(1)}
    (chosen,) = session.run(["action.0"], feed)
    np.testing.assert_array_equal(chosen, agent.predict(STATES)[0][0])


def test_a_dict_observation_is_checked_at_the_scales_of_training(tmp_path):
    def start(n, rng):
        return {"rows": 1e-14 * rng.random((n, 3, 1)), "stock": rng.uniform(1, 9, (n, 1))}

    observations = Dict(rows=Box(0, np.inf, (3, 1), float), stock=Box(0, 9, (1,), float))
    env = Simulator(
        start,
        lambda states, x, rng: (states, 1e14 * (states["rows"][..., 0] * x).sum(axis=1), True),
        observations,
        Quantities(0, [5] * 3, per_row=True),
        limits=lambda states: [Limit("all", at_most=states["stock"])],
    )
    agent = GPMD(env, gamma=0.5, seed=0).learn(iterations=3)
    session, outputs = exported(agent, tmp_path)
    states = start(len(STATES), np.random.default_rng(0))
    feed = {"low": by_state(0, 0, 0), "high": by_state(5, 5, 5), "at_least": by_state(0)}
    (amounts,) = session.run(None, states | feed | {"at_most": states["stock"]})
    np.testing.assert_allclose(amounts, agent.predict(states)[0], atol=1e-6)
    assert outputs["action"]["sums"] == ["all"]


def test_listed_amounts_take_weights(tmp_path):
    def limits(states):
        return [Limit("all", at_most=8 * states[:, 0], weights=[1.5, 2.5])]

    agent = trained(Quantities(0, [3, 3], True), lambda states, x: x @ [1, 2], limits=limits)
    session, _ = exported(agent, tmp_path)
    feed = {"observation": STATES, "low": by_state(0, 0), "high": by_state(3, 3)}
    feed |= {"at_least": by_state(0), "at_most": 8 * STATES[:, :1], "weights": by_state(1.5, 2.5)}
    (amounts,) = session.run(["action"], feed)
    np.testing.assert_array_equal(amounts, agent.predict(STATES, deterministic=True)[0])


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("step", [0.1, 0.5, 1.0])
def test_one_graph_projects_any_number_of_rows_exactly_within_the_limits(integer, step):
    space = Quantities(0, [7] * 3, integer, per_row=True)
    sums = Limits.of([Limit("all", 0, weights=2)], space, 1).sums
    graph = OnnxGraph()
    xi = graph.input("xi", float, [ROWS_AXIS], "")
    part = PartLimits(graph, Layout(space).amount_parts[0], space, sums)
    model = graph.model_of([part.output(part.action(xi))], {})
    session = onnxruntime.InferenceSession(model.SerializeToString())
    rng = np.random.default_rng(0)
    for rows in (1, 2, 40):
        shape = 300, rows
        points = rng.normal(rng.uniform(-5, 9, (300, 1)), 3, shape)
        weights, high = step * rng.integers(1, 5, shape), rng.uniform(3, 9, shape)
        most = step * rng.uniform(0, 3 * rows, (300, 1)) * (rng.random((300, 1)) < 0.9)
        least = np.maximum(most - 5 * step, 0)
        feed = {"xi": points, "low": 0 * high, "high": high, "weights": weights}
        (theirs,) = session.run(None, feed | {"at_least": least, "at_most": most})
        given = [Limit("all", least, most, weights), Limit("each", at_most=high)]
        ours = Limits.of(given, Quantities(0, [7] * rows, integer), 300).actions(points)
        np.testing.assert_allclose(theirs, ours, atol=1e-9)
        totals = (weights * theirs).sum(axis=1, keepdims=True)
        assert (least <= totals).all() and (totals <= most).all()


def test_the_memory_of_an_export_grows_no_faster_than_the_number_of_amounts(tmp_path):
    peaks = []
    for d in (50, 200):
        limits = [Limit("all", at_most=d)]
        space = Quantities(0, [10] * d, integer=True)
        agent = trained(space, lambda states, x: x.sum(axis=1), limits=lambda _, x=limits: x)
        tracemalloc.start()
        agent.export(tmp_path / "agent.onnx")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]  # A larger graph is checked on fewer observations at a time.
