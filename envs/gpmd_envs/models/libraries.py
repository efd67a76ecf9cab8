"""Reads models from the MDP toolboxes, QuantEcon and matrix files. Sparse input stays sparse."""

from pathlib import Path
from typing import Any
from warnings import warn

import numpy as np
from scipy import sparse

from gpmd_envs.files.matrices import read_matrix
from gpmd_envs.files.table import Reading
from gpmd_envs.models.layouts import as_sas, layout_of
from gpmd_envs.models.model import Arguments
from gpmd_envs.models.outcomes import Outcomes
from gpmd_envs.numerics.arrays import Array, Floats
from gpmd_envs.warnings import ReadingWarning

# ICU-Sepsis publishes its model as three files. This maps the name of the transitions' file to the
# names of the files with the rewards and the start distribution.
_BESIDE = {
    "transitionFunction": ("rewardFunction", "initialStateDistribution"),
    "tx_mat": ("r_mat", "d_0"),
}


def from_matrix_files(source: Any, rewards: object, initial: object, reading: Reading) -> Arguments:
    path = Path(source)
    given = [rewards, initial]
    stem, dot, suffixes = path.name.partition(".")
    for i, name in enumerate(_BESIDE.get(stem, ())):
        if given[i] is None:
            other = path.with_name(name + dot + suffixes)
            if other.is_file():
                given[i] = other
                warn(
                    f"read the {('rewards', 'starts')[i]} from {other}",
                    ReadingWarning,
                    stacklevel=3,
                )
    if given[0] is None:
        raise ValueError(
            "it is a matrix of transitions, with a row for each state and action, so it needs its "
            "rewards too: --rewards FILE, or from_table(path, rewards=...)"
        )
    transitions = read_matrix(path, reading, dense=False)
    starts = read_matrix(given[1], reading)
    return {
        "transitions": transitions,
        "rewards": _shaped(read_matrix(given[0], reading), transitions),
        "initial": None if starts is None else np.ravel(starts),
    }


def _shaped(rewards: Floats, transitions: Array | sparse.csr_array) -> Floats:
    """Reshape a single row or column with one reward for each state-action pair to (S, A)."""
    pairs = transitions.shape[0]
    states = transitions.shape[-1]
    if transitions.ndim == 2 and pairs > states and np.squeeze(rewards).shape == (pairs,):
        return np.reshape(rewards, (states, -1))
    return rewards


def from_toolbox(P: object, R: Any, layout: str | None) -> Arguments:
    layout = layout_of(P, layout, "ASS", stated=True)
    if layout != "ASS":
        P, R = (as_sas(as_sas(x, layout), "ASS") for x in (P, R))
    transitions = _by_pair("P", P)
    states = transitions.shape[1]
    shape = states, transitions.shape[0] // states
    # The rows of an np.matrix also have two axes, which would mislead the test below.
    R = np.asarray(R) if isinstance(R, np.matrix) else R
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
        available = -np.inf != ddp.R
        return {"transitions": ddp.Q, "rewards": ddp.R, "available": available, "layout": "SAS"}
    shape = ddp.num_states, int(ddp.a_indices.max()) + 1
    rewards = np.full(shape, -np.inf)
    rewards[ddp.s_indices, ddp.a_indices] = ddp.R
    listed = sparse.coo_array(ddp.Q)
    state = ddp.s_indices[listed.row]
    action = ddp.a_indices[listed.row]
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
