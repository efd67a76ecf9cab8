import numpy as np
import pytest
from scipy import sparse

from gpmd_envs import TabularMDP
from gpmd_envs.linear import occupancy
from reference import continuing, evaluate, small_mdp

P = np.array([[[0.5, 0.5], [1.0, 0.0]], [[0.0, 1.0], [0.25, 0.75]]])
R = np.array([[1.0, 2.0], [3.0, 4.0]])


def changed(array, place, value):
    array = array.copy()
    array[place] = value
    return array


def test_dense_and_sparse_input_give_one_model():
    paid = np.arange(8.0).reshape(2, 2, 2)
    for transitions in (P, sparse.csr_matrix(P.reshape(4, 2)), sparse.coo_array(P.reshape(4, 2))):
        for rewards in (paid, sparse.csr_array(paid.reshape(4, 2)), (P * paid).sum(axis=2)):
            mdp = TabularMDP(transitions, rewards)
            np.testing.assert_array_equal(mdp.transitions.toarray(), P.reshape(4, 2))
            np.testing.assert_array_equal(mdp.rewards, [[0.5, 2.0], [5.0, 6.75]])


def test_the_callers_arrays_are_not_shared():
    matrix, rewards = sparse.csr_array(P.reshape(4, 2)), R.copy()
    mdp = TabularMDP(matrix, rewards)
    matrix.data[:], rewards[:] = 0, 0
    assert mdp.transitions.sum() == 4 and mdp.rewards.sum() == 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transitions": changed(P, (1, 0, 1), 0.9)}, "state 1, action 0 add up to 0.9"),
        ({"transitions": changed(P, (0, 0, 1), 0.49)}, "state 0, action 0 add up to 0.99"),
        (
            {"transitions": changed(P, (0, 1), [1.5, -0.5])},
            "state 0, action 1 has the probability -0.5",
        ),
        (
            {"transitions": changed(P, (1, 1, 0), np.nan)},
            "state 1, action 1 has the probability nan",
        ),
        ({"transitions": np.ones((3, 2, 2)) / 2}, "from_toolbox"),
        ({"rewards": changed(R, (1, 0), np.nan)}, "reward of state 1, action 0 is nan"),
        ({"rewards": np.ones(3)}, r"rewards must have shape \(2, 2\)"),
        ({"available": [[1, 1], [0, 0]]}, "state 1 has no available action"),
        ({"initial": [0.2, 0.2]}, "initial adds up to 0.4"),
        ({"terminal": [1]}, "terminal must be booleans of shape"),
        ({"terminal": [1, 1]}, "every state is terminal"),
    ],
)
def test_a_bad_model_is_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        TabularMDP(**{"transitions": P, "rewards": R, **arguments})


@pytest.mark.parametrize("third", [0.333, 0.33, np.float32(1 / 3)])
def test_rounded_probabilities_are_renormalized_with_a_notice(third):
    with pytest.warns(UserWarning, match="renormalized"):
        mdp = TabularMDP(np.full((3, 1, 3), third), np.ones((3, 1)))
    np.testing.assert_allclose(mdp.values(np.ones((3, 1)), 0.9), 10, rtol=1e-12)


def test_rows_that_are_never_played_are_ignored():
    junk = changed(changed(P, 1, np.nan), (0, 1), 0.0)
    mdp = TabularMDP(junk, changed(R, 1, np.nan), terminal=[0, 1], available=[[1, 0], [0, 0]])
    np.testing.assert_array_equal(mdp.initial, [1, 0])
    np.testing.assert_allclose(mdp.values(mdp.uniform_policy(), 1.0), [2, 0])


@pytest.mark.parametrize("gamma", [0.0, 0.9, 0.9999])
@pytest.mark.parametrize("name", ["random", "ring", "Taxi-v4"])
def test_values_and_occupancies_match_a_dense_solve(model, name, gamma):
    rng = np.random.default_rng(0)
    ring = np.stack([np.roll(np.eye(400), step, axis=1) for step in (1, -1)], axis=1)
    mdp = {"random": small_mdp(states=30), "ring": TabularMDP(ring, rng.random((400, 2)))}.get(
        name
    ) or model(name)
    policy = rng.dirichlet(np.ones(mdp.n_actions), mdp.n_states)
    v, q = evaluate(mdp, policy, gamma)
    np.testing.assert_allclose(mdp.values(policy, gamma), v, rtol=1e-9)
    np.testing.assert_allclose(mdp.q_values(policy, gamma), q, rtol=1e-9)
    chain = np.einsum("sa,sat->ts", policy, continuing(mdp))
    visits = np.linalg.solve(np.eye(mdp.n_states) - gamma * chain, mdp.initial)
    found = occupancy(mdp.dynamics, policy, mdp.initial, gamma).sum(axis=1)
    np.testing.assert_allclose(found, visits, rtol=1e-7, atol=1e-9)
