"""Logs as people keep them give the answer of the tidy log."""

from collections import namedtuple
from datetime import date, timedelta
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import polars as pl
import pytest
from typer.testing import CliRunner

from gpmd_agent import fit, load, solve
from gpmd_agent.cli.app import app
from gpmd_agent.regularizers import Bounds
from reference import logged, small_mdp, start_value, whole_policy

MACHINES = """machine,week,wear,load,decision,profit,operator
A,2026-01-05,low,high,run,90,x
B,2026-01-05,high,low,service,-40,y
A,2026-01-12,high,high,service,-40,x
B,2026-01-12,low,low,run,70,y
"""
pytestmark = pytest.mark.filterwarnings("ignore:.*ignored the column")


@pytest.fixture(scope="module")
def reported_q():
    mdp = small_mdp(terminal=np.arange(6) == 5)
    return pd.DataFrame(logged(mdp, mdp.uniform_policy(), 60, seed=0, timed=True))


def assert_same(one, other):
    np.testing.assert_allclose(
        *(x.action_probabilities(np.arange(5)) for x in (one, other)), atol=1e-7
    )
    np.testing.assert_allclose(*([x.value, x.gain, *x.gain_interval] for x in (one, other)), 1e-3)


def test_interleaved_episodes_both_start_in_new(tmp_path):
    rows = [
        "1,0,new,run,1,worn,0",
        "2,0,new,run,1,worn,0",
        "1,1,worn,run,10,,1",
        "2,1,worn,run,10,,1",
    ]
    path = tmp_path / "log.csv"
    path.write_text("\n".join(["episode,step,state,action,reward,next_state,terminated", *rows]))
    for source in (path, pd.read_csv(path), pl.read_csv(path), pl.scan_csv(path)):
        assert fit(source, gamma=0.9).value == pytest.approx(1 + 0.9 * 10)
    with pytest.warns(UserWarning, match="the log: ignored the column.s. 'note'"):
        fit(pd.read_csv(path).assign(note=1))


@pytest.mark.parametrize("dropped", [[], ["sp"]])
def test_the_order_of_the_rows_changes_nothing(reported_q, dropped):
    log = reported_q.drop(columns=dropped).assign(episode="e" + reported_q.episode.astype(str))
    first = fit(log)
    for rows in (log.sort_values("step"), log[::-1], log.sample(frac=1, random_state=0)):
        other = fit(rows)
        assert (other.value, other.gain_interval) == (first.value, first.gain_interval)
        np.testing.assert_array_equal(other.policy, first.policy)


def test_taxi_sorted_by_step_has_a_narrow_interval_around_the_exact_gain(model):
    mdp = model("Taxi-v4")
    behaviour = 0.6 * solve(mdp).policy + 0.4 * mdp.uniform_policy()
    result = fit(pd.DataFrame(logged(mdp, behaviour, 2000, 0, timed=True)).sort_values("step"))
    gain = start_value(mdp, whole_policy(mdp, result), 0.99) - start_value(mdp, behaviour, 0.99)
    low, high = result.gain_interval
    assert 0 < low < gain < high < low + gain / 2


def test_rows_out_of_order_with_no_column_to_sort_by_name_the_flag(reported_q):
    mixed = reported_q.sort_values("step").drop(columns=["episode", "step"])
    with pytest.warns(UserWarning, match="do not follow from the row before.*--column episode"):
        fit(mixed)
    with pytest.raises(ValueError, match="no column says which.*--column episode"):
        fit(reported_q.sort_values("step").drop(columns=["episode", "sp"]))
    assert_same(
        fit(reported_q.rename(columns={"episode": "job"})[::-1], columns={"episode": "job"}),
        fit(reported_q),
    )


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%b %d, %Y", "%d %B %Y", "%Y%m%d", "%G-W%V",
     "%Y/%m/%d %I:%M %p", "%Y-%m-%dT%H:%M:%S+01:00", "%d-%b-%y", "%Y年%m月%d日", "W%V %G"],
)  # fmt: skip
def test_dates_as_people_spell_them_sort_as_the_steps(reported_q, tmp_path, spelling):
    days = [(date(2025, 12, 1) + timedelta(weeks=t)).strftime(spelling) for t in reported_q.step]
    log = reported_q.drop(columns=["step", "sp"]).assign(date=days).sample(frac=1, random_state=0)
    log.to_csv(tmp_path / "log.csv", index=False)
    assert_same(fit(tmp_path / "log.csv"), fit(reported_q))


def test_dates_that_sort_two_ways_are_refused_until_the_order_is_given():
    log = {"date": ["01/02/2026", "02/01/2026"], "s": ["x", "y"], "a": [0, 0], "r": [1, 10]}
    with pytest.raises(ValueError, match="'01/02/2026' may have its day.*--dayfirst"):
        fit(log, ends=True)
    assert fit(log, gamma=0.5, ends=True, dayfirst=True).value == pytest.approx(10.5)
    assert fit(log, gamma=0.5, ends=True, dayfirst=False).value == pytest.approx(6)


def arrays(log):
    names = {"s": "observations", "a": "actions", "r": "rewards", "done": "terminals"}
    return {new: log[old].to_numpy()[:, None] for old, new in names.items()} | {
        "timeouts": 0 * log.step
    }


def written(path, write):
    write(path)
    return path


Step = namedtuple("Step", "reward obs action done")
FORMS = {
    "arrays": lambda log, _: arrays(log),
    "npz": lambda log, at: written(at / "log.npz", lambda path: np.savez(path, **arrays(log))),
    "records": lambda log, _: log.to_records(index=False),
    "tuples": lambda log, _: list(log[["s", "a", "r", "sp", "done"]].itertuples(False, None)),
    "named tuples": lambda log, _: list(map(Step, log.r, log.s, log.a, log.done)),
    "dicts": lambda log, _: log.to_dict("records"),
    "indexed": lambda log, _: log.set_index(["episode", "step"])[::-1],
    "nullable": lambda log, _: log.convert_dtypes().assign(sp=lambda x: x.sp.mask(x.done)),
    "counter alone": lambda log, _: log.drop(columns=["episode", "sp"]),
    "parquet": lambda log, at: written(at / "log.parquet", log[::-1].to_parquet),
    "gzip": lambda log, at: written(at / "log.csv.gz", log[::-1].to_csv),
    "xlsx": lambda log, at: written(at / "log.xlsx", log[::-1].to_excel),
    "ods": lambda log, at: written(at / "log.ods", log[::-1].to_excel),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_tidy_answer(reported_q, tmp_path, form):
    assert_same(fit(FORMS[form](reported_q, tmp_path)), fit(reported_q))


@pytest.mark.parametrize("mark", [",", "\t", " "])
@pytest.mark.parametrize("origin", [0, 1])
def test_a_file_with_no_header_is_read_by_position(reported_q, tmp_path, mark, origin):
    reported_q.to_csv(tmp_path / "log.txt", header=False, index=False, sep=mark)
    roles = "episode", "time", "state", "action", "reward", "next_state", "terminated"
    columns = {role: place for place, role in enumerate(roles, origin)}
    assert_same(fit(tmp_path / "log.txt", columns=columns), fit(reported_q))


@pytest.mark.filterwarnings("ignore")
def test_a_minari_data_set_gives_the_answer_of_its_steps(tmp_path, monkeypatch):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env, rng, steps = minari.DataCollector(gym.make("Blackjack-v1")), np.random.default_rng(0), []
    for episode in range(100):
        (state, _), over = env.reset(seed=episode), False
        while not over:
            following, reward, over, _, _ = env.step(action := int(rng.integers(2)))
            steps.append((state, action, reward, state := following, over))
    ours, theirs = fit(steps), fit(env.create_dataset("cards/random-v0"))
    assert ours.states == theirs.states and ours.gain_interval == theirs.gain_interval


def test_last_rows_are_truncations_unless_episodes_end_there(reported_q):
    unmarked = reported_q.drop(columns=["sp", "done"])
    with pytest.warns(UserWarning, match="60 episode.s. stop at a row.*--ends"):
        # Where nothing ends, ten times the horizon brings about ten times the value.
        assert fit(unmarked).value == pytest.approx(10 * fit(unmarked, gamma=0.9).value, rel=0.2)
    assert_same(fit(unmarked, ends=True), fit(reported_q))


def test_one_long_run_is_resampled_in_blocks():
    rng = np.random.default_rng(0)
    action = rng.integers(2, size=5000)
    log = {"s": rng.integers(3, size=5000), "a": action, "r": action + rng.normal(size=5000)}
    with pytest.warns(UserWarning, match="1 episode"):
        low, high = fit(log, gamma=0.9).gain_interval
    assert 4 < low < 0.5 / (1 - 0.9) < high < 6


def test_the_command_fits_a_state_spread_over_columns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("log.csv").write_text(MACHINES)
    result = CliRunner().invoke(app, "fit log.csv --column state=wear,load --out run")
    assert "useful interval" in result.output and "2 episode(s) stop" in result.output
    assert "'operator'" in result.output and Path("run/figure.png").exists()
    policy = load("run/solution.zip")
    assert policy.predict(("high", "high"))[0] == "service"
    assert policy.predict({"load": "high", "wear": "low", "operator": "x"})[0] == "run"
    with pytest.warns(UserWarning, match=r"never shows the state \('hgih', 'low'\)"):
        policy.predict(("hgih", "low"))


def test_binned_columns_keep_their_edges_and_predict_from_raw_values(tmp_path):
    rng = np.random.default_rng(0)
    age, dose = rng.uniform(20, 80, 4000), rng.uniform(0, 10, 4000)
    log = {"age": age, "ward": rng.integers(2, size=4000), "dose": dose, "done": [True] * 4000}
    log["r"] = np.where(age < 50, -dose, dose)
    with pytest.warns(UserWarning, match="--bins age=5"):
        few = {name: x[:40] for name, x in log.items()}
        fit(few, columns={"state": "age", "action": "ward"}, network=False)
    columns = {"state": ["age", "ward"], "action": "dose"}
    fit(log, Bounds(upper=0.9), columns=columns, bins={"age": 4, "dose": [5]}).save(
        tmp_path / "fit"
    )
    result = load(tmp_path / "fit")
    np.testing.assert_allclose(result.bins["age"], [35, 50, 65], atol=1.5)
    np.testing.assert_allclose(result.actions, [2.5, 7.5], atol=0.3)
    for batch in ([(3, 0), (99.5, 1)], pl.DataFrame({"ward": [0, 1], "age": [3.0, 99.5]})):
        np.testing.assert_allclose(result.action_probabilities(batch), [[0.9, 0.1], [0.1, 0.9]])
    with pytest.warns(UserWarning, match="never shows the state"):
        np.testing.assert_allclose(result.action_probabilities((30, 7)), 0.5, atol=0.03)
    with pytest.raises(ValueError, match="bins names 'height'"):
        fit(log, columns=columns, bins={"height": 3})


def test_vectors_of_floats_are_binned_entry_by_entry():
    seen = np.random.default_rng(0).normal(size=(2000, 2)).astype(np.float32)
    action = np.arange(2000) % 2
    log = {"observations": seen, "actions": action, "rewards": action == (seen[:, 1] > 0)}
    result = fit(log | {"terminals": np.ones(2000)}, bins={"observations": 2})
    assert result.predict(np.array([[0.0, 3.0], [0.0, -3.0]]), deterministic=True)[0].tolist() == [
        1,
        0,
    ]


def test_a_time_that_is_a_duration_does_not_reorder_the_rows(reported_q):
    log = reported_q.drop(columns=["episode", "step"]).assign(
        time=np.random.default_rng(0).random(len(reported_q))
    )
    with pytest.warns(UserWarning, match="follow one another as they stand"):
        assert_same(fit(log), fit(reported_q))
