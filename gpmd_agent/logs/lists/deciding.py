"""Chooses an action for each row of a list, so that the list as a whole keeps the budgets.

A list is a batch of new states, such as customers, and each state is a row. These rows may call for
costly actions more often than the log's rows did, so the fitted policy could overspend on the list.
The budgets' Lagrange multipliers are therefore recomputed for the list. A limit bounds the mean
cost of the list's decisions.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gpmd_agent.constraints.mixture import NoMixtureError, best_mixture
from gpmd_agent.constraints.multiplier_search import least_multipliers
from gpmd_agent.logs.choosing import is_regression
from gpmd_agent.logs.fitted import TOLERANCE, Fit
from gpmd_agent.logs.lists.listed import ListedRows
from gpmd_agent.logs.lists.prices import Prices, prices_from_log, prices_from_table
from gpmd_agent.logs.lists.rounding import nearly_decided
from gpmd_agent.logs.steps import cost_tables
from gpmd_agent.policies.errors import BudgetError
from gpmd_agent.problems.objective import Objective
from gpmd_agent.readers.log_table import Log
from gpmd_agent.readers.states import Columns
from gpmd_agent.runs.judging import within_limits
from gpmd_envs.numerics.arrays import Floats, Ints
from gpmd_envs.numerics.compiled import one_blas_thread

# The search tries Lagrange multipliers up to this factor below and above the ratio of a typical
# reward to a typical cost.
_MULTIPLIER_SPAN = 1e6
# The relative precision of a multiplier. The limit is then met exactly by mixing the policies for a
# slightly smaller and a slightly larger multiplier.
_MULTIPLIER_PRECISION = 1e-6
# The policy's probabilities are rounded to one action for each new state, which leaves a few states
# that still have several possible actions. The actions of those states are drawn at random up to
# _DRAWS times, until the mean costs over all the states keep the budgets. If no draw does, the
# policy is found again under tighter budgets, up to _ROUNDS times. With one budget, a draw that
# keeps the budget always exists.
_DRAWS = 50
_ROUNDS = 10


class Spending(NamedTuple):
    """The cost, for one budget, of the actions that were chosen for a list of new states.

    Attributes:
        cost: The mean cost over the rows, or None if it cannot be estimated.
        unchecked: Why the budget could not be checked on the list, or None if it was checked.
    """

    cost: float | None
    unchecked: str | None


class ListDecisions(NamedTuple):
    actions: Ints  # (n,)
    policy: Floats  # (n, A) The probabilities that the actions were drawn with.
    spending: list[Spending]  # For each budget.


def decided(
    result: Fit, log: Log, objective: Objective, columns: Columns, seed: int
) -> ListDecisions:
    """Choose an action for each new state in ``columns``, within the hard rules and the budgets.

    Args:
        result: The fit of ``log``, as ``fit`` returned it.
        log: The log that was fitted.
        objective: The rules and the budgets of the fit.
        columns: The list of new states, by column, in the form in which rules receive them.
        seed: The seed for drawing the actions.

    Raises:
        BudgetError: No decisions within the hard rules were found that keep the budgets.
    """
    rng = np.random.default_rng(seed)
    with one_blas_thread():
        rows = ListedRows.of(result, log, objective, columns)
        found = _prices(rows, result, log, objective, seed)
        priced = {i: prices for i, prices in enumerate(found) if isinstance(prices, Prices)}
        if priced:
            limits = np.array([objective.budgets[i].limit for i in priced], float)
            # The fit's Q is a Lagrangian, so it already includes the costs times the fit's
            # multipliers. If episodes have one step and the costs are known exactly, that term is
            # removed. If the new states call for fewer costly actions than the logged states did,
            # the decisions may then spend up to the limit. In other cases the term stays, and the
            # search can only raise the multiplier, because the fit's multiplier also accounts for
            # costs beyond those computed here.
            exact = np.array([prices.exact[rows.has_q].all() for prices in priced.values()])
            refunds = result.shadow_prices[list(priced)] * exact * is_regression(log)
            allocation = _Allocation(rows, list(priced.values()), refunds, result.tau)
            actions, policy = allocation.drawn_within(limits, rng)
        else:
            actions, policy = _drawn(rows.policy, rng), rows.policy
    return ListDecisions(actions, policy, [_spending(prices, actions) for prices in found])


def _prices(
    rows: ListedRows, result: Fit, log: Log, objective: Objective, seed: int
) -> list[Prices | str]:
    """Return each budget's costs in the new states ``rows``, or why they cannot be determined."""
    observed = iter(log.costs)
    found: list[Prices | str] = []
    for budget, table in zip(objective.budgets, cost_tables(log, objective.budgets), strict=True):
        column = next(observed) if table is None else table
        if not log.single_decisions and budget.per != "step":
            found.append("it limits a sum over an episode, and the list has only single steps")
        elif table is not None:
            found.append(prices_from_table(rows, table))
        else:
            prices = prices_from_log(rows, log, column, result.policy, seed)
            found.append(prices or "the log is too small to tell what the list's rows would cost")
    return found


def _spending(prices: Prices | str, actions: Ints) -> Spending:
    if isinstance(prices, str):
        return Spending(None, prices)
    chosen = np.arange(len(actions)), actions
    unknown = np.count_nonzero(~prices.exact[chosen])
    reason = f"the costs of {unknown:,} of its decisions are not known in advance"
    return Spending(float(prices.costs[chosen].mean()), reason if unknown else None)


def _drawn(policy: Floats, rng: np.random.Generator) -> Ints:
    totals = policy.cumsum(axis=1)
    return (totals > rng.random((len(policy), 1)) * totals[:, -1:]).argmax(axis=1)


class _Allocation:
    """Chooses a policy and then actions for a list of new states, within the budgets.

    Args:
        rows: The rows of the list.
        prices: The costs on the list, for each budget whose costs can be determined.
        refunds: For each of these budgets, the part of the fit's Lagrange multiplier to remove from
            the Lagrangian Q before the search.
        tau: The weight of the penalty.
    """

    def __init__(
        self, rows: ListedRows, prices: Sequence[Prices], refunds: Floats, tau: float
    ) -> None:
        self.rows = rows
        self.costs = np.stack([each.costs for each in prices], axis=1)
        self.margins = np.array([each.margin for each in prices])
        self.q = rows.q + refunds @ self.costs * rows.has_q[:, None]
        self.refunds = refunds
        self.tau = tau

    def drawn_within(self, limits: Floats, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """Actions whose mean costs keep the ``limits``, and the policy that they are drawn from."""
        aims = limits - self.margins
        policy = self._policy_within(aims)
        if policy is None:
            aims = limits
            policy = self._policy_within(aims)
        for _ in range(_ROUNDS):
            if policy is None:
                break
            excess = np.zeros(len(limits))
            rounded = nearly_decided(policy, self.costs, rng)
            actions = rounded.argmax(axis=1)
            undecided = np.flatnonzero(np.count_nonzero(rounded, axis=1) > 1)
            for _ in range(_DRAWS):
                actions[undecided] = _drawn(rounded[undecided], rng)
                spent = self.costs[np.arange(len(actions)), :, actions].mean(axis=0)
                if within_limits(spent, limits).all():
                    return actions, policy
                excess = np.maximum(excess, spent - limits)
            aims = aims - excess / len(limits)
            lower = self._policy_within(aims)
            policy = policy if lower is None else lower
        spent = ", ".join(f"{cost:.4g}" for cost in self._spent(self.rows.policy))
        raise BudgetError(
            "no decisions for the list were found that keep the hard rules and the limit(s) of "
            f"{', '.join(f'{limit:g}' for limit in limits)} per row; the fitted policy would "
            f"spend {spent} on the list. Raise a limit, loosen a rule, or leave out --predict"
        )

    def _policy_within(self, aims: Floats) -> Floats | None:
        """Return the best policy whose expected costs are at most ``aims``, or None.

        If many states switch actions at the same Lagrange multiplier, the cost jumps there, and no
        single multiplier meets the limit exactly. So the result is the best mixture of the policies
        that the search tried. Hard rules are convex, so a mixture keeps them.
        """
        if not self.refunds.any() and within_limits(self._spent(self.rows.policy), aims).all():
            return self.rows.policy
        tried: list[tuple[Floats, float, Floats]] = []

        def excess(multipliers: Floats) -> Floats:
            policy, value = self._solved(multipliers)
            tried.append((multipliers, value, self._spent(policy)))
            return tried[-1][2] - aims

        spreads = np.ptp(self.costs, axis=2).max(axis=0)
        units = (np.ptp(self.q, axis=1).mean() + self.tau or 1.0) / np.where(spreads, spreads, 1.0)
        excess(
            least_multipliers(
                excess, self.refunds, units, span=_MULTIPLIER_SPAN, precision=_MULTIPLIER_PRECISION
            )
        )
        multipliers, values, costs = map(np.array, zip(*tried, strict=True))
        with suppress(NoMixtureError):
            weights = best_mixture(values, costs, aims).weights
            parts = np.flatnonzero(weights > 0)
            return np.sum([weights[i] * self._solved(multipliers[i])[0] for i in parts], axis=0)
        return None

    def _solved(self, multipliers: Floats) -> tuple[Floats, float]:
        """Return the oracle's policy for the ``multipliers``, and its mean regularized value."""
        scores = self.q - multipliers @ self.costs
        policy = np.empty(scores.shape)
        value = 0.0
        for some, oracle in self.rows.oracles:
            choice = oracle.maximize(scores[some], self.tau, TOLERANCE * self.tau)
            policy[some] = choice.policy
            value += choice.backup(self.q[some], self.tau).sum()
        return policy, value / len(policy)

    def _spent(self, policy: Floats) -> Floats:
        return np.einsum("nka,na->k", self.costs, policy) / len(policy)
