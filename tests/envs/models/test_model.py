import numpy as np
import pytest
from scipy import sparse

from gpmd_envs import TabularMDP

P = np.array([[[0.5, 0.5], [1.0, 0.0]], [[0.0, 1.0], [0.25, 0.75]]])
R = np.array([[1.0, 2.0], [3.0, 4.0]])


def changed(array, place, value):
    array = array.copy()
    array[place] = value
    return array


def test_dense_and_sparse_input_give_one_model():
    outcome_rewards = np.arange(8.0).reshape(2, 2, 2)
    for transitions in (P, sparse.csr_matrix(P.reshape(4, 2)), sparse.coo_array(P.reshape(4, 2))):
        for rewards in (
            outcome_rewards,
            sparse.csr_array(outcome_rewards.reshape(4, 2)),
            (P * outcome_rewards).sum(axis=2),
        ):
            mdp = TabularMDP(transitions, rewards, layout="SAS")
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
        ({"transitions": np.ones((3, 2, 4)) / 4}, r"\(A, S, S\), \(S, S, A\)"),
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
        TabularMDP(**{"transitions": P, "rewards": R, "layout": "SAS", **arguments})


@pytest.mark.parametrize("third", [0.333, 0.33, np.float32(1 / 3)])
def test_rounded_probabilities_are_renormalized_with_a_notice(third):
    with pytest.warns(UserWarning, match="renormalized"):
        mdp = TabularMDP(np.full((3, 1, 3), third), np.ones((3, 1)))
    np.testing.assert_allclose(mdp.values(np.ones((3, 1)), 0.9), 10, rtol=1e-12)


def test_rows_that_are_never_played_are_ignored():
    junk = changed(changed(P, 1, np.nan), (0, 1), 0.0)
    mdp = TabularMDP(
        junk, changed(R, 1, np.nan), terminal=[0, 1], available=[[1, 0], [0, 0]], layout="SAS"
    )
    np.testing.assert_array_equal(mdp.initial, [1, 0])
    np.testing.assert_allclose(mdp.values(mdp.uniform_policy(), 1.0), [2, 0])


def test_outcomes_of_probability_zero_are_dropped():
    held = sparse.csr_array(
        ([0.0, 1.0, 0.5, 0.5, 1.0, 0.0, 1.0], [0, 1, 0, 1, 0, 1, 1], [0, 2, 4, 6, 7])
    )
    mdp = TabularMDP(held, R, available=[[1, 0], [1, 1]])
    assert mdp.transitions.nnz == 3
    np.testing.assert_array_equal(mdp.transitions.toarray(), [[0, 1], [0, 0], [1, 0], [0, 1]])
