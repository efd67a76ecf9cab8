"""GPMD's estimate for amounts: Q's slopes in the visited states.

With amounts, Q is linear in the action to first order, so its slope is all that mirror descent
needs (as in policy dual averaging; Ju and Lan, 2022). A network of values completes the rollouts.
``GradientDual`` takes the step along the slopes.

Near a cliff, such as ruin, a small change of an amount makes no difference to almost all rollouts,
and a huge difference to a few. The noise of those few drowns every smooth effect. The network of
values averages over the cliff, so where the run measures such rare spikes, the slopes rely on that
network after one step. The changes are then made larger, the rollouts shorter, and the network is
trained harder.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from gpmd_agent.evaluators.network import Network
from gpmd_agent.evaluators.rollout.amount_scales import ScaleTracker
from gpmd_agent.evaluators.rollout.categories import found_codes
from gpmd_agent.evaluators.rollout.leash import EARLY_STEPS
from gpmd_agent.evaluators.rollout.opening import are_affordable, measured_sizes, measured_switches
from gpmd_agent.evaluators.rollout.settings import RolloutSettings
from gpmd_agent.evaluators.rollout.simulation_sampler import SimulationSampler
from gpmd_agent.evaluators.rollout.slopes import (
    Variations,
    limits_of,
    lines_for_a_state,
    with_noise,
)
from gpmd_agent.evaluators.rollout.state_values import StateValues
from gpmd_agent.evaluators.shared.base import DefaultLimits, Estimate, Estimator, Lagrangian
from gpmd_agent.evaluators.shared.network import RECENT_STATES
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.policies.policy import OraclePolicy
from gpmd_agent.problems.amounts import AmountProblem
from gpmd_agent.problems.features import Batch
from gpmd_agent.qfunctions.amount_networks import AmountNetworks, constant_network
from gpmd_agent.qfunctions.amounts import AmountQ, Slopes
from gpmd_agent.qfunctions.switches import ON
from gpmd_agent.runs.step_counter import StepLimitReached, uninterrupted
from gpmd_envs.numerics.arrays import Array, Floats, Ints, State
from gpmd_envs.numerics.compiled import one_blas_thread
from gpmd_envs.simulation.batches import StateBatch

_NETWORK = Network(hidden=(64, 64), learning_rate=2e-3, batch_size=64)
# The training steps are divided into this many iterations, unless an iteration would then have
# fewer or more start states for its rollouts than _STATES allows.
_ITERATIONS = 700
# The fewest and the most states from which an iteration starts rollouts.
_STATES = 32, 1024
# The start states of the rollouts come from a walk, which advances many parallel episodes, called
# chains, under the policy. Each chain takes this many steps in an iteration.
_WALK = 3
# The most steps of each parallel episode in the survey of states that precedes training. If the
# problem has a daily or weekly cycle, the survey should cover a whole cycle.
_FIRST_WALK = 200
# The number of minibatches that an iteration's states are split into. The number is multiplied by
# ``ScaleTracker.reliance``, which exceeds 1 if rare, large spikes dominate the gradient of Q.
_GRADIENT_STEPS = 4
# The number of minibatches in an iteration that imitates a baseline.
_IMITATING_STEPS = 40
# The initial standard deviation of the walks' exploration noise, as a share of each amount's
# typical size. The noise falls with the learning rate, down to _LEAST_NOISE times its first size.
_NOISE = 0.1
_LEAST_NOISE = 0.3
# The value network's learning rate never falls below this share of its first size.
_LEAST_VALUE_RATE = 0.2
# The learning rate's factor is _DECAY times the share of the steps that is left, and at most 1.
_DECAY = 1.5
# The share of the learning rate that is left at the end.
_LEAST_RATE = 0.01
# The number of steps in a rollout, unless rare, large spikes dominate the gradient of Q (see
# ``ScaleTracker.reliance``). Longer rollouts would reduce the bias from the value network, but
# would add more noise than that is worth.
_LENGTH = 8
# The value in the training history is averaged over at most this many start states.
_STARTS = 128


class SlopeEstimator(Estimator):
    """Measures Q's slopes, which are its derivatives with respect to the action, by rollouts.

    The action is a vector of amounts, such as order quantities.

    Attributes:
        networks: Builds the networks for the problem.
        scales: The scales of states, amounts and slopes. It also records which amounts have a fixed
            cost, and therefore have a learned on/off switch.
        values: The network of state values.
        is_open: Whether the initial experiments, which find each amount's typical size and fixed
            cost, have been made with enough steps. They are in the module ``opening``.
        updates: The number of iterations that have measured slopes.
    """

    problem: AmountProblem
    sampler: SimulationSampler
    saved = ("is_open", "updates")

    def __init__(self, settings: RolloutSettings, sampler: SimulationSampler) -> None:
        super().__init__(sampler)
        # Rollouts from one state must go on even after they have all reached the same state,
        # because the value network is trained on their full returns.
        sampler.stops_when_met = False
        self.rollout = settings
        self.settings = settings.network if isinstance(settings.network, Network) else _NETWORK
        self.networks = AmountNetworks(self.problem, self.settings.hidden)
        self.scales = ScaleTracker(self.networks)
        self.values = StateValues(self.networks, 2 * sampler.seed + 1)
        self.is_open = False
        self.updates = 0

    @property
    def limits(self) -> DefaultLimits:  # type: ignore[override]
        return DefaultLimits(self.sampler.default_timesteps)

    def default_eta(self, tau: float, precision: float) -> float:
        """Return 1. η scales the policy network's learning rate, which has its own schedule."""
        return 1.0

    def constant_xi(self) -> AmountQ:
        """Return the initial dual variable ξ, which gives the same action in every state.

        Each amount is halfway between zero and the middle of its range, and is scaled down if its
        measured size is smaller than half the range. If an amount has a fixed cost, and therefore
        an on/off switch, the switch starts on.
        """
        return self._constant_xi(self.scales)

    def estimate(
        self, policy: OraclePolicy, tau: float, iteration: int, lagrangian: Lagrangian
    ) -> Estimate:
        counter, sampler = self.counter, self.sampler
        multipliers = lagrangian.multipliers
        total = counter.limit
        if total == math.inf:
            total = max(self.limits.timesteps, 2 * counter.steps)
        sampler.progress = counter.steps / total
        rate = min(max(_DECAY * (1 - sampler.progress), _LEAST_RATE), 1.0)
        teacher = policy.teacher
        with one_blas_thread():
            if not self.is_open and (not self.scales.running.iterations or are_affordable(sampler)):
                self._open(policy, total)
            xi: Any = policy.q
            start = None if self._has_trained(xi) else self._untrained_xi()
            if start:
                xi = start
                policy = policy if teacher else start.policy(self.problem, 0.0, 0.0)
            cost_runs = sampler.measure_costs(policy, total)
            self._explore(rate, self.scales)
            states, rewards = self._walk(policy, total, rolls_out=not teacher)
            rng = sampler.generator()
            if teacher:
                slopes = self._demonstrated(teacher, xi, states, multipliers, rng)
            else:
                slopes = self._measured(policy, xi, states, multipliers, rate, rng)
            recent = states[:RECENT_STATES]
            self.problem.recent = self.problem.batch_of_values(recent.values, recent.masks)
            v = self.values(recent) @ np.append(1.0, -multipliers)
            clock = self.problem.clock
            value = (
                clock.rate
                if clock.average
                else float(self.values(sampler.starts(_STARTS))[:, 0].mean())
            )
        details: dict[str, Any] = {"horizon": self._length, "states": len(states)}
        details["reward"] = clock.reward if clock.average else float(rewards[:, 0].mean())
        slopes = replace(slopes, start=start)
        return Estimate(self.zero_q, v, value, details=details, cost_runs=cost_runs, slopes=slopes)

    def warning(self) -> str | None:
        if self.updates and not self.scales.running["slopes"].any():
            return (
                "no small change of an amount made any difference to the return in "
                f"{self.counter.steps:,} steps, so nothing was learned; if the reward is a step "
                "function of the amounts, use discrete actions in place of Quantities"
            )
        return None

    def state(self) -> State:
        return super().state() | self.values.state() | {"scales": self.scales.state()}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.values.restore(state)
        self.scales.restore(state["scales"])

    @property
    def _length(self) -> int:
        """The steps of a rollout."""
        length = min(_LENGTH / self.scales.reliance, self.problem.planning_horizon)
        return self.rollout.horizon or math.ceil(length)

    @property
    def _steps_for_a_state(self) -> int:
        """The most steps that the rollouts from one state take."""
        return lines_for_a_state(self.problem.spaces.actions, self.scales.switches) * self._length

    def _states_wanted(self, total: float) -> int:
        return int(np.clip(total / _ITERATIONS / (self._steps_for_a_state + _WALK), *_STATES))

    def _open(self, policy: OraclePolicy, total: float) -> None:
        """Run the experiments that precede training.

        The experiments find each amount's typical size, the inputs that need a one-hot code, and
        the amounts that have a fixed cost and therefore need an on/off switch.

        If the first calls of ``learn`` were too short for the experiments, a later call makes them.
        If the experiments then find a smaller size or a fixed cost, learning starts again from the
        beginning.
        """
        counter, sampler = self.counter, self.sampler
        self._require_room(_STATES[0] * (self._steps_for_a_state + EARLY_STEPS))
        is_complete = are_affordable(sampler)
        scales = ScaleTracker(self.networks)
        idle = AmountQ.constant(self.networks, scales.switches, scales.switches.nothing)
        scales.sizes = scales.units = measured_sizes(sampler, idle, scales.half_range)
        xi = self._constant_xi(scales)
        constant = xi.policy(self.problem, 0.0, 0.0)
        # The first walk takes the steps of about two iterations.
        steps = min(2 * self._states_wanted(total) * self._steps_for_a_state, counter.left / 10)
        length = int(np.clip(steps / 2, 1, _FIRST_WALK))
        chains = max(1, int(steps / length))
        self._explore(1.0, scales)
        walking = policy if policy.teacher else constant
        states = sampler.walk(walking, chains, length, min(chains * length, _FIRST_WALK))[0]
        scales.switches = measured_switches(sampler, xi, states, scales.sizes)
        is_new = not self.scales.running.iterations
        takes_codes = is_new and not len(self.problem.encoder.codes.columns)
        codes = found_codes(sampler, constant, states, counter.left) if takes_codes else None
        with uninterrupted():
            self.is_open = is_complete
            if codes:
                self.problem.add_codes(codes)
            if is_new or scales.switches.exist or (scales.sizes != scales.half_range).any():
                self.scales = scales
                self.values = StateValues(self.networks, 2 * sampler.seed + 1)
                # Early in training, a poor policy can drift far from the start states, so the
                # simulated episodes are restarted often. Episodes that terminate stay near the
                # start anyway.
                if not sampler.ending_rate:
                    sampler.restart_on_short_leash()

    def _constant_xi(self, scales: ScaleTracker) -> AmountQ:
        switches = scales.switches
        middle = self.problem.spaces.actions.low + scales.half_range
        outputs = (
            switches.nothing + (middle - switches.nothing) / 2 * scales.sizes / scales.half_range
        )
        if switches.exist:
            outputs = np.append(outputs, np.full(len(outputs) + 1, (ON + 1) / 2))
        return AmountQ.constant(self.networks, switches._replace(least=scales.spacing), outputs)

    def _has_trained(self, xi: AmountQ) -> bool:
        """Whether ``xi`` has been trained since ``_open`` last replaced ``self.scales``."""
        scales = self.scales
        has_same_switches = all(map(np.array_equal, xi.switches[:2], scales.switches[:2]))
        return bool(len(xi.model.weights) and scales.running.iterations and has_same_switches)

    def _untrained_xi(self) -> AmountQ:
        """The ``constant_xi``, as a network that can be trained."""
        xi = self.constant_xi()
        first, width = xi.model.normalization, len(self.networks.input_kinds)
        model = constant_network(
            xi.model.backend, width, first.offset, first.units, 2 * self.sampler.seed
        )
        return replace(xi, model=model)

    def _explore(self, rate: float, scales: ScaleTracker) -> None:
        """Set the exploration noise of the episodes that supply the rollouts' start states.

        ``rate`` is the factor by which the schedule currently multiplies the learning rate.
        """
        noise = _NOISE * max(rate, _LEAST_NOISE) * scales.units
        self.sampler.exploring = partial(with_noise, noise, scales.switches)

    def _require_room(self, steps: int) -> None:
        self.counter.on_progress()
        if steps > self.counter.left:
            raise StepLimitReached

    def _walk(
        self, policy: OraclePolicy, total: float, rolls_out: bool
    ) -> tuple[StateBatch, Floats]:
        """Advance the parallel episodes, and return a sample of their states and all rewards."""
        wanted = self._states_wanted(total)
        steps = _WALK if self.sampler.chains else EARLY_STEPS
        self._require_room(wanted * (rolls_out * self._steps_for_a_state + steps))
        return self.sampler.walk(policy, wanted, steps, wanted * (1 if rolls_out else steps))

    def _demonstrated(
        self,
        teacher: Callable[[Batch], Choice],
        xi: AmountQ,
        states: StateBatch,
        multipliers: Floats,
        rng: np.random.Generator,
    ) -> Slopes:
        """A baseline's actions in ``states``. Imitating them needs no rollouts."""
        batch = self.problem.batch_of_values(states.values, states.masks)
        actions = teacher(batch).policy
        parts = list(rng.integers(len(actions), size=(_IMITATING_STEPS, self.settings.batch_size)))
        # The network's outputs are scaled by each amount's typical size, and a gradient step moves
        # them by a small share of that size. A baseline with amounts near zero would give tiny
        # steps, which could never reach it. So the typical size is taken from the larger of the
        # baseline's amount and the network's current amount.
        limits, nothing = limits_of(batch), xi.switches.nothing
        own = limits.nearest(xi.point(batch.inputs, limits))
        larger = np.where(np.abs(own - nothing) > np.abs(actions - nothing), own, actions)
        with uninterrupted():
            self.scales.add_states(batch.inputs, larger)
            self.scales.running.iterations += _IMITATING_STEPS / _GRADIENT_STEPS
        points = xi.switches.outputs_for(actions)
        rate = self.settings.learning_rate
        slopes = Slopes(batch.inputs, points, None, multipliers, self.scales.of_xi(), parts, rate)
        return _in_both_passes(slopes, xi, actions[:, self.networks.choice_columns])

    def _measured(
        self,
        policy: OraclePolicy,
        xi: AmountQ,
        states: StateBatch,
        multipliers: Floats,
        rate: float,
        rng: np.random.Generator,
    ) -> Slopes:
        """Q's slopes in ``states``. The same rollouts train the network of values.

        ``rate`` is the factor by which the schedule currently multiplies the learning rate.
        """
        scales = self.scales
        batch = self.problem.batch_of_values(states.values, states.masks)
        lines = Variations(xi, batch, scales.spacing, rng)
        lengths = sorted({1, self._length})
        # Each varied action is rolled out in every state, because the value network is trained on
        # all lines. A line that repeats another line's action costs only one step in a simulator
        # that shows its state, since the two rollouts are then merged.
        every = np.ones(lines.tried.shape, bool)
        reports = self.sampler.roll_out(policy, 0.0, states, lines.actions, every, 1, lengths)
        passes: list[list[Ints]] = [
            np.array_split(rng.permutation(len(states)), _GRADIENT_STEPS * scales.reliance)
            for _ in range(scales.reliance)
        ]
        xi_rate = rate * self.settings.learning_rate
        value_rate = max(rate, _LEAST_VALUE_RATE) * self.settings.learning_rate
        with uninterrupted():
            scales.add_states(batch.inputs, lines.actions[:, 0])
            q = self.values.completed(reports[-1])
            varied = ~np.isnan(lines.points)
            bootstrapped = lines.slopes(self.values.completed(reports[0]))
            correction = lines.slopes(q) - bootstrapped
            scales.add_corrections(correction[:, 0] - multipliers @ correction[:, 1:], varied)
            by_head = bootstrapped + scales.smoothness * correction
            ascent = by_head[:, 0] - multipliers @ by_head[:, 1:]
            scales.add_slopes(ascent, by_head[:, 1:], varied)
            self.values.train(reports[0], q, list(chain(*passes)), scales, value_rate)
            scales.running.iterations += 1
            self.updates += 1
        slopes = Slopes(
            batch.inputs, lines.points, ascent, multipliers, scales.of_xi(), passes[0], xi_rate
        )
        return _in_both_passes(slopes, xi, lines.chosen)


def _in_both_passes(slopes: Slopes, xi: AmountQ, chosen: Floats) -> Slopes:
    """Split the training data in two, if the action has discrete choices as well as amounts.

    The policy network ξ is then applied twice to choose an action. The first pass scores the
    options of the discrete choices. The second pass gets the ``chosen`` options as inputs, and
    gives the amounts. Each state gets one row of training data for each pass.
    """
    listed = xi.networks.choice_columns
    if not len(listed):
        return slopes
    n, outputs = slopes.points.shape
    is_listed = np.isin(np.arange(outputs), listed)

    def by_pass(values: Array, otherwise: float) -> Floats:
        return np.vstack([np.where(flags, values, otherwise) for flags in (is_listed, ~is_listed)])

    return replace(
        slopes,
        inputs=np.vstack([xi.read(slopes.inputs), xi.read(slopes.inputs, chosen)]),
        points=by_pass(slopes.points, np.nan),
        lagrangian=None if slopes.lagrangian is None else by_pass(slopes.lagrangian, 0.0),
        minibatches=[np.append(rows, n + rows) for rows in slopes.minibatches],
    )
