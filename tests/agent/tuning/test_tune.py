"""``tune``, against optima that are known in closed form or by enumeration."""

import pickle
import warnings
from itertools import product
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete
from scipy import stats

from gpmd_agent import GPMD, Budget, BudgetError, BudgetWarning, batched, evaluate, load, tune
from gpmd_envs import Limit, Quantities, Simulator, TabularEnv, TabularMDP

EXAMPLES = Path(__file__).parents[3] / "examples"
MEANS = np.array([3.0, 6.0, 10.0])


class Stall:
    """One order of three goods. A unit costs 1 and sells for 4. The steps are counted."""

    def __init__(self, integer=True, limits=None):
        self.steps = 0
        self.env = Simulator(
            lambda n, rng: np.zeros(n, int),
            self.step,
            Discrete(1),
            Quantities(0, [30] * 3, integer=integer),
            limits=limits,
        )

    def step(self, states, orders, rng):
        self.steps += len(states)
        sold = np.minimum(orders, rng.poisson(MEANS, orders.shape))
        return states, (4 * sold - orders).sum(axis=1), True, {"left": (orders - sold).sum(axis=1)}


def left_over(orders):
    demand = np.arange(60)[:, None]
    return (stats.poisson.pmf(demand, MEANS) * np.maximum(orders - demand, 0)).sum()


def profit(orders):
    return 3 * np.sum(orders) - 4 * left_over(orders)


@batched
def fixed(states, orders):
    return np.tile(orders, (len(states), 1))


WHOLE = {"orders": (0, [30] * 3)}


def test_whole_arrays_reach_the_critical_fractile_within_the_steps():
    stall = Stall()
    tuned = tune(fixed, stall.env, WHOLE, total_timesteps=3e5, seed=0)
    orders = tuned.parameters["orders"]
    assert orders.dtype == np.int64
    assert orders.tolist() == stats.poisson.ppf(0.75, MEANS).tolist()
    assert 2.7e5 < stall.steps == tuned.num_timesteps <= 3e5
    low, high = tuned.evaluation.interval
    assert tuned.evaluation.value == pytest.approx(profit(orders), abs=high - low)
    assert len(tuned.evaluation.returns) == tuned.evaluation.episodes > 20_000
    assert tuned.budget_status == ()
    assert str(tuned).splitlines()[0] == "orders    [4, 8, 12]"


def test_a_seed_fixes_the_result():
    first, again, other = (
        tune(fixed, Stall(False).env, {"orders": (0, [30.0] * 3)}, total_timesteps=2000, seed=seed)
        for seed in (1, 1, 2)
    )
    assert str(first) == str(again) != str(other)


def test_a_binding_budget_is_kept_and_nearly_spent():
    budgets = [Budget("left", 2.0)]
    ranges = {"orders": (0.0, [30] * 3)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BudgetWarning)
        tuned = tune(fixed, Stall(False).env, ranges, budgets=budgets, total_timesteps=3e5, seed=0)
    orders = tuned.parameters["orders"]
    best = max(
        profit(x)
        for x in product(*(m + np.arange(-2, 1.1, 0.5) for m in MEANS))
        if left_over(x) <= 2
    )
    assert 1.8 < left_over(orders) <= 2 and profit(orders) > 0.985 * best
    assert tuned.budget_status in [("kept",), ("likely",)]
    assert evaluate(tuned, Stall(False).env, episodes=5000).costs == pytest.approx([2], abs=0.2)


def test_a_rule_that_cannot_keep_its_budget_is_not_handed_out(tmp_path):
    ranges = {"orders": (15, [30] * 3)}
    with pytest.warns(BudgetWarning, match="is broken"):
        tuned = tune(fixed, Stall().env, ranges, budgets=[Budget("left", 2)], total_timesteps=5000)
    assert tuned.parameters["orders"].max() <= 17
    tuned.save(tmp_path / "over.zip")
    for each in tuned, load(tmp_path / "over.zip", rule=fixed):
        assert each.budget_status == ("over",)
        with pytest.raises(BudgetError, match="whose limit is 2"):
            each.predict(0)
    assert evaluate(tuned, Stall().env, episodes=10).budget_status == ("over",)


@pytest.mark.parametrize("wrapped", [False, True])
def test_amounts_are_moved_within_their_limits(wrapped, tmp_path):
    """The rule knows nothing of the shelf. An environment's step fails on a broken limit."""
    shelf = [Limit([0, 1, 2], at_most=12)]
    env = Stall(limits=lambda states: shelf).env
    source = gym.wrappers.TransformReward(env, float) if wrapped else env
    tuned = tune(fixed, source, WHOLE, total_timesteps=600 if wrapped else 3e4, seed=0)
    tuned.save(tmp_path / "rule.zip")
    loaded = load(tmp_path / "rule.zip", rule=fixed)
    with pytest.raises(ValueError, match="needs action_limits="):
        loaded.predict(0)
    action = loaded.predict(0, action_limits=shelf)[0]
    assert action.sum() == 12 and (wrapped or profit(action) > 0.98 * profit([1, 4, 7]))
    attached = load(tmp_path / "rule.zip", env, rule=fixed)
    assert attached.predict([0, 0])[0].tolist() == [action.tolist()] * 2
    assert (
        evaluate(loaded, env, episodes=9).value == evaluate(lambda _: action, env, episodes=9).value
    )


class Week(gym.Env):
    """Action a earns 2·a·day − a², which is highest at a = day. On day 4, at most 2 is allowed."""

    observation_space = Dict(day=Discrete(5), noise=Box(0, 1, (1,)))
    action_space = Discrete(9)

    def __init__(self):
        self.steps = 0

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.day = -1
        return self._next()

    def step(self, action):
        assert action <= 2 or self.day < 4, "a masked action"
        self.steps += 1
        reward = 2 * action * self.day - action**2 + 10 * self.np_random.normal()
        seen, info = self._next()
        return seen, reward, self.day == 0, False, info

    def _next(self):
        self.day = (self.day + 1) % 5
        seen = {"day": self.day, "noise": self.np_random.random(1, np.float32)}
        return seen, {"action_mask": np.arange(9) <= (8 if self.day < 4 else 2)}


def linear(seen, slope, start):
    assert type(slope) is float and type(start) is int
    return np.clip(np.rint(start + slope * seen["day"]), 0, 8).astype(int)


LINEAR = {"slope": (-2, 2.0), "start": (0, 8)}


@pytest.mark.parametrize("vector", [False, True])
def test_common_random_numbers_see_through_noise_and_masks_hold(vector):
    """The noise is ten times the difference between neighbouring actions."""
    env = gym.vector.SyncVectorEnv([Week] * 2) if vector else Week()
    tuned = tune(linear, env, LINEAR, gamma=1, total_timesteps=3000, seed=0)
    assert vector or env.steps == tuned.num_timesteps <= 3000
    days = {"day": np.arange(5), "noise": np.zeros((5, 1))}
    masks = np.arange(9) <= np.array([[8], [8], [8], [8], [2]])
    assert tuned.predict(days, action_masks=masks)[0].tolist() == [0, 1, 2, 3, 2]
    assert tuned.predict({"day": 4, "noise": [0.5]}, action_masks=masks[4]) == (2, None)
    with pytest.raises(ValueError, match="needs action_masks="):
        tuned.predict(days)


def test_a_simulators_blocks_get_the_same_random_numbers():
    """The noise is a million times the effect, and the function reuses its arrays."""
    buffer = np.empty(100_000)

    def step(states, actions, rng):
        rewards = buffer[: len(actions)]
        rewards[:] = 1e6 * rng.normal(size=len(actions)) - (actions[:, 0] - 0.7) ** 2
        return {"age": states["age"] + 1}, rewards, rng.random(len(actions)) < 0.5

    env = Simulator(
        lambda n, rng: {"age": np.zeros(n, int)}, step, Dict(age=Discrete(999)), Quantities(0, [1])
    )
    tuned = tune(lambda seen, x: [x], env, {"x": (0.0, 1.0)}, gamma=1, total_timesteps=6000, seed=0)
    assert tuned.parameters["x"] == pytest.approx(0.7, abs=0.01)


def landscape(reward):
    def step(states, actions, rng):
        return states, reward(actions), True

    return Simulator(lambda n, rng: np.zeros(n, int), step, Discrete(1), Quantities(0, [100] * 2))


@pytest.mark.parametrize(
    ("reward", "best"),
    [
        (lambda x: -np.minimum(np.hypot(*(x - [8, 90]).T), 15), [8, 90]),
        (lambda x: -np.minimum(np.hypot(*(x - 15).T), 25 + np.hypot(*(x - 80).T)), [15, 15]),
        (lambda x: x[:, 0] - x[:, 1], [100, 0]),
    ],
    ids=["plateau", "two hills", "corner"],
)
@pytest.mark.slow
def test_the_search_finds_a_hidden_optimum(reward, best):
    tuned = tune(
        fixed, landscape(reward), {"orders": (0.0, [100] * 2)}, total_timesteps=2e4, seed=0
    )
    assert tuned.parameters["orders"] == pytest.approx(best, abs=0.5)


def test_runs_are_lengthened_until_a_slow_harm_shows():
    """Pushing earns 1 at once, and its harm builds up to 1.5 over some hundreds of steps."""

    def step(harm, push, rng):
        return harm + (1.5 * push[:, None] - harm) / 200, push - harm[:, 0]

    env = Simulator(lambda n, rng: np.zeros((n, 1)), step, Box(0, 2, (1,)), Discrete(2))
    rule = batched(lambda harm, push: np.full(len(harm), push))
    tuned = tune(rule, env, {"push": (0, 1)}, average=True, total_timesteps=1e6, seed=0)
    assert tuned.parameters == {"push": 0}


def test_durations_decide_between_a_quick_and_a_slow_job():
    def step(states, slow, rng):
        return states, 1.0 + slow, False, {"duration": 1.0 + 2 * slow}

    env = Simulator(lambda n, rng: np.zeros(n, int), step, Discrete(1), Discrete(2))
    how = {"parameters": {"slow": (0, 1)}, "total_timesteps": 5000, "gamma": 0.5}
    timed = tune(lambda seen, slow: slow, env, duration="duration", **how)
    assert timed.evaluation.value == pytest.approx(2 / (1 - 0.5**3))
    assert evaluate(timed, env, gamma=0.5, episodes=5).value == pytest.approx(16 / 7)
    how |= {"gamma": None, "average": True}
    assert tune(lambda seen, slow: slow, env, duration="duration", **how).parameters == {"slow": 0}
    assert tune(lambda seen, slow: slow, env, duration=False, **how).parameters == {"slow": 1}
    with pytest.raises(ValueError, match="looks like a step's length"):
        tune(lambda seen, slow: slow, env, **how)


STATES = ["new", "used", "worn", "failing"]


def machine(order=(0, 1, 2, 3), actions=(0, 1)):
    """Running earns less as the machine wears. A failing machine cannot run."""
    worn = 0.5 * (np.eye(4) + np.eye(4)[[1, 2, 3, 3]])
    transitions = np.stack([worn, np.eye(4)[[0] * 4]], axis=1)
    rewards = np.array([[5, -3], [4, -3], [0, -3], [9, -3]])
    available = np.array([[1, 1], [1, 1], [1, 1], [0, 1]], bool)
    return TabularMDP(
        transitions[np.ix_(order, actions, order)],
        rewards[np.ix_(order, actions)],
        available=available[np.ix_(order, actions)],
        initial=np.equal(order, 0) * 1.0,
        states=[STATES[s] for s in order],
        actions=[["run", "service"][a] for a in actions],
    )


def service_from(state, wear):
    return "service" if STATES.index(state) >= wear else "run"


def test_a_model_is_scored_exactly_and_its_labels_travel_with_the_rule(tmp_path):
    model = machine()
    values = [model.values(np.eye(2)[1 * (np.arange(4) >= k)], 0.9)[0] for k in range(4)]
    tuned = tune(service_from, model, {"wear": (0, 9)}, gamma=0.9)
    assert tuned.parameters == {"wear": np.argmax(values)} == {"wear": 2}
    assert tuned.evaluation.value == pytest.approx(max(values)) and tuned.num_timesteps == 0
    tuned.save(tmp_path / "rule.zip")
    loaded = pickle.loads(pickle.dumps(load(tmp_path / "rule.zip", rule=service_from)))
    assert loaded.predict("used") == ("run", None)
    assert loaded.predict(STATES)[0].tolist() == ["run", "run", "service", "service"]

    shuffled = machine((2, 0, 3, 1), (1, 0))
    assert evaluate(loaded, shuffled, gamma=0.9).value == pytest.approx(max(values))
    played = evaluate(loaded, TabularEnv(shuffled), gamma=0.9, episodes=20)
    assert played.value == pytest.approx(max(values), abs=np.ptp(played.interval))
    agent = GPMD(TabularEnv(shuffled), gamma=0.9, evaluator="exact", baseline=loaded)
    with pytest.warns(UserWarning, match="keeps to the baseline"):
        agent.learn(iterations=20)
    assert agent.evaluation.value == pytest.approx(max(values))


@pytest.mark.slow
def test_a_budget_in_a_model_is_spent_by_a_rule_that_randomizes():
    def sometimes(state, chance):
        return {"service": chance, "run": 1 - chance} if state == "worn" else "run"

    def services(p):
        policy = np.array([[1, 0], [1, 0], [1 - p, p], [0, 1]])
        model = machine()
        return model.values(policy, 0.9)[0] - model.values(policy, 0.9, policy[:, 1])[0]

    p = 0.4
    budgets = [Budget([0, 1], services(p))]
    tuned = tune(sometimes, machine(), {"chance": (0.0, 1)}, budgets=budgets, gamma=0.9, seed=0)
    assert tuned.parameters["chance"] == pytest.approx(p, abs=1e-3)
    assert tuned.budget_status == ("kept",) and tuned.predict("failing")[0] == "service"
    tuned.set_random_seed(0)
    assert np.mean(tuned.predict(["worn"] * 4000)[0] == "service") == pytest.approx(p, abs=0.04)


def test_a_saved_rule_has_its_parameters_and_needs_its_code(tmp_path):
    tuned = tune(fixed, Stall().env, WHOLE, total_timesteps=2000, seed=0)
    tuned.save(tmp_path / "rule.zip")
    loaded = load(tmp_path / "rule.zip")
    assert str(loaded) == str(tuned)
    for use in lambda: loaded.predict(0), lambda: evaluate(loaded, Stall().env):
        with pytest.raises(ValueError, match=r"load\(path, rule=your_rule\)"):
            use()
    with pytest.raises(TypeError, match="cannot be called with .* orders"):
        load(tmp_path / "rule.zip", rule=linear)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"rule": 3}, TypeError, "rule must be a function"),
        ({"parameters": [(0, 1)]}, TypeError, "must map each name to its range"),
        ({"parameters": {}}, ValueError, "call evaluate"),
        ({"parameters": {"slope": (0, 1)}}, TypeError, "missing a required argument: 'start'"),
        ({"parameters": LINEAR | {"start": 3}}, ValueError, r"'start' must be \(low, high\)"),
        ({"parameters": LINEAR | {"start": (0, 4, 8)}}, ValueError, r"must be \(low, high\)"),
        ({"parameters": LINEAR | {"start": ("a", "b")}}, ValueError, r"must be \(low, high\)"),
        ({"parameters": LINEAR | {"start": ([0, 0], [1] * 3)}}, ValueError, "of one shape"),
        ({"parameters": LINEAR | {"start": (5, 2)}}, ValueError, "a low above its high"),
        ({"parameters": LINEAR | {"slope": (0, np.inf)}}, ValueError, "must be finite"),
        ({"source": EXAMPLES / "pump_log.csv"}, ValueError, "call fit"),
        ({"source": 5}, TypeError, "source must be"),
        ({"gamma": 0.9, "average": True}, ValueError, "has no gamma"),
        ({"total_timesteps": 30}, ValueError, "give at least 100"),
        ({"budgets": [Budget("lost", 1)]}, ValueError, r"needs info\['lost'\]"),
        (
            {"rule": lambda seen, slope, start: -start},
            ValueError,
            "with slope=0, start=4, the rule",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, error, message):
    arguments = {"rule": linear, "source": Week(), "parameters": LINEAR, "total_timesteps": 500}
    with pytest.raises(error, match=message):
        tune(**arguments | changes)


def test_an_action_outside_the_space_names_the_candidate_that_gave_it():
    env = Simulator(
        lambda n, rng: np.zeros(n, int), lambda s, a, rng: (s, a, True), *[Discrete(8)] * 2
    )
    with pytest.raises(ValueError, match="with level=8, the rule's action .*8.* is not in"):
        tune(batched(lambda seen, level: seen + level), env, {"level": (0, 8)}, total_timesteps=999)
