"""The layouts that people keep models in."""

import json

import numpy as np
import pandas as pd
import pytest
import quantecon
from typer.testing import CliRunner

from gpmd_agent import GPMD, solve
from gpmd_agent.cli.app import app
from gpmd_agent.regularizers import KL
from gpmd_envs import TabularEnv, TabularMDP

AXES = {"SAS": (0, 1, 2), "ASS": (1, 0, 2), "SSA": (0, 2, 1)}


def arrays(states, actions):
    rng = np.random.default_rng(0)
    moves = rng.dirichlet(np.ones(states), (states, actions))
    return moves, rng.random(moves.shape)


def theirs(moves, rewards):
    return quantecon.markov.DiscreteDP((moves * rewards).sum(axis=2), moves, 0.9)


@pytest.mark.parametrize("make", [TabularMDP, TabularMDP.from_toolbox])
@pytest.mark.parametrize("layout", AXES)
@pytest.mark.parametrize("actions", [2, 3])
def test_each_layout_is_told_by_its_shape_or_its_name(make, layout, actions, recwarn):
    moves, rewards = arrays(3, actions)
    named = {"layout": layout} if actions == 3 and layout != "SSA" else {}
    mdp = make(moves.transpose(AXES[layout]), rewards.transpose(AXES[layout]), **named)
    assert solve(mdp, gamma=0.9).v == pytest.approx(theirs(moves, rewards).solve().v)
    assert not recwarn


def test_a_shape_that_cannot_tell_is_refused():
    with pytest.raises(ValueError, match=r'\(S, A, S\) or \(A, S, S\).*layout="ASS"'):
        TabularMDP(*arrays(3, 3))
    with pytest.raises(ValueError, match="layout must be"):
        TabularMDP(*arrays(3, 3), layout="AS")


def test_the_default_discount_is_the_models_own(recwarn):
    ddp = theirs(*arrays(3, 3))
    mdp = TabularMDP.from_quantecon(ddp)
    for problem in (ddp, mdp, TabularEnv(mdp)):
        assert solve(problem).v == pytest.approx(ddp.solve().v)
    assert solve(ddp, horizon=4).v[0] == pytest.approx(
        quantecon.markov.backward_induction(ddp, 4)[0][0]
    )
    assert GPMD(TabularEnv(mdp)).gamma == 0.9
    assert GPMD(TabularEnv(mdp), gamma=0.99).gamma == 0.99
    assert not recwarn


# Two states of illness; death and survival; and a sink that both lead to.
MOVES = np.array(
    [
        [0.2, 0.3, 0.1, 0.4, 0],
        [0.1, 0.1, 0.3, 0.5, 0],
        [0.5, 0.2, 0.2, 0.1, 0],
        [0.1, 0.3, 0.4, 0.2, 0],
    ]
    + [[0, 0, 0, 0, 1]] * 6
)
SURVIVAL, START, EXPERT = np.eye(5)[3], [0.5, 0.5, 0, 0, 0], np.eye(5, 2) @ np.full((2, 2), 0.5)


def by_iteration(gamma=1.0, tau=0.0):
    v = np.zeros(5)
    for _ in range(500):
        q = (MOVES @ (SURVIVAL + gamma * v)).reshape(5, 2)
        v = tau * np.log(np.exp(q / tau).mean(axis=1)) if tau else q.max(axis=1)
    return v @ START


@pytest.mark.parametrize("gamma", [1, 0.9])
def test_a_reference_may_be_zero_where_nothing_more_happens(gamma):
    mdp = TabularMDP(MOVES, SURVIVAL, initial=START)
    assert solve(mdp, gamma=gamma).value == pytest.approx(by_iteration(gamma))
    value = solve(mdp, KL(EXPERT), tau=0.1, gamma=gamma).value
    assert value == pytest.approx(by_iteration(gamma, 0.1))
    with pytest.raises(ValueError, match="reference is all zero in state 1"):
        solve(mdp, KL(EXPERT * np.eye(5, 1)), tau=0.1, gamma=gamma)


WRITERS = {
    "bare": lambda path, x: np.savetxt(path, x, delimiter=","),
    "spaces": np.savetxt,
    "pandas": lambda path, x: pd.DataFrame(x).to_csv(path),
    "german": lambda path, x: pd.DataFrame(x).to_csv(path, sep=";", decimal=",", index=False),
    "npy": lambda path, x: np.save(path.open("wb"), x),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(
    "rewards", [SURVIVAL[None], (MOVES @ SURVIVAL)[None], np.tile(SURVIVAL, (10, 1))]
)
def test_matrix_files_are_read_however_they_were_written(writer, rewards, tmp_path):
    paths = [tmp_path / f"{name}.csv" for name in "prd"]
    for path, matrix in zip(paths, (MOVES, rewards, np.array([START])), strict=True):
        WRITERS[writer](path, matrix)
    mdp = TabularMDP.from_table(paths[0], rewards=paths[1], initial=paths[2])
    assert solve(mdp, gamma=1).value == pytest.approx(by_iteration())
    with pytest.raises(ValueError, match="matrix of transitions.*--rewards"):
        solve(paths[0])


def test_the_command_reads_the_files_of_icu_sepsis(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {"transitionFunction": MOVES, "rewardFunction": [SURVIVAL], "expertPolicy": EXPERT}
    for name, matrix in (files | {"initialStateDistribution": [START]}).items():
        np.savetxt(f"{name}.csv", matrix, delimiter=",")
    command = "solve transitionFunction.csv --gamma 1 --json --reference expertPolicy.csv --tau 0.1"
    summary = json.loads(CliRunner().invoke(app, command, catch_exceptions=False).stdout)
    assert summary["value"] == pytest.approx(by_iteration(1, 0.1))
    assert "read the rewards from rewardFunction.csv" in summary["notes"]
    (tmp_path / "bad.csv").write_text("0,0,0,1,0\n0,x,0,1,0\n")
    result = CliRunner().invoke(app, "solve transitionFunction.csv --rewards bad.csv")
    assert result.exit_code == 2 and "bad.csv, line 2" in result.output
