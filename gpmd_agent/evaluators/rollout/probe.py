"""Long rollouts from a few states, which show the network's error and the best length to train on.

A short rollout bootstraps from the network, and so shares most of the network's bias. A long
rollout has less bias, but has more noise and costs more steps. A long rollout also gives the return
of every shorter length, so one probe measures bias, noise and cost at each length.
"""

import math
from typing import Any

import numpy as np

from gpmd_agent.evaluators.rollout.choices import likeliest_changes
from gpmd_agent.evaluators.rollout.errors import errors_of, improvement, residuals_of
from gpmd_agent.evaluators.rollout.schedule import Measured
from gpmd_agent.evaluators.rollout.simulation_sampler import SimulationSampler
from gpmd_agent.evaluators.rollout.targets import completed
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.qfunctions.network import NetworkQ
from gpmd_envs.simulation.batches import StateBatch

# A probe rolls out from at least this many states.
_FEWEST_STATES = 14
# A probe uses more states if the network's error stands out from the noise, up to this many.
_MOST_STATES = 1000
# The most actions that a probe tries in a state. If there are more, it favours the likeliest.
_MOST_ACTIONS = 16
# The fewest rollouts of an action from which the variance of its return can be estimated.
_FEWEST_ROLLOUTS = 2
# The share of a probe's steps that is spent on running the policy to find the rollouts' start
# states.
_WALKING = 0.08
# The most steps that each parallel episode takes while a probe collects its start states.
_LONGEST_WALK = 24
# A probe may leave this share of its steps unused. Using them up would take a series of ever
# smaller batches of rollouts, and small batches are slow.
_UNUSED = 0.2
# How much of one iteration's noise stays in the network. The network's squared error is about this
# many times the variance of the mean of all that iteration's rollouts of an action. The figure is
# empirical, from inventory, queueing and revenue problems.
_NOISE_KEPT = 10.0


def least_steps(actions: float, length: int) -> float:
    """The fewest steps that a probe needs, with this many actions and rollouts of this length."""
    each = min(math.ceil(actions), _MOST_ACTIONS) * length
    return _FEWEST_STATES * _FEWEST_ROLLOUTS * each / (1 - _WALKING)


class Probe:
    """Measures a Q-network's error by rollouts of several lengths.

    All the rollouts are played in the constructor. They are not used for training.

    Args:
        sampler: Finds the start states, and plays the rollouts.
        policy: The policy whose Q is measured.
        q: The network's estimate of the policy's Q.
        tau: The weight of the regularizer's penalty.
        lengths: The rollout lengths to measure at, in increasing order.
        steps: The most steps to take, which must be at least ``least_steps``.
        measured: The measurements of earlier probes and iterations.

    Attributes:
        residuals: (lengths, states, A, rollouts) The result of ``residuals_of`` at each length.
        lasting: (lengths,) The mean number of steps that a rollout took, at each length.
    """

    def __init__(
        self,
        sampler: SimulationSampler,
        policy: OraclePolicy,
        q: NetworkQ,
        tau: float,
        lengths: list[int],
        steps: float,
        measured: Measured,
    ) -> None:
        self.policy = policy
        self.tau = tau
        self.lengths = lengths
        end = sampler.counter.steps + steps
        states = self._states(sampler, steps, measured)
        self.weights = sampler.weights / sampler.weights.mean()
        self.batch = policy.problem.batch_of_values(states.values, states.masks)
        self.predicted = q(self.batch.inputs)
        changes = likeliest_changes(policy, self.batch, _MOST_ACTIONS, sampler.generator())
        tried = changes.tried
        self.known = changes.known
        # Rollouts may end early, but the step limit must have room for all of them at full length.
        dearest = len(states) * tried.sum(axis=1).max() * lengths[-1]
        likely = dearest
        returns = [np.zeros((len(lengths), *tried.shape, 0))]
        taken = np.zeros(len(lengths))
        while (left := end - sampler.counter.steps) > _UNUSED * steps:
            rollouts = int(min(left / likely, sampler.counter.left / dearest))
            if not rollouts:
                break
            sampler.counter.on_progress()
            done = sampler.roll_out(policy, tau, states, changes.actions, tried, rollouts, lengths)
            returns.append(
                np.array([changes.shared(completed(each, policy, q, tau)) for each in done])
            )
            taken += [each.steps for each in done]
            likely = done[-1].steps / rollouts
        joined = np.concatenate(returns, axis=3)
        self.rollouts = joined.shape[3]
        self.residuals = [residuals_of(self.predicted, each, self.known) for each in joined]
        self.lasting = taken / max(self.rollouts * tried.sum(), 1)

    def revised(self, measured: Measured, steps: float) -> Measured:
        """Update ``measured`` with the rollout length that minimizes squared bias plus noise.

        ``steps`` is the number of steps in an iteration.
        """
        longest = self.residuals[-1]
        losses = []
        for residuals, lasting in zip(self.residuals, self.lasting, strict=True):
            bias = errors_of(longest - residuals, self.known).root ** 2
            # What the network cannot fit also acts as noise, so the whole residual is counted.
            noise = np.mean(residuals[self.known] ** 2)
            losses.append(bias + _NOISE_KEPT * noise * lasting * measured.actions / steps)
        best = int(np.argmin(losses))
        errors = errors_of(longest, self.known)
        shown = errors.network - errors.resolution
        return measured._replace(
            length=self.lengths[best],
            completion=float(self.lasting[best] / self.lengths[best]),
            noisy=bool(np.ptp(longest, axis=2).any()),
            needed=errors.noise * self.rollouts / shown if shown > 0 else math.inf,
        )

    def columns(self, horizon: float) -> dict[str, Any]:
        """Return the probe's entries for the training history.

        ``horizon`` is the expected discounted length of an episode.
        """
        residuals = self.residuals[-1]
        errors = errors_of(residuals, self.known)
        choice = self.policy.at(self.batch)
        gains = improvement(self.predicted, residuals, errors, self.batch.oracle, choice, self.tau)
        gains = gains * self.weights * horizon
        gain = float(gains.mean())
        return {
            "eps_eval": errors.root,
            "standard_error": math.sqrt(errors.noise),
            "improvement": max(gain, 0.0),
            "least_improvement": max(gain - 2 * float(gains.std()) / math.sqrt(len(gains)), 0.0),
        }

    def _states(self, sampler: SimulationSampler, steps: float, measured: Measured) -> StateBatch:
        each = min(measured.actions, _MOST_ACTIONS) * self.lengths[-1]
        rollouts = max(measured.needed, 2 * _FEWEST_ROLLOUTS)
        wanted = int(
            np.clip((1 - _WALKING) * steps / each / rollouts, _FEWEST_STATES, _MOST_STATES)
        )
        visits = max(_WALKING * steps, wanted)
        chains = int(min(sampler.chains or wanted, visits))
        walk = min(math.ceil(visits / chains), _LONGEST_WALK)
        return sampler.walk(self.policy, chains, walk, min(wanted, chains * walk))[0]
