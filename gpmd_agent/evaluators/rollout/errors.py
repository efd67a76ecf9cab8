"""A network's error, as rollouts show it.

Adding a constant to a state's Q changes no policy, so all errors here are those of advantages. A
short rollout is completed by the network, and so shares most of its bias. Only long ones show that.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfcx

from gpmd_agent.evaluators.rollout.simulation_sampler import SimulationSampler
from gpmd_agent.evaluators.rollout.targets import completed
from gpmd_agent.oracle.oracle import Choice, Oracle
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.qfunctions.network import NetworkQ
from gpmd_envs.numerics.arrays import Bools, Floats
from gpmd_envs.simulation.batches import StateBatch

# A measurement rolls out from at least this many states, if its steps allow that at all.
_FEWEST_STATES = 14
# It takes more where the error stands out from the noise, up to this many.
_MOST_STATES = 1000
# The most actions that it tries in a state. Of more, the likeliest are favoured.
_MOST_ACTIONS = 16
# The share of its steps for the walk that finds the states.
_WALKING = 0.08
# The steps of each chain of that walk.
_WALK = 24
# The share of its steps for a pilot, which shows how many rollouts a state needs.
_PILOT = 0.15
# The fewest rollouts of an action, as two halves must each show their noise.
_FEWEST_ROLLOUTS = 4


class Errors(NamedTuple):
    """Mean squares over the states and the actions that were rolled out."""

    network: float  # From the expected return. It is unbiased, so it may be negative.
    resolution: float  # The standard error of that.
    noise: float  # Of the mean of an action's returns; infinite with one rollout.

    @property
    def root(self) -> float:
        """The network's root mean square error.

        An error that the noise hides is not zero, so this takes the mean of its square over what
        the measurement leaves possible: a normal distribution, cut off at zero.
        """
        if not self.resolution:
            return math.sqrt(max(self.network, 0.0))
        z = self.network / self.resolution
        mills = math.sqrt(2 / math.pi) / float(erfcx(-z / math.sqrt(2)))
        return math.sqrt(self.resolution * max(z + mills, 0.0))


def residuals_of(q: Floats, returns: Floats, known: Bools) -> Floats:
    """The (n, A, rollouts) ``returns`` less ``q``, centred over the ``known`` actions; else 0."""
    residuals = (returns - q[:, :, None]) * known[:, :, None]
    common = residuals.sum(axis=1, keepdims=True) / known.sum(axis=1)[:, None, None]
    return (residuals - common) * known[:, :, None]


def errors_of(residuals: Floats, known: Bools) -> Errors:
    """With one rollout an action, its noise counts as the network's error."""
    weights = known / known.sum(axis=1, keepdims=True)
    n, _, m = residuals.shape
    squares = (weights * residuals.mean(axis=2) ** 2).sum(axis=1)
    if m == 1:
        return Errors(float(squares.mean()), 0.0, math.inf)
    noise = (weights * residuals.var(axis=2, ddof=1)).sum(axis=1) / m
    own = squares - noise
    return Errors(float(own.mean()), float(own.std() / math.sqrt(n)), float(noise.mean()))


def improvement(
    q: Floats, residuals: Floats, errors: Errors, oracle: Oracle, policy: Choice, tau: float
) -> Floats | None:
    """What a step of policy iteration would gain at one decision, in each of the states.

    The new policy is chosen on half of the rollouts, shrunk towards ``q``, and scored on the other
    half. That is unbiased for the new policy, which more rollouts could make better still.
    """
    half = residuals.shape[2] // 2
    if half == 0:
        return None
    trust = errors.root**2 / (errors.root**2 + 2 * errors.noise or 1.0)
    one = residuals[..., :half].mean(axis=2)
    other = residuals[..., half:].mean(axis=2)
    gains = [
        oracle.maximize(q + trust * choosing, tau, 1e-4 * tau).backup(q + scoring, tau)
        - policy.backup(q + scoring, tau)
        for choosing, scoring in ((one, other), (other, one))
    ]
    return np.mean(gains, axis=0)


class ErrorMeasurement:
    """Long rollouts from a few of the states that the policy visits. They train nothing.

    Args:
        sampler: Takes the steps, until its counter's limit.
        policy: The one whose Q is in question.
        q: The network's estimate of that.
        tau: The weight of the penalty.
        horizon: The expected discounted length of an episode.
    """

    def __init__(
        self,
        sampler: SimulationSampler,
        policy: OraclePolicy,
        q: NetworkQ,
        tau: float,
        horizon: float,
    ) -> None:
        self.sampler = sampler
        self.policy = policy
        self.q = q
        self.tau = tau
        self.horizon = horizon
        steps = sampler.counter.left
        self.actions = min(len(policy.problem.axes.actions), _MOST_ACTIONS)
        # The steps of each pair go about equally into its rollouts' length and their number.
        each = steps / (_FEWEST_STATES * self.actions)
        self.length = max(1, round(min(1.2 * math.sqrt(each), 3 * horizon)))

    def columns(self) -> dict[str, Any]:
        """For the history. There are none if the steps are too few."""
        counter = self.sampler.counter
        steps = counter.left
        dearest = self.actions * self.length  # One rollout of each action in one state.
        if (1 - _WALKING) * steps < 2 * _FEWEST_ROLLOUTS * dearest:
            return {}
        chains = math.ceil(_WALKING * steps / _WALK)
        walk = max(1, int(_WALKING * steps / chains))
        wanted = min(_MOST_STATES, chains * walk, int(steps / (_FEWEST_ROLLOUTS * dearest)))
        states, _ = self.sampler.walk(self.policy, chains, walk, wanted)
        weights = self.sampler.weights
        few = states[:_FEWEST_STATES]
        before = counter.steps
        residuals, known = self._residuals(few, _PILOT * steps)
        if not residuals.shape[2]:
            return {}
        cost = (counter.steps - before) / (len(few) * residuals.shape[2])
        count = min(int(counter.left / cost / self._rollouts_needed(residuals, known)), len(states))
        if count >= 2 * len(few):
            residuals, known = self._residuals(states[:count], counter.left)
        else:
            count = len(few)
            residuals = np.dstack([residuals, self._residuals(few, counter.left)[0]])
        if residuals.shape[2] < 2:
            return {}
        return self._summary(states[:count], weights[:count], residuals, known)

    def _rollouts_needed(self, residuals: Floats, known: Bools) -> float:
        """So many bring the noise down to an error that the pilot surely showed."""
        errors = errors_of(residuals, known)
        shown = errors.network - errors.resolution
        if not errors.noise:
            return _FEWEST_ROLLOUTS
        if shown <= 0:
            return math.inf
        return max(errors.noise * residuals.shape[2] / shown, _FEWEST_ROLLOUTS)

    def _residuals(self, states: StateBatch, steps: float) -> tuple[Floats, Bools]:
        """Of as many rollouts as surely fit into ``steps``. Those that end early leave room."""
        counter = self.sampler.counter
        end = counter.steps + steps
        dearest = len(states) * self.actions * self.length
        batch = self.policy.problem.batch_of_values(states.values, states.masks)
        predicted = self.q(batch.inputs)
        known = self.sampler.likeliest(self.policy, states, self.actions)
        parts = [np.zeros((*predicted.shape, 0))]
        rollouts = min(max(int(steps / dearest), 2), int(counter.left / dearest))
        while rollouts:
            counter.on_progress()
            done = self.sampler.roll_out(
                self.policy, self.tau, states, known, rollouts, self.length
            )
            parts.append(completed(done, self.policy, self.q, self.tau))
            rollouts = (
                int((end - counter.steps) / dearest) if end - counter.steps > steps / 10 else 0
            )
        return residuals_of(predicted, np.dstack(parts), known), known

    def _summary(
        self, states: StateBatch, weights: Floats, residuals: Floats, known: Bools
    ) -> dict[str, Any]:
        errors = errors_of(residuals, known)
        batch = self.policy.problem.batch_of_values(states.values, states.masks)
        choice = self.policy.at(batch)
        gains = improvement(self.q(batch.inputs), residuals, errors, batch.oracle, choice, self.tau)
        assert gains is not None
        gains = gains * weights / weights.mean() * self.horizon
        gain = float(gains.mean())
        return {
            "eps_eval": errors.root,
            "standard_error": math.sqrt(errors.noise),
            "improvement": max(gain, 0.0),
            "least_improvement": max(gain - 2 * float(gains.std()) / math.sqrt(len(gains)), 0.0),
        }
