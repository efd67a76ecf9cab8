"""A log is read as its data say, and where two readings give different answers, ``fit`` asks."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from gpmd_agent import DataWarning, ReadingWarning, UnseenInputWarning, evaluate, fit
from gpmd_agent.cli.app import app
from gpmd_agent.logs.reading import LogReading

pytestmark = pytest.mark.filterwarnings("ignore::gpmd_agent.GPMDWarning")


def read(log, **how):
    return LogReading(**how).read(log, ())


def effect(log, **how):
    return evaluate(lambda x: 1, log, baseline=lambda x: 0, bandit=True, **how)


def chance_of(result, state, action):
    return result.action_probabilities(state)[result.actions.index(action)]


def episodes(count, length, reward, seed=0):
    """``reward(rng, step)`` gives the rewards of all the rows."""
    rng = np.random.default_rng(seed)
    episode, step = np.divmod(np.arange(count * length), length)
    state, action = rng.integers(2, size=(2, len(step)))
    log = {"episode": episode, "step": step, "state": state, "action": action}
    return pd.DataFrame(log | {"reward": reward(rng, step)})


def test_final_outcomes_in_unmarked_last_rows_are_asked_about(tmp_path):
    rows = []
    for patient, treat in enumerate(np.random.default_rng(0).random(300) < 0.5):
        rows.append((patient, 0, "admitted", "treat" if treat else "wait", -1 * treat))
        rows.append((patient, 1, "better" if treat else "worse", "leave", 10 if treat else -10))
    path = tmp_path / "log.csv"
    pd.DataFrame(rows, columns=["patient", "step", "state", "action", "reward"]).to_csv(path)
    with pytest.raises(ValueError, match="300 episode.*ends=True.*--truncated .ends=False"):
        fit(path)
    assert fit(path, ends=True, gamma=1).value == pytest.approx(9, abs=0.1)
    assert chance_of(fit(path, ends=False), "admitted", "treat") < 0.5
    command = ["fit", str(path), "--json", "--overwrite", "--out", str(tmp_path / "run")]
    assert "--truncated" in CliRunner().invoke(app, command).stderr
    assert json.loads(CliRunner().invoke(app, [*command, "--truncated"]).stdout)["gain"] < 1


@pytest.mark.parametrize(
    ("count", "reward"),
    [
        (2, lambda rng, t: 1.0 * (t == 4)),
        (3, lambda rng, t: np.where(t == 4, 100, -1)),
        (500, lambda rng, t: np.where(t == 4, rng.random(len(t)) < 0.02, -1 * (t == 0))),
        (100, lambda rng, t: rng.normal(2.0 * (t == 4))),
        (100, lambda rng, t: np.where(t == 4, 0, rng.choice([-1, 1], len(t)))),
    ],
    ids=["only outcomes", "a tiny log", "rare outcomes", "a bonus", "within the range"],
)  # fmt: skip
def test_last_rewards_of_another_kind_are_noticed(count, reward):
    with pytest.raises(ValueError, match="as final outcomes do"):
        read(episodes(count, 5, reward))


@pytest.mark.parametrize("count", [3, 30, 3000])
@pytest.mark.parametrize(
    "reward",
    [
        lambda rng, t: rng.normal(size=len(t)),
        lambda rng, t: rng.lognormal(size=len(t)),
        lambda rng, t: rng.normal(t / 10),
        lambda rng, t: 1 * (rng.random(len(t)) < 0.3),
        lambda rng, t: np.where(t == 9, np.nan, -1),
    ],
    ids=["normal", "skewed", "a trend", "flags", "empty last rows"],
)
def test_ordinary_last_rewards_are_not_asked_about(count, reward):
    for seed in range(5):
        with pytest.warns(ReadingWarning, match="taken to be truncated"):
            assert read(episodes(count, 10, reward, seed)).starts.sum() == count


def invoices():
    """The vendor, action 1, costs 15 and half of its invoices are missing. Our crew costs 10."""
    log = episodes(200, 10, lambda rng, t: rng.random(len(t))).assign(state=0)
    lost = (log.reward < 0.5) & (log.action == 1) & (log.step < 9)
    return log.assign(reward=(-10 - 5 * log.action).mask(lost), done=log.step == 9)


def test_missing_invoices_are_not_free():
    with pytest.raises(ValueError, match=r'\(\d+ of \d+ with 1, 0 of.*missing="zero".*"weight"'):
        fit(invoices())
    weighted = fit(invoices(), missing="weight", gamma=1)
    low, high = weighted.gain_interval
    vendor = chance_of(weighted, 0, 1)
    assert vendor < 0.25 and low < 10 * 5 * (0.5 - vendor) < high
    assert chance_of(fit(invoices(), missing="zero"), 0, 1) > 0.5


def test_a_log_that_has_only_outcomes_leaves_its_other_rewards_empty():
    log = episodes(50, 3, lambda rng, t: np.where(t == 2, 7, np.nan))
    assert read(log, ends=True).reward.tolist() == [0, 0, 7] * 50


def test_outcomes_that_are_hardly_ever_seen_widen_the_interval():
    """The action gains 0.5 in two states, and loses 0.5 in a third whose outcomes are not seen."""
    rng = np.random.default_rng(0)
    state = rng.integers(3, size=3000)
    action = rng.integers(2, size=3000)
    reward = 1.0 * (rng.random(3000) < np.where(state == 2, 0.75 - action / 2, 0.25 + action / 2))
    log = {"state": state, "action": action, "reward": np.where(state == 2, np.nan, reward)}
    with pytest.warns(DataWarning, match="hardly ever seen"):
        low, high = effect(log, missing="weight").gain_interval
    assert -0.3 < low < 0.5 / 3 < high


def test_a_low_response_rate_alone_keeps_a_finite_and_true_interval():
    rng = np.random.default_rng(0)
    action = rng.integers(2, size=20_000)
    seen = rng.random(20_000) < 0.02
    log = {"action": action, "reward": np.where(seen, rng.normal(action), np.nan)}
    low, high = effect(log, missing="weight").gain_interval
    assert high - low == pytest.approx(2 * 1.96 * 2 / np.sqrt(seen.sum()), rel=0.2)


def confounded(spread=0.4):
    """The treatment does harm, but the healthy get it more often, and health is not logged."""
    rng = np.random.default_rng(0)
    healthy = rng.random(4000) < 0.5
    chance = np.where(healthy, 0.5 + spread, 0.5 - spread)
    action = 1 * (rng.random(4000) < chance)
    reward = healthy - 0.2 * action + rng.normal(size=4000) / 10
    log = {"action": action, "reward": reward, "propensity": np.where(action, chance, 1 - chance)}
    return pd.DataFrame(log), chance


@pytest.mark.parametrize(
    ("cell", "cause"), [("", "is empty"), ("NA", "is empty"), ("0", "not above 0"), ("?!", "'.!'")]
)
def test_one_bad_propensity_is_an_error_that_names_its_line(cell, cause, tmp_path):
    log, _ = confounded()
    log = log.assign(propensity=log.propensity.astype(str).mask(log.index == 7, cell))
    log.to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(ValueError, match=f"line 9: propensity.*{cause}.*--column propensity="):
        fit(tmp_path / "log.csv", bandit=True)
    assert read(tmp_path / "log.csv", bandit=True, columns={"propensity": None}).propensity is None


def test_a_score_that_is_no_propensity_is_refused_and_an_empty_column_is_harmless():
    log, _ = confounded()
    with pytest.raises(ValueError, match="do not fit how often.*--column propensity="):
        read(log.assign(propensity=0.05), bandit=True)
    assert read(log.assign(propensity=np.nan), bandit=True).propensity is None


@pytest.mark.parametrize("spread", [0.06, 0.1, 0.4])
def test_the_chance_of_treatment_is_told_from_that_of_the_rows_own_action(spread):
    log, treating = confounded(spread)
    for column in (log.propensity, treating, 1 - treating):
        found = read(log.assign(propensity=column), bandit=True).propensity
        np.testing.assert_allclose(found, log.propensity)


def test_padding_needs_no_propensities():
    log = episodes(50, 4, lambda rng, t: 1.0 * (t == 1))
    log = log.assign(done=log.step >= 1, propensity=np.where(log.step > 1, np.nan, 0.5))
    assert read(log).propensity.tolist() == [0.5] * 100


def clustered(heading, groups=20, size=100, assigned=True):
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(groups), size)
    action = group % 2 if assigned else rng.integers(2, size=len(group))
    reward = rng.normal(size=groups)[group] + rng.normal(size=len(group))
    return pd.DataFrame({heading: [f"g{x}" for x in group], "action": action, "reward": reward})


@pytest.mark.parametrize(
    ("heading", "how"),
    [
        ("Cluster ID", {"assigned": False, "groups": 6}),
        ("clinic", {"assigned": False}),
        ("clinic", {"groups": 6}),
        ("teacher", {}),
    ],
)
def test_a_cluster_is_used_as_if_it_were_named(heading, how):
    log = clustered(heading, **how)
    assert effect(log).interval == pytest.approx(effect(log, columns={"cluster": heading}).interval)
    assert (
        np.ptp(effect(log, columns={"cluster": None}).interval) < np.ptp(effect(log).interval) / 2
    )


def test_clusters_are_found_in_the_whole_of_a_sorted_file(tmp_path):
    clustered("teacher", 12, 4000).to_csv(tmp_path / "log.csv", index=False)
    assert np.bincount(read(tmp_path / "log.csv", bandit=True).cluster).tolist() == [4000] * 12


def test_the_unit_of_assignment_is_the_cluster_and_an_empty_cell_stands_alone():
    log = clustered("clinic", 40, 50)
    nested = log.assign(room=log.index // 10, hospital=log.index // 200)
    assert read(nested, bandit=True).cluster.max() + 1 == 40
    assert read(log.assign(clinic=log.clinic.mask(log.index < 3)), bandit=True).cluster.max() == 42
    by_flags = log.rename(columns={"clinic": "customer"}).assign(state=0, done=True)
    assert read(by_flags).cluster.max() + 1 == 40


def test_columns_that_are_no_clusters_are_left_alone():
    log = clustered("region", assigned=False)
    price = log.action * (1 + log.index % 15)
    others = log.assign(price=price, customer=log.index, site=log.index % 3, year=2026)
    assert read(others, bandit=True).cluster is None


@pytest.mark.parametrize("leak", ["reward", "action"])
def test_an_outcome_or_an_action_in_the_state_is_refused(leak):
    log = episodes(50, 2, lambda rng, t: rng.integers(2, size=len(t)))
    with pytest.raises(ValueError, match=f"the {leak} '{leak}' is also part of the state"):
        fit(log, bandit=True, columns={"state": ["state", leak], leak: leak})


def walks():
    """Forty jobs each go through states 0 to 5, and their rows are interleaved."""
    log = episodes(40, 6, lambda rng, t: np.ones(len(t))).sort_values("step", kind="stable")
    return log.assign(state=log.step, next_state=log.step + 1, done=log.step == 5)


def are_walks(log):
    return log.state.tolist() == list(range(6)) * 40 and (log.starts == (log.state == 0)).all()


@pytest.mark.parametrize("dropped", [[], ["next_state"], ["next_state", "done"]])
def test_an_unused_column_that_may_name_interleaved_episodes_is_asked_about(dropped):
    log = walks().drop(columns=["step", *dropped]).rename(columns={"episode": "job"})
    with pytest.raises(ValueError, match="--column episode=job"):
        fit(log, ends=True)
    assert are_walks(read(log, ends=True, columns={"episode": "job"}))
    assert read(log, columns={"episode": None}).rows > 200


def test_independent_transitions_are_read_with_a_notice():
    log = walks().drop(columns=["episode", "step"]).assign(operator=np.arange(240) % 7)
    with pytest.warns(ReadingWarning, match="each of them counts as a start"):
        assert fit(log, gamma=1).value == pytest.approx(np.mean([6, 5, 4, 3, 2, 1]), rel=0.02)


def test_an_unreadable_column_is_left_out_only_if_the_rows_are_in_order_without_it():
    log = walks().assign(episode=lambda x: x.episode.mask(x.index == 7))
    with pytest.raises(ValueError, match="episode is empty, and without that column"):
        fit(log)
    with pytest.warns(ReadingWarning, match="in order without that column"):
        assert are_walks(read(log.sort_index()))


def test_episodes_whose_order_is_unknown_are_asked_about():
    log = walks().sort_index()[::-1]
    with pytest.raises(ValueError, match="not known where the episodes start.*time=NAME"):
        fit(log.drop(columns="step"))
    tied = log.assign(step=log.step // 2).drop(columns="next_state")
    with pytest.raises(ValueError, match="not sorted by time"):
        fit(tied)
    with pytest.warns(ReadingWarning, match="keep their order"):
        assert are_walks(read(tied[::-1]))


def test_two_columns_that_give_different_episodes_are_asked_about():
    log = walks().sort_index().drop(columns=["episode", "step", "next_state", "done"])
    log = log.assign(order_id=log.index // 6, account_id=log.index // 12)
    with pytest.raises(ValueError, match="'order_id', 'account_id' could name the episodes"):
        fit(log, ends=True)
    with pytest.raises(ValueError, match="'customer', 'order_id' could name the episodes"):
        fit(log.rename(columns={"account_id": "customer"}), ends=True)
    # Where flags end the episodes, both columns give the same ones.
    assert are_walks(read(log.assign(done=log.state == 5)))


def test_a_state_in_which_one_episode_was_cut_off_is_no_ending():
    """Every step costs 1 for ever, so no action is better than another."""
    log = episodes(30, 20, lambda rng, t: -np.ones(len(t)))
    log["next_state"] = np.roll(log.state, -1)
    log.loc[19, "next_state"] = 99
    assert not read(log).for_table()[1].any()
    log.loc[log.step == 19, "next_state"] = 99
    assert read(log).for_table()[1].tolist() == [False, False, True]


def test_a_category_in_another_case_is_not_taken_for_a_new_one():
    rng = np.random.default_rng(0)
    region, action = rng.integers(2, size=(2, 300))
    log = {"age": rng.normal(size=300), "region": np.array(["north", "south"])[region]}
    log |= {"action": action, "reward": 1.0 * (action == region)}
    result = fit(log, columns={"state": ["age", "region"]}, bandit=True)
    with pytest.raises(ValueError, match="never shows the region 'South', but it shows 'south'"):
        result.predict({"age": [0.0, 0.0], "region": ["east", "South"]})
    with pytest.warns(UnseenInputWarning, match="never shows the region 'east'"):
        result.predict({"age": 0.0, "region": "east"})
