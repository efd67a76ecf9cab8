"""Jack's car rental (Sutton and Barto, Example 4.2): discounted reward.

Each of two lots holds up to 20 cars. A rental earns 10, and moving a car overnight costs 2.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy.stats import poisson

from gpmd_agent import solve
from gpmd_envs import TabularMDP

CARS, MOVES, COUNTS = 20, 5, np.arange(60)
State = tuple[int, int]


@cache
def day(cars: int, requests: float, returns: float) -> tuple[list[float], float]:
    """The chance of each number of cars in the evening, and the expected takings."""
    rented = np.minimum(COUNTS, cars)
    asked = poisson.pmf(COUNTS, requests)
    evening = np.minimum(cars - rented[:, None] + COUNTS, CARS)
    chances = np.bincount(evening.ravel(), np.outer(asked, poisson.pmf(COUNTS, returns)).ravel())
    return chances.tolist(), float(10 * rented @ asked)


def moves(state: State) -> range:
    return range(-min(MOVES, state[1]), min(MOVES, state[0]) + 1)  # From the first to the second.


def outcomes(state: State, moved: int) -> Iterator[tuple[float, State, float]]:
    first, takings = day(min(state[0] - moved, CARS), 3, 3)
    second, more = day(min(state[1] + moved, CARS), 4, 2)
    reward = takings + more - 2 * abs(moved)
    return ((p * q, (i, j), reward) for i, p in enumerate(first) for j, q in enumerate(second))


solution = solve(TabularMDP.from_function(outcomes, (0, 0), moves), gamma=0.9)
plan = np.reshape(solution.predict(list(solution.states), deterministic=True)[0], (CARS + 1, -1))
print(plan[::-1], f"\nwith no cars, the business is worth {solution.value:.1f}")
# The corners of the book's Figure 4.2, and its least value.
assert (plan[20, 0], plan[0, 20], plan[0, 0], plan[20, 20]) == (5, -4, 0, 0)
assert abs(solution.value - 420) < 2
