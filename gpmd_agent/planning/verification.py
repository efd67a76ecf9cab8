"""Verifies a solver's value and costs through the residuals of its policy's Bellman equations.

The state values that are checked may come from anywhere, including the solver. They are trusted
only as far as one Bellman backup of the policy reproduces them. This module has its own backup,
which no solver uses, so that the check is independent.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpmd_agent.algorithms.criteria.average import Average
from gpmd_agent.algorithms.criteria.discounted import Discounted
from gpmd_agent.algorithms.criteria.finite import Finite
from gpmd_agent.algorithms.criteria.total import Total
from gpmd_agent.algorithms.known_model import Optimum
from gpmd_agent.constraints.constrained import cost_criteria
from gpmd_agent.oracle import Choice
from gpmd_agent.problems.budget import Budget
from gpmd_agent.problems.criterion import Criterion, survival_of
from gpmd_envs.models.graph import closed_classes, visited_states
from gpmd_envs.numerics.arrays import ROUNDING, Bools, Floats
from gpmd_envs.numerics.compiled import kernel
from gpmd_envs.numerics.dynamics import NEGLIGIBLE, Dynamics

# The error that is accepted in a value or a cost, relative to its size or to the largest reward or
# cost of one step.
_ALLOWED = 1e-6
# A state's true long-run average reward equals the expected long-run average of its next state.
# This is the relative difference between the two that is accepted. It is much tighter than
# ``_ALLOWED``, because the difference adds up over very many steps.
_ALLOWED_DRIFT = 1e-10


def first_doubt(
    criterion: Discounted, best: Optimum, budgets: Sequence[Budget], tol: float
) -> str | None:
    """Describe the first value or cost that the Bellman residuals do not confirm, if any."""
    problem = criterion.problem
    policy = best.choice.policy
    penalty = criterion.tau * criterion.penalty(policy) if criterion.tau else None
    error = _error(criterion, policy, problem.rewards, penalty, best.v, best.value)
    size = max(abs(best.value), problem.rewards.max(), -problem.rewards.min(), criterion.tau)
    # Without budgets, the solver only claims that the value is accurate to within the gap.
    own_accuracy = tol if budgets else max(tol, best.certificate.gap)
    if not error <= _ALLOWED * size + 2 * own_accuracy:
        return _doubt("value", error)
    for i, table in enumerate(problem.cost_tables(budgets)):
        assert table is not None
        if isinstance(criterion, Finite) or _own_sum(criterion, budgets[i]):
            # For these costs, require_true_costs does not rely on state values from the solver, so
            # it has already verified them.
            continue
        v = _values(criterion, policy, table)
        error = _error(criterion, policy, table, None, v, best.costs[i])
        if not error <= _ALLOWED * max(abs(best.costs[i]), np.abs(table).max()):
            return _doubt(f"cost in budget {i + 1}", error)
    return None


def require_true_costs(criterion: Discounted, best: Optimum, budgets: Sequence[Budget]) -> None:
    """Recompute the policy's costs, and raise ``ValueError`` if they differ from ``best.costs``."""
    for i, table in enumerate(criterion.problem.cost_tables(budgets)):
        assert table is not None
        stated = best.costs[i]
        cost = _recomputed_cost(criterion, best.choice.policy, budgets[i], table)
        if not abs(cost - stated) <= _ALLOWED * max(abs(stated), np.abs(table).max()):
            raise ValueError(
                f"the solver's policy was to spend {stated:.8g} of budget {i + 1}, whose limit is "
                f"{budgets[i].limit:g}, but a check finds that it spends {cost:.8g}, so the policy "
                "is not returned. This can happen when the policy leaves some states very rarely; "
                "give a horizon, or use a gamma below 1 and a Budget without per="
            )


def _doubt(figure: str, error: float) -> str:
    amount = f"by {error:.3g}" if math.isfinite(error) else "by any amount"
    return (
        f"the policy's own Bellman equation does not confirm its {figure}, which may be off "
        f"{amount}; this happens when the policy leaves some states too rarely for floating point"
    )


def _recomputed_cost(criterion: Discounted, policy: Floats, budget: Budget, table: Floats) -> float:
    problem = criterion.problem
    mdp = problem.mdp
    if isinstance(criterion, Finite):
        gamma = 1.0 if budget.per else problem.gamma
        nothing = np.zeros(mdp.n_states)
        total = _over_horizon(criterion, policy, table, None, nothing, gamma)
        if budget.per == "step":
            ones = problem.playable.astype(float)
            total /= _over_horizon(criterion, policy, ones, None, nothing, 1.0)
        return total
    own = _own_sum(criterion, budget)
    if own is None:
        v = _values(criterion, policy, table)
        if isinstance(criterion, Average):  # The residual of the bias is each state's gain.
            v = _backup(mdp.dynamics, policy, table, v, 1.0, np.ones(len(v), bool)) - v
        return float(mdp.initial[mdp.initial > 0] @ v[mdp.initial > 0])
    if own.survival is not None:
        own = replace(own, max_steps=len(own.survival))
    return own.exact_value(mdp, [policy], table)


def _own_sum(criterion: Discounted, budget: Budget) -> Criterion | None:
    """Return how the budget's cost is summed, or None if ``criterion`` itself sums the cost."""
    problem = criterion.problem
    if isinstance(criterion, Finite | Average):
        return None
    sums = cost_criteria([budget], problem.gamma, survival_of(problem.time_limit, {}))
    return sums[0] if sums else None


def _values(criterion: Discounted, policy: Floats, table: Floats) -> Floats:
    """The solver's values of the policy, with ``table`` for the reward."""
    of_cost = type(criterion)(criterion.problem.variant(table), 0.0)
    return of_cost.values(Choice(policy, np.zeros(len(table)), 0.0, 0))[1]


def _error(
    criterion: Discounted,
    policy: Floats,
    table: Floats,
    penalty: Floats | None,
    v: Floats,
    stated: float,
) -> float:
    """Bound the difference between ``stated`` and the policy's sum of ``table`` − ``penalty``."""
    problem = criterion.problem
    mdp = problem.mdp
    if isinstance(criterion, Finite):
        total = _over_horizon(criterion, policy, table, penalty, criterion.final, problem.gamma)
        return abs(total - stated)
    reached = visited_states(mdp.dynamics, policy, mdp.initial > 0)
    v = np.where(reached, v, 0.0)
    if not np.isfinite(v).all():
        return math.inf
    residual = _backup(mdp.dynamics, policy, table, v, problem.gamma, reached) - v
    if penalty is not None:
        residual -= penalty * reached
    if isinstance(criterion, Average):
        # When v is the bias, the residual is each state's gain. A true gain does not change in
        # expectation over one step of the policy.
        rounding = ROUNDING * np.abs(v).max()
        later = _backup(mdp.dynamics, policy, 0 * table, residual, 1.0, reached)
        if np.abs(later - residual).max() > _ALLOWED_DRIFT * np.abs(table).max() + 100 * rounding:
            return math.inf
        return float(abs(mdp.initial @ residual - stated) + rounding)
    error = abs(mdp.initial @ v - stated)
    if isinstance(criterion, Total):
        # In a loop that is never left, any constant satisfies the Bellman equation, but the true
        # value is zero. So the values in such loops count as error.
        staying = closed_classes(mdp.dynamics, policy * reached[:, None]) >= 0
        return float(error + np.abs(residual).max() + np.abs(v[staying]).max(initial=0.0))
    return float(error + np.abs(residual).max() / (1 - problem.gamma))


def _over_horizon(
    criterion: Finite,
    policies: Floats,
    table: Floats,
    penalties: Floats | None,
    final: Floats,
    gamma: float,
) -> float:
    mdp = criterion.problem.mdp
    everywhere = np.ones(mdp.n_states, bool)
    v = final
    for t in reversed(range(criterion.steps)):
        v = _backup(mdp.dynamics, policies[t], table, v, gamma, everywhere)
        if penalties is not None:
            v -= penalties[t]
    return float(mdp.initial @ v)


@kernel
def _backup(
    dynamics: Dynamics, policy: Floats, table: Floats, v: Floats, gamma: float, wanted: Bools
) -> Floats:
    """Return the policy's Bellman backup of ``v``, with ``table`` as the reward.

    The result is 0 in states that are not ``wanted``.
    """
    indptr, targets, probabilities, _ = dynamics
    states, actions = policy.shape
    result = np.zeros(states)
    for s in range(states):
        for a in range(actions if wanted[s] else 0):
            if policy[s, a] > NEGLIGIBLE:
                following = 0.0
                for k in range(indptr[s * actions + a], indptr[s * actions + a + 1]):
                    if targets[k] < states:
                        following += probabilities[k] * v[targets[k]]
                result[s] += policy[s, a] * (table[s, a] + gamma * following)
    return result
