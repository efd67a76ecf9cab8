"""What the default does where a table will not do: new states, images, and wide or many actions."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from scipy.special import softmax
from typer.testing import CliRunner

from gpmd_agent import GPMD, Budget, evaluate, load
from gpmd_agent.cli.app import app
from gpmd_agent.evaluators import Network, Rollout
from gpmd_agent.regularizers import KL, Bounds, Entropy, Forbid, Regularizer
from gpmd_envs import Simulator
from scripts.problems.large_tasks import Machines, PlainLostSales

QUICK = Network(hidden=[32], warm_up=100, batch_size=32, learning_rate=0.01, exploration_steps=300)
pytestmark = pytest.mark.filterwarnings("ignore:the actions are continuous")


class OneStep(gym.Env):
    def __init__(self, observations, actions, show, pay, mask=None):
        self.observation_space, self.action_space = observations, actions
        self.show, self.pay, self.mask, self.sent = show, pay, mask, []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.shown = self.show(self.np_random)
        return self.shown, {"action_mask": self.mask(self.shown)} if self.mask else {}

    def step(self, action):
        assert action in self.action_space
        self.sent.append((self.shown, action))
        return self.shown, float(self.pay(self.shown, action)), True, False, {}


@pytest.mark.slow
def test_auto_goes_over_to_a_network_and_keeps_its_steps(tmp_path):
    with pytest.warns(UserWarning, match="learning goes on with a network"):
        agent = GPMD(PlainLostSales(4), Forbid([False] * 12 + [True]), seed=0).learn(12_000)
    assert agent.evaluator.name == "network"
    assert agent.num_timesteps == 12_000
    assert len(agent._learner.sampler.buffer) == 10_800  # A tenth goes to the confirming runs.
    assert (
        evaluate(agent, "gpmd/LostSales-v0", average=True, max_steps=300).value > -7
    )  # A table has −20.
    assert len(agent.states) == len(agent.policy) > 4000 and not agent.policy[:, 12].any()
    agent.save(tmp_path / "agent")
    again, seen = load(tmp_path / "agent", PlainLostSales(4)), np.array(agent.states[7])
    np.testing.assert_allclose(again.action_probabilities(seen), agent.policy[7])
    for each in (agent, again):
        each.learn(300)
    np.testing.assert_array_equal(again.q, agent.q)


def test_a_budget_goes_over_too():
    with pytest.warns(UserWarning, match="learning goes on with a network"):
        agent = GPMD(PlainLostSales(4), budgets=[Budget(np.arange(13), 100)], seed=0).learn(4000)
    assert agent.shadow_prices > 0 and agent.history[-1]["spent_1"] > 4000 * 3


def test_a_table_that_stays_says_that_it_knows_little():
    with pytest.warns(UserWarning, match="most of what the policy meets is unvisited"):
        assert GPMD(PlainLostSales(4), evaluator="replay").learn(5000).evaluator.name == "replay"


class Field(gym.Env):
    """Thousands of states in a vast space, which sure steps explore one by one."""

    observation_space, action_space = Box(0, 10**6, (2,), np.int64), Discrete(4)

    def reset(self, *, seed=None, options=None):
        self.place = np.zeros(2, np.int64)
        return self.place, {}

    def step(self, action):
        self.place = (self.place + [(1, 0), (0, 1), (-1, 0), (0, -1)][action]).clip(0, 49)
        return self.place, -1.0, self.place.sum() == 98, False, {}


@pytest.mark.filterwarnings("error")
def test_many_states_that_repeat_keep_their_table():
    agent = GPMD(Field(), seed=0).learn(25_000)
    assert agent.evaluator.name == "replay" and len(agent.states) > 2000


def picture(shape, dtype):
    """A bright square in the upper or the lower half, among specks."""

    def show(rng):
        image = (rng.random(shape) < 0.03).astype(dtype)
        rows = image if shape[0] == shape[1] else image.transpose(1, 2, 0)
        top, left = rng.integers(2) * len(rows) // 2, rng.integers(len(rows) // 2)
        rows[top : top + len(rows) // 2, left : left + len(rows) // 2] = 1
        return image * dtype(1 if dtype is np.bool_ else 200)

    def pay(image, action):
        rows = image if shape[0] == shape[1] else image.transpose(1, 2, 0)
        return action == (rows[: len(rows) // 2].sum() > rows[len(rows) // 2 :].sum())

    return OneStep(Box(0, 1 if dtype is np.bool_ else 255, shape, dtype), Discrete(2), show, pay)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "dtype", "policy"),
    [
        ((8, 8, 2), np.bool_, "MlpPolicy"),
        ((2, 20, 20), np.uint8, "CnnPolicy"),
        ((8, 8, 1), np.float32, "CnnPolicy"),
    ],
)
def test_images_get_convolutions_and_load_without_a_module(shape, dtype, policy, tmp_path):
    env = picture(shape, dtype)
    GPMD(policy, env, seed=0).learn(3200).save(tmp_path / "agent")
    agent = load(tmp_path / "agent")
    assert (
        agent._learner.problem.image
        and agent._learner.sampler.buffer.columns["inputs"].dtype == dtype
    )
    assert evaluate(agent, env, episodes=100).value > 0.95


def test_the_buffer_holds_each_large_frame_once():
    env = picture((84, 84, 4), np.uint8)
    assert GPMD("CnnPolicy", env)._learner.sampler.buffer.size > 35_000
    with pytest.raises(ValueError, match="convolutions need a Box of shape"):
        GPMD("CnnPolicy", "CartPole-v1")


SIZES = [3, 2, 4] * 5


def matching(mask=None):
    """Each component pays 1 for the value that the observation's one bit names."""
    return OneStep(
        Discrete(2),
        MultiDiscrete(SIZES),
        lambda rng: rng.integers(2),
        lambda s, a: (a == s).sum(),
        mask,
    )


def test_each_component_gets_the_oracles_answer_for_its_own_q(tmp_path):
    reference = [np.arange(1, n + 1) / sum(range(n + 1)) for n in SIZES]
    flat = np.concatenate(reference)
    agent = GPMD(matching(), KL(flat), tau=1, evaluator=QUICK, seed=0).learn(4000)
    agent.save(tmp_path / "agent")
    assert agent.actions[4] == (1, 1) and len(agent.actions) == sum(SIZES)
    wanted = [
        np.concatenate([softmax(np.log(p) + (np.arange(len(p)) == s)) for p in reference])
        for s in (0, 1)
    ]
    np.testing.assert_allclose(
        load(tmp_path / "agent").action_probabilities([0, 1]), wanted, atol=0.03
    )
    actions = agent.predict(np.zeros(3000, int))[0]
    np.testing.assert_allclose(
        np.mean(actions == 0, axis=0), wanted[0][np.cumsum(SIZES) - SIZES], atol=0.05
    )


def test_masks_rules_and_costs_go_by_component():
    def mask(state):
        return tuple(
            np.int8([i or value != state for value in range(n)]).clip(0, 1)
            for i, n in enumerate(SIZES)
        )

    rules = Forbid(lambda s: [[i == 2 and a == s for a in range(n)] for i, n in enumerate(SIZES)])
    rules += Bounds(upper=np.where(np.arange(sum(SIZES)) == 3, 0.6, 1.0))
    agent = GPMD(env := matching(mask), rules, evaluator=QUICK, seed=0).learn(1500)
    shown, sent = map(np.array, zip(*env.sent, strict=True))
    assert (sent[:, [0, 2]] != shown[:, None]).all() and np.mean(sent[shown == 0, 1] == 0) < 0.65
    with pytest.warns(UserWarning, match="would break a cap"):
        action = agent.predict(0, deterministic=True, action_masks=np.concatenate(mask(0)))[0]
    assert action[0] and action[2] and not action[3:].any()
    ones = Budget(np.concatenate([np.arange(n) for n in SIZES]), 100)
    env.sent.clear()
    found = evaluate(lambda s: np.ones(15, int), env, episodes=10, budgets=[ones])
    shown, sent = map(np.array, zip(*env.sent, strict=True))
    # In state 1 the first component's 1 is masked, so it becomes 0.
    assert set(shown) == {0, 1} and (sent[:, 0] == 1 - shown).all()
    assert found.costs == pytest.approx([15 - shown.mean()])


class Own(Regularizer):
    value = subgradient = None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"regularizer": Forbid({(0, (1,) * 12): True})}, "Forbid's mask must go by component"),
        ({"regularizer": Bounds(upper=np.ones(3**12))}, "Bounds's upper must go by component"),
        ({"regularizer": Own(), "tau": 1}, "Own is a rule on whole actions"),
        ({"evaluator": Rollout(network=False)}, "only the 'network' and 'rollout' evaluators"),
        ({"evaluator": "replay"}, "only the 'network' and 'rollout' evaluators"),
    ],
)
def test_what_needs_whole_actions_is_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        GPMD(Machines(), **arguments)


def test_joint_masks_are_refused_and_listed_spaces_stay_joint():
    agent = GPMD(Machines(), Entropy() + Forbid([False, False, True]), tau=1).learn(50)
    all_but_one = np.arange(3**12) > 0  # No flags for the components can forbid just one action.
    with pytest.raises(ValueError, match="in place of a joint mask"):
        agent.predict(np.zeros(12, int), action_masks=all_but_one)
    first_is_one = np.arange(3**12) // 3**11 == 1
    assert agent.predict(np.zeros(12, int), action_masks=first_is_one)[0][0] == 1
    np.testing.assert_allclose(agent.action_probabilities(np.zeros(12, int)), [0.5, 0.5, 0] * 12)
    assert len(GPMD(Machines(4)).actions) == 81


def test_a_simulator_with_a_wide_box_of_actions_and_a_budget():
    def step(states, actions, rng):
        return states, -((actions - states) ** 2).sum(axis=1), np.ones(len(states), bool)

    env = Simulator(
        lambda n, rng: rng.integers(2, size=(n, 1)), step, Box(0, 1, (1,), int), Box(-1, 1, (6,))
    )
    agent = GPMD(env, evaluator=QUICK, seed=0).learn(2500)
    assert agent.predict([[0], [1]])[0].tolist() == [[0] * 6, [1] * 6]
    assert evaluate(agent, env).value == 0 and GPMD(env).evaluator.name == "rollout"
    budgets = [Budget(np.ones(5), 7)]  # Each of the six components pays it.
    assert GPMD(env, evaluator=QUICK, budgets=budgets).learn(300).costs == pytest.approx([6])


def stand(pay=lambda s, a: 10 * min(a[0], 80 + 60 * s) - 5 * a[0]):
    return OneStep(Discrete(2), Box(0, 2000, (1,)), lambda rng: rng.integers(2), pay)


@pytest.mark.parametrize("evaluator", ["replay", QUICK])
def test_a_grid_is_announced_once_and_never_judged(evaluator):
    with pytest.warns(UserWarning, match="grid of 7 actions; action_levels sets it") as notices:
        agent = GPMD(stand(), evaluator=evaluator, seed=0).learn(1500)
    assert sum("grid" in str(each.message) for each in notices) == 1
    assert "covers only the grid of 7 actions" in agent.certificate.basis


@pytest.mark.parametrize("evaluator", ["replay", "rollout"])
def test_levels_of_the_users_reach_the_best_order_and_are_saved(evaluator, tmp_path):
    agent = GPMD(stand(), evaluator=evaluator, action_levels=np.arange(0, 201, 20), seed=0).learn(
        600
    )
    agent.save(tmp_path / "agent")
    for each in (agent, load(tmp_path / "agent", stand()).learn(200)):
        assert each.predict([0, 1], deterministic=True)[0].tolist() == [[80], [140]]


@pytest.mark.parametrize(
    ("levels", "count"), [(4, 16 * 2), ([3, 5], 15 * 2), ([0, 1], 4 * 2), ([[0, 0.5, 1], 2], 6 * 2)]
)
def test_levels_are_for_all_dimensions_or_for_each(levels, count):
    env = OneStep(
        Discrete(2), spaces.Dict(a=Box(0, 1, (2,)), b=Discrete(2)), lambda rng: 0, lambda s, a: 0
    )
    assert len(GPMD(env, action_levels=levels).learn(50).actions) == count


@pytest.mark.parametrize(
    ("env", "levels", "message"),
    [
        (stand(), 1, "above 1"),
        (stand(), [0, 3000], "from 0 to 2000"),
        (stand(), [[0], [1]], "2 entries, for 1"),
        ("FrozenLake-v1", 5, "for a float Box"),
    ],
)
def test_levels_that_do_not_fit_are_refused(env, levels, message):
    with pytest.raises(ValueError, match=message):
        GPMD(env, action_levels=levels)


@pytest.mark.slow
@pytest.mark.parametrize(
    "source", ["Pendulum-v1 --action-levels [-2,0,2]", "scripts.problems.large_tasks:Machines"]
)
def test_the_command_takes_levels_and_components(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in (f"train {source} --timesteps 200 --out run", "evaluate run --episodes 2"):
        result = CliRunner().invoke(app, command, catch_exceptions=False)
        assert result.exit_code == 0, result.output
    assert json.loads(Path("run/summary.json").read_text())["evaluator"] == "network"
    assert len(load("run/agent.zip").actions) in (3, 36)


class Turning(gym.Env):
    """Action 1 pays until step 7,000. Then the rewards mislead, as a network's own errors may."""

    observation_space, action_space, steps = Box(0, 1, (1,)), Discrete(2), 0

    def reset(self, *, seed=None, options=None):
        return np.zeros(1, "f4"), {}

    def step(self, action):
        self.steps += 1
        return np.zeros(1, "f4"), action * (1 if self.steps < 7000 else -50), True, False, {}


def test_a_run_that_falls_back_hands_out_the_policy_from_before(tmp_path):
    agent = GPMD(Turning(), evaluator=QUICK, seed=0).learn(10_000)
    agent.save(tmp_path / "agent")
    newest = agent._learner.iterate.dual.q(np.zeros((1, 1)))[0]
    assert newest[0] > newest[1]
    assert agent.predict([0.0])[0] == load(tmp_path / "agent").predict([0.0])[0] == 1
    agent.set_env(Turning())
    assert agent.learn(10).predict([0.0])[0] == 0
