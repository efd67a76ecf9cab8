"""`evaluate` on logs, against the exact value or the process that made them."""

import numpy as np
import pandas as pd
import pytest

from gpmd_agent import GPMD, Budget, evaluate, fit, solve
from gpmd_agent.evaluators.logged.sampler import LoggedSteps
from gpmd_agent.logs.doubly_robust import Models, doubly_robust
from gpmd_agent.readers.successors import ENDED
from gpmd_envs import TabularEnv
from reference import logged, small_mdp
from scripts.problems.sample_logs import clinic, drawn, shops

pytestmark = pytest.mark.filterwarnings("ignore:.*a network is used", "ignore:.*ignored the column")


def holds(interval, value):
    return interval[0] <= value <= interval[1]


def test_the_estimate_is_jiang_and_lis_recursion():
    rng, n, gamma = np.random.default_rng(0), 900, 0.9
    starts, (policy, behaviour) = np.arange(n) % 3 == 0, rng.dirichlet([30, 30], (2, n))
    q, action, reward = rng.normal(size=(n, 2)), drawn(behaviour, rng), rng.normal(size=n)
    v, last = (policy * q).sum(axis=1), np.roll(starts, -1)
    successor = np.where(last, ENDED, np.arange(n) + 1)
    steps = LoggedSteps(np.arange(n), action, reward[:, None], successor, starts, None)
    next_v = (np.roll(v, -1) * ~last)[:, None]
    logged_q = q[np.arange(n), action, None]
    models = Models(logged_q, v[:, None], v[:, None], next_v, np.arange(n), policy, behaviour)
    scores = doubly_robust(steps, models, gamma)
    values = returns = 0.0
    for rows in np.arange(n).reshape(-1, 3).T[::-1]:
        taken = rows, action[rows]
        values = v[rows] + policy[taken] / behaviour[taken] * (
            reward[rows] + gamma * values - q[taken]
        )
        returns = reward[rows] + gamma * returns
    np.testing.assert_allclose(scores.values[:, 0], values)
    np.testing.assert_allclose(scores.gains[:, 0], values - returns)
    weights = (policy / behaviour)[np.arange(n), action].reshape(-1, 3).prod(axis=1)
    assert scores.effective_sample_size == pytest.approx(weights.sum() ** 2 / (weights**2).sum())


@pytest.mark.slow
def test_a_tables_intervals_cover_the_exact_values():
    mdp = small_mdp(terminal=np.arange(6) == 5)
    best, budgets = solve(mdp), [Budget(np.arange(mdp.n_actions), 1)]
    covered, errors = [], []
    for seed in range(60):
        how = [{}, {"gamma": 0.8}, {"max_steps": 3}][seed % 3]
        exact = evaluate(best, mdp, baseline=lambda state: 0, budgets=budgets, **how)
        log = logged(mdp, mdp.uniform_policy(), 600, seed)
        found = evaluate(best, log, baseline=lambda state: 0, budgets=budgets, **how)
        intervals = found.interval, found.gain_interval, *found.cost_intervals
        covered += map(holds, intervals, (exact.value, exact.gain, *exact.costs))
        errors.append((found.value - exact.value) / np.ptp(found.interval))
    # An interval that is just right is about four standard errors wide.
    assert np.mean(covered) >= 0.9 and np.sqrt(np.mean(np.square(errors))) > 1 / 8


def test_one_decision_gives_each_arms_mean_and_size(tmp_path):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"action": rng.choice(["a", "b"], 4000, p=[0.8, 0.2])})
    log["reward"] = rng.random(4000) + (log.action == "b")
    log.to_csv(tmp_path / "log.csv", index=False)
    found, arm = (
        evaluate(lambda row: "b", tmp_path / "log.csv", bandit=True),
        log.reward[log.action == "b"],
    )
    assert found.value == pytest.approx(arm.mean())
    assert found.gain == pytest.approx(arm.mean() - log.reward.mean())
    assert np.ptp(found.interval) == pytest.approx(4 * arm.sem(), rel=0.2)
    assert found.effective_sample_size == pytest.approx(len(arm)) and not found.unsupported_share
    coin = evaluate(lambda row: rng.choice(["a", "b"]), log, bandit=True)
    assert coin.value == pytest.approx(1.0, abs=0.03)
    with pytest.raises(ValueError, match="no action 'B', only"):
        evaluate(lambda row: "B", log, bandit=True)


def test_truncated_episodes_have_a_return_and_a_reward_a_step():
    mdp, rng, rows = small_mdp(), np.random.default_rng(0), []
    env = TabularEnv(mdp)
    for episode in range(300):
        state = env.reset(seed=episode)[0]
        for _ in range(20):
            following, reward, *_ = env.step(action := int(rng.integers(mdp.n_actions)))
            rows.append({"episode": episode, "s": state, "a": action, "r": reward})
            state = following
    agent = GPMD(env, evaluator="exact").learn()
    exact = evaluate(agent, mdp, max_steps=20).value
    assert holds(evaluate(agent, rows).interval, exact)
    assert holds(found := evaluate(agent, rows, average=True).interval, exact / 20)
    assert np.ptp(found) < 0.3 * abs(exact / 20)


@pytest.mark.parametrize("propensity", [False, True])
def test_a_hand_written_rule_is_scored_on_many_columns(propensity):
    process = clinic(3)
    log = process.log(2000, 0, propensity)
    found = evaluate(lambda row: int(row["severity"] > 0), log, columns=process.columns)
    value = process.value(lambda x: np.eye(3)[1 * (x["severity"] > 0)], 50_000)
    gain = value - process.value(process.behaviour, 50_000)
    assert holds(found.interval, value) and holds(found.gain_interval, gain)
    assert np.ptp(found.gain_interval) < 1.2 and "cannot" not in found.basis


def test_two_rules_are_compared_on_the_same_rows():
    process = clinic(1)
    found = evaluate(
        lambda row: 2, process.log(4000, 0), baseline=lambda row: 0, columns=process.columns
    )
    values = [process.value(lambda x, a=a: np.eye(3)[0 * x["visit"] + a], 50_000) for a in (2, 0)]
    assert holds(found.gain_interval, values[0] - values[1]) and np.ptp(found.gain_interval) < 0.25


@pytest.mark.parametrize("discrete", [False, True])
def test_actions_that_the_log_never_takes_there_are_no_answer(discrete):
    rng = np.random.default_rng(0)
    x = rng.integers(-2, 2, 2000) + 0.5 if discrete else rng.normal(size=2000)
    log = {"state": x, "action": 1 * (x > 0), "reward": rng.random(2000)}
    with pytest.warns(UserWarning, match="cannot answer.*hardly ever shows"):
        found = evaluate(lambda x: 1, log, bandit=True)
    assert found.unsupported_share == pytest.approx(0.5, abs=0.08)
    assert found.interval[0] < 0.3 and found.interval[1] > 0.7


def test_long_episodes_get_a_wide_interval_and_say_why():
    process = shops()
    with pytest.warns(UserWarning, match="the log cannot answer"):
        found = evaluate(lambda row: 4, process.log(30, 0), columns=process.columns)
    value = process.rewards(lambda x: np.eye(13)[0 * x["stock"] + 4], 2000, 100).sum()
    assert holds(found.interval, value) and "at most 100 steps" in found.basis


def test_rows_that_a_policy_was_fitted_on_are_noticed(recwarn):
    process = clinic(1)
    log = pd.DataFrame(process.log(600, 0))
    result = fit(log[:400], columns=process.columns)
    evaluate(result, log[400:], columns=process.columns)
    assert not any("fitted on" in str(each.message) for each in recwarn)
    with pytest.warns(UserWarning, match="fitted on the same log, or on some of its rows"):
        evaluate(result, log[300:], columns=process.columns)
    table = fit(log, columns={"state": ["ward", "age"]}, bins={"age": 2})
    with pytest.warns(UserWarning, match="fitted on the same log"):
        evaluate(table, log[::-1], columns=process.columns, bins={"age": 2})


def test_arguments_for_the_wrong_source_are_refused():
    mdp = small_mdp(terminal=np.arange(6) == 5)
    with pytest.raises(ValueError, match="only for a log"):
        evaluate(lambda state: 0, mdp, bandit=True)
    with pytest.raises(ValueError, match="only if its episodes never terminate"):
        evaluate(lambda state: 0, logged(mdp, mdp.uniform_policy(), 20, 0), average=True)
