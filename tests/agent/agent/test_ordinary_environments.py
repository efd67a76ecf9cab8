"""Habits that real environments have: a clock, a mask in the observation, odd rewards."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from gpmd_agent import GPMD, Budget, fit, solve
from gpmd_agent.evaluators import Network, Rollout
from gpmd_agent.regularizers import Forbid
from gpmd_envs import TabularMDP


class Day(gym.Env):
    """Three hours, then a truncation. Heating costs 1, and leaves the room as warm as at dawn."""

    observation_space, action_space = spaces.MultiDiscrete([2, 3]), spaces.Discrete(2)

    def __init__(self, wage):
        self.wage = wage

    def reset(self, *, seed=None, options=None):
        self.hour = 0
        return np.array([int(self.wage < 0), 0]), {}

    def step(self, action):
        self.hour = (self.hour + 1) % 3
        # With a wage, it is the dawn's state that saves nothing to reach, so the roles are swapped.
        warm = action if self.wage < 0 else 1 - action
        return np.array([warm, self.hour]), self.wage - action, False, not self.hour, {}


def logged_days(env):
    rng, rows = np.random.default_rng(0), []
    for _ in range(200):
        state = env.reset()[0]
        for action in rng.integers(2, size=3):
            following, *outcome, _ = env.step(action)
            rows.append((state, action, outcome[0], following, *outcome[1:]))
            state = following
    return rows


@pytest.mark.parametrize("wage", [-5, 5])
@pytest.mark.parametrize("how", ["replay", "trajectory", "rollout", "log"])
def test_a_state_seen_only_at_a_truncation_neither_draws_nor_repels(how, wage):
    env = Day(wage)
    learned = (
        fit(logged_days(env)) if how == "log" else GPMD(env, evaluator=how, seed=0).learn(6000)
    )
    last_hour = np.array([[0, 2], [1, 2]])
    assert learned.action_probabilities(last_hour)[:, 0].min() > 0.99


WEIGHTS, WORTH = np.array([3, 4, 5, 7, 9]), np.array([3, 6, 7, 11, 15])


class Sack(gym.Env):
    """Holds 20. With 18 or 19 in it nothing fits, and any action ends the episode."""

    observation_space = spaces.Dict(action_mask=spaces.MultiBinary(5), load=spaces.Discrete(21))
    action_space = spaces.Discrete(5)

    def look(self):
        return {"action_mask": (self.load + WEIGHTS <= 20).astype(np.int8), "load": self.load}

    def reset(self, *, seed=None, options=None):
        self.load = 0
        return self.look(), {}

    def step(self, action):
        if self.load + WEIGHTS[action] > 20:
            assert self.load > 17, "a masked action was sent"
            return self.look(), 0, True, False, {}
        self.load += int(WEIGHTS[action])
        return self.look(), WORTH[action], self.load == 20, False, {}


@pytest.mark.parametrize("rule", [None, Forbid(lambda seen: seen["action_mask"] == 0)])
@pytest.mark.parametrize("evaluator", ["replay", Rollout(), Network(hidden=[32], warm_up=200)])
def test_a_mask_in_the_observation_holds_and_a_dead_end_is_passed(evaluator, rule):
    agent = GPMD(env := Sack(), rule, gamma=1, evaluator=evaluator, seed=0).learn(4000)
    seen, total, over = env.reset()[0], 0, False
    while not over:
        seen, reward, over, *_ = env.step(agent.predict(seen, deterministic=True)[0])
        total += reward
    assert total >= (30 if isinstance(evaluator, Network) else 32)
    env.load = 17
    assert agent.action_probabilities(env.look()).tolist() == [1, 0, 0, 0, 0]


class Odd(gym.Env):
    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    def __init__(self, step):
        self.step = step

    def reset(self, *, seed=None, options=None):
        return 0, {}


def test_a_reward_may_be_an_array_of_one():
    env = Odd(lambda a: (0, np.array([a + 1.0]), True, False, {}))
    assert GPMD(env, seed=0).learn(100).q[0] == pytest.approx([1, 2])


@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: gym.wrappers.TimeLimit(env, 9)])
@pytest.mark.parametrize(
    ("result", "message"),
    [
        ((0, np.ones(2), True, False, {}), "vector of 2.*TransformReward"),
        ((0, 1.0, 0.0, True, False, {}), "five values.*info..cost..*Budget"),
        ((0, 1.0, True, {}), "five values.*old gym"),
    ],
)
def test_a_step_of_another_form_names_the_way_out(result, message, wrap):
    with pytest.raises(ValueError, match=message):
        GPMD(wrap(Odd(lambda action: result))).learn(10)


def test_a_space_of_the_old_gym_package_is_named():
    env = Odd(None)
    env.action_space = type("Discrete", (), {"__module__": "gym.spaces.discrete"})()
    with pytest.raises(TypeError, match="action space.*old gym package.*gymnasium.spaces"):
        GPMD(env)


@pytest.mark.parametrize("limit", [1e12, 1e30, 1e300])
def test_a_huge_limit_is_no_limit_and_its_cost_is_still_exact(limit):
    model = TabularMDP(np.ones((1, 2, 1)), np.array([[0.0, 1.0]]))
    plan = solve(model, gamma=0.9, budgets=[Budget([0, 2], limit), Budget([0, 1], 5)])
    assert plan.value == pytest.approx(5) and plan.costs == pytest.approx([10, 5])
