"""Graph searches on compressed sparse rows.

A target equal to the number of nodes stands for the end of an episode, and leads to no node.
"""

import numpy as np

from gpmd_envs.numerics.arrays import Bools, Ints
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.numerics.dynamics import Dynamics

# A strongly connected component with more states than this may resemble a grid or a queue, where no
# ordering of the states speeds up a solver. ``topological_order`` gives up on such a component only
# if the component also holds most of the model's states, because otherwise the ordering still helps
# with the remaining states.
_LARGE = 10_000
# A large component counts as too cyclic to order if more than this fraction of the edges seen so
# far are back edges, which close a cycle.
_CYCLIC = 0.35


def topological_order(dynamics: Dynamics, actions: int) -> tuple[Ints, Ints] | None:
    """Return the ``strong_components`` of a model's states.

    The result is None if most states are in one large component with many cycles.
    """
    rows = np.ascontiguousarray(dynamics.indptr[::actions])
    large = max(_LARGE, len(rows) // 2)
    order, bounds = strong_components(rows, dynamics.targets, large)
    return (order, bounds) if len(order) else None


@kernel
def strong_components(indptr: Ints, targets: Ints, large: int) -> tuple[Ints, Ints]:
    """Find the strongly connected components by the path-based algorithm (Gabow, 2000).

    Returns ``(order, bounds)``, where component i consists of the nodes
    ``order[bounds[i] : bounds[i + 1]]``. Each component comes after all components that it leads
    to. Within a component, the nodes are in depth-first postorder, so only an edge that closes a
    cycle leads to a later node.

    If a component has more than ``large`` nodes and many edges close a cycle, the search gives up
    and returns an empty ``order``.
    """
    n = len(indptr) - 1
    # Each node's position, counted from 1, among the visited nodes that have no component yet. It
    # is 0 before the node is visited, and −1 once the node is assigned to a component.
    place = np.zeros(n + 1, np.int32)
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
            if node >= 0:  # Enter the new node.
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
            if node < 0:  # All edges of the current node are explored, so leave the node.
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
    """Transpose the sparsity pattern of a CSR matrix that has n columns.

    ``targets`` has the column indices. The result ``(firsts, rows)`` lists the rows that have an
    entry in column j as ``rows[firsts[j] : firsts[j + 1]]``.
    """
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
    """Label the strongly connected components of the graph that has only the ``kept`` rows.

    A row of the CSR matrix ``(indptr, targets)`` lists the nodes that one action may lead to. The
    actions of node i are the rows from ``firsts[i]`` up to ``firsts[i + 1]``. Returns each node's
    component label, and a flag for each row that says whether the row is kept and may leave its
    node's component.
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
