"""The projection on limits and the rounding within them, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpmd_envs import Limit, Quantities
from gpmd_envs.spaces.limits import Limits


def random_limits(rng, integer):
    """Ranges, and two sums with an upper bound, a lower one or a fixed value, that can hold."""
    d = rng.integers(4, 9)
    corners = np.sort(rng.uniform(-8, 8, (3, d)), axis=0)
    low, inner, high = np.rint(corners) if integer else corners
    inner = np.where(rng.random() < 0.2, low, inner)  # Then a sum may leave no room at all.
    limits = [Limit(j, low[j], high[j]) for j in range(d)]
    for columns in np.array_split(rng.permutation(d)[rng.integers(2) * (d > 4) :], 2):
        total = inner[columns].sum()
        limits.append(
            Limit(columns, *[(None, total), (total, None), (total, total)][rng.integers(3)])
        )
    return limits, Quantities(-8, np.full(d, 8), integer)


def constraints(x, limits):
    totals = [(limit, x[list(limit.columns)].sum()) for limit in limits]
    lower = [total >= limit.at_least for limit, total in totals if limit.at_least is not None]
    return lower + [total <= limit.at_most for limit, total in totals if limit.at_most is not None]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.booleans())
def test_the_action_is_the_nearest_that_keeps_the_limits(seed, integer):
    rng = np.random.default_rng(seed)
    limits, space = random_limits(rng, integer)
    point = rng.normal(0, 8, space.shape)
    table = Limits.of(limits, space, 1)
    x = cp.Variable(space.shape)
    cp.Problem(cp.Minimize(cp.sum_squares(x - point)), constraints(x, limits)).solve(cp.CLARABEL)
    nearest = table.nearest(point[None])[0]
    assert np.sum((nearest - point) ** 2) == pytest.approx(np.sum((x.value - point) ** 2), rel=1e-6)
    np.testing.assert_allclose(nearest, x.value, atol=1e-2)
    if integer:
        # The best rounding is a vertex of a linear program, so it needs no integer solver.
        whole = table.whole(nearest[None])[0]
        floors = np.floor(nearest + 1e-9)
        totals = [x[list(k.columns)].sum() == whole[list(k.columns)].sum() for k in limits[-2:]]
        errors = (1 - 2 * (nearest - floors)) @ (x - floors)
        best = cp.Problem(cp.Minimize(errors), [x >= floors, x <= floors + 1, *totals]).solve()
        assert (1 - 2 * (nearest - floors)) @ (whole - floors) == pytest.approx(best, abs=1e-4)
        for action in (whole, table.whole(nearest[None], rng)[0]):
            assert all(constraints(action, limits)) and (action % 1 == 0).all()


def test_an_upper_bound_holds_to_the_last_bit():
    rng = np.random.default_rng(0)
    stock = rng.exponential(30, 20_000) * (rng.random(20_000) < 0.9)
    limits = Limits.of([Limit(range(20), at_most=stock)], Quantities(0, [25] * 20), 20_000)
    amounts = limits.nearest(rng.normal(5, 20, (20_000, 20)))
    for total in (amounts.sum(axis=1), amounts.cumsum(axis=1)[:, -1], amounts[:, ::-1].sum(axis=1)):
        assert (total <= stock).all()
    assert amounts.min() == 0 and np.median(stock - amounts.sum(axis=1)) < 1e-9


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ([Limit([0, 1], at_most=3), Limit([1, 2], at_most=3)], r"\[1, 2\].* overlaps .*\[0, 1\]"),
        ([Limit([0, 1], at_least=[1, 11])], r"meet Limit.\[0, 1\], at_least=11. in state 1"),
        ([Limit(2, 0.2, 0.8)], r"meet Limit.\[2\], at_least=0.2, at_most=0.8. in state 0"),
        ([Limit(3, 0)], "beyond the 3 amount"),
        ([Limit(0, [1, 2, 3])], "one for each of 2 state"),
        ([Limit(0, [1, np.nan])], "no number for a bound in state 1"),
    ],
)
def test_limits_that_cannot_hold_name_the_state_and_the_limit(limits, message):
    with pytest.raises(ValueError, match=message):
        Limits.of(limits, Quantities(0, [5, 5, 5], integer=True), 2, "state {}".format)


def test_large_amounts_may_miss_a_limit_by_single_precision_but_by_no_more():
    space, stock = Quantities(0, [1e8] * 3), np.random.default_rng(0).uniform(1e7, 9e7, 200)
    limits = Limits.of([Limit([0, 1], at_most=stock), Limit(2, at_most=1)], space, len(stock))
    amounts = (np.float32(stock)[:, None] * np.float32([0.3, 0.7, 0])).astype(float)
    assert (amounts.sum(axis=1) - stock).max() > 1
    kept = limits.kept(amounts)
    np.testing.assert_allclose(kept, amounts, rtol=1e-6)
    assert (kept.sum(axis=1) <= stock * (1 + 1e-15)).all()
    for wrong in (amounts * 1.0001, amounts + np.array([0, 0, 2])):
        with pytest.raises(ValueError, match="breaks the limits"):
            limits.kept(wrong)


def test_a_large_range_that_is_empty_by_rounding_is_closed_unless_its_amounts_are_whole():
    crossed = Limit(0, at_least=5e7 + 1, at_most=5e7)
    assert Limits.of(crossed, Quantities(0, 1e8), 1).high.item() == 5e7 + 1
    with pytest.raises(ValueError, match="no action"):
        Limits.of(crossed, Quantities(0, 1e8, integer=True), 1)
    with pytest.raises(ValueError, match="breaks the limits"):
        whole = Limits.of(Limit(0, at_most=5e7), Quantities(0, 1e8, integer=True), 1)
        whole.kept(np.array([[5e7 + 1]]))


@pytest.mark.parametrize("space", [Quantities(0, [10, 10]), Quantities([1, 2], 5, integer=True)])
def test_the_text_of_quantities_makes_the_same_space(space):
    assert eval(repr(space)) == space
