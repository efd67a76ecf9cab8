"""The dual variable for actions that are amounts, which follows the gradient of Q.

With amounts, the mirror-descent step is ξ(s) ← ξ(s) + η·∇Q̂(s, π(s)), and the policy is the
projection of ξ onto the limits (as in policy dual averaging; Ju and Lan, 2022). The gradients with
respect to the action, called slopes, are known only in the sampled states. So ξ is a network, which
Adam trains along the slopes. The step size η multiplies Adam's learning rate.
"""

from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import numpy as np

from gpmd_agent.algorithms.dual import Dual
from gpmd_agent.evaluators.rollout.slope_estimator import SlopeEstimator
from gpmd_agent.evaluators.shared.base import Estimate, Estimator
from gpmd_agent.policies.policy import Policy
from gpmd_agent.qfunctions.adam import Adam
from gpmd_agent.qfunctions.amounts import AmountQ, Slopes
from gpmd_envs.numerics.arrays import Array, Floats, Ints, State
from gpmd_envs.numerics.compiled import one_blas_thread

# If the network's output ξ lies outside the action's limits, a term in the gradient pulls it back.
# At a distance of one typical size of the amount, this pull is this many times the mean absolute
# slope of Q in that state.
_PULL = 1.5
# The pull of ξ back towards the action's limits is proportional to the size of Q's slopes. This
# share of a typical slope is added to that size, so that there is a pull even where Q is flat.
_LEAST_SLOPE = 0.03
# If a Lagrange multiplier changes after training, the slopes of the Lagrangian Q change too, and
# the policy's amounts are shifted to match. A change the size of a typical slope shifts an amount
# by this share of its typical size.
_RESPONSE = 0.1


@dataclass(frozen=True)
class GradientDual(Dual):
    """The dual variable ξ for actions that are amounts, such as order quantities.

    The field ``q`` holds the network ξ itself, and not an estimate of Q. A policy over amounts has
    no regularizing penalty, so τ is 0, and the precision of the policy update is not used.
    """

    q: AmountQ
    optimizer: Adam = field(default_factory=Adam)

    @classmethod
    def start(cls, estimator: Estimator, eps_opt: float) -> tuple[Dual, Policy]:
        dual = cls(cast(SlopeEstimator, estimator).constant_xi())
        return dual, dual.policy(estimator.problem, eps_opt)

    def step(self, estimate: Estimate, policy: Policy, eta: float, tau: float) -> Dual:
        slopes = estimate.slopes
        assert slopes is not None
        scales = slopes.scales
        xi = slopes.start or self.q
        model = xi.model
        # The optimizer is copied, so that Ctrl-C during the update leaves the last iterate intact.
        optimizer = Adam() if slopes.start else deepcopy(self.optimizer)
        if not optimizer.steps:  # The random hidden layers are meant for standardized inputs.
            model = model.with_normalization(mean=scales.mean, std=scales.std)
        new = replace(model.normalization, mean=scales.mean, std=scales.std, units=scales.units)
        # Imitating a baseline sets the starting point of the descent, so η does not scale it.
        learning_rate = slopes.learning_rate * (1.0 if slopes.lagrangian is None else eta)
        with one_blas_thread():
            model = model.rescaled(new)
            denormalized = model.normalization.denormalized

            def derivative(rows: Ints, outputs: Array) -> Floats:
                return _gradient(slopes, rows, denormalized(outputs)[..., 0]) / len(rows)

            minibatches = [(rows, partial(derivative, rows)) for rows in slopes.minibatches]
            model = model.trained(optimizer, slopes.inputs, minibatches, learning_rate)
        xi = replace(
            xi,
            model=model,
            switches=xi.switches._replace(least=scales.least),
            trained_at=slopes.multipliers,
            multipliers=slopes.multipliers,
            response=-_RESPONSE * scales.shared_units * scales.cost_slopes / scales.slopes,
        )
        return GradientDual(xi, optimizer=optimizer)

    def state(self) -> State:
        return {"q": self.q.state(), "optimizer": vars(self.optimizer)}

    @classmethod
    def restored(cls, state: State, estimator: Estimator) -> Dual:
        xi = cast(SlopeEstimator, estimator).constant_xi().restored(state["q"])
        return cls(xi, optimizer=Adam(**state["optimizer"]))


def _gradient(slopes: Slopes, rows: Ints, xi: Floats) -> Floats:
    """Return the gradient, with respect to the normalized ξ, of a loss that follows Q's slopes.

    The slopes were measured at ``slopes.points``, which lie within the action's limits. The
    gradient has a term that pulls ξ towards those points, so that ξ cannot drift so far outside the
    limits that it could not return. The pull is proportional to the size of each state's slope. A
    pull of the same strength in all states would overwhelm the slopes wherever they are small, such
    as far from any sharp drop in the return.

    While the policy imitates a baseline, the points are the baseline's actions, and the pull is the
    whole loss.
    """
    scales = slopes.scales
    outside = np.nan_to_num(xi - slopes.points[rows])
    if slopes.lagrangian is None:
        return outside / scales.units
    ascent = slopes.lagrangian[rows] / scales.slopes
    # All outputs of a state share the pull's strength. The pull is then perpendicular to a limit
    # on their sum, and does not change how they divide that sum.
    varied = ~np.isnan(slopes.points[rows])
    sizes = (np.abs(ascent) * varied).sum(axis=1) / np.maximum(varied.sum(axis=1), 1)
    pull = _PULL * (sizes[:, None] + _LEAST_SLOPE) * outside / scales.shared_units
    return scales.units / scales.shared_units * (pull - ascent)
