import numpy as np
import pytest
from scipy import stats

from gpmd_envs.models.model import table_simulator
from reference import evaluate, small_mdp

BOTH_TABLES = pytest.mark.parametrize("planned", [0, np.inf], ids=["two draws", "merged"])


@pytest.mark.parametrize("how", ["step", "look_ahead"])
def test_frequencies_match_the_model(how):
    mdp, draws = small_mdp(states=9), 200_000
    simulator, pairs = table_simulator(mdp), np.arange(mdp.rewards.size)
    counts = np.zeros(mdp.outcomes.successors.size, np.int64)
    if how == "step":
        np.add.at(counts, simulator.step(pairs.repeat(draws), key=1, first=0)[0], 1)
    else:
        simulator.look_ahead(pairs, np.full(len(pairs), draws), np.zeros(10), 1, counts)
    expected = draws * mdp.outcomes.probabilities
    assert stats.chisquare(counts, expected, ddof=len(pairs) - 1).pvalue > 1e-3


@BOTH_TABLES
@pytest.mark.parametrize("task", ["FrozenLake-v1", "CliffWalkingSlippery-v1", "gpmd/Inventory-v0"])
def test_mean_returns_match_exact_values(model, task, planned):
    mdp, rng, n = model(task), np.random.default_rng(0), 20_000
    policy = rng.random(mdp.shape) * mdp.available
    policy /= policy.sum(axis=1, keepdims=True)
    simulator, states = table_simulator(mdp), np.flatnonzero(~mdp.terminal)
    behaviour = simulator.behaviour(policy, np.zeros(mdp.n_states), planned)
    assert behaviour.merged == bool(planned)
    returns = simulator.roll_out(behaviour, np.tile(states, n), 0.8, 90, 7, 0)[0].reshape(n, -1)
    z = (returns.mean(axis=0) - evaluate(mdp, policy, 0.8)[0][states]) / stats.sem(returns)
    assert stats.chi2.sf((z**2).sum(), len(z)) > 1e-3


@BOTH_TABLES
def test_only_transitions_really_drawn_are_counted(model, planned):
    mdp = model("FrozenLake-v1")
    simulator = table_simulator(mdp)
    behaviour = simulator.behaviour(mdp.uniform_policy(), -np.ones(16), planned)  # Pays 1 a step.
    returns, steps = simulator.roll_out(behaviour, np.zeros(5000, int), 1.0, 5, 0, 0)
    assert steps == returns.sum() < 5 * 5000  # The goal is more than five steps away.


@BOTH_TABLES
def test_a_rollout_does_not_depend_on_the_others_in_its_call(model, planned):
    mdp = model("FrozenLake8x8-v1")
    simulator = table_simulator(mdp)
    behaviour = simulator.behaviour(mdp.uniform_policy(), np.linspace(0, 1, 64), planned)
    starts = np.resize([*np.flatnonzero(~mdp.terminal), 64], 1000)
    returns, steps = simulator.roll_out(behaviour, starts, 0.9, 30, 3, 0)
    alone = [simulator.roll_out(behaviour, starts[[i]], 0.9, 30, 3, i) for i in range(1000)]
    assert returns.tolist() == [each[0] for each, _ in alone]
    assert steps == sum(count for _, count in alone)
    assert not returns[starts == 64].any()


@BOTH_TABLES
def test_an_action_of_probability_zero_is_never_drawn(planned):
    mdp = small_mdp(actions=5)
    mdp.rewards[:] = [1, 0, 1, 0, 1]
    simulator = table_simulator(mdp)
    behaviour = simulator.behaviour(np.tile([0, 0.3, 0, 0.7, 0], (6, 1)), np.zeros(6), planned)
    assert not simulator.roll_out(behaviour, np.zeros(100_000, int), 1.0, 100, 0, 0)[0].any()
