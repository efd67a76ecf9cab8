"""``solve``: the best policy under the rules, for a known model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any
from warnings import warn

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from gpmd_agent.algorithms.criteria.average import Average
from gpmd_agent.algorithms.criteria.discounted import Discounted
from gpmd_agent.algorithms.criteria.finite import Finite
from gpmd_agent.algorithms.criteria.total import discounted_or_total
from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.constraints.constrained import NO_PROOF, ends_at_time_limit, optimize_within
from gpmd_agent.planning import semi_markov
from gpmd_agent.planning.solution import Metadata, Solution, solution_fields
from gpmd_agent.planning.verification import first_doubt, require_true_costs
from gpmd_agent.problems.budget import Budget, checked_budgets, described_budgets, require_durations
from gpmd_agent.problems.costs import Costs
from gpmd_agent.problems.criterion import DEFAULT_GAMMA, Criterion
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.problems.objective import Objective, checked_tau
from gpmd_agent.problems.shielding import shielded
from gpmd_agent.problems.spaces import Spaces
from gpmd_agent.regularizers import Regularizer
from gpmd_agent.regularizers.tables import Axes, checked_table
from gpmd_envs.checks import checked_number, require_count
from gpmd_envs.files.formats import is_file
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.models.functions import from_toy_text
from gpmd_envs.models.model import own_discount
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.play.wrappers import time_limit
from gpmd_envs.warnings import ConvergenceWarning

# The gap to reach, relative to the size of the values.
_DEFAULT_TOL = 1e-8


def solve(
    problem: TabularMDP | Any,
    regularizer: Regularizer | None = None,
    *,
    tau: float | None = None,
    gamma: float | None = None,
    tol: float | None = None,
    budgets: Sequence[Budget] = (),
    horizon: int | None = None,
    final: ArrayLike | Mapping[Any, float] | None = None,
    average: bool = False,
) -> Solution:
    """Find the best policy under the rules, with a proven gap.

    Args:
        problem: A ``TabularMDP``, a table of transitions, a toy-text ``P``, a QuantEcon
            ``DiscreteDP``, or an environment or its id.
        regularizer: The rules and penalties. With None, the plain return is maximized.
        tau: The weight of the penalty, in reward units. It is required if the regularizer has a
            penalty.
        gamma: The discount. A model from QuantEcon or Storm brings its own default. Otherwise the
            default is 0.99, or 1 with a horizon. Without a horizon or ``average``, a discount of 1
            means total reward. In a model with durations, the discount is per unit of time.
        tol: The gap to reach, in reward units. If rounding keeps the gap above ``tol``, a warning
            says so. The default is at most 1e-8 of the values' size.
        budgets: Limits on expected costs. The optimal policy may then have to randomize. At
            ``gamma=1``, a budget ``per="episode"`` makes an environment's time limit the horizon.
        horizon: The number of decisions T to plan for. The solution's ``policy`` then has the shape
            (T, S, A), and its ``v`` the shape (T, S).
        final: With a horizon, each state's value after the last decision, as an (S,) array or as
            ``{state: value}``.
        average: Whether to maximize the long-run average reward per step, or per unit of time in a
            model with durations. The solution's ``v`` is then the bias.

    Returns:
        The policy, its values, its costs, and a certificate of its gap.

    Raises:
        ValueError: An argument is invalid, no policy keeps the rules or the budgets, or the total
            reward is not finite.
        TypeError: An argument is the wrong kind of object.
        MemoryError: The model or the policy does not fit in memory.

    Examples:
        Find the best policy for FrozenLake that gives every action a probability of at least 0.05:

        >>> from gpmd_agent import solve
        >>> from gpmd_agent.regularizers import Bounds
        >>> plan = solve("FrozenLake-v1", Bounds(lower=0.05), gamma=0.95)
        >>> action, _ = plan.predict(0)
    """
    tau = checked_tau(regularizer, tau)
    budgets = checked_budgets(budgets)
    mdp, env = _model_in(problem)
    spaces = None if env is None else Spaces.of_env(env, listed=True)
    axes = (spaces or Spaces.of_labels(mdp.states, mdp.actions)).axes
    regularizer = shielded(regularizer, axes, mdp)
    require_durations(budgets, mdp.durations is not None)
    solved = partial(_by_step, env=env, spaces=spaces, regularizer=regularizer, tau=tau, tol=tol)
    if mdp.durations is not None:
        return _by_time(mdp, axes, solved, budgets, gamma, horizon, final, average)
    return solved(mdp, budgets=budgets, gamma=gamma, horizon=horizon, final=final, average=average)


def _by_step(
    mdp: TabularMDP,
    *,
    env: gym.Env | None,
    spaces: Spaces | None,
    regularizer: Regularizer | None,
    tau: float,
    tol: float | None,
    budgets: Sequence[Budget],
    gamma: float | None = None,
    horizon: int | None = None,
    final: ArrayLike | Mapping[Any, float] | None = None,
    average: bool = False,
) -> Solution:
    """Do the work of ``solve`` for a model without durations, whose steps all take equal time.

    If the model came from an environment, a rule or a cost that is a function is given the
    observations in ``spaces``, and not the model's labels.
    """
    if horizon is None and final is None and not average and ends_at_time_limit(budgets, gamma):
        horizon = time_limit(env, None)
    criterion = _criterion(mdp, spaces, regularizer, tau, gamma, horizon, final, average)
    criterion.problem.time_limit = time_limit(env, math.inf)
    size = float(max(mdp.rewards.max(), -mdp.rewards.min())) + tau or 1.0
    wanted = (
        _DEFAULT_TOL * min(size, 1.0)
        if tol is None
        else checked_number("tol", tol, 0, math.inf, "()")
    )
    best = optimize_within(criterion, wanted, budgets)
    require_true_costs(criterion, best, budgets)
    largest = max(size, float(np.abs(best.v).max(where=np.isfinite(best.v), initial=0.0)))
    gap = best.certificate.gap
    doubt = first_doubt(criterion, best, budgets, wanted) if gap < math.inf else None
    if doubt:
        best = best._replace(certificate=Certificate(math.inf, 1.0, doubt))
        warn(f"there is no proof: {doubt}", ConvergenceWarning, stacklevel=3)
    elif best.is_local:
        warn(
            f"{NO_PROOF}; the result is the best stationary policy that a local search found. For "
            "a proven optimum, give a horizon, or sum the reward in the same way as the budget",
            ConvergenceWarning,
            stacklevel=3,
        )
    elif gap > max(wanted, _DEFAULT_TOL * largest * bool(budgets or tol is None)):
        cause = "rounding stopped the gap" if gap < 1e-4 * largest else "the gap stopped"
        warn(
            f"{cause} at {gap:.3g}, above tol={wanted:g}, so the policy is only proven to be that "
            f"close to the optimal value. The values reach {largest:.3g}, and the bound rests on "
            f"{best.certificate.basis}",
            ConvergenceWarning,
            stacklevel=3,
        )
    as_tables = _with_tables(budgets, criterion.problem.cost_tables(budgets))
    metadata = Metadata(
        gamma=criterion.problem.gamma,
        average=average,
        budgets=described_budgets(as_tables),
        spaces=None if spaces is None else spaces.state(),
        terminal=criterion.problem.terminal,
    )
    return Solution(**solution_fields(criterion.problem, best, metadata), _budgets=as_tables)


def _by_time(
    mdp: TabularMDP,
    axes: Axes,
    solved: semi_markov.Solver,
    budgets: Sequence[Budget],
    gamma: float | None,
    horizon: int | None,
    final: object,
    average: bool,
) -> Solution:
    """``solve`` for a model with durations."""
    if horizon is not None or final is not None:
        raise ValueError(
            "a horizon counts steps, so it cannot be used with a model that has durations; leave "
            "horizon and final out"
        )
    if average and gamma not in (None, 1):
        raise ValueError(
            "the long-run average has neither a horizon nor a gamma below 1; with average=True, "
            "leave horizon and gamma out"
        )
    if not average:
        gamma = DEFAULT_GAMMA if gamma is None else checked_number("gamma", gamma, 0, 1, "[]")
        return semi_markov.discounted(mdp, solved, gamma, budgets)
    solution = semi_markov.long_run(mdp, axes, solved, solve, budgets)
    own = _with_tables(budgets, Costs(budgets, axes).tables(np.arange(mdp.n_states)))
    metadata = replace(solution._metadata, budgets=described_budgets(own))
    return replace(solution, _metadata=metadata, _budgets=own)


def _with_tables(budgets: Sequence[Budget], tables: Sequence[Floats | None]) -> list[Budget]:
    """Replace each cost function by its table of values, so that the budgets can be saved.

    A file cannot hold a function, but a model lists all its states, so the table loses nothing.
    """
    return [
        replace(budget, cost=table, _axes=None, _function=budget.cost)
        if callable(budget.cost)
        else budget
        for budget, table in zip(budgets, tables, strict=True)
    ]


def plain_value(
    mdp: TabularMDP,
    policy: Floats,
    gamma: float,
    horizon: int | None = None,
    final: ArrayLike | Mapping[Any, float] | None = None,
    average: bool = False,
) -> float:
    """Return the value of ``policy`` from the start distribution, without the regularizer."""
    if mdp.durations is not None:
        by_time = Criterion(1.0 if average else gamma, average, duration="duration")
        return by_time.exact_value(mdp, [policy], mdp.rewards)
    visits, _, extra = _criterion(mdp, None, None, 0.0, gamma, horizon, final, average).occupancy(
        policy
    )
    return float(np.sum(visits[..., None] * policy * mdp.rewards)) + extra


def _criterion(
    mdp: TabularMDP,
    spaces: Spaces | None,
    regularizer: Regularizer | None,
    tau: float,
    gamma: float | None,
    horizon: int | None,
    final: ArrayLike | Mapping[Any, float] | None,
    average: bool,
) -> Discounted:
    if average and (horizon is not None or gamma not in (None, 1)):
        raise ValueError(
            "the long-run average has neither a horizon nor a gamma below 1; with average=True, "
            "leave horizon and gamma out"
        )
    if final is not None and horizon is None:
        raise ValueError("final values need a horizon; give horizon=, or leave final= out")
    plain = horizon is None and not average
    if gamma is None:
        gamma = 1.0 if average else own_discount(mdp, DEFAULT_GAMMA if plain else 1.0)
    objective = Objective(regularizer, gamma)
    model_problem = ModelProblem(mdp, objective, spaces, total=plain)
    if horizon is not None:
        return Finite(
            model_problem, tau, require_count("horizon", horizon), _final(final, model_problem)
        )
    return Average(model_problem, tau) if average else discounted_or_total(model_problem, tau)


def _final(final: ArrayLike | Mapping[Any, float] | None, problem: ModelProblem) -> Floats:
    states = problem.mdp.n_states
    if isinstance(final, Mapping):
        final = checked_table("final", {(s, 0): x for s, x in final.items()}, "finite", np.isfinite)
        return Axes(problem.axes.states, [0]).resolve("final", final, 0.0)[:, 0]
    values = checked_table("final", 0.0 if final is None else final, "finite", np.isfinite)
    if not isinstance(values, np.ndarray) or values.shape not in ((), (states,)):
        raise ValueError(f"final must have one value for each of the {states} states")
    return np.broadcast_to(values, states)


def _model_in(problem: Any) -> tuple[TabularMDP, gym.Env | None]:
    """Return the model, and the environment that the model came from or None."""
    if isinstance(problem, TabularMDP):
        return problem, None
    if isinstance(problem, str) and not is_file(problem):
        problem = gym.make(problem)
    if hasattr(problem, "Q") and hasattr(problem, "beta"):
        return TabularMDP.from_quantecon(problem), None
    if hasattr(problem, "step"):
        return TabularMDP.from_env(problem), problem
    first = next(iter(problem.values()), None) if isinstance(problem, Mapping) else None
    if isinstance(first, Mapping) or (
        isinstance(first, list) and first and isinstance(first[0], list)
    ):
        return TabularMDP(**from_toy_text(problem)), None
    return TabularMDP.from_table(problem), None
