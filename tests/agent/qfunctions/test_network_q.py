"""The two pieces of a network that are written out, against torch's own."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch

from gpmd_agent import Budget
from gpmd_agent.problems.features import FeatureProblem
from gpmd_agent.problems.objective import Objective
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.qfunctions.network import QNetwork
from gpmd_agent.qfunctions.regression import Regression
from toys import Matching


def network(hidden):
    spaces = Spaces.of_env(gym.make("Acrobot-v1"), finite=False)
    problem = FeatureProblem(spaces, Objective(None, 0.9, budgets=[Budget([0, 0, 1], 1.0)]))
    made = QNetwork(problem, None, hidden, 0)
    made.normalization.units = np.ones(2)
    return made


@pytest.mark.parametrize("hidden", [(), (7,), (32, 16)])
def test_the_forward_pass_without_torch_is_the_modules(hidden):
    made, rng = network(hidden), np.random.default_rng(0)
    weights = rng.normal(size=len(made.module.weights)).astype("f4")
    inputs = rng.normal(size=(50, 6)).astype("f4")
    expected = made.module.predict(weights, inputs)
    assert expected.std() > 1
    np.testing.assert_allclose(made.outputs(weights, inputs), expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("hidden", [(), (8,), (8, 5)])
def test_the_regression_is_torchs_adam_on_the_squared_error(hidden):
    made, rng = network(hidden), np.random.default_rng(0)
    inputs, targets = rng.normal(size=(80, 6)).astype("f4"), rng.normal(size=(80, 2)).astype("f4")
    actions, module = rng.integers(3, size=80), copy.deepcopy(made.module)
    module.load(made.initial_weights)
    optimizer = torch.optim.Adam(module.parameters(), lr=0.01)
    for rows in np.split(np.arange(80), 5):
        optimizer.zero_grad()
        q = module(torch.tensor(inputs[rows]))[range(16), :, actions[rows]]
        torch.nn.functional.mse_loss(q, torch.tensor(targets[rows])).backward()
        optimizer.step()
    regression = Regression(made)
    regression.fit(inputs, np.eye(3, dtype=bool)[actions], targets[:, :, None], 16, 0.01)
    expected = torch.nn.utils.parameters_to_vector(module.parameters()).detach().numpy()
    assert np.abs(expected - made.module.initial_weights).max() > 0.02
    np.testing.assert_allclose(regression.weights, expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(10, 10, 4), (3, 9, 12), (50, 84, 2), (4, 84, 84)])
def test_convolutions_without_torch_give_its_outputs_and_gradients(shape):
    env = Matching(gym.spaces.Box(0, 255, shape, np.uint8), gym.spaces.Discrete(3), [], [])
    problem = FeatureProblem.of(Spaces.of_env(env), Objective(None, 0.9), None)
    made, rng = QNetwork(problem, None, [8], 0), np.random.default_rng(0)
    weights = made.module.initial_weights + rng.normal(0, 0.02, len(made.module.weights)).astype(
        "f4"
    )
    inputs, slope = rng.random((70, problem.width), "f4"), rng.normal(size=(70, 1, 3)).astype("f4")
    assert made.backend is not made.module
    found = []
    for backend in (made.backend, made.module):
        backend.differentiator(weights, gradient := np.zeros_like(weights))(inputs, lambda q: slope)
        found.append((backend.predict(weights, inputs), gradient))
    for ours, theirs in zip(*found, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-3 * np.abs(theirs).max())
    assert np.abs(found[0][1][:100]).max() > 1e-3 * np.abs(found[0][1]).max()


def test_the_first_weights_are_distributed_as_torchs_and_give_zero():
    made = network((64, 32))
    ours = made.backend.parts(made.initial_weights)
    theirs = made.backend.parts(made.module.initial_weights)
    for own, expected in zip(ours, theirs, strict=True):
        assert np.abs(own).max() == pytest.approx(np.abs(expected).max(), rel=0.25)
        assert own.std() == pytest.approx(expected.std(), rel=0.35)
    assert not made.outputs(made.initial_weights, np.ones((3, 6))).any()
