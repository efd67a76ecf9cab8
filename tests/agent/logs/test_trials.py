"""Logs of experiments: what a trial has, small logs, and the best small tree."""

import itertools

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from scipy import stats

from gpmd_agent import GPMD, Budget, distill, evaluate, fit, load
from gpmd_agent.regularizers import Forbid
from gpmd_agent.trees.exact import best_shallow_tree
from gpmd_agent.trees.features import Feature
from gpmd_agent.trees.nodes import Leaf, decisions, leaves_of
from gpmd_agent.trees.splitting import Bins
from gpmd_envs import TabularEnv
from reference import small_mdp, start_value
from scripts.problems.sample_trials import BENCHMARKS, NAMES, Experiment

pytestmark = pytest.mark.filterwarnings("ignore:.*a network is used", "ignore:.*ignored the column")


def effect(log, **how):
    return evaluate(lambda x: 1, log, baseline=lambda x: 0, **how)


def near(result, truth):
    """Within one and a half of its interval's half-widths, which is three standard errors."""
    return abs(result.gain - truth) < 0.75 * np.ptp(result.gain_interval)


@pytest.mark.parametrize("rounded", [True, False])
@pytest.mark.parametrize("flaw", ["clusters", "weights", "ramp", "missing"])
def test_the_effect_and_the_policy_are_the_populations(flaw, rounded):
    experiment = Experiment(flaw, rounded)
    log = experiment.log(8000, 0)
    assert near(effect(log, **experiment.reading), -0.1)
    result = fit(log, **experiment.reading)
    treating = result.action_probabilities(list(experiment.population))[:, 1]
    assert near(result, experiment.value(treating) - experiment.value(0.5))
    assert treating[:100].mean() < 0.2


def test_a_clusters_interval_is_that_of_its_means():
    rng = np.random.default_rng(0)
    school = np.repeat(np.arange(60), 30)
    reward = rng.normal(size=60)[school] + rng.normal(size=1800)
    log = {"school": school, "action": school % 2, "reward": reward}
    means = reward.reshape(30, 2, 30).mean(axis=2)
    wanted = stats.ttest_ind(means[:, 1], means[:, 0]).confidence_interval()
    for role in ("cluster", "episode"):
        found = effect(log, columns={role: "school"}, bandit=True)
        assert (
            found.gain_interval == pytest.approx(wanted, abs=0.05) and "60 clusters" in found.basis
        )
    with pytest.warns(UserWarning, match="60 groups by 'school'.*as clusters"):
        assert effect(log, bandit=True).gain_interval == pytest.approx(wanted, abs=0.05)


def test_no_clicks_have_the_exact_poisson_interval():
    log = {"action": np.arange(600) % 2, "reward": np.zeros(600)}
    assert evaluate(lambda x: 0, log, bandit=True).interval == pytest.approx((0, 0.0123), abs=1e-4)
    log["reward"][:8:2] = 1
    high = evaluate(lambda x: 0, log, bandit=True).interval[1]
    assert high == pytest.approx(stats.chi2.ppf(0.975, 10) / 600, rel=0.03)
    assert 0 <= fit(log, bandit=True).value < 0.02


def test_missing_outcomes_are_counted_by_arm_and_can_be_dropped(tmp_path):
    log = pd.DataFrame(Experiment("missing", True).log(400, 0))
    log.to_csv(tmp_path / "log.csv", na_rep="NA", index=False)
    lacking = log.reward.isna().sum()
    how = {"columns": {"state": "x"}, "bandit": True}
    with pytest.raises(ValueError, match=rf"{lacking} of 400 .*\({lacking} of \d+ with 1, 0 of"):
        fit(tmp_path / "log.csv", **how)
    with pytest.warns(UserWarning, match=f"{lacking} of 400 episodes have no outcome"):
        dropped = effect(log, missing="drop", **how)
    assert dropped.gain == pytest.approx(effect(log.dropna(), **how).gain)


@pytest.mark.parametrize(
    ("columns", "message"),
    [({"weight": "w"}, "weight -1 is negative"), ({"cluster": "w"}, "changes within an episode")],
)
def test_a_weight_or_a_cluster_that_cannot_be_right_is_refused(columns, message):
    log = {"episode": [0, 0], "s": [0, 1], "a": [0, 1], "r": [0, 1], "w": [1, -1]}
    with pytest.raises(ValueError, match=message):
        fit(log, columns=columns)


def test_a_small_holdout_and_a_uniform_log_are_supported():
    rng = np.random.default_rng(0)
    action = 1 * (rng.random(15_000) < 0.98)
    log = {"state": rng.normal(size=15_000), "action": action}
    found = effect(log | {"reward": rng.normal(-0.5 * action, 0.5)}, bandit=True)
    assert near(found, -0.5) and np.ptp(found.gain_interval) < 0.16 and not found.unsupported_share
    item = rng.integers(20, size=4000)
    log = {"state": rng.integers(300, size=4000).astype(str), "action": item}
    result = fit(log | {"reward": rng.normal(item == 7)}, bandit=True)
    assert result.policy[:, 7].min() > 0.9 and not result.unsupported_share


def test_an_amount_beyond_the_log_is_no_answer_and_bins_say_what_they_are():
    price = np.random.default_rng(0).uniform(1, 9, 500)
    log = {"action": price, "reward": price * (10 - price)}
    how = {"bins": {"action": 4}, "bandit": True}
    assert "mixture" in evaluate(lambda x: 5.0, log, **how).basis
    with pytest.warns(UserWarning, match="no action near 20|cannot answer"):
        found = evaluate(lambda x: 20.0, log, **how)
    assert found.unsupported_share == 1 and found.interval[0] < -200


@pytest.mark.parametrize("length", [2, 12])
def test_a_table_of_episodes_reads_propensities_too(length):
    """Treating does harm, but was commoner when all rewards were higher."""
    rng = np.random.default_rng(0)
    rows = 12_000
    late = rng.random(rows) < 0.5
    chance = np.where(late, 0.8, 0.2)
    action = 1 * (rng.random(rows) < chance)
    log = {
        "state": np.arange(rows) % length,
        "action": action,
        "reward": 2 * late - 0.5 * action + rng.normal(size=rows),
        "propensity": np.where(action, chance, 1 - chance),
        "done": np.arange(rows) % length == length - 1,
    }
    result = fit(log, gamma=1)
    assert result.policy[:, 0].min() > 0.9 and near(result, 0.25 * length)
    assert result.value == pytest.approx(length, rel=0.1)
    assert ("doubly robust" in result.basis) == (length == 2)
    assert near(evaluate(lambda x: 0, log), 0.25 * length)


def test_a_function_may_give_probabilities_in_any_source():
    mdp = small_mdp(terminal=np.arange(6) == 5)
    p = np.arange(1.0, mdp.n_actions + 1) / np.arange(1, mdp.n_actions + 1).sum()
    exact = start_value(mdp, np.tile(p, (6, 1)), 0.9)
    for policy in (lambda s: p, lambda s: dict(enumerate(p))):
        assert evaluate(policy, mdp, gamma=0.9).value == pytest.approx(exact)
    played = evaluate(lambda s: p, TabularEnv(mdp), gamma=0.9)
    assert abs(played.value - exact) < np.ptp(played.interval)
    log = {"action": ["a", "b"] * 50, "reward": [0.0, 2.0] * 50}
    assert evaluate(lambda x: {"b": 0.25, "a": 0.75}, log, bandit=True).value == pytest.approx(0.5)
    with pytest.raises(ValueError, match="neither an action nor probabilities that add up to 1"):
        evaluate(lambda x: [0.5, 0.6], log, bandit=True)
    agent = GPMD(TabularEnv(mdp), gamma=0.9, evaluator="network", baseline=lambda s: p, seed=0)
    np.testing.assert_allclose(agent.action_probabilities(0), p)


def test_a_declared_category_is_one_in_the_fit_the_tree_and_the_exports(tmp_path):
    rng = np.random.default_rng(0)
    store = rng.integers(100, 114, 3000)
    helps = np.isin(store, [100, 103, 105, 108, 109, 111])
    log = pd.DataFrame({"store": pd.Categorical(store), "z": rng.normal(size=3000)})
    log["action"] = rng.integers(2, size=3000)
    log["reward"] = rng.normal(log.action * (2 * helps - 1), 0.5)
    log.to_parquet(tmp_path / "log.parquet")
    result = fit(tmp_path / "log.parquet", columns={"state": ["store", "z"]}, bandit=True)
    tree = distill(result, log, leaves=2)
    for policy in (result, tree):
        assert (policy.predict(log, deterministic=True)[0] == helps).mean() > 0.99
    result.export(tmp_path / "fit.onnx")  # Each export is checked against its policy.
    tree.export(tmp_path / "tree.sql")
    assert " in (" in str(tree)


@pytest.mark.parametrize(
    ("name", "model", "most"), [("regions", "boosted trees", 0.2), ("smooth", "linear", 0.03)]
)
def test_cross_validation_finds_the_model_and_onnx_holds_it(name, model, most, tmp_path):
    benchmark = BENCHMARKS[name]
    result = fit(benchmark.log(4000, 0), columns={"state": NAMES}, bandit=True)
    p = result.action_probabilities(benchmark.new_rows)
    assert benchmark.regret(p.argmax(axis=1)) < most and model in result.q_function
    result.save(tmp_path / "fit")
    load(tmp_path / "fit").export(tmp_path / "fit.onnx")
    feed = dict(zip(NAMES, benchmark.new_rows[:500].T.copy(), strict=True))
    (theirs,) = onnxruntime.InferenceSession(tmp_path / "fit.onnx").run(None, feed)
    np.testing.assert_allclose(theirs, p[:500], atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_shallow_tree_is_the_best_of_all(seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(4, size=(60, 3)).astype(float)
    x[rng.random(60) < 0.2, 0] = np.nan
    scores = rng.normal(size=(60, 3))
    sides = [
        np.where(np.isnan(column), missing, column <= cut)
        for column, cut, missing in itertools.product(x.T, range(4), (False, True))
    ]

    def best(rows, depth):
        splits = [best(rows & s, depth - 1) + best(rows & ~s, depth - 1) for s in sides if depth]
        return max([scores[rows].sum(axis=0).max(), *splits])

    def leaf_for(rows):
        return Leaf(np.eye(3)[scores[rows].sum(axis=0).argmax()], np.zeros(3))

    bins = Bins([Feature(str(i), ()) for i in range(3)], x)
    for leaves, depth in ((2, 1), (4, 2)):
        root = best_shallow_tree(bins, scores, np.ones(60), leaves, leaf_for)
        assert len(leaves_of(root)) <= leaves
        assert np.sum(decisions(root, x)[0] * scores) == pytest.approx(
            best(np.ones(60, bool), depth)
        )


def test_a_tree_keeps_rules_and_budgets_and_its_log_is_known_again(tmp_path):
    benchmark = BENCHMARKS["regions"]
    log = pd.DataFrame(benchmark.log(3000, 0))
    rule = Forbid(lambda row: [row["x1"] > 0.9, False, False])
    how = {"columns": {"state": NAMES}, "bandit": True}
    teacher = fit(log[:1000], rule, budgets=[Budget([0, 0, 1], 0.15)], **how)
    with pytest.warns(UserWarning, match="fitted on the same log, or on some"):
        tree = distill(teacher, log, leaves=4)
    p = tree.action_probabilities(benchmark.new_rows)
    assert not p[benchmark.new_rows[:, 0] > 0.9, 0].any() and 0.08 < p[:, 2].mean() < 0.155
    value = np.sum(p * benchmark.world(benchmark.new_rows)[0]) / len(p)
    assert abs(tree.evaluation.value - value) < 0.75 * np.ptp(tree.evaluation.interval)
    tree.save(tmp_path / "tree")
    with pytest.warns(UserWarning, match="fitted on the same log"):
        evaluate(load(tmp_path / "tree", regularizer=rule), log[2000:], **how)


@pytest.mark.slow
def test_a_trees_evaluation_on_its_own_log_is_not_flattered():
    """No action does anything, so a tree that looks better than the log has fitted noise."""
    rng = np.random.default_rng(0)
    excesses = []
    for _ in range(6):
        log = {"state": rng.normal(size=(500, 8)), "action": rng.integers(4, size=500)}
        log["reward"] = rng.normal(size=500)
        tree = distill(fit(log, bandit=True), log, leaves=4)
        excesses.append(tree.evaluation.value - log["reward"].mean())
    assert abs(np.mean(excesses)) < 0.15  # In sample it is about 0.45.


def rare_sales(seed):
    """Every buyer is kept, and 1 in 50 of the others. A mail helps only in groups 2 and 3."""
    rng = np.random.default_rng(seed)
    group, mailed = rng.integers(4, size=400_000), 1 * (rng.random(400_000) < 0.8)
    bought = rng.random(len(group)) < 0.01 + mailed * LIFTS[group]
    log = pd.DataFrame({"state": group, "action": mailed, "reward": 1.0 * bought})
    return log.assign(w=np.where(bought, 1, 50))[bought | (rng.random(len(group)) < 0.02)]


LIFTS = np.array([-0.004, -0.004, 0.008, 0.008])


def test_correct_weights_for_rare_outcomes_do_not_make_the_policy_timid():
    result = fit(rare_sales(0), bandit=True, columns={"weight": "w"})
    gain, best = ((p - 0.8) @ LIFTS / 4 for p in (result.policy[:, 1], LIFTS > 0))
    assert gain > 0.9 * best and result.gain_interval[0] < gain < result.gain_interval[1]
    np.testing.assert_allclose(result.behaviour[:, 1], 0.8, atol=0.02)


def test_episodes_with_such_weights_get_the_true_behaviour_and_a_useful_interval():
    first = rare_sales(0).reset_index(names="episode")
    second = first.assign(step=1, state=4 + 2 * first.state + first.action, action=0, done=True)
    log = pd.concat([first.assign(step=0, reward=0.0, done=False), second])
    result = fit(log, gamma=1, columns={"weight": "w"})
    gain = (result.policy[:4, 1] - 0.8) @ LIFTS / 4
    assert 0 < result.gain_interval[0] < gain < result.gain_interval[1] < 2 * gain
