"""Monte-Carlo rollouts that bootstrap from a network, which is then fitted to their returns."""

import math
from typing import Any

import numpy as np

from gpmd_agent.evaluators.network import Network
from gpmd_agent.evaluators.rollout import schedule
from gpmd_agent.evaluators.rollout.categories import found_codes
from gpmd_agent.evaluators.rollout.choices import likeliest_changes, most_changes
from gpmd_agent.evaluators.rollout.probe import Probe, least_steps
from gpmd_agent.evaluators.rollout.settings import RolloutSettings
from gpmd_agent.evaluators.rollout.simulation_sampler import SimulationSampler
from gpmd_agent.evaluators.rollout.targets import Targets
from gpmd_agent.evaluators.shared.base import DefaultLimits, Estimate, Lagrangian
from gpmd_agent.evaluators.shared.network import RECENT_STATES, NetworkEstimator
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.qfunctions.network import NetworkQ
from gpmd_agent.runs.step_counter import StepLimitReached, uninterrupted
from gpmd_envs.numerics.arrays import Bools, Floats, State
from gpmd_envs.simulation.batches import StateBatch

_NETWORK = Network(hidden=(64, 64), learning_rate=2e-3, batch_size=256)
# The usual gradient steps of an iteration.
_GRADIENT_STEPS = 120
# An iteration has fewer gradient steps if they would use each state more often than this.
_MOST_EPOCHS = 4
# The fewest gradient steps of an iteration.
_FEWEST_GRADIENT_STEPS = 10
# The mirror-descent dual variable ξ is a moving average of the Q-network's weights. This is the
# share of the newest weights in that average.
_DUAL_SHARE = 0.3
# Over the second half of the steps, the learning rate falls to this share of its first value.
_LEAST_RATE = 0.02
# The share of the steps that goes to probes. A probe is a batch of long rollouts that measures the
# network's error, and chooses the length of the rollouts for training.
_PROBING = 0.06
# The last probe, which measures the network's final error, uses rollouts of at least this length if
# it has enough steps.
_FINAL_LENGTH = 16
# The maximum number of training samples on which the mean Bellman residual is measured.
_CENTRING_ROWS = 4096


class FittedRolloutEstimator(NetworkEstimator):
    """Approximate policy evaluation as in rollout-based policy iteration.

    The allowed actions are rolled out from states that the policy visits. If steps are few, only
    the likeliest actions are rolled out. The returns bootstrap from the network's value of the
    current mirror-descent policy, so noise does not bias them upwards as a maximum over actions
    would. The network is then regressed on the returns of all of a state's tried actions at once.

    From time to time a *probe*, which is a batch of longer rollouts, measures the network's error
    and chooses the rollout length.

    If the state is partly hidden, Q is a mean over the states behind an observation. Each state
    that is rolled out is one draw of the hidden state, so it gets one rollout of each action. There
    are no probes then, because they would count what the policy cannot see as the network's error.
    """

    sampler: SimulationSampler
    saved = ("least", "most", "probed_at", "probed")
    measuring_share = 0.05

    def __init__(self, settings: RolloutSettings, sampler: SimulationSampler) -> None:
        own = settings.network
        super().__init__(own if isinstance(own, Network) else _NETWORK, sampler)
        self.rollout = settings
        self.targets = Targets()
        sizes = self.problem.spaces.actions.part_sizes
        self._parts = len(sizes)
        self._most_actions = most_changes(sizes)
        # The range of a step's regularized reward and of each cost so far, which always includes 0.
        self.least, self.most = np.zeros((2, self.network.heads))
        self.measured = schedule.first_guess(self._most_actions, self.problem.horizon)
        # The step count after the last probe, which is a measurement of the network's error.
        self.probed_at = 0
        # What the last probe measured, keyed by the name of its column in the training history.
        self.probed: dict[str, Any] = {}

    @property
    def limits(self) -> DefaultLimits:  # type: ignore[override]
        return DefaultLimits(self.sampler.default_timesteps)

    def default_eta(self, tau: float, precision: float) -> float:
        return self._averaging_eta(_DUAL_SHARE / (1 - _DUAL_SHARE), tau, precision)

    def estimate(
        self, policy: OraclePolicy, tau: float, iteration: int, lagrangian: Lagrangian
    ) -> Estimate:
        total = self._total_steps
        self.sampler.progress = self.counter.steps / total
        with self.network.threads():
            cost_runs = self.sampler.measure_costs(policy, total)
            self._probe_if_due(policy, self._q(lagrangian), tau, total)
            plan, states, rewards = self._walk(policy, total, iteration)
            last = self._q(lagrangian)
            fresh = self.problem.batch_of_values(states.values, states.masks)
            changes = likeliest_changes(policy, fresh, plan.actions, self.sampler.generator())
            tried = changes.tried
            sizes = plan.rollouts, [plan.horizon]
            (rollouts,) = self.sampler.roll_out(policy, tau, states, changes.actions, tried, *sizes)
            penalty = tau * policy.at(fresh).penalty if tau else np.zeros(1)
            with uninterrupted():
                self.targets.add(fresh.inputs, changes, rollouts, policy, last, tau, iteration)
                self.measured = self.measured._replace(
                    actions=float((fresh.oracle.upper > 0).sum(axis=1).mean()) - (self._parts - 1),
                    repeats=self.sampler.repeat_rate,
                    completion=rollouts.steps / (int(tried.sum()) * plan.rollouts * plan.horizon),
                )
                penalties = np.outer(penalty, np.arange(self.network.heads) == 0)
                self.least = np.minimum(self.least, rewards.min(axis=0) - penalties.max(axis=0))
                self.most = np.maximum(self.most, rewards.max(axis=0) - penalties.min(axis=0))
                spread = rollouts.returns.std(axis=(0, 1, 2))
                self._train(np.vstack([rewards, spread]), self.counter.steps / total)
            q = self._q(lagrangian)
            v, value = self._values(q, policy, tau, states[:RECENT_STATES])
        details: dict[str, Any] = {
            "network_value": value,
            "rollouts": plan.rollouts,
            "horizon": plan.horizon,
            "states": len(states),
            "improvement": self.probed.get("improvement"),
            "least_improvement": self.probed.get("least_improvement"),
            "reward": float(rewards[:, 0].mean()),
        }
        if self.problem.clock.average:  # The network's values are relative to the reward rate.
            value = self.problem.clock.rate
            details["reward"] = self.problem.clock.reward
        error = self.probed.get("eps_eval", math.inf)
        noise = self.probed.get("standard_error", math.inf)
        return Estimate(q, v, value, error, noise, details=details, cost_runs=cost_runs)

    def measure_error(self, policy: OraclePolicy, q: Any, tau: float) -> dict[str, Any]:
        """Measure the network's final error with a ``Probe``, and return it as history columns.

        No other probe follows, so the rollouts are as long as the remaining steps allow.
        """
        if self.sampler.hides_state:
            return {}
        steps = self.counter.left
        length = max(self._probed_lengths[-1], _FINAL_LENGTH)
        # The greatest rollout length at which the smallest possible probe fits into ``steps``.
        room = steps / least_steps(self.measured.actions, 1)
        # Noise grows with the length, so the steps are divided between longer rollouts and more
        # rollouts. The factor of 2 was tuned on the problem of scripts/paper/network_floor.py.
        length = int(min(length, math.sqrt(2 * room), room))
        if not length:
            return {}
        with self.network.threads():
            probe = Probe(self.sampler, policy, q, tau, [length], steps, self.measured)
            return probe.columns(self._horizon) if probe.rollouts > 1 else {}

    def state(self) -> State:
        measured = self.measured._asdict()
        return {**super().state(), "targets": self.targets.state(), "measured": measured}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.targets.restore(state["targets"])
        self.measured = schedule.Measured(**state["measured"])

    @property
    def _probed_lengths(self) -> list[int]:
        """The rollout lengths at which a ``Probe`` measures the network's error.

        They are ½, 1, 2 and 4 times the current length, but at most 2·``_horizon``.
        """
        steps = schedule.iteration_steps(self._total_steps)
        length = self.rollout.horizon or schedule.length_of(self.measured, steps)
        lengths = np.minimum(length * np.array([0.5, 1, 2, 4]), 2 * self._horizon)
        return np.unique(np.ceil(lengths)).astype(int).tolist()

    def _probe_if_due(self, policy: OraclePolicy, q: NetworkQ, tau: float, total: float) -> None:
        """If a ``Probe`` is due, measure the network's error with it and revise the rollout length.

        A probe gets the steps of one iteration. If that is too few, the probe is skipped, since the
        rollouts could not become longer anyway.
        """
        counter = self.counter
        lengths = self._probed_lengths
        steps = schedule.iteration_steps(total)
        # The first probes come sooner, since the length may still be far from the best length.
        wait = min(steps / _PROBING, max(4 * steps, self.probed_at))
        is_due = counter.steps >= self.probed_at + wait and counter.left >= 4 * steps
        fits = steps >= least_steps(self.measured.actions, lengths[-1])
        if self.sampler.hides_state or not (is_due and fits):
            return
        probe = Probe(self.sampler, policy, q, tau, lengths, steps, self.measured)
        self.probed_at = counter.steps
        if probe.rollouts > 1:
            self.measured = probe.revised(self.measured, steps)
            self.probed = probe.columns(self._horizon)

    @property
    def _total_steps(self) -> float:
        """The total number of steps that the schedule is spread over.

        Without a step limit, the total grows with the steps taken, which delays the decay of the
        learning rate.
        """
        if self.counter.limit < math.inf:
            return self.counter.limit
        return max(self.limits.timesteps, min(2 * self.counter.steps, 1e8))

    @property
    def _horizon(self) -> float:
        """The expected discounted length of an episode.

        If that length is infinite, the result is the time limit or the problem's planning horizon,
        whichever is shorter.
        """
        rate = 1 - (1 - 1 / self.problem.horizon) * (1 - self.sampler.ending_rate)
        return 1 / rate if rate else min(self.sampler.time_limit, self.problem.planning_horizon)

    def _walk(
        self, policy: OraclePolicy, total: float, iteration: int
    ) -> tuple[schedule.Plan, StateBatch, Floats]:
        """Plan the iteration's rollouts, and run the policy to collect the states to roll out from.

        Only as many states are collected as can be rolled out within the step limit. Returns the
        plan (the numbers and lengths of the rollouts), the states, and the rewards that were
        observed while the states were collected.
        """
        counter = self.counter
        settings = self.rollout
        measured = self.measured
        first = not self.sampler.chains
        rollouts = settings.rollouts or (1 if self.sampler.hides_state else None)
        plan = schedule.plan(
            total,
            counter.left,
            measured,
            first,
            rollouts,
            settings.horizon,
            self.problem.planning_horizon,
            self.problem.clock.average,
        )
        plan = plan._replace(actions=min(plan.actions, self._most_actions))
        # The most steps that the rollouts from one state take.
        each = plan.actions * plan.rollouts * plan.horizon
        counter.on_progress()
        room = (counter.left - plan.chains * plan.walk) / each
        # The last few steps before the limit are not worth an iteration.
        remnant = (
            counter.left < total / schedule.ITERATIONS / 4 and iteration > counter.first_iteration
        )
        if room < 1 or remnant:
            raise StepLimitReached
        wanted = int(min(plan.states, room))
        states, rewards = self.sampler.walk(policy, plan.chains, plan.walk, wanted)
        if first and not (self.regression.steps or len(self.problem.encoder.codes.columns)):
            codes = found_codes(self.sampler, policy, states, counter.left - wanted * each)
            with uninterrupted():
                self.problem.add_codes(codes)
                self.network.fit_inputs()
        return plan, states, rewards

    def _values(
        self, q: NetworkQ, policy: OraclePolicy, tau: float, recent: StateBatch
    ) -> tuple[Floats, float]:
        """The policy's values in the ``recent`` states, and its mean value at the start."""
        problem = self.problem
        first = self.sampler.starts()
        problem.recent = problem.batch_of_values(recent.values, recent.masks)
        v = policy.at(problem.recent).backup(q(problem.recent.inputs) / self._parts, tau)
        starts = problem.batch_of_values(first.values, first.masks)
        rewarded = self.network.outputs(q.weights, starts.inputs)[:, 0]
        return v, float(policy.at(starts).backup(rewarded / self._parts, tau).mean())

    def _train(self, rewards: Floats, progress: float) -> None:
        settings = self.settings
        rng = np.random.default_rng([self.sampler.seed, self.counter.steps])
        steps = min(_GRADIENT_STEPS, _MOST_EPOCHS * len(self.targets) / settings.batch_size)
        count = math.ceil(max(steps, _FEWEST_GRADIENT_STEPS)) * settings.batch_size
        inputs, allowed, discounts, targets = self.targets.sample(rng, count)
        scales = self._rescale(inputs, np.sqrt(np.mean(rewards**2, axis=0)))
        targets = self._centred(inputs, allowed, discounts, targets)
        rate = settings.learning_rate * min(max(2 * (1 - progress), _LEAST_RATE), 1)
        targets = targets.transpose(0, 2, 1)
        self.regression.fit(inputs, allowed, targets, settings.batch_size, rate, scales)

    def _centred(self, inputs: Floats, known: Bools, discounts: Floats, targets: Floats) -> Floats:
        """Move the network's offset to make the mean Bellman residual zero, and return targets.

        The offset is a constant that is added to all of the network's Q-values.

        If Q had to learn its overall level, it would drift for many iterations, and older targets
        would look better or worse only because of their age. The remedy is reward centring (Naik et
        al., 2024). Terminations fix the level, and a moving offset would then only force the
        network to learn the level again. So the offset moves only to the extent that the discount,
        and not termination, cuts the returns short.

        ``known`` and ``discounts`` are (n, A), and the (n, A, heads) ``targets`` lack the offset.
        """
        normalization = self.network.normalization
        share = min(self._horizon / self.problem.horizon, 1.0)
        if share:
            some = slice(_CENTRING_ROWS)
            outputs = self.network.outputs(self.regression.weights, inputs[some])
            q = outputs.transpose(0, 2, 1)[known[some]] - normalization.offset
            decays = 1 - discounts[some][known[some]]
            best = (targets[some][known[some]] - q).sum(axis=0) / decays.sum()
            # No return exceeds that of earning the most extreme reward at every step.
            level = q.mean(axis=0)
            limits = [each * self.problem.horizon - level for each in (self.least, self.most)]
            move = np.clip(best, *limits) - normalization.offset
            normalization.offset = normalization.offset + share * move
        return targets - (1 - discounts[..., None]) * normalization.offset
