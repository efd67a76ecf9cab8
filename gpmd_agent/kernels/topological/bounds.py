"""Bounds on every state's optimal total reward, and a policy whose values lie within them."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy import uint64

from gpmd_agent.kernels.topological.blocks import STAYS, Block, Task, gathered
from gpmd_agent.kernels.topological.end_components import (
    Into,
    head_for,
    keep_closed,
    maximal_end_components,
)
from gpmd_agent.kernels.topological.values import solved
from gpmd_envs.numerics.arrays import ROUNDING, Bools, Floats, Ints
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.numerics.dynamics import ONE, Dynamics
from gpmd_envs.numerics.graphs import topological_order, transposed
from gpmd_envs.progress import report_progress

# The first guess at the number of steps that an episode spends within strongly connected components
# that have cycles. The tolerance is divided by this number to get δ, the error that is allowed for
# each step.
_FIRST_LENGTH = 5000
# The maximum number of passes over the model. Each pass allows a smaller error δ for each step.
_ATTEMPTS = 3
# A gap between the upper and the lower bound is accepted as rounding error if it is at most this
# share of the largest value.
_WIDEST = 1e-6
# The kernel returns to Python after about this many states, so that Ctrl-C is handled.
_PIECE = 200_000


class ValueBounds(NamedTuple):
    upper: Floats  # (S,) An upper bound on each state's optimal value.
    width: Floats  # (S,) The policy in ``pairs`` earns at least ``upper - width``.
    pairs: Ints  # (S,) The index of the state-action pair that the policy takes in each state.


def total_reward_bounds(
    dynamics: Dynamics, rewards: Floats, allowed: Bools, may_stay: bool, initial: Floats, tol: float
) -> ValueBounds | None:
    """Return upper and lower bounds on each state's optimal total reward, and a policy.

    Averaged over the ``initial`` distribution, the bounds differ by at most ``tol``, or else by no
    more than rounding error explains.

    Returns None if the model is mostly one cyclic component, if some value is infinite, or if the
    values do not converge.
    """
    found = topological_order(dynamics, rewards.shape[1])
    if found is None:
        return None
    order, ends = found
    states = len(rewards)
    upper = np.zeros(states + 1)
    width = np.zeros(states + 1)
    pairs = np.empty(states, np.int64)
    known = upper, width, pairs, np.full(states + 1, -1, np.int32)
    task = Task(dynamics, rewards.ravel(), allowed.ravel(), may_stay, *known)
    pieces = np.unique(ends.searchsorted([*range(0, states, _PIECE), states]))
    delta = tol / _FIRST_LENGTH
    last = np.inf
    for _ in range(_ATTEMPTS):
        for i, j in pairwise(pieces):
            if not _solve_in_order(task, order, ends[i : j + 1], delta):
                return None
            report_progress(f"{ends[j]:,} of {states:,} states")
        gap = float(initial @ width[:-1])
        if not tol < gap < last / 2:
            break
        delta = delta * tol / gap / 4
        if delta < ROUNDING * abs(initial @ upper[:-1]) / 1e3:
            break
        last = gap
    close = gap <= max(tol, _WIDEST * np.abs(upper).max())
    return ValueBounds(upper[:-1], width[:-1], pairs) if close else None


@kernel
def _solve_in_order(task: Task, order: Ints, ends: Ints, delta: float) -> bool:
    (indptr, targets, chances, _), rewards, allowed, may_stay, upper, width, chosen, _ = task
    actions = len(allowed) // len(chosen)
    for component in range(len(ends) - 1):
        if ends[component + 1] - ends[component] > 1:
            if not _solve_component(task, order[ends[component] : ends[component + 1]], delta):
                return False
            continue
        # Most components consist of a single state, which one Bellman backup solves.
        s = order[ends[component]]
        best = -np.inf
        for pair in range(uint64(s * actions), uint64((s + 1) * actions)):
            if not allowed[pair]:
                continue
            value = rewards[pair]
            size = abs(rewards[pair])
            wide = 0.0
            away = 0.0
            loops = False
            for k in range(uint64(indptr[pair]), uint64(indptr[pair + ONE])):
                if targets[k] == s:
                    loops = True
                else:
                    later = chances[k] * upper[targets[k]]
                    away = away + chances[k]
                    value = value + later
                    size = size + abs(later)
                    wide += chances[k] * width[targets[k]]
            value = value + 2 * ROUNDING * size
            wide = wide + 4 * ROUNDING * size
            if loops and away:
                value = value / away
                wide = wide / away
            elif loops and (value or not may_stay):
                value = np.inf if value > 0 else -np.inf
            if value > best:
                best = value
                width[s] = wide
                chosen[s] = pair
        if not abs(best) < np.inf:
            return False
        upper[s] = best
    return True


@kernel
def _solve_component(task: Task, states: Ints, delta: float) -> bool:
    n = len(states)
    for i in range(n):
        task.node[states[i]] = i
    block = gathered(task, states, np.zeros(n, np.bool_))
    into = transposed(block.indptr, block.targets, n)
    inner = block.leaving == 0
    may_loop = keep_closed(block, into, inner)
    for option in range(len(inner)):
        inner[option] &= block.base[option] == 0
    labels = maximal_end_components(block, into, inner) if may_loop else np.zeros(0, np.int64)
    if len(labels):
        upper, width, pairs = _solve_merged(task, states, block, into, inner, labels, delta)
    else:
        upper, width, choice = solved(block, into, may_loop, delta)
        pairs = block.pairs[choice]
    for i in range(len(upper)):
        s = states[i]
        task.upper[s] = upper[i]
        task.width[s] = width[i]
        task.chosen[s] = pairs[i]
        task.node[s] = -1
    return len(upper) > 0


@kernel
def _solve_merged(
    task: Task, states: Ints, block: Block, into: Into, inner: Bools, labels: Ints, delta: float
) -> tuple[Floats, Floats, Ints]:
    """Solve one strongly connected component, with each end component merged into one node.

    An end component is a set of states among which a policy can move forever with zero reward. The
    best choice of a merged node is an action in one particular state. From the other states of the
    end component, the policy moves towards that state.
    """
    n = len(states)
    count = 0
    number = np.full(n, -1)
    nodes = np.empty(n, np.uint32)
    # Nodes are numbered in the order of ``states``, which is the best order for the Gauss-Seidel
    # sweeps.
    for i in range(n):
        if number[labels[i]] < 0:
            number[labels[i]] = count
            count = count + 1
        task.node[states[i]] = nodes[i] = number[labels[i]]
    starts, members = transposed(np.arange(n + 1), nodes, count)
    merged = gathered(task, states[members], starts[1:] - starts[:-1] > 1)
    upper, width, best = solved(
        merged, transposed(merged.indptr, merged.targets, count), True, delta
    )
    if not len(upper):
        return upper, width, best
    actions = len(task.allowed) // len(task.chosen)
    pairs = merged.pairs[best][nodes]
    reached = np.zeros(n, np.bool_)
    choice = np.full(n, -1)
    for option in range(len(inner)):
        owner = block.owners[option]
        if inner[option] and pairs[owner] == STAYS:
            reached[owner] = True
            choice[owner] = option
    for i in range(n):
        reached[i] |= pairs[i] // actions == states[i]
    head_for(block, into, inner, reached, choice)
    for i in range(n):
        if choice[i] >= 0:
            pairs[i] = block.pairs[choice[i]]
    return upper[nodes], width[nodes], pairs
