"""One component as a small problem of its own, in which the later components' values are known."""

from typing import NamedTuple

import numpy as np

from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.numerics.compiled import always_compiled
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


@always_compiled
def gathered(task: Task, states: Ints, merged: Bools) -> Block:
    """``states`` are in the order of their nodes, and ``merged`` nodes get an option to stay."""
    (rows, successors, chances, _), node = task.dynamics, task.node
    actions, options, size = len(task.allowed) // len(task.chosen), len(merged), 0
    for s in states:
        options, size = options + actions, size + rows[(s + 1) * actions] - rows[s * actions]
    firsts, indptr = np.zeros(len(merged) + 1, np.int64), np.zeros(options + 1, np.int64)
    pairs, owners = np.empty(options, np.int64), np.empty(options, np.int64)
    base, width, leaving = np.empty(options), np.empty(options), np.empty(options)
    targets, weights = np.empty(size, np.uint32), np.empty(size)
    count = entries = 0
    for i, s in enumerate(states):
        own = node[s]
        for pair in range(s * actions, (s + 1) * actions):
            if not task.allowed[pair]:
                continue
            value, wide, out, inside = task.rewards[pair], 0.0, 0.0, 0.0
            for k in range(rows[pair], rows[pair + 1]):
                target, chance = successors[k], chances[k]
                if node[target] < 0:
                    value, out = value + chance * task.upper[target], out + chance
                    wide += chance * task.width[target]
                elif node[target] != own:
                    targets[entries], weights[entries] = node[target], chance
                    entries, inside = entries + 1, inside + chance
            away = out + inside
            if away > 0:
                for k in range(indptr[count], entries):
                    weights[k] /= away
                base[count], width[count], leaving[count] = value / away, wide / away, out / away
            elif value > 0 or (value == 0 and task.may_stay and not merged[own]):
                # It only loops, so it stays for good. One that pays has no total.
                base[count], width[count], leaving[count] = np.inf if value else 0.0, 0.0, 1.0
            else:
                continue
            pairs[count], owners[count], count = pair, own, count + 1
            indptr[count] = entries
        if i + 1 == len(states) or node[states[i + 1]] != own:
            if merged[own] and task.may_stay:
                base[count], width[count], leaving[count] = 0.0, 0.0, 1.0
                pairs[count], owners[count], count = STAYS, own, count + 1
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
