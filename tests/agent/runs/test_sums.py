"""The sums of runs, against their definitions."""

import math

import numpy as np
import pytest

from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.runs.judging import judged
from gpmd_agent.runs.plan import RunPlan
from gpmd_agent.runs.sums import Sums

RNG = np.random.default_rng(0)
REWARDS, DURATIONS = RNG.normal(size=30), RNG.uniform(0.5, 2, 30)


def summed(criterion, rewards=REWARDS, durations=DURATIONS, ending=None, limit=math.inf):
    """One run, whose cost is twice its reward. An average counts the steps from 10 to 24."""
    sums = Sums(RunPlan([criterion] * 2, len(rewards), limit), np.array([10]), np.array([25]))
    rows = np.column_stack([rewards, 2 * rewards, 0 * rewards, durations])
    for part in np.array_split(rows, 3):
        sums.add(np.zeros(len(part), int), part)
    if ending:
        sums.end_episodes(np.array([0]), ending == "terminated")
    return sums.finished()


@pytest.mark.parametrize(
    ("criterion", "how", "expected"),
    [
        (Criterion(), {"ending": "truncated"}, REWARDS.sum()),
        (Criterion(), {"limit": 7}, REWARDS[:7].sum()),
        (Criterion(0.9), {"ending": "terminated", "limit": 7}, 0.9 ** np.arange(30) @ REWARDS),
        (Criterion(0.9, max_steps=7), {}, 0.9 ** np.arange(7) @ REWARDS[:7]),
        (
            Criterion(0.9, duration="time"),
            {"ending": "terminated"},
            0.9 ** (DURATIONS.cumsum() - DURATIONS) @ REWARDS,
        ),
        (Criterion(average=True), {"limit": 7}, REWARDS[10:25].mean()),
        (Criterion(average=True), {"ending": "terminated"}, REWARDS.mean()),
        (
            Criterion(average=True, duration="time"),
            {},
            REWARDS[10:25].sum() / DURATIONS[10:25].sum(),
        ),
    ],
)
def test_a_run_is_summed_as_its_criterion_defines(criterion, how, expected):
    runs = summed(criterion, **how)
    assert runs.samples()[0] == pytest.approx([expected, 2 * expected])
    assert runs.extrapolated == [0]


@pytest.mark.parametrize(("duration", "discount"), [(None, 0.95), ("time", 0.95**2)])
def test_the_rest_of_a_discounted_sum_is_extrapolated(duration, discount):
    runs = summed(Criterion(0.95, duration=duration), np.full(30, 3.0), np.full(30, 2.0))
    assert runs.totals[0, 0] == pytest.approx(3 / (1 - discount))
    assert runs.extrapolated[0] == pytest.approx(3 * discount**30 / (1 - discount))


def test_an_episode_that_does_not_end_has_no_sum():
    runs = summed(Criterion())
    found = judged(runs.joined([runs] * 10), RunPlan([Criterion()] * 2, 30))
    assert found.costs == [math.inf]
    assert found.interval == found.cost_intervals[0] == (-math.inf, math.inf)


@pytest.mark.parametrize("period", [7, 12, 24, 52])
def test_the_averaged_steps_cover_every_part_of_a_season_alike(period):
    begins, ends = RunPlan([Criterion(average=True)], 1000).windows(100_000, RNG)
    so_far = np.cumsum(np.cos(2 * np.pi * np.arange(-1, 1000) / period))
    means = (so_far[ends] - so_far[begins]) / (ends - begins)
    assert abs(means.mean()) < 0.03 * means.std() + 1e-12
