"""The dual variable for actions that are amounts, which follows the gradient of Q.

With amounts, the mirror-descent step is ξ(s) ← ξ(s) + η·∇Q̂(s, π(s)), and the policy is the
projection of ξ onto the limits (as in policy dual averaging; Ju and Lan, 2022). The gradients with
respect to the action, called slopes, are known only in the sampled states. So ξ is a network, which
Adam trains along the slopes. The step size η multiplies Adam's learning rate.
"""

from collections.abc import Callable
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
from gpmd_agent.qfunctions.trend import constant_network
from gpmd_envs.numerics.arrays import Array, Floats, Ints, State
from gpmd_envs.numerics.compiled import one_blas_thread
from gpmd_envs.spaces.limits import Limits

# Slopes are clipped at this multiple of the typical slope.
_STEEPEST = 10.0
# A ξ that is one unit outside the limits is pulled back with this share of a typical slope.
_PULL = 0.3
# If a Lagrange multiplier changes after training, the slopes change too. A change the size of a
# typical slope moves the amounts by this many units.
_RESPONSE = 0.1


@dataclass(frozen=True)
class GradientDual(Dual):
    """``q`` is ξ itself. Amounts have no penalty, so τ is 0 and the precision is not used."""

    q: AmountQ
    optimizer: Adam = field(default_factory=Adam)

    @classmethod
    def start(cls, estimator: Estimator, eps_opt: float) -> tuple[Dual, Policy]:
        dual = cls(_first_xi(cast(SlopeEstimator, estimator)))
        return dual, dual.policy(estimator.problem, eps_opt)

    def step(self, estimate: Estimate, policy: Policy, eta: float, tau: float) -> Dual:
        slopes = estimate.slopes
        assert slopes is not None
        scales = slopes.scales
        model = self.q.model
        if not self.optimizer.steps:  # The random hidden layers are meant for standardized inputs.
            model = model.with_normalization(mean=scales.mean, std=scales.std)
        new = replace(model.normalization, mean=scales.mean, std=scales.std, units=scales.units)
        loss: Callable[[Ints, Floats], Floats]
        if slopes.lagrangian is None:
            # Imitating a baseline sets the starting point of the descent, so η does not scale it.
            loss, learning_rate = partial(_imitation, slopes), slopes.learning_rate
        else:
            loss, learning_rate = partial(_descent, slopes), eta * slopes.learning_rate
        optimizer = deepcopy(self.optimizer)  # The last iterate must stay whole after a Ctrl-C.
        with one_blas_thread():
            model = model.rescaled(new)
            denormalized = model.normalization.denormalized

            def derivative(rows: Ints, outputs: Array) -> Floats:
                return loss(rows, denormalized(outputs)[..., 0])

            minibatches = [(rows, partial(derivative, rows)) for rows in slopes.minibatches]
            model = model.trained(optimizer, slopes.inputs, minibatches, learning_rate)
        response = -(_RESPONSE * scales.shared_units / scales.slopes) * scales.cost_slopes
        xi = AmountQ(model, slopes.multipliers, slopes.multipliers, response)
        return GradientDual(xi, optimizer=optimizer)

    def state(self) -> State:
        return {"q": self.q.state(), "optimizer": vars(self.optimizer)}

    @classmethod
    def restored(cls, state: State, estimator: Estimator) -> Dual:
        xi = _first_xi(cast(SlopeEstimator, estimator)).restored(state["q"])
        return cls(xi, optimizer=Adam(**state["optimizer"]))


def _first_xi(estimator: SlopeEstimator) -> AmountQ:
    """In every state, ξ starts halfway between doing nothing and the middle of the range."""
    problem = estimator.problem
    half_range = estimator.half_range
    first = (estimator.nothing + problem.spaces.actions.low + half_range) / 2
    seed = 2 * estimator.sampler.seed  # The estimator's value network uses this seed plus one.
    model = constant_network(problem.width, estimator.settings.hidden, first, half_range, seed)
    multipliers = np.zeros(len(problem.objective.budgets))
    return AmountQ(model, multipliers, multipliers, np.zeros((len(multipliers), len(first))))


def _descent(slopes: Slopes, rows: Ints, xi: Floats) -> Floats:
    """Return the gradient, with respect to the normalized ξ, of a loss that follows Q's slopes.

    A weak pull towards the limits keeps ξ from drifting so far outside that it could not return.
    """
    assert slopes.lagrangian is not None
    scales = slopes.scales
    limits = Limits(slopes.limits.tables[rows], slopes.limits.integer)
    outside = (xi - limits.nearest(xi)) / scales.shared_units
    ascent = np.clip(slopes.lagrangian[rows] / scales.slopes, -_STEEPEST, _STEEPEST)
    return scales.units / scales.shared_units * (_PULL * outside - ascent) / len(rows)


def _imitation(slopes: Slopes, rows: Ints, xi: Floats) -> Floats:
    """Return the gradient, for the normalized ξ, of the squared error to the baseline's amounts."""
    return (xi - slopes.amounts[rows]) / slopes.scales.units / len(rows)
