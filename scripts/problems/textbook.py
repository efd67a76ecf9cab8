"""Textbook problems with known optima, and the exact long-run cost of a policy on each.

Their chains are written out here, apart from the simulators that the agent learns in.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse, stats

from gpmd_agent import evaluate
from gpmd_envs import Simulator

Probabilities = Callable[[Any], Any]  # From (n, width) states to (n, A).
DEMAND, CAPACITY = 5.0, 100


def lost_sales_day(capacity: int, penalty: float) -> tuple[Any, Any]:
    """For each stock: the distribution of what is left after a day, and the day's expected cost."""
    stock = np.arange(capacity + 1)
    sold = stock[:, None] - stock
    left = np.where(sold >= 0, stats.poisson.pmf(sold, DEMAND), 0.0)
    left[:, 0] = stats.poisson.sf(stock - 1, DEMAND)
    return left, left @ stock + penalty * (DEMAND - (stock - left @ stock))


def least_lost_sales_cost(lead_time: int, penalty: float, orders: int, capacity: int = 35) -> float:
    """The optimal long-run cost, by relative value iteration. No good policy fills ``capacity``."""
    left, cost = lost_sales_day(capacity, penalty)
    arrived = np.minimum(np.arange(capacity + 1)[:, None] + np.arange(orders), capacity)
    values = np.zeros((capacity + 1, *[orders] * (lead_time - 1)))
    while True:
        future = np.tensordot(left, values[arrived], 1).min(axis=-1)
        change = (future.T + cost).T - values
        if np.ptp(change) < 1e-5:
            return float(change.mean())
        values += 0.9 * change


def lost_sales_cost(policy: Probabilities, lead_time: int, penalty: float, orders: int) -> float:
    """Exact: the state distribution is moved on until it stands still."""
    shape = CAPACITY + 1, *[orders] * (lead_time - 1)
    left, cost = lost_sales_day(CAPACITY, penalty)
    p = np.zeros((*shape, orders))
    known = np.zeros(shape, bool)
    mass = np.zeros(shape)
    mass[(5,) * lead_time] = 1.0
    for _ in range(5000):
        new = (mass > 0) & ~known
        if new.any():  # Only the states that it reaches are asked about.
            p[new] = policy(np.argwhere(new))
            known[new] = True
        top = np.flatnonzero(mass.reshape(len(mass), -1).any(axis=1))[-1] + 1
        after = np.tensordot(left[:top, :top], mass[:top, ..., None] * p[:top], (0, 0))
        moved = np.zeros((CAPACITY + orders, *shape[1:]))
        for arriving in range(orders):
            moved[arriving : arriving + top] += after[:, arriving]
        moved[CAPACITY] += moved[CAPACITY + 1 :].sum(axis=0)
        change = np.abs(moved[: CAPACITY + 1] - mass).sum()
        mass = 0.1 * mass + 0.9 * moved[: CAPACITY + 1]
        if change < 1e-8:
            break
    return float(mass.reshape(len(mass), -1).sum(axis=1) @ cost)


def criss_cross_cost(policy: Probabilities, rate: float, size: int) -> float:
    """Exact for queues of fewer than ``size`` jobs, which must be enough to hold all the mass."""
    states = np.indices((size,) * 3).reshape(3, -1).T
    p = policy(states)
    n = len(states)
    moves = [(1, 0, 0), (0, 0, 1), (0, -1, 0), (-1, 1, 0), (0, 0, -1)]
    rates = [rate, rate, 1.0, 2 * p[:, 0], 2 * p[:, 1]]
    flow = sparse.csr_array((n, n))
    for move, each in zip(moves, rates, strict=True):
        fits = ((states + move >= 0) & (states + move < size)).all(axis=1)
        targets = np.ravel_multi_index(tuple((states + move)[fits].T), (size,) * 3)
        chances = np.broadcast_to(each, n)[fits] / (2 * rate + 5)
        flow += sparse.csr_array((chances, (targets, np.flatnonzero(fits))), (n, n))
    flow += sparse.diags_array(1 - flow.sum(axis=0))
    mass = np.eye(1, n)[0]
    jobs = states.sum(axis=1)
    for _ in range(1000):
        last = mass @ jobs
        for _ in range(100):
            mass = flow @ mass
        if abs(mass @ jobs - last) < 1e-6:
            break
    return float(mass @ jobs)


def simulated_cost(agent: Any, make: Callable[[], gym.Env], steps: int) -> float:
    """Where the states are too many: the mean of 1,000 runs, after a start that is left out."""
    return -evaluate(agent, make(), average=True, episodes=1000, max_steps=steps).value


class PlainLostSales(gym.Env):
    """Lead time 4 and penalty 4, as one would write it without batches."""

    def __init__(self) -> None:
        self.observation_space = gym.spaces.MultiDiscrete([CAPACITY + 1, 13, 13, 13])
        self.action_space = gym.spaces.Discrete(13)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = self.np_random.integers(8, size=4).tolist()
        return np.array(self.state), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        stock, arriving, *later = self.state
        surplus = stock - int(self.np_random.poisson(DEMAND))
        self.state = [min(max(surplus, 0) + arriving, CAPACITY), *later, int(action)]
        return np.array(self.state), -float(max(surplus, -4 * surplus)), False, False, {}


@dataclass(frozen=True)
class Problem:
    make: Callable[[], gym.Env]
    score: Callable[[Any], float]  # Of an agent: its cost, or where episodes end its return.
    best: float  # The optimum, or else the best published cost.
    steps: float
    gamma: float = 0.99


def lost_sales(lead_time: int, penalty: int, best: float) -> Problem:
    most = 15 if penalty > 9 else 12
    make = partial(
        gym.make, "gpmd/LostSales-v0", lead_time=lead_time, penalty=penalty, max_order=most
    )
    if lead_time > 4:
        return Problem(make, lambda agent: simulated_cost(agent, make, 10_000), best, 1e8)
    exact = partial(lost_sales_cost, lead_time=lead_time, penalty=penalty, orders=most + 1)
    return Problem(make, lambda agent: exact(agent.action_probabilities), best, 5e7)


def criss_cross(rate: float, best: float, steps: float) -> Problem:
    make = partial(gym.make, "gpmd/CrissCross-v0", arrival_rate=rate)
    if rate > 0.7:
        return Problem(make, lambda agent: simulated_cost(agent, make, 100_000), best, steps, 0.998)
    exact = partial(criss_cross_cost, rate=rate, size=35)
    return Problem(make, lambda agent: exact(agent.action_probabilities), best, steps, 0.998)


def clearance_sale() -> Problem:
    """Sell 60 coats within 30 days at one of 9 prices. The episode ends with the coats or days."""
    prices = np.linspace(20, 100, 9)
    coats = 60
    days = 30
    demand = 12 * np.exp(-prices / 30)

    def step(states: Any, actions: Any, rng: np.random.Generator) -> tuple[Any, Any, Any]:
        sold = np.minimum(rng.poisson(demand[actions]), states[:, 0])
        following = states - np.column_stack([sold, np.ones_like(sold)])
        return following, prices[actions] * sold, (following == 0).any(axis=1)

    def value(policy: Probabilities | None) -> float:
        """By backward induction, of the policy or of the best one."""
        stock = np.arange(coats + 1)
        v = np.zeros(coats + 1)
        sold = np.minimum(stock[:, None], np.arange(100))
        chances = stats.poisson.pmf(np.arange(100)[:, None], demand)
        for left in range(1, days + 1):
            q = prices * (sold @ chances) + v[stock[:, None] - sold] @ chances
            states = np.column_stack([stock, np.full_like(stock, left)])
            v = q.max(axis=1) if policy is None else (policy(states) * q).sum(axis=1)
        return float(v[-1])

    spaces = gym.spaces.Box(0, np.array([coats, days]), dtype=np.int64), gym.spaces.Discrete(9)
    make = partial(Simulator, lambda n, rng: np.tile([coats, days], (n, 1)), step, *spaces)
    return Problem(make, lambda agent: value(agent.action_probabilities), value(None), 1e7, 1.0)


# The optima are those of Zipkin (2008), and of Dai and Gluzman (2022). At lead time 10 the figure
# is Deep Controlled Learning's (Temizöz et al.).
PROBLEMS = {
    "lead-2-penalty-4": lost_sales(2, 4, 4.3953),
    "lead-3-penalty-4": lost_sales(3, 4, 4.5987),
    "lead-4-penalty-4": lost_sales(4, 4, 4.7285),
    "lead-2-penalty-9": lost_sales(2, 9, 6.0936),
    "lead-3-penalty-9": lost_sales(3, 9, 6.5314),
    "lead-4-penalty-9": lost_sales(4, 9, 6.8359),
    "lead-4-penalty-19": lost_sales(4, 19, 8.89),
    "lead-10-penalty-4": lost_sales(10, 4, 5.019),
    "plain-env": Problem(
        lambda: gym.wrappers.TimeLimit(PlainLostSales(), 200),
        lost_sales(4, 4, 4.7285).score,
        4.7285,
        2e6,
    ),
    "criss-cross-0.6": criss_cross(0.6, 2.829, 3e7),
    "criss-cross-0.9": criss_cross(0.9, 15.228, 1e8),
}
