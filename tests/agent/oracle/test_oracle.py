import numpy as np
import pytest
from scipy.special import softmax

from gpmd_agent.oracle import Oracle, OracleError, general
from gpmd_agent.oracle.oracle import WastefulOracle
from gpmd_agent.regularizers import (
    KL,
    ActionCost,
    Bounds,
    Entropy,
    Forbid,
    LogBarrier,
    Tsallis,
    parse,
)
from gpmd_agent.regularizers.base import terms_of
from gpmd_agent.regularizers.tables import Axes
from reference import CASES, inner_optimum, regularizer_for
from toys import Largest, Roughness


def oracle_for(h, shape, kind=Oracle):
    axes = Axes(range(shape[0]), range(shape[1]))
    return kind.checked(terms_of(h, axes), axes, np.arange(shape[0]))


def objective(h, policy, scores, tau):
    return (policy * scores).sum(axis=1) - tau * h.value(policy, np.arange(len(policy)))


def assert_gap_is_proven(h, kind=Oracle):
    scores = np.random.default_rng(1).normal(size=(3, 5))
    best = inner_optimum(h, scores, 0.3)
    for tolerance in (1e-1, 1e-4, 1e-9):
        choice = oracle_for(h, scores.shape, kind).maximize(scores, 0.3, tolerance)
        true_gap = (best - objective(h, choice.policy, scores, 0.3).sum()) / len(scores)
        assert -1e-7 <= true_gap <= choice.gap + 1e-7 and choice.gap <= tolerance
        np.testing.assert_allclose(choice.penalty, h.value(choice.policy, np.arange(3)), atol=1e-12)


@pytest.mark.parametrize("case", CASES)
def test_the_true_gap_is_within_the_proven_one(case):
    assert_gap_is_proven(regularizer_for(case, (3, 5)))


@pytest.mark.parametrize("own", [Largest(), Roughness()])
@pytest.mark.parametrize("case", ["forbid", "bounds", "barrier", "kl", 3])
def test_a_users_own_term_gets_the_same_guarantee(own, case):
    assert_gap_is_proven(2 * own + regularizer_for(case, (3, 5)))


@pytest.mark.parametrize("case", ["tsallis-2", "barrier", 0])
def test_the_wasteful_oracle_spends_its_allowance_and_no_more(case):
    h, scores = regularizer_for(case, (3, 5)), np.random.default_rng(1).normal(size=(3, 5))
    assert_gap_is_proven(h, WastefulOracle)
    policy = oracle_for(h, (3, 5), WastefulOracle).maximize(scores, 0.3, 1e-3).policy
    assert inner_optimum(h, scores, 0.3) - objective(h, policy, scores, 0.3).sum() > 0.98 * 3e-3


def test_a_looser_tolerance_does_less_work_and_stays_inside_the_caps():
    scores, caps = np.random.default_rng(0).normal(size=(50, 8)), np.array([0.1] * 5 + [np.inf] * 3)
    choices = [
        oracle_for(LogBarrier(caps), (50, 8)).maximize(scores, 1e-3, t) for t in (1e3, 1e-4, 1e-12)
    ]
    assert choices[0].steps < choices[1].steps < choices[2].steps
    assert all((choice.policy < caps).all() for choice in choices)


@pytest.mark.parametrize("case", CASES)
def test_a_states_answer_does_not_depend_on_the_others_in_its_tile(case):
    rng, shape = np.random.default_rng(2), (200, 5)
    scores = rng.integers(-3, 3, shape) * 10.0 ** rng.integers(-3, 4, (200, 1))
    whole = oracle_for(regularizer_for(case, shape), shape)
    for temperature in (0.0, 0.3):
        together = whole.maximize(scores, temperature, 1e-9).policy
        for s in np.arange(200)[:, None]:
            alone = Oracle(whole.terms.at(s), s, 5, None).maximize(scores[s], temperature, 1e-9)
            np.testing.assert_array_equal(alone.policy, together[s])


@pytest.mark.parametrize("case", CASES)
def test_extreme_scores_and_ties_keep_the_rules(case):
    rng, shape = np.random.default_rng(0), (40, 5)
    h = regularizer_for(case, shape)
    oracle = oracle_for(h, shape)
    for scale in (0.0, 1e-12, 1.0, 1e6, 1e12):
        for tau in (0.0, 1e-9, 1e-3, 1e3):
            scores = scale * np.where(
                rng.random(shape) < 0.5, rng.integers(-1, 2, shape), rng.normal(size=shape)
            )
            choice = oracle.maximize(scores, tau, 1e-9)
            np.testing.assert_allclose(choice.policy.sum(axis=1), 1, atol=1e-12, rtol=0)
            assert np.isfinite(h.value(choice.policy)).all() and not oracle.breach(choice.policy)
            assert choice.gap <= 1e-9 + 1e-14 * (scale + tau)


@pytest.mark.parametrize("h", [Entropy(), Tsallis(0.3), Tsallis(), ActionCost(1.0), Largest()])
def test_degenerate_shapes_and_bounds_that_add_up_to_one(h):
    assert oracle_for(h, (1, 1)).maximize(np.array([[1e12]]), 1e-9, 1e-9).policy.tolist() == [[1.0]]
    scores = np.random.default_rng(0).normal(size=(1, 10))
    for pinned in (Bounds(upper=0.1), Bounds(lower=0.1), Bounds(0.1, 0.1)):
        policy = oracle_for(h + pinned, (1, 10)).maximize(scores, 0.1, 1e-9).policy
        np.testing.assert_allclose(policy, 0.1, atol=1e-15)


def test_ties_are_shared_and_a_huge_capped_score_costs_the_rest_no_digits():
    tied = oracle_for(ActionCost(0.0), (1, 4)).maximize(np.array([[2.0, 2, 1, 2]]), 1.0, 0.0)
    np.testing.assert_allclose(tied.policy, [[1 / 3, 1 / 3, 0, 1 / 3]])
    capped = oracle_for(Entropy() + Bounds(upper=[0.5, 1, 1]), (1, 3))
    policy = capped.maximize(np.array([[1e12, 0, 1e-9]]), 1e-9, 0.0).policy
    np.testing.assert_allclose(policy[0], [0.5, *0.5 * softmax([0, 1])], rtol=1e-12)


@pytest.mark.parametrize("q", [1, 1 - 1e-12, 1 + 1e-9])
def test_tsallis_near_one_is_shannon(q):
    scores = np.random.default_rng(0).normal(size=(4, 6))
    policy = oracle_for(Tsallis(q), (4, 6)).maximize(scores, 0.5, 0.0).policy
    np.testing.assert_allclose(policy, softmax(scores / 0.5, axis=1), atol=1e-8)
    np.testing.assert_allclose(
        Tsallis(q).value(policy), (policy * np.log(policy)).sum(axis=1), atol=1e-8
    )


@pytest.mark.parametrize(
    ("h", "message"),
    [
        (Bounds(upper={(1, 0): 0.4, (1, 1): 0.5}), "caps in state 1 add up to 0.9"),
        (LogBarrier({(2, 0): 0.5, (2, 1): 0.5}), "state 2 add up to 1, so no policy fits strictly"),
        (Bounds(lower=0.6), "floors in state 0 add up to 1.2"),
        (Bounds(lower=0.1) + Forbid({(2, 1): True}), "action 1 in state 2 has a floor of 0.1"),
        (KL([[1, 0], [0, 0], [0, 1]]), "reference is all zero in state 1"),
        (KL([0.2, 0.2]), "adds up to 0.4"),
        (Forbid({(7, 0): True}), "names the state 7"),
        (ActionCost(np.ones(3)), "does not broadcast"),
    ],
)
def test_rules_that_no_policy_fits_are_refused_by_state(h, message):
    with pytest.raises(ValueError, match=message):
        oracle_for(h, (3, 2))


@pytest.mark.parametrize(
    "make",
    [
        lambda: Tsallis(0),
        lambda: LogBarrier(0),
        lambda: Bounds(upper=60),
        lambda: ActionCost([1, np.nan]),
        lambda: -1 * Entropy(),
        lambda: Forbid(0.5),
        lambda: KL({3: 1.0}),
        lambda: parse("entropi"),
    ],
)
def test_bad_arguments_are_refused_at_once(make):
    with pytest.raises(ValueError, match="must|needs|unknown"):
        make()


def test_text_gives_the_same_regularizer_as_code():
    p, h = (
        np.array([0.2, 0.3, 0.5]),
        parse("1e+1*tsallis:q=3 + log-barrier + action_cost:cost=[1,2,3]", caps=0.6),
    )
    assert h.value(p) == pytest.approx(5 * ((p**3).sum() - 1) - np.log(0.6 - p).sum() + 2.3)


def test_a_wrong_subgradient_or_a_missed_accuracy_is_reported(monkeypatch):
    class Concave(Largest):
        def value(self, p, states):
            return -p.max(axis=1)

    scores = np.random.default_rng(0).normal(size=(3, 5))
    with pytest.raises(ValueError, match="Concave .* not convex"):
        oracle_for(Concave(), (3, 5)).maximize(scores, 1.0, 1e-9)
    monkeypatch.setattr(general, "_MOST_CUTS", 5)
    with pytest.raises(OracleError, match="short of the 1e-09"):
        oracle_for(Largest(), (3, 5)).maximize(scores, 3.0, 1e-9)
