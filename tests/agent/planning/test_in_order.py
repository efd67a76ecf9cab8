"""Solving in topological order, against Storm, a linear program and plain value iteration."""

import numpy as np
import pytest
import stormpy
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse import csgraph
from scipy.special import logsumexp

from gpmd_agent import Budget, evaluate, solve
from gpmd_agent.algorithms.criteria import total
from gpmd_agent.kernels.topological.bounds import total_reward_bounds
from gpmd_agent.regularizers import ActionCost, Bounds, Entropy, Forbid
from gpmd_envs import TabularMDP
from gpmd_envs.numerics.graphs import strong_components, topological_order
from scripts.problems.hard_models import slippery_grid
from scripts.problems.qvbs import built


def layered(seed, states=60, free=0.5, paying=False, **options):
    """Moves go a few states on, or a few back. Many are free, which makes end components."""
    rng, moves = np.random.default_rng(seed), np.zeros((states, 3, states))
    for s, a in np.ndindex(states, 3):
        steps = rng.integers(1 if a == 0 else -3, 4, size=rng.integers(1, 3))
        moves[s, a, (s + steps).clip(0, states - 1)] = rng.random(len(steps)) + 0.1
    moves /= moves.sum(axis=2, keepdims=True)
    rewards = -rng.random((states, 3)) * (rng.random((states, 3)) > free)
    rewards += paying * moves[:, :, -1]
    ends = np.arange(states) == states - 1
    return TabularMDP(moves, rewards, terminal=ends, initial=np.eye(states)[0], **options)


def bounds_of(mdp, tol=1e-9):
    arrays = mdp.dynamics, mdp.rewards, mdp.available, not mdp.must_end, mdp.initial
    return total_reward_bounds(*arrays, tol)


def least_superharmonic(mdp):
    """The best values of the policies that end."""
    n = mdp.n_states
    rows = (mdp.transitions - sparse.kron(sparse.eye(n), np.ones((3, 1)))).tocsr()[:-3]
    limits = [(None, None)] * (n - 1) + [(0, 0)]
    return linprog(np.ones(n), rows, -mdp.rewards[:-1].ravel(), bounds=limits).x


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("must_end", [False, True])
def test_the_bounds_hold_the_optimum_and_the_policys_value(seed, must_end):
    mdp = layered(seed, free=0.3 * (seed % 4), paying=seed % 2, must_end=must_end)
    found, general = bounds_of(mdp), solve(mdp, gamma=1)
    best = least_superharmonic(mdp) if must_end else general.v
    policy = np.zeros(mdp.shape)
    policy.ravel()[found.pairs] = 1
    own = mdp.values(policy, 1)
    assert np.abs(found.upper - best).max() < 1e-6 and found.width[0] <= 1e-9
    assert (found.upper - found.width <= own + 1e-13).all() and (own <= found.upper + 1e-13).all()
    assert general.v == pytest.approx(best, abs=1e-6)
    if must_end:
        assert mdp.values(policy, 1, charge=1.0).min() > -np.inf


def test_rules_and_budgets_get_the_same_answer_in_order(monkeypatch):
    mdp, cost = layered(1, free=0.0), np.array([0, 1.0, 0.5])
    cases = [
        {"regularizer": Forbid(np.eye(60, 3, -7)) + ActionCost(cost), "tau": 0.3},
        {"regularizer": Bounds(upper=0.8)},
        {"budgets": [Budget(cost, 2.0)]},
    ]
    general = [solve(mdp, gamma=1, **case) for case in cases]
    monkeypatch.setattr(total, "_FEWEST_IN_ORDER", 0)
    for case, expected in zip(cases, general, strict=True):
        assert solve(mdp, gamma=1, **case).value == pytest.approx(expected.value, abs=1e-7)
    assert solve(mdp, gamma=1).iterations == 1 and general[2].shadow_prices > 0


def test_a_loop_that_pays_or_that_cannot_be_left_is_still_refused(monkeypatch):
    monkeypatch.setattr(total, "_FEWEST_IN_ORDER", 0)
    cycle = np.eye(3)[[[1], [2], [0]]]
    for reward, message in ((1.0, "unbounded"), (-1.0, "loses forever")):
        with pytest.raises(ValueError, match=message):
            solve(TabularMDP(cycle, np.full((3, 1), reward)), gamma=1)


@pytest.mark.parametrize("seed", range(5))
def test_components_are_scipys_and_come_after_those_that_they_lead_to(seed):
    graph = sparse.random_array((300, 300), density=0.005, rng=seed, format="csr")
    order, ends = strong_components(graph.indptr.astype(int), graph.indices.astype("u4"), 300)
    labels = np.empty(300, int)
    labels[order] = np.arange(len(ends) - 1).repeat(np.diff(ends))
    theirs = csgraph.connected_components(graph, connection="strong")[1]
    assert ((labels[:, None] == labels) == (theirs[:, None] == theirs)).all()
    sources, targets = graph.nonzero()
    assert (labels[sources] >= labels[targets]).all()


def test_a_large_grid_is_left_to_the_other_methods():
    assert topological_order(slippery_grid(150).dynamics, 4) is None


@pytest.mark.slow
@pytest.mark.parametrize("tau", [0, 0.1])
def test_a_discounted_deadline_takes_one_pass(tau):
    rng, size = np.random.default_rng(0), 3000
    order = np.append(rng.permutation(size - 1), size - 1)  # No numbering helps.
    later = order[
        np.minimum(np.arange(size)[:, None, None] + rng.integers(1, 4, (size, 2, 2)), size - 1)
    ]
    pairs = (2 * order[:, None] + [0, 1]).repeat(2)
    moves = sparse.coo_array((np.full(4 * size, 0.5), (pairs, later.ravel())), (2 * size, size))
    mdp, v = TabularMDP(moves, rng.random((size, 2)), terminal=order == size - 1), np.zeros(size)
    for s, successors in zip(order[-2::-1], later[-2::-1], strict=True):
        q = mdp.rewards[s] + 0.9999 * v[successors].mean(axis=1)
        v[s] = tau * logsumexp(q / tau) if tau else q.max()
    solution = solve(mdp, Entropy(), tau=tau, gamma=0.9999)
    assert solution.v == pytest.approx(v, abs=1e-7) and solution.iterations <= 3


PROGRAM = """
mdp
const int N;
module walk
  x : [0..N] init 2;
  hurt : bool init false;
  [wait] x > 0 & x < N & !hurt -> true;
  [step] x > 0 & x < N -> 0.6 : (x' = x + 1) + 0.4 : (x' = max(x - 1, 1));
  [leap] x > 0 & x < N -> 0.5 : (x' = min(x + 3, N)) + 0.49 : (hurt' = true) + 0.01 : (x' = 0);
endmodule
label "top" = x = N;
label "over" = x = N | x = 0;
rewards "effort" [step] true : 1; [leap] true : 2; hurt : 0.25; endrewards
"""


def storm_model(folder, text, size=8, program=PROGRAM):
    (folder / "walk.prism").write_text(program)
    return built(folder / "walk.prism", f"N={size}", text)


@pytest.mark.parametrize("size", [8, 400])
@pytest.mark.parametrize(
    ("text", "waits"),
    [
        ("Pmax=? [F x=0]", True),
        ('Pmin=? [F "top"]', False),
        ('Pmin=? [F "top"]', True),
        ("Pmax=? [!hurt U x>4]", True),
        ("Pmin=? [F x=2]", True),
        ('R{"effort"}min=? [F "top"]', True),  # Neither waiting for ever nor falling counts.
        ('Rmax=? [F "over"]', False),
        ('Tmin=? [F "over"]', True),
    ],
)
def test_from_storm_gives_storms_values(text, waits, size, tmp_path):
    program = PROGRAM if waits else PROGRAM.replace("[wait]", "//")
    model, query = storm_model(tmp_path, text, size, program)
    result = stormpy.model_checking(model, query, environment=stormpy.environments.sound())
    value = result.get_value(model.initial_states[0]) * (-1 if "min" in text else 1)
    solution = solve(TabularMDP.from_storm(model, query), gamma=1)
    assert solution.value == pytest.approx(value, rel=3e-6, abs=1e-8)
    assert solution.certificate.gap < 1e-6 * max(abs(value), 1)


@pytest.mark.parametrize("size", [520, 700, 1500])
@pytest.mark.parametrize("up", [0.52, 0.6, 0.8])
def test_a_long_walk_with_drift_is_solved_though_bicgstab_diverges_on_the_way(size, up):
    def outcomes(x, action):
        if action == "step":
            return [(up, x + 1, -1), (1 - up, max(x - 1, 0), -1)]
        return [(0.5, min(x + 3, size), -4), (0.49, x, -4), (0.01, 0, -4)]

    mdp = TabularMDP.from_function(outcomes, 0, lambda x: ["step", "leap"] * (x < size))
    live, solution = np.flatnonzero(~mdp.terminal), solve(mdp, gamma=1, tol=1e-4)
    moves = mdp.transitions.toarray().reshape(*mdp.shape, -1)[live][..., live]
    chain = np.einsum("sa,sat->st", solution.policy[live], moves)
    v = np.linalg.solve(np.eye(size) - chain, (solution.policy * mdp.rewards)[live].sum(axis=1))
    assert (mdp.rewards[live] + moves @ v).max(axis=1) == pytest.approx(v, abs=1e-6)
    assert solution.value == pytest.approx(v[0], abs=1e-4) and solution.certificate.gap <= 1e-4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('Rmax=? [F "over"]', "infinite.*some policy may never reach"),
        ("Tmin=? [F hurt & x=0]", "infinite.*no policy is sure"),
        ('Pmax=? [F<=5 "top"]', "not an unbounded reachability"),
        ('P>0.5 [F "top"]', "not a P, R or T query"),
        ('P=? [F "top"]', "must say min or max"),
    ],
)
def test_what_from_storm_cannot_read_is_named(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        TabularMDP.from_storm(*storm_model(tmp_path, text))


def test_a_model_from_storm_is_not_discounted(tmp_path):
    mdp = TabularMDP.from_storm(storm_model(tmp_path, 'Pmax=? [F "top"]')[0], 'Pmax=? [F "top"]')
    assert solve(mdp, gamma=0.99).value < solve(mdp).value == pytest.approx(1)


def test_large_cyclic_components_are_solved_in_order_unless_one_is_most_of_the_model():
    grid = slippery_grid(110)
    copies = 3
    moves = sparse.block_diag([grid.transitions] * copies, format="csr")
    model = TabularMDP(
        moves, np.tile(grid.rewards, (copies, 1)), terminal=np.tile(grid.terminal, copies)
    )
    assert topological_order(grid.dynamics, 4) is None
    assert topological_order(model.dynamics, 4) is not None
    alone = solve(grid, gamma=1, tol=1e-6).v
    assert solve(model, gamma=1, tol=1e-6).v == pytest.approx(np.tile(alone, copies), abs=1e-4)


def test_several_initial_states_are_said_to_be_averaged(tmp_path):
    program = PROGRAM.replace(" init 2", "").replace(" init false", "")
    program += "init x > 0 & x < 3 & !hurt endinit"
    model, query = storm_model(tmp_path, 'Tmin=? [F "over"]', 9, program)
    result = stormpy.model_checking(model, query, environment=stormpy.environments.sound())
    with pytest.warns(UserWarning, match="2 initial states.*their mean"):
        solution = solve(TabularMDP.from_storm(model, query), gamma=1)
    values = [-result.get_value(state) for state in model.initial_states]
    assert solution.v[list(model.initial_states)] == pytest.approx(values, rel=1e-5)
    assert solution.value == pytest.approx(np.mean(values), rel=1e-5)


def test_a_policy_that_never_reaches_storms_goal_has_an_infinite_cost(tmp_path):
    mdp = TabularMDP.from_storm(*storm_model(tmp_path, 'Rmin=? [F "over"]', 9))
    best = solve(mdp, gamma=1)
    found = evaluate(lambda state: 0, mdp, baseline=best)  # It waits.
    assert found.value == found.gain == -np.inf
    assert evaluate(best, mdp).value == pytest.approx(best.value)


def test_an_old_stormpy_is_refused_by_its_version(monkeypatch):
    monkeypatch.setattr(stormpy, "__version__", "1.14.0")
    with pytest.raises(ImportError, match="stormpy 2 or later, but 1.14.0 is installed"):
        TabularMDP.from_storm(None, None)
