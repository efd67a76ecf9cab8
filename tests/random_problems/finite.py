"""A random finite problem with hard rules, and its exact answers. It uses no product code."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from random_problems.draws import pick


@dataclass(frozen=True)
class Finite:
    """Episodes start in any state but the trap, which only the actions other than ``safe`` reach.

    No rule or mask limits the action ``safe``, so some policy always keeps them all.

    Attributes:
        moves: (S, A, S) Each row sums to 1. A step also ends the episode with chance ``ending``.
        available: (S, A) The masks.
        lower, upper: (S, A) The floors and the caps that the hard rules put on probabilities.
    """

    moves: np.ndarray
    rewards: np.ndarray
    costs: np.ndarray
    available: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    safe: int
    trap: int
    ending: float
    gamma: float

    @classmethod
    def drawn(cls, rng, ending):
        """A problem with no rules or masks yet. Its rewards and costs have unrelated units."""
        shape = states, actions = int(rng.integers(3, 7)), int(rng.integers(2, 5))
        safe, trap = int(rng.integers(actions)), int(rng.integers(states))
        weights = rng.random((*shape, states)) * (rng.random((*shape, states)) < 0.5)
        weights[:, :, trap - 1] += 0.1
        weights[:, safe, trap] = 0
        # The other actions earn more and cost more, so the rules and the budgets bind.
        tempting = np.arange(actions) != safe
        rewards = pick(rng, 1e-3, 1, 1e3) * (rng.normal(size=shape) + 2 * tempting)
        costs = pick(rng, 1e-2, 1, 1e2) * (rng.uniform(0.2, 0.5, shape) + tempting)
        moves = weights / weights.sum(axis=2, keepdims=True)
        rules = np.ones(shape, bool), np.zeros(shape), np.ones(shape)
        return cls(moves, rewards, costs, *rules, safe, trap, ending, pick(rng, 0.5, 0.8))

    def some_pairs(self, rng, by_state=True):
        """(S, A) flags of some actions other than the safe one, alike in all states or not."""
        states, actions = self.rewards.shape
        flags = rng.random((states if by_state else 1, actions)) < 0.4
        flags[rng.integers(len(flags)), self.safe - 1] = True
        flags[:, self.safe] = False
        return np.broadcast_to(flags, (states, actions)).copy()

    def with_masks(self, rng):
        return replace(self, available=~self.some_pairs(rng))

    def within(self, lower=0.0, upper=1.0):
        return replace(
            self, lower=np.maximum(self.lower, lower), upper=np.minimum(self.upper, upper)
        )

    @property
    def states(self):
        return np.arange(len(self.rewards))

    @property
    def caps(self):
        return self.upper * self.available

    @property
    def start(self):
        return (self.states != self.trap) / (len(self.states) - 1)

    @property
    def discounted_moves(self):
        return self.gamma * (1 - self.ending) * self.moves

    def total(self, policy, table):
        """The discounted sum of an (S, A) table under an (S, A) policy."""
        chain = np.einsum("sa,sat->st", policy, self.discounted_moves)
        v = np.linalg.solve(np.eye(len(chain)) - chain, (policy * table).sum(axis=1))
        return float(self.start @ v)

    def best(self, table, limit=None):
        """The (S, A) policy with the largest total of ``table``, within the rules and a cost limit.

        This is the linear program over the visits of each pair (Altman, 1999).
        """
        states, actions = table.shape
        leaving = np.repeat(np.eye(states), actions, axis=1)
        flow = leaving - self.discounted_moves.reshape(-1, states).T
        of_state = leaving.T @ leaving
        own = np.eye(table.size)
        rows = [
            own - self.caps.reshape(-1, 1) * of_state,
            self.lower.reshape(-1, 1) * of_state - own,
        ]
        most = np.zeros(2 * table.size)
        if limit is not None:
            rows.append(self.costs.ravel() / limit)
            most = np.append(most, 1)
        objective = -table.ravel() / np.abs(table).max()
        visits = linprog(objective, np.vstack(rows), most, flow, self.start).x.reshape(table.shape)
        visits[:, self.safe] += 1e-30  # A state that is never visited still needs a row.
        return visits / visits.sum(axis=1, keepdims=True)
