"""Amounts near a cliff, where a small change matters to only a few rollouts."""

import pytest

from gpmd_agent import GPMD
from scripts.problems.drawdown import Drawdown
from scripts.problems.replenishment import Joint


def trained(problem, steps):
    return GPMD(problem.environment(), seed=0, **problem.options()).learn(steps)


def test_rollouts_keep_their_length_if_the_returns_are_smooth():
    history = trained(Joint((5,)), 2e5).history
    assert {row["horizon"] for row in history[len(history) // 2 :]} == {8}


@pytest.mark.slow
def test_a_pension_comes_near_the_optimum_within_its_chance_of_ruin():
    problem = Drawdown()
    agent = trained(problem, 1e7)
    figures = problem.figures(agent)
    assert agent.history[-1]["horizon"] <= 4
    # Dynamic programming reaches 31.19. Without the shorter rollouts and the further training of
    # the value network, the utility stays below 29.
    assert figures["score"] > 29.2
    assert figures["ruin"] < 0.05
