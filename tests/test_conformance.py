"""An action, a cost and a policy mean the same in every source, under every rule and every sum.

A machine is new, then used, and then worn for good, so each episode of four steps is half
transient. Pushing it earns 1, and costs 1 once it is worn. Forcing it earns 2, and breaks it for a
step. Each policy is followed through saving, ``evaluate``, ``distill`` and ``export``, and every
figure is compared with ``exact``, which shares no code with the product.
"""

import runpy
import warnings
from dataclasses import dataclass
from functools import cache

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Discrete

from gpmd_agent import GPMD, Budget, distill, evaluate, fit, load, solve
from gpmd_agent.evaluators import Network, Rollout
from gpmd_agent.regularizers import Avoid, Bounds, Entropy, Forbid
from gpmd_envs import Simulator, TabularEnv, TabularMDP

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NEW, USED, WORN, BROKEN = range(4)
REST, PUSH, FORCE = range(3)
NEXT = np.array([[USED, USED, BROKEN], [WORN, WORN, BROKEN], [WORN, WORN, BROKEN], [WORN] * 3])
REWARDS = np.array([[0, 1, 2], [0, 1, 2], [0, 1, 2], [-3, -3, -3]], float)
COSTS = np.array([[0, 0, 0], [0, 0, 0], [0, 1, 1], [0, 0, 0]], float)
GAMMA = 0.8
TIME_LIMIT = 4
LIMITS = {None: 1.5, "episode": 1.0, "step": 0.4}
SMALL = Network(hidden=(16,), warm_up=100, batch_size=32, learning_rate=0.01, gradient_steps=2)
ON_LOGS = Network(hidden=(16,), batch_size=256, learning_rate=0.02)


def exact(policy, table, per):
    """The sum of an (S, A) table under an (S, A) policy, from the definition of each ``per``."""
    chain = np.einsum("sa,sat->st", policy, np.eye(4)[NEXT])
    means = [np.linalg.matrix_power(chain, t)[NEW] @ (policy * table).sum(1) for t in range(200)]
    if per is None:
        return means @ GAMMA ** np.arange(200)
    return sum(means[:TIME_LIMIT]) if per == "episode" else np.mean(means[100:])


@dataclass(frozen=True)
class Names:
    """What a source calls the states and the actions."""

    states: tuple
    actions: tuple

    def model(self, states=range(4), actions=range(3)):
        """With its rows and its columns in the order given."""
        rows = np.ix_(states, actions)
        return TabularMDP(
            np.eye(4)[NEXT][rows][:, :, states],
            REWARDS[rows],
            initial=np.eye(4)[NEW][states],
            states=[self.states[s] for s in states],
            actions=[self.actions[a] for a in actions],
            layout="SAS",
        )

    def env(self, *order):
        return gym.wrappers.TimeLimit(TabularEnv(self.model(*order)), TIME_LIMIT)

    def log(self, first_actions=(REST, PUSH, FORCE), episodes=500):
        """Of random actions. The first of them decide the order in which the log lists them."""
        actions = np.random.default_rng(0).choice(3, (episodes, TIME_LIMIT), p=[0.4, 0.4, 0.2])
        actions[0, :3] = first_actions
        rows = []
        for episode, taken in enumerate(actions):
            s = NEW
            for t, a in enumerate(taken):
                step = self.states[s], self.actions[a], REWARDS[s, a], self.states[NEXT[s, a]]
                rows.append((episode, t, *step))
                s = NEXT[s, a]
        columns = ["episode", "time", "state", "action", "reward", "next_state"]
        return pd.DataFrame(rows, columns=columns)


WORDS = Names(("new", "used", "worn", "broken"), ("rest", "push", "force"))
NUMBERS = Names((0, 1, 2, 3), (0, 1, 2))
SHUFFLED = [2, 0, 3, 1], [1, 2, 0]


def simulator():
    def step(states, actions, rng):
        return NEXT[states, actions], REWARDS[states, actions]

    def start(n, rng):
        return np.full(n, NEW)

    return Simulator(start, step, Discrete(4), Discrete(3), max_episode_steps=TIME_LIMIT)


def agent_in(make, evaluator, steps):
    def learn(rule, tau, budgets):
        how = {"tau": tau, "gamma": GAMMA, "budgets": budgets, "evaluator": evaluator, "seed": 0}
        return GPMD(make(), rule, **how).learn(steps)

    return learn


def fit_with(network):
    def learn(rule, tau, budgets):
        return fit(WORDS.log(), rule, tau=tau, gamma=GAMMA, budgets=budgets, network=network)

    return learn


def solved(rule, tau, budgets):
    return solve(WORDS.env(), rule, tau=tau, gamma=GAMMA, budgets=budgets)


# How each policy is found, what its source calls things, and the observations that it takes.
LEARNERS = {
    "model": (solved, WORDS, NUMBERS.states),
    "model, rollouts": (agent_in(WORDS.env, "rollout", 5000), WORDS, NUMBERS.states),
    "environment, table": (agent_in(WORDS.env, "replay", 2000), WORDS, NUMBERS.states),
    "environment, network": (agent_in(WORDS.env, SMALL, 4000), WORDS, NUMBERS.states),
    "simulator, table": (agent_in(simulator, "rollout", 5000), NUMBERS, NUMBERS.states),
    "simulator, network": (
        agent_in(simulator, Rollout(network=SMALL), 10_000),
        NUMBERS,
        NUMBERS.states,
    ),
    "log, table": (fit_with(False), WORDS, WORDS.states),
    "log, network": (fit_with(ON_LOGS), WORDS, WORDS.states),
}


def rule_of(kind, names, observations):
    """A rule, its tau, and the (S, A) caps that it comes to."""
    caps = np.ones((4, 3))
    if kind == "row":
        caps[:, FORCE] = 0
        return Forbid([False, False, True]), None, caps
    if kind == "pairs":
        caps[USED, PUSH] = 0
        return Forbid({(names.states[USED], names.actions[PUSH]): True}), None, caps
    if kind == "function":
        caps[NEW, PUSH] = 0
        return Forbid(lambda seen: [False, seen == observations[NEW], False]), None, caps
    if kind == "caps":
        caps[:, PUSH] = 0.7
        return Bounds(upper=[1, 0.7, 1]), None, caps
    if kind == "avoid":
        caps[:BROKEN, FORCE] = 0
        return Avoid([names.states[BROKEN]], model=names.model()), None, caps
    return Entropy(), 0.1, caps


def table_of(policy, names, observations):
    """(S, A) in this file's order."""
    columns = [list(policy.actions).index(action) for action in names.actions]
    return policy.action_probabilities(list(observations))[:, columns]


def slow_if(is_slow, values):
    return [pytest.param(x, marks=pytest.mark.slow if is_slow(x) else ()) for x in values]


@pytest.mark.parametrize("per", slow_if(lambda per: per is not None, LIMITS))
@pytest.mark.parametrize("kind", ["row", "pairs", "function", "caps", "avoid", "penalty"])
@pytest.mark.parametrize("learner", slow_if(lambda learner: "network" in learner, LEARNERS))
def test_a_policy_means_the_same_wherever_it_goes(learner, kind, per, tmp_path):
    learn, names, observations = LEARNERS[learner]
    rule, tau, caps = rule_of(kind, names, observations)
    worn = observations[WORN]
    budgets = [Budget(lambda seen: COSTS[WORN] * (seen == worn), LIMITS[per], per)]
    if (learner, kind) == ("log, network", "pairs"):
        with pytest.raises(ValueError, match="a rule or a cost names states"):
            learn(rule, tau, budgets)
        return

    # It keeps its rules. It keeps its budget or says so, and reports what it spends.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        policy = learn(rule, tau, budgets)
    table = table_of(policy, names, observations)
    spent = exact(table, COSTS, per)
    doubted = any("cannot" in str(warning.message) for warning in caught)
    assert (table <= caps + 1e-9).all()
    if not doubted:
        assert spent <= 1.15 * LIMITS[per]
        assert policy.costs[0] == pytest.approx(spent, abs=0.25 * LIMITS[per])

    # Saving changes nothing.
    policy.save(tmp_path / "policy.zip")
    loaded = load(tmp_path / "policy.zip", regularizer=rule if kind == "function" else None)
    np.testing.assert_allclose(table_of(loaded, names, observations), table, atol=1e-9)

    # Nor does the order of a model's rows and columns.
    how = {"max_steps": TIME_LIMIT} if per == "episode" else {"gamma": GAMMA}
    value = exact(table, REWARDS, per if per == "episode" else None)
    for scored in (policy, loaded):
        for model in (names.model(), names.model(*SHUFFLED)):
            result = evaluate(scored, model, budgets=budgets, **how)
            assert (result.value, *result.costs) == pytest.approx((value, spent), abs=1e-6)

    # Runs measure the same sums.
    env = simulator() if names is NUMBERS else WORDS.env(*SHUFFLED)
    played = evaluate(policy, env, gamma=GAMMA, budgets=budgets, episodes=60, max_steps=50)
    low, high = played.cost_intervals[0]
    assert played.costs[0] == pytest.approx(spent, abs=1.5 * (high - low) + 0.05)

    # A tree keeps the rules, and reports what it spends itself.
    if per == "episode":
        tree = distill(policy, env, leaves=4, total_timesteps=2000, episodes=200)
    else:
        tree = distill(policy, names.model(*SHUFFLED), leaves=4)
    leaves = table_of(tree, names, observations)
    low, high = tree.evaluation.cost_intervals[0]
    assert (leaves <= caps + 1e-9).all()
    assert tree.evaluation.costs[0] == pytest.approx(
        exact(leaves, COSTS, per), abs=1.5 * (high - low) + 0.05 * (per == "episode") + 1e-6
    )

    # Its export decides as it does, or is refused with the reason.
    try:
        tree.export(tmp_path / "tree.py")
    except ValueError as error:
        assert "must randomize" in str(error) or "may overrule the tree" in str(error)
    else:
        exported = runpy.run_path(tmp_path / "tree.py")["predict"]
        assert list(map(exported, observations)) == list(tree.predict(list(observations))[0])


@cache
def plan(cost="array"):
    costs = {
        "array": COSTS,
        "pairs": {("worn", "push"): 1, ("worn", "force"): 1},
        "function": lambda state: COSTS[WORDS.states.index(state)],
    }
    return solve(WORDS.model(), gamma=GAMMA, budgets=[Budget(costs[cost], LIMITS[None])])


@pytest.mark.slow
@pytest.mark.parametrize("cost", ["array", "pairs", "function"])
@pytest.mark.parametrize("source", ["model", "environment", "log"])
def test_a_trees_budget_stays_on_its_labels_in_another_order_and_after_saving(
    source, cost, tmp_path
):
    sources = {
        "model": (WORDS.model(*SHUFFLED), {}),
        "environment": (WORDS.env(*SHUFFLED), {"total_timesteps": 5000, "episodes": 300}),
        "log": (WORDS.log([FORCE, REST, PUSH]), {}),
    }
    other, how = sources[source]
    tree = distill(plan(cost), other, leaves=4, **how)
    spent = exact(table_of(tree, WORDS, WORDS.states), COSTS, None)
    assert tree.evaluation.costs == pytest.approx([spent], abs=0.2)
    assert 0.1 * LIMITS[None] < spent < 1.1 * LIMITS[None]
    tree.save(tmp_path / "tree.zip")
    result = evaluate(load(tmp_path / "tree.zip"), WORDS.model(*SHUFFLED), gamma=GAMMA)
    assert result.costs == pytest.approx([spent])


@pytest.mark.parametrize("network", [False, ON_LOGS], ids=["table", "network"])
@pytest.mark.parametrize("per", LIMITS)
def test_a_log_measures_each_sum_as_a_model_does(per, network):
    budgets = [Budget({("worn", "push"): 1, ("worn", "force"): 1}, 1.0, per)]
    policy = solve(WORDS.model(), Bounds(upper=[1, 0.6, 0]), gamma=GAMMA)
    log = WORDS.log([FORCE, REST, PUSH], episodes=2000)
    result = evaluate(policy, log, gamma=GAMMA, budgets=budgets, network=network)
    assert result.costs == pytest.approx([exact(policy.policy, COSTS, per)], rel=0.15)


def test_renaming_the_labels_changes_no_figure():
    budgets = [Budget(COSTS, LIMITS[None])]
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
    env = Counting(WORDS.env(*SHUFFLED))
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


def test_a_source_with_other_labels_is_refused_by_name():
    agent = GPMD(WORDS.env(), budgets=[Budget([0, 1, 1], 1)], evaluator="replay").learn(200)
    other = Names(WORDS.states, ("rest", "push", "oil"))
    with pytest.raises(ValueError, match="no action 'force'"):
        agent.set_env(other.env())
    with pytest.raises(ValueError, match="cost .* has no entry for 'oil'"):
        evaluate(agent, other.model(), gamma=GAMMA)
    with pytest.raises(ValueError, match="another order, .* a vector environment"):
        agent.set_env(gym.vector.SyncVectorEnv([lambda: WORDS.env(*SHUFFLED)] * 2))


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
