"""Trees: what they earn, that they keep the rules, and that their exports decide as they do."""

import json
import pickle
import runpy
import sqlite3
from itertools import product

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from typer.testing import CliRunner

from gpmd_agent import GPMD, Budget, distill, evaluate, fit, load, solve
from gpmd_agent.cli.app import app
from gpmd_agent.evaluators import Network
from gpmd_agent.regularizers import Avoid, Bounds, Forbid
from gpmd_envs import Simulator, TabularEnv, TabularMDP

pytestmark = pytest.mark.filterwarnings("ignore:.* fitted on the same log")
QUICK = Network(hidden=[32], warm_up=100, batch_size=32, learning_rate=0.01)
ORDERS = ["wait", "order 'five'"]


def shop():
    def outcomes(state, action):
        (stock, season), five = state, action != "wait"
        for demand, following in product((0, 1, 3 if season == "high" else 1), ("low", "high")):
            sold = min(stock, demand)
            left = min(stock - sold + 5 * five, 9)
            yield 1 / 6, (left, following), 3.0 * sold - 0.3 * stock - 2 * five

    return TabularMDP.from_function(outcomes, (0, "low"), ORDERS)


def in_python(tree, folder):
    tree.export(folder / "tree.py")
    assert "import" not in (folder / "tree.py").read_text(encoding="utf-8")
    return runpy.run_path(folder / "tree.py")["predict"]


def in_sql(tree, folder, frame):
    tree.export(folder / "tree.sql")
    with sqlite3.connect(":memory:") as database:
        frame.to_sql("t", database, index=False)
        query = f"SELECT {(folder / 'tree.sql').read_text(encoding='utf-8')} FROM t"
        return [action for (action,) in database.execute(query)]


def test_a_models_tree_is_the_best_of_its_size_and_reads_in_its_labels(tmp_path):
    mdp = shop()
    teacher, stock = solve(mdp, gamma=0.9), np.array([s for s, _ in mdp.states])
    stump = distill(teacher, mdp, leaves=2, names=["stock", "season"])
    values = [mdp.initial @ mdp.values(np.eye(2)[1 * (stock <= k)], 0.9) for k in range(10)]
    assert stump.evaluation.value == pytest.approx(max(values))
    assert stump.evaluation.gain == pytest.approx(max(values) - teacher.value)
    assert str(stump) == f"if stock <= {np.argmax(values)}:\n    order 'five'\nelse:\n    wait"
    tree = distill(teacher, mdp, leaves=16)
    assert tree.evaluation.gain == pytest.approx(0, abs=1e-9) and tree.n_leaves <= 4
    tree.save(tmp_path / "tree")
    frame = pd.DataFrame(mdp.states, columns=["state[0]", "state[1]"])
    for each in (load(tmp_path / "tree"), pickle.loads(pickle.dumps(tree))):
        own = [each.predict(state)[0] for state in mdp.states]
        assert own == list(map(in_python(each, tmp_path), mdp.states))
        assert own == in_sql(each, tmp_path, frame) == [tree.predict(s)[0] for s in mdp.states]
    for name in ("tree.png", "tree.svg"):
        tree.export(tmp_path / name)
        assert (tmp_path / name).stat().st_size > 3000


@pytest.mark.parametrize("evaluator", ["exact", "replay"])
def test_a_learner_in_a_labelled_environment_splits_on_the_labels(evaluator, tmp_path):
    env = gym.wrappers.TimeLimit(TabularEnv(mdp := shop()), 30)
    agent = GPMD(env, gamma=0.9, evaluator=evaluator, seed=0).learn(5000)
    tree = distill(agent, env, leaves=2, total_timesteps=5000, episodes=50)
    own = [tree.predict(s)[0] for s in range(mdp.n_states)]
    assert "state[0] <= " in str(tree) and set(own) == {0, 1}
    assert own == list(map(in_python(tree, tmp_path), range(mdp.n_states)))


def test_one_test_lists_as_many_of_a_models_labels_as_it_takes():
    pays = {f"store {i}": x for i, x in enumerate(np.random.default_rng(0).normal(size=60))}
    mdp = TabularMDP.from_function(
        lambda store, action: [(1, store, action * pays[store])],
        dict.fromkeys(pays, 1 / 60),
        [0, 1],
    )
    tree = distill(solve(mdp), mdp, leaves=2)
    assert [tree.predict(store)[0] for store in pays] == [x > 0 for x in pays.values()]


def test_caps_hold_in_every_leaf_and_code_refuses_to_randomize(tmp_path):
    tree = distill(solve(mdp := shop(), Bounds(upper=0.8)), mdp, leaves=3)
    assert np.max([tree.action_probabilities(s) for s in mdp.states]) == 0.8 and "(80%)" in str(
        tree
    )
    for name in ("tree.py", "tree.sql"):
        with pytest.raises(ValueError, match="must randomize"):
            tree.export(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_rules_by_state_hold_exactly_and_are_never_dropped(model, tmp_path):
    lake = model("FrozenLake8x8-v1")
    teacher = solve(lake, Avoid(lake.terminal & (np.arange(64) < 63)))
    allowed = teacher._metadata.upper > 0
    tree = distill(teacher, lake, leaves=2)
    assert not tree.action_probabilities(np.arange(64))[~allowed].any() and "come first" in str(
        tree
    )
    states = np.flatnonzero(~lake.terminal)
    own = tree.predict(states)[0].tolist()
    assert len(set(own)) > tree.n_leaves
    frame = pd.DataFrame({"state": states})
    assert own == list(map(in_python(tree, tmp_path), states)) == in_sql(tree, tmp_path, frame)


def test_a_models_masks_stop_no_export_that_they_never_overrule(tmp_path):
    env = gym.make("gpmd/Inventory-v0")
    tree = distill(solve(env, gamma=0.9), env, leaves=2, total_timesteps=5000, episodes=5)
    orders = list(map(in_python(tree, tmp_path), range(21)))
    assert env.unwrapped.mdp.available[np.arange(21), orders].all() and orders[0] > orders[20]


def test_a_budget_is_checked_again():
    mdp = shop()
    teacher = solve(mdp, gamma=0.9, budgets=[Budget([0, 1], 1.5)])
    tree = distill(teacher, mdp, leaves=4)
    policy = np.array([tree.action_probabilities(s) for s in mdp.states])
    spent = mdp.initial @ TabularMDP(mdp.transitions, np.eye(2)[[1] * 20]).values(policy, 0.9)
    assert tree.evaluation.costs == pytest.approx([spent]) and spent <= 1.5
    assert tree.evaluation.value > 0.97 * teacher.value
    with pytest.warns(UserWarning, match="limit of 1.5 of budget 1 is broken"):
        distill(teacher, mdp, leaves=2, budgets=[Budget(1, 1.5)])


def test_a_discounted_budget_stays_discounted_in_an_environment(recwarn):
    env = gym.wrappers.TimeLimit(TabularEnv(mdp := shop()), 60)
    agent = GPMD(env, gamma=0.8, evaluator="exact", budgets=[Budget([0, 1], 3)]).learn()
    tree = distill(agent, env, leaves=2, total_timesteps=3000, episodes=100)
    orders = TabularMDP(mdp.transitions, np.eye(2)[[1] * 20])
    spent = mdp.initial @ orders.values(tree.action_probabilities(np.arange(20)), 0.8)
    ((low, high),) = tree.evaluation.cost_intervals
    assert abs(tree.evaluation.costs[0] - spent) < high - low and high < 3
    assert not [each for each in recwarn if "budget" in str(each.message)]
    assert orders.episode_return(tree.action_probabilities(np.arange(20)), 60) > 3 * high
    with pytest.raises(ValueError, match="discounted by 0.8, and its limit would mean something"):
        distill(agent, env, leaves=1, gamma=0.5, total_timesteps=500, episodes=5)


def test_a_budget_keeps_its_sum_where_the_tree_goes_by_another():
    teacher = solve(mdp := shop(), average=True, budgets=[Budget([0, 1], 0.2)])
    tree = distill(teacher, mdp, leaves=2, gamma=0.9)
    by_step = evaluate(tree, mdp, average=True, budgets=[Budget([0, 1], 0.2)])
    assert tree.evaluation.costs == pytest.approx(by_step.costs) and by_step.costs <= 0.2


def dial(masked=False):
    """The best action is 0 below a level of 2, and else 1 or 2 by the mode."""

    def start(n, rng):
        return {"level": rng.uniform(0, 5, (n, 1)), "mode": rng.integers(3, 5, size=n)}

    def step(states, actions, rng):
        best = np.where(states["level"][:, 0] < 2, 0, states["mode"] - 2)
        return start(len(actions), rng), 1.0 * (actions == best)

    space = spaces.Dict(level=spaces.Box(0, 5, (1,)), mode=spaces.Discrete(2, start=3))
    masks = (lambda states: states["level"] < [9, 9, 4]) if masked else None
    return Simulator(start, step, space, spaces.Discrete(3), masks=masks)


@pytest.fixture(scope="module")
def dial_agent():
    return GPMD(dial(), gamma=0.5, evaluator=QUICK, seed=0).learn(3000)


@pytest.mark.slow
def test_a_networks_tree_is_chosen_by_return_and_can_beat_it(dial_agent, tmp_path):
    tree = distill(dial_agent, dial(), leaves=3, total_timesteps=80_000, episodes=10)
    assert (
        tree.n_leaves == 3
        and tree.evaluation.value > 0.985
        and "reward a step" in tree.evaluation.basis
    )
    assert "level[0] <= " in str(tree) and "mode <= 3" in str(tree)
    rows = [dial().reset(seed=i)[0] for i in range(200)]
    frame = pd.DataFrame(
        {"level[0]": [float(x["level"][0]) for x in rows], "mode": [x["mode"] for x in rows]}
    )
    tree.save(tmp_path / "tree")
    own = [(tree := load(tmp_path / "tree")).predict(x)[0] for x in rows[:1]] + [
        tree.predict(x)[0] for x in rows[1:]
    ]
    assert own == list(map(in_python(tree, tmp_path), rows)) == in_sql(tree, tmp_path, frame)


def test_a_rule_that_is_a_function_and_a_mask_overrule_the_tree(tmp_path):
    rule = Forbid(lambda x: [x["level"][0] < 1, False, False])
    agent = GPMD(dial(True), rule, gamma=0.5, evaluator=QUICK, seed=0).learn(1500)
    with pytest.warns(UserWarning, match="give it more leaves"):
        tree = distill(agent, dial(True), leaves=1, gamma=0.5, total_timesteps=20_000)
    tree.save(tmp_path / "tree")
    tree, low = load(tmp_path / "tree", regularizer=rule), {"level": [0.5], "mode": 3}
    assert tree.action_probabilities(low, [1, 1, 1])[0] == 0
    assert tree.action_probabilities(low, [1, 0, 1]).tolist() == [0, 0, 1]
    with pytest.raises(ValueError, match="SQL cannot hold Forbid"):
        tree.export(tmp_path / "tree.sql")
    with pytest.raises(ValueError, match="holds no code"):
        load(tmp_path / "tree").predict(low)


AGE, TOWN = 'age "in years"; --', "town\n'name'"
TOWNS, OFFERS = ["O'Fallon", 'a\\b"', "Köln", None], ["none's", '"); DROP TABLE t; #\n']


def customers(n, seed):
    rng = np.random.default_rng(seed)
    age = np.where(rng.random(n) < 0.2, np.nan, rng.uniform(18, 80, n).round(1))
    frame = pd.DataFrame({AGE: age, TOWN: rng.choice(np.array(TOWNS, object), n)})
    return frame, ~(age > 40) & frame[TOWN].isin([TOWNS[0], None]).to_numpy()


@pytest.mark.filterwarnings("ignore")
def test_a_logs_tree_keeps_odd_names_and_missing_values_in_python_and_sql(tmp_path):
    frame, keen = customers(4000, 0)
    offered = np.random.default_rng(1).random(4000) < 0.5
    log = frame.assign(action=np.array(OFFERS)[1 * offered], reward=1.0 * (offered == keen))
    teacher = fit(log, columns={"state": [AGE, TOWN]}, bandit=True, network=True)
    distill(teacher, log, leaves=3).save(tmp_path / "tree")
    tree, (new, keen) = load(tmp_path / "tree"), customers(500, 2)
    own = list(tree.predict(new)[0])
    assert np.mean(np.array(own) == np.array(OFFERS)[1 * keen]) > 0.97 and "or is missing" in str(
        tree
    )
    predict = in_python(tree, tmp_path)
    assert own == list(map(predict, new.to_dict("records"))) == in_sql(tree, tmp_path, new)
    assert own == list(map(predict, new.itertuples(index=False, name=None)))
    assert tree.evaluation.interval[0] < 1.01 and tree.evaluation.value > 0.95
    tree.export(tmp_path / "tree.png")


def patients(n, seed):
    """Treatment helps those with three or more of six risks."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({f"risk {i}": rng.random(n) < 0.4 for i in range(4)})
    frame["age"] = np.where(rng.random(n) < 0.1, np.nan, rng.integers(4, 9, n) * 10)
    frame["points"] = rng.choice(["a; b", "10", "9 (old)", "c"], n)
    risks = frame.iloc[:, :4].sum(axis=1) + (frame.age > 60) + frame.points.isin(["a; b", "c"])
    return frame, risks.to_numpy() - 2.5


@pytest.fixture(scope="module")
def trial():
    (frame, benefit), treated = patients(3000, 0), np.random.default_rng(1).random(3000) < 0.5
    return frame.assign(action=1 * treated, reward=treated * benefit, fee=1.0 * treated)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_scorecard_follows_a_sum_that_few_leaves_cannot(trial, tmp_path):
    teacher = fit(trial, columns={"state": list(trial)[:6]}, bandit=True, network=QUICK)
    plain, scored = (distill(teacher, trial, leaves=4, scorecard=x, network=False) for x in (0, 6))
    scored.save(tmp_path / "tree")
    scored, (new, benefit) = load(tmp_path / "tree"), patients(500, 2)
    own = list(scored.predict(new)[0])
    assert own == list(benefit > 0) and np.mean(plain.predict(new)[0] == (benefit > 0)) < 0.85
    assert scored.n_leaves == 2 and str(scored).startswith("points_ = the sum of\n")
    assert " if risk 0 is false\n" in str(scored) and "sum of" not in str(plain)
    assert "in ('a; b'; 'c')" in str(scored) or "in ('9 (old)'; '10')" in str(scored)
    assert own == list(map(in_python(scored, tmp_path), new.to_dict("records")))
    assert own == in_sql(scored, tmp_path, new)
    scored.export(tmp_path / "tree.svg")
    assert "the sum of" in (tmp_path / "tree.svg").read_text()


@pytest.mark.parametrize("source", ["model", "environment"])
def test_a_scorecard_works_outside_logs_too(source, tmp_path):
    bits = np.array(list(product((0, 1), repeat=5)))
    mdp = TabularMDP.from_function(
        lambda state, action: [(1 / 32, tuple(x), action * (sum(state) - 2.5)) for x in bits],
        (0,) * 5,
        [0, 1],
    )
    env = Simulator(
        lambda n, rng: rng.integers(2, size=(n, 5)),
        lambda states, actions, rng: (states, actions * (states.sum(axis=1) - 2.5), True),
        spaces.Box(0, 1, (5,), np.int64),
        spaces.Discrete(2),
    )
    if source == "model":
        tree, rows = distill(solve(mdp), mdp, leaves=2, scorecard=5), list(map(tuple, bits))
    else:
        agent, rows = GPMD(env, seed=0).learn(5000), bits
        how = {"gamma": 1, "total_timesteps": 15_000, "episodes": 10}
        tree = distill(agent, gym.wrappers.TransformReward(env, float), scorecard=5, **how)
    own = [tree.predict(x)[0] for x in rows]
    assert own == list(bits.sum(axis=1) > 2) == list(map(in_python(tree, tmp_path), rows))
    assert tree.n_leaves == 2


@pytest.mark.filterwarnings("ignore")
def test_a_logs_tree_uses_a_budget_on_a_column_and_keeps_it(trial):
    how = {"columns": {"state": list(trial)[:6]}, "bandit": True, "network": QUICK}
    teacher = fit(trial, budgets=[Budget("fee", 0.3)], **how)
    tree, (new, benefit) = distill(teacher, trial, leaves=4, network=QUICK), patients(20_000, 2)
    treated = tree.action_probabilities(new)[:, 1]
    assert 0.2 < treated.mean() <= 0.3 and treated @ benefit / treated.sum() > 0.6


@pytest.mark.filterwarnings("ignore")
def test_a_table_with_bins_gets_a_tree_on_the_raw_values():
    rng = np.random.default_rng(0)
    wear, action = rng.uniform(0, 100, 3000), rng.integers(2, size=3000)
    log = {"wear": wear, "action": action, "reward": 1.0 * (action == (wear > 50))}
    how = {"columns": {"state": "wear"}, "bandit": True}
    tree = distill(fit(log, bins={"wear": [25, 50, 75]}, **how), log, leaves=4)
    assert tree.n_leaves == 2 and list(tree.predict([45.0, 55.0])[0]) == [0, 1]
    assert evaluate(tree, log, **how).value > 0.95


def test_what_has_no_tree_is_refused_by_name(tmp_path):
    mdp = shop()
    for call, message in [
        (lambda: distill(solve(mdp, horizon=3), mdp), "depends on the step"),
        (lambda: distill(solve(mdp), mdp, leaves=0), "leaves"),
        (lambda: distill(solve(mdp), mdp, names=["stock"]), "each of 2 features"),
        (lambda: solve(mdp).export(tmp_path / "x.onnx"), "this policy is a table"),
        (lambda: solve(mdp).export(tmp_path / "x.sql"), "is for a tree"),
        (lambda: distill(solve(mdp), mdp).export(tmp_path / "x.onnx"), ".py, .sql"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize(
    "first",
    [
        "solve examples/pump.csv --gamma 0.95",
        "fit examples/pump_log.csv --gamma 0.95",
        "train FrozenLake-v1 --timesteps 5000 --seed 0",
    ],
)
def test_the_command_writes_the_tree_and_its_curve(first, tmp_path):
    def summary(command):
        result = CliRunner().invoke(app, f"{command} --json", catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout)

    summary(f"{first} --out {tmp_path}")
    found = summary(f"distill {tmp_path} --leaves 4 --timesteps 20000")
    assert len(found["sizes"]) == 2 and found["sizes"][0]["leaves"] <= 2 <= found["leaves"] <= 4
    assert found["tree"] == str(load(tmp_path / "tree" / "tree.zip"))
    assert {"tree.py", "tree.sql", "tree.png", "figure.png"} < {
        x.name for x in (tmp_path / "tree").iterdir()
    }
    log = " --log examples/pump_log.csv" * ("fit" in first)
    assert summary(f"evaluate {tmp_path / 'tree'}{log or ' --episodes 20'}")["mean"] >= 0
