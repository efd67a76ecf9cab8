"""The gambler's problem (Sutton and Barto, Example 4.3): total reward.

A gambler stakes whole dollars on a coin that comes up heads 40% of the time, until ruined or
holding 100. Which stakes give the best chance of getting there?
"""

from collections.abc import Iterator

from gpmd_agent import solve
from gpmd_envs import TabularMDP

GOAL, HEADS = 100, 0.4


def stakes(capital: int) -> range:
    return range(1, min(capital, GOAL - capital) + 1)  # With none, the game is over.


def outcomes(capital: int, stake: int) -> Iterator[tuple[float, int, float]]:
    yield HEADS, capital + stake, float(capital + stake == GOAL)
    yield 1 - HEADS, capital - stake, 0.0


def bold_play(capital: int, rounds: int = 200) -> float:
    """The textbook's answer for an unfair coin: stake all that is of any use."""
    if capital in (0, GOAL) or not rounds:
        return capital / GOAL
    if 2 * capital <= GOAL:
        return HEADS * bold_play(2 * capital, rounds - 1)
    return HEADS + (1 - HEADS) * bold_play(2 * capital - GOAL, rounds - 1)


solution = solve(TabularMDP.from_function(outcomes, 50, stakes), gamma=1)
for capital in (10, 25, 50, 75, 99):
    chance = solution.v[solution.states.index(capital)]
    print(f"with {capital}, stake {solution.predict(capital)[0]}, and win with chance {chance:.6f}")
    assert abs(chance - bold_play(capital)) < 1e-8
