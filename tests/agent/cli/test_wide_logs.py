import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from gpmd_agent import fit, load
from gpmd_agent.cli.app import app
from gpmd_agent.logs.departures import departures
from scripts.problems.sample_logs import clinic

PROCESS = clinic(1)
FIT = f"fit log.csv --column state={','.join(PROCESS.columns['state'])} --bandit --out run"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(("log.csv", "new.csv")):
        pd.DataFrame(PROCESS.log(3000, seed)).to_csv(name, index=False)


def summary(command):
    result = CliRunner().invoke(app, f"{command} --json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_the_command_fits_under_rules_and_decides_for_new_rows():
    Path("costs.csv").write_text("state,action,cost\n*,1,1\n*,2,1\n")
    Path("ward_rules.py").write_text(
        "from gpmd_agent.regularizers import Forbid\n"
        "in_a = Forbid(lambda row: [False, row['ward'] == 'A', False])\n"
    )
    rules = "--rules costs.csv --budget 0.5 --regularizer ward_rules.py:in_a"
    fitted = summary(f"{FIT} {rules} --predict new.csv")
    assert fitted["network"] and fitted["rules"][0]["holds"] and fitted["unsupported_share"] == 0
    decisions, new = pd.read_csv("run/decisions.csv"), pd.read_csv("new.csv")
    pd.testing.assert_frame_equal(decisions[list(new)], new)
    assert np.mean(decisions["policy's action"] > 0) == 0.5
    assert not decisions["p(1)"][new.ward == "A"].any() and Path("run/figure.png").exists()
    scored = summary("evaluate run --log new.csv")
    assert 0 < scored["gain_interval"][0] < fitted["gain"] < scored["gain_interval"][1]


def test_the_figure_names_the_columns_that_matter():
    with pytest.warns(UserWarning, match="a network is used"):
        result = fit("log.csv", columns={"state": PROCESS.columns["state"]}, bandit=True)
    assert set(list(departures(result).importance)[:3]) == {"severity", "age", "ward"}


def test_a_table_decides_too_and_a_lacking_column_is_refused_first():
    command = "fit log.csv --column state=age,ward --bins age=3 --bandit --out run --predict"
    pd.read_csv("new.csv").drop(columns="age").to_csv("bad.csv")
    result = CliRunner().invoke(app, f"{command} bad.csv")
    assert result.exit_code == 2 and "'age'" in result.output and not Path("run").exists()
    assert not summary(f"{command} new.csv")["network"]
    wanted = load("run/solution.zip").action_probabilities(pd.read_csv("new.csv"))
    np.testing.assert_allclose(pd.read_csv("run/decisions.csv").iloc[:, -3:], wanted)
