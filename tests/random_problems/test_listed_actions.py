"""No hard rule is broken in a random finite problem, wherever its policy goes.

A draw crosses a learner with random masks, hard rules, a penalty and a budget. Its policy is
followed through ``predict``, saving, pickling, ``set_env``, ``distill`` and each export. The
learners get few steps, because a hard rule must hold however poor the policy is.
"""

import inspect
import pickle
import runpy
import sqlite3
from contextlib import closing
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
import onnxruntime
import pytest

from gpmd_agent import GPMD, Budget, BudgetError, distill, evaluate, fit, load, solve
from gpmd_agent.evaluators import Network, Rollout
from gpmd_agent.regularizers import Avoid, Bounds, Entropy, Forbid
from random_problems import presenting
from random_problems.draws import pick, seeds
from random_problems.finite import Finite
from random_problems.presenting import Labels, Positions, Values, model, state_label

# The conformance test checks which warnings are given.
pytestmark = pytest.mark.filterwarnings("ignore::gpmd_agent.GPMDWarning")

TINY = Network(hidden=(8,), warm_up=50, batch_size=32, learning_rate=0.02, train_freq=32)
# Each agent's evaluator and its steps. A "simulated" agent learns from a ``Simulator``.
AGENTS = {
    "exact": ("exact", None),
    "rollout": (Rollout(network=False), 3000),
    "replay": ("replay", 1000),
    "trajectory": ("trajectory", 1000),
    "network": (TINY, 1500),
    "simulated_table": (Rollout(network=False), 3000),
    "simulated_network": (Rollout(network=TINY), 6000),
}
LOGS = {"fit_table": False, "fit_network": TINY, "bandit": None}
LEARNERS = ["solve", *AGENTS, *LOGS]
EXACT = ("solve", "exact")
NETWORKS = ("network", "simulated_network", "fit_network")
# The draws of an action in each state, and five standard errors of a share among so many.
DRAWS = 400
DRAWING_ERROR = 0.125


@dataclass(frozen=True)
class Draw:
    """A problem, and the arguments that describe it to a learner.

    Attributes:
        terms: How the policy spells observations and actions.
        has_function: Whether a rule is a function, which a saved file cannot hold.
        is_feasible: Whether some policy keeps the budget.
    """

    seed: int
    learner: str
    problem: Finite
    terms: Labels
    rules: object = None
    has_function: bool = False
    tau: float | None = None
    budgets: tuple = ()
    is_feasible: bool = True

    def source(self):
        if self.learner == "solve":
            return model(self.problem)
        if self.learner in LOGS:
            return presenting.log(self.problem, np.random.default_rng(self.seed))
        if self.learner in ("exact", "rollout"):
            return self.terms.plain_env(self.problem)
        return self.terms.env(self.problem)

    def learn(self):
        how = {"tau": self.tau, "gamma": self.problem.gamma, "budgets": self.budgets}
        if self.learner == "solve":
            return solve(self.source(), self.rules, **how)
        how["seed"] = self.seed
        if self.learner in LOGS:
            how |= {"network": LOGS[self.learner], "bandit": self.learner == "bandit"}
            return fit(self.source(), self.rules, **how)
        evaluator, steps = AGENTS[self.learner]
        return GPMD(self.source(), self.rules, evaluator=evaluator, **how).learn(steps)


def drawn(seed):
    rng = np.random.default_rng(seed)
    learner = LEARNERS[seed % len(LEARNERS)]
    problem = Finite.drawn(rng, ending=1.0 if learner == "bandit" else pick(rng, 0.1, 0.3))
    if learner not in LOGS and rng.random() < 0.7:
        problem = problem.with_masks(rng)
    if learner == "solve" or learner in LOGS:
        terms = Labels()
    elif learner.startswith("simulated"):
        terms = Values(as_rows=learner in NETWORKS and rng.random() < 0.5)
    else:
        terms = Positions(*map(np.arange, problem.rewards.shape))
    return with_budget(with_rules(Draw(seed, learner, problem, terms), rng), rng)


def with_rules(draw, rng):
    """Each kind of rule is there or not, and is written as a row, a table or a function."""
    problem, terms = draw.problem, draw.terms
    forms = ["row", "function"]
    if draw.learner != "fit_network" and terms != Values(as_rows=True):  # They list no states.
        forms += ["mapping", "mapping"]
    order = np.arange(problem.rewards.shape[1])
    if draw.learner in LOGS:  # A row lists a log's actions in the order of their first use.
        order = terms.actions(draw.source()["action"].unique())
    rules, forms_used = [], []

    def add_rule(rule, table, form):
        def row_at(observation):
            return table[terms.state(observation) % len(table)][order]

        mapping = {terms.pair(*pair): x for pair, x in np.ndenumerate(table)}
        rules.append(rule({"row": table[0][order], "function": row_at, "mapping": mapping}[form]))
        forms_used.append(form)

    for kind in ("forbid", "cap", "floor"):
        form = pick(rng, *forms)
        flags = problem.some_pairs(rng, by_state=form != "row")
        if rng.random() < 0.5:
            continue
        if kind == "forbid":
            add_rule(Forbid, flags, form)
            problem = problem.within(upper=~flags)
        elif kind == "cap":
            caps = np.where(flags, rng.uniform(0.05, 0.6), 1.0)
            add_rule(lambda x: Bounds(upper=x), caps, form)
            problem = problem.within(upper=caps)
        else:
            floors = rng.uniform(0.05, 0.6) * flags[:, [problem.safe - 1]]
            floors = floors * (np.arange(flags.shape[1]) == problem.safe)
            add_rule(Bounds, floors, form)
            problem = problem.within(lower=floors)
    if not isinstance(terms, Values) and draw.learner != "bandit" and rng.random() < 0.3:
        rules.append(Avoid([state_label(problem.trap)], model=model(problem)))
        risky = problem.moves[:, :, problem.trap] > 0
        risky[problem.trap] = False  # The rule promises nothing in the trap itself.
        problem = problem.within(upper=~risky)
    tau = None
    if rng.random() < 0.25:
        rules.append(Entropy())
        tau = 0.3 * np.abs(problem.rewards).mean()
    together = reduce(add, rules) if rules else None
    has_function = "function" in forms_used
    return replace(draw, problem=problem, rules=together, has_function=has_function, tau=tau)


def with_budget(draw, rng):
    """No budget, or a limit that is slack, that binds, or that no policy can keep."""
    problem = draw.problem
    kind = pick(rng, None, None, None, "slack", "binding", "binding", "impossible")
    if kind is None:
        return draw
    least = problem.total(problem.best(-problem.costs), problem.costs)
    free = problem.total(problem.best(problem.rewards), problem.costs)
    limit = {"slack": 3 * free, "binding": 0.55 * (least + free), "impossible": least / 2}[kind]
    cost = "cost"
    if draw.learner not in LOGS and not isinstance(draw.terms, Values):
        cost = {draw.terms.pair(*pair): x for pair, x in np.ndenumerate(problem.costs)}
    return replace(draw, budgets=(Budget(cost, limit),), is_feasible=kind != "impossible")


def assert_obeys(problem, table, error=1e-9):
    """An (S, A) policy keeps the floors and the caps. No error is allowed for a cap of zero."""
    assert not table[problem.caps == 0].any()
    assert (table <= problem.caps + error).all()
    assert (table >= problem.lower - error).all()
    np.testing.assert_allclose(table.sum(axis=1), 1)


def in_problem_order(draw, policy, probabilities):
    return probabilities[:, np.argsort(draw.terms.columns(policy))]


def masks_for(draw, states):
    available = draw.problem.available
    return None if available.all() else draw.terms.masks(available[states])


def checked_table(draw, policy, with_masks=True):
    """The (S, A) policy. It obeys, and so do the actions of ``predict``, even if deterministic."""
    problem, terms = draw.problem, draw.terms

    def arguments(states):
        masks = masks_for(draw, states) if with_masks else None
        return {"observation": terms.observations(states), "action_masks": masks}

    table = in_problem_order(draw, policy, policy.action_probabilities(**arguments(problem.states)))
    assert_obeys(problem, table)
    policy.set_random_seed(0)
    for deterministic in (False, True):
        many = arguments(np.repeat(problem.states, DRAWS))
        actions = terms.actions(policy.predict(**many, deterministic=deterministic)[0])
        shares = np.eye(table.shape[1])[actions].reshape(len(table), DRAWS, -1).mean(axis=1)
        assert_obeys(problem, shares, DRAWING_ERROR)
        if draw.budgets or not deterministic:
            np.testing.assert_allclose(shares, table, atol=DRAWING_ERROR)
    return table


def check_without_masks(draw, policy):
    """A policy that is given no masks either knows them, or asks for them."""
    try:
        checked_table(draw, policy, with_masks=False)
    except ValueError as error:
        assert "action_masks" in str(error)
        assert not draw.problem.available.all()
        assert draw.learner not in EXACT


def check_figures(draw, policy, table):
    """A model's evaluation is exact, "kept" is true, and an exact learner finds the optimum."""
    problem = draw.problem
    value = problem.total(table, problem.rewards)
    unit = np.abs(problem.rewards).max()
    if not isinstance(draw.terms, Values):  # The model has labels, which a simulator lacks.
        result = evaluate(policy, model(problem), gamma=problem.gamma, budgets=())
        assert result.value == pytest.approx(value, abs=1e-7 * unit)
    limit = draw.budgets[0].limit if draw.budgets else None
    if policy.budget_status == ("kept",):
        assert problem.total(table, problem.costs) <= limit * (
            1.000001 if draw.learner in EXACT else 1.1
        )
    if draw.learner in EXACT and draw.tau is None:
        best = problem.total(problem.best(problem.rewards, limit), problem.rewards)
        assert value == pytest.approx(best, abs=1e-4 * unit)


def reloaded(draw, policy, path, needs_functions=True):
    policy.save(path)
    loaded = load(path, regularizer=draw.rules if draw.has_function and needs_functions else None)
    assert loaded.budget_status == policy.budget_status
    return loaded


def check_onnx(draw, policy, table, path):
    if draw.has_function or (draw.learner in LOGS and "Avoid" in repr(draw.rules)):
        with pytest.raises(ValueError, match="ONNX graph cannot hold"):
            policy.export(path)
        return
    policy.export(path)
    problem = draw.problem
    seen = np.asarray(draw.terms.observations(problem.states))
    inputs = {"state": seen.astype(object)} if draw.learner in LOGS else {"observation": seen}
    if not problem.available.all():
        inputs["mask"] = problem.available
    (probabilities,) = onnxruntime.InferenceSession(path).run(None, inputs)
    exported = in_problem_order(draw, policy, probabilities)
    assert_obeys(problem, exported)
    np.testing.assert_allclose(exported, table, atol=1e-5)


def python_actions(draw, path):
    decide = runpy.run_path(path)["predict"]
    masks = [draw.problem.available] * ("action_mask" in inspect.signature(decide).parameters)
    seen = draw.terms.observations(draw.problem.states)
    return draw.terms.actions(list(map(decide, seen, *masks)))


def sql_actions(draw, path):
    """A database holds the labels of states and actions, or else their numbers."""
    terms = Values(as_rows=False) if isinstance(draw.terms, Values) else Labels()
    cells = np.asarray(terms.observations(draw.problem.states)).tolist()
    available = draw.problem.available
    flags = "".join(f", ? AS allowed_{action}" for action in range(available.shape[1]))
    query = f"SELECT {path.read_text()} FROM (SELECT ? AS place{flags})"
    rows = [[cell, *mask] for cell, mask in zip(cells, available.tolist(), strict=True)]
    with closing(sqlite3.connect(":memory:")) as database:
        return terms.actions([database.execute(query, row).fetchone()[0] for row in rows])


def check_tree(draw, policy, folder):
    """A tree obeys. Its code decides as it does, or is refused if plain code cannot obey."""
    problem = draw.problem
    how = {"leaves": 3, "names": ["place"], "gamma": problem.gamma, "seed": draw.seed}
    if isinstance(draw.terms, Values):
        tree = distill(policy, draw.source(), total_timesteps=2000, episodes=50, **how)
    elif draw.learner in LOGS:
        tree = distill(policy, draw.source(), network=False, **how)
    else:
        tree = distill(policy, model(problem), **how)
    if "over" in tree.budget_status:
        check_refused(draw, tree, folder / "tree.py")
        return
    table = checked_table(draw, tree)
    needs_functions = isinstance(draw.terms, Values) or draw.learner == "fit_network"
    loaded = reloaded(draw, tree, folder / "tree.zip", needs_functions)
    np.testing.assert_allclose(checked_table(draw, loaded), table, atol=1e-12)
    check_without_masks(draw, loaded)
    for path, actions_of in (
        (folder / "tree.py", python_actions),
        (folder / "tree.sql", sql_actions),
    ):
        try:
            loaded.export(path)
        except ValueError as error:
            assert "may overrule the tree" in str(error) or "must randomize" in str(error)
            assert draw.rules is not None or draw.budgets or not problem.available.all()
            assert not path.exists()
        else:
            actions = actions_of(draw, path)
            np.testing.assert_array_equal(np.eye(table.shape[1])[actions], table)


def check_refused(draw, policy, path):
    """A policy that is over its budget neither acts nor is exported."""
    states = draw.problem.states
    with pytest.raises(BudgetError):
        policy.predict(draw.terms.observations(states), action_masks=masks_for(draw, states))
    with pytest.raises(BudgetError):
        policy.export(path)
    assert not path.exists()


def check_set_env(draw, agent, rng):
    """The rules hold in an environment with other masks and another order, also while learning."""
    problem = draw.problem
    moved = replace(draw, problem=problem.with_masks(rng))
    if isinstance(draw.terms, Positions):
        moved = replace(moved, terms=Positions(*map(rng.permutation, problem.rewards.shape)))
    agent.set_env(moved.source())
    for steps in (0, AGENTS[draw.learner][1]):
        if steps != 0:
            agent.learn(steps)
        if "over" not in agent.budget_status:
            checked_table(moved, agent)
    if "over" not in agent.budget_status:
        check_without_masks(moved, agent)


@pytest.mark.parametrize("seed", seeds(33), ids=lambda x: f"{x}-{LEARNERS[x % len(LEARNERS)]}")
def test_a_policy_obeys_wherever_it_goes(seed, tmp_path):
    draw = drawn(seed)
    if not draw.is_feasible and draw.learner in EXACT:
        with pytest.raises(ValueError, match="no policy"):
            draw.learn()
        return
    policy = draw.learn()
    loaded = reloaded(draw, policy, tmp_path / "policy.zip")
    if "over" in policy.budget_status:
        assert draw.learner not in EXACT
        check_refused(draw, loaded, tmp_path / "policy.onnx")
        return
    assert draw.is_feasible
    table = checked_table(draw, policy)
    check_figures(draw, policy, table)
    for copy in [loaded] if draw.has_function else [loaded, pickle.loads(pickle.dumps(policy))]:
        np.testing.assert_allclose(checked_table(draw, copy), table, atol=1e-12)
        check_without_masks(draw, copy)
    if draw.learner in NETWORKS:
        check_onnx(draw, loaded, table, tmp_path / "policy.onnx")
    check_tree(draw, policy, tmp_path)
    if draw.learner in AGENTS:
        check_set_env(draw, loaded, np.random.default_rng([seed, 1]))
