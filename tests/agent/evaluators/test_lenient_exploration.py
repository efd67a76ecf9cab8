"""A network explores with lower Lagrange multipliers than its policy has."""

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete

from gpmd_agent import GPMD, Budget
from gpmd_agent.evaluators import Network
from gpmd_envs import Simulator


def offers():
    """An episode is one offer with a uniform price. Accepting it earns the price, and costs 1."""

    def start(n, rng):
        return rng.random((n, 1))

    def step(prices, accepted, rng):
        return prices, accepted * prices[:, 0], True, {"cost": 1.0 * accepted}

    return Simulator(start, step, Box(0, 1, (1,)), Discrete(2))


@pytest.mark.filterwarnings("ignore::gpmd_agent.GPMDWarning")  # The run is short.
@pytest.mark.parametrize(("per", "share"), [("episode", 0.6), ("step", 1.0)])
def test_exploring_runs_act_on_a_share_of_the_multiplier(per, share):
    env = offers()
    settings = {"evaluator": Network(hidden=(16,), warm_up=200), "seed": 0}
    learner = GPMD(env, budgets=[Budget("cost", 0.3, per=per)], **settings).learn(3000)._learner

    def with_multiplier(multiplier):
        return learner.iterate.policy.mixed(np.ones(1), np.array([[multiplier]]))

    def accepted(multiplier):
        prices = np.linspace(0, 1, 1001)[:, None]
        return (
            with_multiplier(multiplier).played_on_arrays(prices, None).distribution.p[:, 1].mean()
        )

    assert accepted(0.6 * 0.8) > accepted(0.8) + 0.15
    sampler = learner.sampler
    before = sampler.costs.spent[0]
    learner.counter.limit = np.inf
    with sampler.running(env):
        sampler.collect(with_multiplier(0.8), None, 0.0, epsilon=0.0, steps=2000)
    assert (sampler.costs.spent[0] - before) / 2000 == pytest.approx(
        accepted(share * 0.8), abs=0.04
    )
