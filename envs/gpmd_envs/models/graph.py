"""What the graph of a model shows, whatever the sizes of its probabilities."""

import numpy as np
from scipy import sparse

from gpmd_envs.models.model import Model
from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.numerics.compiled import kernel


def can_last_forever(mdp: Model, lower: Floats, upper: Floats) -> Bools:
    """The states from which some policy within the (S, A) bounds never ends its episode."""
    indptr, targets, _, _ = mdp.dynamics
    shape = mdp.rewards.size, mdp.n_states + 1
    into = sparse.csr_array(
        (np.ones(len(targets), bool), targets.view(np.int32), indptr), shape
    ).tocsc()
    lower, upper = (np.array(bound).ravel() for bound in (lower, upper))
    alive = _peel(
        into.indptr.astype(np.int64), into.indices.astype(np.int64), lower, upper, mdp.n_states
    )
    return alive & ~mdp.terminal


@kernel
def _peel(indptr: Ints, sources: Ints, lower: Floats, upper: Floats, states: int) -> Bools:
    """Work back from the ending, removing states whose safe actions cannot hold all the mass."""
    actions = len(upper) // states
    room = upper.reshape(states, actions).sum(axis=1)
    alive, safe = np.ones(states, np.bool_), np.ones(len(upper), np.bool_)
    removed = [states]
    while removed:
        target = removed.pop()
        for pair in sources[indptr[target] : indptr[target + 1]]:
            s = pair // actions
            if safe[pair] and alive[s]:
                safe[pair] = False
                room[s] -= upper[pair]
                if room[s] < 1 - 1e-12 or lower[pair] > 0:
                    alive[s] = False
                    removed.append(s)
    return alive
