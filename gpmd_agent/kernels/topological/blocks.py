"""One component as a small problem of its own, in which the later components' values are known."""

from typing import NamedTuple

import numpy as np

from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.numerics.dynamics import Dynamics

STAYS = -1  # In place of a pair: the policy keeps to its end component for good.


class Task(NamedTuple):
    """The model, and what is known so far. The last entry of each (S + 1,) array is the ending."""

    dynamics: Dynamics
    rewards: Floats  # (S·A,)
    allowed: Bools  # (S·A,)
    may_stay: bool  # Whether a policy may stay for good in a loop that brings nothing.
    upper: Floats  # (S + 1,) No policy earns more,
    width: Floats  # (S + 1,) and the chosen one earns at most this much less.
    chosen: Ints  # (S,) Its pair in each state.
    node: Ints  # (S + 1,) Each state's node in the block at hand, or −1.


class Block(NamedTuple):
    """A node is a state, or an end component. Its options are its pairs, as compressed rows.

    An option is repeated until it leaves its node, so no row leads to its own.
    """

    firsts: Ints  # (nodes + 1,) Where each node's options begin.
    pairs: Ints  # (options,) In the model.
    owners: Ints  # (options,) Their nodes.
    base: Floats  # (options,) The reward, and the values of the outcomes outside the block.
    width: Floats  # (options,) Those outcomes' widths.
    leaving: Floats  # (options,) Their chance.
    indptr: Ints
    targets: Ints
    weights: Floats


@kernel
def gathered(task: Task, states: Ints, merged: Bools) -> Block:
    """``states`` are in the order of their nodes, and ``merged`` nodes get an option to stay."""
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
                # It only loops, so it stays for good. One that pays has no total.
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
