"""Budgets per episode and per step, and those that a network keeps."""

import json
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from scipy.optimize import linprog, minimize
from typer.testing import CliRunner

from gpmd_agent import GPMD, Budget, evaluate, fit, load, solve
from gpmd_agent.cli.app import app
from gpmd_agent.evaluators import Network, Rollout
from gpmd_agent.problems.criterion import survival_of
from gpmd_agent.regularizers import Bounds, Entropy
from gpmd_envs import Simulator, TabularEnv, TabularMDP

QUICK = Network(hidden=[32], warm_up=100, batch_size=32, learning_rate=0.003)
RNG = np.random.default_rng(3)
MOVES, REWARDS = RNG.dirichlet(np.full(4, 0.4), (4, 2)), RNG.random((4, 2))
COSTS, START = REWARDS * RNG.random((4, 2)), np.eye(4)[0]
ENDING = np.concatenate([0.9 * MOVES, np.full((4, 2, 1), 0.1)], axis=2)


def by_hand(policy, table, gamma=1.0, steps=4000, moves=MOVES):
    chain, masses = np.einsum("sa,sat->st", policy, moves[..., :4]), [START]
    if steps == 4000:
        return START @ np.linalg.solve(np.eye(4) - gamma * chain, (policy * table).sum(axis=1))
    for _ in range(steps - 1):
        masses.append(gamma * masses[-1] @ chain)
    return np.sum(masses, axis=0) @ (policy * table).sum(axis=1)


def ending_model():
    moves, rewards = np.concatenate([ENDING, ENDING[:1]]), np.vstack([REWARDS, [0, 0]])
    return TabularMDP(moves, rewards, initial=np.eye(5)[0], terminal=np.eye(5)[4])


CASES = {
    "step": (lambda: TabularMDP(MOVES, REWARDS, initial=START), MOVES, {"gamma": 1 - 1e-9}, 1e-9),
    "step, with restarts": (ending_model, ENDING, {}, 0.1),
    "episode": (ending_model, ENDING, {}, 1),
    "episode, with a time limit": (
        lambda: gym.wrappers.TimeLimit(TabularEnv(TabularMDP(MOVES, REWARDS, initial=START)), 12),
        MOVES,
        {"steps": 12},
        1,
    ),
}


@pytest.mark.parametrize(("rules", "tau"), [(None, 0), (Bounds(0.1) + Entropy(), 0.05)], ids=str)
@pytest.mark.parametrize("case", CASES)
def test_solve_finds_the_stationary_optimum_that_a_general_solver_finds(case, rules, tau):
    (make, moves, how, scale), floor = CASES[case], 0.1 if rules else 0

    def policy(x):
        return np.column_stack([x, 1 - x])

    def cost(x):
        return scale * by_hand(policy(x), COSTS, moves=moves, **how)

    def loss(x):
        penalty = tau * np.log(np.maximum(policy(x), 1e-300))
        return -by_hand(policy(x), REWARDS - penalty, 0.7, moves=moves)

    problem, bounds = make(), [(floor, 1 - floor)] * 4
    free = solve(problem, rules, tau=tau, gamma=0.7).policy[:4, 0]
    limit = (cost(free) + minimize(cost, free, bounds=bounds, options={"eps": 1e-4}).fun) / 2
    within = {"type": "ineq", "fun": lambda x: limit - cost(x)}
    found = [
        minimize(loss, x, bounds=bounds, constraints=within, options={"eps": 1e-4})
        for x in np.random.default_rng(0).uniform(0.1, 0.9, (5, 4))
    ]
    budget = Budget(np.resize(COSTS, (len(moves.T), 2)), limit, per=case.split(",")[0])
    with pytest.warns(UserWarning, match="no proof.*knows the time"):
        solution = solve(problem, rules, tau=tau, gamma=0.7, budgets=[budget])
    own = solution.policy[:4, 0]
    assert solution.value == pytest.approx(-loss(own)) and solution.shadow_prices > 0
    assert solution.value == pytest.approx(-min(x.fun for x in found if x.success), rel=1e-4)
    assert cost(own) == pytest.approx(solution.costs[0], rel=1e-5) == pytest.approx(limit, rel=1e-5)
    assert solution.certificate.gap == pytest.approx(loss(own) - loss(free), abs=1e-6)
    measured = evaluate(solution, problem, gamma=0.7, budgets=[budget], episodes=400)
    assert measured.costs[0] == pytest.approx(limit, rel=0.05)


@pytest.mark.parametrize(("per", "limit"), [("episode", 1.2), ("step", 0.2)])
def test_a_plan_over_a_horizon_is_the_linear_programs_optimum(per, limit, recwarn):
    flows = np.kron(np.eye(6), np.kron(np.eye(4), [1, 1]))
    flows -= np.kron(np.eye(6, k=-1), MOVES.reshape(8, 4).T)
    rewards = np.kron(0.8 ** np.arange(6), REWARDS.ravel())
    best = linprog(-rewards, [np.tile(COSTS.ravel(), 6)], [1.2], flows, np.eye(24)[0])
    mdp = TabularMDP(MOVES, REWARDS, initial=START)
    plan = solve(mdp, gamma=0.8, horizon=6, budgets=[Budget(COSTS, limit, per)])
    assert plan.value == pytest.approx(-best.fun) and plan.costs == pytest.approx([limit])
    assert plan.shadow_prices == pytest.approx(-best.ineqlin.marginals * 1.2 / limit, rel=1e-4)
    assert plan.certificate.gap < 1e-7 and not recwarn and plan.shadow_prices > 0


def test_a_cost_on_entering_a_hole_limits_the_chance_of_ending_there(model, recwarn):
    mdp = model("FrozenLake-v1")
    falling = (mdp.transitions @ (mdp.terminal & (np.arange(16) < 15))).reshape(mdp.shape)
    budgets = [Budget(falling, 0.1, per="episode")]
    total = solve(ending_model(), gamma=1, budgets=[Budget(np.resize(COSTS, (5, 2)), 3, "episode")])
    assert total.certificate.gap < 1e-6 and not recwarn  # Summed as the reward is, it has a proof.
    with pytest.warns(UserWarning, match="no proof"):
        solution = solve("FrozenLake-v1", budgets=budgets)
    holes = TabularMDP(mdp.transitions, falling, initial=mdp.initial, terminal=mdp.terminal)
    assert holes.episode_return(solution.policy, 100) == pytest.approx(0.1, abs=1e-6)


def test_what_has_no_answer_says_so():
    mdp = TabularMDP(MOVES, REWARDS)
    for objective, budget, message in [
        ({}, Budget(COSTS, 5, "episode"), "episodes need not end"),
        ({"average": True}, Budget(COSTS, 5, "episode"), "has no episodes"),
        ({}, Budget(COSTS, 0, "step"), "no stationary policy was found"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve(mdp, budgets=[budget], **objective)
    with pytest.raises(ValueError, match="per must be"):
        Budget(COSTS, 1, per="day")
    for evaluator in ("replay", QUICK):
        with pytest.warns(UserWarning, match="no episode was"):
            budgets = [Budget(COSTS, 5, "episode")]
            GPMD(TabularEnv(mdp), evaluator=evaluator, budgets=budgets).learn(300)


def test_truncation_is_estimated_with_terminations_as_censored():
    endings = {(2, True): 1, (1, False): 5, (3, False): 2, (4, True): 1}
    assert survival_of(np.inf, endings) == pytest.approx([1, 1, 0.75, 0.75])
    assert survival_of(np.inf, {(2, True): 1, (3, False): 1}) is None


class Drone(gym.Env):
    """Flying costs 1, and earns 1 or 2. It truncates its own episodes."""

    observation_space, action_space = spaces.Discrete(2), spaces.Discrete(2)

    def __init__(self, steps=200):
        self.steps = steps

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.s = 0, int(self.np_random.integers(2))
        return self.s, {}

    def step(self, a):
        reward, self.s, self.t = a * (1.0 + self.s), int(self.np_random.integers(2)), self.t + 1
        return self.s, reward, False, self.t == self.steps, {"cost": float(a)}


def flown(policy):
    """The cost and the reward of a step."""
    flying = np.array([policy.action_probabilities(s)[1] for s in (0, 1)])
    return flying.mean(), flying @ [0.5, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("evaluator", "gamma", "per"),
    [
        ("auto", 0.99, "episode"),
        ("auto", 1, "episode"),
        ("auto", 0.5, "step"),
        ("trajectory", 0.9, "episode"),
        ("rollout", 0.9, "step"),
    ],
)
def test_a_table_spends_its_limit_whatever_the_discount(evaluator, gamma, per, tmp_path, recwarn):
    size = 200 if per == "episode" else 1
    budgets = [Budget("cost", size / 8, per)]
    agent = GPMD(Drone(), gamma=gamma, evaluator=evaluator, budgets=budgets, seed=0).learn(10_000)
    agent.save(tmp_path / "agent")
    (cost, reward), ((low, high),) = flown(agent := load(tmp_path / "agent")), agent.cost_intervals
    assert cost <= 1 / 8 and reward >= 45 / 200 and low <= size * cost <= high <= size / 8 + 1e-6
    assert agent.budgets[0].per == per and not recwarn


def logged_flights(episodes, steps, draw, seed=0):
    rng = np.random.default_rng(seed)
    states, actions = draw(rng, (episodes, steps + 1)), rng.random(episodes * steps) < 0.2
    log = {"s": states[:, :-1].ravel(), "sp": states[:, 1:].ravel(), "a": 1 * actions}
    episode = np.arange(episodes).repeat(steps)
    return log | {"r": actions * (1.0 + log["s"]), "fuel": 1.0 * actions, "episode": episode}


@pytest.mark.parametrize(("per", "size"), [("episode", 20), ("step", 1)])
def test_fit_keeps_a_limit_for_the_logs_episodes(per, size):
    log = logged_flights(100, 20, lambda rng, shape: rng.integers(2, size=shape))
    result = fit(log, gamma=0.8, budgets=[Budget("fuel", size / 8, per)])
    (cost, reward), ((low, high),) = flown(result), result.cost_intervals
    assert cost <= 1 / 8 and reward > 1.9 * cost and low <= size * cost <= high
    assert high - low < size / 8 and reward > 0.17


@pytest.mark.filterwarnings("ignore:the log cannot answer how good")
@pytest.mark.parametrize(("per", "size"), [("episode", 3), ("step", 1)])
def test_a_network_fitted_to_a_log_keeps_it_too(per, size):
    """The episodes are short, since importance weights over 20 steps leave nothing to assert."""
    log = logged_flights(1000, 3, np.random.Generator.random)
    result = fit(log, gamma=0.8, budgets=[Budget("fuel", size / 8, per)], network=QUICK)
    states, ((low, high),) = np.linspace(0, 1, 1001), result.cost_intervals
    flying = result.action_probabilities(states[:, None])[:, 1]
    assert 0.08 < flying.mean() <= 1 / 8 and low <= size * flying.mean() <= high
    assert high - low < size / 16
    # The best policy flies in the highest states alone.
    assert np.average(states, weights=flying) == pytest.approx(1 - flying.mean() / 2, abs=0.01)


def test_the_command_takes_a_limit_per_step(tmp_path):
    TabularMDP(MOVES, REWARDS).to_csv(model := tmp_path / "model.csv")
    (costs := tmp_path / "costs.csv").write_text("state,action,cost\n*,1,1\n")
    for command in ("solve", "train --timesteps 50000"):
        command += f" {model} --budget {costs}=0.1/step --json --overwrite --out {tmp_path}/run"
        (budget,) = json.loads(CliRunner().invoke(app, command).stdout)["budgets"]
        assert budget["per"] == "step" and 0.08 < budget["cost"] < 0.1 + 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(("per", "size"), [("episode", 20), ("step", 1), (None, 10)])
def test_a_network_mixes_two_policies_where_the_cost_jumps(per, size, tmp_path, recwarn):
    budgets = [Budget("cost", size / 8, per)]
    found = []
    for seed in range(3):
        agent = GPMD(Drone(20), gamma=0.9, evaluator=QUICK, budgets=budgets, seed=seed)
        agent.learn(20_000).save(tmp_path / "agent")
        agent = load(tmp_path / "agent")
        cost, reward = flown(agent)
        ((low, high),) = agent.cost_intervals
        assert cost <= 1 / 8 and agent.num_timesteps == 20_000
        assert bool(recwarn.list) == (high > size / 8)  # It warns unless the limit is shown.
        recwarn.clear()
        found.append([cost, reward / cost, low <= size * cost <= high])
    cost, efficiency, is_covered = np.median(found, axis=0)
    assert cost > 0.08 and efficiency > 1.9 and is_covered


def test_a_limit_that_a_network_cannot_show_to_hold_gets_a_warning():
    with pytest.warns(UserWarning, match="limit of 0.5 of budget 1 is broken"):
        GPMD(Drone(20), evaluator=QUICK, budgets=[Budget(1, 0.5, "step")], seed=0).learn(3000)


def offers():
    """One decision. Action 1 pays the first number, and action 2 the second."""

    def step(states, actions, rng):
        rewards = np.column_stack([0 * actions, states])[np.arange(len(states)), actions]
        return states, rewards, True, {"second": actions == 2}

    return Simulator(
        lambda n, rng: rng.random((n, 2)), step, spaces.Box(0, 1, (2,)), spaces.Discrete(3)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "evaluator", "steps"),
    [
        (offers, "auto", 400_000),
        (lambda: gym.vector.SyncVectorEnv([offers] * 4), QUICK, 44_000),
    ],
)
def test_a_network_keeps_two_budgets_at_once(make, evaluator, steps, recwarn):
    budgets = [Budget(lambda x: [0, 1, 0], 0.2, "episode"), Budget("second", 0.1)]
    agent = GPMD(make(), evaluator=evaluator, budgets=budgets, seed=0).learn(steps)
    x = np.random.default_rng(0).random((40_000, 2))
    p = agent.action_probabilities(x)[:, 1:]
    thresholds = minimize(
        lambda y: np.maximum(x - y, 0).max(axis=1).mean() + y @ [0.2, 0.1], [1 / 2] * 2
    )
    assert (p.mean(axis=0) <= [0.2, 0.1]).all() and not recwarn
    assert (p * x).sum(axis=1).mean() > 0.8 * thresholds.fun
    assert (p * x).sum() > 0.8 * p.sum()  # An offer that ignored the state would earn a half.
    assert agent.shadow_prices == pytest.approx(thresholds.x, abs=0.1)


@pytest.mark.slow
def test_rollouts_from_copies_read_costs_from_info():
    budgets, env = [Budget("cost", 0.25, "step")], Drone(10**9)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        agent = GPMD(env, gamma=0.5, evaluator=Rollout(network=True), budgets=budgets, seed=0)
        cost, reward = flown(agent.learn(30_000))
    assert 0.12 < cost <= 0.25 and reward > 1.8 * cost and agent.num_timesteps <= 30_000


@pytest.mark.filterwarnings("ignore::gpmd_agent.ConvergenceWarning")
@pytest.mark.parametrize("learner", ["solve", "replay"])
def test_a_mean_cost_is_not_put_off_for_a_billion_steps(learner):
    """Working earns 1 and costs 1. Retiring is for good, so any chance of it gives a mean of 0."""
    moves = np.eye(2)[[[0, 1], [1, 1]]]
    work = np.array([[1.0, 0.0], [0.0, 0.0]])
    model = TabularMDP(moves, work, initial=[1, 0], layout="SAS")
    how = {"gamma": 0.9, "budgets": [Budget(work, 0.5, "step")]}
    if learner == "solve":
        found = solve(model, **how)
    else:
        env = gym.wrappers.TimeLimit(TabularEnv(model), 10)
        found = GPMD(env, evaluator="replay", seed=0, **how).learn(2000)
    working = found.action_probabilities(0)[0]
    assert found.budget_status == ("kept",)
    assert np.mean(working ** np.arange(1, 201)) < 0.5  # The mean cost of the first 200 steps.
    assert working > 0.9
