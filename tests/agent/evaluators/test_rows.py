"""One network gives an amount to each of any number of like rows."""

import numpy as np
import onnxruntime
import pytest
from gymnasium.spaces import Box, Dict

from gpmd_agent import GPMD, evaluate, load
from gpmd_agent.qfunctions.sets import RowOutputs, RowSums
from gpmd_envs import Quantities, Simulator

TARIFF = np.array([0.0, 1.0, 0.2, 0.9, 0.1, 0.8])
FIXED_COST = 4.0


def draw(n, rows, rng):
    hours = rng.integers(len(TARIFF), size=(n, 1))
    return {"hour": hours.astype(np.float32), "rows": rng.random((n, rows, 1), np.float32)}


def margins(states):
    """Without the fixed cost, a row's best amount is 5 times this, and earns 5 times its square."""
    return states["rows"][..., 0] + TARIFF[states["hour"].astype(int)]


def profits(states, amounts):
    return 2 * margins(states) * amounts - amounts**2 / 5 - FIXED_COST * (amounts > 0)


def shops(rows):
    def step(states, amounts, rng):
        return states, profits(states, amounts).sum(axis=1), True

    space = Dict(hour=Box(0, 5, (1,)), rows=Box(0, 1, (rows, 1)))
    amounts = Quantities(0, [12] * rows, per_row=True)
    return Simulator(lambda n, rng: draw(n, rows, rng), step, space, amounts)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """An agent for five rows, with switches, and with codes for the hour."""
    path = tmp_path_factory.mktemp("rows") / "agent.zip"
    GPMD(shops(5), seed=0).learn(80_000).save(path)
    return path


@pytest.mark.parametrize("rows", [3, 5, 40])
def test_the_policy_is_near_the_optimum_with_any_number_of_rows(saved, rows):
    agent = load(saved)
    states = draw(500, rows, np.random.default_rng(0))
    earned = profits(states, agent.predict(states)[0]).mean()
    # Always ordering loses 1.1 a row.
    assert earned > np.maximum(5 * margins(states) ** 2 - FIXED_COST, 0).mean() - 0.2
    result = evaluate(agent, shops(rows), episodes=2000, seed=0)
    assert result.value / rows == pytest.approx(earned, rel=0.2)


@pytest.mark.parametrize("rows", [5, 8])
def test_reordering_the_rows_reorders_the_amounts(saved, rows):
    agent = load(saved)
    states = draw(100, rows, np.random.default_rng(0))
    order = np.random.default_rng(1).permutation(rows)
    reordered = agent.predict(states | {"rows": states["rows"][:, order]})[0]
    np.testing.assert_allclose(reordered, agent.predict(states)[0][:, order], atol=1e-9)


def test_repeating_all_rows_repeats_the_amounts(saved):
    agent = load(saved)
    states = draw(100, 5, np.random.default_rng(0))
    doubled = agent.predict(states | {"rows": np.tile(states["rows"], (1, 2, 1))})[0]
    np.testing.assert_allclose(doubled, np.tile(agent.predict(states)[0], 2), atol=1e-9)


def test_the_onnx_graph_takes_any_number_of_rows(saved, tmp_path):
    agent = load(saved)
    agent.export(tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    for rows in (1, 5, 9):
        states = draw(100, rows, np.random.default_rng(0))
        bounds = {"low": np.zeros((100, rows)), "high": np.full((100, rows), 12.0)}
        exported = session.run(None, states | bounds)[0]
        np.testing.assert_allclose(exported, agent.predict(states)[0], atol=1e-6)


# The inputs are one shared number, three rows of two features, and another shared number.
ROWS, CONTEXT = np.arange(1, 7).reshape(3, 2), np.array([0, 7])
INPUT_KINDS = np.array([0, 1, 2, 1, 2, 1, 2, 3])
EACH = np.array([[0, 4], [1, 5], [2, 6]])
# Each network, and the kind of each of its outputs.
NETWORKS = {
    "outputs": (
        RowOutputs(ROWS, CONTEXT, (8, 8), EACH, np.array([3, 7])),
        [0, 0, 0, 1, 2, 2, 2, 3],
    ),
    "only rows": (RowOutputs(ROWS, CONTEXT, (8,), EACH[:, :1], np.zeros(0, int)), [0, 0, 0]),
    "sums": (RowSums(ROWS, CONTEXT, (8, 8), 2), [0, 1]),
}


def weights_and_inputs(network, rng):
    size = len(network.initial_weights(rng))
    return (rng.normal(0, 0.4, shape).astype(np.float32) for shape in (size, (6, 8)))


@pytest.mark.parametrize("name", NETWORKS)
def test_the_gradient_agrees_with_finite_differences(name):
    network, kinds = NETWORKS[name]
    rng = np.random.default_rng(0)
    weights, inputs = weights_and_inputs(network, rng)
    slopes = rng.normal(size=(6, len(kinds), 1)).astype(np.float32)
    gradient = np.zeros_like(weights)
    network.differentiator(weights, gradient)(inputs, lambda _: slopes.copy())

    def loss(changed):
        return (network.predict(changed, inputs.astype(float)) * slopes).sum()

    steps = np.float32(1e-4) * np.eye(len(weights), dtype=np.float32)
    expected = [(loss(weights + step) - loss(weights - step)) / 2e-4 for step in steps]
    # A step may cross the kink of a unit.
    assert np.isclose(gradient, expected, rtol=0.01, atol=1e-3).mean() > 0.99


@pytest.mark.parametrize("name", NETWORKS)
def test_rescaling_keeps_the_outputs(name):
    network, kinds = NETWORKS[name]
    rng = np.random.default_rng(0)
    weights, inputs = weights_and_inputs(network, rng)
    gain, shift = rng.uniform(0.5, 2, (2, 4))[:, INPUT_KINDS]
    factors = rng.uniform(0.5, 2, 4)[kinds]
    new, constants = network.rescaled(weights, gain, shift, factors)
    before = network.predict(weights, gain * inputs + shift)[..., 0]
    after = network.predict(new, inputs.astype(float))[..., 0] / factors + constants
    np.testing.assert_allclose(after, before, atol=1e-4)
