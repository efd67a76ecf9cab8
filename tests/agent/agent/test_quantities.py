"""``Quantities``: shops that share a supply for one day, whose best split has a closed form."""

import json
import math
import pickle

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
from gymnasium.spaces import Box
from typer.testing import CliRunner

from gpmd_agent import GPMD, Budget, batched, distill, evaluate, load
from gpmd_agent.cli.app import app
from gpmd_agent.evaluators import Network, Rollout
from gpmd_agent.regularizers import Entropy
from gpmd_envs import Limit, Quantities, Simulator

WANTED = np.array([2.0, 4.0, 6.0])
SUPPLIES = np.array([[6.0], [9.0], [15.0]])
BEST = np.array([[0, 2, 4], [1, 3, 5], [2, 4, 6]])  # Each shop is short by the same.
SPACES = {
    "floats": Quantities(0, [8, 8, 8]),
    "whole": Quantities(0, [8, 8, 8], integer=True),
    "listed": Quantities([0, 2, 4], [2, 4, 6], integer=True),
}


def supply(n, rng):
    return rng.uniform(6, 16, (n, 1)).round()


def split(states, actions, rng):
    assert (actions.sum(axis=1) <= states[:, 0]).all() and actions.min() >= 0
    noise = rng.normal(0, 0.2, actions.shape)
    rewards = -((actions - WANTED - noise) ** 2).sum(axis=1)
    return supply(len(states), rng), rewards, False, {"sent": actions.sum(axis=1)}


def shared(states):
    return [Limit(range(3), at_most=states[:, 0])]


def shops(kind="floats"):
    return Simulator(supply, split, Box(0, 20, (1,)), SPACES[kind], limits=shared)


class Shops(gym.Env):
    """The same as an ordinary environment."""

    observation_space = Box(0, 20, (1,), np.float64)
    action_space = SPACES["floats"]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = supply(1, self.np_random)
        return self.state[0], {}

    def step(self, action):
        self.state, rewards, *_ = split(self.state, action[None], self.np_random)
        return self.state[0], rewards[0], False, False, {}

    def action_limits(self):
        return [Limit(range(3), at_most=self.state[0, 0])]


def evenly(states):
    return np.minimum(states // 3, [2, 4, 6]) + np.zeros(3)


def least(states):
    return np.tile([0, 2, 4], (len(states), 1))


@pytest.fixture(scope="module", params=SPACES)
def agent(request):
    steps = 30_000 if request.param == "listed" else 100_000
    return GPMD(shops(request.param), gamma=0.5, seed=0).learn(steps)


def test_it_learns_the_best_split_and_says_what_that_earns(agent):
    actions = agent.predict(SUPPLIES)[0]
    np.testing.assert_allclose(actions, BEST, atol=1.01 if agent.action_space.integer else 0.5)
    assert actions.dtype == agent.action_space.dtype and agent.predict([9.0])[0].shape == (3,)
    result = evaluate(agent, agent.env, gamma=0.5, baseline=batched(least))
    assert result.gain_interval[0] > 2 and result.value > -11  # The best has about −8.
    assert agent.evaluation.value == pytest.approx(result.value, abs=1)


def test_a_saved_policy_needs_its_limits_and_onnx_takes_them(agent, tmp_path):
    agent.save(tmp_path / "agent")
    loaded = load(tmp_path / "agent")
    with pytest.raises(ValueError, match="needs action_limits="):
        loaded.predict(SUPPLIES)
    wanted = agent.predict(SUPPLIES)[0]
    np.testing.assert_array_equal(
        loaded.predict(SUPPLIES, action_limits=shared(SUPPLIES))[0], wanted
    )
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(agent)).predict(SUPPLIES)[0], wanted)
    loaded.export(tmp_path / "agent.onnx")
    feed = {"observation": SUPPLIES.astype("f4"), "at_most": SUPPLIES}
    feed["at_least"] = SUPPLIES - np.inf
    feed["low"] = np.zeros(BEST.shape) + agent.action_space.low
    feed["high"] = np.zeros(BEST.shape) + agent.action_space.high
    (theirs,) = onnxruntime.InferenceSession(tmp_path / "agent.onnx").run(None, feed)
    np.testing.assert_allclose(theirs, wanted, atol=1e-6)
    assert (theirs.sum(axis=1, keepdims=True) <= SUPPLIES).all()


def test_what_needs_probabilities_is_refused_by_name(agent):
    log = {"state": [6.0] * 30, "action": [0, 1] * 15, "reward": [1.0] * 30}
    for call, message in [
        (lambda: agent.action_probabilities([6.0]), "no probabilities"),
        (lambda: distill(agent, agent.env), "distill takes no Quantities"),
        (lambda: evaluate(agent, log, bandit=True), "not in a model or a log"),
        (lambda: GPMD(agent.env, Entropy(), tau=1), "Entropy.* is a rule on probabilities"),
        (lambda: GPMD(agent.env, evaluator="network"), "'network' evaluator cannot roll out"),
        (lambda: GPMD(agent.env, budgets=[Budget([1, 1, 1], 2)]), "step's info"),
        (lambda: evaluate(lambda s: [2, 4, 6], agent.env, gamma=0.5), "breaks the limits of the"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_an_environment_that_can_be_copied_learns_too():
    env = Shops()
    agent = GPMD(env, gamma=0.5, evaluator=Rollout(horizon=1), seed=0).learn(25_000)
    actions = agent.predict(SUPPLIES, action_limits=shared(SUPPLIES))[0]
    np.testing.assert_allclose(actions, BEST, atol=1.2)
    assert evaluate(agent, env, gamma=0.5, episodes=30, baseline=evenly).gain > 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_resuming_and_workers_change_nothing(tmp_path):
    def save_once(agent):
        if len(agent.history) == 5:
            agent.save(tmp_path / "agent")

    whole = GPMD(shops(), gamma=0.5, seed=0).learn(8000, save_once)
    resumed = load(tmp_path / "agent", shops(), evaluator=Rollout(jobs=2))
    resumed.learn(8000 - resumed.num_timesteps)
    np.testing.assert_array_equal(resumed.predict(SUPPLIES)[0], whole.predict(SUPPLIES)[0])


@pytest.mark.slow
def test_a_budget_is_kept_and_used_from_a_baseline():
    budgets = [Budget("sent", 8.0, per="step")]
    rule = batched(lambda states: evenly(states) * 0.7)
    agent = GPMD(shops(), gamma=0.5, budgets=budgets, baseline=rule, seed=0).learn(600_000)
    result = evaluate(agent, agent.env, average=True, max_steps=200, baseline=rule)
    assert 7.0 < result.costs[0] < 8.05 and result.gain > 3 and not agent.keeps_baseline


def rising():
    """One decision whose reward rises with the amount, so that every slope is the same."""
    return Simulator(
        lambda n, rng: np.zeros((n, 1)),
        lambda states, amounts, rng: (states, amounts[:, 0], True),
        Box(0, 1, (1,)),
        Quantities(0, [10]),
    )


@pytest.mark.parametrize("eta", [None, 0.01, 5.0])
def test_eta_scales_the_step_of_amounts_and_is_reported(eta):
    # Under a constant gradient, each of Adam's four steps moves a weight by the learning rate. With
    # no hidden layer and an input of zero, only the bias moves. Its unit is half the range.
    evaluator = Rollout(network=Network(hidden=(), learning_rate=0.002))
    agent = GPMD(rising(), eta=eta, evaluator=evaluator, seed=0)
    scale = eta or 1.0
    assert agent.eta == scale
    first = agent.predict([0.0])[0]
    agent.learn(iterations=1)
    assert agent.predict([0.0])[0] - first == pytest.approx(4 * scale * 0.002 * 5, rel=0.01)
    assert agent.eta == agent.history[-1]["eta"] == scale


def test_an_infinite_eta_is_refused_unless_the_amounts_are_listed():
    for kind in "floats", "whole":
        with pytest.raises(ValueError, match=r"eta=inf .* give a finite eta"):
            GPMD(shops(kind), eta=math.inf)
    assert GPMD(shops("listed"), eta=math.inf).eta == math.inf


def test_a_tiny_eta_still_imitates_the_baseline():
    rule = batched(lambda states: np.full((len(states), 1), 7.0))
    agent = GPMD(rising(), eta=1e-9, baseline=rule, seed=0)
    seen = []
    agent.learn(20_000, lambda agent: seen.append(agent.predict([0.0])[0]))
    assert seen[-1] == pytest.approx(7.0, abs=0.2)


def test_a_step_of_the_dual_leaves_the_last_dual_as_it_was():
    iterate = GPMD(shops(), gamma=0.5, seed=0).learn(iterations=2)._learner.iterate
    once, again = (iterate.dual.step(iterate.estimate, iterate.policy, 1.0, 0.0) for _ in range(2))
    inputs = iterate.policy.problem.encoder.encode(SUPPLIES)
    assert (once.q(inputs) != iterate.dual.q(inputs)).all()
    np.testing.assert_array_equal(once.q(inputs), again.q(inputs))


def test_shares_add_up_to_one_and_episodes_end():
    def step(states, shares, rng):
        np.testing.assert_allclose(shares.sum(axis=1), 1, rtol=1e-12)
        ends = rng.random(len(states)) < 0.5
        return states, np.log(shares + 0.01) @ [0.2, 0.3, 0.5], ends

    def limits(states):
        return [Limit(range(3), 1, 1)]

    env = Simulator(supply, step, Box(0, 20, (1,)), Quantities(0, [1, 1, 1]), limits=limits)
    agent = GPMD(env, gamma=1, seed=0).learn(100_000)
    np.testing.assert_allclose(agent.predict([9.0])[0], [0.2, 0.3, 0.5], atol=0.05)


def test_the_command_trains_and_scores_the_depot(tmp_path):
    flags = ["--timesteps", "30000", "--seed", "0"]
    for command in (
        ["train", "gpmd/Depot-v0", *flags, "--out", str(tmp_path / "run")],
        ["evaluate", str(tmp_path / "run"), "--episodes", "20", "--json"],
    ):
        result = CliRunner().invoke(app, command, catch_exceptions=False)
        assert result.exit_code == 0, result.output
    assert json.loads(result.stdout)["mean"] < 0
