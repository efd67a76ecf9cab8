"""``evaluate``, against values that are worked out independently."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from gpmd_agent import GPMD, Budget, evaluate, solve
from gpmd_agent.regularizers import Bounds
from gpmd_envs import Simulator, TabularEnv, TabularMDP

P = np.random.default_rng(0).dirichlet(np.ones(5), (4, 2))  # The fifth successor is the end.
R = np.random.default_rng(1).exponential(1, (4, 2)) ** 2
ENDING = TabularMDP(
    np.concatenate([P, np.eye(5)[[[4, 4]]]]), np.vstack([R, [0, 0]]), terminal=np.arange(5) == 4
)


def step(states, actions, rng):
    following = (P[states, actions].cumsum(axis=1) < rng.random((len(states), 1))).sum(axis=1)
    return following, R[states, actions], following == 4, {"moves": actions}


SIMULATOR = Simulator(lambda n, rng: rng.integers(4, size=n), step, *map(spaces.Discrete, (5, 2)))


def odd(state):
    return state % 2


def first(state):
    return 0


def exact(policy, rewards=R, gamma=1.0, average=False, max_steps=None):
    rows = range(4), [policy(s) for s in range(4)]
    moves = gamma * P[rows][:, :4]
    visits = np.linalg.inv(np.eye(4) - moves)
    if max_steps:
        visits = visits @ (np.eye(4) - np.linalg.matrix_power(moves, max_steps))
    return (visits @ rewards[rows]).mean() / (visits.sum() / 4 if average else 1)


CRITERIA = [{}, {"gamma": 0.8}, {"max_steps": 3}, {"average": True}]


@pytest.mark.parametrize("how", CRITERIA)
def test_a_model_gives_the_exact_value_gain_and_cost(how):
    result = evaluate(odd, ENDING, baseline=first, budgets=[Budget([0, 1], 1)], **how)
    assert result.interval == pytest.approx([exact(odd, **how)] * 2)
    assert result.gain == pytest.approx(exact(odd, **how) - exact(first, **how))
    assert result.costs == pytest.approx([exact(odd, np.tile([0, 1], (4, 1)), **how)])


@pytest.mark.slow
@pytest.mark.parametrize("how", CRITERIA)
@pytest.mark.parametrize("source", ["simulator", "environment"])
def test_the_intervals_cover_the_exact_values_in_200_runs(source, how):
    env = SIMULATOR if source == "simulator" else TabularEnv(ENDING)
    value, base, runs = exact(odd, **how), exact(first, **how), []
    sizes = {"episodes": 8, "max_steps": 25} if how.get("average") else {"episodes": 30}
    for seed in range(200):
        result = evaluate(odd, env, baseline=first, seed=seed, **how, **sizes)
        (low, high), (least, most) = result.interval, result.gain_interval
        runs.append([low <= value <= high, least <= value - base <= most])
    assert np.mean(runs, axis=0).min() >= 0.9 and np.mean(runs) < 0.995


@pytest.mark.parametrize("env", [SIMULATOR, TabularEnv(ENDING)])
def test_our_policies_are_sampled_and_their_budgets_measured(env):
    plan, budgets = solve(ENDING, Bounds(upper=0.7), gamma=0.8), [Budget([0, 1], 1)]
    truth = evaluate(plan, ENDING, gamma=0.8, budgets=budgets)
    result = evaluate(plan, env, gamma=0.8, budgets=budgets, seed=1)
    assert truth.value == pytest.approx(plan.value)
    assert result.interval[0] < plan.value < result.interval[1]
    assert result.cost_intervals[0][0] < truth.costs[0] < result.cost_intervals[0][1]


def test_a_cost_in_info_equals_the_same_cost_as_a_table():
    costs = evaluate(odd, SIMULATOR, budgets=[Budget("moves", 1), Budget([0, 1], 1)]).costs
    assert costs[0] == costs[1] > 0


@pytest.mark.parametrize(
    "source", ["gpmd/LostSales-v0", gym.Wrapper(gym.make("gpmd/LostSales-v0"))]
)
def test_paired_draws_make_the_gain_far_sharper_than_either_value(source):
    def up_to(level):
        return lambda state: min(max(level - state.sum(), 0), 5)

    if not isinstance(source, str):  # Any wrapper of one's own makes it an ordinary environment.
        source = gym.wrappers.TransformReward(source, float)
    result = evaluate(up_to(26), source, baseline=up_to(27), episodes=30)
    assert 0 < np.ptp(result.gain_interval) < np.ptp(result.interval) / 2


def test_an_agent_is_scored_in_a_model_and_its_own_draws_are_left_alone(model):
    agent = GPMD("FrozenLake-v1", Bounds(upper=0.8), seed=0).learn(3000)
    agent.set_random_seed(1)
    expected = agent.predict(np.zeros(50, int))[0]
    agent.set_random_seed(1)
    low, high = evaluate(agent, "FrozenLake-v1").interval
    assert (agent.predict(np.zeros(50, int))[0] == expected).all()
    value = evaluate(agent, model("FrozenLake-v1"), max_steps=100).value
    assert low < value == pytest.approx(model("FrozenLake-v1").episode_return(agent.policy, 100))
    assert value < high


def test_a_plan_with_a_horizon_is_played_step_by_step():
    plan = solve(ENDING, horizon=3)
    assert evaluate(plan, ENDING).value == pytest.approx(plan.value)
    assert evaluate(plan, SIMULATOR, episodes=20_000).value == pytest.approx(plan.value, rel=0.03)


def test_a_labelled_model_takes_a_function_of_its_labels():
    best = solve("examples/pump.csv", average=True)
    rule = {state: best.predict(state, deterministic=True)[0] for state in best.states}.get
    assert evaluate(rule, "examples/pump.csv", average=True).value == pytest.approx(best.value)
    with pytest.raises(ValueError, match="may never end.*gamma"):
        evaluate(rule, "examples/pump.csv")


def test_a_queue_that_has_not_settled_has_no_lower_bound():
    env = gym.make("gpmd/CrissCross-v0", arrival_rate=0.95)
    with pytest.warns(UserWarning, match="still changes.*raise max_steps"):
        early = evaluate(lambda queues: int(queues[0] == 0), env, average=True, max_steps=500)
    assert early.interval[0] == -np.inf and early.value < early.interval[1] < 0


@pytest.mark.parametrize(
    ("policy", "source", "message"),
    [
        (lambda state: 7, SIMULATOR, "action 7 is not in the action space"),
        (lambda state: 0.5, TabularEnv(ENDING), "action 0.5 is not in the action space"),
        (lambda state: 7, ENDING, "action 7 is not available"),
        (lambda state, rng=np.random.default_rng(0): rng.integers(2), ENDING, "at random"),  # noqa: B008
        (first, gym.make("gpmd/CrissCross-v0").unwrapped, "no episode ended.*average=True"),
    ],
)
def test_what_cannot_be_scored_says_why(policy, source, message):
    with pytest.raises(ValueError, match=message):
        evaluate(policy, source, episodes=2)


def test_a_function_that_returns_what_predict_does_is_told_so():
    with pytest.raises(ValueError, match=r"predict returns \(action, state\)"):
        evaluate(lambda _: (1, None), "CartPole-v1", episodes=2)
