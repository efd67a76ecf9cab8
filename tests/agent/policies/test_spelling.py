"""A label never escapes a rule through a stray capital, or by being absent from the log."""

import runpy
import sqlite3
from contextlib import closing
from functools import partial

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from gpmd_agent import GPMD, Budget, batched, distill, evaluate, fit, load, solve
from gpmd_agent.cli.app import app
from gpmd_agent.evaluators import Network
from gpmd_agent.regularizers import Forbid, Rules
from gpmd_envs import TabularMDP

pytestmark = pytest.mark.filterwarnings("ignore::gpmd_envs.warnings.GPMDWarning")

MISSPELLED = pytest.raises(ValueError, match="'Allergic'.* differs only in its case")


def log_of(*states, actions=("drug", "none")):
    """The drug always helps."""
    rows = [(state, action, float(action != "none")) for state in states for action in actions]
    return pd.DataFrame(rows * 20, columns=["state", "action", "reward"])


def drug(policy, state):
    return policy.action_probabilities(state)[list(policy.actions).index("drug")]


def file_for(*states):
    return Rules({"state": states, "action": ["drug"] * len(states), "max": [0] * len(states)})


class Records:
    """A rule whose labels are nowhere in its code."""

    def __init__(self, *states):
        self.states = states

    def __call__(self, state):
        return [state in self.states, False]


RULES = {
    "mapping": lambda *states: Forbid({(state, "drug"): True for state in states}),
    "sum": lambda *states: sum(Forbid({(state, "drug"): True}) for state in states),
    "file": file_for,
    "function": lambda *states: Forbid(Records(*states)),
}


@pytest.mark.parametrize("rule", RULES)
def test_a_log_may_have_a_second_spelling_only_if_the_rules_name_it(rule):
    log = log_of("allergic", "Allergic", "healthy", "Healthy")
    with MISSPELLED:
        fit(log, RULES[rule]("allergic"), bandit=True)
    policy = fit(log, RULES[rule]("allergic", "Allergic"), bandit=True)
    assert drug(policy, "Allergic") == 0 and drug(policy, "Healthy") > 0.9


def test_a_cost_and_an_action_are_checked_too():
    with MISSPELLED:
        budget = Budget({("allergic", "drug"): 1}, 0.1)
        fit(log_of("allergic", "Allergic"), budgets=[budget], bandit=True)
    log = log_of("allergic", actions=("x", "X", "none"))
    for rule in (
        Rules({"state": ["*"], "action": ["x"], "max": [0]}),
        Forbid({("allergic", "x"): 1}),
    ):
        with pytest.raises(ValueError, match="the action 'X' differs only in its case"):
            fit(log, rule, bandit=True)


def test_a_function_that_names_both_spellings_may_tell_them_apart():
    forbidden = {"a": True, "A": False}
    policy = fit(log_of("a", "A"), Forbid(lambda grade: [forbidden[grade], False]), bandit=True)
    assert drug(policy, "a") == 0 and drug(policy, "A") > 0.9


def is_among(states, state):
    return [state in states, False]


@pytest.mark.parametrize(
    "function",
    [
        lambda state: [state == "allergic", False],
        lambda state: [state in {"allergic", "pregnant"}, False],
        partial(is_among, ["allergic"]),
        batched(lambda states: np.outer(states == "allergic", [1, 0])),
    ],
)
def test_a_function_is_checked_against_the_labels_in_its_code(function):
    with MISSPELLED:
        fit(log_of("Allergic", "healthy"), Forbid(function), bandit=True)


@pytest.mark.parametrize("rule", ["mapping", "file"])
def test_a_table_and_its_tree_refuse_a_new_spelling_of_a_state_that_has_a_rule(rule, tmp_path):
    log = log_of("allergic", "healthy")
    table = fit(log, RULES[rule]("allergic"), bandit=True)
    for policy in table, distill(table, log, leaves=2):
        policy.save(tmp_path / "policy.zip")
        for each in policy, load(tmp_path / "policy.zip"):
            with MISSPELLED:
                each.predict(["healthy", "Allergic"])
            assert drug(each, " allergic ") == 0
            assert each.predict("Healthy")[0] in ("drug", "none")
    with MISSPELLED:
        evaluate(table, log_of("Allergic", "healthy"), bandit=True)


def test_a_tree_keeps_two_spellings_that_the_rules_tell_apart(tmp_path):
    log = log_of("a", "A", "b")
    table = fit(log, Forbid({("a", "drug"): True, ("A", "drug"): False}), bandit=True)
    distill(table, log, leaves=2).save(tmp_path / "tree.zip")
    tree = load(tmp_path / "tree.zip")
    assert drug(tree, "a") == 0 and drug(tree, "A") == 1


def test_a_state_of_several_columns_is_checked():
    log = log_of("allergic", "healthy").assign(ward=1)
    rule = Forbid({(("allergic", 1), "drug"): True})
    policy = fit(log, rule, columns={"state": ["state", "ward"]}, bandit=True)
    with MISSPELLED:
        policy.predict({"state": "Allergic", "ward": 1})


def test_a_network_and_its_tree_refuse_a_spelling_that_their_function_misses():
    log = log_of("allergic", "healthy")
    log = log.assign(age=np.arange(len(log)) / 10)
    how = {"columns": {"state": ["state", "age"]}, "bandit": True, "network": Network(hidden=(4,))}
    records = Records("allergic")
    policy = fit(log, Forbid(lambda row: records(row["state"])), **how)
    for each in policy, distill(policy, log, leaves=2):
        with MISSPELLED:
            each.predict({"state": "Allergic", "age": 1.0})
        assert drug(each, {"state": "allergic", "age": 1.0}) == 0
    # A network also refuses such a spelling where no rule depends on it.
    with pytest.raises(ValueError, match="spell it as the log does"):
        policy.predict({"state": "Healthy", "age": 1.0})
    lenient = fit(log, Forbid(lambda row: records(row["state"].lower())), **how)
    with pytest.raises(ValueError, match="spell it as the log does"):
        lenient.predict({"state": "Allergic", "age": 1.0})


def model_of(*states):
    """The drug only harms the old."""
    rows = log_of(*states).drop_duplicates()
    rows.loc[rows.state == "old", "reward"] *= -1
    return TabularMDP.from_table(rows.assign(next_state=rows.state, probability=1.0))


def test_a_model_that_lists_both_spellings_has_two_states():
    solution = solve(model_of("a", "A"), RULES["mapping"]("a"), gamma=0.5)
    assert drug(solution, "a") == 0 and drug(solution, "A") == 1


def test_the_export_of_a_models_tree_fails_on_a_label_that_the_model_lacks(tmp_path):
    model = model_of("allergic", "healthy", "old")
    tree = distill(solve(model, file_for("allergic"), gamma=0.5), model, leaves=2, gamma=0.5)
    tree.export(tmp_path / "tree.py")
    predict = runpy.run_path(tmp_path / "tree.py")["predict"]
    assert (predict("allergic"), predict("healthy")) == ("none", "drug")
    for ask in predict, tree.predict:
        with pytest.raises(ValueError, match="no state 'Allergic'"):
            ask("Allergic")
    tree.export(tmp_path / "tree.sql")
    query = f"SELECT {(tmp_path / 'tree.sql').read_text()} FROM (SELECT ? AS state)"
    with closing(sqlite3.connect(":memory:")) as database:
        assert database.execute(query, ["allergic"]).fetchone() == ("none",)
        with pytest.raises(sqlite3.OperationalError):
            database.execute(query, ["Allergic"]).fetchone()


class Triage(gym.Env):
    observation_space, action_space = gym.spaces.Text(10), gym.spaces.Discrete(2)

    def __init__(self, patient):
        self.patient = patient

    def reset(self, *, seed=None, options=None):
        return self.patient, {}

    def step(self, action):
        return self.patient, float(action), True, False, {}


@pytest.mark.parametrize("evaluator", ["replay", Network(hidden=(4,), warm_up=20)])
def test_a_text_observation_is_checked(evaluator):
    rule = Forbid({("allergic", 1): True})
    with MISSPELLED:
        GPMD(Triage("Allergic"), rule, evaluator=evaluator, seed=0).learn(50)
    agent = GPMD(Triage("healthy"), rule, evaluator=evaluator, seed=0).learn(50)
    assert agent.action_probabilities("allergic")[1] == 0
    with MISSPELLED:
        agent.predict("Allergic")


ONLY_HEALTHY = pd.DataFrame({"state": ["*", "healthy"], "action": "drug", "max": [0, 1]})


@pytest.mark.parametrize("states", [["healthy"], ["healthy", "old"]])
def test_an_unseen_state_keeps_a_general_rule_that_a_named_state_overrides(states):
    log = log_of(*states)
    table = fit(log, Rules(ONLY_HEALTHY), bandit=True)
    for policy in table, distill(table, log, leaves=2):
        assert drug(policy, "pregnant") == 0 and drug(policy, "healthy") > 0.9


def test_an_unseen_state_is_refused_if_the_general_rules_allow_nothing():
    rules = Rules({"state": ["*", "healthy"], "action": ["*", "*"], "max": [0, 1]})
    with pytest.raises(ValueError, match="no state 'pregnant'"):
        fit(log_of("healthy"), rules, bandit=True).predict("pregnant")


def test_the_command_checks_its_rules_file_alike(tmp_path, monkeypatch):
    def run(log, rules):
        log.to_csv("log.csv", index=False)
        pd.DataFrame(rules).to_csv("rules.csv", index=False)
        command = "fit log.csv --bandit --rules rules.csv --out run --overwrite"
        return CliRunner().invoke(app, command, catch_exceptions=False)

    monkeypatch.chdir(tmp_path)
    refused = run(log_of("allergic", "Allergic"), file_for("allergic").table)
    assert refused.exit_code and "differs only in its case" in " ".join(refused.output.split())
    assert run(log_of("healthy", "old"), ONLY_HEALTHY).exit_code == 0
    assert drug(load("run/solution.zip"), "pregnant") == 0
