"""A policy that is over a budget is never handed out, and no worse policy replaces a rule."""

import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box, Discrete
from typer.testing import CliRunner

from gpmd_agent import (
    GPMD,
    Budget,
    BudgetError,
    BudgetWarning,
    batched,
    distill,
    evaluate,
    fit,
    load,
    solve,
)
from gpmd_agent.cli.app import app
from gpmd_agent.constraints.checking import Check
from gpmd_agent.evaluators import Network, Rollout
from gpmd_envs import Simulator, TabularEnv, TabularMDP
from scripts.problems import budgeted

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SMALL = Rollout(network=Network(hidden=(8,)))
# In one state, action 1 earns 1 and action 0 nothing.
CHOICE = TabularMDP(np.ones((1, 2, 1)), np.array([[0.0, 1.0]]))
# Every action costs at least 1 a step.
IMPOSSIBLE = [Budget([1, 2], 0.5, "step")]


def call_centre(overhead=0.0):
    """Calling a customer earns their worth, which is uniform between 0 and 1, and costs 1."""

    def start(n, rng):
        return rng.random((n, 1))

    def step(worth, call, rng):
        return start(len(worth), rng), call * worth[:, 0], True, {"calls": overhead + call}

    return Simulator(start, step, Box(0, 1, (1,)), Discrete(2))


def calls_above(threshold):
    return batched(lambda worth: 1 * (worth[:, 0] > threshold))


def log_of_choices():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"state": rng.integers(3, size=600), "action": rng.integers(2, size=600)})
    return log.assign(reward=log.action + rng.normal(size=600), cost=1 + log.action)


@pytest.mark.parametrize(("limit", "status"), [(0.4, "kept"), (None, "likely"), (0.2, "over")])
def test_an_evaluations_status_follows_its_interval(limit, status, recwarn):
    def scored(limit):
        return evaluate(calls_above(0.7), call_centre(), budgets=[Budget("calls", limit)])

    found = scored(limit or scored(1).costs[0] + 0.001)
    assert found.budget_status == (status,)
    assert [x.category for x in recwarn] == [BudgetWarning] * (status == "likely")


OVER = {
    "table": lambda: GPMD(
        gym.wrappers.TimeLimit(TabularEnv(CHOICE), 10), budgets=IMPOSSIBLE, evaluator="replay"
    ).learn(500),
    "network": lambda: GPMD(
        call_centre(1), budgets=[Budget("calls", 0.5)], evaluator=SMALL, seed=0
    ).learn(3000),
    "fit": lambda: fit(log_of_choices(), bandit=True, budgets=[Budget("cost", 0.5)]),
    "tree": lambda: distill(solve(CHOICE, gamma=0.5), CHOICE, budgets=IMPOSSIBLE),
}


@pytest.mark.parametrize("kind", OVER)
def test_a_policy_that_is_over_is_refused_but_can_be_saved(kind, tmp_path):
    with pytest.warns(BudgetWarning, match="limit of 0.5 of budget 1 is broken"):
        policy = OVER[kind]()
    policy.save(tmp_path / "policy.zip")
    seen = [0.5] if kind == "network" else 0
    for each in policy, load(tmp_path / "policy.zip"), pickle.loads(pickle.dumps(policy)):
        assert each.budget_status == ("over",)
        uses = [each.predict, each.action_probabilities]
        uses += [lambda _, each=each: each.export(tmp_path / "x.py")]
        uses += [lambda _, each=each: distill(each, CHOICE)] * (kind != "tree")
        for use in uses:
            with pytest.raises(BudgetError, match="of budget 1, whose limit is 0.5"):
                use(seen)
    assert not (tmp_path / "x.py").exists()


def test_an_agent_that_is_over_is_evaluated_and_learns_on_and_callbacks_can_use_it():
    agent = OVER["network"]()
    assert evaluate(agent, call_centre(1)).costs[0] >= 1
    actions = []
    agent.learn(1000, lambda agent: actions.append(agent.predict([0.5])[0]))
    assert actions and agent.budget_status == ("over",)


def test_costs_that_no_run_has_measured_count_as_over():
    agent = GPMD(call_centre(), budgets=[Budget("calls", 0.3)], evaluator=SMALL)
    with pytest.raises(BudgetError, match="no run has measured"):
        agent.predict([0.5])


def test_a_status_from_one_environment_is_only_likely_in_another():
    agent = GPMD(call_centre(), budgets=[Budget("calls", 2)], evaluator=SMALL, seed=0).learn(2000)
    assert agent.budget_status == ("kept",)
    agent.set_env(call_centre(5))
    assert agent.budget_status == ("likely",)
    assert agent.learn(2000).budget_status == ("over",)
    agent.set_env(call_centre(5))
    assert agent.budget_status == ("over",)


def test_an_agent_keeps_its_budget_in_another_model():
    how = {"gamma": 0.5, "evaluator": "exact", "budgets": [Budget([0, 1], 0.6)]}
    agent = GPMD(TabularEnv(CHOICE), **how).learn()
    agent.set_env(TabularEnv(CHOICE.with_rewards(2 * CHOICE.rewards)))
    assert agent.budget_status == ("kept",)
    assert agent.action_probabilities(0) == pytest.approx([0.7, 0.3])


def test_a_policy_with_a_budget_samples_even_if_asked_to_be_deterministic():
    plan = solve(CHOICE, average=True, budgets=[Budget([0, 1], 0.6, per="step")])
    assert plan.budget_status == ("kept",)
    plan.set_random_seed(0)
    assert plan.predict([0] * 5000, deterministic=True)[0].mean() == pytest.approx(0.6, abs=0.03)
    assert evaluate(plan, CHOICE, average=True, deterministic=True).value == pytest.approx(0.6)


@pytest.mark.parametrize("seed", range(3))
def test_a_rule_near_its_limit_stays(seed):
    """The rule calls 29.9%, so that almost no policy within the limit is better."""
    how = {"budgets": [Budget("calls", 0.3)], "evaluator": SMALL, "seed": seed}
    agent = GPMD(call_centre(), baseline=calls_above(0.701), **how).learn(6000)
    assert agent.keeps_baseline
    assert agent.predict([[0.69], [0.71]])[0].tolist() == [0, 1]


def test_files_of_an_earlier_format_have_no_status():
    paths = sorted(Path(__file__).parents[2].glob("fixtures/*budget*.zip"))
    assert paths and all(load(path).budget_status == () for path in paths)


def test_the_command_exits_with_3_and_writes_no_policy(tmp_path):
    log_of_choices().to_csv(tmp_path / "log.csv", index=False)
    flags = f"--bandit --budget cost=0.5 --predict {tmp_path}/log.csv --out {tmp_path}/fit"
    train = "train gpmd/ConstrainedMDP-v0 --env-kwarg n_states=12 --env-kwarg n_actions=3"
    train += " --env-kwarg n_successors=2 --gamma 0.5 --budget -1 --timesteps 1500"
    for command, folder, kept in [
        (f"fit {tmp_path}/log.csv {flags}", "fit", set()),
        (f"{train} --out {tmp_path}/train", "train", {"agent.zip"}),
    ]:
        assert CliRunner().invoke(app, command).exit_code == 3
        written = {path.name for path in (tmp_path / folder).iterdir()}
        assert written & {"agent.zip", "solution.zip", "policy.csv", "decisions.csv"} == kept
        summary = json.loads((tmp_path / folder / "summary.json").read_text())
        assert summary["budgets"][0]["status"] == "over"
    assert CliRunner().invoke(app, f"distill {tmp_path}/train").exit_code == 3


def test_a_choice_that_turns_out_over_is_replaced_by_a_safer_one(monkeypatch):
    """The search is made to choose the policy that calls everyone, as bad luck could."""
    run = Check.run

    def unlucky(*arguments):
        found = run(*arguments)
        return found._replace(shares=np.ones(1), multipliers=np.zeros((1, 1)))

    monkeypatch.setattr(Check, "run", unlucky)
    agent = GPMD(call_centre(), budgets=[Budget("calls", 0.3)], evaluator=SMALL, seed=0)
    agent.learn(10_000)
    assert agent.budget_status != ("over",)
    assert agent.action_probabilities(np.linspace(0, 1, 1000)[:, None])[:, 1].mean() < 0.3


@pytest.mark.parametrize("seed", range(3))
def test_steps_for_only_a_few_long_runs_still_give_a_policy_within_its_limit(seed):
    problem = budgeted.queue()
    budgets = [Budget("cost", 6, "step")]
    agent = GPMD(problem.simulator(), budgets=budgets, seed=seed).learn(10_000)
    assert problem.exact(agent.action_probabilities(np.arange(300.0)[:, None]))[1] < 6.6
