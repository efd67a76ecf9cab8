"""Uneven time: a job that pays 3 in 4 hours is better a step, and one that pays 1 in 1 an hour."""

import json

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from typer.testing import CliRunner

from gpmd_agent import GPMD, Budget, distill, evaluate, load, solve
from gpmd_agent.cli.app import app
from gpmd_agent.evaluators import Network, Rollout
from gpmd_agent.regularizers import Bounds, Forbid
from gpmd_envs import Quantities, Simulator, TabularEnv, TabularMDP

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHORT, LONG = range(2)
PAY = np.array([1.0, 3.0])
HOURS = np.array([1.0, 4.0])
SMALL = Network(hidden=(16,), warm_up=100, batch_size=32, learning_rate=0.01)


def random_model(seed):
    """The first action takes no time in one state."""
    rng = np.random.default_rng(seed)
    moves = rng.dirichlet(np.full(6, 0.5), (6, 3))
    durations = rng.uniform(0.2, 3, (6, 3))
    durations[0, 0] = 0
    rewards = rng.uniform(0, 1, (6, 3))
    model = TabularMDP(moves, rewards, initial=np.full(6, 1 / 6), durations=durations, layout="SAS")
    return model, moves, rng.uniform(0, 1, (6, 3))


def best_rate(model, moves, limited=lambda x: []):
    """The linear program whose variables are each pair's steps in a unit of time."""
    x = cp.Variable(model.rewards.shape, nonneg=True)
    balance = cp.sum(x, axis=1) == cp.vec(x, order="C") @ moves.reshape(-1, len(moves))
    one_unit = cp.sum(cp.multiply(x, model.durations)) == 1
    revenue = cp.Maximize(cp.sum(cp.multiply(x, model.rewards)))
    return cp.Problem(revenue, [balance, one_unit, *limited(x)]).solve()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["free", "forbid", "caps", "time", "step"])
def test_solve_agrees_with_a_linear_program(kind, seed):
    model, moves, costs = random_model(seed)

    def spent(x):
        return cp.sum(cp.multiply(x, costs))

    rule, budgets, limited = {
        "free": (None, [], lambda x: []),
        "forbid": (Forbid([True, False, False]), [], lambda x: [x[:, 0] == 0]),
        "caps": (Bounds(upper=0.5), [], lambda x: [x <= 0.5 * cp.sum(x, axis=1, keepdims=True)]),
        "time": (None, [Budget(costs, 0.3, "time")], lambda x: [spent(x) <= 0.3]),
        "step": (None, [Budget(costs, 0.4, "step")], lambda x: [spent(x) <= 0.4 * cp.sum(x)]),
    }[kind]
    solution = solve(model, rule, average=True, budgets=budgets)
    assert solution.value == pytest.approx(best_rate(model, moves, limited), abs=1e-5)
    assert solution.certificate.gap < 1e-4
    result = evaluate(solution, model, average=True, budgets=budgets)
    assert (result.value, *result.costs) == pytest.approx((solution.value, *solution.costs))


def test_a_discount_goes_by_time():
    model, moves, _ = random_model(0)
    v = np.zeros(6)
    for _ in range(1000):
        v = (model.rewards + 0.8**model.durations * (moves @ v)).max(axis=1)
    solution = solve(model, gamma=0.8)
    np.testing.assert_allclose(solution.v, v, atol=1e-6)
    assert evaluate(solution, model, gamma=0.8).value == pytest.approx(v.mean())
    played = evaluate(solution, TabularEnv(model), gamma=0.8, episodes=400)
    assert played.value == pytest.approx(v.mean(), abs=np.ptp(played.interval))


def test_the_command_trains_by_a_files_durations_unless_told_not_to(tmp_path):
    path = tmp_path / "jobs.csv"
    path.write_text("s,a,sp,p,r,duration\nfree,short,free,1,1,1\nfree,long,free,1,3,4\n")
    command = ["train", str(path), "--timesteps", "5000", "--overwrite", "--out", f"{tmp_path}/run"]
    for flags, best in (([], SHORT), (["--duration="], LONG)):
        assert CliRunner().invoke(app, command + flags, catch_exceptions=False).exit_code == 0
        assert load(tmp_path / "run" / "agent.zip").policy[0, best] > 0.9


def test_a_model_file_has_a_column_for_them(tmp_path):
    path = tmp_path / "jobs.csv"
    path.write_text(
        "state,action,next_state,probability,reward,duration\n"
        "free,short,free,1,1,1\n"
        "free,long,free,0.5,3,2\n"
        "free,long,free,0.5,3,6\n"
    )
    command = ["solve", str(path), "--average", "--json", "--out", str(tmp_path / "run")]
    result = CliRunner().invoke(app, command, catch_exceptions=False)
    assert json.loads(result.stdout)["value"] == pytest.approx(1)
    path.write_text(path.read_text().replace(",6", ",-6"))
    with pytest.raises(ValueError, match="duration -6 is negative"):
        solve(path, average=True)


class Jobs(gym.Env):
    observation_space = Discrete(1)
    action_space = Discrete(2)

    def __init__(self, hours=HOURS, ending=0.0):
        self.hours = hours
        self.ending = ending

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        ends = self.np_random.random() < self.ending
        return 0, PAY[action], ends, False, {"duration": self.hours[action]}


def jobs():
    def step(states, actions, rng):
        return states, PAY[actions], False, {"duration": HOURS[actions]}

    return Simulator(lambda n, rng: np.zeros(n, int), step, Discrete(1), Discrete(2))


def learned(source, *rule, steps=3000, ending=0.0, **how):
    if source == "simulator":
        return GPMD(jobs(), *rule, seed=0, **how).learn(5 * steps)
    return GPMD(Jobs(ending=ending), *rule, evaluator=SMALL, seed=0, **how).learn(steps)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["simulator", "environment"])
def test_it_learns_the_best_rate_and_keeps_to_time_when_saved_and_distilled(source, tmp_path):
    agent = learned(source, average=True, duration="duration")
    assert agent.action_probabilities(0)[SHORT] > 0.95
    assert agent.evaluation.value == pytest.approx(1, abs=0.03)
    agent.save(tmp_path / "agent")
    how = {"average": True, "episodes": 4, "max_steps": 100}
    result = evaluate(load(tmp_path / "agent"), agent.env, baseline=lambda _: LONG, **how)
    assert result.gain == pytest.approx(0.25, abs=0.03)
    tree = distill(agent, agent.env, leaves=2, total_timesteps=2000, episodes=4)
    assert tree.evaluation.value == pytest.approx(1)


@pytest.mark.parametrize("source", ["simulator", "environment"])
@pytest.mark.parametrize(
    ("rule", "how", "best"),
    [
        (None, {"average": True, "duration": False}, LONG),
        (None, {"gamma": 0.95, "duration": "duration"}, SHORT),  # 20, and 16.2 for long jobs.
        (None, {"gamma": 0.5, "duration": "duration"}, LONG),  # 3.2, and 2 for short ones.
        (Forbid([True, False]), {"average": True, "duration": "duration"}, LONG),
    ],
    ids=["by step", "patient", "impatient", "forbidden"],
)
def test_each_objective_has_its_own_best_job(source, rule, how, best):
    assert learned(source, rule, **how).action_probabilities(0)[best] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("source", ["simulator", "environment"])
def test_a_budget_for_each_unit_of_time(source):
    budgets = [Budget([1, 0], 0.4, per="time")]
    # Episodes that end give the final check many runs from few steps.
    how = {"average": True, "duration": "duration", "budgets": budgets}
    agent = learned(source, steps=12_000, ending=0.2, **how)
    p = agent.action_probabilities(0)
    spent = p[SHORT] / (p @ HOURS)
    assert 0.1 < spent < 0.44  # A margin is left below the limit.
    assert agent.costs[0] == pytest.approx(spent, abs=0.08)


@pytest.mark.slow
def test_amounts_go_by_time_too():
    def step(states, amounts, rng):
        return states, amounts[:, 0], False, {"dt": 1 + amounts[:, 0] ** 2}

    env = Simulator(lambda n, rng: rng.random((n, 1)), step, Box(0, 1, (1,)), Quantities(0, [4]))
    agent = GPMD(env, average=True, duration="dt", seed=0).learn(200_000)
    assert agent.predict([0.5])[0] == pytest.approx([1], abs=0.25)  # Of x / (1 + x²).


@pytest.mark.parametrize("make", [Jobs, jobs])
def test_an_unnamed_duration_that_varies_is_asked_about(make):
    question = "varies from 1 to 4; pass duration='duration'.*duration=False"
    how = {"gamma": 0.5, "episodes": 20}
    with pytest.raises(ValueError, match=question):
        GPMD(make(), seed=0).learn(3000)
    with pytest.raises(ValueError, match=question):
        evaluate(lambda _: [0.5, 0.5], make(), **how)
    assert evaluate(lambda _: LONG, make(), duration=False, **how).value == pytest.approx(6, 0.01)
    agent = GPMD(make(), duration=False, seed=0).learn(3000)
    assert evaluate(agent, make(), **how).value == pytest.approx(6, 0.05)


def test_steps_of_one_length_are_not_asked_about():
    agent = GPMD(Jobs(hours=[0.05, 0.05]), seed=0).learn(1000)
    assert agent.duration is None and agent.action_probabilities(0)[LONG] > 0.9


@pytest.mark.parametrize("instant", [False, True])
@pytest.mark.parametrize(
    "evaluator",
    ["auto", "exact", Rollout(300, 40, shared=False)],
    ids=["auto", "exact", "rollouts"],
)
def test_a_table_goes_by_the_durations_of_its_model(evaluator, instant, tmp_path):
    model, moves, _ = random_model(0)
    durations = np.maximum(model.durations, 0 if instant else 0.5)
    v = np.zeros(6)
    for _ in range(1000):
        v = (model.rewards + 0.8**durations * (moves @ v)).max(axis=1)
    env = TabularEnv(TabularMDP(moves, model.rewards, durations=durations))
    GPMD(env, gamma=0.8, evaluator=evaluator, seed=0).learn(iterations=2).save(tmp_path / "agent")
    agent = GPMD.load(tmp_path / "agent", env).learn(300_000, iterations=30)
    value = evaluate(agent, env.mdp, gamma=0.8).value
    assert agent.gamma == 0.8 and value == pytest.approx(v.mean(), rel=0.03)
    assert v.mean() - value <= agent.certificate.gap + 1e-9
    with pytest.raises(ValueError, match="not the one that the agent was trained on"):
        GPMD.load(tmp_path / "agent", TabularEnv(TabularMDP(moves, model.rewards, durations=1)))


def test_any_other_evaluator_needs_a_network_for_the_durations_of_a_model():
    env = TabularEnv(TabularMDP(np.ones((1, 2, 1)), [PAY], durations=[HOURS]))
    agent = GPMD(env, gamma=0.95, evaluator=SMALL, seed=0).learn(3000)
    assert agent.duration == "duration" and agent.action_probabilities(0)[SHORT] > 0.9
    with pytest.raises(ValueError, match="durations needs a network, and the 'replay' evaluator"):
        GPMD(env, evaluator="replay")
    by_step = GPMD(env, evaluator="exact", duration=False).learn(iterations=20)
    assert by_step.action_probabilities(0)[LONG] > 0.9
    assert evaluate(by_step, env.mdp, gamma=0.5, duration=False).value == pytest.approx(6)


def test_bad_durations_and_requests_are_refused_by_name():
    model, _, costs = random_model(0)
    timed = {"average": True, "evaluator": SMALL}
    for call, message in [
        (lambda: GPMD(Jobs([1, -1]), duration="duration", **timed).learn(500), "step .*-1"),
        (lambda: GPMD(Jobs(), duration="hours", **timed).learn(500), "hours"),
        (lambda: GPMD(Jobs(), average=True, evaluator="replay"), "needs a network"),
        (lambda: GPMD(Jobs(), average=True, gamma=0.9), "has no gamma"),
        (lambda: GPMD(Jobs(), budgets=[Budget([1, 0], 1, "time")]), "duration"),
        (lambda: solve(model, horizon=5), "a horizon counts steps"),
        (lambda: solve(model, budgets=[Budget(costs, 1, "step")]), "discounted alike"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
