import numpy as np
import pytest

from gpmd_agent import fit, solve
from gpmd_agent.regularizers import Bounds, Forbid
from gpmd_envs import TabularMDP
from reference import logged, small_mdp, start_value, whole_policy


@pytest.mark.slow
@pytest.mark.parametrize(("episodes", "least"), [(20_000, 0.80), (200, 0.7818 - 0.005)])
def test_fitting_the_clinicians_log_helps_and_does_no_harm(model, sepsis, episodes, least):
    mdp = model(sepsis)
    result = fit(logged(mdp, sepsis.unwrapped.expert_policy, episodes, seed=0), gamma=1)
    survival = mdp.episode_return(whole_policy(mdp, result), 500)
    assert (
        survival > least and result.gain_interval[0] < survival - 0.7818 < result.gain_interval[1]
    )
    assert not result.policy[result.behaviour == 0].any()
    assert (len(result.thin_states) > 300) == (episodes == 200)


@pytest.mark.slow
@pytest.mark.parametrize("real_gain", [False, True])
def test_the_interval_allows_for_the_fitting(real_gain):
    """Where all actions are alike, the best-looking ones still seem to gain in the log itself."""
    covered = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        outcome_rewards = (
            np.tile(rng.normal(size=10), (10, 6, 1)) + real_gain * rng.normal(size=(10, 6, 1)) / 3
        )
        mdp = TabularMDP(np.full((10, 6, 10), 0.1), outcome_rewards, terminal=np.arange(10) > 7)
        result = fit(logged(mdp, mdp.uniform_policy(), 300, seed), gamma=0.9)
        gain = start_value(mdp, whole_policy(mdp, result), 0.9) - start_value(
            mdp, mdp.uniform_policy(), 0.9
        )
        covered.append(result.gain_interval[0] <= gain <= result.gain_interval[1])
    assert np.mean(covered) >= 0.9


def test_a_long_log_gives_the_optimum_and_a_true_certificate():
    mdp, rules = small_mdp(terminal=np.arange(6) == 5), Bounds(upper=0.7)
    result = fit(logged(mdp, mdp.uniform_policy(), 30_000, seed=0), rules, tau=0, gamma=0.8)
    gap = solve(mdp, rules, gamma=0.8).value - start_value(mdp, result.policy, 0.8)
    assert -1e-8 <= gap < 0.01 and gap <= result.certificate.gap < 1


def test_a_file_and_its_columns_give_one_answer(tmp_path):
    rows = [
        ("NA", "wait", 1.5, "007", False),
        ("007", "go", 0, "out", True),
        ("NA", "go", 5, "out", True),
    ] * 40
    lines = [
        "Monday",
        "S;A;R;SP;Done",
        *(";".join(map(str, row)).replace(".", ",") for row in rows),
    ]
    (tmp_path / "log.csv").write_text("\n".join(lines), encoding="utf-16")
    columns = dict(
        zip(
            ("state", "action", "reward", "next_state", "terminated"),
            zip(*rows, strict=True),
            strict=True,
        )
    )
    for result in (fit(tmp_path / "log.csv"), fit(columns)):
        assert (result.states, result.actions) == (["NA", "007", "out"], ["wait", "go"])
        np.testing.assert_allclose(result.policy[:2], [[0, 1], [0, 1]], atol=1e-6)
        assert result.gain == pytest.approx(1.75, rel=0.2)


def test_actions_that_look_alike_are_refused_and_such_states_are_all_listed():
    with pytest.raises(ValueError, match="'a' has labels that look alike: 'go' and 'Go'"):
        fit({"s": [0, 0], "a": ["go", "Go"], "r": [1, 0], "sp": [0, 0]})
    log = {"s": ["low", "Low", "high", "HIGH"], "a": ["b", "B"] * 2, "r": [1, 0] * 2}
    with pytest.warns(UserWarning, match="'low' and 'Low'; 'high' and 'HIGH'. They are kept apart"):
        assert fit(log, bandit=True).actions == ["b", "B"]


def test_hard_rules_come_before_the_logs_support():
    log = {"s": [0, 1, 1], "a": [0, 0, 1], "r": [1, 0, 0], "sp": [1, 1, 0]}
    with pytest.warns(UserWarning, match="in 1 state.s., such as '0', the logged actions cannot"):
        assert fit(log, Forbid({(0, 0): True})).policy[0].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"r": [1, np.nan]}, "row 1 of the log: reward"),
        ({"sp": [1]}, "equally long"),
        ({"a": [0, None]}, "row 1 of the log: action"),
        ({"done": [0, 2]}, "row 1 of the log: terminated 2 is neither"),
    ],
)
def test_a_bad_log_is_refused_by_row(change, message):
    with pytest.raises(ValueError, match=message):
        fit({"s": [0, 1], "a": [0, 0], "r": [1, 0], "sp": [1, 0], **change})


@pytest.mark.parametrize("kind", [list, np.array])
@pytest.mark.parametrize("state", [["k"], ["k", "town"], ["vector"], ["vector", "town"]])
def test_a_table_predicts_for_a_mapping_of_columns(state, kind):
    rng = np.random.default_rng(0)
    k, action = rng.integers(2, size=(2, 500))
    log = {"k": k, "vector": np.eye(2, dtype=int)[k], "town": rng.choice(["a", "b"], 500)}
    log = {name: log[name] for name in state} | {"action": action, "reward": 1.0 * (action == k)}
    table = fit(log, columns={"state": state}, bandit=True, network=False)
    asked = {"k": [0, 1, 1], "vector": [[1, 0], [0, 1], [0, 1]], "town": ["a", "b", "a"]}
    many = {name: kind(column) for name, column in asked.items()}
    assert table.predict(many, deterministic=True)[0].tolist() == [0, 1, 1]
    one = {name: column[1] for name, column in many.items()}
    assert table.predict(one, deterministic=True)[0] == 1
