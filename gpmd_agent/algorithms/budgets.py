"""Limits on expected discounted costs, by a dual search around GPMD.

Pricing each cost as an ``ActionCost`` gives an ordinary problem, whose optimum bounds the budgeted
one from above. A small linear program mixes the policies found so far into the best one within the
limits, and its multipliers are the next prices (Dantzig and Wolfe, 1960). Mixing occupancy measures
keeps costs exact and hard rules intact, and by convexity it can only lower the penalty.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, linprog

from gpmd_agent.algorithms.known_model import Optimum, optimize
from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.evaluators.exact import evaluate
from gpmd_agent.oracle import Choice
from gpmd_agent.problems.known import ModelProblem
from gpmd_agent.regularizers.tables import Table, checked_table
from gpmd_agent.regularizers.terms import Terms
from gpmd_envs.checks import checked_number
from gpmd_envs.numerics.arrays import Floats
from gpmd_envs.numerics.linear import occupancy

_ROUNDS = 500
_RESOLUTION = 1e-10  # Of the linear programs, relative to the scale of a cost or of the value.


@dataclass(frozen=True, eq=False)
class Budget:
    """The expected discounted sum of ``cost`` from the start must not exceed ``limit``.

    ``cost`` is a table: anything that broadcasts to (S, A), or ``{(state, action): value}``.
    """

    cost: Table
    limit: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "cost", checked_table("cost", self.cost, "finite", np.isfinite))
        checked_number("limit", self.limit, -math.inf, math.inf, "()")


class _Column(NamedTuple):
    policy: Floats
    visits: Floats  # (S,), discounted.
    value: float
    excess: Floats  # Each cost over its limit, relative to its scale.


def optimize_within(
    problem: ModelProblem, tau: float, tol: float, budgets: Sequence[Budget]
) -> Optimum:
    return _Search(problem, tau, budgets).run(tol)


class _Search:
    def __init__(self, problem: ModelProblem, tau: float, budgets: Sequence[Budget]) -> None:
        self.problem, self.tau, self.iterations = problem, tau, 0
        tables = [problem.axes.resolve("cost", budget.cost, 0.0) for budget in budgets]
        self.costs = np.array([table * problem.mdp.playable for table in tables])
        self.limits = np.array([budget.limit for budget in budgets], float)
        largest = np.abs(self.costs).max(axis=(1, 2)) * problem.horizon
        self.scales = np.where(largest > 0, largest, 1.0)
        self.columns: list[_Column] = []

    def run(self, tol: float) -> Optimum:
        problem, oracle = self.problem, self.problem.oracle
        safe = self._safest()
        prices, ceiling, guess = np.zeros(len(self.limits)), math.inf, None
        for _ in range(_ROUNDS):
            terms = oracle.terms.scaled(self.tau) + Terms(np.tensordot(prices, self.costs, 1))
            optimum = optimize(problem.variant(problem.rewards, terms), 1.0, tol / 4, guess)
            newest, guess = self._add(optimum), optimum.v
            bound = (
                newest.value
                - float(prices @ (newest.excess * self.scales))
                + optimum.certificate.gap
            )
            if bound < ceiling:
                ceiling, shadow_prices = bound, prices
            weights, value, following = self._best_mixture(np.maximum(safe.excess, 0.0))
            enough = max(tol / 2, _RESOLUTION * max(abs(column.value) for column in self.columns))
            if ceiling - value <= enough or np.array_equal(following, prices):
                break
            prices = following
        best = self._within_limits(self._mixed(self.columns, weights), safe)
        choice = Choice(best.policy, oracle.penalty(best.policy), 0.0, 0)
        exact = evaluate(problem, choice, self.tau)
        basis = "the dual bound at the shadow prices, in the known model"
        certificate = Certificate(max(float(ceiling) - exact.start_value, 0.0), 1.0, basis)
        costs = self.limits + best.excess * self.scales
        return Optimum(choice, exact.q, exact.v, certificate, self.iterations, costs, shadow_prices)

    def _safest(self) -> _Column:
        """The policy whose worst excess is least. Refuses limits that no policy keeps."""
        count = len(self.limits)
        for i, weights in enumerate(np.eye(count)):
            if (excess := self._cheapest(weights).excess[i]) > _RESOLUTION:
                raise ValueError(
                    f"no policy keeps budget {i + 1} within {self.limits[i]:g}: the "
                    "least cost that "
                    f"can be reached is {self.limits[i] + excess * self.scales[i]:.8g}"
                )
        for _ in range(_ROUNDS):
            excesses = self._excesses()
            size = excesses.shape[1]
            program = _solved(
                np.append(np.zeros(size), 1.0),
                np.column_stack([excesses, -np.ones(count)]),
                np.zeros(count),
                size,
            )
            safe, weights = self._mixed(self.columns, program.x[:size]), -program.ineqlin.marginals
            if (
                program.fun < -1e-3
                or weights @ self._cheapest(weights).excess > program.fun - _RESOLUTION
            ):
                break
        if program.fun > _RESOLUTION:
            least = ", ".join(f"{cost:.8g}" for cost in self.limits + safe.excess * self.scales)
            raise ValueError(
                "each budget can be kept alone, but no policy keeps them together: the least "
                f"costs that can be reached at once are ({least})"
            )
        return safe

    def _cheapest(self, weights: Floats) -> _Column:
        cost = np.tensordot(weights / self.scales, self.costs, 1)
        only_cost = self.problem.variant(-cost, self.problem.oracle.terms.scaled(0))
        return self._add(optimize(only_cost, 0.0, _RESOLUTION / 10))

    def _best_mixture(self, allowed: Floats) -> tuple[Floats, float, Floats]:
        """Returns the columns' weights, the value that they reach, and the limits' multipliers."""
        values = np.array([column.value for column in self.columns])
        unit = np.ptp(values) or 1.0
        program = _solved((values.max() - values) / unit, self._excesses(), allowed, len(values))
        prices = np.maximum(-program.ineqlin.marginals, 0.0) * unit / self.scales
        return program.x, float(values @ program.x), prices

    def _within_limits(self, best: _Column, safe: _Column) -> _Column:
        """Take back the linear program's rounding, with just enough of the safest policy."""
        target = best.excess + 1e-12
        over = (target > 0) & (safe.excess < -1e3 * _RESOLUTION)
        share = (target[over] / (best.excess - safe.excess)[over]).max(initial=0.0)
        return self._mixed([best, safe], np.array([1 - share, share])) if share else best

    def _excesses(self) -> Floats:
        return np.column_stack([column.excess for column in self.columns])

    def _add(self, optimum: Optimum) -> _Column:
        self.iterations += optimum.iterations
        self.columns.append(self._column(optimum.choice.policy))
        return self.columns[-1]

    def _mixed(self, columns: Sequence[_Column], weights: Floats) -> _Column:
        # The tiny addition decides what is done in states that no column visits.
        used = [
            (w * (c.visits + 1e-200), c.policy)
            for w, c in zip(weights, columns, strict=True)
            if w > 0
        ]
        policy = np.sum([w[:, None] * p for w, p in used], axis=0)
        policy /= policy.sum(axis=1, keepdims=True)
        return self._column(policy.clip(self.problem.oracle.lower, self.problem.oracle.upper))

    def _column(self, policy: Floats) -> _Column:
        problem = self.problem
        pairs = occupancy(problem.mdp.dynamics, policy, problem.mdp.initial, problem.gamma)
        visits = pairs.sum(axis=1)
        value = np.vdot(pairs, problem.rewards) - self.tau * visits @ problem.oracle.penalty(policy)
        excess = (np.tensordot(self.costs, pairs) - self.limits) / self.scales
        return _Column(policy, visits, float(value), excess)


def _solved(objective: Floats, rows: Floats, limits: Floats, weights: int) -> OptimizeResult:
    """Minimize over variables of which the first ``weights`` are a distribution, the rest free."""
    free = len(objective) - weights
    total = [[1.0] * weights + [0.0] * free]
    # HiGHS works to 1e-7 and drops entries below 1e-9, so the rows are magnified.
    magnified = 1e4
    program = linprog(
        magnified * objective,
        magnified * rows,
        magnified * limits,
        total,
        [1.0],
        bounds=[(0, None)] * weights + [(None, None)] * free,
    )
    if not program.success:
        raise RuntimeError(f"the budgets' linear program failed: {program.message}")
    program.fun /= magnified
    return program
