"""A policy is scored on the log that chose it. The rewards are noise, so every true gain is 0."""

import numpy as np
import pandas as pd
import pytest

from gpmd_agent import Budget, distill, evaluate, fit, load

pytestmark = pytest.mark.filterwarnings("ignore:.*fitted on the same log", "ignore:.*a network is")


def noise(seed, steps=1):
    rng = np.random.default_rng(seed)
    log = {"state": [f"k{x}" for x in rng.integers(60, size=3000)]}
    log |= {"action": rng.integers(3, size=3000), "reward": rng.normal(size=3000)}
    return pd.DataFrame(log | {"done": np.arange(3000) % steps == steps - 1})


def figures(result):
    return result.value, result.gain, tuple(result.gain_interval)


@pytest.mark.parametrize("steps", [1, 2, 20])
def test_the_fits_own_log_gives_the_fits_own_estimate(steps, tmp_path):
    log = noise(0, steps).assign(cost=lambda rows: rows.action)
    budgets = [Budget("cost", 20.0)]
    result = fit(log, gamma=0.9, budgets=budgets)
    result.save(tmp_path / "fit")
    log.to_csv(tmp_path / "log.csv", index=False)
    with pytest.warns(UserWarning, match="the fit's own estimate"):
        found = evaluate(load(tmp_path / "fit"), tmp_path / "log.csv", gamma=0.9, budgets=budgets)
    assert figures(found) == figures(result) and found.costs == result.costs
    assert found.interval[0] < 0 < found.interval[1] and found.budget_status == ("kept",)


@pytest.mark.parametrize("steps", [1, 20])
def test_other_questions_about_that_log_show_no_gain_either(steps):
    shown = []
    for seed in range(3):
        log = noise(seed, steps)
        result = fit(log, gamma=0.9)
        flattered = evaluate(result.action_probabilities, log, baseline=lambda _: 0)
        found = evaluate(result, log, baseline=lambda _: 0)
        assert flattered.gain - found.gain > 0.5 * result.gain_interval[1]
        shown += [found.gain_interval[0] > 0, found.interval[0] > 0]
        shown.append(evaluate(result, log, deterministic=True).gain_interval[0] > 0)
        shown.append(evaluate(lambda _: 0, log, baseline=result).gain_interval[1] < 0)
    assert sum(shown) <= 1


def test_a_log_with_the_same_rewards_and_other_states_or_clusters_is_another_log():
    log = noise(0).assign(ward=np.arange(3000) // 100)
    log["reward"] += 2 * (log.action == log.state.str[1:].astype(int) % 3)
    result = fit(log)
    shuffled = evaluate(result, log.assign(state=log.state[::-1].to_numpy()))
    assert result.gain > 1 and shuffled.gain_interval[0] < 0 < shuffled.gain_interval[1]
    assert "30 clusters" in evaluate(result, log, columns={"cluster": "ward"}).basis


def test_a_tree_is_not_flattered_by_its_log():
    log = noise(0)
    tree = distill(fit(log), log, leaves=6)
    found = evaluate(tree, log)
    assert found.value == pytest.approx(tree.evaluation.value, abs=0.02)
    assert found.gain_interval[0] < 0
