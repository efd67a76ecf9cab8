"""``agent.evaluation``, the history's value, and the warnings that rest on them."""

import random
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from gpmd_agent import GPMD, Budget, evaluate, load
from gpmd_agent.evaluators import Network, Rollout
from gpmd_agent.regularizers import Bounds, Entropy
from gpmd_envs import Simulator, TabularEnv, TabularMDP
from scripts.benchmarks import interval_coverage as machine

SMALL = Network(hidden=[16], warm_up=200)
EVALUATORS = {"network": SMALL, "rollout": Rollout(network=SMALL)}


def trained(evaluator, steps=6000, seed=0, **options):
    env = machine.simulator(network=True)
    return GPMD(env, gamma=0.9, evaluator=EVALUATORS[evaluator], seed=seed, **options).learn(steps)


def exact(agent, table):
    return machine.exact(agent.action_probabilities(machine.WEAR[:, None]), table)


@pytest.mark.slow
@pytest.mark.parametrize("evaluator", EVALUATORS)
def test_it_holds_the_value_without_the_penalty_and_its_steps_count(evaluator):
    agents = [trained(evaluator, seed=seed, regularizer=Entropy(), tau=1) for seed in range(4)]
    covered = [machine.holds(x.evaluation.interval, exact(x, machine.REWARDS)) for x in agents]
    assert sum(covered) >= 3
    for agent in agents:
        assert 5950 < agent.num_timesteps == agent.history[-1]["timesteps"] <= 6000
        assert np.ptp(agent.evaluation.interval) < 2
        assert agent.history[-1]["value"] > agent.evaluation.value + 0.8  # With entropy's bonus.


@pytest.mark.parametrize("evaluator", EVALUATORS)
def test_the_costs_come_from_it_and_it_is_saved(evaluator, tmp_path):
    agent = trained(evaluator, budgets=[Budget("cost", 1.1)])
    agent.save(tmp_path / "agent")
    for each in agent, load(tmp_path / "agent"):
        assert each.costs == each.evaluation.costs == agent.history[-1]["cost_1"]
        assert each.cost_intervals == each.evaluation.cost_intervals == agent.cost_intervals
        assert each.evaluation.interval == agent.evaluation.interval
    assert agent.costs[0] == pytest.approx(exact(agent, machine.COSTS), abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("evaluator", EVALUATORS)
def test_the_confirming_runs_cannot_change_the_policy(evaluator, monkeypatch):
    from gpmd_agent.agent.learner import Learner

    options = {"regularizer": Entropy(), "tau": 0.5, "budgets": [Budget("cost", 1.1)]}
    for each in (options, options | {"budgets": []}):
        confirmed = trained(evaluator, **each)
        with monkeypatch.context() as patch:
            patch.setattr(Learner, "confirm", lambda learner, env: None)
            unconfirmed = trained(evaluator, **each)
        assert unconfirmed.evaluation is None
        assert exact(confirmed, machine.REWARDS) == exact(unconfirmed, machine.REWARDS)


def test_a_run_that_is_stopped_has_none_and_a_budget_warns():
    agent = trained("network", 2000, budgets=[Budget("cost", 5)])
    assert agent.evaluation.episodes > 20
    with pytest.warns(UserWarning, match="no episode was played to check the budgets"):
        agent.learn(2000, lambda agent: False)
    assert agent.evaluation is None and agent.cost_intervals == [(-np.inf, np.inf)]
    assert 0 < agent.costs[0] < 5


def test_another_environment_has_not_been_evaluated_and_a_table_has_its_certificate():
    agent = trained("network", 1000)
    agent.set_env(machine.simulator(network=True))
    assert agent.evaluation is None
    assert GPMD("FrozenLake-v1", seed=0).learn(1000).evaluation is None


def test_the_return_goes_on_past_a_time_limit_as_in_evaluate():
    def step(age, action, rng):
        return np.minimum(age + 1, 9), 1.0 * (age[:, 0] >= 5)

    env = Simulator(
        lambda n, rng: np.zeros(n), step, Box(0, 9, (1,)), Discrete(2), max_episode_steps=3
    )
    for evaluator in EVALUATORS.values():
        agent = GPMD(env, gamma=0.8, evaluator=evaluator, seed=0).learn(4000)
        assert agent.evaluation.value == pytest.approx(0.8**5 / 0.2)
    assert evaluate(agent, env, gamma=0.8).value == pytest.approx(0.8**5 / 0.2, abs=1e-3)


class Switches(gym.Env):
    """Only the first part of the action matters, and no policy earns over 1/(1 − 0.9·0.85)."""

    observation_space, action_space = Box(0, 1, (2,)), MultiDiscrete([4] * 9)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.random(2, np.float32), {}

    def step(self, action):
        ends = bool(self.np_random.random() < 0.15)
        return self.np_random.random(2, np.float32), float(action[0] == 1), ends, False, {}


@pytest.mark.slow
def test_a_network_that_overrates_its_policy_is_not_believed_and_says_so():
    with pytest.warns(UserWarning, match="values its policy at .* fresh runs earn .* more steps"):
        agent = GPMD(Switches(), gamma=0.9, seed=0).learn(3000)
    assert agent.history[-1]["value"] < 6 < agent.history[-1]["network_value"]
    assert max(record["value"] for record in agent.history) < 10


@pytest.mark.slow
def test_a_policy_that_is_far_from_its_best_says_so_and_a_good_one_does_not(recwarn):
    options = {"gamma": 0.9, "evaluator": EVALUATORS["rollout"], "seed": 0}
    GPMD(machine.simulator(network=True), **options).learn(100_000)
    assert not recwarn
    with pytest.warns(UserWarning, match="much is left to gain"):
        GPMD(
            machine.simulator(network=True), eta=1e-9, regularizer=Entropy(), tau=1e-3, **options
        ).learn(100_000)


@pytest.mark.parametrize("evaluator", ["replay", "trajectory", "exact"])
def test_the_value_under_a_budget_has_nothing_taken_off_for_the_cost(evaluator):
    model = TabularMDP.from_table(Path(__file__).parents[3] / "examples" / "pump.csv")
    budgets = [Budget([0, 4, 10], 16)]
    agent = GPMD(TabularEnv(model), gamma=0.95, evaluator=evaluator, budgets=budgets, seed=0)
    agent.learn(None if evaluator == "exact" else 30_000)
    value = evaluate(agent, model, gamma=0.95).value
    assert agent.shadow_prices[0] > 0
    assert agent.history[-1]["value"] == pytest.approx(value, rel=0.1)


class Guessing(gym.Env):
    """Pays for guessing a hidden coin, which is the first number that its generator draws."""

    observation_space = gym.spaces.Box(0, 1, (1,))
    action_space = gym.spaces.Discrete(2)

    def __init__(self, draw):
        self.draw = draw

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.coin = self.draw(self) > 0.5
        return np.zeros(1, "f4"), {}

    def step(self, action):
        return np.zeros(1, "f4"), float(action == self.coin), True, False, {}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("draw", [lambda env: env.np_random.random(), lambda env: random.random()])
def test_a_policy_does_not_draw_the_environments_random_numbers(draw):
    agent = GPMD(Guessing(draw), Bounds(upper=0.5), seed=0).learn(2000)
    assert agent.evaluation.value == pytest.approx(0.5, abs=0.15)
    assert evaluate(agent, Guessing(draw), episodes=200).value == pytest.approx(0.5, abs=0.15)
