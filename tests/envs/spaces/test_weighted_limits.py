"""Limits with weights, on "all" and "each", and on the parts of an action."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, Tuple
from gymnasium.vector import SyncVectorEnv
from hypothesis import given, settings
from hypothesis import strategies as st

from gpmd_envs import Limit, Quantities, Simulator
from gpmd_envs.spaces.actions.kinds import learned_actions
from gpmd_envs.spaces.descriptions import build_space, describe_space
from gpmd_envs.spaces.limits import Limits


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_the_weighted_projection_and_the_reach_agree_with_cvxpy(seed):
    rng = np.random.default_rng(seed)
    d = rng.integers(4, 9)
    low, inner, high = np.sort(rng.uniform(-8, 8, (3, d)), axis=0)
    limits = [Limit("each", low, high)]
    x = cp.Variable(d)
    constraints = [x >= low, x <= high]
    for columns in np.array_split(rng.permutation(d), 2):
        weights = np.exp(rng.normal(0, 1.5, len(columns)))
        total = weights @ inner[columns]
        least, most = [(None, total), (total, None), (total, total)][rng.integers(3)]
        limits.append(Limit(columns, least, most, weights))
        constraints += [] if least is None else [weights @ x[columns] >= least]
        constraints += [] if most is None else [weights @ x[columns] <= most]
    table = Limits.of(limits, Quantities(-8, np.full(d, 8)), 1)
    point = rng.normal(0, 8, d)
    best = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), constraints).solve(cp.CLARABEL)
    nearest = table.nearest(point[None])[0]
    assert np.sum((nearest - point) ** 2) == pytest.approx(best, rel=1e-6)
    np.testing.assert_allclose(nearest, x.value, atol=1e-2)
    ends = [
        cp.Problem(aim(x[0]), constraints).solve(cp.CLARABEL) for aim in (cp.Minimize, cp.Maximize)
    ]
    np.testing.assert_allclose([each[0, 0] for each in table.reach()], ends, atol=1e-4)


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("step", [0.1, 0.5, 1.0])
def test_weighted_bounds_hold_to_the_last_bit_and_are_used_up(integer, step):
    rng = np.random.default_rng(0)
    n, d = 5000, 12
    weights = step * rng.integers(1, 8, (n, d))
    room = step * rng.integers(0, 100, n) * (rng.random(n) < 0.9)
    least = np.maximum(room - 8 * step, 0)
    limits = Limits.of([Limit("all", least, room, weights)], Quantities(0, [25] * d, integer), n)
    nearest = limits.nearest(rng.normal(0, 20, (n, d)) - 30 * (rng.random((n, 1)) < 0.5))
    for amounts in (limits.whole(nearest), limits.whole(nearest, rng)):
        terms = weights * amounts
        for total in (terms.sum(axis=1), terms.cumsum(axis=1)[:, -1], terms[:, ::-1].sum(axis=1)):
            assert (least <= total).all() and (total <= room).all()
        assert np.abs(amounts - nearest).max() < 1 and (not integer or (amounts % 1 == 0).all())


def test_whole_amounts_fill_a_weighted_sum_in_the_order_of_their_remainders():
    space = Quantities(0, [9] * 3, integer=True)
    limits = Limits.of([Limit("all", at_most=[8.5, 8.0], weights=[0.5, 1.5, 2.5])], space, 2)
    assert limits.actions(np.array([[1.6, 1.9, 1.7]] * 2)).tolist() == [[1, 2, 2], [1, 2, 1]]


def test_a_rule_may_fill_a_weighted_sum_exactly_but_not_exceed_it():
    limits = Limits.of([Limit("all", at_most=0.3, weights=0.1)], Quantities(0, [9, 9], True), 1)
    assert limits.kept(np.array([[3.0, 0.0]])).tolist() == [[3, 0]]
    with pytest.raises(ValueError, match="breaks the limits"):
        limits.kept(np.array([[3.0, 1.0]]))


def test_narrow_bounds_with_unequal_weights_are_refused_unless_the_amounts_are_listed():
    narrow = [Limit("all", 7, 7, weights=[2, 5])]
    limits = Limits.of(narrow, Quantities(0, [9, 9], integer=True), 1)
    with pytest.raises(ValueError, match="differ by at least the largest weight, 5,"):
        limits.actions(np.array([[9.0, 0.0]]))
    listed = learned_actions(Quantities(0, [4, 4], integer=True))
    assert listed.listed[listed.masks_of(narrow, 1)[0]].tolist() == [[1, 1]]
    with pytest.raises(ValueError, match="no action in"):
        listed.masks_of([Limit("all", 3, 3, weights=[2, 5])], 1)


def test_each_takes_a_bound_by_state_by_amount_or_both():
    space = Quantities(0, [9, 9, 9])
    for bound, high in [
        (4, [[4, 4, 4], [4, 4, 4]]),
        ([1, 2], [[1, 1, 1], [2, 2, 2]]),
        ([1, 2, 30], [[1, 2, 9], [1, 2, 9]]),
        ([[1, 2, 3], [4, 5, 6]], [[1, 2, 3], [4, 5, 6]]),
    ]:
        assert Limits.of([Limit("each", at_most=bound)], space, 2).high.tolist() == high
    weighted = Limits.of([Limit("each", at_most=6, weights=[1, 2, 3])], space, 1)
    assert weighted.high.tolist() == [[6, 3, 2]]
    with pytest.raises(ValueError, match=r"shape \(3, 1\) for the states, or \(1, 3\)"):
        Limits.of([Limit("each", at_most=[1, 2, 3])], space, 3)


TWO = Dict(a=Quantities(0, [5, 5]), b=Quantities(0, [5, 5], integer=True), c=Discrete(2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [Limit("all", 1)], r"with part=, and those are \['a', 'b'\]"),
        (lambda: [Limit("all", 1, part="c")], "must name one of the action's Quantities"),
        (lambda: [Limit(2, 1, part="a")], "beyond the 2 amount"),
        (lambda: [Limit([1, -1], 1, part="a")], "twice"),
        (lambda: [Limit("all", 1, weights=[1, 0], part="a")], "positive and finite"),
        (lambda: [Limit("all", 1, weights=[1, 2, 3], part="a")], r"shape \(2,\), or \(4, 2\)"),
        (lambda: [Limit("each", np.ones((4, 3)), part="a")], r"shape \(4, 2\)"),
        (lambda: [Limit("all", 16, weights=[1, 2], part="b")], "meet Limit.'all', at_least=16, w"),
        (lambda: [Limit("each", None, 1, part="b"), Limit("all", 3, part="b")], "'each'.* and "),
        (lambda: [Limit("all", 1, part="a"), Limit([0, 1], 1, None, 2, "a")], "overlaps"),
    ],
)
def test_a_limit_that_does_not_fit_the_action_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        Limits.of(make(), TWO, 4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Quantities(0, [1, 2], per_row=True), "the same low and high"),
        (lambda: learned_actions(Dict(a=Tuple([Quantities(0, 1)]))), "'a' has Quantities nested"),
        (lambda: learned_actions(Tuple([Quantities(0, 1), Box(0, 1)])), "declare it as Quantities"),
        (lambda: Limits.of([Limit(0, 1, part="a")], Quantities(0, 1), 1), "leave part= out"),
    ],
)
def test_an_action_space_that_cannot_be_laid_out_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(("integer", "per_row"), list(itertools.product([False, True], repeat=2)))
def test_quantities_keep_their_options_in_text_files_and_vector_environments(integer, per_row):
    space = Quantities(0, [3, 3], integer, per_row)
    for copy in (eval(repr(space)), build_space(describe_space(space))):
        assert (copy, copy.integer, copy.per_row) == (space, integer, per_row)

    def make():
        return Simulator(
            lambda n, rng: np.zeros((n, 2, 1)),
            lambda states, action, rng: (states, action["q"].sum(axis=1) * action["on"]),
            Box(0, 1, (2, 1)),
            Dict(on=Discrete(2), q=space),
        )

    envs = SyncVectorEnv([make] * 3)
    envs.reset(seed=0)
    action = envs.action_space.sample()
    np.testing.assert_allclose(envs.step(action)[1], action["q"].sum(axis=1) * action["on"])
