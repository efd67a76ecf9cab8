"""The check of a network's budgets, on costs that are known functions of the multipliers."""

from types import SimpleNamespace

import numpy as np
import pytest

from gpmd_agent import Budget
from gpmd_agent.constraints import checking
from gpmd_agent.constraints.feedback import Feedback
from gpmd_agent.sampling.costs import Runs


def smooth(shares, multipliers):
    return shares @ np.clip(2 - multipliers, 0, 1)


def two_offers(shares, multipliers):
    own = np.clip(1 - multipliers, 0, 1)
    return shares @ (own * (1 - own[:, ::-1] / 2))


def stopping(shares, multipliers):
    """Eight chances to stop, so a mixture costs far more than its share."""
    return 1 - (1 - shares @ (multipliers < 1)) ** 8


@pytest.fixture
def checked(monkeypatch):
    monkeypatch.setattr(checking, "mixed_policy", lambda policy, *mixture: mixture)

    def checked(costs, limits, first, episodes, seed):
        rng, counter = np.random.default_rng(seed), SimpleNamespace(left=episodes, steps=0)

        def play_runs(mixture, tau, steps):
            counter.left -= (n := int(steps))
            ones = np.ones((n, len(limits)))
            return Runs(1.0 * (rng.random(ones.shape) < costs(*mixture)), ones, ones, ones[:, 0])

        counter.on_progress, record = tuple, SimpleNamespace(largest=np.ones(1 + len(limits)))
        sampler = SimpleNamespace(counter=counter, play_runs=play_runs, costs=record)
        policy = SimpleNamespace(q=SimpleNamespace(multipliers=rng.normal(first, 0.04)))
        feedback = Feedback([Budget("cost", limit) for limit in limits], record)
        check = checking.Check(sampler, policy, 0.0, feedback.limits, 0.01 + 0 * feedback.limits)
        feedback.checked = check.run()
        return feedback.checked, feedback.warning(sampler)

    return checked


@pytest.mark.parametrize(
    ("costs", "limits", "first"),
    [(smooth, [0.25], [1.78]), (two_offers, [0.2, 0.1], [0.8, 0.89]), (stopping, [0.4], [1.0])],
)
def test_limits_are_kept_and_mostly_used(checked, costs, limits, first):
    found = [checked(costs, limits, first, 4800, seed)[0] for seed in range(40)]
    true = np.array([costs(x.shares, x.multipliers) for x in found])
    low, high = np.moveaxis([x.intervals for x in found], 2, 0)
    assert (true <= limits).all(axis=1).sum() >= 38 and np.mean((low < true) & (true < high)) > 0.85
    assert max(x.runs for x in found) <= 4800
    used = (true / limits).mean(axis=1)
    assert np.median(used) > 0.75 and np.quantile(used, 0.1) > 0.55


def test_a_policy_that_leaves_most_of_a_binding_limit_says_so(checked):
    def all_or_nothing(shares, multipliers):
        return 1.0 * (multipliers < 1).any(axis=0)

    assert (
        "binds, but the policy spends only 0 of 0.4"
        in checked(all_or_nothing, [0.4], [1], 600, 0)[1]
    )
    assert checked(lambda *_: np.array([0.1]), [0.4], [0.1], 600, 0)[1] is None
