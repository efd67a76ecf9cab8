"""n-step temporal-difference evaluation of the loop's policy, from a replay buffer."""

from typing import Any

import numpy as np

from gpmd_agent.evaluators.network.experience import EARLY_STEPS, ExperienceSampler
from gpmd_agent.evaluators.network.replay_buffer import Windows
from gpmd_agent.evaluators.network.snapshots import Snapshot, Snapshots
from gpmd_agent.evaluators.shared.base import DefaultLimits, Estimate, Lagrangian
from gpmd_agent.evaluators.shared.network import NetworkEstimator
from gpmd_agent.policies.baseline import NetworkBaseline
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.problems.features import Batch
from gpmd_agent.qfunctions.inference import VALUE_SCALE
from gpmd_agent.qfunctions.network import Weights
from gpmd_agent.runs.step_counter import uninterrupted
from gpmd_agent.runs.sums import Runs
from gpmd_agent.sampling.returns import on_policy_returns
from gpmd_envs.numerics.arrays import Floats, State

_ITERATION = 128  # Steps of the environment between two updates of the policy.
# This share of the steps, the earliest ones, is no longer sampled from the replay buffer. The large
# errors on a poor policy's steps would dominate the loss, and hide the small differences that
# matter to a good policy.
_FORGOTTEN = 0.25
# The final policy averages the network's weights over about this share of the steps. That count of
# steps leaves out episodes that reached the time limit with the same non-positive reward at every
# step (see ``ExperienceSampler.informative_steps``).
_MEMORY = 0.15
# The upper limit on the exploration rate ε while the user's baseline policy takes the steps.
_BASELINE_EPSILON = 0.05
# A round of training is due every ``train_freq`` steps, but none is run during the warm-up. At most
# this many of the skipped rounds are made up for when the warm-up ends.
_CATCH_UP = 50
# The normalization scale of a cost's Q is this many times the typical cost of a step, so that a
# cost's errors weigh less in the loss than the reward's errors.
_COST_UNIT = 3
# The normalization scale of the reward or of a cost is at least this share of its largest value in
# any step. Rare rewards would otherwise be huge after normalization.
_LEAST_UNIT = 0.1


class TemporalDifferenceEstimator(NetworkEstimator):
    """Fits Q to the current policy's n-step returns, which bootstrap from a target network.

    The current policy is computed from GPMD's dual variable, which is a running average of Q.
    """

    sampler: ExperienceSampler
    limits = DefaultLimits(50_000)
    saved = ("target", "trained", "average", "latest", "clock")

    def __init__(self, settings: Any, sampler: ExperienceSampler) -> None:
        parts = len(sampler.problem.spaces.actions.part_sizes)
        super().__init__(settings, sampler, VALUE_SCALE / parts)
        self.target: Weights = np.zeros(0, np.float32)
        # The running average of the network weights that define each iteration's policy (GPMD's
        # dual variable). The newest iteration is not yet included.
        self.average: Weights = np.zeros(0, np.float32)
        self.trained = 0  # The count of environment steps at the last round of training.
        self.snapshots = Snapshots()
        # One row for each recent run without exploration: the step count, and the run's value.
        self.latest = np.zeros((0, 2))
        # Two step counts at the last call of ``estimate``: all steps, and the sampler's
        # ``informative_steps``, which leaves out episodes that timed out with a constant,
        # non-positive reward. The final policy depends on these saved counts, so it is not changed
        # by the steps that are taken after training to evaluate it.
        self.clock = 0, 0

    def default_eta(self, tau: float, precision: float) -> float:
        """Return the default step size η of mirror descent.

        GPMD's dual variable ξ is a running average of Q. With this η, ξ closes the share
        ``dual_rate`` of its distance to Q for each gradient step of the network.
        """
        settings = self.settings
        rate = self.settings.dual_rate
        odds = (1 - rate) ** (-_ITERATION * settings.gradient_steps / settings.train_freq) - 1
        return self._averaging_eta(odds, tau, precision)

    def final_policy(self, policy: OraclePolicy) -> OraclePolicy:
        """Return the policy that training ends with.

        This is the policy of the network's weights averaged over the iterations. If performance
        dropped recently, it is an earlier snapshot of those weights.

        With budgets the result is the newest policy, because the Lagrange multipliers are steered
        by the measured costs of that policy.
        """
        if self.problem.objective.budgets:
            return policy
        fallback = self.snapshots.fallback(self.clock[0])
        return (fallback or self._averaged(policy)).policy(policy)

    def _averaged(self, policy: Any) -> Snapshot:
        """Return the long-run average of the network weights that define ``policy``.

        Those weights are GPMD's dual variable, which is itself a running average of Q. The dual
        variable averages over few steps, because it must follow the changes of Q. The final policy
        can average over far more steps.
        """
        weights = policy.q.weights
        steps = max(self.clock[1], 1)
        share = _ITERATION / (_MEMORY * steps)
        if share < 1 and len(self.average):
            weights = self.average + np.float32(share) * (weights - self.average)
        return Snapshot(weights, policy.temperature)

    def estimate(
        self, policy: OraclePolicy, tau: float, iteration: int, lagrangian: Lagrangian
    ) -> Estimate:
        settings = self.settings
        sampler = self.sampler
        counter = self.counter
        last = counter.steps + counter.within_limit(_ITERATION, 1)
        averaged = None
        is_baseline = isinstance(policy, NetworkBaseline)
        if not (self.problem.objective.budgets or is_baseline):
            averaged = self._averaged(policy)
            self.average = averaged.weights
        runs: list[Runs] = []
        with self.network.threads():
            while counter.steps < min(last, counter.limit):
                epsilon = settings.exploration_steps / (1 + counter.steps)
                epsilon = max(epsilon, settings.exploration_final_eps)
                epsilon = min(epsilon, _BASELINE_EPSILON) if is_baseline else epsilon
                measured = self._measured_policy(policy, averaged)
                for run in sampler.collect(policy, measured, tau, epsilon, settings.train_freq):
                    self.snapshots.add(run, counter.steps)
                    runs.append(run)
                if counter.steps >= settings.warm_up:
                    with uninterrupted():
                        self._train(policy, tau, lagrangian)
        self.clock = counter.steps, sampler.informative_steps
        self.problem.recent = recent = self.problem.batch(sampler.recent)
        q = self._q(lagrangian)
        v = self._values(q.weights, policy, tau, recent) @ np.append(1.0, -q.multipliers)
        starts = self.problem.batch(sampler.first)
        own = float(self._values(q.weights, policy, tau, starts)[:, 0].mean())
        details = {"network_value": own, **sampler.episode_means()}
        own = self.problem.clock.rate if self.problem.clock.average else own
        return Estimate(q, v, self._measured_value(runs, own), details=details, cost_runs=runs)

    def baseline_steps(self, steps: float) -> float:
        return self.settings.warm_up + super().baseline_steps(steps)

    def forget_environment(self) -> None:
        self.snapshots = Snapshots()
        self.latest = self.latest[:0]

    def state(self) -> State:
        return super().state() | {"snapshots": self.snapshots.state()}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.snapshots.restore(state["snapshots"])

    def _measured_policy(
        self, policy: OraclePolicy, averaged: Snapshot | None
    ) -> OraclePolicy | None:
        """Return the policy to measure in runs without exploration, or None if there is none yet.

        The measured policy is a candidate for the final policy of training.
        """
        if averaged is None:
            return policy
        if not len(self.target):  # Nothing has been learned yet.
            return None
        # Snapshots are compared by their episodes' returns. Those returns do not rank policies
        # correctly for a long-run average, or if steps have durations.
        by_time = self.problem.clock.average or self.problem.clock.timed
        if by_time or self.sampler.informative_steps < EARLY_STEPS:
            return averaged.policy(policy)
        self.snapshots.candidate = self.snapshots.candidate or averaged
        return self.snapshots.candidate.policy(policy)

    def _measured_value(self, runs: list[Runs], default: float) -> float:
        """The mean value of the latest runs, or ``default`` if there are none.

        Runs are preferred because the network's own value can be off by a large factor.
        """
        steps = self.counter.steps
        new = [
            (steps, float(run.totals[0, 0] - run.penalties[0]) / max(run.spans[0, 0], 1e-300))
            for run in runs
        ]
        latest = np.vstack([self.latest, *new])
        if not len(latest):
            return default
        self.latest = latest[latest[:, 0] >= min((1 - _MEMORY) * steps, latest[-1, 0])]
        return float(self.latest[:, 1].mean())

    def _train(self, policy: OraclePolicy, tau: float, lagrangian: Lagrangian) -> None:
        settings = self.settings
        steps = self.counter.steps
        self._normalize()
        untrained = min(steps - self.trained, _CATCH_UP * settings.train_freq)
        count = untrained * settings.gradient_steps // settings.train_freq
        if not count:
            return
        if not len(self.target):
            self.target = self.regression.weights
        buffer = self.sampler.buffer
        clock = self.sampler.informative_steps
        skipped = int(_FORGOTTEN * min(clock, buffer.added))
        windows = buffer.sample(
            self.sampler.rng, count * settings.batch_size, settings.n_steps, skipped
        )
        rate = settings.learning_rate * min(1, settings.decay_after / max(clock, 1)) ** 0.5
        targets = self._targets(windows, policy, tau, lagrangian)
        self.regression.fit_sums(
            windows.inputs, windows.actions, targets, settings.batch_size, rate
        )
        share = np.float32(1 - (1 - settings.target_rate) ** count)  # Polyak averaging.
        self.target = self.target + share * (self.regression.weights - self.target)
        self.trained = steps

    def _targets(
        self, windows: Windows, policy: OraclePolicy, tau: float, lagrangian: Lagrangian
    ) -> Floats:
        """Return the n-step returns, bootstrapped from the policy's value by the target network.

        The result has a row for each sampled sequence of steps in ``windows``, and a column for the
        reward and then for each cost.

        Advantage learning adds a share of the first action's own advantage. That advantage is zero
        on average under the policy, so the state values do not change.
        """
        last = self.problem.batch_of(windows.last_inputs, windows.last_rules)
        v = np.ascontiguousarray(self._values(self.target, policy, tau, last).T)
        targets = [
            on_policy_returns(
                np.ascontiguousarray(rewards),
                windows.discounts,
                windows.penalties * (head == 0),  # Only the reward is regularized.
                windows.lengths,
                v[head],
            )
            for head, rewards in enumerate(windows.rewards.T)
        ]
        share = self.network.normalization.advantage_learning
        if not share:
            return np.transpose(targets)
        first = self.problem.batch_of(windows.inputs, windows.rules)
        q = self.network.outputs(self.target, first.inputs)
        # These are the action probabilities under the target network. A baseline may return a view
        # of its own array, so they are copied before they are changed.
        own = policy.at(first, self._q(lagrangian).lagrangian(q)).policy.copy()
        own[np.arange(len(q))[:, None], windows.actions] -= 1.0
        return np.transpose(targets) - share * np.einsum("nha,na->nh", q, own)

    def _values(self, weights: Weights, policy: OraclePolicy, tau: float, batch: Batch) -> Floats:
        """Return the policy's state values, according to the network with these ``weights``.

        The result has a row for each state, and a column for the reward and then for each cost.
        """
        choice = policy.at(batch)
        v = np.einsum("nha,na->nh", self.network.outputs(weights, batch.inputs), choice.policy)
        v[:, 0] -= tau * choice.penalty
        return v

    def _normalize(self) -> None:
        """Set the normalization of the network's inputs and outputs.

        Until a reward is seen the network's output is zero, so the input scales may still change.
        """
        normalization = self.network.normalization
        typical = self.sampler.costs.typical
        if not normalization.units[0] and (typical[0] or not self.trained):
            inputs = self.sampler.buffer.inputs()
            normalization.mean, normalization.std = self.problem.input_scales(inputs)
        if not self.trained:
            normalization.advantage_learning = self.settings.advantage_learning
        if not typical[normalization.units == 0].any():
            return
        largest = np.abs(self.sampler.buffer.columns["rewards"][: self.sampler.buffer.added])
        typical = np.maximum(typical, _LEAST_UNIT * largest.max(axis=0))
        typical[1:] *= _COST_UNIT
        normalization.units = np.where(normalization.units, normalization.units, typical)
