"""Columns as people's logs have them: losses, propensities, censoring and infinite cells."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from typer.testing import CliRunner

from gpmd_agent import Budget, distill, evaluate, fit
from gpmd_agent.cli.app import app

pytestmark = pytest.mark.filterwarnings("ignore:.*a network is used", "ignore:.*ignored the column")


def effect(log, **columns):
    return evaluate(lambda _: 1, log, baseline=lambda _: 0, bandit=True, columns=columns)


def ramped(n=6000):
    """Action 1 costs 0.2 less. It was mostly taken late, when everything cost 0.5 more."""
    rng = np.random.default_rng(0)
    late = np.arange(n) >= n // 2
    chance = np.where(late, 0.85, 0.15)
    action = 1 * (rng.random(n) < chance)
    cost = 1 + 0.5 * late - 0.2 * action + 0.1 * rng.normal(size=n)
    probability = np.where(action, chance, 1 - chance)
    return pd.DataFrame({"action": action, "cost": cost, "probability": probability})


def test_a_loss_is_minimized_and_its_gain_is_the_loss_that_is_saved():
    log = ramped()
    assert effect(log, loss="cost").gain == pytest.approx(0.2, abs=0.04)
    for result in (
        fit(log, bandit=True, columns={"loss": "cost"}),
        fit(log.rename(columns={"cost": "Loss"}), bandit=True),
    ):
        assert result.predict(None, deterministic=True)[0] == 1
        assert (result.gain, result.value) == pytest.approx((0.1, -1.05), abs=0.03)
        assert "the loss that is saved" in result.basis


def test_a_reward_is_preferred_to_a_column_headed_loss_and_a_named_reward_is_maximized():
    log = ramped().rename(columns={"cost": "loss"})
    assert effect(log.assign(reward=log.loss)).gain == pytest.approx(-0.2, abs=0.04)
    assert effect(log, reward="loss").gain == pytest.approx(-0.2, abs=0.04)
    with pytest.raises(ValueError, match="either its reward or its loss"):
        effect(log, reward="loss", loss="loss")


def test_a_cost_is_not_guessed_to_be_the_loss(tmp_path):
    ramped(100).to_csv(tmp_path / "log.csv", index=False)
    for source in (ramped(100), tmp_path / "log.csv"):
        for budgets in ((), [Budget("cost", 1)]):
            with pytest.raises(ValueError, match="lower is better, use --column loss=cost"):
                fit(source, bandit=True, budgets=budgets)


def test_the_summary_says_that_the_gain_is_a_saved_loss(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = ramped()
    log[::2].to_csv("log.csv", index=False)
    log.assign(profit=-log.cost)[1::2].to_csv("new.csv", index=False)
    said = CliRunner().invoke(app, "fit log.csv --bandit --column loss=cost --out run").output
    assert "better than the logged behaviour; a gain is loss saved" in said
    for flags in ("", "--column reward=profit"):
        scored = CliRunner().invoke(app, f"evaluate run --log new.csv --json {flags}")
        assert json.loads(scored.stdout)["gain"] == pytest.approx(0.1, abs=0.03)


def cluster_trial(clinics, chance, seed):
    rng = np.random.default_rng(seed)
    clinic = np.repeat(np.arange(clinics), 40)
    action = 1 * (rng.random(clinics) < chance)[clinic]
    reward = action + 0.1 * rng.normal(size=len(clinic))
    return {"clinic": clinic, "action": action, "reward": reward, "p": np.full(len(clinic), chance)}


@pytest.mark.parametrize("clinics", [20, 100])
def test_the_true_propensity_of_a_cluster_randomized_trial_is_accepted(clinics):
    for seed in range(12):
        found = effect(cluster_trial(clinics, 0.5, seed), cluster="clinic", propensity="p")
        assert found.gain == pytest.approx(1, abs=0.1)


def test_wrong_propensities_are_still_noticed_among_clusters():
    trial = cluster_trial(40, 0.25, 0)
    with pytest.warns(UserWarning, match="the chance of the same one of the two actions"):
        found = effect(trial, cluster="clinic", propensity="p")
    right = trial | {"p": np.where(trial["action"], 0.25, 0.75)}
    assert found.gain_interval == effect(right, cluster="clinic", propensity="p").gain_interval
    with pytest.raises(ValueError, match="do not fit how often"):
        effect(trial | {"action": trial["clinic"] % 3}, cluster="clinic", propensity="p")


def test_propensities_are_checked_under_the_sampling_weights():
    """All buyers are kept, and most of them were treated, so the rows look far from 50:50."""
    rng = np.random.default_rng(0)
    action = rng.integers(2, size=100_000)
    bought = rng.random(len(action)) < 0.005 + 0.04 * action
    log = pd.DataFrame({"action": action, "reward": 1 * bought, "w": np.where(bought, 1, 50)})
    log = log[bought | (rng.random(len(log)) < 0.02)].assign(p=0.5)
    assert effect(log, weight="w", propensity="p").gain == pytest.approx(0.04, abs=0.008)


def survival(**more):
    rng = np.random.default_rng(0)
    action = rng.integers(2, size=400)
    return {"action": action, "months": 5.0 + action, **more}


LEFT = np.arange(400) % 7 == 0


@pytest.mark.parametrize(
    ("more", "columns"),
    [
        ({"censored": LEFT}, {}),
        ({"CNSR": 1 * LEFT}, {}),
        ({"event": 1 - LEFT}, {}),
        ({"status": 2 - LEFT}, {}),
        ({"left": np.where(LEFT, "yes", "no")}, {"censored": "left"}),
    ],
)
def test_censored_outcomes_are_refused(more, columns):
    with pytest.raises(ValueError, match=f"{next(iter(more))}' marks censored.*wrong sign"):
        effect(survival(**more), reward="months", **columns)
    assert effect(survival(**more), reward="months", censored=None).gain == pytest.approx(1)


def test_a_column_that_marks_no_censoring_is_accepted():
    assert effect(survival(censored=0 * LEFT), reward="months").gain == pytest.approx(1)
    assert effect(survival(status=LEFT), reward="months", state="status").gain > 0.95
    sales = survival(status=LEFT)
    sales["reward"] = sales.pop("months")
    assert effect(sales).gain == pytest.approx(1)


@pytest.mark.parametrize("bins", [None, {"x": 10}])
def test_an_infinity_is_a_number_beyond_the_others(bins, tmp_path):
    rng = np.random.default_rng(0)
    x, action = rng.random(1000), rng.integers(2, size=1000)
    log = pd.DataFrame({"x": np.select([x > 0.95, x < 0.15], [np.inf, -np.inf], x)})
    log = log.assign(action=action, reward=action * np.sign(x - 0.5))
    (tmp_path / "log.csv").write_text(log.to_csv(index=False).replace("inf", "Infinity"))
    for source in (log, tmp_path / "log.csv"):
        result = fit(source, columns={"state": "x"}, bins=bins, bandit=True)
        chosen = result.predict({"x": [-np.inf, 0.3, 0.7, np.inf]}, deterministic=True)[0]
        assert chosen.tolist() == [0, 0, 1, 1]


def test_a_tree_can_split_an_infinity_from_the_largest_number():
    rng = np.random.default_rng(0)
    ratio, action = rng.choice([0.5, 1.5, np.inf], 600), rng.integers(2, size=600)
    log = {"state": ratio, "action": action, "reward": 1.0 * (action == np.isinf(ratio))}
    tree = distill(fit(log, bandit=True), log, leaves=2)
    assert [tree.predict(x)[0] for x in (0.5, 1.5, np.inf)] == [0, 0, 1]


@pytest.mark.parametrize("kind", [pl.Categorical, pl.Enum(list(map(str, range(100, 120))))])
def test_the_categories_of_a_parquet_file_from_polars_are_not_read_as_numbers(kind, tmp_path):
    rng = np.random.default_rng(0)
    store, action = rng.integers(100, 120, 1000), rng.integers(2, size=1000)
    log = {"state": pl.Series(store.astype(str), dtype=kind), "action": action}
    pl.DataFrame(log | {"reward": 1.0 * (action == store % 2)}).write_parquet(
        path := tmp_path / "log.parquet"
    )
    assert distill(fit(path, bandit=True), path, leaves=2).evaluation.value > 0.95
