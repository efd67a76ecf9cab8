"""Copies one strongly connected component into a small problem of its own, called a block.

The components that can be reached from the block have already been solved.
"""

from typing import NamedTuple

import numpy as np

from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.numerics.dynamics import Dynamics

# Stored in place of the index of a state-action pair if the policy stays forever in its end
# component, which is a set of states with a zero-reward loop.
STAYS = -1


class Task(NamedTuple):
    """The MDP, with the value bounds and the policy for the states that are solved so far.

    The last entry of each (S + 1,) array stands for the end of an episode.
    """

    dynamics: Dynamics
    rewards: Floats  # (S·A,)
    allowed: Bools  # (S·A,)
    may_stay: bool  # Whether a policy may stay forever in a loop with zero reward.
    upper: Floats  # (S + 1,) An upper bound on each state's optimal value.
    # (S + 1,) The width of each state's value interval: from that state, the policy in ``chosen``
    # earns at least ``upper - width``.
    width: Floats
    chosen: Ints  # (S,) The index of the state-action pair that the policy takes in each state.
    # (S + 1,) Each state's node in the ``Block`` that is being solved, or −1 if the state is
    # outside that block.
    node: Ints


class Block(NamedTuple):
    """One strongly connected component of the MDP, stored as compressed sparse rows.

    A node is a single state, or an end component (a set of states with a zero-reward loop) that has
    been merged into one state. A node's options are its state-action pairs, and each option has one
    row. Self-loops are eliminated: an option stands for repeating its action until the node is
    left, so no option leads back to its own node.
    """

    firsts: Ints  # (nodes + 1,) Where each node's options begin.
    pairs: Ints  # (options,) The index of each option's state-action pair in the model.
    owners: Ints  # (options,) The node that each option belongs to.
    # (options,) The reward, plus the expected value of the outcomes outside the block.
    base: Floats
    width: Floats  # (options,) The expected ``Task.width`` of the outcomes outside the block.
    leaving: Floats  # (options,) The probability of leaving the block.
    indptr: Ints
    targets: Ints
    weights: Floats


@kernel
def gathered(task: Task, states: Ints, merged: Bools) -> Block:
    """Build the block for ``states``, which must be sorted by their nodes.

    If ``task.may_stay`` is set, each node that is marked in ``merged`` gets an option to stay.
    """
    rows, successors, chances, _ = task.dynamics
    node = task.node
    actions = len(task.allowed) // len(task.chosen)
    options = len(merged)
    size = 0
    for s in states:
        options = options + actions
        size = size + rows[(s + 1) * actions] - rows[s * actions]
    firsts = np.zeros(len(merged) + 1, np.int64)
    indptr = np.zeros(options + 1, np.int64)
    pairs = np.empty(options, np.int64)
    owners = np.empty(options, np.int64)
    base = np.empty(options)
    width = np.empty(options)
    leaving = np.empty(options)
    targets = np.empty(size, np.uint32)
    weights = np.empty(size)
    count = entries = 0
    for i, s in enumerate(states):
        own = node[s]
        for pair in range(s * actions, (s + 1) * actions):
            if not task.allowed[pair]:
                continue
            value = task.rewards[pair]
            wide = 0.0
            out = 0.0
            inside = 0.0
            for k in range(rows[pair], rows[pair + 1]):
                target = successors[k]
                chance = chances[k]
                if node[target] < 0:
                    value = value + chance * task.upper[target]
                    out = out + chance
                    wide += chance * task.width[target]
                elif node[target] != own:
                    targets[entries] = node[target]
                    weights[entries] = chance
                    entries = entries + 1
                    inside = inside + chance
            away = out + inside
            if away > 0:
                for k in range(indptr[count], entries):
                    weights[k] /= away
                base[count] = value / away
                width[count] = wide / away
                leaving[count] = out / away
            elif value > 0 or (value == 0 and task.may_stay and not merged[own]):
                # This state-action pair only leads back to its own node, so it stays forever. If
                # its reward is positive, the total is infinite.
                base[count] = np.inf if value else 0.0
                width[count] = 0.0
                leaving[count] = 1.0
            else:
                continue
            pairs[count] = pair
            owners[count] = own
            count = count + 1
            indptr[count] = entries
        if i + 1 == len(states) or node[states[i + 1]] != own:
            if merged[own] and task.may_stay:
                base[count] = 0.0
                width[count] = 0.0
                leaving[count] = 1.0
                pairs[count] = STAYS
                owners[count] = own
                count = count + 1
                indptr[count] = entries
            firsts[own + 1] = count
    return Block(
        firsts,
        pairs[:count],
        owners[:count],
        base[:count],
        width[:count],
        leaving[:count],
        indptr[: count + 1],
        targets[:entries],
        weights[:entries],
    )
