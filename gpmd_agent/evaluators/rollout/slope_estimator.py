"""GPMD's estimate for amounts: Q's slopes in the visited states.

With amounts, Q is linear in the action to first order, so its slope is all that mirror descent
needs (as in policy dual averaging; Ju and Lan, 2022). A network of values completes the rollouts.
``GradientDual`` takes the step along the slopes.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from gpmd_agent.evaluators.network import Network
from gpmd_agent.evaluators.rollout.settings import RolloutSettings
from gpmd_agent.evaluators.rollout.slopes import Rolled, SlopeSampler, slopes_of, varied
from gpmd_agent.evaluators.shared.base import DefaultLimits, Estimate, Estimator, Lagrangian
from gpmd_agent.evaluators.shared.network import RECENT_STATES
from gpmd_agent.oracle.oracle import Choice
from gpmd_agent.oracle.projection import ProjectionOracle
from gpmd_agent.policies.amounts import AmountPolicy
from gpmd_agent.problems.amounts import AmountProblem
from gpmd_agent.problems.features import Batch
from gpmd_agent.qfunctions.adam import Adam
from gpmd_agent.qfunctions.amounts import AmountScales, Slopes
from gpmd_agent.qfunctions.trend import constant_network
from gpmd_agent.runs.step_counter import StepLimitReached, uninterrupted
from gpmd_envs.numerics.arrays import Array, Floats, Ints, State
from gpmd_envs.numerics.compiled import one_blas_thread
from gpmd_envs.simulation.batches import StateBatch
from gpmd_envs.simulation.simulator import FunctionSimulation
from gpmd_envs.spaces.limits import Limits

_NETWORK = Network(hidden=(64, 64), learning_rate=2e-3, batch_size=64)
# The step limit is cut into this many iterations, as far as the bounds in _STATES allow.
_ITERATIONS = 700
# The fewest and the most states of an iteration.
_STATES = 32, 1024
# With more amounts than this, each state tries a random choice of them.
_MOST_DIRECTIONS = 12
# The steps that each chain walks in an iteration.
_WALK = 3
# The steps of each chain in the first walk, whose states set the input normalization.
_FIRST_WALK = 10
# The chance at each step that an early walk restarts, since a poor policy would take it far away.
_FIRST_RESTARTS = 0.15
# The chance of a restart falls by a factor of e over this share of the run's steps.
_SHORT_WALKS = 0.12
# The number of minibatches that an iteration's states are split into.
_GRADIENT_STEPS = 4
# The number of minibatches in an iteration that imitates a baseline.
_IMITATING_STEPS = 40
# A rollout changes an amount by this share of the amount's unit.
_SPACING = 0.05
# The standard deviation of the walks' amounts at the start, in units. It falls with the learning
# rate, down to the share _LEAST_NOISE of its first size.
_NOISE = 0.1
_LEAST_NOISE = 0.3
# The value network's learning rate never falls below this share of its first size.
_LEAST_VALUE_RATE = 0.2
# The largest weight of an error in a difference of values, relative to an error in their level.
_MOST_WEIGHT = 1e3
# The learning rate is this many times the share of the steps that is left, up to its full size.
_DECAY = 1.5
# The share of the learning rate that is left at the end.
_LEAST_RATE = 0.01
# The weight of an iteration in the running means.
_SCALE_RATE = 0.02
# An amount's unit is at least this share of half its range.
_LEAST_UNIT = 0.005
# The steps of a rollout. Longer rollouts add more noise than they remove of the value network's
# bias.
_LENGTH = 8


class _RunningMeans(NamedTuple):
    """Means over the recent iterations, from which the scales are derived."""

    inputs: Floats  # (width,)
    variances: Floats  # (width,) The variance of each input.
    amounts: Floats  # (d,) The squared distance from doing nothing.
    slopes: Floats  # (d,) The squared slopes of the Lagrangian.
    cost_slopes: Floats  # (budgets, d)
    values: Floats  # (heads,) The variance of the returns.
    errors: Floats  # (2, heads) The squared errors of the values' level and of their differences.


class SlopeEstimator(Estimator):
    """Measures Q's slopes by rollouts, and keeps track of the scales of states, amounts and slopes.

    Attributes:
        nothing: (d,) The amounts nearest to zero that the space allows.
        half_range: (d,) Half of each amount's range.
        values: The network of state values, with a head for the reward and one for each cost.
        std: (width,) The present standard deviation of each input.
        units: (d,) The present typical size of each amount.
        updates: The number of iterations that have measured slopes.
        minibatches: The number of minibatches in all estimates so far.
    """

    problem: AmountProblem
    sampler: SlopeSampler
    saved = ("std", "units", "updates", "minibatches")

    def __init__(self, settings: RolloutSettings, sampler: SlopeSampler) -> None:
        super().__init__(sampler)
        self.rollout = settings
        self.settings = settings.network if isinstance(settings.network, Network) else _NETWORK
        space = self.problem.spaces.actions
        d = len(space.low)
        width = self.problem.width
        budgets = len(self.problem.objective.budgets)
        self.half_range: Floats = np.maximum((space.high - space.low) / 2, 1e-12)
        self.nothing: Floats = np.clip(0.0, space.low, space.high)
        groups = np.where(self.problem.groups < 0, d + np.arange(d), self.problem.groups)
        self._groups = np.unique(groups, return_inverse=True)[1]
        zeros = np.zeros(1 + budgets)
        seed = 2 * sampler.seed + 1
        self.values = constant_network(width, self.settings.hidden, zeros, 1 + zeros, seed)
        self.optimizer = Adam()
        self.means = _RunningMeans(
            inputs=np.zeros(width),
            variances=np.zeros(width),
            amounts=np.zeros(d),
            slopes=np.zeros(d),
            cost_slopes=np.zeros((budgets, d)),
            values=np.zeros(1 + budgets),
            errors=np.zeros((2, 1 + budgets)),
        )
        self.std: Floats = np.ones(width)
        self.units = self.half_range
        self.updates = 0
        self.minibatches = 0

    @property
    def limits(self) -> DefaultLimits:  # type: ignore[override]
        return DefaultLimits(self.sampler.default_timesteps)

    def default_eta(self, tau: float, precision: float) -> float:
        """η multiplies the learning rate of ``Slopes``, which has a schedule of its own."""
        return 1.0

    def estimate(
        self, policy: AmountPolicy, tau: float, iteration: int, lagrangian: Lagrangian
    ) -> Estimate:
        counter = self.counter
        multipliers = lagrangian.multipliers
        total = counter.limit
        if total == math.inf:
            total = max(self.limits.timesteps, 2 * counter.steps)
        rate = min(max(_DECAY * (1 - counter.steps / total), _LEAST_RATE), 1.0)
        usual = (1 + self._directions) * self._length
        teacher = policy.teacher
        with one_blas_thread():
            cost_runs = self.sampler.measure_costs(policy, total)
            self.sampler.noise = _NOISE * max(rate, _LEAST_NOISE) * self.units
            self.sampler.least_restarts = _FIRST_RESTARTS * math.exp(
                -counter.steps / total / _SHORT_WALKS
            )
            states, rewards = self._walk(policy, total, usual, 0 if teacher else usual)
            rng = np.random.default_rng([self.sampler.seed, counter.steps])
            if teacher:
                slopes = self._demonstrated(teacher, states, multipliers, rng)
            else:
                slopes = self._measured(policy, states, multipliers, rate, rng)
            recent = states[:RECENT_STATES]
            self.problem.recent = self.problem.batch_of_values(recent.values, recent.masks)
            v = self._values_at(self.problem.recent.inputs) @ np.append(1.0, -multipliers)
            value = float(self._values_at(self._starts)[:, 0].mean())
        clock = self.problem.clock
        details: dict[str, Any] = {"horizon": self._length, "states": len(states)}
        details["reward"] = clock.reward if clock.average else float(rewards[:, 0].mean())
        value = clock.rate if clock.average else value
        return Estimate(self.zero_q, v, value, details=details, cost_runs=cost_runs, slopes=slopes)

    def warning(self) -> str | None:
        if self.updates and not self.means.slopes.any():
            return (
                f"no small change of an amount made any difference in {self.counter.steps:,} "
                "steps, so nothing was learned; if the reward only jumps, list the actions instead"
            )
        return None

    def state(self) -> State:
        return super().state() | {
            "values": self.values.state(),
            "optimizer": vars(self.optimizer),
            "means": self.means._asdict(),
        }

    def restore(self, state: State) -> None:
        super().restore(state)
        self.values = self.values.restored(state["values"])
        self.optimizer = Adam(**state["optimizer"])
        self.means = _RunningMeans(**state["means"])

    @property
    def _directions(self) -> int:
        """The number of amounts that are varied in each state."""
        return min(len(self.nothing), _MOST_DIRECTIONS)

    @property
    def _length(self) -> int:
        """The steps of a rollout."""
        return self.rollout.horizon or min(_LENGTH, math.ceil(self.problem.planning_horizon))

    @property
    def _starts(self) -> Floats:
        """The network inputs of some start states, for the history's value."""
        simulation = self.sampler.simulation
        with simulation.running():
            n = _STATES[0] * 4 if isinstance(simulation, FunctionSimulation) else 2
            return self.problem.encoder.encode(simulation.start(n, self.sampler.seed).values)

    @property
    def _spacing(self) -> Floats:
        spacing = _SPACING * self._by_group(self.units)
        whole = self.problem.spaces.actions.integer
        return np.where(whole, np.maximum(spacing.round(), 1), spacing)

    @property
    def _scales(self) -> AmountScales:
        slopes = np.sqrt(self._by_group(self.means.slopes))
        return AmountScales(
            mean=self.means.inputs,
            std=self.std,
            units=self.units,
            shared_units=self._by_group(self.units),
            slopes=np.where(slopes > 0, slopes, 1.0),
            cost_slopes=self.means.cost_slopes,
        )

    def _by_group(self, values: Floats) -> Floats:
        """Average ``values`` over each group of amounts that a limit sums.

        The amounts of a group trade against each other, so they share their scales.
        """
        return (np.bincount(self._groups, values) / np.bincount(self._groups))[self._groups]

    def _values_at(self, inputs: Array) -> Floats:
        """The value network's (n, heads) state values."""
        return self.values(inputs)[..., 0]

    def _walk(
        self, policy: AmountPolicy, total: float, usual: int, each: int
    ) -> tuple[StateBatch, Floats]:
        """The iteration's states, and the rewards of the walk that found them.

        The rollouts from one state take ``each`` steps in this iteration, and ``usual`` steps in
        an iteration that measures slopes.
        """
        counter = self.counter
        counter.on_progress()
        steps = _WALK if self.sampler.chains else _FIRST_WALK
        wanted = int(np.clip(total / _ITERATIONS / (usual + _WALK), *_STATES))
        if wanted * (each + steps) > counter.left:
            raise StepLimitReached
        return self.sampler.walk(policy, wanted, steps, wanted * (1 if each else steps))

    def _demonstrated(
        self,
        teacher: Callable[[Batch], Choice],
        states: StateBatch,
        multipliers: Floats,
        rng: np.random.Generator,
    ) -> Slopes:
        """A baseline's amounts in ``states``. Imitating them needs no rollouts."""
        batch = self.problem.batch_of_values(states.values, states.masks)
        amounts = teacher(batch).policy
        parts = list(rng.integers(len(amounts), size=(_IMITATING_STEPS, self.settings.batch_size)))
        with uninterrupted():
            self._track_scales(batch.inputs, amounts)
            self.minibatches += len(parts)
        rate = self.settings.learning_rate
        limits = _limits_of(batch)
        return Slopes(batch.inputs, limits, amounts, None, multipliers, self._scales, parts, rate)

    def _measured(
        self,
        policy: AmountPolicy,
        states: StateBatch,
        multipliers: Floats,
        rate: float,
        rng: np.random.Generator,
    ) -> Slopes:
        """Q's slopes in ``states``. The same rollouts train the network of values.

        ``rate`` is the share of the learning rate that the schedule has left.
        """
        batch = self.problem.batch_of_values(states.values, states.masks)
        limits = _limits_of(batch)
        spacing = self._spacing
        wanted = limits.nearest(policy.q(batch.inputs))
        amounts = varied(limits, wanted, spacing, self._directions, rng)
        rolled = self.sampler.roll_lines(policy, states, amounts, self._length)
        lines, n, width = rolled.last.shape
        parts: list[Ints] = np.array_split(rng.permutation(n), _GRADIENT_STEPS)
        full_rate = self.settings.learning_rate
        with uninterrupted():
            self._track_scales(batch.inputs, amounts[0])
            last = self._values_at(rolled.last.reshape(-1, width)).reshape(lines, n, -1)
            returns = rolled.later + rolled.discounts[..., None] * last
            q = rolled.rewards + rolled.first_discounts[..., None] * returns
            slopes = slopes_of(amounts, q, spacing)
            ascent = slopes[:, 0] - multipliers @ slopes[:, 1:]
            self._average(slopes=np.mean(ascent**2, axis=0), cost_slopes=slopes[:, 1:].mean(axis=0))
            self._train_values(rolled, returns, parts, max(rate, _LEAST_VALUE_RATE) * full_rate)
            self.updates += 1
            self.minibatches += len(parts)
        scales = self._scales
        return Slopes(
            batch.inputs, limits, amounts[0], ascent, multipliers, scales, parts, rate * full_rate
        )

    def _average(self, **latest: Floats) -> None:
        """Update the running means with an iteration's statistics."""
        share = max(_SCALE_RATE, 1 / (1 + self.minibatches / _GRADIENT_STEPS))
        old = self.means._asdict()
        new = {
            name: old[name] + (share if old[name].any() else 1.0) * (x - old[name])
            for name, x in latest.items()
        }
        self.means = self.means._replace(**new)

    def _track_scales(self, inputs: Array, amounts: Floats) -> None:
        """Update the normalization of inputs and amounts from the policy's latest data."""
        self._average(inputs=inputs.mean(axis=0, dtype=float))
        self._average(
            variances=np.mean((inputs - self.means.inputs) ** 2, axis=0),
            amounts=np.mean((amounts - self.nothing) ** 2, axis=0),
        )
        std = np.sqrt(self.means.variances)
        if not self.minibatches:
            self.std = np.where(std > 0, std, np.median(std[std > 0]) if std.any() else 1.0)
            self.means = self.means._replace(variances=self.std**2)
            self.values = self.values.with_normalization(mean=self.means.inputs, std=self.std)
        else:  # An input that has stopped varying keeps its scale, since it may vary again.
            self.std = np.where(inputs.std(axis=0) > 1e-3 * self.std, std, self.std)
        half = self.half_range
        self.units = np.clip(2 * np.sqrt(self.means.amounts), _LEAST_UNIT * half, half)
        whole = self.problem.spaces.actions.integer
        self.units = np.maximum(self.units, whole * np.minimum(half, 2.0))

    def _train_values(
        self, rolled: Rolled, returns: Floats, parts: list[Ints], learning_rate: float
    ) -> None:
        """Fit the values of the states after each rollout's first step to their ``returns``.

        The differences between a state's rollouts have far less noise than their level, and the
        slopes are made of those differences. So each kind of error is weighted by its precision.
        """
        alive = (rolled.first_discounts > 0)[..., None]
        if not alive[0].any():
            return
        lines, n, width = rolled.first.shape
        own = returns[0][alive[0, :, 0]]
        self._average(values=own.var(axis=0))
        model = self.values
        units = np.sqrt(
            np.where(self.means.values > 0, self.means.values, model.normalization.units**2)
        )
        if not self.optimizer.steps:
            model = model.with_normalization(units=units)
        model = model.rescaled(
            replace(model.normalization, mean=self.means.inputs, std=self.std, units=units)
        )
        level = (own - model(rolled.first[0][alive[0, :, 0]])[..., 0]).mean(axis=0)
        model = model.with_normalization(offset=model.normalization.offset + level)
        squares = []

        def derivative(rows: Ints, outputs: Array) -> Floats:
            values = model.normalization.denormalized(outputs).reshape(lines, len(rows), -1)
            errors = alive[:, rows] * (values - returns[:, rows]) / units
            common = errors[0]
            changes = (errors[1:] - common) * (alive[1:, rows] & alive[0, rows])
            squares.append([np.mean(common**2, axis=0), np.mean(changes**2, axis=(0, 1))])
            typical = self.means.errors if self.means.errors.any() else np.array(squares[-1])
            weight = np.clip(typical[0] / np.maximum(typical[1], 1e-12), 1.0, _MOST_WEIGHT)
            first = common - weight * changes.sum(axis=0)
            slope = np.concatenate([first[None], weight * changes]) / np.sqrt(weight)
            return slope.reshape(outputs.shape) / len(outputs)

        places = np.arange(lines * n).reshape(lines, n)
        minibatches = [(places[:, rows].ravel(), partial(derivative, rows)) for rows in parts]
        inputs = rolled.first.reshape(-1, width)
        self.values = model.trained(self.optimizer, inputs, minibatches, learning_rate)
        self._average(errors=np.mean(squares, axis=0))


def _limits_of(batch: Batch) -> Limits:
    return cast(ProjectionOracle, batch.oracle).limits
