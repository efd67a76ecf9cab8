"""Total reward, a finite horizon and the long-run average, against their occupancy programs."""

import json
from pathlib import Path
from warnings import catch_warnings, simplefilter

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from gpmd_agent import GPMD, Budget, load, solve
from gpmd_agent.cli.app import app
from gpmd_agent.regularizers import KL, Bounds, Entropy, Forbid
from gpmd_envs import TabularEnv, TabularMDP
from reference import continuing, maximum, perspective, small_mdp
from shapes import model_of


def rows(*listed, **options):
    return TabularMDP.from_table(list(listed), **options)


def sparse_model(seed, kind):
    """Two successors a pair. Each kind has the structure that its name says."""
    rng, (states, actions) = np.random.default_rng(seed), (9, 3)
    state = np.arange(states)[:, None, None]
    successors = rng.integers(states, size=(states, actions, 2))
    rewards, terminal = rng.normal(size=(states, actions)), []
    if kind == "periodic":
        successors = successors // 3 * 3 + (state + 1) % 3
    if kind == "multichain":
        successors = np.where(state < 3, successors, state // 3 * 3 + successors % 3)
    if kind in ("costly", "zero loops"):
        rewards, terminal = -0.5 - np.abs(rewards), [8]
        successors[:, 0, 0] = np.minimum(np.arange(states) + 1, 8)
        rewards[7], successors[7] = rewards[7] + 5, 8
    if kind == "zero loops":
        rewards[:3, 1:], successors[:3, 1:] = 0.0, successors[:3, 1:] % 3
    return model_of(successors, rng.dirichlet([2, 2], (states, actions)), rewards, terminal)


def program(mdp, h, tau, budgets, horizon=None, final=0.0, average=False, gamma=1):
    """For total reward, a policy may also stop in the states of a zero loop."""
    moves, objective, constraints = continuing(mdp).reshape(-1, mdp.n_states).T, 0, []
    xs = [cp.Variable(mdp.shape, nonneg=True) for _ in range(horizon or 1 + average)]
    mass, inflow = [cp.sum(x, axis=1) for x in xs], [moves @ cp.vec(x, order="C") for x in xs]
    for i, x in enumerate(xs):
        penalty, rules = perspective(h, x, mass[i])
        constraints += rules
        if horizon or not i:
            objective += cp.sum(cp.multiply(mdp.rewards, x)) - tau * penalty
    if horizon:
        constraints += [
            m == before for m, before in zip(mass, [mdp.initial, *inflow], strict=False)
        ]
        objective += inflow[-1] @ np.broadcast_to(final, mdp.n_states)
    elif average:
        constraints += [mass[0] == inflow[0], mass[0] + mass[1] == mdp.initial + inflow[1]]
    else:
        stop = cp.Variable(mdp.n_states, nonneg=True)
        constraints += [mass[0] + stop == mdp.initial + inflow[0]]
        constraints += [stop[(mdp.rewards != 0).all(axis=1) | (tau > 0)] == 0]
    spent = sum(xs if horizon else xs[:1])
    return maximum(
        objective, constraints + [cp.sum(cp.multiply(b.cost, spent)) <= b.limit for b in budgets]
    )


OBJECTIVES = {
    "costly": {"gamma": 1},
    "zero loops": {"gamma": 1},
    "periodic": {"average": True},
    "multichain": {"average": True},
    "plain": {"horizon": 4, "final": np.arange(9.0)},
}
RULES = {"none": (Bounds(), 0), "caps": (Bounds(upper=0.7), 0), "kl": (KL([0.2, 0.3, 0.5]), 0.3)}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("kind", OBJECTIVES)
def test_each_objective_agrees_with_its_program(kind, rule, seed):
    mdp, (h, tau), objective = sparse_model(seed, kind), RULES[rule], OBJECTIVES[kind]
    cost = np.random.default_rng(seed).random(mdp.shape) * (mdp.rewards != 0)
    free = solve(mdp, h, tau=tau, budgets=[Budget(cost, 1e3)], **objective)
    for found in (free, solve(mdp, h, tau=tau, **objective)):
        assert found.value == pytest.approx(program(mdp, h, tau, [], **objective), abs=2e-6)
        assert found.certificate.gap < 1e-7
    budgets = [Budget(cost, 0.97 * free.costs[0])]
    if (best := program(mdp, h, tau, budgets, **objective)) == -np.inf:
        with pytest.raises(ValueError, match="no policy keeps"):
            solve(mdp, h, tau=tau, budgets=budgets, **objective)
        return
    with catch_warnings(record=True) as notes:
        simplefilter("always")
        found = solve(mdp, h, tau=tau, budgets=budgets, **objective)
    assert found.costs[0] <= budgets[0].limit + 1e-9
    if any("remember" in str(note.message) for note in notes):
        assert found.value + found.certificate.gap == pytest.approx(best, abs=1e-5)
    else:
        assert found.value == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize(
    ("task", "total", "limit", "timed"),
    [
        ("FrozenLake-v1", 14 / 17, 100, 0.7441902878),
        ("FrozenLake8x8-v1", 1, 200, 0.9132201502),
        ("Taxi-v4", 7.93, 200, 7.93),
        ("CliffWalkingSlippery-v1", -64.70917591, 5000, -64.70917591),
    ],
)
def test_the_reference_values_are_found_and_earned(model, task, total, limit, timed):
    found = solve(mdp := model(task), gamma=1)
    assert found.value == pytest.approx(total, abs=1e-8) and found.certificate.gap <= 1e-8
    assert mdp.episode_return(found.policy, 20_000) == pytest.approx(total, abs=1e-8)
    assert solve(mdp, horizon=limit).value == pytest.approx(timed, abs=1e-8)
    agent = GPMD(TabularEnv(mdp), gamma=1, evaluator="exact").learn()
    assert mdp.episode_return(agent.policy, 50_000) == pytest.approx(total, abs=1e-6)
    assert agent.certificate.gap < 1e-6


HOME = [("home", "wait", "home", 1, -1), ("home", "go", "goal", 0.5, -1)]
HOME += [("home", "go", "home", 0.5, -1), ("goal", "wait", "goal", 1, 0)]


def test_a_state_that_only_loops_for_nothing_is_an_ending():
    assert solve(rows(*HOME), gamma=1).v == pytest.approx([-2, 0])
    agent = GPMD(TabularEnv(rows(*HOME)), gamma=1, seed=0).learn(20_000)
    assert agent.policy[0].tolist() == [0, 1] and agent.q[0, 1] == pytest.approx(-2, abs=0.1)


def test_a_trap_that_no_start_must_enter_is_avoided_and_a_level_loop_is_left():
    trap = [("home", "jump", "pit", 1, 50), ("pit", "wait", "pit", 1, -1)]
    table = pd.DataFrame(HOME + trap, columns=["s", "a", "sp", "p", "r"])
    found = solve(table.assign(initial=1.0 * (table.s == "home")), gamma=1)
    assert found.v == pytest.approx([-2, 0, -np.inf]) and found.predict("home")[0] == "go"
    level = [("home", "up", "hill", 1, 3), ("hill", "down", "home", 1, -3)]
    with catch_warnings():
        simplefilter("ignore")
        found = solve(rows(*HOME, *level), gamma=1)
    assert found.v == pytest.approx([-2, 0, -5]) and found.predict("home")[0] == "go"


@pytest.mark.parametrize(
    ("more", "h", "message"),
    [
        (
            [("home", "spin", "home", 1, 0.01)],
            None,
            "unbounded: state 'home' is on a loop that pays",
        ),
        ([("mine", "dig", "mine", 1, 1)], None, "unbounded: state 'mine'"),
        ([("pit", "wait", "pit", 1, -1)], None, "from state 'pit' .* loses forever"),
        ([], Forbid({("home", "go"): 1}), "from state 'home' .* loses forever"),
        ([("home", "rest", "home", 1, 0)], Entropy(), "state 'home' .*entropy"),
        ([("home", "nap", "home", 1, -1)], 20 * Entropy(), "state 'home' .*entropy"),
    ],
)
def test_a_total_that_is_not_finite_names_a_state_and_the_cause(more, h, message):
    with pytest.raises(ValueError, match=message):
        solve(rows(*HOME, *more), h, tau=0.1, gamma=1)


def test_two_states_that_swap_gain_one():
    found = solve(rows((0, 0, 1, 1, 0), (1, 0, 0, 1, 2)), average=True)
    assert found.value == pytest.approx(1) and found.v == pytest.approx([-0.5, 0.5])


def test_a_plan_is_played_by_its_step_and_saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.csv").write_text(
        "s,a,sp,p,r,initial\nx,save,y,1,0,1\nx,spend,x,1,1,1\ny,spend,x,1,5,0\n"
    )
    for command in (
        "solve m.csv --horizon 3 --out run",
        "solve m.csv --average --regularizer bounds:lower=0.1",
    ):
        assert CliRunner().invoke(app, command, catch_exceptions=False).exit_code == 0
    plan = load("run/solution.zip")
    assert [plan.predict("x", t=t)[0] for t in (1, 2)] == ["save", "spend"]
    assert Path("run/policy.csv").read_text().startswith("step,state,action")
    assert (
        json.loads(CliRunner().invoke(app, "evaluate run --episodes 9 --json").stdout)["mean"] == 6
    )
    with pytest.raises(ValueError, match="below the horizon of 3"):
        plan.predict("x", t=3)


def test_models_come_from_functions_and_from_a_bare_table(model):
    P = gym.make("FrozenLake-v1").unwrapped.P
    for mdp in (P, TabularMDP.from_function(lambda s, a: P[s][a], 0, range(4))):
        np.testing.assert_allclose(solve(mdp).v, solve(model("FrozenLake-v1")).v, atol=1e-8)
    with pytest.raises(ValueError, match="more than 50 states .* max_states"):
        TabularMDP.from_function(lambda s, a: [(1, s + 1, 0)], 0, ["on"], max_states=50)


@pytest.mark.filterwarnings("error")
def test_the_default_tolerance_suits_the_scale():
    for scale in (1e-12, 1e4):
        mdp = TabularMDP(small_mdp().transitions, scale * small_mdp().rewards)
        found = solve(mdp, gamma=0.9999)
        assert found.certificate.gap < 1e-8 * found.value
