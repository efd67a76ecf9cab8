"""A policy, a budget and a tree stay on their labels, in whatever order a source lists them."""

import warnings
from functools import cache, partial
from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Discrete

from conformance.case import ON_LOGS, SMALL
from conformance.expected import NOT_KEPT, POOR_TREE
from conformance.machine import COSTS, FORCE, GAMMA, PUSH, REST, TIME_LIMIT, WORN
from conformance.sources import MACHINE, SHUFFLED, WORDS, Names
from gpmd_agent import GPMD, Budget, distill, evaluate, load, solve
from gpmd_agent.regularizers import Bounds, Forbid

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LIMIT = 1.5


def spent_by(policy, per=None):
    """The true cost of a policy that takes and gives the labels of ``WORDS``."""
    columns = [list(policy.actions).index(action) for action in WORDS.actions]
    table = policy.action_probabilities(list(WORDS.states[:4]))[:, columns]
    return MACHINE.exact(table).sum(COSTS, per)


@cache
def plan(cost="array"):
    costs = {
        "array": COSTS,
        "pairs": WORDS.by_pair(COSTS),
        "function": lambda state: COSTS[WORDS.states.index(state)],
    }
    return solve(WORDS.model(), gamma=GAMMA, budgets=[Budget(costs[cost], LIMIT)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "cost"),
    [*product(["model", "log"], ["array", "pairs", "function"]), ("environment", "array")],
)
def test_a_trees_budget_stays_on_its_labels_in_another_order_and_after_saving(
    source, cost, tmp_path
):
    sources = {
        "model": (WORDS.model(order=SHUFFLED), {}),
        "environment": (WORDS.env(order=SHUFFLED), {"total_timesteps": 5000, "episodes": 150}),
        "log": (WORDS.log(first_moves=[FORCE, REST, PUSH]), {}),
    }
    other, how = sources[source]
    with warnings.catch_warnings():
        for category, message in (NOT_KEPT, POOR_TREE):
            warnings.filterwarnings("ignore", f".*({message})", category)
        tree = distill(plan(cost), other, leaves=4, **how)
    spent = spent_by(tree)
    assert tree.evaluation.costs == pytest.approx([spent], abs=0.2)
    assert 0.1 * LIMIT < spent < 1.1 * LIMIT
    tree.save(tmp_path / "tree.zip")
    result = evaluate(load(tmp_path / "tree.zip"), WORDS.model(order=SHUFFLED), gamma=GAMMA)
    assert result.costs == pytest.approx([spent])


@pytest.mark.parametrize(
    "network", [pytest.param(False, id="table"), pytest.param(ON_LOGS, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("per", [None, "episode", "step"])
def test_a_log_measures_each_sum_as_a_model_does(per, network):
    budgets = [Budget(WORDS.by_pair(COSTS), 1.0, per)]
    policy = solve(WORDS.model(), Bounds(upper=[1, 0.6, 0]), gamma=GAMMA)
    log = WORDS.log(first_moves=[FORCE, REST, PUSH], episodes=1000)
    result = evaluate(policy, log, gamma=GAMMA, budgets=budgets, network=network)
    assert result.costs == pytest.approx([spent_by(policy, per)], rel=0.15)


def test_renaming_the_labels_changes_no_figure():
    budgets = [Budget(COSTS, LIMIT)]
    words, numbers = (
        GPMD(names.env(), gamma=GAMMA, budgets=budgets, evaluator="replay", seed=0).learn(2000)
        for names in (WORDS, Names((30, 10, 20, 0), (2, 0, 1)))
    )
    np.testing.assert_array_equal(words.policy, numbers.policy)
    assert words.cost_intervals == numbers.cost_intervals


def test_labels_that_are_numbers_are_not_taken_for_positions():
    names = Names((3, 2, 1, 0), (2, 0, 1))
    policy = solve(names.model(), Forbid([False, False, True]), gamma=GAMMA)
    assert evaluate(policy, names.env(), episodes=2).value == TIME_LIMIT


class Counting(gym.Wrapper):
    """Counts the steps that force the machine."""

    forced = 0

    def step(self, action):
        self.forced += self.unwrapped.mdp.actions[action] == "force"
        return self.env.step(action)


@pytest.mark.parametrize("evaluator", ["replay", "trajectory", "rollout", "exact", SMALL])
def test_an_agent_goes_on_in_a_model_with_another_order(evaluator, tmp_path):
    rule = Forbid([False, False, True])
    agent = GPMD(WORDS.env(), rule, gamma=GAMMA, evaluator=evaluator, seed=0).learn(1000)
    agent.save(tmp_path / "agent.zip")
    env = Counting(WORDS.env(order=SHUFFLED))
    moved = GPMD.load(tmp_path / "agent.zip", env).learn(1000)
    unmoved = GPMD.load(tmp_path / "agent.zip", WORDS.env()).learn(1000)
    assert env.forced == 0
    assert moved.history[-1]["value"] == pytest.approx(unmoved.history[-1]["value"], rel=0.05)

    # It takes and gives the positions of its new environment, even after saving again.
    moved.save(tmp_path / "agent.zip")
    states, actions = SHUFFLED
    for predictor in (moved, load(tmp_path / "agent.zip")):
        action = predictor.predict(states.index(WORN), deterministic=True)[0]
        assert actions[action] == PUSH
        only_rest = np.equal(actions, REST)
        assert actions[predictor.predict(states.index(WORN), action_masks=only_rest)[0]] == REST


def test_an_agent_with_a_memory_refuses_a_model_with_another_order(tmp_path):
    rule = Forbid([False, False, True])
    agent = GPMD(WORDS.env(), rule, gamma=GAMMA, evaluator="replay", memory=1, seed=0).learn(1000)
    agent.save(tmp_path / "agent.zip")
    few = {"total_timesteps": 500, "episodes": 5}
    tree = distill(agent, WORDS.env(), **few)
    shuffled = WORDS.env(order=SHUFFLED)
    calls = [
        lambda: agent.set_env(shuffled),
        lambda: load(tmp_path / "agent.zip", shuffled),
        lambda: distill(agent, shuffled, **few),
    ]
    for policy in (agent, load(tmp_path / "agent.zip"), tree):
        assert evaluate(policy, WORDS.env(), episodes=5).value == TIME_LIMIT
        calls.append(partial(evaluate, policy, shuffled))
    for call in calls:
        with pytest.raises(ValueError, match="with a memory needs .* order .*'rest', 'push'"):
            call()


def test_a_source_with_other_labels_is_refused_by_name():
    agent = GPMD(WORDS.env(), budgets=[Budget([0, 1, 1], 1)], evaluator="replay").learn(200)
    other = Names(WORDS.states, ("rest", "push", "oil"))
    with pytest.raises(ValueError, match="no action 'force'"):
        agent.set_env(other.env())
    with pytest.raises(ValueError, match="cost .* has no entry for 'oil'"):
        evaluate(agent, other.model(), gamma=GAMMA)
    with pytest.raises(ValueError, match="another order, .* a vector environment"):
        agent.set_env(gym.vector.SyncVectorEnv([lambda: WORDS.env(order=SHUFFLED)] * 2))


class Series(gym.Env):
    """Reads its rewards from a list that is only as long as its time limit."""

    observation_space = Discrete(1)
    action_space = Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.rewards = [1.0] * TIME_LIMIT
        return 0, {}

    def step(self, action):
        return 0, self.rewards.pop() * action, False, False, {}


def test_an_environment_that_fails_past_its_time_limit_is_measured_within_it():
    env = gym.wrappers.TimeLimit(Series(), TIME_LIMIT)
    agent = GPMD(env, gamma=GAMMA, budgets=[Budget([0, 1], 0.5, "step")], evaluator=SMALL, seed=0)
    with pytest.warns(UserWarning, match="fails past its time limit"):
        agent.learn(4000)
    assert agent.costs[0] == pytest.approx(agent.action_probabilities(0)[1], abs=0.15)
    assert env._max_episode_steps == TIME_LIMIT
