"""``gpmd tune``, and its run as a policy and a baseline for the other commands."""

import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from gpmd_agent import evaluate
from gpmd_agent.cli.app import app

PUMP = Path(__file__).parents[3] / "examples" / "pump.csv"
CODE = """
import numpy as np
from gymnasium.spaces import Discrete
from gpmd_envs import Simulator

def step(states, actions, rng):
    return states, 6.0 * actions - actions**2, True, {"used": actions}

stall = Simulator(lambda n, rng: np.zeros(n, int), step, Discrete(1), Discrete(20))

def total(state, parts):
    return parts.sum()

def when_worn(state, services):
    return "service" if services and state != "new" else "run"
"""


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("own_rules.py").write_text(CODE)


def gpmd(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


def summary_of(line):
    result = gpmd(f"{line} --json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


STALL = "tune own_rules:stall own_rules.py:total --timesteps 2000 --seed 0"


def test_a_tuned_run_is_evaluated_with_its_budget():
    summary = summary_of(f"{STALL} --parameter parts=[0,1]:[9,1] --budget used=2 --out rule")
    assert summary["parameters"] == {"parts": [1, 1]} and summary["value"] == 8
    assert json.loads(Path("rule/parameters.json").read_text()) == summary["parameters"]
    scored = summary_of("evaluate rule --episodes 10")
    assert scored["mean"] == 8 and scored["budgets"][0]["cost"] == 2


def test_a_rule_over_its_budget_exits_with_3_and_is_not_written():
    result = gpmd(f"{STALL} --parameter parts=[3,3]:[9,9] --budget used=2 --out rule")
    assert result.exit_code == 3 and "is 6, against a limit of 2: over" in result.stdout
    assert {path.name for path in Path("rule").iterdir()} == {"run.json", "summary.json"}


@pytest.mark.slow
def test_a_rule_for_a_model_is_a_baseline_to_train_from():
    tuned = summary_of(f"tune {PUMP} own_rules:when_worn --parameter services=0:1 --out rule")
    from own_rules import when_worn

    values = [evaluate(lambda s, k=k: when_worn(s, k), PUMP, gamma=0.99).value for k in (0, 1)]
    assert tuned["value"] == pytest.approx(max(values))
    summary_of(f"train {PUMP} --evaluator exact --iterations 1 --baseline rule --out learned")
    assert (
        summary_of("evaluate learned --baseline rule --episodes 5 --max-steps 5")["episodes"] == 5
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{STALL} --parameter parts=3", "takes NAME=LOW:HIGH"),
        (f"{STALL} --parameter parts=a:b", "must be (low, high)"),
        (f"{STALL} --parameter level=0:3", "cannot be called with"),
        ("tune own_rules:stall total --parameter parts=0:3", "must be MODULE:FUNCTION"),
    ],
)
def test_a_mistake_exits_with_2(line, message):
    result = gpmd(line)
    assert result.exit_code == 2 and message in result.stderr
    assert not Path("runs").exists()
