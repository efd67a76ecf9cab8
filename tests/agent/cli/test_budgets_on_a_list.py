"""The decisions that ``gpmd fit --predict`` writes keep the budgets themselves."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from typer.testing import CliRunner

from gpmd_agent import load
from gpmd_agent.cli.app import app
from gpmd_agent.logs.lists.rounding import nearly_decided

FIT = "fit log.csv --predict list.csv --out run --json"
TRIAL = f"{FIT} --bandit --column state=score"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def decide(command, log, rows):
    pd.DataFrame(log).to_csv("log.csv", index=False)
    pd.DataFrame(rows).to_csv("list.csv", index=False)
    result = CliRunner().invoke(app, command)
    assert result.exit_code == 0, result.output
    return pd.read_csv("run/decisions.csv"), json.loads(result.stdout)["budgets_on_list"]


def trial(n=2000):
    """The treatment helps those whose score is above -0.5."""
    rng = np.random.default_rng(0)
    score, action = rng.normal(size=n), rng.integers(2, size=n)
    reward = action * (0.5 + score) + 0.3 * rng.normal(size=n)
    return pd.DataFrame({"score": score, "action": action, "cost": action, "reward": reward})


def scores(mean, n=1000):
    return {"score": np.random.default_rng(1).normal(mean, 1, n)}


@pytest.mark.parametrize("flags", ["", "--network", "--bins score=8"])
@pytest.mark.parametrize("mean", [0.7, -0.7])
def test_the_keenest_fifth_is_treated_whether_the_list_is_keen_or_not(flags, mean):
    decisions, (budget,) = decide(f"{TRIAL} --budget cost=0.2 {flags}", trial(), scores(mean))
    assert decisions.action.sum() == 200 == pytest.approx(decisions["p(1)"].sum())
    assert budget == {"limit": 0.2, "cost": 0.2, "checked": True}
    assert decisions.score[decisions.action == 1].min() > decisions.score.median() - 0.1
    fitted = load("run/solution.zip").action_probabilities(decisions)[:, 1].mean()
    assert (fitted - 0.2) * np.sign(mean) > 0.1


@pytest.mark.parametrize(("n", "treated"), [(1, 0), (5, 1), (9, 1), (1003, 200)])
def test_a_limit_that_is_no_whole_number_of_rows_is_rounded_down(n, treated):
    decisions, _ = decide(f"{TRIAL} --budget cost=0.2 --bins score=4", trial(), scores(3, n))
    assert decisions.action.sum() == treated


def test_a_budget_that_does_not_bind_treats_no_one_who_is_harmed():
    decisions, _ = decide(f"{TRIAL} --budget cost=0.2", trial(), scores(-2))
    assert 30 < decisions.action.sum() < 110
    assert decisions.score[decisions.action == 1].min() > -1


def test_two_budgets_are_kept_within_the_rules_and_earn_what_a_linear_program_does():
    rng = np.random.default_rng(0)
    rewards = np.column_stack([np.zeros(6), rng.random(6), 2 * rng.random(6)])
    state, action = rng.integers(6, size=3000), rng.integers(3, size=3000)
    costs = np.array([[0, 1, 3.5], [0, 1, 1]])
    log = {"state": state, "action": action, "reward": rewards[state, action]}
    log |= {"money": costs[0, action], "contacts": costs[1, action]}
    listed = rng.choice(6, 997, p=np.arange(1, 7) / 21)
    Path("rules.csv").write_text("state,action,min,max\n5,2,,0\n*,1,0.05,\n4,2,,0.5\n")
    flags = "--bandit --rules rules.csv --budget money=0.9 --budget contacts=0.4"
    decisions, budgets = decide(f"{FIT} {flags}", log, {"state": listed})
    spent = costs[:, decisions.action].mean(axis=1)
    assert (spent <= [0.9, 0.4]).all() and [x["cost"] for x in budgets] == pytest.approx(spent)
    assert not (decisions.action[listed == 5] == 2).any()
    assert decisions["p(1)"].min() > 0.05 - 1e-9 and decisions["p(2)"][listed == 4].max() < 0.5001

    shares = np.bincount(listed)[:, None] / len(listed)
    upper = np.ones((6, 3))
    upper[[4, 5], 2] = 0.5, 0
    best = linprog(
        -(shares * rewards).ravel(),
        A_ub=[(shares * each).ravel() for each in costs],
        b_ub=[0.9, 0.4],
        A_eq=np.eye(6).repeat(3, axis=1),
        b_eq=np.ones(6),
        bounds=np.column_stack([np.tile([0, 0.05, 0], 6), upper.ravel()]),
    )
    assert rewards[listed, decisions.action].mean() == pytest.approx(-best.fun, rel=0.03)


def test_a_cost_that_varies_is_estimated_and_said_not_to_be_checked():
    log = trial()
    noise = np.random.default_rng(2).exponential(size=len(log))
    log["cost"] = log.action * (1 + (log.score > 1)) * noise
    decisions, (budget,) = decide(f"{TRIAL} --budget cost=0.3", log, scores(0.7))
    assert 0.2 < np.mean(decisions.action * (1 + (decisions.score > 1))) <= 0.3
    assert budget["cost"] < 0.3 and not budget["checked"]


def test_a_state_that_the_log_lacks_counts_at_the_highest_cost():
    rng = np.random.default_rng(0)
    state, action = rng.choice(["near", "far"], 1000), rng.integers(2, size=1000)
    log = {"state": state, "action": action, "reward": action}
    log["cost"] = action * np.where(state == "far", 3, 1)
    rows = {"state": ["near"] * 20 + ["abroad"] * 80}
    decisions, (budget,) = decide(f"{FIT} --bandit --budget cost=0.5", log, rows)
    assert decisions.action[:20].all() and decisions.action[20:].sum() == 10
    assert budget["cost"] == 0.5 and not budget["checked"]


def test_a_list_that_the_rules_push_over_a_limit_gets_no_decisions():
    rng = np.random.default_rng(0)
    state, action = rng.choice(["well"] * 9 + ["ill"], 2000), rng.integers(2, size=2000)
    log = pd.DataFrame({"state": state, "action": action, "reward": action, "cost": action})
    log.to_csv("log.csv", index=False)
    pd.DataFrame({"state": ["well", "ill"] * 50}).to_csv("list.csv", index=False)
    Path("rules.csv").write_text("state,action,max\nill,0,0\n")
    result = CliRunner().invoke(app, f"{FIT} --bandit --rules rules.csv --budget cost=0.3")
    assert result.exit_code == 3 and "no decisions for the list" in result.output
    assert not Path("run/decisions.csv").exists()


def machines():
    """A service costs 1 and resets the wear, which lowers the profit."""
    rng = np.random.default_rng(0)
    wear, rows = np.zeros(150, int), []
    for week in range(30):
        action = 1 * (rng.random(150) < 0.3)
        after = np.where(action, 0, np.minimum(wear + (rng.random(150) < 0.5), 3))
        step = {"machine": range(150), "week": week, "state": wear, "next_state": after}
        rows.append(pd.DataFrame(step | {"action": action, "cost": action, "reward": 3 - wear}))
        wear = after
    return pd.concat(rows)


@pytest.mark.parametrize("flags", ["", pytest.param("--network", marks=pytest.mark.slow)])
def test_on_episodes_a_limit_per_step_is_kept_and_a_sum_is_not_checked(flags):
    budgets = "--gamma 0.8 --budget cost=0.25/step --budget cost=4"
    rows = {"state": np.repeat([0, 1, 1, 2], 100)}
    decisions, (per_step, total) = decide(f"{FIT} {budgets} {flags}", machines(), rows)
    assert decisions.action.sum() == 100 and not decisions.action[:100].any()
    assert per_step["checked"] and total == {"limit": 4, "cost": None, "checked": False}


def test_balanced_sampling_keeps_the_costs_and_each_probability():
    rng = np.random.default_rng(0)
    policy = rng.dirichlet(np.ones(4), 12) * [1, 1, 0, 1]
    policy /= policy.sum(axis=1, keepdims=True)
    costs = rng.random((12, 2, 4)) * [[1e-6], [1e6]]
    draws = np.array([nearly_decided(policy, costs, rng) for _ in range(600)])
    totals = np.einsum("dna,nka->dk", draws, costs)
    np.testing.assert_allclose(totals / np.einsum("na,nka->k", policy, costs), 1, rtol=1e-8)
    assert ((draws > 0).sum(axis=2) > 1).sum(axis=1).max() == 2 and not draws[..., 2].any()
    np.testing.assert_allclose(draws.mean(axis=0), policy, atol=0.08)
