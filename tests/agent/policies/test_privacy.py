"""Markers are planted in a log's cells, and looked for in everything that is saved or exported."""

import json
import pickle
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import onnx
import pandas as pd
import pytest
from typer.testing import CliRunner

from gpmd_agent import Budget, distill, fit, load
from gpmd_agent.cli import log_figure
from gpmd_agent.cli.app import app
from gpmd_agent.logs.decisions.outcomes import Decisions
from gpmd_agent.logs.reading import LogReading
from gpmd_agent.logs.recognizing import LogMark
from gpmd_agent.policies import archive
from gpmd_agent.regularizers import Bounds

pytestmark = pytest.mark.filterwarnings("ignore")
FIXTURES = Path(__file__).parents[2] / "fixtures"
STATE = ["email", "income", "spent", "town", "plan", "age"]
HOW = {"columns": {"state": STATE}, "bandit": True}
ROWS = 600


def customers(seed=0):
    """Only ``spent`` and ``town`` decide which action is best. Most cells occur just once."""
    rng = np.random.default_rng(seed)
    spent = rng.uniform(1000, 9000, ROWS).round(2)
    log = pd.DataFrame(
        {
            "email": [f"secret{i}x{seed}@example.org" for i in range(ROWS)],
            "income": rng.lognormal(10, 2, ROWS).round(3) + 0.0007,
            "spent": [f"${x:,.2f}" for x in spent],
            "town": rng.choice(["Aachen", "Bonn", "Celle", "Dachau", "Essen"], ROWS),
            "plan": rng.choice(["planRed", "planBlue"], ROWS),
            "age": rng.uniform(20, 80, ROWS).round(7),
            "action": rng.integers(2, size=ROWS),
        }
    )
    best = (spent > 4000) & (log.town != "Bonn")
    log["reward"] = (log.action == best) + rng.normal(0, 0.1, ROWS).round(7)
    log.loc[:2, "spent"] = ["secret note", "secret 12-34", "secret?"]
    log.loc[3:5, "town"] = ["secretville", "Secretville", "secret town"]
    numbers = np.concatenate([spent[spent % 1 > 0], log.income, log.age, log.reward])
    return log, numbers


LOG, NUMBERS = customers()


def leaks(content):
    """The planted texts and numbers in some bytes, written out or as doubles."""
    found = [word for word in (b"secret", b"Secret") if word in content]
    for x in NUMBERS.tolist():
        texts = [f"{x:,.2f}"] if 1000 < x < 9000 else []
        forms = [x.encode() for x in (repr(x), *texts)] + [np.float64(x).tobytes()]
        found += [form for form in forms if len(form) > 6 and form in content]
    return found


def contents(path):
    if path.suffix != ".zip":
        return path.read_bytes()
    with zipfile.ZipFile(path) as file:
        return b"".join(map(file.read, file.namelist()))


def saved(policy, path):
    policy.save(path)
    return contents(path) + pickle.dumps(policy)


@pytest.fixture(scope="module")
def fitted():
    return fit(LOG, Bounds(upper=[1, 1]), budgets=[Budget([[0, 1]], 2)], **HOW)


@pytest.fixture(scope="module")
def tree(fitted):
    return distill(fitted, LOG, leaves=3)


def test_the_search_finds_markers_where_they_are():
    assert len(leaks(LOG.to_csv().encode())) > 3 * ROWS
    assert len(leaks(LOG.income.to_numpy().tobytes())) == ROWS


@pytest.mark.parametrize("kind", ["boosted", "network", "episodes"])
def test_a_fit_is_saved_pickled_and_exported_without_its_rows(kind, fitted, tmp_path):
    if kind == "boosted":
        policy = fitted
        assert "boosted" in policy.q_function
    elif kind == "network":
        policy = fit(LOG, network=True, **HOW)
    else:
        log = LOG.assign(episode=np.arange(ROWS) // 2, terminated=np.arange(ROWS) % 2)
        policy = fit(log, columns={"state": STATE}, gamma=0.5)
    assert not leaks(saved(policy, tmp_path / "fit.zip"))
    assert len(policy.states) == len(policy.policy) == ROWS
    wanted = policy.action_probabilities(LOG)
    for other in load(tmp_path / "fit.zip"), pickle.loads(pickle.dumps(policy)):
        assert len(other.states) == len(other.policy) == len(other.visits) == 0
        np.testing.assert_array_equal(other.action_probabilities(LOG), wanted)
    for each in policy, load(tmp_path / "fit.zip"):
        each.export(tmp_path / "fit.onnx")
        assert not leaks(contents(tmp_path / "fit.onnx"))
        assert onnx.load(tmp_path / "fit.onnx").graph.input


def test_a_boosted_fit_keeps_nothing_of_a_column_that_it_does_not_use(tmp_path, monkeypatch):
    """A network uses every column, so here none competes with the trees."""
    monkeypatch.setattr("gpmd_agent.logs.decisions.fitting.neural", lambda *_: None)
    advantages = Decisions.advantages
    monkeypatch.setattr(
        Decisions, "advantages", lambda self, head, learners, _=(): advantages(self, head, learners)
    )
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"x": rng.uniform(size=ROWS), "action": rng.integers(2, size=ROWS)})
    log["reward"] = log.action * np.sign(log.x - 0.5)
    # Both columns vary in too few rows for a leaf of their own.
    log["ward"] = ["hospice"] * 6 + [None] * (ROWS - 6)
    log["debt"] = [0] * (ROWS - 1) + [600]
    policy = fit(log, columns={"state": ["ward", "debt", "x"]}, bandit=True)
    assert policy.q_function == "boosted trees"
    assert b"hospice" not in saved(policy, tmp_path / "fit.zip")
    loaded = load(tmp_path / "fit.zip")
    assert [x[0]["scale"] is None for _, x in loaded._networks.columns] == [True, True, False]
    np.testing.assert_allclose(loaded.action_probabilities(list(policy.states)), policy.policy)


def test_a_tree_holds_only_the_columns_and_the_categories_that_it_tests(tree, tmp_path):
    assert "spent" in str(tree) and "Bonn" in str(tree)
    content = saved(tree, tmp_path / "tree.zip") + str(tree).encode()
    loaded = load(tmp_path / "tree.zip")
    for each in tree, loaded:
        for name in "tree.py", "tree.sql", "tree.svg":
            each.export(tmp_path / name)
            content += contents(tmp_path / name)
    assert not leaks(content)
    for word in "planRed", "planBlue", "Aachen", "Bonn", "Celle", "Dachau", "Essen":
        assert (word.encode() in content) == (word in str(tree))
    rows = pd.concat([LOG, customers(1)[0]])
    assert str(loaded) == str(tree)
    np.testing.assert_array_equal(loaded.predict(rows)[0], tree.predict(rows)[0])


def test_a_saved_tree_still_tells_a_named_category_from_one_that_looks_like_it(tmp_path):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"code": rng.choice(["7", "07", "x", "y", "z"], 400)})
    log["action"] = rng.integers(2, size=400)
    log["reward"] = 1.0 * (log.action == (log.code == "7"))
    teacher = fit(log, columns={"state": "code"}, bandit=True)
    distill(teacher, log, leaves=2).save(tmp_path / "tree")
    assert list(load(tmp_path / "tree").predict(["7", "07", "x"])[0]) == [1, 0, 0]


def test_a_tables_tree_keeps_only_the_states_that_its_rules_name(tmp_path):
    rng = np.random.default_rng(0)
    names = [f"secret{i}" for i in range(5)] + ["named"]
    log = pd.DataFrame({"state": rng.choice(names, 300), "action": rng.integers(2, size=300)})
    log["reward"] = 1.0 * log.action
    tree = distill(fit(log, Bounds(upper={("named", 1): 0}), bandit=True), log, leaves=1)
    assert not leaks(saved(tree, tmp_path / "tree.zip"))
    assert list(load(tmp_path / "tree.zip").predict(names)[0]) == [1] * 5 + [0]


def test_a_runs_folder_holds_no_row(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LOG.to_csv("log.csv", index=False)
    Path("rules.csv").write_text("state,action,max\n*,1,0.9\n")
    figures = []
    save = log_figure.save
    monkeypatch.setattr(log_figure, "save", lambda x, path: (figures.append(x), save(x, path)))
    command = "fit log.csv --column state=email,spent,town --bandit --rules rules.csv --out run"
    printed = CliRunner().invoke(app, command, catch_exceptions=False).stdout
    assert "binds at" in printed and "'secretville'" in printed  # A note on two similar labels.
    assert CliRunner().invoke(app, "distill run --leaves 3").exit_code == 0
    files = [path for path in Path("run").rglob("*") if path.is_file()]
    assert {"summary.json", "solution.zip", "tree.zip"} <= {path.name for path in files}
    assert not leaks(b"".join(map(contents, files)))
    assert any("'email'" in x for x in json.loads(Path("run/summary.json").read_text())["notes"])
    labels = " ".join(x.get_text() for x in figures[0].findobj(lambda x: hasattr(x, "get_text")))
    assert "Bonn" in labels and "email" in labels and not leaks(labels.encode())


def test_a_saved_policy_knows_much_of_its_log_again_but_cannot_confirm_one_row(fitted, tmp_path):
    fitted.save(tmp_path / "fit")
    mark = LogMark(**load(tmp_path / "fit")._log_marks()[0])
    other = customers(1)[0]

    def read(rows):
        return LogReading(**HOW).read(rows, [])

    assert mark.is_in(read(LOG[::-1])) and mark.is_in(read(LOG[30:]))
    assert not mark.is_in(read(other))
    # All that the file keeps about the rows is one sign for every eight rows or more.
    assert len(set(np.abs(mark.sketch.buckets))) == 1 and 8 * len(mark.sketch.buckets) <= ROWS
    assert not any(mark.is_in(read(LOG[i : i + 20])) for i in range(0, ROWS, 20))


class Dial(gym.Env):
    """One decision, in which action 1 is right if the last entry of a matrix is positive."""

    observation_space = gym.spaces.Box(-1, 1, (2, 2), float)
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-1, 1, (2, 2))
        return self.x, {}

    def step(self, action):
        return self.x, float(action == (self.x[1, 1] > 0)), True, False, {}


def test_a_loaded_fit_is_distilled_in_an_environment_without_its_log(tmp_path):
    rng = np.random.default_rng(0)
    x, action = rng.uniform(-1, 1, (ROWS, 2, 2)), rng.integers(2, size=ROWS)
    log = {"state": x, "action": action, "reward": 1.0 * (action == (x[:, 1, 1] > 0))}
    fit(log, bandit=True).save(tmp_path / "fit")
    tree = distill(load(tmp_path / "fit"), Dial(), leaves=2, total_timesteps=1000, episodes=100)
    assert "state[1][1] <= " in str(tree) and tree.evaluation.value > 0.9
    tree.export(tmp_path / "tree.py")


def test_an_old_fit_opens_with_its_rows_and_loses_them_when_it_is_saved_again(tmp_path):
    path = FIXTURES / "format-4-fit-boosted.zip"
    states = archive._read(path)[1]["fields"]["states"]
    old = load(path)
    assert list(old.states) == states and len(old.policy) == len(states) > 100
    old.save(tmp_path / "again")
    assert not len(load(tmp_path / "again").states)
