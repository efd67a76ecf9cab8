"""``distill``: a tree that earns nearly what a policy does."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from warnings import warn

import gymnasium as gym
import numpy as np

from gpmd_agent.policies.predictor import Predictor
from gpmd_agent.problems.budget import Budget, checked_budgets, restored_budgets
from gpmd_agent.regularizers.tables import Absent
from gpmd_agent.scoring.actors import Ours
from gpmd_agent.scoring.criterion import Criterion
from gpmd_agent.scoring.evaluating import evaluate, read_source
from gpmd_agent.scoring.sampled import in_environment
from gpmd_agent.trees.actors import TreeActor
from gpmd_agent.trees.domains import domain_of
from gpmd_agent.trees.nodes import routed, tests_of
from gpmd_agent.trees.search import Search
from gpmd_agent.trees.sources import LogSource, ModelSource, PlayedSource, Source
from gpmd_agent.trees.tree import Tree
from gpmd_envs.checks import checked_number, require_count
from gpmd_envs.files.log_table import Log
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.numerics.compiled import one_blas_thread
from gpmd_envs.play.wrappers import time_limit
from gpmd_envs.simulation.simulator import is_simulator

_STEPS, _BATCHED_STEPS = 1_000_000, 30_000_000
_RUN = 500  # Steps of each run of the search, for the long-run average.
_PROBE = 2000  # Steps in which episodes must end, or else the average is taken.
_EXAMPLES = 300
_COSTLY = 0.1  # The share of the teacher's value whose loss gets a warning.


def distill(
    policy: Predictor,
    source: Any,
    *,
    leaves: int = 16,
    scorecard: int = 0,
    gamma: float | None = None,
    average: bool | None = None,
    budgets: Sequence[Budget] | None = None,
    names: Sequence[str] | None = None,
    total_timesteps: float | None = None,
    episodes: int | None = None,
    seed: int = 0,
    **reading: Any,
) -> Tree:
    """A small decision tree for ``policy``, chosen by the return that it earns in ``source``.

    Args:
        policy: The teacher: an agent, a solution or a fit.
        source: A model, an environment, a ``Simulator`` or a log, as for ``evaluate``.
        leaves: The most that the tree may have.
        scorecard: The most conditions of a scorecard, whose points the tree may then test as it
            does a column. That suits a decision to which many columns each add a little.
        gamma: The discount of the return. By default it is the teacher's in a model, and where a
            budget has no ``per``. Otherwise the default is an episode's return, or the long-run
            average if episodes do not end.
        average: Go by the long-run reward a step.
        budgets: Those that the tree should keep. By default the teacher's own.
        names: One for each entry of the observation, in order, where it has none of its own.
        total_timesteps: Of the search: a million, or 30 million in a ``Simulator``.
        episodes: Of the final evaluation, as for ``evaluate``.
        seed: Decides the whole search.
        **reading: How to read a log, as for ``evaluate``. By default as the teacher's own was.
    """
    if not isinstance(policy, Predictor) or isinstance(policy, Tree):
        raise TypeError(f"distill takes an agent, a solution or a fit, got {policy!r:.80}")
    if (teacher := Ours(policy, False)).horizon:
        raise ValueError("a plan that depends on the step has no one tree; solve without a horizon")
    leaves, seed = require_count("leaves", leaves), require_count("seed", seed, 0)
    scorecard = require_count("scorecard", scorecard, 0)
    own = getattr(policy, "_setting", {})
    inherited = budgets is None
    budgets = _budgets_of(policy) if budgets is None else checked_budgets(budgets)
    source = read_source(source, budgets, own.get("reading", {}), **reading)
    gamma, average = _summation(policy, source, budgets, inherited, gamma, average, seed)
    criterion = Criterion(gamma, average, None, budgets, getattr(policy, "action_levels", None))
    domain = domain_of(policy, source, names)
    if isinstance(source, TabularMDP):
        trials: Source = ModelSource(policy, domain, criterion, source)
    elif isinstance(source, Log):
        trials = LogSource(policy, domain, criterion, source)
    else:
        short = replace(criterion, max_steps=_RUN) if average else criterion
        trials = PlayedSource(policy, domain, short, source)
    steps = default_steps(source)
    steps = steps if total_timesteps is None else require_count("total_timesteps", total_timesteps)
    with one_blas_thread():
        search = Search(trials, lambda root: TreeActor(Tree(root, domain)), leaves, seed)
        root, demos = search.run(teacher, steps, scorecard)
    if all(test.feature < len(domain.features) for test in tests_of(root)):
        domain.scorecard = None
    tree = Tree(root, domain, budgets)
    for _, rows in routed(root, demos.x, np.arange(len(demos.x))):
        tree._examples += list(demos.observations[rows[:: 1 + len(rows) * leaves // _EXAMPLES]])
    how: dict[str, Any] = {"gamma": gamma, "average": average, "episodes": episodes}
    how |= {"network": reading["network"]} if "network" in reading else {}
    actor = TreeActor(tree) if trials.sampled else tree
    tree.evaluation = evaluate(
        actor, source, baseline=policy, budgets=budgets, seed=seed + 1000, **how
    )
    _report(tree)
    return tree


def default_steps(source: Any) -> int:
    return _BATCHED_STEPS if is_simulator(source) else _STEPS


def _budgets_of(policy: Any) -> list[Budget]:
    budgets = getattr(policy, "budgets", None)
    budgets = restored_budgets(policy._setting.get("budgets", ())) if budgets is None else budgets
    if any(isinstance(getattr(budget.cost, "function", None), Absent) for budget in budgets):
        raise ValueError(
            "a cost of this policy's budgets is your own function; pass budgets= again"
        )
    return list(budgets)


def _summation(
    policy: Any,
    source: Any,
    budgets: Sequence[Budget],
    inherited: bool,
    gamma: float | None,
    average: bool | None,
    seed: int,
) -> tuple[float, bool]:
    """The return's discount, and whether it is the average instead.

    A budget with no ``per`` is summed in the same way, so an ``inherited`` one needs the teacher's.
    """
    held = getattr(policy, "_setting", {})
    teachers = float(getattr(policy, "gamma", held.get("gamma", 0.99))), False
    teachers = (1.0, True) if held.get("average") else teachers
    plain = [i for i, budget in enumerate(budgets, 1) if budget.per is None]
    if gamma is None and average is None:
        if plain or isinstance(source, TabularMDP):
            return teachers
        return 1.0, isinstance(source, gym.Env) and _is_endless(policy, source, seed)
    gamma = 1.0 if average or gamma is None else checked_number("gamma", gamma, 0, 1, "[]")
    if inherited and plain and (gamma, bool(average)) != teachers:
        warn(
            f"budget {plain[0]} is summed as the return is, which is not how the teacher summed "
            "it, so its limit means something else; leave gamma and average out, or pass budgets=",
            stacklevel=3,
        )
    return gamma, bool(average)


def _is_endless(policy: Predictor, env: gym.Env, seed: int) -> bool:
    if time_limit(env, math.inf) < math.inf:
        return False
    actor, criterion = Ours(policy, False), Criterion(1.0, False, _PROBE, ())
    with actor.acting():
        return in_environment(actor, env, criterion, _PROBE, 2, seed, True).unfinished == 2


def _report(tree: Tree) -> None:
    result = tree.evaluation
    assert result.gain is not None and result.gain_interval is not None
    for i, (budget, (_, high)) in enumerate(zip(tree.budgets, result.cost_intervals, strict=True)):
        if high > budget.limit + 1e-9 * max(abs(budget.limit), 1.0):
            warn(
                f"the tree cannot be shown to keep budget {i + 1} within {budget.limit:g}: it "
                f"spends {result.costs[i]:.4g}, and perhaps {high:.4g}; give it more leaves, or "
                "distill a policy with a lower limit",
                stacklevel=3,
            )
    if result.gain_interval[1] < -_COSTLY * abs(result.value - result.gain):
        warn(
            f"with {tree.n_leaves} leaves the tree earns {result.value:.4g}, where its teacher "
            f"earns {result.value - result.gain:.4g}; give it more leaves, or a scorecard",
            stacklevel=3,
        )
