"""Reachability and end components, which depend only on which transitions are possible."""

import numpy as np

from gpmd_envs.numerics.arrays import Bools, Floats, Ints
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.numerics.dynamics import NEGLIGIBLE, Dynamics
from gpmd_envs.numerics.graphs import labelled, transposed
from gpmd_envs.numerics.linear import lookahead


class Graph:
    """The graph of possible transitions, for policies with bounds on their action probabilities.

    ``lower`` and ``upper`` are the bounds, each of shape (S, A). A "pair" is a state and an action,
    and sets of pairs are boolean masks of shape (S, A).
    """

    def __init__(self, dynamics: Dynamics, lower: Floats, upper: Floats) -> None:
        self.dynamics = dynamics
        self.lower = lower
        self.upper = upper
        # A state-action pair without outcomes ends the episode.
        self.empty = (np.diff(dynamics.indptr) == 0).reshape(upper.shape)
        self.allowed = (upper > 0) & ((lower > 0) | (lower.sum(axis=1, keepdims=True) < 1 - 1e-12))
        self._into = transposed(dynamics.indptr, dynamics.targets, len(upper) + 1)

    def entering(self, targets: Bools) -> Bools:
        """Return the state-action pairs that may lead to one of ``targets`` in one step.

        ``targets`` is a mask of shape (S + 1,), whose last entry stands for the end of the episode.
        """
        return (
            lookahead(
                self.dynamics._replace(endless=True),
                np.zeros(self.upper.shape),
                targets.astype(float),
                1.0,
            )
            > 0
        )

    def closed_pairs(self, pairs: Bools, endings: bool = False) -> Bools:
        """Return the largest subset of the state-action ``pairs`` that a policy can use forever.

        A policy that takes only these pairs never reaches a state where it needs another pair. With
        ``endings``, the policy may also leave the subset by ending the episode.
        """
        return self.closed_pairs_in_order(pairs, endings)[0]

    def closed_pairs_in_order(self, pairs: Bools, endings: bool) -> tuple[Bools, Ints]:
        """Return the result of ``closed_pairs``, and the states that it leaves without an action.

        The search removes those states one by one, and they are returned in that order. A state
        therefore comes after the removed states that it cannot avoid reaching. Without ``endings``,
        the list also holds the index S, which stands for the end of the episode.
        """
        safe = pairs & self.allowed & (endings | ~self.empty)
        fits = ((self.upper * safe).sum(axis=1) >= 1 - 1e-12) & ~(self.lower * ~safe).any(axis=1)
        alive = np.append(fits, endings)
        removed = _remove_dead_ends(
            *self._into, np.ravel(self.lower > 0), np.ravel(self.upper * safe), safe.ravel(), alive
        )
        return safe & alive[:-1, None], removed

    def components(self, pairs: Bools) -> tuple[Ints, Bools]:
        """Find the maximal end components that use only the state-action ``pairs``.

        An end component is a set of states in which a policy can stay forever, and reach every
        state from every other. Returns each state's component, or −1 if it is in none, and the
        state-action pairs that never leave their component.
        """
        while True:
            pairs = self.closed_pairs(pairs)
            if not pairs.any():
                break
            labels, leaves = _strong_components(self.dynamics, pairs)
            if not leaves.any():
                return np.where(pairs.any(axis=1), labels, -1), pairs
            pairs = pairs & ~leaves
        return np.full(len(pairs), -1), pairs

    def surely_ending(self) -> tuple[Bools, Floats]:
        """Return the state-action pairs after which some policy is sure to end the episode.

        Also returns the fewest steps from each state to an ending through these pairs. The number
        is infinite if no policy is sure to end.
        """
        pairs = self.allowed
        while True:
            steps = _distances(
                *self._into, pairs.ravel(), np.append((pairs & self.empty).any(axis=1), True)
            )
            lost = np.isinf(steps) & pairs.any(axis=1)
            if not lost.any():
                return pairs, steps
            pairs = self.closed_pairs(pairs & ~lost[:, None], endings=True)


def leading_to(dynamics: Dynamics, states: Bools) -> Bools:
    """Return a mask of ``states`` and of every state from which they can be reached."""
    into = transposed(dynamics.indptr, dynamics.targets, len(states) + 1)
    every = np.ones(len(dynamics.indptr) - 1, bool)
    return np.isfinite(_distances(*into, every, np.append(states, False)))


def closed_classes(dynamics: Dynamics, policy: Floats) -> Ints:
    """Return each state's recurrent class under ``policy``, or −1 if the state is transient."""
    taken = (policy > NEGLIGIBLE) & (np.diff(dynamics.indptr) > 0).reshape(policy.shape)
    labels, leaves = _strong_components(dynamics, taken)
    return np.where(np.isin(labels, labels[leaves.any(axis=1) | ~taken.any(axis=1)]), -1, labels)


def _strong_components(dynamics: Dynamics, pairs: Bools) -> tuple[Ints, Bools]:
    """Return each state's strongly connected component if only ``pairs`` may be taken.

    ``pairs`` is an (S, A) mask of state-action pairs. The second result flags those of them that
    may leave their state's component.
    """
    firsts = np.arange(0, pairs.size + 1, pairs.shape[1])
    labels, leaves = labelled(firsts, dynamics.indptr, dynamics.targets, pairs.ravel())
    return labels, leaves.reshape(pairs.shape)


@kernel
def _remove_dead_ends(
    indptr: Ints, sources: Ints, floored: Bools, upper: Floats, safe: Bools, alive: Bools
) -> Ints:
    """Remove the states that cannot avoid a removed state, and return all removed states.

    The search runs backwards from the states that are not ``alive``. A state-action pair that may
    lead to a removed state is no longer ``safe``. A state is removed once the upper bounds on the
    probabilities of its safe actions add up to less than 1, or once an unsafe action has a positive
    lower bound (``floored``). ``safe`` and ``alive`` are updated in place.
    """
    actions = len(upper) // (len(alive) - 1)
    room = np.zeros(len(alive))
    removed = np.empty(len(alive), np.int64)
    count = 0
    for pair in range(len(upper)):
        room[pair // actions] += upper[pair]
    for s in range(len(alive)):
        removed[count] = s
        count += not alive[s]
    done = 0
    while done < count:
        target = removed[done]
        done = done + 1
        for pair in sources[indptr[target] : indptr[target + 1]]:
            s = pair // actions
            if safe[pair] and alive[s]:
                safe[pair] = False
                room[s] -= upper[pair]
                if room[s] < 1 - 1e-12 or floored[pair]:
                    alive[s] = False
                    removed[count] = s
                    count += 1
    return removed[:count]


@kernel
def _distances(indptr: Ints, sources: Ints, pairs: Bools, ends: Bools) -> Floats:
    """Return the fewest steps from each state to one of the states that ``ends`` flags.

    Only the state-action pairs that ``pairs`` flags may be taken. This is a breadth-first search on
    the transposed graph.
    """
    states = len(ends) - 1
    steps = np.empty(states + 1)
    queue = np.empty(states + 1, np.int64)
    actions = len(pairs) // states
    done = count = 0
    for s in range(states + 1):
        steps[s] = 0.0 if ends[s] else np.inf
        queue[count] = s
        count += ends[s]
    while done < count:
        target = queue[done]
        done = done + 1
        for pair in sources[indptr[target] : indptr[target + 1]]:
            if pairs[pair] and steps[pair // actions] == np.inf:
                steps[pair // actions] = steps[target] + 1
                queue[count] = pair // actions
                count += 1
    return steps[:states]


@kernel
def visited_states(dynamics: Dynamics, policy: Floats, starts: Bools) -> Bools:
    """The states that the policy may visit."""
    indptr, targets, _, _ = dynamics
    states, actions = policy.shape
    reached = starts.copy()
    queue = np.empty(states, np.int64)
    count = 0
    for s in range(states):
        if starts[s]:
            queue[count] = s
            count += 1
    done = 0
    while done < count < states:
        s = queue[done]
        done += 1
        for a in range(actions):
            if policy[s, a] > NEGLIGIBLE:
                for k in range(indptr[s * actions + a], indptr[s * actions + a + 1]):
                    if targets[k] < states and not reached[targets[k]]:
                        reached[targets[k]] = True
                        queue[count] = targets[k]
                        count += 1
    return reached
