"""Computes the policy that ``fit`` returns, and its estimated value, from cross-fitted Q."""

from dataclasses import dataclass
from warnings import warn

import numpy as np

from gpmd_agent.logs.budgets import CostSample, Solver, Units, calibrated
from gpmd_agent.logs.estimate import OffPolicyEstimate, attainable, described
from gpmd_agent.logs.held_out import HeldOut
from gpmd_agent.logs.intervals import mean_of
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.qfunctions.network import lagrangian
from gpmd_agent.readers.log_table import Log
from gpmd_envs.files.writing import label_text
from gpmd_envs.numerics.arrays import Bools, Floats, State
from gpmd_envs.warnings import RuleWarning

# The final Lagrange multipliers are computed on at most this many rows.
_ROWS = 100_000
# The default regularization weight tau, as a share of the standard deviation of one step's outcome.
_DEFAULT_TAU = 0.05
# In a large log, the default tau is capped at this many standard errors of the mean outcome.
_TAU_ERRORS = 2.0


def default_tau(noise: float, rows: float) -> float:
    """Return the default tau, given the standard deviation ``noise`` of one step's outcome.

    ``rows`` is the log's effective sample size: the size of a simple random sample that would be as
    informative as the log.
    """
    return noise * min(_DEFAULT_TAU, _TAU_ERRORS / rows**0.5)


@dataclass(frozen=True)
class FinalPolicy:
    """The fitted policy in the log's states, with its off-policy estimate.

    Attributes:
        choice: The policy and its penalty, as the oracle returned them.
        q: The Q from which the policy was computed. It is the Lagrangian: the reward's Q minus each
            cost's Q times its multiplier.
        multipliers: The Lagrange multipliers of the budgets, for discounted costs.
        shadow_prices: The Lagrange multipliers in each budget's own units.
        estimate: The cross-fitted estimate. Each fold of the log scores a policy that was trained
            on the other folds.
    """

    choice: Choice
    q: Floats
    tau: float
    multipliers: Floats
    shadow_prices: Floats
    estimate: OffPolicyEstimate

    @classmethod
    def of(
        cls,
        log: Log,
        held_out: HeldOut,
        crossed: Solver,
        final: Solver,
        multipliers: Floats,
        units: Floats,
        seed: int,
    ) -> "FinalPolicy":
        """Calibrate the Lagrange multipliers, and score the resulting policy.

        Args:
            log: The log that is being fitted.
            held_out: The held-out predictions with which the folds' policies are scored.
            crossed: Computes each fold's policy, which was trained on the other folds, in the
                states of that fold. Its rows are those of ``held_out.q``.
            final: Computes the final policy, which uses all folds, in the log's states.
            multipliers: A first guess at the Lagrange multipliers.
            units: The typical size of the reward, and then of each cost.
            seed: The seed for sampling the rows on which costs are estimated.
        """
        steps = held_out.steps
        objective = held_out.objective
        limits = np.array([budget.limit for budget in objective.budgets], float)
        budget_units = Units.of(steps, objective, int(log.starts.sum()))
        crossed_multipliers = multipliers
        if objective.budgets:
            rng = np.random.default_rng(seed)
            sample = CostSample.of(steps, objective, np.arange(log.rows), _ROWS, rng)
            bounds = (limits - budget_units.offsets) / budget_units.scales
            sizes = np.abs(limits) / budget_units.scales
            crossed_multipliers, multipliers = calibrated(
                held_out, crossed, final, sample, bounds, sizes, multipliers, units
            )
        choice = final(multipliers)
        crossed_policy = crossed(crossed_multipliers).policy
        estimate = OffPolicyEstimate.of_scores(held_out.scores(crossed_policy), fitted=True)
        in_sample = held_out.scores(choice.policy[held_out.states]).gains[:, 0]
        estimate = budget_units.of_budgets(estimate).against(float(mean_of(steps, in_sample)))

        # The final policy was trained on more data than any fold's policy, so it may be better. The
        # intervals are extended upward by an estimate of the difference.
        q = lagrangian(final.q, multipliers)
        changes = ((choice.policy[held_out.states] - crossed_policy) * q[held_out.states]).sum(1)
        more = float(steps.discounts(objective.gamma) @ changes[held_out.own] / steps.starts.sum())
        estimate = estimate.widened(max(more, 0.0)).within(*attainable(log, objective.gamma))
        prices = multipliers * budget_units.cost_scale
        return cls(choice, q, final.tau, multipliers, prices, estimate)

    def fields(self, log: Log, supported: Bools) -> State:
        """Return the fields of a ``Fit`` that do not depend on how Q is stored."""
        estimate = self.estimate
        warn_of_unsupported(log, self.choice.policy * ~supported)
        return estimate_fields(log, estimate) | {
            "policy": self.choice.policy,
            "q": self.q,
            "v": self.choice.backup(self.q, self.tau),
            "tau": self.tau,
            "actions": log.actions,
            "bins": log.bins,
            "costs": estimate.values[1:],
            "cost_intervals": estimate.intervals[1:],
            "shadow_prices": self.shadow_prices,
        }


def estimate_fields(log: Log, estimate: OffPolicyEstimate) -> State:
    """Return the fields of a ``Fit`` that hold its off-policy estimate."""
    estimate = estimate.allowing_for_unseen(log)
    return {
        "value": float(estimate.values[0]),
        "value_interval": estimate.intervals[0],
        "gain": estimate.gain,
        "gain_interval": estimate.gain_interval,
        "effective_sample_size": estimate.effective_sample_size,
        "unsupported_share": estimate.unsupported_share,
        "basis": described(log, estimate.method, estimate.obstacle),
        "_optimism": estimate.optimism,
    }


def warn_of_unsupported(log: Log, unsupported: Floats) -> None:
    """Warn if the policy takes actions that the log does not support.

    ``unsupported`` is the (S, A) policy with the supported actions set to zero.
    """
    states = np.flatnonzero(unsupported.any(axis=1))
    if len(states):
        example = label_text(log.states[states[0]])[:200]
        warn(
            f"in {len(states):,} state(s), such as {example!r}, the logged actions cannot keep the "
            "rules, so the policy also takes actions that the log never shows there",
            RuleWarning,
            stacklevel=5,
        )
