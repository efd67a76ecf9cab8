"""``evaluate``, an agent's own evaluation and a tree's give the same figures for the same runs.

Every run of the machine below is the same whatever the policy does, so the three meet the same
runs although each has its own seeds. They must then agree with each other, and with a closed form.
"""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete

from gpmd_agent import GPMD, Budget, batched, distill, evaluate
from gpmd_agent.evaluators import Network, Rollout
from gpmd_envs import Simulator

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TIME_LIMIT = 8
GAMMA = 0.5
TINY = Network(hidden=(4,))


def machine(ends):
    """Its first five steps earn 10, cost 4 and take an hour. Later ones have 1, 2 and two hours."""

    def step(age, action, rng):
        new = age[:, 0] < 5
        info = {"wear": np.where(new, 4.0, 2.0), "hours": np.where(new, 1.0, 2.0)}
        following = np.minimum(age + 1, TIME_LIMIT)
        return following, np.where(new, 10.0, 1.0), ends & (following[:, 0] == TIME_LIMIT), info

    spaces = Box(0, TIME_LIMIT, (1,)), Discrete(2)
    return Simulator(lambda n, rng: np.zeros((n, 1)), step, *spaces, max_episode_steps=TIME_LIMIT)


def closed_form(early, late, how, timed):
    if how == "episode":
        return 5 * early + 3 * late
    if how in ("step", "time"):
        return late / (2 if how == "time" else 1)
    return early * (1 - GAMMA**5) / (1 - GAMMA) + late * GAMMA**5 / (1 - GAMMA ** (1 + timed))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "per", "timed"),
    [
        *[("discount", per, False) for per in (None, "episode", "step")],
        *[("discount", per, True) for per in (None, "time")],
        *[("episode", per, False) for per in (None, "episode")],
        *[("step", per, False) for per in (None, "step")],
        *[("time", per, True) for per in (None, "step", "time")],
    ],
)
def test_the_three_evaluations_agree(objective, per, timed):
    env = machine(ends=objective == "episode")
    how = {"discount": {"gamma": GAMMA}, "episode": {"gamma": 1.0}}.get(
        objective, {"average": True}
    )
    how |= {"duration": "hours"} if timed else {}
    budgets = [Budget("wear", 100, per)]
    agent = GPMD(env, budgets=budgets, evaluator=Rollout(network=TINY), seed=0, **how)
    agent.learn(20_000)
    tree = distill(agent, env, leaves=1, total_timesteps=100, episodes=5, **how)
    truth = closed_form(10, 1, objective, timed), closed_form(4, 2, per or objective, timed)
    short = {"max_steps": 100} if objective in ("step", "time") else {}
    for found in (
        agent.evaluation,
        tree.evaluation,
        evaluate(agent, env, episodes=5, **how, **short),
        evaluate(lambda _: 0, gym.Wrapper(env), episodes=5, budgets=budgets, **how, **short),
    ):
        assert (found.value, *found.costs) == pytest.approx(truth, rel=1e-3)


def rare_cost(chance):
    def step(states, actions, rng):
        return states, 0.0 * actions, True, {"cost": 1.0 * (rng.random(len(states)) < chance)}

    return Simulator(lambda n, rng: np.zeros((n, 1)), step, Box(0, 1, (1,)), Discrete(2))


def test_a_cost_that_no_run_showed_gets_the_rule_of_three_everywhere():
    env = rare_cost(1e-9)
    agent = GPMD(env, budgets=[Budget("cost", 0.5)], evaluator=Rollout(network=TINY), seed=0)
    count = agent.learn(3000).evaluation.episodes
    tree = distill(agent, env, leaves=1, total_timesteps=100, episodes=count)
    for found in agent.evaluation, tree.evaluation, evaluate(agent, env, episodes=count):
        assert found.cost_intervals == [(0, pytest.approx(3 / count))]


def test_the_interval_of_a_seasonal_average_holds_the_truth():
    income = 10 * np.array([9, 9, 7, 4, 1, 0, 0, 0, 1, 4, 7, 9.0])

    def step(month, action, rng):
        return (month + 1) % 12, income[month] + rng.normal(size=len(month))

    farm = Simulator(lambda n, rng: np.zeros(n, int), step, Discrete(12), Discrete(2))
    idle = batched(lambda month: 0 * month)
    how = {"average": True, "max_steps": 250, "episodes": 30}
    intervals = [evaluate(idle, farm, seed=seed, **how).interval for seed in range(20)]
    assert sum(low <= income.mean() <= high for low, high in intervals) >= 16


class SalesHistory(gym.Env):
    """Each reset moves on to the next week of a growing demand, whatever the seed."""

    observation_space, action_space = Discrete(1), Discrete(2)
    week = 0

    def reset(self, *, seed=None, options=None):
        self.week += 1
        return 0, {}

    def step(self, action):
        return 0, float(self.week + action), True, False, {}


def test_the_gain_is_true_where_the_seed_does_not_fix_a_run():
    how = {"baseline": lambda _: 0, "episodes": 30}
    found = [evaluate(lambda _: 1, SalesHistory(), seed=seed, **how) for seed in range(20)]
    assert sum(low <= 1 <= high for low, high in (x.gain_interval for x in found)) >= 16
