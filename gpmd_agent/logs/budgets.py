"""Keeps a network's policy within its budgets, by what a log shows of their costs."""

from typing import NamedTuple

import numpy as np

from gpmd_agent.constraints.linearized import least_multipliers
from gpmd_agent.logs.cross_fitting import CrossFitting, HeldOut
from gpmd_agent.logs.doubly_robust import Scores
from gpmd_agent.logs.estimate import (
    is_biased,
    standard_error,
)
from gpmd_agent.logs.fitted import TOLERANCE
from gpmd_agent.oracle.oracle import Choice, Oracle
from gpmd_agent.qfunctions.network import lagrangian
from gpmd_agent.sampling.logged import Steps
from gpmd_envs.numerics.arrays import Floats, Ints

_MARGIN, _MOST_MARGIN = 3.0, 0.2  # Below a limit: in standard errors, and as a share of it.


class Solver(NamedTuple):
    """The policy in some states, for any multipliers."""

    q: Floats  # (states, heads, A)
    oracle: Oracle
    tau: float

    def __call__(self, multipliers: Floats) -> Choice:
        return self.oracle.maximize(lagrangian(self.q, multipliers), self.tau, TOLERANCE * self.tau)

    def at(self, states: Ints) -> "Solver":
        return Solver(self.q[states], self.oracle.at(states), self.tau)


class CostSample(NamedTuple):
    """Logged steps with weights, on which the costs of a policy are estimated."""

    rows: Ints
    weights: Floats  # Discounts, which add up to the discounted length of an episode.
    actions: Ints
    logged: Floats  # The behaviour's costs.

    @classmethod
    def of(
        cls, steps: Steps, gamma: float, rows: Ints, most: int, rng: np.random.Generator
    ) -> "CostSample":
        weights, share = steps.discounts(gamma), steps.starts.sum() * len(rows) / len(steps.state)
        logged, weights = weights @ steps.rewards[:, 1:] / steps.starts.sum(), weights[rows] / share
        if len(rows) > most:
            rows = rng.choice(rows, most, p=weights / weights.sum())
            weights = np.full(most, weights.sum() / most)
        return cls(rows, weights, steps.action[rows], logged)

    def costs(self, policy: Floats, q: Floats) -> Floats:
        """Both have a row for each of the steps."""
        taken = q[np.arange(len(q)), 1:, self.actions]
        return self.logged + self.weights @ (np.einsum("nha,na->nh", q[:, 1:], policy) - taken)

    def multipliers(
        self, solver: Solver, q: Floats, limits: Floats, first: Floats, units: Floats
    ) -> Floats:
        return least_multipliers(
            lambda x: self.costs(solver(x).policy, q) - limits, first, units[0] / units[1:]
        )


def calibrated(
    folds: CrossFitting,
    held_out: HeldOut,
    crossed: Solver,
    final: Solver,
    sample: CostSample,
    limits: Floats,
    multipliers: Floats,
    units: Floats,
) -> tuple[Floats, Floats]:
    """The multipliers of the folds' policies and of the final one, which both leave a margin.

    The folds' policies show how far the linearized costs are from the doubly robust ones.
    """
    some = crossed.at(held_out.own[sample.rows])
    for _ in range(2):
        scores = folds.scores(held_out, crossed(multipliers).policy)
        linearized = sample.costs(some(multipliers).policy, some.q)
        allowed = limits - [
            _excess(scores, h, x, limits[h - 1]) for h, x in enumerate(linearized, 1)
        ]
        multipliers = sample.multipliers(some, some.q, allowed, multipliers, units)
    own = final.at(folds.steps.state[sample.rows])
    return multipliers, sample.multipliers(own, some.q, allowed, multipliers, units)


def _excess(scores: Scores, head: int, linearized: float, limit: float) -> float:
    """How much more than its ``linearized`` cost a policy may well spend."""
    margin = _MARGIN * standard_error(scores.values[:, head])
    if is_biased(scores, head):
        return min(margin, _MOST_MARGIN * abs(limit))
    return float(scores.values[:, head].mean() - linearized + margin + scores.above[head])
