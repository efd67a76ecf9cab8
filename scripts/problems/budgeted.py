"""Three problems with one budget, in which any policy's value and cost are known exactly."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from gpmd_envs import Simulator


@dataclass(frozen=True)
class Budgeted:
    """A finite problem with two actions, whose steps may come with noise.

    Attributes:
        successors: (S, 2, K) The possible next states. chances: (K,) Their probabilities.
        rewards: (S, 2)
        costs: (S, 2) A step's cost is this times a random factor whose mean is 1.
        rule: (S,) The actions of a good rule of thumb.
        gamma: The discount of the reward.
        per: As for ``Budget``.
        least: The least cost of any policy.
        numeric: Whether a state is shown as a number, which takes a network.
        noise: The random factor of a cost is uniform within this distance of 1.
    """

    successors: Any
    chances: Any
    rewards: Any
    costs: Any
    rule: Any
    gamma: float
    per: str | None
    least: float
    numeric: bool = True
    noise: float = 0.0

    def observed(self, states: Any) -> Any:
        return states[:, None].astype(np.float32) if self.numeric else states

    def simulator(self) -> Simulator:
        def step(seen: Any, actions: Any, rng: np.random.Generator) -> Any:
            states = np.ravel(seen).astype(int)
            draws = self.chances.cumsum()[:-1].searchsorted(rng.random(len(states)))
            factors = 1 + self.noise * rng.uniform(-1, 1, len(states))
            following = self.observed(self.successors[states, actions, draws])
            info = {"cost": self.costs[states, actions] * factors}
            return following, self.rewards[states, actions], False, info

        space = Box(0, np.inf, (1,)) if self.numeric else Discrete(len(self.rule))
        return Simulator(lambda n, rng: self.observed(np.zeros(n, int)), step, space, Discrete(2))

    def rule_of_thumb(self, seen: Any) -> Any:
        return self.rule[np.ravel(seen).astype(int)]

    def exact(self, policy: Any) -> tuple[float, float]:
        """The value and the cost of an (S, 2) policy, from the first state."""
        size = len(policy)
        chain = np.zeros((size, size))
        rows = np.arange(size)[:, None, None]
        np.add.at(chain, (rows, self.successors), policy[..., None] * self.chances)

        def discounted(table: Any, gamma: float) -> float:
            return float(np.linalg.solve(np.eye(size) - gamma * chain, (policy * table).sum(1))[0])

        long_run = 1 - 1e-9
        cost = discounted(self.costs, long_run if self.per else self.gamma)
        return discounted(self.rewards, self.gamma), cost * (1 - long_run if self.per else 1)


def calls() -> Budgeted:
    """Customers of 50 kinds ring at random. Serving one earns their worth, and takes a call."""
    kinds = np.arange(50)
    return Budgeted(
        successors=np.broadcast_to(kinds, (50, 2, 50)),
        chances=np.full(50, 1 / 50),
        rewards=np.outer(kinds / 50, [0, 1]),
        costs=np.tile([0.1, 1.0], (50, 1)),
        rule=1 * (kinds >= 35),
        gamma=0.9,
        per="step",
        least=0.1,
    )


def queue() -> Budgeted:
    """Admitting a job earns 1, and half of the steps serve one. The cost is 1 plus the queue."""
    lengths = np.arange(300)
    successors = lengths[:, None, None] + np.arange(2)[:, None] - np.arange(2)
    return Budgeted(
        successors=successors.clip(0, 299),
        chances=np.full(2, 0.5),
        rewards=np.tile([0.0, 1.0], (300, 1)),
        costs=np.outer(1 + lengths, [1.0, 1.0]),
        rule=1 * (lengths < 5),
        gamma=0.99,
        per="step",
        least=1.0,
    )


def wear() -> Budgeted:
    """A machine earns less as it wears. A repair makes it new, at an uncertain cost."""
    levels = np.arange(8)
    worn = np.column_stack([levels, np.minimum(levels + 1, 7)])
    return Budgeted(
        successors=np.stack([worn, 0 * worn], axis=1),
        chances=np.array([0.6, 0.4]),
        rewards=np.column_stack([1 - levels / 8, np.full(8, 0.5)]),
        costs=np.tile([0.1, 2.0], (8, 1)),
        rule=1 * (levels >= 3),
        gamma=0.9,
        per=None,
        least=1.0,
        numeric=False,
        noise=1.0,
    )


PROBLEMS = {"calls": calls, "queue": queue, "wear": wear}
