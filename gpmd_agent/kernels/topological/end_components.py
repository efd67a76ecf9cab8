"""Finds the end components of a block, and policies that lead out of them.

A block is one strongly connected component of the MDP. Its nodes are states or merged sets of
states, and a node's options are its state-action pairs. An end component is a set of nodes that
some policy never leaves, and within which every node can reach every other.
"""

import numpy as np

from gpmd_agent.kernels.topological.blocks import Block
from gpmd_envs.numerics.arrays import Bools, Ints
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.numerics.graphs import labelled

# For each node, the options (state-action pairs) that can lead to it. The arrays are the row
# offsets and the option indices of a compressed sparse row matrix.
Into = tuple[Ints, Ints]


@kernel
def keep_closed(block: Block, into: Into, kept: Bools) -> bool:
    """Remove from ``kept`` every option that may lead to a node without a kept option.

    A node is a state or a merged set of states, and its options are its state-action pairs. The
    removal repeats until nothing changes. Returns whether any option remains.
    """
    n = len(block.firsts) - 1
    starts, sources = into
    counts = np.zeros(n, np.int64)
    dead = np.empty(n, np.int64)
    size = 0
    for option in range(len(kept)):
        counts[block.owners[option]] += kept[option]
    for node in range(n):
        if not counts[node]:
            dead[size] = node
            size = size + 1
    done = 0
    while done < size:
        for option in sources[starts[dead[done]] : starts[dead[done] + 1]]:
            if kept[option]:
                kept[option] = False
                owner = block.owners[option]
                counts[owner] -= 1
                if not counts[owner]:
                    dead[size] = owner
                    size = size + 1
        done += 1
    return size < n


@kernel
def maximal_end_components(block: Block, into: Into, kept: Bools) -> Ints:
    """Label each node with its maximal end component, or return an empty array if there is none.

    An end component is a strongly connected set of nodes that some policy never leaves. ``kept``
    flags the options (state-action pairs) that may be used. It is narrowed in place to the options
    that stay within their component.
    """
    while keep_closed(block, into, kept):
        labels, leaves = labelled(block.firsts, block.indptr, block.targets, kept)
        if not leaves.any():
            return labels
        for option in range(len(kept)):
            kept[option] &= not leaves[option]
    return np.zeros(0, np.int64)


@kernel
def head_for(block: Block, into: Into, usable: Bools, reached: Bools, choice: Ints) -> bool:
    """Update ``choice`` with ``usable`` options, so that every node leads to a ``reached`` node.

    A node is a state or a merged set of states, and its options are its state-action pairs.
    ``choice`` has each node's chosen option, and ``reached`` flags the target nodes.

    A node keeps its current choice if that choice can lead to a target. Otherwise the node
    considers the options that may come a step nearer to a target, and takes the option with the
    least expected distance. Returns whether every node can reach the targets.
    """
    n = len(reached)
    starts, sources = into
    queue = np.empty(n, np.int64)
    distance = np.zeros(n)
    size = 0
    for node in range(n):
        if reached[node]:
            queue[size] = node
            size = size + 1
    settled = size
    for freely in (False, True):
        done = 0
        settled = size
        while done < size < n:
            target = queue[done]
            done = done + 1
            for option in sources[starts[target] : starts[target + 1]]:
                owner = block.owners[option]
                if not reached[owner] and (usable[option] if freely else choice[owner] == option):
                    reached[owner] = True
                    distance[owner] = freely * (distance[target] + 1)
                    queue[size] = owner
                    size = size + 1
    for node in queue[settled:size]:
        least = np.inf
        for option in range(block.firsts[node], block.firsts[node + 1]):
            mean = 0.0
            nearer = False
            for k in range(block.indptr[option], block.indptr[option + 1]):
                target = block.targets[k]
                mean += block.weights[k] * distance[target]
                nearer |= reached[target] and distance[target] < distance[node]
            if usable[option] and nearer and mean < least:
                least = mean
                choice[node] = option
    return size == n
