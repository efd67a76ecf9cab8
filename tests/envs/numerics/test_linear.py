import numpy as np
import pytest

from gpmd_agent.kernels.warm_start import warm_start
from gpmd_envs import TabularMDP
from gpmd_envs.numerics.chain import Chain
from gpmd_envs.numerics.jacobi import PolicyRows, RowCache
from gpmd_envs.numerics.linear import occupancy
from reference import continuing, evaluate, small_mdp
from shapes import SHAPES, grid, model_of, scattered


def random_policy(mdp, seed=0):
    return np.random.default_rng(seed).dirichlet(np.full(mdp.n_actions, 0.3), mdp.n_states)


@pytest.mark.parametrize("gamma", [0.0, 0.9, 0.9999])
@pytest.mark.parametrize("name", ["small", "Taxi-v4", *SHAPES])
def test_values_and_occupancies_match_a_dense_solve(model, name, gamma):
    mdp = {"small": small_mdp, "Taxi-v4": lambda: model(name), **SHAPES}[name]()
    policy = random_policy(mdp)
    v, q = evaluate(mdp, policy, gamma)
    np.testing.assert_allclose(mdp.values(policy, gamma), v, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(mdp.q_values(policy, gamma), q, rtol=1e-9, atol=1e-9)
    chain = np.einsum("sa,sat->ts", policy, continuing(mdp))
    visits = np.linalg.solve(np.eye(mdp.n_states) - gamma * chain, mdp.initial)
    found = occupancy(mdp.dynamics, policy, mdp.initial, gamma)
    np.testing.assert_allclose(found, visits[:, None] * policy, rtol=1e-7, atol=1e-9)


def test_sweeps_suffice_where_endings_are_rare():
    mdp = scattered(500, 10, endings=2)
    policy = random_policy(mdp)
    r_pi = (policy * mdp.rewards).sum(axis=1)
    v, done = PolicyRows.of(mdp.dynamics, policy).iterate(r_pi, 0.999, np.zeros(500), 1e-11)
    assert done
    np.testing.assert_allclose(v, evaluate(mdp, policy, 0.999)[0], atol=1e-8, rtol=0)


def test_over_relaxation_beats_plain_passes_where_values_diffuse():
    mdp = grid(25, 624)
    policy, start = mdp.uniform_policy(), np.zeros(625)
    chain, truth = Chain.of(mdp.dynamics, policy, 0.99), evaluate(mdp, policy, 0.99)[0]
    plain = chain.relax(mdp.rewards[:, 0].copy(), start, 100)
    hurried = chain.over_relax(mdp.rewards[:, 0].copy(), start, 200, 0.0)
    assert np.abs(hurried - truth).max() < 0.01 * np.abs(plain - truth).max()


def test_over_relaxation_gives_up_where_it_diverges():
    successors = np.array([[5, 5], [2, 2], [4, 0], [5, 3], [0, 3], [5, 1]])[:, None]
    r_pi, policy = np.arange(6.0), np.ones((6, 1))
    mdp = model_of(successors, 0.5, r_pi[:, None])
    chain = Chain.of(mdp.dynamics, policy, 0.99)
    assert chain.over_relax(r_pi, np.zeros(6), 100, 0.0) is None
    plain = chain.relax(r_pi, np.zeros(6), 10_000)
    np.testing.assert_allclose(plain, evaluate(mdp, policy, 0.99)[0])


def test_the_shelf_serves_changing_policies_until_it_is_full():
    mdp, rng = scattered(12_000, 20), np.random.default_rng(0)
    cache, v, actions = RowCache(mdp.dynamics), rng.random(12_000), np.zeros(12_000, int)
    q, shelved = mdp.rewards + 0.9 * (mdp.transitions @ v).reshape(-1, 5), []
    for share in (0, 0.2, 0, 0.2, 1, 0):
        changed = np.where(rng.random(12_000) < share, rng.integers(5, size=12_000), actions)
        policy = np.eye(5)[changed]
        rows = cache.rows(policy)
        swept = rows.sweep((policy * mdp.rewards).sum(axis=1), 0.9, v).v
        np.testing.assert_allclose(swept, (policy * q).sum(axis=1), atol=1e-12)
        shelved.append(rows.dynamics is not mdp.dynamics)
    assert shelved == [True, True, True, True, False, True]


def test_the_shelf_is_done_without_where_memory_is_short(monkeypatch):
    monkeypatch.setattr("gpmd_envs.numerics.jacobi.free_memory", lambda: 1_000_000)
    mdp = scattered(12_000, 20)
    assert RowCache(mdp.dynamics).rows(np.eye(5)[np.zeros(12_000, int)]).dynamics is mdp.dynamics


@pytest.mark.parametrize("order", [np.arange(30), np.arange(30)[::-1]])
def test_a_sketch_of_costs_to_a_goal_is_exact_where_no_step_leads_back(order):
    rng = np.random.default_rng(0)
    moves = np.tril(rng.random((3, 30, 30))).transpose(1, 0, 2)[order][:, :, order]
    mdp = TabularMDP(
        moves / moves.sum(axis=2, keepdims=True), -rng.uniform(1, 2, (30, 3)) * (order > 0)[:, None]
    )
    v = np.zeros(30)
    for _ in range(5000):
        v = (mdp.rewards + 0.99 * continuing(mdp) @ v)[:, :2].max(axis=1)
    found = warm_start(mdp.dynamics, mdp.rewards, np.array([[1.0, 1.0, 0.0]]), 0.99)
    np.testing.assert_allclose(found, v, atol=1e-12)
