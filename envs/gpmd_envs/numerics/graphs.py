"""Graph searches on compressed rows. A target equal to the number of nodes leads nowhere."""

import numpy as np

from gpmd_envs.numerics.arrays import Bools, Ints
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.numerics.dynamics import Dynamics

# A component of this many states may be like a grid or a queue, where no order helps. Unless it
# holds most of the model, the order still helps with all the rest.
_LARGE = 10_000
# It is so if this share of its moves goes back.
_CYCLIC = 0.35


def topological_order(dynamics: Dynamics, actions: int) -> tuple[Ints, Ints] | None:
    """``strong_components`` of a model's states, or None if most are in one cyclic component."""
    rows = np.ascontiguousarray(dynamics.indptr[::actions])
    large = max(_LARGE, len(rows) // 2)
    order, bounds = strong_components(rows, dynamics.targets, large)
    return (order, bounds) if len(order) else None


@kernel
def strong_components(indptr: Ints, targets: Ints, large: int) -> tuple[Ints, Ints]:
    """The nodes, each component after those that it leads to; and where each begins and ends.

    This is the path-based algorithm (Gabow, 2000). A component's nodes are in the order in which
    the search left them, so that only the moves that close a cycle lead to a later one. It gives
    up, and returns nothing, on a ``large`` component with many of those.
    """
    n = len(indptr) - 1
    place = np.zeros(n + 1, np.int32)  # Among the open nodes, from 1. It is −1 once assigned.
    path = np.empty(n, np.int32)
    cursor = np.empty(n, np.int64)
    roots = np.empty(n, np.int32)
    left = np.empty(n, np.int32)
    order = np.empty(n, np.int32)
    bounds = np.zeros(n + 1, np.int64)
    on_path = np.zeros(n + 1, np.bool_)
    place[n] = -1
    opened = waiting = pending = count = moves = back = 0
    for start in range(n - 1, -1, -1):
        if place[start]:
            continue
        depth = -1
        node = start
        while node >= 0 or depth >= 0:
            if node >= 0:  # Enter it.
                depth = depth + 1
                opened = opened + 1
                path[depth] = node
                cursor[depth] = indptr[node]
                on_path[node] = True
                place[node] = roots[pending] = opened
                pending += 1
            own = path[depth]
            k = cursor[depth]
            node = -1
            while k < indptr[own + 1] and node < 0:
                target = int(targets[k])
                k = k + 1
                moves = moves + 1
                if place[target] == 0:
                    node = target
                elif place[target] > 0:
                    back += on_path[target]
                    while roots[pending - 1] > place[target]:
                        pending -= 1
            cursor[depth] = k
            if opened - roots[pending - 1] > large and back > _CYCLIC * moves:
                return order[:0], bounds[:1]
            if node < 0:  # Leave it.
                left[waiting] = own
                on_path[own] = False
                depth = depth - 1
                waiting = waiting + 1
                if roots[pending - 1] == place[own]:
                    size = opened - place[own] + 1
                    first = bounds[count]
                    opened = opened - size
                    waiting = waiting - size
                    pending = pending - 1
                    for i in range(size):
                        order[first + i] = left[waiting + i]
                        place[left[waiting + i]] = -1
                    count += 1
                    bounds[count] = first + size
    return order, bounds[: count + 1]


@kernel
def transposed(indptr: Ints, targets: Ints, n: int) -> tuple[Ints, Ints]:
    """The rows that lead to each of n targets, as compressed rows."""
    firsts = np.zeros(n + 2, np.int64)
    rows = np.empty(indptr[-1], np.int64)
    for k in range(indptr[-1]):
        firsts[np.int64(targets[k]) + 2] += 1
    for i in range(n):
        firsts[i + 2] += firsts[i + 1]
    for row in range(len(indptr) - 1):
        for k in range(indptr[row], indptr[row + 1]):
            slot = np.int64(targets[k]) + 1
            rows[firsts[slot]] = row
            firsts[slot] += 1
    return firsts[: n + 1], rows


@kernel
def labelled(firsts: Ints, indptr: Ints, targets: Ints, kept: Bools) -> tuple[Ints, Bools]:
    """Each node's strong component under the ``kept`` rows, and those that may leave theirs.

    Node i has the rows from ``firsts[i]`` to ``firsts[i + 1]``.
    """
    n = len(firsts) - 1
    starts = np.zeros(n + 1, np.int64)
    moves = np.empty(indptr[-1], np.uint32)
    for node in range(n):
        count = starts[node]
        for row in range(firsts[node], firsts[node + 1]):
            for k in range(indptr[row], indptr[row + 1] if kept[row] else 0):
                moves[count] = targets[k]
                count = count + 1
        starts[node + 1] = count
    order, bounds = strong_components(starts, moves, n)
    labels = np.empty(n + 1, np.int64)
    leaves = np.zeros(len(kept), np.bool_)
    labels[n] = -1
    for label in range(len(bounds) - 1):
        for i in range(bounds[label], bounds[label + 1]):
            labels[order[i]] = label
    for node in range(n):
        for row in range(firsts[node], firsts[node + 1]):
            for k in range(indptr[row], indptr[row + 1] if kept[row] else 0):
                leaves[row] |= labels[targets[k]] != labels[node]
    return labels[:n], leaves
