"""Where a log's episodes begin and end."""

import numpy as np
import pandas as pd
import pytest

from gpmd_agent import fit, load

pytestmark = pytest.mark.filterwarnings("ignore:.*ignored the column")
RNG = np.random.default_rng(0)
# 200 pupils take three levels. Solving pays 1 at each, and finishing pays 10.
PUPILS = pd.DataFrame(
    {"who": f"p{pupil}", "state": level, "action": a, "reward": a + 10.0 * (level == 2)}
    for pupil in range(200)
    for level, a in enumerate(RNG.integers(2, size=3))
)


def is_right(result):
    return result.value == pytest.approx(13, abs=0.2) and result.gain == pytest.approx(1.5, abs=0.2)


@pytest.mark.parametrize("heading", ["id", "hadm_id", "participant", "unit"])
def test_an_episode_column_is_known_by_its_contents(tmp_path, heading):
    log = PUPILS.rename(columns={"who": heading}).assign(noise=RNG.random(600), ward=0)
    log.to_csv(tmp_path / "log.csv", index=False)
    interleaved = log.assign(step=log.state).sort_values("step", kind="stable")
    for source in (log, tmp_path / "log.csv", interleaved):
        with pytest.warns(UserWarning, match=f"column '{heading}' is taken to name the episodes;"):
            assert is_right(fit(source, gamma=1, ends=True))


def test_a_column_that_cannot_be_it_or_that_only_groups_episodes_is_named_too():
    logins = PUPILS.assign(session=1 + (RNG.random(600) < 0.3))
    with pytest.warns(UserWarning, match="'who' is taken.*and not 'session'"):
        assert is_right(fit(logins, gamma=1, ends=True))
    with pytest.warns(UserWarning, match="'who' is taken.*and not 'school'"):
        assert is_right(fit(PUPILS.assign(school=np.arange(600) // 30), gamma=1, ends=True))


def test_rows_that_are_chained_on_no_evidence_say_so_and_cannot_answer():
    log = {"a": RNG.integers(3, size=3000), "r": RNG.random(3000) < 0.2}
    log["s"] = RNG.integers(2500, size=3000)
    with pytest.warns(UserWarning) as notes:
        fit(log)
    said = "\n".join(str(each.message) for each in notes)
    assert "3,000 rows are taken to be one" in said and "bandit=True" in said
    assert "cannot answer" in said and "states are too many for its 3,000 rows" in said


@pytest.mark.parametrize("flags", [{"done": "done", "last": "terminal"}, {"done": "terminals"}])
def test_rows_that_stay_terminated_are_padding(flags):
    pads = PUPILS[PUPILS.state > 0].assign(state=0, action=0, reward=0.0, done=True)
    log = pd.concat([PUPILS.assign(done=PUPILS.state == 2), pads]).sort_values("who", kind="stable")
    log = log.assign(last=np.arange(1000) % 5 == 4).rename(columns=flags | {"who": "episode"})
    with pytest.warns(UserWarning, match="400 row.s. stay terminated"):
        # SCOPE-RL's logs have no column of episodes.
        assert is_right(fit(log.drop(columns="episode" if "last" in flags else "last"), gamma=1))


def test_a_machine_keeps_all_its_episodes_even_those_of_one_step():
    quick = PUPILS[PUPILS.state == 2].assign(state=9)
    log = pd.concat([PUPILS, quick]).sort_values("who", kind="stable")
    log = log.assign(done=log.state > 1, reward=log.reward + (log.state == 9))
    assert fit(log.rename(columns={"who": "machine"}), gamma=1).visits.sum() == 800


def test_done_beside_terminal_may_be_any_end_as_in_the_old_gym():
    rows = [(0, 0, 1.0, 0, t == n, t == n == 1) for n in (1, 2, 1) * 9 for t in range(n + 1)]
    log = pd.DataFrame(rows, columns=["s", "a", "r", "sp", "done", "terminal"])
    right, wrong = (
        fit(log, gamma=1, columns={"terminated": one, "truncated": other}).value
        for one, other in (("terminal", "done"), ("done", "terminal"))
    )
    assert fit(log, gamma=1).value == right > wrong


def test_an_empty_reward_is_zero_before_the_end_and_an_error_at_it():
    log = PUPILS.rename(columns={"who": "episode"})
    with pytest.warns(UserWarning, match="reward.s. before an episode's end are empty"):
        assert is_right(
            fit(log.assign(reward=log.reward.mask(log.reward == 0)), gamma=1, ends=True)
        )
    with pytest.raises(ValueError, match="row 5 of the log: reward is empty"):
        fit(log.assign(reward=log.reward.mask(log.index == 5)), ends=True)
    with pytest.raises(ValueError, match="row 7 of the log: episode is empty"):
        fit(log.assign(episode=log.episode.mask(log.index == 7)), ends=True)


def test_a_bandit_log_needs_neither_distinct_times_nor_a_state(tmp_path):
    item = RNG.integers(4, size=9000)
    log = {"timestamp": np.arange(9000) // 3, "action": item}
    log["reward"] = RNG.random(9000) < 0.05 + 0.1 * (item == 2)
    fit(log, bandit=True).save(tmp_path / "fit.zip")
    result = load(tmp_path / "fit.zip")
    assert result.gain_interval[0] < 0.075 < result.gain_interval[1] < 0.11
    assert result.predict(None, deterministic=True)[0] == 2
    with pytest.raises(ValueError, match="same .'timestamp'.*bandit=True"):
        fit(log | {"state": 0 * item}, ends=True)
    with pytest.warns(UserWarning, match="9,000 rows are taken to be one.*bandit=True"):
        fit(log | {"state": 0 * item}, ends=True, columns={"time": None})
