"""Logs whose episodes end by the clock, and whose states do not show the step."""

import numpy as np
import pandas as pd
import pytest

from gpmd_agent import Budget, evaluate, fit
from gpmd_agent.logs.estimate import OffPolicyEstimate
from gpmd_agent.regularizers import Forbid
from gpmd_envs.warnings import EstimateWarning

pytestmark = pytest.mark.filterwarnings("ignore:.*ignored the column")


class Process:
    """Five states and three actions. The last step pays a bonus, and a step may end in churn."""

    def __init__(self, lengths, churn=0.0, seed=0):
        rng = np.random.default_rng(seed)
        self.lengths = lengths
        self.moves = 0.6 * np.eye(5)[np.minimum(np.arange(5)[:, None] + [-1, 0, 1], 4).clip(0)]
        self.moves += 0.4 * np.eye(5)[:, None]
        self.rewards = rng.random((5, 3)) - [0, 0, 0.3]
        self.bonus = 2.0 * np.arange(5)
        self.churn = churn * rng.random((5, 3))

    def log(self, episodes, seed):
        rng = np.random.default_rng(seed)
        who, state = np.arange(episodes), np.zeros(episodes, int)
        lengths, rows = rng.choice(self.lengths, episodes), []
        for step in range(max(self.lengths)):
            action = rng.integers(3, size=len(who))
            last = lengths[who] == step + 1
            reward = rng.normal(self.rewards[state, action] + last * self.bonus[state], 0.5)
            done = last | (rng.random(len(who)) < self.churn[state, action])
            row = {"episode": who, "step": step, "state": state, "action": action}
            rows.append(pd.DataFrame(row | {"reward": reward, "done": done, "cost": action // 2}))
            after = self.moves[state, action].cumsum(axis=1) > rng.random((len(who), 1))
            who, state = who[~done], after.argmax(axis=1)[~done]
        return pd.concat(rows)

    def value(self, policy, gamma=1.0, table=None):
        """The exact sum of the rewards, or of another ``table``."""
        table, bonus = (self.rewards, self.bonus) if table is None else (table, np.zeros(5))
        totals = []
        for length in self.lengths:
            v = (policy * table).sum(axis=1) + bonus
            for _ in range(length - 1):
                v = (policy * (table + gamma * (1 - self.churn) * (self.moves @ v))).sum(axis=1)
            totals.append(v[0])
        return np.mean(totals)


UNIFORM = np.full((5, 3), 1 / 3)
UPWARDS = np.eye(3)[[2, 2, 2, 2, 1]]
PROCESSES = {
    "one length": Process([8]),
    "a deadline and churn": Process([12], churn=0.1),
    "several lengths": Process([6, 7, 10]),
}


def holds(interval, truth):
    """Whether it is within one and a half of the interval's half-widths."""
    return abs(np.mean(interval) - truth) <= 0.75 * np.ptp(interval)


@pytest.mark.parametrize("gamma", [1.0, 0.9])
@pytest.mark.parametrize("name", PROCESSES)
def test_the_value_and_the_gain_are_those_of_the_true_process(name, gamma):
    process = PROCESSES[name]
    log = process.log(2000, 0)
    logged, truth = process.value(UNIFORM, gamma), process.value(UPWARDS, gamma)
    found = evaluate(lambda state: UPWARDS[state], log, gamma=gamma)
    assert holds(found.interval, truth) and holds(found.gain_interval, truth - logged)
    assert np.ptp(found.interval) < 3.5
    result = fit(log, gamma=gamma)
    value = process.value(result.policy, gamma)
    assert holds(result.gain_interval, value - logged)
    best = max(process.value(np.eye(3)[list(x)], gamma) for x in np.ndindex(*[3] * 5))
    assert value - logged > 0.9 * (best - logged)


def test_short_episodes_keep_their_doubly_robust_estimate():
    process = Process([3])
    result = fit(process.log(4000, 0), gamma=1)
    policy = np.vstack([result.policy, UNIFORM[3:]])  # Three steps reach only three states.
    assert "doubly robust" in result.basis and result.gain_interval[0] > 0
    assert holds(result.gain_interval, process.value(policy) - process.value(UNIFORM))


def test_a_certain_return_is_found_exactly():
    rng = np.random.default_rng(0)
    stage, rows = np.zeros(2000, int), []
    for step in range(6):
        offer = rng.integers(3, size=2000)
        after = np.minimum(stage + (offer == stage % 3), 4)
        row = {"customer": range(2000), "step": step, "state": stage, "action": offer}
        rows.append(pd.DataFrame(row | {"reward": np.where(after == 4, 1, -1) * (step == 5)}))
        stage = after
    found = evaluate(lambda state: state % 3, pd.concat(rows), ends=True)
    assert (found.value, *found.interval) == pytest.approx((1, 1, 1))


def test_a_state_that_only_comes_late_is_not_taken_for_a_dangerous_one():
    """Each stage pays more than the one before. Only the last stages are ever seen to end."""
    rng = np.random.default_rng(0)
    stage, rows = np.zeros(500, int), []
    for step in range(10):
        action = 1 * (rng.random(500) < 0.7)
        row = {"episode": range(500), "step": step, "state": stage, "action": action}
        rows.append(pd.DataFrame(row | {"reward": 1 + 0.1 * stage, "done": step == 9}))
        stage = np.minimum(stage + action, 3)
    result = fit(pd.concat(rows), gamma=1)
    assert result.policy[:3, 1].min() > 0.95 and result.value == pytest.approx(12.4, abs=0.05)


@pytest.mark.parametrize(("per", "limit"), [(None, 2.0), ("episode", 2.4), ("step", 0.3)])
@pytest.mark.parametrize("cost", ["cost", [0, 0, 1]])
def test_budgets_and_rules_hold_over_the_true_length(cost, per, limit):
    process = PROCESSES["one length"]
    rule = Forbid(np.arange(15).reshape(5, 3) == 4)
    result = fit(process.log(2000, 0), rule, gamma=0.95, budgets=[Budget(cost, limit, per)])
    spent = process.value(result.policy, 1.0 if per else 0.95, np.array([0, 0, 1]))
    spent /= 8 if per == "step" else 1
    assert 0.85 * limit < spent <= limit and holds(result.cost_intervals[0], spent)
    assert result.budget_status == ("kept",) and result.policy[1, 1] == 0


def test_a_model_that_is_far_from_the_logged_returns_cannot_answer():
    """A bonus is paid at the second step, which the state does not show."""
    rng = np.random.default_rng(0)
    step = np.tile(np.arange(30), 200)
    log = {"episode": np.arange(6000) // 30, "state": rng.integers(2, size=6000), "step": step}
    log |= {"action": rng.integers(2, size=6000), "reward": 10.0 * (step == 1), "done": step == 29}
    for estimate in (lambda: evaluate(lambda _: 1, log, gamma=0.8), lambda: fit(log, gamma=0.8)):
        with pytest.warns(EstimateWarning, match="cannot answer.*where the episodes earned 8;"):
            assert estimate().gain_interval == (-np.inf, np.inf)


def test_an_interval_beyond_all_that_can_be_earned_is_no_answer():
    estimate = OffPolicyEstimate(np.array([5.0]), [(4, 6)], 4.5, (3.5, 5.5), 100, 0, "", None)
    assert estimate.within(0, 4.5).intervals == [(4, 4.5)] and not estimate.within(0, 4.5).obstacle
    refused = estimate.within(0, 1)
    assert refused.gain_interval == refused.intervals[0] == (-np.inf, np.inf)
    assert "could only earn from 0 to 1" in refused.obstacle
