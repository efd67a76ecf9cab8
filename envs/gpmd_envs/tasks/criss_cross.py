"""The criss-cross queueing network (Harrison and Wein, 1989; Dai and Gluzman, 2022)."""

import math

import numpy as np
from gymnasium.spaces import Box, Discrete

from gpmd_envs.checks import checked_number, require_count
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.simulation.simulator import Simulator

# The change in the three queue lengths for each event. In order, the events are an arrival of class
# 1, an arrival of class 3, and a completed service of class 2, of class 1 and of class 3.
_MOVES = np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0], [-1, 1, 0], [0, 0, -1]])


class CrissCross(Simulator):
    """A queueing network in which a shared server must choose between two classes of jobs.

    The state is the lengths of three queues, and each queued job costs 1 per step. The queues start
    empty.

    Jobs of classes 1 and 3 each arrive at ``arrival_rate``, and share a server of rate 2. Action 0
    serves class 1, and action 1 serves class 3. If the chosen queue is empty, the server idles. A
    served job of class 1 joins queue 2, which has its own server of rate 1.

    Time is uniformized, so at most one event happens in a step. An event that would take a queue
    beyond ``capacity`` does not happen.
    """

    def __init__(self, arrival_rate: float = 0.6, capacity: int = 200) -> None:
        self.arrival_rate = checked_number("arrival_rate", arrival_rate, 0, math.inf, "()")
        self.capacity = require_count("capacity", capacity)
        rates = np.array([self.arrival_rate, self.arrival_rate, 1.0, 2.0, 2.0])
        self._thresholds = rates.cumsum()[:-1] / rates.sum()
        super().__init__(self._start, self._step, Box(0, capacity, (3,), np.int64), Discrete(2))

    def _start(self, n: int, rng: np.random.Generator) -> Ints:
        return np.zeros((n, 3), np.int64)

    def _step(self, states: Ints, served: Ints, rng: np.random.Generator) -> tuple[Ints, Floats]:
        event = self._thresholds.searchsorted(rng.random(len(states)), side="right")
        following = states + _MOVES[event]
        fits = (following >= 0) & (following <= self.capacity)
        happens = fits[:, 0] & fits[:, 1] & fits[:, 2] & ((event < 3) | (event == 3 + served))
        return np.where(happens[:, None], following, states), -(states @ np.ones(3))
