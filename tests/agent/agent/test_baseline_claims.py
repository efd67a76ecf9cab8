"""The gain over a baseline has a true interval, and a verdict on the baseline is not lost."""

import json
import shutil

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from typer.testing import CliRunner

from gpmd_agent import GPMD, Budget, evaluate, load
from gpmd_agent.cli import train as train_command
from gpmd_agent.cli.app import app
from gpmd_agent.evaluators import Network, Rollout
from gpmd_envs import Simulator, TabularEnv, TabularMDP

pytestmark = pytest.mark.filterwarnings("ignore")

SMALL = Network(hidden=[16], warm_up=200)
MODEL = TabularMDP(np.full((40, 2, 40), 1 / 40), np.tile([0.0, 1.0], (40, 1)))


def paying(space):
    """Action 1 earns 1 and takes four hours, and action 0 earns 0.5 and takes one."""

    def start(n, rng):
        return rng.integers(3, size=(n, *space.shape))

    def step(state, action, rng):
        return start(len(state), rng), (1 + action) / 2, False, {"a": 1.0 + 3 * action, "b": action}

    return Simulator(start, step, space, Discrete(2))


def drawing(chance, seed):
    rng = np.random.default_rng(seed)
    return lambda state: int(rng.random() > chance)


def test_the_gain_over_a_random_baseline_is_measured_on_fresh_draws():
    """One draw for each of the three states would give a gain of 0, 1/3, 2/3 or 1."""
    for seed in range(3):
        agent = GPMD(paying(Discrete(3)), gamma=0.5, baseline=drawing(0.5, seed), seed=seed)
        found = agent.learn(20_000).evaluation
        assert abs(found.gain - 0.5) < np.ptp(found.gain_interval) < 0.16


def test_in_a_model_only_a_baseline_that_draws_gives_the_gain_an_error():
    def evaluation(baseline):
        agent = GPMD(TabularEnv(MODEL), gamma=0.5, evaluator="exact", baseline=baseline)
        return agent.learn().evaluation

    drawn = evaluation(drawing(0.1, 0))
    assert abs(drawn.gain - 0.2) < np.ptp(drawn.gain_interval) < 0.02
    assert drawn.interval == pytest.approx((2, 2))
    assert evaluation(lambda state: [0.1, 0.9]).gain_interval == pytest.approx((0.2, 0.2))


def test_an_agent_keeps_its_duration_as_the_baseline():
    jobs = paying(Discrete(3))
    agent = GPMD(jobs, average=True, duration="a", seed=0).learn(3000)
    how = {"average": True, "episodes": 5, "max_steps": 50}
    assert evaluate(agent, jobs, baseline=lambda _: 1, **how).gain == pytest.approx(0.25)
    assert evaluate(lambda _: 1, jobs, baseline=agent, **how).gain == pytest.approx(-0.25)
    other = GPMD(jobs, average=True, duration="b")
    with pytest.raises(ValueError, match="different durations, 'a' and 'b'"):
        evaluate(agent, jobs, baseline=other, **how)
    assert evaluate(agent, jobs, baseline=other, duration="a", **how).value == pytest.approx(0.5)


KINDS = {
    "exact": (lambda: TabularEnv(MODEL), "exact"),
    "replay": (lambda: paying(Discrete(3)), "replay"),
    "network": (lambda: paying(Box(0, 2, (1,))), SMALL),
    "rollout": (lambda: paying(Box(0, 2, (1,))), Rollout(network=SMALL)),
}


def facts(agent):
    states = np.arange(3).reshape(-1, *agent.observation_space.shape)
    return (
        agent._action_sampler.probabilities(agent._current_policy(), states, None).tolist(),
        agent.keeps_baseline,
        agent.evaluation and (agent.evaluation.interval, agent.evaluation.gain_interval),
        agent.budget_status,
        agent.cost_intervals,
        agent.num_timesteps,
        repr(agent.history),
    )


@pytest.mark.parametrize("has_rules", [False, True], ids=["plain", "baseline and budget"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_call_that_takes_no_step_changes_nothing(kind, has_rules):
    make, evaluator = KINDS[kind]
    rules = {"baseline": lambda _: 0, "budgets": [Budget([0, 1], 1.5)]} if has_rules else {}
    agent, twin = (GPMD(make(), gamma=0.5, evaluator=evaluator, seed=0, **rules) for _ in "ab")

    def idle():
        before = facts(agent)
        agent.learn(0).learn(iterations=0).learn(1000, iterations=0)
        assert facts(agent) == before

    idle()
    assert facts(agent.learn(3000))[:-1] == facts(twin.learn(3000))[:-1]
    assert not agent.keeps_baseline
    idle()


def test_a_target_that_is_reached_already_leaves_the_verdict_on_the_baseline():
    agent = GPMD(paying(Discrete(3)), gamma=0.5, baseline=lambda _: 0, seed=0).learn(3000)
    before = facts(agent)
    assert agent.learn(3000, target_gap=10).stop_reason == "target_gap"
    assert facts(agent) == before and not agent.keeps_baseline


@pytest.fixture
def gpmd(tmp_path, monkeypatch):
    def summary(line):
        result = CliRunner().invoke(app, [*line.split(), "--json"])
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    monkeypatch.chdir(tmp_path)
    for name, best in ("left", 0), ("right", 1):
        rows = [f"0,{action},0,1,{int(action == best)}" for action in (0, 1)]
        lines = ["state,action,next_state,probability,reward", *rows]
        (tmp_path / f"{name}.csv").write_text("\n".join(lines))
    return summary


TRAIN = "train left.csv --gamma 0.5 --evaluator replay --seed 0 --timesteps 2000"


def test_resuming_a_finished_run_keeps_its_policy(gpmd):
    gpmd("solve right.csv --out poor")
    first = gpmd(f"{TRAIN} --baseline poor --out run")
    again = gpmd("train run --resume")
    assert not first["keeps_baseline"] and not load("run/agent.zip").keeps_baseline
    for name in "gain_interval", "timesteps", "iterations", "stop_reason":
        assert again[name] == first[name]


def test_a_run_keeps_its_own_copy_of_a_baseline_run(gpmd, monkeypatch):
    def earned(run):
        return gpmd(f"evaluate {run} --episodes 5 --max-steps 10")["mean"]

    gpmd("solve left.csv --out first")
    assert gpmd(f"{TRAIN} --baseline first --out second")["keeps_baseline"]
    gpmd("solve right.csv --out first --overwrite")
    assert gpmd(f"{TRAIN} --baseline second --out third")["keeps_baseline"]
    assert earned("second") == 10

    # This training dies, so its checkpoint waits beside the run that it was to replace.
    with monkeypatch.context() as patch:
        patch.setattr(train_command, "write_results", lambda *_: 1 / 0)
        CliRunner().invoke(app, f"{TRAIN} --baseline second --out first --overwrite".split())
    shutil.rmtree("second")
    assert earned("third") == 10
    for run in "first", "third":
        assert gpmd(f"train {run} --resume --timesteps 4000")["keeps_baseline"]
        assert earned(run) == 10
