"""A tuned rule means the same under every pair of features, wherever it goes.

The rule makes one move until the machine is worn, and then another. It has nine settings, so the
best one is found by enumeration in ``machine.py``.
"""

import warnings
from itertools import product

import numpy as np
import pytest

from conformance.case import ACTIONS, FEATURES, MORE_AMOUNTS, Case
from conformance.machine import COSTS, FORCE, PUSH, REST, REWARDS, STATES, WORN
from conformance.pairs import cases_without, covering
from conformance.sources import SHUFFLED, WORDS
from conformance.test_pairs import assert_measures, check_status, moves_of, name_of, scale_of
from gpmd_agent import evaluate, load, tune

UNLISTED = tuple(action for action in ACTIONS | MORE_AMOUNTS if action != "listed")
TUNED = {
    "source": ("model", "environment", "simulator"),
    "action": ("listed", *UNLISTED),
    **{name: FEATURES[name] for name in ("budget", "objective", "masks", "durations")},
}
EXCLUDED = [
    {"source": ("model", "environment"), "action": UNLISTED},
    {"budget": "per_time", "durations": False},
    # The machine's episodes end by a time limit, which its model lacks.
    {"source": "model", "budget": "per_episode", "objective": ("discount", "average")},
]
CASES = covering(list(cases_without(TUNED, EXCLUDED)), lambda case: 1)


def table_of(case, early, late):
    """The (S, A) policy. Where forcing is masked, the nearest allowed move is pushing."""
    moves = np.where(STATES == WORN, late, early)
    return np.eye(3)[np.where(case.machine.available[STATES, moves], moves, PUSH)]


def best_value(case):
    each = (case.machine.exact(table_of(case, *x)) for x in product(range(3), repeat=2))
    fits = (x for x in each if not case.budgets or x.sum(COSTS, case.per) <= 0.9 * case.limit)
    return max(visits.sum(REWARDS) for visits in fits)


@pytest.mark.parametrize(
    "values",
    [
        pytest.param(x, id=name_of(x), marks=[pytest.mark.slow] * (i % 12 > 0))
        for i, x in enumerate(CASES)
    ],
)
def test_a_tuned_rule_means_the_same_wherever_it_goes(values, tmp_path):
    values = dict(values)
    source = values.pop("source")
    case = Case("rollout_network" if source == "simulator" else "solve", steps=30_000, **values)
    is_model = source == "model"

    def rule(seen, early, late):
        state = WORDS.states.index(seen) if is_model else case.kind.states(seen)
        move = late if state == WORN else early
        return WORDS.actions[move] if is_model else case.kind.action(move)

    budgets = case.budgets_of(WORDS.by_pair(COSTS)) if is_model else case.budgets
    ranges = {"early": (REST, FORCE), "late": (REST, FORCE)}
    how = case.criterion | ({} if is_model else case.clock | {"max_steps": 60})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        place = WORDS.model(case.machine) if is_model else case.env()
        tuned = tune(rule, place, ranges, budgets=budgets, total_timesteps=8000, seed=0, **how)
    table = table_of(case, **tuned.parameters)
    visits = case.machine.exact(table)
    assert len(caught) == (tuned.budget_status == ("likely",))
    check_status(case, tuned, caught)
    assert_measures(case, tuned.evaluation, visits)
    assert not case.budgets or visits.sum(COSTS, case.per) <= case.limit
    assert visits.sum(REWARDS) >= best_value(case) - (1e-9 if is_model else 0.15 * scale_of(case))

    tuned.save(tmp_path / "rule.zip")
    loaded = load(tmp_path / "rule.zip", rule=rule)
    for each in tuned, loaded:
        seen = list(WORDS.states[:4]) if is_model else case.observations()
        actions = each.predict(seen, **({} if is_model else case.restrictions()))[0]
        actions = [WORDS.actions.index(action) for action in actions] if is_model else actions
        np.testing.assert_allclose(moves_of(case, actions), table, atol=1e-6)

    how = case.criterion | case.clock | {"episodes": 20, "max_steps": 50, "budgets": budgets}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = evaluate(loaded, case.env(SHUFFLED), baseline=tuned, **how)
    assert result.gain == 0
    assert_measures(case, result, visits)
