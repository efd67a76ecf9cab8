"""The check of a network's budgets, on costs that are known functions of the multipliers."""

from types import SimpleNamespace

import numpy as np
import pytest

from gpmd_agent.constraints import checking
from gpmd_agent.constraints.noisy_root import RootPosterior
from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.runs.judging import judged
from gpmd_agent.runs.plan import RunPlan
from gpmd_agent.runs.sums import Sums


def smooth(shares, multipliers):
    return shares @ np.clip(2 - multipliers, 0, 1)


def two_offers(shares, multipliers):
    own = np.clip(1 - multipliers, 0, 1)
    return shares @ (own * (1 - own[:, ::-1] / 2))


def stopping(shares, multipliers):
    """Eight chances to stop, so a mixture costs far more than its share."""
    return 1 - (1 - shares @ (multipliers < 1)) ** 8


@pytest.fixture
def checked():
    def checked(costs, limits, first, episodes, seed):
        """The choice, and what as many confirming runs show of it."""
        rng = np.random.default_rng(seed)
        counter = SimpleNamespace(left=episodes, on_progress=tuple)
        plan = RunPlan([Criterion()] * (1 + len(limits)), length=1, time_limit=1)

        def play(shares, multipliers, steps):
            counter.left -= (n := int(steps))
            spent = rng.random((n, len(limits))) < costs(shares, multipliers)
            sums = Sums(plan, np.zeros(n, int), np.ones(n, int))
            sums.add(np.arange(n), np.column_stack([np.zeros(n), spent, np.zeros(n), np.ones(n)]))
            return sums.finished()

        limits = np.array(limits)
        check = checking.Check(limits, rng.normal(first, 0.04), 0.01 + 0 * limits, highest=9.0)
        chosen = check.run(play, counter, episodes)
        runs = play(chosen.shares, chosen.multipliers, episodes)
        return chosen, judged(runs, plan)

    return checked


@pytest.mark.parametrize(
    ("costs", "limits", "first"),
    [(smooth, [0.25], [1.78]), (two_offers, [0.2, 0.1], [0.8, 0.89]), (stopping, [0.4], [1.0])],
)
def test_limits_are_kept_and_mostly_used(checked, costs, limits, first):
    found = [checked(costs, limits, first, 3400, seed) for seed in range(100)]
    true = np.array([costs(chosen.shares, chosen.multipliers) for chosen, _ in found])
    low, high = np.moveaxis([evaluation.cost_intervals for _, evaluation in found], 2, 0)
    used = (true / limits).mean(axis=1)
    assert (true <= limits).all(axis=1).sum() >= 95 and np.mean(
        (low <= true) & (true <= high)
    ) > 0.89
    assert np.mean(high <= limits) > 0.7
    assert np.median(used) > 0.82 and np.quantile(used, 0.1) > 0.75


@pytest.mark.slow
def test_a_limit_that_every_policy_breaks_is_seldom_shown_to_hold(checked):
    found = [checked(lambda *_: np.array([0.401]), [0.4], [1], 600, seed) for seed in range(200)]
    assert np.mean([evaluation.cost_intervals[0][1] <= 0.4 for _, evaluation in found]) <= 0.05


def test_the_check_tells_a_limit_that_binds_from_one_that_does_not(checked):
    def all_or_nothing(shares, multipliers):
        return 1.0 * (multipliers < 1).any(axis=0)

    chosen, evaluation = checked(all_or_nothing, [0.4], [1], 600, 0)
    assert chosen.binding[0] and evaluation.costs[0] == 0
    assert not checked(lambda *_: np.array([0.1]), [0.4], [0.1], 600, 0)[0].binding[0]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_noisy_measurements_near_the_root_are_averaged(unit):
    """Each alone misses the root by 0.1. Least squares on all 40 would miss it by 0.016."""
    errors = []
    for rng in map(np.random.default_rng, range(30)):
        points = rng.uniform(1.8, 2.2, 40)
        values = unit * (2 - points + rng.normal(0, 0.1, 40))
        posterior = RootPosterior.of(points, values, np.full(40, (0.1 * unit) ** 2))
        errors.append(posterior.root() - 2)
    assert np.sqrt(np.mean(np.square(errors))) < 0.035
