"""``baseline=``: learning starts from the user's rule, and never hands back a worse one."""

import copy
import json

import gymnasium as gym
import numpy as np
import pytest
from typer.testing import CliRunner

from gpmd_agent import GPMD, BaselineWarning, Budget, batched, distill, evaluate, fit, load, solve
from gpmd_agent.cli.app import app
from gpmd_agent.evaluators import Network, Rollout
from gpmd_agent.regularizers import Avoid, Bounds, Entropy, Forbid, LogBarrier
from gpmd_envs import TabularEnv
from scripts.benchmarks import interval_coverage as machine

SMALL = Network(hidden=[16], warm_up=200)
KINDS = {
    "exact": (lambda: TabularEnv(machine.model()), "exact", None),
    "rollout on a model": (lambda: TabularEnv(machine.model()), "rollout", 100_000),
    "replay": (lambda: machine.simulator(False), "replay", 6000),
    "trajectory": (lambda: machine.simulator(False), "trajectory", 6000),
    "rollout on a table": (lambda: machine.simulator(False), "rollout", 20_000),
    "rollout by copies": (lambda: Wrapped(machine.simulator(False)), "rollout", 6000),
    "network": (lambda: Wrapped(machine.simulator(True)), SMALL, 6000),
    "rollout with a network": (lambda: machine.simulator(True), Rollout(network=SMALL), 20_000),
}
KEPT = "keeps to the baseline"


class Wrapped(gym.Wrapper):
    """No longer a ``Simulator``. It notes each step's wear and action."""

    def __init__(self, env):
        super().__init__(env)
        self.sent = []

    def step(self, action):
        self.sent.append((int(np.ravel(self.unwrapped._state)[0]), int(action)))
        return super().step(action)


def made(kind, baseline, **options):
    make, evaluator, steps = KINDS[kind]
    return GPMD(make(), gamma=0.9, evaluator=evaluator, baseline=baseline, seed=0, **options), steps


def table(agent):
    return agent.action_probabilities(machine.WEAR.reshape(-1, *agent.observation_space.shape))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_poor_rule_is_beaten_and_no_longer_needed(kind, tmp_path, recwarn):
    agent, steps = made(kind, machine.repairs_from(9))
    assert (table(agent) == machine.threshold(9)).all()
    agent.learn(steps).save(tmp_path / "agent")
    assert not agent.keeps_baseline and not any(KEPT in str(x.message) for x in recwarn)
    assert agent.num_timesteps <= (steps or 0)
    again = load(tmp_path / "agent")
    assert (table(again) == table(agent)).all()
    values = [machine.exact(p, machine.REWARDS) for p in (table(agent), machine.threshold(9))]
    found = again.evaluation
    assert found.gain_interval[0] > 0
    assert abs(found.gain - (values[0] - values[1])) <= np.ptp(found.gain_interval) + 1e-9


@pytest.mark.parametrize("kind", KINDS)
def test_the_best_rule_is_kept_and_needed_again(kind, tmp_path):
    best = machine.repairs_from(2)
    agent, steps = made(kind, best)
    with pytest.warns(UserWarning, match=f"{KEPT}, since the learned policy shows no gain"):
        agent.learn(steps)
    assert agent.keeps_baseline and agent.evaluation.gain == 0
    agent.save(tmp_path / "agent")
    for each in agent, copy.deepcopy(agent), load(tmp_path / "agent", baseline=best):
        assert (table(each) == machine.threshold(2)).all()
    with pytest.raises(ValueError, match="pass baseline= to load"):
        table(load(tmp_path / "agent"))
    with pytest.raises(ValueError, match="keeps to its baseline"):
        agent.export(tmp_path / "agent.onnx")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("evaluator", ["replay", "trajectory", SMALL])
def test_the_first_policy_that_is_played_is_the_baseline(evaluator):
    env = Wrapped(machine.simulator(evaluator is SMALL))
    GPMD(env, evaluator=evaluator, baseline=machine.repairs_from(1), seed=0).learn(3000)
    assert np.mean([action == (wear >= 1) for wear, action in env.sent[:60]]) > 0.8


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["exact", "rollout on a model", "rollout with a network"])
def test_the_first_policy_that_is_evaluated_is_the_baseline(kind):
    agent, steps = made(kind, machine.repairs_from(9))
    agent.learn(steps and 200_000)
    held = [row["value"] for row in agent.history if 10_000 < row["timesteps"] < 19_000]
    first = np.mean(held) if steps else agent.history[0]["value"]
    assert first == pytest.approx(machine.exact(machine.threshold(9), machine.REWARDS), abs=0.4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("rule", "tau", "most"),
    [
        (Forbid([False, True]), None, 0),
        (Bounds(upper=0.7) + Entropy(), 0.1, 0.7),
        (LogBarrier(0.8), 0.01, 0.8),
    ],
)
def test_the_baseline_keeps_the_hard_rules(kind, rule, tau, most):
    agent, steps = made(kind, lambda wear: 1, regularizer=rule, tau=tau)
    assert table(agent)[:, 1] == pytest.approx(most, abs=1e-3)
    agent.learn(steps and steps // 6)
    assert table(agent)[:, 1].max() <= most + 1e-12
    assert not any(action for _, action in getattr(agent.env, "sent", ())) or most


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["exact", "replay", "network", "rollout with a network"])
def test_a_baseline_that_breaks_a_budget_is_no_fallback(kind):
    budgets = [Budget([0.2, 1.2], 0.9)]
    assert machine.exact(machine.threshold(2), machine.COSTS) > 1.4
    agent, steps = made(kind, machine.repairs_from(2), budgets=budgets)
    with pytest.warns(BaselineWarning, match="baseline breaks budget 1.* that change costs "):
        agent.learn(steps)
    assert not agent.keeps_baseline and agent.evaluation.gain < 0
    assert machine.exact(table(agent), machine.COSTS) < 0.95


def test_a_run_that_is_stopped_keeps_to_the_baseline_though_callbacks_see_its_own_policy():
    agent, _ = made("replay", machine.repairs_from(9))
    seen = []
    with pytest.warns(UserWarning, match=f"{KEPT}, since no runs were played"):
        agent.learn(9000, lambda x: seen.append(table(x)) or x.num_timesteps < 2000)
    assert seen[-1][:, 1].any() and not agent.policy[:, 1].any()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["replay", "network", "rollout with a network"])
def test_while_learning_a_function_is_asked_once_about_each_state(kind):
    """The confirming runs ask at every step, since the function may draw at random."""
    calls, so_far = [], []
    agent, steps = made(kind, lambda wear: calls.append(wear) or 0)
    agent.learn(steps // 2, callback=lambda agent: so_far.append(len(calls)))
    assert 0 < so_far[-1] <= machine.LEVELS


@pytest.mark.filterwarnings("ignore")
def test_a_function_that_draws_at_random_goes_on_doing_so():
    rng = np.random.default_rng(0)
    agent, _ = made("rollout with a network", lambda wear: rng.integers(2))
    assert 0.35 < np.mean([table(agent)[0, 1] for _ in range(200)]) < 0.65


def test_a_batched_function_gives_the_same_as_a_baseline_a_rule_a_cost_and_a_policy():
    calls = []

    def trained(rule, forbidden, cost):
        options = {"regularizer": Forbid(forbidden), "budgets": [Budget(cost, 9)]}
        agent, _ = made("rollout with a network", rule, **options)
        return agent.learn(8000), evaluate(rule, agent.env, episodes=50).value

    one, value = trained(lambda x: x[0] > 3, lambda x: [False, x[0] == 0], lambda x: [0, x[0]])
    many, same = trained(
        batched(lambda x: calls.append(len(x)) or x[:, 0] > 3),
        batched(lambda x: (x == 0) & [False, True]),
        batched(lambda x: x * [0, 1]),
    )
    assert (table(one) == table(many)).all() and one.costs == many.costs
    assert value == same and 50 in calls
    with pytest.raises(ValueError, match="an answer for each of its 50 observation"):
        evaluate(batched(lambda x: 0), one.env, episodes=50)


@pytest.mark.filterwarnings("ignore")
def test_any_of_our_policies_or_an_sb3_model_can_be_the_baseline():
    from stable_baselines3 import PPO

    env = TabularEnv(machine.model())
    plan = solve(machine.model(), Entropy(), tau=1, gamma=0.9)
    others = (
        distill(plan, machine.model()),
        fit(machine.logged(100, 0)),
        GPMD(env, seed=0).learn(9999),
    )
    for policy in plan, *others:
        agent = GPMD(env, evaluator="replay", baseline=policy)
        assert evaluate(agent, env.mdp).value == pytest.approx(evaluate(policy, env.mdp).value)
    model = PPO("MlpPolicy", "CartPole-v1", seed=0)
    x = np.random.default_rng(0).normal(size=(50, 4)).astype("f4")
    agent = GPMD("CartPole-v1", baseline=model)
    assert (agent.predict(x)[0] == model.predict(x, deterministic=True)[0]).all()


@pytest.mark.filterwarnings("ignore")
def test_continuous_actions_go_to_the_grid_and_many_go_by_component():
    agent = GPMD("Pendulum-v1", evaluator=SMALL, baseline=lambda x: [1.9], seed=0)
    assert agent.learn(600).predict([1, 0, 0])[0] == [2]
    env = gym.wrappers.TransformAction(
        gym.make("CartPole-v1"), lambda a: a[0] % 2, gym.spaces.MultiDiscrete([4] * 9)
    )
    agent = GPMD(env, Bounds(upper=0.9), evaluator=SMALL, baseline=lambda x: [3] * 9, seed=0)
    assert agent.learn(300).action_probabilities([0, 0, 0, 0])[3::4] == pytest.approx(0.9)


def test_a_wrong_baseline_is_named():
    for baseline, kind, message in [
        (3, TypeError, "baseline must be one of our policies"),
        (lambda state: 7, ValueError, "the baseline's action 7 is not in"),
        (solve("FrozenLake-v1", horizon=3), ValueError, "depends on the step"),
    ]:
        with pytest.raises(kind, match=message):
            GPMD("FrozenLake-v1", baseline=baseline).learn(500)


@pytest.mark.slow
def test_the_command_shows_the_gain_and_finds_a_kept_baseline_again(tmp_path, monkeypatch):
    def summary(line):
        result = CliRunner().invoke(app, [*line.split(), "--json"])
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    monkeypatch.chdir(tmp_path)
    (tmp_path / "lake_rule.py").write_text("def down(state):\n    return 1\n")
    train = "train FrozenLake-v1 --seed 0 --timesteps"
    first = summary(f"{train} 20000 --baseline lake_rule.py:down --out one")
    assert first["gain_interval"][0] > 0 and not first["keeps_baseline"]
    second = summary(f"{train} 1000 --baseline one --out two")
    assert second["keeps_baseline"] and any(KEPT in note for note in second["notes"])
    assert summary("evaluate two --baseline one --episodes 50")["gain"] == 0
    assert summary("train two --resume --timesteps 1500")["keeps_baseline"]


def test_a_batched_function_gives_its_caller_what_the_function_gives():
    def order(states, level=16):
        return np.maximum(level - states.sum(axis=1), 0)

    states = np.array([[3, 4], [10, 2], [0, 0]])
    assert batched(order)(states).tolist() == [9, 4, 16]
    assert batched(order)(states, level=10).tolist() == [3, 0, 10]


def test_a_batched_rule_gets_a_batch_wherever_one_observation_is_asked_about():
    holes = batched(lambda states: np.isin(states[:], (5, 7)))
    assert (
        solve("FrozenLake-v1", Avoid(holes)).policy == solve("FrozenLake-v1", Avoid([5, 7])).policy
    ).all()
    wrong = batched(lambda states: np.where(states[:, None] == 3, np.nan, np.zeros(4)))
    with pytest.raises(ValueError, match="for the observation 3, cost must be finite"):
        solve("FrozenLake-v1", budgets=[Budget(wrong, 1)])
