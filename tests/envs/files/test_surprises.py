"""Input that is easily misread, and input that is too large to be meant."""

import csv

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Discrete
from typer.testing import CliRunner

from gpmd_agent import GPMD, fit
from gpmd_agent.cli.app import app
from gpmd_envs import TabularMDP
from gpmd_envs.files import header

pytestmark = pytest.mark.filterwarnings("ignore")
ROWS = [(f"ward {i % 3}", i % 2, i % 2) for i in range(60)]


@pytest.mark.parametrize(
    ("heading", "line"),
    [
        ("state action reward", '"{1}" {2} {3}'),
        ('"state" "action" "reward"', '"{0}" "{1}" {2} {3}'),
        ("state\taction\treward", "{0}\t{1}\t{2}\t{3}"),
        ("  state   action  reward", '{0:<3}  "{1}"    {2}   {3}'),
    ],
)
def test_a_table_as_r_writes_it_is_read(heading, line, tmp_path):
    lines = [line.format(i, *row) for i, row in enumerate(ROWS, 1)]
    (tmp_path / "trial.txt").write_text("\n".join([heading, *lines]))
    policy = fit(tmp_path / "trial.txt", bandit=True)
    assert sorted(policy.states) == ["ward 0", "ward 1", "ward 2"]
    assert policy.predict("ward 1", deterministic=True)[0] == 1


def dated(n=60):
    rng = np.random.default_rng(0)
    days = (np.datetime64("2025-01-01") + np.arange(n)).astype(str).tolist()
    return {"joined": days, "action": rng.integers(2, size=n), "reward": rng.random(n)}


@pytest.mark.parametrize("serial", ["45988", 45988, 45988.5])
def test_a_serial_number_among_dates_is_refused(serial):
    log = dated()
    how = {"columns": {"state": "joined"}, "bandit": True, "network": True}
    with pytest.raises(ValueError, match="45988.* bare number in a column of dates"):
        fit(log, **how).predict(serial)
    log["joined"][7] = serial
    with pytest.raises(ValueError, match="bare number in a column of dates"):
        fit(log, **how)
    with pytest.raises(ValueError, match="bare number in a column of dates"):
        fit(log | {"state": log["action"]}, columns={"time": "joined"})


def test_decisions_keep_every_column_in_its_place_and_its_numbers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with (tmp_path / "log.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("state", "action", "reward"), *ROWS])
    given = [["", "note", "state", "note", "sum"], ["0", "first", "ward 1", "=1+1", "-1e-05"]]
    (tmp_path / "new.csv").write_text("\n".join(map(",".join, given)))
    CliRunner().invoke(app, ["fit", "log.csv", "--bandit", "--predict", "new.csv", "--out", "o"])
    head, row = csv.reader((tmp_path / "o/decisions.csv").read_text().splitlines())
    assert head[:6] == [*given[0], "action"]
    assert row[:5] == ["0", "first", "ward 1", "'=1+1", "-1e-05"]


def test_a_state_of_one_column_may_be_missing():
    rng = np.random.default_rng(0)
    state, action = rng.choice([0, 1, np.nan], 600), rng.integers(2, size=600)
    log = {"state": state, "action": action, "reward": 1.0 * (action == np.isnan(state))}
    with pytest.warns(UserWarning, match="empty cells count as a value of their own"):
        policy = fit(log, bandit=True)
    chosen = [policy.predict(x, deterministic=True)[0] for x in (0, 1, None, np.nan)]
    assert chosen == [0, 0, 1, 1]


def test_actions_can_be_sliced():
    actions = GPMD("Pendulum-v1").actions
    assert actions[1:6:2] == list(actions)[1:6:2] and actions[-1] == (2.0,)


def test_each_heading_is_looked_at_a_fixed_number_of_times(monkeypatch):
    calls = []
    monkeypatch.setattr(header, "bare_name", lambda name: calls.append(name) or str(name))
    names = [f"c{i}" for i in range(500)]
    header.Schema("log", {}, ("state",), chosen={"state": names}).places(names, "log", True)
    assert len(calls) < 5 * len(names)


class Coin(gym.Env):
    observation_space, action_space = Discrete(2), Discrete(2)

    def reset(self):
        return 0


@pytest.mark.parametrize("evaluator", ["replay", "network", "rollout"])
@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: gym.wrappers.TimeLimit(env, 5)])
def test_a_reset_that_takes_no_seed_is_named(evaluator, wrap):
    with pytest.raises(ValueError, match=r"Coin.reset must take seed= and options="):
        GPMD(wrap(Coin()), evaluator=evaluator, seed=0).learn(50)


def test_thousands_of_prices_are_refused_with_the_way_out_which_works():
    rng = np.random.default_rng(0)
    log = {"state": rng.integers(3, size=9000), "action": rng.uniform(1, 50, 9000).round(2)}
    log["reward"] = -abs(log["action"] - 30)
    with pytest.raises(ValueError, match=r"different actions in 9,000 rows.*--bins action=10"):
        fit(log, bandit=True)
    assert (
        abs(fit(log, bandit=True, bins={"action": 10}).predict(0, deterministic=True)[0] - 30) < 4
    )


def test_a_million_states_by_a_hundred_thousand_actions_are_refused():
    env = Coin()
    env.observation_space, env.action_space = Discrete(10**6), Discrete(10**5)
    with pytest.raises(ValueError, match="100,000 actions in each state .* MultiDiscrete"):
        GPMD(env)
    with pytest.raises(MemoryError, match="100,000 pairs needs about"):
        TabularMDP.from_function(lambda s, a: [(1, (s + 7 * a) % 10**6, 0)], 0, range(10**5))
