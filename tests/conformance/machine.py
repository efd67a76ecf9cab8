"""The toy problem of the conformance test, and its true figures. No product code is used here.

A machine is new, then used, and then worn for good, so an episode of four steps is half transient.
Each step makes one of three moves. Resting earns nothing. Pushing earns 1. Forcing earns 4, and
breaks the machine for a step. Pushing and forcing have a cost once the machine is worn. Forcing is
the best move, so every rule against it binds, and so does every budget.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

NEW, USED, WORN, BROKEN, SOLD = range(5)  # SOLD is terminal, and has no row in the tables.
REST, PUSH, FORCE = range(3)
STATES = np.arange(4)
NEXT = np.array([[USED, USED, BROKEN], [WORN, WORN, BROKEN], [WORN, WORN, BROKEN], [WORN] * 3])
REWARDS = np.array([[0, 1, 4], [0, 1, 4], [0, 1, 4], [-1, -1, -1]], float)
COSTS = np.array([[0, 0, 0], [0, 0, 0], [0, 1, 3], [0, 0, 0]], float)
GAMMA = 0.8
TIME_LIMIT = 4
NO_MOVE = -1  # What a memory holds for the move before an episode's first.
# All that a memory of one step can hold: the states, the states before, and the moves before.
WINDOWS = np.indices((4, 4, 4)).reshape(3, -1) + np.array([[0], [0], [NO_MOVE]])


def always(move):
    """The (S, A) policy that makes one move in every state."""
    return np.eye(3)[np.full(4, move)]


def draw(probabilities, rng):
    """One column for each row of probabilities, on the same random numbers whatever they are."""
    drawn = rng.random((len(probabilities), 1))
    return (drawn >= probabilities.cumsum(axis=1)[:, :-1]).sum(axis=1)


@dataclass(frozen=True)
class Machine:
    """One variant of the problem.

    Attributes:
        objective: "discount", "total" or "average". For "total", each step may end the episode.
        timed: Whether the moves differ in duration.
        masked: Whether a new machine cannot be forced.
        single: Whether each episode is one decision, in a random state.
    """

    objective: str = "discount"
    timed: bool = False
    masked: bool = False
    single: bool = False

    @property
    def gamma(self):
        return GAMMA if self.objective == "discount" else 1.0

    @property
    def ending(self):
        """The chance that a step ends the episode."""
        return 1.0 if self.single else 0.2 * (self.objective == "total")

    @property
    def time_limit(self):
        """Episodes that end by themselves have none, so that their total has only one meaning."""
        return None if self.objective == "total" else TIME_LIMIT

    @property
    def start(self):
        return np.full(4, 0.25) if self.single else np.eye(4)[NEW]

    @property
    def durations(self):
        return np.tile([1.0, 2.0, 1.0] if self.timed else [1.0, 1.0, 1.0], (4, 1))

    @property
    def available(self):
        available = np.ones((4, 3), bool)
        available[NEW, FORCE] = not self.masked
        return available

    @property
    def transitions(self):
        """(S, A, S). A row sums to the chance that the episode goes on."""
        return (1 - self.ending) * np.eye(4)[NEXT]

    @property
    def discounted_transitions(self):
        return self.transitions * (self.gamma**self.durations)[:, :, None]

    def step(self, states, moves, rng):
        """The next states, of which some may be SOLD."""
        return np.where(rng.random(len(states)) < self.ending, SOLD, NEXT[states, moves])

    def exact(self, policy):
        """The ``Visits`` of a policy, by linear algebra.

        The policy has a row for each state, or with a memory for each of the ``WINDOWS``.
        """
        states, past_states, past_moves = WINDOWS
        policy = policy[states] if len(policy) == 4 else policy
        start = self.start[states] * (past_states == states) * (past_moves == NO_MOVE)
        remembered = (past_states == states[:, None, None]) & (past_moves == np.arange(3)[:, None])

        def chain_of(transitions):
            return np.einsum("wa,wav->wv", policy, transitions[states][:, :, states] * remembered)

        chain = chain_of(self.transitions)
        same = np.eye(len(states))
        if self.time_limit:
            episode = sum(start @ np.linalg.matrix_power(chain, t) for t in range(self.time_limit))
        else:
            episode = np.linalg.solve(same - chain.T, start)
        # Staying put half of the time keeps the long-run shares, and removes any period.
        step = start @ np.linalg.matrix_power((same + chain + self.ending * start) / 2, 4096)
        discounted = np.nan * start
        if self.objective != "average":
            discounted = np.linalg.solve(same - chain_of(self.discounted_transitions).T, start)
        tables = (np.eye(4)[states].T @ (x[:, None] * policy) for x in (discounted, episode, step))
        return Visits(self, *tables)

    def played(self, decide, runs=400, steps=32):
        """The ``Visits`` by simulation, for a memory of actions that are too many to list.

        ``decide(states, episode_starts)`` gives the probabilities of the moves in each run.
        """
        rng = np.random.default_rng(0)
        states = rng.choice(4, runs, p=self.start)
        starts = np.ones(runs, bool)
        in_first_episode = np.ones(runs)
        discount = np.ones(runs)
        discounted, episode, step = np.zeros((3, 4, 3))
        for t in range(steps):
            moves = draw(decide(states, starts), rng)
            np.add.at(discounted, (states, moves), in_first_episode * discount / runs)
            if t < (self.time_limit or steps):
                np.add.at(episode, (states, moves), in_first_episode / runs)
            np.add.at(step, (states, moves), (t >= steps / 2) / (runs * steps / 2))
            discount *= self.gamma ** self.durations[states, moves]
            states = self.step(states, moves, rng)
            starts = states == SOLD
            in_first_episode *= ~starts
            states = np.where(starts, rng.choice(4, runs, p=self.start), states)
        return Visits(self, discounted, episode, step)

    def optimum(self, caps, limit=None):
        """The best value within (S, A) caps, and a limit on the cost summed as the reward is.

        This is the linear program over the visits of each pair (Altman, 1999).
        """
        leaving = np.repeat(np.eye(4), 3, axis=1)
        flow = leaving - self.discounted_transitions.reshape(12, 4).T
        inflow = self.start
        if self.objective == "average":
            flow = np.vstack([flow, self.durations.ravel()])
            inflow = np.eye(5)[-1]
        rows = np.eye(12) - (caps * self.available).reshape(12, 1) * (leaving.T @ leaving)
        most = np.zeros(12)
        if limit is not None:
            rows = np.vstack([rows, COSTS.ravel()])
            most = np.append(most, limit)
        return -linprog(-REWARDS.ravel(), rows, most, flow, inflow).fun


@dataclass(frozen=True)
class Visits:
    """How often a policy makes each move in each state, as (S, A) tables.

    Attributes:
        discounted: Summed with the machine's discount, past any time limit.
        episode: Summed over one episode, up to the time limit.
        step: The long-run shares, where an episode that ends is followed by another.
    """

    machine: Machine
    discounted: np.ndarray
    episode: np.ndarray
    step: np.ndarray

    def sum(self, table, per=None):
        """An (S, A) table of rewards or costs, summed as a ``Budget`` with this ``per`` says."""
        time = self.step / (self.step * self.machine.durations).sum()
        objective = time if self.machine.objective == "average" else self.discounted
        weights = {None: objective, "episode": self.episode, "step": self.step, "time": time}
        return float((weights[per] * table).sum())
