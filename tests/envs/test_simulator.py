import numpy as np
import pytest
from scipy import stats

from gpmd_envs.simulator import Simulator
from reference import evaluate, small_mdp


@pytest.mark.parametrize("how", ["step", "look_ahead"])
def test_frequencies_match_the_model(how):
    mdp, draws = small_mdp(states=9), 200_000
    simulator, pairs = Simulator(mdp), np.arange(mdp.rewards.size)
    counts = np.zeros(mdp.outcomes.successors.size, np.int64)
    if how == "step":
        np.add.at(counts, simulator.step(pairs.repeat(draws), key=1, first=0)[0], 1)
    else:
        simulator.look_ahead(pairs, draws, np.zeros(10), 1, counts)
    expected = draws * mdp.outcomes.probabilities
    assert stats.chisquare(counts, expected, ddof=len(pairs) - 1).pvalue > 1e-3


@pytest.mark.parametrize("task", ["FrozenLake-v1", "CliffWalkingSlippery-v1", "gpmd/Inventory-v0"])
def test_mean_returns_match_exact_values(model, task):
    mdp, rng, n = model(task), np.random.default_rng(0), 20_000
    policy = rng.random(mdp.shape) * mdp.available
    policy /= policy.sum(axis=1, keepdims=True)
    simulator, states = Simulator(mdp), np.flatnonzero(~mdp.terminal)
    behaviour = simulator.behaviour(policy, np.zeros(mdp.n_states))
    returns = simulator.roll_out(behaviour, np.tile(states, n), 0.8, 90, 7, 0)[0].reshape(n, -1)
    z = (returns.mean(axis=0) - evaluate(mdp, policy, 0.8)[0][states]) / stats.sem(returns)
    assert stats.chi2.sf((z**2).sum(), len(z)) > 1e-3


def test_only_transitions_really_drawn_are_counted(model):
    mdp = model("FrozenLake-v1")
    simulator = Simulator(mdp)
    behaviour = simulator.behaviour(mdp.uniform_policy(), -np.ones(16))  # Pays 1 for each step.
    returns, steps = simulator.roll_out(behaviour, np.zeros(5000, int), 1.0, 4, 0, 0)
    assert steps == returns.sum() < 4 * 5000  # The goal is more than four steps away.


def test_an_action_of_probability_zero_is_never_drawn():
    mdp = small_mdp(actions=5)
    mdp.rewards[:] = [1, 0, 1, 0, 1]
    simulator = Simulator(mdp)
    behaviour = simulator.behaviour(np.tile([0, 0.3, 0, 0.7, 0], (6, 1)), np.zeros(6))
    assert not simulator.roll_out(behaviour, np.zeros(100_000, int), 1.0, 100, 0, 0)[0].any()
