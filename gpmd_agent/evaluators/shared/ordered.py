"""Value iteration under the rules, one strongly connected component at a time."""

import numpy as np

from gpmd_agent.oracle.form import Form
from gpmd_agent.oracle.separable import best_value
from gpmd_agent.oracle.tile import Tile
from gpmd_agent.problems.known import ModelProblem
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.numerics.dynamics import Dynamics, dot
from gpmd_envs.numerics.graphs import topological_order

_FEWEST_STATES = 2000  # With fewer states, compiling takes longer than it saves.
# The most sweeps of value iteration over one strongly connected component of the model.
_SWEEPS = 300
# The most sweeps over a strongly connected component that has at least _LARGE states.
_SWEEPS_IF_LARGE = 40
# A strongly connected component with at least this many states counts as large.
_LARGE = 50
# The number of strongly connected components that one call of the compiled kernel solves. Ctrl-C is
# handled only between calls.
_PIECE = 20_000


def values_in_order(
    problem: ModelProblem, tau: float, v: Floats, tolerance: float
) -> Floats | None:
    """The optimal values, by value iteration in topological order from the guess ``v``.

    The result is exact if the model has no cycles, and otherwise serves as a warm start. It is None
    if the model is small, the regularizer is the user's own, or no order of the states would help.
    """
    mdp = problem.mdp
    oracle = problem.oracle
    if mdp.n_states < _FEWEST_STATES or (tau and oracle.terms.custom):
        return None
    found = topological_order(mdp.dynamics, mdp.n_actions)
    if found is None:
        return None
    order, ends = found
    form = oracle.form
    v = np.append(v * ~mdp.terminal, 0.0)
    tile = None if not tau and form.only_forbids else Tile.empty(mdp.n_actions, 1)
    setting = mdp.dynamics, problem.rewards, problem.gamma, form, tile, float(tau), tolerance, v
    for first in range(0, len(ends) - 1, _PIECE):
        _sweep_components(*setting, order, ends[first : first + _PIECE + 1])
    return v[:-1]


@kernel
def _sweep_components(
    dynamics: Dynamics,
    rewards: Floats,
    gamma: float,
    form: Form,
    tile: Tile | None,
    tau: float,
    tolerance: float,
    v: Floats,
    order: Ints,
    ends: Ints,
) -> None:
    indptr, targets, probabilities, _ = dynamics
    actions = rewards.shape[1]
    q = np.empty((1, actions))
    p = np.empty((1, actions))
    scratch = np.empty(1)
    for component in range(len(ends) - 1):
        first = ends[component]
        last = ends[component + 1]
        cyclic = last - first > 1
        s = order[first]
        if indptr[s * actions] == indptr[(s + 1) * actions]:  # The state is terminal.
            continue
        for k in range(indptr[s * actions], indptr[(s + 1) * actions]):
            cyclic |= targets[k] == s
        for _ in range(1 if not cyclic else _SWEEPS if last - first < _LARGE else _SWEEPS_IF_LARGE):
            change = 0.0
            for i in range(first, last):
                s = order[i]
                for a in range(actions):
                    pair = s * actions + a
                    future = dot(targets, probabilities, v, indptr[pair], indptr[pair + 1])
                    q[0, a] = rewards[s, a] + gamma * future
                value = best_value(form, tile, tau, tolerance, s, q, p, scratch)
                change = max(change, abs(value - v[s]))
                v[s] = value
            if change <= tolerance:
                break
