"""``gpmd evaluate`` prints the costs, and writes its figure and its steps."""

import json
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

from gpmd_agent.cli.app import app

EXAMPLES = Path(__file__).parents[3] / "examples"


def gpmd(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


def summary_of(line):
    result = gpmd(f"{line} --json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.fixture
def plan(tmp_path, monkeypatch):
    """A run whose budget binds. Its discounted limit is far below what an episode spends."""
    monkeypatch.chdir(tmp_path)
    Path("hours.csv").write_text("state,action,cost\n*,service,1\n")
    model = EXAMPLES / "pump.csv"
    return summary_of(f"solve {model} --gamma 0.8 --budget hours.csv=0.2 --out plan")


def test_costs_are_summed_as_their_limit_means_them(plan):
    summary = summary_of("evaluate plan --episodes 200 --max-steps 40")
    (budget,) = summary["budgets"]
    low, high = budget["interval"]
    assert plan["budgets"][0]["cost"] == pytest.approx(0.2)
    assert budget["cost"] == pytest.approx(0.2, abs=high - low) and high - low < 0.15
    assert "against a limit of 0.2" in gpmd("evaluate plan --episodes 5 --max-steps 5").stdout


@pytest.mark.slow
def test_out_gets_the_figure_and_the_steps(plan):
    summary = summary_of("evaluate plan --episodes 10 --max-steps 7 --baseline plan --out shown")
    steps = pd.read_csv("shown/steps.csv")
    assert len(steps) == 2 * 10 * 7
    assert steps.groupby(["policy", "run"]).reward.sum().mean() == pytest.approx(summary["mean"])
    assert imread("shown/figure.png").std() > 0.05
    assert json.loads(Path("shown/summary.json").read_text()) == summary

    assert "--overwrite" in gpmd("evaluate plan --out shown").stderr
    assert "a folder of its own" in gpmd("evaluate plan --out plan --overwrite").stderr
    assert "--record needs --out" in gpmd("evaluate plan --record 3").stderr
    summary_of(f"evaluate plan --log {EXAMPLES / 'pump_log.csv'} --out shown --overwrite")
    assert {x.name for x in Path("shown").iterdir()} == {"figure.png", "run.json", "summary.json"}
