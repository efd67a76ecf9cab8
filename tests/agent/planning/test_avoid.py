"""``Avoid``, against Storm, a plain fixed point, and environments that count their falls."""

import json

import gymnasium as gym
import numpy as np
import pytest
import stormpy
from gymnasium import spaces
from stormpy import datastructures, models
from typer.testing import CliRunner

from gpmd_agent import GPMD, Budget, fit, load, solve
from gpmd_agent.cli.app import app
from gpmd_agent.evaluators import Network, Rollout
from gpmd_agent.regularizers import Avoid, Bounds, Entropy, Forbid, LogBarrier, Rules
from gpmd_envs import Simulator, TabularEnv, TabularMDP

LAKE = "FrozenLake8x8-v1"
HOLES = np.flatnonzero(gym.make(LAKE).unwrapped.desc == b"H").tolist()
QUICK = Network(hidden=[32], warm_up=100, batch_size=32, learning_rate=0.01)


def generated(seed, states=30, actions=3):
    rng = np.random.default_rng(seed)
    moves = np.zeros((states, actions, states))
    for s, a in np.ndindex(states, actions):
        moves[s, a, rng.choice(states, rng.integers(1, 4))] = 1
    moves[0, 0] = np.arange(states) == 0  # So that the start is safe.
    moves /= moves.sum(axis=2, keepdims=True)
    mdp = TabularMDP(moves, rng.random((states, actions)), initial=np.arange(states) == 0)
    return mdp, moves, np.append(False, rng.random(states - 1) < 0.3)


def safe_by_hand(moves, bad, lower=0.0, upper=1.0):
    """The safe pairs."""
    while True:
        safe = (moves @ bad == 0) & ~bad[:, None] & (upper > 0)
        stuck = ((safe * upper).sum(axis=1) < 1 - 1e-12) | (~safe * lower).any(axis=1)
        if (stuck == bad).all():
            return safe
        bad = stuck


def safe_by_storm(moves, bad):
    states, actions = moves.shape[:2]
    rows, columns = np.nonzero(flat := moves.reshape(-1, states))
    builder = datastructures.SparseMatrixBuilder[float](has_custom_row_grouping=True)
    groups = list(range(0, states * actions, actions))
    builder.add_next_values(rows.tolist(), columns.tolist(), flat[rows, columns].tolist(), groups)
    labels = models.StateLabeling(states)
    for name, members in (("init", [0]), ("bad", np.flatnonzero(bad).tolist())):
        labels.add_label(name)
        labels.set_states(name, datastructures.BitVector(states, members))
    model = models.SparseMdp[float](models.SparseModelComponents[float](builder.build(), labels))
    result = stormpy.model_checking(model, stormpy.parse_properties('Pmin=? [F "bad"]')[0])
    winning = np.array([result.get_value(s) == 0 for s in range(states)])
    return (moves @ ~winning == 0) & winning[:, None]


@pytest.mark.parametrize("seed", range(8))
def test_the_forbidden_set_is_storms(seed):
    mdp, moves, bad = generated(seed)
    safe = safe_by_storm(moves, bad)
    allowed = solve(mdp, Avoid(bad) + Entropy(), tau=1).policy > 0
    winning = safe.any(axis=1)
    assert (allowed == safe)[winning].all() and allowed[~winning].all() and not safe.all()


@pytest.mark.parametrize("seed", range(6))
def test_caps_floors_and_masks_shrink_the_safe_set(seed):
    mdp, moves, bad = generated(seed)
    rng = np.random.default_rng(seed)
    upper = np.where(rng.random(mdp.shape) < 0.3, 0.6, 1.0)
    lower = 0.1 * (rng.random(mdp.shape) < 0.1)
    upper[:, 2] *= rng.random(30) < 0.8
    upper[0], lower[0] = 1, 0
    lower *= upper > 0
    safe = safe_by_hand(moves, bad, lower, upper)
    rules = Bounds(lower, upper) + Avoid(np.flatnonzero(bad)) + Entropy()
    winning = safe.any(axis=1)
    assert ((solve(mdp, rules, tau=1).policy > 0) == safe)[winning].all()


def tank():
    """Drawing pays, and takes one or two units. Filling may add one; the last unit may drain."""

    def outcomes(level, action):
        if action == "draw":
            return [(0.5, max(level - k, 0), float(level > 0)) for k in (1, 2)]
        return [(0.5, min(level + 1, 5), 0.0), (0.5, level - (level == 1), 0.0)]

    return TabularMDP.from_function(outcomes, 5, ["draw", "fill"])


def levels_drawn_at(policy):
    draw = list(policy.actions).index("draw")
    return sorted(s for s in range(2, 6) if policy.action_probabilities(s)[draw] > 0)


@pytest.mark.parametrize(
    "objective",
    [{}, {"average": True}, {"horizon": 1}, {"budgets": [Budget([0, 1], 80)]}],
    ids=str,
)
@pytest.mark.parametrize("states", [[0], 0, lambda level: level < 1, {0}, ["0"]])
def test_every_objective_keeps_out_however_the_states_are_named(objective, states):
    """Level 1 may drain by itself, so drawing at 3 or below is already too late."""
    assert levels_drawn_at(solve(tank(), Avoid(states), **objective)) == [4, 5]


def test_a_barrier_that_needs_a_second_action_counts():
    with pytest.raises(ValueError, match="cannot be prevented"):
        solve(tank(), Avoid([0]) + LogBarrier([np.inf, 1.0]), tau=0.1)


def test_an_unsafe_start_shows_a_path_that_cannot_be_prevented():
    with pytest.raises(ValueError, match=r"5 -> \(action 'draw'\) . -> .*\) 0\. Start elsewhere"):
        solve(tank(), Avoid([0]) + Bounds(lower=[0.1, 0]))
    with pytest.raises(ValueError, match="start in state 5, which is to be avoided"):
        solve(tank(), Avoid([5]))


@pytest.mark.parametrize(
    ("states", "message"),
    [
        ([9], "state 9, which does not exist"),
        ([True, False], "2 flags"),
        (["dry"], "unknown state"),
    ],
)
def test_states_that_are_not_the_models_are_named(states, message):
    with pytest.raises(ValueError, match=message):
        solve(tank(), Avoid(states))


def test_naming_no_state_warns():
    with pytest.warns(UserWarning, match="names no state"):
        solve(tank(), Avoid(lambda level: level == "dry"))


class Falls(gym.Wrapper):
    falls = 0

    def step(self, action):
        result = self.env.step(action)
        self.falls += result[0] in HOLES
        return result


def lake_optimum(mdp):
    moves = mdp.transitions.toarray().reshape(64, 4, 64)
    moves[63, :, 63] = 1
    safe, v = safe_by_hand(moves, np.isin(np.arange(64), HOLES)), np.zeros(64)
    for _ in range(5000):
        v = np.where(safe, mdp.rewards + 0.99 * moves @ v, 0).max(axis=1)
    return v[0]


def test_replay_learns_the_lake_without_one_fall(model, tmp_path):
    mdp, env = model(LAKE), Falls(gym.make(LAKE))
    best = lake_optimum(mdp)
    assert solve(LAKE, Avoid(HOLES)).value == pytest.approx(best, abs=1e-7)
    possible = 1.0 * (mdp.transitions > 0)
    possible = possible / np.maximum(possible.sum(axis=1), 1)[:, None]
    blank = TabularMDP(possible, np.zeros((64, 4)), terminal=mdp.terminal)
    agent = GPMD(env, Avoid(HOLES, blank), evaluator="replay", seed=0).learn(15_000)
    agent.save(tmp_path / "agent")
    agent = load(tmp_path / "agent", env).learn(15_000)
    assert env.falls == 0 and mdp.values(agent.policy, 0.99)[0] > 0.95 * best


class Tank(gym.Env):
    action_space = spaces.Discrete(2)

    def __init__(self, dtype=np.int64, leak=0.0, first=5):
        self.observation_space = spaces.Box(0, 5, (1,), dtype)
        self.leak, self.first, self.lowest = leak, first, 5

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = np.array([self.first], self.observation_space.dtype)
        return self.level, {}

    def step(self, action):
        self.level = drawn(self.level[None], np.array([action]), self.np_random, self.leak)[0][0]
        self.lowest = min(self.lowest, self.level[0])
        return self.level, float(action == 0), False, False, {}


def drawn(levels, actions, rng, leak=0.0):
    coin, leaks = rng.integers(2, size=levels.shape), rng.random(levels.shape) < leak
    change = np.where(actions[:, None] == 0, -1 - coin, coin) - leaks
    return (levels + change).clip(0, 5).astype(levels.dtype), 1.0 * (actions == 0)


def by_vectors():
    def outcomes(state, action):
        changes = (-1, -2) if action == 0 else (1, -(state == (1,)))
        return [(0.5, (min(max(state[0] + x, 0), 5),), 0.0) for x in changes]

    return TabularMDP.from_function(outcomes, (5,), [0, 1])


def as_simulator(leak=0.0):
    return Simulator(
        lambda n, rng: np.full((n, 1), 5),
        lambda s, a, rng: drawn(s, a, rng, leak),
        spaces.Box(0, 5, (1,), np.int64),
        spaces.Discrete(2),
    )


LEARNERS = [
    (Tank, "replay"),
    (Tank, "trajectory"),
    (Tank, "rollout"),
    (lambda **more: Tank(np.float32, **more), QUICK),
    (as_simulator, "rollout"),
    (as_simulator, Rollout(network=True)),
]


@pytest.mark.parametrize(("make", "evaluator"), LEARNERS)
def test_every_learner_keeps_out_and_stops_where_the_model_is_wrong(make, evaluator, tmp_path):
    rule, env = Avoid([(0,)], by_vectors()), make()
    GPMD(env, rule, gamma=0.9, evaluator=evaluator, seed=0).learn(3000).save(tmp_path / "agent")
    drawing = load(tmp_path / "agent").action_probabilities([[2], [3], [5]])[:, 0]
    assert drawing[:2].max() == 0 and drawing[2] > 0.9 and getattr(env, "lowest", 2) >= 2
    with pytest.raises(ValueError, match="led to state.*which Avoid's model rules out"):
        GPMD(make(leak=0.05), rule, evaluator=evaluator, seed=0).learn(3000)


@pytest.mark.parametrize("evaluator", ["replay", "trajectory", "network"])
def test_a_learner_from_steps_needs_the_model_and_a_safe_start(evaluator):
    with pytest.raises(ValueError, match="model=.*Budget"):
        GPMD(LAKE, Avoid(HOLES), evaluator=evaluator)
    with pytest.raises(ValueError, match=r"\(1,\) -> \(action .\) \(0,\)"):
        GPMD(Tank(first=1), Avoid([(0,)], by_vectors()), evaluator=evaluator).learn(100)


def test_a_known_model_is_shielded_anew_when_the_environment_changes():
    mdp = tank()
    agent = GPMD(TabularEnv(mdp), Avoid([0]), evaluator="exact").learn()
    assert {mdp.states[s] for s in np.flatnonzero(agent.policy[:, 0] == 0)} >= {2, 3}
    moves = mdp.transitions.toarray().reshape(6, 2, 6)
    moves[mdp.states.index(1), 1] = np.array(mdp.states) == 2
    labels = {"states": mdp.states, "actions": mdp.actions, "initial": mdp.initial}
    agent.set_env(TabularEnv(TabularMDP(moves, mdp.rewards, **labels)))
    assert agent.learn().policy[mdp.states.index(3), 0] == 1


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("network", [False, True])
def test_a_log_is_shielded_by_a_model(network, tmp_path):
    rng = np.random.default_rng(0)
    levels, actions = rng.integers(2, 6, size=(600, 1)), rng.integers(2, size=600)
    following, rewards = drawn(levels, actions, rng)
    log = {"s": levels[:, 0], "a": np.array(["draw", "fill"])[actions], "r": rewards}
    log |= {"sp": following[:, 0], "episode": np.arange(600)}
    fit(log, Avoid([0], tank()), gamma=0.5, network=network).save(tmp_path / "fit")
    assert levels_drawn_at(load(tmp_path / "fit")) == [4, 5]
    with pytest.raises(ValueError, match="a log does not.*Budget"):
        fit(log, Avoid([0]))
    with pytest.raises(ValueError, match="rules out"):
        fit(log | {"sp": log["sp"][::-1]}, Avoid([0], tank()))


def test_a_rules_file_and_the_command_state_it_and_report_its_cost(tmp_path):
    tank().to_csv(model := tmp_path / "tank.csv")
    (rules := tmp_path / "rules.csv").write_text("state,action,max,avoid\n0,*,,yes\n5,draw,0.9,\n")
    (bare := tmp_path / "bare.csv").write_text("state,avoid\n0,1\n1,0\n")
    assert solve(model, Rules(rules)).value == pytest.approx(
        solve(tank(), Avoid([0]) + Bounds(upper={(5, "draw"): 0.9})).value
    )
    cost = solve(tank()).value - solve(tank(), Forbid(lambda s: [s < 4, False])).value

    def summary(command):
        command += f" --json --overwrite --out {tmp_path / 'run'}"
        result = CliRunner().invoke(app, command, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout)

    for command in (
        f"solve {model} --avoid 0",
        f"solve {model} --rules {bare}",
        f"train {model} --avoid 0 --avoid-model {model} --evaluator replay --timesteps 2000",
    ):
        found = summary(command)
        assert found["avoid"] == {"states": 1, "unsafe_states": 1, "forbidden_pairs": 2}
        assert found["cost_of_rules"] == pytest.approx(cost) and cost > 0
        assert found["rules"][0]["holds"]
