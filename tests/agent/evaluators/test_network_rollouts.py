"""Rollouts with a network: on batch functions, on copies, and after restarts."""

import copy
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from gpmd_agent import GPMD, Budget, evaluate, load, solve
from gpmd_agent.evaluators import Network, Rollout
from gpmd_agent.regularizers import KL, Bounds, Entropy, Forbid, LogBarrier, Tsallis
from gpmd_envs import Simulator
from scripts.problems.machine import (
    MODEL,
    STATES,
    WEAR,
    WEARING,
    allowed,
    outcomes,
    probabilities,
    worn,
)
from scripts.problems.textbook import PROBLEMS, PlainLostSales
from toys import Largest


class Counting:
    """The machine as batch functions, which count their steps and refuse a masked action."""

    def __init__(self, rule=lambda wear, action: True):
        self.steps, self.rule = 0, rule

    def step(self, states, actions, rng):
        self.steps += len(states)
        assert allowed(states)[range(len(states)), actions].all() and (states < 9).all()
        assert np.all(self.rule(states[:, 0], actions))
        return worn(states[:, 0], actions, rng.random(len(states)) < WEARING)

    def simulator(self):
        start = lambda n, rng: rng.integers(9, size=n)  # noqa: E731
        return Simulator(start, self.step, WEAR, spaces.Discrete(3), masks=allowed)


def heuristic(state):
    return [0.1, 0.1, 0.8] if state[0] > 5 else [0.8, 0.1, 0.1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "tau"),
    [
        (None, None),
        (Entropy(), 1.0),
        (Tsallis(2), 2.0),
        (Bounds(0.05, 0.7), None),
        (LogBarrier(0.8), 0.2),
        (KL(heuristic), 1.0),
    ],
)
def test_every_regularizer_reaches_the_optimum_that_the_model_gives(rule, tau):
    env, order = (machine := Counting()).simulator(), list(MODEL.actions)
    agent = GPMD(env, rule, tau=tau, gamma=0.9, evaluator=Rollout(network=True), seed=0)
    agent.learn(30_000)
    if isinstance(rule, KL):
        rule = KL(np.array([heuristic(state) for state in STATES])[:, order])
    best = solve(MODEL, rule, tau=tau, gamma=0.9)
    assert np.abs(probabilities(agent) - best.policy).max() < 0.1
    assert agent.history[-1]["network_value"] == pytest.approx(best.value, abs=0.4)
    assert agent.history[-1]["value"] == pytest.approx(
        best.value, abs=np.ptp(agent.evaluation.interval)
    )
    assert 29_900 < machine.steps == agent.num_timesteps <= 30_000
    assert max(record["breach"] for record in agent.history) == 0


def test_a_rule_that_is_a_function_holds_in_every_rollout_beside_a_users_regularizer():
    machine = Counting(lambda wear, action: (action != 2) | (wear > 6))
    rule = Forbid(lambda state: [False, False, state[0] <= 6]) + Largest()
    agent = GPMD(machine.simulator(), rule, tau=0.1, evaluator=Rollout(network=True), seed=0)
    assert agent.learn(4000).action_probabilities([3])[2] == 0 < machine.steps


def test_a_small_simulator_gets_a_table_and_a_proof_that_holds():
    agent = GPMD((machine := Counting()).simulator(), gamma=0.9, seed=0).learn()
    value = MODEL.initial @ MODEL.values(probabilities(agent), 0.9)
    assert 0 <= solve(MODEL, gamma=0.9).value - value + 1e-9 < agent.certificate.gap < 2
    assert agent.evaluator.name == "rollout" and machine.steps == agent.num_timesteps


def test_a_tiny_step_leaves_the_policy_at_the_heuristic():
    options = {"tau": 1.0, "eta": 1e-6, "evaluator": Rollout(network=True), "seed": 0}
    agent = GPMD(Counting().simulator(), KL(heuristic), **options).learn(5000)
    assert agent.action_probabilities([7]) == pytest.approx([0.1, 0.1, 0.8], abs=1e-3)


def test_common_random_numbers_cancel_noise_that_no_action_changes():
    def step(states, actions, rng):
        noise = rng.normal(0, 10, len(states)) + rng.normal(0, 10, len(states))
        return states, noise + 0.1 * actions, (rng.random(len(states)) < 0.3) & (actions > 9)

    space, masks = spaces.Box(0, 1, (1,)), lambda states: states > [-1, 0.3, -1]
    env = Simulator(lambda n, rng: rng.random(n), step, space, spaces.Discrete(3), masks=masks)
    agent = GPMD(env, gamma=0.5, evaluator=Rollout(4, 1), seed=0).learn(20_000)
    assert np.median([record["standard_error"] for record in agent.history]) < 1e-9
    assert agent.predict([0.5])[0] == 2


@pytest.mark.slow
def test_lost_sales_comes_close_to_zipkins_optimum():
    problem = PROBLEMS["lead-3-penalty-9"]
    agent = GPMD(problem.make(), seed=0).learn(3e6)
    assert problem.best < problem.score(agent) < 1.01 * problem.best
    last = agent.history[-1]
    assert 0 < last["eps_eval"] < agent.history[5]["eps_eval"] / 3
    # The estimate is noisy, but its lower bound must not claim more than the exact gap leaves.
    exact_gap = problem.score(agent) / problem.best - 1
    assert last["least_improvement"] <= exact_gap * abs(last["value"])
    others = [GPMD(problem.make(), seed=seed).learn(3e6).history[-1] for seed in range(1, 5)]
    assert np.median([x["improvement"] / abs(x["value"]) for x in (last, *others)]) < 0.02
    assert "no proof" in agent.certificate.basis


@pytest.mark.slow
def test_the_estimated_improvement_is_that_of_a_step_of_policy_iteration():
    # With this eta the policy stays uniform, so its Q is known.
    settings = {"gamma": 0.9, "eta": 1e-9, "evaluator": Rollout(network=True)}
    agents = [GPMD(Counting().simulator(), seed=seed, **settings) for seed in range(5)]
    estimates = [agent.learn(60_000).history[-1]["improvement"] for agent in agents]
    uniform = MODEL.uniform_policy()
    q = MODEL.q_values(uniform, 0.9)
    gains = np.where(MODEL.available, q, -np.inf).max(axis=1) - MODEL.values(uniform, 0.9)
    moves = np.column_stack([(uniform * chances(s)).sum(axis=1) for s in MODEL.states])
    # The chains start anew when they end, and otherwise once in 200 steps.
    visits = np.linalg.solve(np.eye(9) - 0.995 * moves.T, MODEL.initial)
    expected = visits @ gains / visits.sum() / (1 - 0.9)
    assert np.median(estimates) == pytest.approx(expected, rel=0.1)


def chances(target):
    return [
        [
            sum(p for p, s, _, ended in outcomes(wear, a) if s == target and not ended)
            for a in MODEL.actions
        ]
        for wear in MODEL.states
    ]


def restarter():
    """A local function goes to a worker whole, which may not be able to import this file."""
    return lambda env, observation: setattr(env.unwrapped, "state", observation.tolist())


def plain():
    return gym.wrappers.TimeLimit(PlainLostSales(), 200)


@pytest.mark.parametrize(
    ("make", "restart"),
    [(PROBLEMS["lead-4-penalty-4"].make, None), (plain, None), (plain, restarter())],
)
def test_workers_give_the_same_network(make, restart):
    def weights(seed=0, **workers):
        evaluator = Rollout(network=True, restart=restart, **workers)
        rule = Forbid(lambda state: np.arange(13) + state.sum() > 60)
        agent = GPMD(make(), rule, evaluator=evaluator, seed=seed).learn(1500)
        return agent._learner.iterate.dual.q.weights

    assert np.array_equal(weights(jobs=2), alone := weights()) and (weights(1) != alone).any()


@pytest.mark.slow
def test_a_dask_cluster_does_too_with_the_users_own_features():
    from distributed import LocalCluster

    def chosen(**workers):
        evaluator = Rollout(network=Network(features, hidden=[8]), **workers)
        agent = GPMD("gpmd/LostSales-v0", Entropy(), tau=1, evaluator=evaluator, seed=0)
        return agent.learn(3000).action_probabilities([5, 5, 5, 5])

    features = torch.nn.Linear(4, 8)
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
        np.testing.assert_allclose(chosen(scheduler=cluster.scheduler_address), chosen(), 1e-4)


def test_a_run_that_is_stopped_saved_and_resumed_equals_the_unbroken_one(tmp_path):
    evaluator = Rollout(network=Network(hidden=[16]))
    whole, part = (GPMD("gpmd/LostSales-v0", evaluator=evaluator, seed=0) for _ in range(2))
    part.learn(20_000, lambda agent: len(agent.history) < 7).save(tmp_path / "agent.zip")
    for again in (load(tmp_path / "agent.zip"), copy.deepcopy(part)):
        again.learn(20_000 - part.num_timesteps)
        if not whole.history:
            whole.learn(20_000)
        assert again.evaluator == evaluator
        assert [x["value"] for x in again.history] == [x["value"] for x in whole.history]


def test_a_table_that_is_outgrown_gives_way_to_a_network_and_still_answers(tmp_path):
    with pytest.warns(UserWarning, match="goes on with a network"):
        agent = GPMD(plain(), evaluator="rollout", seed=0).learn(12_000)
    agent.save(tmp_path / "agent.zip")
    for each in (agent, load(tmp_path / "agent.zip")):
        rows = np.flatnonzero(each.playable.any(axis=1))[::50]
        seen = np.array([each.states[row] for row in rows])
        assert len(rows) > 40 and each.q[rows].argmax(axis=1).tolist() != [0] * len(rows)
        np.testing.assert_allclose(each.policy[rows], agent.action_probabilities(seen), atol=1e-6)
    assert 11_900 < agent.num_timesteps <= 12_000 and "improvement" in agent.history[-1]


def test_a_network_needs_no_torch(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    for make in (plain, PROBLEMS["lead-4-penalty-4"].make):
        agent = GPMD(make(), evaluator="rollout", seed=0).learn(6000)
        assert "improvement" in agent.history[-1]  # Only rollouts with a network report it.


@pytest.mark.slow
def test_cartpole_is_balanced_from_copies():
    agent = GPMD("CartPole-v1", evaluator="rollout", seed=0).learn(100_000)
    assert evaluate(agent, "CartPole-v1", episodes=10).value > 330


def test_a_run_that_saw_no_reward_says_so():
    space = spaces.Box(0, 1, (1,))
    env = Simulator(lambda n, rng: rng.random(n), lambda s, a, rng: (s, 0 * a), space, WEAR)
    with pytest.warns(UserWarning, match="every reward in .* steps was zero"):
        GPMD(env, seed=0).learn(2000)


def test_a_simulator_keeps_its_rollouts_under_a_budget():
    assert GPMD("gpmd/LostSales-v0", budgets=[Budget("lost", 25)]).evaluator.name == "rollout"


def test_what_a_network_cannot_do_is_refused_by_name():
    with pytest.raises(ValueError, match="eps_eval with a network"):
        Rollout(eps_eval=0.1, network=True)
    with pytest.raises(ValueError, match="copy of it does not go on.*restart="):
        GPMD("LunarLander-v3", evaluator="rollout")
    with pytest.raises(ValueError, match="continuous"):
        GPMD("CartPole-v1", evaluator=Rollout(network=False))
