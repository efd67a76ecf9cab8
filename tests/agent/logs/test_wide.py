"""`fit` on logs with many columns, against the processes that made them."""

import pickle
import sys
from collections import namedtuple

import numpy as np
import pandas as pd
import polars as pl
import pytest

from gpmd_agent import Budget, evaluate, fit, load
from gpmd_agent.evaluators import Network
from gpmd_agent.regularizers import Bounds, Entropy, Forbid, Regularizer
from scripts.problems.sample_logs import clinic, drawn, shops

pytestmark = pytest.mark.filterwarnings("ignore:.*a network is used", "ignore:.*ignored the column")
ONCE, THRICE = clinic(1), clinic(3)
STATE = ONCE.columns["state"]


def frame(process, episodes, seed=0):
    return pd.DataFrame(process.log(episodes, seed))


@pytest.fixture(scope="module")
def log():
    return frame(ONCE, 1500)


@pytest.fixture(scope="module")
def fitted(log):
    with pytest.warns(UserWarning, match="1,500 different states, so a network is used"):
        return fit(log, columns=ONCE.columns)


@pytest.mark.parametrize(
    ("process", "episodes", "least"), [(ONCE, 2000, 0.25), (THRICE, 5000, 0.95)]
)
def test_the_policy_gains_and_its_interval_holds_the_true_gain(process, episodes, least):
    result = fit(process.log(episodes, 1), columns=process.columns, gamma=1)
    value, logged = (
        process.value(x, 20_000) for x in (result.action_probabilities, process.behaviour)
    )
    (low, high), gain = result.gain_interval, value - logged
    # One 95% interval may miss, but hardly by half its half-width more.
    assert gain > least and low > 0 and abs(result.gain - gain) < 0.75 * (high - low)
    assert abs(np.mean(result.value_interval) - value) < 0.75 * np.ptp(result.value_interval)
    assert "hidden confounder" in result.basis and "cannot answer" not in result.basis
    assert 30 < result.effective_sample_size < episodes and result.unsupported_share == 0


@pytest.mark.slow
def test_shops_order_less_and_the_long_horizon_is_no_answer():
    process = shops()
    with pytest.warns(UserWarning, match="the log cannot answer"):
        result = fit(process.log(200, 0), columns=process.columns, gamma=0.95)
    rewards = [
        process.rewards(x, 200, 150) for x in (result.action_probabilities, process.behaviour)
    ]
    assert rewards[0][50:].mean() > 0.85 * rewards[1][50:].mean()
    gain = (rewards[0] - rewards[1]) @ 0.95 ** np.arange(150)
    assert result.gain_interval[0] < gain < result.gain_interval[1]
    states = dict(zip(process.columns["state"], zip(*result.states, strict=True), strict=True))
    never = process.behaviour({name: np.array(x) for name, x in states.items()}) == 0
    assert (result.policy * never).sum(axis=1).mean() < 0.05


def test_no_gain_is_claimed_where_all_actions_are_alike():
    process = clinic(1, effect=0.0)
    lows = [fit(process.log(400, x), columns=process.columns).gain_interval[0] for x in range(10)]
    assert np.sum(np.array(lows) > 0) <= 1


def test_the_tables_answer_on_the_states_seen(fitted, log):
    assert len(fitted.states) == fitted.visits.sum() == len(log) == len(fitted.q)
    np.testing.assert_allclose(fitted.action_probabilities(fitted.states), fitted.policy, atol=1e-4)
    truth = ONCE.behaviour({"severity": np.array([state[1] for state in fitted.states])})
    assert np.abs(fitted.behaviour - truth).mean() < 0.05


def test_rows_in_any_form_get_the_same_decisions(fitted, log):
    some = log.iloc[:30]
    wanted, rows = fitted.action_probabilities(some), some[STATE]
    assert wanted.shape == (30, 3) and rows["marker"].isna().any()
    batches = [
        pl.from_pandas(some),
        pl.from_pandas(some).to_arrow(),
        rows.convert_dtypes().astype({"ward": "category"}).rename(columns=str.upper),
        rows.to_dict("records"),
        rows.to_dict("list"),
        dict(rows),
        rows.to_numpy(),
        rows.astype(str),
        list(rows.itertuples(index=False)),
    ]
    for batch in batches:
        np.testing.assert_allclose(fitted.action_probabilities(batch), wanted, atol=1e-4)
    row = some.iloc[7]
    backwards = namedtuple("Row", STATE[::-1])(*row[STATE[::-1]])
    for one in (row, dict(row), tuple(row[STATE]), list(row[STATE]), backwards):
        np.testing.assert_allclose(fitted.action_probabilities(one), wanted[7], atol=1e-4)
        assert fitted.predict(one, deterministic=True)[0] == wanted[7].argmax()
    assert fitted.predict(some.iloc[:1])[0].shape == (1,) and not len(fitted.predict(some[:0])[0])
    assert (fitted.predict(some, action_masks=[False, True, False])[0] == 1).all()


def test_odd_rows_get_a_decision_or_a_clear_error(fitted, log):
    row = dict(log.iloc[0])
    with pytest.warns(UserWarning, match="never shows the ward 'Z'"):
        odd = fitted.action_probabilities(row | {"ward": "Z", "age": None, "noise": np.inf})
    assert odd.sum() == pytest.approx(1)
    with pytest.raises(ValueError, match="'age' holds numbers, got 'old'"):
        fitted.predict(row | {"age": "old"})
    with pytest.raises(ValueError, match="needs the column.s. 'age'"):
        fitted.predict(log.drop(columns="age"))
    with pytest.raises(ValueError, match="a value for each of"):
        fitted.predict((1, 2))


FLAGS = {True: "TRUE", False: "FALSE"}
WRITERS = {
    "log.csv": lambda log, path: log.to_csv(path, index=False),
    "r.csv": lambda log, path: log.replace({"smoker": FLAGS}).to_csv(path, na_rep="NA"),
    "german.csv": lambda log, path: log.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "log.parquet": lambda log, path: log.astype({"ward": "category"}).to_parquet(path),
    "log.xlsx": lambda log, path: log.to_excel(path, index=False),
}  # fmt: skip


@pytest.mark.parametrize("name", WRITERS)
def test_each_form_of_file_gives_the_same_fit(fitted, log, tmp_path, name):
    WRITERS[name](log, tmp_path / name)
    other = fit(tmp_path / name, columns=ONCE.columns)
    np.testing.assert_allclose(
        other.action_probabilities(log), fitted.action_probabilities(log), atol=1e-3
    )
    assert other.gain_interval == pytest.approx(fitted.gain_interval, abs=1e-4)
    with pytest.warns(UserWarning, match="fitted on the same log"):
        evaluate(fitted, tmp_path / name, columns=ONCE.columns, network=Network(hidden=[]))


def test_dates_in_the_state_are_read_as_they_were_written(log, tmp_path):
    dated = log[:400].assign(age=pd.Timestamp("2025-01-01") - pd.to_timedelta(log.age * 30, "D"))
    dated.to_csv(tmp_path / "log.csv", date_format="%d/%m/%Y")
    one, other = (fit(x, columns=ONCE.columns) for x in (dated, tmp_path / "log.csv"))
    row = dict(log.iloc[0])
    np.testing.assert_allclose(
        one.action_probabilities(row | {"age": "2020-02-01"}),
        other.action_probabilities(row | {"age": "01/02/2020"}),
        atol=1e-4,
    )
    assert one.gain == pytest.approx(other.gain)


def test_units_and_outliers_do_not_matter(fitted, log):
    def changed(table):
        return table.assign(severity=1e12 + 1e3 * table.severity, age=1e-9 * table.age)

    wrong = changed(log)
    wrong.loc[:5, "severity"] = -999
    result = fit(wrong, columns=ONCE.columns)
    value = ONCE.value(lambda x: result.action_probabilities(changed(pd.DataFrame(x))), 20_000)
    assert value > ONCE.value(fitted.action_probabilities, 20_000) - 0.03


def test_hard_rules_are_functions_of_the_row_and_survive_saving(log, tmp_path):
    rules = Forbid(lambda row: [False, row["age"] < 50 or row.ward == "B", row["marker"] > 200])
    rules += Bounds(lower=[0.1, 0, 0])
    result, new = fit(log, rules, columns=ONCE.columns), frame(ONCE, 500, 1)
    p = result.action_probabilities(new)
    assert not p[(new.age < 50) | (new.ward == "B"), 1].any() and not p[new.marker > 200, 2].any()
    assert p[:, 0].min() >= 0.1 and p[new.marker.isna(), 2].any() and p[:, 1].any()
    result.save(tmp_path / "fit")
    np.testing.assert_array_equal(
        load(tmp_path / "fit", regularizer=rules).action_probabilities(new), p
    )
    with pytest.raises(ValueError, match="obeys Forbid.function."):
        load(tmp_path / "fit").predict(new)


def test_a_function_asks_a_tables_rows_by_heading_too(tmp_path):
    rng = np.random.default_rng(0)
    log = {"size": rng.choice([0.5, 1.5], 400), "kind": rng.choice(["NA", "EU"], 400)}
    pd.DataFrame(log | {"a": (a := rng.integers(2, size=400)), "r": a}).to_csv(tmp_path / "log.csv")
    rule = Forbid(lambda row: [False, row["size"] > 1 and row[1] == "NA"])
    result = fit(tmp_path / "log.csv", rule, columns={"state": list(log)}, bandit=True)
    assert [x for x, p in zip(result.states, result.policy, strict=True) if p[1] < 0.9] == [
        ("1.5", "NA")
    ]


def test_a_saved_fit_is_whole_and_needs_no_torch(fitted, log, tmp_path, monkeypatch):
    fitted.save(tmp_path / "fit")
    copied = pickle.loads(pickle.dumps(fitted))
    monkeypatch.setitem(sys.modules, "torch", None)
    for other in (load(tmp_path / "fit"), copied):
        np.testing.assert_array_equal(
            other.action_probabilities(log), fitted.action_probabilities(log)
        )
        assert (other.states, other.gain_interval) == ([], fitted.gain_interval)
        in_states = other.action_probabilities(fitted.states)
        np.testing.assert_allclose(in_states, fitted.policy, atol=1e-4)
    with pytest.warns(UserWarning, match="so a network is used"):
        assert fit(log[:300], columns=ONCE.columns).value_interval is not None


class Young(Regularizer):
    """Prefers the first action for patients under 50."""

    def value(self, p, states):
        return (p**2).sum(axis=1) + (p * self.subgradient(0 * p, states)).sum(axis=1)

    def subgradient(self, p, states):
        return 2 * p - np.outer([50 * (row["age"] < 50) for row in states], [1, 0, 0])


def test_a_penalty_of_the_users_takes_the_place_of_kl(log):
    soft = fit(log[:400], Entropy(), tau=100, columns=ONCE.columns)
    np.testing.assert_allclose(soft.policy[soft.policy.min(axis=1) > 0], 1 / 3, atol=0.01)
    p = fit(log[:400], Young(), tau=0.1, columns=ONCE.columns).action_probabilities(log[:50])
    assert p[log.age[:50] < 50, 0].min() > 0.99 > p[log.age[:50] >= 50, 0].mean() + 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "cost", "limit"),
    [
        (ONCE, [0, 1, 1], 0.3),
        (ONCE, "spent", 0.3),
        (THRICE, lambda row: [0, 0, row["age"] / 50], 0.8),
    ],
)
def test_a_budget_holds_on_new_rows_and_is_used(process, cost, limit):
    log = frame(process, 9000 // process.length)
    log["spent"] = (log.action > 0) * np.random.default_rng(1).gamma(4, 0.25, len(log))
    result = fit(log, columns=process.columns, gamma=1, budgets=[Budget(cost, limit)])
    steps = process._played(result.action_probabilities, 20_000, process.length, 1)
    spent = sum(
        np.mean((x["action"] == 2) * x["age"] / 50 if callable(cost) else x["action"] > 0)
        for x in steps
    )
    assert 0.7 * limit < spent < limit and result.shadow_prices[0] > 0
    assert result.costs[0] == pytest.approx(spent, rel=0.15)


def test_two_budgets_hold_at_once_and_an_impossible_one_says_so(log):
    budgets = [Budget([0, 1, 0], 0.1), Budget([0, 0, 1], 0.2)]
    p = fit(log, columns=ONCE.columns, budgets=budgets).action_probabilities(frame(ONCE, 9000, 1))
    assert (p.mean(axis=0)[1:] < [0.1, 0.2]).all() and (p.mean(axis=0)[1:] > [0.05, 0.13]).all()
    with pytest.warns(UserWarning, match="limit of 0.5 of budget 1 is broken"):
        fit(log[:300], columns=ONCE.columns, budgets=[Budget([1, 1, 2], 0.5)])


def test_what_the_log_hardly_takes_is_forbidden_unless_a_rule_needs_it():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 2))
    action = drawn(np.where(x[:, :1] > 0, [0.5, 0.498, 0.002], [0.3, 0.3, 0.4]), rng)
    log = {"observations": x, "action": action, "reward": action + rng.normal(size=3000)}
    new = np.array([[2.0, 0.0], [-2.0, 0.0]])
    p = fit(log, bandit=True).action_probabilities(new)
    assert p[0, 2] == 0 and p[0, 1] > 0.9 and p[1, 2] > 0.9
    with pytest.warns(UserWarning, match="logged actions cannot keep the rules"):
        result = fit(log, Bounds(lower=[0, 0, 0.3]), bandit=True)
    assert result.action_probabilities(new[0])[2] == 0.3
    assert result.unsupported_share == pytest.approx(0.15, abs=0.04) and "cannot" in result.basis


def confounded(rng, n=6000):
    """The sick get the treatment, which helps, and the log does not show who is sick."""
    sick = rng.random(n) < 0.5
    action = (rng.random(n) < (treating := np.where(sick, 0.9, 0.1))).astype(int)
    log = {"state": rng.integers(2, size=n), "action": action, "reward": action / 2 - 2.0 * sick}
    return log, treating, np.where(action, treating, 1 - treating)


def test_propensities_undo_what_the_state_does_not_show():
    log, treating, chances = confounded(np.random.default_rng(0))
    assert fit(log, bandit=True).policy[:, 0].min() > 0.9
    result = fit(log | {"chance": chances}, columns={"propensity": "chance"}, bandit=True)
    assert result.policy[:, 1].min() > 0.9
    assert 0 < result.gain_interval[0] < 0.25 < result.gain_interval[1]
    with pytest.warns(UserWarning, match="chance of the same one of the two actions"):
        assert fit(log | {"propensity_score": treating}, bandit=True).gain == pytest.approx(
            result.gain
        )


@pytest.mark.parametrize(("chance", "message"), [(0.0, "propensity 0 is not"), (0.1, "do not fit")])
def test_propensities_that_cannot_be_right_are_refused(chance, message):
    log = confounded(np.random.default_rng(0))[0] | {"propensity": np.full(6000, chance)}
    with pytest.raises(ValueError, match=message):
        fit(log, columns={"propensity": "propensity"}, bandit=True)
    with pytest.raises(ValueError, match=f"{message}.*--column propensity="):
        fit(log, bandit=True)


def test_one_long_run_with_next_states_is_scored_in_blocks():
    rng = np.random.default_rng(0)
    x, action = rng.normal(size=(6001, 3)), rng.integers(2, size=6000)
    reward = (action == (x[:-1, 0] > 0)) + 0.3 * rng.normal(size=6000)
    log = {"obs": x[:-1], "action": action, "reward": reward, "next_obs": x[1:]}
    result = fit(log, gamma=0.5)
    assert 0.7 < result.gain_interval[0] < 0.97 < result.gain_interval[1] < 1.3


@pytest.mark.parametrize(
    "state",
    [
        lambda rng: rng.integers(1500, size=2000),  # Numbers that only name states.
        lambda rng: [f"s{x}" for x in rng.integers(1500, size=2000)],
        lambda rng: rng.integers(6, size=(2000, 3)),
    ],
)
def test_states_that_repeat_or_are_only_names_keep_their_table(state):
    rng = np.random.default_rng(0)
    log = {"state": state(rng), "action": rng.integers(2, size=2000), "reward": rng.random(2000)}
    assert fit(log, bandit=True).thin_states  # Only a table has such.


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bins": {"age": 3}}, "the state has bins"),
        ({"regularizer": Forbid(np.eye(3)[[0] * 1500])}, "names states"),
        ({"network": Network(features="cnn")}, "no features module"),
    ],
)
def test_what_a_network_cannot_take_is_refused_by_name(log, change, message):
    with pytest.raises(ValueError, match=message):
        fit(log, **{"columns": ONCE.columns, "network": True} | change)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_small_log_does_not_credit_orders_with_the_low_stock_that_prompted_them():
    process = shops()
    result = fit(process.log(50, 0), columns=process.columns, gamma=0.95)
    fitted, logged = (
        process.rewards(x, 200, 150)[50:].mean()
        for x in (result.action_probabilities, process.behaviour)
    )
    assert fitted > logged + 0.3
