"""Decides which rollouts need to be simulated, and in which batches.

A *root* is one copy of a start state. Each tried action gets one rollout from each root, and all
rollouts from a root get the same random numbers. So if two of them reach the same state, their
futures are the same, and only one needs to be simulated. A *path* is a simulated trajectory, which
one or more rollouts follow. In a queueing network, for example, an event concerns just one server,
so a dozen rollouts share at most two paths after their first step.

In this module, ``root`` holds each path's root, in increasing order, and ``shown`` holds a number
for each path's state, which is equal for equal states.
"""

from collections.abc import Iterator

import numpy as np

from gpmd_envs.numerics.arrays import Bools, Ints
from gpmd_envs.numerics.compiled import kernel


def aligned(root: Ints, by_position: bool) -> Iterator[list[Ints]]:
    """Divide the paths into groups of batches. The batches of a group are stepped with one seed.

    Batch j of a group has the j-th path of each of the group's roots, so the paths of a root get
    the same random numbers.

    If ``by_position``, a path's random numbers depend on its position in the batch, so all batches
    of a group must have the same roots. A root with too few paths then repeats its last path. To
    keep the repeats below half of the steps, a group has roots with similar numbers of paths.
    """
    counts = np.bincount(root)
    firsts = counts.cumsum() - counts
    most = counts.max()
    if not by_position:
        yield [firsts[counts > j] + j for j in range(most)]
        return
    while most:
        group = np.flatnonzero((counts > most // 2) & (counts <= most))
        yield list(firsts[group] + np.minimum(np.arange(most)[:, None], counts[group] - 1))
        most = counts.max(where=counts <= most // 2, initial=0)


@kernel
def have_met(root: Ints, shown: Ints, may_meet: Bools) -> Bools:
    """For each path, whether all paths of its root are in the same state.

    ``may_meet`` has a flag for each root. The result is false for the paths of an unflagged root.
    """
    met = may_meet.copy()
    for i in range(1, len(root)):
        if root[i] == root[i - 1] and shown[i] != shown[i - 1]:
            met[root[i]] = False
    return met[root]


@kernel
def merged(root: Ints, shown: Ints, is_over: Bools, may_merge: bool) -> tuple[Ints, Ints]:
    """Drop the paths that are over, and merge the paths of a root that are in the same state.

    Returns the indices of the paths that remain. Also returns, for each path that is not over, the
    position among the remaining paths of the one that continues it.
    """
    kept = np.empty(len(root), np.int64)
    successors = np.full(len(root), -1)
    latest = np.full(len(root), -1)  # For each state, the last remaining path that is in it.
    count = 0
    for i in range(len(root)):
        if is_over[i]:
            continue
        same = latest[shown[i]]
        if not (may_merge and same >= 0 and root[kept[same]] == root[i]):
            kept[count] = i
            latest[shown[i]] = count
            count += 1
        successors[i] = latest[shown[i]]
    return kept[:count], successors


@kernel
def renumbered(shown: Ints, count: int) -> tuple[Ints, Ints]:
    """Renumber ``shown``, whose values are below ``count``, in the order of first appearance.

    Returns the index of each distinct value's first appearance, and each entry's new number.
    """
    new = np.full(count, -1)
    firsts = np.empty(count, np.int64)
    numbers = np.empty(len(shown), np.int64)
    used = 0
    for i in range(len(shown)):
        if new[shown[i]] < 0:
            new[shown[i]] = used
            firsts[used] = i
            used += 1
        numbers[i] = new[shown[i]]
    return firsts[:used], numbers
