"""An observation, a cell and a mask are read in one way, by whatever is given them."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box, Discrete
from typer.testing import CliRunner

from gpmd_agent import GPMD, Budget, distill, evaluate, fit, load, solve
from gpmd_agent.cli.app import app
from gpmd_agent.evaluators import Network, Rollout
from gpmd_agent.regularizers import Forbid
from gpmd_envs import Simulator, TabularMDP
from write_format_3 import SMALL, images, slots

STATES = np.array([[1.5, 0, 0], [1.5, 1.25, 0]] * 100, np.float32)


@pytest.fixture(scope="module")
def masked():
    """An empty slot would cost nothing, so only the masks keep the agent from those."""
    return GPMD(slots(), evaluator=Rollout(network=SMALL), gamma=0.5, seed=0).learn(3000)


def picks_empty_slots(policy, **how):
    return (STATES[np.arange(len(STATES)), policy.predict(STATES, **how)[0]] == 0).any()


@pytest.mark.filterwarnings("ignore:with . leaves")
def test_predict_asks_the_simulator_for_its_masks(masked):
    tree = distill(masked, slots(), leaves=2, gamma=0.5, total_timesteps=5000, episodes=20)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for policy in (masked, tree, copy.deepcopy(masked)):
            assert not picks_empty_slots(policy)
            assert policy.action_probabilities(STATES[0]).tolist() == [1, 0, 0]


@pytest.mark.filterwarnings("ignore:with . leaves")
def test_without_its_simulator_a_policy_asks_for_the_masks(masked, tmp_path):
    tree = distill(masked, slots(), leaves=2, gamma=0.5, total_timesteps=5000, episodes=20)
    for policy in (tree, masked):
        policy.save(tmp_path / "policy.zip")
        with pytest.raises(ValueError, match="needs action_masks="):
            load(tmp_path / "policy.zip").predict(STATES)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not picks_empty_slots(load(tmp_path / "policy.zip"), action_masks=STATES > 0)
        assert not picks_empty_slots(load(tmp_path / "policy.zip", slots()))


def test_a_simulators_masks_have_a_flag_for_each_of_the_action_levels():
    def task(flags):
        return Simulator(
            lambda n, rng: rng.integers(2, size=n),
            lambda states, actions, rng: (states, actions[:, 0]),
            Discrete(2),
            Box(0, 3, (1,)),
            masks=lambda states: np.tile(np.arange(flags) != 3, (len(states), 1)),
        )

    agent = GPMD(task(4), action_levels=4, gamma=0.5, seed=0).learn(500)
    assert agent.policy.tolist() == [[0, 0, 1, 0]] * 2
    assert evaluate(agent, task(4), max_steps=3).value == 6
    assert evaluate(lambda state: [1.0], task(4), max_steps=3).value == 3
    with pytest.raises(ValueError, match=r"masks function must be numbers of shape \(\d+, 4\)"):
        GPMD(task(7), action_levels=4, gamma=0.5, seed=0).learn(500)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("network", [False, SMALL], ids=["table", "network"])
@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize("state", [["opted_out"], ["opted_out", "region"]])
def test_a_rule_sees_a_cell_trimmed_wherever_it_comes_from(network, from_file, state, tmp_path):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"opted_out": rng.choice(["no", "yes", "yes "], 300), "region": "north"})
    log["action"] = ["none", "call", *rng.choice(["none", "call"], 298)]
    log["reward"] = 1.0 * (log.action == "call")
    log.to_csv(tmp_path / "log.csv", index=False)
    source = tmp_path / "log.csv" if from_file else log
    seen = set()

    def rule(row):
        cell = row if len(state) == 1 else row["opted_out"]
        seen.update([cell] if len(state) == 1 else [cell, row[0]])
        return [False, cell == "yes"]

    teacher = fit(source, Forbid(rule), bandit=True, columns={"state": state}, network=network)
    for policy in (teacher, distill(teacher, source, leaves=2)):
        called = policy.predict(log, deterministic=True)[0] == "call"
        assert (called == (log.opted_out == "no")).all()
    assert seen == {"no", "yes"}


@pytest.mark.parametrize("states", [["None", "NA", "?", ""], [*range(9), "broken", "scrapped"]])
def test_a_tree_tells_a_models_labels_apart_whatever_they_look_like(states):
    size = len(states)
    best = np.arange(size) % 2
    model = TabularMDP(np.full((size, 2, size), 1 / size), np.eye(2)[best], states=states)
    tree = distill(solve(model, gamma=0.9), model, leaves=size)
    assert [tree.predict(state)[0] for state in states] == best.tolist()


def test_a_table_does_what_the_log_does_overall_at_a_word_that_it_never_shows():
    log = {"state": ["dry", "wet"] * 20, "action": ["a", "a", "a", "b"] * 10, "reward": [0, 1] * 20}
    with pytest.warns(UserWarning, match="never shows the state 'flooded'"):
        probabilities = fit(log, bandit=True).action_probabilities("flooded")
    assert probabilities == pytest.approx([0.75, 0.25], abs=1e-3)


class Counter(gym.Env):
    """Gives the same array at every step."""

    observation_space = Box(0, 9, (1,))
    action_space = Discrete(2)
    steps = 0

    def reset(self, *, seed=None, options=None):
        self.count = np.zeros(1, np.float32)
        return self.count, {}

    def step(self, action):
        self.steps += 1
        self.count += 1
        return self.count, 0.0, bool(self.count[0] == 3), False, {}


def test_a_cost_is_priced_at_the_observation_that_was_acted_on():
    budget = Budget(lambda count: [float(count[0] == 0)] * 2, 0.5)
    assert evaluate(lambda count: 0, Counter(), budgets=[budget], episodes=5).costs == [1]


def test_max_steps_limits_the_runs_for_a_budget_too():
    env = Counter()
    budgets = [Budget(1.0, 1, per="step")]
    evaluate(lambda count: 0, env, gamma=0.9, episodes=5, max_steps=100, budgets=budgets)
    # Each run for the mean has a random burn-in of 20 to 40 steps, and then 60 that count.
    assert 5 * 80 <= env.steps - 5 * 3 <= 5 * 100


@pytest.mark.parametrize("seed", range(3))
def test_the_command_scores_a_learner_in_states_whose_masks_it_has_not_seen(seed, tmp_path):
    command = "train examples/pump.csv --rules examples/pump_rules.csv --evaluator replay"
    result = CliRunner().invoke(
        app, f"{command} --timesteps 200 --seed {seed} --out {tmp_path}/run"
    )
    assert result.exit_code == 0


def test_predict_keeps_no_images():
    agent = GPMD(images(), evaluator=SMALL, seed=0)
    pictures = np.random.default_rng(0).integers(256, size=(500, 6, 6, 1), dtype=np.uint8)
    agent.predict(pictures)
    assert pictures[0].tobytes() not in pickle.dumps(agent._action_sampler._rows)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"env": 3}, "env must be a Gymnasium environment"),
        ({"regularizer": "entropy"}, "regularizer must be an instance"),
        ({"evaluator": Network}, "evaluator must be an instance"),
        ({"budgets": 0.5}, "budgets must be a list of Budget"),
    ],
)
def test_load_blames_a_wrong_argument_and_not_the_file(masked, arguments, message, tmp_path):
    masked.save(tmp_path / "agent.zip")
    for opened in (load, GPMD.load):
        with pytest.raises(TypeError, match=message):
            opened(tmp_path / "agent.zip", **arguments)
