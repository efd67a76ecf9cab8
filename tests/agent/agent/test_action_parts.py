"""Actions that hold ``Quantities`` among their parts, and ``Quantities`` for each row."""

import json
from dataclasses import dataclass, replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.vector import SyncVectorEnv
from typer.testing import CliRunner

from gpmd_agent import GPMD, Budget, batched, distill, evaluate, load
from gpmd_agent.cli.app import app
from gpmd_agent.evaluators import Rollout
from gpmd_agent.policies.action_sampler import ActionSampler
from gpmd_agent.regularizers import Entropy
from gpmd_envs import Limit, Quantities, Simulator
from gpmd_envs.spaces.actions.kinds import learned_actions
from gpmd_envs.spaces.batches import Rows, batch_of

# One order: supplier 3 is the cheapest but is sometimes closed, and the lorry has a varying room.
PRICES = np.array([3.0, 2.0, 0.0])
VOLUMES = np.array([1.0, 2.0])
ACTIONS = Dict(
    supplier=Discrete(3, start=1), boxes=Quantities(0, [9, 9], True), tip=Quantities(0, [4])
)
STATES = np.array([[0.0, 20.0], [1.0, 20.0], [1.0, 2.0]])  # Whether 3 is open, and the room.


def start(n, rng):
    return np.column_stack([rng.integers(2, size=n), rng.choice([2.0, 20.0], n)])


def step(states, action, rng):
    assert (action["boxes"] @ VOLUMES <= states[:, 1]).all()
    assert ((action["supplier"] < 3) | (states[:, 0] == 1)).all()
    assert action["boxes"].dtype == action["supplier"].dtype == np.int64
    missed = ((action["boxes"] - [3, 5]) ** 2).sum(axis=1) / 4 + (action["tip"][:, 0] - 2.5) ** 2
    cost = PRICES[action["supplier"] - 1] + missed
    return start(len(states), rng), -cost, True, {"tips": action["tip"][:, 0]}


def masks(states):
    return {"supplier": np.column_stack([np.ones((len(states), 2)), states[:, 0]])}


def limits(states):
    return [Limit("all", at_most=states[:, 1], weights=VOLUMES, part="boxes")]


def orders(**changes):
    options = {"masks": masks, "limits": limits} | changes
    return Simulator(start, step, Box(0, 20, (2,), float), ACTIONS, **options)


class Orders(gym.Env):
    """The same as an ordinary environment, whose masks are in its info."""

    observation_space = Box(0, 20, (2,), float)
    action_space = ACTIONS

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = start(1, self.np_random)
        return self.state[0], {"action_mask": masks(self.state)["supplier"][0]}

    def step(self, action):
        self.state, rewards, *_ = step(self.state, batch_of([action]), self.np_random)
        return self.state[0], rewards[0], True, False, {}

    def action_limits(self):
        return limits(self.state)


class OrdersWithMethod(Orders):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed)[0], {}

    def action_masks(self):
        return {"supplier": masks(self.state)["supplier"][0], "tip": None}


def rule(state):
    """It ignores the mask, so supplier 2 takes the place of a closed supplier 3."""
    return {"supplier": 3, "boxes": [0, 1], "tip": [2.5]}


RULE_VALUE = -1 - 25 / 4


@pytest.fixture(scope="module")
def agent():
    return GPMD(orders(), gamma=0.5, seed=0).learn(60_000)


def assert_same(one, other):
    assert one.keys() == other.keys()
    for key in one:
        np.testing.assert_array_equal(one[key], other[key])


def test_it_learns_the_choice_and_the_amounts(agent):
    action = agent.predict(STATES)[0]
    assert action["supplier"].tolist() == [2, 3, 3]
    np.testing.assert_allclose(action["boxes"], [[3, 5], [3, 5], [0, 1]], atol=1)
    np.testing.assert_allclose(action["tip"], 2.5, atol=0.3)
    assert agent.predict(STATES[0])[0] in ACTIONS


def test_a_loaded_policy_needs_both_its_masks_and_its_limits(agent, tmp_path):
    agent.save(tmp_path / "agent")
    loaded = load(tmp_path / "agent")
    both = {"action_masks": masks(STATES), "action_limits": limits(STATES)}
    assert_same(loaded.predict(STATES, **both)[0], agent.predict(STATES)[0])
    with pytest.raises(ValueError, match="needs action_limits= and action_masks="):
        loaded.predict(STATES)
    for given, missing in (both, reversed(both)):
        with pytest.raises(ValueError, match=f"needs {missing}=,"):
            loaded.predict(STATES, **{given: both[given]})


def test_the_simulator_supplies_whichever_of_masks_and_limits_is_left_out(agent):
    action = agent.predict(STATES, action_limits=[Limit("each", None, 0, part="boxes")])[0]
    assert action["supplier"].tolist() == [2, 3, 3] and not action["boxes"].any()
    action = agent.predict(STATES, action_masks=[True, False, False])[0]
    assert action["supplier"].tolist() == [1, 1, 1] and action["boxes"][2] @ VOLUMES <= 2


@pytest.mark.parametrize("make", [orders, Orders, OrdersWithMethod])
@pytest.mark.parametrize("copies", [0, 2])
def test_a_policy_and_a_rule_are_played_within_masks_and_limits(agent, make, copies):
    env = SyncVectorEnv([make] * copies) if copies else make()
    result = evaluate(agent, env, episodes=200, baseline=rule, seed=0)
    assert result.value - result.gain == pytest.approx(RULE_VALUE, abs=0.3)
    assert result.gain_interval[0] > 1


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("make", [Orders, OrdersWithMethod])
def test_an_ordinary_environment_trains_within_masks_and_limits(make):
    agent = GPMD(make(), gamma=0.5, evaluator=Rollout(horizon=1), seed=0).learn(iterations=2)
    with pytest.raises(ValueError, match="needs action_masks="):
        agent.predict(STATES, action_limits=limits(STATES))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_baseline_a_budget_and_a_memory_work_together():
    in_batches = batched(lambda states: batch_of([rule(None)] * len(states)))
    budgets = [Budget("tips", 3.0, per="step")]
    agent = GPMD(orders(), gamma=0.5, baseline=in_batches, budgets=budgets, memory=1, seed=0)
    action, state = agent.learn(20_000).predict(STATES)
    assert agent.predict(STATES, state)[0]["supplier"][0] < 3 and action["tip"].shape == (3, 1)


def test_what_needs_probabilities_is_refused_by_name(agent):
    shown = Dict(action_mask=MultiBinary(3), state=Box(0, 1))
    for call, message in [
        (lambda: agent.action_probabilities(STATES), "no probabilities"),
        (lambda: distill(agent, agent.env), "distill takes no Quantities"),
        (lambda: GPMD(agent.env, Entropy(), tau=1), "is a rule on probabilities"),
        (lambda: GPMD(agent.env, evaluator="network"), "cannot roll out"),
        (lambda: GPMD(Simulator(start, step, shown, ACTIONS)), "no mask from the observation"),
        (lambda: agent.predict(STATES, action_masks={"tip": [1]}), "limits in the place of a mask"),
        (lambda: evaluate(lambda s: rule(s) | {"supplier": 0}, agent.env), "not in the action sp"),
        (
            lambda: evaluate(lambda s: rule(s) | {"boxes": [9, 0]}, agent.env),
            r"'boxes': \[9.0, 0.0\].* breaks the limits",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_every_form_of_mask_picks_the_largest_allowed_value_of_each_component():
    space = Tuple([MultiDiscrete([2, 3]), Quantities(0, [5]), MultiBinary(1)])
    actions = learned_actions(space)
    assert [(x.start, x.stop) for x in actions.choices] == [(0, 2), (2, 5), (6, 8)]
    xi = np.array([[0.3, 0.2, -4, 9, 2, 7.5, 0.1, 0.2]] * 2)
    first = np.array([[0, 1, 1, 0, 1], [0, 0, 1, 1, 1]], bool)  # A dead end ignores its mask.
    bit = np.array([[1, 0], [1, 1]], bool)
    for given in [
        (first, None, bit),
        (first, bit),
        np.hstack([first, bit]),
        [(first[0], None, bit[0]), (first[1], None, bit[1])],
    ]:
        tables = actions.masks_of(actions.given_mask(given, None), 2)
        values = actions.stack(actions.limits(tables, 2).actions(xi))
        assert [x.tolist() for x in values] == [[[1, 2], [0, 1]], [[5], [5]], [[0], [1]]]
        assert all(value in space for value in Rows(values))


def test_another_order_of_the_keys_changes_nothing(agent):
    turned = Dict(list(ACTIONS.items())[::-1])
    env = Simulator(start, step, Box(0, 20, (2,), float), turned, masks=masks, limits=limits)
    results = [evaluate(agent, each, episodes=50, seed=0).value for each in (env, agent.env)]
    assert results[0] == results[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_resuming_and_workers_change_nothing(tmp_path):
    def save_once(agent):
        if len(agent.history) == 3:
            agent.save(tmp_path / "agent")

    whole = GPMD(orders(), gamma=0.5, seed=0).learn(3000, save_once)
    resumed = load(tmp_path / "agent", orders(), evaluator=Rollout(jobs=2))
    resumed.learn(3000 - resumed.num_timesteps)
    assert len(whole.history) > 3
    assert_same(resumed.predict(STATES)[0], whole.predict(STATES)[0])


def test_the_command_trains_and_scores_a_choice_with_amounts(tmp_path):
    source = f"{__name__}:orders"
    for command in (
        ["train", source, "--timesteps", "10000", "--seed", "0", "--out", str(tmp_path / "run")],
        ["evaluate", str(tmp_path / "run"), "--episodes", "50", "--json"],
    ):
        result = CliRunner().invoke(app, command, catch_exceptions=False)
        assert result.exit_code == 0, result.output
    assert json.loads(result.stdout)["mean"] > RULE_VALUE


def shelves(rows, **changes):
    """Each row wants an amount, and the rows share a stock of 1 each."""

    def first(n, rng):
        return {"stock": np.full((n, 1), float(rows)), "rows": rng.uniform(0, 3, (n, rows, 2))}

    def sell(states, amounts, rng):
        assert (amounts.sum(axis=1) <= rows).all() and (amounts <= caps).all()
        return first(len(amounts), rng), amounts.sum(axis=1), True

    def shared(states):
        return [Limit("all", at_most=states["stock"]), Limit("each", at_most=caps)]

    caps = np.linspace(1, 2, rows)
    observations = Dict(stock=Box(0, np.inf, (1,), float), rows=Box(0, 3, (rows, 2), float))
    arguments = {"observation_space": observations, "limits": shared} | changes
    return Simulator(first, sell, action_space=Quantities(0, [3] * rows, per_row=True), **arguments)


@dataclass(frozen=True)
class FirstFeature:
    """In place of a network, ξ for each row is that row's first feature plus 1."""

    problem: object

    def point(self, inputs, limits):
        return inputs[:, self.problem.row_inputs[:, 0]] + 1

    def on(self, problem):
        return FirstFeature(problem)


def test_a_policy_for_rows_takes_any_number_of_rows():
    policy = GPMD(shelves(4), seed=0)._current_policy()
    assert policy.problem.context_inputs.tolist() == [0]
    policy = replace(policy, q=FirstFeature(policy.problem))
    seen = {"stock": [4.0], "rows": [[0.0, 0], [1, 0], [2, 0]]}
    given = [Limit("all", at_most=3), Limit("each", at_most=[9, 9, 1.5])]
    amounts = ActionSampler(0).act(policy, seen, True, given)
    np.testing.assert_allclose(amounts, [0.25, 1.25, 1.5])


def test_a_policy_for_rows_is_evaluated_on_other_rows(monkeypatch):
    agent = GPMD(shelves(4), seed=0)
    policy = agent._current_policy()
    policy = replace(policy, q=FirstFeature(policy.problem))
    monkeypatch.setattr(GPMD, "_policy_at", lambda *_: policy)
    # Every row wants at least 1, so the rows always use up their stock of 1 each.
    for env in shelves(7), SyncVectorEnv([lambda: shelves(7)]):
        assert evaluate(agent, env, episodes=10).value == pytest.approx(7)


def test_a_simulator_may_bound_each_amount_whatever_the_number_of_states():
    agent = GPMD(shelves(4), seed=0)
    states = {"stock": np.full((4, 1), 99.0), "rows": np.zeros((4, 4, 2))}
    assert evaluate(agent, agent.env, episodes=4).value > 0
    tables = agent._learner.problem.spaces.masks(states)
    np.testing.assert_array_equal(tables[:, 1], np.tile(np.linspace(1, 2, 4), (4, 1)))


def test_rows_need_a_table_in_the_observation_and_no_memory():
    for space in Box(0, 1, (4,)), Box(0, 1, (5, 2)), Dict(shops=Box(0, 1, (4, 2))):
        with pytest.raises(ValueError, match=r"per_row=True.* \(4, features\).* under 'rows'"):
            GPMD(shelves(4, observation_space=space))
    with pytest.raises(ValueError, match=r"per_row=True\) take no memory"):
        GPMD(shelves(4), memory=2)
