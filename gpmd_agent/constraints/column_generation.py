"""A constrained MDP with a known model, by column generation (Dantzig and Wolfe, 1960).

For given Lagrange multipliers, the Lagrangian is an ordinary MDP whose optimum bounds the
constrained optimum from above. A small linear program finds the best mixture of the policies found
so far that keeps the limits, and its dual variables are the next multipliers. Mixing occupancy
measures keeps costs exact and hard rules intact, and by convexity it can only lower the penalty.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gpmd_agent.algorithms.criteria.discounted import Discounted
from gpmd_agent.algorithms.known_model import Optimum
from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.constraints.mixture import NoMixtureError, best_mixture, safest_mixture
from gpmd_agent.oracle import Choice
from gpmd_envs.numerics.arrays import Floats

# The most policies that are added to the linear program.
_ROUNDS = 500
# Without discounting, the policies in a mixture may stay in different closed classes of states. The
# maximum-entropy policy is then mixed in with this weight, to connect those classes.
_CONNECTING_NOISE = 1e-7
# If rounding puts the best mixture of policies over a limit, a little of a safer mixture is added.
# The safer mixture's costs are this far below the limits, relative to the costs' scales.
_MARGIN = 1e-6
# The accuracy of the linear programs, relative to the scale of a cost or of the value.
_RESOLUTION = 1e-10
# A limit is irrelevant if it exceeds the cost by more than this many times the cost's scale. The
# excess, (cost − limit)/scale, is clipped there, so that all budgets' excesses stay comparable in
# size.
_FAR = 1e3


class _Column(NamedTuple):
    policy: Floats
    # The policy's occupancy of each state. When policies are mixed, it weights this policy's action
    # probabilities in that state.
    mixing_weights: Floats
    value: float
    costs: Floats
    excess: Floats  # (cost − limit) / scale, for each budget.


def optimize_or_relax(criterion: Discounted, tol: float, costs: Floats, limits: Floats) -> Optimum:
    """Return the best policy within the limits. Infeasible limits are raised until feasible."""
    while True:
        try:
            return ColumnGeneration(criterion, costs, limits).run(tol)
        except _OverBudget as refusal:
            limits = np.maximum(limits, refusal.least + 1e-7 * np.abs(costs).max(axis=(1, 2)))


class _OverBudget(ValueError):
    least: Floats  # Costs that some policy can attain, to which the limits can be raised.


class ColumnGeneration:
    def __init__(
        self, criterion: Discounted, costs: Floats, limits: Floats, weights: Floats | None = None
    ) -> None:
        """Set up the search, for (budgets, S, A) ``costs`` and their ``limits``.

        With a finite horizon, the (budgets, T) ``weights`` multiply each step's discounted cost.
        """
        self.problem = criterion.problem
        self.costs = costs
        self.limits = limits
        self.criterion = criterion
        self.iterations = 0
        largest = np.abs(self.costs).max(axis=(1, 2)) * criterion.length()
        self.scales = np.where(largest > 0, largest, 1.0)
        if weights is not None:
            self.costs = weights[:, :, None, None] * costs[:, None]
        self.columns: list[_Column] = []

    def run(self, tol: float) -> Optimum:
        criterion = self.criterion
        safe = self._safest()
        multipliers = np.zeros(len(self.limits))
        upper_bound = math.inf
        guess = None
        shadow_prices = multipliers
        unvisited = safe.policy
        for _ in range(_ROUNDS):
            optimum = criterion.best(tol / 4, np.tensordot(multipliers, self.costs, 1), guess)
            newest = self._add(optimum)
            guess = optimum.v
            bound = (
                newest.value
                - float(multipliers @ (newest.costs - self.limits))
                + optimum.certificate.gap
            )
            if bound < upper_bound:
                upper_bound = bound
                shadow_prices = multipliers
                unvisited = newest.policy
            weights, value, following = self._best_mixture(np.maximum(safe.excess, 0.0))
            enough = max(tol / 2, _RESOLUTION * max(abs(column.value) for column in self.columns))
            if upper_bound - value <= enough or np.array_equal(following, multipliers):
                break
            multipliers = following
        best = self._attained(weights, value - enough, safe)
        # In states that the mixture never visits, use the optimal policy at the shadow prices.
        reached = best.mixing_weights[..., None] > 0
        best = best._replace(policy=np.where(reached, best.policy, unvisited))
        choice = Choice(best.policy, criterion.penalty(best.policy), 0.0, 0)
        basis = "the dual bound at the shadow prices, in the known model"
        if best.value < value - 100 * enough - 1e-5 * abs(value):
            basis += "; to reach it, a policy would have to remember a choice made earlier"
        certificate = Certificate(max(float(upper_bound) - best.value, 0.0), 1.0, basis)
        costs = best.costs
        q, v = criterion.values(choice)
        return Optimum(choice, q, v, certificate, self.iterations, best.value, costs, shadow_prices)

    def _attained(self, weights: Floats, target_value: float, safe: _Column) -> _Column:
        """Convert the mixture with these ``weights`` into one Markov policy.

        Without discounting, that policy can fall short of the linear program's value if the mixed
        policies stay in different closed classes. A little randomness may then connect the classes.
        """
        mixed = self._mixed(self.columns, weights)
        if mixed.excess.max() < 1e-6 and mixed.value >= target_value - 1e-6 * abs(target_value):
            return self._within_limits(mixed, safe)
        most_random = self._column(
            np.broadcast_to(self.problem.oracle.most_random(), safe.policy.shape).copy()
        )
        self.columns.append(most_random)
        with suppress(NoMixtureError):
            weights = self._best_mixture(-_CONNECTING_NOISE * (1 + np.abs(most_random.excess)))[0]
        weights = np.append(weights, 0.0)[: len(self.columns)]
        weights[-1] += _CONNECTING_NOISE
        found = [*self.columns, safe, self._mixed(self.columns, weights)]
        kept = [column for column in found if column.excess.max() <= _RESOLUTION]
        if not kept:
            raise ValueError(
                "the budgets can only be kept by a policy that remembers a choice made earlier, "
                "and the solver returns only policies that depend on the current state; loosen a "
                "limit"
            )
        return max(kept, key=lambda column: column.value)

    def _safest(self) -> _Column:
        """Return the policy that minimizes the largest (cost − limit)/scale over the budgets.

        Raises ``_OverBudget`` if no policy keeps all the limits.
        """
        count = len(self.limits)
        for i, weights in enumerate(np.eye(count)):
            cheapest = self._cheapest(weights)
            if cheapest.excess[i] > _RESOLUTION:
                raise self._refusal(
                    np.where(weights, cheapest.costs, self.limits),
                    f"no policy keeps budget {i + 1} within {self.limits[i]:g}: the least cost "
                    f"that can be reached is {cheapest.costs[i]:.8g}; raise the limit to at least "
                    "that cost",
                )
        for _ in range(_ROUNDS):
            excesses = self._excesses()
            shares, weights = safest_mixture(excesses)
            safe = self._mixed(self.columns, shares)
            worst = (shares @ excesses).max()
            if worst < -1e-3 or weights @ self._cheapest(weights).excess > worst - _RESOLUTION:
                break
        if worst > _RESOLUTION:
            least = ", ".join(f"{cost:.8g}" for cost in safe.costs)
            raise self._refusal(
                safe.costs,
                "each budget can be kept alone, but no policy keeps them together: the least "
                f"costs that can be reached at once are ({least})",
            )
        return safe

    def _refusal(self, least: Floats, message: str) -> ValueError:
        refusal = _OverBudget(message)
        refusal.least = least
        return refusal

    def _cheapest(self, weights: Floats) -> _Column:
        cost = np.tensordot(weights / self.scales, self.costs, 1)
        return self._add(self.criterion.cheapest(cost, _RESOLUTION / 10))

    def _best_mixture(self, allowed: Floats) -> tuple[Floats, float, Floats]:
        """Mix the policies found so that no budget's excess is above the ``allowed`` excess.

        Returns the policies' weights, the value that they reach, and the budgets' multipliers.
        """
        values = np.array([column.value for column in self.columns])
        # The excesses are already divided by the scales of their costs.
        found = best_mixture(values, self._excesses(), allowed, scales=np.ones_like(allowed))
        return found.weights, float(values @ found.weights), found.multipliers / self.scales

    def _within_limits(self, best: _Column, safe: _Column) -> _Column:
        """If rounding put ``best`` over a limit, mix in a little of a policy with lower costs.

        If possible, that policy is a mixture that is near the optimum and just inside the limits.
        Otherwise it is ``safe``, the policy that is furthest inside the limits. ``safe`` is a worse
        choice: it may stay in states that the optimum never visits, and even a tiny share of it can
        trap the Markov chain there forever.
        """
        with suppress(NoMixtureError):
            weights = self._best_mixture(np.maximum(safe.excess, -_MARGIN))[0]
            inside = self._mixed(self.columns, weights)
            if (inside.excess <= np.maximum(safe.excess, -_MARGIN) + _MARGIN / 2).all():
                safe = inside
        target = best.excess + 1e-12
        over = (target > 0) & (safe.excess < -1e3 * _RESOLUTION)
        share = (target[over] / (best.excess - safe.excess)[over]).max(initial=0.0)
        return self._mixed([best, safe], np.array([1 - share, share])) if share else best

    def _excesses(self) -> Floats:
        return np.array([column.excess for column in self.columns])

    def _add(self, optimum: Optimum) -> _Column:
        self.iterations += optimum.iterations
        self.columns.append(self._column(optimum.choice.policy))
        return self.columns[-1]

    def _mixed(self, columns: Sequence[_Column], weights: Floats) -> _Column:
        # In a state that none of the policies visits, the added 1e-200 makes the result their
        # average with the given ``weights``.
        used = [
            (w * (c.mixing_weights + 1e-200), c.policy)
            for w, c in zip(weights, columns, strict=True)
            if w > 0
        ]
        policy = np.sum([w[..., None] * p for w, p in used], axis=0)
        policy /= policy.sum(axis=-1, keepdims=True)
        return self._column(policy.clip(self.problem.oracle.lower, self.problem.oracle.upper))

    def _column(self, policy: Floats) -> _Column:
        criterion = self.criterion
        visits, mixing_weights, value = self.criterion.occupancy(policy)
        by_step = visits[..., None] * policy
        pairs = by_step.reshape(-1, *self.problem.rewards.shape).sum(axis=0)
        value += np.vdot(pairs, self.problem.rewards) - criterion.tau * np.vdot(
            visits, criterion.penalty(policy)
        )
        costs = np.tensordot(
            self.costs, by_step if self.costs.ndim > 3 else pairs, self.costs.ndim - 1
        )
        excess = np.maximum(costs - self.limits, -_FAR * self.scales) / self.scales
        return _Column(policy, mixing_weights, float(value), costs, excess)
