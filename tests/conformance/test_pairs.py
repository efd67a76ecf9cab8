"""An action, a rule, a cost and a policy mean the same under every pair of features.

Each case learns a policy, and follows it through ``predict``, saving, ``evaluate``, ``distill`` and
the exports. Every figure is compared with ``machine.py``, which shares no code with the product.

To add a feature value, add it to its table in ``case.py``. If the product refuses the value beside
another, or warns, name that combination in ``expected.py``. The cases are then chosen anew.
"""

import inspect
import re
import runpy
import warnings
from contextlib import contextmanager
from dataclasses import asdict
from itertools import combinations

import numpy as np
import onnxruntime
import pytest

from conformance.case import FEATURES, MORE_AMOUNTS, MORE_COMPONENTS, Case
from conformance.expected import (
    IMPOSSIBLE,
    LEFT_OUT,
    MAY_OVERRULE,
    NOT_KEPT,
    REFUSED,
    REFUSED_LATER,
    WARNINGS,
)
from conformance.machine import COSTS, PUSH, REST, REWARDS, STATES, TIME_LIMIT, WINDOWS, always
from conformance.pairs import cases_without, covering, matches, pairs_of, spelled_out
from conformance.sources import IN_ORDER, SHUFFLED
from gpmd_agent import GPMD, BaselineWarning, BudgetError, Tree, TunedRule, distill, evaluate, load

EXCLUDED = IMPOSSIBLE + [combination for combination, _ in REFUSED]
EXTRA = [
    # These networks have the steps to settle on a limit that binds.
    {"learner": "network", "budget": "per_episode", "baseline": True, "steps": 16_000},
    {"learner": "rollout_network", "budget": "per_time", "durations": True, "steps": 30_000},
    {
        "learner": "rollout_network",
        "action": "whole_amounts",
        "budget": "per_episode",
        "steps": 30_000,
    },
    # Too few long runs fit into these steps to show a gain, so the agent keeps to its baseline.
    {"learner": "replay", "budget": "per_step", "baseline": True},
]
EXTRA += [
    {"learner": "rollout_network", "action": action, "budget": "none"} | others
    for action in MORE_AMOUNTS | MORE_COMPONENTS
    for others in (
        {"masks": True, "budget": "as_reward"},
        {"masks": True, "objective": "total", "durations": True, "baseline": True},
        {"objective": "average", "memory": action != "amounts_per_row"},
    )
]
EXTRA.append({"learner": "rollout_network", "action": "parts", "rule": "caps", "budget": "none"})
# An agent that is over its budget gets this many calls of ``learn`` in all.
CALLS = 3
# The draws of an action in each state, and five standard errors of a difference of two shares.
DRAWS = 2000
DRAWING_ERROR = 0.08
NETWORKS = ("rollout_network", "network", "fit_network")


def effort(case):
    """A rough guess of a case's running time, in any unit."""
    learning = 2 if case["learner"] in NETWORKS else 1
    return learning * (1 + (case["budget"] != "none")) + 2 * case["memory"]


# No case holds a refused combination, which would hide the case's other pairs.
CASES = covering(list(cases_without(FEATURES, EXCLUDED + LEFT_OUT)), effort)


def name_of(case):
    shown = [(feature, value) for feature, value in case.items() if value not in (False, "none")]
    return "-".join(feature if value is True else str(value) for feature, value in shown)


def simplest_with(values, excluded):
    """The first case that has these values, and no excluded combination."""
    narrowed = FEATURES | {feature: [value] for feature, value in values.items()}
    return next(cases_without(narrowed, excluded), None)


def parameters():
    for case in CASES + EXTRA:
        samples = case["learner"] not in ("solve", "exact", "fit_table", "bandit")
        slow = case["learner"] in NETWORKS or "steps" in case or case.get("memory", False)
        slow |= samples and case["budget"] != "none"
        yield pytest.param(Case(**case), id=name_of(case), marks=[pytest.mark.slow] * slow)


def test_every_pair_is_in_a_case_that_runs_or_is_ruled_out_by_name():
    every_value = [(feature, value) for feature, values in FEATURES.items() for value in values]
    every_pair = {(x, y) for x, y in combinations(every_value, 2) if x[0] != y[0]}
    covered = set().union(*map(pairs_of, CASES))
    assert not any(matches(x, case) for x in EXCLUDED for case in CASES)
    for pair in every_pair - covered:
        assert simplest_with(dict(pair), EXCLUDED) is None, pair
    assert set(every_value) == {item for case in CASES for item in case.items()}


def test_every_expectation_is_met_by_a_case():
    for table in (*REFUSED_LATER.values(), *WARNINGS.values()):
        for combination, *message in table:
            assert any(matches(combination, asdict(Case(**x))) for x in CASES + EXTRA), message


@pytest.mark.parametrize(
    ("values", "refusal"),
    [
        pytest.param(values, refusal, id=name_of(values))
        for refusal in REFUSED
        for values in spelled_out(refusal[0])
    ],
)
def test_a_combination_is_refused_by_name(values, refusal):
    combination, message = refusal
    # Another refusal in the same case could stand in for this one, so the case has no other.
    case = simplest_with(values, [x for x in EXCLUDED if x is not combination])
    with pytest.raises(ValueError, match=message):
        Case(**case).learn()


def messages_for(case, table):
    return [message for combination, message in table if matches(combination, asdict(case))]


def is_a(kind, warning):
    category, message = kind
    return warning.category is category and bool(re.search(message, str(warning.message)))


@contextmanager
def step(name, case):
    """Fail on any warning that ``WARNINGS`` does not list for this step of the case.

    Yields the list of the warnings so far.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught
    listed = messages_for(case, WARNINGS.get(name, []))
    unexpected = [x.message for x in caught if not any(is_a(kind, x) for kind in listed)]
    assert not unexpected


def status_of(case, costs, intervals):
    """The ``budget_status`` that these estimates must have."""
    assert len(costs) == len(case.budgets)
    limit = case.limit * (1 + 1e-7)
    return tuple(
        "over" if not cost <= limit else "kept" if high <= limit else "likely"
        for cost, (_, high) in zip(costs, intervals, strict=True)
    )


def check_status(case, policy, caught):
    """The status follows from the cost's interval. There is a warning unless it is "kept"."""
    figures = policy.evaluation if isinstance(policy, Tree | TunedRule) else policy
    exact = [(cost, cost) for cost in figures.costs]  # A solution has no intervals.
    intervals = getattr(figures, "cost_intervals", None) or exact
    assert policy.budget_status == status_of(case, figures.costs, intervals)
    warned = any(is_a(NOT_KEPT, warning) for warning in caught)
    assert warned == (policy.budget_status not in [(), ("kept",)])


def check_unusable(case, policy, folder):
    """A policy that is over its budget gives no action, and neither does its saved file."""
    policy.save(folder / "over.zip")
    for each in (policy, load(folder / "over.zip", **case.code_for(policy))):
        assert each.budget_status == ("over",)
        with pytest.raises(BudgetError):
            each.predict(case.observations(), **case.restrictions())
        with pytest.raises(BudgetError):
            each.export(folder / ("over.py" if isinstance(each, Tree) else "over.onnx"))


def keeps_baseline(policy):
    return getattr(policy, "keeps_baseline", False)


def is_refused(name, case, call):
    """Whether ``REFUSED_LATER`` lists this step of the case. If so, ``call`` must be refused."""
    messages = messages_for(case, REFUSED_LATER[name])
    if messages:
        with pytest.raises(ValueError, match=messages[0]):
            call()
    return bool(messages)


def moves_of(case, actions):
    """(n, 3) The probability that each of the actions from ``predict`` makes each move."""
    if case.source == "log":
        actions = [case.names.actions.index(action) for action in actions]
    return case.kind.moves(actions if isinstance(actions, dict) else np.asarray(actions))


def columns_of(case, policy, probabilities):
    """The probabilities of the policy's actions, as those of the moves in the machine's order."""
    if case.action != "listed":
        return case.kind.of_moves(probabilities)
    return probabilities[:, [list(policy.actions).index(x) for x in case.names.actions]]


def shares_of(case, decide):
    """(S, A) How often the actions of ``decide(states)`` make each move, in many draws."""
    actions = decide(np.repeat(STATES, DRAWS))
    return moves_of(case, actions).reshape(4, DRAWS, 3).mean(axis=1)


def predicted_shares(case, policy, deterministic=False):
    def decide(states):
        seen = case.observations(states)
        return policy.predict(seen, deterministic=deterministic, **case.restrictions(states))[0]

    policy.set_random_seed(0)
    return shares_of(case, decide)


def table_of(case, policy):
    """The (S, A) policy. With a memory, this is the policy at the start of an episode."""
    if not case.kind.has_probabilities:
        return predicted_shares(case, policy)
    probabilities = policy.action_probabilities(case.observations(), **case.restrictions())
    return columns_of(case, policy, probabilities)


def windows_of(states, past_states, past_actions):
    """The observations of a policy with a memory of one step."""
    return {
        "observation": states,
        "past_observations": past_states[:, None],
        "past_actions": past_actions[:, None],
    }


def visits_of(case, policy):
    """The policy's true visits. Any policy must keep the hard rules and the masks."""
    table = table_of(case, policy)
    assert (table <= case.caps + 1e-9).all()
    assert table.sum(axis=1) == pytest.approx(1)
    if not case.memory:
        return case.machine.exact(table)
    if case.action == "listed":
        states = WINDOWS[0]
        tables = policy.action_probabilities(windows_of(*WINDOWS), **case.restrictions(states))
        assert (tables <= case.caps[states] + 1e-9).all()
        return case.machine.exact(tables)
    memory = None

    def decide(states, starts):
        nonlocal memory
        seen = case.observations(states)
        actions, memory = policy.predict(seen, memory, starts, **case.restrictions(states))
        moves = moves_of(case, actions)
        assert (moves[case.caps[states] == 0] <= 1e-9).all()
        return moves

    policy.set_random_seed(0)
    return case.machine.played(decide)


def scale_of(case):
    """What pushing in every step would earn, which is the unit of the tolerances on a value."""
    return case.machine.exact(always(REST)).sum(np.ones((4, 3)))


def cost_scale_of(case):
    """What pushing in every step would spend, which is the unit of the tolerances on a cost."""
    return case.machine.exact(always(PUSH)).sum(COSTS, case.per)


def assert_measures(case, result, visits):
    """An ``Evaluation`` has the true value and cost, to within its own intervals.

    The tolerance is twice an interval's width, which is about eight standard errors. Runs also get
    a small allowance, for moves too rare for any run to make, and for the simulated truth.
    """
    rough = result.episodes > 0
    low, high = result.interval
    allowance = 0.05 * scale_of(case) if rough else 1e-6
    assert result.value == pytest.approx(visits.sum(REWARDS), abs=2 * (high - low) + allowance)
    assert result.budget_status == status_of(case, result.costs, result.cost_intervals)
    for cost, (low, high) in zip(result.costs, result.cost_intervals, strict=True):
        allowance = 0.075 * cost_scale_of(case) if rough else 1e-6
        assert cost == pytest.approx(visits.sum(COSTS, case.per), abs=2 * (high - low) + allowance)


def check_learning(case, policy, visits):
    """The policy keeps its budget, reports what it spends, and earns a fair share of the best."""
    exact = case.learner in ("solve", "exact")
    if case.budgets:
        spent = visits.sum(COSTS, case.per)
        error = cost_scale_of(case) * (1e-6 if exact else 0.125)
        if not exact and np.isfinite(policy.cost_intervals).all():
            error += np.ptp(policy.cost_intervals)
        assert policy.costs[0] == pytest.approx(spent, abs=error + 0.1 * spent * (not exact))
        if policy.budget_status == ("kept",):
            assert spent <= case.limit * (1 + 1e-6 if exact else 1.15)
    value = visits.sum(REWARDS)
    if case.per is None and exact and case.rule != "penalty":
        best = case.machine.optimum(case.caps, case.limit if case.budgets else None)
        assert value == pytest.approx(best, rel=1e-4)
    if keeps_baseline(policy):
        assert value == pytest.approx(0, abs=1e-9)
    elif case.baseline:
        assert policy.evaluation.gain == pytest.approx(policy.evaluation.value)
    if getattr(policy, "evaluation", None) is not None:
        assert_measures(case, policy.evaluation, visits)


def check_predict(case, policy):
    """``predict`` draws from ``action_probabilities``. Under a budget it does so in any case."""
    shares = predicted_shares(case, policy, deterministic=bool(case.budgets))
    np.testing.assert_allclose(shares, table_of(case, policy), atol=DRAWING_ERROR)
    assert (shares[case.caps == 0] <= 1e-9).all()


def saved_and_loaded(case, policy, path):
    """Saving changes neither the policy nor its status."""
    policy.save(path)
    loaded = load(path, **case.code_for(policy))
    np.testing.assert_allclose(table_of(case, loaded), table_of(case, policy), atol=1e-9)
    assert loaded.budget_status == policy.budget_status
    return loaded


def check_in_models(case, policy, visits):
    """A model gives the exact figures, in whatever order it lists its states and actions."""
    for order in (IN_ORDER, SHUFFLED):
        model = case.names.model(case.machine, order)
        if case.per == "episode" and case.machine.time_limit:
            result = evaluate(policy, model, budgets=case.model_budgets, max_steps=TIME_LIMIT)
            truth = visits.sum(REWARDS, "episode"), visits.sum(COSTS, "episode")
            assert (result.value, *result.costs) == pytest.approx(truth, abs=1e-6)
        else:
            result = evaluate(policy, model, budgets=case.model_budgets, **case.criterion)
            assert result.episodes == 0
            assert_measures(case, result, visits)


def check_in_runs(case, policy, visits):
    """Runs measure the same sums. The baseline earns nothing, so the gain is the value."""
    how = {"budgets": case.budgets, "baseline": case.resting, **case.criterion, **case.clock}
    env = case.env(IN_ORDER if case.baseline else SHUFFLED)
    with step("evaluate", case) as caught:
        result = evaluate(policy, env, episodes=40, max_steps=50, seed=case.seed, record=2, **how)
    assert any(is_a(NOT_KEPT, x) for x in caught) == (result.budget_status == ("likely",))
    assert_measures(case, result, visits)
    if case.baseline:
        assert result.gain == pytest.approx(result.value)
        assert not result.baseline_returns.any() and not result.baseline_costs.any()
    assert len(result.returns) == 40
    steps = result.steps
    assert {len(column) for column in steps.values()} == {len(steps["run"])}
    if case.objective == "total":
        own = steps["policy"] == "policy"
        earned = np.bincount(steps["run"][own], steps["reward"][own])
        assert earned == pytest.approx(result.returns[:2])


def onnx_inputs(case, states):
    """The inputs that docs/files.md lists, for these states at the start of an episode."""
    seen = np.asarray(case.observations(states))
    inputs = {"state": seen.astype(object)} if case.source == "log" else {"observation": seen}
    if case.memory:
        nothing = case.kind.no_action
        parts = nothing if isinstance(nothing, dict) else {None: nothing}
        inputs = {"observation": seen, "past_observations": seen[:, None]}
        for key, part in parts.items():
            name = "past_actions" if key is None else f"past_actions.{key}"
            inputs[name] = np.array([[part]] * len(states))
    return inputs | case.kind.onnx_restrictions(case.machine.available[states])


def check_onnx(case, policy, path):
    """A network's graph gives the probabilities that the network does, or draws its amounts."""
    if keeps_baseline(policy):
        with pytest.raises(ValueError, match="keeps to its baseline"):
            policy.export(path)
        return
    if is_refused("onnx", case, lambda: policy.export(path)):
        return
    policy.export(path)
    onnxruntime.set_seed(0)
    session = onnxruntime.InferenceSession(path)

    def run(states):
        return case.kind.onnx_actions(session.run(None, onnx_inputs(case, states)))

    if case.kind.has_probabilities:
        exported = columns_of(case, policy, run(STATES))
    else:
        exported = shares_of(case, run)
    draws = case.action == "whole_amounts" and case.budgets
    tolerance = DRAWING_ERROR if draws else 1e-4
    np.testing.assert_allclose(exported, table_of(case, policy), atol=tolerance)


def check_tree(case, policy, folder):
    """A tree keeps the rules, reports its own figures, and is exported as it decides."""
    how = {"leaves": 4, "seed": case.seed, **case.criterion}
    if case.fits_a_model and case.per != "episode":
        source = case.names.model(case.machine, SHUFFLED)
        how |= {"budgets": case.model_budgets}
    else:
        source = case.env()
        how |= {"total_timesteps": 2000, "episodes": 40, "baseline": case.resting, **case.clock}
    if is_refused("distill", case, lambda: distill(policy, source, **how)):
        return
    with step("distill", case) as caught:
        tree = distill(policy, source, **how)
    check_status(case, tree, caught)
    if "over" in tree.budget_status:
        check_unusable(case, tree, folder)
        return
    visits = visits_of(case, tree)
    assert_measures(case, tree.evaluation, visits)
    if how.get("baseline"):
        assert tree.evaluation.gain == pytest.approx(tree.evaluation.value)
    if tree.budget_status == ("kept",):
        assert visits.sum(COSTS, case.per) <= 1.15 * case.limit
    saved_and_loaded(case, tree, folder / "tree.zip")
    check_python(case, tree, folder / "tree.py")


def check_python(case, tree, path):
    """The export decides as the tree does, unless the tree has what plain code cannot hold."""
    table = table_of(case, tree)
    reasons = []
    if any(matches(combination, asdict(case)) for combination in MAY_OVERRULE):
        reasons.append("may overrule the tree")
    # With a memory, the table shows only an episode's first step.
    if (case.budgets or case.rule == "caps") and (table.max(axis=1).min() < 1 or case.memory):
        reasons.append("must randomize")
    try:
        tree.export(path)
    except ValueError as error:
        assert any(reason in str(error) for reason in reasons), error
        return
    exported = runpy.run_path(path)["predict"]
    states = WINDOWS[0] if case.memory else STATES
    if case.memory:
        windows = windows_of(*WINDOWS)
        seen = [{key: x[i] for key, x in windows.items()} for i in range(len(states))]
        table = tree.action_probabilities(windows, **case.restrictions(states))
    else:
        seen = case.observations()
    takes_mask = "action_mask" in inspect.signature(exported).parameters
    assert case.masks or not takes_mask
    masks = [case.machine.available[states]] * takes_mask
    np.testing.assert_array_equal(moves_of(case, list(map(exported, seen, *masks))), table)


def learned(case, folder):
    """The case's policy. An agent that is over its budget is refused, and so must learn more."""
    with step("learn", case) as caught:
        policy = case.learn()
    for _ in range(CALLS):
        check_status(case, policy, caught)
        if "over" not in policy.budget_status or keeps_baseline(policy):
            warned = any(warning.category is BaselineWarning for warning in caught)
            assert warned == keeps_baseline(policy)
            return policy
        check_unusable(case, policy, folder)
        assert isinstance(policy, GPMD), "a solution or a fit is over its budget"
        with step("learn", case) as caught:
            policy.learn(policy.num_timesteps)
    pytest.fail("the policy stays over its budget")


@pytest.mark.parametrize("case", list(parameters()))
def test_a_policy_means_the_same_wherever_it_goes(case, tmp_path):
    policy = learned(case, tmp_path)
    with step("predict", case):
        visits = visits_of(case, policy)
        check_learning(case, policy, visits)
        check_predict(case, policy)
    with step("save", case):
        loaded = saved_and_loaded(case, policy, tmp_path / "policy.zip")
    if case.fits_a_model:
        with step("evaluate", case):
            check_in_models(case, policy, visits)
            check_in_models(case, loaded, visits)
    check_in_runs(case, policy, visits)
    if case.learner in NETWORKS:
        with step("onnx", case):
            check_onnx(case, policy, tmp_path / "policy.onnx")
    with step("tree", case):
        check_tree(case, policy, tmp_path)
