"""Views of a model: shallow copies in which some transitions lead to other next states."""

from copy import copy

import numpy as np

from gpmd_envs.models.graph import leading_to
from gpmd_envs.models.model import Model
from gpmd_envs.numerics.arrays import Bools, Floats, Ints, row_sums
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.numerics.dynamics import Dynamics


def redirected(mdp: Model, targets: Ints) -> Model:
    """Return a view of ``mdp`` in which outcome k leads to the state ``targets[k]``.

    An outcome is one entry of the sparse transition matrix: a possible next state of a state-action
    pair. The target ``n_states`` stands for the end of the episode.
    """
    view = copy(mdp)
    view.dynamics = mdp.dynamics._replace(targets=targets.astype(np.uint32), endless=False)
    return view


def ending_where_idle(mdp: Model) -> Model:
    """Return a view in which a state that only loops to itself, with no reward, is terminal."""
    if mdp.must_end:
        return mdp
    return _ending_in(mdp, _idle(mdp.dynamics, mdp.rewards) & ~mdp.terminal)


def ending_where_spent(mdp: Model, states: Bools) -> Model:
    """Return a view in which each of ``states`` is terminal if it leads to no more reward."""
    states = states & ~mdp.terminal
    if not states.any():
        return mdp
    return _ending_in(mdp, states & ~leading_to(mdp.dynamics, row_sums(mdp.rewards != 0) > 0))


def _ending_in(mdp: Model, states: Bools) -> Model:
    if not states.any():
        return mdp
    targets = mdp.dynamics.targets
    view = redirected(mdp, np.where(np.append(states, False)[targets], mdp.n_states, targets))
    view.terminal = mdp.terminal | states
    view.playable = mdp.playable & ~states[:, None]
    return view


@kernel
def _idle(dynamics: Dynamics, rewards: Floats) -> Bools:
    """The states that only loop to themselves, with no reward."""
    states, actions = rewards.shape
    idle = np.ones(len(rewards), np.bool_)
    for s in range(states):
        for k in range(dynamics.indptr[s * actions], dynamics.indptr[(s + 1) * actions]):
            if dynamics.targets[k] != s:
                idle[s] = False
                break
        for a in range(actions if idle[s] else 0):
            idle[s] &= rewards[s, a] == 0
    return idle
