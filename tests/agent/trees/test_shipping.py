"""Trees beside a baseline, under masks, and with the figures of their leaves."""

import inspect
import json
import runpy
import sqlite3
import warnings
from functools import cache
from itertools import product
from pathlib import Path

import duckdb
import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from typer.testing import CliRunner

from gpmd_agent import GPMD, BaselineWarning, distill, evaluate, fit, load, solve
from gpmd_agent.cli.app import app
from gpmd_agent.evaluators import Network
from gpmd_envs import Simulator

PUMP = Path(__file__).parents[3] / "examples" / "pump.csv"
NAMES = ["day", "need"]
STATES = np.array(list(product(range(7), range(10))))
SPACE, FLOATS = MultiDiscrete([7, 10]), Box(0, np.array([6, 9], np.float32))


def shop(most, space=SPACE, ordinary=False):
    """An order should match a third of the need. ``most(states)`` is the largest allowed order."""

    def start(n, rng):
        return rng.integers([7, 9], size=(n, 2))  # A need of 9 never occurs.

    def step(states, orders, rng):
        assert (orders <= most(states)).all(), "a masked order"
        return states, -np.abs(orders - states[:, 1] // 3), True

    def masks(states):
        return np.arange(4) <= most(states)[:, None]

    env = Simulator(start, step, space, Discrete(4), masks=masks)
    return gym.wrappers.TransformReward(env, float) if ordinary else env


def weekdays(states):
    return 3 * (states[:, 0] < 5)


def not_when_busy(states):
    return weekdays(states) * (states[:, 1] < 9)


def by_both(states):
    return (states.sum(axis=1) % 4).astype(int)


@cache
def teacher(space=None):
    network = Network(hidden=[32], warm_up=100, batch_size=64, learning_rate=0.01)
    env = shop(lambda states: 3 + 0 * states[:, 0], FLOATS if space else SPACE, True)
    return GPMD(env, gamma=0.5, evaluator=network, seed=0).learn(1500)


def tree_in(env, space=None, leaves=6):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        how = {"total_timesteps": 30_000 if isinstance(env, Simulator) else 3000, "episodes": 20}
        return distill(teacher(space), env, leaves=leaves, names=NAMES, gamma=1, **how)


def exported(tree, folder, **how):
    tree.export(folder / "tree.py", **how)
    tree.export(folder / "tree.sql", **how)
    return runpy.run_path(folder / "tree.py")["predict"], (folder / "tree.sql").read_text("utf-8")


def in_databases(expression, frame):
    with sqlite3.connect(":memory:") as database:
        frame.to_sql("t", database, index=False)
        actions = [action for (action,) in database.execute(f"SELECT {expression} FROM t")]
    assert actions == [
        action for (action,) in duckdb.sql(f"SELECT {expression} FROM frame").fetchall()
    ]
    return actions


def masks_of(most):
    return np.arange(4) <= most(STATES)[:, None]


@pytest.mark.parametrize(("space", "ordinary"), [(None, True), ("floats", False)])
@pytest.mark.slow
def test_a_mask_of_one_entry_becomes_a_test_of_the_tree(space, ordinary, tmp_path):
    env = shop(weekdays, FLOATS if space else SPACE, ordinary)
    tree_in(env, space).save(tmp_path / "tree.zip")
    tree = load(tmp_path / "tree.zip")
    own = tree.predict(STATES, action_masks=masks_of(weekdays))[0].tolist()
    predict, expression = exported(tree, tmp_path)
    frame = pd.DataFrame(STATES, columns=NAMES)
    assert own == list(map(predict, STATES)) == in_databases(expression, frame)
    assert not any(own[50:]) and len(set(own)) > 2 and tree.n_leaves <= 6
    *rules, note = str(tree).splitlines()
    assert note.endswith("depend only on day.")
    assert all(line.endswith(":") or line.strip().isdigit() for line in rules)
    assert exported(tree, tmp_path, mask=True)[0]([0, 8], [0, 1, 0, 0]) == 1


@pytest.mark.slow
def test_a_simulators_mask_is_tried_in_states_that_no_run_reaches(tmp_path):
    predict, _ = exported(tree_in(shop(not_when_busy), leaves=8), tmp_path)
    assert (np.array(list(map(predict, STATES))) <= not_when_busy(STATES)).all()
    assert predict([0, 8]) == 2


@pytest.mark.slow
def test_any_other_mask_is_an_input_of_the_export(tmp_path):
    tree = tree_in(shop(by_both))
    predict, expression = exported(tree, tmp_path)
    assert list(inspect.signature(predict).parameters) == ["observation", "action_mask"]
    flags = np.array(list(product([False, True], repeat=4))[1:])
    states, masks = np.repeat(STATES[::3], 15, axis=0), np.tile(flags, (24, 1))
    own = tree.predict(states, action_masks=masks)[0].tolist()
    assert masks[np.arange(len(own)), own].all()
    frame = pd.DataFrame(states, columns=NAMES)
    frame[[f"allowed_{action}" for action in range(4)]] = masks
    assert own == list(map(predict, states, masks)) == in_databases(expression, frame)

    for mask in [0, 0, 0, 0], [1, 1]:
        with pytest.raises(ValueError, match="action_mask"):
            predict(states[0], mask)
    broken = (
        frame.drop(columns="allowed_2"),
        frame.assign(allowed_0=None),
        frame.assign(allowed_3=0),
    )
    for table in broken:
        with pytest.raises(sqlite3.OperationalError, match="overflow"):
            in_databases(expression, table)


@pytest.mark.slow
def test_a_mask_is_not_guessed_for_values_that_an_environment_never_showed(tmp_path):
    """No run shows a need of 9, so nothing is known of the mask there."""

    def most(states):
        return np.where(states[:, 1] == 9, 0, np.where(states[:, 1] < 4, 1, 3))

    predict, _ = exported(tree_in(shop(most, ordinary=True)), tmp_path)
    assert predict([0, 9], [1, 0, 0, 0]) == 0


def run_always(state):
    return "run"


def test_a_tree_reports_its_gain_over_a_baseline_and_says_if_it_is_worse(tmp_path):
    plan = solve(PUMP, gamma=0.95)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tree = distill(plan, PUMP, baseline=run_always, leaves=3)
    tree.save(tmp_path / "tree.zip")
    tree = load(tmp_path / "tree.zip")
    value, today = (evaluate(each, PUMP, gamma=0.95).value for each in (tree, run_always))
    assert tree.evaluation.gain == pytest.approx(value - today)
    assert tree.teacher_evaluation.gain == pytest.approx(value - plan.value, abs=1e-4)
    assert "better than the baseline" in str(tree.evaluation)
    assert "the teacher" in str(tree.teacher_evaluation)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stump = distill(plan, PUMP, baseline=plan, leaves=1)
    (said,) = (str(x.message) for x in caught if x.category is BaselineWarning)
    assert said.startswith("the tree is worse than the baseline") and stump.evaluation.gain < 0


@pytest.mark.slow
def test_a_baseline_gets_plain_observations_beside_a_tree_with_a_memory():
    def step(states, actions, rng):
        return rng.integers(2, size=len(states)), 1.0 * (actions == states)

    def start(n, rng):
        return np.zeros(n, int)

    env = Simulator(start, step, Discrete(2), Discrete(2), max_episode_steps=5)
    agent = GPMD(env, gamma=0.5, memory=1, evaluator=Network(hidden=[8]), seed=0).learn(200)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tree = distill(agent, env, baseline=int, leaves=2, total_timesteps=500, episodes=10)
    assert tree.evaluation.baseline_returns.tolist() == [5] * 10


@pytest.mark.slow
def test_the_command_takes_a_baseline(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in f"solve {PUMP} --gamma 0.95 --out plan", "distill plan --baseline plan --leaves 1":
        result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    summary = json.loads(Path("plan/tree/summary.json").read_text())
    assert "worse than the baseline" in result.stdout
    assert summary["baseline_gain"] == pytest.approx(summary["gain"])


def trial(effect, seed, n):
    """A fair coin treats. Treatment adds ``effect`` above an age of 60, and takes it off below."""
    rng = np.random.default_rng(seed)
    log = pd.DataFrame(rng.integers(20, 80, (n, 4)), columns=["age", "a", "b", "c"])
    log["action"] = rng.integers(2, size=n)
    log["reward"] = effect * np.sign(log.age - 59.5) * log.action + rng.normal(size=n)
    return log


HOW = {"bandit": True, "columns": {"state": ["age", "a", "b", "c"]}, "network": True}


@pytest.mark.slow
def test_leaves_show_their_shares_and_their_gains(tmp_path):
    log = trial(2.0, 0, 800)
    fitted = fit(log, **HOW)
    distill(fitted, log, leaves=2).save(tmp_path / "tree.zip")
    tree = load(tmp_path / "tree.zip")
    young, old = tree.leaf_gains
    assert (young.share, old.share) == pytest.approx(
        [np.mean(log.age < 60), np.mean(log.age >= 60)]
    )
    for leaf in young, old:  # Half of the rows had the wrong action, which cost 2.
        assert 0 < leaf.interval[0] < 1 < leaf.interval[1] < 2
    assert f"    1  # {100 * old.share:.3g}% of rows, gain {old.gain:+.3g} (" in str(tree)

    young, old = distill(fitted, log, leaves=2, baseline=lambda row: 0).leaf_gains
    assert young.gain == pytest.approx(0) and old.interval[0] < 2 < old.interval[1] < 3


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_no_leaf_claims_a_gain_where_there_is_none():
    """The search picks the luckiest rows, so ordinary intervals would claim gains in most trees."""
    fitted = fit(trial(0.0, 0, 500), **HOW)
    trees = [distill(fitted, trial(0.0, seed, 500), leaves=4) for seed in range(1, 4)]
    assert all(leaf.interval[0] < 0 for tree in trees for leaf in tree.leaf_gains)
    assert all(tree.n_leaves > 1 for tree in trees)
