"""Monte-Carlo rollouts, completed by a network that is then fitted to them."""

import math
from typing import Any

import numpy as np

from gpmd_agent.evaluators.network import Network
from gpmd_agent.evaluators.rollout import schedule
from gpmd_agent.evaluators.rollout.errors import (
    ErrorMeasurement,
    errors_of,
    improvement,
    residuals_of,
)
from gpmd_agent.evaluators.rollout.settings import RolloutSettings
from gpmd_agent.evaluators.rollout.simulation_sampler import SimulationSampler
from gpmd_agent.evaluators.rollout.targets import Targets
from gpmd_agent.evaluators.shared.base import DefaultLimits, Estimate, Lagrangian
from gpmd_agent.evaluators.shared.network import NetworkEstimator
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.qfunctions.network import NetworkQ
from gpmd_agent.sampling.step_counter import StepLimitReached, uninterrupted
from gpmd_envs.numerics.arrays import Floats, State
from gpmd_envs.simulation.batches import StateBatch
from gpmd_envs.simulation.simulator import FunctionSimulation

_NETWORK = Network(hidden=(64, 64), learning_rate=2e-3, batch_size=256)
# The usual gradient steps of an iteration.
_GRADIENT_STEPS = 120
# There are fewer if they would show each state more often than this.
_MOST_EPOCHS = 4
# There are never fewer than this.
_FEWEST_GRADIENT_STEPS = 10
_DUAL_SHARE = 0.3  # Of the newest weights, in the dual.
_LEAST_RATE = 0.02  # Of the learning rate, which falls to that over the second half of the steps.
# The steps of a bare ``learn`` in a ``Simulator``.
_BATCHED_TIMESTEPS = 10_000_000
# The same in an environment that is stepped one state at a time.
_TIMESTEPS = 200_000
_RECENT = 16  # States that the history's breach is taken at.


class FittedRolloutEstimator(NetworkEstimator):
    """Approximate policy evaluation as in rollout-based policy iteration.

    The allowed actions, or the likeliest where steps are few, are rolled out from states that the
    policy visits. The network completes the returns with its value of the dual's policy, so noise
    does not bias them upwards as a maximum would. It is then regressed on those actions at once.
    """

    sampler: SimulationSampler
    saved = ("least", "most")
    measuring_share = 0.06

    def __init__(self, settings: RolloutSettings, sampler: SimulationSampler) -> None:
        own = settings.network
        super().__init__(own if isinstance(own, Network) else _NETWORK, sampler)
        self.rollout = settings
        self.targets = Targets()
        # Of the regularized rewards seen, and of each cost.
        self.least, self.most = np.zeros((2, self.network.heads))
        self.measured = schedule.Measured(len(self.problem.axes.actions))

    @property
    def limits(self) -> DefaultLimits:  # type: ignore[override]
        batched = isinstance(self.sampler.simulation, FunctionSimulation)
        return DefaultLimits(_BATCHED_TIMESTEPS if batched else _TIMESTEPS)

    def default_eta(self, tau: float, precision: float) -> float:
        return self._averaging_eta(_DUAL_SHARE / (1 - _DUAL_SHARE), tau, precision)

    def estimate(
        self, policy: OraclePolicy, tau: float, iteration: int, lagrangian: Lagrangian
    ) -> Estimate:
        total = self._total_steps
        with self.network.threads():
            cost_runs = self.sampler.measure_costs(policy, total)
            plan, states, rewards = self._walk(policy, total, iteration)
            tried = self.sampler.likeliest(policy, states, plan.actions)
            rollouts = self.sampler.roll_out(
                policy, tau, states, tried, plan.rollouts, plan.horizon
            )
            fresh = self.problem.batch_of_values(states.values, states.masks)
            last = self._q(lagrangian)
            # Predicted before the training, so that the errors are those on unseen rollouts.
            predicted = last(fresh.inputs)
            choice = policy.at(fresh)
            with uninterrupted():
                returns = self.targets.add(rollouts, policy, last, tau, iteration)
                self.measured = schedule.Measured(
                    float((fresh.oracle.upper > 0).sum(axis=1).mean()),
                    rollouts.steps / (int(rollouts.allowed.sum()) * plan.rollouts * plan.horizon),
                    self.sampler.distinct_share,
                    self._horizon,
                )
                penalties = np.outer(tau * choice.penalty, np.arange(self.network.heads) == 0)
                self.least = np.minimum(self.least, rewards.min(axis=0) - penalties.max(axis=0))
                self.most = np.maximum(self.most, rewards.max(axis=0) - penalties.min(axis=0))
                spread = rollouts.returns.std(axis=(0, 1, 2))
                self._train(np.vstack([rewards, spread]), self.counter.steps / total)
            residuals = residuals_of(predicted, returns, rollouts.allowed)
            errors = errors_of(residuals, rollouts.allowed)
            gains = improvement(predicted, residuals, errors, fresh.oracle, choice, tau)
            q = self._q(lagrangian)
            v, value = self._values(q, policy, tau, states[:_RECENT])
        gain = None if gains is None else float(np.average(gains, weights=self.sampler.weights))
        details: dict[str, Any] = {
            "network_value": value,
            "rollouts": plan.rollouts,
            "horizon": plan.horizon,
            "states": len(states),
            "improvement": None if gain is None else max(gain, 0.0) * self._horizon,
            "least_improvement": None,
            "reward": float(rewards[:, 0].mean()),
        }
        noise = math.sqrt(errors.noise)
        return Estimate(q, v, value, errors.root, noise, details, cost_runs=cost_runs)

    def measure_error(self, policy: OraclePolicy, q: Any, tau: float) -> dict[str, Any]:
        with self.network.threads():
            return ErrorMeasurement(self.sampler, policy, q, tau, self._horizon).columns()

    def state(self) -> State:
        return {**super().state(), "targets": self.targets.state(), "measured": [*self.measured]}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.targets.restore(state["targets"])
        self.measured = schedule.Measured(*state["measured"])

    @property
    def _total_steps(self) -> float:
        """What the schedule is spread over. Without a step limit, the learning rate is kept up."""
        if self.counter.limit < math.inf:
            return self.counter.limit
        return max(self.limits.timesteps, min(2 * self.counter.steps, 1e8))

    @property
    def _horizon(self) -> float:
        """The expected discounted length of an episode, or its time limit if that is infinite."""
        rate = 1 - self.problem.gamma * (1 - self.sampler.ending_rate)
        return 1 / rate if rate else min(self.sampler.time_limit, self.problem.planning_horizon)

    def _walk(
        self, policy: OraclePolicy, total: float, iteration: int
    ) -> tuple[schedule.Plan, StateBatch, Floats]:
        """The iteration's plan, and as many of its states as the step limit has room for."""
        counter = self.counter
        settings = self.rollout
        measured = self.measured
        first = not self.sampler.walked
        plan = schedule.plan(
            total, counter.left, measured, first, settings.rollouts, settings.horizon
        )
        plan = plan._replace(actions=min(plan.actions, len(self.problem.axes.actions)))
        each = plan.actions * plan.rollouts * plan.horizon  # At most.
        counter.on_progress()
        room = (counter.left - plan.chains * plan.walk) / each
        # A remnant is not worth an iteration.
        remnant = (
            counter.left < total / schedule.ITERATIONS / 4 and iteration > counter.first_iteration
        )
        if room < 1 or remnant:
            raise StepLimitReached
        wanted = int(min(plan.states, room))
        return plan, *self.sampler.walk(policy, plan.chains, plan.walk, wanted)

    def _values(
        self, q: NetworkQ, policy: OraclePolicy, tau: float, recent: StateBatch
    ) -> tuple[Floats, float]:
        """The policy's values in the ``recent`` states, and its mean value at the start."""
        problem = self.problem
        first = self.sampler.starts()
        problem.recent = problem.batch_of_values(recent.values, recent.masks)
        v = policy.at(problem.recent).backup(q(problem.recent.inputs), tau)
        starts = problem.batch_of_values(first.values, first.masks)
        rewarded = self.network.outputs(q.weights, starts.inputs)[:, 0]
        return v, float(policy.at(starts).backup(rewarded, tau).mean())

    def _train(self, rewards: Floats, progress: float) -> None:
        settings = self.settings
        rng = np.random.default_rng([self.sampler.seed, self.counter.steps])
        steps = min(_GRADIENT_STEPS, _MOST_EPOCHS * len(self.targets) / settings.batch_size)
        count = math.ceil(max(steps, _FEWEST_GRADIENT_STEPS)) * settings.batch_size
        inputs, allowed, discounts, targets = self.targets.sample(rng, count)
        scales = self._rescale(inputs, np.sqrt(np.mean(rewards**2, axis=0)))
        # No return is beyond that of earning the most extreme reward at every step.
        limits = [each * min(self.problem.horizon, 1e30) for each in (self.least, self.most)]
        targets = self._centred(inputs, allowed, discounts, targets, limits)
        rate = settings.learning_rate * min(max(2 * (1 - progress), _LEAST_RATE), 1)
        targets = targets.transpose(0, 2, 1)
        self.regression.fit(inputs, allowed, targets, settings.batch_size, rate, scales)
