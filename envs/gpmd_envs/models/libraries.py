"""Models in the forms of pymdptoolbox and QuantEcon. Sparse input stays sparse."""

from typing import Any

import numpy as np
from scipy import sparse

from gpmd_envs.models.model import Arguments
from gpmd_envs.models.outcomes import Outcomes


def from_toolbox(P: Any, R: Any) -> Arguments:
    transitions = _by_pair("P", P)
    states = transitions.shape[1]
    shape = states, transitions.shape[0] // states
    R = np.asarray(R) if isinstance(R, np.matrix) else R  # A matrix's rows are matrices too.
    if not sparse.issparse(R) and (sparse.issparse(R[0]) or np.ndim(R[0]) == 2):
        return {"transitions": transitions, "rewards": _by_pair("R", R)}
    rewards = R.toarray() if sparse.issparse(R) else np.asarray(R, float)
    rewards = rewards.ravel() if rewards.shape == (1, states) != shape else rewards
    if rewards.shape not in (shape, (states,), (states, 1)):
        raise ValueError(
            f"R must have shape (S,), (S, A) or (A, S, S) with S = {states} and A = {shape[1]}, "
            f"got {rewards.shape}"
        )
    rewards = np.broadcast_to(rewards.reshape(states, -1), shape)
    return {"transitions": transitions, "rewards": rewards}


def from_quantecon(ddp: Any) -> Arguments:
    if not (hasattr(ddp, "Q") and hasattr(ddp, "R")):
        raise TypeError(f"expected a quantecon DiscreteDP, got {type(ddp).__name__}")
    if ddp.s_indices is None:
        return {"transitions": ddp.Q, "rewards": ddp.R, "available": -np.inf != ddp.R}
    shape = ddp.num_states, int(ddp.a_indices.max()) + 1
    rewards = np.full(shape, -np.inf)
    rewards[ddp.s_indices, ddp.a_indices] = ddp.R
    listed = sparse.coo_array(ddp.Q)
    state, action = ddp.s_indices[listed.row], ddp.a_indices[listed.row]
    outcomes = Outcomes.from_rows(shape, state, action, listed.col, listed.data, None)
    return {"transitions": outcomes, "rewards": rewards, "available": rewards != -np.inf}


def _by_pair(name: str, matrices: Any) -> sparse.csr_array:
    """Interleave one (S, S) matrix for each action into (S·A, S)."""
    shapes = set() if sparse.issparse(matrices) else {np.shape(matrix) for matrix in matrices}
    shape: tuple[int, ...] = shapes.pop() if len(shapes) == 1 else ()
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{name} must be one (S, S) matrix for each action")
    stacked = sparse.csr_array(sparse.vstack([sparse.csr_array(m, dtype=float) for m in matrices]))
    return stacked[np.arange(stacked.shape[0]).reshape(-1, shape[0]).T.ravel()]
