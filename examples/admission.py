"""Admission control for a queue: the long-run average, under a budget.

Customers arrive at rate 0.9 and are served at rate 1. Admit as many as possible, while the mean
time that they spend inside stays within 3. The textbook's answer is to admit below a threshold,
and at the threshold by the toss of a coin.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import brentq

from gpmd_agent import Budget, solve
from gpmd_envs import TabularMDP

ARRIVALS, SERVICE, WAIT, ROOM = 0.9, 1.0, 3.0, 30


def outcomes(inside: int, action: str) -> Iterator[tuple[float, int, float]]:
    """One tick of a clock that rings at the sum of the two rates."""
    admitted = action == "admit" and inside < ROOM
    yield ARRIVALS / (ARRIVALS + SERVICE), inside + admitted, admitted * (ARRIVALS + SERVICE)
    yield SERVICE / (ARRIVALS + SERVICE), max(inside - 1, 0), 0.0


def by_threshold(threshold: float) -> tuple[float, float]:
    """The throughput and the mean wait, from the balance equations."""
    admits = np.clip(threshold - np.arange(ROOM), 0, 1)
    shares = np.cumprod([1, *(admits * ARRIVALS / SERVICE)])
    throughput = SERVICE * (1 - shares[0] / shares.sum())
    return throughput, np.arange(ROOM + 1) @ shares / shares.sum() / throughput


mdp = TabularMDP.from_function(outcomes, 0, ["admit", "refuse"])
# By Little's law, the wait is within WAIT when the mean number inside is within WAIT × throughput.
budget = Budget(np.array(mdp.states)[:, None] - WAIT * mdp.rewards, 0)
solution = solve(mdp, average=True, budgets=[budget])
print(f"throughput {solution.value:.6f}; chance of admission: {solution.policy[:8, 0].round(3)}")
threshold = brentq(lambda x: by_threshold(x)[1] - WAIT, 1, ROOM)
assert abs(solution.value - by_threshold(threshold)[0]) < 1e-7
