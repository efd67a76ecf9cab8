"""One format for a whole column of times."""

import random
import time
from datetime import datetime

import numpy as np
import pytest

from gpmd_agent import fit
from gpmd_agent.regularizers import Forbid

RIGHT = pytest.approx(0.9**3, abs=1e-3)  # The reward of 1 comes with the last of four steps.
WITH_YEARS = [
    ["11/25", "12/25", "01/26", "02/26"],
    ["25-11", "25-12", "26-01", "26-02"],
    ["26/01/15", "26/01/28", "26/02/03", "26/02/20"],
    ["15/12/25", "28/12/25", "03/01/26", "20/01/26"],
    ["Jan-15", "Jan-28", "Feb-03", "Feb-20"],
    ["15 Jan", "28 Jan", "3 Feb", "20 Feb"],
    ["Nov-98", "Dec-99", "Jan-00", "Feb-01"],
    ["Nov 25", "Dec 25", "Jan 26", "Feb 26"],
    ["9.2025", "12.2025", "1.2026", "2.2026"],
    ["2025.2", "2025.10", "2025.11", "2026.1"],
    ["0.5", "1.25", "1.5", "10"],
    ["Jan 5, 2026 10:30", "Jan 5, 2026 11:00", "Feb 1, 2026 09:00", "Feb 12, 2026 09:00"],
    [f"Sun Oct 25 2026 {x} (Paris)" for x in ("02:10:00 GMT+0200", "02:50:00 GMT+0200",
                                             "02:20:00 GMT+0100", "03:30:00 GMT+0100")],
    [f"25.10.2026 {x}" for x in ("02:10 CEST", "02:50 CEST", "02:20 CET", "03:30 CET")],
]  # fmt: skip
WRAPPING = [
    ("date", ["Dec-30", "Dec-31", "Jan-01", "Jan-02"]),
    ("date", ["12/17", "12/24", "12/31", "01/07"]),
    ("time", ["23:10", "23:50", "00:30", "01:10"]),
    ("week", ["W51", "W52", "W01", "W02"]),
    ("month", ["11", "12", "1", "2"]),
    ("day", ["Sat", "Sun", "Mon", "Tue"]),
]


def value(folder, times, shuffled, heading="date", **options):
    rows = [f'{e},"{t}",s{i},a,{i // 3}' for e in range(20) for i, t in enumerate(times)]
    if shuffled:
        random.Random(0).shuffle(rows)
    (folder / "log.csv").write_text("\n".join([f"episode,{heading},state,action,reward", *rows]))
    return fit(folder / "log.csv", gamma=0.9, ends=True, **options).value


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("times", WITH_YEARS, ids=lambda times: times[0])
def test_short_dates_sort_as_they_were_meant(tmp_path, times, shuffled):
    assert value(tmp_path, times, shuffled) == RIGHT


@pytest.mark.parametrize(("heading", "times"), WRAPPING)
def test_rows_in_order_stay_so_where_the_times_wrap_around(tmp_path, heading, times):
    with pytest.warns(UserWarning, match="start again within an episode"):
        assert value(tmp_path, times, False, heading) == RIGHT


def test_shuffled_dates_that_fit_two_formats_equally_well_are_refused(tmp_path):
    times = ["01/28", "01/31", "02/27", "02/28"]
    with pytest.raises(ValueError, match="may be month/day or month/year.*--monthfirst"):
        value(tmp_path, times, True)
    assert value(tmp_path, times, True, dayfirst=False) == RIGHT


def test_a_format_that_is_chosen_for_being_compact_is_named(tmp_path):
    with pytest.warns(UserWarning, match="are read as month/year, since as month/day"):
        value(tmp_path, WITH_YEARS[0], True)


@pytest.fixture(params=["UTC0", "EST5EDT", "NZST-12NZDT"])
def machine_zone(request, monkeypatch):
    if not hasattr(time, "tzset"):
        pytest.skip("a process cannot change its time zone here")
    monkeypatch.setenv("TZ", request.param)
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


@pytest.mark.usefixtures("machine_zone")
@pytest.mark.parametrize(
    ("spelling", "hour"),
    [
        ("{}/01/2026", 0),
        ("2026-01-{}", 0),
        ("Jan {}, 2026 23:00", 23),
        ("{}.01.2026 01:00", 1),
        ("{}.01.2026 09:00 EST", 14),
        ("2026-01-{}T09:00+02:00", 7),
    ],
)
def test_a_rule_sees_the_same_date_in_every_time_zone(spelling, hour):
    seen = set()

    def weekend(day):
        seen.add(day.replace(tzinfo=None))
        return [False, day.weekday() >= 5]

    days = [spelling.format(day) for day in range(13, 20)]
    log = {"state": days * 2, "action": [0] * 7 + [1] * 7, "reward": [0] * 7 + [1] * 7}
    policy = fit(log, Forbid(weekend), bandit=True)
    assert seen == {datetime(2026, 1, day, hour) for day in range(13, 20)}
    assert np.flatnonzero(policy.action_probabilities(days)[:, 1] == 0).tolist() == [4, 5]


@pytest.mark.usefixtures("machine_zone")
@pytest.mark.parametrize("times", WITH_YEARS[-3:], ids=lambda times: times[0])
def test_times_sort_alike_in_every_time_zone(tmp_path, times):
    assert value(tmp_path, times, shuffled=True) == RIGHT
