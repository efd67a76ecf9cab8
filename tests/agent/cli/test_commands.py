import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

from gpmd_agent import GPMD, Budget, solve
from gpmd_agent.cli.app import app
from gpmd_agent.regularizers import KL, ActionCost, Bounds
from gpmd_envs import TabularMDP

EXAMPLES = Path(__file__).parents[3] / "examples"
PUMP, RULES = EXAMPLES / "pump.csv", EXAMPLES / "pump_rules.csv"


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def gpmd(line, *paths):
    return CliRunner().invoke(app, [*line.split(), *map(str, paths)], catch_exceptions=False)


def summary_of(line, *paths):
    result = gpmd(f"{line}", *paths, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def rows_of(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


def test_train_writes_a_whole_run_that_evaluate_can_play():
    summary = summary_of("train FrozenLake-v1 --evaluator rollout --seed 0 --out run")
    returns, agent = summary["episode_return"], GPMD.load("run/agent.zip")
    assert returns["policy"] > 0.73 and [returns["uniform"], returns["optimal"]] == pytest.approx(
        [0.0139, 0.7402], abs=1e-4
    )
    assert summary == json.loads(Path("run/summary.json").read_text())
    assert len(rows_of("run/history.csv")) == summary["iterations"] == len(agent.history)
    assert all(
        float(r["probability"]) == agent.policy[int(r["state"]), int(r["action"])]
        for r in rows_of("run/policy.csv")
    )
    assert imread("run/figure.png").std() > 0.05
    scores = [summary_of(f"evaluate run --episodes 500 --seed {seed}") for seed in range(8)]
    low, high = np.transpose([each["interval"] for each in scores])
    assert np.sum((low < returns["policy"]) & (returns["policy"] < high)) >= 7
    assert np.mean([each["mean"] for each in scores]) == pytest.approx(returns["policy"], abs=0.015)
    assert (high < low + 0.1).all()


def test_the_summary_says_that_the_caps_hold_and_bind():
    result = gpmd(
        "train gpmd/ConstrainedMDP-v0 --env-kwarg n_states=30 --regularizer logbarrier --tau "
        "0.001 --gamma 0.9 --timesteps 1e7 --seed 0"
    )
    assert "caps (LogBarrier): holds; binds at" in result.stdout and "iteration" in result.stderr


def lines_of(line, *paths):
    """The printed summary, as pairs of a heading and a text."""
    return [re.split(r"  +", text, maxsplit=1) for text in gpmd(line, *paths).stdout.splitlines()]


@pytest.mark.parametrize("command", ["solve", "train --timesteps 1e5 --seed 0"])
def test_a_summary_opens_with_one_value_and_then_each_rule_and_budget(command):
    lines = lines_of(f"{command} --gamma 0.95 --budget 18 --out run --rules", RULES, PUMP)
    headings, texts = zip(*lines, strict=True)
    assert headings[:4] == ("value", "rule", "rule", "budget 1")
    assert not {"value", "episode return"} & set(headings[4:])
    summary = json.loads(Path("run/summary.json").read_text())
    earned = summary.get("value", summary["episode_return"]["policy"])
    assert float(texts[0].split(";")[0].replace(",", "")) == pytest.approx(earned, rel=1e-5)
    assert texts[2] == "floors (Bounds): holds; binds at 1 state/action pair: good/service"
    assert "against a limit of 18: " in texts[3] and summary["budgets"][0]["status"] in texts[3]


def test_with_a_baseline_the_value_is_in_the_units_of_the_gain():
    Path("my_shop.py").write_text(SHOP)
    flags = "--gamma 0.5 --timesteps 10000 --seed 0 --baseline my_shop:never --out run"
    value, gain, *others = lines_of(f"train my_shop:simulator {flags}")
    assert (value[0], gain[0]) == ("value", "gain") and "better than the baseline" in gain[1]
    # The baseline earns 1/2 a step, which is 1 when discounted by 1/2.
    assert float(value[1].split()[0]) - float(gain[1].split()[0]) == pytest.approx(1, abs=0.005)
    assert not {"value", "episode return", "improvement"} & {heading for heading, _ in others}
    keys = json.loads(Path("run/summary.json").read_text()).keys()
    assert keys > {"evaluation", "episode_return", "gain", "gain_interval", "improvement"}


def test_a_trees_summary_gives_its_value_and_gains_before_the_tree():
    gpmd("solve --gamma 0.95 --out run", PUMP)
    lines = lines_of("distill run --leaves 2 --baseline run")
    assert [heading for heading, _ in lines[:4]] == ["value", "gain", "gain", "tree"]
    assert lines[1][1].endswith("the baseline")


def test_policy_csv_shows_real_observations():
    summary_of("train Blackjack-v1 --timesteps 5000 --gamma 1 --seed 0 --out run")
    assert [r["action"] for r in rows_of("run/policy.csv") if r["state"] == "(20, 10, 0)"] == ["0"]


def test_an_environment_can_come_from_a_module_in_the_working_folder():
    Path("chatty_envs.py").write_text(
        "import gymnasium\nprint('hello')\n"
        "gymnasium.register('Chatty-v0', 'gpmd_envs.tasks.river_swim:RiverSwim')\n"
    )
    summary = summary_of(
        "train chatty_envs:Chatty-v0 --evaluator exact --algorithm adaptive --gamma 0.9 "
        "--target-gap 1e-3"
    )
    assert summary["stop_reason"] == "target_gap" and summary["certificate"]["gap"] <= 1e-3


def test_an_earlier_run_is_never_overwritten_unasked():
    line = "train gpmd/RiverSwim-v0 --iterations"
    assert [summary_of(f"{line} 2")["out"] for _ in range(2)] == [
        "runs/gpmd-RiverSwim-v0",
        "runs/gpmd-RiverSwim-v0-2",
    ]
    line = f"{line} 3 --out runs/gpmd-RiverSwim-v0"
    assert (
        "--overwrite" in gpmd(line).stderr and gpmd(f"{line} --overwrite --gamma 7").exit_code == 2
    )
    assert (
        "started with gamma = its default, not 0.5" in gpmd(f"{line} --resume --gamma 0.5").stderr
    )
    assert len(GPMD.load("runs/gpmd-RiverSwim-v0/agent.zip").history) == 2
    assert summary_of(f"{line} --overwrite")["iterations"] == 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train Nowhere-v0", "Nowhere"),
        ("train no_module:Thing-v0", "no_module"),
        ("train CartPole-v1 --evaluator replay", "continuous"),
        ("train FrozenLake-v1 --gamma 1.5", "gamma must be"),
        ("train FrozenLake-v1 --env-kwarg colour=red", "colour"),
        ("train FrozenLake-v1 --regularizer bounds:upper=0.2", "caps in state 0 add up to 0.8"),
        ("train FrozenLake-v1 --regularizer tsallis:p=2 --tau 1", "'p'"),
        ("train FrozenLake-v1 --regularizer entropy", "needs tau"),
        ("train FrozenLake-v1 --timesteps -5", "--timesteps must be positive, got -5"),
        ("train FrozenLake-v1 --env-kwarg reward_schedule=[1,0,NaN]", "is nan"),
        ("train FrozenLake-v1 --env-kwarg reward_schedule=[1,0,NaN] --evaluator rollout", "is nan"),
        ("train FrozenLake-v1 --resume", "no run"),
        ("solve gpmd/RiverSwim-v0 --gamma 1", "forever"),
        ("solve missing.csv", "missing.csv: No such file"),
        ("solve FrozenLake-v1 --budget 3", "needs a cost column"),
        ("evaluate nowhere", "not a run's folder"),
    ],
)
def test_a_mistake_gets_one_message_and_status_2(line, message):
    result = gpmd(line)
    errors = [text for text in result.stderr.splitlines() if text.startswith("error: ")]
    assert (result.exit_code, result.stdout, len(errors)) == (2, "", 1) and message in errors[0]


def test_solve_with_a_rules_file_equals_the_same_rules_in_python():
    mdp, cost = TabularMDP.read_csv(PUMP), np.array([0, 4, 10])
    bounds = Bounds({("good", "service"): 0.05}, {("worn", "service"): 0.6, ("leaking", "run"): 0})
    charged = summary_of("solve --gamma 0.95 --out a --rules", RULES, PUMP)
    expected = solve(mdp, bounds + ActionCost(cost), tau=1, gamma=0.95)
    assert charged["value"] == pytest.approx(expected.value)
    given_up = solve(mdp, gamma=0.95).value - mdp.initial @ mdp.values(expected.policy, 0.95)
    assert charged["cost_of_rules"] == pytest.approx(given_up)
    binding = [(b["state"], b["action"]) for rule in charged["rules"] for b in rule["binding"]]
    assert binding == [("worn", "service"), ("good", "service")]
    assert {"state": "worn", "action": "service", "probability": "0.6"}.items() < rows_of(
        "a/policy.csv"
    )[3].items()

    limited = summary_of("solve --gamma 0.95 --budget 18 --rules", RULES, PUMP)
    expected = solve(mdp, bounds, gamma=0.95, budgets=[Budget(cost, 18)])
    assert limited["value"] == pytest.approx(expected.value) and limited["budgets"][0]["cost"] <= 18
    low, high = summary_of("evaluate a --episodes 100")["interval"]
    assert low < charged["episode_return"]["policy"] < high


def test_a_named_state_overrides_the_star_and_a_reference_is_completed():
    Path("rules.csv").write_text("State;Action;Max;Reference\n*;1;50%;0,7\n3;1;20%;\n")
    caps = np.ones((6, 2))
    caps[:, 1] = [0.5, 0.5, 0.5, 0.2, 0.5, 0.5]
    expected = solve("gpmd/RiverSwim-v0", Bounds(upper=caps) + KL([0.3, 0.7]), tau=2)
    assert summary_of("solve gpmd/RiverSwim-v0 --rules rules.csv --tau 2")[
        "value"
    ] == pytest.approx(expected.value)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("wron,run,0.5", "line 3: unknown state 'wron'; the nearest known one is 'worn'"),
        (
            "good,Service,0.5",
            "line 3: unknown action 'Service'; the nearest known one is 'service'",
        ),
        ("good,service,50", "line 3: max is 50, but it is a probability"),
        ("good,run,0.8", "line 3: max is 0.8, but line 2 makes it 0.9"),
        ("broken,replace,0.5", "caps in state 'broken' add up to 0.5"),
    ],
)
def test_a_bad_rule_is_named_with_its_line(rule, message):
    Path("rules.csv").write_text(f"state,action,max\ngood,run,0.9\n{rule}\n")
    assert message in gpmd("train --rules rules.csv", PUMP).stderr


def test_fit_reports_the_gain_and_the_thin_states():
    rows = ["busy,fast,3,busy", "busy,slow,1,busy"] * 200 + [
        "busy,slow,1,quiet",
        "quiet,slow,0,busy",
    ]
    Path("log.csv").write_text("\n".join(["s,a,r,sp", *rows]))
    Path("rules.csv").write_text("state,action,max\n*,fast,0.75\n")
    summary = summary_of("fit log.csv --rules rules.csv --gamma 0.9 --out run")
    assert summary["gain"] == pytest.approx(5, rel=0.15) and summary["thin_states"] == ["quiet"]
    assert [
        (r["state"], r["action"], float(r["probability"])) for r in rows_of("run/policy.csv")
    ] == [
        ("busy", "fast", 0.75),
        ("busy", "slow", pytest.approx(0.25)),
        ("quiet", "slow", 1.0),
    ]


SHOP = """
import numpy as np
from gymnasium import spaces
from gpmd_envs import Simulator

def step(states, actions, rng):
    return rng.random(len(states)), np.where(actions, states[:, 0], 0.5)

def start(n, rng):
    return rng.random(n)

simulator = Simulator(start, step, spaces.Box(0, 1, (1,)), spaces.Discrete(2))

def never(state):
    return 0
"""


def test_a_simulator_from_a_module_is_trained_resumed_and_compared_with_a_function():
    Path("my_shop.py").write_text(SHOP)
    first = summary_of("train my_shop:simulator --gamma 0.5 --timesteps 10000 --seed 0 --out run")
    result = gpmd("train run --resume --timesteps 20000")
    assert result.stdout.count("policy improvement") == 1 and "no proof" in result.stdout
    assert first["evaluator"] == "rollout" and first["improvement"] >= 0
    assert 0 < first["eps_eval"] < 0.1 and imread("run/figure.png").std() > 0.05
    scored = summary_of("evaluate run --baseline my_shop:never --average --max-steps 200")
    assert scored["gain"] == pytest.approx(1 / 8, abs=0.005)  # E max(U, 1/2) = 5/8.
