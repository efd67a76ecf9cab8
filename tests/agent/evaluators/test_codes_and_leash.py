"""Rollouts give a clock a one-hot code, and keep their walks near the states that matter."""

import numpy as np
import onnxruntime
import pytest
from gymnasium.spaces import Box, Dict, Discrete

from gpmd_agent import GPMD, load
from gpmd_agent.evaluators import Network, Rollout
from gpmd_agent.evaluators.rollout.leash import Leash
from gpmd_envs import Candidates, Quantities, Simulator
from scripts.problems.supply_chains import Seasons

pytestmark = pytest.mark.filterwarnings("ignore::gpmd_agent.ConvergenceWarning")

SMALL = Network(hidden=(16,), batch_size=128, learning_rate=0.01)
HOURS = 24
PAYS = np.random.default_rng(0).permutation(HOURS) < HOURS / 2  # The hours in which work pays.
DAY = np.column_stack([np.arange(HOURS), np.full(HOURS, 2)]).astype(np.float32)


def plant(actions):
    """A state is the hour, and a stock of five levels that work fills."""

    def start(n, rng):
        return rng.integers([HOURS, 5], size=(n, 2))

    def step(states, work, rng):
        work = work.reshape(-1)
        hours = states[:, 0].astype(int)
        stock = np.clip(states[:, 1] + work.round() - rng.integers(2, size=len(work)), 0, 4)
        return np.column_stack([(hours + 1) % HOURS, stock]), work * (2 * PAYS[hours] - 1)

    return Simulator(start, step, Box(0, HOURS, (2,)), actions)


def coded_inputs(agent):
    return np.unique(agent._learner.problem.encoder.codes.columns).tolist()


@pytest.mark.parametrize("actions", [Discrete(2), Quantities(0, [1])], ids=["listed", "amounts"])
def test_an_hour_gets_a_code_and_a_stock_does_not(actions, tmp_path):
    env = plant(actions)
    agent = GPMD(env, gamma=0.5, evaluator=Rollout(network=SMALL), seed=0).learn(30_000)
    assert coded_inputs(agent) == [0]
    work = agent.predict(DAY, deterministic=True)[0]
    np.testing.assert_allclose(work.ravel(), PAYS, atol=0.2)

    agent.export(tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    if isinstance(actions, Quantities):
        feed, expected = {"low": np.zeros((HOURS, 1)), "high": np.ones((HOURS, 1))}, work
    else:
        feed, expected = {}, agent.action_probabilities(DAY)
    np.testing.assert_allclose(
        session.run(None, {"observation": DAY} | feed)[0], expected, atol=1e-4
    )

    agent.save(tmp_path / "agent.zip")
    resumed = load(tmp_path / "agent.zip", env).learn(2000)
    assert resumed.history[-1]["value"] == agent.learn(2000).history[-1]["value"]


@pytest.mark.slow
def test_workers_and_a_memory_see_the_codes():
    def learned(jobs):
        evaluator = Rollout(network=SMALL, jobs=jobs)
        agent = GPMD(plant(Discrete(2)), gamma=0.5, evaluator=evaluator, memory=1, seed=0)
        return agent.learn(100_000, iterations=4)

    alone, together = learned(1), learned(2)
    assert coded_inputs(alone)
    assert [x["value"] for x in together.history] == [x["value"] for x in alone.history]


@pytest.mark.slow
def test_candidates_keep_their_codes_with_another_number_of_rows(tmp_path):
    def offers(n, rng, rows=3):
        return {"candidates": rng.random((n, rows, 1)), "hour": rng.integers(HOURS, size=(n, 1))}

    def worth(states):
        return states["candidates"][..., 0] * (2 * PAYS[states["hour"].astype(int)] - 1)

    def step(states, chosen, rng):
        return states, worth(states)[np.arange(len(chosen)), chosen], True

    space = Dict(candidates=Box(0, 1, (3, 1)), hour=Box(0, HOURS, (1,)))
    env = Simulator(offers, step, space, Candidates(3))
    agent = GPMD(env, evaluator=Rollout(network=SMALL), seed=0).learn(30_000)
    assert coded_inputs(agent) == [3]
    agent.save(tmp_path / "agent.zip")
    states = offers(500, np.random.default_rng(0), rows=5)
    chosen = load(tmp_path / "agent.zip").predict(states, deterministic=True)[0]
    # A random choice loses a third.
    assert (worth(states).max(axis=1) - worth(states)[np.arange(500), chosen]).mean() < 0.05


@pytest.mark.slow
def test_walks_stay_near_the_start_of_a_stock_that_has_no_bound():
    largest = []

    def step(stock, orders, rng):
        largest.append(stock.max())
        left = np.maximum(stock[:, 0] + orders - 2, -2)
        return np.maximum(left, 0)[:, None], -np.maximum(left, -4 * left)

    def start(n, rng):
        return rng.integers(4, size=(n, 1))

    # A random order adds 8 to the stock at each step, and a chain has an expected life of 200.
    env = Simulator(start, step, Box(0, np.inf, (1,)), Discrete(21))
    agent = GPMD(env, gamma=0.8, evaluator=Rollout(network=SMALL), seed=0).learn(40_000)
    assert max(largest) < 500
    stock = np.zeros((1, 1))
    for _ in range(50):
        stock, reward = step(stock, agent.predict(stock, deterministic=True)[0], None)
    assert reward >= -1  # Ordering what was sold costs nothing.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("actions", "steps"),
    [(Discrete(2), 40_000), (Quantities(0, [1]), 150_000)],
    ids=["listed", "amounts"],
)
def test_the_late_steps_of_an_episode_are_learned_although_they_earn_less(actions, steps):
    def step(days, work, rng):
        # Each day earns less than all earlier days. Work pays only in the last third.
        return days + 1, work.reshape(-1) * np.sign(days[:, 0] - 39.5) - days[:, 0] / 5

    space = Box(0, np.inf, (1,))
    env = Simulator(lambda n, rng: np.zeros((n, 1)), step, space, actions, max_episode_steps=60)
    agent = GPMD(env, gamma=0.5, evaluator=Rollout(network=SMALL), seed=0).learn(steps)
    work = agent.predict(np.array([[5.0], [25], [50], [58]]), deterministic=True)[0]
    np.testing.assert_allclose(work.ravel(), [0, 0, 1, 1], atol=0.2)


def test_the_leash_lets_go_before_the_middle_of_a_run():
    leash = Leash().with_rewards(np.arange(100.0))
    rewards = np.array([-1000.0, 50.0])
    assert (leash.restart_rates(rewards, 0.0) > 0).tolist() == [True, False]
    assert not leash.restart_rates(rewards, 0.5).any()


def counting(length=np.inf):
    """A simulator whose state is the number of steps so far in an episode of ``length`` steps."""
    return Simulator(
        lambda n, rng: np.zeros((n, 1)),
        lambda ages, actions, rng: (ages + 1, np.zeros(len(ages)), ages[:, 0] + 1 == length),
        Box(0, np.inf, (1,), float),
        Discrete(2),
    )


@pytest.mark.parametrize(
    ("objective", "first_wait", "ageing", "steps"),
    [({"average": True}, 1000, 3, 2000), ({"gamma": 0.8}, 10, 0.5, 300)],
)
def test_chains_restart_more_rarely_as_they_grow_old(objective, first_wait, ageing, steps):
    """A chain restarts at the rate 1/(first_wait + ageing·age), or faster in its first walk."""
    learner = GPMD(counting(), seed=0, **objective)._learner
    learner.sampler.walk(learner.iterate.policy, 2000, 50, 1)
    learner.sampler.walk(learner.iterate.policy, 2000, steps - 50, 1)
    ages, _ = learner.sampler.walk(learner.iterate.policy, 2000, 1, 2000)
    rates = 1 / (first_wait + ageing * np.arange(1, steps + 2))
    shares = np.eye(1, steps + 1)[0]
    for step in range(steps):
        now = rates + (step < 50) * 2 / 50
        shares = np.append(shares @ now, (shares * (1 - now))[:-1])
    seen = np.bincount(ages.values.astype(int).ravel(), minlength=steps + 1) / 2000
    # By the Dvoretzky-Kiefer-Wolfowitz inequality, chance exceeds this once in 10,000 seeds.
    np.testing.assert_allclose(seen.cumsum(), shares.cumsum(), atol=0.05)


def test_chains_are_spread_over_an_episode_of_fixed_length():
    learner = GPMD(counting(length=100), seed=0, gamma=1)._learner
    learner.sampler.walk(learner.iterate.policy, 1000, 400, 1)
    days, _ = learner.sampler.walk(learner.iterate.policy, 1000, 1, 1000)
    assert np.histogram(days.values, 5, (0, 100))[0].min() > 100


@pytest.mark.slow
def test_amounts_follow_a_season_that_the_first_walks_did_not_reach():
    """The leash keeps the first walks in January, so the day's spread later grows twentyfold."""
    problem = Seasons()
    agent = GPMD(problem.environment(), seed=0, **problem.options()).learn(5e6)
    assert problem.gap(problem.figures(agent)["score"]) < 0.05
