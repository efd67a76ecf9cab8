"""``Candidates``: of some offers, each with a price and a cost, one is taken."""

import numpy as np
import onnxruntime
import pytest
from gymnasium.spaces import Box, Dict

from gpmd_agent import GPMD, Budget, distill, evaluate, load
from gpmd_agent.evaluators import Network
from gpmd_agent.qfunctions.sets import SetNetwork
from gpmd_agent.regularizers import Bounds, Entropy
from gpmd_envs import Candidates, Simulator

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SMALL = Network(hidden=(16,), warm_up=100, batch_size=32, learning_rate=0.01)


def drawn(n, rng, rows=4):
    """A row of zeros is no offer. The first is always there."""
    present = rng.random((n, rows)) < [1] + [0.7] * (rows - 1)
    return (rng.uniform(0.1, 1, (n, rows, 2)) * present[..., None]).astype("f4")


def present(offers):
    return offers[..., 0] > 0


def take(offers, actions, rng):
    price, cost = offers[np.arange(len(offers)), actions].T
    assert price.all()
    return offers, price - cost, True, {"cost": cost}


def market(rows=4):
    space = Box(0, 1, (rows, 2))
    return Simulator(
        lambda n, rng: drawn(n, rng, rows), take, space, Candidates(rows), masks=present
    )


def regret(policy, offers):
    margins = np.where(present(offers), offers[..., 0] - offers[..., 1], -np.inf)
    actions = policy.predict(offers, deterministic=True, action_masks=present(offers))[0]
    return np.mean(margins.max(axis=1) - margins[np.arange(len(offers)), actions])


@pytest.fixture(scope="module", params=["rollouts", "network"])
def agent(request):
    if request.param == "network":
        return GPMD(market(), Entropy(), tau=0.02, evaluator=SMALL, seed=0).learn(2500)
    return GPMD(market(), Entropy(), tau=0.02, seed=0).learn(20_000)


@pytest.mark.parametrize("rows", [2, 4, 7])
def test_it_takes_the_best_of_any_number_of_rows(agent, rows, tmp_path):
    offers = drawn(300, np.random.default_rng(1), rows)
    agent.save(tmp_path / "agent")
    assert regret(agent, offers) < 0.02  # At random, it is 0.15 or more.
    assert regret(load(tmp_path / "agent"), offers) == regret(agent, offers)
    assert evaluate(agent, market(rows), baseline=lambda _: 0, episodes=500).gain > 0.08


def test_the_order_of_the_rows_does_not_matter(agent):
    offers = drawn(50, np.random.default_rng(1))
    order = [2, 0, 3, 1]
    shuffled = agent.action_probabilities(offers[:, order])
    np.testing.assert_allclose(shuffled, agent.action_probabilities(offers)[:, order], atol=1e-3)


def test_onnx_gives_the_same_probabilities(agent, tmp_path):
    offers = drawn(50, np.random.default_rng(1))
    agent.export(tmp_path / "agent.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "agent.onnx")
    (theirs,) = session.run(["probabilities"], {"observation": offers, "mask": present(offers)})
    np.testing.assert_allclose(theirs, agent.action_probabilities(offers), atol=1e-3)


@pytest.mark.slow
def test_a_budget_is_kept():
    agent = GPMD(market(), budgets=[Budget("cost", 0.35, "episode")], seed=0).learn(40_000)
    result = evaluate(agent, market(), episodes=5000)
    assert result.costs[0] < 0.36 and result.value > 0.15  # With no budget, the cost is 0.39.


def test_the_rest_of_the_observation_counts_and_caps_hold():
    def start(n, rng):
        return {"candidates": rng.random((n, 3, 1)), "sign": rng.choice([-1.0, 1.0], (n, 1))}

    def step(states, actions, rng):
        sizes = states["candidates"][np.arange(len(actions)), actions]
        return states, (sizes * states["sign"])[:, 0], True

    space = Dict(candidates=Box(0, 1, (3, 1)), sign=Box(-1, 1, (1,)))
    agent = GPMD(Simulator(start, step, space, Candidates(3)), Bounds(upper=0.8), seed=0)
    agent.learn(20_000)
    for sign, wanted in ((1, [0, 0.2, 0.8]), (-1, [0.8, 0.2, 0])):
        seen = {"candidates": np.array([[0.1], [0.5], [0.9]]), "sign": np.array([sign])}
        np.testing.assert_allclose(agent.action_probabilities(seen), wanted, atol=0.02)


def test_the_gradient_is_that_of_finite_differences():
    rng = np.random.default_rng(0)
    network = SetNetwork(np.arange(6).reshape(3, 2), np.array([6]), [8], 2, 1.0)
    weights = rng.normal(0, 0.3, len(network.initial_weights(rng))).astype("f4")
    flags = rng.random((10, 3)) < [1, 0.6, 0.6]
    inputs = np.hstack([rng.normal(size=(10, 7)), flags]).astype("f4")
    slope = rng.normal(size=(10, 2, 3)).astype("f4")
    gradient = np.zeros_like(weights)
    network.differentiator(weights, gradient)(inputs, lambda q: slope)
    for direction in rng.normal(0, 2e-4, (5, len(weights))).astype("f4"):
        up, down = (network.predict(weights + x, inputs) for x in (direction, -direction))
        change = np.sum((up - down) * slope) / 2
        assert gradient @ direction == pytest.approx(change, rel=0.05, abs=1e-4)


def test_what_goes_by_position_is_refused_by_name(agent):
    flat = Simulator(lambda n, rng: np.zeros((n, 8)), take, Box(0, 1, (8,)), Candidates(4))
    for call, message in [
        (lambda: distill(agent, market()), "distill takes no Candidates"),
        (lambda: GPMD(market(), evaluator="replay"), "Candidates needs a network"),
        (lambda: GPMD(flat), r"need a Box of shape \(4, features\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_an_agent_that_keeps_its_baseline_takes_any_number_of_rows():
    def step(offers, choices, rng):
        return offers, offers[np.arange(len(choices)), choices, 0], True

    spaces = Box(0, 1, (4, 2)), Candidates(4)
    env = Simulator(lambda n, rng: rng.random((n, 4, 2)), step, *spaces)
    agent = GPMD(env, baseline=lambda offers: offers[:, 0].argmax(), seed=0).learn(3000)
    assert agent.keeps_baseline
    assert agent.predict([[0.2, 1], [0.9, 0]])[0] == 1
    with pytest.raises(ValueError, match="equally many candidates"):
        agent.predict([np.ones((2, 2)), np.ones((3, 2))])
