"""The user's own module, and torch's global modes."""

from contextlib import contextmanager

import numpy as np
import pytest
import torch
from gymnasium import spaces

from gpmd_agent import GPMD, load
from gpmd_agent.evaluators import Network
from gpmd_agent.regularizers import Forbid
from toys import Matching

SEEN = np.random.default_rng(0).normal(0, 0.1, (200, 4)).astype(np.float32)


def small(features=None):
    return Network(features, hidden=[16], warm_up=100)


class Fourier(torch.nn.Module):
    """Its random projection differs from one instance to the next."""

    def __init__(self, held):
        super().__init__()
        matrix = torch.randn(4, 8)
        if held == "buffer":
            self.register_buffer("matrix", matrix, persistent=False)
        else:
            frozen = torch.nn.Parameter(matrix, requires_grad=False)
            self.matrix = {"frozen": frozen, "tensor": matrix, "list": matrix.tolist()}[held]

    def forward(self, inputs):
        return torch.sin(inputs @ torch.as_tensor(self.matrix))


@pytest.mark.parametrize("held", ["frozen", "buffer", "tensor", "list"])
def test_what_is_not_trained_is_saved_too_or_else_loading_refuses(tmp_path, held):
    torch.manual_seed(0)
    agent = GPMD("CartPole-v1", evaluator=small(Fourier(held)), seed=0).learn(400)
    agent.save(path := tmp_path / "agent.zip")
    load(path).save(path)  # Without the module, nothing is lost either.
    if held == "list":
        with pytest.raises(ValueError, match="does not compute what the saved one did"):
            load(path, evaluator=small(Fourier(held)))
    else:
        again = load(path, evaluator=small(Fourier(held))).action_probabilities(SEEN)
        assert np.array_equal(again, agent.action_probabilities(SEEN)) and again.std(axis=0).all()


def test_a_network_that_reads_text_loads_again(tmp_path):
    space = spaces.Dict(x=spaces.Box(-1, 1, (1,)), mode=spaces.Text(3, charset="ocemax"))
    shown = [{"x": np.zeros(1, np.float32), "mode": mode} for mode in ("eco", "max")]
    env = Matching(space, spaces.Discrete(2), shown, [0, 1])
    GPMD(env, gamma=0, evaluator=small(), seed=0).learn(1500).save(tmp_path / "agent.zip")
    for agent in (load(tmp_path / "agent.zip"), load(tmp_path / "agent.zip", env).learn(10)):
        assert [agent.predict(each)[0] for each in shown] == [0, 1]


@contextmanager
def doubles():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    "mode", [doubles, torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_the_callers_modes_change_nothing(tmp_path, mode):
    evaluator = small(torch.nn.Linear(4, 8))
    usual = GPMD("CartPole-v1", evaluator=evaluator, seed=0).learn(300).learn(200)
    with mode():
        GPMD("CartPole-v1", evaluator=evaluator, seed=0).learn(300).save(tmp_path / "agent.zip")
        (agent := load(tmp_path / "agent.zip", evaluator=evaluator)).predict(SEEN)
    np.testing.assert_array_equal(agent.learn(200).predict(SEEN)[0], usual.predict(SEEN)[0])


class Root(torch.nn.Module):
    def __init__(self, shift):
        super().__init__()
        self.shift = shift

    def forward(self, inputs):
        return torch.sqrt(inputs + self.shift)


def test_nan_from_the_features_is_refused():
    rule = Forbid(lambda seen: [seen[1] < -0.5, False])
    agent = GPMD("CartPole-v1", rule, evaluator=small(Root(6)), seed=0).learn(300)
    assert agent.action_probabilities([0, -0.51, 0, 0]).tolist() == [0, 1]
    with pytest.raises(ValueError, match="features module gives NaN"):
        agent.action_probabilities([[-2, -0.9, 0, 0], [-2, 0, 0, 0]])
    with pytest.raises(ValueError, match="features module gives NaN"):
        GPMD("CartPole-v1", evaluator=small(Root(0)), seed=0).learn(300)
