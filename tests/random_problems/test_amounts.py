"""No ``Limit`` is broken in a random problem with ``Quantities``, wherever its policy goes.

The states are drawn anew at each step, so a policy's cost is known exactly from its actions. The
reward pulls each amount to an end of its range, so the limits bind.
"""

import pickle
from dataclasses import dataclass, replace

import numpy as np
import onnxruntime
import pytest
from gymnasium.spaces import Box

from gpmd_agent import GPMD, Budget, BudgetError, load
from gpmd_agent.evaluators import Network, Rollout
from gpmd_envs import Limit, Quantities, Simulator
from random_problems.draws import pick, seeds

# The conformance test checks which warnings are given.
pytestmark = pytest.mark.filterwarnings("ignore::gpmd_agent.GPMDWarning")

STATES = 4
# Each state many times, since whole amounts may be drawn at random under a budget.
MANY = np.arange(STATES).repeat(200)
GAMMA = 0.5
STEPS = 8000


@dataclass(frozen=True)
class Amounts:
    """A problem with d amounts, of which those in ``summed`` also share a limit.

    Attributes:
        directions: (d,) The reward for each amount, in shares of its range.
        low, high: (S, d) The limits on each amount.
        at_least, at_most: (S,) The limits on the sum.
    """

    space: Quantities
    directions: np.ndarray
    summed: list
    low: np.ndarray = None
    high: np.ndarray = None
    at_least: np.ndarray = None
    at_most: np.ndarray = None

    @classmethod
    def drawn(cls, rng):
        count = int(rng.integers(2, 5))
        integer = rng.random() < 0.6
        # Whole amounts with a small range make few enough actions to be listed.
        width = pick(rng, 1, 2, 9) if integer else pick(rng, 1e-3, 1, 1e4)
        low = width * rng.integers(-1, 2, count)
        space = Quantities(low, low + width, integer=integer)
        summed = sorted(rng.permutation(count)[: rng.integers(2, count + 1)].tolist())
        problem = cls(space, rng.choice([-1.0, 1.0, 2.0], count), summed)
        return problem.with_limits(rng, rows=pick(rng, 1, STATES, STATES))

    def with_limits(self, rng, rows=STATES):
        """Random limits around an action that keeps them. With one row, all states share them."""
        space = self.space
        points = np.sort(rng.uniform(space.low, space.high, (3, rows, len(space.low))), axis=0)
        low, inner, high = np.rint(points) if space.integer else points
        low = np.where(rng.random(low.shape) < 0.5, low, space.low)
        high = np.where(rng.random(high.shape) < 0.5, high, space.high)
        total = inner[:, self.summed].sum(axis=1)
        at_least, at_most = pick(
            rng, (total, total), (total - np.inf, total), (total, total + np.inf)
        )
        low, high, at_least, at_most = (
            x[np.arange(STATES) % rows] for x in (low, high, at_least, at_most)
        )
        return replace(self, low=low, high=high, at_least=at_least, at_most=at_most)

    def limits(self, states):
        each = [
            Limit(j, self.low[states, j], self.high[states, j]) for j in range(len(self.space.low))
        ]
        return [*each, Limit(self.summed, self.at_least[states], self.at_most[states])]

    def shares(self, amounts):
        return (amounts - self.space.low) / (self.space.high - self.space.low)

    def costs(self, amounts):
        return 1 + self.shares(amounts).mean(axis=1)

    def assert_obeys(self, states, amounts):
        """Each amount is within its limits exactly, and the sum up to its own rounding."""
        assert (self.low[states] <= amounts).all() and (amounts <= self.high[states]).all()
        assert not self.space.integer or (amounts == np.rint(amounts)).all()
        totals = amounts[:, self.summed].sum(axis=1)
        rounding = 1e-12 * np.abs([self.space.low, self.space.high]).max()
        assert (self.at_least[states] - rounding <= totals).all()
        assert (totals <= self.at_most[states] + rounding).all()

    def simulator(self):
        """It fails on any step that breaks a limit, also during exploration."""

        def start(n, rng):
            return observed(rng.integers(STATES, size=n))

        def step(observations, amounts, rng):
            self.assert_obeys(observations[:, 0].astype(int), amounts)
            rewards = self.shares(amounts) @ self.directions
            return start(len(amounts), rng), rewards, False, {"cost": self.costs(amounts)}

        def limits(observations):
            return self.limits(observations[:, 0].astype(int))

        return Simulator(start, step, Box(0, STATES - 1, (1,)), self.space, limits=limits)


def observed(states):
    return np.float32(states)[:, None]


def checked_amounts(problem, agent, **how):
    agent.set_random_seed(0)
    amounts, _ = agent.predict(observed(MANY), **how)
    problem.assert_obeys(MANY, amounts)
    return amounts


def exported_amounts(problem, path):
    inputs = {"observation": observed(MANY), "low": problem.low[MANY], "high": problem.high[MANY]}
    inputs |= {"at_least": problem.at_least[MANY, None], "at_most": problem.at_most[MANY, None]}
    onnxruntime.set_seed(0)
    (amounts,) = onnxruntime.InferenceSession(path).run(None, inputs)
    problem.assert_obeys(MANY, amounts)
    return amounts


@pytest.mark.parametrize("seed", seeds(12))
def test_amounts_keep_their_limits_wherever_the_policy_goes(seed, tmp_path):
    rng = np.random.default_rng(seed)
    problem = Amounts.drawn(rng)
    other = problem.with_limits(rng)
    # A step costs from 1 to 2, so the first limit is impossible and the last is slack.
    limit = pick(rng, None, None, None, 0.8, 1.6, 1.6, 2.5)
    budgets = [Budget("cost", limit / (1 - GAMMA))] if limit else []
    evaluator = Rollout(network=Network(hidden=(8,), learning_rate=0.02))
    how = {"gamma": GAMMA, "budgets": budgets, "evaluator": evaluator, "seed": seed}
    agent = GPMD(problem.simulator(), **how).learn(STEPS)
    agent.save(tmp_path / "agent.zip")
    loaded = load(tmp_path / "agent.zip")
    assert loaded.budget_status == agent.budget_status
    if "over" in agent.budget_status:
        assert limit < 2
        with pytest.raises(BudgetError):
            loaded.predict(observed(MANY), action_limits=problem.limits(MANY))
        with pytest.raises(BudgetError):
            loaded.export(tmp_path / "agent.onnx")
        return

    amounts = checked_amounts(problem, agent)
    loaded.export(tmp_path / "agent.onnx")
    exported = exported_amounts(problem, tmp_path / "agent.onnx")
    for each in (amounts, checked_amounts(problem, agent, deterministic=True), exported):
        spent = problem.costs(each).mean()
        assert spent == pytest.approx(problem.costs(amounts).mean(), abs=0.05 if limit else 1e-6)
        assert not limit or spent <= 1.1 * limit
    for copy in (loaded, pickle.loads(pickle.dumps(agent))):
        again = checked_amounts(problem, copy, action_limits=problem.limits(MANY))
        np.testing.assert_array_equal(again, amounts)

    # Limits may differ from those of training, even if training saw only one set of them.
    with pytest.raises(ValueError, match="action_limits"):
        loaded.predict(observed(MANY))
    checked_amounts(other, loaded, action_limits=other.limits(MANY))
    exported_amounts(other, tmp_path / "agent.onnx")
    loaded.set_env(other.simulator())
    checked_amounts(other, loaded)
    if "over" not in loaded.learn(STEPS).budget_status:
        checked_amounts(other, loaded)
